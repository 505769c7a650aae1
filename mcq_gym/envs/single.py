"""The queue as a Gymnasium environment."""

import copy
import secrets
from typing import Any, Self

import gymnasium
import numpy as np
from gymnasium.utils import seeding

from mcq_gym.envs.episodes import RENDER_MODES, Episodes, QueueState, customers_seed
from mcq_gym.envs.masks import Observation
from mcq_gym.envs.rendering import Frame
from mcq_gym.envs.settings import EnvAttributes
from mcq_gym.errors import InputError, whole_number
from mcq_gym.files import PathLike
from mcq_gym.model.scenario import Scenario
from mcq_gym.numeric import Flags

Info = dict[str, Any]

_PLAIN_INTEGERS = (int, np.int64)
_ONLY_COPY = np.zeros(1, np.intp)
_SHARED_WITH_FORKS = {
    *("observation_space", "action_space", "render_mode", "_spec", "_plain_actions"),
    *("_episodes", "_np_random", "_np_random_seed"),  # which `fork` replaces
}


class QueueEnv(EnvAttributes, gymnasium.Env[Observation, object]):
    """Classes of impatient customers share pools of servers, and the agent says who goes next.

    ## Steps
    A step is one real choice: no urgent customer can start, and two or more actions are allowed.
    Forced moves happen inside the step, so steps take unequal time. A system that offers no
    choice runs to its horizon in one step.

    ## Action
    `Discrete`, with an action for each skill, which with one pool is a class. Where the scenario
    allows idling, a last one holds until the next event. `info["action_mask"]` and
    `action_masks()` mark the allowed ones. Any other sets `info["masked"]` and makes a random
    allowed choice, or in version 0 serves the longest wait. An action outside the space raises
    `InputError`.

    Under the other two controls a step lasts `interval`, and the action is a `Box(-1, 1)` with a
    number a for each skill:

    - "priority": of the possible starts, the one with the highest a is made. Where the scenario
      allows idling, a negative a also keeps servers free: see `model.priorities`.
    - "allocation": the skill's target is the share (a + 1) / Σ (a + 1) of its pool, and each start
      is on the skill that is furthest below its target.

    ## Observation
    A flat `float32` `Box`: each class's queue, each skill's busy servers, and the wait of each
    class's first customer. Pools or idling add each pool's free servers. A schedule adds the
    period's number over the number of periods, and the fraction of the period gone by. With
    `observe="servers"` the queues are only 0 or 1, and the waits are left out. Version 1 centres
    the entries and keeps them within ±3, and version 0 only divides them: see `model.layout`.

    ## Reward
    Minus the step's regret over `reward_scale`. In version 1 the regret is the cost less a good
    rule's, and less the luck of the arrivals: see `envs.rewards`. In version 0 it is
    cost − J* · elapsed, where an infinite J* counts as 0. With `reward="cost"` it is −cost.
    Under control by priorities, a day that closes charges its closing penalty as the backlog
    builds. The day's total is the same.

    ## Info
    "cost" and "elapsed" are always raw. They are 0 after `reset`, and sum to the episode's totals.
    In version 1 the step that reaches the horizon adds "cost_rate", the episode's cost per unit
    time, and "gap", which is cost_rate / J* − 1, where J* is neither 0 nor infinite.

    ## Start and end
    `start="steady"` first runs the system toward the fluid optimum, unseen. `start="empty"` does
    not. An episode is truncated after `horizon` units of simulated time. It terminates instead
    only under control by priorities, where a day closes at the horizon.
    `reset(options={"customers": n})` gives the seed of the episode's customers directly.

    Args:
        scenario: A built-in name, a TOML file or a `Scenario`.
        version: 0 or 1, as in the id.
        horizon: By default 100 times `scenario.time_scale`, or one cycle of a schedule, or at
            least 10 cycles of one that never closes.
        observe: "full" or "servers".
        reward: "regret" or "cost".
        start: By default "steady", or "empty" with a schedule unless it never closes.
        control: "dispatch", "priority" or "allocation".
        interval: By default about a quarter of `scenario.time_scale` for priorities, and a fifth
            of the mean service time for allocation.
        mask_in_observation: True, "tianshou" or "rllib" makes the observation a `Dict` of the
            numbers and the mask, under the keys in `envs.masks.KEYS`.
        render_mode: "ansi" or "rgb_array".

    Each argument is also an attribute, as are `fluid_cost`, `reward_scale`, `observation_names`
    and `action_names`. Only `horizon` can be set.
    """

    metadata = {"render_modes": RENDER_MODES, "render_fps": 30}  # noqa: RUF012

    def __init__(
        self,
        scenario: Scenario | PathLike,
        *,
        version: int = 0,
        horizon: float | None = None,
        observe: str = "full",
        reward: str = "regret",
        start: str | None = None,
        control: str = "dispatch",
        interval: float | None = None,
        mask_in_observation: bool | str = False,
        render_mode: str | None = None,
    ) -> None:
        episodes = Episodes(
            scenario,
            copies=1,
            threads=1,
            version=version,
            horizon=horizon,
            observe=observe,
            reward=reward,
            start=start,
            control=control,
            interval=interval,
            mask_in_observation=mask_in_observation,
            render_mode=render_mode,
        )
        self._adopt(episodes)

    def _adopt(self, episodes: Episodes) -> None:
        self._episodes = episodes
        self.observation_space = episodes.observation_space  # type: ignore[assignment]
        self.action_space = episodes.action_space
        self.render_mode = episodes.render_mode
        self._plain_actions = len(episodes.action_names) if episodes.control == "dispatch" else 0

    @property
    def np_random(self) -> np.random.Generator:
        """Where each `reset` gets the seed of its episode's customers."""
        if self._np_random is None and self._np_random_seed is not None:  # as in a new fork
            self._np_random = seeding.np_random(self._np_random_seed)[0]
        return super().np_random

    @np_random.setter
    def np_random(self, generator: np.random.Generator) -> None:
        self._warn_if_reseeded_late()
        self._np_random, self._np_random_seed = generator, -1

    def reset(
        self, *, seed: int | None = None, options: dict[str, object] | None = None
    ) -> tuple[Observation, Info]:
        self._check_options(options, "customers")
        super().reset(seed=seed)
        episodes = self._episodes
        episodes.reset([customers_seed(options, self.np_random)], _ONLY_COPY)
        seen, mask = episodes.simulation.observations()[0], episodes.simulation.masks()[0]
        info = {"action_mask": mask, "cost": 0.0, "elapsed": 0.0, "masked": False}
        return episodes.with_mask(seen, mask) if episodes.with_mask else seen, info

    def step(self, action: object) -> tuple[Observation, float, bool, bool, Info]:
        episodes = self._episodes
        # The general check goes through NumPy, and would cost more than the step itself.
        if type(action) in _PLAIN_INTEGERS and 0 <= action < self._plain_actions:  # type: ignore[operator]
            seen, mask, outcome = episodes.step_alone(action)  # type: ignore[arg-type]
        else:
            episodes.step(episodes.checked(action, batch=()))
            seen, mask = episodes.simulation.observations()[0], episodes.simulation.masks()[0]
            outcome = tuple(part.item() for part in episodes.outcomes())  # type: ignore[assignment]
        cost, elapsed, reward, ended, masked = outcome
        info = {"action_mask": mask, "cost": cost, "elapsed": elapsed, "masked": masked}
        terminated = False
        if ended:
            terminated = bool(np.all(episodes.terminates))
            info |= {key: each.item() for key, each in episodes.results(np.ones(1, bool)).items()}
        observation = episodes.with_mask(seen, mask) if episodes.with_mask else seen
        return observation, reward, terminated, ended and not terminated, info

    def action_masks(self) -> Flags:
        """The actions that are allowed now, as sb3-contrib asks for them."""
        return self._episodes.simulation.masks()[0].astype(bool)

    @property
    def state(self) -> QueueState:
        """The present in plain counts, whatever the observation shows of it."""
        return self._episodes.state(0)

    def fork(self, seed: int | None = None) -> Self:
        """An environment with the same present and a new future, to plan in.

        It keeps all that a scheduler could know: the time, who waits and since when, who is in
        service and for how long so far, and the time since each class's last arrival. Each
        unfinished patience, service and gap between arrivals is drawn again, given that it has
        lasted so long. Later customers are new. `copy.deepcopy` would keep the true future.

        Two forks with one seed are equal, and forking changes nothing in this environment.
        """
        if not self._episodes.begun[0]:
            raise InputError("there is no present to fork. Call `reset` first.")
        seed = whole_number(
            "seed", secrets.randbits(64) if seed is None else seed, at_most=2**64 - 1
        )
        other = object.__new__(type(self))
        vars(other).update(vars(self))
        for name in vars(self).keys() - _SHARED_WITH_FORKS:  # what a subclass or a user added
            setattr(other, name, copy.deepcopy(getattr(self, name), {id(self): other}))
        other._np_random, other._np_random_seed = None, seed  # a generator is slow to make
        other._episodes = self._episodes.fork(seed)
        return other

    def render(self) -> str | Frame | None:
        return self._episodes.render(0)
