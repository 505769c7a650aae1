"""The one interface that every form of a user's policy is given."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Self

import numpy as np
from numpy.typing import NDArray

from mcq_gym.agents.base import Actions
from mcq_gym.engine.simulation import Masks
from mcq_gym.errors import InputError, shown
from mcq_gym.numeric import Flags

Observation = NDArray[np.number] | dict[str, "Observation"] | tuple["Observation", ...]
"""An observation or a batch of them, in whatever form the policy was trained on."""


class Policy(ABC):
    """One run's policy. A shallow copy has its own state, and shares the user's object.

    Attributes:
        takes_batches: Whether `act_together` is worth a trial.
        needs_whole_batches: Whether the user's object keeps the rows of a batch apart itself.
        keeps_records: Whether it is known to note its last call, which is no memory.
        has_episodes: Whether `reset` does anything, so that the end of an episode matters.
        by_counts: Whether the same observation may be taken to give the same action.
    """

    takes_batches = False
    needs_whole_batches = False
    keeps_records = False
    has_episodes = False
    by_counts = True

    @abstractmethod
    def reset(self, seed: int | None = None) -> None:
        """Begin an episode. The first of a run comes with the run's seed."""

    @abstractmethod
    def act(self, observation: Observation, mask: Masks) -> object:
        """The action for one observation."""

    def act_together(
        self, runs: Sequence[Self], observations: Observation, masks: Flags
    ) -> Actions:
        """What `act` gives for each row, where `runs` are the rows' copies of this policy."""
        rows = enumerate(zip(runs, masks.astype(np.int8), strict=True))
        return stacked([run.act(row_of(observations, row), mask) for row, (run, mask) in rows])

    def started(self, seed: int) -> Self:
        """A shallow copy at the start of a run."""
        run = copy.copy(self)
        run.reset(seed)
        return run


def each_array(function: Callable[..., NDArray[np.number]], *parts: Observation) -> Observation:
    """`function` of the arrays that lie at the same place in each part."""
    first = parts[0]
    if isinstance(first, dict):
        return {key: each_array(function, *(part[key] for part in parts)) for key in first}  # type: ignore[call-overload]
    if isinstance(first, tuple):
        return tuple(each_array(function, *same) for same in zip(*parts, strict=True))
    return function(*parts)


def row_of(batch: Observation, row: int) -> Observation:
    return each_array(lambda part: part[row], batch)


def batch_of(*observations: Observation) -> Observation:
    return each_array(lambda *parts: np.array(parts), *observations)


def stacked(actions: list[object]) -> Actions:
    try:
        return np.array(actions)
    except ValueError:
        raise InputError(f"its actions differ in shape: {shown(actions)}.") from None
