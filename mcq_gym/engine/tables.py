"""Policies in the form that the engine runs: tables and weights, so nothing is recompiled."""

import copy
import itertools
import math
import threading
from collections.abc import Callable, Sequence
from fractions import Fraction
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mcq_gym.engine import state
from mcq_gym.engine.dispatch import WAIT_KNOTS
from mcq_gym.engine.networks import MAX_WIDTH, Dense, layered_arrays, scored_arrays
from mcq_gym.engine.state import Rule
from mcq_gym.engine.views import Bundle, Stored, blank
from mcq_gym.errors import InputError
from mcq_gym.model.layout import Layout
from mcq_gym.model.scenario import Scenario
from mcq_gym.numeric import HUGE, Flags, Floats, Indices, Singles

MAX_TABLE_CELLS = 2**26

Busy = Literal["class", "effort", "skill"]
"""Which servers a table counts: the class's, the same each at its speed, or the skill's."""
Priority = Callable[[int, int, Floats, Indices], ArrayLike]

_ROWS = {"class": state.CLASS_BUSY, "effort": state.CLASS_EFFORT, "skill": state.SKILL_BUSY}
_UNLIMITED = 2**32 - 1
_EFFORT_CELLS, _FEWEST_EFFORT_ROWS, _MOST_EFFORT_ROWS = 2**20, 256, 2**15  # a second to tabulate
_GROWING = threading.Lock()


class TableTooLarge(InputError):
    """A rule's tables would pass `MAX_TABLE_CELLS`."""


class Adjustments(NamedTuple):
    """What can be set on any rule that gives values. Arrays are by skill, or one number for all.

    Attributes:
        weights: Factors on the rule's values. Infinite values stay as they are.
        first: Classes that go before all others, in this order, each on its fastest free pool.
        thresholds: A skill is used only while its class has at least this many waiting,
        reserves: and while its pool has more than this many servers free. Both need idling.
        slides: How much a threshold falls for each free server past the least that it needs,
        steps: and how much it rises for each server that counts.
        eases: How much it falls for each server that is free in another pool.
        margins: A skill is used only while all pools together have more than this many free.
        caps: A skill is used only while fewer servers than this count. 0 sets no cap. The
            servers that count are those of its pool on any skill with a step or a cap.
        ceilings: A skill is used only while its class has at most this many waiting. 0 sets none.
        lapses: None of these bars a skill once the first in its queue has waited this long.
        diverts: A start that would leave fewer than this many of its pool free moves to the
            class's fastest skill that is not barred and leaves its own number free, if any does.
    """

    weights: ArrayLike = 1.0
    first: Sequence[int] = ()
    thresholds: ArrayLike = 1
    reserves: ArrayLike = 0
    slides: ArrayLike = 0
    steps: ArrayLike = 0
    eases: ArrayLike = 0
    margins: ArrayLike = 0
    caps: ArrayLike = 0
    ceilings: ArrayLike = 0
    lapses: ArrayLike = math.inf
    diverts: ArrayLike = 0

    @property
    def reads_waits(self) -> bool:
        return bool(np.isfinite(self.lapses).any())

    @property
    def reads_queues(self) -> bool:
        return bool(np.max(self.thresholds) > 1 or np.any(self.steps) or np.any(self.ceilings))


def preferences(scenario: Scenario) -> Indices:
    """Each skill's place in the order by class, and then from the fastest pool down."""
    return np.argsort(np.lexsort([-scenario.skills.speed, scenario.skills.class_index]))


def _rings(scenario: Scenario, counted: Flags) -> Indices:
    """By skill, the next counted one of its pool, round and round. Any other leads to itself."""
    pools = scenario.skills.pool
    partners = np.arange(len(pools))
    for pool in np.unique(pools[np.broadcast_to(counted, pools.shape)]):
        ring = np.flatnonzero(counted & (pools == pool))
        partners[ring] = np.roll(ring, 1)
    return partners


def effort_units(scenario: Scenario) -> Floats:
    """By class, the rows of a table for each server at speed 1.

    Speeds such as 0.65 and 0.9 put every effort on a multiple of 1/20, where the table is exact.
    If that takes too many rows, efforts are rounded to the finest grid that does not.
    """
    skills, units = scenario.skills, np.ones(len(scenario.classes))
    most = skills.by_class(skills.speed * scenario.pool_sizes.max(axis=0)[skills.pool])
    rows = np.clip(_EFFORT_CELLS / scenario.loads.size, _FEWEST_EFFORT_ROWS, _MOST_EFFORT_ROWS)
    for class_index in np.unique(skills.class_index[skills.speed != 1]):
        speeds = skills.speed[skills.class_index == class_index]
        exact = math.lcm(*(Fraction(repr(speed)).denominator for speed in speeds.tolist()))
        units[class_index] = min(exact, float(max(rows / most[class_index], 1 / speeds.max())))
    return units


