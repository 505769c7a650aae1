"""The exact optimum with preemption, against brute force, an LP and independent values."""

import itertools
import json
from dataclasses import replace

import numpy as np
import pytest
from scipy import optimize
from theory.systems import kind, system
from typer.testing import CliRunner

import mcq_gym as m
from mcq_gym.cli.main import app
from mcq_gym.theory.exact import truncation
from mcq_gym.theory.exact.assignment import best_assignment


def small_system(seed, classes=2, urgent=False):
    random = np.random.default_rng(seed)
    customers = [
        kind(
            f"c{i}",
            *random.uniform([0.5, 0.7, 0.5], [1.5, 3, 4]),
            penalty=random.uniform(0, 2),
            service=random.uniform(0.5, 2),
            urgent=urgent and i == 1,
        )
        for i in range(classes)
    ]
    pools = [
        m.Pool(
            f"p{j}",
            int(random.integers(1, 3)),
            {c.name: random.uniform(0.2, 1) for c in customers[j * int(random.integers(2)) :]},
        )
        for j in range(2)
    ]
    return m.Scenario(classes=customers, pools=pools, idling=seed % 2 == 0, preemption=True)


def by_value_iteration(scenario, limit=14):
    """Tries every assignment in every state of two classes."""
    (pool, group, speed), classes = scenario.skills, scenario.classes
    present = np.indices((limit + 1, limit + 1))
    options = np.array(list(itertools.product(range(3), repeat=len(pool))))
    options = options[(options @ np.eye(2)[pool] <= scenario.pool_sizes[0]).all(axis=1)]
    served = (options @ np.eye(2)[group])[:, :, None, None]
    waiting = present - served
    allowed = (waiting >= 0).all(axis=1)
    required = [served[:, i] for i in range(2) if classes[i].urgent]
    for count in [*required, *([] if scenario.idling else [served.sum(axis=1)])]:
        allowed &= count == np.where(allowed, count, -1).max(axis=0)
    values = np.zeros((limit + 1, limit + 1))
    while True:
        change, edged = np.where(allowed, 0.0, np.inf), np.pad(values, 1, "edge")
        more, fewer = (edged[2:, 1:-1], edged[1:-1, 2:]), (edged[:-2, 1:-1], edged[1:-1, :-2])
        for i, c in enumerate(classes):
            leaving = waiting[:, i] * c.patience.rate
            finishing = (options @ (speed * (group == i)) * c.service.rate)[:, None, None]
            change += waiting[:, i] * c.holding_cost.coef + leaving * c.abandon_penalty
            change += c.arrival_rate * (more[i] - values) + (leaving + finishing) * (
                fewer[i] - values
            )
        best = change.min(axis=0)
        if np.ptp(best) < 1e-7:
            return best.mean()
        values = values + best / (6 * limit + 12)


@pytest.mark.parametrize("seed", range(6))
def test_the_optimum_is_that_of_trying_every_assignment(seed):
    scenario = small_system(seed, urgent=seed >= 4)
    assert m.solve_exact(scenario).cost == pytest.approx(by_value_iteration(scenario), rel=1e-5)


@pytest.mark.parametrize("seed", range(4))
def test_the_assignment_is_a_linear_programmes(seed):
    scenario, random = small_system(seed, classes=3).scaled(7), np.random.default_rng(seed)
    pool, group, _ = scenario.skills
    present, weights = random.integers(12, size=(20, 3)), random.normal(0.5, 1, (20, len(pool)))
    rows = np.vstack([np.eye(3)[group].T, np.eye(2)[pool].T])
    found = best_assignment(scenario, present, weights)
    bonus = 0 if scenario.idling else 100  # for each busy server
    for busy, counts, own in zip(found, present, weights + bonus, strict=True):
        limits = [*counts, *scenario.pool_sizes[0]]
        assert (busy >= 0).all() and (rows @ busy <= limits).all()
        assert busy @ own == pytest.approx(-optimize.linprog(-own, rows, limits).fun)


