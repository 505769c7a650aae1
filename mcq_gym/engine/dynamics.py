"""The queue itself: arrivals, services and abandonments, written once.

`s` is one copy of a system.
"""

import numpy as np

from mcq_gym.engine import calendar, state, visits
from mcq_gym.engine.dispatch import choose, vetted
from mcq_gym.engine.intrinsics import i64, u32, u64
from mcq_gym.engine.jit import inlined, kernel, pasted
from mcq_gym.engine.starts import can_start, class_of, forced_start, mark, pool_of
from mcq_gym.engine.state import BLOCK, DRAWS, GAP, NO_ACTION, PATIENCE, SERVICE, Rule, System
from mcq_gym.engine.ties import ROUNDING, as_typed
from mcq_gym.engine.variates import fill, stream_for
from mcq_gym.engine.waits import NOT_SERVED, note

_MASK_STREAM = 2**32  # a number that no class's stream has


@pasted
def advance(s: System, rule: Rule, budget: int) -> tuple[int, int]:
    """Run to the next choice that `rule` leaves open, to `clock.until`, or for `budget` moves.

    Returns the reason for stopping and the budget left. Stopping changes nothing that follows.
    """
    status, until = state.RUNNING, as_typed(s, s.clock.until)
    while budget > 0 and status == state.RUNNING:
        budget -= 1
        status = start_or_hold(s, rule) if can_start(s) else take_next_event(s, until)
    return status, budget


@pasted
def take_next_event(s: System, until: float) -> int:
    """Returns the status."""
    clock = s.clock
    completion = calendar.next_time(s.completions)
    deadline = calendar.next_time(s.deadlines)
    arrival, reach = calendar.next_time(s.arrivals), s.setup.tie_reach
    now = min(completion, min(deadline, arrival))
    # The order of these tests is the order of simultaneous events.
    if now * reach >= min(clock.period_end, until):
        return reach_boundary(s, until)
    clock.now = max(clock.now, now)
    if s.pooled:
        clock.holding = False
    if completion <= min(deadline, arrival) * reach:
        complete(s)
    elif deadline <= arrival * reach:
        slot, class_index = calendar.next_event(s.deadlines)
        abandon(s, class_index, slot)
    elif not arrive(s):
        return state.NEEDS_ROOM
    return state.RUNNING


@inlined
def start_or_hold(s: System, rule: Rule) -> int:
    """Make the forced start, or the one that the rule or the agent chooses. Returns the status."""
    clock, action = s.clock, forced_start(s)
    if action == NO_ACTION:
        asked = rule.header.method == state.ASK
        action, clock.choice = clock.choice if asked else choose(s, rule), NO_ACTION
        if action == NO_ACTION:
            return state.AT_CHOICE if asked else state.NEEDS_RULE_TABLE
        clock.choices += 1
        if rule.header.ignores_masks:
            action = vetted(s, action)
    if s.pooled and action == len(s.skill_specs):
        clock.holding = True
    else:
        serve_head(s, u32(action))
    return state.RUNNING


@inlined
def arrive(s: System) -> bool:
    """Admit the next arrival, unless an array must grow first."""
    clock = s.clock
    _, class_index = calendar.next_event(s.arrivals)
    group = s.classes[class_index]
    if clock.waiting >= s.setup.room or group.queue + 1 >= s.class_specs[class_index].cost_length:
        return False
    # Both times are drawn whether or not they are used, so every policy meets the same customers.
    work, deadline = (
        drawn(s, class_index, SERVICE),
        as_typed(s, clock.now + drawn(s, class_index, PATIENCE)),
    )
    group.arrivals += 1
    if group.arrivals & (BLOCK - 1) == 0:
        draw_block(s, class_index)
    following = clock.now + drawn(s, class_index, GAP) * mean_gap(s, class_index)
    calendar.schedule(s.arrivals, class_index, class_index, as_typed(s, following))
    integrate(s, class_index)
    # With one pool and no idling, a free server means that nobody else waits: there is no choice.
    if not s.pooled and s.pools[0].busy < s.pools[0].size:
        start_service(s, class_index, u32(0), clock.now, deadline, work)
    else:
        group.waited += 1
        slot = join_queue(
            s, class_index, s.customers[class_index].ahead, class_index, clock.now, work, deadline
        )
        if visits.are_kept(s):
            visits.record_arrival(s, class_index, slot)
    return True


@inlined
def complete(s: System) -> None:
    server, label = calendar.next_event(s.completions)
    skill = u32(label & 0xFFFF)
    pool = pool_of(s, skill)
    free_server(s, skill, server)
    # In the paper's queue, whoever starts next takes this very server and overwrites its entry.
    if s.pooled or s.clock.waiting == 0 or pool.busy >= pool.size:
        calendar.schedule(s.completions, server, u32(0), np.inf)


