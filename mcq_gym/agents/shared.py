"""Agents of a network that is shared by the skills' rows, and so suits any scenario."""

from collections.abc import Mapping
from typing import NamedTuple, cast

import numpy as np

from mcq_gym.agents.base import Actions, Agent, NotApplicable
from mcq_gym.agents.compiled import RuleAgent
from mcq_gym.agents.stepwise import StepwiseAgent
from mcq_gym.engine.networks import Dense
from mcq_gym.engine.shared_networks import row_outputs, shared_rule
from mcq_gym.model.scenario import Scenario
from mcq_gym.model.skill_rows.tables import TooLargeForRows, row_tables
from mcq_gym.numeric import Flags, Indices, Singles


class SharedNetwork(NamedTuple):
    """One number for each skill's row.

    Under control by dispatch the start with the highest number is made, and where idling is allowed
    only if that is above 0. Under control by priorities the numbers, clipped to ±1, are the action.
    """

    dense: tuple[Dense, ...]
    control: str = "dispatch"

    def agent(self, name: str, scenario: Scenario, settings: Mapping[str, object] = {}) -> Agent:
        """Its `predict` suits an environment of these settings. Under priorities it takes rows."""
        if self.control == "priority":
            interval = settings.get("interval") if settings.get("control") == "priority" else None
            return SharedPriorities(name, scenario, self, cast(float | None, interval))
        return SharedDispatch(name, scenario, self, takes_rows=settings.get("observe") == "skills")


class SharedDispatch(RuleAgent):
    """It makes every choice inside the engine, and never interrupts."""

    suits_any_system = True

    def __init__(
        self, name: str, scenario: Scenario, network: SharedNetwork, *, takes_rows: bool
    ) -> None:
        try:
            rule = shared_rule(network.dense, row_tables(scenario).numbers)
        except TooLargeForRows as error:
            raise NotApplicable(str(error)) from None
        super().__init__(scenario, rule, "waits", observe="skills" if takes_rows else "full")
        self.name, self.network = name, network

    def _choose(self, observations: Singles, masks: Flags) -> Indices:
        if self.observe != "skills":
            return super()._choose(observations, masks)
        count = observations.shape[1]
        scores = np.where(masks[:, :count], row_outputs(self._rule, observations), -np.inf)
        holds = masks[:, count:].any(axis=1) & ~(scores.max(axis=1) > 0)
        return np.where(holds, count, scores.argmax(axis=1))


class SharedPriorities(StepwiseAgent):
    """The engine runs it on the rows once in each interval."""

    suits_any_system = True

    def __init__(
        self, name: str, scenario: Scenario, network: SharedNetwork, interval: float | None
    ) -> None:
        super().__init__(name, scenario, "skills", control="priority", interval=interval)
        self.network, self._rule = network, shared_rule(network.dense)

    def _choose(self, observations: Singles, masks: Flags) -> Actions:
        return np.clip(row_outputs(self._rule, observations), -1, 1)
