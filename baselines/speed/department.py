"""The emergency department and its `hybrid` rule, written out for the peers without mcq-gym."""

import math
import random
from collections.abc import Iterator
from typing import NamedTuple

SERVERS = 100


class Level(NamedTuple):
    arrival_rate: float
    service_rate: float
    weight: float  # C(q) = weight · q², and each abandonment costs as much. 0 marks the urgent.


LEVELS = [Level(30, 1, 0), Level(40, 2, 0), Level(80, 3, 3), Level(100, 4, 2), Level(160, 5, 1)]

# One level's customers: the time since the one before, the service time and the patience.
Customers = Iterator[tuple[float, float, float]]


class Outcome(NamedTuple):
    cost: float  # in total
    events: int  # arrivals, completions and abandonments


def _index(level: Level, busy: int) -> float:
    rate, mu, weight = level
    if not weight or not busy:
        return math.inf
    return 2 * weight * max(math.log(rate / (busy * mu)), 0) * rate**2 / busy + weight * mu


# By level and busy servers. Ties go to the first level, so the urgent ones always win.
INDEX = [[_index(level, busy) for busy in range(SERVERS + 1)] for level in LEVELS]


def random_customers(seed: int) -> list[Customers]:
    """Erlang-2 arrivals, exponential service, and patience with survival 1 / (1 + t)."""
    uniform, log = random.Random(seed).random, math.log

    def of(level: Level) -> Customers:
        phase, service, stays = 0.5 / level.arrival_rate, 1 / level.service_rate, not level.weight
        while True:
            gap = -log(uniform() * uniform()) * phase
            yield gap, -log(uniform()) * service, math.inf if stays else 1 / uniform() - 1

    return [of(level) for level in LEVELS]
