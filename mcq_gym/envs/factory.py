"""Making the Stable-Baselines3 `VecEnv`. Importing this needs no training extra."""

from typing import TYPE_CHECKING, Any

from gymnasium.vector import AutoresetMode

from mcq_gym import ENVIRONMENT_IDS
from mcq_gym.envs.vector import QueueVectorEnv
from mcq_gym.files import PathLike
from mcq_gym.model.scenario import Scenario

if TYPE_CHECKING:
    from stable_baselines3.common.vec_env import VecEnv


def make_sb3_vec_env(
    scenario: Scenario | PathLike, num_envs: int = 1, *, seed: int | None = None, **settings: Any
) -> "VecEnv":
    """A `VecEnv` that behaves as a `DummyVecEnv` of `QueueEnv`s, with one compiled call a step.

    Args:
        scenario: An environment id, a built-in name, a TOML file or a `Scenario`.
        num_envs: The number of copies.
        seed: Copy i gets `seed + i` at the first reset.
        settings: `threads`, and the other arguments of `QueueEnv`.
    """
    from mcq_gym.envs.sb3 import BatchVecEnv

    named = [name for name, its_id in ENVIRONMENT_IDS.items() if its_id == scenario]
    batch = QueueVectorEnv(
        named[0] if named else scenario,
        num_envs,
        autoreset_mode=AutoresetMode.SAME_STEP,
        **settings,
    )
    envs = BatchVecEnv(batch)
    if seed is not None:
        envs.seed(seed)
    return envs
