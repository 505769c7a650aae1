"""The systems that `mcq_gym/Random-v1` draws from, and getting one ready for its episodes."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from mcq_gym.agents import rules
from mcq_gym.engine import actions
from mcq_gym.engine.simulation import Credits, Simulation
from mcq_gym.envs import rewards
from mcq_gym.envs.episodes import burn_in, given_scenario
from mcq_gym.errors import InputError, shown, whole_number
from mcq_gym.files import PathLike
from mcq_gym.model import priorities
from mcq_gym.model.random_family import TRAINING_SEEDS, checked_ranges, random_scenario
from mcq_gym.model.scenario import Scenario
from mcq_gym.numeric import Floats, Indices

Item = TypeVar("Item")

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
            if not seeds or min(seeds[0], seeds[-1]) < 0 or seeds[-1] >= 2**62:
                raise InputError(f"seeds must hold some from 0 to 2**62, got {shown(seeds)}.")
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