@pytest.mark.parametrize(("name", "optimum"), [("two-by-two", 71.586), ("helping-team", 86.169)])
def test_published_systems_have_their_independent_optimum(name, optimum):
    exact = m.solve_exact(f"{name}-preemptive")
    assert exact.cost == pytest.approx(optimum, abs=1e-3)
    scenario = m.load_scenario(name)
    assert exact.actions[3, 2].sum() == 5
    assert (
        scenario.skills.by_pool(exact.actions[-1, -1]).tolist() == scenario.pool_sizes[0].tolist()
    )


@pytest.mark.parametrize(
    ("name", "costs"),
    [("two-by-two", [72.523, 72.523, 73.337]), ("helping-team", [93.093, 89.913, 93.093])],
)
def test_published_rules_have_their_independent_costs(name, costs):
    found = [m.exact_cost(f"{name}-preemptive", rule) for rule in ("fastest", "cmu", "cmu-theta")]
    assert found == pytest.approx(costs, abs=1e-3)


@pytest.mark.parametrize("seed", range(4))
def test_the_engine_meets_the_exact_cost_of_rules_that_interrupt(seed):
    scenario = small_system(seed + 10, classes=2 + seed % 2, urgent=seed >= 2)
    rules = ["cmu", "priority:c1,c0"]
    result = m.benchmark(scenario, rules, runs=20, horizon=4000)
    assert result.exact_cost == m.solve_exact(scenario).cost
    for rule in rules:
        exact = m.exact_cost(scenario, rule)
        assert result[rule].cost == pytest.approx(exact, abs=2 * result[rule].cost_ci)
        assert exact >= result.exact_cost * (1 - 1e-6)


def test_a_policy_that_never_interrupts_costs_what_it_does_without_the_key():
    scenario = small_system(0)
    without = m.exact_cost(replace(scenario, preemption=False), "longest-queue")
    assert m.exact_cost(scenario, "longest-queue") == without


def test_ties_that_matter_and_the_policy_optimal_are_refused():
    queue = replace(system(2, kind("a", 1, 1, coef=3), kind("b", 1, 1)), preemption=True)
    with pytest.raises(m.InputError, match="weights tie"):
        m.exact_cost(queue, "fastest")
    with pytest.raises(m.InputError, match="never interrupts"):
        m.make_agent("optimal", queue)


def test_one_server_without_abandonment_has_the_cost_of_preemptive_priority():
    """The first class is an M/M/1 queue on its own, and both together are one too."""
    queue = system(1, kind("a", 0.2, None, coef=3), kind("b", 0.5, None))
    first, both = 0.2**2 / 0.8, 0.7**2 / 0.3
    cost = m.solve_exact(replace(queue, preemption=True)).cost
    assert cost == pytest.approx(3 * first + (both - first), rel=1e-5)


@pytest.mark.parametrize("seed", range(6))
def test_the_bound_is_below_the_optimum_without_preemption(seed):
    scenario = replace(small_system(seed, urgent=seed >= 3), preemption=False)
    assert 0 < m.solve_exact(scenario, lower_bound=True).cost <= m.solve_exact(scenario).cost


def test_where_the_chain_is_too_large_the_command_gives_the_bound():
    with pytest.raises(m.InputError, match=r"too large.*lower_bound=True"):
        m.solve_exact("helping-team")
    words = ["solve", "helping-team", "--exact"]
    figures = json.loads(CliRunner().invoke(app, [*words, "--json"]).stdout)
    assert figures["exact_lower_bound"] == pytest.approx(86.169, abs=1e-3)
    assert "exact_cost" not in figures and figures["fluid_cost"] == 0
    assert "Lower bound = 86.168" in CliRunner().invoke(app, words).stdout


@pytest.mark.parametrize(
    ("name", "reason"),
    [
        ("reserve", 'linear holding costs, and that of class "dear"'),
        ("bank-teams", "too large"),
        ("call-center", "not Markovian"),
    ],
)
def test_what_it_cannot_solve_is_refused_at_once(name, reason, monkeypatch):
    monkeypatch.setattr(truncation, "_chain", lambda *_: pytest.fail("a refusal builds nothing"))
    with pytest.raises(m.InputError, match=reason):
        m.solve_exact(replace(m.load_scenario(name), preemption=True))


def test_a_fluid_path_refuses_the_key():
    with pytest.raises(m.InputError, match="never interrupts"):
        m.fluid_path(replace(m.load_scenario("linear"), preemption=True))
