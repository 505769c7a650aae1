"""Under preemption, the record that follows each customer from the queue to a server and back."""

from mcq_gym.engine import state
from mcq_gym.engine.intrinsics import u32, u64
from mcq_gym.engine.jit import inlined, kernel
from mcq_gym.engine.starts import WORD
from mcq_gym.engine.state import System


@inlined
def are_kept(s: System) -> bool:
    return s.pooled and s.setup.preemption


@inlined
def ring_of(s: System, skill: int) -> int:
    """The entry of `System.served_visits` that closes this skill's ring."""
    return u32(len(s.idle_servers) + skill)


@inlined
def clear(s: System) -> None:
    for ring in range(len(s.idle_servers), len(s.served_visits)):
        s.served_visits[ring].earlier = s.served_visits[ring].later = ring


@kernel
def record_arrival(s: System, class_index: int, slot: int) -> None:
    visit = s.waiting_visits[slot]
    visit.arrived, visit.number = s.clock.now, s.classes[class_index].arrivals
    visit.work_done, visit.served_for, visit.interruptions = 0, 0, 0
    _mark_spare(s, class_index)


@kernel
def record_start(s: System, skill: int, slot: int, server: int, deadline: float) -> None:
    ring = ring_of(s, skill)
    s.served_visits[server] = s.waiting_visits[slot]
    visit, now, last = s.served_visits[server], s.clock.now, s.served_visits[ring].earlier
    visit.started, visit.waited = now, now - s.customers[slot].arrived
    visit.patience_left, visit.earlier, visit.later = deadline - now, last, ring
    s.served_visits[last].later = s.served_visits[ring].earlier = server
    s.used_skills[skill // WORD] |= u64(1) << u64(skill % WORD)
    s.clock.spare_node = state.ANY_NODE


@kernel
def record_stop(s: System, skill: int, server: int) -> None:
    visit = s.served_visits[server]
    s.served_visits[visit.earlier].later = visit.later
    s.served_visits[visit.later].earlier = visit.earlier
    s.used_skills[skill // WORD] &= ~(u64(visit.earlier == visit.later) << u64(skill % WORD))
    _mark_spare(s, len(s.classes) + s.skill_specs[skill].pool)


@inlined
def _mark_spare(s: System, node: int) -> None:
    s.clock.spare_node = node if s.clock.spare_node == state.NO_NODE else state.ANY_NODE
