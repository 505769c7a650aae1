"""The global minimum of Σ J_i(b_i) over Σ b_i = n, for cost curves of any shape.

J_i is the fluid cost of class i when it holds b_i servers. It may be convex, concave or neither,
and may jump, so a local solver can end in the wrong valley or miss a corner.

1. Each curve is tabulated, ends and jumps included, and taken as linear between its points.
2. With each table replaced by its lower convex hull the problem is solved greedily: the servers go
   to the steepest segments first. That cost is a lower bound. At most one class ends inside a
   segment, so the same b, at its true cost, is an upper bound.
3. If that segment is a chord below the class's table, the class's range is cut there, and both
   halves are searched in the same way, the lowest bound first. Convex curves need no cut.
4. The last segment's slope is the price p of a server. Where J_i(b) + p b exceeds its minimum by
   more than the best answer exceeds the bound, b cannot be optimal, and the table is trimmed.
5. Finer tables around the answer find the bottom of its valley.
"""

import heapq
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cache

import numpy as np

from mcq_gym.numeric import HUGE, Floats, Indices
from mcq_gym.theory.fluid.curves import ClassCurve
from mcq_gym.theory.knapsacks.packing import FULL

_TOLERANCE = 1e-8  # of J*: finer than any figure that is printed
_POINTS = 40_000  # over all first tables, which keeps a hundred classes under a second
_FEWEST_POINTS, _MOST_POINTS = 129, 2049  # for each class
_ENDS = np.geomspace(1e-13, 1e-3, 41)  # curves bend most at their ends, and may be infinite there
_FINE_POINTS, _CELLS_AROUND = 97, 3  # so each refinement is 16 times as fine
_REFINEMENTS = 4  # after which a cell is about a ten-millionth of a load, or less
_BRANCHINGS, _FINE_BRANCHINGS = 3_000, 100  # bound the work where many valleys nearly tie
_FEW_DENTS = 32  # below which a loop over the points is quicker than more passes with arrays
_INFINITE = HUGE / 1e10  # a cost past this is left out, so that slopes stay finite


def best_allocation(
    curves: Sequence[ClassCurve], servers: float, start: Floats, effort: float
) -> Floats:
    """b* for classes whose loads exceed `servers`. It is never worse than `start`.

    `effort`, at most 1, scales the work allowed.
    """
    loads = np.array([curve.load for curve in curves])
    lowest, highest = np.maximum(loads - (loads.sum() - servers), 0), np.minimum(loads, servers)
    best, best_cost = start, _total_cost(curves, start)
    points = int(np.clip(_POINTS * effort / len(curves), _FEWEST_POINTS, _MOST_POINTS))
    middle = (1 - np.cos(np.linspace(0, np.pi, points))) / 2
    shares = np.concatenate([middle, _ENDS, 1 - _ENDS[8:]])  # any closer to 1 would count as full
    lows, highs, branchings = lowest, highest, int(_BRANCHINGS * effort)
    for _ in range(1 + _REFINEMENTS):
        grids = [_grid(*each, shares) for each in zip(curves, lows, highs, strict=True)]
        found = _AllocationSearch(curves, grids, servers, best_cost).run(branchings)
        if found is not None and (cost := _total_cost(curves, found)) < best_cost * (1 - 1e-15):
            best, best_cost = found, cost
        lows, highs = np.transpose([_around(*each) for each in zip(grids, best, strict=True)])
        shares, branchings = np.linspace(0, 1, _FINE_POINTS), int(_FINE_BRANCHINGS * effort)
    return best


def _total_cost(curves: Sequence[ClassCurve], busy: Floats) -> float:
    return sum(float(curve.cost(b)) for curve, b in zip(curves, busy, strict=True))


def _grid(curve: ClassCurve, low: float, high: float, shares: Floats) -> Floats:
    jumps = curve.jumps()
    points = np.concatenate([low + (high - low) * shares, jumps, jumps - 1e-8 * curve.load])
    return np.unique(np.append(points[(points > low) & (points < high * FULL)], [low, high]))


def _around(grid: Floats, point: float) -> tuple[float, float]:
    place = int(np.searchsorted(grid, point))
    return grid[max(place - _CELLS_AROUND, 0)], grid[min(place + _CELLS_AROUND, len(grid) - 1)]


def lower_hull(x: Floats, y: Floats) -> Indices:
    """The places of the corners of the greatest convex function below the points."""
    corners = np.arange(len(x))
    while True:
        slopes = np.diff(y[corners]) / np.diff(x[corners])
        dented = np.flatnonzero(slopes[1:] <= slopes[:-1]) + 1
        if not dented.size:
            return corners
        corners = np.delete(corners, dented)
        if dented.size < _FEW_DENTS:
            break
    xs, ys = x[corners].tolist(), y[corners].tolist()
    kept, rises = [0], [-np.inf]
    for j in range(1, len(xs)):
        while (rise := (ys[j] - ys[kept[-1]]) / (xs[j] - xs[kept[-1]])) <= rises[-1] > -np.inf:
            kept.pop()
            rises.pop()
        kept.append(j)
        rises.append(rise)
    return corners[kept]


@dataclass(order=True)
class _Branch:
    """A range of each class's table, and the minimum of the hulls over those ranges."""

    bound: float
    price: float = field(compare=False)
    """What one more server would save there."""
    first: Indices = field(compare=False)
    last: Indices = field(compare=False)
    split: tuple[int, int] = field(compare=False)
    """The one class that may lie on a chord of its hull, and the place to cut its range."""


