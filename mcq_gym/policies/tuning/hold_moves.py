"""The moves that change when a rule holds a server back, or passes a start to another pool."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np

from mcq_gym.measurement.backlog import BEYOND_CHANCE
from mcq_gym.measurement.windows import patient_classes
from mcq_gym.model.scenario import Scenario
from mcq_gym.numeric import rounded
from mcq_gym.policies.tuning.families import FEW_SERVERS, flattens, sizes_by_skill
from mcq_gym.policies.tuning.options import NO_HOLD, AdjustedRule, Hold, binds

Move = Callable[[AdjustedRule], AdjustedRule]
Group = tuple[int, ...]
"""Skills whose settings move together."""

_FIRST_LAPSES = (0.1, 0.5, 0.75, 0.9)  # of a class's typical wait
_FIRST_MARGINS = (1, 2, 3)
_FIRST_CEILINGS = (1, 2, 3, 5, 8)
_FIRST_DIVERTS = (0.25, 0.5, 0.75)  # of each pool's size
_RESERVE_STEP = 8  # a large reserve moves by an eighth of itself
_TRADES: tuple[Hold, ...] = (
    {"threshold": 1, "reserve": -1},
    {"threshold": 1, "slide": 1},
    {"threshold": 2, "reserve": -1, "slide": 2},
    {"threshold": 5, "reserve": -1, "slide": 5},
    {"step": 1},
    {"reserve": -1, "step": 1},
    {"threshold": -1, "step": 1},
    {"threshold": -1, "reserve": -1, "step": 1},
)
"""Changes to a hold, each tried both ways. One option can stand in for another, and then neither
half of the change helps alone."""
_TRADES_BETWEEN_POOLS: tuple[Hold, ...] = (
    {"threshold": 1, "slide": 1, "ease": 1},
    {"threshold": 1, "slide": 1, "ease": 1, "margin": -1},
    {"threshold": 3, "slide": 3, "ease": 3, "margin": -1},
)


def hold_moves(
    rule: AdjustedRule, scenario: Scenario, skills: Group, factors: Sequence[float]
) -> Iterator[Move]:
    """Each option grows or shrinks by each factor, or is traded for another."""
    sizes = sizes_by_skill(scenario).tolist()
    holds = {skill: rule.hold(skill) for skill in skills}

    def scaled(option: str, factor: float) -> Move:
        changed = {}
        for skill, hold in holds.items():
            size = hold[option] + 1 - NO_HOLD[option]  # so that an unset value grows too
            change = max(round(abs(size * factor - size)), 1)
            changed[skill] = _shifted(hold, {option: change}, 1 if factor > 1 else -1)
        return partial(with_holds, scenario, changed)

    few = all(sizes[skill] <= FEW_SERVERS for skill in skills)
    several = len(scenario.pool_names) > 1  # with one pool, a margin is a reserve
    options = ("threshold", "reserve", "slide", *["ease", "margin"] * (several and few))
    yield from (scaled(option, factor) for factor in factors for option in options)
    for trade in _TRADES + _TRADES_BETWEEN_POOLS * several if few else _TRADES[:1]:
        for sign in (1, -1):
            lowered = [option for option, change in trade.items() if sign * change < 0]
            if all(any(own[o] > NO_HOLD[o] for own in holds.values()) for o in lowered):
                changed = {skill: _shifted(own, trade, sign) for skill, own in holds.items()}
                yield partial(with_holds, scenario, changed)
    if several and few:
        yield from _margin_moves(scenario, holds)
    if few:
        yield from _cap_moves(scenario, holds)
        yield from _ceiling_moves(scenario, holds)
    # A high threshold with a steep slide acts on the last free server as a reserve does.
    if any(own["slide"] for own in holds.values()):
        for sign in (1, -1):
            changed = {
                skill: _shifted(own, {"threshold": -own["slide"], "reserve": 1}, sign)
                for skill, own in holds.items()
            }
            yield partial(with_holds, scenario, changed)
    # A reserve of the whole pool takes the skill away, if the class has another.
    classes = scenario.skills.class_index
    if set(classes[list(skills)]) <= set(np.delete(classes, skills)):
        barred = all(own["reserve"] >= sizes[skill] for skill, own in holds.items())
        changed = {skill: {"reserve": 0 if barred else sizes[skill]} for skill in skills}
        yield partial(with_holds, scenario, changed)


def backlog_neighbours(rule: AdjustedRule, scenario: Scenario) -> list[AdjustedRule]:
    """The rule with smaller or larger reserves on all the skills of patient classes."""
    sizes, patient = (
        sizes_by_skill(scenario),
        patient_classes(scenario)[scenario.skills.class_index],
    )
    holds = {s: rule.hold(s) for s in np.flatnonzero(patient).tolist()}
    holds = {s: hold for s, hold in holds.items() if binds(hold) and hold["reserve"] < sizes[s]}
    found = []
    for steps in (1, -1, 2):
        changed = {
            s: _shifted(hold, {"reserve": 1 + hold["reserve"] // _RESERVE_STEP}, steps)
            for s, hold in holds.items()
        }
        found.append(with_holds(scenario, changed, rule))
    return found


def with_backlog_limit(rule: AdjustedRule, scenario: Scenario, length: float) -> AdjustedRule:
    """The rule with lapses that end a patient class's holds once its backlog passes chance.

    Runs of this `length` cannot tell a rule that keeps up from one that falls behind very slowly.
    With the lapses, such a rule stops at a backlog that those runs could have shown.
    """
    lapses, rates, patient = {}, scenario.arrival_rates.mean(axis=0), patient_classes(scenario)
    for skill, number in enumerate(scenario.skills.class_index.tolist()):
        if patient[number]:
            wait = BEYOND_CHANCE * math.sqrt(length / rates[number]) + (scenario.cycle or 0)
            lapses[skill] = min(wait, rule.value("lapse", skill))
    return _with_lapses(lapses, rule)


def _shifted(hold: Hold, changes: Hold, sign: int = 1) -> Hold:
    return hold | {option: hold[option] + sign * change for option, change in changes.items()}


def _margin_moves(scenario: Scenario, holds: dict[int, Hold]) -> Iterator[Move]:
    """A margin in place of the other options, or of one server of the reserve."""
    for margin in _FIRST_MARGINS if any(map(binds, holds.values())) else ():
        yield partial(with_holds, scenario, {skill: {"margin": margin} for skill in holds})
        if any(own["reserve"] > 1 for own in holds.values()):
            eased = {s: _shifted(h, {"reserve": -1}) | {"margin": margin} for s, h in holds.items()}
            yield partial(with_holds, scenario, eased)


def _cap_moves(scenario: Scenario, holds: dict[int, Hold]) -> Iterator[Move]:
    """A cap tightens or loosens, or stands in for one server of the reserve or for all options.

    Where the other classes are quick, it keeps as many servers within their reach as a reserve
    does, and bars fewer starts.
    """
    sizes = sizes_by_skill(scenario).tolist()
    for sign in (1, -1):
        changed = {s: h | {"cap": max((h["cap"] or sizes[s]) + sign, 1)} for s, h in holds.items()}
        yield partial(with_holds, scenario, changed)
    kept = {s: max(h["reserve"], h["margin"], binds(h)) for s, h in holds.items()}
    caps = {s: max(sizes[s] - kept[s], 1) for s in holds}
    yield partial(with_holds, scenario, {s: {"cap": cap} for s, cap in caps.items()})
    reserved = any(own["reserve"] for own in holds.values())
    for rise, tighter in ((0, 0), (1, 0), (0, 1)) if reserved else ():
        changed = {
            s: _shifted(h, {"threshold": rise * max(h["slide"], 1), "reserve": -1, "ease": rise})
            | {"slide": max(h["slide"], rise), "cap": max(caps[s] - tighter, 1)}
            for s, h in holds.items()
        }
        yield partial(with_holds, scenario, changed)


def _ceiling_moves(scenario: Scenario, holds: dict[int, Hold]) -> Iterator[Move]:
    """A ceiling pays only where a cost is concave and a long queue soon shrinks by itself."""
    classes, patient = scenario.skills.class_index[list(holds)], patient_classes(scenario)
    if all(flattens(scenario, number) and not patient[number] for number in classes):
        now = max(own["ceiling"] for own in holds.values())
        for ceiling in (0, now - 1, now + 1) if now else _FIRST_CEILINGS:
            changed = {skill: own | {"ceiling": ceiling} for skill, own in holds.items()}
            yield partial(with_holds, scenario, changed)


def shared_cap_moves(scenario: Scenario, skills: Group) -> Iterator[Move]:
    """In place of their own holds, a pool's skills share a cap, and the first may have a step."""
    size = int(sizes_by_skill(scenario)[skills[0]])
    for cap in range(max(size - 3, 1), size):
        shared = {skill: {"cap": cap} for skill in skills}
        yield partial(with_holds, scenario, shared)
        stepped = {"threshold": 0, "step": 1, "cap": cap}
        yield partial(with_holds, scenario, shared | {skills[0]: stepped})


