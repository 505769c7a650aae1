"""Tests of a reading against the rest of the log. All times are in one unit, and NaN if absent."""

import math

import numpy as np

from mcq_gym.numeric import Floats

_MOST = 0.8  # of rows must match: real logs have transfers, holds and slips of the pen
_RELATIVE_SLACK = 0.02
_FEWEST_ROWS = 5
_STANDARD_ERRORS = 5  # up to 125 readings are tried, so the usual two would not do
_FEWEST_STEPS = 100  # in the log, or shifted starts would fall outside it and chance seem low
_SHIFTS = (-7, -5, -4, 4, 5, 7)  # in recording steps: clear of the true handover, but as busy

# Of handovers beyond chance: what a reading needs, and how many times more than any other.
CLEAR_HANDOVERS, LEAD = 0.3, 2


def agree(first: Floats, second: Floats, slack: float) -> bool | None:
    """Whether two readings of one length match, or `None` if too few rows can tell."""
    informative = np.isfinite(first + second) & (np.fmax(first, second) > slack)
    if informative.sum() < _FEWEST_ROWS:
        return None
    gaps = np.abs(first - second)[informative]
    return bool((gaps <= slack + _RELATIVE_SLACK * np.abs(second[informative])).mean() >= _MOST)


def ratio(first: Floats, second: Floats) -> float:
    """Of their medians over the rows where both are positive, or NaN if those are too few."""
    both = (first > 0) & (second > 0)
    if both.sum() < _FEWEST_ROWS:
        return math.nan
    return float(np.median(first[both]) / np.median(second[both]))


def includes_wait(length: Floats, wait: Floats, slack: float) -> bool:
    """Whether `length` is the wait and the service together.

    A service that is independent of the wait is often shorter than it, and a total never is. So
    count the rows that are shorter, against how many would be if the lengths were shuffled. Rows
    where the two are equal, as a leaver's are, are the other sign.
    """
    rows = (length > 0) & (wait > slack)
    lengths = np.sort(length[length > 0])
    if not rows.any():
        return False
    due = np.searchsorted(lengths, wait[rows] - slack).sum() / len(lengths)
    within = np.searchsorted(lengths, wait[rows] + slack, "right").sum() / len(lengths) - due
    shorter = (length[rows] < wait[rows] - slack).sum()
    equal = (np.abs(length[rows] - wait[rows]) <= slack).sum()
    # None shorter where 10 were due has a chance of 1 in 22,000.
    return bool(shorter <= due / 20 and (due >= 10 or equal >= _FEWEST_ROWS + 5 * within))


def leaves_out_wait(length: Floats, wait: Floats, slack: float) -> bool:
    """The opposite: whether `length` is shorter than the wait about as often as if shuffled."""
    rows, lengths = (length > slack) & (wait > slack), np.sort(length[length > slack])
    due = np.searchsorted(lengths, wait[rows] - slack).sum() / max(len(lengths), 1)
    return bool(due >= 10 and (length[rows] < wait[rows] - slack).sum() > due / 2)


def is_running_sum(total: Floats, part: Floats, step: float) -> bool:
    """Whether most totals are another row's total plus their own part, beyond chance."""
    totals, before = np.unique(total[np.isfinite(total)]), (total - part)[total - part > step]

    def matching(shift: float) -> float:
        low, high = before + shift - step / 2, before + shift + step / 2
        return float((np.searchsorted(totals, high) > np.searchsorted(totals, low)).mean())

    if len(before) < _FEWEST_ROWS:
        return False
    chance = float(np.mean([matching(shift * step) for shift in _SHIFTS]))
    return matching(0) - chance > 0.5


def handovers(arrival: Floats, wait: Floats, service: Floats, step: float) -> float:
    """How far beyond chance those who waited start just as another service ends, from 0 to 1.

    In a queue they all do, but only if the waits and services are read in their true units.
    Chance is the share of such coincidences when the starts are shifted by a few `step`s, the
    precision of the times. An excess that is not significant counts as 0.
    """
    served = np.isfinite(arrival + wait) & (service > 0)
    start = (arrival + wait)[served]
    end, delayed = start + service[served], wait[served] > 0
    # A service too short to see would end whenever two customers start together.
    ends, start, end = np.sort(end[service[served] > step]), start[delayed], end[delayed]
    if len(start) < _FEWEST_ROWS or np.ptp(arrival[served]) < step * _FEWEST_STEPS:
        return 0.0

    def coinciding(shift: float, reach: float) -> float:
        low, high = start + shift - reach, start + shift + reach
        near = np.searchsorted(ends, high, "right") - np.searchsorted(ends, low)
        return float((near > ((low <= end) & (end <= high) & (end > start + step))).mean())

    best = 0.0
    for reach in (step / 2, 3 * step / 2):
        chance = float(np.mean([coinciding(shift * step, reach) for shift in _SHIFTS]))
        excess = coinciding(0, reach) - chance
        error = math.sqrt((chance * (1 - chance) + 1 / len(start)) / len(start))
        if excess > _STANDARD_ERRORS * error:
            best = max(best, excess / (1 - chance))
    return best


def crowding(arrival: Floats, wait: Floats, service: Floats) -> float:
    """The correlation of waiting long with how many were being served on arrival.

    It is weaker evidence than `handovers`, but outlasts coarse times and pauses between services.
    """
    known = np.isfinite(arrival + wait)
    served = known & (service > 0)
    start = (arrival + wait)[served]
    times = arrival[known]
    busy = np.searchsorted(np.sort(start), times) - np.searchsorted(
        np.sort(start + service[served]), times, "right"
    )
    if len(times) < 10 * _FEWEST_ROWS:
        return 0.0
    waited = wait[known] > np.median(wait[known])
    return float(np.corrcoef(busy, waited)[0, 1]) if busy.std() and waited.std() else 0.0
