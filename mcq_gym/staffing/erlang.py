"""Erlang's formulas for one period, as if it lasted for ever and had one class and one pool.

Customers arrive at rate λ, each of n servers works at rate μ, and a waiting customer leaves at rate
θ. That is Erlang A, and with θ = 0 it is Erlang C. Let V be the wait of a customer who would never
leave. Up to one factor, V = 0 has the weight 1 / B(n − 1), with B Erlang's loss formula, and
V = x > 0 has the density λ exp(λ (1 − e^(−θx)) / θ − nμx). A customer is served with probability
e^(−θV). The integrals are incomplete gamma functions.
"""

import bisect
import math
from typing import NamedTuple

import numpy as np
from scipy import special

from mcq_gym.model.distributions import Exponential
from mcq_gym.model.scenario import Scenario
from mcq_gym.numeric import Indices
from mcq_gym.staffing.goal import Goal

_UNDERFLOW = 1e-250


class ErlangQueue(NamedTuple):
    arrival_rate: float
    service_rate: float
    abandon_rate: float
    target_wait: float

    @classmethod
    def of(cls, scenario: Scenario, period: int) -> "ErlangQueue":
        """With the classes' means, weighted by their arrivals.

        A patience that is not exponential gets the rate at which it leaves over a short wait.
        """
        rates = scenario.arrival_rates[period]
        service = float(np.average(scenario.service_times, weights=rates))
        targets = np.array([c.target_wait for c in scenario.classes], float)
        timed = rates * np.isfinite(targets)
        target = float(np.average(np.nan_to_num(targets), weights=timed)) if timed.any() else 0.0
        short = max(target, service / 4)
        leaving = [
            (1 - float(c.patience.survival(short)))
            / max(float(c.patience.limited_mean(short)), short * 1e-6)
            if c.patience
            else 0.0
            for c in scenario.classes
        ]
        return cls(
            float(rates.sum()), 1 / service, float(np.average(leaving, weights=rates)), target
        )

    def figures(self, servers: int) -> tuple[float, float]:
        """The share who start within the target wait, and the share who abandon."""
        rate, capacity, theta = self.arrival_rate, servers * self.service_rate, self.abandon_rate
        at_once = _log_inverse_loss(servers - 1, rate / self.service_rate)
        if theta == 0:
            if capacity <= rate:
                return 0.0, 0.0
            waiting = special.expit(math.log(rate / (capacity - rate)) - at_once)
            return 1 - waiting * math.exp((rate - capacity) * self.target_wait), 0.0
        a, y, due = capacity / theta, rate / theta, theta * self.target_wait
        waits, served = (math.log(y) + _log_integral(shape, y) for shape in (a, a + 1))
        late = math.log(y) - y * math.expm1(-due) - (a + 1) * due
        late += _log_integral(a + 1, y * math.exp(-due))
        total = np.logaddexp(at_once, waits)
        p_abandon = math.exp(waits - total) - math.exp(served - total)
        return 1 - p_abandon - math.exp(late - total), p_abandon

    def slack(self, goal: Goal, servers: int) -> float:
        return float(goal.slack_at(*self.figures(servers)))

    def fewest_servers(self, goal: Goal) -> int:
        most = most_servers(self.arrival_rate / self.service_rate)
        return bisect.bisect_left(range(most), True, 1, key=lambda n: self.slack(goal, n) >= 0)


def most_servers(load: float) -> int:
    """With so many, fewer than one customer in a billion would find them all busy."""
    return math.ceil(load + 7 * math.sqrt(load) + 10)


def _log_inverse_loss(servers: int, load: float) -> float:
    """log(1 / B): a Poisson distribution's cumulative probability over its last term."""
    if (below := special.gammaincc(servers + 1, load)) < _UNDERFLOW:
        return -math.log1p(-servers / load)
    return math.log(below) + load - servers * math.log(load) + math.lgamma(servers + 1)


def _log_integral(a: float, y: float) -> float:
    """The logarithm of ∫₀^∞ exp(y (1 − e^(−u)) − a u) du = e^y y^(−a) γ(a, y)."""
    if y < a:
        return math.log(special.hyp1f1(1, a + 1, y) / a)
    return math.log(special.gammainc(a, y)) + y - a * math.log(y) + math.lgamma(a)


def erlang_servers(scenario: Scenario, goal: Goal) -> tuple[Indices | None, Indices]:
    """By period, the answers of Erlang C and of Erlang A. C has none for abandonment alone."""
    by_c, by_a = np.zeros((2, scenario.periods), np.intp)
    for period in np.flatnonzero(scenario.arrival_rates.any(axis=1)).tolist():
        queue = ErlangQueue.of(scenario, period)
        by_c[period] = queue._replace(abandon_rate=0.0).fewest_servers(goal)
        by_a[period] = queue.fewest_servers(goal)
    return None if goal.service_level is None else by_c, by_a


def is_erlangs_model(scenario: Scenario, first_come: bool) -> bool:
    """Whether the formulas are exact for it."""
    first = scenario.classes[0]
    times = first.interarrival, first.service, first.patience or first.service
    alike = len({(c.interarrival, c.service, c.patience, c.target_wait) for c in scenario.classes})
    in_order = len(scenario.classes) == 1 or (first_come and not scenario.urgent.any())
    return (
        scenario.is_plain
        and scenario.cycle is None
        and all(isinstance(time, Exponential) for time in times)
        and alike == 1
        and in_order
    )
