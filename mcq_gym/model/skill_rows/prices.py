"""What a server's time is worth in each pool, from a smoothed form of the fluid programme.

The programme's own prices jump, need not be unique, and are 0 in a pool with any time to spare,
though chance fills such a pool too. Here each of its either-or choices is softened:

- a class spreads over its pools in proportion to n (μ / price)^β, instead of taking the cheapest;
- it gives up a customer with a chance that is logistic in log(price of serving / cost of losing);
- a pool leaves about √n servers idle for each fall of its price below what its classes are worth.

Newton's method finds the prices at which each pool's busy and idle servers add up to its size.
Prices, costs and rates are logarithms throughout, and arrays are by period first.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import expit

from mcq_gym.model.skill_rows.waiting import LOST
from mcq_gym.numeric import Floats

_SHARPNESS = 12.0  # β: at equal prices, a pool that is a fifth slower gets a fifteenth as much
_SOFTNESS = 0.15  # of giving up, in the logarithm of the price
_IDLE = 0.6  # per √n: the chance that a normal demand fills a pool falls at about this pace
_MOST_STEPS, _TOLERANCE = 100, 1e-7
_WIDTHS = np.diff(LOST)


class Market(NamedTuple):
    """The programme's data."""

    sizes: Floats  # by pool
    worth: Floats  # by pool: the log of a usual index of its classes
    rates: Floats  # by class: λ
    loss_costs: Floats  # by class and step of `LOST`
    service_rates: Floats  # by pool and class, for all periods: −∞ where there is no skill


class FluidPlan(NamedTuple):
    """What follows from some prices."""

    prices: Floats  # by pool
    class_prices: Floats  # by class, for one customer's service
    shares: Floats  # by pool and class: the pool's part of the class's customers
    giving_up: Floats  # by class and step of `LOST`
    busy: Floats  # by pool and class
    excess: Floats  # by pool: busy and idle servers, less its size
    slopes: Floats  # by pool and pool: how the first's excess falls as the second's price rises


def shares_at(market: Market, prices: Floats, sharpness: float) -> tuple[Floats, Floats]:
    """Each pool's share of each class, and the class's price for a service: a soft minimum."""
    bargains = market.service_rates - prices[:, :, None]
    best, sizes = bargains.max(axis=1), market.sizes[:, :, None]
    pulls = sizes * np.exp(sharpness * (bargains - best[:, None]))
    total, able = pulls.sum(axis=1), (sizes * np.isfinite(market.service_rates)).sum(axis=1)
    return pulls / total[:, None], -best - np.log(total / able) / sharpness


def _plan(market: Market, prices: Floats) -> FluidPlan:
    shares, class_prices = shares_at(market, prices, _SHARPNESS)
    giving_up = expit((class_prices[:, :, None] - market.loss_costs) / _SOFTNESS)
    served = 1 - giving_up @ _WIDTHS / LOST[-1]
    shedding = (giving_up * (1 - giving_up)) @ _WIDTHS / (LOST[-1] * _SOFTNESS)
    times = np.exp(-np.where(np.isfinite(market.service_rates), market.service_rates, 0))
    offered = market.rates[:, None] * shares * times
    busy, unit = offered * served[:, None], _IDLE * np.sqrt(market.sizes)
    excess = busy.sum(axis=2) + unit * np.logaddexp(0, market.worth - prices) - market.sizes
    slopes = (offered * (shedding - _SHARPNESS * served)[:, None]) @ shares.swapaxes(1, 2)
    own = _SHARPNESS * busy.sum(axis=2) + unit * (expit(market.worth - prices) + 1e-6)
    slopes += own[:, :, None] * np.eye(own.shape[1])
    return FluidPlan(prices, class_prices, shares, giving_up, busy, excess, slopes)


def balanced(market: Market) -> FluidPlan:
    """The plan that fits every pool. A step is kept within a radius, which halves after a miss."""
    plan, radius = _plan(market, market.worth), np.ones((len(market.sizes), 1))

    def misfit(of: FluidPlan) -> Floats:
        return (of.excess**2 / (1 + market.sizes)).sum(axis=1, keepdims=True)

    for _ in range(_MOST_STEPS):
        if misfit(plan).max() < _TOLERANCE**2:
            break
        step = np.linalg.solve(plan.slopes, plan.excess[:, :, None])[:, :, 0]
        step *= radius / np.maximum(np.abs(step).max(axis=1, keepdims=True), radius)
        before, plan = misfit(plan), _plan(market, plan.prices + step)
        radius = np.where(misfit(plan) < before, np.minimum(1.3 * radius, 4), radius / 2)
    return plan
