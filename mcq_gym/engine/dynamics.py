"""The queue itself: arrivals, services and abandonments, written once.

`s` is one copy of a `state.System`, and `kind` is the number of a class.
"""

from typing import Any

import numpy as np

from mcq_gym.engine import calendar, state
from mcq_gym.engine.dispatch import choose, forced_class
from mcq_gym.engine.jit import inlined
from mcq_gym.engine.state import BLOCK, DRAWS, GAP, NO_CLASS, PATIENCE, SERVICE
from mcq_gym.engine.variates import fill, stream_for


@inlined
def advance(s: Any, rule: Any, budget: int) -> tuple[int, int]:
    """Run to the next choice that `rule` leaves open, to `clock.until`, or for `budget` moves.

    Returns the reason for stopping and the budget left. Stopping changes nothing that follows.
    """
    clock = s.clock
    while budget > 0:
        budget -= 1
        if clock.busy < clock.servers and clock.waiting > 0:
            if clock.urgent_waiting > 0 or clock.filled_queues == 1:
                kind = forced_class(s)
            elif rule.header.kind == state.ASK:
                kind, clock.choice = clock.choice, NO_CLASS
                if kind == NO_CLASS:
                    return state.AT_CHOICE, budget
            else:
                kind = choose(s, rule)
                if kind == NO_CLASS:
                    return state.NEEDS_RULE_TABLE, budget
            serve_head(s, np.uint32(kind))
            continue

        completion = calendar.next_time(s.completions)
        deadline = calendar.next_time(s.deadlines)
        arrival = calendar.next_time(s.arrivals)
        now = min(min(completion, deadline), arrival)
        # The order of these tests is the order of simultaneous events.
        if now >= min(clock.period_end, clock.until):
            if clock.until <= clock.period_end:
                clock.now = max(clock.now, clock.until)
                return state.AT_END, budget
            change_period(s)
            continue
        clock.now = now
        if completion == now:
            complete(s)
        elif deadline == now:
            abandon(s)
        elif not arrive(s):
            return state.NEEDS_ROOM, budget
    return state.RUNNING, budget


@inlined
def arrive(s: Any) -> bool:
    """Admit the next arrival, unless an array must grow first."""
    clock = s.clock
    _, kind = calendar.next_event(s.arrivals)
    group = s.classes[kind]
    if clock.waiting >= s.setup.room or group.queue + 1 >= group.cost_length:
        return False
    # Both times are drawn whether or not they are used, so every policy meets the same customers.
    service, patience = drawn(s, kind, SERVICE), drawn(s, kind, PATIENCE)
    group.next_draw += 1
    if group.next_draw == BLOCK:
        draw_block(s, kind)
    calendar.schedule(s.arrivals, kind, kind, clock.now + drawn(s, kind, GAP) * group.mean_gap)
    integrate(s, group)
    group.arrivals += 1
    if clock.busy < clock.servers:
        note(s, kind, clock.now, clock.now + patience, service, True)
        start_service(s, kind, service)
    else:
        group.waited += 1
        join_queue(s, kind, service, clock.now + patience)
    return True


@inlined
def complete(s: Any) -> None:
    clock = s.clock
    server, kind = calendar.next_event(s.completions)
    group = s.classes[kind]
    integrate(s, group)
    group.busy -= 1
    clock.busy -= 1
    s.idle_servers[clock.busy] = server
    # If somebody starts next, they take this very server and overwrite its entry.
    if clock.waiting == 0 or clock.busy >= clock.servers:
        calendar.cancel(s.completions, server)


@inlined
def abandon(s: Any) -> None:
    slot, kind = calendar.next_event(s.deadlines)
    s.classes[kind].abandoned += 1
    leave_queue(s, kind, slot, False)


@inlined
def serve_head(s: Any, kind: Any) -> None:
    slot = s.customers[kind].behind
    service = s.customers[slot].service
    leave_queue(s, kind, slot, True)
    start_service(s, kind, service)


@inlined
def start_service(s: Any, kind: Any, service: float) -> None:
    clock = s.clock
    calendar.schedule(s.completions, s.idle_servers[clock.busy], kind, clock.now + service)
    clock.busy += 1
    s.classes[kind].busy += 1


@inlined
def join_queue(s: Any, kind: Any, service: float, deadline: float) -> None:
    clock, group = s.clock, s.classes[kind]
    slot = clock.free_slot
    if slot:
        clock.free_slot = s.customers[slot].behind
    else:
        slot = clock.unused_slot
        clock.unused_slot += 1
    customer, last = s.customers[slot], s.customers[kind].ahead
    customer.arrived, customer.service = clock.now, service
    customer.ahead, customer.behind = last, kind
    s.customers[last].behind = slot
    s.customers[kind].ahead = slot
    calendar.schedule(s.deadlines, slot, kind, deadline)
    clock.filled_queues += group.queue == 0
    clock.urgent_waiting += group.urgent
    clock.waiting += 1
    group.queue += 1


