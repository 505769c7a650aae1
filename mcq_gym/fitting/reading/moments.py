"""Dates and times of day, as people write them."""

import datetime
import math
import re
from dataclasses import dataclass
from typing import Literal

import numpy as np

from mcq_gym.errors import InputError, shown
from mcq_gym.fitting.reading.cells import Column, plain
from mcq_gym.fitting.reading.choices import OpenQuestion
from mcq_gym.fitting.reading.columns import split_unit
from mcq_gym.fitting.reading.durations import DAY, parse_numbers
from mcq_gym.numeric import Floats

DATE_ORDERS = ("dmy", "mdy", "ymd")

_EPOCH = datetime.date(1970, 1, 1).toordinal()
_SPREADSHEET_EPOCH = 25_569  # 1 January 1970 as a spreadsheet counts days
_MONTH_NAMES = (
    "january february march april may june july august september october november december"
)
_MONTHS = {
    name[:length]: str(month)
    for month, name in enumerate(_MONTH_NAMES.split(), 1)
    for length in (3, 4, None)
}
_CLOCK = re.compile(
    r"(\d\d?):([0-5]?\d)(?::([0-5]?\d(?:[.,]\d+)?))?(?!\d) ?(?:([ap])\.?m\.?)? ?"
    r"(z\b|utc|gmt)? ?(?:([+-])(\d\d?):?(\d\d)?)?"
)
_DOTTED = re.compile(r"(?<=\d )(\d\d?)\.(\d\d)\.(\d\d)(?![\d:])")  # 9.30.00, after a date
_SHORT = re.compile(r"(?:(?<=\d\d )(\d\d?)\.|\b(\d\d?)h)(\d\d)$")  # 9h30, or 9.30 after a date
_AFTERNOON, _MORNING = re.compile("下午|午後|오후"), re.compile("上午|午前|오전")
_COMPACT = re.compile(r"^((?:19|20)\d{6})[t ]?(\d\d)(\d\d)(\d\d)(?!\d)")
_LONGEST_CELL = 100  # of a time; the patterns would take long over a huge one

# Any number has a chance of 0.6 to end in 00 to 59, so 15 different ones pass once in 2,000 times.
_TYPED_EVIDENCE = 15
_TYPING_ERRORS = 0.03
# Clocks typed without a colon: what turns each into hhmmss.
_TYPED_FORMS = {"h.mm": 10_000, "hmm": 100, "hmmss": 1}


@dataclass(frozen=True)
class Moments:
    """A column's times, with NaN where there is none.

    Those of form "dated" are seconds since 1970 and those of form "clock" seconds since midnight,
    both as written. `offset` is how far that is ahead of UTC, where it is known. Those of form
    "number" count from any origin, in any unit.
    """

    form: Literal["dated", "clock", "number"]
    values: Floats
    offset: Floats


