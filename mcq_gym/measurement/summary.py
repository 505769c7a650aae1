"""Each policy's figures, worked out from what its runs measured."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mcq_gym.agents.base import Agent
from mcq_gym.measurement.findings import ClassResult, PolicyResult, PoolResult, SkillResult
from mcq_gym.measurement.harness import measure
from mcq_gym.measurement.intervals import mean_and_half_width, ratio_and_half_width
from mcq_gym.measurement.percentiles import wait_percentile
from mcq_gym.measurement.replications import Measurements
from mcq_gym.measurement.seeds import run_seeds
from mcq_gym.measurement.settings import Settings
from mcq_gym.measurement.settling import unsettled
from mcq_gym.measurement.workers import Workers
from mcq_gym.model.scenario import Scenario
from mcq_gym.numeric import Floats


class Entry(NamedTuple):
    """An agent, and what a table says about it. The fields are those of `PolicyResult`."""

    agent: Agent
    name: str
    spec: str | None
    description: str | None
    is_one_order: bool


def score(
    entries: Sequence[Entry],
    settings: Settings,
    workers: Workers,
    fluid_cost: float,
    exact_cost: float | None,
) -> list[PolicyResult]:
    """Simulate the entries on the customers that benchmarks meet."""
    agents = [entry.agent for entry in entries]
    seeds = run_seeds(settings.seed, settings.runs, "benchmark")
    measured = measure(agents, seeds, settings.window, workers, waits=bool(settings.percentiles))
    return [
        _summarise(entry, measurements, settings, fluid_cost, exact_cost)
        for entry, measurements in zip(entries, measured, strict=True)
    ]


def _summarise(
    entry: Entry,
    measured: Measurements,
    settings: Settings,
    fluid_cost: float,
    exact_cost: float | None,
) -> PolicyResult:
    scenario, totals, length = entry.agent.scenario, measured.window, settings.window.length
    names, skills = scenario.class_names, scenario.skills
    costs = np.full(settings.runs, math.inf) if measured.failure else totals.cost / length
    costs.flags.writeable = False
    cost, cost_ci = mean_and_half_width(costs)
    pool_area = skills.by_pool(totals.skill_area)
    working, on_duty = pool_area + totals.overtime, totals.duty_area + totals.overtime
    occupancy, occupancy_ci = _share(working.sum(axis=1), on_duty.sum(axis=1))
    return PolicyResult(
        name=entry.name,
        aliases=tuple(entry.agent.aliases),
        paper=entry.agent.paper,
        description=entry.description,
        observations=entry.agent.observations,
        spec=entry.spec,
        cost=cost,
        cost_ci=cost_ci,
        gap=_relative(cost, fluid_cost) - 1,
        exact_gap=_relative(cost, exact_cost) - 1,
        occupancy=occupancy,
        occupancy_ci=occupancy_ci,
        masked=float(totals.masked.sum() / max(totals.choices.sum(), 1)),
        events=measured.events,
        seconds=measured.seconds,
        warning=unsettled(entry.name, scenario, settings.window, measured),
        failure=measured.failure,
        classes=tuple(
            _of_classes(name, [i], scenario, measured, settings) for i, name in enumerate(names)
        ),
        overall=_of_classes("all", list(range(len(names))), scenario, measured, settings),
        pools=tuple(
            PoolResult(name, *mean_and_half_width(busy / length), *_share(work, duty))
            for name, busy, work, duty in zip(
                scenario.pool_names, pool_area.T, working.T, on_duty.T, strict=True
            )
        ),
        skills=tuple(
            SkillResult(
                scenario.pool_names[pool], names[class_index], *mean_and_half_width(busy / length)
            )
            for pool, class_index, busy in zip(
                skills.pool, skills.class_index, totals.skill_area.T, strict=True
            )
        ),
        costs=costs,
        interrupts=entry.agent.interrupts,
        _is_one_order=entry.is_one_order,
        _paths=measured.paths / settings.runs,
        _arrivals=totals.arrivals.astype(float),
        _sums={
            "mean_wait": totals.queue_area,
            "p_abandon": totals.abandoned.astype(float),
            "service_level": totals.on_time.astype(float),
        },
        _backlog=totals.queue.mean(axis=0),
    )


def _relative(value: float, whole: float | None) -> float:
    """value / whole, or NaN where the whole is missing, 0 or infinite."""
    return float(value) / float(whole) if whole and math.isfinite(whole) else math.nan


def _share(parts: Floats, wholes: Floats) -> tuple[float, float]:
    """At most 1, which rounding can pass, as can those who arrived before the measured time."""
    share, half_width = ratio_and_half_width(parts, wholes)
    return min(share, 1.0), half_width


def _longest_wait(scenario: Scenario, classes: list[int], horizon: float) -> float:
    """Nobody in these classes outwaits their patience, a day that closes, or the run."""
    arriving = (scenario.classes[i] for i in classes if scenario.arrival_rates[:, i].any())
    ends = (math.inf if c.patience is None else c.patience.inverse_survival(0) for c in arriving)
    day = scenario.cycle if scenario.closes else None
    return min(max(map(float, ends), default=math.inf), day or math.inf, horizon)


def _of_classes(
    name: str,
    class_indices: list[int],
    scenario: Scenario,
    measured: Measurements,
    settings: Settings,
) -> ClassResult:
    totals, length = measured.window, settings.window.length
    arrivals, waited, abandoned, queue_area, busy_area, interrupted = (
        getattr(totals, key)[:, class_indices].sum(axis=1)
        for key in ("arrivals", "waited", "abandoned", "queue_area", "busy_area", "interruptions")
    )
    timed = [i for i in class_indices if scenario.classes[i].target_wait is not None]
    on_time, due = (counts[:, timed].sum(axis=1) for counts in (totals.on_time, totals.arrivals))
    p_abandon, p_abandon_ci = _share(abandoned, arrivals)
    mean_wait, mean_wait_ci = ratio_and_half_width(queue_area, arrivals)
    interruptions = ratio_and_half_width(interrupted, arrivals) if scenario.preemption else (0, 0)
    histograms = measured.histograms(class_indices) if settings.percentiles else None
    longest = (
        _longest_wait(scenario, class_indices, settings.window.horizon) if histograms else math.inf
    )
    return ClassResult(
        name,
        *mean_and_half_width(queue_area / length),
        *mean_and_half_width(busy_area / length),
        _share(waited, arrivals)[0],
        p_abandon,
        mean_wait,
        p_abandon_ci,
        mean_wait_ci,
        *_share(on_time, due),
        percentiles=tuple(
            wait_percentile(percent, *histograms, longest)
            for percent in settings.percentiles
            if histograms
        ),
        interruptions=float(interruptions[0]),
        interruptions_ci=float(interruptions[1]),
    )
