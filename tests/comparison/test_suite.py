"""The suite: what its version fixes, its score, and what it takes and gives."""

import hashlib
import json
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import mcq_gym as m
from mcq_gym.comparison.suite import entries
from mcq_gym.comparison.suite.results import SuiteScores
from mcq_gym.comparison.suite.tasks import REFERENCES, TASKS, VERSION, references
from mcq_gym.measurement.cautions import ScoreWarning
from mcq_gym.measurement.intervals import mean_and_half_width
from mcq_gym.measurement.scores import (
    EntryScore,
    TaskScore,
    interquartile_mean,
    stratified_interval,
)
from mcq_gym.measurement.seeds import run_seeds
from mcq_gym.measurement.windows import Window
from mcq_gym.model.layout import Layout
from mcq_gym.model.scenario import bare_system
from mcq_gym.model.scenario_file import to_toml

STORED = Path(__file__).with_name("suite.format-1.json")
FROZEN = json.loads(REFERENCES.read_text(encoding="utf-8"))


@pytest.fixture
def short_runs(monkeypatch):
    for name, task in TASKS.items():
        monkeypatch.setitem(TASKS, name, task._replace(window=Window(0, task.window.horizon / 200)))


def test_the_references_belong_to_these_tasks():
    assert 8 <= len(m.SUITE) <= 12 and set(m.SUITE) <= set(m.list_scenarios())
    assert (FROZEN["version"], tuple(FROZEN["tasks"])) == (VERSION, m.SUITE)
    for name, frozen in FROZEN["tasks"].items():
        system = to_toml(bare_system(m.load_scenario(name)))
        assert hashlib.sha256(system.encode()).hexdigest() == frozen["scenario_sha256"], name
        assert len(frozen["costs"]) == TASKS[name].runs


@pytest.mark.parametrize(
    ("task", "optimum"),
    [("reserve", 2.24145), ("cross-trained", 1.27841), ("shared-line", 2.93244)],
)
def test_a_frozen_optimal_reference_costs_what_value_iteration_gives(task, optimum):
    mean, half_width = mean_and_half_width(references()[task].costs, level=0.999)
    assert references()[task].policy == "optimal"
    assert abs(mean - optimum) < half_width < 0.02 * optimum


def test_the_reference_scores_one_and_a_rule_its_share_of_the_exact_costs():
    result = m.score_suite(["optimal", "gcmu"], tasks=["reserve"])
    assert result["optimal"].score == pytest.approx(1, abs=1e-6)
    rule = result["gcmu"].tasks["reserve"]
    assert rule.score == pytest.approx(2.24145 / 3.72384, abs=2 * rule.score_ci)
    assert rule.score_ci < 0.01
    assert not result.complete and "not the suite's score" in str(result)


def test_no_other_purpose_meets_its_customers():
    own = {seed for task in TASKS.values() for seed in task.seeds.tolist()}
    for purpose in ("benchmark", "validation", "training", "references", "tuning 1"):
        assert not own & {int(s) for seed in range(3) for s in run_seeds(seed, 1000, purpose)}


def test_the_interquartile_mean_drops_a_quarter_at_each_end():
    assert interquartile_mean(np.array([[100, 3, 0, 5], [4, -50, 6, 7.0]])) == 4.5


def test_the_interval_is_scipys_bootstrap_with_each_task_as_a_sample():
    scores = np.random.default_rng(1).normal(np.linspace(0.5, 1, 8), 0.1, (5, 8))
    theirs = stats.bootstrap(
        list(scores.T),
        lambda *tasks, axis: stats.trim_mean(np.concatenate(tasks, axis), 0.25, axis),
        method="percentile",
        random_state=2,
    ).confidence_interval
    assert stratified_interval(scores) == pytest.approx(theirs, abs=0.03 * np.ptp(theirs))
    # Tasks that differ give no width, as they are not drawn again.
    assert np.ptp(stratified_interval(np.tile(scores[0], (3, 1)))) == 0


def test_each_training_seed_scores_as_it_would_alone_on_any_executor(short_runs):
    tasks, rules = ["reserve", "deadlines"], ["gcmu", "fcfs", "priority"]
    alone = m.score_suite(rules, tasks=tasks, jobs=1)
    with ThreadPoolExecutor(2) as executor:
        (together,) = m.score_suite(dict.fromkeys(tasks, rules), tasks=tasks, executor=executor)
    assert together.scores.tolist() == [entry.scores[0].tolist() for entry in alone]
    assert together.interval[0] < together.score < together.interval[1]
    assert len(alone.to_frame()) == 6


