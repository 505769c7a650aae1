"""Prefetching the next copies' memory while this one runs. It changes no result.

A batch is larger than the processor's cache, and a step touches each copy for only a few events.
Each of three stages reads only what the stage before has fetched, so that none of them waits.
"""

from mcq_gym.engine.intrinsics import prefetch, u32, u64
from mcq_gym.engine.jit import inlined, kernel
from mcq_gym.engine.state import BLOCK, DRAWS, Array, Event, System

STAGES = 3

_MOST_CLASSES = 8  # a step meets few of them, so fetching more would waste time
_TOP_NODES, _NODES_IN_LINE = 16, 4


@kernel
def fetch(far: System, middle: System, near: System) -> None:
    """For the copies that are three, two and one ahead."""
    classes = min(len(near.classes), _MOST_CLASSES)
    for node in range(0, _TOP_NODES, _NODES_IN_LINE):
        prefetch(far.arrivals, node)
        prefetch(far.completions, node)
        prefetch(far.deadlines, node)
    for place in range(classes):
        class_index = u32(place)
        prefetch(far.classes, class_index)
        prefetch(far.customers, class_index)
        drawn = middle.classes[class_index].arrivals & (BLOCK - 1)
        prefetch(middle.draws, (class_index * BLOCK + drawn + 1) * DRAWS)
    prefetch(middle.idle_servers, middle.pools[0].busy - 1)
    for place in range(near.setup.urgent_classes, classes):
        class_index = near.urgent_first[u64(place)]
        prefetch(middle.customers, middle.customers[class_index].ahead)
        _fetch_customer(
            middle, near, middle.customers[class_index].behind, near.customers[class_index].behind
        )
    _fetch_customer(middle, near, middle.clock.free_slot, near.clock.free_slot)
    # Nodes 2 and 3 hold the next event, and as often as not the one after it.
    for node in range(2, 4):
        _fetch_customer(
            middle, near, u32(middle.deadlines[node].tag), u32(near.deadlines[node].tag)
        )
        _fetch_path(near.completions, u32(near.completions[node].tag))


@inlined
def _fetch_customer(middle: System, near: System, slot: int, near_slot: int) -> None:
    prefetch(middle.customers, slot)
    prefetch(near.customers, near.customers[near_slot].ahead)
    prefetch(near.customers, near.customers[near_slot].behind)
    _fetch_path(near.deadlines, near_slot)


@inlined
def _fetch_path(events: Array[Event], slot: int) -> None:
    node = (len(events) >> 1) + slot
    for level in range(4):
        prefetch(events, node >> level)