def divert_moves(rule: AdjustedRule, scenario: Scenario, skills: Group) -> Iterator[Move]:
    """For a class with several small pools. A divert may pay only if all of them get one."""
    classes, sizes = scenario.skills.class_index, sizes_by_skill(scenario)
    movable = [s for s in skills if sizes[s] <= FEW_SERVERS and (classes == classes[s]).sum() > 1]
    tried = [{s: rule.value("divert", s) + sign for s in movable} for sign in (1, -1)]
    if len(movable) > 1 and not any(rule.value("divert", s) for s in movable):
        tried += [{s: round(share * sizes[s]) for s in movable} for share in _FIRST_DIVERTS]
    for numbers in tried if movable else ():
        within = {s: min(max(number, 0), sizes[s] - 1) for s, number in numbers.items()}
        yield partial(AdjustedRule.with_values, divert=within)


def lapse_moves(
    rule: AdjustedRule, scenario: Scenario, skills: Group, factors: Sequence[float]
) -> Iterator[Move]:
    waits = {skill: rule.value("lapse", skill) for skill in skills if binds(rule.hold(skill))}
    if any(wait < math.inf for wait in waits.values()):
        finer = [math.sqrt(factor) for factor in factors[:2]]  # near a deadline, a little matters
        for factor in (*factors, *finer, math.inf):
            yield partial(_with_lapses, {skill: wait * factor for skill, wait in waits.items()})
    elif waits:
        typical = scenario.typical_waits[scenario.skills.class_index].tolist()
        for share in _FIRST_LAPSES:
            yield partial(_with_lapses, {skill: share * typical[skill] for skill in waits})


