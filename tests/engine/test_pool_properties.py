"""What must hold with any pools, and with hold. `test_bounds.py` runs this file again too."""

import functools
import pickle
from dataclasses import replace

import gymnasium
import numpy as np
import pytest
from plain_queue import everyone, fates, replay, simulate, skills_of
from random_scenarios import random_pools, random_scenario

import mcq_gym as m
from mcq_gym.engine.simulation import Simulation
from mcq_gym.engine.tables import Adjustments
from mcq_gym.theory.fluid.curves import ClassCurve

HORIZON = 30.25
SEEDS = range(20)

scenario_for = functools.cache(random_pools)


def on_fastest_pool(value):
    return lambda view: (value(view), -view.kind, view.speed)


def assert_replays(scenario, policy, formula, seed, horizon=HORIZON):
    simulation = simulate(scenario, policy, horizon, seed)
    expected, cost, choices = replay(scenario, everyone(scenario, horizon, seed), formula, horizon)
    assert fates(simulation) == expected
    assert simulation.totals().cost[0] == pytest.approx(cost, rel=1e-10)
    return choices


def test_the_scenarios_cover_pools():
    scenarios = [scenario_for(seed) for seed in SEEDS]
    kinds = {(s.idling, bool(s.cycle), bool(s.urgent.any())) for s in scenarios}
    assert len(kinds) >= 7
    assert any(0 in s.pool_sizes for s in scenarios)


def test_three_pools_on_shifts_equal_a_plain_python_queue():
    def group(name, rates, service, patience, **more):
        cost, gaps = m.PowerCost(coef=1, power=1.5), m.Erlang(k=2, mean=1)
        times = {"interarrival": gaps, "service": service, "patience": patience}
        return m.CustomerClass(
            name, arrival_rate=rates, holding_cost=cost, abandon_penalty=2, **times, **more
        )

    classes = [
        group("red", [1, 2, 1], m.Uniform(low=0.5, high=1.5), None, urgent=True),
        group("amber", [4, 8, 2], m.Lognormal(mean=1, scv=2), m.Weibull(shape=2, scale=2)),
        group("green", [9, 3, 6], m.Gamma(mean=0.6, scv=0.4), m.Lomax(shape=3, scale=4)),
    ]
    pools = [
        m.Pool("doctors", [3, 5, 2], {"red": 1, "amber": 1.2}),
        m.Pool("nurses", [4, 2, 3], {"red": 0.6, "amber": 0.7, "green": 1}),
        m.Pool("aides", [1, 0, 2], {"green": 0.8}),
    ]
    scenario = m.Scenario(classes=classes, pools=pools, period=4)
    formula = on_fastest_pool(lambda view: view.wait)
    assert assert_replays(scenario, "fcfs", formula, 0, 300) > 400


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize(
    ("rule", "value"),
    [
        ("fcfs", lambda view: view.wait),
        ("longest-queue", lambda view: view.queue),
        ("priority:c1", lambda view: view.kind == 1),
    ],
)
def test_a_rule_that_orders_classes_takes_the_fastest_free_pool(seed, rule, value):
    assert_replays(scenario_for(seed), rule, on_fastest_pool(value), seed)


@pytest.mark.parametrize("seed", [1, 2, 4, 5, 7])
def test_the_index_rules_are_their_formulas(seed):
    scenario = scenario_for(seed)
    goals = [period.by_skill for period in m.solve(scenario).periods]

    @functools.cache
    def index(period, kind, effort):
        curve = ClassCurve(scenario.classes[kind], scenario.arrival_rates[period, kind])
        return float(curve.index(effort))

    def marginal(view):
        c = scenario.classes[view.kind]
        return float(c.holding_cost.slope(view.queue) * c.service.rate) * view.speed

    formulas = {
        "target": lambda v: goals[v.period][v.skill] - v.on_skills[v.skill],
        "gcmu": marginal,
        "gcmuh": lambda v: v.speed * index(v.period, v.kind, round(v.effort, 9)),
    }
    for rule, formula in formulas.items():
        assert assert_replays(scenario, rule, formula, seed) > 10


@pytest.mark.parametrize("seed", SEEDS)
def test_weights_thresholds_and_reserves_are_their_formula(seed):
    scenario = replace(scenario_for(seed), idling=True)
    rng, count = np.random.default_rng(seed), len(scenario.skills.kind)
    weights, steps = rng.uniform(1, 3, count), rng.integers(0, 2, count)
    thresholds, reserves, slides = rng.integers(0, [[5], [3], [3]], (3, count))
    lapses = rng.choice([0.3, np.inf], count) if seed % 4 < 2 else np.full(count, np.inf)
    eases, margins = rng.integers(0, [[2], [4]], (2, count)) * (seed % 3 > 0)
    caps, pools = rng.choice([0, 0, 1, 2, 3], count), scenario.skills.pool
    ceilings = rng.choice([0, 0, 4], count)
    holds = thresholds, reserves, slides, steps, eases, margins, caps, ceilings, lapses
    changes = Adjustments(weights, (), *holds)

    def formula(view):
        own, spare = view.skill, view.free - reserves[view.skill] - 1
        counted = np.dot(view.on_skills, (steps + caps > 0) & (pools == pools[own]))
        needed = thresholds[own] - slides[own] * spare + steps[own] * counted
        needed -= eases[own] * (view.free_in_all - view.free)
        roomy = spare >= 0 and view.free_in_all > margins[own]
        roomy &= not caps[own] or counted < caps[own]
        roomy &= not ceilings[own] or view.queue <= ceilings[own]
        permitted = (roomy and view.queue >= needed) or view.wait >= lapses[own]
        return view.queue * weights[own] if permitted else None

    agent = m.make_agent("longest-queue", scenario).adjusted(changes)
    assert_replays(scenario, agent, formula, seed)


