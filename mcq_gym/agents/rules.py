"""The built-in rules. Each function makes one for a scenario, and its arguments are the options.

With pools, an index rule values a skill at its speed times the class's index. A rule that orders
the classes gives the chosen one its fastest free pool. No rule holds. Where the scenario allows
preemption, the rules whose values are fixed within a period interrupt: `priority`, `cmu-theta`,
`cmu` and `fastest`.

The values to tabulate come from functions at the top level, so that an agent can be pickled.
"""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from mcq_gym.agents.base import NotApplicable, Reads
from mcq_gym.agents.compiled import RuleAgent
from mcq_gym.engine import tables
from mcq_gym.engine.tables import Adjustments, CompiledRule, CountTables, TableTooLarge
from mcq_gym.errors import InputError
from mcq_gym.model.scenario import Scenario
from mcq_gym.numeric import Floats, Indices
from mcq_gym.theory.fluid.curves import ClassCurve
from mcq_gym.theory.fluid.optimum import solve
from mcq_gym.theory.indices import (
    ClassList,
    class_numbers,
    cmu_indices,
    cmu_theta_indices,
    order_by,
)


def rivals(scenario: Scenario) -> list[int]:
    """The classes among which a choice can arise."""
    return np.flatnonzero(scenario.arrival_rates.any(axis=0) & ~scenario.urgent).tolist()


def rules_can_differ(scenario: Scenario) -> bool:
    """Whether two starts are ever open to choice."""
    return bool(np.isin(scenario.skills.class_index, rivals(scenario)).sum() > 1)


def _constant(values: Floats, period: int, class_index: int, *_: object) -> Floats:
    return values[period % len(values), class_index]


def _in_orders(scenario: Scenario, orders: Sequence[Sequence[int]]) -> RuleAgent:
    """Fixed priority, with one order of all the classes, or one for each period."""
    ranks, contested = np.argsort(orders, axis=1), set(rivals(scenario))
    among_rivals = [tuple(i for i in order if i in contested) for order in orders]
    varies = len(set(among_rivals)) > 1
    value = partial(_constant, -(ranks if varies else ranks[:1]).astype(float))
    rule = CountTables(scenario, value, reads_period=varies, by_class=True)
    key = tuple(among_rivals) if varies else among_rivals[0]
    return RuleAgent(scenario, rule, "servers", key=key)


def _index_rule(
    scenario: Scenario, rule: CompiledRule, reads: Reads, key: object = None
) -> RuleAgent:
    by_speed = rule.adjusted(Adjustments(weights=scenario.skills.speed))
    return RuleAgent(scenario, by_speed, reads, key=key)


def _times_speeds(scenario: Scenario, indices: ArrayLike) -> Floats:
    """Each skill's value, from its class's index."""
    return np.asarray(indices, float)[scenario.skills.class_index] * scenario.skills.speed


def _by_constants(scenario: Scenario, indices: ArrayLike) -> RuleAgent:
    if not scenario.has_skills:
        return _in_orders(scenario, [order_by(indices)])
    # Rounding must not split a tie.
    values = np.array([[float(f"{value:.11e}") for value in _times_speeds(scenario, indices)]])
    rule = CountTables(scenario, partial(_constant, values), reads_period=False, per_skill=True)
    return RuleAgent(scenario, rule, "servers", key=("skills", *order_by(values[0])))


def _by_fixed_indices(scenario: Scenario, indices: Floats) -> RuleAgent:
    return _by_constants(scenario, indices).interrupting(_times_speeds(scenario, indices))


def _curve(scenario: Scenario, period: int, class_index: int) -> ClassCurve:
    return ClassCurve(scenario.classes[class_index], scenario.arrival_rates[period, class_index])


def _constant_indices(scenario: Scenario) -> list[Floats]:
    """With linear costs and constant hazards, every form of Gcμ/h has these. Otherwise none."""
    if solve(scenario).shape != "linear":
        return []
    return [ClassCurve(c, c.service.rate).index(0.5) for c in scenario.classes]


def target(scenario: Scenario) -> RuleAgent:
    """The class furthest below its fluid-optimal share of the servers, b* − B."""
    goals = np.array([period.by_skill for period in solve(scenario).periods])
    rule = CountTables(scenario, partial(_shortfall, goals), reads_busy="skill", per_skill=True)
    return RuleAgent(scenario, rule, "servers")


def _shortfall(goals: Floats, period: int, skill: int, busy: Floats, _: Indices) -> Floats:
    return goals[period, skill] - busy


def gcmuh(scenario: Scenario) -> RuleAgent:
    """Gcμ/h: the class whose fluid cost falls fastest with one more server."""
    if not scenario.has_skills:
        return hybrid(scenario)
    if constants := _constant_indices(scenario):
        return _by_constants(scenario, constants)
    rule = CountTables(scenario, partial(_index_at_busy, scenario), reads_busy="effort")
    return _index_rule(scenario, rule, "servers")


def hybrid(scenario: Scenario, first: ClassList = ()) -> RuleAgent:
    """Some classes in a fixed order (by default the urgent ones), and the rest by Gcμ/h."""
    contested = rivals(scenario)
    fixed = [i for i in class_numbers(scenario, first) if i in contested]
    if not fixed and (constants := _constant_indices(scenario)):
        return _in_orders(scenario, [order_by(constants)])
    value = partial(_index_at_busy, scenario)
    rule = CountTables(scenario, value, reads_busy="effort", by_class=True)
    leading = rule.adjusted(Adjustments(first=fixed))
    return RuleAgent(scenario, leading, "servers", key=("hybrid", *fixed))


