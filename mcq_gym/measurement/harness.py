"""Agents, seeds and a window in, paired figures out.

A seed fixes a run's customers, so agents that share it can be compared run by run. How the runs
are cut into batches depends on the agents and the window alone: a network's rounding depends on
its batch, and the number of workers must never change a result.
"""

import math
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from mcq_gym.agents.base import Agent
from mcq_gym.measurement.replications import Measurements, batch_costs, combined, measure_batch
from mcq_gym.measurement.windows import Window
from mcq_gym.measurement.workers import Place, Result, Workers, WorkItem, can_travel
from mcq_gym.numeric import Floats, Seeds

# Events in a compiled batch: enough to hide the Python between its stops, of which there are a
# hundred when everything is measured, and two for costs alone.
_EVENTS_PER_BATCH, _EVENTS_PER_BATCH_OF_COSTS = 3e6, 5e5
_MOST_BATCHES = 1024  # for one agent: more than a cluster has cores
_MOST_SERVERS = 2**18  # in one batch, which keeps it to tens of megabytes
_MOST_CLASSES = 2**12  # likewise, as each may have a histogram
_HISTOGRAMS = 20  # runs are pooled in this many groups: enough for an interval, and flat in memory

# How many compiled events one event is worth when Python makes the choices.
_SLOWDOWN_ONE_BY_ONE, _SLOWDOWN_IN_BATCHES = 30, 8
_WORTH_PROCESSES = 1.5e8  # they take seconds to start and to load the engine


def measure(
    agents: Sequence[Agent], seeds: Seeds, window: Window, workers: Workers, *, waits: bool = False
) -> list[Measurements]:
    """Everything about each agent, from one start for each seed. `waits` adds histograms."""
    runs = len(seeds)
    group_of_run = np.arange(runs) * min(runs, _HISTOGRAMS) // runs

    def tasks(agent: Agent) -> Iterator[WorkItem[Measurements]]:
        parts = _batches(agent, seeds, window, _EVENTS_PER_BATCH)
        for part, own in zip(parts, np.array_split(group_of_run, len(parts)), strict=True):
            job = partial(measure_batch, agent, part, window, own if waits else None)
            yield WorkItem(job, _work([agent], len(part), window))

    groups = [list(tasks(agent)) for agent in agents]
    places = [_place([agent], len(seeds), window) for agent in agents]
    with workers.showing("simulating", _work(agents, len(seeds), window)) as watched:
        return [combined(parts) for parts in _run(groups, places, watched)]


def paired_costs(
    agents: Sequence[Agent],
    seeds: ArrayLike,
    window: Window,
    workers: Workers,
    *,
    long_run: bool = False,
) -> Floats:
    """Costs per unit time as [agent, seed]. Every agent meets every seed's customers.

    An agent under which a queue passes the engine's limit costs infinity in all its runs.
    `long_run` adds the price of a growing backlog (see `backlog`), as any search must.
    """
    keys = np.asarray(seeds, np.uint64)
    groups = [
        [
            _costing([agent], part, window, long_run)
            for part in _batches(agent, keys, window, _EVENTS_PER_BATCH_OF_COSTS)
        ]
        for agent in agents
    ]
    places = [_place([agent], len(keys), window) for agent in agents]
    costs = np.vstack([np.hstack(parts) for parts in _run(groups, places, workers)])
    costs[np.isinf(costs).any(axis=1)] = math.inf
    return costs


def group_costs(
    groups: Sequence[Sequence[Agent]],
    seeds: ArrayLike,
    window: Window,
    workers: Workers,
    *,
    long_run: bool = False,
) -> Floats:
    """Costs per unit time as [group, agent], for groups of one size that each have one seed.

    An agent under which a queue passes the engine's limit costs infinity. `long_run` is as for
    `paired_costs`.
    """
    keys = np.asarray(seeds, np.uint64).reshape(len(groups), 1)
    tasks = [_costing(own, key, window, long_run) for own, key in zip(groups, keys, strict=True)]
    place = _place([agent for group in groups for agent in group], 1, window)
    return np.hstack(_run([tasks], [place], workers)[0]).T


def _costing(
    agents: Sequence[Agent], seeds: Seeds, window: Window, long_run: bool
) -> WorkItem[Floats]:
    job = partial(batch_costs, agents, seeds, window, long_run)
    return WorkItem(job, _work(agents, len(seeds), window))


def _run(
    groups: Sequence[Sequence[WorkItem[Result]]], places: Sequence[Place], workers: Workers
) -> list[list[Result]]:
    """Each group's results. The groups that suit one place share its workers."""
    results: dict[WorkItem[Result], Result] = {}
    for place in dict.fromkeys(places):
        suited = (group for group, own in zip(groups, places, strict=True) if own == place)
        tasks = [task for group in suited for task in group]
        results.update(zip(tasks, workers.run(tasks, place), strict=True))
    return [[results[task] for task in group] for group in groups]


def _batches(agent: Agent, seeds: Seeds, window: Window, events: float) -> list[Seeds]:
    """The seeds, in batches that are simulated together."""
    scenario, runs = agent.scenario, len(seeds)
    fitting = max(_MOST_SERVERS // max(int(scenario.server_counts.max()), 1), 1)
    fitting = min(fitting, _MOST_CLASSES // len(scenario.classes))
    wanted = runs * window.repeats / min(fitting, agent.runs_at_once)
    if agent.compiled:
        wanted = max(wanted, min(runs * window.events(scenario) / events, _MOST_BATCHES))
    count = math.ceil(wanted)
    count += count % 2 if count > 1 else 0  # an odd batch would leave one of two cores idle
    return np.array_split(seeds, min(count, runs))


def _work(agents: Sequence[Agent], runs: int, window: Window) -> float:
    """In compiled events."""
    slowdowns = (
        1 if a.compiled else _SLOWDOWN_IN_BATCHES if a.batched else _SLOWDOWN_ONE_BY_ONE
        for a in agents
    )
    return runs * window.events(agents[0].scenario) * sum(slowdowns)


def _place(agents: Sequence[Agent], runs: int, window: Window) -> Place:
    """The engine lets go of Python's lock, so threads serve it. Python needs processes."""
    if all(agent.compiled for agent in agents):
        return "threads"
    worth_it = _work(agents, runs, window) >= _WORTH_PROCESSES
    return "processes" if worth_it and can_travel(agents) else "here"
