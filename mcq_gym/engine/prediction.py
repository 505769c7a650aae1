"""A rule's action for one observation, in one compiled call.

It undoes `observation.observe`, as `Layout.decode` does for a batch.
"""

from numba.core import types

from mcq_gym.engine.dispatch import choose
from mcq_gym.engine.dynamics import count_busy
from mcq_gym.engine.entry import offer_start
from mcq_gym.engine.intrinsics import f32, i64, u32, u64
from mcq_gym.engine.jit import entry_point, inlined, load
from mcq_gym.engine.starts import is_possible
from mcq_gym.engine.state import NO_ACTION, ObservedBlock, System
from mcq_gym.engine.views import rule_at, system_at
from mcq_gym.model.layout import Quantity
from mcq_gym.model.scenario import MAX_WAITING
from mcq_gym.numeric import Indices


@inlined
def _quantity(s: System, block: ObservedBlock, entry: int) -> float:
    """The quantity behind an entry, or −1 for an entry that is NaN or at the edge of its space."""
    shown, high = s.observation[entry], block.high
    if not block.squashed:
        return shown / s.per_unit[entry] if 0 <= shown <= high else -1.0
    if not abs(shown) < high:
        return -1.0
    centre = s.centres[entry]
    if shown <= f32(-centre * high / (high + centre)):  # rounding must not turn 0 into a short wait
        return 0.0
    return (shown / (1 - abs(shown) / high) + centre) ** 2 / s.per_unit[entry]


@inlined
def _restore(s: System) -> bool:
    """Put the state behind `s.observation` in place. Returns whether it is an ordinary one."""
    s.clock.period = s.clock.start_count = 0
    for block in s.blocks:
        for place in range(u32(0), block.length):
            value = _quantity(s, block, u64(block.start) + u64(place))
            if value < 0 or (value > MAX_WAITING and block.quantity != Quantity.WAIT.value):
                return False
            count = round(min(value, MAX_WAITING))
            if block.quantity == Quantity.QUEUE.value:
                s.classes[place].queue = count
            elif block.quantity == Quantity.BUSY.value:
                count_busy(s, u32(place), count - i64(s.skills[place].busy))
            elif block.quantity == Quantity.WAIT.value:
                s.customers[place].arrived = -value
            elif block.quantity == Quantity.PERIOD.value:
                s.clock.period = count % s.setup.periods
    for place in range(len(s.pools)):
        pool = s.pools[place]
        pool.size = s.pool_sizes[s.clock.period * len(s.pools) + place]
        if pool.busy > pool.size:
            return False
    return True


@entry_point
def choose_for_observation(system: Indices, policy: Indices, has_mask: bool) -> int:
    """The action for copy 0's observation, and its mask if it `has_mask`. It spoils that copy.

    Returns NO_ACTION for anything unusual, which `Simulation.choose` can still answer.
    """
    s, rule = system_at(system, 0, True), rule_at(policy, 0, True)
    skills = len(s.skill_specs)
    if not _restore(s):
        return NO_ACTION
    for skill in range(skills):
        customers = s.skill_specs[skill].class_index
        waiting = s.classes[customers].queue > 0 and not s.class_specs[customers].urgent
        if waiting and (s.mask[skill] if has_mask else is_possible(s, u32(skill))):
            offer_start(s, skill)
    if not s.clock.start_count:
        return NO_ACTION
    chosen = choose(s, rule)
    can_hold = s.setup.idling and (not has_mask or s.mask[skills] != 0)
    return chosen if chosen < skills or can_hold else NO_ACTION


def ensure_compiled() -> None:
    load(choose_for_observation, types.int64[::1], types.int64[::1], types.boolean)
