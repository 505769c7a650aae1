"""When each row's customer arrived, and how long after that other columns' times are."""

import re
from dataclasses import replace

import numpy as np

from mcq_gym.errors import InputError
from mcq_gym.fitting.reading.cells import CellType, Column
from mcq_gym.fitting.reading.choices import NONE, OpenQuestion, ReadOptions
from mcq_gym.fitting.reading.columns import given_places, rank, split_unit, stem
from mcq_gym.fitting.reading.durations import DAY, parse_numbers
from mcq_gym.fitting.reading.moments import MomentReader, Moments
from mcq_gym.fitting.reading.table import LogTable
from mcq_gym.model.clock import SECONDS_IN
from mcq_gym.numeric import Floats

SKEW = 3
"""Two systems' clocks may differ by this many seconds."""

_HOUR = 3_600
# Where more than this share of times are 0:00:00, it stands for "did not happen".
_PLACEHOLDERS = 0.02
# Where this share of stays last 8 to 16 hours, a time 11 hours before arrival is 13 hours after.
_LONG_STAYS = 0.01
_LONGEST_STAY = 366 * DAY  # a date further off than this is something else, such as a birthday
_TIMES = (CellType.DATED, CellType.CLOCK, CellType.NUMBER)


def holds_times(column: Column) -> bool:
    """Whether its cells could be moments. Whole numbers under "date" are only dates."""
    if column.cell_type is CellType.NUMBER and split_unit(column.name)[0].endswith(("date", "day")):
        return not all(text.isdigit() and len(text) in (5, 6, 8) for text in column.examples)
    return column.cell_type in _TIMES and not column.is_flag


