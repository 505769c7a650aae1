"""Whether a run's queues are still growing, and the price of what that leaves unpaid.

A run is charged only for the waiting and the abandonments that fall inside it. A policy that lets
a patient class pile up therefore looks cheap, until a run outlasts that class's patience.

For one class over a measured time T, let A be its arrivals, R its abandonments, and G the growth
of its queue. If the policy went on so, the share f = (R + G) / A would never be served. In the
fluid model they leave after the wait w = F⁻¹(f), the queue settles at q = λ ∫₀ʷ S, and the class
costs γ λ f + C(q) per unit time. The price is that cost, less what the run has charged.

Chance alone moves a stable queue too, so growth up to √A is free, and the price is phased in
until 2√A. A policy on the edge of stability passes √A in many of its runs, and so pays.
"""

import numpy as np

from mcq_gym.engine.simulation import Totals
from mcq_gym.model.scenario import CustomerClass, Scenario
from mcq_gym.numeric import Flags, Floats

BEYOND_CHANCE = 3  # times √A, with A summed over all runs
_RUNS_AHEAD = 10  # a queue that never settles is priced at its length after so many more runs


def carries_over(scenario: Scenario) -> bool:
    """Whether a run stands for the long run, and not for one day from empty."""
    return not scenario.cycle or scenario.closes is False


def growing(totals: Totals) -> Flags:
    """By class, whether its queue grew by more than chance explains, over all the runs.

    `totals` covers the measured time, so its `queue` is the growth.
    """
    growth, arrivals = totals.queue.sum(axis=0), totals.arrivals.sum(axis=0)
    return np.asarray(growth > BEYOND_CHANCE * np.sqrt(arrivals))


def unpaid_costs(scenario: Scenario, totals: Totals, length: float) -> Floats:
    """The price of each backlog per unit time, as [run, class]. A settled run has zeros.

    `totals` covers the measured time, which lasts `length`. Added to the measured cost, the price
    gives an estimate of the long-run cost that errs on the high side.
    """
    prices = np.zeros(totals.queue.shape)
    if not carries_over(scenario):
        return prices
    charged = np.clip(totals.queue / np.sqrt(np.maximum(totals.arrivals, 1)) - 1, 0, 1)
    for number in np.flatnonzero((charged > 0).any(axis=0)).tolist():
        c, runs = scenario.classes[number], charged[:, number] > 0
        growth, mean_queue = totals.queue[runs, number], totals.queue_area[runs, number] / length
        settled = np.maximum(settled_queue(c, totals, length, number)[runs], mean_queue)
        holding = c.holding_cost(settled) - c.holding_cost(mean_queue)
        # Those who never leave pay no penalty, and may cost next to nothing while they wait.
        leaving = c.abandon_penalty * growth / length if c.patience else _cost_of_closing(scenario)
        prices[runs, number] = charged[runs, number] * (holding + leaving)
    return prices


def settled_queue(c: CustomerClass, totals: Totals, length: float, number: int) -> Floats:
    """By run, where the queue of class `number` would end up if the policy went on so."""
    arrivals, growth = np.maximum(totals.arrivals[:, number], 1), totals.queue[:, number]
    endless = totals.queue_area[:, number] / length + _RUNS_AHEAD * growth
    if c.patience is None:
        return np.asarray(endless)
    served = np.clip(1 - (totals.abandoned[:, number] + growth) / arrivals, 0, 1)
    queue = arrivals / length * c.patience.limited_mean(c.patience.inverse_survival(served))
    return np.where(np.isfinite(queue), queue, endless)


def _cost_of_closing(scenario: Scenario) -> float:
    """Per unit time, about what the classes that abandon would cost if nobody were served."""
    rates = scenario.arrival_rates.mean(axis=0)
    return sum(
        c.abandon_penalty * rate + float(c.holding_cost(rate * c.patience.inverse_survival(0.5)))
        for c, rate in zip(scenario.classes, rates, strict=True)
        if c.patience
    )
