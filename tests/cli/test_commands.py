import json
import math
import signal
import subprocess
import sys

import pytest

import mcq_gym
from mcq_gym.cli.main import main

SHORT = ("--runs", "3", "--horizon", "60")
CLASS = """
[[classes]]
name = {name}
arrival = {{ dist = "exponential", rate = {rate} }}
service = {{ dist = "exponential", rate = 1 }}
patience = {{ dist = "exponential", mean = 1 }}
holding_cost = {{ coef = 1, power = 2 }}
"""


@pytest.fixture
def run(monkeypatch, capsys, tmp_path):
    """The command's status, output and errors, in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def call(*words):
        monkeypatch.setattr(sys, "argv", ["mcq-gym", *words])
        with pytest.raises(SystemExit) as stop:
            main()
        return stop.value.code, *capsys.readouterr()

    return call


@pytest.fixture
def run_json(run):
    def call(*words):
        status, output, _ = run(*words, "--json")
        assert status == 0
        return json.loads(output, parse_constant=pytest.fail)

    return call


def write_scenario(path, names, rate=2):
    classes = (CLASS.format(name=json.dumps(name), rate=rate) for name in names)
    path.write_text("servers = 3\n" + "".join(classes), encoding="utf-8")
    return str(path)


def test_list_shows_every_scenario_and_only_policies_that_exist(run, run_json):
    listed = run_json("list")
    assert [s["name"] for s in listed["scenarios"]] == mcq_gym.list_scenarios()
    assert "mcq_gym/EmergencyDepartment-v0" in run("list")[1]
    for policy in listed["policies"]:
        if policy["name"].islower() and policy["name"] not in ("learned", "optimal"):
            assert mcq_gym.make_agent(policy["name"], "linear").name == policy["name"]


def test_list_shows_pools_and_idling(run):
    lines = [line.strip() for line in run("list")[1].splitlines()]
    assert "3 classes, 4 servers in 2 pools with 4 skills, idling" in " ".join(lines)
    assert "2 classes, 5 servers, idling allowed" in lines and "2 classes, 6 servers" in lines


def test_solve_gives_the_fluid_and_the_exact_optimum(run, run_json):
    found = run_json("solve", "small", "--exact")
    assert found["fluid_cost"] == pytest.approx(9.45325, abs=1e-5)
    assert found["exact_cost"] == pytest.approx(17.20254, abs=1e-5)
    assert (found["shape"], found["best_order"]) == ("convex", ["patient", "hasty"])
    assert found["best_order_cost"] == pytest.approx(9.76)
    hasty = {"name": "hasty", "busy": 2.2130, "queue": 1.1361, "wait": 0.3 * math.log(6 / 2.213)}
    assert found["classes"][0] == pytest.approx(hasty, abs=1e-4)
    assert "17.20254" in run("solve", "small", "--exact")[1]


def test_an_infinite_cost_is_null_in_json_and_a_word_in_text(run, run_json):
    assert run_json("solve", "emergency-department")["best_order_cost"] is None
    assert "infinite" in run("solve", "emergency-department")[1]


def test_bench_prints_what_benchmark_returns_in_the_order_asked(run_json):
    found = run_json("bench", "--policy", "random", "--policy", "hybrid", "--seed", "4", *SHORT)
    expected = mcq_gym.benchmark(
        "emergency-department", ["random", "hybrid"], runs=3, horizon=60, seed=4
    )
    assert found["format"] == 3
    assert found["fluid_cost"] == pytest.approx(17389.884)
    for printed, policy in zip(found["policies"], expected, strict=True):
        for key in ("name", "cost", "cost_ci", "gap", "events"):
            assert printed[key] == getattr(policy, key)
        assert printed["seconds"] > 0
        for key in ("name", "queue", "busy", "p_wait", "p_abandon", "mean_wait"):
            assert [c[key] for c in printed["classes"]] == [getattr(c, key) for c in policy.classes]


def test_undefined_figures_are_null(run_json, tmp_path):
    idle = write_scenario(tmp_path / "idle.toml", ["a"], rate=0)
    (policy,) = run_json("bench", idle, "--policy", "fcfs", "--runs", "1")["policies"]
    assert policy["cost"] == 0
    assert policy["gap"] is policy["cost_ci"] is policy["classes"][0]["p_wait"] is None


def test_scale_multiplies_the_fluid_cost(run_json):
    assert run_json("solve", "linear", "--scale", "3")["fluid_cost"] == pytest.approx(195)
    assert run_json("bench", "linear", "--scale", "3", *SHORT)["fluid_cost"] == pytest.approx(195)


def test_a_drift_warning_stays_out_of_the_json(run):
    status, output, errors = run("bench", "--policy", "priority", "--scale", "10", "--json", *SHORT)
    assert status == 0
    assert json.loads(output)["policies"][0]["drifting"]
    assert errors.count("still drifting") == 1


@pytest.mark.parametrize(
    "scenario",
    [
        "emergency-department",
        "small",
        "call-center",
        "cross-trained",
        "deadlines",
        "contact-center",
    ],
)
def test_everything_fits_in_80_columns(run, scenario):
    short = ("--runs", "2", "--horizon", f"{8 * mcq_gym.load_scenario(scenario).time_scale}")
    for words in (["list"], ["solve", scenario], ["bench", scenario, "--classes", *short]):
        status, output, _ = run(*words)
        assert status == 0
        lines = [line for line in output.splitlines() if not line.startswith("  --policy ")]
        assert 40 < max(map(len, lines)) <= 80  # a policy string stays whole, to be pasted


def test_names_stay_text_in_the_terminal(run, tmp_path):
    names = ["<b>", "[red]", "[/red]", "$x$", "=1+1", ":smile:"]
    file = write_scenario(tmp_path / "odd.toml", [*names, "\x1b[2J", "long " * 30])
    for words in (["solve", file], ["bench", file, "--policy", "fcfs", *SHORT]):
        output = run(*words)[1]
        assert {*names, r"\x1b[2J"} <= {line.split(" ")[0] for line in output.splitlines()}
        assert "\x1b" not in output
        assert max(map(len, output.splitlines())) <= 80


def test_files_are_replaced_only_by_force(run, tmp_path):
    words = ("bench", "small", "--policy", "fcfs", *SHORT, "--report", "a.html", "--csv", "a.csv")
    (tmp_path / "a.csv").write_text("mine")
    status, output, errors = run(*words)
    assert (status, output) == (2, "")
    assert "--force" in errors
    assert [file.read_text() for file in tmp_path.iterdir()] == ["mine"]
    assert run(*words, "--force")[0] == 0
    assert (tmp_path / "a.csv").read_text().startswith("policy,class")
    assert (tmp_path / "a.html").read_bytes().startswith(b"<!doctype html>")


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("bench smal", 'Did you mean "small"'),
        ("bench absent.toml", "absent.toml: cannot read it"),
        ("bench --policy hybird", 'Did you mean "hybrid"'),
        ("bench --policy cmu-theta", "linear"),
        ("bench --policy priority:level-9", "unknown class"),
        ("bench --policy ./absent", "absent"),
        ("bench --horizon 5 --warmup 9", "must be below horizon"),
        ("bench --horizon inf", "finite"),
        ("bench --runs many", "--runs"),
        ("bench --scale 0", "scale must be above 0"),
        ("bench --scale 1e9", "at most"),
        ("bench --report absent/a.html", "does not exist"),
        ("bench --report a --csv a", "its own file"),
        ("solve emergency-department --exact", "not Markovian"),
        ("solve", "Missing argument"),
    ],
)
def test_bad_input_exits_with_2_and_a_short_message(run, command, cause):
    status, output, errors = run(*command.split())
    assert (status, output) == (2, "")
    assert cause in errors
    assert len(errors) < 400


@pytest.mark.skipif(sys.platform == "win32", reason="sends a POSIX signal")
def test_ctrl_c_stops_a_run_that_would_take_days():
    script = """
