"""The exact optimum and exact costs, against references, closed forms and simulation."""

import functools
import itertools
import math

import numpy as np
import pytest
from theory.systems import kind, system

import mcq_gym as m
from mcq_gym.engine.simulation import Simulation
from mcq_gym.theory.exact import optimum as exact
from mcq_gym.theory.exact import truncation


def simulated(scenario, policy, runs=40, horizon=4000):
    """The mean cost and its standard error."""
    simulation, agent = Simulation(scenario, runs), m.make_agent(policy, scenario)
    simulation.reset(np.arange(runs))
    agent.drive(simulation, 50)
    before = simulation.totals().cost
    agent.drive(simulation, 50 + horizon)
    costs = (simulation.totals().cost - before) / horizon
    return costs.mean(), costs.std(ddof=1) / np.sqrt(runs)


def by_value_iteration(scenario, limit):
    """The optimum of a one-server system, from a chain written out state by state."""
    classes, count = scenario.classes, len(scenario.classes)
    states = [(None, (0,) * count)]
    states += itertools.product(range(count), itertools.product(range(limit + 1), repeat=count))
    place = {state: k for k, state in enumerate(states)}

    def moved(queue, i, change):
        return tuple(min(q + change * (j == i), limit) for j, q in enumerate(queue))

    moves, costs = [], np.zeros(len(states))
    for k, (serving, queue) in enumerate(states):
        for i, c in enumerate(classes):
            arrived = (i, queue) if serving is None else (serving, moved(queue, i, 1))
            moves.append((k, c.arrival_rate, [arrived]))
            if leaving := queue[i] * c.patience.rate:
                moves.append((k, leaving, [(serving, moved(queue, i, -1))]))
            costs[k] += c.holding_cost(queue[i]) + c.abandon_penalty * leaving
        if serving is not None:
            waiting = [i for i in range(count) if queue[i]]
            waiting = [i for i in waiting if classes[i].urgent][:1] or waiting
            options = [(i, moved(queue, i, -1)) for i in waiting] or [states[0]]
            moves.append((k, classes[serving].service.rate, options))
    origins, rates = (np.array([move[part] for move in moves]) for part in (0, 1))
    targets = np.array([[place[s] for s in (move[2] * count)[:count]] for move in moves])
    values, pace = np.zeros(len(states)), 1.05 * np.bincount(origins, rates).max()
    while True:
        drift = costs + np.bincount(origins, rates * (values[targets].min(1) - values[origins]))
        if np.ptp(drift) < 1e-8:
            return drift.mean()
        values += (drift - drift[0]) / pace


def test_small():
    found = m.solve_exact("small")
    assert found.cost == pytest.approx(17.20254, abs=1e-5)
    assert 0 < found.truncation_error < 1e-6 * found.cost
    assert m.solve_exact(m.load_scenario("small")) is found
    assert m.exact_cost("small", "optimal") == pytest.approx(found.cost, rel=1e-7)


@pytest.mark.parametrize(
    ("rule", "cost"),
    [("target", 18.9527), ("gcmuh", 18.9527), ("priority", 17.9109), ("gcmu", 26.4372)],
)
def test_rules_on_small(rule, cost):
    assert m.exact_cost("small", rule) == pytest.approx(cost, abs=5e-5)


@pytest.mark.parametrize("policy", ["optimal", "random", "longest-queue"])
def test_simulation_agrees(policy):
    mean, error = simulated(m.load_scenario("small"), policy)
    assert error < 0.005 * mean
    assert mean == pytest.approx(m.exact_cost("small", policy), abs=4 * error)


def test_simulation_agrees_on_three_classes_with_an_urgent_one():
    scenario = system(
        3,
        kind("a", 2, 3, 4, 2, 1),
        kind("urgent", 1, 2, 1, 1, 2, service=2, urgent=True),
        kind("b", 2, 1, 3, 0.5, service=1.5),
    )
    mean, error = simulated(scenario, "optimal")
    assert error < 0.005 * mean
    assert mean == pytest.approx(m.solve_exact(scenario).cost, abs=4 * error)


@pytest.mark.parametrize("seed", range(6))
def test_the_optimum_equals_plain_value_iteration(seed):
    draw = np.random.default_rng(seed).uniform
    classes = [
        kind(f"c{i}", draw(0.5, 1.5), draw(1, 2), *draw(0.4, 2.5, 4), urgent=(seed, i) == (0, 1))
        for i in range(2)
    ]
    scenario = system(1, *classes)
    assert m.solve_exact(scenario).cost == pytest.approx(by_value_iteration(scenario, 14), rel=2e-6)


@pytest.mark.parametrize("seed", range(4))
def test_the_optimum_lies_between_the_fluid_bound_and_every_rule(seed):
    draw = np.random.default_rng(seed).uniform
    scenario = system(4, *(kind(n, draw(3, 6), draw(0.5, 3), *draw(1, 2, 4)) for n in "ab"))
    rules = ("target", "gcmuh", "priority:a", "priority:b", "gcmu", "gcmuh-queue")
    least = min(m.exact_cost(scenario, rule) for rule in rules)
    assert m.solve(scenario).cost < m.solve_exact(scenario).cost <= least * (1 + 2e-6)


def test_erlang_a():
    scenario = system(14, kind("a", 100 / 30, 1 / 5, 0, penalty=1, service=1 / 3))
    assert m.solve_exact(scenario).cost / (100 / 30) == pytest.approx(0.013984, abs=1e-6)


def test_a_long_queue_that_never_abandons():
    found = m.solve_exact(system(1, kind("a", 0.95, None)))
    assert abs(found.cost - 0.95**2 / 0.05) <= found.truncation_error < 1e-4


