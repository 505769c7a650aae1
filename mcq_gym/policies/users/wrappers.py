"""A run's own copy of the user's environment, wrappers and subclass included."""

import copy
from collections import deque
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, cast

import gymnasium
import numpy as np
from gymnasium import spaces
from gymnasium.vector import VectorEnv
from numpy.typing import NDArray

from mcq_gym.agents.base import Actions
from mcq_gym.engine.simulation import Masks, Simulation
from mcq_gym.envs.episodes import Episodes
from mcq_gym.envs.single import Info, QueueEnv
from mcq_gym.errors import InputError, shown
from mcq_gym.measurement.windows import event_rate
from mcq_gym.model.scenario import Scenario
from mcq_gym.numeric import FAR, Flags, Indices, Singles
from mcq_gym.policies.users.environments import (
    RECORDERS,
    EnvSettings,
    WrapperChain,
    has_users_methods,
    library_name,
)
from mcq_gym.policies.users.memory import Snapshot
from mcq_gym.policies.users.pickler import by_attributes
from mcq_gym.policies.users.protocol import Observation, batch_of, each_array, row_of
from mcq_gym.policies.users.variables import stream_marks

_MOST_IDLE_STEPS = 100_000  # in which the wrappers keep every action to themselves
_TRIAL_EVENTS = 3e5  # a run of a trial ends here, if choices are so rare
_SAMPLE_STEPS = 174
_SAMPLE_ROWS = 29  # unlikely to be the length of an observation or of a mask as well


