"""The small changes by which the search goes from a rule to its neighbours.

A move is a function from rule to rule, so that several which each help can be made at once.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from mcq_gym.agents.rules import rivals
from mcq_gym.model.scenario import Scenario
from mcq_gym.numeric import rounded
from mcq_gym.policies.tuning.bases import takes_weights
from mcq_gym.policies.tuning.families import FEW_SERVERS, family_of, waits_can_help
from mcq_gym.policies.tuning.hold_moves import (
    Group,
    Move,
    divert_moves,
    hold_moves,
    lapse_moves,
    shared_cap_moves,
    with_holds,
)
from mcq_gym.policies.tuning.options import OPTIONS, UNSET, AdjustedRule

_WEIGHT_RANGE = 1e6  # beyond which a class may as well lead, or come last
_ALL_PLACES = 6  # with more classes in an order, one jumps by 1, 2, 4… places, or to an end


def moves(rule: AdjustedRule, scenario: Scenario, factors: Sequence[float]) -> list[Move]:
    """Each changes one class or skill, or a pool's long jobs. Figures change by each factor."""
    steps = [step for factor in factors for step in (factor, 1 / factor)]
    found, groups = list(_reorderings(rule, scenario)), _groups(scenario, rivals(scenario))
    for step in steps if rule.burst else ():
        found += [partial(_scale_burst, *pair) for pair in ((step, 1), (1, step), (step, step))]
    if takes_weights(rule.base, scenario) and family_of(rule) not in ("orders", "bursts"):
        found += [partial(_weigh, scenario, skills, step) for skills in groups for step in steps]
    if scenario.preemption and rule.base == "fixed" and not (rule.burst or rule.holds):
        return found  # with a hold or a divert, it would no longer interrupt
    for skills in _long_jobs(scenario) if scenario.idling else ():
        found += [*hold_moves(rule, scenario, skills, steps), *shared_cap_moves(scenario, skills)]
    for skills in groups:
        found += hold_moves(rule, scenario, skills, steps) if scenario.idling else ()
        found += lapse_moves(rule, scenario, skills, steps) if waits_can_help(scenario) else ()
        found += divert_moves(rule, scenario, skills)
    return found


def simplifications(rule: AdjustedRule, scenario: Scenario) -> list[Move]:
    """Each takes one setting away."""
    return [partial(_unset, scenario, option, s) for option in OPTIONS for s in rule.values(option)]


def _groups(scenario: Scenario, classes: Sequence[int]) -> list[Group]:
    """The skills of each of these classes, together and one by one."""
    class_indices = scenario.skills.class_index.tolist()
    whole = [
        tuple(s for s, own in enumerate(class_indices) if own == class_index)
        for class_index in classes
    ]
    return list(dict.fromkeys(whole + [(skill,) for skills in whole for skill in skills]))


def _long_jobs(scenario: Scenario) -> Iterator[Group]:
    """In each small pool, groups of its slowest skills, which all tie its servers up."""
    skills = scenario.skills
    times = np.array([c.service.mean for c in scenario.classes])[skills.class_index] / skills.speed
    for pool in np.flatnonzero(scenario.pool_sizes.max(axis=0) <= FEW_SERVERS):
        slowest = [s for s in np.argsort(-times, kind="stable").tolist() if skills.pool[s] == pool]
        held = [s for s in slowest[:-1] if not scenario.urgent[skills.class_index[s]]]
        counts = {count for count in (2, len(held) // 2, len(held)) if 2 <= count <= len(held)}
        yield from (tuple(held[:count]) for count in sorted(counts))


def _reorderings(rule: AdjustedRule, scenario: Scenario) -> Iterator[Move]:
    order = rule.first
    for place, class_index in enumerate(order):
        for other in range(len(order)):
            jump = abs(other - place)
            wanted = len(order) <= _ALL_PLACES or jump.bit_count() == 1
            if jump and (wanted or other in (0, len(order) - 1)):
                yield partial(_put, class_index, order[other], other > place)
    if rule.base != "fixed" and takes_weights(rule.base, scenario):
        rest = [class_index for class_index in rivals(scenario) if class_index not in order]
        # With one class left over, the rule would be a fixed order.
        yield from (
            partial(_promote, scenario, class_index) for class_index in rest if len(rest) > 2
        )
        yield from (partial(_demote, class_index) for class_index in order[-1:])


def _put(class_index: int, beside: int, behind: bool, rule: AdjustedRule) -> AdjustedRule:
    order = [each for each in rule.first if each != class_index]
    if beside not in order:
        return rule
    order.insert(order.index(beside) + behind, class_index)
    return replace(rule, first=tuple(order))


def _promote(scenario: Scenario, class_index: int, rule: AdjustedRule) -> AdjustedRule:
    own = dict.fromkeys(_groups(scenario, [class_index])[0], 1.0)
    return replace(rule.with_values(weight=own), first=(*rule.first, class_index))


def _demote(class_index: int, rule: AdjustedRule) -> AdjustedRule:
    return replace(rule, first=tuple(each for each in rule.first if each != class_index))


def _weigh(scenario: Scenario, skills: Group, step: float, rule: AdjustedRule) -> AdjustedRule:
    weighed = [skill for skill in skills if scenario.skills.class_index[skill] not in rule.first]
    weights = {s: rounded(rule.value("weight", s) * step, digits=2) for s in weighed}
    if not all(1 / _WEIGHT_RANGE <= weight <= _WEIGHT_RANGE for weight in weights.values()):
        return rule
    return rule.with_values(weight=weights)


def _scale_burst(level: float, factor: float, rule: AdjustedRule) -> AdjustedRule:
    assert rule.burst
    burst = rule.burst._replace(
        level=max(round(rounded(rule.burst.level * level, digits=2)), 1),
        factor=max(rounded(rule.burst.factor * factor, digits=2), 1 / _WEIGHT_RANGE),
    )
    return replace(rule, burst=burst)


def _unset(scenario: Scenario, option: str, skill: int, rule: AdjustedRule) -> AdjustedRule:
    rule = rule.with_values(**{option: {skill: UNSET[option]}})
    return with_holds(scenario, {skill: rule.hold(skill)}, rule)


def in_turn(several: Sequence[Move], rule: AdjustedRule) -> AdjustedRule:
    for move in several:
        rule = move(rule)
    return rule
