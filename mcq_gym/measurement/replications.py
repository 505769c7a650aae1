"""Simulating one batch of runs, for its costs alone or for everything that can be measured."""

import math
import time
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mcq_gym.agents.base import Agent
from mcq_gym.engine.simulation import Customers, Simulation, TooManyWaiting, Totals
from mcq_gym.engine.tables import TableTooLarge
from mcq_gym.engine.waits import EDGES
from mcq_gym.errors import located, shown
from mcq_gym.measurement.backlog import unpaid_costs
from mcq_gym.measurement.drift import block_edges
from mcq_gym.measurement.windows import Window, event_rate, path_edges
from mcq_gym.measurement.workers import Report, ignore
from mcq_gym.numeric import Floats, Indices, Seeds

Histogram = tuple[int, sparse.csr_array]  # a group of runs, and its counts as [class, bin]

_PAST_A_LIMIT = (TooManyWaiting, TableTooLarge)  # both come from a queue that grows without end

# A batch reports, and can be stopped, after this many events: a fraction of a second.
_STRIDE, _STRIDE_ONE_BY_ONE = 4e5, 2e4


class Measurements(NamedTuple):
    """What some runs gave.

    Attributes:
        window: The totals from the warm-up's end to the horizon, by run.
        blocks: [run, block, (cost, customers waiting)], integrated over each block of time.
        paths: [time slice, (queue, busy), class], averaged over each slice and summed over runs.
        groups: By run, the group whose histogram holds its waits, in units of `wait_unit`.
        failure: Why some run could not finish. Its totals are then NaN.
        events: Warm-up included.
        spans: When each batch started and ended, by the wall clock.
    """

    window: Totals
    blocks: Floats
    paths: Floats
    groups: Indices
    waits: list[Histogram]
    wait_unit: float
    failure: str | None
    events: int
    spans: list[tuple[float, float]]

    @property
    def seconds(self) -> float:
        """For how long at least one batch was running."""
        total, reached = 0.0, -math.inf
        for start, end in sorted(self.spans):
            total += max(end - max(start, reached), 0.0)
            reached = max(reached, end)
        return total

    def histograms(self, class_indices: list[int]) -> tuple[Floats, Floats, Floats]:
        """For these classes: the waits as [group, bin], the arrivals by group, and the edges."""
        arrivals = np.bincount(self.groups, self.window.arrivals[:, class_indices].sum(axis=1))
        counts = np.zeros((len(arrivals), len(EDGES) - 1))
        chosen = np.isin(np.arange(self.window.arrivals.shape[1]), class_indices)
        for group, by_class in () if self.failure else self.waits:
            counts[group] += by_class.T @ chosen
        return counts, arrivals.astype(float), EDGES * self.wait_unit


def combined(parts: Sequence[Measurements]) -> Measurements:
    return Measurements(
        window=Totals(*map(np.concatenate, zip(*(part.window for part in parts), strict=True))),
        blocks=np.concatenate([part.blocks for part in parts]),
        paths=sum((part.paths for part in parts[1:]), parts[0].paths),
        groups=np.concatenate([part.groups for part in parts]),
        waits=[histogram for part in parts for histogram in part.waits],
        wait_unit=parts[0].wait_unit,
        failure=next((part.failure for part in parts if part.failure), None),
        events=sum(part.events for part in parts),
        spans=[span for part in parts for span in part.spans],
    )


def _totals_at(
    stops: Sequence[float], agent: Agent, simulation: Simulation, report: Report
) -> Iterator[Totals]:
    """Drive from time 0 to each stop in turn. `report` may raise to end the work."""
    events_per_time = simulation.copies * event_rate(agent.scenario)
    stride = _STRIDE if agent.compiled or agent.batched else _STRIDE_ONE_BY_ONE
    place = f"policy {shown(agent.name)}: " if agent.compiled else ""  # the others name themselves
    now = 0.0
    for stop in stops:
        while now < stop:
            near = (stop - now) * events_per_time < stride
            now = stop if near else now + stride / events_per_time
            with located(place):
                agent.drive(simulation, now)
            report(now / stops[-1])
        yield simulation.totals()


