"""One customer from several rows, where a log has a row for each leg of a call."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from mcq_gym.fitting.reading.cells import Column, is_blank
from mcq_gym.fitting.reading.choices import NONE, OpenQuestion
from mcq_gym.fitting.reading.columns import rank, words
from mcq_gym.fitting.reading.filters import is_direction
from mcq_gym.fitting.reading.outcomes import Labels, Verdict
from mcq_gym.fitting.reading.recorded import first_known
from mcq_gym.fitting.reading.timing import Visits
from mcq_gym.numeric import Flags, Floats, Indices

_MOSTLY = 0.7  # if more rows than this are the queue's, they are whole calls
_SOME = 0.1  # of the rows
# Between two legs, in multiples of the slack: 45 s and an hour on a clock with seconds.
_PAUSE, _LONGEST_PAUSE = 10, 800


def check_rows_apart(columns: Iterable[Column], visits: Visits, slack: float) -> None:
    """Stop if the rows that share a cell of some unused column are mostly under way together."""
    stay = np.fmax(visits.until_left, np.nan_to_num(visits.until_start) + visits.service)
    for column in filter(lambda c: c.may_group_rows, columns):
        order = np.lexsort((visits.arrival, column.codes))
        same = ~column.where(is_blank)[order][1:] & (np.diff(column.codes[order]) == 0)
        overlap = same & (np.diff(visits.arrival[order]) <= np.nan_to_num(stay[order][:-1]) + slack)
        if overlap.sum() > max(_MOSTLY * same.sum(), _SOME * len(order)):
            raise OpenQuestion(
                f"{overlap.sum():,} rows overlap in time with another that has the same {column}, "
                f"so they may be legs of one call. Give --id-column {column} to count such rows "
                f"as one customer, or --id-column {NONE} to count each.",
                [("id-column", column.name)],
            )


def with_queue_legs(labels: Labels | None, columns: Iterable[Column]) -> Labels | None:
    """A leg of the kind "Inbound Queue" or "IVR" is no service, whatever its status says."""
    for column in columns:
        if labels and (is_direction(column) or rank(column.name, "outcome") is not None):
            for word, outcome in (("queue", Verdict.WAITING), ("ivr", Verdict.IGNORED)):
                legs = column.where(partial(_has_word, word))
                if column is not labels.column and legs.mean() < _MOSTLY:
                    legs &= labels.among(Verdict.SERVED, Verdict.FINISHED)
                    labels = replace(labels, said=np.where(legs, outcome, labels.said))
    return labels


def _has_word(word: str, text: str) -> bool:
    return word in words(text).split()


@dataclass(frozen=True)
class Legs:
    """The rows in `order`, by call and then by time. Each call begins at one of `firsts`."""

    column: Column
    order: Indices
    firsts: Indices
    told: bool

    @classmethod
    def find(
        cls, ids: Sequence[Column], visits: Visits, labels: Labels | None, slack: float, told: bool
    ) -> "Legs | None":
        """Rows are legs of one call if they share an id and each begins as the last ends.

        Switchboards reuse their ids, so unless the user has `told` which column joins legs, one
        counts only if many of its repeats are like that.
        """
        length = np.fmax(visits.until_left, np.nan_to_num(visits.until_start) + visits.service)
        untimed = np.isnan(length) | (labels.among(Verdict.WAITING) if labels else False)
        reach = np.fmax(length, untimed * _LONGEST_PAUSE * slack)
        for column in ids if told else (c for c in ids if c.repeats_like_ids):
            order = np.lexsort((visits.arrival, column.codes))
            same = ~column.where(is_blank)[order][1:] & (np.diff(column.codes[order]) == 0)
            pauses = np.diff(visits.arrival[order]) - reach[order][:-1]
            linked = same & (pauses <= _LONGEST_PAUSE * slack)
            # An id that is reused every day still repeats more within a call than between calls.
            if linked.any() and (
                told or (same & (pauses <= _PAUSE * slack)).sum() * 3 > same.sum()
            ):
                return cls(column, order, np.flatnonzero(np.append(True, ~linked)), told)
        return None

    @property
    def _call(self) -> Indices:
        """Of each leg."""
        return np.repeat(np.arange(len(self.firsts)), np.diff([*self.firsts, len(self.order)]))

    def first_row(self, *preferences: Flags) -> Indices:
        """Of each call, its first leg with the first of these that any has, or else its last."""
        count = len(self.order)
        chosen = np.append(self.firsts[1:], count) - 1
        for flags in reversed(preferences):
            places = np.where(flags[self.order], np.arange(count), count)
            first = np.minimum.reduceat(places, self.firsts)
            chosen = np.where(first < count, first, chosen)
        return self.order[chosen]

    def merge(self, visits: Visits, labels: Labels | None) -> tuple[Visits, Labels | None, Indices]:
        """The visits and labels by call, and the row that decided each call's outcome.

        The wait runs until the first answered leg, or the end of the last if none was. The service
        is the time that answered legs cover, so legs that overlap are never added up. Time on any
        other leg is waiting, whatever its column.
        """
        if np.isnan(visits.until_start).all() and np.isnan(visits.service).all():
            # Each leg has only its own beginning and end.
            visits = replace(visits, service=visits.until_gone, serviced=visits.until_gone > 0)
        said = np.full(len(self.order), Verdict.BLANK) if labels is None else labels.said
        left, queueing = said == Verdict.ABANDONED, said == Verdict.WAITING
        ignored = said == Verdict.IGNORED
        answered = (said == Verdict.SERVED) | (visits.shows_service & ~(left | queueing | ignored))
        deciding = self.first_row(answered & visits.shows_service, answered, left)
        served, opening = answered[deciding], self.first_row(~ignored)

        unanswered = np.fmax(visits.until_left, visits.service)
        length = np.nan_to_num(np.where(answered | ignored, 0, unanswered))
        began = self._beginnings(visits, length, opening)
        start = np.where(answered, began + np.nan_to_num(visits.until_start), np.nan)
        talk = self._beyond_earlier_legs(start, np.where(answered, visits.service, np.nan))
        answers = (talk > 0).astype(float)
        if not self.told and (self._over(np.add, answers) > 1).sum() * 2 > served.sum():
            raise OpenQuestion(
                f"most calls have several answered rows under one {self.column}. If they are "
                f"transfers, give --id-column {self.column} to add up their services. If one is "
                "the queue's, name the column that says so with --outcome-column, and its word "
                f"with --abandoned. --id-column {NONE} counts each row as a customer.",
                [("id-column", self.column.name)],
            )
        wait = first_known(
            self._over(np.fmin, np.where(talk > 0, start, np.nan)),
            began[deciding] + np.nan_to_num(visits.until_start[deciding]),
        )
        gone = self._over(np.fmax, began + length)
        if np.isnan(visits.service).all():  # a log of events, whose last is the end
            service = np.where(served, gone - wait, np.nan)
        else:
            timed = self._over(np.fmax, talk)
            service = np.where(np.isnan(timed), np.nan, self._over(np.add, np.nan_to_num(talk)))
        alone = np.diff([*self.firsts, len(self.order)]) == 1
        merged = Visits(
            arrival=visits.arrival[opening],
            until_start=np.where(alone, first_known(visits.until_start[deciding], wait), wait),
            until_left=np.where(alone, first_known(visits.until_left, unanswered)[deciding], gone),
            until_gone=np.where(alone, visits.until_gone[deciding], gone),
            service=service,
            started=None if visits.started is None else visits.started[deciding] & served,
            serviced=served & (visits.serviced[deciding] | (~alone & (service > 0))),
        )
        if labels is not None:
            # A call whose only legs were in the queue ended there.
            verdicts = np.where(queueing[deciding], Verdict.ABANDONED, said[deciding])
            labels = Labels(labels.column, verdicts, labels.codes[deciding])
        return merged, labels, deciding

    def is_shared(self, column: Column) -> bool:
        """Whether the legs of most calls that have several agree in this column."""
        within = np.diff(self._call) == 0
        return bool((np.diff(column.codes[self.order])[within] == 0).mean() > _MOSTLY)

    def _over(self, combine: np.ufunc, values: Floats) -> Floats:
        return combine.reduceat(values[self.order], self.firsts)

    def _beyond_earlier_legs(self, start: Floats, length: Floats) -> Floats:
        """By row, the part of its span that no leg of the same call has covered before.

        A leg that is mostly covered is the same service on another line, and adds nothing.
        """
        calls = np.empty(len(start))
        calls[self.order] = self._call
        rows = np.flatnonzero(np.isfinite(start + length) & (length >= 0))
        rows = rows[np.lexsort((-length[rows], start[rows], calls[rows]))]
        new, reached, last_call = length.copy(), 0.0, -1.0
        for row in rows[np.bincount(self._call)[calls[rows].astype(int)] > 1].tolist():
            end = start[row] + length[row]
            if calls[row] == last_call and reached > start[row]:
                new[row] = end - reached if end - reached > length[row] / 2 else 0
            reached, last_call = max(reached, end) if calls[row] == last_call else end, calls[row]
        return new

    def _repeats(self, *parts: Floats) -> Flags:
        """By row, whether it has the same values as the leg before it."""
        alike = np.all([np.diff(part[self.order]) == 0 for part in parts], axis=0)
        repeats = np.zeros(len(self.order), bool)
        repeats[self.order[1:]] = alike & (np.diff(self._call) == 0)
        return repeats

    def _beginnings(self, visits: Visits, length: Floats, opening: Indices) -> Floats:
        """By row, how long after its call's arrival the leg began.

        Some logs stamp every leg with the call's time. Then a leg begins when those before it have
        ended, unless it only repeats their wait or has times of its own.
        """
        call, order = self._call, self.order
        by_clock = visits.arrival[order] - visits.arrival[opening][call]
        copied = self._repeats(visits.arrival, visits.until_left) & (visits.until_left > 0)
        # A wait that the next leg repeats is counted there.
        own = np.where(np.append(copied[order][1:], False), 0, length[order])
        before = np.cumsum(own) - own
        before -= before[self.firsts][call]
        began = np.empty(len(order))
        has_own_times = (by_clock > 0) | (visits.started is not None)
        began[order] = np.where(has_own_times, by_clock, np.round(before, 6))
        return began
