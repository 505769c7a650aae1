"""The rules that options can be set on, and the agents that follow the result."""

from collections.abc import Callable
from functools import partial

import numpy as np

from mcq_gym.agents import rules
from mcq_gym.agents.compiled import RuleAgent
from mcq_gym.engine.tables import Adjustments, CountTables, wait_rule
from mcq_gym.model.scenario import Scenario
from mcq_gym.numeric import Floats, Indices
from mcq_gym.policies.tuning.options import AdjustedRule, Burst
from mcq_gym.theory.fluid.optimum import solve


def fixed(scenario: Scenario) -> RuleAgent:
    """Every skill has the value 1, so that leading classes and weights alone set the order."""
    rule = CountTables(scenario, _one, reads_period=False, by_class=True)
    return RuleAgent(scenario, rule, "servers").interrupting(
        np.ones(len(scenario.skills.class_index))
    )


def _one(*_: object) -> float:
    return 1.0


def least_slack(scenario: Scenario) -> RuleAgent:
    """1 over the time until half of those who have waited as long as the head would have left.

    With hard deadlines, that is the earliest deadline first.
    """
    rule = wait_rule(scenario, partial(_urgency, scenario))
    return RuleAgent(scenario, rule.adjusted(Adjustments(scenario.skills.speed)), "waits")


def _urgency(scenario: Scenario, _: int, class_index: int, waits: Floats) -> Floats:
    patience, typical = scenario.classes[class_index].patience, scenario.typical_waits[class_index]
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
    """Whether weights may be set on it here. An index that is constant gives way to `fixed`."""
    if base == "gcmu":
        costs = (
            scenario.classes[class_index].holding_cost for class_index in rules.rivals(scenario)
        )
        return any(cost.curvature != "linear" for cost in costs)
    if base in ("gcmuh", "gcmuh-queue", "gcmuh-wait"):
        return solve(scenario).shape != "linear"
    return base in ("fixed", "fcfs", "longest-queue", "least-slack")


class AgentCache:
    """Makes the agents of one scenario's rules. Those with one base share its tables."""

    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario
        self._bases: dict[str, RuleAgent] = {}

    def base(self, name: str) -> RuleAgent:
        if name not in self._bases:
            self._bases[name] = BASES[name](self.scenario)
        return self._bases[name]

    def agent(self, rule: AdjustedRule) -> RuleAgent:
        if rule == AdjustedRule(rule.base):
            return self.base(rule.base)
        changes = rule.adjustments(self.scenario)
        if rule.burst is None:
            return self.base(rule.base).adjusted(changes)
        value = partial(_value_in_bursts, rule.first, rule.burst)
        tables = CountTables(
            self.scenario, value, reads_queue=True, reads_period=False, by_class=True
        )
        return RuleAgent(self.scenario, tables, "counts").adjusted(changes._replace(first=()))


def _value_in_bursts(
    order: tuple[int, ...], burst: Burst, _: int, class_index: int, __: Floats, queue: Indices
) -> Floats:
    """Each place in the order has a band of values, and the burst's two classes share one."""
    place = burst.rival if class_index == burst.backlog else class_index
    floor = -2 * burst.level * (order.index(place) if place in order else len(order))
    if class_index == burst.backlog:
        # The small excess gives it the tie, where the sum just reaches the level.
        return floor + np.minimum(queue, burst.level) + 1e-9 * burst.level
    if class_index == burst.rival:
        return floor + np.maximum(burst.level - burst.factor * queue, 0.0)
    return np.full(len(queue), floor)
