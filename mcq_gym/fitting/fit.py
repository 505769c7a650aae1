"""Fit a scenario to a log with a row for each customer."""

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from mcq_gym.errors import InputError, located, number, one_of, printable, shown, whole_number
from mcq_gym.files import PathLike, checked_encoding
from mcq_gym.fitting.doubts import doubts_about
from mcq_gym.fitting.estimating.schedule import CYCLES, fit_schedule
from mcq_gym.fitting.estimating.system import build_scenario, with_patience
from mcq_gym.fitting.estimating.trial import Waiting, simulate_waiting
from mcq_gym.fitting.reading.asking import read_or_ask
from mcq_gym.fitting.reading.choices import ESTIMATE, NONE, Flag
from mcq_gym.fitting.reading.columns import ROLES
from mcq_gym.fitting.reading.log import Log
from mcq_gym.fitting.reading.moments import DATE_ORDERS
from mcq_gym.fitting.reading.table import file_content, read_content, read_frame
from mcq_gym.fitting.reading.zones import find_zone
from mcq_gym.fitting.result import ClassFit, Fit
from mcq_gym.model.clock import SECONDS_IN
from mcq_gym.model.fields import MAX_SERVERS

if TYPE_CHECKING:
    import pandas

_MINUTES_IN_DAY = 1_440
_DOUBTFUL = "Warning: this scenario did not match the log that it was fitted to."


def fit(
    log: "PathLike | pandas.DataFrame",
    *,
    servers: int | None = None,
    columns: Mapping[str, str] | None = None,
    served: Sequence[str] = (),
    abandoned: Sequence[str] = (),
    ignore: Sequence[str] = (),
    unit: str | None = None,
    date_order: str | None = None,
    timezone: str | None = None,
    period: int = 60,
    one_rate: bool = False,
    cycle: str | None = None,
    keep: Sequence[str] = (),
    drop: Sequence[str] = (),
    wait_unit: str | None = None,
    service_unit: str | None = None,
    patience: float | str | None = None,
    encoding: str | None = None,
) -> Fit:
    """Fit arrival rates, service, patience and staffing to a log, and try the result out.

    Args:
        log: A pandas DataFrame, or the path of a CSV, TSV, gzip or xlsx file.
        servers: The number of servers. By default it is estimated for each period.
        columns: The column for each role that is not recognised by its name: "class", "arrival",
            "date", "wait", "start", "left", "outcome", "service", "end", "pool", "id",
            "start-date", "left-date" or "end-date". "none" leaves one out.
        served: More outcomes that mean that the customer was served. One that ends in * is a
            prefix, here and in `abandoned`, `ignore`, `keep` and `drop`.
        abandoned: More outcomes that mean that the customer left the queue.
        ignore: Outcomes whose rows are dropped.
        unit: "milliseconds", "seconds", "minutes", "hours" or "days": the unit of bare numbers
            whose column names none, and of the scenario.
        date_order: "dmy", "mdy" or "ymd", for dates that can be read in two ways.
        timezone: Such as "Europe/Berlin". Times with an offset are converted to it.
        period: The minutes for which an arrival rate holds.
        one_rate: Fit one arrival rate for each class, whatever the time of day.
        cycle: "day" or "week". By default it is a week where the weekend differs.
        keep: Conditions such as "Site=Leeds". Only rows that meet one for each column are read.
        drop: Conditions whose rows are left out.
        wait_unit: The unit of bare numbers in the column of waits alone.
        service_unit: The same for the column of services.
        patience: For a log that does not say how long its leavers waited: "estimate", or the mean
            patience in the scenario's unit.
        encoding: That of a text file, such as "cp1251". By default it is detected.
    """
    if servers is not None:
        servers = whole_number("servers", servers, at_least=1, at_most=MAX_SERVERS)
    period = whole_number("period", period, at_least=1)
    if _MINUTES_IN_DAY % period:
        raise InputError(f"period must be minutes that divide a day, such as 30, got {period}.")
    if cycle is not None and one_of("cycle", cycle, CYCLES) and one_rate:
        raise InputError("--one-rate has no cycle. Give it or --cycle, not both.")
    mean_patience = _mean_patience(patience)
    zone = None if timezone is None else find_zone(timezone)
    flags = _column_flags(columns, servers)
    lists = {"served": served, "abandoned": abandoned, "ignore": ignore, "keep": keep, "drop": drop}
    flags += [(flag, word) for flag, words in lists.items() for word in _listed(words)]
    units = {"unit": unit, "wait-unit": wait_unit, "service-unit": service_unit}
    flags += [(f, one_of("unit", u, SECONDS_IN)) for f, u in units.items() if u is not None]
    if date_order is not None:
        flags.append(("date-order", one_of("date order", date_order, DATE_ORDERS)))
    if encoding is not None:
        flags.append(("encoding", checked_encoding(encoding)))
    if patience is not None:
        flags.append(("patience", str(patience)))

    path = Path(log) if isinstance(log, str | os.PathLike) else None
    place = f"{printable(log)}: " if path else ""
    with located(place):
        raw = file_content(path) if path else b""
    read = partial(read_content, raw) if path else partial(read_frame, log)
    customers = read_or_ask(read, tuple(flags), zone, place)
    del raw, read
    with located(place):
        if servers is not None and customers.pool_names:
            customers = _as_one_pool(customers)
        customers, patiences = with_patience(customers, mean_patience)
        schedule = fit_schedule(customers, period, one_rate, cycle, servers)
        notes, estimated = [*customers.notes, *schedule.notes], servers is None
        scenario = build_scenario(customers, _name_of(path), patiences, schedule, estimated, notes)
        trials = enumerate(simulate_waiting(scenario))
    fits = tuple(_class_fit(customers, *trial) for trial in trials)
    warning, on_classes = doubts_about(fits, customers, estimated)
    if warning:  # a report prints the description, and its reader may never have run `fit`
        scenario = replace(scenario, description=_DOUBTFUL)
    return Fit(
        scenario=scenario,
        classes=fits,
        unit=customers.unit,
        servers_estimated=estimated,
        open_hours=schedule.hours,
        columns=customers.columns,
        dropped=customers.dropped,
        notes=(*notes, *on_classes),
        warning=warning,
    )


