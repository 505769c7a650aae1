"""The tracks `large` and `unseen`, fresh customers, and a user's own scenarios."""

import hashlib
import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from typer.testing import CliRunner

import mcq_gym as m
from mcq_gym.agents.compiled import RuleAgent
from mcq_gym.cli.main import app
from mcq_gym.comparison.suite import scoring, tracks
from mcq_gym.comparison.suite.costs import measure_task, run_costs
from mcq_gym.comparison.suite.tasks import TASKS, references
from mcq_gym.measurement.cautions import ScoreWarning
from mcq_gym.measurement.scores import geometric_interval, geometric_mean
from mcq_gym.measurement.workers import Workers
from mcq_gym.model.random_family import TEST_SEEDS
from mcq_gym.model.scenario import bare_system
from mcq_gym.model.scenario_file import to_toml

FROZEN = tracks.frozen_tasks()


@pytest.fixture
def short_runs(monkeypatch):
    """For use with a `seed`, as the frozen costs no longer fit."""

    def shorter(name, task):
        cut = {"warmup": 1000, "horizon": 4000} if name == "email" else {}
        return task | {"runs": 2} | cut

    shortened = {name: shorter(name, task) for name, task in FROZEN.items()}
    monkeypatch.setattr(tracks, "frozen_tasks", lambda: shortened)


def test_the_references_belong_to_these_tasks():
    assert [len(tasks) for tasks in m.TRACKS.values()] == [12, 10, 24]
    assert tuple(FROZEN) == (*m.TRACKS["large"], *m.TRACKS["unseen"])
    for name, frozen in FROZEN.items():
        system = to_toml(bare_system(m.load_scenario(name)))
        assert hashlib.sha256(system.encode()).hexdigest() == frozen["scenario_sha256"], name
        assert len(frozen["costs"]) == frozen["runs"] and min(frozen["costs"]) >= 0
        if name.startswith("random"):
            _, size, seed = name.split("-")
            assert int(seed) in TEST_SEEDS
            assert m.load_scenario(name) == m.random_scenario(int(seed), size)


def test_each_kind_of_reference_still_costs_what_was_frozen():
    """With a seed the reference is run again, so it must be the policy that was frozen."""
    plans = tracks.track_plans("large", None, None) | tracks.track_plans("unseen", None, None)
    kinds = {(plan.reference, plan.factor == 1): plan for plan in plans.values()}
    kinds["backlog"] = tracks.track_plans("classic", ["backlog"], None)["backlog"]
    for kind, plan in kinds.items():
        first = plan._replace(seeds=plan.seeds[:1])
        (measured,) = measure_task(first, [m.make_agent(plan.played, plan.scenario)], Workers(1))
        cost = plan.factor * run_costs(first, measured, with_backlog=kind != "backlog")
        # Another processor's rounding may flip some of a network's choices.
        error = 0.2 if plan.played in ("learned", "generalist") else 1e-6
        assert cost[0] == pytest.approx(plan.frozen[0], rel=error), kind


def test_the_preemptive_reference_is_the_exact_optimum():
    frozen = FROZEN["helping-team-preemptive"]
    exact = m.exact_cost("helping-team-preemptive", frozen["played"])
    assert frozen["factor"] * exact == pytest.approx(86.169, abs=1e-3)


def test_every_task_counts_in_the_score(short_runs):
    tasks, failed = m.TRACKS["large"], ("contact-center", "bank-teams", "random-large-2")
    failing = {task: "random" if task in failed else "tuned" for task in tasks}
    tuned, fails = m.score_suite({"tuned": "tuned", "fails": failing}, track="large", seed=1)
    assert tuned.score > 0.9 and fails.score < 0.8 * tuned.score and fails.worst_task in failed
    assert tuned.score == pytest.approx(np.prod(tuned.scores) ** (1 / 10))
    for name, task in tuned.tasks.items():
        halved = replace(tuned, tasks=tuned.tasks | {name: replace(task, costs=task.costs / 2)})
        assert halved.score == pytest.approx(2 ** (1 / 10) * tuned.score)


class StopsMail(RuleAgent):
    """Keeps four servers from e-mail, and from `stop` on nearly all of them."""

    def __init__(self, stop):
        rule = "rule:fixed,first=calls+email,reserve.email={}"
        before, self.after = (m.make_agent(rule.format(free), "email") for free in (4, 99))
        vars(self).update(vars(before), key=None, before=before, stop=stop)

    def drive(self, simulation, until, *more):
        if simulation.totals().time[0] < self.stop:
            self.before.drive(simulation, min(until, self.stop), *more)
        if until > self.stop:
            self.after.drive(simulation, until, *more)


def test_stopping_work_near_the_end_gains_nothing(short_runs):
    agents = [StopsMail(4000 - early) for early in (0, 20, 100, 1000)]
    steady, *stopping = m.score_suite(agents, track="large", tasks=["email"], seed=0)
    assert all(entry.score < steady.score for entry in stopping)
    # Each of them would gain, if the backlog were free.
    plan = tracks.track_plans("large", ["email"], 0)["email"]
    measured = measure_task(plan, agents, Workers(1))
    free = [run_costs(plan, each, with_backlog=False).mean() for each in measured]
    assert free == sorted(set(free), reverse=True)


