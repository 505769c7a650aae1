"""What a fitted scenario does first come, first served, to set beside its log."""

import math
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from mcq_gym.fitting.estimating.delay import Delay
from mcq_gym.fitting.reading.durations import DAY
from mcq_gym.fitting.reading.log import Log
from mcq_gym.measurement.harness import measure
from mcq_gym.measurement.periods import count_by_period, window_for
from mcq_gym.measurement.seeds import run_seeds
from mcq_gym.measurement.windows import Window
from mcq_gym.measurement.workers import Workers
from mcq_gym.model.clock import moment_after
from mcq_gym.model.scenario import Scenario
from mcq_gym.policies.factory import make_agent

_EVENTS = 800_000  # a twentieth of a second, which gives the mean wait to a few per cent
_CUSTOMERS_BY_HOUR = 200_000  # which give an hour's service level to about a point
_HOUR = 3_600


class Waiting(NamedTuple):
    """A class's mean wait over all arrivals, and the shares that waited and that abandoned."""

    mean_wait: float
    p_wait: float
    p_abandon: float


class HourFit(NamedTuple):
    """The service level of those who arrived from one time of day until the next row's."""

    start: str
    arrivals: int
    observed: float
    simulated: float


@lru_cache(maxsize=16)  # calibration has already tried the scenario that it settles on
def simulate_waiting(scenario: Scenario) -> tuple[Waiting, ...]:
    """By class. A day that closes is run many times from empty, and anything else once."""
    window = Window.of_about(_EVENTS, scenario)
    (measured,) = measure(
        [make_agent("fcfs", scenario)],
        run_seeds(0, window.repeats, "fit"),
        window._replace(repeats=1),
        Workers(jobs=1, progress=False),
    )
    totals = measured.window
    arrivals = totals.arrivals.sum(axis=0)
    amounts = np.array([totals.queue_area, totals.waited, totals.abandoned]).sum(axis=1)
    shares = amounts / np.where(arrivals > 0, arrivals, np.nan)
    return tuple(Waiting(*row) for row in shares.T.tolist())


def with_delay(queue: Waiting, delay: Delay, log: Log, class_index: int) -> Waiting:
    """A class's simulated waiting as its log would show it, with the delay before the queue."""
    rows = log.class_index == class_index
    early = delay.left_early[rows]
    staying = 1 - float(early.mean())
    wait = staying * (queue.mean_wait + delay.mean) + float((log.wait[rows] * early).mean())
    return Waiting(wait, 1.0, 1 - staying * (1 - queue.p_abandon))


def service_by_hour(
    scenario: Scenario, log: Log, delay: Delay | None, target: float
) -> tuple[HourFit, ...]:
    """In the log and in the scenario, by hour of the day, or by period if those are longer."""
    if scenario.starts_at is None or scenario.period is None:
        return ()
    in_queue = target - (delay.mean if delay else 0)
    timed = [replace(c, target_wait=max(in_queue, 0)) for c in scenario.classes]
    agent = make_agent("fcfs", replace(scenario, classes=timed))
    window = window_for(_CUSTOMERS_BY_HOUR, scenario)
    counts = count_by_period(agent, run_seeds(0, 1, "fit by hour"), window, Workers(jobs=1))
    staying = (in_queue >= 0) * (1 - float(delay.left_early.mean()) if delay else 1)

    period, opening = round(scenario.period * log.clock_scale), scenario.starts_at[-5:]
    length = period * math.ceil(_HOUR / period)
    row_of_period = np.arange(scenario.periods) * period % DAY // length
    on_time, due = (
        np.bincount(row_of_period, part[0].sum(axis=1)) for part in (counts.on_time, counts.timed)
    )
    since_opening = log.arrival - _HOUR * int(opening[:2]) - 60 * int(opening[3:])
    row = (since_opening % DAY // length).astype(np.intp)
    arrivals = np.bincount(row, minlength=len(due))
    met = np.bincount(row, ~log.abandoned & (log.wait <= target), len(due))
    return tuple(
        HourFit(
            moment_after(opening, at * length),
            int(arrivals[at]),
            float(met[at] / arrivals[at]),
            float(staying * on_time[at] / due[at]),
        )
        for at in np.flatnonzero((arrivals[: len(due)] > 0) & (due > 0)).tolist()
    )
