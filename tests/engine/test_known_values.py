"""The engine against closed forms, and against figures from a simulator that shares no code."""

from dataclasses import replace

import numpy as np
import pytest
from plain_queue import simulate

import mcq_gym as m
from mcq_gym.engine.simulation import Simulation, Totals

RUNS = 32


def window(scenario, policy, warmup, horizon):
    """Each run's totals between the two times."""
    agent, simulation = m.make_agent(policy, scenario), Simulation(scenario, RUNS)
    simulation.reset(range(RUNS))
    agent.drive(simulation, warmup)
    before = simulation.totals()
    agent.drive(simulation, horizon)
    return Totals(*map(np.subtract, simulation.totals(), before))


def assert_near(samples, expected, half_width=0.0, *, resolves=0.05):
    """Within 4.5 standard errors, which must be tight enough to mean something."""
    tolerance = 4.5 * np.sqrt(samples.var(axis=0, ddof=1) / RUNS + (half_width / 1.96) ** 2)
    assert (tolerance < resolves * np.asarray(expected)).all()
    assert (abs(samples.mean(axis=0) - expected) < tolerance).all(), samples.mean(axis=0)


def one_class(servers, **fields):
    return m.Scenario(classes=[m.CustomerClass("only", **fields)], servers=servers)


@pytest.mark.parametrize(
    ("service", "queues", "busy", "cost", "half_width"),
    [
        (m.Exponential, [0.114, 0.197, 43.08, 50.67, 82.75], [15.688, 15.159, 19.174], 18809, 41),
        (m.Erlang, [0.112, 0.192, 42.94, 50.52, 82.64], [15.679, 15.150, 19.161], 18504, 35),
        (m.Lognormal, [0.112, 0.192, 43.08, 50.72, 82.82], [15.682, 15.154, 19.167], 18792, 41),
    ],
)
def test_the_emergency_department_under_hybrid(service, queues, busy, cost, half_width):
    shape = {m.Erlang: {"k": 2}, m.Lognormal: {"scv": 1}}.get(service, {})
    scenario = m.load_scenario("emergency-department")
    classes = [replace(c, service=service(mean=c.service.mean, **shape)) for c in scenario.classes]
    totals = window(replace(scenario, classes=classes), "hybrid", 20, 420)
    assert_near(totals.cost / 400, cost, half_width)
    assert_near(totals.queue_area / 400, queues, np.array([0.001, 0.001, 0.11, 0.11, 0.11]))
    assert_near(totals.busy_area / 400, [30, 20, *busy], 0.02, resolves=0.02)


@pytest.mark.parametrize(
    ("name", "policy", "span", "cost", "half_width"),
    [
        ("emergency-department", "target", 400, 18821, 41),
        ("emergency-department", "gcmu", 400, 18261, 43),
        ("linear", "target", 400, 77.7, 0.3),
        ("linear", "gcmuh", 400, 73.7, 0.3),
        ("linear", "gcmu", 400, 81.6, 0.3),
        ("concave", "target", 200, 170.4, 0.5),
        ("concave", "priority:a,c,b", 200, 138.0, 0.2),
        ("concave", "gcmu", 200, 143.1, 0.3),
        ("mixed", "target", 300, 95.1, 0.4),
        ("mixed", "priority:b,a,c", 300, 85.5, 0.3),
        ("mixed", "gcmu", 300, 73.7, 0.2),
        ("small", "target", 4000, 18.9527, 0),
        ("small", "gcmuh", 4000, 18.9527, 0),
        ("small", "priority", 4000, 17.9109, 0),
        ("small", "gcmu", 4000, 26.4372, 0),
    ],
)
def test_the_costs_of_the_rules(name, policy, span, cost, half_width):
    totals = window(m.load_scenario(name), policy, 30, 30 + span)
    assert_near(totals.cost / span, cost, half_width)


@pytest.mark.parametrize(("policy", "cost"), [("cmu-theta", 103.0), ("gcmu", 102.8)])
def test_a_day_at_the_call_center(policy, cost):
    totals = window(m.load_scenario("call-center"), policy, 0, 17)
    assert_near(totals.cost / 17, cost, 1.4, resolves=0.2)


