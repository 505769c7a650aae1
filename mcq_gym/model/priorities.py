"""What an action means under control by priorities: a number a from −1 to 1 for each skill.

Of the possible starts, the one with the highest a is made, and of equals the first. Where the
scenario allows idling, a negative a also keeps a reserve: the skill is used only while its pool has
more than round(n^−a) − 1 servers free, where n is the most that the pool ever has. At −1 the skill
is barred. The scale is logarithmic so that it suits a pool of 5 as well as one of 500.

Where the scenario allows preemption there are no reserves, and the servers are always assigned so
as to maximise the sum of 1 + a over those that are busy.
"""

import numpy as np

from mcq_gym.model.scenario import Scenario
from mcq_gym.numeric import Floats, Indices


def _pool_sizes(scenario: Scenario) -> Indices:
    """By skill, the most servers that its pool ever has."""
    return scenario.pool_sizes.max(axis=0)[scenario.skills.pool]


def reservable(scenario: Scenario) -> Indices:
    """By skill, the most servers that can be kept from it."""
    return _pool_sizes(scenario) * (scenario.idling and not scenario.preemption)


def reserves_of(priorities: Floats, scenario: Scenario) -> Indices:
    """The free servers that are kept from each skill. The last axis is by skill."""
    return reserves_within(priorities, reservable(scenario))


def reserves_within(priorities: Floats, sizes: Indices) -> Indices:
    """The same, given what is `reservable`."""
    kept = np.rint(np.exp(np.maximum(-priorities, 0) * np.log(np.maximum(sizes, 1)))) - 1
    return np.where(priorities > -1, kept, sizes).astype(np.int64)
