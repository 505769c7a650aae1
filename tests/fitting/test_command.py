"""`mcq-gym fit`, and the built-in scenario that it made."""

import json

import gymnasium
import pytest
from fitting.logs import CALLS, make_calls, rows_of

import mcq_gym


def test_it_writes_a_marked_scenario_that_bench_runs(run, saved, clean, tmp_path):
    saved(rows_of())
    status, out, _ = run("fit log.csv --out calls.toml")
    assert status == 0
    assert repr(clean) in out and "an estimate" in out
    assert mcq_gym.load_scenario("calls.toml") == clean.scenario
    lines = (tmp_path / "calls.toml").read_text("utf-8").splitlines()
    assert [line.split()[0] for line in lines if "  # " in line] == [
        "servers",
        *["holding_cost", "abandon_penalty"] * 2,
    ]
    status, out, _ = run("bench calls.toml --policy fcfs --runs 4 --jobs 1 --json")
    assert status == 0
    assert json.loads(out)["policies"][0]["cost"] > 0


def test_json_is_strict_and_alone(run, saved):
    saved(rows_of([*CALLS, CALLS[5]._replace(kind="gone", wait=4, served=False)]))
    status, out, _ = run("fit log.csv --out calls.toml --servers 4 --json")
    data = json.loads(out, parse_constant=pytest.fail)
    assert (status, data["format"], data["servers"], data["servers_estimated"]) == (0, 2, 4, False)
    keys = ("name", "arrivals", "abandoned", "mean_service")
    assert [data["classes"][-1][key] for key in keys] == ["gone", 1, 1, None]


def test_it_never_overwrites_silently(run, saved):
    log, old = saved(rows_of()), saved("mine", "calls.toml")
    status, out, err = run("fit log.csv --out calls.toml")
    assert (status, out, old.read_text()) == (2, "", "mine")
    assert "--force" in err
    before = log.read_bytes()
    assert run("fit log.csv --out log.csv --force")[0] == 2
    assert log.read_bytes() == before
    assert run("fit log.csv --out calls.toml --force")[0] == 0
    assert mcq_gym.load_scenario(old).class_names == ("Sales", "Café")


def test_a_refusal_is_one_line_and_writes_nothing(run, tmp_path):
    status, out, err = run("fit absent.csv --out calls.toml")
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert "absent.csv: cannot read it" in err
    assert not list(tmp_path.iterdir())


def test_class_names_stay_text(run, saved):
    names = ["<b>", "[red]", "[/]", "$x$", "=1+1", "NA", "007", 'a "b" \\ # c', "\x1b[2J", "急诊"]
    saved(rows_of(make_calls({9: 80, 10: 80}, names=names)))
    status, out, _ = run("fit log.csv --out calls.toml")
    assert status == 0
    assert set(mcq_gym.load_scenario("calls.toml").class_names) == set(names)
    assert "\x1b" not in out
    assert all(f"\n{name} " in out for name in names if name.isprintable())


def test_scheduling_matters_on_the_built_in_bank():
    env = gymnasium.make("mcq_gym/AnonymousBank-v0")
    _, info = env.reset(seed=0)
    assert info["action_mask"].sum() >= 2
    scenario = mcq_gym.load_scenario("anonymous-bank")
    result = mcq_gym.benchmark(scenario, ["gcmu", "fcfs"], runs=200, jobs=1)
    better, worse = result.policies
    assert better.cost + better.cost_ci < worse.cost - worse.cost_ci
