"""Choosing among the possible starts. None of them is for an urgent class."""

import math

from mcq_gym.engine import state
from mcq_gym.engine.intrinsics import bits_of, i64, pick, u32, u64
from mcq_gym.engine.jit import inlined, kernel
from mcq_gym.engine.networks import score_actions, with_own_terms
from mcq_gym.engine.observation import head_wait
from mcq_gym.engine.sampling import gumbel, next_uniform
from mcq_gym.engine.skill_rows import best_row
from mcq_gym.engine.starts import busy_on, candidates, class_of, is_possible, pool_of
from mcq_gym.engine.state import EFFORT_BITS, NO_ACTION, Array, Rule, System, TableShape
from mcq_gym.engine.variates import interpolate, uniform
from mcq_gym.numeric import HUGE

WAIT_KNOTS = 4097
_LOWEST = 1 - 2**63


@inlined
def choose(s: System, rule: Rule) -> int:
    """The rule's action, or NO_ACTION if one of its tables is too small."""
    if rule.header.method == state.BY_COUNTS:
        return _highest(s, rule, True)
    return _choose_otherwise(s, rule)


@kernel
def _choose_otherwise(s: System, rule: Rule) -> int:
    method = rule.header.method
    if method == state.BY_PRIORITIES:
        return _highest_priority(s)
    if method == state.BY_ROWS:
        return best_row(s, rule)
    if method == state.BY_LOOKUP:
        return _look_up(s, rule)
    if method >= state.BY_NETWORK:
        return _best_scored(s, rule)
    return _highest(s, rule, False)


@inlined
def _highest(s: System, rule: Rule, tabulated: bool) -> int:
    """The start of the highest value, or hold if thresholds and reserves bar them all."""
    chosen, highest, rank = len(s.skill_specs), _LOWEST, 0
    free = _free_in_all(s) if s.pooled and rule.header.counts_all_free else i64(1)
    for skill in candidates(s):
        queue, option = s.classes[class_of(s, skill)].queue, rule.options[skill]
        if tabulated:
            table, row = _table_of(s, rule, skill), _row_of(s, rule, skill)
            if row >= table.busy_limit or queue >= table.queue_limit:
                return NO_ACTION
            value = rule.values[table.start + row * table.busy_stride + queue * table.queue_stride]
        else:
            value = _priority(s, rule, skill) if queue > 0 else 0.0
        if rule.header.weighted:
            # No weight changes an infinite value, so such values still tie.
            value = pick(abs(value) < HUGE, min(value * option.weight, HUGE), value) + option.lead
        key = _sortable(value)
        better = (key > highest) & (queue > 0)
        if s.pooled:
            better |= (key == highest) & (option.rank < rank)
            better &= _is_permitted(s, rule, skill, free)
            rank = pick(better, i64(option.rank), rank)
        chosen, highest = pick(better, i64(skill), chosen), pick(better, key, highest)
    if s.pooled and rule.header.diverts and chosen < len(s.skill_specs):
        return _diverted(s, rule, u32(chosen), free)
    return chosen


@inlined
def _highest_priority(s: System) -> int:
    """The start that this copy's own priorities put first, or hold if its reserves bar them all."""
    chosen, highest = len(s.skill_specs), _LOWEST
    for skill in candidates(s):
        key = _sortable(s.priorities[skill])
        if s.pooled:
            better = (key > highest) & (_free_beside(s, skill) > i64(s.reserves[skill]))
        else:
            better = (key > highest) & (s.classes[skill].queue > 0)
        chosen, highest = pick(better, i64(skill), chosen), pick(better, key, highest)
    return chosen


@inlined
def _is_permitted(s: System, rule: Rule, skill: int, free: int) -> bool:
    """Whether no hold bars a possible start. `free` counts the servers of all pools."""
    option, class_index, busy = rule.options[skill], class_of(s, skill), i64(busy_on(s, skill))
    partner = option.partner
    while partner != skill:
        busy += busy_on(s, partner)
        partner = rule.options[partner].partner
    own = _free_beside(s, skill)
    spare = own - i64(option.reserve) - 1
    needed = i64(option.threshold) + option.step * busy - option.slide * spare
    needed -= option.ease * (free - own)
    permitted = (spare >= 0) & (free > i64(option.margin)) & (busy < option.cap)
    queue = i64(s.classes[class_index].queue)
    permitted &= (queue >= needed) & (queue <= option.ceiling)
    if rule.header.lapses:
        permitted |= head_wait(s, class_index) >= option.lapse
    return permitted


@kernel
def _diverted(s: System, rule: Rule, skill: int, free: int) -> int:
    """This start, or if its pool is short of servers, the class's fastest on one that is not."""
    chosen, first = i64(skill), len(s.skill_specs)
    if _free_beside(s, skill) > i64(rule.options[skill].divert):
        return chosen
    for other in candidates(s):
        place = i64(s.skill_specs[other].preference)
        rival = class_of(s, other) == class_of(s, skill) and place < first
        roomy = _free_beside(s, other) > i64(rule.options[other].divert)
        if rival and roomy and _is_permitted(s, rule, other, free):
            chosen, first = i64(other), place
    return chosen


@inlined
def _free_beside(s: System, skill: int) -> int:
    pool = pool_of(s, skill)
    return i64(pool.size) - i64(pool.busy)


@inlined
def _free_in_all(s: System) -> int:
    free = 0
    for pool in s.pools:
        free += max(i64(pool.size) - i64(pool.busy), 0)
    return free