def _listed(words: object) -> list[str]:
    return [str(word) for word in (words if isinstance(words, list | tuple | set) else [words])]


def _mean_patience(given: float | str | None) -> float | None:
    if given is None or given == ESTIMATE:
        return None
    try:
        return number("patience", float(given) if isinstance(given, str) else given, above=0)
    except ValueError:
        raise InputError(
            f'patience must be "{ESTIMATE}" or a mean above 0, got {shown(given)}.'
        ) from None


def _column_flags(columns: Mapping[str, str] | None, servers: int | None) -> list[Flag]:
    given = {} if columns is None else columns
    if not isinstance(given, Mapping) or not all(isinstance(v, str) for v in given.values()):
        raise InputError(f'columns must be like {{"class": "Queue"}}, got {shown(given)}.')
    if servers is not None and given.get("pool", NONE).lower() != NONE:
        raise InputError("--servers gives one pool. Give it or --pool-column, not both.")
    return [(f"{one_of('key of columns', r, ROLES)}-column", name) for r, name in given.items()]


def _name_of(path: Path | None) -> str:
    """That of the file without its endings, such as .csv.gz."""
    name = Path(path.name.removesuffix(".gz")).stem if path else ""
    return printable(name).strip() or "fitted"


def _as_one_pool(log: Log) -> Log:
    note = f"--servers gives one pool, so the teams in {shown(log.columns['pool'])} were not used."
    columns = {role: name for role, name in log.columns.items() if role != "pool"}
    return replace(log, pool_names=[], columns=columns, notes=[*log.notes, note])


def _class_fit(log: Log, i: int, simulated: Waiting) -> ClassFit:
    rows = log.class_index == i
    waits, left, services = log.wait[rows], log.abandoned[rows], log.service[rows]
    return ClassFit(
        name=log.class_names[i],
        arrivals=len(waits),
        abandoned=int(left.sum()),
        mean_service=float(services[services > 0].mean()) if services.any() else math.nan,
        observed=Waiting(*(float(part.mean()) for part in (waits, left | (waits > 0), left))),
        simulated=simulated,
    )
