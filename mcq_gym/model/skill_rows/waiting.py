"""What a class's waiting costs, at each length of its queue. Arrays are by period first.

The paper's index is P = μ (c(q) / h(w) + γ): the rate of service, times the cost that one more
waiting customer causes before somebody abandons. Here it is made finite for every distribution.
The hazard is averaged over the range in which chance moves the queue, and no wait is taken to
outlast the day.
"""

from typing import NamedTuple

import numpy as np

from mcq_gym.model.scenario import Scenario
from mcq_gym.model.skill_rows.columns import KNOT_BITS, KNOTS
from mcq_gym.numeric import FAR, Floats

_OCTAVE, _STEP = np.divmod(np.arange(KNOTS), 1 << KNOT_BITS)
QUEUES = 2.0**_OCTAVE * (1 + _STEP / (1 << KNOT_BITS))
LOST = np.linspace(0, 0.99, 21) ** 2
"""Shares of a class's arrivals who are never served. Most choices turn on the small ones."""

_QUANTILES = np.linspace(0, 0.98, 50)
_LEAST_LOAD = 1e-3  # so that a period without arrivals still has an index
_LONGEST_WAIT = 3000  # in mean services: as good as for ever
_COMMON_WAIT = 4  # time scales
_LEAST_HAZARD = 0.1  # over the median patience, since a deadline that is far off still comes


class WaitingCosts(NamedTuple):
    """One class, or with a second axis all of them.

    Attributes:
        rate: λ.
        hazard: h, by `QUEUES`.
        cost_rate: c + γ h, by `QUEUES`: what one more waiting customer costs per unit time.
        loss_cost: The fluid cost of each further customer who is lost, between the `LOST`. It
            never falls: where the true one does, it is averaged.
        loss_queue: The fluid queue at each of `LOST`.
    """

    rate: Floats
    hazard: Floats
    cost_rate: Floats
    loss_cost: Floats
    loss_queue: Floats


def time_left(scenario: Scenario) -> Floats:
    """From the middle of each period to the end of the day. It is infinite where none comes."""
    if not scenario.period or not scenario.cycle or scenario.closes is False:
        return np.full(scenario.periods, np.inf)
    return scenario.cycle - scenario.period * (np.arange(scenario.periods) + 0.5)


def nobody_leaves(scenario: Scenario) -> bool:
    """Whether every customer who could be kept waiting is served in the end."""
    no_end = bool(np.isinf(time_left(scenario)[0]))
    return no_end and all(c.urgent or not c.patience for c in scenario.classes)


def chance_queue(load: Floats) -> Floats:
    """About how many wait by chance alone, when any do."""
    return 1 + 0.3 * np.sqrt(load)


def waiting_of(scenario: Scenario) -> WaitingCosts:
    each = [_of_class(scenario, number) for number in range(len(scenario.classes))]
    return WaitingCosts(*(np.stack(parts, axis=1) for parts in zip(*each, strict=True)))


def _of_class(scenario: Scenario, number: int) -> WaitingCosts:
    from scipy.optimize import isotonic_regression  # slow to import

    c = scenario.classes[number]
    load = np.maximum(scenario.loads[:, number, None], _LEAST_LOAD)
    rate, longest = load / c.service.mean, _LONGEST_WAIT * c.service.mean
    longest_waits = np.minimum(time_left(scenario), longest)[:, None]
    if nobody_leaves(scenario):
        # Every index would be infinite. With one hazard for all they keep the order of cμ instead.
        longest_waits[:] = _COMMON_WAIT * scenario.time_scale
    hazard, mean_waits = np.broadcast_to(1 / longest_waits, (len(load), KNOTS)), np.full(1, np.inf)
    if c.patience:
        shortest = longest / _LONGEST_WAIT**2
        waits = c.patience.limited_mean(c.patience.inverse_survival(1 - _QUANTILES))
        median = max(float(c.patience.inverse_survival(0.5)), shortest)
        reach = (1 + np.sqrt(QUEUES + load) / 2) / rate
        # By Little's law a queue over λ is a mean wait, at which a known share abandons.
        last = np.minimum((QUEUES - 1) / rate + reach, max(waits[-1], shortest))
        first = np.maximum(last - reach, 0)
        rise = np.interp(last * (1 + 1e-9), waits, _QUANTILES)
        rise -= np.interp(first, waits, _QUANTILES, left=0) * (first > 0)
        hazard = np.maximum(np.maximum(rise / (last - first), _LEAST_HAZARD / median), hazard)
        mean_waits = c.patience.limited_mean(c.patience.inverse_survival(1 - LOST)) * (LOST > 0)
    penalty = c.abandon_penalty if c.patience or scenario.closes else 0.0

    def holding(queue: Floats) -> Floats:
        return np.minimum(c.holding_cost(queue), FAR**2)

    slope = np.maximum(holding(QUEUES) - holding(QUEUES - 1), 0)
    queue = rate * np.minimum(mean_waits, longest_waits * LOST)
    steps = np.diff(holding(queue + chance_queue(load))) / (rate * np.diff(LOST))
    for period in np.flatnonzero((steps[:, 1:] < steps[:, :-1] * (1 - 1e-9)).any(axis=1)):
        steps[period] = isotonic_regression(steps[period], weights=np.diff(LOST)).x
    loss_cost = np.maximum(steps, 0) + penalty
    return WaitingCosts(rate[:, 0], hazard, slope + penalty * hazard, loss_cost, queue)
