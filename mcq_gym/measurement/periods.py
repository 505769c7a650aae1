"""What becomes of the customers who arrive in each period of a schedule."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from mcq_gym.agents.base import Agent
from mcq_gym.engine.simulation import Customers
from mcq_gym.measurement.intervals import ratio_and_half_width
from mcq_gym.measurement.windows import Window, event_rate, settling_time
from mcq_gym.measurement.workers import Report, Workers, WorkItem
from mcq_gym.model.scenario import Scenario
from mcq_gym.numeric import Floats, Seeds

_RUNS, _FEWEST_RUNS = 20, 6
_DAYS_AT_ONCE = 32  # each has a journal of a megabyte
_STRIDE = 4e5  # events between reports, at which the work can be stopped
_ROUNDING = 1 + 1e-12


class PeriodCounts(NamedTuple):
    """Sums over customers as [run, period of arrival, class].

    Attributes:
        timed: The arrivals that the service level covers: those of a class with a target wait.
        on_time: Those of them who started within it.
        wait: The sum of all waits, whether or not they ended in service.
    """

    arrivals: Floats
    timed: Floats
    on_time: Floats
    abandoned: Floats
    wait: Floats

    def service_level(self) -> Floats:
        """Over all classes, as [period, (share, 95% half-width)]. NaN where nobody arrived."""
        return _ratios(self.on_time, self.timed)

    def p_abandon(self) -> Floats:
        return _ratios(self.abandoned, self.arrivals)

    def mean_wait(self) -> Floats:
        return _ratios(self.wait, self.arrivals)

    def of_class(self, index: int) -> "PeriodCounts":
        return PeriodCounts(*(part[:, :, index : index + 1] for part in self))

    def merged(self) -> "PeriodCounts":
        """With the whole cycle as one period."""
        return PeriodCounts(*(part.sum(axis=1, keepdims=True) for part in self))


def _ratios(parts: Floats, wholes: Floats) -> Floats:
    pairs = zip(parts.sum(axis=2).T, wholes.sum(axis=2).T, strict=True)
    return np.array([ratio_and_half_width(*pair) for pair in pairs])


def window_for(customers: float, scenario: Scenario) -> Window:
    """One run of about this many customers, or of more if it takes more to settle."""
    if scenario.cycle and scenario.closes:  # each day starts empty, so one run can hold many
        days = math.ceil(2 * customers / event_rate(scenario) / scenario.cycle)
        return Window(0.0, days * scenario.cycle)
    window = Window.of_about(2 * customers, scenario)
    if scenario.cycle:
        return window
    return window._replace(
        warmup=max(window.warmup, min(settling_time(scenario), window.horizon / 3))
    )


def sample_for(customers: float, scenario: Scenario) -> tuple[int, Window]:
    """Runs that have about this many customers in all. A slow system gets fewer and longer ones."""
    window = window_for(customers / _RUNS, scenario)
    return int(np.clip(round(2 * customers / window.events(scenario)), _FEWEST_RUNS, _RUNS)), window


def count_by_period(agent: Agent, seeds: Seeds, window: Window, workers: Workers) -> PeriodCounts:
    """One run for each seed. A customer counts in the period in which they arrived."""
    work = window.events(agent.scenario)
    tasks = [WorkItem(partial(_run, agent, int(seed), window), work) for seed in seeds]
    runs = workers.run(tasks, "threads" if agent.compiled else "here")
    return PeriodCounts(*np.stack(runs, axis=1))


def _run(agent: Agent, seed: int, window: Window, report: Report) -> Floats:
    scenario = agent.scenario
    starts = (
        np.random.SeedSequence(seed).generate_state(window.repeats, np.uint64).astype(np.uint64)
    )
    end = window.horizon + _overrun(scenario, window)
    total = np.zeros((len(PeriodCounts._fields), scenario.periods, len(scenario.classes)))
    simulation, batches = None, np.array_split(starts, math.ceil(len(starts) / _DAYS_AT_ONCE))
    for done, batch in enumerate(batches):
        if simulation is None or simulation.copies != len(batch):
            simulation = agent.simulation(len(batch), journal=True)
        agent.begin(simulation, batch)
        stops = math.ceil(end * event_rate(scenario) * len(batch) / _STRIDE)
        for until in np.linspace(0, end, max(stops, 1) + 1)[1:].tolist():
            agent.drive(simulation, until)
            report((done + until / end) / len(batches))
        copies = range(len(batch))
        lasts = [simulation.customers(copy, waiting=True) for copy in copies]
        counts = _counted(lasts, scenario, window, end)
        if agent.interrupts:  # the service level counts the first start
            waits = (simulation.customers(copy, waiting=True, latest=False) for copy in copies)
            firsts = [journal[journal["interruptions"] == 0] for journal in waits]
            early = _counted(firsts, scenario, window, end)
            counts = counts._replace(timed=early.timed, on_time=early.on_time)
        total += counts
    return total


def _overrun(scenario: Scenario, window: Window) -> float:
    """How long a run that never closes goes on, so that its last arrivals' waits are known."""
    if scenario.cycle and scenario.closes is not False:
        return 0.0
    longest_target = max(c.target_wait or 0 for c in scenario.classes)
    return min(max(longest_target, window.warmup / 2), window.length)


def _counted(
    journals: list[Customers], scenario: Scenario, window: Window, end: float
) -> PeriodCounts:
    arrived, wait_from, left, served, classes = (
        np.concatenate([journal[name] for journal in journals])
        for name in ("arrived", "wait_from", "left", "served", "class_index")
    )
    waiting = np.isnan(left)
    left = np.where(waiting, end, left)
    due = (
        arrived + np.array([c.target_wait for c in scenario.classes], float)[classes]
    ) * _ROUNDING
    # One who still waits at the end, with time to spare, is neither on time nor late.
    timed = np.isfinite(due) & ~(waiting & (left <= due))
    served = served.astype(bool)
    values = None, timed, served & (left <= due), ~(served | waiting), left - wait_from

    cells = scenario.periods * len(scenario.classes)
    period = (arrived / (scenario.period or math.inf)).astype(np.intp) % scenario.periods
    measured = (arrived >= window.warmup) & (arrived < window.horizon)
    cell = np.where(measured, period * len(scenario.classes) + classes, cells)
    sums = [np.bincount(cell, weights, cells + 1)[:cells] for weights in values]
    return PeriodCounts(*np.reshape(sums, (len(values), scenario.periods, -1)))
