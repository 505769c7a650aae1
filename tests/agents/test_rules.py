"""Each rule three ways: inside the engine, through `predict`, and as a formula in plain Python."""

import functools
import math
from dataclasses import replace

import gymnasium
import numpy as np
import pytest
from plain_queue import everyone, fates, replay, simulate
from random_scenarios import random_scenario
from scipy import stats

import mcq_gym as m
from mcq_gym.policies.factory import PAPER_RULES, RULES, applicable_rules
from mcq_gym.theory.fluid.curves import ClassCurve

DEPARTMENT = m.load_scenario("emergency-department")


def department_index(kind, busy):
    """The paper's closed form for levels 3 to 5."""
    rate, mu, weight = {2: (80, 3, 3), 3: (100, 4, 2), 4: (160, 5, 1)}[kind]
    if busy == 0:
        return math.inf
    return 2 * weight * max(math.log(rate / (busy * mu)), 0) * rate**2 / busy + weight * mu


def department_index_at_wait(kind, wait):
    """With S(w) = 1 / (1 + w), the class holds b = λ S(w) / μ."""
    return department_index(kind, DEPARTMENT.loads[0, kind] / (1 + wait))


def department_index_at_queue(kind, queue):
    """Its queue is q = λ ln(1 + w)."""
    return department_index_at_wait(kind, math.expm1(queue / DEPARTMENT.arrival_rates[0, kind]))


@functools.cache
def mixed_index(kind, busy):
    """c(q) μ / h(w) + γ μ, from `scipy.stats` alone."""
    patience, rate, mu, slope, penalty = [
        (stats.lognorm(math.log(3) ** 0.5, scale=3**-0.5), 40, 1, lambda q: 0.1 * q, 1),
        (stats.weibull_min(2.5), 60, 2, lambda q: 6 / math.sqrt(q), 0.2),
        (stats.lomax(2.5, scale=1.5), 45, 1.5, lambda q: 0.04 * q, 0.5),
    ][kind]
    wait = patience.isf(np.clip(busy * mu / rate, 1e-30, 1 - 1e-12))
    if kind == 0 and busy >= 40:  # the hazard of a lognormal vanishes faster than the queue
        return math.inf
    times = np.append(0, np.geomspace(wait * 1e-9, wait, 20_000))
    queue = rate * np.trapezoid(patience.sf(times), times)
    return slope(queue) * mu * patience.sf(wait) / patience.pdf(wait) + penalty * mu


def in_order(*kinds):
    return lambda view: -kinds.index(view.kind)


FORMULAS = [
    ("emergency-department", "hybrid", lambda v: department_index(v.kind, v.busy)),
    ("emergency-department", "gcmuh", lambda v: department_index(v.kind, v.busy)),
    (
        "emergency-department",
        "hybrid:level-4",
        lambda v: (v.kind == 3, department_index(v.kind, v.busy)),
    ),
    ("emergency-department", "gcmuh-wait", lambda v: department_index_at_wait(v.kind, v.wait)),
    ("emergency-department", "gcmuh-queue", lambda v: department_index_at_queue(v.kind, v.queue)),
    ("emergency-department", "gcmu", lambda v: 2 * (5 - v.kind) * v.queue * (v.kind + 1)),
    ("emergency-department", "target", lambda v: [0, 0, 15.554, 15.114, 19.332][v.kind] - v.busy),
    ("emergency-department", "priority:level-5, level-3", in_order(4, 2, 3)),
    ("linear", "target", lambda v: [30, 20, 0][v.kind] - v.busy),
    ("linear", "cmu-theta", lambda v: [3.5 * 1 / 0.5, 8 * 2 / 4, 1.5 * 1.5 / 1][v.kind]),
    ("linear", "cmu", lambda v: [3.5 * 1, 8 * 2, 1.5 * 1.5][v.kind]),
    ("linear", "fastest", lambda v: [1, 2, 1.5][v.kind]),
    ("linear", "gcmuh", in_order(0, 1, 2)),
    ("linear", "gcmuh-wait", in_order(0, 1, 2)),
    ("linear", "gcmu", lambda v: [3 * 1, 4 * 2, 1 * 1.5][v.kind]),
    ("concave", "target", lambda v: [60, 15, 40][v.kind] - v.busy),
    ("concave", "priority", in_order(0, 2, 1)),
    ("concave", "gcmu", lambda v: [10 * 1, 5 * 2, 6 * 2][v.kind] / math.sqrt(v.queue)),
    ("mixed", "priority", in_order(1, 0, 2)),
    ("mixed", "gcmuh", lambda v: mixed_index(v.kind, v.busy)),
]


def assert_follows(scenario, policy, formula, horizon):
    expected, _, choices = replay(scenario, everyone(scenario, horizon), formula, horizon)
    assert fates(simulate(scenario, policy, horizon)) == expected
    return choices


@pytest.mark.parametrize(("name", "policy", "formula"), FORMULAS)
def test_a_rule_is_its_formula(name, policy, formula):
    assert assert_follows(m.load_scenario(name), policy, formula, 12) > 100


@pytest.mark.parametrize("seed", [1, 3, 5, 7, 11, 13])
def test_with_a_schedule_a_rule_uses_the_current_period(seed):
    scenario = random_scenario(seed)
    goals = [period.busy for period in m.solve(scenario).periods]

    @functools.cache
    def index(period, kind, busy):
        return ClassCurve(scenario.classes[kind], scenario.arrival_rates[period, kind]).index(busy)

    assert_follows(scenario, "target", lambda v: goals[v.period][v.kind] - v.busy, 30)
    assert_follows(scenario, "gcmuh", lambda v: index(v.period, v.kind, v.busy), 30)


