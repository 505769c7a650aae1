"""What an environment says about a policy that acts on it: its settings and its wrappers."""

import os
import re
from typing import NamedTuple, TypedDict, cast

import gymnasium
from gymnasium.vector import VectorWrapper

from mcq_gym.errors import InputError, shown
from mcq_gym.model.scenario import Scenario
from mcq_gym.model.scenario_file import load_scenario
from mcq_gym.policies.users.pickler import vars_of

RECORDERS = frozenset(
    {"Monitor", "VecMonitor", "RecordEpisodeStatistics", "RecordVideo", "VecVideoRecorder"}
    | {"OrderEnforcing", "PassiveEnvChecker", "VecCheckNan", "Autoreset"}
    | {"RenderCollection", "HumanRendering"}
)
"""The libraries' wrappers that only watch. A run leaves them out, as some write files."""

TRANSPARENT = RECORDERS | {"TimeLimit", "NormalizeReward", "ClipReward", "TransformReward"}
"""These change no observation and no action, unless another wrapper reads their work."""

_LIBRARIES = ("gymnasium.", "stable_baselines3.", "sb3_contrib.")
_STEPPING = ("step", "step_wait", "reset", "action_masks")


class EnvSettings(TypedDict, total=False):
    """The arguments of `QueueEnv` that decide what a policy sees and does."""

    observe: str
    version: int
    control: str
    interval: float | None
    mask_in_observation: bool | str


class WrapperChain(NamedTuple):
    """An environment taken apart. Each list runs from the outside in.

    Attributes:
        around_batch: The wrappers of a vector environment, from either library.
        batch: That vector environment, if there is one.
        around_one: The wrappers of a single environment, or of the batch's first.
        core: What is left. For a native batch, or one in other processes, it is `batch`.
    """

    around_batch: list[object]
    batch: object
    around_one: list[object]
    core: object

    @classmethod
    def of(cls, env: object) -> "WrapperChain":
        around_batch: list[object] = []
        while isinstance(env, VectorWrapper) or "venv" in vars_of(env):
            around_batch.append(env)
            env = env.env if isinstance(env, VectorWrapper) else vars_of(env)["venv"]
        batch = env if hasattr(env, "num_envs") else None
        if isinstance(copies := vars_of(batch).get("envs"), list):
            env = copies[0]
        around_one: list[object] = []
        while isinstance(env, gymnasium.Wrapper):
            around_one.append(env)
            env = env.env
        return cls(around_batch, batch, around_one, env)

    @property
    def wrappers(self) -> list[object]:
        return [*self.around_batch, *self.around_one]

    @property
    def changing(self) -> list[object]:
        """What may change a policy's observations or actions: wrappers, and a subclass."""
        found = [wrapper for wrapper in self.wrappers if not _is_transparent(wrapper)]
        return [*found, self.core] if has_users_methods(self.core, *_STEPPING) else found

    @property
    def time_limit(self) -> int | None:
        """The steps after which a wrapper ends an episode."""
        limits = [each for each in self.wrappers if library_name(each) == "TimeLimit"]
        return min(
            (cast(int, vars_of(each)["_max_episode_steps"]) for each in limits), default=None
        )

    @property
    def remote_classes(self) -> list[str]:
        """For a batch in other processes, the names of its wrappers and then of its environment."""
        if not {"remotes", "parent_pipes"} & set(vars_of(self.batch)):
            return []
        ask = getattr(self.batch, "env_method", None) or getattr(self.batch, "call")  # noqa: B009
        return re.findall(r"<(\w+)(?=<| instance)", ask("__str__")[0])

    def setting(self, name: str) -> object:
        if hasattr(self.core, name):
            return getattr(self.core, name)
        if hasattr(self.core, "has_attr") and not self.core.has_attr(name):
            raise AttributeError(name)  # asking would end the copy's process
        return self.core.get_attr(name)[0]  # type: ignore[attr-defined]

    @property
    def settings(self) -> EnvSettings:
        return cast(EnvSettings, {name: self.setting(name) for name in EnvSettings.__annotations__})


class Target(NamedTuple):
    """What an agent is made for: a scenario, or an environment of it."""

    scenario: Scenario
    settings: EnvSettings
    chain: WrapperChain | None = None

    @property
    def draws_systems(self) -> bool:
        """Whether it is `mcq_gym/Random-v1`, whose `scenario` is only the present one."""
        return self.chain is not None and self.chain.setting("draws_systems") is True

    @classmethod
    def of(cls, env: object) -> "Target":
        if isinstance(env, Scenario | str | os.PathLike):
            return cls(load_scenario(env), {})
        chain = WrapperChain.of(env)
        try:
            return cls(cast(Scenario, chain.setting("scenario")), chain.settings, chain)
        except AttributeError:
            raise InputError(
                f"an agent needs an mcq-gym environment or scenario, got {shown(env)}."
            ) from None


def library_name(wrapper: object) -> str | None:
    """The name of its class, if that is one of Gymnasium's or Stable-Baselines3's own."""
    wrapper_class = type(wrapper)
    return wrapper_class.__name__ if wrapper_class.__module__.startswith(_LIBRARIES) else None


def has_users_methods(env: object, *names: str) -> bool:
    """Whether any of these is the user's own, through a subclass or an assignment."""
    found = (vars_of(env).get(name) or getattr(type(env), name, None) for name in names)
    homes = (str(getattr(method, "__module__", None)) for method in found if method)
    return not all(home.startswith((*_LIBRARIES, "mcq_gym.")) for home in homes)


def _is_transparent(wrapper: object) -> bool:
    if library_name(wrapper) == "VecNormalize":
        return not vars_of(wrapper)["norm_obs"]
    if isinstance(wrapper, gymnasium.RewardWrapper) and not library_name(wrapper):
        return not has_users_methods(wrapper, *_STEPPING)
    return library_name(wrapper) in TRANSPARENT
