"""The fixed order of the classes with the least fluid cost.

Under a fixed order the classes take their loads λ/μ in turn until the servers run out. So at most
one is partly served, and the best order solves a knapsack with one divided item: the weights are
the loads, the capacity is n, and class i costs J_i(b_i).

With pools there is no single capacity, and so no knapsack. Orders are then tried one by one.
"""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from mcq_gym.model.pools import Skills
from mcq_gym.model.scenario import Scenario
from mcq_gym.numeric import FAR, Floats, Indices
from mcq_gym.theory.fluid.curves import ClassCurve
from mcq_gym.theory.knapsacks.packing import Cost, Packing

# Where starving a class costs ∞, classes are compared as if this share were still served.
_TRICKLE = 1e-3
_PACKINGS = 10**6  # over all the classes at full effort, which is some tens of megabytes
_FEWEST_PACKINGS, _MOST_PACKINGS = 64, 2**16  # for each class
_MOST_ORDERS = 5_040  # at full effort, every order of seven classes
_GAIN = 1e-9  # a relative saving that is more than rounding


def savings_per_server(scenario: Scenario) -> Floats:
    """J(0) / (λ/μ) by period and class: what a server saves, on average, by serving the class.

    For linear costs and exponential patience this is the cμ/θ index.
    """
    savings = np.full(scenario.loads.shape, np.inf)
    for i, c in enumerate(scenario.classes):
        if c.patience is None:
            continue
        # A class without arrivals may still have a queue, and is ranked as in its usual period.
        rates = scenario.arrival_rates[:, i]
        rates = np.where(rates > 0, rates, rates.mean() or c.service.rate)
        curve, loads = ClassCurve(c, rates), rates * c.service.mean
        starved = curve.cost(0.0)
        savings[:, i] = np.where(np.isinf(starved), curve.cost(_TRICKLE * loads), starved) / loads
    # Rounding must not split a tie.
    fractions, exponents = np.frexp(savings)
    return np.ldexp(np.round(fractions, 12), exponents)


def best_filling(curves: Sequence[ClassCurve], servers: float, effort: float) -> Floats:
    """The servers of each class under the best fixed order, when not all of them fit."""
    loads = np.array([curve.load for curve in curves])
    max_packings = int(np.clip(_PACKINGS * effort / len(curves), _FEWEST_PACKINGS, _MOST_PACKINGS))
    costs: list[Cost] = [curve.cost for curve in curves]
    packing = Packing(costs, loads, servers, max_packings, approximate=True)
    if np.isinf(packing.cost):
        costs = [_finite_cost(curve) for curve in curves]
        packing = Packing(costs, loads, servers, max_packings, approximate=True)
    return packing.amounts


def fill_pools(skills: Skills, loads: Floats, sizes: Indices, orders: Indices) -> Floats:
    """b, when the classes take their `loads` in order, each from its fastest pools first.

    Rows of `loads`, of the pools' `sizes` and of `orders` broadcast, and are filled separately.
    """
    loads, orders = np.broadcast_arrays(np.atleast_2d(loads), orders)
    rows = np.arange(len(loads))
    wanted, free = loads.copy(), np.zeros((len(rows), 1)) + sizes
    places = np.argsort(orders, axis=1)[:, skills.class_index]
    for k in np.lexsort([np.broadcast_to(-skills.speed, places.shape), places]).T:
        pools, class_indices, speeds = (
            (rows, skills.pool[k]),
            (rows, skills.class_index[k]),
            skills.speed[k],
        )
        work = np.minimum(wanted[class_indices], free[pools] * speeds)
        wanted[class_indices] -= work
        free[pools] = np.maximum(free[pools] - work / speeds, 0)
    return loads - wanted


def best_order_on_pools(
    curves: Sequence[ClassCurve], skills: Skills, sizes: Indices, start: Indices, effort: float
) -> Indices:
    """The order whose `fill_pools` costs least, or `start` if none is better or there are too many.

    Urgent classes and those that never abandon, which lead `start`, keep their places.
    """
    fixed = sum(c.customer_class.urgent or c.customer_class.patience is None for c in curves)
    if math.factorial(len(curves) - fixed) > _MOST_ORDERS * effort:
        return start
    orders = np.array([[*start[:fixed], *rest] for rest in itertools.permutations(start[fixed:])])
    busy = fill_pools(skills, np.array([curve.load for curve in curves]), sizes, orders)
    costs = np.sum([curve.cost(b) for curve, b in zip(curves, busy.T, strict=True)], axis=0)
    return orders[np.argmax(costs <= costs.min() * (1 + _GAIN))]


def _finite_cost(curve: ClassCurve) -> Cost:
    least = _TRICKLE * curve.load if np.isinf(curve.cost(0.0)) else 0.0
    return lambda busy: np.minimum(curve.cost(np.maximum(busy, least)), FAR)
