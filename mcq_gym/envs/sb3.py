"""The native batch as a Stable-Baselines3 `VecEnv`."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mcq_gym.envs.vector import QueueVectorEnv
from mcq_gym.errors import needing_training_extra

with needing_training_extra():
    from stable_baselines3.common.vec_env import VecEnv


def _by_copy(infos: dict[str, Any]) -> list[dict[str, Any]]:
    columns = (infos[key].tolist() for key in ("cost", "elapsed", "masked"))
    return [
        {"action_mask": mask, "cost": cost, "elapsed": elapsed, "masked": masked}
        for mask, cost, elapsed, masked in zip(infos["action_mask"], *columns, strict=True)
    ]


class BatchVecEnv(VecEnv):
    def __init__(self, batch: QueueVectorEnv) -> None:
        self._batch = batch
        super().__init__(batch.num_envs, batch.single_observation_space, batch.single_action_space)
        self.metadata = dict(batch.metadata)

    def reset(self) -> Any:
        observations, infos = self._batch.reset(seed=self._seeds)
        self.reset_infos = _by_copy(infos)
        self._reset_seeds()
        self._reset_options()
        return observations

    def step_async(self, actions: Any) -> None:
        self._actions = actions

    def step_wait(self) -> Any:
        observations, rewards, _, truncated, batched = self._batch.step(self._actions)
        infos = _by_copy(batched)
        if "final_info" in batched:
            final = _by_copy(batched["final_info"])
            for row in np.flatnonzero(truncated):
                self.reset_infos[row] = infos[row]
                infos[row] = final[row] | {"terminal_observation": batched["final_obs"][row]}
        for info, flag in zip(infos, truncated.tolist(), strict=True):
            info["TimeLimit.truncated"] = flag
        return observations, rewards.astype(np.float32), truncated, infos

    def close(self) -> None:
        self._batch.close()

    def get_images(self) -> Sequence[Any]:
        return self._batch.render()

    def get_attr(self, attr_name: str, indices: Any = None) -> list[Any]:
        if attr_name in ("observation_space", "action_space"):
            attr_name = f"single_{attr_name}"
        return [getattr(self._batch, attr_name) for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: Any = None) -> None:
        raise AttributeError(f"The copies share fixed settings, so {attr_name!r} cannot be set.")

    def env_method(self, method_name: str, *args: Any, indices: Any = None, **named: Any) -> Any:
        if method_name not in ("action_masks", "render"):
            raise AttributeError(f"The copies offer action_masks and render, not {method_name!r}.")
        results = getattr(self._batch, method_name)(*args, **named)
        return [results[row] for row in self._get_indices(indices)]

    def env_is_wrapped(self, wrapper_class: Any, indices: Any = None) -> list[bool]:
        return [False for _ in self._get_indices(indices)]
