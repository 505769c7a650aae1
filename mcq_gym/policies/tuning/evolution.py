"""A search over one number for each skill, which moves all the skills at once.

With many skills, changing one setting at a time gets nowhere within a budget: each change is small
beside the noise. Evolution strategies (Salimans et al., 2017) instead run pairs of opposite random
changes to all the numbers, each pair on the same customers, and step toward the cheaper ones.

A number a means what it does under control by priorities (`model.priorities`): a higher one goes
first, and a negative one keeps a reserve. The skill's weight is exp(3a).

With preemption there are no reserves, and the weights' sizes decide who is served where. Each class
then has two numbers. Its skill at a share s of its best speed has the weight u − v (1 − s), so u
decides who waits, and v who gets their fastest pool. One factor for each class would mix the two,
and did worse than a plain order.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mcq_gym.agents.rules import rivals
from mcq_gym.model.priorities import reserves_of
from mcq_gym.model.scenario import Scenario
from mcq_gym.numeric import Floats, rounded
from mcq_gym.policies.tuning.bases import takes_weights
from mcq_gym.policies.tuning.families import cmu_values, sizes_by_skill
from mcq_gym.policies.tuning.options import AdjustedRule
from mcq_gym.policies.tuning.race import Racer
from mcq_gym.theory.fluid.optimum import solve

_PAIRS, _GROUPS = 12, 2  # in a generation; the pairs of a group share customers and a simulation
_STEEPNESS = 3  # so that weights span a factor of 400, which outweighs most changes of an index
_STEP = 0.6  # in units of the spread; on a system of 48 skills, 1 ended 3% dearer and 2 9%
_OUTLIER = 3  # medians, at which a pair's difference is clipped: a starved class drowns the rest
_MEMORY = 0.2  # the share of the generations that the result is averaged over
_UNPLANNED = 0.8  # taken off a skill that the fluid optimum does not use
_WORTH, _HASTE = 2.2, 0.7  # u from 1.2 to 3.2 and v from 0.5 to 2 keep most weights positive
_FEWEST_GENERATIONS = 10
_SPREADS = 0.35, 0.18, 0.12, 0.08  # of the changes, from the start to the end of the three phases
_PHASES = 0.42, 0.28, 0.26  # of the events; the rest pays for the choice of a base
_FOR_AN_INDEX = 0.01  # the gain that it needs over an order, which anyone can follow


class _Candidate(NamedTuple):
    """A base rule, and a number for each skill, or with preemption two for each class."""

    base: str
    numbers: Floats

    def rule(self, scenario: Scenario) -> AdjustedRule:
        classes = scenario.skills.class_index
        skills = np.flatnonzero(np.isin(classes, rivals(scenario))).tolist()
        if scenario.preemption:
            worth, haste = self.numbers.reshape(2, -1)[:, classes]
            best = np.array([c.service.mean for c in scenario.classes]) / scenario.service_times
            slowness = 1 - scenario.skills.speed / best[classes]
            values = np.maximum(_WORTH + worth - np.exp(_HASTE * haste) * slowness, 0.01)
            return AdjustedRule("fixed").with_values(weight={s: rounded(values[s]) for s in skills})
        reserves, sizes = reserves_of(self.numbers.clip(-1, 1), scenario), sizes_by_skill(scenario)
        rule = AdjustedRule(self.base).with_values(reserve={s: reserves[s] for s in skills})
        used = [s for s in skills if reserves[s] < sizes[s]]
        if self.base == "fixed" and len(scenario.pool_names) == 1:
            return replace(rule, first=tuple(sorted(skills, key=lambda s: -self.numbers[s])))
        weights = {s: rounded(math.exp(_STEEPNESS * self.numbers[s]), digits=3) for s in used}
        return rule.with_values(weight=weights)


def _start(racer: Racer, events: float) -> _Candidate:
    """The skills in the order of cμ/θ, with reserves on those that the fluid optimum leaves out.

    With preemption, the classes in the order of cμ, cμ/θ or μ, whichever wins a race.
    """
    scenario = racer.agents.scenario
    classes, speeds, cmu = scenario.skills.class_index, scenario.skills.speed, cmu_values(scenario)
    if not scenario.preemption:
        ranks = _ranks((cmu * scenario.typical_waits)[classes] * speeds)
        return _Candidate("fixed", ranks - _UNPLANNED * (solve(scenario).by_skill < 1e-6))
    starts = {}
    for values in (cmu, cmu * scenario.typical_waits, 1 / scenario.service_times):
        worth = 2 * _ranks(values) - 1
        start = _Candidate("fixed", np.concatenate([worth, np.zeros(len(worth))]))
        starts[start.rule(scenario)] = start
    return starts[racer.race(list(starts), events)[0].rule]


def _ranks(values: Floats) -> Floats:
    """From 1/n for the least to 1 for the greatest. Equal values share the mean of their ranks."""
    below, reached = (np.searchsorted(np.sort(values), values, side) for side in ("left", "right"))
    return np.asarray((below + reached + 1) / 2 / len(values))


def evolved_rules(
    bases: Sequence[str],
    racer: Racer,
    events: float,
    allowed: Callable[[AdjustedRule], bool],
    random: np.random.Generator,
) -> list[AdjustedRule]:
    """The rules that `events` lead to, best first, or none if they are too few.

    The numbers first evolve as a fixed order. Then they also evolve as weights on the index, among
    `bases`, that suits them best. The cheaper of the two goes on alone. An index never interrupts,
    so with preemption none is tried.
    """
    scenario, race_events = racer.agents.scenario, (1 - sum(_PHASES)) * events / 2
    generations = events / (2 * _PAIRS * racer.run_events)
    if generations < _FEWEST_GENERATIONS:
        return []
    best = _start(racer, race_events)
    if not allowed(best.rule(scenario)):
        return []

    def phase(start: _Candidate, number: int, share: float = 1) -> _Candidate:
        own = share * _PHASES[number] * events
        return _evolved(start, racer, own, (_SPREADS[number], _SPREADS[number + 1]), random)

    best = phase(best, 0)
    indices = [base for base in bases if base != "fixed" and takes_weights(base, scenario)]
    weighted = {best._replace(base=base).rule(scenario): base for base in indices}
    if scenario.preemption or not (field := list(filter(allowed, weighted))):
        return [phase(phase(best, 1), 2).rule(scenario)]
    index = best._replace(base=weighted[racer.race(field, race_events)[0].rule])
    order, index = phase(best, 1, 0.5), phase(index, 1, 0.5)
    standing = racer.race([order.rule(scenario), index.rule(scenario)], race_events)[0]
    best, other = (index, order) if standing.excess < -_FOR_AN_INDEX else (order, index)
    return [phase(best, 2).rule(scenario), other.rule(scenario)]


def _evolved(
    start: _Candidate,
    racer: Racer,
    events: float,
    spreads: tuple[float, float],
    random: np.random.Generator,
) -> _Candidate:
    """The result of as many generations as `events` pay for.

    The standard deviation of the changes shrinks from the first of `spreads` to the second.
    """
    scenario, centre, average = racer.agents.scenario, start.numbers, start.numbers
    generations = int(events / (2 * _PAIRS * racer.run_events))
    for done, spread in enumerate(np.geomspace(*spreads, generations)):
        changes = spread * random.standard_normal((_PAIRS, len(centre)))
        groups = [
            [
                _Candidate(start.base, centre + sign * change).rule(scenario)
                for change in part
                for sign in (1, -1)
            ]
            for part in np.split(changes, _GROUPS)
        ]
        gains = _gains(*racer.costs(groups).reshape(_PAIRS, 2).T)
        centre = (centre + _STEP * gains @ changes / _PAIRS).clip(-1, 1)
        average = average + (centre - average) / max(_MEMORY * done, 1)
    return _Candidate(start.base, average)


def _gains(plus: Floats, minus: Floats) -> Floats:
    """How much cheaper each change was than its opposite, scaled to a mean square of 1."""
    plus, minus = plus.clip(max=1e200), minus.clip(max=1e200)
    gains = (minus - plus) / np.maximum(minus + plus, 1e-200)
    if not gains.any():
        return np.asarray(gains)
    gains = np.clip(gains / (_OUTLIER * np.median(np.abs(gains[gains != 0]))), -1, 1)
    return np.asarray(gains / np.sqrt(np.mean(gains**2)))
