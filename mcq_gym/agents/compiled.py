"""An agent whose rule runs inside the engine."""

import threading
from collections.abc import Hashable
from functools import cached_property
from typing import TypeGuard

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mcq_gym.agents.base import Agent, Reads
from mcq_gym.engine.fixed_order import FixedOrder, fixed_order
from mcq_gym.engine.simulation import Simulation
from mcq_gym.engine.tables import Adjustments, CompiledRule
from mcq_gym.model.layout import Layout, States
from mcq_gym.model.scenario import MAX_WAITING, Scenario
from mcq_gym.numeric import Flags, Floats, Indices, Singles


class _ScratchSpace(threading.local):
    """A thread's own simulations to describe states in, by the version and size of observations."""

    def __init__(self) -> None:
        self.simulations: dict[tuple[int, int], Simulation] = {}


class RuleAgent(Agent):
    """`predict` asks the very kernel that `drive` runs, so the two cannot disagree.

    Rules with an equal `key`, other than `None`, make the same choices.
    """

    compiled = True

    def __init__(
        self,
        scenario: Scenario,
        rule: CompiledRule,
        reads: Reads,
        *,
        key: Hashable = None,
        observe: str | None = None,
    ) -> None:
        super().__init__("rule", scenario, observe or ("servers" if reads == "servers" else "full"))
        self._rule, self.reads, self.key = rule, reads, key

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_scratch"}

    def adjusted(self, changes: Adjustments) -> "RuleAgent":
        """This rule with weights, leading classes, thresholds or reserves, on the same tables."""
        reads = "counts" if self.reads == "servers" and changes.reads_queues else self.reads
        reads = "waits" if changes.reads_waits else reads
        observe = "full" if changes.reads_queues or changes.reads_waits else self.observe
        return RuleAgent(self.scenario, self._rule.adjusted(changes), reads, observe=observe)

    @property
    def interrupts(self) -> bool:
        return self._rule.interrupts

    @property
    def claims(self) -> tuple[Indices, Floats]:
        """The levels and weights by which it interrupts: see `CompiledRule.interrupting`."""
        claims = self._rule.bundle["claims"]
        return claims["level"].copy(), claims["weight"].copy()

    def fixed_order(self, skills: Indices) -> FixedOrder | None:
        """Its order of these skills and its reserves, if it is no more than that."""
        return fixed_order(self._rule, self.scenario, skills)

    def interrupting(self, weights: ArrayLike, levels: ArrayLike = 0) -> "RuleAgent":
        """This rule, which under preemption assigns the servers as `CompiledRule.interrupting`."""
        if not self.scenario.preemption:
            return self
        rule = self._rule.interrupting(weights, levels)
        key = self.key and ("interrupts", rule.bundle["claims"].tobytes())
        return RuleAgent(self.scenario, rule, self.reads, key=key, observe=self.observe)

    @cached_property
    def _scratch(self) -> _ScratchSpace:
        return _ScratchSpace()

    @cached_property
    def _action_count(self) -> int:
        return self._layout.actions

    def _simulation_for(self, layout: Layout) -> Simulation:
        made, key = self._scratch.simulations, (layout.version, layout.size)
        if key not in made:
            made[key] = Simulation(self.scenario, observe=layout.observe, version=layout.version)
        return made[key]

    def _choose_one(self, observation: object, mask: object) -> int:
        layout = self._shown
        if not _is_flat(observation) or not (mask is None or _is_flat(mask)):
            return -1
        simulation = self._scratch.simulations.get((layout.version, len(observation)))
        if simulation is None:
            if not (fitting := [w for w in (layout, layout.widened) if w.size == len(observation)]):
                return -1
            simulation = self._simulation_for(fitting[0])
        if mask is not None and len(mask) != self._action_count:
            return -1
        return simulation.choose_one(self._rule, observation, mask)

    def _choose(self, observations: Singles, masks: Flags) -> Indices:
        return self._choose_in(self._layout.decode(observations), masks)

    def choose_from_counts(self, busy: Indices, queue: Indices) -> Indices:
        states = States(queue, busy, np.zeros(queue.shape), np.zeros(len(queue), np.intp))
        return self._choose_in(states, self._layout.masks_of(states))

    def _choose_in(self, states: States, masks: Flags) -> Indices:
        scenario, skills = self.scenario, self.scenario.skills
        waiting = ((states.queue > 0) & ~scenario.urgent)[:, skills.class_index]
        # The observation space is wider than what can happen, and the tables grow to fit.
        states = states._replace(
            queue=np.minimum(states.queue, MAX_WAITING),
            busy=np.minimum(states.busy, scenario.pool_sizes.max(axis=0)[skills.pool]),
        )
        scratch = self._simulation_for(self._shown.widened)
        chosen = scratch.choose(self._rule, states, masks[:, : len(skills.class_index)] & waiting)
        chosen = np.minimum(chosen, masks.shape[1] - 1)
        return np.where(masks[np.arange(len(masks)), chosen], chosen, masks.argmax(axis=1))

    def can_drive(self, simulation: Simulation) -> bool:
        return True  # a rule reads the system itself

    def drive(self, simulation: Simulation, until: float) -> None:
        simulation.run(until, self._rule)


def _is_flat(given: object) -> TypeGuard[NDArray]:
    return type(given) is np.ndarray and given.ndim == 1 and given.dtype.kind in "fib"
