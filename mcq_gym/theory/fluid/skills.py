"""The fluid optimum over skills: the least Σ J_i(b_i), where b_i = Σ s_k x_k and x fits the pools.

In the shares of `routing`, J_i is a nonincreasing curve of any shape over 0 ≤ u_i ≤ 1.

1. Urgent classes, and then those that never abandon, are each given the most that still fits.
   That fixes their u, but leaves open which pools carry it.
2. Every other curve is tabulated. With each table replaced by its lower convex hull the problem is
   a linear programme, whose answer is feasible. Its pool prices p give each class a price π_i, and

       Σ_i min_u [J_i(u) + π_i u] − Σ_j p_j

   is a lower bound, whatever the solver's rounding. Ends of a table that lie further above that
   minimum than the best answer lies above the bound are dropped.
3. Where a class sits on a chord of its hull, its range is cut there, and both halves are searched,
   the lowest bound first. Convex curves need no cut.
4. Finer tables around the answer find the bottom of its valley.

A tiny wage for busy servers picks, of several optima, one that uses the fewest.
"""

import heapq
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cache

import numpy as np

from mcq_gym.numeric import FAR, Floats, Indices
from mcq_gym.theory.fluid.allocation import lower_hull
from mcq_gym.theory.fluid.curves import ClassCurve
from mcq_gym.theory.fluid.routing import RESOLUTION, Offers, Routing

_WAGE = 1e-6  # of J*, for all the servers: too little to matter, and well above the tolerance
_TOLERANCE = 1e-8  # of J*
_STEEPEST = 1e7  # in J* for a whole load; steeper slopes would drown the solver's tolerance
_BRANCHINGS = 2_000  # about ten seconds at full effort
_POINTS = 4_000  # over all first tables, which keeps a programme to some hundredths of a second
_FINE_POINTS, _CELLS_AROUND = 65, 2  # so each refinement is 16 times as fine
_FINEST, _MOST_REFINEMENTS = 1e-6, 12
_ENDS = np.geomspace(1e-7, 1e-3, 13)  # curves bend most at their ends


def best_routing(curves: Sequence[ClassCurve], routing: Routing, effort: float) -> Floats:
    """The flows of the optimum. `effort`, at most 1, scales the work allowed."""
    least, flows = _served_first(curves, routing)
    class_indices = [i for i, curve in enumerate(curves) if curve.load and not _goes_first(curve)]
    enough = least.copy()
    enough[class_indices] = [_enough(curves[i]) for i in class_indices]
    if (free := routing.cheapest(enough)) is not None:
        return free.flows
    flows, starved = _finite_start(curves, routing, least, class_indices, flows)
    enough[starved] = 0
    if (enough > least).any():
        search = _RoutingSearch(curves, routing, np.flatnonzero(enough > least), flows)
        flows = search.descend(least, enough, effort)
    fewest = routing.cheapest(routing.served(flows))
    return flows if fewest is None else fewest.flows


def settled_busy(curve: ClassCurve, share: float) -> float:
    """b for the share u. Rounding does not leave it just short of a drop in the cost."""
    busy, jumps = share * curve.load, curve.jumps()
    close = jumps[np.abs(jumps - busy) <= RESOLUTION * curve.load]
    return float(close.max(initial=busy))


def _goes_first(curve: ClassCurve) -> bool:
    return curve.customer_class.urgent or curve.customer_class.patience is None


def _served_first(curves: Sequence[ClassCurve], routing: Routing) -> tuple[Floats, Floats]:
    """The shares of the classes that go first, and flows that give them."""
    first = [i for i, curve in enumerate(curves) if curve.load and _goes_first(curve)]
    least: Floats = np.zeros(len(curves))
    flows = np.zeros(len(routing.skills.class_index))
    if not first:
        return least, flows
    whole = np.isin(np.arange(len(curves)), first).astype(float)
    if (routed := routing.cheapest(whole)) is not None:
        return whole, routed.flows
    for i in sorted(first, key=lambda i: not curves[i].customer_class.urgent):
        routed = routing.cheapest(least, Offers(np.array([i]), np.ones(1), -np.ones(1)), wage=0)
        if routed is not None:
            flows, least = (
                routed.flows,
                np.bincount(routing.skills.class_index, routed.flows).astype(float),
            )
    return least, flows