class _AllocationSearch:
    """Branch and bound on the piecewise-linear curves through the tables, which lie end to end."""

    def __init__(
        self, curves: Sequence[ClassCurve], grids: list[Floats], servers: float, to_beat: float
    ) -> None:
        self.servers, self.cost = servers, to_beat * (1 + _TOLERANCE)
        self.best: Floats | None = None
        tables = [curve.cost(grid) for curve, grid in zip(curves, grids, strict=True)]
        sizes = np.array([len(grid) for grid in grids])
        self.x, self.y = np.concatenate(grids), np.concatenate(tables)
        self.owner = np.arange(len(grids)).repeat(sizes)
        self.last = np.cumsum(sizes) - 1
        self.first = self.last - [
            max(np.count_nonzero(table < _INFINITE) - 1, 0) for table in tables
        ]
        # Of classes with the same curve the earlier gets no less, or every swap would be searched.
        shapes: dict[bytes, int] = {}
        keys = [grid.tobytes() + table.tobytes() for grid, table in zip(grids, tables, strict=True)]
        self.shape_index = np.array([shapes.setdefault(key, len(shapes)) for key in keys])
        self._hull = cache(self._segments)

    def run(self, branchings: int) -> Floats | None:
        if not np.isfinite(self.y[self.first]).all():
            return None
        root = self._relax(self.first, self.last)
        if root is None:
            return self.best
        excess = self.y + root.price * self.x
        excess -= np.minimum.reduceat(excess, np.append(0, self.last[:-1] + 1))[self.owner]
        self._narrow(root, excess)
        waiting = [root]
        for _ in range(branchings + 1):
            if not waiting or waiting[0].bound >= self.cost * (1 - _TOLERANCE):
                break
            before = self.cost
            for first, last in self._halves(heapq.heappop(waiting)):
                node = self._relax(np.maximum(first, self.first), np.minimum(last, self.last))
                if node is not None:
                    heapq.heappush(waiting, node)
            # Trimming reads every table, so it waits until the gap has shrunk by a tenth.
            if self.cost - root.bound < 0.9 * (before - root.bound):
                self._narrow(root, excess)
        return self.best

    def _narrow(self, root: _Branch, excess: Floats) -> None:
        """Drop the ends of each table that, at the root's price, cannot beat the best so far."""
        slack = self.cost - root.bound + 1e-12 * (self.cost + root.price * self.servers)
        close = np.flatnonzero(excess <= slack)
        changes = np.flatnonzero(np.diff(self.owner[close]))
        if len(changes) == len(self.first) - 1:
            self.first = np.maximum(self.first, close[np.append(0, changes + 1)] - 1)
            self.last = np.minimum(self.last, close[np.append(changes, -1)] + 1)

    def _halves(self, node: _Branch) -> list[tuple[Indices, Indices]]:
        i, cut = node.split
        identical = np.flatnonzero(self.shape_index == self.shape_index[i])
        starts = np.searchsorted(self.owner, identical)
        cuts = starts + cut - starts[identical == i]
        first, last = node.first.copy(), node.last.copy()
        first[identical] = np.where(
            identical <= i, np.maximum(first[identical], cuts), first[identical]
        )
        last[identical] = np.where(
            identical >= i, np.minimum(last[identical], cuts), last[identical]
        )
        return [(node.first, last), (first, node.last)]

    def _segments(self, first: int, last: int) -> Floats:
        """Rows of slope, width, starting place and ending place for the hull over one range."""
        corners = first + lower_hull(self.x[first : last + 1], self.y[first : last + 1])
        widths = np.diff(self.x[corners])
        return np.array([np.diff(self.y[corners]) / widths, widths, corners[:-1], corners[1:]])

    def _relax(self, first: Indices, last: Indices) -> _Branch | None:
        """Spend the servers on the steepest segments first. None if nothing is left to search."""
        if (first > last).any() or self.x[first].sum() * FULL > self.servers:
            return None
        spare = self.servers - self.x[first].sum()
        hulls = map(self._hull, first.tolist(), last.tolist())
        slopes, widths, starts, ends = np.concatenate(list(hulls), axis=1)
        order = np.argsort(slopes, kind="stable")
        spent = np.cumsum(widths[order])
        count = int(np.searchsorted(spent, spare + self.servers * 1e-14, side="right"))
        places, reached = first.copy(), ends[order[:count]].astype(np.intp)
        np.maximum.at(places, self.owner[reached], reached)
        busy, costs = self.x[places], self.y[places]
        if count == len(order):
            self._offer(busy, costs.sum())
            return None
        start, end, slope = int(starts[order[count]]), int(ends[order[count]]), slopes[order[count]]
        i, left = int(self.owner[start]), max(self.servers - busy.sum(), 0.0)
        busy[i] += left if left > self.servers * 1e-14 else 0.0
        bound = costs.sum() + slope * left
        costs[i] = np.interp(busy[i], self.x[start : end + 1], self.y[start : end + 1])
        self._offer(busy, costs.sum())
        if end - start < 2:
            return None
        cut = np.clip(start + np.searchsorted(self.x[start:end], busy[i]), start + 1, end - 1)
        return _Branch(bound, max(-slope, 0.0), first, last, (i, int(cut)))

    def _offer(self, busy: Floats, cost: float) -> None:
        if cost < self.cost:
            self.best, self.cost = busy, cost