@inlined
def leave_queue(s: Any, kind: Any, slot: Any, served: bool) -> None:
    clock, group, customer = s.clock, s.classes[kind], s.customers[slot]
    if len(s.journal):
        deadline = calendar.time_in(s.deadlines, slot)
        note(s, kind, customer.arrived, deadline, customer.service, served)
    integrate(s, group)
    s.customers[customer.ahead].behind = customer.behind
    s.customers[customer.behind].ahead = customer.ahead
    customer.behind, clock.free_slot = clock.free_slot, slot
    calendar.cancel(s.deadlines, slot)
    group.queue -= 1
    clock.waiting -= 1
    clock.urgent_waiting -= group.urgent
    clock.filled_queues -= group.queue == 0


@inlined
def integrate(s: Any, group: Any) -> None:
    """Bring a class's integrals up to now. Call it before its counts change."""
    span = s.clock.now - group.since
    group.since = s.clock.now
    group.queue_area += group.queue * span
    group.busy_area += group.busy * span
    group.holding_cost += s.holding_costs[group.cost_start + group.queue] * span


@inlined
def total_cost(s: Any) -> float:
    total = 0.0
    for kind in range(len(s.classes)):
        group = s.classes[kind]
        rate = s.holding_costs[group.cost_start + group.queue]
        holding = group.holding_cost + rate * (s.clock.now - group.since)
        total += holding + s.specs[kind].abandon_penalty * group.abandoned
    return total


@inlined
def change_period(s: Any) -> None:
    clock = s.clock
    clock.now = clock.period_end
    for kind in range(len(s.classes)):
        group = s.classes[kind]
        if group.mean_gap < np.inf:
            group.gap_left = (calendar.time_in(s.arrivals, kind) - clock.now) / group.mean_gap
    clock.periods_passed += 1
    enter_period(s)


@inlined
def enter_period(s: Any) -> None:
    """Take up the period's servers and rates. The rest of each gap runs at the new rate."""
    clock = s.clock
    clock.period = clock.periods_passed % s.setup.periods
    clock.period_end = (clock.periods_passed + 1) * s.setup.period_length
    clock.servers = s.servers[clock.period]
    for kind in range(len(s.classes)):
        group = s.classes[kind]
        mean_gap = s.mean_gaps[clock.period * len(s.classes) + kind]
        if mean_gap != group.mean_gap:
            group.mean_gap = mean_gap
            arrival = clock.now + group.gap_left * mean_gap if mean_gap < np.inf else np.inf
            calendar.schedule(s.arrivals, kind, kind, arrival)


@inlined
def start_empty(s: Any, seed: Any) -> None:
    """Set up time 0. The clock and the counters are already zero."""
    calendar.clear(s.arrivals)
    calendar.clear(s.completions)
    calendar.clear(s.deadlines)
    for server in range(len(s.idle_servers)):
        s.idle_servers[server] = server
    s.clock.tie_stream = stream_for(seed, 0)
    for stream in range(len(s.streams)):
        s.streams[stream] = stream_for(seed, 1 + stream)
    for kind in range(len(s.classes)):
        ring = s.customers[kind]
        ring.ahead = ring.behind = kind
        draw_block(s, np.uint32(kind))
        s.classes[kind].gap_left = drawn(s, np.uint32(kind), GAP)
    s.clock.unused_slot = len(s.classes)
    s.clock.choice = NO_CLASS
    enter_period(s)


@inlined
def drawn(s: Any, kind: Any, draw: int) -> float:
    """The next customer's gap, service time or patience."""
    return s.draws[(kind * DRAWS + draw) * BLOCK + s.classes[kind].next_draw]


@inlined
def draw_block(s: Any, kind: Any) -> None:
    for row in range(kind * DRAWS, (kind + 1) * DRAWS):
        block = s.draws[row * BLOCK : (row + 1) * BLOCK]
        s.streams[row] = fill(block, s.samplers[row], s.quantiles, s.streams[row])
    s.classes[kind].next_draw = 0


@inlined
def note(s: Any, kind: Any, arrived: float, deadline: float, service: float, served: bool) -> None:
    """Record, if a journal is kept, a customer who stops waiting now."""
    if len(s.journal):
        entry = s.journal[s.clock.journal_length]
        entry.kind, entry.arrived, entry.left = kind, arrived, s.clock.now
        entry.deadline, entry.service, entry.served = deadline, service, served
        s.clock.journal_length += 1
