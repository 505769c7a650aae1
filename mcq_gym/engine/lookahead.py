"""Fetching the next copy's memory while this one runs. It changes no result.

A batch is larger than the processor's cache, and a step touches each copy for only a few events.
"""

from typing import Any

from mcq_gym.engine import calendar
from mcq_gym.engine.intrinsics import prefetch
from mcq_gym.engine.jit import inlined

_MOST_CLASSES = 8  # a step meets few of them, so fetching more would waste time
_TOP_NODES = 16  # every step reads these, so they stay in the cache


@inlined
def fetch_next_step(s: Any) -> None:
    """The ends of the queues, the customer about to be served, and the events that are due."""
    for kind in range(min(len(s.classes), _MOST_CLASSES)):
        prefetch(s.customers, s.customers[kind].behind)
        prefetch(s.customers, s.customers[kind].ahead)
    _fetch_path(s.completions, calendar.next_event(s.completions)[0])
    _fetch_path(s.deadlines, s.customers[s.action[0]].behind)
    _fetch_path(s.deadlines, calendar.next_event(s.deadlines)[0])


@inlined
def _fetch_path(events: Any, slot: int) -> None:
    node = (len(events) >> 1) + slot
    while node >= _TOP_NODES:
        prefetch(events, node)
        node >>= 1