def _with_lapses(waits: dict[int, float], rule: AdjustedRule) -> AdjustedRule:
    kept = {s: rounded(wait, digits=2) for s, wait in waits.items() if binds(rule.hold(s))}
    return rule.with_values(lapse=kept)


def with_holds(scenario: Scenario, holds: dict[int, Hold], rule: AdjustedRule) -> AdjustedRule:
    """The rule with these holds in place of the skills' own. An option left out is unset."""
    sizes, servers = sizes_by_skill(scenario), int(scenario.server_counts.max())
    kept = {s: _in_range(NO_HOLD | hold, int(sizes[s]), servers) for s, hold in holds.items()}
    changes = {option: {s: hold[option] for s, hold in kept.items()} for option in NO_HOLD}
    return rule.with_values(**changes, lapse={s: math.inf for s in kept if not binds(kept[s])})


def _in_range(hold: Hold, size: int, servers: int) -> Hold:
    """Each figure within the range where it has an effect, so that equal rules look equal.

    The skill's pool has `size` of all the `servers`.
    """
    reserve = min(max(hold["reserve"], 0), size)
    usable = size - reserve
    step = max(hold["step"], 0) if usable > 1 else 0
    threshold = max(hold["threshold"], 0 if step else 1) if usable else 1
    highest = threshold + step * (usable - 2)  # with a server to spare
    return {
        "threshold": threshold,
        "reserve": reserve,
        "slide": max(min(hold["slide"], highest - 1), 0) if usable > 1 else 0,
        "step": step,
        "ease": max(min(hold["ease"], threshold - 1 + step * (size - 1)), 0) * (servers > size),
        "margin": min(hold["margin"], servers - 1) if reserve < min(size, hold["margin"]) else 0,
        "cap": hold["cap"] if hold["cap"] < usable else 0,
        "ceiling": max(hold["ceiling"], 0) if usable else 0,
    }
