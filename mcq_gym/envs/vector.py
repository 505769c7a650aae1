"""Many copies of the environment, stepped in one compiled call."""

from collections.abc import Sequence

import numpy as np
from gymnasium.error import ResetNeeded
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space
from numpy.typing import NDArray

from mcq_gym.engine.simulation import Outcomes
from mcq_gym.envs.copies import CopyAttributes
from mcq_gym.envs.episodes import Episodes, Options, customers_seed
from mcq_gym.envs.masks import Observation
from mcq_gym.envs.single import Info, QueueEnv
from mcq_gym.errors import InputError, shown, unknown, whole_number
from mcq_gym.files import PathLike
from mcq_gym.model.scenario import Scenario
from mcq_gym.numeric import Flags, Floats, Indices

Seed = int | Sequence[int | None] | None


class QueueVectorEnv(CopyAttributes, VectorEnv):  # type: ignore[misc]
    """Behaves step for step as a `SyncVectorEnv` of `QueueEnv`s, which specifies one copy.

    ## Steps
    Observations, actions, rewards and flags have a row for each copy. One compiled call moves
    every copy to its own next choice, so the copies' clocks drift apart. All actions are checked
    before any is taken. Every array that is returned is the caller's to keep.

    ## Info
    Each key holds an array by copy, and "_key" marks the copies that have it. The keys of an
    episode's last step appear only in a step in which some copy's episode ends.

    ## The end of an episode
    - "NextStep": the copy's next step ignores its action, which may be any placeholder, and gives
      a new episode's first observation, with a reward of 0.
    - "SameStep": the step gives that observation at once, and the old episode's last observation
      and info are in `info["final_obs"]` and `info["final_info"]`.
    - "Disabled": a further step raises `ResetNeeded`, until
      `reset(options={"reset_mask": ended})` has restarted the copy.

    ## Reaching the copies
    `call`, `get_attr` and `set_attr` take the names that a `QueueEnv` has. The copies share their
    settings, of which only `horizon` can be set, and only to one value for all.

    Args:
        scenario: A built-in name, a TOML file or a `Scenario`.
        num_envs: The number of copies. `reset(seed=s)` gives copy i the seed s + i.
        autoreset_mode: A `gymnasium.vector.AutoresetMode`, or its value, such as "SameStep".
        max_episode_steps: Also truncate an episode after this many steps, as `TimeLimit` does.
        disable_env_checker: Taken because `gymnasium.make` takes it. A batch has no checker.
        threads: How many threads share a step. It never changes the results. `close` ends them.
        stagger: Spread the copies over the schedule's cycle, so that a learner meets every hour
            in each batch of steps. At a `reset` of the whole batch, copy i of n runs unseen
            through i / n of the cycle, and its first episode is the rest. Later ones are whole.
        settings: The other arguments of `QueueEnv`.
    """

    metadata = QueueEnv.metadata | {"autoreset_mode": AutoresetMode.NEXT_STEP}

    def __init__(
        self,
        scenario: Scenario | PathLike,
        num_envs: int = 1,
        *,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        max_episode_steps: int | None = None,
        disable_env_checker: bool | None = None,
        threads: int = 1,
        stagger: bool = False,
        **settings: object,
    ) -> None:
        super().__init__()
        if not isinstance(stagger, bool):
            raise InputError(f"stagger must be True or False, got {shown(stagger)}.")
        self._stagger = stagger
        try:
            self.autoreset_mode = AutoresetMode(autoreset_mode)
        except ValueError:
            modes = [mode.value for mode in AutoresetMode]
            raise unknown("autoreset_mode", autoreset_mode, modes) from None
        self.metadata = self.metadata | {"autoreset_mode": self.autoreset_mode}
        self.num_envs = whole_number("num_envs", num_envs, at_least=1)
        threads = whole_number("threads", threads, at_least=1, at_most=1024)
        self._most_steps = 0
        if max_episode_steps not in (None, -1):  # Gymnasium's two words for no limit
            self._most_steps = whole_number("max_episode_steps", max_episode_steps, at_least=1)
        episodes = self._new_episodes(scenario, threads, settings)
        self._episodes, self.render_mode = episodes, episodes.render_mode
        self.single_observation_space = episodes.observation_space
        self.single_action_space = episodes.action_space
        self.observation_space = batch_space(episodes.observation_space, self.num_envs)
        self.action_space = batch_space(episodes.action_space, self.num_envs)
        self._everyone, self._nobody = np.ones(self.num_envs, bool), np.zeros(self.num_envs, bool)
        self._steps = np.zeros(self.num_envs, np.int64)
        self._waiting_for_reset: Indices = np.arange(self.num_envs)
        self._started = False

    def _new_episodes(
        self, scenario: Scenario | PathLike, threads: int, settings: dict[str, object]
    ) -> Episodes:
        return Episodes(scenario, self.num_envs, threads, **settings)  # type: ignore[arg-type]

    def reset(
        self, *, seed: Seed = None, options: dict[str, object] | None = None
    ) -> tuple[Observation, Info]:
        """Reset every copy, or those marked in `options["reset_mask"]`.

        The other options are those of `QueueEnv.reset`, and go to each copy.
        """
        self._check_options(options, "reset_mask", "customers")
        chosen = np.asarray((options or {}).get("reset_mask", self._everyone))
        if chosen.dtype != bool or chosen.shape != (self.num_envs,) or not chosen.any():
            raise InputError(f"reset_mask must be {self.num_envs} booleans, not all false.")
        if not (self._started or chosen.all()):
            raise ResetNeeded("The first reset must include every copy.")
        whole = "reset_mask" not in (options or {})
        return self._reset(chosen, seed, [options] * self.num_envs, stagger=self._stagger and whole)

    def reset_each(self, seed: Seed, options: Sequence[Options]) -> tuple[Observation, Info]:
        """Reset every copy, each with its own options, as Stable-Baselines3 allows."""
        if len(options) != self.num_envs:
            raise InputError(f"{self.num_envs} copies need as many options, got {len(options)}.")
        for each in options:
            self._check_options(each, "customers")
        return self._reset(self._everyone, seed, options, stagger=self._stagger)

    def _reset(
        self, chosen: Flags, seed: Seed, options: Sequence[Options], *, stagger: bool
    ) -> tuple[Observation, Info]:
        rows = np.flatnonzero(chosen)
        self._seed(rows, self._listed(seed))
        self._restart(rows, options, stagger=stagger)
        self._waiting_for_reset = np.setdiff1d(self._waiting_for_reset, rows)
        self._started = True
        return self._observations(), _only(chosen, self._infos(self._episodes.outcomes()))

    def _listed(self, seed: Seed) -> list[int | None]:
        if seed is None:
            return [None] * self.num_envs
        if not isinstance(seed, Sequence) and np.ndim(seed) == 0:
            first = whole_number("seed", seed)
            return list(range(first, first + self.num_envs))
        seeds = list(seed)  # type: ignore[arg-type]
        if len(seeds) != self.num_envs:
            raise InputError(f"{self.num_envs} copies need as many seeds, got {shown(seed)}.")
        return [None if each is None else whole_number("seed", each) for each in seeds]

    def _restart(
        self, rows: Indices, options: Sequence[Options] | None = None, *, stagger: bool = False
    ) -> None:
        seeds = [
            customers_seed(options[row] if options else None, self._generators[row])
            for row in rows.tolist()
        ]
        self._episodes.reset(seeds, rows, stagger=stagger)
        self._steps[rows] = 0

    def step(self, actions: object) -> tuple[Observation, Floats, Flags, Flags, Info]:
        episodes, finished = self._episodes, self._waiting_for_reset
        if len(finished) and (not self._started or self.autoreset_mode is AutoresetMode.DISABLED):
            raise ResetNeeded(f"Copy {finished[0]} must be reset before the next step.")
        episodes.step(self._checked(actions))
        if self._most_steps:
            self._steps += 1
        if len(finished):
            self._restart(finished)
        outcomes = episodes.outcomes()
        infos, ended = self._infos(outcomes), outcomes.ended
        terminated, truncated = self._nobody.copy(), ended
        if (terminates := episodes.terminates) is not False:
            terminated = ended & terminates
            truncated = ended ^ terminated
        if self._most_steps:
            cut_short = self._steps >= self._most_steps
            truncated, ended = truncated | cut_short, ended | cut_short
        self._waiting_for_reset = ended.nonzero()[0]
        if len(self._waiting_for_reset):
            infos = self._end(infos, outcomes.ended, ended)
        return self._observations(), outcomes.reward, terminated, truncated, infos

    def _checked(self, actions: object) -> NDArray[np.number]:
        """The actions as an array. That of a copy which this step only resets may be anything."""
        finished, episodes = self._waiting_for_reset, self._episodes
        try:
            return episodes.checked(actions, (self.num_envs,))
        except InputError:
            listed = list(actions) if np.iterable(actions) else []
            if not len(finished) or len(listed) != self.num_envs:
                raise
        live = np.setdiff1d(np.arange(self.num_envs), finished)
        chosen = np.zeros(
            self.action_space.shape or (), int if self.control == "dispatch" else float
        )
        if len(live):
            chosen[live] = episodes.checked([listed[row] for row in live], live.shape)
        return chosen

    def _end(self, infos: Info, at_horizon: Flags, ended: Flags) -> Info:
        """The infos of a step in which some episodes end. It restarts them if the mode says so."""
        if at_horizon.any():
            for key, values in self._episodes.results(at_horizon).items():
                infos |= {key: values, f"_{key}": at_horizon.copy()}
        if self.autoreset_mode is not AutoresetMode.SAME_STEP:
            return infos
        rows, last_seen = self._waiting_for_reset, np.full(self.num_envs, None)
        simulation, with_mask = self._episodes.simulation, self._episodes.with_mask
        for row in rows:
            seen = simulation.observations([row])[0]
            last_seen[row] = with_mask(seen, simulation.masks([row])[0]) if with_mask else seen
        final = {"final_obs": last_seen, "final_info": _only(ended, infos)}
        self._restart(rows)
        self._waiting_for_reset = rows[:0]
        marks = {f"_{key}": ended.copy() for key in final}
        return self._infos(self._episodes.outcomes()) | final | marks

    def _observations(self) -> Observation:
        simulation, with_mask = self._episodes.simulation, self._episodes.with_mask
        seen = simulation.observations()
        return with_mask(seen, simulation.masks()) if with_mask else seen

    def _infos(self, outcomes: Outcomes) -> Info:
        everyone = self._everyone.copy
        return {
            "action_mask": self._episodes.simulation.masks(),
            "_action_mask": everyone(),
            "cost": outcomes.cost,
            "_cost": everyone(),
            "elapsed": outcomes.elapsed,
            "_elapsed": everyone(),
            "masked": outcomes.masked,
            "_masked": everyone(),
        }

    def close_extras(self, **_: object) -> None:
        self._episodes.simulation.close()


def _only(chosen: Flags, infos: Info) -> Info:
    """A copy of `infos` that is zero outside the chosen rows."""
    kept = {key: values.copy() for key, values in infos.items()}
    for values in kept.values():
        values[~chosen] = 0
    return kept