@pytest.mark.parametrize(
    ("function", "formula"),
    [
        (lambda c: c.service.rate, lambda v: v.kind),
        (lambda c, busy: -busy / c.service.rate, lambda v: -v.busy / (v.kind + 1)),
        (lambda queue, busy: queue / (1 + busy), lambda v: v.queue / (1 + v.busy)),
        (lambda queue: 1 / queue, lambda v: -v.queue),
        (lambda c, wait: wait * c.service.rate, lambda v: v.wait * (v.kind + 1)),
        (lambda c, queue: -math.inf, lambda v: 0),
        (lambda c, wait: -math.inf, lambda v: 0),
    ],
)
def test_a_users_index_is_followed(function, formula):
    agent = m.make_agent("index", DEPARTMENT, index=function)
    assert assert_follows(DEPARTMENT, agent, formula, 5) > 100


def test_a_users_index_sees_the_current_rate_and_servers():
    scenario = random_scenario(7)
    rates, servers = scenario.arrival_rates, scenario.server_counts
    agent = m.make_agent(
        "index",
        scenario,
        index=lambda arrival_rate, servers, busy: arrival_rate * servers % 5 - busy,
    )

    def formula(v):
        return rates[v.period, v.kind] * servers[v.period] % 5 - v.busy

    assert assert_follows(scenario, agent, formula, 60) > 20


def test_the_random_rule_is_even_among_the_queues():
    seen = np.array([0, 0, 1, 0, 1, *[0.5] * 5], np.float32)
    actions, _ = m.make_agent("random", DEPARTMENT).predict(np.tile(seen, (4000, 1)))
    assert set(actions) == {2, 4}
    assert stats.binomtest(int((actions == 2).sum()), 4000).pvalue > 1e-4


@pytest.mark.parametrize("rule", sorted(set(RULES) - {"random"}))
@pytest.mark.parametrize(
    ("source", "horizon"), [("emergency-department", 3), ("linear", 4), (5, 25), (13, 25), (8, 25)]
)
def test_predict_chooses_as_the_engine_does(source, horizon, rule):
    """No two classes here arrive at the same moment, a tie that a float32 wait would not keep."""
    scenario = m.load_scenario(source) if isinstance(source, str) else random_scenario(source)
    if rule in ("cmu", "cmu-theta") and source != "linear":
        with pytest.raises(m.InputError, match=f"{rule} needs"):
            m.make_agent(rule, scenario)
        return
    agent, asked = m.make_agent(rule, scenario), []

    def stepwise(observation, mask):
        asked.append(mask)
        return agent.predict(observation, action_masks=mask)

    assert fates(simulate(scenario, stepwise, horizon)) == fates(simulate(scenario, agent, horizon))
    assert len(asked) > 10


@pytest.mark.parametrize("name", ["emergency-department", "linear", "call-center"])
def test_the_papers_rules_choose_the_same_from_the_servers_alone(name):
    full, blind = (
        gymnasium.make_vec(m.ENVIRONMENT_IDS[name], 4, observe=observe)
        for observe in ("full", "servers")
    )
    (seen, infos), (glimpsed, _) = full.reset(seed=0), blind.reset(seed=0)
    rows = []
    for _ in range(100):
        rows.append((seen, glimpsed, infos["action_mask"]))
        actions = infos["action_mask"].argmax(axis=1)
        (seen, *_, infos), (glimpsed, *_) = full.step(actions), blind.step(actions)
    seen, glimpsed, masks = map(np.concatenate, zip(*rows, strict=True))
    for rule in PAPER_RULES[: 4 if name == "emergency-department" else 5]:
        actions, _ = m.make_agent(rule, full).predict(seen, action_masks=masks)
        assert masks[np.arange(len(masks)), actions].all()
        assert (m.make_agent(rule, blind).predict(glimpsed)[0] == actions).all()


@pytest.mark.parametrize("source", [*m.list_scenarios(), 2, 3, 4])
def test_rules_listed_as_one_really_are_one(source):
    scenario = m.load_scenario(source) if isinstance(source, str) else random_scenario(source)
    horizon = min(scenario.cycle or math.inf, 20_000 / scenario.arrival_rates.mean(axis=0).sum())
    agents = applicable_rules(scenario)
    names = [name for agent in agents for name in (agent.name, *agent.aliases)]
    assert {*names, "cmu-theta", "cmu", "fastest"} == set(RULES) and len(set(names)) == len(names)
    assert ("fastest" in names) == scenario.preemption
    for agent in agents:
        for alias in agent.aliases:
            ours, twin = (simulate(scenario, each, horizon).customers() for each in (agent, alias))
            assert np.array_equal(ours, twin)


def test_a_rule_outside_its_theorem_still_runs_and_a_tie_goes_to_the_first_class():
    hasty = m.load_scenario("small").classes[0]
    twins = m.Scenario(classes=[hasty, replace(hasty, name="twin")], servers=4)
    even = np.full(6, 0.5, np.float32)
    for rule in set(RULES) - {"random", "cmu", "cmu-theta", "target", "priority"}:
        assert m.make_agent(rule, twins).predict(even)[0] == 0
