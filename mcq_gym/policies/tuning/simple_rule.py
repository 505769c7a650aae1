"""A rule with its options set, as plain data, and the agent that follows it."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from mcq_gym.agents import rules
from mcq_gym.agents.compiled import RuleAgent
from mcq_gym.engine.tables import Adjustments, CountTables, wait_rule
from mcq_gym.model.scenario import Scenario
from mcq_gym.numeric import Floats, Indices
from mcq_gym.theory.fluid.optimum import solve


class Burst(NamedTuple):
    """In a fixed order, `backlog` stands just behind `rival`, and passes it whenever its own queue
    plus `factor` times the rival's reaches `level`.

    Once it has passed, the rival's queue grows and keeps it ahead until its own is gone. So the
    rule works in bursts without any memory.
    """

    backlog: int
    rival: int
    level: float
    factor: float


class SimpleRule(NamedTuple):
    """`base` names one of `BASES`. The rest are `Adjustments`, by skill, and empty where unset."""

    base: str
    first: tuple[int, ...] = ()
    weights: tuple[float, ...] = ()
    thresholds: tuple[int, ...] = ()
    reserves: tuple[int, ...] = ()
    slides: tuple[int, ...] = ()
    steps: tuple[int, ...] = ()
    eases: tuple[int, ...] = ()
    margins: tuple[int, ...] = ()
    caps: tuple[int, ...] = ()
    ceilings: tuple[int, ...] = ()
    lapses: tuple[float, ...] = ()
    diverts: tuple[int, ...] = ()
    burst: Burst | None = None


UNSET: dict[str, float] = {
    option: unset for option, unset in Adjustments._field_defaults.items() if option != "first"
}
"""The options that are by skill, each with the value that changes nothing."""


class Hold(NamedTuple):
    """When a skill is used: while its pool has more than `reserves` free, and `thresholds` wait.

    That number falls by `slides` for each further free server, and by `eases` for each that is
    free in another pool. It rises by `steps` for each server that counts, and fewer than `caps`
    may count: those of the pool on any skill with a step or a cap. All pools together must have
    more than `margins` free. With more than `ceilings` waiting, the class is given up.
    """

    thresholds: int
    reserves: int
    slides: int
    steps: int
    eases: int = 0
    margins: int = 0
    caps: int = 0
    ceilings: int = 0

    @property
    def binds(self) -> bool:
        limits = self.reserves, self.steps, self.margins, self.caps, self.ceilings
        return self.thresholds > 1 or any(limits)


HOLD_OPTIONS = (*Hold._fields, "lapses")
"""A skill's hold ends once the first in the queue has waited for its lapse."""

WHOLE_OPTIONS = (*Hold._fields, "diverts")


def setting(rule: SimpleRule, option: str, skill: int) -> float:
    values = getattr(rule, option)
    return float(values[skill] if values else UNSET[option])


def hold_of(rule: SimpleRule, skill: int) -> Hold:
    return Hold(*(int(setting(rule, option, skill)) for option in Hold._fields))


def with_settings(
    rule: SimpleRule, option: str, changes: dict[int, float], scenario: Scenario
) -> SimpleRule:
    """The rule with new values of one option, for some skills."""
    values = list(getattr(rule, option)) or [UNSET[option]] * len(scenario.skills.kind)
    for skill, value in changes.items():
        values[skill] = int(value) if option in WHOLE_OPTIONS else value
    unset = all(value == UNSET[option] for value in values)
    return rule._replace(**{option: () if unset else tuple(values)})  # type: ignore[arg-type]


def fixed(scenario: Scenario) -> RuleAgent:
    """Every skill has the value 1, so that leading classes and weights alone set the order."""
    rule = CountTables(scenario, _one, reads_period=False, by_class=True)
    return RuleAgent(scenario, rule, "servers").interrupting(np.ones(len(scenario.skills.kind)))


def _one(*_: object) -> float:
    return 1.0


def least_slack(scenario: Scenario) -> RuleAgent:
    """1 over the time until half of those who have waited as long as the head would have left.

    With hard deadlines, that is the earliest deadline first.
    """
    rule = wait_rule(scenario, partial(_urgency, scenario))
    return RuleAgent(scenario, rule.adjusted(Adjustments(scenario.skills.speed)), "waits")


def _urgency(scenario: Scenario, _: int, kind: int, waits: Floats) -> Floats:
    patience, typical = scenario.classes[kind].patience, scenario.typical_waits[kind]
    if patience is None:
        return np.full(len(waits), 1 / typical)
    waits = np.minimum(waits, patience.inverse_survival(1e-9))
    slack = patience.inverse_survival(patience.survival(waits) / 2) - waits
    return 1 / np.clip(np.nan_to_num(slack), 1e-6 * typical, 1e6 * typical)


BASES: dict[str, Callable[[Scenario], RuleAgent]] = {
    **rules.NAMED_RULES,
    "fixed": fixed,
    "least-slack": least_slack,
}


def takes_weights(base: str, scenario: Scenario) -> bool:
    """Whether the base is an index here. An index that never moves is `fixed` by another name."""
    if base == "gcmu":
        costs = (scenario.classes[kind].holding_cost for kind in rules.rivals(scenario))
        return any(cost.curvature != "linear" for cost in costs)
    if base in ("gcmuh", "gcmuh-queue", "gcmuh-wait"):
        return solve(scenario).shape != "linear"
    return base in ("fixed", "fcfs", "longest-queue", "least-slack")


class Workshop:
    """Makes the agents of one scenario's rules. Those with one base share its tables."""

    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario
        self._bases: dict[str, RuleAgent] = {}

    def base(self, name: str) -> RuleAgent:
        if name not in self._bases:
            self._bases[name] = BASES[name](self.scenario)
        return self._bases[name]

    def agent(self, rule: SimpleRule) -> RuleAgent:
        if rule == SimpleRule(rule.base):
            return self.base(rule.base)
        by_skill = {option: getattr(rule, option) or unset for option, unset in UNSET.items()}
        changes = Adjustments(first=rule.first, **by_skill)
        if rule.burst is None:
            return self.base(rule.base).adjusted(changes)
        value = partial(_value_in_bursts, rule.first, rule.burst)
        tables = CountTables(
            self.scenario, value, reads_queue=True, reads_period=False, by_class=True
        )
        return RuleAgent(self.scenario, tables, "counts").adjusted(changes._replace(first=()))


def _value_in_bursts(
    order: tuple[int, ...], burst: Burst, _: int, kind: int, __: Floats, queue: Indices
) -> Floats:
    """Each place in the order is a band of values. The pair share the rival's."""
    place = burst.rival if kind == burst.backlog else kind
    floor = -2 * burst.level * (order.index(place) if place in order else len(order))
    if kind == burst.backlog:
        # The small excess gives it the tie, where the sum just reaches the level.
        return floor + np.minimum(queue, burst.level) + 1e-9 * burst.level
    if kind == burst.rival:
        return floor + np.maximum(burst.level - burst.factor * queue, 0.0)
    return np.full(len(queue), floor)
