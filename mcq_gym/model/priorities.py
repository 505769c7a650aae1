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


def priorities_for(order: Indices, reserves: Indices, scenario: Scenario) -> Floats | None:
    """An action that tries the skills in `order` and keeps these `reserves`, if there is one.

    A reserve confines its skill's number to a range. Only the order of rival skills matters, and
    it pushes each range's floor up to those of the rivals that come later. The numbers are then
    spread over what is left, from the top down. Skills outside `order` get 1.
    """
    sizes, skills = _pool_sizes(scenario), scenario.skills
    floors, ceilings = -np.ones(len(sizes)), np.ones(len(sizes))
    barred = (reserves >= sizes) & scenario.idling
    if scenario.idling:
        logs = np.log(np.maximum(sizes, 1.01))
        floors = np.maximum(-np.log(reserves + 1.5) / logs, -1)
        ceilings = np.where(reserves > 0, -np.log(reserves + 0.5) / logs, 1)
    # Servers come free one at a time, so the smaller reserve acts first unless a shift adds many.
    shifts = np.ptp(scenario.pool_sizes, axis=0)[skills.pool] > 0
    in_pool = (skills.pool[:, None] == skills.pool) & (shifts | (reserves[:, None] == reserves))
    rivals = in_pool | (skills.class_index[:, None] == skills.class_index)

    order, depths = order[~barred[order]], np.zeros(len(sizes))
    later = {
        skill: order[at + 1 :][rivals[skill, order[at + 1 :]]] for at, skill in enumerate(order)
    }
    for skill in order[::-1]:
        floors[skill] = floors[later[skill]].max(initial=floors[skill])
        depths[skill] = depths[later[skill]].max(initial=-1) + 1
    action = np.where(barred, -1.0, 1.0)
    for skill in order:
        if floors[skill] >= ceilings[skill]:
            return None
        action[skill] = ceilings[skill] - (ceilings[skill] - floors[skill]) / (depths[skill] + 2)
        ceilings[later[skill]] = np.minimum(ceilings[later[skill]], action[skill])
    return action
