"""The one interface behind rules, networks and users' own policies."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import replace
from typing import Literal, NamedTuple, Self, SupportsIndex

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mcq_gym.agents.pickling import ReleaseCheck, blank_agent, refusal
from mcq_gym.agents.rows import checked_rows
from mcq_gym.engine.simulation import Simulation
from mcq_gym.errors import InputError, shown
from mcq_gym.model.layout import Layout, States
from mcq_gym.model.scenario import MAX_WAITING, Scenario
from mcq_gym.numeric import Flags, Indices, Seeds, Singles

Reads = Literal["servers", "counts", "waits"]
Actions = NDArray[np.number]


def as_array(given: object) -> NDArray[np.number]:
    """A torch tensor too, on any device and with or without a gradient."""
    if not hasattr(given, "detach"):
        return np.asarray(given)
    tensor = given.detach().cpu()
    is_narrow = tensor.is_floating_point() and tensor.element_size() < 4  # NumPy has no bfloat16
    return (tensor.float() if is_narrow else tensor).numpy()


class PolicyWarning(UserWarning):
    """A user's policy may not be scored as they meant it to be."""


class GivenObservations(NamedTuple):
    """What a user's policy is shown.

    Attributes:
        version, observe: As the environment takes them.
        wrappers: The classes that change its observations or actions, from the inside out.
    """

    version: int
    observe: str
    normalised: bool
    wrappers: tuple[str, ...]

    def to_dict(self) -> dict[str, object]:
        return self._asdict() | {"wrappers": list(self.wrappers)}

    def __str__(self) -> str:
        parts = [f"the observations of -v{self.version}"]
        parts += [f'with observe="{self.observe}"'] * (self.observe != "full")
        parts += [f"through {' and '.join(self.wrappers)}"] * bool(self.wrappers)
        return ", ".join([*parts, *["normalised"] * self.normalised])


class NotApplicable(InputError):
    """A policy has no meaning on this scenario. The message says why."""