class CompiledRule:
    """A `state.Rule`. Threads may share one.

    Of equal values the first skill wins, or with `by_class` the first class, on its fastest pool.
    """

    def __init__(
        self,
        method: int,
        scenario: Scenario | None = None,
        *,
        by_class: bool = False,
        **arrays: Stored,
    ) -> None:
        header = blank(Rule, "header", 1)
        header["method"], header["ignores_masks"] = method, method == state.ASK
        options = blank(Rule, "options", len(scenario.skills.class_index) if scenario else 0)
        if scenario:
            header["tables_per_period"] = len(scenario.classes)
            options["table"], options["weight"] = scenario.skills.class_index, 1
            options["cap"] = options["ceiling"] = _UNLIMITED
            options["partner"] = np.arange(len(options))
            options["rank"] = preferences(scenario) if by_class else np.arange(len(options))
        unused = ("tables", "values", "weights", "columns", "layers", "claims", "row_tables")
        arrays = {name: blank(Rule, name, 0) for name in unused} | arrays
        self.bundle = Bundle(Rule, arrays | {"header": header, "options": options})
        self._scenario = scenario

    @property
    def interrupts(self) -> bool:
        if self.bundle["header"]["method"][0] == state.BY_PRIORITIES:
            return bool(self._scenario and self._scenario.preemption)
        return bool(len(self.bundle["claims"]))

    def interrupting(self, weights: ArrayLike, levels: ArrayLike = 0) -> "CompiledRule":
        """This rule with a `state.Claim` by skill, or by period and skill, where that is allowed.

        A class whose weights are infinite goes a level up, and takes its fastest pools.
        """
        assert self._scenario
        if not self._scenario.preemption:
            return self
        weights, levels = np.broadcast_arrays(np.asarray(weights, float), levels)
        endless = weights >= HUGE
        claims, speeds = blank(Rule, "claims", *weights.shape), self._scenario.skills.speed
        scale = (weights[~endless].max(initial=0) or 1) / speeds.max()
        claims["weight"] = np.where(endless, scale * speeds, weights)
        # Only the order of the levels counts, and the engine has room for one for each class.
        for own, level in zip(
            np.atleast_2d(claims), np.atleast_2d(2 * levels + endless), strict=True
        ):
            own["level"] = np.unique(level, return_inverse=True)[1]
        other = copy.copy(self)
        other.bundle = self.bundle.replaced(claims=claims)
        return other

    def adjusted(self, changes: Adjustments) -> "CompiledRule":
        """Another rule, which shares this one's tables. Weights multiply those that it has.

        A rule that holds servers back or diverts is no set of weights, and never interrupts.
        """
        assert self._scenario
        header, options = self.bundle["header"].copy(), self.bundle["options"].copy()
        options["weight"] *= changes.weights
        options["threshold"], options["reserve"] = changes.thresholds, changes.reserves
        options["slide"], options["step"] = changes.slides, changes.steps
        options["lapse"], header["lapses"] = changes.lapses, changes.reads_waits
        options["margin"], options["ease"] = changes.margins, changes.eases
        header["counts_all_free"] = options["margin"].any() or options["ease"].any()
        options["cap"] = np.where(changes.caps, changes.caps, _UNLIMITED)
        options["ceiling"] = np.where(changes.ceilings, changes.ceilings, _UNLIMITED)
        options["partner"] = _rings(self._scenario, np.logical_or(changes.steps, changes.caps))
        options["divert"], header["diverts"] = changes.diverts, np.any(changes.diverts)
        keeps_free = options["reserve"].any() or options["margin"].any() or np.any(changes.caps)
        if not self._scenario.idling and (keeps_free or changes.reads_queues):
            raise InputError(
                "thresholds and reserves hold a server back, which needs idling = true."
            )
        for place, class_index in enumerate(changes.first):
            own = self._scenario.skills.class_index == class_index
            # Values lie within ±HUGE, so no value makes up for a step in the lead.
            options["lead"][own] = 4 * HUGE * (len(changes.first) - place)
            options["rank"][own], options["weight"][own] = preferences(self._scenario)[own], 0
        header["weighted"] = options["lead"].any() or (options["weight"] != 1).any()
        other = copy.copy(self)
        claims = self.bundle["claims"]
        other.bundle = self.bundle.replaced(header=header, options=options, claims=claims[:0])
        if not len(claims) or keeps_free or changes.reads_queues or header["diverts"].any():
            return other
        leads = options["lead"] / (4 * HUGE)
        weights = np.where(leads, np.inf, claims["weight"] * changes.weights)
        return other.interrupting(weights, np.where(leads, len(options) + leads, claims["level"]))

    def sampling(self, exploration: float | None) -> "CompiledRule":
        """This network with its actions drawn, as `agents.layers.Sampling` describes."""
        header, other = self.bundle["header"].copy(), copy.copy(self)
        header["samples"], header["explores"] = True, exploration is not None
        header["exploration"] = exploration or 0
        other.bundle = self.bundle.replaced(header=header)
        return other

    def cover(self, period: int, busy: Indices, queue: Indices) -> None:
        """Grow the tables to include this state, with `busy` by skill."""
        raise NotImplementedError


