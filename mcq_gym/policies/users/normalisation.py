"""The statistics that a policy's observations were normalised with, and signs that they were."""

import os
import pickle
from collections.abc import Mapping
from functools import partial
from os import PathLike
from pathlib import Path
from typing import NamedTuple, Protocol, Self, cast

import numpy as np
from gymnasium import spaces

from mcq_gym.agents.layers import Scaling
from mcq_gym.engine.simulation import Masks
from mcq_gym.envs.masks import MaskInObservation
from mcq_gym.errors import InputError, located, needing_training_extra, printable, shown
from mcq_gym.files import read_bytes
from mcq_gym.model.layout import Layout, Quantity
from mcq_gym.model.skill_rows.columns import COLUMNS
from mcq_gym.numeric import Flags, Floats, Singles
from mcq_gym.policies.users.environments import WrapperChain
from mcq_gym.policies.users.protocol import Observation

_MOST_BYTES = 64 * 2**20


class _RunningStatistics(Protocol):
    mean: Floats
    var: Floats


class Statistics(NamedTuple):
    """What a normaliser has learnt.

    Attributes:
        scalings: For each key of a `Dict` observation, or under `None` for a plain one.
        raw_space: The space of the observations that it was given, if it says.
        blank: Whether it has seen none yet.
    """

    scalings: dict[str | None, Scaling]
    raw_space: spaces.Space | None = None
    blank: bool = False

    def __call__(self, given: Observation) -> Observation:
        if isinstance(given, dict):
            return given | {
                str(k): f(cast(Singles, given[str(k)])) for k, f in self.scalings.items()
            }
        return self.scalings[None](cast(Singles, given)) if self.scalings else given

    def now(self) -> Self:
        return self

    def check_fits(self, space: spaces.Space) -> None:
        parts = dict(space.spaces) if isinstance(space, spaces.Dict) else {None: space}
        for key, scaling in self.scalings.items():
            wanted = getattr(parts.get(key), "shape", space)  # type: ignore[arg-type]
            if scaling.mean.shape != wanted:
                raise InputError(
                    f"normalize holds statistics for observations of shape {scaling.mean.shape}, "
                    f"and the model takes {wanted}."
                )


class Normaliser:
    """The statistics of `source`, which go on changing while a model trains.

    An agent follows its model's weights, so it must follow the statistics too. A model that counts
    its steps and has taken no more keeps those that it had.
    """

    def __init__(self, source: object, model: object) -> None:
        self._source, self._model = source, model
        self._steps = getattr(model, "num_timesteps", None)
        self._statistics = statistics_of(source)

    def now(self) -> Statistics:
        steps = getattr(self._model, "num_timesteps", None)
        if (steps is None or steps != self._steps) and not isinstance(self._source, str | PathLike):
            self._steps, self._statistics = steps, statistics_of(self._source)
        return self._statistics

    def __reduce__(self) -> tuple[object, ...]:
        return Statistics, tuple(self.now())


def statistics_of(source: object) -> Statistics:
    """From a normalising wrapper, an environment with one, its `obs_rms`, or a pickle of these."""
    if isinstance(source, str | PathLike):
        source = _unpickled(Path(source))
    for each in (source, *WrapperChain.of(source).wrappers):
        held = getattr(each, "__dict__", {})
        if held.get("norm_obs") is False:
            return Statistics({})
        if moments := held.get("obs_rms", each if {"mean", "var"} <= set(held) else None):
            by_key = moments if isinstance(moments, Mapping) else {None: moments}
            epsilon, clip = held.get("epsilon", 1e-8), held.get("clip_obs", np.inf)
            scalings = {key: _scaling(part, epsilon, clip) for key, part in by_key.items()}
            inner = held.get("env")
            space = getattr(inner, "single_observation_space", None) or getattr(
                inner, "observation_space", held.get("observation_space")
            )
            blank = all((s.var == 1).all() and not s.mean.any() for s in by_key.values())
            return Statistics(scalings, space, blank)
    raise InputError(
        "normalize must be a VecNormalize or its file, a NormalizeObservation or its obs_rms, or "
        f"False, got {shown(source)}."
    )


def _scaling(moments: _RunningStatistics, epsilon: float, clip: float) -> Scaling:
    scaling = Scaling(np.array(moments.mean), np.sqrt(moments.var + epsilon), clip)
    if not np.isfinite(scaling[:2]).all():
        raise InputError("normalize holds statistics that are not finite.")
    return scaling


def _unpickled(path: Path) -> object:
    if path.is_dir():
        found = statistics_files(path)
        if len(found) != 1:
            raise InputError(f"{printable(path)} holds {len(found)} VecNormalize files. Name one.")
        path = found[0]
    with located(f"{printable(path)}: "):
        raw = read_bytes(path, _MOST_BYTES)
        try:
            with needing_training_extra():
                return pickle.loads(raw)
        except InputError:
            raise
        except Exception as error:  # a damaged pickle can raise anything
            raise InputError(f"cannot read it: {printable(error)}.") from None


def statistics_files(folder: Path) -> list[Path]:
    """The saved `VecNormalize`s in a folder, and where RL Zoo puts its own. None is unpickled."""
    zoo = [each.with_name("vecnormalize.pkl") for each in folder.glob("*/config.yml")]

    def names_the_class(path: Path) -> bool:
        with open(path, "rb") as file:
            start = file.read(200)
        return start.startswith(b"\x80") and b"VecNormalize" in start

    files = (path for path in [*folder.iterdir(), *zoo] if path.is_file())
    return sorted(path for path in files if os.access(path, os.R_OK) and names_the_class(path))


def could_be_raw(observations: Singles, layout: Layout) -> bool:
    """Whether the environment can have given these rows: their counts must be whole."""
    if layout.observe == "skills":  # a speed is shown against the fastest, so never above 0
        return bool((observations[..., COLUMNS.index("speed")] <= 1e-6).all())
    within = np.clip(np.nan_to_num(observations), layout.lows, layout.highs)
    counts = np.concatenate([layout.columns(Quantity.QUEUE), layout.columns(Quantity.BUSY)])
    again = layout.encode(layout.decode(within))
    close = partial(np.allclose, rtol=1e-5, atol=1e-5)
    return close(within, observations) and close(again[:, counts], observations[:, counts])


class Preparation(NamedTuple):
    """Puts the mask into an observation, and normalises it, as far as a policy wants either."""

    with_mask: MaskInObservation | None = None
    statistics: Normaliser | Statistics | None = None

    def frozen(self) -> "Preparation":
        return self._replace(statistics=self.statistics and self.statistics.now())

    def __call__(self, given: Observation, masks: Flags | Masks) -> Observation:
        if self.with_mask:
            given = cast(Observation, self.with_mask(cast(Singles, given), masks.astype(np.int8)))
        return self.statistics.now()(given) if self.statistics else given
