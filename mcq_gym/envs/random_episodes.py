"""Episodes that each have a system of their own, over a batch of copies."""

import copy
from collections.abc import Iterable
from typing import NoReturn

import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray

from mcq_gym.engine import actions
from mcq_gym.engine.mixed import MixedBatch
from mcq_gym.engine.simulation import Outcomes, Simulation
from mcq_gym.envs.episodes import RENDER_MODES, Episodes, QueueState
from mcq_gym.envs.masks import MaskInObservation, Padded
from mcq_gym.envs.rendering import Frame
from mcq_gym.envs.system_sets import Prepared, Systems, prepared
from mcq_gym.errors import InputError, number, one_of, shown, whole_number
from mcq_gym.files import PathLike
from mcq_gym.model import priorities
from mcq_gym.model.pools import MAX_SKILLS
from mcq_gym.model.scenario import Scenario
from mcq_gym.model.skill_rows.columns import BOUND, COLUMNS
from mcq_gym.numeric import Flags, Floats, Indices
from mcq_gym.theory.fluid.optimum import solve

_KEPT = 1024  # systems, of some 200 kB each, that are ready for another episode


class RandomEpisodes(Episodes):
    """The arguments are those of `RandomEnv`, whose docstring is the specification."""

    simulation: MixedBatch  # type: ignore[assignment]
    version, observe, start, interval = 1, "skills", "steady", None
    draws_systems = True

    def __init__(
        self,
        copies: int,
        *,
        seeds: Iterable[int] | None = None,
        scenarios: Iterable[Scenario | PathLike] | None = None,
        rows: int | None = None,
        horizon: float = 25,
        observe: str = "skills",
        reward: str = "regret",
        control: str = "dispatch",
        mask_in_observation: bool | str = False,
        render_mode: str | None = None,
        **family: object,
    ) -> None:
        for name in family.keys() - {"size", "servers", "classes", "pools", "variety"}:
            raise InputError(f"mcq_gym/Random-v1 has no setting {shown(name)}.")
        self._systems = Systems(seeds, scenarios, family)
        needed = self._systems.most_skills
        rows = whole_number("rows", rows or needed, at_least=needed, at_most=MAX_SKILLS)
        self.horizon = number("horizon", horizon, above=0)
        one_of("observe", observe, ["skills"])
        self.control = one_of("control", control, ("dispatch", "priority"))
        self.reward = one_of("reward", reward, ("regret", "cost"))
        self.render_mode = render_mode and one_of("render_mode", render_mode, RENDER_MODES)
        self._by_priorities = control == "priority"
        self.simulation = MixedBatch(copies, rows, by_priorities=self._by_priorities)

        self.observation_names = COLUMNS
        self.action_names = (*(f"skill {row}" for row in range(rows)), "hold")
        numbers = spaces.Box(-BOUND, BOUND, (rows, len(COLUMNS)), np.float32)
        self.mask_in_observation, self.with_mask = mask_in_observation, None
        if mask_in_observation is not False:
            self.with_mask = MaskInObservation(mask_in_observation, Padded(numbers, rows + 1))
        self.observation_space = self.with_mask.space if self.with_mask else numbers
        self.action_space = spaces.Discrete(rows + 1)
        if self._by_priorities:
            self.action_space = spaces.Box(-1, 1, (rows,), np.float32)
            self.action_space.control = control  # type: ignore[attr-defined]

        self._ready: dict[int, Prepared] = {}
        self._present: dict[int, Prepared] = {}
        self._begins, self._lengths, self._steps_of, self._scales = np.ones((4, copies))
        self._cost_before, self._backlog, self._backlog_change = np.zeros((3, copies))
        self._intervals, self.begun = np.zeros(copies, np.int64), np.zeros(copies, bool)
        self._closes, self._reservable = np.zeros(copies, bool), np.zeros((copies, rows), np.int64)

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_ready": {}}

    def _prepared(self, place: int) -> Prepared:
        system = self._ready.pop(place, None) or prepared(
            self._systems[place], self.horizon, regret=self.reward == "regret"
        )
        self._ready[place] = system  # last, as the most recently used
        if len(self._ready) > _KEPT:
            del self._ready[next(iter(self._ready))]
        return system

    def system(self, row: int = 0) -> Prepared:
        """That of a copy's episode, or before its first reset the first in the list."""
        return self._present.get(row) or self._prepared(0)

    @property
    def fluid_cost(self) -> float:  # type: ignore[override]
        return solve(self.scenario).cost

    @property
    def scenario(self) -> Scenario:  # type: ignore[override]
        return self.system().simulation.scenario

    @property
    def reward_scale(self) -> float:  # type: ignore[override]
        return self.system().reward_scale

    def reset(self, seeds: list[int], rows: Indices, *, stagger: bool = False) -> None:
        """An episode's seed chooses its system as well as its customers."""
        for seed, row in zip(seeds, rows.tolist(), strict=True):
            self._present[row] = system = self._prepared(self._systems.place_for(seed))
            member = system.simulation.duplicated()
            member.reset([seed])
            if system.begin:
                member.follow(system.shares, system.begin)
            self._cost_before[row] = member.costs()[0]
            member.open_episode(None if self._by_priorities else system.begin + system.length)
            self.simulation.put(row, member)
            self._begins[row], self._lengths[row] = system.begin, system.length
            self._steps_of[row], self._scales[row] = system.interval, system.reward_scale
            self._closes[row] = self._by_priorities and member.scenario.closes is True
            self._reservable[row, : len(system.reservable)] = system.reservable
        self._intervals[rows] = self._backlog[rows] = self._backlog_change[rows] = 0
        self.begun[rows] = True

    @property
    def terminates(self) -> Flags:
        return self._closes

    def set_horizon(self, horizon: float) -> NoReturn:
        raise AttributeError("horizon is fixed when mcq_gym/Random-v1 is made. Make another.")

    def checked(self, chosen: object, batch: tuple[int, ...]) -> NDArray[np.number]:
        if self._by_priorities:
            return actions.checked_numbers(chosen, (*batch, self._reservable.shape[1]), "row")
        return actions.checked_actions(chosen, batch, len(self.action_names))

    def step(self, chosen: NDArray[np.number]) -> None:
        if not self._by_priorities:
            self.simulation.step(chosen)
            return
        self._intervals += 1
        elapsed = np.where(self._ended(), self._lengths, self._intervals * self._steps_of)
        standing = np.asarray(chosen, float).reshape(self._reservable.shape)
        reserves = priorities.reserves_within(standing, self._reservable)
        self.simulation.prioritise(standing, reserves, self._begins + elapsed)
        backlog = self.simulation.backlog_penalties() * self._closes
        self._backlog, self._backlog_change = backlog, backlog - self._backlog

    def _ended(self) -> Flags:
        return self._intervals * self._steps_of >= self._lengths * (1 - 1e-12)

    def outcomes(self) -> Outcomes:
        outcomes = self.simulation.outcomes()
        if not self._by_priorities:
            return outcomes
        outcomes.reward[:] -= self._backlog_change / self._scales
        return outcomes._replace(ended=self._ended())

    def results(self, ended: Flags) -> dict[str, Floats]:
        rates = np.zeros(len(ended))
        for row in np.flatnonzero(ended).tolist():
            paid = self.simulation.members[row].costs()[0] - self._cost_before[row]
            rates[row] = paid / self._lengths[row]
        return {"cost_rate": rates}

    def _member(self, row: int) -> Simulation:
        if not self.begun[row]:
            raise InputError("no system has been drawn yet. Call `reset` first.")
        return self.simulation.members[row]

    def state(self, row: int) -> QueueState:
        return QueueState.of(self._member(row), 0, self._begins[row])

    def fork(self, seed: int) -> "RandomEpisodes":
        other = copy.copy(self)
        for name, value in vars(self).items():
            if isinstance(value, np.ndarray | dict):
                setattr(other, name, value.copy())
        other.simulation = MixedBatch(
            1, len(self.action_names) - 1, by_priorities=self._by_priorities
        )
        other.simulation.put(0, self._member(0).fork(np.array([seed], np.uint64)))
        return other

    def render(self, row: int) -> str | Frame | None:
        member = self._member(row)
        episode = self._begins[row], self._lengths[row], self._cost_before[row]
        return self._drawn(member, 0, *episode, solve(member.scenario).cost)
