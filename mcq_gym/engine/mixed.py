"""A batch whose copies are different systems, stepped in one compiled call.

Each copy is a `Simulation` of its own, with `observe="skills"`. The call hands each its action,
runs its loop, and gathers what it shows into arrays that are padded to one number of skills.
"""

import numpy as np
from numba.core import types
from numpy.typing import NDArray

from mcq_gym.engine import state
from mcq_gym.engine.intrinsics import call_at
from mcq_gym.engine.jit import address_of, entry_point, inlined, load
from mcq_gym.engine.simulation import Copies, Masks, Outcomes, Simulation
from mcq_gym.engine.skill_rows import WIDTH
from mcq_gym.engine.state import System
from mcq_gym.engine.tables import ASK_THE_AGENT, CompiledRule
from mcq_gym.engine.views import system_at
from mcq_gym.numeric import Floats, Indices, Singles

_BUDGET = 2**20  # moves, after which a copy goes on alone and can be interrupted
_COST, _ELAPSED, _REWARD, _ENDED, _MASKED, _BACKLOG, _UNFINISHED = range(7)

Shown = tuple[Singles, Masks, Floats]  # by copy: the rows end to end, the mask, and the figures


@inlined
def _gather(s: System, shown: Shown, row: int) -> None:
    observation, mask, figures = shown[0][row], shown[1][row], shown[2][row]
    for place in range(len(s.observation)):
        observation[place] = s.observation[place]
    for skill in range(len(s.skill_specs)):
        mask[skill] = s.mask[skill]
    mask[len(mask) - 1] = s.setup.idling
    figures[_COST], figures[_ELAPSED] = s.outcome.cost, s.outcome.elapsed
    figures[_REWARD], figures[_BACKLOG] = s.outcome.reward, 0.0
    figures[_ENDED], figures[_MASKED] = s.outcome.ended, s.outcome.masked
    for number in range(len(s.classes)):
        figures[_BACKLOG] += s.classes[number].queue * s.class_specs[number].abandon_penalty


@entry_point
def _gather_one(system: Indices, shown: Shown, row: int) -> None:
    _gather(system_at(system, 0, True), shown, row)


@entry_point
def _step_each(
    systems: Indices,
    loops: Indices,
    rules: Indices,
    actions: Indices,
    standing: tuple[Floats, Indices, Floats],
    shown: Shown,
) -> int:
    """Take `actions`, or without any the `standing` priorities and reserves, until their times.

    Returns how many copies are unfinished.
    """
    unfinished, hold = 0, shown[1].shape[1] - 1
    priorities, reserves, until = standing
    for row in range(len(systems)):
        s = system_at(systems[row], 0, True)
        skills = len(s.skill_specs)
        if len(actions):
            # A padded row becomes the action after the system's own hold, which is never allowed.
            action = actions[row]
            s.action[0] = action if action < skills else skills + (action != hold)
        else:
            for skill in range(skills):
                s.priorities[skill] = priorities[row, skill]
                s.reserves[skill] = reserves[row, skill]
            s.clock.until, s.clock.holding, s.clock.status = until[row], False, state.RUNNING
        left = call_at(loops[row], (systems[row], rules[row], 0, 1, _BUDGET, len(actions) > 0))
        shown[2][row, _UNFINISHED] = left
        unfinished += left
        _gather(s, shown, row)
    return unfinished


_INTS, _TABLE, _FLOATS = types.int64[::1], types.int64[:, ::1], types.float64[:, ::1]
_SHOWN = types.Tuple((types.float32[:, ::1], types.int8[:, ::1], _FLOATS))
_STANDING = types.Tuple((_FLOATS, _TABLE, types.float64[::1]))
_NO_ACTIONS = np.zeros(0, np.int64)
_NOT_STANDING = np.zeros((0, 0)), np.zeros((0, 0), np.int64), np.zeros(0)


