"""From a log that has been read to a fit: estimate each part, and try the whole against the log."""

import math
from dataclasses import dataclass, replace

import numpy as np

from mcq_gym.errors import shown
from mcq_gym.fitting.doubts import doubts_about
from mcq_gym.fitting.estimating.calibration import calibrated_servers
from mcq_gym.fitting.estimating.classes import fit_patiences
from mcq_gym.fitting.estimating.delay import Delay, common_delay, queue_alone
from mcq_gym.fitting.estimating.families import MIN_FOR_SHAPE
from mcq_gym.fitting.estimating.leavers import with_all_waits
from mcq_gym.fitting.estimating.roster import Roster
from mcq_gym.fitting.estimating.schedule import fit_schedule
from mcq_gym.fitting.estimating.system import Unstaffed
from mcq_gym.fitting.estimating.trial import (
    Waiting,
    service_by_hour,
    simulate_waiting,
    with_delay,
)
from mcq_gym.fitting.reading.log import Log
from mcq_gym.fitting.result import ClassFit, Fit, ServersFrom
from mcq_gym.model.clock import SECONDS_IN
from mcq_gym.model.distributions import Distribution, Exponential
from mcq_gym.model.scenario import Scenario
from mcq_gym.numeric import rounded
from mcq_gym.reporting.text import figure

_HARDLY_ANY = 0.05
_USUAL_TARGET = 20  # seconds, as in most call centres
_LONGEST_CALL = 1_800  # seconds; where the mean service is longer, that target means little


@dataclass(frozen=True)
class ModelOptions:
    """The arguments of `fit` that bear on the model, and not on reading the log."""

    name: str
    servers: int | None
    roster: Roster | None
    period: int
    one_rate: bool
    cycle: str | None
    mean_patience: float | None
    target_wait: float | None


def estimate(log: Log, options: ModelOptions) -> Fit:
    roster = options.roster
    if log.pool_names and (options.servers or (roster and not roster.pools)):
        log = _as_one_pool(log, "--roster" if roster else "--servers")
    has_all_waits = not np.isnan(log.wait).any()
    log = with_all_waits(log, options.mean_patience)
    notes = list(log.notes)
    delay = common_delay(log)
    queue = queue_alone(log, delay) if delay else log
    if delay:
        notes.append(_on_delay(delay, log.unit))

    patiences: list[Distribution | None]
    if options.mean_patience:
        patiences = [Exponential(mean=options.mean_patience)] * len(log.class_names)
    else:  # with few leavers from the queue, those who left during the delay are evidence too
        patient = queue if queue.abandoned.sum() >= MIN_FOR_SHAPE else log
        patiences = fit_patiences(patient, has_all_waits, notes)
    cycle = "week" if roster and roster.is_weekly else options.cycle
    schedule = fit_schedule(
        queue, options.period, options.one_rate, cycle, options.servers, roster is not None
    )
    notes += schedule.notes
    scenario, source = _staffed(Unstaffed.of(queue, patiences, schedule, notes), options, notes)

    trials = enumerate(simulate_waiting(scenario))
    fits = tuple(
        _class_fit(log, i, with_delay(trial, delay, log, i) if delay else trial)
        for i, trial in trials
    )
    warning, on_classes = doubts_about(fits, log, queue, source)
    target = _usual_target(log) if options.target_wait is None else options.target_wait
    result = Fit(
        scenario=scenario,
        classes=fits,
        unit=log.unit,
        servers_estimated=source in ("counted", "calibrated"),
        open_hours=schedule.hours,
        columns=log.columns,
        dropped=log.dropped,
        notes=(*notes, *on_classes),
        warning=warning,
        servers_from=source,
        delay=delay.mean if delay else 0.0,
        target_wait=target,
        by_hour=service_by_hour(scenario, log, delay, target),
    )
    # A report prints the description, and its reader may never have run `fit`.
    labelled = replace(scenario, name=options.name, description=result.description)
    return replace(result, scenario=labelled)


def _staffed(
    system: Unstaffed, options: ModelOptions, notes: list[str]
) -> tuple[Scenario, ServersFrom]:
    if options.servers:
        return system.with_servers(system.schedule.servers.astype(np.intp)), "given"
    if options.roster:
        on_duty = options.roster.by_period(system.schedule, system.log, notes)
        return system.with_servers(on_duty.astype(np.intp)), "roster"
    if (share := (system.log.wait > 0).mean()) < _HARDLY_ANY:
        who = "Hardly anyone queued" if share else "Nobody waited"
        notes.append(f"{who}, so there may be more servers than were ever busy at once.")
    system = system.with_room_for_the_load(notes)
    staff, counted = calibrated_servers(system), system.schedule.servers.round()
    if (staff == counted).all():
        return system.with_servers(staff), "counted"
    change = (staff - counted).sum() / counted.any(axis=1).sum()
    notes.append(
        f"The servers were calibrated: {abs(change):,.2f} {'more' if change > 0 else 'fewer'} on "
        "average than were seen serving while customers waited, so that the mean wait matches. "
        "The abandonment and the service levels were not matched, so they test the fit."
    )
    return system.with_servers(staff), "calibrated"


def _as_one_pool(log: Log, flag: str) -> Log:
    note = f"{flag} gives one pool, so the teams in {shown(log.columns['pool'])} were not used."
    columns = {role: name for role, name in log.columns.items() if role != "pool"}
    return replace(log, pool_names=[], columns=columns, notes=[*log.notes, note])


def _on_delay(delay: Delay, unit: str | None) -> str:
    length = f"{figure(delay.mean, digits=2)} {unit or ''}".strip()
    early = int(delay.left_early.sum())
    return (
        f"Even those who found a server free waited about {length}, as for ringing or dispatch. "
        "That is no queue, so the scenario leaves it out"
        + f", with the {early:,} who left during it" * bool(early)
        + ". The figures above include it. Take it off any target wait for bench or staff."
    )


def _usual_target(log: Log) -> float:
    """20 seconds for calls, and otherwise about the mean wait."""
    service = float(log.service[log.service > 0].mean())
    if log.unit and _USUAL_TARGET < service * SECONDS_IN[log.unit] < _LONGEST_CALL:
        return _USUAL_TARGET / SECONDS_IN[log.unit]
    return rounded(float(log.wait.mean()), digits=1)


def _class_fit(log: Log, class_index: int, simulated: Waiting) -> ClassFit:
    rows = log.class_index == class_index
    waits, left, services = log.wait[rows], log.abandoned[rows], log.service[rows]
    return ClassFit(
        name=log.class_names[class_index],
        arrivals=len(waits),
        abandoned=int(left.sum()),
        mean_service=float(services[services > 0].mean()) if services.any() else math.nan,
        observed=Waiting(*(float(part.mean()) for part in (waits, left | (waits > 0), left))),
        simulated=simulated,
    )
