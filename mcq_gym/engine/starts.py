"""Which starts are possible: the skills whose pool has a free server and whose class has a queue.

With pools, two sets of bits track those conditions, so the work does not grow with the skills that
play no part. The paper's queue needs neither.
"""

from mcq_gym.engine.intrinsics import i64, lowest_bit, pick, u32, u64
from mcq_gym.engine.jit import inlined, pasted
from mcq_gym.engine.state import NO_ACTION, Array, PoolState, System

WORD = 64


@inlined
def class_of(s: System, skill: int) -> int:
    return s.skill_specs[skill].class_index if s.pooled else u32(skill)


@inlined
def pool_of(s: System, skill: int) -> PoolState:
    return s.pools[s.skill_specs[skill].pool if s.pooled else u32(0)]


@inlined
def busy_on(s: System, skill: int) -> int:
    return s.skills[skill].busy if s.pooled else s.classes[skill].busy


@inlined
def is_possible(s: System, skill: int) -> bool:
    pool = pool_of(s, skill)
    return (s.classes[class_of(s, skill)].queue > 0) & (pool.busy < pool.size)


@inlined
def mark(skills: Array[int], groups: Array[int], group: int, on: bool) -> None:
    """Set or clear the bits of one pool's or one class's skills."""
    for word in range(len(skills)):
        own = groups[u64(group * len(skills) + word)]
        skills[word] = pick(on, skills[word] | own, skills[word] & ~own)


@inlined
def can_start(s: System) -> bool:
    """Whether any start is possible. With pools, it lists them for `candidates`."""
    clock = s.clock
    if not s.pooled:
        return s.pools[0].busy < s.pools[0].size and clock.waiting > 0
    count = 0
    for word in range(len(s.open_skills)):
        bits = s.open_skills[word] & s.wanted_skills[word]
        while bits:
            s.starts[u64(count)] = word * WORD + lowest_bit(bits)
            bits &= bits - u64(1)
            count += 1
    clock.start_count = count
    return count > 0 and not clock.holding


@pasted  # without Numba's runtime, only a pasted kernel may return an array
def candidates(s: System) -> Array[int]:
    """At a choice, the skills to consider, in order. Some may have nobody waiting."""
    if s.pooled:
        return s.starts[: s.clock.start_count]
    return s.urgent_first[s.setup.urgent_classes :]


@inlined
def forced_start(s: System) -> int:
    """The first urgent class on its fastest free pool, or a lone start that cannot be held."""
    clock, chosen = s.clock, NO_ACTION
    if not s.pooled:
        if clock.urgent_waiting > 0 or clock.filled_queues == 1:
            for place in range(len(s.urgent_first) - 1, -1, -1):
                class_index = s.urgent_first[u64(place)]
                chosen = pick(s.classes[class_index].queue > 0, i64(class_index), chosen)
    elif clock.start_count == 1 and not s.setup.idling:
        chosen = i64(s.starts[0])
    elif clock.urgent_waiting > 0:
        first = len(s.skill_specs)
        for skill in candidates(s):
            spec = s.skill_specs[skill]
            if s.class_specs[spec.class_index].urgent and spec.preference < first:
                chosen, first = i64(skill), i64(spec.preference)
    return chosen