class Timeline:
    """The moments in a table, measured from one column of arrivals.

    Attributes:
        arrival: On a clock in seconds, or as plain numbers.
        dates: The column of dates that was joined to each column of times of day.
        has_calendar: Whether the arrivals' days are real dates, with weekdays.
        first_hour: That of opening, on a 12-hour clock with no AM or PM. Otherwise 0.
    """

    def __init__(self, table: LogTable, column: Column, choices: ReadOptions) -> None:
        self.column, self._table, self._choices = column, table, choices
        self._reader = MomentReader(choices.get("date-order"), table.comma_separated)
        self._named = given_places(table.header, choices.columns)
        self._read: dict[Column, Moments] = {}
        self._after: dict[Column, Floats] = {}
        self.dates: dict[Column, Column] = {}
        self.notes: dict[Column, str] = {}
        self.arrival = self._reader.read(column)
        self._counts_from_midnight = False
        self.typed = self._reader.typed
        self.has_calendar = self.arrival.form == "dated"
        if self.arrival.form != "dated" and (date := self._arrival_date()):
            self.arrival = self._dated_arrival(date)
        if not holds_times(column) or np.isnan(self.arrival.values).all():
            raise InputError(
                f"column {column} holds no times of arrival such as 2024-01-31 9:30:00. Name "
                "another with --arrival-column."
            )
        self.first_hour = _first_of_twelve_hours(column, self.arrival)
        self.arrival = self._on_24_hours(self.arrival)

    def _on_24_hours(self, read: Moments) -> Moments:
        if not self.first_hour or read.form == "number":
            return read
        hour = read.values % DAY // _HOUR
        return replace(read, values=read.values + DAY / 2 * ((hour > 0) & (hour < self.first_hour)))

    @property
    def has_clock(self) -> bool:
        return self.arrival.form != "number"

    def _date_columns(self, column: Column) -> list[Column]:
        """Those that may date a column of times: one of its name, or else its left neighbour."""
        dates = [
            c
            for c in self._table.columns.values()
            if c is not column and c.cell_type in (CellType.DATE, CellType.DATED, CellType.NUMBER)
        ]
        own = [c for c in dates if "date" in c.name.lower() and stem(c.name) == stem(column.name)]
        return own + [
            c for c in dates if c.cell_type is CellType.DATE and c.place == column.place - 1
        ]

    def _arrival_date(self) -> Column | None:
        if "date" in self._choices.columns:
            return self._table.columns.get(self._named.get("date", -1))
        named = [
            (own, c.place, c)
            for c in self._table.columns.values()
            if c is not self.column and c.place not in self._named.values()
            if (own := rank(c.name, "date")) is not None and c.cell_type is not CellType.EMPTY
        ]
        paired = self._date_columns(self.column) if self.has_clock else []
        same_name = [c for c in paired if stem(c.name) == stem(self.column.name)]
        others = [c for c in paired if not any(w in c.name.lower() for w in ("birth", "dob"))]
        return next(iter([*same_name, *(c for *_, c in sorted(named)), *others]), None)

    def _dated_arrival(self, date: Column) -> Moments:
        days, clock = self._reader.read_days(date), self.arrival.values
        self.has_calendar = not np.isnan(days).all()
        if not self.has_calendar:  # days may be numbered
            days = parse_numbers(date.texts, self._table.comma_separated)[date.codes]
            days[(days % 1 != 0) | (np.abs(days) > 10_000)] = np.nan
        if not self.has_clock:
            self._counts_from_midnight = True
            clock = _since_midnight(self.column, clock)
        if np.isnan(days + clock).all() or np.nanmedian(clock) > 2 * DAY:
            raise OpenQuestion(
                f"columns {date} and {self.column} do not hold a date and a time of day such as "
                "2024-01-31 and 9:30:00. Name others with --date-column and --arrival-column, or "
                f"give --date-column {NONE}.",
                [("date-column", NONE)],
            )
        self.dates[self.column] = date
        return Moments("dated", days * DAY + clock, self.arrival.offset)

    def moments(self, column: Column) -> Moments:
        if column not in self._read:
            read = self._reader.read(column)
            if read.form == "number" and self._counts_from_midnight:
                read = Moments("clock", _since_midnight(column, read.values), read.offset)
            zero = read.values == 0
            if read.form == "number":
                read.values[(read.values <= 0) & (read.values < self.arrival.values)] = np.nan
            elif read.form == "dated" or zero.mean() > _PLACEHOLDERS:
                read.values[zero] = np.nan
            self._read[column] = self._on_24_hours(read)
        return self._read[column]

    def holds_moments(self, column: Column, by_name: bool = False) -> bool:
        """Whether its times follow the arrivals, and are not lengths: 0:09:30 may be either.

        If its name says that they are moments, `by_name`, it is enough that they run to hours.
        """
        if not holds_times(column):
            return False
        if column.cell_type is CellType.DATED:
            return self.has_clock
        read = self.moments(column)
        both = np.isfinite(read.values + self.arrival.values)
        if (read.form != "number") != self.has_clock or not both.any():
            return False
        values, arrival = read.values[both], self.arrival.values[both]
        if read.form == "number":
            return bool((values * self._scale(column) >= arrival).mean() > 0.5)
        if read.form == "dated" or (by_name and np.median(values) > 4 * _HOUR):
            return True
        # A moment keeps its distance from the arrival, and a length its distance from zero.
        return _spread(values - arrival) <= _spread(values)

    def _scale(self, column: Column) -> float:
        """What turns a plain-number clock into the arrivals' unit, where both name theirs."""
        own, arrivals = split_unit(column.name)[1], split_unit(self.column.name)[1]
        arrivals = arrivals or self._choices.get("unit")
        return SECONDS_IN[own] / SECONDS_IN[arrivals] if own and arrivals else 1.0

    def after_arrival(self, column: Column, role: str) -> Floats:
        """How long after each arrival its time is: in seconds, or in the plain numbers' unit."""
        if column not in self._after:
            self._after[column] = self._measure(column, role)
        return self._after[column]

    def _measure(self, column: Column, role: str) -> Floats:
        read, arrival = self.moments(column), self.arrival
        if (read.form != "number") != self.has_clock and not np.isnan(read.values).all():
            raise OpenQuestion(
                f"column {column} holds {column.cell_type.value}, but the arrivals are "
                f"{self.column.cell_type.value}. Name another with --{role}-column, or give "
                f"--{role}-column {NONE}.",
                [(f"{role}-column", NONE)],
            )
        if not self.has_clock:
            return read.values * self._scale(column) - arrival.values
        gap = read.values - arrival.values - np.nan_to_num(read.offset - arrival.offset)
        if "clock" in (read.form, arrival.form):
            gap = self._round_midnight(column, role, gap)
        if role == "start":
            gap[(gap < 0) & (gap >= -SKEW)] = 0
        return np.round(gap, 6)

    def _round_midnight(self, column: Column, role: str, gap: Floats) -> Floats:
        """By the column's own dates if it has any, and otherwise by the likelier way round."""
        forward = gap % DAY
        known = forward[np.isfinite(forward)]
        long_stays = (np.abs(known - DAY / 2) < 4 * _HOUR).sum() > max(_LONG_STAYS * len(known), 2)
        guessed = np.where(
            forward >= DAY - (_HOUR if long_stays else DAY / 2), forward - DAY, forward
        )
        flag = f"{role}-date"
        dates = self._date_columns(column) if self.has_calendar else []
        if flag in self._choices.columns:
            dates = [self._table.columns[self._named[flag]]] if flag in self._named else []
        for date in dates if self.moments(column).form == "clock" else ():
            if date is self.dates.get(self.column) and flag not in self._named:
                continue
            exact = gap + self._reader.read_days(date) * DAY
            if ((exact > -DAY) & (exact < _LONGEST_STAY)).sum() * 2 > len(known):
                self.dates[column] = date
                return np.where(np.isnan(exact), guessed, exact)
            if flag in self._named:
                raise InputError(f"--{flag}-column: {date} does not date the times in {column}.")
        if long_stays:
            self.notes[column] = (
                f"{column} has no date, so a stay of over 23 hours is read as a shorter one. "
                f"See --{flag}-column."
            )
        return guessed


def _first_of_twelve_hours(column: Column, arrival: Moments) -> int:
    """The hour of opening, if arrivals go on from 12 at 1 and never at 0 or after 12. Else 0."""
    says_which = any(re.search(r"[ap]\.?m|午|오", text.lower()) for text in column.examples)
    if arrival.form == "number" or says_which or np.isfinite(arrival.offset).any():
        return 0
    hours = set(np.unique(arrival.values[np.isfinite(arrival.values)] % DAY // _HOUR).tolist())
    if not {11, 12, 1} <= hours < set(range(1, 13)):
        return 0
    return max(set(range(1, 13)) - hours) + 1


def _since_midnight(column: Column, values: Floats) -> Floats:
    """Plain numbers beside a date, in seconds. A spreadsheet keeps them as fractions of a day."""
    unit = split_unit(column.name)[1]
    scale = SECONDS_IN[unit] if unit else np.nan if (values > 1).any() else DAY
    return np.round(values * scale, 3)


def _spread(seconds: Floats) -> float:
    """The circular variance of times of day: 0 if all are alike, and 1 if they fill the clock."""
    return float(1 - np.abs(np.exp(2j * np.pi * seconds / DAY).mean()))
