"""Finding the cheapest of some rules with few simulated events."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mcq_gym.agents.compiled import RuleAgent
from mcq_gym.measurement.harness import group_costs, paired_costs
from mcq_gym.measurement.seeds import run_seeds
from mcq_gym.measurement.windows import Window
from mcq_gym.measurement.workers import Workers
from mcq_gym.numeric import Floats, Seeds
from mcq_gym.policies.tuning.bases import AgentCache
from mcq_gym.policies.tuning.options import AdjustedRule

_KEPT = 0.4  # the share of the field that goes on to the next heat
_CLEARLY = 3.0  # standard errors behind the leader, at which a rule is dropped at once
FEWEST_FOR_ERROR = 6  # runs, below which a standard error is too rough to drop by


class Standing(NamedTuple):
    """How a rule did against the first one entered, over the runs that it made.

    Attributes:
        excess: Its mean cost less the other's, as a share of the other's.
        error: The standard error of that.
        equals: Rules entered later whose costs were the same in every run.
    """

    rule: AdjustedRule
    excess: float
    error: float
    equals: list[AdjustedRule]


class Racer:
    """Compares rules by their long-run costs, and counts the events that it has `spent`.

    Each comparison has new customers, so that no rule is fitted to a few runs.
    """

    def __init__(self, agents: AgentCache, window: Window, seed: int, workers: Workers) -> None:
        self.agents, self.window, self.spent = agents, window, 0.0
        self._seed, self._workers, self._races = seed, workers, 0

    @property
    def run_events(self) -> float:
        return self.window.events(self.agents.scenario)

    def race(self, rules: Sequence[AdjustedRule], events: float) -> list[Standing]:
        """The rules from best to worst, by successive halving (Karnin, Koren and Somekh, 2013).

        Each heat spends an equal part of `events` on the rules that are left, all on the same
        customers, and drops the dearer ones. The first rule is the incumbent. It runs in every
        heat, and the others are measured against it.
        """
        rules, self._races = list(dict.fromkeys(rules)), self._races + 1
        agents = [self.agents.agent(rule) for rule in rules]
        heats = max(math.ceil(math.log(max(len(rules) - 1, 1), 1 / _KEPT)), 1) + 1
        field, costs = list(range(len(rules))), np.zeros((len(rules), 0))
        equals: list[list[AdjustedRule]] = [[] for _ in rules]
        dropped: list[Standing] = []
        limit = self.spent + events
        for heat in range(heats):
            runs = int((limit - self.spent) / (heats - heat) / len(field) / self.run_events)
            if heat and (len(field) < 2 or self.spent + len(field) * self.run_events > limit):
                break
            runs, done = max(runs, 1), costs.shape[1]
            seeds = run_seeds(self._seed, done + runs, f"tuning {self._races}")[done:]
            fresh = self._costs([agents[place] for place in field], seeds)
            self.spent += fresh.size * self.run_events
            costs = np.hstack([costs, fresh])
            originals = _originals(costs)
            for row, original in enumerate(originals):
                if row != original:
                    equals[field[original]] += [rules[field[row]], *equals[field[row]]]
            ranked, going_on = _ranking(costs, sorted(set(originals)))
            standings = [
                Standing(rules[place], *_difference(own, costs[0]), equals[place])
                for place, own in zip(field, costs, strict=True)
            ]
            leaders = [standings[row] for row in ranked if row in going_on]
            dropped = [standings[row] for row in ranked if row not in going_on] + dropped
            field, costs = [field[row] for row in going_on], costs[going_on]
        return leaders + dropped

    def costs(self, groups: Sequence[Sequence[AdjustedRule]]) -> Floats:
        """One run of each rule, as [group, rule]. The rules of a group meet the same customers."""
        self._races += 1
        seeds = run_seeds(self._seed, len(groups), f"tuning {self._races}")
        agents = [[self.agents.agent(rule) for rule in group] for group in groups]
        costs = group_costs(agents, seeds, self.window, self._workers, long_run=True)
        self.spent += costs.size * self.run_events
        return costs

    def _costs(self, agents: list[RuleAgent], seeds: Seeds) -> Floats:
        """By agent and seed.

        Setting up a simulation takes time. So one runs all the seeds of an agent, or, where the
        agents outnumber the seeds, many agents on one seed.
        """
        if len(seeds) >= len(agents):
            return paired_costs(agents, seeds, self.window, self._workers, long_run=True)
        cores = self._workers.cores
        parts = min(cores // math.gcd(len(seeds), cores), len(agents))  # to keep every core busy
        size = math.ceil(len(agents) / parts)
        padded = agents + agents[: parts * size - len(agents)]
        groups = [padded[start : start + size] for start in range(0, len(padded), size)]
        costs = group_costs(
            groups * len(seeds), seeds.repeat(parts), self.window, self._workers, long_run=True
        )
        return costs.reshape(len(seeds), -1).T[: len(agents)]


def _originals(costs: Floats) -> list[int]:
    """For each row, the first that equals it."""
    first: dict[bytes, int] = {}
    return [first.setdefault(own.tobytes(), row) for row, own in enumerate(costs)]


def _ranking(costs: Floats, rows: list[int]) -> tuple[list[int], list[int]]:
    """These rows from the cheapest, and those that go on, with the incumbent's first."""
    ranked = sorted(rows, key=lambda row: costs[row].mean())
    challengers = [row for row in ranked if row]
    going_on = [0]
    for row in challengers[: math.ceil(_KEPT * len(challengers))]:
        behind, error = _difference(costs[row], costs[ranked[0]])
        if costs.shape[1] < FEWEST_FOR_ERROR or behind <= _CLEARLY * error:
            going_on.append(row)
    return ranked, going_on


def _difference(costs: Floats, others: Floats) -> tuple[float, float]:
    """The mean excess and its standard error, as shares of the others' mean."""
    own, scale = float(costs.mean()), float(others.mean())
    if not (math.isfinite(own) and 0 < scale < math.inf):
        return (0.0 if own == scale else math.inf if own > scale else -1.0), 0.0
    shares = (costs - others) / scale
    error = float(shares.std(ddof=1)) / math.sqrt(len(shares)) if len(shares) > 1 else 0.0
    return float(shares.mean()), error
