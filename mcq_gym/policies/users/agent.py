"""What the plain loop and its shortcuts share: `predict`, pickling, and driving a simulation."""

import copy
import pickle
from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Literal, NamedTuple, TypeVar, cast
from weakref import WeakKeyDictionary

import numpy as np
from gymnasium import spaces
from numpy.typing import ArrayLike

from mcq_gym.agents.base import Actions, NotApplicable, as_array
from mcq_gym.agents.stepwise import Ask, StepwiseAgent
from mcq_gym.engine.actions import checked_actions
from mcq_gym.engine.simulation import Masks, Simulation
from mcq_gym.errors import InputError
from mcq_gym.numeric import Flags, Indices, Seeds, Singles
from mcq_gym.policies.users.memory import RunCopy, Snapshot, scratch_copy
from mcq_gym.policies.users.normalisation import Preparation
from mcq_gym.policies.users.observations import PolicyInputs
from mcq_gym.policies.users.pickler import Shared
from mcq_gym.policies.users.protocol import Observation, Policy, batch_of, each_array, stacked
from mcq_gym.policies.users.wrappers import RunEnvironment

Act = Callable[[Singles, Masks], object]
"""From one run's observation and mask, as the engine gives them, to its action."""
Way = TypeVar("Way", bound="UsersAgent")
Copying = Literal["all", "all but logs", "nothing"]


class RunSetup(NamedTuple):
    """What each run starts from.

    Attributes:
        env: `None` where the policy is given the engine's observations directly.
        prepare: What is done to an observation on its way from `env` to the policy.
        copying: How much of the user's object each run has to itself.
    """

    policy: Policy
    env: RunEnvironment | None
    prepare: Preparation
    copying: Copying = "all"

    def snapshot(self) -> Snapshot["RunSetup"]:
        """Of all the parts together, since the policy and the environment may hold each other."""
        substitutes = self.env.substitutes() if self.env else {}
        if self.copying == "nothing":
            substitutes[id(self.policy)] = Shared(self.policy)
        return Snapshot(self, substitutes, share_logs=self.copying == "all but logs")

    def scratch(self) -> RunCopy["RunSetup"]:
        """A copy of everything, so that a trial leaves no trace in the user's objects."""
        return scratch_copy(self, self.env.substitutes() if self.env else {})


class Runs(NamedTuple):
    """The runs of one simulation.

    Attributes:
        context: Is entered while they are asked.
        act_alone: For an only run, `ask` without the batch around it.
        check: Raises `InputError` if a shortcut has turned out not to hold.
    """

    ask: Ask
    context: AbstractContextManager[object] = nullcontext()
    act_alone: Act | None = None
    check: Callable[[], None] | None = None


def one_by_one(setup: RunSetup, seeds: list[int], start: Callable[[RunSetup, int], Act]) -> Runs:
    """Runs that each have their own copies, which `start` turns into a way to act."""
    snapshot = setup.snapshot()
    copies, acts = [snapshot.fresh(seed) for seed in seeds], []
    for own, seed in zip(copies, seeds, strict=True):
        with own:
            acts.append(start(own.value, seed))
    alone = len(copies) == 1  # then its globals can stay in place from one choice to the next

    def ask(observations: Singles, masks: Flags, rows: Indices) -> Actions:
        actions = []
        for row, one, mask in zip(rows.tolist(), observations, masks.view(np.int8), strict=True):
            with nullcontext() if alone else copies[row]:
                actions.append(acts[row](one, mask))
        return stacked(actions)

    return Runs(ask, copies[0], acts[0]) if alone else Runs(ask)


# Kept outside the agents, since threads share an agent and each drives its own simulation.
_RUNS: WeakKeyDictionary[Simulation, Runs] = WeakKeyDictionary()