def _enough(curve: ClassCurve) -> float:
    """The least share at which the class costs nothing."""
    if curve.cost((1 - _ENDS[-1]) * curve.load) > 0:
        return 1.0
    low, high = 0.0, 1.0
    while high - low > RESOLUTION / 10:
        shares = np.linspace(low, high, _FINE_POINTS)
        dear = int(np.count_nonzero(curve.cost(shares * curve.load)))
        low, high = shares[max(dear - 1, 0)], shares[dear]
    return high + RESOLUTION * (high > 0)


def _finite_start(
    curves: Sequence[ClassCurve],
    routing: Routing,
    least: Floats,
    class_indices: list[int],
    flows: Floats,
) -> tuple[Floats, list[int]]:
    """Flows that starve no class at an infinite cost, and the classes for which none can."""

    def feeding(hungry: list[int]) -> Floats | None:
        found = routing.most(least, np.array(hungry)) if hungry else flows
        return (
            None if found is None or (routing.served(found)[hungry] < RESOLUTION).any() else found
        )

    hungry = [i for i in class_indices if curves[i].cost(0.0) >= FAR]
    if (found := feeding(hungry)) is not None:
        return found, []
    starved = [i for i in hungry if feeding([i]) is None]
    found = feeding([i for i in hungry if i not in starved])
    return (flows, hungry) if found is None else (found, starved)


@dataclass(order=True)
class _Node:
    """A range of each class's table, and a lower bound on the cost within them."""

    bound: float
    first: Indices = field(compare=False)
    last: Indices = field(compare=False)