def batch_costs(
    agents: Sequence[Agent], seeds: Seeds, window: Window, long_run: bool, report: Report
) -> Floats:
    """Costs per unit time as [agent, seed], each the mean over the window's repeats.

    `long_run` adds the price of any backlog that is still growing.
    """
    starts = seeds
    if window.repeats > 1:
        sequences = map(np.random.SeedSequence, seeds.tolist())
        starts = np.concatenate([s.generate_state(window.repeats, np.uint64) for s in sequences])
    costs = np.full((len(agents), len(seeds)), math.inf)
    simulation, made_for = None, None
    for row, agent in enumerate(agents):
        # A short trial would spend much of its time on making the simulation's tables.
        needs = (type(agent), agent.observe, agent.version) if agent.compiled else row
        if simulation is None or needs != made_for:
            simulation, made_for = agent.simulation(len(starts)), needs
        agent.begin(simulation, starts)

        def report_own(done: float, row: int = row) -> None:
            report((row + done) / len(agents))

        try:
            warm, end = _totals_at((window.warmup, window.horizon), agent, simulation, report_own)
        except _PAST_A_LIMIT:
            simulation = None
        else:
            totals = Totals(*map(np.subtract, end, warm))
            costs[row] = totals.cost.reshape(len(seeds), -1).mean(axis=1) / window.length
            if long_run:
                unpaid = unpaid_costs(agent.scenario, totals, window.length).sum(axis=1)
                costs[row] += unpaid.reshape(len(seeds), -1).mean(axis=1)
    return costs


def measure_batch(
    agent: Agent, seeds: Seeds, window: Window, groups: Indices | None, report: Report
) -> Measurements:
    """Run one copy for each seed. With `groups`, each run's waits go to its group's histogram."""
    simulation = agent.simulation(len(seeds), waits=groups is not None)
    slices, edges = path_edges(agent.scenario, window), block_edges(agent.scenario, window)
    stops = np.unique([*slices.ravel(), *edges, window.warmup, window.horizon]).tolist()
    by_run = np.full((len(stops), 2, len(seeds)), math.nan)
    by_class = np.full((len(stops), 2, len(agent.scenario.classes)), math.nan)

    began, clock = time.time(), time.perf_counter()
    agent.begin(simulation, seeds)
    totals = warm = simulation.totals()
    failure, waits = None, []
    try:
        for at, totals in enumerate(_totals_at(stops, agent, simulation, report)):
            by_run[at] = totals.cost, totals.queue_area.sum(axis=1)
            by_class[at] = totals.queue_area.sum(axis=0), totals.busy_area.sum(axis=0)
            if stops[at] == window.warmup:
                warm, early = totals, 0 if groups is None else simulation.wait_counts()
    except _PAST_A_LIMIT as error:
        failure = str(error).removeprefix(f"policy {shown(agent.name)}: ")
        warm = Totals._make(values * math.nan for values in warm)
        by_run[:], by_class[:] = math.nan, math.nan
    ended = began + (time.perf_counter() - clock)
    if groups is not None and not failure:
        waits = _histograms(simulation.wait_counts() - early, groups)

    def increases(values: Floats, times: Floats) -> Floats:
        return np.diff(values[np.searchsorted(stops, times)], axis=0)

    paths = [increases(by_class, times) / np.diff(times)[:, None, None] for times in slices]
    return Measurements(
        window=Totals(*map(np.subtract, totals, warm)),
        blocks=increases(by_run, edges).transpose(2, 0, 1),
        paths=np.mean(paths, axis=0),
        groups=np.zeros(len(seeds), np.intp) if groups is None else groups,
        waits=waits,
        wait_unit=simulation.wait_unit,
        failure=failure,
        events=int(totals.events.sum()),
        spans=[(began, ended)],
    )


def _histograms(counts: Indices, groups: Indices) -> list[Histogram]:
    """Summed over each group's runs. Most bins are empty, and a result may have many of these."""
    return [
        (group, sparse.csr_array(counts[groups == group].sum(axis=0)))
        for group in np.unique(groups).tolist()
    ]


def journal_of(agent: Agent, seed: Seeds, horizon: float) -> Customers:
    """Everyone who arrives in one run."""
    simulation = agent.simulation(1, journal=True)
    agent.begin(simulation, seed)
    next(_totals_at([horizon], agent, simulation, ignore))
    return simulation.customers(waiting=True)