def test_erlang_a():
    times = {"service": m.Exponential(mean=3), "patience": m.Exponential(mean=5)}
    totals = window(one_class(14, arrival_rate=100 / 30, **times), "fcfs", 100, 20_100)
    assert_near(totals.waited / totals.arrivals, 0.14526)
    assert_near(totals.abandoned / totals.arrivals, 0.013984)
    assert_near(totals.busy_area / (14 * 20_000), 0.704297, resolves=0.01)


@pytest.mark.parametrize(
    ("rate", "patience", "p_wait", "p_abandon", "queue"),
    [
        (102, m.Exponential(mean=1), 0.59172, 0.04992, 5.0916),
        (102, m.Erlang(k=2, mean=1), 0.75452, 0.03783, 11.7593),
        (102, m.Lognormal(mean=1, scv=1), 0.75700, 0.03765, 11.4268),
        (120, m.Exponential(mean=1), 0.97214, 0.16769, 20.1232),
        (120, m.Erlang(k=2, mean=1), 0.99846, 0.16672, 40.0562),
        (120, m.Lognormal(mean=1, scv=4), 0.95342, 0.16838, 14.4930),
    ],
)
def test_a_hundred_servers_with_general_patience(rate, patience, p_wait, p_abandon, queue):
    scenario = one_class(100, arrival_rate=rate, service=m.Exponential(mean=1), patience=patience)
    totals = window(scenario, "fcfs", 20, 620)
    assert_near(totals.waited / totals.arrivals, p_wait)
    assert_near(totals.abandoned / totals.arrivals, p_abandon, resolves=0.1)
    assert_near(totals.queue_area / 600, queue, resolves=0.1)


@pytest.mark.parametrize(("urgent", "policy"), [(False, "priority:high"), (True, "priority:low")])
def test_one_server_with_non_preemptive_priority(urgent, policy):
    low = m.CustomerClass("low", arrival_rate=0.6, service=m.Exponential(mean=1))
    high = replace(low, name="high", arrival_rate=0.2, urgent=urgent)
    totals = window(m.Scenario(classes=[low, high], servers=1), policy, 500, 50_500)
    assert_near((totals.queue_area + totals.busy_area) / totals.arrivals, [6, 2])


def test_pollaczek_khinchine():
    scenario = one_class(1, arrival_rate=0.5, service=m.Hyperexponential(mean=1, scv=3))
    totals = window(scenario, "fcfs", 500, 80_500)
    assert_near(totals.queue_area / 80_000, 0.5**2 * (1 + 3) / (2 * (1 - 0.5)))


def test_a_deterministic_queue():
    scenario = one_class(
        1,
        arrival_rate=1 / 7,
        interarrival=m.Deterministic(mean=7),
        service=m.Deterministic(mean=11),
        patience=m.Deterministic(mean=3),
    )
    journal = simulate(scenario, "fcfs", 36).customers()
    assert journal.arrived.tolist() == [7, 14, 21, 28, 35]
    assert journal.left[~journal.served].tolist() == [17, 31]


def test_a_schedule_changes_the_time_of_a_renewal_process():
    steady = m.Deterministic(mean=1)
    only = m.CustomerClass("only", arrival_rate=[0.5, 0, 2], interarrival=steady, service=steady)
    journal = simulate(m.Scenario(classes=[only], servers=9, period=3), "fcfs", 12).customers()
    assert journal.arrived.tolist() == [2, 6.25, 6.75, 7.25, 7.75, 8.25, 8.75, 10]


def test_infinitely_many_servers_follow_a_schedule():
    """The mean number in service obeys B' = λ(t) − B."""
    only = m.CustomerClass("only", arrival_rate=[4000, 0, 1000], service=m.Exponential(mean=1))
    scenario, expected = m.Scenario(classes=[only], servers=10_000, period=1), 0
    for end, rate in enumerate([4000, 0, 1000, 4000], 1):
        expected = rate + (expected - rate) / np.e
        assert_near(window(scenario, "fcfs", 0, end).busy, expected)
