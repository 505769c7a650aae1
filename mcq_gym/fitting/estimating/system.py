"""The estimates, put together as a scenario."""

import math
from dataclasses import replace

import numpy as np

from mcq_gym.errors import located
from mcq_gym.fitting.estimating.classes import fit_patiences, fit_services
from mcq_gym.fitting.estimating.leavers import estimated_waits
from mcq_gym.fitting.estimating.schedule import Schedule
from mcq_gym.fitting.estimating.skills import fit_speeds, work_done
from mcq_gym.fitting.reading.log import Log
from mcq_gym.model.costs import PowerCost
from mcq_gym.model.distributions import Distribution, Exponential
from mcq_gym.model.pools import Pool
from mcq_gym.model.scenario import CustomerClass, Scenario
from mcq_gym.numeric import Floats, Indices, rounded


def with_patience(log: Log, mean: float | None) -> tuple[Log, list[Distribution | None]]:
    """The log with a wait for everyone, and each class's patience."""
    notes, unknown = list(log.notes), int(np.isnan(log.wait).sum())
    if unknown:
        source = "--patience" if mean else "a rough estimate, from the share who left"
        notes.append(
            f"The log does not say how long {unknown:,} who abandoned waited, so it cannot show "
            f"their patience. That is exponential, and its mean is {source}. The log's mean wait "
            "includes their estimated waits."
        )
        log = replace(log, wait=estimated_waits(log, mean))
    given: list[Distribution | None] = [Exponential(mean=mean or 1)] * len(log.class_names)
    patiences = given if mean else fit_patiences(log, not unknown, notes)
    return replace(log, notes=notes), patiences


def build_scenario(
    log: Log,
    name: str,
    patiences: list[Distribution | None],
    schedule: Schedule,
    estimated: bool,
    notes: list[str],
) -> Scenario:
    """With placeholder costs: 1 for waiting, and for leaving a wait of one mean service."""
    if estimated and not log.wait.any():
        notes.append("Nobody waited, so there may be more servers than were ever busy at once.")
    speeds = fit_speeds(log, notes) if log.pool_names else None
    services = fit_services(log, log.service if speeds is None else work_done(log, speeds), notes)
    penalty = rounded(log.service[log.service > 0].mean(), digits=2)
    classes = [
        CustomerClass(
            class_name,
            arrival_rate=_by_period([rounded(rate) for rate in schedule.rates[:, i]]),
            service=services[i],
            patience=patiences[i],
            holding_cost=PowerCost(coef=1),
            abandon_penalty=penalty,
        )
        for i, class_name in enumerate(log.class_names)
    ]
    if estimated and speeds is None and not schedule.closes:
        schedule = _with_enough_servers(schedule, classes, notes)
    with located("the servers are too few (see --servers): "):
        return Scenario(
            name=name,
            classes=classes,
            servers=_staff(schedule.servers[:, 0]) if speeds is None else None,
            pools=() if speeds is None else _pools(log, schedule, speeds),
            period=schedule.period,
            closes=schedule.closes,
            time_unit=log.unit,
            starts_at=schedule.starts_at,
            placeholder_penalty=penalty,
        )


def _with_enough_servers(
    schedule: Schedule, classes: list[CustomerClass], notes: list[str]
) -> Schedule:
    """Customers who never leave need more servers than their load, or there is no steady state."""
    load = sum(np.mean(c.arrival_rate) * c.service.mean for c in classes if c.patience is None)
    lacking, staffed = load - schedule.servers.mean(), schedule.servers > 0
    if lacking < 0:
        return schedule
    extra = math.floor(lacking / staffed.mean()) + 1
    notes.append(f"The servers seen could not carry the load for ever, so {extra:,} were added.")
    return replace(schedule, servers=schedule.servers + extra * staffed)


def _by_period(rates: list[float]) -> float | list[float]:
    return rates if len(rates) > 1 else rates[0]


def _staff(counts: Indices) -> int | list[int]:
    return counts.tolist() if np.ptp(counts) else int(counts[0])


def _pools(log: Log, schedule: Schedule, speeds: Floats) -> list[Pool]:
    staff = schedule.servers.copy()
    # A quiet period may show no service at all, though someone was there for those who came.
    for i, rates in enumerate(schedule.rates.T):
        unstaffed = (rates > 0) & ~staff[:, speeds[:, i] > 0].any(axis=1)
        staff[unstaffed, speeds[:, i].argmax()] = 1
    staff[:, ~staff.any(axis=0)] = 1
    return [
        Pool(name, _staff(counts), {c: s for c, s in zip(log.class_names, own, strict=True) if s})
        for name, counts, own in zip(log.pool_names, staff.T, speeds.tolist(), strict=True)
    ]
