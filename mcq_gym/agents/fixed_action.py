"""A rule as one unchanging action under control by priorities."""

import numpy as np

from mcq_gym.agents.base import NotApplicable
from mcq_gym.agents.compiled import RuleAgent
from mcq_gym.agents.rules import rivals
from mcq_gym.agents.stepwise import StepwiseAgent
from mcq_gym.errors import shown
from mcq_gym.model.priorities import priorities_for
from mcq_gym.numeric import Flags, Floats, Indices, Singles


class FixedAction(StepwiseAgent):
    """It always takes `action`, and so makes the choices that the rule would."""

    def __init__(self, rule: RuleAgent, interval: float | None) -> None:
        super().__init__(rule.name, rule.scenario, "servers", control="priority", interval=interval)
        self.paper, self.spec, self.description = rule.paper, rule.spec, rule.description
        contested = np.flatnonzero(np.isin(self.scenario.skills.class_index, rivals(self.scenario)))
        action = (_of_weights if self.scenario.preemption else _of_order)(rule, contested)
        self._action = action.astype(np.float32)

    @property
    def action(self) -> Singles:
        """A number for each skill."""
        return self._action.copy()

    def _choose(self, observations: Singles, masks: Flags) -> Singles:
        return np.tile(self._action, (len(observations), 1))


def _refusal(rule: RuleAgent, reason: str) -> NotApplicable:
    return NotApplicable(
        f'{shown(rule.name)} is not a fixed action under control="priority": {reason}. To score '
        "it, give the scenario in place of this environment."
    )


def _of_order(rule: RuleAgent, contested: Indices) -> Floats:
    order = rule.fixed_order(contested)
    if order is None:
        raise _refusal(rule, "it is more than one order of the skills with reserves")
    action = priorities_for(*order, rule.scenario)
    if action is None:
        raise _refusal(rule, "it puts a skill with a reserve before one that needs a higher number")
    return action


def _of_weights(rule: RuleAgent, contested: Indices) -> Floats:
    """Under preemption a skill's weight is 1 + a.

    A class's level outranks any weights. A better assignment is always one chain of moves away,
    with at most one move in each pool, so levels that are further apart than that keep their rank.
    """
    if not rule.interrupts:
        raise _refusal(rule, "it never interrupts, and every action does")
    levels, weights = (np.atleast_2d(part)[:, contested] for part in rule.claims)
    if (levels != levels[0]).any() or (weights != weights[0]).any():
        raise _refusal(rule, "its order changes with the period")
    ranks, gap = np.unique(levels[0], return_inverse=True)[1], len(rule.scenario.pool_names) + 1
    combined = weights[0] + (weights[0] > 0) * ranks * gap * weights.max(initial=0)
    action = np.ones(len(rule.scenario.skills.class_index))
    action[contested] = 2 * combined / (combined.max(initial=0) or 1) - 1
    return action
