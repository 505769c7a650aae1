"""The compiled functions that Python calls, each over a range of copies."""

from collections.abc import Callable

from numba.core import types

from mcq_gym.engine import preemption, prefetching, state
from mcq_gym.engine.dispatch import choose
from mcq_gym.engine.dynamics import advance, count_busy, start_empty, total_cost
from mcq_gym.engine.intrinsics import u32, u64
from mcq_gym.engine.jit import entry_point, inlined, load, pasted
from mcq_gym.engine.memory import tracks_skills
from mcq_gym.engine.observation import observe, show_mask
from mcq_gym.engine.skill_rows import show_rows
from mcq_gym.engine.state import System
from mcq_gym.engine.views import rule_at, system_at
from mcq_gym.model.scenario import Scenario
from mcq_gym.numeric import Flags, Floats, Indices, Seeds

Run = Callable[[Indices, Indices, int, int, int, bool], int]

_INTS, _ROWS, _SEEDS = types.int64[::1], types.int64[:, ::1], types.uint64[::1]


@pasted
def _run(
    system: Indices, policy: Indices, first: int, last: int, budget: int, act: bool, pooled: bool
) -> int:
    """Advance the copies that have more to do, after taking their actions if `act`.

    Returns how many are unfinished.
    """
    rule = rule_at(policy, 0, pooled)
    unfinished = 0
    # Calls go up and down in turn, to begin with the copies that are still in the cache.
    turn = system_at(system, first, pooled).clock
    turn.backwards = not turn.backwards
    start, stride = (last - 1, -1) if turn.backwards else (first, 1)
    for place in range(last - first):
        copy = start + place * stride
        s = system_at(system, copy, pooled)
        if act:
            if place + prefetching.STAGES < last - first:
                prefetching.fetch(
                    system_at(system, copy + 3 * stride, pooled),
                    system_at(system, copy + 2 * stride, pooled),
                    system_at(system, copy + stride, pooled),
                )
            _take_action(s)
        if s.clock.status >= state.RUNNING:
            s.clock.status, budget = advance(s, rule, budget)
            if s.clock.status < state.RUNNING:
                _report(s)
            else:
                unfinished += 1
    return unfinished


@entry_point
def run_plain(system: Indices, rule: Indices, first: int, last: int, budget: int, act: bool) -> int:
    return _run(system, rule, first, last, budget, act, False)


@entry_point
def run_pooled(
    system: Indices, rule: Indices, first: int, last: int, budget: int, act: bool
) -> int:
    return _run(system, rule, first, last, budget, act, True)


@entry_point
def run_interrupting(
    system: Indices, policy: Indices, first: int, last: int, budget: int, _: bool
) -> int:
    """As the other two, for a rule that interrupts. It leaves no choice open to act on."""
    rule, unfinished = rule_at(policy, 0, True), 0
    for copy in range(first, last):
        s = system_at(system, copy, True)
        if s.clock.status >= state.RUNNING:
            s.clock.status, budget = preemption.advance(s, rule, budget)
            if s.clock.status < state.RUNNING:
                _report(s)
            else:
                unfinished += 1
    return unfinished


@inlined
def _take_action(s: System) -> None:
    s.outcome.masked = False
    if s.clock.status == state.AT_CHOICE:
        s.clock.choice = s.action[0]
    s.clock.status = state.RUNNING


@inlined
def _total_credit(s: System) -> float:
    """Since time 0: see `simulation.Credits`."""
    clock, total, first = s.clock, 0.0, len(s.classes)
    for class_index in range(first):
        group = s.classes[class_index]
        total += s.credits[class_index] * group.abandoned
        if not s.pooled:
            area = group.busy_area + group.busy * (clock.now - group.since)
            total += s.credits[u64(first + class_index)] * area
    for skill in range(len(s.skills) if s.pooled else 0):
        own = s.skills[skill]
        area = own.busy_area + own.busy * (clock.now - own.since)
        total += s.credits[u64(first + skill)] * area
    if s.setup.periods > 1:
        by_start = s.credits[first + len(s.skill_specs) :]
        before, after = by_start[clock.period], by_start[u64(clock.period + 1)]
        total += clock.periods_passed // s.setup.periods * by_start[s.setup.periods] + after
        total -= (after - before) * (clock.period_end - clock.now) / s.setup.period_length
    return total


@inlined
def _report(s: System) -> None:
    clock, cost = s.clock, total_cost(s)
    s.outcome.cost, clock.reported_cost = cost - clock.reported_cost, cost
    s.outcome.elapsed, clock.reported_time = clock.now - clock.reported_time, clock.now
    regret = s.outcome.cost - s.setup.baseline * s.outcome.elapsed
    if s.setup.credited:
        credit = _total_credit(s)
        regret -= credit - clock.reported_credit
        clock.reported_credit = credit
    s.outcome.reward = -regret / s.setup.reward_scale
    s.outcome.ended = clock.status == state.AT_END
    observe(s)
    if len(s.row_tables):
        show_rows(s)
    show_mask(s)


@entry_point
def restart(system: Indices, copies: Indices, seeds: Seeds) -> None:
    for place in range(len(copies)):
        s = system_at(system, copies[place], True)
        start_empty(s, seeds[place])
        s.clock.status = state.AT_END
        _report(s)


@inlined
def offer_start(s: System, skill: int) -> None:
    """In a state that a caller describes, list this start as possible."""
    s.starts[s.clock.start_count] = skill
    s.clock.start_count += 1
    pool = s.pools[s.skill_specs[skill].pool]
    pool.size = max(pool.size, u32(pool.busy + 1))  # the caller says that one is free


@entry_point
def choose_in_states(
    system: Indices,
    policy: Indices,
    queue: Indices,
    busy: Indices,
    wait: Floats,
    period: Indices,
    allowed: Flags,
    chosen: Indices,
) -> int:
    """The rule's action in each given state, among the `allowed` skills. Copy 0 is scratch space.

    Stops at the first row that needs a larger table, and returns the number of rows done.
    """
    s, rule = system_at(system, 0, True), rule_at(policy, 0, True)
    for row in range(len(chosen)):
        s.clock.period, s.clock.start_count = period[row], 0
        for class_index in range(len(s.classes)):
            s.classes[class_index].queue = queue[row, class_index]
            s.customers[class_index].arrived = -wait[row, class_index]
        for place in range(len(s.pools)):
            s.pools[place].size = s.pool_sizes[period[row] * len(s.pools) + place]
        for skill in range(len(s.skills)):
            count_busy(s, u32(skill), busy[row, skill] - s.skills[skill].busy)
        for skill in range(len(s.skills)):
            if allowed[row, skill]:
                offer_start(s, skill)
        chosen[row] = choose(s, rule)
        if chosen[row] == state.NO_ACTION:
            return row
    return len(chosen)


def ensure_compiled(scenario: Scenario, *, interrupting: bool = False) -> Run:
    """The loop for this scenario. Each of the three is compiled only once something needs it."""
    run = run_interrupting if interrupting else run_pooled if tracks_skills(scenario) else run_plain
    load(run, _INTS, _INTS, types.int64, types.int64, types.int64, types.boolean)
    load(restart, _INTS, _INTS, _SEEDS)
    return run


def ensure_chooser_compiled() -> None:
    rows = _ROWS, _ROWS, types.float64[:, ::1], _INTS, types.boolean[:, ::1]
    load(choose_in_states, _INTS, _INTS, *rows, _INTS)