@pytest.mark.parametrize("seed", SEEDS)
def test_under_any_actions_customers_are_conserved_and_pools_keep_their_sizes(seed):
    scenario, rng = scenario_for(seed), np.random.default_rng(seed)
    simulation = Simulation(scenario, journal=True, version=seed % 2)
    simulation.reset([seed])
    simulation.run(HORIZON)
    while len(simulation.at_choice()):
        simulation.step(rng.integers(simulation.layout.actions))
    totals, journal = simulation.totals(), simulation.customers()
    arrivals = [customer[:3] for customer in everyone(scenario, HORIZON, seed)]
    met = simulation.customers(waiting=True)[["class_index", "arrived", "deadline"]].tolist()
    assert sorted(met) == sorted(arrivals)
    assert (totals.arrivals == totals.served + totals.abandoned + totals.busy + totals.queue).all()
    assert totals.arrivals.sum() == len(arrivals)
    assert totals.abandoned.sum() == (~journal.served).sum()

    skills, sizes = skills_of(scenario)
    served = journal[journal.served]
    assert [skills[skill][1] for skill in served.skill] == served.class_index.tolist()
    pools, ends = (
        np.array([skills[skill][0] for skill in served.skill]),
        served.left + served.service,
    )
    for place, start in enumerate(served.left):
        others = ((pools == pools[place]) & (ends > start))[:place].sum()
        period = int(start // (scenario.period or np.inf)) % scenario.periods
        assert others < sizes[pools[place]][period]


@pytest.mark.parametrize("seed", range(2, 26, 2))
def test_two_like_pools_cost_what_one_of_their_joint_size_does(seed):
    one = replace(random_scenario(seed), servers=random_scenario(seed).servers + 1)
    everything = dict.fromkeys(one.class_names, 1)
    pools = [
        m.Pool("a", one.servers // 2, everything),
        m.Pool("b", -(-one.servers // 2), everything),
    ]
    runs = [simulate(s, "fcfs", 100, seed) for s in (one, replace(one, servers=None, pools=pools))]
    assert fates(runs[0]) == fates(runs[1])
    for name in ("cost", "waited", "busy_area"):
        figures = [getattr(run.totals(), name) for run in runs]
        assert figures[0] == pytest.approx(figures[1], rel=1e-10)


@pytest.mark.parametrize("seed", range(8))
def test_pauses_copies_and_neighbours_change_nothing(seed):
    scenario = scenario_for(seed)
    agent = m.make_agent(["random", "gcmu"][seed % 2], scenario)
    batch = Simulation(scenario, 3, journal=True, threads=1 + seed % 2)
    batch.reset([seed + 1, seed, seed + 2])
    for pause in (0, 1.5, 1.5, 7.123, 20, HORIZON):
        batch = pickle.loads(pickle.dumps(batch))
        agent.drive(batch, pause)
    assert fates(batch, 1) == fates(simulate(scenario, agent, HORIZON, seed))


@pytest.mark.parametrize("version", [0, 1])
def test_holding_for_ever_reaches_the_horizon_and_pays(version):
    scenario = m.load_scenario("reserve")
    env = gymnasium.make(f"mcq_gym/Reserve-v{version}", horizon=100, start="empty")
    env.reset(seed=0, options={"customers": 7})
    cost, truncated = 0, False
    while not truncated:
        *_, truncated, info = env.step(env.action_space.n - 1)
        cost += info["cost"]
    _, unserved, _ = replay(scenario, everyone(scenario, 100, 7), lambda view: None, 100)
    assert cost == pytest.approx(unserved) and cost > 100 * 100


def test_more_skills_than_one_word_of_bits_equal_a_plain_python_queue():
    rng = np.random.default_rng(0)
    times = {"service": m.Exponential(mean=1), "patience": m.Exponential(mean=2)}
    classes = [
        m.CustomerClass(f"c{k}", arrival_rate=2, abandon_penalty=1, **times) for k in range(14)
    ]
    pools = [
        m.Pool(f"p{k}", 2, {c.name: rng.uniform(0.5, 1) for c in classes if rng.random() < 0.8})
        for k in range(13)
    ]
    scenario = m.Scenario(classes=classes, pools=pools)
    assert len(scenario.skills.kind) > 128
    assert assert_replays(scenario, "fcfs", on_fastest_pool(lambda view: view.wait), 0, 6) > 100