class _Tabulation:
    """The tables of a rule and of its adjusted forms, as far as any run has needed them."""

    def __init__(self, periods: int, count: int) -> None:
        self.held = blank(Rule, "tables", periods, count), np.zeros(0), 0  # and the values used


class CountTables(CompiledRule):
    """Priority values of each class's or skill's own counts, tabulated on demand.

    `priority(period, number, busy, queue)` takes a column and a row of counts, and broadcasts.
    `number` is a class's, or with `per_skill` a skill's.
    """

    def __init__(
        self,
        scenario: Scenario,
        priority: Priority,
        *,
        reads_busy: Busy | None = None,
        reads_queue: bool = False,
        reads_period: bool = True,
        per_skill: bool = False,
        by_class: bool = False,
    ) -> None:
        skills = scenario.skills
        self._class_indices = skills.class_index if per_skill else np.arange(len(scenario.classes))
        self._shared = _Tabulation(scenario.periods, len(self._class_indices))
        super().__init__(state.BY_COUNTS, scenario, by_class=by_class, tables=self._shared.held[0])
        self.bundle["header"]["rows"] = _ROWS[reads_busy or "class"]
        self.bundle["header"]["tables_per_period"] = len(self._class_indices)
        if per_skill:
            self.bundle["options"]["table"] = np.arange(len(self._class_indices))
        self._priority, self._reads_busy = priority, reads_busy
        self._reads_queue, self._reads_period = reads_queue, reads_period
        by_effort = reads_busy == "effort"
        self._units = effort_units(scenario) if by_effort else np.ones(len(scenario.classes))
        self._speeds = skills.speed if by_effort else np.ones(len(skills.speed))

    def cover(self, period: int, busy: Indices, queue: Indices) -> None:
        assert self._scenario
        needed = busy
        if self._reads_busy != "skill":
            # The kernel rounds each server's effort, which the margin covers.
            efforts = self._scenario.skills.by_class(busy * self._speeds) * self._units
            needed = np.ceil(efforts + busy.sum() * 2.0**-state.EFFORT_BITS - 0.25).astype(int)
            needed = needed[self._class_indices]
        with _GROWING:
            tables, values, used = self._shared.held
            for number, class_index in enumerate(self._class_indices.tolist()):
                old = tables[period, number]
                inside = (
                    needed[number] < old["busy_limit"] and queue[class_index] < old["queue_limit"]
                )
                if inside or self._scenario.urgent[class_index]:
                    continue
                rows = _grown(needed[number], old["busy_limit"]) if self._reads_busy else 1
                columns = _grown(queue[class_index], old["queue_limit"]) if self._reads_queue else 1
                start, used = used, used + rows * columns
                if used > MAX_TABLE_CELLS:
                    raise TableTooLarge(
                        f"the rule needs a table of over {MAX_TABLE_CELLS:,} values."
                    )
                if used > len(values):
                    values = np.concatenate([values[:start], np.zeros(2 * used - start)])
                # New tables go after the old ones, which other threads may still be reading.
                tables = tables.copy() if tables is self._shared.held[0] else tables
                counts = np.arange(rows)[:, None] / self._units[class_index]
                table = self._priority(period, number, counts, np.arange(columns))
                values[start:used] = _finite(np.broadcast_to(table, (rows, columns))).ravel()
                tables[period if self._reads_period else slice(None), number] = (
                    start,
                    columns * bool(self._reads_busy),
                    self._reads_queue,
                    rows if self._reads_busy else _UNLIMITED,
                    columns if self._reads_queue else _UNLIMITED,
                    0,
                )
            self._shared.held = tables, values, used
            if self.bundle["tables"] is not tables:
                self.bundle = self.bundle.replaced(tables=tables, values=values)

    def __setstate__(self, attributes: dict[str, object]) -> None:
        self.__dict__.update(attributes)
        tables, values, used = self._shared.held
        if not values.flags.writeable:  # some loaders hand over read-only memory
            self._shared.held = tables, values.copy(), used