@pytest.mark.parametrize("seeds", [2, 3, 5])
@pytest.mark.parametrize("luck", ["by task", "shared", "skewed"])
def test_the_interval_covers_what_it_claims(seeds, luck):
    """A bad seed may hurt one task, or all of them if one policy serves them all."""
    random, trials = np.random.default_rng(seeds), 1000
    usual, spread = np.linspace(-1, 0, 10), np.linspace(0.02, 0.3, 10)
    noise = random.normal(size=(trials, seeds, 1 if luck == "shared" else 10))
    if luck == "skewed":
        noise = 1 - random.exponential(size=noise.shape)
    low, high = np.log([geometric_interval(np.exp(usual + spread * each)) for each in noise]).T
    covered = np.mean((low < usual.mean()) & (usual.mean() < high))
    assert covered == pytest.approx(0.95, abs=3 * np.sqrt(0.95 * 0.05 / trials))


def test_a_failed_run_makes_the_score_zero():
    scores = np.array([[1, 0.0], [1, 1]])
    assert geometric_mean(scores) == 0 and np.isnan(geometric_interval(scores)).all()


def test_a_seed_brings_fresh_customers_for_the_reference_too(monkeypatch):
    monkeypatch.setitem(TASKS, "reserve", TASKS["reserve"]._replace(runs=4))
    first, again, other = (
        m.score_suite("optimal", tasks=["reserve"], seed=seed) for seed in (1, 1, 2)
    )
    costs = [result[0].tasks["reserve"].cost for result in (first, again, other)]
    assert costs[0] == costs[1] and len({*costs, references()["reserve"].costs.mean()}) == 3
    assert first[0].score == other[0].score == 1 and first.to_dict()["seed"] == 1


def test_no_two_tasks_or_seeds_share_customers():
    plans = [
        tracks.track_plans(t, None, seed) for t in ("large", "unseen") for seed in (None, 0, 1)
    ]
    seeds = np.concatenate([plan.seeds for each in plans for plan in each.values()])
    assert len(set(seeds.tolist())) == len(seeds)


def test_a_function_is_given_the_newest_observations(short_runs):
    task, lowest = "random-small-3", []

    def first_allowed(observations, masks):
        lowest.append(observations.min())
        return masks.argmax(axis=1)

    entry = m.SuiteEntry(first_allowed, options={"batched": True})
    tracks.frozen_tasks()[task] |= {"horizon": 60}
    result = m.score_suite(entry, track="unseen", tasks=[task], seed=0)
    assert min(lowest) < 0 and not result.warnings  # those of -v0 are never negative
    assert result.to_dict()["policies"][0]["observations"][0]["version"] == 1
    assert "-v1" in str(result)


def test_a_policy_for_each_unseen_task_is_pointed_out(short_runs):
    with pytest.warns(ScoreWarning, match="for one policy"):
        m.score_suite({"random-small-3": "gcmu"}, track="unseen", tasks=["random-small-3"], seed=0)


def test_own_scenarios_are_scored_against_tuned(monkeypatch, tmp_path):
    monkeypatch.setattr(tracks, "_EVENTS", 1e6)
    m.save_scenario(m.load_scenario("reserve"), path := tmp_path / "mine.toml")
    result = m.score_suite(["tuned", "gcmu"], scenarios=["reserve", path])
    assert result.tasks == ("reserve", "reserve (2)") and result["tuned"].score == 1
    assert result["gcmu"].score == pytest.approx(2.2437 / 3.72384, abs=0.02)
    assert result.track == "own" and not result.complete and "your own" in str(result)


def test_a_scenario_that_costs_nothing_has_no_score():
    idle = m.Scenario(classes=[m.CustomerClass("a", arrival_rate=1, service=[1])], servers=50)
    with pytest.raises(m.InputError, match="has no score"):
        m.score_suite("fcfs", scenarios=[idle])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"track": "larg"}, 'Did you mean "large"'),
        ({"tasks": ["email"]}, "--track large"),
        ({"track": "large", "scenarios": ["small"]}, "takes the place"),
        ({"tasks": [m.load_scenario("small")]}, "scenarios="),
        ({"scenarios": []}, "1 to 1,000"),
        ({"seed": -1}, "seed"),
        ({"scenarios": ["random-large-99"], "policies": "gcmuu"}, 'Did you mean "gcmu"'),
    ],
)
def test_bad_requests_are_refused_before_any_search(options, message, monkeypatch):
    monkeypatch.setattr(scoring, "tuned", lambda *_, **__: pytest.fail("it searched"))
    with pytest.raises(m.InputError, match=message):
        m.score_suite(**options)


@pytest.mark.parametrize(("track", "task"), [("large", "bank-teams"), ("unseen", "random-small-3")])
def test_the_command_agrees_with_the_stored_example_of_each_track(track, task):
    def read(text):
        return json.loads(text, parse_float=lambda figure: float(f"{float(figure):.4g}"))

    stored = read(Path(__file__).with_name(f"suite-{track}.format-2.json").read_text("utf-8"))
    stated = ["--training-events", "0", "--started-from", "scratch"]
    words = ["suite", "--track", track, "--task", task, "--policy", "gcmu", *stated]
    printed = read(CliRunner().invoke(app, [*words, "--json"]).stdout)
    (old,), (new,) = stored["policies"], printed["policies"]
    assert stored["complete"] and stored["track"] == printed["track"] == track
    assert printed.keys() == stored.keys() and new.keys() == old.keys()
    assert printed["tasks"][0] in stored["tasks"] and new["tasks"][task] == old["tasks"][task]
    assert (new["training_events"], new["started_from"]) == (0, "scratch")
