"""Simulating a scenario with one staffing after another."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from mcq_gym.agents.base import Agent
from mcq_gym.engine.simulation import TooManyWaiting
from mcq_gym.errors import InputError
from mcq_gym.measurement.periods import PeriodCounts, count_by_period, sample_for
from mcq_gym.measurement.seeds import run_seeds
from mcq_gym.measurement.workers import Workers
from mcq_gym.model.scenario import Scenario
from mcq_gym.numeric import Floats, Indices
from mcq_gym.staffing.erlang import ErlangQueue
from mcq_gym.staffing.goal import Goal

_AGREES = 2  # half-widths between a simulated figure and an exact one


def with_servers(scenario: Scenario, servers: Indices) -> Scenario:
    """`servers` is by period and pool. A count that never changes stays a single number."""
    counts = [own.tolist() if np.ptp(own) else int(own[0]) for own in servers.T]
    if scenario.cycle and not any(isinstance(c.arrival_rate, tuple) for c in scenario.classes):
        counts = servers.T.tolist()  # nothing else says how long the cycle is
    if not scenario.pools:
        return replace(scenario, servers=counts[0])
    pools = [replace(pool, servers=n) for pool, n in zip(scenario.pools, counts, strict=True)]
    return replace(scenario, pools=pools)


@dataclass(frozen=True)
class Trials:
    """Every staffing meets the same `customers`, whom the seed and the purpose choose.

    `exact` is set where the scenario is Erlang's own model.
    """

    scenario: Scenario
    agent_for: Callable[[Scenario], Agent]
    goal: Goal
    exact: ErlangQueue | None
    workers: Workers
    customers: float
    seed: int
    purpose: str

    @property
    def events(self) -> float:
        """In one trial."""
        runs, window = sample_for(self.customers, self.scenario)
        return runs * window.events(self.scenario)

    def counts(self, servers: Indices) -> PeriodCounts | None:
        """`None` if the servers are so few that a queue grows for ever."""
        try:
            staffed = with_servers(self.scenario, servers)
        except InputError:
            return None
        runs, window = sample_for(self.customers, self.scenario)
        seeds = run_seeds(self.seed, runs, self.purpose)
        try:
            return count_by_period(self.agent_for(staffed), seeds, window, self.workers)
        except TooManyWaiting:
            return None

    def slack(self, servers: Indices, margin: float = 0.0) -> Floats:
        return self.slack_of(self.counts(servers), servers, margin)

    def slack_of(self, counts: PeriodCounts | None, servers: Indices, margin: float) -> Floats:
        """By period. An exact formula settles a case that is too close for the simulation."""
        if counts is None:
            return np.where(self.scenario.arrival_rates.any(axis=1), -1.0, 0.0)
        if self.exact and self.goal.slack(counts, _AGREES) < 0 <= self.goal.slack(counts, -_AGREES):
            return np.array([self.exact.slack(self.goal, int(servers.sum()))])
        return self.goal.slack(counts, margin)