def _grown(count: int, limit: int) -> int:
    return max(32, int(limit), 1 << int(count).bit_length())


def _finite(values: ArrayLike) -> Floats:
    """So that interpolation gives no NaN, and −∞ still beats an empty queue."""
    return np.clip(np.asarray(values, float), -HUGE, HUGE)


def wait_rule(scenario: Scenario, priority: Callable[[int, int, Floats], Floats]) -> CompiledRule:
    """`priority(period, class_index, waits)`, interpolated at knots even in w / (w + typical wait).

    It is tabulated once for each class and arrival rate.
    """
    fractions = np.linspace(0, 1, WAIT_KNOTS)
    with np.errstate(divide="ignore"):
        stretch = fractions / (1 - fractions)
    starts: dict[tuple[int, float], int] = {}
    pairs = sum(len(set(rates)) for rates in scenario.arrival_rates.T)
    if pairs * WAIT_KNOTS > MAX_TABLE_CELLS // 4:
        raise TableTooLarge(f"{pairs:,} pairs of class and arrival rate are too many to tabulate.")
    tables = blank(Rule, "tables", *scenario.arrival_rates.shape)
    parts: list[Floats] = []
    tables["scale"] = scenario.typical_waits
    for (period, class_index), rate in np.ndenumerate(scenario.arrival_rates):
        if (class_index, rate) not in starts:
            starts[class_index, rate] = len(parts) * WAIT_KNOTS
            parts.append(
                _finite(
                    priority(period, class_index, stretch * scenario.typical_waits[class_index])
                )
            )
        tables["start"][period, class_index] = starts[class_index, rate]
    return CompiledRule(state.BY_WAIT_TABLE, scenario, tables=tables, values=np.concatenate(parts))


def longest_wait_rule(scenario: Scenario) -> CompiledRule:
    return CompiledRule(state.BY_WAIT, scenario, by_class=True)


def random_rule(scenario: Scenario) -> CompiledRule:
    return CompiledRule(state.AT_RANDOM, scenario)


def lookup_rule(scenario: Scenario, actions: NDArray[np.integer]) -> CompiledRule:
    """An action for each state `[busy by skill…, queue by class…]`. Larger counts are clamped.

    The last skills may be left out, where the others imply them.
    """
    shape, classes = np.array(actions.shape), len(scenario.classes)
    strides = np.array([math.prod(shape[axis + 1 :]) for axis in range(len(shape))])
    tables, listed = blank(Rule, "tables", len(scenario.skills.class_index)), len(shape) - classes
    tables["busy_stride"][:listed], tables["queue_stride"][:classes] = np.split(strides, [listed])
    tables["busy_limit"][:listed], tables["queue_limit"][:classes] = np.split(shape - 1, [listed])
    return CompiledRule(state.BY_LOOKUP, tables=tables, values=actions.ravel().astype(float))


def network_rule(layout: Layout, parts: Sequence[Singles]) -> CompiledRule:
    """An `agents.network.Network`, for simulations that have this layout."""
    rule = CompiledRule(state.BY_NETWORK, None, by_class=False, **scored_arrays(layout, parts))
    rule.bundle["header"]["hidden"] = len(parts[2])
    rule.bundle["header"]["views"] = layout.own_columns.shape[1]
    return rule


def layers_rule(
    layout: Layout,
    layers: Sequence[Dense],
    *,
    mean: ArrayLike = 0.0,
    spread: ArrayLike = 1.0,
    clip: float = np.inf,
    masked: bool = True,
) -> CompiledRule:
    """The action with the highest output, from clip((observation − mean) / spread, ±`clip`).

    Unless `masked`, that action may be a masked one, and is then replaced as an agent's is.
    """
    widths = [layout.size, *(len(layer.bias) for layer in layers)]
    shapes = [layer.weight.shape[::-1] for layer in layers]
    if widths[-1] != layout.actions or shapes != list(itertools.pairwise(widths)):
        raise InputError(
            f"the layers do not lead from {layout.size} inputs to {layout.actions} actions."
        )
    if max(widths[1:-1], default=0) > MAX_WIDTH:
        raise InputError(f"the engine runs layers of up to {MAX_WIDTH} units.")
    centres, spreads = (np.full(layout.size, each, np.float32) for each in (mean, spread))
    arrays = layered_arrays(centres, spreads, layers)
    rule = CompiledRule(state.BY_LAYERS, None, by_class=False, **arrays)
    rule.bundle["header"]["clip"], rule.bundle["header"]["ignores_masks"] = clip, not masked
    return rule


ASK_THE_AGENT = CompiledRule(state.ASK)
