"""A skill's row, filled in from the running system, and the network that all rows share.

`model.skill_rows` defines the columns, and works out `tables` for a scenario.
"""

from mcq_gym.engine.intrinsics import (
    NARROW_LANES,
    bits_of,
    f32,
    i64,
    narrow_affine_block,
    pick,
    u32,
    u64,
)
from mcq_gym.engine.jit import inlined, kernel
from mcq_gym.engine.lanes import after, lanewise
from mcq_gym.engine.networks import run_dense
from mcq_gym.engine.observation import head_wait
from mcq_gym.engine.starts import busy_on, candidates, class_of
from mcq_gym.engine.state import Array, Rule, System
from mcq_gym.model.skill_rows import columns
from mcq_gym.model.skill_rows.columns import BOUND, KNOT_BITS, KNOTS

WIDTH = len(columns.COLUMNS)
_FIXED, _BY_QUEUE, _OWN = len(columns.FIXED), len(columns.BY_QUEUE), len(columns.OWN)
_FIRST_OWN = _FIXED + _BY_QUEUE
_SLOPES = _FIRST_OWN + _OWN  # where they begin in a skill's tables, and the sums in its row
_WEIGHTS = _SLOPES + _OWN
_FIRST_KNOT = 1023 << KNOT_BITS  # the leading bits of 1.0

_copy = lanewise(_FIXED, lambda x: x)
_offset = lanewise(_BY_QUEUE, lambda a, x: (a + x).at_least(-BOUND).at_most(BOUND))
_linear = lanewise(_OWN, lambda a, b, x: (a + b * x).at_least(-BOUND).at_most(BOUND))
# 4 tanh(log(1 + x) / 4), written without a logarithm.
_about_log1p = lanewise(NARROW_LANES, lambda x: -8.0 / ((x.at_least(0.0) + 1.0).root() + 1.0) + 4.0)


@inlined
def _count(s: System) -> int:
    """Put the queues and the free servers at the end of `s.features`. Returns where they begin."""
    first = len(s.features) - len(s.classes) - len(s.pools)
    for place in range(len(s.classes)):
        s.features[u64(first + place)] = s.classes[place].queue
    for place in range(len(s.pools)):
        free = i64(s.pools[place].size) - i64(s.pools[place].busy)
        s.features[u64(first + len(s.classes) + place)] = max(free, 0)
    return first


@inlined
def _fill(
    s: System, tables: Array[float], counts: Array[float], skill: int, row: Array[float]
) -> None:
    number, period, skills = class_of(s, skill), i64(s.clock.period), len(s.skill_specs)
    group, stride = s.classes[number], _WEIGHTS + NARROW_LANES * (1 + len(counts))
    terms = after(tables, (period * skills + i64(skill)) * stride)
    knot = (bits_of(float(max(group.queue, u32(1)))) >> (52 - KNOT_BITS)) - _FIRST_KNOT
    knot += (period * len(s.classes) + i64(number)) * KNOTS
    by_queue = after(tables, i64(s.setup.periods) * skills * stride + knot * _BY_QUEUE)
    sums, busy = after(row, _SLOPES), f32(busy_on(s, skill))
    wait = f32(pick(group.queue > 0, head_wait(s, number) * s.setup.per_wait, 0.0))
    narrow_affine_block(counts, len(counts), after(terms, _WEIGHTS), sums)
    _about_log1p(sums, (sums,))
    _copy(row, (terms,))
    _offset(after(row, _FIXED), (after(terms, _FIXED), by_queue))
    own = after(terms, _FIRST_OWN), after(terms, _SLOPES), (busy, busy, f32(group.busy), wait)
    _linear(after(row, _FIRST_OWN), own)


@kernel
def show_rows(s: System) -> None:
    counts = s.features[_count(s) :]
    for skill in range(len(s.skill_specs)):
        _fill(s, s.row_tables, counts, u32(skill), s.observation[skill * WIDTH :])


@kernel
def best_row(s: System, rule: Rule) -> int:
    """The start whose row scores highest, or with idling hold, unless that score is above 0."""
    first = _count(s)
    counts, scratch = s.features[first:], s.features[:first]
    chosen, highest = len(s.skill_specs), f32(0.0)
    for skill in candidates(s):
        if s.pooled or s.classes[skill].queue > 0:
            _fill(s, rule.row_tables, counts, skill, scratch)
            score = scratch[u64(run_dense(rule, scratch))]
            better = (score > highest) | ((chosen == len(s.skill_specs)) & (not s.setup.idling))
            chosen, highest = pick(better, i64(skill), chosen), pick(better, score, highest)
    return chosen