class _OneLongEpisode(Episodes):
    """A run from empty to `until`, whatever `horizon` says. Later resets are for wrappers alone.

    Attributes:
        taken: The actions that have reached the queue.
    """

    until, _started = FAR, False
    taken: deque[object]

    def reset(self, seeds: list[int], rows: Indices, *, stagger: bool = False) -> None:
        if not self._started:
            self._started = True
            horizon, self.horizon = self.horizon, self.until
            super().reset(seeds, rows)
            self.horizon = horizon

    def set_horizon(self, horizon: float) -> None:
        self.horizon = horizon

    def fork(self, seed: int) -> Episodes:
        """An ordinary episode, for a policy to plan in. It ends at a multiple of the horizon."""
        other = super().fork(seed)
        other.__class__ = Episodes
        other.set_horizon((self.simulation.times()[0] // self.horizon + 1) * self.horizon)
        return other

    def _ended(self) -> Flags:
        return np.zeros(1, bool)

    def step(self, chosen: NDArray[np.number]) -> None:
        self.taken.append(chosen.copy())
        super().step(chosen)

    def step_alone(
        self, action: int
    ) -> tuple[Singles, Masks, tuple[float, float, float, bool, bool]]:
        self.taken.append(action)
        return self.simulation.step_alone(action)


class _Repeated(VectorEnv):
    """One environment, shown as a batch of equal copies, as wide as its wrappers expect."""

    def __init__(self, env: gymnasium.Env, batch: object) -> None:
        self.envs, self.ended = [env], False
        self.info: Info = {}
        self.for_sb3: bool = getattr(batch, "for_sb3", not isinstance(batch, VectorEnv))
        for name in ("num_envs", "metadata", "render_mode", "observation_space", "action_space"):
            setattr(self, name, getattr(batch, name))
        self.single_observation_space = env.observation_space
        self.single_action_space = env.action_space

    def _many(self, one: Observation) -> Observation:
        return each_array(lambda part: np.repeat(np.asarray(part)[None], self.num_envs, 0), one)

    def _infos(self) -> list[Info] | Info:
        if self.for_sb3:
            return [dict(self.info) for _ in range(self.num_envs)]
        return {key: self._many(value) for key, value in self.info.items()}

    def reset(self, **_: object) -> object:  # type: ignore[override]
        one, self.info = self.envs[0].reset()
        return self._many(one) if self.for_sb3 else (self._many(one), self._infos())

    def step(self, actions: Actions) -> tuple[object, ...]:  # type: ignore[override]
        one, reward, terminated, truncated, self.info = self.envs[0].step(actions[0])
        self.ended, never = terminated or truncated, np.zeros(self.num_envs, bool)
        flags = (never,) if self.for_sb3 else (never, never.copy())
        return self._many(one), np.full(self.num_envs, reward), *flags, self._infos()

    def step_async(self, actions: Actions) -> None:
        self._actions = actions

    def step_wait(self) -> tuple[object, ...]:
        return self.step(self._actions)

    def get_attr(self, name: str, indices: object = None) -> list[object]:
        return [self.envs[0].get_wrapper_attr(name)] * self.num_envs

    def env_method(self, name: str, *args: object, indices: object = None) -> list[object]:
        return [self.envs[0].get_wrapper_attr(name)(*args)] * self.num_envs


class _VecWrapperCopy:
    """Pickles as a Stable-Baselines3 wrapper, whose own ways lose the environment inside."""

    def __init__(self, wrapper: object) -> None:
        self._wrapper = wrapper

    def __reduce__(self) -> tuple[object, ...]:
        # That table of the class's members serves only to look for an attribute further in.
        return by_attributes(self._wrapper, vars(self._wrapper) | {"class_attributes": {}})


class EnvSample(NamedTuple):
    """What a short run of random actions showed.

    Attributes:
        observations, masks: A batch of what a policy would have been given.
        streams: The global random streams that the wrappers drew from.
        changes_masks: Whether the masks ever differed from the queue's own.
    """

    observations: Observation
    masks: Flags
    streams: tuple[str, ...]
    changes_masks: bool


class RunEnvironment:
    """An environment of any kind as one run: its `observation` and `mask` now, and `step`.

    It holds the user's own objects, so only a copy made with `substitutes` may be played.
    """

    def __init__(
        self, chain: WrapperChain | None, scenario: Scenario, settings: EnvSettings
    ) -> None:
        has_core = chain is not None and isinstance(chain.core, QueueEnv)
        self._spare = None if has_core else QueueEnv(scenario, reward="cost", **settings)
        chain = chain or WrapperChain.of(self._spare)
        trained = {name: chain.setting(name) for name in ("horizon", "reward")}
        self._episode = _OneLongEpisode(scenario, 1, 1, start="empty", **settings, **trained)  # type: ignore[arg-type]
        self.taken = self._episode.taken = deque[object]()
        if all(library_name(each) in RECORDERS for each in chain.around_batch):
            outer = [*chain.around_one, self._spare or chain.core][0]
        else:
            outer = chain.around_batch[0]
        self._outer = cast(gymnasium.Env, outer)
        shown_by = self._outer if chain.changing else self._episode
        prefix = "single_" if isinstance(shown_by, VectorEnv) else ""
        self.observation_space: spaces.Space = getattr(shown_by, f"{prefix}observation_space")
        self.action_space: spaces.Space = getattr(shown_by, f"{prefix}action_space")

    @property
    def simulation(self) -> Simulation:
        return self._episode.simulation

    @property
    def core(self) -> QueueEnv:
        return self._spare or cast(QueueEnv, WrapperChain.of(self._outer).core)

    def substitutes(self) -> dict[int, object]:
        """For a `Snapshot`: the run's queue in place of the user's, and no recorders."""
        chain, core = WrapperChain.of(self._outer), self.core
        found: dict[int, object] = {}
        if core._episodes is not self._episode:
            found[id(core._episodes)] = self._episode
        inside: object = core
        for wrapper in reversed(chain.around_one):
            if library_name(wrapper) in RECORDERS:
                found[id(wrapper)] = inside
            else:
                inside = wrapper
        if chain.around_batch:
            inside = found[id(chain.batch)] = _Repeated(cast(gymnasium.Env, inside), chain.batch)
        for wrapper in reversed(chain.around_batch):
            if library_name(wrapper) in RECORDERS:
                found[id(wrapper)] = inside
            elif "venv" in vars(wrapper):
                inside = found[id(wrapper)] = _VecWrapperCopy(wrapper)
            else:
                inside = wrapper
        return found

    def shorten(self) -> None:
        """For a trial: end the run in time, even if no choice ever arises."""
        scenario = self._episode.scenario
        self._episode.until = _TRIAL_EVENTS / (event_rate(scenario) or 1 / scenario.time_scale)

    @property
    def has_ended(self) -> bool:
        return not self._episode.running().any()

    def start(self, seed: int) -> None:
        chain, core = WrapperChain.of(self._outer), self.core
        core.reset = partial(_reset_with_customers, core.reset, seed, [seed])  # type: ignore[method-assign, assignment]
        for wrapper in chain.wrappers:
            if "obs_rms" in vars(wrapper):  # statistics stay as training left them
                frozen = "training" if "venv" in vars(wrapper) else "update_running_mean"
                setattr(wrapper, frozen, False)
        maskers = [each for each in chain.around_one if "action_masks" in dir(each)]
        maskers += [core] if has_users_methods(core, "action_masks") else []
        self._masker, self._batch = next(iter(maskers), None), cast(_Repeated | None, chain.batch)
        self._idle_steps = 0
        self._reset()

    def _reset(self) -> None:
        answer = self._outer.reset()
        self._show(*((answer, {}) if self._batch and self._batch.for_sb3 else answer))

    def _show(self, observation: Observation, info: Info) -> None:
        if self._batch:
            observation, info = row_of(observation, 0), self._batch.info
        self.observation = each_array(np.array, observation)
        mask = self._masker.action_masks() if self._masker else info.get("action_mask")  # type: ignore[attr-defined]
        self.mask: Masks = self.simulation.masks()[0] if mask is None else np.asarray(mask, np.int8)

    def step(self, action: object) -> bool:
        """Returns whether the wrappers ended an episode, and so have begun another."""
        info: Info
        if self._batch:
            many = np.repeat(np.asarray(action)[None], self._batch.num_envs, 0)
            observation, info, ended = self._outer.step(many)[0], {}, self._batch.ended
        else:
            observation, _, terminated, truncated, info = self._outer.step(action)
            ended = terminated or truncated
        self._idle_steps = 0 if self.taken else self._idle_steps + 1
        if self._idle_steps > _MOST_IDLE_STEPS:
            raise InputError(f"its wrappers passed on no action in {_MOST_IDLE_STEPS:,} steps.")
        if ended:
            self._reset()
        else:
            self._show(observation, info)
        return ended

    def sample(self) -> EnvSample:
        try:
            own = Snapshot(self, self.substitutes()).fresh(0)
        except Exception as error:  # a user's wrapper can refuse in any way
            raise InputError(
                f"its wrappers cannot be copied for each run: {shown(error)}."
            ) from None
        observations, masks, changes_masks = [], [], False
        with own as env:
            marks, actions = stream_marks(), copy.deepcopy(env.action_space)
            actions.seed(0)
            env.shorten()
            env.start(0)
            for _ in range(_SAMPLE_STEPS):
                observations.append(env.observation)
                masks.append(env.mask > 0)
                changes_masks |= not np.array_equal(masks[-1], env.simulation.masks()[0] > 0)
                fits = isinstance(actions, spaces.Discrete) and actions.n == len(env.mask)
                env.step(actions.sample(env.mask if fits else None))
            streams = tuple(
                name for name, mark in stream_marks().items() if mark != marks.get(name)
            )
        some = slice(None, None, _SAMPLE_STEPS // _SAMPLE_ROWS)
        return EnvSample(
            batch_of(*observations[some]), np.array(masks[some]), streams, changes_masks
        )


def _reset_with_customers(
    reset: Callable[..., object], customers: int, first_seed: list[int], **given: object
) -> object:
    """The run's seed chooses the customers, and at the first reset seeds `np_random` too."""
    options = cast(dict[str, object], given.get("options") or {}) | {"customers": customers}
    return reset(seed=first_seed.pop() if first_seed else None, options=options)
