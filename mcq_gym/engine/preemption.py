"""The event loop under a rule that interrupts: after each event, the servers are assigned anew."""

import numpy as np

from mcq_gym.engine import assignment, calendar, state, visits
from mcq_gym.engine.assignment import FROM_CLASSES, FROM_POOLS, NO_SKILL, ends_of
from mcq_gym.engine.dynamics import free_server, join_queue, serve_head, take_next_event
from mcq_gym.engine.intrinsics import i64, u32, u64
from mcq_gym.engine.jit import inlined, kernel, pasted
from mcq_gym.engine.state import Rule, System
from mcq_gym.engine.ties import ROUNDING, as_typed
from mcq_gym.engine.waits import count_wait


@pasted
def advance(s: System, rule: Rule, budget: int) -> tuple[int, int]:
    """As `dynamics.advance`. It may overspend the budget by a start for each server."""
    clock, status = s.clock, state.RUNNING
    until = as_typed(s, clock.until)
    if assignment.set_gains(s, rule):
        clock.spare_node = state.ANY_NODE
    while budget > 0 and status == state.RUNNING:
        budget -= 1
        # A customer whose work ends at this very instant is not sent back to the queue.
        due = min(calendar.next_time(s.completions), clock.period_end)
        if clock.spare_node == state.NO_NODE or due <= clock.now * (1 + ROUNDING):
            status = take_next_event(s, until)
            continue
        if clock.spare_node == state.ANY_NODE:
            budget -= _reassign_all(s, rule)
        else:
            budget -= _follow_best_path(s, clock.spare_node)
        clock.spare_node = state.NO_NODE
    return status, budget


@kernel
def _reassign_all(s: System, rule: Rule) -> int:
    """Returns the number of starts."""
    assignment.set_gains(s, rule)
    assignment.plan(s)
    starts = 0
    for skill in range(len(s.edges)):
        while s.skills[skill].busy > s.edges[skill].planned:
            _interrupt(s, u32(skill))
    for skill in range(len(s.edges)):
        while s.skills[skill].busy < s.edges[skill].planned:
            serve_head(s, u32(skill))
            starts += 1
    return starts


@inlined
def _follow_best_path(s: System, end: int) -> int:
    """Use the one new spare at this node, if that gains anything. Returns the number of starts."""
    if end < len(s.classes):
        side, spares = FROM_POOLS, i64(s.classes[end].queue)
    else:
        pool = s.pools[end - len(s.classes)]
        side, spares = FROM_CLASSES, i64(pool.size) - i64(pool.busy)
    if spares != 1:  # the spare that was there before had no use
        return 0
    paths = s.known_paths[assignment.best_paths(s, side) :]
    # Each start needs both a customer and a server, and the next interruption frees one of them.
    skill, starts = i64(paths[u64(end)].skill) if paths[u64(end)].gains else NO_SKILL, 0
    while skill != NO_SKILL:
        given_up = i64(paths[ends_of(s, u32(skill), side)[0]].skill)
        if given_up != NO_SKILL:
            _interrupt(s, u32(given_up))
        serve_head(s, u32(skill))
        starts += 1
        if given_up == NO_SKILL:
            break
        skill = i64(paths[ends_of(s, u32(given_up), side)[1]].skill)
    return starts


@inlined
def _interrupt(s: System, skill: int) -> None:
    """Send the customer who started last on this skill to the head of their queue."""
    spec, now = s.skill_specs[skill], s.clock.now
    server = s.served_visits[visits.ring_of(s, skill)].earlier
    visit, work = (
        s.served_visits[server],
        (calendar.time_in(s.completions, server) - now) * spec.speed,
    )
    visit.work_done += s.work_at_start[server] - work
    visit.served_for += now - visit.started
    visit.interruptions += 1
    s.interruptions[spec.class_index] += 1
    count_wait(s, spec.class_index, visit.waited, -1)  # it goes on
    free_server(s, skill, server)
    calendar.schedule(s.completions, server, u32(0), np.inf)
    head, deadline = s.customers[spec.class_index].behind, as_typed(s, now + visit.patience_left)
    slot = join_queue(
        s, spec.class_index, spec.class_index, head, now - visit.waited, work, deadline
    )
    s.waiting_visits[slot] = s.served_visits[server]
