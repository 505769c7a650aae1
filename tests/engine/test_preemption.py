"""Preemption against figures that share no code with the engine."""

from dataclasses import replace

import ciw
import numpy as np
import pytest
from scipy import stats

import mcq_gym as m
from mcq_gym.engine.simulation import Simulation


@pytest.mark.parametrize(
    ("name", "expected", "horizon"),
    [
        ("two-by-two", [(72.523, 0), (72.523, 0), (73.337, 0)], 60),
        ("helping-team", [(93.093, 0), (89.913, 0), (93.093, 0)], 100),
        ("bank-teams", [(94.2, 1.5), (106.2, 1.6), (113.1, 1.6)], 30),
    ],
)
def test_the_published_rules_have_their_independent_costs(name, expected, horizon):
    """Paired differences are far tighter than costs, and tell the rules apart."""
    rules = ["fastest", "cmu", "cmu-theta"]
    result = m.benchmark(f"{name}-preemptive", rules, runs=20, horizon=horizon, warmup=2)
    for rule, (cost, ci) in zip(rules, expected, strict=True):
        assert result[rule].cost == pytest.approx(
            cost, abs=1.5 * np.hypot(ci, result[rule].cost_ci)
        )
        assert result[rule].cost_ci < 0.1 * cost
        change = result.difference(rule, "fastest")
        assert change.mean == pytest.approx(cost - expected[0][0], abs=2 * change.ci + ci + 1e-9)


def test_the_call_center_under_cmu_theta():
    scenario = replace(m.load_scenario("call-center"), preemption=True)
    measured = m.benchmark(scenario, ["cmu-theta"], runs=100)["cmu-theta"]
    assert measured.cost == pytest.approx(92.3, abs=1.5 * np.hypot(0.6, measured.cost_ci))
    assert measured.cost + 2 * measured.cost_ci < 102.6


def figures_from_ciw(seed):
    """By class: the mean time in the system, and the interruptions per customer."""
    d = ciw.dists
    ciw.seed(seed)
    simulation = ciw.Simulation(
        ciw.create_network(
            arrival_distributions={name: [d.Exponential(1.1)] for name in "abc"},
            service_distributions={
                "a": [d.Uniform(0.2, 1.2)],
                "b": [d.Deterministic(0.6)],
                "c": [d.Weibull(0.8, 2)],
            },
            priority_classes=({"a": 0, "b": 1, "c": 2}, ["resume"]),
            number_of_servers=[3],
        )
    )
    simulation.simulate_until_max_time(330)
    records = [r for r in simulation.get_all_records() if 10 < r.arrival_date < 300]
    rows = []
    for name in "abc":
        own = [r for r in records if r.customer_class == name]
        stays = [r.exit_date - r.arrival_date for r in own if r.record_type == "service"]
        rows.append((np.mean(stays), len(own) / len(stays) - 1))
    return rows


def test_preemptive_priorities_agree_with_ciw():
    services = (
        m.Uniform(low=0.2, high=1.2),
        m.Deterministic(mean=0.6),
        m.Weibull(shape=2, scale=0.8),
    )
    classes = [
        m.CustomerClass(name, arrival_rate=1.1, service=service)
        for name, service in zip("abc", services, strict=True)
    ]
    scenario = m.Scenario(classes=classes, servers=3, preemption=True)
    simulation = Simulation(scenario)
    m.make_agent("priority:a,b,c", scenario).drive(simulation, 200_000)
    totals = simulation.totals()
    ours = np.vstack([totals.queue_area + totals.busy_area, totals.interruptions]) / totals.arrivals

    theirs = np.array([figures_from_ciw(seed) for seed in range(20)])
    tolerance = 4 * stats.sem(theirs, axis=0)
    assert (abs(theirs.mean(axis=0) - ours.T) <= tolerance).all()
    assert (tolerance <= 0.2 * ours.T).all() and ours[1, 2] > 0.3


def two_classes(**keys):
    """A long job starts at 10. A short one that matters more comes at 12, and another at 24."""
    fixed = {"interarrival": m.Deterministic(mean=1), "target_wait": 0.5}
    classes = [
        m.CustomerClass("short", arrival_rate=1 / 12, service=m.Deterministic(mean=1), **fixed),
        m.CustomerClass("long", arrival_rate=0.1, service=m.Deterministic(mean=5), **fixed | keys),
    ]
    return m.Scenario(classes=classes, servers=1, preemption=True)


def test_records_and_bench_count_interruptions_and_all_of_the_wait():
    records = m.records(two_classes(), "priority:short", horizon=19)
    assert records[["arrival", "wait", "service", "interruptions"]].values.tolist() == [
        [10, 1, 5, 1],
        [12, 0, 1, 0],
    ]
    result = m.benchmark(
        two_classes(), ["priority:short", "fcfs"], runs=2, horizon=19, warmup=0, percentiles=[50]
    )
    long = result["priority:short"].classes[1]
    assert (long.interruptions, long.mean_wait, long.service_level, long.p_wait) == (1, 1, 1, 0)
    assert long.percentiles[0].wait == pytest.approx(1, rel=0.04)
    assert [policy.interrupts for policy in result] == [True, False]
    assert "without preemption: fcfs" in " ".join(str(result).split())
    assert "interruptions" not in m.records(replace(two_classes(), preemption=False), horizon=19)


def test_patience_is_used_up_only_by_waiting():
    """The long jobs have been in service for 2 and 4 when they are sent back for a wait of 1."""
    for patience, outcome in ((1.5, "served"), (0.5, "abandoned")):
        scenario = two_classes(patience=m.Deterministic(mean=patience))
        long = m.records(scenario, "priority:short", horizon=29).query("`class` == 'long'")
        assert long[["outcome", "wait"]].values.tolist() == [[outcome, min(patience, 1)]] * 2


def test_a_rule_that_holds_servers_back_is_no_set_of_weights():
    rules = ["rule:fixed,first=type-2", "rule:fixed,first=type-2,reserve.type-1=2", "gcmu", "cmu"]
    agents = [m.make_agent(rule, "two-by-two-preemptive") for rule in rules]
    assert [agent.interrupts for agent in agents] == [True, False, False, True]
    assert not m.make_agent("cmu", "two-by-two").interrupts


def test_a_map_of_starts_refuses_a_rule_that_interrupts():
    with pytest.raises(m.InputError, match="interrupts services"):
        m.policy_map("two-by-two-preemptive", ["gcmu", "cmu"])