class MixedBatch:
    """It offers what an environment reads of a `Simulation`. Hold is always the last action.

    Args:
        skills: The most that a system may have.
        by_priorities: Whether it will `prioritise`, and not `step`.
    """

    def __init__(self, copies: int, skills: int, *, by_priorities: bool) -> None:
        self.copies, self.members = copies, dict[int, Simulation]()
        self._by_priorities = by_priorities
        self._shown = (
            np.zeros((copies, skills * WIDTH), np.float32),
            np.zeros((copies, skills + 1), np.int8),
            np.zeros((copies, _UNFINISHED + 1)),
        )
        self._attach()

    def _attach(self) -> None:
        """What a copy or a pickle must find anew."""
        load(_gather_one, _INTS, _SHOWN, types.int64)
        load(_step_each, _TABLE, _INTS, _TABLE, _INTS, _STANDING, _SHOWN)
        self._systems = np.zeros((self.copies, 0), np.int64)
        self._rules = np.tile(ASK_THE_AGENT.bundle.addresses, (self.copies, 1))
        self._loops = np.zeros(self.copies, np.int64)
        for row, member in self.members.items():
            self.put(row, member)

    def __setstate__(self, attributes: dict[str, object]) -> None:
        self.__dict__.update(attributes)
        self._shown = self._shown[0].copy(), self._shown[1].copy(), self._shown[2].copy()
        self._attach()

    def _rule_of(self, member: Simulation) -> CompiledRule:
        return member.by_priorities if self._by_priorities else ASK_THE_AGENT

    def put(self, row: int, member: Simulation) -> None:
        """Make a lone copy the batch's `row`. Call this again after moving it by other means."""
        addresses, rule = member.addresses, self._rule_of(member)
        if not self._systems.size:
            self._systems = np.zeros((self.copies, len(addresses)), np.int64)
        self.members[row], self._systems[row] = member, addresses
        self._rules[row], self._loops[row] = rule.bundle.addresses, address_of(member.loop(rule))
        self._shown[0][row] = self._shown[1][row] = 0
        _gather_one(addresses, self._shown, row)

    def step(self, actions: NDArray[np.number]) -> None:
        """Run every copy to its next choice. The kernel trusts that each action is in the space."""
        self._call(np.array(actions, np.int64, ndmin=1), _NOT_STANDING)

    def step_alone(
        self, action: int
    ) -> tuple[Singles, Masks, tuple[float, float, float, bool, bool]]:
        self._call(np.array([action], np.int64), _NOT_STANDING)
        cost, elapsed, reward, ended, masked = self._shown[2][0, :_BACKLOG].tolist()
        outcome = cost, elapsed, reward, bool(ended), bool(masked)
        return self._shown[0].reshape(-1, WIDTH).copy(), self._shown[1].flatten(), outcome

    def prioritise(self, priorities: Floats, reserves: Indices, until: Floats) -> None:
        """Run each copy to its own time, under its own priorities and reserves."""
        self._call(_NO_ACTIONS, (priorities.copy(), reserves.copy(), until.copy()))

    def _call(self, actions: Indices, standing: tuple[Floats, Indices, Floats]) -> None:
        assert len(self.members) == self.copies
        if _step_each(self._systems, self._loops, self._rules, actions, standing, self._shown):
            for row in np.flatnonzero(self._shown[2][:, _UNFINISHED]).tolist():
                member = self.members[row]
                try:
                    member.finish(self._rule_of(member), 1)
                finally:  # its arrays may have moved
                    self.put(row, member)

    def observations(self, copies: Copies = None) -> Singles:
        rows = self._shown[0].reshape(self.copies, -1, WIDTH)
        return rows.copy() if copies is None else rows[copies]

    def masks(self, copies: Copies = None) -> Masks:
        return self._shown[1].copy() if copies is None else self._shown[1][copies]

    def outcomes(self) -> Outcomes:
        cost, elapsed, reward, ended, masked = self._shown[2][:, :_BACKLOG].T.copy()
        return Outcomes(cost, elapsed, reward, ended > 0, masked > 0)

    def backlog_penalties(self) -> Floats:
        """By copy, what those who wait would pay if they all abandoned now."""
        return self._shown[2][:, _BACKLOG].copy()

    def close(self) -> None:
        """It has no threads to end."""
