"""Moving the estimated servers until the simulated mean wait is the log's.

Counting servers only while someone waits picks the moments when some are away, so the count is too
low. One offset corrects every period and pool, which leaves their pattern, the abandonment and the
service level by hour free to check the fit.
"""

import bisect
import math
from functools import cache

import numpy as np

from mcq_gym.errors import InputError
from mcq_gym.fitting.estimating.system import Unstaffed
from mcq_gym.fitting.estimating.trial import simulate_waiting
from mcq_gym.fitting.reading.log import Log
from mcq_gym.numeric import Floats, Indices

_BATCHES = 20
_CLOSE_ENOUGH = 0.03, 0.08  # of the mean wait: bounds on what the log's own noise may excuse
_SLIGHT_WAIT = 0.002  # of the mean service


def calibrated_servers(system: Unstaffed) -> Indices:
    """By period and pool, those whose simulated mean wait is nearest to the log's.

    An estimate n becomes n + x √n, rounded, since waits respond to staffing on the scale of √n.
    Bisection finds x between −1 and 1: a larger gap is a fault in the reading, and must stay in
    sight. Servers that are known do not move, and nor do any if the gap is within the log's noise.
    """
    log, estimates = system.log, system.schedule.servers
    sizes, wanted = np.bincount(log.class_index), float(log.wait.mean())
    offsets = _distinct_offsets(np.unique(estimates[estimates % 1 != 0]))

    def servers(place: int) -> Indices:
        moved = np.maximum(np.round(estimates + offsets[place] * np.sqrt(estimates)), 1)
        return np.where(estimates % 1 != 0, moved, estimates).astype(np.intp)

    @cache
    def excess(place: int) -> float:
        try:
            scenario = system.with_servers(servers(place))
        except InputError:  # too few for those who never leave
            return math.inf
        waits = np.nan_to_num([c.mean_wait for c in simulate_waiting(scenario)])
        return float(np.average(waits, weights=sizes)) - wanted

    counted = offsets.index(0.0)
    if len(offsets) == 1 or abs(excess(counted)) <= _tolerance(log):
        return servers(counted)
    low, high = (counted, len(offsets)) if excess(counted) > 0 else (0, counted)
    enough = bisect.bisect_left(range(high), True, low, key=lambda place: excess(place) <= 0)
    nearest = {max(enough - 1, 0), min(enough, len(offsets) - 1)}
    return servers(min(nearest, key=lambda place: (abs(excess(place)), abs(place - counted))))


def _distinct_offsets(estimates: Floats) -> list[float]:
    """In order, one for each staffing that the offsets from −1 to 1 give, and 0 among them."""
    steps = [
        (count + 0.5 - n) / math.sqrt(n)
        for n in estimates.tolist()
        for count in range(max(math.floor(n - math.sqrt(n)), 1), math.ceil(n + math.sqrt(n)))
    ]
    return sorted({0.0, *(x + math.copysign(1e-12, x) for x in steps if abs(x) <= 1)})


def _tolerance(log: Log) -> float:
    """Two standard errors of the log's mean wait, by batch means, within bounds."""
    batches = np.array_split(log.wait, min(_BATCHES, len(log.wait)))
    error = 2 * np.std([batch.mean() for batch in batches]) / math.sqrt(len(batches))
    least, most = np.multiply(_CLOSE_ENOUGH, log.wait.mean())
    return max(float(np.clip(error, least, most)), _SLIGHT_WAIT * log.service.mean())
