"""What the single and the vector environment show of their settings, and what may be changed."""

import dataclasses
import os
import warnings
from contextlib import suppress
from typing import Generic, TypeVar

import numpy as np
from gymnasium.envs.registration import EnvSpec

from mcq_gym.envs.episodes import Episodes, Options
from mcq_gym.errors import InputError, shown
from mcq_gym.model.scenario import Scenario
from mcq_gym.model.scenario_file import to_toml

Value = TypeVar("Value")


class _Fixed(Generic[Value]):
    """An attribute of `Episodes`, which is read through the environment and cannot be set."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, env: "EnvAttributes | None", owner: type) -> Value:
        return self if env is None else getattr(env._episodes, self._name)  # type: ignore[return-value]

    def __set__(self, env: "EnvAttributes", value: Value) -> None:
        raise AttributeError(
            f"{self._name} is fixed when the environment is made. Make another to change it."
        )


class EnvAttributes:
    _episodes: Episodes
    _spec: EnvSpec | None = None

    draws_systems = _Fixed[bool]()
    scenario = _Fixed[Scenario]()
    version = _Fixed[int]()
    observe = _Fixed[str]()
    reward = _Fixed[str]()
    start = _Fixed[str]()
    control = _Fixed[str]()
    interval = _Fixed[float | None]()
    mask_in_observation = _Fixed[bool | str]()
    fluid_cost = _Fixed[float]()
    reward_scale = _Fixed[float]()
    observation_names = _Fixed[tuple[str, ...]]()
    action_names = _Fixed[tuple[str, ...]]()

    @property
    def horizon(self) -> float:
        return self._episodes.horizon

    @horizon.setter
    def horizon(self, horizon: float) -> None:
        self._episodes.set_horizon(horizon)

    @property
    def spec(self) -> EnvSpec | None:
        """Gymnasium's record of the arguments, in which a `Scenario` is the text of its file."""
        return self._spec

    @spec.setter
    def spec(self, spec: EnvSpec | None) -> None:
        given = spec.kwargs.get("scenario") if spec else None
        if spec and isinstance(given, Scenario | os.PathLike):
            with suppress(InputError):  # no file can hold a Python function
                text = to_toml(given) if isinstance(given, Scenario) else os.fspath(given)
                spec = dataclasses.replace(spec, kwargs=spec.kwargs | {"scenario": text})
        self._spec = spec

    def _check_options(self, options: Options, *known: str) -> None:
        for name in options or ():
            if name not in known:
                message = f"reset has no option {shown(name)}. Settings go to `gymnasium.make`."
                if self.version:
                    raise InputError(message)
                warnings.warn(f"{message} It is ignored.", stacklevel=3)

    def _warn_if_reseeded_late(self) -> None:
        if np.any(self._episodes.running()):
            warnings.warn(
                "a new np_random takes effect at the next reset. The running episode keeps its "
                "customers, and so does a copy of it.",
                stacklevel=3,
            )
