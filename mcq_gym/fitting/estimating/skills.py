"""Which classes each pool serves, and how fast."""

import numpy as np

from mcq_gym.errors import shown
from mcq_gym.fitting.estimating.families import MIN_FOR_SHAPE
from mcq_gym.fitting.reading.log import Log
from mcq_gym.numeric import Floats, rounded

# Under both of these, a pool's services of a class are taken for slips and not for a skill.
_STRAY_SERVICES, _STRAY_SHARE = 3, 0.01
_SLOWEST = 1e-3


def fit_speeds(log: Log, notes: list[str]) -> Floats:
    """By pool and class, with 0 where the pool does not serve the class.

    A service takes its work over the pool's speed, so a log shows only the ratios of speeds. Each
    class's fastest pool gets 1, and another gets the ratio of their mean service times. A pool
    with too few services of a class for a mean of its own gets the class's mean over all pools.
    """
    shape = len(log.pool_names), len(log.class_names)
    served, timed, total = np.zeros((3, *shape))
    rows = log.pool >= 0
    for sums, values in ((served, 1), (timed, log.service[rows] > 0), (total, log.service[rows])):
        np.add.at(sums, (log.pool[rows], log.class_index[rows]), values)
    stray = (served < _STRAY_SERVICES) & (served < _STRAY_SHARE * served.sum(axis=0))
    skilled = (served > 0) & ~(stray & (served < served.max(axis=1, keepdims=True)))
    if slips := int(served[~skilled].sum()):
        notes.append(
            f"Served by a pool that hardly ever takes their class, so no skill: {slips:,}."
        )
    for i in np.flatnonzero(~skilled.any(axis=0)):
        notes.append(f"No pool is seen to serve {shown(log.class_names[i])}, so all may.")
        skilled[:, i] = True
    overall = np.where(timed.any(axis=0), total.sum(axis=0) / np.maximum(timed.sum(axis=0), 1), 1)
    means = np.where(timed >= MIN_FOR_SHAPE, total / np.maximum(timed, 1), overall)
    speeds = np.where(skilled, means, np.inf).min(axis=0) / means
    return np.vectorize(rounded)(np.maximum(speeds, _SLOWEST), 3) * skilled


def work_done(log: Log, speeds: Floats) -> Floats:
    """Each customer's service time at speed 1."""
    served = np.zeros_like(speeds)
    np.add.at(served, (log.pool[log.pool >= 0], log.class_index[log.pool >= 0]), 1)
    served = (served + 1e-9) * (speeds > 0)
    usual = served.sum(axis=0) / (served / np.where(speeds > 0, speeds, 1)).sum(axis=0)
    own = np.where(log.pool >= 0, speeds[log.pool, log.class_index], 0)
    return log.service * np.where(own > 0, own, usual[log.class_index])
