"""What must hold under preemption. `test_bounds.py` runs this file again with bounds checking."""

import copy
import functools
import pickle
from dataclasses import replace

import numpy as np
import pytest
from plain_queue import everyone, fates, simulate
from random_scenarios import random_pools, random_scenario
from scipy.optimize import linprog

import mcq_gym as m
from mcq_gym.engine.simulation import Simulation

HORIZON = 40.25
SEEDS = range(18)


@functools.cache
def scenario_for(seed):
    return replace(random_pools(seed) if seed % 4 else random_scenario(seed), preemption=True)


def next_event_time(simulation):
    system = simulation._system
    calendars = ("arrivals", "completions", "deadlines")
    return min(system["clock"]["period_end"][0], *(system[c]["time"][0, 1] for c in calendars))


def best_assignment(scenario, weights, present, sizes, kept):
    """Each skill's gain, and the most that can be gained, by a linear programme.

    A skill has two variables: the servers who go on with their customer, and those who start.
    """
    skills, classes = scenario.skills, len(scenario.classes)
    level = np.where(scenario.urgent, 2 * classes - np.arange(classes), 0) + (not scenario.idling)
    gains = 1e5 * level[skills.kind] + 1e2 * weights
    barred = scenario.idling & (weights == 0) & ~scenario.urgent[skills.kind]
    rows = [skills.kind == i for i in range(classes)] + [
        skills.pool == j for j in range(len(sizes))
    ]
    most = np.where(np.tile(barred, 2), 0, np.r_[kept, np.full(len(kept), np.inf)])
    answer = linprog(
        -np.r_[gains + 1, gains],
        np.tile(rows, 2),
        np.r_[present, sizes],
        bounds=np.c_[0 * np.tile(kept, 2), most],
    )
    assert answer.success
    return gains, -answer.fun


@pytest.mark.parametrize("seed", [seed for seed in range(1, 21) if seed % 3])
def test_after_every_event_the_assignment_is_a_linear_programmes_optimum(seed):
    """The weights are small whole numbers, so ties are common, and the fewest moves must win."""
    scenario, rng = scenario_for(seed), np.random.default_rng(seed)
    simulation = Simulation(scenario)
    simulation.reset([seed])
    weights = rng.integers(0, 5, len(scenario.skills.kind))
    simulation.prioritise(weights / 2 - 1, 2.01)
    for event in range(70):
        before, until = simulation.totals(), next_event_time(simulation)
        if event % 10 == 9:
            weights = rng.integers(0, 5, len(weights))
            until = before.time[0]
        servers = np.split(simulation._system["completions"][0], 2)[1]
        ending = (servers["tag"][servers["time"] <= until + 1e-9] >> 32 & 0xFFFF).astype(int)
        kept = before.skill_busy[0] - np.bincount(ending, minlength=len(weights))
        simulation.prioritise(weights / 2 - 1, until + 1e-9)
        after = simulation.totals()
        present, busy = after.queue[0] + after.busy[0], after.skill_busy[0]
        gains, best = best_assignment(scenario, weights, present, after.pool_size[0], kept)
        interrupted = (after.interruptions - before.interruptions).sum()
        assert gains @ busy + kept.sum() - interrupted == pytest.approx(best, abs=0.01)
        assert (np.bincount(scenario.skills.pool, busy) <= after.pool_size[0]).all()


def replay_with_interruptions(scenario, customers, order, horizon):
    """One pool in a fixed order, in plain steps: the first in that order are those in service."""
    work, patience = [c[3] for c in customers], [c[2] - c[1] for c in customers]
    waits, breaks = [0.0] * len(customers), [0] * len(customers)
    now, coming, present, serving, served = 0.0, 0, [], [], {}
    while now < horizon:
        period = int(now / scenario.period + 1e-9) if scenario.cycle else 0
        present.sort(key=lambda n: (order.index(customers[n][0]), n))
        before, serving = serving, present[: scenario.server_counts[period % scenario.periods]]
        for n in set(before) & set(present) - set(serving):
            breaks[n] += 1
        step = min(
            horizon - now,
            (period + 1) * scenario.period - now if scenario.cycle else np.inf,
            customers[coming][1] - now if coming < len(customers) else np.inf,
            *(work[n] if n in serving else patience[n] for n in present),
        )
        now += step
        for n in list(present):
            if n in serving:
                work[n] -= step
            else:
                patience[n], waits[n] = patience[n] - step, waits[n] + step
            if (work[n] if n in serving else patience[n]) < 1e-9:
                present.remove(n)
                served[n] = n in serving
        if coming < len(customers) and customers[coming][1] < now + 1e-9:
            present.append(coming)
            coming += 1
    return waits, breaks, [served.get(n, n in serving) for n in range(len(customers))]


