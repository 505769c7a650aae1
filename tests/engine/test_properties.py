"""What must hold on any scenario. `test_bounds.py` runs this file again with bounds checking."""

import copy
import functools
import pickle

import gymnasium
import numpy as np
import pytest
from plain_queue import everyone, fates, replay, simulate
from random_scenarios import random_scenario

import mcq_gym as m
from mcq_gym.engine.simulation import Simulation

HORIZON = 40.25
SEEDS = range(36)
RULES = ["random", "fcfs", "gcmu", "target", "gcmuh", "gcmuh-wait", "priority"]

scenario_for = functools.cache(random_scenario)


@functools.cache
def run_for(seed):
    scenario = scenario_for(seed)
    return scenario, simulate(scenario, RULES[seed % len(RULES)], HORIZON, seed)


def present(starts, ends, times):
    """How many of the intervals [start, end) hold each time."""
    return np.searchsorted(np.sort(starts), times, "right") - np.searchsorted(
        np.sort(ends), times, "right"
    )


def test_the_scenarios_cover_the_model():
    scenarios = [scenario_for(seed) for seed in SEEDS]
    classes = [c for scenario in scenarios for c in scenario.classes]
    for role in ("interarrival", "service", "patience"):
        assert len({type(getattr(c, role)) for c in classes} - {type(None)}) == 11
    assert any(c.urgent and c.patience for c in classes)
    assert any(c.patience is None and not c.urgent for c in classes)
    assert any(0 in s.server_counts for s in scenarios)
    journal = np.concatenate([run_for(seed)[1].customers() for seed in SEEDS])
    waited = journal[journal["left"] > journal["arrived"]]
    assert (waited["served"] & (waited["left"] == waited["deadline"])).sum() > 50
    assert 0.2 < waited["served"].mean() < 0.8


@pytest.mark.parametrize("seed", SEEDS)
def test_arrivals_are_served_abandoned_or_present(seed):
    scenario, simulation = run_for(seed)
    totals, journal = simulation.totals(), simulation.customers()
    count = functools.partial(np.bincount, minlength=len(scenario.classes))
    finished = journal.left + journal.service < HORIZON
    arrivals = count([customer[0] for customer in everyone(scenario, HORIZON, seed)])
    assert (totals.arrivals == arrivals).all()
    assert (totals.served == count(journal.class_index[journal.served & finished])).all()
    assert (totals.busy == count(journal.class_index[journal.served & ~finished])).all()
    assert (totals.abandoned == count(journal.class_index[~journal.served])).all()
    assert (totals.queue == arrivals - count(journal.class_index)).all()


@pytest.mark.parametrize("seed", SEEDS)
def test_integrals_are_the_customers_own_times(seed):
    scenario, simulation = run_for(seed)
    totals, journal = simulation.totals(), simulation.customers()
    kinds, arrived, *_ = np.transpose(everyone(scenario, HORIZON, seed))
    for kind in range(len(scenario.classes)):
        own = journal[journal.class_index == kind]
        waited = own.left.sum() + totals.queue[0, kind] * HORIZON - arrived[kinds == kind].sum()
        worked = np.minimum(own.service, HORIZON - own.left)[own.served].sum()
        assert totals.queue_area[0, kind] == pytest.approx(waited, abs=1e-8)
        assert totals.busy_area[0, kind] == pytest.approx(worked, abs=1e-8)