class Agent(ABC):
    """A policy for one scenario. Make one with `make_agent`, and ask it with `predict`.

    Attributes:
        name: Its label in tables.
        aliases: Other rules that make the same choices on this scenario.
        observe: The observation that it needs. One that needs "servers" also takes "full".
        version: That of the environments on which it is scored.
        paper: Whether it is one of the paper's rules.
        description: For a tuned rule, what it does, in a sentence.
        spec: For a tuned rule, a policy string that gives it again without tuning.
        observations: For a user's own policy, what it is shown.
        warnings: Reasons to doubt that it is the policy which the user meant.
    """

    aliases: tuple[str, ...] = ()
    paper = False
    description: str | None = None
    spec: str | None = None
    observations: GivenObservations | None = None
    warnings: tuple[str, ...] = ()
    compiled = False  # whether `drive` stays inside the engine
    batched = True  # in Python, whether many runs' choices take about as long as one
    runs_at_once = 128  # the most that are worth simulating together
    suits_any_system = False  # whether `predict` takes the rows of other systems' skills too
    control = "dispatch"
    reads: Reads = "waits"  # the most that its choice depends on; chance counts as "waits"

    def __new__(cls, *given: object, **named: object) -> Self:
        # Only a pickle from before `ReleaseCheck` makes one of our agents without arguments.
        if not given and not named and cls.__module__.startswith("mcq_gym."):
            raise refusal("an earlier release")
        return super().__new__(cls)

    def __init__(self, name: str, scenario: Scenario, observe: str, version: int = 0) -> None:
        self.name, self.scenario, self.observe, self.version = name, scenario, observe, version
        self._layout = self._shown = Layout(scenario, observe, version)

    def __repr__(self) -> str:
        return f"<Agent {shown(self.name)} for {shown(self.scenario.name)}>"

    def __copy__(self) -> Self:
        other = object.__new__(type(self))
        vars(other).update(vars(self))
        return other

    def __reduce_ex__(self, protocol: SupportsIndex) -> tuple[object, ...]:
        return blank_agent, (ReleaseCheck(), type(self)), self.__getstate__()

    def __getstate__(self) -> dict[str, object]:
        return dict(vars(self))

    def __setstate__(self, attributes: dict[str, object]) -> None:
        vars(self).update(attributes)

    @property
    def shown_version(self) -> int:
        """That of the observations which `predict` takes."""
        return self._shown.version

    @property
    def interrupts(self) -> bool:
        """Whether it makes the interruptions that its scenario allows."""
        return self.scenario.preemption and self.control == "priority"

    def taking(self, version: int) -> Self:
        """This agent, with a `predict` for the observations of another version."""
        other = copy.copy(self)
        other._shown = Layout(self.scenario, self.observe, version)
        return other

    def _retargeted(self, scenario: Scenario) -> Self:
        """This agent on the same system with other target waits, which change no choice."""
        other = copy.copy(self)
        other.scenario = scenario
        other._layout = replace(self._layout, scenario=scenario)
        other._shown = replace(self._shown, scenario=scenario)
        return other

    def predict(
        self,
        observation: ArrayLike | Mapping[str, ArrayLike],
        state: object = None,
        episode_start: ArrayLike | None = None,
        deterministic: bool = True,
        action_masks: ArrayLike | None = None,
    ) -> tuple[Actions, None]:
        """The action for one observation, or for each in a batch, as Stable-Baselines3 gives it.

        Without `action_masks`, the allowed actions are read off the observation. An agent keeps
        its memory itself, and clears it in the rows that `episode_start` marks. `state` and
        `deterministic` are there for the signature alone.
        """
        if isinstance(observation, Mapping) and len(observation) == 2:
            numbers, mask = sorted(observation, key=lambda key: "mask" in str(key))
            action_masks = observation[mask] if action_masks is None else action_masks
            observation = observation[numbers]
        if (action := self._choose_one(observation, action_masks)) >= 0:
            return np.intp(action), None  # type: ignore[return-value]
        try:
            given = as_array(observation).astype(np.float32, copy=False)
        except (TypeError, ValueError):
            raise InputError(
                f"an observation must be an array of numbers, got {shown(observation)}. Note that "
                "`reset` returns (observation, info)."
            ) from None
        if self.observe == "skills":
            masks = None if action_masks is None else as_array(action_masks)
            rows, allowed = checked_rows(given, masks, self._layout, self.suits_any_system)
        else:
            rows = self._rows_of(given)
            allowed = self._masks_of(rows, action_masks)
        if episode_start is not None:
            self._forget(np.flatnonzero(as_array(episode_start)))
        actions = self._choose(rows, allowed)
        return actions[0] if given.ndim < rows.ndim else actions, None

    def _choose_one(self, observation: object, mask: object) -> int:
        """The action, if there is a quick way to it for these arguments, and otherwise −1."""
        return -1

    def _rows_of(self, given: Singles) -> Singles:
        """Observations as an environment gave them, as rows in this agent's own layout."""
        layout, size = self._shown, self._shown.size
        if given.ndim not in (1, 2) or given.shape[-1] not in (size, layout.widened.size):
            raise InputError(
                f'{shown(self.name)} takes the {size} numbers that observe="{self.observe}" gives '
                f"on {shown(self.scenario.name)}, or a batch of them, got shape {given.shape}."
            )
        rows = given.reshape(-1, given.shape[-1])
        least, most = (
            (layout.lows.min(), layout.highs.max()) if layout.version else (0, MAX_WAITING)
        )
        if rows.size and not least <= rows.min() <= rows.max() <= most:
            faults = "NaN or out of bounds" if layout.version else "negative, NaN or too large"
            raise InputError(
                f"the observation is {faults}. Give it as `step` of a "
                f"-v{layout.version} environment does, without normalisation."
            )
        rows = rows if rows.shape[1] == size else layout.narrowed(rows)
        return rows if layout.version == self.version else self._layout.translated(rows, layout)

    def _masks_of(self, rows: Singles, given: ArrayLike | None) -> Flags:
        if given is None:
            return self._layout.masks_of(self._layout.decode(rows))
        masks, shape = as_array(given).astype(bool), (len(rows), self._layout.actions)
        if masks.shape[-1:] != shape[1:] or masks.size != shape[0] * shape[1]:
            raise InputError(f"action_masks must have shape {shape}, got {masks.shape}.")
        masks = masks.reshape(shape)
        return masks | ~masks.any(axis=1, keepdims=True)

    def _forget(self, rows: Indices) -> None:  # noqa: B027
        """Clear what `predict` remembers for these rows of its batches."""

    @abstractmethod
    def _choose(self, observations: Singles, masks: Flags) -> Actions:
        """An action for each row."""

    def simulation(self, copies: int, **records: bool) -> Simulation:
        """Copies of the system that this agent can drive. `records` go to `Simulation`."""
        return Simulation(
            self.scenario, copies, observe=self.observe, version=self.version, **records
        )

    def can_drive(self, simulation: Simulation) -> bool:
        """Whether it can take over, inside the engine, a simulation that it did not make."""
        layout = simulation.layout
        return self.compiled and (self.observe, self.version) == (layout.observe, layout.version)

    def begin(self, simulation: Simulation, seeds: Seeds) -> None:
        """Start a run from empty in every copy, each with its seed."""
        simulation.reset(seeds)

    @abstractmethod
    def drive(self, simulation: Simulation, until: float) -> None:
        """Run every copy of `simulation`, made with this agent's `observe`, to time `until`."""

    def choose_from_counts(self, busy: Indices, queue: Indices) -> Actions:
        """The action in each row of counts, for a stationary system and an agent blind to waits.

        `busy` is by skill, and `queue` by class.
        """
        states = States(queue, busy, np.zeros(queue.shape), np.zeros(len(queue), np.intp))
        return self._choose(self._layout.encode(states), self._layout.masks_of(states))
