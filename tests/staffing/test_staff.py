"""`staff` where Erlang's formulas do not hold, and what it prints and writes."""

import csv
import heapq
import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import mcq_gym
from mcq_gym import CustomerClass, Deterministic, Exponential, InputError, Pool, Scenario
from mcq_gym.measurement.periods import count_by_period
from mcq_gym.measurement.seeds import run_seeds
from mcq_gym.measurement.windows import Window
from mcq_gym.measurement.workers import Workers

RATES = [0.3, 1.2, 0.2, 0.6]


def calls(name, rate, service=1, patience=None, **more):
    patience = patience and Exponential(mean=patience)
    service = Exponential(mean=service)
    return CustomerClass(name, arrival_rate=rate, service=service, patience=patience, **more)


# Services are long beside the periods, so much of each period's work came in the one before.
DAY = Scenario(
    name="<b>day</b>",
    classes=[replace(calls("=1+1", RATES, patience=30), service=Deterministic(mean=12))],
    servers=[4, 9, 4, 4],
    period=15,
    closes=True,
    time_unit="minutes",
    starts_at="09:00",
)


def plain_service_levels(servers, days=1500):
    """By period of arrival, from a loop that shares nothing with the package."""
    rng, counts = np.random.default_rng(1), np.zeros((2, 4))
    for _ in range(days):
        times = [15 * (p + rng.random(rng.poisson(15 * rate))) for p, rate in enumerate(RATES)]
        ends, now = [], 0.0
        for arrival in np.sort(np.concatenate(times)).tolist():
            start, busy = max(now, arrival), list(ends)
            while start < 60:
                while busy and busy[0] <= start:
                    heapq.heappop(busy)
                if len(busy) < servers[int(start // 15)]:
                    break
                start = min(busy[0], (start // 15 + 1) * 15)
            served = start < min(arrival + rng.exponential(30), 60)
            if served:
                heapq.heappush(busy, start + 12)
                ends, now = busy, start
            counts[:, int(arrival // 15)] += served and start <= arrival + 2, 1
    return counts[0] / counts[1]


def test_every_period_meets_the_target_and_none_can_spare_a_server():
    result = mcq_gym.staff(DAY, service_level=0.8, target_wait=2)
    assert list(result.servers) != [period.erlang_a for period in result.periods]
    found = [period.figures.service_level for period in result.periods]
    # The loop's standard error is under 0.01.
    assert min(found) >= 0.8 and plain_service_levels(result.servers) == pytest.approx(
        found, abs=0.03
    )
    for fewer in result.servers - np.eye(4, dtype=int):
        assert plain_service_levels(fewer, days=500).min() < 0.82


def test_separate_teams_each_get_their_own_answer():
    classes = [calls("a", 10, target_wait=1 / 9), calls("b", 2.5, target_wait=1 / 9)]
    pools = [Pool("A", 11, {"a": 1}), Pool("B", 30, {"b": 1})]
    teams = Scenario(classes=classes, pools=pools)
    result = mcq_gym.staff(teams, service_level=0.85, each_class=True)
    assert result.servers == {"A": 14, "B": 5}  # Erlang C gives them 88.8% and 90.1%


def test_the_policy_counts():
    classes = [calls("slow", 6), calls("quick", 3, target_wait=0.1)]
    desk = Scenario(classes=classes, servers=10)
    in_turn, ahead = (
        mcq_gym.staff(desk, service_level=0.8, policy=policy)
        for policy in ("fcfs", "priority:quick")
    )
    assert ahead.servers < in_turn.servers and "leaves out slow" in str(ahead.notes)


def test_with_preemption_the_first_start_counts():
    classes = [calls("low", 4, patience=2, target_wait=0.2), calls("top", 3, target_wait=0.2)]
    desk = Scenario(classes=classes, servers=8, preemption=True)
    result = mcq_gym.staff(desk, service_level=0.8, policy="priority:top")
    measured = mcq_gym.benchmark(result.scenario, "priority:top", runs=10, horizon=2000)[0].overall
    for measure in ("service_level", "p_abandon", "mean_wait"):
        gap = getattr(result.overall, measure) - getattr(measured, measure)
        assert abs(gap) < 2 * getattr(measured, f"{measure}_ci")


def test_those_who_still_wait_at_the_end_of_a_run_miss_only_if_they_are_late():
    regular = replace(calls("a", [1, 1]), interarrival=Deterministic(mean=1), target_wait=3.2)
    stuck = replace(regular, service=Deterministic(mean=100))
    scenario = Scenario(classes=[stuck], servers=[1, 300], period=10.5)
    agent = mcq_gym.make_agent("fcfs", scenario)
    counts = count_by_period(agent, run_seeds(0, 1, "test"), Window(0, 10.4), Workers())
    # Of the arrivals at 1 to 10, the first starts, and those from 8 on are not yet late.
    assert [part[0, 0, 0] for part in counts[:4]] == [10, 7, 1, 0]


def test_more_arrivals_need_more_servers_and_swamp_the_old_ones(run):
    desk = Scenario(classes=[calls("a", 5, target_wait=0.1)], servers=7)
    mcq_gym.save_scenario(desk, "desk.toml")
    result = mcq_gym.staff(desk, service_level=0.8, volume=2)
    assert result.servers == 14 and "would grow without end" in " ".join(str(result).split())
    bench = "bench desk.toml --policy fcfs --runs 4 --horizon 2000 --json --volume"
    usual, more = (json.loads(run(f"{bench} {k}")[1])["policies"][0] for k in (1, 1.2))
    assert (usual["occupancy"], more["occupancy"]) == pytest.approx((5 / 7, 6 / 7), abs=0.02)
    status, _, err = run(f"{bench} 2")
    assert status == 2 and "with 2 times the arrivals" in err


def keys_of(data):
    if isinstance(data, list):
        return [keys_of(item) for item in data[:1] if isinstance(item, dict)]
    return {key: keys_of(item) for key, item in data.items()} if isinstance(data, dict) else None


def test_the_command_writes_a_scenario_a_table_and_a_page(run):
    mcq_gym.save_scenario(DAY, "day.toml")
    line = "staff day.toml --service-level 0.8 --target-wait 2 --json"
    status, out, _ = run(f"{line} --out staffed.toml --csv day.csv --report day.html --jobs 1")
    data = json.loads(out, parse_constant=pytest.fail)
    stored = json.loads(Path(__file__).with_name("staff.format-1.json").read_text("utf-8"))
    assert status == 0 and keys_of(data) == keys_of(stored)
    assert list(mcq_gym.load_scenario("staffed.toml").servers) == data["servers"]
    rows = list(csv.DictReader(Path("day.csv").read_text("utf-8").splitlines()))
    assert [(row["clock"], int(row["servers"])) for row in rows][1] == ("09:15", data["servers"][1])
    stored_table = Path(__file__).with_name("staff.format-1.csv").read_text("utf-8")
    assert list(rows[0]) == next(csv.reader(stored_table.splitlines()))
    page = Path("day.html").read_text("utf-8")
    assert "80% start within 2 min, in every period" in page and "<b>" not in page
    assert json.loads(run(f"{line} --jobs 2")[1]) == data
    assert "--force" in run(f"{line} --out staffed.toml")[2]


PATIENT = Scenario(classes=[calls("a", 2)], servers=3, time_unit="minutes")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "give a target"),
        ({"service_level": 0.8}, "--target-wait, in minutes"),
        ({"service_level": 80, "target_wait": 1}, "For 80%, give 0.8"),
        ({"service_level": 1, "target_wait": 1}, "cannot be met: customers come at random"),
        ({"service_level": 0.99999, "target_wait": 1}, "too fine"),
        ({"service_level": 0.8, "target_wait": -1}, "at least 0"),
        ({"max_abandon": 0}, "cannot be met"),
        ({"max_abandon": 0.05}, "nobody in this scenario ever abandons"),
        ({"service_level": 0.8, "target_wait": 1, "volume": 0}, "volume must be above 0"),
        ({"service_level": 0.8, "target_wait": 1, "policy": "fcsf"}, 'Did you mean "fcfs"'),
    ],
)
def test_a_bad_target_is_refused_with_its_reason(options, message):
    with pytest.raises(InputError, match=message):
        mcq_gym.staff(PATIENT, **options)


def test_a_policy_that_keeps_customers_waiting_cannot_meet_a_target():
    classes = [calls(name, 1, patience=1, target_wait=0.1) for name in "ab"]
    desk = Scenario(classes=classes, servers=3, idling=True)
    with pytest.raises(InputError, match=r"cannot be met.*keeps customers waiting"):
        mcq_gym.staff(desk, service_level=0.8, policy="rule:fixed,threshold.b=1000")