@pytest.mark.parametrize("seed", SEEDS)
def test_no_server_idles_while_anyone_waits(seed):
    scenario, simulation = run_for(seed)
    journal = simulation.customers()
    served = journal[journal.served]
    arrived = [customer[1] for customer in everyone(scenario, HORIZON, seed)]
    ends = served.left + served.service
    times = np.concatenate([arrived, ends[ends < HORIZON], np.arange(0, HORIZON, 0.25)])
    periods = (times // (scenario.period or np.inf)).astype(int) % scenario.periods
    busy, waiting = present(served.left, ends, times), present(arrived, journal.left, times)
    assert (busy >= scenario.server_counts[periods])[waiting > 0].all()
    assert busy.max() <= scenario.server_counts.max()


@pytest.mark.parametrize("seed", SEEDS)
def test_a_class_is_served_in_order_and_within_its_patience(seed):
    journal = run_for(seed)[1].customers()
    served, gone = journal[journal.served], journal[~journal.served]
    for kind in np.unique(served.class_index):
        assert (np.diff(served.arrived[served.class_index == kind]) >= 0).all()
    assert ((served.arrived <= served.left) & (served.left <= served.deadline)).all()
    assert (gone.left == gone.deadline).all()


@pytest.mark.parametrize("seed", SEEDS)
def test_every_policy_meets_the_same_customers(seed):
    scenario, simulation = run_for(seed)
    met = [fate[:4] for fate in fates(simulation)]
    unmet = everyone(scenario, HORIZON, seed)
    for customer in met:
        unmet.remove(customer)
    assert len(unmet) == simulation.totals().queue.sum()


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize(
    ("rule", "priority"),
    [
        ("fcfs", lambda view: view.wait),
        ("longest-queue", lambda view: view.queue),
        ("priority:c1", lambda view: view.kind == 1),
    ],
)
def test_the_engine_equals_a_plain_python_queue(seed, rule, priority):
    scenario = scenario_for(seed)
    simulation = simulate(scenario, rule, HORIZON, seed)
    expected, cost, _ = replay(scenario, everyone(scenario, HORIZON, seed), priority, HORIZON)
    assert fates(simulation) == expected
    assert simulation.totals().cost[0] == pytest.approx(cost, rel=1e-10)


@pytest.mark.parametrize("seed", SEEDS)
def test_pauses_copies_and_neighbours_change_nothing(seed):
    scenario, alone = run_for(seed)
    agent = m.make_agent(RULES[seed % len(RULES)], scenario)
    batch = Simulation(scenario, 3, observe=agent.observe, journal=True, threads=1 + seed % 2)
    batch.reset([seed + 1, seed, seed + 2])
    for pause in (0, 1.5, 1.5, 7.123, 20):
        agent.drive(batch, pause)
        batch = pickle.loads(pickle.dumps(batch)) if pause == 20 else batch
    agent = copy.deepcopy(agent)
    agent.drive(batch, HORIZON)
    assert fates(batch, 1) == fates(alone)
    assert batch.totals().cost[1] == alone.totals().cost[0]


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("control", ["dispatch", "allocation"])
def test_steps_add_up_to_the_episode(seed, control):
    scenario = scenario_for(seed)
    settings = {"horizon": 20.25, "start": "empty", "control": control}
    env = gymnasium.make("mcq_gym/Queue-v0", scenario=scenario, **settings).unwrapped
    env.action_space.seed(seed)
    env.reset(seed=seed)
    steps, truncated = [], False
    while not truncated:
        observation, reward, terminated, truncated, info = env.step(env.action_space.sample())
        assert observation in env.observation_space
        assert info["action_mask"].any() and not terminated
        steps.append((info["cost"], info["elapsed"], reward))
    cost, elapsed, rewards = np.sum(steps, axis=0)
    baseline = env.fluid_cost if np.isfinite(env.fluid_cost) else 0
    assert np.min(steps, axis=0)[:2].min() >= -1e-12
    assert elapsed == pytest.approx(20.25)
    assert rewards * env.reward_scale == pytest.approx(baseline * 20.25 - cost)


def test_growing_to_thousands_of_waiting_customers_loses_nobody():
    classes = [
        m.CustomerClass(
            name,
            arrival_rate=400,
            service=m.Exponential(mean=0.4),
            patience=m.Lomax(shape=0.7, scale=2),
            holding_cost=m.PowerCost(coef=1, power=1.5),
        )
        for name in "ab"
    ]
    scenario = m.Scenario(classes=classes, servers=70)
    simulation = simulate(scenario, "longest-queue", 8)
    expected, cost, _ = replay(scenario, everyone(scenario, 8), lambda view: view.queue, 8)
    assert simulation.totals().queue.sum() > 2048
    assert fates(simulation) == expected
    assert simulation.totals().cost[0] == pytest.approx(cost, rel=1e-10)
