"""Notes on each customer who stops waiting: the journal, the service level and a histogram."""

import numpy as np

from mcq_gym.engine.intrinsics import bits_of
from mcq_gym.engine.jit import inlined, kernel
from mcq_gym.engine.state import System
from mcq_gym.engine.ties import ROUNDING

# A bin is a float's exponent and first five binary places, so it spans 1.6% to 3.1%.
_SHIFT = 52 - 5
_FIRST, _LAST = (int(np.float64(2.0**power).view(np.int64)) >> _SHIFT for power in (-24, 12))

EDGES = np.concatenate([[0, 0], (np.arange(_FIRST, _LAST + 1) << _SHIFT).view(float), [np.inf]])
"""Of the histogram's bins, in units of `Simulation.wait_unit`. The first bin is no wait at all."""
BINS = len(EDGES) - 1

NOT_SERVED = -1


@kernel
def note(
    s: System,
    class_index: int,
    skill: int,
    slot: int,
    arrived: float,
    deadline: float,
    service: float,
) -> None:
    """`slot` is where the customer waited, and is read only under preemption."""
    now, served = s.clock.now, skill != NOT_SERVED
    resumes = s.setup.preemption and s.waiting_visits[slot].interruptions > 0
    if (
        served
        and not resumes
        and now <= (arrived + s.class_specs[class_index].target_wait) * (1 + ROUNDING)
    ):
        s.on_time[class_index] += 1
    count_wait(s, class_index, now - arrived, 1)
    if len(s.journal):
        entry = s.journal[s.clock.journal_length]
        entry.class_index, entry.skill, entry.arrived, entry.left = class_index, skill, arrived, now
        entry.deadline, entry.service, entry.served = deadline, service, served
        entry.wait_from = arrived
        if s.setup.preemption:
            visit = s.waiting_visits[slot]
            entry.number, entry.interruptions = visit.number, visit.interruptions
            entry.arrived, entry.service = visit.arrived, visit.served_for + service
        s.clock.journal_length += 1


@inlined
def count_wait(s: System, class_index: int, wait: float, change: int) -> None:
    if len(s.wait_counts):
        place = (bits_of(wait * s.setup.per_wait) >> _SHIFT) - _FIRST + 2
        s.wait_counts[class_index * BINS + min(max(place, 1), BINS - 1) * (wait > 0)] += change
