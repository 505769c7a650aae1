"""The fluid optimum: J*, the allocation b* that attains it, and the best fixed order."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from mcq_gym.files import PathLike
from mcq_gym.model.scenario import CustomerClass, Scenario
from mcq_gym.model.scenario_file import load_scenario
from mcq_gym.numeric import Floats, Indices
from mcq_gym.theory.cache import cached_by_scenario
from mcq_gym.theory.fluid.allocation import best_allocation
from mcq_gym.theory.fluid.curves import ClassCurve
from mcq_gym.theory.fluid.orders import (
    best_filling,
    best_order_on_pools,
    fill_pools,
    savings_per_server,
)
from mcq_gym.theory.fluid.routing import Routing
from mcq_gym.theory.fluid.skills import best_routing, settled_busy
from mcq_gym.theory.knapsacks.packing import fill

Shape = Literal["linear", "convex", "concave", "mixed"]
Status = Literal["bound", "limit", "guide"]

_ORDERS_TRIED = 24  # over a whole cycle: one for each hour of a day
_FULL_EFFORTS = 4  # a schedule may take as long as this many stationary systems


@dataclass(frozen=True, eq=False)
class FluidOptimum:
    """The best steady allocation of the fluid model. Arrays are by class, but for `by_skill`.

    With a schedule, `cost` and the arrays are time averages over `periods`.

    Attributes:
        cost: J*, which may be infinite.
        shape: Of the cost as a function of the allocation. With one pool, Gcμ/h is fluid-optimal
            where it is linear or convex, and the best fixed order where it is linear or concave.
        status: "bound" where no policy can cost less at this size, "limit" where J* is only
            what the best steady allocation costs in a large system, and "guide" with a schedule.
        busy: b*. With pools, each server counts at their speed.
        by_skill: x*, the servers on each skill. On the paper's queue it equals `busy`.
        queue: q(b*).
        wait: w(b*), the wait of those who are served.
        best_order: The class names in the fixed order of least fluid cost: the urgent classes,
            those that never abandon, the fully served, the one partly served, and the starved.
            Within a group, the class that saves most per server, J(0) / (λ/μ), is first. With a
            schedule, it is the best of the periods' own orders when kept for the whole cycle.
            With pools it is the order of x*, unless one of up to 5,040 others costs less.
        best_order_cost: The fluid cost when the classes take their servers in that order. With
            pools each takes its fastest ones first, which the rule `priority` cannot ensure.
    """

    cost: float
    shape: Shape
    status: Status
    busy: Floats
    queue: Floats
    wait: Floats
    best_order: tuple[str, ...]
    best_order_cost: float
    _periods: tuple["FluidOptimum", ...] = field(default=(), repr=False)
    _by_skill: Floats | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        for array in (self.busy, self.queue, self.wait, self.by_skill):
            array.flags.writeable = False

    @property
    def by_skill(self) -> Floats:
        return self.busy if self._by_skill is None else self._by_skill

    @property
    def periods(self) -> tuple["FluidOptimum", ...]:
        """The optimum of each period as if it lasted for ever. One, without a schedule."""
        return self._periods or (self,)


def solve(scenario: Scenario | PathLike) -> FluidOptimum:
    """Minimise Σ J_i(b_i) over Σ b_i ≤ n, for a scenario, a built-in name or a file.

    Urgent classes get their loads first, in listed order, and then those that never abandon. With
    pools, x_k servers work on skill k, at most n_j in pool j, and b_i = Σ s_k x_k. Of several
    optima, the one returned uses the fewest servers.

    Example:
        >>> import mcq_gym
        >>> optimum = mcq_gym.solve("emergency-department")
        >>> round(float(optimum.busy.sum()))  # every server is busy
        100
    """
    return _solve(load_scenario(scenario))


@cached_by_scenario
def _solve(scenario: Scenario) -> FluidOptimum:
    arriving = [
        c for c, r in zip(scenario.classes, scenario.arrival_rates.T, strict=True) if r.any()
    ]
    shape = _shape(c for c in arriving if not c.urgent)
    if scenario.has_skills:
        busy, by_skill, orders = _allocate_skills(scenario)
    else:
        busy, orders = _allocate(scenario, shape)
        by_skill = busy
    curves = [
        ClassCurve(*each) for each in zip(scenario.classes, scenario.arrival_rates.T, strict=True)
    ]

    def costs_of(allocation: Floats) -> Floats:
        return np.sum([curve.cost(b) for curve, b in zip(curves, allocation.T, strict=True)], 0)

    def costs_under(order: Indices) -> Floats:
        if scenario.has_skills:
            return costs_of(fill_pools(scenario.skills, scenario.loads, scenario.pool_sizes, order))
        return costs_of(fill(scenario.loads, scenario.server_counts, order))

    def named(order: Indices) -> tuple[str, ...]:
        return tuple(scenario.classes[i].name for i in order.tolist())

    costs, order_costs = costs_of(busy), costs_under(orders)
    queue = np.column_stack([curve.queue(b) for curve, b in zip(curves, busy.T, strict=True)])
    wait = np.column_stack([curve.wait(b) for curve, b in zip(curves, busy.T, strict=True)])
    proven = all(map(_obeys_jensen, arriving)) and _urgent_keep_up(scenario)
    status: Status = "bound" if costs[0] == 0 or proven else "limit"
    status = status if scenario.periods == 1 else "guide"
    periods = tuple(
        FluidOptimum(float(cost), shape, status, b, q, w, named(order), float(order_cost), (), x)
        for cost, b, q, w, order, order_cost, x in zip(
            costs, busy, queue, wait, orders, order_costs, by_skill, strict=True
        )
    )
    if scenario.periods == 1:
        return periods[0]
    usual = Counter(map(tuple, orders[np.argsort(-costs, kind="stable")].tolist()))
    candidates = [np.array(order) for order, _ in usual.most_common(_ORDERS_TRIED)]
    averages = [float(costs_under(order).mean()) for order in candidates]
    return FluidOptimum(
        cost=float(costs.mean()),
        shape=shape,
        status=status,
        busy=busy.mean(axis=0),
        queue=queue.mean(axis=0),
        wait=wait.mean(axis=0),
        best_order=named(candidates[np.argmin(averages)]),
        best_order_cost=min(averages),
        _periods=periods,
        _by_skill=by_skill.mean(axis=0),
    )


def _tiers(scenario: Scenario) -> Indices:
    """By class: each urgent one on its own, then those that never abandon, then the rest."""
    size = len(scenario.classes)
    return np.array(
        [i if c.urgent else size + (c.patience is not None) for i, c in enumerate(scenario.classes)]
    )


def _allocate(scenario: Scenario, shape: Shape) -> tuple[Floats, Indices]:
    """b* and the best fixed order, by period."""
    loads, size = scenario.loads, len(scenario.classes)
    tiers = _tiers(scenario)  # only the first that does not fit has a choice
    keys = [-savings_per_server(scenario), np.broadcast_to(tiers, loads.shape)]
    filling = fill(loads, scenario.server_counts, np.lexsort(keys))
    busy = filling.copy()

    problems: dict[tuple[float, ...], list[int]] = {}
    for period in np.flatnonzero((filling < loads).any(axis=1)).tolist():
        problem = (scenario.server_counts[period], *loads[period].tolist())
        problems.setdefault(problem, []).append(period)
    effort = min(1.0, _FULL_EFFORTS / max(len(problems), 1))
    for alike in problems.values():
        period = alike[0]
        tier = tiers[filling[period] < loads[period]].min()
        rivals = np.flatnonzero((tiers == tier) & (loads[period] > 0)).tolist()
        servers, can_abandon = filling[period, rivals].sum(), tier == size + 1
        if len(rivals) == 1 or servers == 0 or (can_abandon and shape == "linear"):
            continue
        curves = [
            ClassCurve(scenario.classes[i], scenario.arrival_rates[period, i]) for i in rivals
        ]
        cells = np.ix_(alike, rivals)
        busy[cells] = filling[cells] = best_filling(curves, servers, effort)
        if can_abandon and shape != "concave":
            busy[cells] = best_allocation(curves, servers, filling[period, rivals], effort)

    # A class without arrivals fits anywhere, so it keeps the place that its saving gives it.
    groups = np.where(filling < loads, 1 + (filling == 0), 0)
    orders = np.lexsort(keys)
    if shape != "linear" or any(c.patience is None for c in scenario.classes):
        orders = np.lexsort([keys[0], groups, keys[1]])
    return busy, orders


def _allocate_skills(scenario: Scenario) -> tuple[Floats, Floats, Indices]:
    """b*, x* and the order that goes with them, by period."""
    loads, skills = scenario.loads, scenario.skills
    busy, by_skill = np.zeros(loads.shape), np.zeros((len(loads), len(skills.class_index)))
    orders, tiers = np.zeros(loads.shape, np.intp), _tiers(scenario)
    fastest = np.array([c.service.mean for c in scenario.classes]) / scenario.service_times
    savings = savings_per_server(scenario) * fastest
    problems, which = np.unique(
        np.hstack([loads, scenario.pool_sizes]), axis=0, return_inverse=True
    )
    effort = 1 / len(problems)
    for problem in range(len(problems)):
        alike = np.flatnonzero(which == problem)
        period = alike[0]
        rates, sizes = scenario.arrival_rates[period], scenario.pool_sizes[period]
        curves = [ClassCurve(*each) for each in zip(scenario.classes, rates, strict=True)]
        routing = Routing(skills, loads[period], sizes)
        flows = best_routing(curves, routing, effort)
        busy[alike] = list(map(settled_busy, curves, routing.served(flows)))
        by_skill[alike] = routing.servers(flows)
        groups = np.where(busy[period] < loads[period], 1 + (busy[period] == 0), 0)
        order = np.lexsort([-savings[period], groups, tiers])
        orders[alike] = best_order_on_pools(curves, skills, sizes, order, effort)
    return busy, by_skill, orders


def _has_holding_cost(c: CustomerClass) -> bool:
    return bool(c.holding_cost(np.inf) > 0)


def _shape(classes: Iterable[CustomerClass]) -> Shape:
    convex = concave = True
    for c in classes:
        if c.patience is not None and _has_holding_cost(c):
            curvature, trend = c.holding_cost.curvature, c.patience.hazard_trend
            convex &= curvature in ("linear", "convex") and trend in ("constant", "falling")
            concave &= curvature in ("linear", "concave") and trend in ("constant", "rising")
    if convex:
        return "linear" if concave else "convex"
    return "concave" if concave else "mixed"


def _obeys_jensen(c: CustomerClass) -> bool:
    """Whether the class costs at least J(mean busy servers), and is held to its fluid share."""
    if c.patience is None:
        # A policy could starve it and free its servers, unless that is barred or costs without end.
        return c.urgent or bool(np.isinf(c.holding_cost(np.inf)))
    convex = c.holding_cost.curvature in ("linear", "convex")
    memoryless = c.patience.hazard_trend == "constant" or not _has_holding_cost(c)
    return convex and memoryless and not c.urgent


def _urgent_keep_up(scenario: Scenario) -> bool:
    """Whether each urgent class is sure to get its load, or else to cost without end.

    J* routes them as it likes, but really each takes its fastest free pool. That can starve a later
    one, and so leave servers to the other classes that J* does not.
    """
    if len(scenario.pool_names) == 1:
        return True
    speeds = np.zeros((len(scenario.classes), len(scenario.pool_names)))
    speeds[scenario.skills.class_index, scenario.skills.pool] = scenario.skills.speed
    loads = scenario.loads[0]
    urgent = np.flatnonzero(scenario.urgent & (loads > 0))
    for place, i in enumerate(urgent.tolist()):
        ahead = urgent[:place]
        # At worst, each class ahead does all its work where that displaces most of this one's.
        displaced = speeds[i] / np.where(speeds[ahead] > 0, speeds[ahead], np.inf)
        room = speeds[i] @ scenario.pool_sizes[0] - loads[ahead] @ displaced.max(axis=1)
        if room <= loads[i] and np.isfinite(scenario.classes[i].holding_cost(np.inf)):
            return False
    return True