class _RoutingSearch:
    """Branch and bound over some classes' shares, whose tables lie end to end in `_u` and `_y`."""

    def __init__(
        self, curves: Sequence[ClassCurve], routing: Routing, class_indices: Indices, flows: Floats
    ) -> None:
        self._curves, self._routing, self._class_indices = (
            [curves[i] for i in class_indices],
            routing,
            class_indices,
        )
        self._flows, self._cost = flows, self._true_cost(flows)

    def descend(self, least: Floats, enough: Floats, effort: float) -> Floats:
        """Search all shares up to `enough`, and then ever more finely around the best."""
        self._least, tops = least, enough[self._class_indices]
        points = int(np.clip(_POINTS * np.sqrt(effort) / len(tops), 49, 1025))
        shares = np.concatenate([(1 - np.cos(np.linspace(0, np.pi, points))) / 2, _ENDS, 1 - _ENDS])
        # Larger programmes take longer, in about this proportion.
        branchings = int(_BRANCHINGS * effort / (1 + len(self._flows) / 500))
        self._run([top * shares for top in tops], branchings)
        reach = np.full(len(tops), _CELLS_AROUND * np.pi / 2 / points)
        for _ in range(_MOST_REFINEMENTS):
            before = self._routing.served(self._flows)[self._class_indices]
            lows, highs = np.maximum(before - reach, 0), np.minimum(before + reach, tops)
            grids = np.linspace(lows, highs, _FINE_POINTS).T
            self._run(list(grids), branchings // 50)
            moved = np.abs(self._routing.served(self._flows)[self._class_indices] - before)
            # A class that went to the edge of its window may have further to go.
            if (moved < 0.99 * reach).all():
                reach *= 2 * _CELLS_AROUND / (_FINE_POINTS - 1)
            if reach.max() < _FINEST:
                break
        return self._flows

    def _true_cost(self, flows: Floats) -> float:
        pairs = zip(self._curves, self._routing.served(flows)[self._class_indices], strict=True)
        return sum(min(float(curve.cost(settled_busy(curve, u))), FAR) for curve, u in pairs)

    def _run(self, grids: list[Floats], branchings: int) -> None:
        """Improve on the best flows, within the ranges of `grids`."""
        root = self._tabulate(grids)
        kept, cost = self._flows, self._cost
        waiting = [root]
        for _ in range(2 * branchings + 1):
            if not waiting or waiting[0].bound >= self._to_beat():
                break
            for node in self._explore(heapq.heappop(waiting)):
                heapq.heappush(waiting, node)
        self._cost = self._true_cost(self._flows)
        if self._cost > cost * (1 + _WAGE):  # the tables misled
            self._flows, self._cost = kept, cost

    def _tabulate(self, grids: list[Floats]) -> _Node:
        shares = self._routing.served(self._flows)[self._class_indices]
        tables = []
        for place, (curve, grid) in enumerate(zip(self._curves, grids, strict=True)):
            jumps = curve.jumps() / curve.load
            extra = np.concatenate([jumps, jumps - 10 * RESOLUTION, shares[place : place + 1]])
            grid = np.union1d(grid, extra[(extra > grid.min()) & (extra < grid.max())])
            grids[place] = grid = grid[np.append(np.diff(grid) > RESOLUTION, True)]
            # A hair more, so that rounding does not put a point short of its own jump.
            tables.append(np.minimum(curve.cost(grid * curve.load * (1 + 1e-14)), FAR))
        self._u, self._y = np.concatenate(grids), np.concatenate(tables)
        sizes = np.array([len(grid) for grid in grids])
        self._owner, self._starts = np.arange(len(sizes)).repeat(sizes), np.cumsum(sizes) - sizes
        self._hull = cache(self._segments)
        return _Node(-np.inf, self._starts, self._starts + sizes - 1)

    def _segments(self, first: int, last: int) -> Floats:
        """Rows of starting and ending places, for the hull over one range."""
        corners = first + lower_hull(self._u[first : last + 1], self._y[first : last + 1])
        return np.array([corners[:-1], corners[1:]])

    def _to_beat(self) -> float:
        return self._cost * (1 + _WAGE * self._routing.headcount(self._flows) - _TOLERANCE)

    def _explore(self, node: _Node) -> list[_Node]:
        """Solve one node's programme, and return what is left of it to search."""
        u, y, scale = self._u, self._y, self._cost
        if scale == 0:
            return []
        # No class alone can cost more than the best total. One such point stays, for its chord.
        dear = np.add.reduceat(y > 2 * scale, self._starts)
        first, last = np.clip(self._starts + dear - 1, node.first, node.last), node.last
        starts, ends = np.concatenate(list(map(self._hull, first.tolist(), last.tolist())), axis=1)
        widths = u[ends] - u[starts]
        slopes = np.maximum((y[ends] - y[starts]) / widths / scale, -_STEEPEST)
        least = self._least.copy()
        least[self._class_indices] = u[first]
        offers = Offers(self._class_indices[self._owner[starts]], widths, slopes)
        if (routed := self._routing.cheapest(least, offers, _WAGE)) is None:
            return []

        shares = self._routing.served(routed.flows)[self._class_indices]
        below = first + np.add.reduceat(u <= shares[self._owner] + RESOLUTION, self._starts) - 1
        below = np.clip(below - (first - self._starts), first, last)
        above = np.minimum(below + 1, last)
        beyond = np.maximum(shares - u[below], 0) / np.maximum(u[above] - u[below], RESOLUTION)
        costs = y[below] + (y[above] - y[below]) * np.minimum(beyond, 1)
        total = float(costs.sum())
        if total * (1 + _WAGE * self._routing.headcount(routed.flows)) < (
            self._to_beat() + _TOLERANCE * scale
        ):
            self._flows, self._cost = routed.flows, total
            if total < scale / 100:  # the programme was scaled too coarsely to be trusted
                return self._explore(node)

        prices = self._routing.class_prices(routed.prices, _WAGE) * scale
        places = np.arange(len(u))
        inside = (places >= first[self._owner]) & (places <= last[self._owner])
        priced = np.where(inside, y + prices[self._class_indices][self._owner] * u, np.inf)
        lowest = np.minimum.reduceat(priced, self._starts)
        bound = lowest.sum() + prices @ self._least - routed.prices.sum() * scale
        if bound >= self._to_beat():
            return []
        close = priced - lowest[self._owner] <= self._to_beat() - bound
        first = np.maximum(
            first, np.minimum.reduceat(np.where(close, places, len(u)), self._starts) - 1
        )
        last = np.minimum(last, np.maximum.reduceat(np.where(close, places, 0), self._starts) + 1)

        gaps = np.where(
            last - first > 1, costs + prices[self._class_indices] * shares - lowest, 0.0
        )
        i = int(gaps.argmax())
        if gaps[i] <= _TOLERANCE * scale / len(gaps):
            return []
        cut, chosen = np.clip(below[i], first[i] + 1, last[i] - 1), np.arange(len(gaps)) == i
        return [
            _Node(bound, first, np.where(chosen, cut, last)),
            _Node(bound, np.where(chosen, cut, first), last),
        ]
