"""The servers on duty by time of day, as a user gives them."""

import csv
import datetime
import os
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mcq_gym.errors import InputError, located, printable, shown, unknown, whole_number
from mcq_gym.files import PathLike, decode_with_note, read_bytes
from mcq_gym.fitting.estimating.schedule import Schedule
from mcq_gym.fitting.reading.labels import key_of
from mcq_gym.fitting.reading.log import Log
from mcq_gym.model.clock import WEEKDAYS, checked_moment
from mcq_gym.model.fields import MAX_SERVERS
from mcq_gym.numeric import Floats

GivenRoster = PathLike | Mapping[str, int] | Mapping[str, Mapping[str, int]]

_DAY = 1_440  # minutes
_MAX_BYTES = 2**20
_EXAMPLE = '"08:00=3,12:00=5,17:00=0"'
_TIME = re.compile(r"\d:\d|\d\s*[ap]\.?m\b", re.IGNORECASE)
_TWELVE_HOURS = re.compile(r"(.*?)(\d\d?)((?::\d\d)*)\s*([ap])\.?m\.?", re.IGNORECASE)


@dataclass(frozen=True)
class Roster:
    """`servers` is by minute of a day, or of a week from Monday, and by pool.

    `pools` is empty if the roster is for one pool.
    """

    servers: Floats
    pools: list[str]

    @property
    def is_weekly(self) -> bool:
        return len(self.servers) > _DAY

    def by_period(self, schedule: Schedule, log: Log, notes: list[str]) -> Floats:
        """The servers for each period of the schedule, and each of the log's pools."""
        if schedule.period is None or schedule.starts_at is None:
            raise InputError(
                "--roster needs a log with times of day that covers two periods or more. Give "
                "--servers, or a shorter --period."
            )
        length, periods = round(schedule.period * log.clock_scale / 60), len(schedule.rates)
        minutes = _minute(checked_moment(schedule.starts_at)) + np.arange(periods * length)
        on_duty = self.servers[minutes % len(self.servers)].reshape(periods, length, -1)
        if np.ptp(on_duty, axis=1).any():
            notes.append(
                "The roster changes inside a period, which gets the mean. A shorter --period "
                "follows it more closely."
            )
        staff = np.floor(on_duty.mean(axis=1) + 0.5)[:, self._columns(log.pool_names)]
        arriving = schedule.rates.any(axis=1)
        if len(self.servers) < periods * length:  # a week's days off stay free
            staff[~arriving & ~schedule.servers.any(axis=1)] = 0
        if not staff[arriving].any():
            raise InputError(f"--roster has nobody on duty in the log's hours, {schedule.hours}.")
        if unstaffed := int((arriving & ~staff.any(axis=1)).sum()):
            notes.append(f"Periods with arrivals and nobody on the roster: {unstaffed:,}.")
        return staff

    def _columns(self, pool_names: list[str]) -> list[int]:
        if not self.pools:
            return [0]
        if not pool_names:
            raise InputError(
                "--roster has a column for each of several pools, and the log has no pools. Give "
                "one column of servers, or name the log's with --pool-column."
            )
        keys = list(map(key_of, self.pools))
        for name in pool_names:
            if key_of(name) not in keys:
                raise InputError(
                    f"--roster lacks a pool of the log: {unknown('pool', name, self.pools)}"
                )
        return [keys.index(key_of(name)) for name in pool_names]


class _RosterRow(NamedTuple):
    start: str
    counts: list[object]
    end: str | None = None


def read_roster(given: GivenRoster) -> Roster:
    """An entry holds from its time until the next. Entries with an end are shifts, and add up."""
    with located("--roster: "):
        pools, entries = _entries(given)
        if len(weekly := {entry.start[0].isalpha() for entry in entries}) != 1:
            raise InputError("give a weekday with every time, or with none.")
        cycle = _DAY * (7 if weekly.pop() else 1)
        shifts, changes = np.zeros((cycle, max(len(pools), 1))), dict[int, list[int]]()
        for start, counts, end in entries:
            with located(f"at {start}: "):
                servers = [whole_number("servers", n, at_most=MAX_SERVERS) for n in counts]
                if end:
                    length = (_minute(end) - _minute(start)) % _DAY or _DAY
                    shifts[(_minute(start) + np.arange(length)) % cycle] += servers
                elif changes.setdefault(_minute(start), servers) != servers:
                    raise InputError("two entries differ. Give one for each time.")
    if not changes:
        return Roster(shifts, pools)
    times = sorted(changes)
    in_force = np.searchsorted(times, np.arange(cycle), "right") - 1  # the last comes round
    return Roster(np.array([changes[time] for time in times], float)[in_force], pools)


