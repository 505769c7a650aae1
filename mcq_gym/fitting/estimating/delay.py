"""A delay that every customer has, such as ringing or dispatch, told apart from the queue."""

from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np
from scipy import ndimage

from mcq_gym.fitting.reading.log import Log
from mcq_gym.numeric import Flags, Floats

_NEIGHBOURS = 21  # services around a start show how many servers were there then
_FEWEST_FREE, _FREE_SHARE = 30, 0.1  # in a queue that never empties, a few only seem to be
_LONG_TAIL = 2.75  # the 90th percentile over the median, which is 3.3 for a queue's waits
_NEARLY_ALL = 0.85
_TOP = 0.95  # a quantile, as a few who seemed to find a free server did queue
_MARGIN = 1.1  # over that quantile, to take in the rest of the delays


class Delay(NamedTuple):
    """The delay's mean and longest length, and who gave up before it was over."""

    mean: float
    longest: float
    left_early: Flags


def common_delay(log: Log) -> Delay | None:
    """The wait of those who found a server free, if nearly all of them had one.

    A server was free if fewer customers were present than were in service at once at about that
    time. Only the less crowded half of those arrivals count, since servers also take breaks. A
    wait as long as a service is no such delay, and more likely comes from a clock that is off.
    """
    served = log.service > 0
    crowding = crowding_on_arrival(log)
    free = crowding < 1
    if free.sum() < max(_FEWEST_FREE, _FREE_SHARE * len(free)):
        return None
    waits = log.wait[served][crowding <= np.median(crowding[free])]
    usual = float(np.median(waits))
    if (waits > 0).mean() < _NEARLY_ALL or usual > log.service[served].mean() / 2:
        return None
    if np.quantile(waits, 0.9) > _LONG_TAIL * usual:
        return None
    longest = _MARGIN * float(np.quantile(waits[waits <= _LONG_TAIL * usual], _TOP))
    early = log.abandoned & (log.wait <= longest)
    # A class must keep someone, or it could not be fitted.
    early &= np.bincount(log.class_index, ~early)[log.class_index] > 0
    return Delay(float(waits[waits <= longest].mean()), longest, early)


def crowding_on_arrival(log: Log) -> Floats:
    """For each who was served: the customers present, over the most in service at about then."""
    served = log.service > 0
    start = log.arrival + log.wait * log.clock_scale
    end = start + log.service * log.clock_scale
    present = _in_progress(log.arrival, end, log.arrival[served], "left")
    busy = _in_progress(start[served], end[served], start[served], "right")
    return present / np.maximum(ndimage.maximum_filter1d(busy, _NEIGHBOURS), 1)


def _in_progress(
    begin: Floats, end: Floats, times: Floats, side: Literal["left", "right"]
) -> Floats:
    """How many spans cover each time. With side "right", those that begin at it count."""
    begun = np.searchsorted(np.sort(begin), times, side)
    return (begun - np.searchsorted(np.sort(end), times, "right")).astype(float)


def queue_alone(log: Log, delay: Delay) -> Log:
    """The log of those who reached the queue, with the delay taken out of their waits."""
    own = np.where(log.wait <= delay.longest, log.wait, delay.mean)
    return replace(log, wait=np.round(log.wait - own, 9), delay=own).only(~delay.left_early)
