"""Reading off the running system what `model.layout.Layout` says that an agent sees."""

import math

from mcq_gym.engine.intrinsics import i64, u32, u64
from mcq_gym.engine.jit import inlined
from mcq_gym.engine.starts import busy_on, class_of, is_possible
from mcq_gym.engine.state import System
from mcq_gym.model.layout import Quantity


@inlined
def head_wait(s: System, class_index: int) -> float:
    """How long the first in a queue has waited. It means nothing for an empty queue."""
    return s.clock.now - s.customers[s.customers[class_index].behind].arrived


@inlined
def _measured(s: System, quantity: int, place: int) -> float:
    """A quantity, for the class, skill or pool with this number."""
    if quantity == Quantity.QUEUE.value:
        return float(s.classes[place].queue)
    if quantity == Quantity.BUSY.value:
        return float(busy_on(s, place))
    if quantity == Quantity.WAIT.value:
        return head_wait(s, place) * float(min(s.classes[place].queue, u32(1)))
    if quantity == Quantity.FREE.value:
        return float(max(i64(s.pools[place].size) - i64(s.pools[place].busy), 0))
    if quantity == Quantity.PERIOD.value:
        return float(s.clock.period)
    return max(1 - (s.clock.period_end - s.clock.now) / s.setup.period_length, 0.0)


@inlined
def observe(s: System) -> None:
    for block in s.blocks:
        quantity, start, squashed, high = block.quantity, block.start, block.squashed, block.high
        for place in range(u32(0), block.length):
            entry = u64(start) + u64(place)
            x = _measured(s, quantity, u32(place)) * s.per_unit[entry]
            if squashed:
                z = math.sqrt(max(x, 0.0)) - s.centres[entry]
                s.observation[entry] = z * high / (high + abs(z))
            else:
                s.observation[entry] = min(x, high)


@inlined
def show_mask(s: System) -> None:
    """The allowed actions, or all of them where none is."""
    anything = s.setup.idling
    for place in range(len(s.skill_specs)):
        skill = u32(place)
        possible = is_possible(s, skill) if s.pooled else s.classes[skill].queue > 0
        allowed = possible & (s.class_specs[class_of(s, skill)].urgent == 0)
        s.mask[skill] = allowed
        anything |= allowed
    for action in range(len(s.skill_specs) * anything, len(s.mask)):
        s.mask[u64(action)] = True
