"""The native batch as a Stable-Baselines3 `VecEnv`."""

from collections.abc import Sequence

import gymnasium
import numpy as np
from numpy.typing import NDArray

from mcq_gym.envs.masks import Observation
from mcq_gym.envs.rendering import Frame
from mcq_gym.envs.single import Info
from mcq_gym.envs.vector import QueueVectorEnv
from mcq_gym.errors import needing_training_extra
from mcq_gym.numeric import Flags, Singles

with needing_training_extra():
    from stable_baselines3.common.vec_env import VecEnv
    from stable_baselines3.common.vec_env.base_vec_env import VecEnvIndices


def _by_copy(infos: Info) -> list[Info]:
    columns = (infos[key].tolist() for key in ("cost", "elapsed", "masked"))
    return [
        {"action_mask": mask, "cost": cost, "elapsed": elapsed, "masked": masked}
        for mask, cost, elapsed, masked in zip(infos["action_mask"], *columns, strict=True)
    ]


def _of_copy(infos: Info, row: int) -> Info:
    own = {key: infos[key][row] for key in infos if key[0] != "_" and infos[f"_{key}"][row]}
    return {key: value if value.ndim else value.item() for key, value in own.items()}


class BatchVecEnv(VecEnv):
    def __init__(self, batch: QueueVectorEnv) -> None:
        self._batch = batch
        super().__init__(batch.num_envs, batch.single_observation_space, batch.single_action_space)
        self.metadata = dict(batch.metadata)

    def reset(self) -> Observation:
        options = self._options
        self._reset_options()
        observations, infos = self._batch.reset_each(self._seeds, options)
        self.reset_infos = _by_copy(infos)
        self._reset_seeds()
        return observations

    def step_async(self, actions: NDArray[np.number]) -> None:
        self._actions = actions

    def step_wait(self) -> tuple[Observation, Singles, Flags, list[Info]]:
        observations, rewards, terminated, truncated, batched = self._batch.step(self._actions)
        infos, ended = _by_copy(batched), terminated | truncated
        for row in ended.nonzero()[0].tolist():
            self.reset_infos[row] = infos[row]
            infos[row] = _of_copy(batched["final_info"], row)
            infos[row]["terminal_observation"] = batched["final_obs"][row]
        for info, flag in zip(infos, (ended & ~terminated).tolist(), strict=True):
            info["TimeLimit.truncated"] = flag
        return observations, rewards.astype(np.float32), ended, infos

    def close(self) -> None:
        self._batch.close()

    def get_images(self) -> Sequence[Frame | None]:
        return self._batch.render()  # type: ignore[return-value]

    def _rows(self, indices: VecEnvIndices) -> Sequence[int]:
        everyone = range(self.num_envs)
        return everyone if indices is None else [everyone[i] for i in self._get_indices(indices)]

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[object]:
        return [self._batch.get_in_copy(row, attr_name) for row in self._rows(indices)]

    def set_attr(self, attr_name: str, value: object, indices: VecEnvIndices = None) -> None:
        self._batch.set_in_copies(attr_name, dict.fromkeys(self._rows(indices), value))

    def env_method(
        self, method_name: str, *args: object, indices: VecEnvIndices = None, **named: object
    ) -> list[object]:
        return self._batch.call_in_copies(self._rows(indices), method_name, *args, **named)

    def env_is_wrapped(
        self, wrapper_class: type[gymnasium.Wrapper], indices: VecEnvIndices = None
    ) -> list[bool]:
        return [False for _ in self._get_indices(indices)]
