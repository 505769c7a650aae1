"""Making the Stable-Baselines3 `VecEnv`. Importing this needs no training extra."""

import re
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

import gymnasium
from gymnasium.vector import AutoresetMode

from mcq_gym import ids
from mcq_gym.envs.random_systems import RandomVectorEnv
from mcq_gym.envs.vector import QueueVectorEnv
from mcq_gym.errors import InputError, shown, unknown
from mcq_gym.files import PathLike
from mcq_gym.model.scenario import Scenario

if TYPE_CHECKING:
    from stable_baselines3.common.vec_env import VecEnv


def make_sb3_vec_env(
    scenario: Scenario | PathLike, num_envs: int = 1, *, seed: int | None = None, **settings: object
) -> "VecEnv":
    """A `VecEnv` that behaves as a `DummyVecEnv` of `QueueEnv`s, with one compiled call a step.

    Args:
        scenario: An environment id, a built-in name, a TOML file or a `Scenario`.
        num_envs: The number of copies.
        seed: Copy i gets `seed + i` at the first reset.
        settings: `threads`, `stagger`, and the other arguments of `QueueEnv`. An id says its
            version. Anything else needs `version=1` to be a `-v1`.

    Example:
        >>> import mcq_gym
        >>> envs = mcq_gym.make_sb3_vec_env("mcq_gym/Mixed-v1", 4, seed=0)
        >>> envs.reset().shape
        (4, 9)
    """
    from mcq_gym.envs.sb3 import BatchVecEnv

    make: Callable[..., QueueVectorEnv]
    if isinstance(scenario, str) and scenario.removeprefix("mcq_gym:") == ids.RANDOM:
        make = partial(RandomVectorEnv, num_envs)
    elif isinstance(scenario, str) and re.fullmatch(r"(mcq_gym:)?mcq_gym/\w+-v\d+", scenario):
        registered = _arguments_of(scenario.removeprefix("mcq_gym:"))
        version = registered.get("version", 0)
        if settings.setdefault("version", version) != version:
            raise InputError(f"{shown(scenario)} is version {version}. Leave version out.")
        make = partial(QueueVectorEnv, str(registered["scenario"]), num_envs)
    else:
        make = partial(QueueVectorEnv, scenario, num_envs)
    envs = BatchVecEnv(make(autoreset_mode=AutoresetMode.SAME_STEP, **settings))  # type: ignore[arg-type]
    if seed is not None:
        envs.seed(seed)
    return envs


def _arguments_of(name: str) -> dict[str, object]:
    ours = [each for each in gymnasium.registry if each.startswith("mcq_gym/")]
    if name not in ours:
        raise unknown("environment", name, ours)
    return gymnasium.registry[name].kwargs