class MomentReader:
    """Reads one log's columns of times. The first to show how they are written settles it for all.

    `typed` is the form of times of day that were typed as plain numbers, such as "hmm" for 801.
    """

    def __init__(self, date_order: str | None, comma_separated: bool) -> None:
        self._order = date_order
        self._comma_separated = comma_separated
        self._serials: bool | None = None
        self.typed: str | None = None

    def read(self, column: Column) -> Moments:
        dates: dict[str, int] = {}
        cells = np.fromiter((_split(text, dates) for text in column.texts), "i8,f8,f8")
        date, clock, offset = (cells[field][column.codes] for field in ("f0", "f1", "f2"))
        timed = ~np.isnan(clock)
        untimed, counts = np.unique(column.codes[~timed], return_counts=True)
        if timed.sum() <= counts @ [_has_digit(column.texts[code]) for code in untimed]:
            return self._read_numbers(column)
        days = self._days(list(dates), column)[date]
        if (np.isnan(days) & timed).sum() * 2 > timed.sum():
            if any(map(_has_digit, dates)) and (date[timed] != dates.get("")).mean() > 0.5:
                raise InputError(
                    f"cannot read the dates in column {column}, such as "
                    f"{shown(column.texts[column.codes[timed][0]])}. Check --date-order, or write "
                    "them as 2024-01-31."
                )
            return Moments("clock", clock, offset)
        # A workbook's cell at midnight is a bare date.
        return Moments("dated", days * DAY + np.nan_to_num(clock), offset)

    def read_days(self, column: Column) -> Floats:
        """Days since 1970, for a column of dates."""
        dates: dict[str, int] = {}
        date = np.array([_split(text, dates)[0] for text in column.texts], int)[column.codes]
        return self._days(list(dates), column)[date]

    def _read_numbers(self, column: Column) -> Moments:
        values = parse_numbers(column.texts, self._comma_separated)[column.codes]
        nowhere = np.full(len(values), np.nan)
        positive = np.where(values > 0, values, np.nan)  # 0 and -1 stand for "never"
        known = values[values > 0]
        low, high = np.quantile(known, [0.01, 0.99]) if known.size else (0, 0)
        for per_second in (1, 1e3, 1e6):
            if 6e8 * per_second < low <= high < 4e9 * per_second:  # Unix time, 1989 to 2096
                return Moments("dated", positive / per_second, np.zeros(len(values)))
        if self._serials is None:
            self._serials = bool(32_000 < low <= high < min(low + 1_100, 55_000) and any(known % 1))
        if self._serials and 32_000 < low <= high < 55_000:
            return Moments("dated", np.round((positive - _SPREADSHEET_EPOCH) * DAY, 3), nowhere)
        counts_units = split_unit(column.name)[1] and "hh" not in column.name.lower()
        if self.typed is None and not counts_units:
            self.typed = _typed_form(np.unique(known))
        if self.typed and known.size:
            clock = _typed_seconds(values, self.typed)
            if np.isnan(clock[values > 0]).mean() <= _TYPING_ERRORS:
                return Moments("clock", clock, nowhere)
        return Moments("number", values, nowhere)

    def _days(self, dates: list[str], column: Column) -> Floats:
        readings = {
            order: np.array([_day(*_date_fields(text, order)) for text in dates])
            for order in ([self._order] if self._order else DATE_ORDERS)
        }
        most = max(np.isfinite(days).sum() for days in readings.values())
        valid = {order: days for order, days in readings.items() if np.isfinite(days).sum() == most}
        if "ymd" in valid and len(valid) > 1 and most:
            # 24-02-01 to 24-02-14 is a fortnight, not fourteen years.
            spans = {order: np.nanmax(days) - np.nanmin(days) for order, days in valid.items()}
            year_first = all(spans["ymd"] < span for o, span in spans.items() if o != "ymd")
            valid = {order: days for order, days in valid.items() if (order == "ymd") == year_first}
        (order, days), *others = valid.items()
        for _, other in others:
            if (differing := np.flatnonzero(np.abs(days - other) > 0)).size:
                tightest = min(valid, key=lambda o: np.nanmax(valid[o]) - np.nanmin(valid[o]))
                raise OpenQuestion(
                    f"day and month are ambiguous in column {column}, as in "
                    f"{shown(dates[differing[0]])}. Give --date-order dmy if the day comes "
                    "first, or --date-order mdy if the month does.",
                    [("date-order", tightest)],
                )
        if not others:
            self._order = order
        return days


def _typed_seconds(values: Floats, form: str) -> Floats:
    """Seconds since midnight, and NaN for a number that is no time of day in this form."""
    digits = np.round(values * _TYPED_FORMS[form], 4)
    hours, minutes, seconds = digits // 10_000, digits // 100 % 100, digits % 100
    whole = seconds % 1 == 0 if form == "hmmss" else seconds == 0
    valid = whole & (digits >= 0) & (digits <= 240_000) & (minutes < 60) & (seconds < 60)
    return np.where(valid, hours * 3600 + minutes * 60 + seconds, np.nan)


