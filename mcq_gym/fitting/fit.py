"""Fit a scenario to a log with a row for each customer."""

import os
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from mcq_gym.errors import InputError, located, number, one_of, printable, shown, whole_number
from mcq_gym.files import PathLike, checked_encoding
from mcq_gym.fitting.estimate import ModelOptions, estimate
from mcq_gym.fitting.estimating.roster import GivenRoster, read_roster
from mcq_gym.fitting.estimating.schedule import CYCLES
from mcq_gym.fitting.reading.asking import read_or_ask
from mcq_gym.fitting.reading.choices import ESTIMATE, NONE, Flag
from mcq_gym.fitting.reading.columns import ROLES
from mcq_gym.fitting.reading.moments import DATE_ORDERS
from mcq_gym.fitting.reading.table import file_content, read_content, read_frame
from mcq_gym.fitting.reading.zones import find_zone
from mcq_gym.fitting.result import Fit
from mcq_gym.model.clock import SECONDS_IN
from mcq_gym.model.fields import MAX_SERVERS, is_listing

if TYPE_CHECKING:
    import pandas

_MINUTES_IN_DAY = 1_440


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
    roster: GivenRoster | None = None,
    target_wait: float | None = None,
) -> Fit:
    """Fit arrival rates, service, patience and staffing to a log, and try the result out.

    Args:
        log: A pandas DataFrame, or the path of a CSV, TSV, gzip or xlsx file.
        servers: The number of servers. By default it is estimated for each period.
        columns: The column for each role that is not recognised by its name: "class", "arrival",
            "date", "wait", "start", "left", "outcome", "service", "end", "pool", "id",
            "start-date", "left-date", "end-date" or "wrap-up". "none" leaves one out.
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
        roster: The servers on duty from each time of day: {"08:00": 3, "12:00": 5}, the same as
            text, "08:00=3,12:00=5", or the path of a CSV file. A time may be "Sat 08:00", and a
            count may be one for each pool, as {"day": 3, "night": 1}.
        target_wait: That of the service level by hour which checks the fit, in the scenario's
            unit. By default it is 20 seconds for calls, and otherwise about the mean wait.

    Example:
        >>> import mcq_gym
        >>> log = mcq_gym.records("small", horizon=500)
        >>> mcq_gym.fit(log).scenario.servers == mcq_gym.load_scenario("small").servers
        True
    """
    if is_listing(servers):
        raise InputError('servers is one number. For more, give roster={"08:00": 3, "12:00": 5}.')
    if roster is not None and (servers is not None or one_rate):
        raise InputError("--roster gives the servers by period, so not --servers or --one-rate.")
    shifts = None if roster is None else read_roster(roster)
    if shifts and shifts.is_weekly and cycle == "day":
        raise InputError("--roster names weekdays, so it cannot go with --cycle day.")
    if target_wait is not None:
        target_wait = number("target_wait", target_wait, at_least=0)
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
    options = ModelOptions(
        _name_of(path), servers, shifts, period, one_rate, cycle, mean_patience, target_wait
    )
    fitted = partial(estimate, options=options)
    customers = read_or_ask(read, tuple(flags), zone, place, lambda log: fitted(log).warning)
    del raw, read
    with located(place):
        return fitted(customers)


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
