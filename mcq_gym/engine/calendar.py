"""A calendar of events, as a tournament tree.

Every slot is a leaf, every node holds the earlier of its two children, and node 1 holds the next
event. Setting or cancelling a slot replays one path of fixed length with no branch to mispredict,
and a cancelled event leaves nothing behind. An event's tag is its label and then its slot. A label
begins with the class, so simultaneous events come out by class.
"""

import numpy as np

from mcq_gym.engine.intrinsics import bits_of, float_of, i64, item_at, pick, sorts_before, u32, u64
from mcq_gym.engine.jit import inlined
from mcq_gym.engine.state import Array, Event
from mcq_gym.engine.views import Stored, dtype_of, staggered

# Most events lose within these, so one test of whether any node above changes is seldom
# mispredicted.
_NEAR_LEVELS = 4
FEWEST_DISTANT_SLOTS = 2**_NEAR_LEVELS
_NODE = dtype_of(Event).itemsize  # kernels name a node by its offset in bytes, which saves shifts


def new_calendars(copies: int, slots: int) -> Stored:
    leaves = 1 << (slots - 1).bit_length()
    calendars = staggered(copies, 2 * leaves, dtype_of(Event))
    calendars["time"] = np.inf
    return calendars


def doubled(calendars: Stored) -> Stored:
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
def clear(calendar: Array[Event]) -> None:
    for event in calendar:
        event.time = np.inf
        event.tag = 0


@inlined
def _play(calendar: Array[Event], node: int, key: int, tag: int) -> tuple[int, int, int]:
    """Put an event in a node. Returns its parent, and the earlier of it and its sibling."""
    own, rival = item_at(calendar, node), item_at(calendar, node ^ _NODE)
    rival_key, rival_tag = bits_of(rival.time), i64(rival.tag)
    own.time, own.tag = float_of(key), tag
    beaten = sorts_before(rival_key, rival_tag, key, tag)
    return node >> 1 & -_NODE, pick(beaten, rival_key, key), pick(beaten, rival_tag, tag)


@inlined
def _replay(calendar: Array[Event], node: int, key: int, tag: int) -> None:
    while node > _NODE:
        node, key, tag = _play(calendar, node, key, tag)
    calendar[1].time, calendar[1].tag = float_of(key), tag


@inlined
def _leaf(calendar: Array[Event], slot: int) -> int:
    return len(calendar) * (_NODE // 2) + i64(slot) * _NODE


@inlined
def schedule(calendar: Array[Event], slot: int, label: int, time: float) -> None:
    _replay(calendar, _leaf(calendar, slot), bits_of(time), i64(label) << 32 | i64(slot))


@inlined
def schedule_distant(calendar: Array[Event], slot: int, label: int, time: float) -> None:
    """`schedule`, but quicker if neither this event nor the one that it replaces comes soon."""
    node, key, tag = _leaf(calendar, slot), bits_of(time), i64(label) << 32 | i64(slot)
    for _ in range(_NEAR_LEVELS):
        node, key, tag = _play(calendar, node, key, tag)
    held = item_at(calendar, node)
    if (key != bits_of(held.time)) | (tag != i64(held.tag)):
        _replay(calendar, node, key, tag)


@inlined
def time_in(calendar: Array[Event], slot: int) -> float:
    return item_at(calendar, _leaf(calendar, slot)).time


@inlined
def label_in(calendar: Array[Event], slot: int) -> int:
    return u32(item_at(calendar, _leaf(calendar, slot)).tag >> u64(32))


@inlined
def next_time(calendar: Array[Event]) -> float:
    return calendar[1].time


@inlined
def next_event(calendar: Array[Event]) -> tuple[int, int]:
    """The slot and the label of the next event."""
    tag = calendar[1].tag
    return u32(tag), u32(tag >> u64(32))
