"""The recipes under training/ for unmodified Stable-Baselines3 algorithms."""

import json
import runpy
import sys
from functools import partial
from pathlib import Path

import pytest

import mcq_gym as m
from mcq_gym.ids import environment_id

pytest.importorskip("sb3_contrib")

import yaml

ROOT = Path(__file__).parents[2]
SCRIPT = str(ROOT / "training" / "stock.py")


@pytest.fixture
def stock(monkeypatch, capsys):
    """Run the script with these arguments and a short benchmark, and give what it prints."""

    def run(*arguments, horizon=30):
        short = partial(m.benchmark, runs=8, horizon=horizon, warmup=10, jobs=1)
        with monkeypatch.context() as patch:
            patch.setattr(m, "benchmark", short)
            patch.setattr(sys, "argv", [SCRIPT, *map(str, arguments)])
            runpy.run_path(SCRIPT, run_name="__main__")
        return capsys.readouterr().out

    return run


def test_a_short_run_learns_to_hold_and_its_saved_model_costs_the_same(stock, tmp_path):
    saved = tmp_path / "model.zip"
    printed = stock("cross-trained", "--steps", 160_000, "--save", saved, "--json", horizon=2000)
    learner, *rules = json.loads(printed)["policies"]
    assert learner["name"] == "MaskablePPO" and {"gcmu", "random"} <= {r["name"] for r in rules}
    assert learner["cost"] < 0.9 * min(rule["cost"] for rule in rules)
    again = m.benchmark("cross-trained", [saved], runs=8, horizon=2000, warmup=10, jobs=1)
    assert again[0].cost == learner["cost"]


@pytest.mark.filterwarnings("ignore:.*masked action", "ignore:.*settled")
@pytest.mark.parametrize(("algorithm", "steps"), [("PPO", 1), ("dqn", 11_000), ("SAC", 5200)])
def test_each_algorithm_trains_and_comes_first(stock, algorithm, steps):
    printed = stock("small", "--algorithm", algorithm, "--steps", steps, "--json")
    learner, *rules = json.loads(printed)["policies"]
    assert learner["name"] == algorithm.upper()
    assert 0.5 < learner["cost"] / rules[0]["cost"] < 2


def test_a_short_run_by_priorities_beats_the_plain_rules_at_real_size(stock, tmp_path):
    saved, lengths = tmp_path / "policy.npz", {"runs": 8, "horizon": 12, "warmup": 10, "jobs": 1}
    arguments = "--control", "priority", "--steps", 12_000, "--save", saved, "--json"
    printed = json.loads(stock("bank-teams", *arguments, horizon=12))
    learner, *rules = printed["policies"]
    assert learner["name"] == "PPO"
    assert learner["cost"] < min(rule["cost"] for rule in rules if rule["name"] != "tuned")
    assert m.benchmark("bank-teams", [saved], **lengths)[0].cost == learner["cost"]
    scenario, training = m.load_scenario("bank-teams"), printed["training"]
    arrivals = training["steps"] * scenario.time_scale / 2 * scenario.arrival_rates.sum()
    assert training["events"] == pytest.approx(2 * arrivals)


@pytest.mark.filterwarnings("ignore:.*settled")
def test_sac_trains_by_priorities(stock):
    printed = stock("small", "--algorithm", "SAC", "--control", "priority", "--steps", 2200)
    assert "SAC trained for 2,208 steps" in printed


def test_each_copy_lives_through_a_whole_day_and_no_two_seeds_share_one():
    script = runpy.run_path(SCRIPT)
    day = m.load_scenario("contact-center")
    steps = script["default_steps"](day, "MaskablePPO")
    first, second = (script["new_model"](day, "MaskablePPO", seed, steps) for seed in (0, 1))
    arrivals = day.arrival_rates.sum() * day.period
    assert steps / first.n_envs > arrivals and steps + first.n_steps * first.n_envs <= 5_000_000
    assert second.seed - first.seed >= first.n_envs


def test_the_zoo_file_looks_as_far_ahead_as_each_scenario_remembers():
    settings = yaml.safe_load(Path(SCRIPT).with_name("rl_zoo.yml").read_text(encoding="utf-8"))
    for name in m.list_scenarios():
        scenario, own = m.load_scenario(name), settings[environment_id(name)]
        memory = scenario.time_scale * scenario.arrival_rates.mean(axis=0).sum()
        horizons = [1 / (1 - own[key]) for key in ("gamma", "gae_lambda")]
        assert horizons == pytest.approx([1.5 * memory + 10, memory / 6 + 2], rel=0.25), name


def test_the_leaderboards_script_stores_a_run_and_repeats_it_only_when_it_is_stale(
    tmp_path, capsys
):
    main = runpy.run_path(str(ROOT / "baselines" / "leaderboard" / "stock.py"))["main"]
    script, stored = main.__globals__, tmp_path / "stock.json"
    script["RESULTS"] = stored
    for steps, trains in [(1, True), (1, False), (2, True)]:
        script["STEPS"]["DQN"] = steps
        main(["--algorithm", "DQN", "--task", "emergency-department", "--seed", "1"])
        assert bool(capsys.readouterr().out) == trains
        (run,) = json.loads(stored.read_text(encoding="utf-8"))["runs"]
        assert run["curve"][-1] == run["cost"] > 17_390  # which is J*


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["smal"], 'Did you mean "small"'),
        (["small", "--seed", -1], "--seed must be at least 0"),
        (["small", "--steps", 0], "--steps must be at least 1"),
        (["small", "--algorithm", "A2C"], "MaskablePPO"),
        (["small", "--algorithm", "DQN", "--control", "priority"], "DQN takes --control dispatch"),
        (["small", "--save", __file__], "exists"),
    ],
)
def test_bad_arguments_are_refused_before_training(stock, capsys, arguments, message):
    with pytest.raises(SystemExit, match="2"):
        stock(*arguments)
    assert message in capsys.readouterr().err