def test_the_c_mu_rule_is_optimal_without_abandonment():
    scenario = system(1, kind("a", 0.2, None, 2), kind("b", 0.6, None))
    # Mean times in the system of 2 and 6 make queues of 0.2 and 3.
    assert m.solve_exact(scenario).cost == pytest.approx(2 * 0.2 + 3, rel=2e-6)
    assert m.exact_cost(scenario, "priority", order=["b"]) == pytest.approx(2 * 2 + 1.2, rel=2e-6)


def test_a_busy_priority_queue_without_abandonment_is_cheap_and_has_its_closed_form():
    scenario = system(5, kind("a", 2, None), kind("b", 2.5, None, 2))
    all_busy = 4.5**5 / math.factorial(5) / (1 - 0.9)
    erlang_c = all_busy / (all_busy + sum(4.5**k / math.factorial(k) for k in range(5)))
    # Both queues hold C ρ / (1 − ρ) together, and "b", served first, holds C of that.
    assert exact.exact_is_cheap(scenario)
    assert m.solve_exact(scenario).cost == pytest.approx(9 * erlang_c + erlang_c, rel=2e-6)


@pytest.mark.parametrize("classes", [2, 4])
def test_no_arrivals_cost_nothing(classes):
    assert m.solve_exact(system(3, *(kind(f"c{i}", 0, 1) for i in range(classes)))).cost == 0


def test_a_chain_that_would_outlast_the_budget_is_never_started(monkeypatch):
    monkeypatch.setattr(truncation, "_SWEEPS", 50)
    with pytest.raises(m.InputError, match="states would take too long"):
        m.solve_exact(system(3, *(kind(name, 0.9, None, 1 + i) for i, name in enumerate("abc"))))


def test_two_classes_with_twenty_servers():
    scenario = m.load_scenario("small").scaled(20 / 6)
    mean, error = simulated(scenario, "optimal", horizon=1500)
    assert mean == pytest.approx(m.solve_exact(scenario).cost, abs=4 * error)


def test_a_class_without_arrivals_changes_nothing():
    silent = kind("silent", 0, m.Uniform(low=0, high=1))
    scenario = system(6, silent, *m.load_scenario("small").classes)
    assert m.solve_exact(scenario).cost == pytest.approx(17.20254, abs=1e-5)
    assert m.solve_exact(system(2, silent)).cost == 0


def test_users_own_policies():
    cost = functools.partial(m.exact_cost, "small")
    assert cost("index", index=lambda queue: queue) == pytest.approx(cost("longest-queue"))
    assert cost(lambda _: 1, observe="servers") == pytest.approx(17.9109, abs=5e-5)


def test_policies_without_an_exact_cost():
    rng = np.random.default_rng(0)
    for policy, options, reason in [
        ("fcfs", {}, "may read waits"),
        (lambda _: 0, {}, "may read waits"),
        (lambda _: rng.integers(2), {"observe": "servers"}, "different choices"),
        (lambda _: 7, {"observe": "servers"}, "whole number from 0 to 1"),
        (lambda _: [0, 0], {"control": "allocation"}, "fixed intervals"),
    ]:
        with pytest.raises(m.InputError, match=reason):
            m.exact_cost("small", policy, **options)
    three = system(1, *(kind(name, 0.3, 2) for name in "abc"))
    with pytest.raises(m.InputError, match="empty queue"):
        m.exact_cost(three, lambda _: 0, observe="servers")


@pytest.mark.parametrize(
    ("scenario", "reason"),
    [
        ("mixed", 'not Markovian: the patience times of class "a" are lognormal'),
        ("emergency-department", "not Markovian: the interarrival times"),
        ("call-center", "not Markovian: it has a schedule"),
        ("linear", "too large"),
        ("backlog", "too large"),
        (system(2, *(kind(f"c{i}", 1, 1) for i in range(256))), "too large"),
        (system(100_000, kind("a", 1, 1), kind("b", 1, 1)), "too large"),
    ],
)
def test_refusals_say_which(scenario, reason, monkeypatch):
    monkeypatch.setattr(truncation, "_chain", lambda *_: pytest.fail("a refusal builds nothing"))
    with pytest.raises(m.InputError, match=reason):
        m.solve_exact(scenario)
    assert not exact.exact_is_cheap(m.load_scenario(scenario))


def test_small_is_cheap():
    assert exact.exact_is_cheap(m.load_scenario("small"))


def test_a_policy_that_starves_a_class_for_ever_is_refused():
    scenario = system(1, kind("stays", 0.8, None), kind("b", 3, 8))
    with pytest.raises(m.InputError, match=r'"stays" never abandons.*no sign of settling'):
        m.exact_cost(scenario, "priority:b")


def fast_and_slow(ratio):
    fast = kind("a", 1e5, 1e5, coef=0, penalty=1e-4, service=1 / 1.5e-5)
    return system(3, fast, kind("b", 1e5 / ratio, 1e5 / ratio, service=1e5 / ratio))


@pytest.mark.parametrize("ratio", [1e5, 1e7, 1e9])
def test_a_class_far_slower_than_another_is_solved(ratio):
    """The cost settles as the time scales part, and at a ratio of 1,000 it is about 2.79."""
    assert m.exact_cost(fast_and_slow(ratio), "priority:a") == pytest.approx(2.7941, abs=1e-4)
    assert m.solve_exact(fast_and_slow(ratio)).cost == pytest.approx(2.7941, abs=1e-4)


def test_time_scales_past_the_precision_are_named_as_the_cause():
    with pytest.raises(m.InputError, match=r'class "b" takes 7e\+11 times as long .* class "a"'):
        m.solve_exact(fast_and_slow(1e12))