@pytest.mark.parametrize("seed", [1, 4, 5, 7, 8, 10, 13, 14])
def test_each_customer_meets_the_fate_of_a_plain_replay(seed):
    scenario = random_scenario(seed)
    ties = [isinstance(c.interarrival, m.Deterministic) for c in scenario.classes]
    classes = [
        replace(c, interarrival=m.Exponential(mean=1)) if tie else c
        for c, tie in zip(scenario.classes, ties, strict=True)
    ]
    scenario = replace(scenario, classes=classes, preemption=True)
    listed = list(range(len(classes)))[::-1]
    order = [*np.flatnonzero(scenario.urgent), *(i for i in listed if not scenario.urgent[i])]
    customers = everyone(scenario, HORIZON, seed)
    waits, breaks, served = replay_with_interruptions(scenario, customers, order, HORIZON)
    agent = m.make_agent("priority", scenario, order=listed)
    journal = simulate(scenario, agent, HORIZON, seed).customers(waiting=True)
    journal = journal[np.argsort(journal.arrived)]
    assert np.nan_to_num(journal.left, nan=HORIZON) - journal.wait_from == pytest.approx(
        waits, abs=1e-7
    )
    assert (journal.interruptions.tolist(), journal.served.tolist()) == (breaks, served)
    assert journal.service[served] == pytest.approx(np.array(customers)[served, 3])
    assert sum(breaks) > 0


@pytest.mark.parametrize("seed", SEEDS)
def test_the_journal_the_histogram_and_the_totals_agree(seed):
    scenario = replace(scenario_for(seed), closes=True if seed % 4 == 3 else None)
    agent = m.make_agent("fastest", scenario)
    simulation = agent.simulation(1, journal=True, waits=True)
    agent.begin(simulation, [seed])
    agent.drive(simulation, HORIZON)
    journal, totals = simulation.customers(waiting=True), simulation.totals()

    def by_class(values):
        return np.bincount(journal.class_index, values, len(scenario.classes))

    assert (by_class(None) == totals.arrivals[0]).all()
    assert (by_class(journal.interruptions) == totals.interruptions[0]).all()
    waits = np.nan_to_num(journal.left, nan=HORIZON) - journal.wait_from
    assert by_class(waits) == pytest.approx(totals.queue_area[0])
    counts = simulation.wait_counts()[0]
    assert counts.min() >= 0
    assert (counts.sum(axis=1) == (totals.arrivals - totals.queue)[0]).all()
    assert (counts[:, 0] == by_class((waits == 0) & ~np.isnan(journal.left))).all()


@pytest.mark.parametrize("seed", SEEDS)
def test_a_policy_that_never_interrupts_is_the_same_with_the_key(seed):
    allowed, rule = scenario_for(seed), ["random", "fcfs", "gcmu", "target", "gcmuh-wait"][seed % 5]
    with_key = simulate(allowed, rule, HORIZON, seed)
    without = simulate(replace(allowed, preemption=False), rule, HORIZON, seed)
    assert fates(with_key) == fates(without)
    assert with_key.costs() == without.costs()
    assert (with_key.totals().waited == without.totals().waited).all()
    assert not with_key.totals().interruptions.any()


@pytest.mark.parametrize("seed", SEEDS)
def test_stops_copies_and_threads_change_nothing(seed):
    scenario = scenario_for(seed)
    agent = m.make_agent("fastest", scenario)
    whole, halting = Simulation(scenario, 2, threads=2), Simulation(scenario, 2)
    halting._budget = 7
    for simulation in (whole, halting):
        simulation.reset([seed, seed + 1])
    agent.drive(whole, HORIZON)
    for stop in np.arange(0.25, HORIZON + 1, 1.25):
        agent.drive(halting, min(stop, HORIZON))
        halting = copy.deepcopy(halting) if stop < 20 else pickle.loads(pickle.dumps(halting))
    assert halting.costs() == pytest.approx(whole.costs())
    assert (halting.totals().interruptions == whole.totals().interruptions).all()


@pytest.mark.parametrize("seed", SEEDS)
def test_a_fork_keeps_the_present_and_leaves_the_original_alone(seed):
    scenario = replace(scenario_for(seed), preemption=seed % 2 == 0)
    agent = m.make_agent("fastest", scenario)
    original = simulate(scenario, agent, 10.1, seed)
    untouched, forks = copy.deepcopy(original), original.fork(np.array([3, 3, 4], np.uint64))
    for present, kept in zip(original.totals(), forks.totals(), strict=True):
        assert (present == kept).all()
    for simulation in (forks, original, untouched):
        agent.drive(simulation, HORIZON)
    assert fates(original) == fates(untouched)
    assert fates(forks, 0) == fates(forks, 1) != fates(forks, 2)
