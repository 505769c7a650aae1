"""Arrival rates and staffing: over a day, over a week, or as one figure each."""

import math
from dataclasses import dataclass, field

import numpy as np

from mcq_gym.errors import InputError
from mcq_gym.fitting.estimating import days
from mcq_gym.fitting.estimating.days import Week
from mcq_gym.fitting.estimating.servers import ServerCounts
from mcq_gym.fitting.reading.durations import DAY
from mcq_gym.fitting.reading.log import Log
from mcq_gym.model.clock import WEEKDAYS
from mcq_gym.numeric import Floats, Indices

CYCLES = ("day", "week")

_SERVED_LATE = 0.02  # if more of the served start after closing, the day goes on until they have
_WORTH_CALIBRATING = 500  # customers, whose mean wait is known to about a fifth
_TRACE = 1e-4


@dataclass(frozen=True)
class Schedule:
    """`rates` by period and class and `servers` by period and pool, in the log's unit.

    A whole number of servers is known, and a fraction is an estimate. `hours` gives the open
    ones, if the log has a clock. The rest are as in a `Scenario`.
    """

    rates: Floats
    servers: Floats
    hours: str | None = None
    notes: list[str] = field(default_factory=list)
    period: float | None = None
    closes: bool | None = None
    starts_at: str | None = None


def fit_schedule(
    log: Log, minutes: int, one_rate: bool, cycle: str | None, servers: int | None, rostered: bool
) -> Schedule:
    """Periods of `minutes`, unless one rate is asked for or describes the log as well.

    A log that is `rostered` keeps its periods, for the roster to fill.
    """
    span = float(np.ptp(log.arrival))
    if span == 0:
        raise InputError(
            "every customer arrives at the same time, so there is no rate to fit. Give a longer "
            "log, or name another column with --arrival-column."
        )
    has_week = log.has_calendar and span > 6 * DAY
    if cycle == "week" and not has_week:
        raise InputError("--cycle week needs a log with dates that covers a week or more.")
    if not log.has_clock or span < 2 * 60 * minutes:
        rates = np.bincount(log.class_index)[None] / span * log.clock_scale
        return Schedule(rates, _steady_staff(ServerCounts(log), servers))

    timetable = _Timetable(log, 60 * minutes, servers)
    week = Week(log.arrival, timetable.grid) if has_week and not one_rate else None
    if week and (cycle == "week" or (cycle is None and week.weekend_differs)):
        return timetable.weekly(week)
    if week and cycle is None and (unusual := week.unusual_days()):
        timetable.notes.append(
            f"Arrivals on {_named(unusual)} differ from those on other days, and all are averaged "
            "into one. --cycle week keeps them apart."
        )
    return timetable.daily(one_rate, rostered)


def _named(weekdays: list[int]) -> str:
    return ", ".join(WEEKDAYS[day] for day in weekdays)


def _differ(counts: Floats) -> bool:
    """Known counts of servers differ by any amount, and estimates by more than their noise."""
    noise = max(1, math.sqrt(counts.max()) / 2) if (counts % 1).any() else 0
    return bool(counts.size and np.ptp(counts) > noise)


def _steady_staff(counts: ServerCounts, servers: int | None) -> Floats:
    if servers:
        return np.array([[servers]], float)
    return counts.estimate(lambda times: np.zeros(len(times), np.intp), 1)[0]


