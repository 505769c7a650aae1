"""Episodes that each have a system of their own, over a batch of copies."""

import copy
import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple, NoReturn, TypeVar

import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray

from mcq_gym.agents import rules
from mcq_gym.engine import actions
from mcq_gym.engine.mixed import MixedBatch
from mcq_gym.engine.simulation import Credits, Outcomes, Simulation
from mcq_gym.envs import rewards
from mcq_gym.envs.episodes import RENDER_MODES, Episodes, QueueState, burn_in, given_scenario
from mcq_gym.envs.masks import MaskInObservation, Padded
from mcq_gym.envs.rendering import Frame
from mcq_gym.errors import InputError, number, one_of, shown, whole_number
from mcq_gym.files import PathLike
from mcq_gym.model import priorities
from mcq_gym.model.pools import MAX_SKILLS
from mcq_gym.model.random_family import TRAINING_SEEDS, checked_ranges, random_scenario
from mcq_gym.model.scenario import Scenario
from mcq_gym.model.skill_rows.columns import BOUND, COLUMNS
from mcq_gym.numeric import Flags, Floats, Indices
from mcq_gym.theory.fluid.optimum import solve

Item = TypeVar("Item")

_KEPT = 1024  # systems, of some 200 kB each, that are ready for another episode
_REFERENCE_ARRIVALS, _MOST_REFERENCE_RUNS = 20_000, 40  # some thousandths of a second
_FIRST_REFERENCE_SEED = 2**63
_LEAST_SCALE = 0.02  # of the cost of a system at full load, for one that costs next to nothing


class Systems:
    """Those that an environment draws from: seeds of the family, or scenarios of the user's own.

    Attributes:
        most_skills: That any of them has.
    """

    def __init__(
        self,
        seeds: Iterable[int] | None,
        scenarios: Iterable[Scenario | PathLike] | None,
        family: dict[str, object],
    ) -> None:
        self._family = family
        self._listed: Sequence[int] | Sequence[Scenario]
        if scenarios is None:
            ranges = checked_ranges(**family)  # type: ignore[arg-type]
            self.most_skills = ranges["classes"][1] * min(most for _, most in ranges.values())
            if not isinstance(seeds := TRAINING_SEEDS if seeds is None else seeds, range):
                seeds = [whole_number("a seed", seed) for seed in _as_list("seeds", seeds)]
            if not seeds or min(seeds[0], seeds[-1]) < 0 or seeds[-1] >= 2**63:
                raise InputError(f"seeds must hold some from 0 to 2**63, got {shown(seeds)}.")
            self._listed = seeds
            return
        if seeds is not None or family:
            raise InputError(f"scenarios takes the place of {next(iter(family), 'seeds')}.")
        own = [given_scenario(each) for each in _as_list("scenarios", scenarios)]
        self._listed, self.most_skills = own, max(len(each.skills.pool) for each in own)

    def place_for(self, episode_seed: int) -> int:
        return int(np.random.default_rng(episode_seed).integers(len(self._listed)))

    def __getitem__(self, place: int) -> Scenario:
        found = self._listed[place]
        return found if isinstance(found, Scenario) else random_scenario(found, **self._family)  # type: ignore[arg-type]


def _as_list(name: str, given: Iterable[Item]) -> list[Item]:
    if isinstance(given, str) or not isinstance(given, Iterable) or not (listed := list(given)):
        raise InputError(f"{name} must be a range or a list, and not empty, got {shown(given)}.")
    return listed


class Prepared(NamedTuple):
    """A system that is ready for episodes, each of which duplicates its `simulation`."""

    simulation: Simulation
    shares: Floats  # under which it runs unseen until `begin`
    begin: float
    length: float
    interval: float
    reservable: Indices
    reward_scale: float


def prepared(scenario: Scenario, time_scales: float, *, regret: bool) -> Prepared:
    simulation, cycle = Simulation(scenario, observe="skills", version=1), scenario.cycle
    tables, is_day = simulation.layout.row_tables, bool(cycle) and scenario.closes is not False
    length = time_scales * scenario.time_scale
    if cycle:
        length = cycle if is_day else cycle * math.ceil(length / cycle)
    begin = 0.0 if is_day else burn_in(scenario)
    sizes = scenario.pool_sizes.mean(axis=0)[scenario.skills.pool]
    terms = _regret_terms(simulation, begin, length) if regret else rewards.COST
    simulation.set_reward(*terms)
    interval = actions.checked_interval(scenario, None, "priority")
    shares, reservable = tables.busy.mean(axis=0) / sizes, priorities.reservable(scenario)
    simulation.follow(shares, 0)  # these build their rules now, for all the duplicates
    simulation.by_priorities  # noqa: B018
    return Prepared(simulation, shares, begin, length, interval, reservable, terms.scale)


def _regret_terms(simulation: Simulation, begin: float, length: float) -> rewards.Terms:
    """So that an episode's return is on average the percentage of `gcmu`'s cost that it saves.

    As in `envs.rewards`, a credit for each customer who leaves cancels most of the luck of the
    arrivals. Here it is the class's price in the fluid plan, which takes no simulation to find.
    """
    scenario, tables = simulation.scenario, simulation.layout.row_tables
    rates, rule = scenario.arrival_rates.mean(axis=0), rules.gcmu(scenario)
    runs = math.ceil(_REFERENCE_ARRIVALS / max(rates.sum() * length, 1))
    costs = []
    for run in range(min(runs, _MOST_REFERENCE_RUNS)):
        simulation.reset([_FIRST_REFERENCE_SEED + run])
        rule.drive(simulation, begin)
        before = simulation.costs()[0]
        rule.drive(simulation, begin + length)
        costs.append((simulation.costs()[0] - before) / length)
    cost, values = float(np.mean(costs)), tables.queue_values.mean(axis=0)
    least = _LEAST_SCALE * float(rates @ values) / math.sqrt(scenario.server_counts.mean())
    scale = (max(cost, least) or 1.0) * length / 100
    if not begin:  # the work that is left at the end of a day would not average out
        return rewards.Terms(cost, scale)
    pool, number, speed = scenario.skills
    service_rates = speed * np.array([c.service.rate for c in scenario.classes])[number]
    np.minimum.at(values, number, tables.prices.mean(axis=0)[pool] / service_rates)
    credits = Credits(values, values[number] * service_rates, np.zeros(scenario.periods))
    return rewards.Terms(cost - float(rates @ values), scale, credits)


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