import os
from mcq_gym.cli.main import main
from mcq_gym.engine.simulation import Simulation

run = Simulation.run
def announced(*arguments):
    os.write(1, b".")
    run(*arguments)
Simulation.run = announced
main()
"""
    words = [sys.executable, "-c", script, "bench", "--horizon", "1e7", "--jobs", "2"]
    with subprocess.Popen(words, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        try:
            assert process.stdout.read(4) == b"...."
            process.send_signal(signal.SIGINT)
            _, errors = process.communicate(timeout=60)
        finally:
            process.kill()
    assert process.returncode == 130
    assert b"Traceback" not in errors
    assert b"Warning" not in errors


def test_the_package_runs_as_a_module():
    words = [sys.executable, "-m", "mcq_gym", "--version"]
    assert subprocess.check_output(words, text=True) == f"mcq-gym {mcq_gym.__version__}\n"


@pytest.mark.parametrize(
    ("text", "remedy"),
    [
        ("servers = 3\nformat =\u00a01\n", r'"format =\xa01". Retype its spaces'),
        ("name = “clinic”\n", "Use straight quotes"),
        ("```toml\nservers = 3\n```\n", "Remove the Markdown fence"),
        ("# nothing yet\n", "the file is empty"),
    ],
)
def test_a_pasted_scenario_file_is_refused_with_the_remedy(run, tmp_path, text, remedy):
    (tmp_path / "pasted.toml").write_text(text, encoding="utf-8")
    status, _, errors = run("solve", "pasted.toml")
    assert status == 2
    assert remedy in errors