def _entries(given: GivenRoster) -> tuple[list[str], list[_RosterRow]]:
    """The pools' names, and the entries."""
    if isinstance(given, str | os.PathLike):
        if "=" not in str(given) or os.path.exists(given):
            with located(f"{printable(given)}: "):
                return _file_entries(decode_with_note(read_bytes(given, _MAX_BYTES))[0])
        pairs = (entry.partition("=") for entry in str(given).split(",") if entry.strip())
        return [], [_RosterRow(_moment(time), [_count(servers)]) for time, _, servers in pairs]
    if not isinstance(given, Mapping) or not given:
        raise InputError(f"give a file, or times and servers such as {_EXAMPLE}.")
    values: list[object] = list(given.values())
    pools = list(dict.fromkeys(p for own in values if isinstance(own, Mapping) for p in own))
    counts = ([v.get(p, 0) for p in pools] if isinstance(v, Mapping) else [v] for v in values)
    entries = list(map(_RosterRow, map(_moment, given), counts))
    if any(len(entry.counts) != max(len(pools), 1) for entry in entries):
        raise InputError("name the pools at every time, or at none.")
    return list(map(str, pools)), entries


def _file_entries(text: str) -> tuple[list[str], list[_RosterRow]]:
    """Columns are known by what they hold: one or two of times, weekdays, and counts."""
    try:
        rows = list(csv.reader(text.splitlines(), delimiter=max("\t;,", key=text.count)))
    except csv.Error as error:
        raise InputError(f"not a CSV file: {error}.") from None
    width = max(map(len, rows), default=0)
    rows = [[cell.strip() for cell in row] + [""] * (width - len(row)) for row in rows]
    timed = [row for row in rows if any(map(_TIME.search, row))]

    def holding(test: Callable[[str], object]) -> list[int]:
        return [at for at in range(width) if sum(bool(test(r[at])) for r in timed) * 2 > len(timed)]

    times, counts = holding(_TIME.search), holding(lambda cell: isinstance(_count(cell), float))
    days = holding(lambda cell: cell[:3].title() in WEEKDAYS and not _TIME.search(cell))[:1]
    if not (times and counts):
        raise InputError('it needs a column of times and one of servers, as in "08:00,3".')
    for at in range(times[0]):  # it may say on which day a row holds
        if at not in (*days, *counts) and len(found := {row[at] for row in timed}) > 1:
            raise InputError(
                f"the column with {shown(max(found))} is not understood. Write weekdays as Mon to "
                "Sun, or delete it."
            )
    entries, header = list[_RosterRow](), list[str]()
    for line, row in enumerate(rows, 1):
        if not entries and not _TIME.search(row[times[0]]):
            named = [row[at] for at in counts]
            header = header or (named if all(named) else [])
        elif any(row) and key_of(row[0]) != "total":
            with located(f"line {line:,}: "):
                start = _moment(" ".join(row[at] for at in (*days, times[0])))
                end = _moment(row[times[1]].replace("24:00", "0:00")) if times[1:] else None
            entries.append(_RosterRow(start, [_count(row[at]) for at in counts], end))
    if len(counts) > 1 and not header:
        raise InputError("with several columns of servers, a header must name their pools.")
    return header if len(counts) > 1 else [], entries


def _count(text: str) -> object:
    try:
        return float(text.replace(",", ".") if re.fullmatch(r"\d+,\d\d?", text) else text)
    except ValueError:
        return text


def _moment(given: object) -> str:
    text = str(given).strip()
    if found := _TWELVE_HOURS.fullmatch(text):
        day, hour, minutes, half = found.groups()
        text = f"{day}{int(hour) % 12 + 12 * (half in 'pP')}{minutes or ':00'}"
    try:
        return checked_moment(given if isinstance(given, datetime.time) else text)
    except InputError:
        raise InputError(f'{shown(given)} is no time such as "08:00" or "Mon 08:00".') from None


def _minute(moment: str) -> int:
    day, _, time = moment.rpartition(" ")
    return _DAY * WEEKDAYS.index(day or WEEKDAYS[0]) + 60 * int(time[:2]) + int(time[3:])
