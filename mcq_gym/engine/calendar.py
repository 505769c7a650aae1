"""A calendar of events, as a tournament tree.

Every slot is a leaf, every node holds the earlier of its two children, and node 1 holds the next
event. Setting or cancelling a slot replays one path of fixed length with no branch to mispredict,
and a cancelled event leaves nothing behind. An event's tag is its class and then its slot, so
simultaneous events come out by class.
"""

from typing import Any

import numpy as np

from mcq_gym.engine.addresses import staggered
from mcq_gym.engine.intrinsics import bits_of, float_of, pick, sorts_before
from mcq_gym.engine.jit import inlined
from mcq_gym.engine.state import EVENT


def new_calendars(copies: int, slots: int) -> Any:
    leaves = 1 << (slots - 1).bit_length()
    calendars = staggered(copies, 2 * leaves, EVENT)
    calendars["time"] = np.inf
    return calendars


def doubled(calendars: Any) -> Any:
    """The same events with twice the slots: each tree becomes the left half of a new one."""
    copies, nodes = calendars.shape
    larger = new_calendars(copies, nodes)
    larger[:, 1] = calendars[:, 1]
    width = 1
    while width < nodes:
        larger[:, 2 * width : 3 * width] = calendars[:, width : 2 * width]
        width *= 2
    return larger


@inlined
def clear(calendar: Any) -> None:
    for event in calendar:
        event.time = np.inf
        event.tag = 0


@inlined
def schedule(calendar: Any, slot: int, kind: int, time: float) -> None:
    node = np.uint64((len(calendar) >> 1) + slot)
    one = np.uint64(1)
    key, tag = bits_of(time), np.int64(kind) << 32 | np.int64(slot)
    while True:
        calendar[node].time = float_of(key)
        calendar[node].tag = tag
        if node <= one:
            return
        rival = calendar[node ^ one]
        rival_key, rival_tag = bits_of(rival.time), np.int64(rival.tag)
        beaten = sorts_before(rival_key, rival_tag, key, tag)
        key, tag = pick(beaten, rival_key, key), pick(beaten, rival_tag, tag)
        node >>= one


@inlined
def cancel(calendar: Any, slot: int) -> None:
    schedule(calendar, slot, 0, np.inf)


@inlined
def time_in(calendar: Any, slot: int) -> float:
    return calendar[(len(calendar) >> 1) + slot].time


@inlined
def next_time(calendar: Any) -> float:
    return calendar[1].time


@inlined
def next_event(calendar: Any) -> tuple[Any, Any]:
    """The slot and the class of the next event."""
    tag = calendar[1].tag
    return np.uint32(tag), np.uint32(tag >> np.uint64(32))
