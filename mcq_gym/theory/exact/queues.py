"""The queues of a Markovian scenario, made finite by turning arrivals away at a limit."""

import numpy as np

from mcq_gym.model.scenario import CustomerClass, Scenario
from mcq_gym.numeric import Flags, Floats, Indices
from mcq_gym.theory.exact.lattice import Lattice
from mcq_gym.theory.fluid.optimum import solve


class Queues(Lattice):
    """Every vector Q within `limits`. The code calls the number of one a `line`.

    Attributes:
        joining, leaving: [line, class], the rates of arrivals who are let in, and of abandonment.
        charges: [line, class], the price of an arrival turned away. It is about what they would
            have cost, so that the optimum gains nothing by keeping a queue at its limit.
        cost: The cost per unit time of each line, charges included.
    """

    def __init__(self, scenario: Scenario, limits: Indices) -> None:
        super().__init__(np.arange(len(limits)), limits)
        classes, self.limits = scenario.classes, limits
        turned_away = scenario.arrival_rates[0] * (self.points == limits)
        self.joining: Floats = scenario.arrival_rates[0] - turned_away
        self.leaving: Floats = self.points * np.array([patience_rate(c) for c in classes])
        self.charges = _charges(scenario, limits, self.points)
        self.cost: Floats = self.leaving @ [c.abandon_penalty for c in classes]
        self.cost += (turned_away * self.charges).sum(axis=1)
        for c, queue, limit in zip(classes, self.points.T, limits, strict=True):
            self.cost += c.holding_cost(np.arange(limit + 1))[queue]

    def nearest(self, queues: Indices) -> tuple[Indices, Floats]:
        """For longer queues, the nearest line, and the charges for those who do not fit in it."""
        within = np.minimum(queues, self.limits)
        line = self.place(within)
        return line, ((queues - within) * self.charges[line]).sum(axis=1)


def patience_rate(c: CustomerClass) -> float:
    """θ, which is 0 for a class that never abandons."""
    return 0.0 if c.patience is None else c.patience.rate


def may_starve(scenario: Scenario, limits: Indices) -> Flags:
    """By class. One that never leaves and whose cost has stopped rising may wait for ever."""
    return np.array(
        [
            c.patience is None and c.holding_cost(limit) >= c.holding_cost(np.inf)
            for c, limit in zip(scenario.classes, limits, strict=True)
        ]
    )


def _charges(scenario: Scenario, limits: Indices, queues: Indices) -> Floats:
    """The cost of one more in a full queue, until they leave or a single server has cleared it.

    Where nobody abandons, it lasts instead until the spare servers have cleared every queue.
    """
    classes = scenario.classes
    holding = np.array(
        [c.holding_cost(k + 1) - c.holding_cost(k) for c, k in zip(classes, limits, strict=True)]
    )
    leaving = np.array([patience_rate(c) for c in classes])
    service = np.array([c.service.rate for c in classes])
    if scenario.has_skills:
        service = 1 / scenario.service_times
    if not leaving.any():
        needed = solve(scenario).by_skill if scenario.has_skills else scenario.loads[0]
        spare = scenario.server_counts[0] - needed.sum()
        return np.outer((queues + 1) @ (1 / service) / spare, holding)
    rate = holding + leaving * [c.abandon_penalty for c in classes]
    return np.broadcast_to(rate / np.maximum(leaving, service / (limits + 1)), queues.shape)