@inlined
def free_server(s: System, skill: int, server: int) -> None:
    pool = pool_of(s, skill)
    integrate(s, class_of(s, skill))
    if pool.busy > pool.size:
        integrate_duty(s, pool)
    count_busy(s, skill, -1)
    s.idle_servers[top_of_stack(s, skill)] = server
    if visits.are_kept(s):
        visits.record_stop(s, skill, server)


@inlined
def abandon(s: System, class_index: int, slot: int) -> None:
    if s.setup.takes_notes:
        customer, deadline = s.customers[slot], calendar.time_in(s.deadlines, slot)
        note(s, class_index, i64(NOT_SERVED), slot, customer.arrived, deadline, customer.work)
    s.classes[class_index].abandoned += 1
    leave_queue(s, class_index, slot)


@inlined
def serve_head(s: System, skill: int) -> None:
    class_index = class_of(s, skill)
    slot = s.customers[class_index].behind
    arrived, work = s.customers[slot].arrived, s.customers[slot].work
    deadline = calendar.time_in(s.deadlines, slot)
    if s.pooled:
        at_once = arrived == s.clock.now
        if visits.are_kept(s):
            at_once &= s.waiting_visits[slot].interruptions == 0
            visits.record_start(s, skill, slot, s.idle_servers[top_of_stack(s, skill)], deadline)
        s.classes[class_index].waited -= at_once
    leave_queue(s, class_index, slot)
    start_service(s, skill, slot, arrived, deadline, work)


@inlined
def start_service(
    s: System, skill: int, slot: int, arrived: float, deadline: float, work: float
) -> None:
    class_index = class_of(s, skill)
    service = work / s.skill_specs[skill].speed if s.pooled else work
    if s.setup.takes_notes:
        note(s, class_index, i64(skill), slot, arrived, deadline, service)
    server, label = s.idle_servers[top_of_stack(s, skill)], u32(class_index << 16 | skill)
    calendar.schedule(s.completions, server, label, as_typed(s, s.clock.now + service))
    s.work_at_start[server] = work
    count_busy(s, skill, 1)


@inlined
def top_of_stack(s: System, skill: int) -> int:
    """Where `idle_servers` has the next free server of this skill's pool."""
    return pool_of(s, skill).busy + (s.skill_specs[skill].first_server if s.pooled else u32(0))


@inlined
def count_busy(s: System, skill: int, change: int) -> None:
    class_index, pool = class_of(s, skill), pool_of(s, skill)
    s.classes[class_index].busy += change
    pool.busy += change
    if s.pooled:
        own, spec = s.skills[skill], s.skill_specs[skill]
        own.busy_area += own.busy * (s.clock.now - own.since)
        own.since = s.clock.now
        own.busy += change
        s.efforts[class_index] += change * spec.effort
        mark(s.open_skills, s.pool_bits, spec.pool, pool.busy < pool.size)


@inlined
def join_queue(
    s: System,
    class_index: int,
    ahead: int,
    behind: int,
    arrived: float,
    work: float,
    deadline: float,
) -> int:
    """Put a customer between two neighbouring slots of their class's ring. Returns their own."""
    clock = s.clock
    slot = clock.free_slot
    if slot:
        clock.free_slot = s.customers[slot].behind
    else:
        slot = clock.unused_slot
        clock.unused_slot += 1
    customer = s.customers[slot]
    customer.arrived, customer.work = arrived, work
    customer.ahead, customer.behind = ahead, behind
    s.customers[ahead].behind = slot
    s.customers[behind].ahead = slot
    calendar.schedule_distant(s.deadlines, slot, class_index, deadline)
    count_waiting(s, class_index, 1)
    return slot


@inlined
def leave_queue(s: System, class_index: int, slot: int) -> None:
    clock, customer = s.clock, s.customers[slot]
    integrate(s, class_index)
    s.customers[customer.ahead].behind = customer.behind
    s.customers[customer.behind].ahead = customer.ahead
    customer.behind, clock.free_slot = clock.free_slot, slot
    calendar.schedule_distant(s.deadlines, slot, u32(0), np.inf)
    count_waiting(s, class_index, -1)


@inlined
def count_waiting(s: System, class_index: int, change: int) -> None:
    clock, group = s.clock, s.classes[class_index]
    before = i64(group.queue)
    group.queue = before + change
    clock.waiting += change
    clock.urgent_waiting += change * s.class_specs[class_index].urgent
    if s.pooled:
        mark(s.wanted_skills, s.class_bits, class_index, before + change > 0)
    else:
        clock.filled_queues += change * (min(before, before + change) == 0)


@inlined
def integrate(s: System, class_index: int) -> None:
    """Bring a class's integrals up to now. Call it before its counts change."""
    group = s.classes[class_index]
    span = s.clock.now - group.since
    group.since = s.clock.now
    group.queue_area += group.queue * span
    group.busy_area += group.busy * span
    group.holding_cost += (
        s.holding_costs[s.class_specs[class_index].cost_start + group.queue] * span
    )


