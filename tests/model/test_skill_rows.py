"""The rows of observe="skills": what they show, and that no choice of units or order changes it."""

import math
from dataclasses import replace

import gymnasium
import numpy as np
import pytest
import random_scenarios

import mcq_gym as m
from mcq_gym.model.distributions.base import ByMean
from mcq_gym.model.skill_rows import columns
from mcq_gym.model.skill_rows.columns import COLUMNS
from mcq_gym.model.skill_rows.tables import TooLargeForRows, row_tables
from mcq_gym.model.skill_rows.waiting import QUEUES
from mcq_gym.theory.fluid.curves import ClassCurve


def rows_in(scenario, queue, busy, wait, period=0):
    """The rows in a given state, read from the tables without the engine."""
    pool, number, _ = scenario.skills
    classes, pools = len(scenario.classes), len(scenario.pool_names)
    numbers = row_tables(scenario).numbers.astype(float)
    split = scenario.periods * classes * columns.KNOTS * 4
    terms = numbers[:-split].reshape(scenario.periods, len(pool), -1)[period]
    knots = numbers[-split:].reshape(scenario.periods, classes, -1, 4)[period]
    fixed, offsets, constants, slopes, weights = np.split(terms, [16, 20, 24, 28], axis=1)
    by_queue = knots[number, np.searchsorted(QUEUES, np.maximum(queue, 1), "right")[number] - 1]
    own = [busy, busy, np.bincount(number, busy)[number], wait[number] / scenario.time_scale]
    free = np.maximum(scenario.pool_sizes[period] - np.bincount(pool, busy), 0)
    sums = np.r_[1, queue, free] @ weights.reshape(len(pool), 1 + classes + pools, 8)
    squashed = 4 * np.tanh(np.log1p(np.maximum(sums, 0)) / 4)
    rows = [fixed, offsets + by_queue, constants + slopes * np.transpose(own), squashed]
    return np.hstack(rows).clip(-4, 4)


def walk(scenario, steps=60):
    """Pairs of an observation and the state, under random choices."""
    env = gymnasium.make("mcq_gym/Queue-v1", scenario=scenario, observe="skills", reward="cost")
    observation, info = env.reset(seed=0)
    for _ in range(steps):
        assert observation in env.observation_space
        yield observation, env.unwrapped.state
        observation, _, _, ended, info = env.step(env.action_space.sample(info["action_mask"]))
        if ended:
            return


def column(rows, name):
    return rows[:, COLUMNS.index(name)]


@pytest.mark.parametrize("seed", range(8))
def test_the_engine_shows_what_the_tables_say_on_odd_systems(seed):
    make = random_scenarios.random_pools if seed < 5 else random_scenarios.random_scenario
    scenario = make(seed)
    assert np.isfinite(row_tables(scenario).numbers).all()
    for observation, state in list(walk(scenario))[::20]:
        expected = rows_in(scenario, state.queue, state.busy, state.wait, state.period)
        assert observation == pytest.approx(expected, abs=2e-4)
        free = column(observation, "free")
        assert np.expm1(4 * np.arctanh(free / 4)) == pytest.approx(
            state.free[scenario.skills.pool], abs=1e-3
        )


def stretched(times, factor):
    if isinstance(times, ByMean):
        return replace(times, mean=times.mean * factor, rate=times.rate / factor)
    if isinstance(times, m.Uniform):
        return m.Uniform(low=times.low * factor, high=times.high * factor)
    return times and replace(times, scale=times.scale * factor)


def in_other_units(scenario, time, money):
    classes = [
        replace(
            c,
            arrival_rate=np.divide(c.arrival_rate, time).tolist(),
            service=stretched(c.service, time),
            patience=stretched(c.patience, time),
            holding_cost=replace(c.holding_cost, coef=c.holding_cost.coef * money / time),
            abandon_penalty=c.abandon_penalty * money,
        )
        for c in scenario.classes
    ]
    return replace(scenario, classes=classes, period=scenario.period and scenario.period * time)


BUILT_IN = ["contact-center", "email", "emergency-department", "warehouse", "backlog"]


@pytest.mark.parametrize("case", [*range(1000, 1030), *BUILT_IN])
def test_units_and_order_change_nothing_but_the_order_of_the_rows(case):
    scenario = m.load_scenario(case) if isinstance(case, str) else m.random_scenario(case)
    rng = np.random.default_rng(list(scenario.name.encode()))
    time, money = 10 ** rng.uniform(-6, 6, 2)
    order = rng.permutation(len(scenario.classes))
    other = in_other_units(scenario, time, money)
    other = replace(other, classes=[other.classes[i] for i in order], pools=other.pools[::-1])
    rows = [scenario.skill_names.index(name) for name in other.skill_names]

    period = rng.integers(scenario.periods)
    queue = rng.geometric(0.1, len(order)) - 1
    wait = rng.exponential(scenario.typical_waits) * (queue > 0)
    busy = rng.integers(0, 1 + scenario.pool_sizes[period][scenario.skills.pool] // 3)
    expected = rows_in(scenario, queue, busy, wait, period)[rows]
    found = rows_in(other, queue[order], busy[rows], wait[order] * time, period)
    assert found == pytest.approx(expected, abs=1e-4)


def test_the_environment_shows_the_same_episode_in_other_units():
    scenario = m.random_scenario(1003, variety=0, pools=2)
    seen = []
    for system in (scenario, in_other_units(scenario, 60, 0.013)):
        env = gymnasium.make("mcq_gym/Random-v1", scenarios=[system])
        observation, info = env.reset(seed=0)
        steps = []
        for _ in range(200):
            observation, reward, _, _, info = env.step(info["action_mask"].argmax())
            steps.append(np.r_[observation.ravel(), reward])
        seen.append(np.array(steps))
    assert seen[0].std(axis=0).max() > 0.1
    assert seen[1] == pytest.approx(seen[0], abs=1e-3)


def test_the_index_is_the_papers_with_exponential_patience():
    scenario = m.load_scenario("small")
    rows = rows_in(scenario, np.array([1, 7]), np.zeros(2), np.zeros(2))
    # For a quadratic cost, the last of q customers costs what the slope does at q − 1/2.
    papers = [
        ClassCurve(c, c.arrival_rate).index_at_queue(queue - 0.5)
        for c, queue in zip(scenario.classes, (1, 7), strict=True)
    ]
    first, second = column(rows, "index")
    assert math.exp(2 * (first - second)) == pytest.approx(papers[0] / papers[1], rel=1e-4)


def test_the_plan_of_a_large_overloaded_system_is_near_the_fluid_optimum():
    scenario = m.load_scenario("emergency-department").scaled(100)
    optimum, tables = m.solve(scenario), row_tables(scenario)
    c = scenario.classes[-1]
    assert tables.busy[0] == pytest.approx(optimum.busy, rel=0.03)
    price = ClassCurve(c, c.arrival_rate).index(optimum.busy[-1])
    assert tables.prices[0, 0] == pytest.approx(price, rel=0.05)


def test_a_scenario_past_the_limit_is_refused_at_once():
    times = m.Exponential(mean=1)
    classes = [
        m.CustomerClass(f"c{n}", arrival_rate=[1, 2] * 500, service=times, patience=times)
        for n in range(50)
    ]
    scenario = m.Scenario(classes=classes, servers=70, period=1)
    with pytest.raises(TooLargeForRows, match="the limit is 33,554,432"):
        row_tables(scenario)
    with pytest.raises(m.InputError, match="Use fewer periods"):
        m.make_agent("generalist", scenario)