def test_a_path_takes_the_task_and_every_numbered_seed(tmp_path):
    folder = tmp_path / "my [runs]"
    for name in ("10", "2", "old"):
        (folder / f"reserve-{name}").mkdir(parents=True)
    found = entries._policies(f"{folder}/{{task}}-{{seed}}:deterministic=false", "reserve", m.SUITE)
    assert found == [f"{folder}/reserve-{seed}:deterministic=false" for seed in (2, 10)]


def test_a_policy_that_ignores_the_mask_is_pointed_out(short_runs):
    allowed = []

    def zero(observation, mask):
        allowed.append(bool(mask[0]))
        return 0

    with pytest.warns(ScoreWarning, match="masked actions"):
        result = m.score_suite([zero], tasks="reserve")
    assert result["zero"].tasks["reserve"].masked == pytest.approx(1 - np.mean(allowed), abs=0.02)
    assert "Warning: zero" in str(result)


@pytest.mark.parametrize(
    ("policies", "tasks", "message"),
    [
        ([], None, "empty"),
        ("gcmu", [], "empty"),
        ("gcmu", ["small"], "unknown task"),
        ("cmu-theta", None, "on emergency-department: .*--task"),
        ({"reserve": "gcmu"}, None, "no policy is given"),
        ({"mine": {"reserv": "gcmu"}}, ["reserve"], 'Did you mean "reserve"'),
        ({"reserve": ["gcmu", "fcfs"], "backlog": "gcmu"}, ["reserve", "backlog"], "as many"),
        ({"reserve": []}, ["reserve"], "1 to 100"),
        ("nowhere/{task}/{seed}", None, "nothing matches"),
    ],
)
def test_bad_entries_are_refused_before_any_run(policies, tasks, message):
    with pytest.raises(m.InputError, match=message):
        m.score_suite(policies, tasks=tasks)


def test_many_long_names_and_a_failed_run_fit_the_table_and_the_plot(tmp_path):
    def entry(name, factor):
        own = {t: TaskScore(np.outer([1, factor], r.costs), r, 0) for t, r in references().items()}
        return EntryScore(name, own)

    names = ["$x^$ \x1b[31m", "runs/" * 30, *map(str, range(12))]
    result = SuiteScores(tuple(map(entry, names, [np.inf, *range(1, 14)])))
    assert result.complete and result[0].scores[1].tolist() == [0] * len(m.SUITE)
    assert max(map(len, str(result).splitlines())) <= 80 and "\x1b" not in str(result)
    result.plot().savefig(tmp_path / "scores.svg")
    result.to_json(tmp_path / "scores.json")
    assert json.loads((tmp_path / "scores.json").read_text())["policies"][1]["score"] == 1


def test_the_command_prints_the_stored_example_and_draws(tmp_path):
    words = ["suite", "--task", "reserve", "--policy", "gcmu", "--json", "--plot", "scores.png"]
    done = subprocess.run(
        [sys.executable, "-m", "mcq_gym", *words], cwd=tmp_path, capture_output=True, check=True
    )

    def read(text):
        return json.loads(text, parse_float=lambda figure: float(f"{float(figure):.4g}"))

    # Format 2 only adds keys to format 1.
    printed, stored = read(done.stdout), read(STORED.read_text(encoding="utf-8"))
    (entry,), (stored_entry,) = printed.pop("policies"), stored.pop("policies")
    assert entry.items() >= stored_entry.items()
    assert printed.items() >= (stored | {"format": 2}).items()
    assert (tmp_path / "scores.png").read_bytes().startswith(b"\x89PNG")


def test_a_rule_read_off_the_optimums_map_leaves_most_of_the_clinics_gap():
    """The last free servers go only to a queue whose overflow they can soon end."""
    layout = Layout(m.load_scenario("day-clinic"))
    # By the servers free, up to three, and by class: the queues at which a start is made.
    least = np.array([[2, 2, 3], [2, 1, 1], [2, 1, 1]])
    most = np.array([[2, 2, 99], [4, 6, 99], [99, 99, 99]])
    seats = np.array([1, 1, 2])

    def by_hand(observations, masks):
        queue, busy = (np.rint(part).astype(int) for part in layout.decode(observations)[:2])
        row = np.minimum(4 - busy.sum(axis=1), 3) - 1
        urgency = np.array([1, 1, 1.5]) + (queue > seats) + (queue == seats + 1)  # tests are quick
        scores = urgency * (least[row] <= queue) * (queue <= most[row])
        return np.where(scores.any(axis=1), scores.argmax(axis=1), layout.hold)

    rule = m.make_agent(by_hand, "day-clinic", batched=True)
    result = m.benchmark("day-clinic", [rule, "tuned", "learned"], runs=100, horizon=3000)
    against_tuned, against_learned = result.difference(0, 1), result.difference(0, 2)
    assert against_tuned.mean + against_tuned.ci < 0
    assert against_learned.mean - against_learned.ci > 0.03 * result[0].cost