@inlined
def _sortable(value: float) -> int:
    """A whole number in the same order, as compilers turn a choice between floats into a branch."""
    bits = bits_of(value)
    return pick(bits < 0, (_LOWEST - 1) - bits, bits)


@inlined
def _table_of(s: System, rule: Rule, skill: int) -> TableShape:
    place = rule.options[skill].table if s.pooled else skill
    return rule.tables[s.clock.period * rule.header.tables_per_period + place]


@inlined
def _row_of(s: System, rule: Rule, skill: int) -> int:
    class_index = class_of(s, skill)
    if s.pooled and rule.header.rows == state.CLASS_EFFORT:
        return u32((s.efforts[class_index] + (1 << (EFFORT_BITS - 1))) >> EFFORT_BITS)
    if s.pooled and rule.header.rows == state.SKILL_BUSY:
        return s.skills[skill].busy
    return s.classes[class_index].busy


@inlined
def _priority(s: System, rule: Rule, skill: int) -> float:
    method = rule.header.method
    if method == state.BY_SHARES:
        return s.shares[skill] * pool_of(s, skill).size - busy_on(s, skill)
    if method == state.AT_RANDOM:
        draw, s.clock.tie_stream = uniform(s.clock.tie_stream)
        return draw
    wait = head_wait(s, class_of(s, skill))
    if method == state.BY_WAIT:
        return wait
    table = _table_of(s, rule, skill)
    return interpolate(rule.values[table.start :][:WAIT_KNOTS], wait / (wait + table.scale))


@inlined
def _look_up(s: System, rule: Rule) -> int:
    """The action stored for these counts. Past the table's edge it may be impossible."""
    cell = 0
    for skill in range(len(s.skill_specs)):
        table = rule.tables[skill]
        cell += i64(min(busy_on(s, u32(skill)), table.busy_limit) * table.busy_stride)
    for class_index in range(len(s.classes)):
        table = rule.tables[class_index]
        cell += i64(min(s.classes[class_index].queue, table.queue_limit) * table.queue_stride)
    chosen = int(rule.values[cell])
    return chosen if _is_allowed(s, chosen) else _allowed_number(s, i64(0))


@inlined
def _best_scored(s: System, rule: Rule) -> int:
    scores = s.features[score_actions(s, rule) :]
    if rule.header.samples:
        return _drawn(s, rule, scores)
    chosen, highest, blind = NO_ACTION, _LOWEST, rule.header.ignores_masks
    skills = candidates(s)
    for place in range(len(s.mask) if blind else len(skills) + s.setup.idling):
        action, allowed = place, True
        if not blind:
            action = len(s.skill_specs)
            if place < len(skills):
                action = i64(skills[u64(place)])
                allowed = s.classes[class_of(s, u32(action))].queue > 0
        score = with_own_terms(s, rule, action, scores[u64(action)])
        key = _sortable(float(score))
        better = allowed & ((chosen == NO_ACTION) | (key > highest))
        chosen, highest = pick(better, action, chosen), pick(better, key, highest)
    return chosen


@kernel
def _drawn(s: System, rule: Rule, scores: Array[float]) -> int:
    """The highest log-chance plus Gumbel noise, as in `agents.layers.Sampling`."""
    count, best, share = len(s.mask), 0, rule.header.exploration
    for action in range(count if rule.header.explores else 0):
        best = pick(scores[action] > scores[best], action, best)
    chosen, highest = NO_ACTION, 0.0
    for action in range(count):
        draw = next_uniform(s)
        if rule.header.ignores_masks or _is_allowed(s, action):
            if rule.header.explores:
                value = math.log(share / count + (1 - share) * (action == best))
            else:
                value = float(with_own_terms(s, rule, action, scores[action]))
            value += gumbel(draw)
            if chosen == NO_ACTION or value > highest:
                chosen, highest = action, value
    return chosen


@inlined
def _is_allowed(s: System, action: int) -> bool:
    if action >= len(s.skill_specs):
        return s.setup.idling and action == len(s.skill_specs)
    return is_possible(s, u32(action))


@kernel
def _allowed_number(s: System, number: int) -> int:
    """The allowed action with this many before it. Hold is last."""
    for skill in candidates(s):
        number -= s.classes[class_of(s, skill)].queue > 0
        if number < 0:
            return i64(skill)
    return len(s.skill_specs)


@inlined
def vetted(s: System, action: int) -> int:
    """The action if it is allowed, and otherwise what the layout's version puts in its place."""
    return action if _is_allowed(s, action) else _replacement(s)


@kernel
def _replacement(s: System) -> int:
    clock = s.clock
    s.outcome.masked = True
    clock.masked += 1
    if s.setup.masks_at_random:
        count = clock.start_count + s.setup.idling if s.pooled else i64(clock.filled_queues)
        draw, clock.mask_stream = uniform(clock.mask_stream)
        return _allowed_number(s, int(draw * count))
    chosen, longest, first = 0, -1.0, 0
    for skill in candidates(s):
        class_index, place = class_of(s, skill), i64(s.skill_specs[skill].preference)
        wait = pick(s.classes[class_index].queue > 0, head_wait(s, class_index), -1.0)
        better = (wait > longest) | ((wait == longest) & (place < first))
        chosen, first = pick(better, i64(skill), chosen), pick(better, place, first)
        longest = max(wait, longest)
    return chosen