def _index_at_busy(
    scenario: Scenario, period: int, class_index: int, busy: Floats, _: Indices
) -> Floats:
    return _curve(scenario, period, class_index).index(busy)


def priority(scenario: Scenario, order: ClassList | None = None) -> RuleAgent:
    """A fixed order, by default the one of least fluid cost."""
    if order is None:
        orders = [class_numbers(scenario, period.best_order) for period in solve(scenario).periods]
    else:
        listed = class_numbers(scenario, order)
        orders = [listed + [i for i in range(len(scenario.classes)) if i not in listed]]
    levels = -np.argsort(orders, axis=1)[:, scenario.skills.class_index]
    return _in_orders(scenario, orders).interrupting(scenario.skills.speed, levels)


def cmu_theta(scenario: Scenario) -> RuleAgent:
    """The fixed order by (c + θγ) μ / θ, for linear costs and exponential patience."""
    try:
        return _by_fixed_indices(scenario, cmu_theta_indices(scenario))
    except InputError as error:
        raise NotApplicable(str(error)) from None


def cmu(scenario: Scenario) -> RuleAgent:
    """The fixed order by (c + θγ) μ, for linear costs, where θ is 1 over the mean patience."""
    try:
        return _by_fixed_indices(scenario, cmu_indices(scenario))
    except InputError as error:
        raise NotApplicable(str(error)) from None


def fastest(scenario: Scenario) -> RuleAgent:
    """The skill with the highest rate of service."""
    return _by_fixed_indices(scenario, np.array([c.service.rate for c in scenario.classes]))


def gcmu(scenario: Scenario) -> RuleAgent:
    """Van Mieghem's Gcμ: the largest marginal holding cost times service rate."""
    value = partial(_marginal_cost_rate, scenario)
    if all(scenario.classes[i].holding_cost.curvature == "linear" for i in rivals(scenario)):
        return _by_constants(scenario, [value(0, i, 0, 1.0) for i in range(len(scenario.classes))])
    rule = CountTables(scenario, value, reads_queue=True, reads_period=False)
    return _index_rule(scenario, rule, "counts")


def _marginal_cost_rate(
    scenario: Scenario, _: int, class_index: int, __: object, queue: ArrayLike
) -> Floats:
    c = scenario.classes[class_index]
    return c.holding_cost.slope(queue) * c.service.rate


def gcmuh_queue(scenario: Scenario) -> RuleAgent:
    """Gcμ/h, with the index read off the queue's length."""
    if constants := _constant_indices(scenario):
        return _by_constants(scenario, constants)
    rule = CountTables(scenario, partial(_index_at_queue, scenario), reads_queue=True)
    return _index_rule(scenario, rule, "counts")


def _index_at_queue(
    scenario: Scenario, period: int, class_index: int, _: Floats, queue: Indices
) -> Floats:
    return _curve(scenario, period, class_index).index_at_queue(queue)


def gcmuh_wait(scenario: Scenario) -> RuleAgent:
    """Gcμ/h, with the index read off the wait of the first in the queue."""
    if constants := _constant_indices(scenario):
        return _by_constants(scenario, constants)
    try:
        rule = tables.wait_rule(scenario, lambda p, k, w: _curve(scenario, p, k).index_at_wait(w))
    except TableTooLarge as error:
        raise NotApplicable(f"gcmuh-wait: {error}") from None
    return _index_rule(scenario, rule, "waits")


def fcfs(scenario: Scenario) -> RuleAgent:
    """First come, first served, across the classes."""
    return RuleAgent(scenario, tables.longest_wait_rule(scenario), "waits")


def longest_queue(scenario: Scenario) -> RuleAgent:
    """The class with the most customers waiting."""
    rule = CountTables(scenario, _queue_length, reads_queue=True, reads_period=False, by_class=True)
    return RuleAgent(scenario, rule, "counts")


def _queue_length(period: int, class_index: int, busy: Floats, queue: Indices) -> Indices:
    return queue


def random(scenario: Scenario) -> RuleAgent:
    """Any class with a queue, each as likely as another."""
    return RuleAgent(
        scenario, tables.random_rule(scenario), "waits", key="random", observe="servers"
    )


def optimal(scenario: Scenario) -> RuleAgent:
    """The exact optimum of a small Markovian scenario."""
    from mcq_gym.theory.exact.optimum import solve_exact

    if scenario.preemption:
        raise NotApplicable(
            "optimal never interrupts, so it is not the optimum with preemption. `mcq-gym solve "
            "--exact` gives that cost. To run the policy, set preemption = false."
        )
    try:
        actions = solve_exact(scenario).actions
    except InputError as error:
        raise NotApplicable(str(error)) from None
    return RuleAgent(scenario, tables.lookup_rule(scenario, actions), "counts")


BUILDERS: dict[str, Callable[..., RuleAgent]] = {
    "target": target,
    "gcmuh": gcmuh,
    "priority": priority,
    "hybrid": hybrid,
    "cmu-theta": cmu_theta,
    "gcmu": gcmu,
    "gcmuh-queue": gcmuh_queue,
    "gcmuh-wait": gcmuh_wait,
    "fcfs": fcfs,
    "longest-queue": longest_queue,
    "random": random,
}
"""The plain rules that every default benchmark runs, by name."""

NAMED_RULES = BUILDERS | {"cmu": cmu, "fastest": fastest}
"""With two from the literature on preemption, which a default benchmark runs only there."""