class _Timetable:
    """A log with a clock, cut into days and periods.

    The day closes if it has a quiet stretch, by the end of which its customers have mostly gone.
    Otherwise the cycle is all 24 hours, and the queue carries over.
    """

    def __init__(self, log: Log, length: int, servers: int | None) -> None:
        self._log, self._servers = log, servers
        self._seconds = log.clock_scale
        self._server_counts = ServerCounts(log)
        self.grid, self._open = days.open_hours(log.arrival, length)
        self._day, self._period = self.grid.place(log.arrival)
        self._start = log.arrival + log.wait * self._seconds
        self._closes = self._open < self.grid.per_day and not self._carries_over()
        self._hours = f"{self.grid.clock(0)} to {self.grid.clock(self._open)}"
        self._counted = self._open if self._closes else self.grid.per_day
        self.notes: list[str] = []
        if outside := int((self._period >= self._counted).sum()):
            self.notes.append(
                f"Arrived outside the open hours, so left out of the rates: {outside:,}."
            )

    def _carries_over(self) -> bool:
        """Whether on most days someone is still there when the next day opens."""
        inside = self._period < self._open
        gone = self._start + self._log.service * self._seconds
        staying = inside & (gone > self.grid.time_of(self._day + 1, 0))
        return len(np.unique(self._day[staying])) * 2 > len(np.unique(self._day[inside]))

    def _overtime(self) -> int:
        """The periods after closing that it takes to start serving those who still wait."""
        served = (self._period < self._open) & (self._log.service > 0)
        late = (self._start - self.grid.time_of(self._day, self._open))[served]
        if not self._closes or not late.size or (late > 0).mean() <= _SERVED_LATE:
            return 0
        needed = math.ceil(np.quantile(late, 1 - _SERVED_LATE / 4) / self.grid.length)
        return min(needed, self.grid.per_day - self._open)

    def _counts(self, rows: slice | Indices) -> tuple[Floats, Floats, int]:
        """Arrivals by period and class, the seconds watched by period, and the closures."""
        counts = np.zeros((self.grid.per_day, len(self._log.class_names)))
        np.add.at(counts, (self._period[rows], self._log.class_index[rows]), 1)
        return counts[: self._counted], *days.exposure(
            self._log.arrival[rows], self.grid, self._counted
        )

    def _note_closures(self, closures: int) -> None:
        if closures:
            self.notes.append(
                f"Silences taken as closures, and left out of the rates: {closures:,}."
            )

    def _as_given(self, staff: Floats) -> Floats:
        """`staff` by period of a day, with the user's number, and nobody on an unattended night."""
        staff = np.full((len(staff), 1), self._servers, float) if self._servers else staff.copy()
        if not self._closes and self._open < self.grid.per_day:
            midway = (self._open + self.grid.per_day) / 2
            nights = self.grid.time_of(np.unique(self._day), 0) + midway * self.grid.length
            if self._server_counts.unattended(nights.astype(float)):
                staff[self._open :] = 0
        return staff

    def _schedule(self, rates: Floats, staff: Floats, day: str = "") -> Schedule:
        starts_at = f"{day} {self.grid.clock(0)}".strip()
        period = self.grid.length / self._seconds
        return Schedule(rates, staff, self._hours, self.notes, period, self._closes, starts_at)

    def daily(self, one_rate: bool, rostered: bool) -> Schedule:
        counts, watched, closures = self._counts(slice(None))
        self._note_closures(closures)
        staff, sure = self._server_counts.estimate(
            lambda t: self.grid.place(t)[1], self.grid.per_day
        )
        staff, sure = self._as_given(staff)[: self._counted], sure[: self._counted]
        staff_varies = any(_differ(own[seen]) for own, seen in zip(staff.T, sure.T, strict=False))
        varies = staff_varies or days.rates_vary(counts, watched) or not staff.all()
        rates = counts / np.maximum(watched, 1)[:, None] * self._seconds
        if one_rate or not varies:
            rates = counts.sum(axis=0)[None] / watched.sum() * self._seconds
            steady = _steady_staff(self._server_counts, self._servers)
            # Only a schedule can say that each day starts empty and ends.
            seen_to_close = self._closes and len(np.unique(self._day)) > 1 and self._open > 1
            # One whole number is too coarse to calibrate to a log of some size.
            to_calibrate = (steady % 1).any() and len(self._day) >= _WORTH_CALIBRATING
            if one_rate or not (seen_to_close or rostered or to_calibrate):
                return Schedule(rates, steady, self._hours, self.notes)
            rates = np.repeat(rates, self._counted, axis=0)
            # A trace of each period's own count lets calibration move the periods one by one.
            staff = steady + _TRACE * (staff - steady) * (steady % 1 != 0)
        if overtime := self._overtime():
            self.notes.append(
                "Those who waited at closing time were still served, so the day goes on without "
                f"arrivals until {self.grid.clock(self._open + overtime)}."
            )
        more = ((0, overtime), (0, 0))
        if len(rates) + overtime == 1:
            return Schedule(rates, staff, self._hours, self.notes)
        return self._schedule(np.pad(rates, more), np.pad(staff, more, mode="edge"))

    def weekly(self, week: Week) -> Schedule:
        groups, per_day = week.groups(), self.grid.per_day
        group_of = np.array([next(g for g, own in enumerate(groups) if d in own) for d in range(7)])

        def slot_of(times: Floats) -> Indices:
            day, period = self.grid.place(times)
            return group_of[days.weekday(day)] * per_day + period

        estimates = self._server_counts.estimate(slot_of, len(groups) * per_day)[0]
        rates = np.zeros((len(groups), per_day, len(self._log.class_names)))
        staff = np.array([self._as_given(part) for part in np.split(estimates, len(groups))])
        closures, overtime = 0, max(self._overtime(), 1)
        for group, weekdays in enumerate(groups):
            if weekdays[0] in week.open_days:
                rows = np.flatnonzero(group_of[days.weekday(self._day)] == group)
                counts, watched, found = self._counts(rows)
                rates[group, : len(counts)] = counts / np.maximum(watched, 1)[:, None]
                closures += found
            if self._closes:
                _keep_to_hours(rates[group], staff[group], overtime)
        self._note_closures(closures)
        self.notes.append(
            f"The cycle is a week, with rates for {'; '.join(map(_named, groups))}. --cycle day "
            "averages them into one day."
        )
        rates, staff = np.vstack(list(rates[group_of])), np.vstack(list(staff[group_of]))
        last = np.flatnonzero(staff.any(axis=1))[-1] + 1 if self._closes else len(staff)
        return self._schedule(rates[:last] * self._seconds, staff[:last], WEEKDAYS[0])


def _keep_to_hours(rates: Floats, staff: Floats, overtime: int) -> None:
    """Close one day of a week outside its own hours, once its last shift has emptied the queue."""
    busy = np.flatnonzero(~days.is_quiet(rates.sum(axis=1)) & rates.any(axis=1))
    opens, closes = (busy[0], busy[-1] + 1) if len(busy) else (0, 0)
    rates[:opens], rates[closes:], staff[:opens], staff[closes:] = 0, 0, 0, 0
    staff[closes : closes + overtime] = staff[closes - 1]
