"""A new future for the same present: each unfinished time is drawn again, given its age.

A time is drawn until one exceeds the age. That is exact for every distribution, and it is quick
because an age that needs n draws is reached by only one customer in n.
"""

import numpy as np
from numba.core import types

from mcq_gym.engine import calendar, visits
from mcq_gym.engine.dynamics import draw_block, drawn, mean_gap, place_of_draw, seed_streams
from mcq_gym.engine.intrinsics import i64, u32
from mcq_gym.engine.jit import entry_point, inlined, kernel, load
from mcq_gym.engine.state import BLOCK, DRAWS, GAP, PATIENCE, SERVICE, System
from mcq_gym.engine.ties import as_typed
from mcq_gym.engine.variates import ERLANG, fill, stream_for
from mcq_gym.engine.views import Bundle, system_at
from mcq_gym.numeric import Indices, Seeds

# No stream of a reset has these numbers, so no seed gives the original's own future.
_UNFINISHED, _LATER = 2**33, 2**33 + 1
_NOT_BEGUN = -1.0  # an age that every time exceeds, even 0
_INSTANT = 1e-12  # of the clock's time: well above the rounding in an age
_MOST_DRAWS = 2**26  # only rounding could make an age so rare, and then the time ends now
_INTS, _SEEDS = types.int64[::1], types.uint64[::1]


def redraw(system: Bundle, seeds: Seeds) -> None:
    """Give each copy the future of its seed. What is due at this instant is part of the present."""
    load(_redraw, _INTS, _SEEDS, _INTS)
    _redraw(system.addresses, seeds, np.empty(len(system["samplers"]), np.int64))


@entry_point
def _redraw(system: Indices, seeds: Seeds, unused: Indices) -> None:
    """`unused` is scratch space: by class and draw, how much of its block is left."""
    for copy in range(len(seeds)):
        s = system_at(system, copy, True)
        for row in range(len(unused)):
            unused[row] = 0
        seed_streams(s, stream_for(seeds[copy], i64(_UNFINISHED)))
        for class_index in range(len(s.classes)):
            _redraw_gap(s, u32(class_index), unused)
            _redraw_queue(s, u32(class_index), unused)
        for server in range(len(s.idle_servers)):
            _redraw_service(s, u32(server), unused)
        seed_streams(s, stream_for(seeds[copy], i64(_LATER)))
        for class_index in range(len(s.classes)):
            gap = drawn(s, u32(class_index), GAP)
            draw_block(s, u32(class_index))
            s.draws[place_of_draw(s, u32(class_index), GAP)] = gap


@inlined
def _redraw_gap(s: System, class_index: int, unused: Indices) -> None:
    """In mean gaps, which is the time in which arrivals are a renewal process."""
    now, mean = s.clock.now, mean_gap(s, class_index)
    left = (
        (calendar.time_in(s.arrivals, class_index) - now) / mean
        if mean < np.inf
        else s.gaps_left[class_index]
    )
    age = drawn(s, class_index, GAP) - left
    instant = _INSTANT * max(now / mean, float(s.classes[class_index].arrivals))
    if left > 2 * instant:
        gap = _longer_than(s, class_index, i64(GAP), age + instant, unused)
        s.draws[place_of_draw(s, class_index, GAP)], s.gaps_left[class_index] = gap, gap - age
        if mean < np.inf:
            calendar.schedule(
                s.arrivals, class_index, class_index, as_typed(s, now + (gap - age) * mean)
            )


@inlined
def _redraw_queue(s: System, class_index: int, unused: Indices) -> None:
    now, instant, slot = s.clock.now, _INSTANT * s.clock.now, s.customers[class_index].behind
    while slot != class_index:
        customer = s.customers[slot]
        done = s.waiting_visits[slot].work_done if visits.are_kept(s) else 0.0
        age = done + instant if done > 0 else _NOT_BEGUN
        customer.work = _longer_than(s, class_index, i64(SERVICE), age, unused) - done
        if calendar.time_in(s.deadlines, slot) - now > 2 * instant:
            patience = _longer_than(
                s, class_index, i64(PATIENCE), now - customer.arrived + instant, unused
            )
            calendar.schedule(
                s.deadlines, slot, class_index, as_typed(s, customer.arrived + patience)
            )
        slot = customer.behind


@inlined
def _redraw_service(s: System, server: int, unused: Indices) -> None:
    now, instant, ends = (
        s.clock.now,
        _INSTANT * s.clock.now,
        calendar.time_in(s.completions, server),
    )
    if not 2 * instant < ends - now < np.inf:
        return
    label = calendar.label_in(s.completions, server)
    spec, before = s.skill_specs[label & 0xFFFF], 0.0
    if visits.are_kept(s):
        visit = s.served_visits[server]
        before, age = visit.work_done, visit.waited - instant if visit.waited > 0 else _NOT_BEGUN
        patience = _longer_than(s, spec.class_index, i64(PATIENCE), age, unused)
        visit.patience_left = max(patience - visit.waited, 0.0)
    done = before + s.work_at_start[server] - (ends - now) * spec.speed
    work = _longer_than(s, spec.class_index, i64(SERVICE), done + instant * spec.speed, unused)
    s.work_at_start[server] = work - before
    calendar.schedule(s.completions, server, label, as_typed(s, now + (work - done) / spec.speed))


@kernel
def _longer_than(s: System, class_index: int, draw: int, age: float, unused: Indices) -> float:
    row, block = class_index * DRAWS + draw, s.draws[class_index * BLOCK * DRAWS + draw :]
    sampler = s.samplers[row]
    for _ in range(_MOST_DRAWS):
        if not unused[row]:
            s.streams[row], unused[row] = fill(block, sampler, s.quantiles, s.streams[row]), BLOCK
        unused[row] -= 1
        time = block[unused[row] * DRAWS]
        if sampler.family == ERLANG and sampler.b == 1:  # an exponential time has no memory
            return max(age, 0.0) + time
        if time > age:
            return time
    return age
