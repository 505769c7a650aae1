"""The servers on duty by time of day, as a user gives them."""

import csv
import datetime
import os
import re
from collections.abc import Mapping
from dataclasses import dataclass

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


def read_roster(given: GivenRoster) -> Roster:
    """Each entry holds from its time until the next, and the last until the first comes round."""
    with located("--roster: "):
        pools, rows = _entries(given)
        changes: dict[int, list[int]] = {}
        weekly = {moment[0].isalpha() for moment, _ in rows}
        if len(weekly) != 1:
            raise InputError("give a weekday with every time, or with none.")
        for moment, counts in rows:
            with located(f"at {moment}: "):
                servers = [whole_number("servers", n, at_most=MAX_SERVERS) for n in counts]
                if changes.setdefault(_minute(moment), servers) != servers:
                    raise InputError("two entries differ. Give one for each time.")
    times = sorted(changes)
    minutes = np.arange(_DAY * (7 if weekly.pop() else 1))
    in_force = np.searchsorted(times, minutes, "right") - 1
    return Roster(np.array([changes[time] for time in times], float)[in_force], pools)


_Entries = tuple[list[str], list[tuple[str, list[object]]]]


def _entries(given: GivenRoster) -> _Entries:
    """The pools' names, and each entry's time and counts."""
    if isinstance(given, str | os.PathLike):
        if "=" not in str(given) or os.path.exists(given):
            with located(f"{printable(given)}: "):
                return _file_entries(decode_with_note(read_bytes(given, _MAX_BYTES))[0])
        pairs = (entry.partition("=") for entry in str(given).split(",") if entry.strip())
        return [], [(_moment(time), [_count(servers)]) for time, _, servers in pairs]
    if not isinstance(given, Mapping) or not given:
        raise InputError(f"give a file, or times and servers such as {_EXAMPLE}.")
    values: list[object] = list(given.values())
    pools = list(dict.fromkeys(p for own in values if isinstance(own, Mapping) for p in own))
    counts = ([v.get(p, 0) for p in pools] if isinstance(v, Mapping) else [v] for v in values)
    rows = list(zip(map(_moment, given), counts, strict=True))
    if any(len(own) != max(len(pools), 1) for _, own in rows):
        raise InputError("name the pools at every time, or at none.")
    return list(map(str, pools)), rows


def _file_entries(text: str) -> _Entries:
    """A column of times, perhaps after one of weekdays, and then the servers of each pool."""
    mark = max("\t;,", key=text.count)
    header: list[str] = []
    entries: list[tuple[str, list[object]]] = []
    try:
        rows = [[c.strip() for c in row] for row in csv.reader(text.splitlines(), delimiter=mark)]
    except csv.Error as error:
        raise InputError(f"not a CSV file: {error}.") from None
    for line, row in enumerate(rows, 1):
        while row and not row[-1]:
            row.pop()
        width = next((at + 1 for at, cell in enumerate(row[:2]) if _TIME.search(cell)), 0)
        if not row or not (entries or (width and row[width:])):
            header = row or header
            continue
        with located(f"line {line:,}: "):
            entries.append((_moment(" ".join(row[: width or 1])), [*map(_count, row[width:])]))
            if len(row[width:]) != len(entries[0][1]):
                raise InputError("each row needs a time, and as many counts as the first row.")
    if not entries:
        raise InputError('no row has a time and its servers, such as "08:00,3".')
    pools = len(entries[0][1])
    if pools > max(len(header) - 1, 1):
        raise InputError("with several columns of servers, a header must name their pools.")
    return header[-pools:] if pools > 1 else [], entries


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