def _typed_form(different: Floats) -> str | None:
    """The form in which these numbers are times of day, known by their skipping 60 to 99."""
    for form in _TYPED_FORMS if len(different) >= _TYPED_EVIDENCE else ():
        clock = _typed_seconds(different, form)
        valid = clock[np.isfinite(clock)]
        if len(valid) >= (1 - _TYPING_ERRORS) * len(clock):
            # Round numbers, and those within one hundred, never had the chance to fail.
            hours, minutes = np.unique(valid // 3600), np.unique(valid // 60 % 60)
            return form if len(hours) > 1 and len(minutes) > 3 else None
    return None


def _has_digit(text: str) -> bool:
    return re.search(r"\d", text) is not None


def _split(cell: str, dates: dict[str, int]) -> tuple[int, float, float]:
    """The place of the cell's date in `dates`, which grows; its time of day; its offset."""
    if cell[4:14:3] in ("-- :", "--T:"):  # the usual spelling, read several times faster
        try:
            time = datetime.datetime.fromisoformat(cell)
        except ValueError:
            pass
        else:
            ahead = time.utcoffset()
            clock = time.hour * 3600 + time.minute * 60 + time.second + time.microsecond / 1e6
            offset = math.nan if ahead is None else ahead.total_seconds()
            return dates.setdefault(cell[:10], len(dates)), clock, offset
    text = _COMPACT.sub(r"\1 \2:\3:\4", plain(cell[:_LONGEST_CELL]).lower())
    match = _CLOCK.search(text) or _CLOCK.search(
        text := _SHORT.sub(r"\1\2:\3", _DOTTED.sub(r"\1:\2:\3", text))
    )
    if match is None:
        return dates.setdefault(text, len(dates)), math.nan, math.nan
    hours, minutes, seconds, half, utc, sign, offset_hours, offset_minutes = match.groups()
    if not (half or text.isascii()):
        half = "p" if _AFTERNOON.search(text) else "a" if _MORNING.search(text) else None
    hour = int(hours) % 12 + 12 * (half == "p") if half else int(hours)
    clock = hour * 3600 + int(minutes) * 60 + float((seconds or "0").replace(",", "."))
    offset = 0.0 if utc else math.nan
    if sign:
        offset = int(sign + "1") * (int(offset_hours) * 3600 + int(offset_minutes or 0) * 60)
    date = f"{text[: match.start()].removesuffix('t')} {text[match.end() :]}".strip()
    return dates.setdefault(date, len(dates)), clock, offset


def _date_fields(text: str, order: str) -> tuple[list[str], str]:
    """A date's three numbers and their order, which is `order` unless the spelling fixes it."""
    numbers = re.findall(r"\d{1,9}", text)
    months = [_MONTHS[word] for word in re.findall("[a-z]+", text) if word in _MONTHS]
    if months and len(numbers) == 2:
        return [numbers[0], months[0], numbers[1]], "ymd" if len(numbers[0]) == 4 else "dmy"
    if len(numbers) == 1 and len(digits := numbers[0]) in (6, 8):
        year_first = [digits[:-4], digits[-4:-2], digits[-2:]]
        if order == "ymd" or (len(digits) == 8 and not math.isnan(_day(year_first, "ymd"))):
            return year_first, "ymd"
        return [digits[:2], digits[2:4], digits[4:]], order
    if len(numbers) == 1 and len(numbers[0]) == 5:
        date = datetime.date.fromordinal(int(numbers[0]) - _SPREADSHEET_EPOCH + _EPOCH)
        numbers = date.isoformat().split("-")
    return numbers, "ymd" if numbers and len(numbers[0]) == 4 else order


def _day(numbers: list[str], order: str) -> float:
    try:
        year, month, day = (int(numbers[order.index(part)]) for part in "ymd")
        century = 0 if year >= 100 else 1900 if year >= 69 else 2000
        date = datetime.date(century + year, month, day)
    except (ValueError, IndexError, OverflowError):
        return math.nan
    # Exports write the likes of 1900-01-01 and 9999-12-31 for "never".
    return date.toordinal() - _EPOCH if 1900 < date.year < 2200 else math.nan