class UsersAgent(StepwiseAgent):
    """A user's policy that is asked in Python.

    `predict` asks the user's own object. It takes the outermost wrapper's observations if the
    wrappers change them, and otherwise the environment's own, which it normalises.
    """

    batched, runs_at_once = False, 1
    can_be_pickled = True

    def __init__(self, name: str, inputs: PolicyInputs, setup: RunSetup) -> None:
        self.layout = layout = inputs.env.simulation.layout
        control, interval = inputs.settings["control"], inputs.settings["interval"]
        super().__init__(name, layout.scenario, layout.observe, layout.version, control, interval)
        self.setup = setup
        self._wrapped_space = inputs.env.observation_space if inputs.wrappers else None
        self._predicts_from = inputs.after_env if inputs.wrappers else inputs.after_engine
        self._rows: list[Policy] = []
        self._own_globals: AbstractContextManager[object] = nullcontext()

    def using(self, way: type[Way], setup: RunSetup) -> Way:
        """This agent, with another way to ask the policy."""
        other = object.__new__(way)
        vars(other).update(vars(self), setup=setup)
        return other

    @abstractmethod
    def _start_runs(self, seeds: list[int]) -> Runs: ...

    def begin(self, simulation: Simulation, seeds: Seeds) -> None:
        super().begin(simulation, seeds)
        with self._own_globals:
            _RUNS[simulation] = self._start_runs(np.asarray(seeds, np.uint64).tolist())

    @contextmanager
    def asking(self, simulation: Simulation) -> Iterator[Ask]:
        with self._own_globals:
            if simulation not in _RUNS:  # it was reset without `begin`
                _RUNS[simulation] = self._start_runs(list(range(simulation.copies)))
            runs = _RUNS[simulation]
            with runs.context:
                yield runs.ask
            if runs.check:
                runs.check()

    def _dispatch(self, simulation: Simulation, until: float, ask: Ask) -> None:
        runs, count = _RUNS[simulation], self._layout.actions
        if (act := runs.act_alone) is None or ask is not runs.ask:
            return super()._dispatch(simulation, until, ask)
        simulation.run(until)
        observation, mask = simulation.observations()[0], simulation.masks()[0]
        ended = not len(simulation.at_choice())
        while not ended:
            action = act(observation, mask)
            # The general check goes through NumPy, and would cost more than the step itself.
            if not (type(action) in (int, np.int64) and 0 <= action < count):  # type: ignore[operator]
                action = checked_actions(action, (), count)
            observation, mask, (_, _, _, ended, _) = simulation.step_alone(action)  # type: ignore[arg-type]

    def predict(
        self,
        observation: ArrayLike | Mapping[str, ArrayLike],
        state: object = None,
        episode_start: ArrayLike | None = None,
        deterministic: bool = True,
        action_masks: ArrayLike | None = None,
    ) -> tuple[Actions, None]:
        if (space := self._wrapped_space) is None:
            return super().predict(observation, state, episode_start, deterministic, action_masks)
        first = given = each_array(as_array, cast(Observation, observation))
        while isinstance(space, spaces.Dict | spaces.Tuple):
            key = next(iter(space.keys())) if isinstance(space, spaces.Dict) else 0
            first, space = first[key], space[key]  # type: ignore[index]
        shape = np.shape(first)  # type: ignore[arg-type]
        if space.shape not in (shape, shape[1:]):
            raise InputError(f"the wrappers give observations of shape {space.shape}, got {shape}.")
        alone = shape == space.shape
        count = 1 if alone else shape[0]
        if episode_start is not None:
            self._forget(np.flatnonzero(as_array(episode_start)))
        allowed = np.ones((count, self._layout.actions)) if action_masks is None else action_masks
        masks = as_array(allowed).reshape(count, -1) > 0
        actions = self._choose(batch_of(given) if alone else given, masks)
        return actions[0] if alone else actions, None

    def _rows_up_to(self, count: int) -> list[Policy]:
        """A policy for each row of `predict`'s batches."""
        policy = self.setup.policy
        if not policy.has_episodes:
            return [policy] * count
        self._rows += [copy.copy(policy) for _ in range(len(self._rows), count)]
        return self._rows[:count]

    def _forget(self, rows: Indices) -> None:
        with self._own_globals:
            for row in rows.tolist():
                self._rows_up_to(row + 1)[row].reset()

    def _choose(self, observations: Observation, masks: Flags) -> Actions:
        policy, runs = self.setup.policy, self._rows_up_to(len(masks))
        together = self.batched or (policy.takes_batches and policy.needs_whole_batches)
        act = type(policy).act_together if together else Policy.act_together
        with self._own_globals:
            return act(policy, runs, self._predicts_from(observations, masks), masks)

    def choose_from_counts(self, busy: Indices, queue: Indices) -> Actions:
        if self._wrapped_space is not None or not self.setup.policy.by_counts:
            raise NotApplicable("it has memory, chance or wrappers, so it has no exact cost.")
        return super().choose_from_counts(busy, queue)

    def __getstate__(self) -> dict[str, object]:
        """The policy's globals go too, as another process would import their first values."""
        if not self.can_be_pickled:
            raise pickle.PicklingError("a copy of this policy would not act as it does")
        copying = self.setup.copying
        whole = self.setup._replace(copying="all but logs") if copying == "nothing" else self.setup
        with self._own_globals:
            sent = whole.snapshot(), copying
        return super().__getstate__() | {"setup": sent, "_rows": [], "_own_globals": None}

    def __setstate__(self, attributes: dict[str, object]) -> None:
        super().__setstate__(attributes)
        snapshot, copying = cast(tuple[Snapshot[RunSetup], Copying], attributes["setup"])
        self._own_globals = arrived = snapshot.fresh(0, streams=())
        self.setup = arrived.value._replace(copying=copying)
