"""How many servers were taking customers, from the services that overlap."""

from collections.abc import Callable

import numpy as np

from mcq_gym.fitting.reading.durations import recording_step
from mcq_gym.fitting.reading.log import Log
from mcq_gym.numeric import Flags, Floats, Indices

SlotOf = Callable[[Floats], Indices]
"""From times to the stretches of the schedule in which they fall."""

_UNATTENDED = 0.9  # of the time with a queue: with nobody in service for so long, nobody was there
_STEADY = 0.9  # of the evidence must show its slot's usual number for the servers to be known
_ENOUGH = 60  # changes during a queue, for a count that varies to say much
_UNSURE = 1e-6  # keeps an estimate from passing for a whole number


class ServerCounts:
    """Nobody waits while a server is free, so those in service during a queue count the servers.

    Without a queue, the most in service at once is all that can be said. Counts that hold
    steady are known, and come as whole numbers. Others are fractions, for calibration to move.
    """

    def __init__(self, log: Log) -> None:
        scale = log.clock_scale
        # Rounding lets one service end exactly as the next begins.
        digits = 3 if log.has_clock else 6 - int(np.log10(log.service.max()))
        joined = log.arrival + log.delay * scale
        start = joined + log.wait * scale
        times = (joined, start, start + log.service * scale)
        self._arrival, self._start, self._end = (np.round(part, digits) for part in times)
        self._log = log
        self._precision = max(recording_step(log.service) * scale, 10.0**-digits)

    def estimate(self, slot_of: SlotOf, slots: int) -> tuple[Floats, Flags]:
        """The servers by slot and pool, and whether a queue there bears the estimate out."""
        if not self._log.pool_names:
            staff, sure = self._shared(slot_of, slots)
            return staff[:, None], sure[:, None]
        pools = [self._pool(pool, slot_of, slots) for pool in range(len(self._log.pool_names))]
        return np.column_stack([p[0] for p in pools]), np.column_stack([p[1] for p in pools])

    def _spells(self) -> tuple[Floats, Floats, Indices, Flags]:
        """From each change to the next: its time and length, how many are served, if any wait."""
        events = [np.sort(times) for times in (self._arrival, self._start, self._end)]
        changes = np.unique(np.concatenate(events))
        arrived, started, ended = (np.searchsorted(e, changes[:-1], "right") for e in events)
        return changes[:-1], np.diff(changes), started - ended, arrived > started

    def _shared(self, slot_of: SlotOf, slots: int) -> tuple[Floats, Flags]:
        """One pool: the mean number in service over the time with a queue."""
        times, spans, busy, queue = self._spells()
        slot, spans = slot_of(times), spans * (queue & (busy > 0))
        peak = np.ones(slots)
        np.maximum.at(peak, slot, busy)
        return _mean_count(slot, busy, spans, peak)

    def _pool(self, pool: int, slot_of: SlotOf, slots: int) -> tuple[Floats, Flags]:
        """One of several: the mean number in service as it takes someone who has waited.

        A queue says nothing of a pool that is held back from it, so only the class counts that
        most often waits for this pool.
        """
        rows = self._log.pool == pool
        start, class_index, delayed = (
            self._start[rows],
            self._log.class_index[rows],
            self._log.wait[rows] > 0,
        )
        ended = np.searchsorted(np.sort(self._end[rows]), start + self._precision, "right")
        busy = np.maximum(np.searchsorted(np.sort(start), start, "right") - ended, 1)
        slot, peak = slot_of(start), np.zeros(slots)
        np.maximum.at(peak, slot, busy)
        delayed &= class_index == np.bincount(class_index, delayed).argmax()
        return _mean_count(slot, busy, delayed.astype(float), peak)

    def unattended(self, times: Floats) -> bool:
        """Whether at nearly all of these times when customers waited, none was being served."""
        changes, _, busy, queue = self._spells()
        spell = np.searchsorted(changes, times, "right") - 1
        waiting = spell[queue[spell] & (spell >= 0)]
        return bool(waiting.size and (busy[waiting] == 0).mean() > _UNATTENDED)


def _mean_count(
    slot: Indices, busy: Indices, weights: Floats, peak: Floats
) -> tuple[Floats, Flags]:
    """By slot, the weighted mean of `busy` or else `peak`, and whether enough bears it out."""
    weight = np.bincount(slot, weights, len(peak))
    mean = np.divide(np.bincount(slot, weights * busy, len(peak)), weight, peak, where=weight > 0)
    nearest = mean.round().astype(float)
    known = weights @ (busy == nearest[slot]) >= _STEADY * weights.sum()
    if known:
        return nearest, weight > 0
    return mean + _UNSURE, np.bincount(slot, weights > 0, len(peak)) >= _ENOUGH
