"""The compiled functions that Python calls, each over a range of copies."""

import functools
import sys
from typing import Any

from numba.core import event, types

from mcq_gym.engine import state
from mcq_gym.engine.addresses import rule_at, system_at
from mcq_gym.engine.dispatch import choose, longest_waiting
from mcq_gym.engine.dynamics import advance, start_empty, total_cost
from mcq_gym.engine.jit import entry_point, inlined
from mcq_gym.engine.lookahead import fetch_customers, fetch_neighbours_and_events
from mcq_gym.engine.observation import observe


@entry_point
def run(system: Any, rule_addresses: Any, first: int, last: int, budget: int, act: bool) -> int:
    """Advance the copies that have more to do, after taking their actions if `act`.

    Returns how many are unfinished.
    """
    rule = rule_at(rule_addresses, 0)
    unfinished = 0
    # Calls go up and down in turn, to begin with the copies that are still in the cache.
    turn = system_at(system, first).clock
    turn.backwards = not turn.backwards
    start, stride = (last - 1, -1) if turn.backwards else (first, 1)
    for place in range(last - first):
        copy = start + place * stride
        s = system_at(system, copy)
        if act:
            if place + 2 < last - first:
                fetch_customers(system_at(system, copy + 2 * stride))
                fetch_neighbours_and_events(system_at(system, copy + stride))
            _take_action(s)
        if s.clock.status >= state.RUNNING:
            s.clock.status, budget = advance(s, rule, budget)
            if s.clock.status < state.RUNNING:
                _report(s)
            else:
                unfinished += 1
    return unfinished


@inlined
def _take_action(s: Any) -> None:
    s.outcome.masked = False
    if s.clock.status == state.AT_CHOICE:
        s.clock.choice = s.action[0]
        if s.classes[s.action[0]].queue == 0:
            s.clock.choice, s.outcome.masked = longest_waiting(s), True
    s.clock.status = state.RUNNING


@inlined
def _report(s: Any) -> None:
    clock, cost = s.clock, total_cost(s)
    s.outcome.cost, clock.reported_cost = cost - clock.reported_cost, cost
    s.outcome.elapsed, clock.reported_time = clock.now - clock.reported_time, clock.now
    regret = s.outcome.cost - s.setup.baseline * s.outcome.elapsed
    s.outcome.reward = -regret / s.setup.reward_scale
    s.outcome.ended = clock.status == state.AT_END
    observe(s)
    nothing_to_choose = clock.waiting == clock.urgent_waiting
    for kind in range(len(s.classes)):
        group = s.classes[kind]
        s.mask[kind] = (group.queue > 0) & (group.urgent == 0) | nothing_to_choose


@entry_point
def restart(system: Any, copies: Any, seeds: Any) -> None:
    for place in range(len(copies)):
        s = system_at(system, copies[place])
        start_empty(s, seeds[place])
        s.clock.status = state.AT_END
        _report(s)


@entry_point
def choose_in_states(
    system: Any, rule_addresses: Any, queue: Any, busy: Any, wait: Any, period: Any, chosen: Any
) -> int:
    """The rule's choice in each given state, using copy 0 as scratch space.

    Stops at the first row that needs a larger table, and returns the number of rows done.
    """
    s, rule = system_at(system, 0), rule_at(rule_addresses, 0)
    for row in range(len(chosen)):
        s.clock.period = period[row]
        for kind in range(len(s.classes)):
            s.classes[kind].queue, s.classes[kind].busy = queue[row, kind], busy[row, kind]
            s.customers[kind].arrived = -wait[row, kind]
        chosen[row] = choose(s, rule)
        if chosen[row] == state.NO_CLASS:
            return row
    return len(chosen)


class _CompilingNotice(event.Listener):
    """Speaks when Numba really compiles, which it does not when the cache has the code."""

    said = False

    def on_start(self, _: Any) -> None:
        if not self.said:
            self.said = True
            print("mcq-gym: compiling the engine; later runs start at once...", file=sys.stderr)

    def on_end(self, _: Any) -> None:
        pass


@functools.cache
def ensure_compiled() -> None:
    """Load the engine from Numba's cache, or compile it and say so."""
    ints, counts, whole = types.int64[::1], types.int64[:, ::1], types.int64
    signatures = [
        (run, (ints, ints, whole, whole, whole, types.boolean)),
        (restart, (ints, ints, types.uint64[::1])),
        (choose_in_states, (ints, ints, counts, counts, types.float64[:, ::1], ints, ints)),
    ]
    with event.install_listener("numba:compile", _CompilingNotice()):
        for function, signature in signatures:
            function.compile(signature)