@inlined
def integrate_duty(s: System, pool: state.PoolState) -> None:
    """One who finishes a customer after the shift is on duty."""
    pool.duty_area += max(pool.size, pool.busy) * (s.clock.now - pool.since)
    pool.since = s.clock.now


@inlined
def total_cost(s: System) -> float:
    total = 0.0
    for class_index in range(len(s.classes)):
        group, spec = s.classes[class_index], s.class_specs[class_index]
        rate = s.holding_costs[spec.cost_start + group.queue]
        holding = group.holding_cost + rate * (s.clock.now - group.since)
        total += holding + spec.abandon_penalty * group.abandoned
    return total


@kernel
def reach_boundary(s: System, until: float) -> int:
    """Come to the end of the run or of the period, whichever is first. Returns the status.

    Where a day closes, each call sends one customer away, until nobody is left.
    """
    clock = s.clock
    ends = until <= clock.period_end
    clock.now = max(clock.now, clock.until if ends else clock.period_end)
    day_over = clock.period + 1 == s.setup.periods and clock.period_end <= until * (1 + ROUNDING)
    if s.setup.closes and day_over:
        for class_index in range(len(s.classes)):
            if s.classes[class_index].queue > 0:
                abandon(s, u32(class_index), s.customers[class_index].behind)
                return state.RUNNING
        while not ends and calendar.next_time(s.completions) < np.inf:
            pool = pool_of(s, u32(calendar.next_event(s.completions)[1] & 0xFFFF))
            pool.overtime += calendar.next_time(s.completions) - clock.now
            complete(s)
    if ends:
        return state.AT_END
    for class_index in range(len(s.classes)):
        gap = mean_gap(s, u32(class_index))
        if gap < np.inf:
            s.gaps_left[class_index] = (
                calendar.time_in(s.arrivals, u32(class_index)) - clock.now
            ) / gap
    clock.periods_passed += 1
    enter_period(s)
    return state.RUNNING


@kernel
def enter_period(s: System) -> None:
    """Take up the period's servers and rates. The rest of each gap runs at the new rate."""
    clock, last = s.clock, s.clock.period
    clock.period = clock.periods_passed % s.setup.periods
    clock.period_end = as_typed(s, (clock.periods_passed + 1) * s.setup.period_length)
    clock.holding, clock.spare_node = False, state.ANY_NODE
    for place in range(len(s.pools)):
        pool = s.pools[place]
        integrate_duty(s, pool)
        pool.size = s.pool_sizes[clock.period * len(s.pools) + place]
        mark(s.open_skills, s.pool_bits, u32(place), pool.busy < pool.size)
    for place in range(len(s.classes)):
        class_index = u32(place)
        gap = mean_gap(s, class_index)
        if clock.periods_passed == 0 or gap != s.mean_gaps[last * len(s.classes) + class_index]:
            arrival = clock.now + s.gaps_left[class_index] * gap if gap < np.inf else np.inf
            calendar.schedule(s.arrivals, class_index, class_index, as_typed(s, arrival))


@pasted
def start_empty(s: System, seed: int) -> None:
    """Set up time 0. The clock and the counters are already zero."""
    calendar.clear(s.arrivals)
    calendar.clear(s.completions)
    calendar.clear(s.deadlines)
    for server in range(len(s.idle_servers)):
        s.idle_servers[server] = server
    visits.clear(s)
    seed_streams(s, seed)
    for class_index in range(len(s.classes)):
        ring = s.customers[class_index]
        ring.ahead = ring.behind = class_index
        draw_block(s, u32(class_index))
        s.gaps_left[class_index] = drawn(s, u32(class_index), GAP)
    s.clock.unused_slot = len(s.classes)
    s.clock.choice = NO_ACTION
    enter_period(s)


@inlined
def seed_streams(s: System, seed: int) -> None:
    s.clock.tie_stream = stream_for(seed, i64(0))
    s.clock.mask_stream = stream_for(seed, i64(_MASK_STREAM))
    for stream in range(len(s.streams)):
        s.streams[stream] = stream_for(seed, 1 + stream)


@inlined
def mean_gap(s: System, class_index: int) -> float:
    return s.mean_gaps[u64(s.clock.period * len(s.classes) + class_index)]


@inlined
def drawn(s: System, class_index: int, draw: int) -> float:
    """The next customer's gap, work or patience."""
    return s.draws[place_of_draw(s, class_index, draw)]


@inlined
def place_of_draw(s: System, class_index: int, draw: int) -> int:
    return u64(
        (class_index * BLOCK + (s.classes[class_index].arrivals & (BLOCK - 1))) * DRAWS + draw
    )


@kernel
def draw_block(s: System, class_index: int) -> None:
    """A customer's three draws lie together, so that an arrival reads one cache line."""
    for draw in range(DRAWS):
        row, first = class_index * DRAWS + draw, class_index * BLOCK * DRAWS + draw
        s.streams[row] = fill(s.draws[first:], s.samplers[row], s.quantiles, s.streams[row])
