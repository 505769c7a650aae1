"""Agents of a network that is shared by the skills' rows, and so suits any scenario."""

from collections.abc import Mapping
from typing import NamedTuple, cast

import numpy as np
from numpy.typing import ArrayLike

from mcq_gym.agents.base import Actions, Agent, NotApplicable, as_array
from mcq_gym.agents.compiled import RuleAgent
from mcq_gym.agents.stepwise import StepwiseAgent
from mcq_gym.engine.networks import Dense
from mcq_gym.engine.shared_networks import row_outputs, shared_rule
from mcq_gym.errors import InputError, shown
from mcq_gym.model.scenario import Scenario
from mcq_gym.model.skill_rows.columns import BOUND, COLUMNS
from mcq_gym.model.skill_rows.tables import TooLargeForRows, row_tables
from mcq_gym.numeric import Flags, Singles

Observed = ArrayLike | Mapping[str, ArrayLike]

_QUEUE, _FREE, _IDLING = map(COLUMNS.index, ("queue", "free", "idling"))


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


def _rows_and_masks(observation: Observed, masks: ArrayLike | None) -> tuple[Singles, Flags]:
    """Of any system, with or without padding. Hold's place in the masks follows the last row."""
    if isinstance(observation, Mapping) and len(observation) == 2:
        numbers, mask = sorted(observation, key=lambda key: "mask" in str(key))
        masks = observation[mask] if masks is None else masks
        observation = observation[numbers]
    try:
        rows = as_array(observation).astype(np.float32, copy=False)
    except (TypeError, ValueError):
        rows = np.zeros(0, np.float32)
    if rows.ndim not in (2, 3) or rows.shape[-1] != len(COLUMNS) or not rows.shape[-2]:
        raise InputError(
            f'a shared network takes the rows of {len(COLUMNS)} numbers that observe="skills" '
            f"gives, or a batch of them, got {shown(observation)}."
        )
    if not (np.abs(rows) <= BOUND).all():
        raise InputError("the rows are NaN or out of bounds. Give them without normalisation.")
    possible = (rows[..., _QUEUE] > 0) & (rows[..., _FREE] > 0)
    allowed = np.concatenate([possible, rows[..., :1, _IDLING] > 0], axis=-1)
    if masks is not None:
        given, count = as_array(masks).astype(bool), rows.shape[-2]
        if given.shape[:-1] != rows.shape[:-2] or given.shape[-1] not in (count, count + 1):
            raise InputError(f"action_masks of shape {given.shape} do not fit {count} rows.")
        allowed[..., :count], allowed[..., count] = given[..., :count], given[..., count:].any(-1)
    return rows, allowed


class SharedDispatch(RuleAgent):
    """It makes every choice inside the engine, and never interrupts."""

    def __init__(
        self, name: str, scenario: Scenario, network: SharedNetwork, *, takes_rows: bool
    ) -> None:
        try:
            rule = shared_rule(network.dense, row_tables(scenario).numbers)
        except TooLargeForRows as error:
            raise NotApplicable(str(error)) from None
        super().__init__(scenario, rule, "waits", observe="skills" if takes_rows else "full")
        self.name, self.network = name, network

    def predict(
        self,
        observation: Observed,
        state: object = None,
        episode_start: ArrayLike | None = None,
        deterministic: bool = True,
        action_masks: ArrayLike | None = None,
    ) -> tuple[Actions, None]:
        if self.observe != "skills":
            return super().predict(observation, action_masks=action_masks)
        rows, allowed = _rows_and_masks(observation, action_masks)
        scores = np.where(allowed[..., :-1], row_outputs(self._rule, rows), -np.inf)
        holds = allowed[..., -1] & ~(scores.max(axis=-1) > 0)
        return np.where(holds, rows.shape[-2], scores.argmax(axis=-1))[()], None


class SharedPriorities(StepwiseAgent):
    """The engine runs it on the rows once in each interval."""

    def __init__(
        self, name: str, scenario: Scenario, network: SharedNetwork, interval: float | None
    ) -> None:
        super().__init__(name, scenario, "skills", control="priority", interval=interval)
        self.network, self._rule = network, shared_rule(network.dense)

    def predict(
        self,
        observation: Observed,
        state: object = None,
        episode_start: ArrayLike | None = None,
        deterministic: bool = True,
        action_masks: ArrayLike | None = None,
    ) -> tuple[Actions, None]:
        return self._choose(*_rows_and_masks(observation, None)), None

    def _choose(self, observations: Singles, masks: Flags) -> Actions:
        return np.clip(row_outputs(self._rule, observations), -1, 1)
