"""Each column's definition, as the tables from which the engine fills in a skill's row.

An *index* is the paper's: the rate of service, times the cost that one more waiting customer will
cause. The *near index* counts only what that customer costs within a few services. A class is
*dearer* than a skill if it has a clearly higher near index in the skill's pool, or is urgent. Two
pools are *linked* as far as a server more in one lowers the other's price.

Arrays are by period first. `model.skill_rows.prices` explains the prices and the plan.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logsumexp

from mcq_gym.errors import InputError
from mcq_gym.model.scenario import Scenario
from mcq_gym.model.skill_rows import columns
from mcq_gym.model.skill_rows.columns import BOUND, KNOT_BITS, KNOTS
from mcq_gym.model.skill_rows.prices import Market, balanced, shares_at
from mcq_gym.model.skill_rows.waiting import (
    LOST,
    QUEUES,
    chance_queue,
    nobody_leaves,
    time_left,
    waiting_of,
)
from mcq_gym.numeric import Floats, Singles

MAX_NUMBERS = 2**25  # 130 MB, and some seconds to work out

_NEAR = 3  # mean services
_WIDEST = 12.0  # an index further than this from the usual one, in its logarithm, is as good as ∞
_EMPTY_POOL = 0.01  # servers
_VERY_PATIENT = 30  # mean services
_BACKLOG = 8  # a class is overdue once so many services' worth of its arrivals wait


class TooLargeForRows(InputError):
    """The tables would pass `MAX_NUMBERS`."""


class RowTables(NamedTuple):
    """What the engine reads, and the plan behind it.

    Attributes:
        numbers: First, for each period and skill: the `FIXED` columns, a constant for each of
            `BY_QUEUE` and `OWN`, a slope for each of `OWN`, and the weights of the `SUMS`. Then for
            each period, class and knot: the rest of each of `BY_QUEUE`.
        busy: By period and skill, the servers that the plan gives it.
        prices: By period and pool, the worth of a server per unit time.
        queue_values: By period and class, about what one more waiting customer will cost.
    """

    numbers: Singles
    busy: Floats
    prices: Floats
    queue_values: Floats


def row_tables(scenario: Scenario) -> RowTables:
    classes, pools = len(scenario.classes), len(scenario.pool_names)
    by_skill = len(scenario.skills.class_index) * len(columns.SUMS) * (5 + classes + pools)
    needed = scenario.periods * (by_skill + classes * KNOTS * len(columns.BY_QUEUE))
    if needed > MAX_NUMBERS:
        raise TooLargeForRows(
            f"the skills' rows need tables of {needed:,} numbers here, and the limit is "
            f"{MAX_NUMBERS:,}. Use fewer periods, or fewer skills."
        )
    with np.errstate(divide="ignore"):
        return _Analysis(scenario).tables()


class _Analysis:
    """One scenario's figures. Indices, prices and rates of service are logarithms."""

    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario
        self.pool, self.of_class, self.speed = scenario.skills
        self.waiting = waiting = waiting_of(scenario)
        means = np.array([c.service.mean for c in scenario.classes])
        self.loads = waiting.rate * means
        self.sizes = np.maximum(scenario.pool_sizes, _EMPTY_POOL)
        self.service = self.loads.sum() / waiting.rate.sum()
        self.rates = np.log(self.speed / means[self.of_class])
        self.all_rates = np.full((self.sizes.shape[1], len(means)), -np.inf)
        self.all_rates[self.pool, self.of_class] = self.rates

        near = np.log(waiting.cost_rate / (waiting.hazard + 1 / (_NEAR * self.service)))
        usual = self._usual_cost(near)
        self.near_costs = np.clip(near, usual - _WIDEST, usual + _WIDEST)
        stays = np.array([c.patience is None for c in scenario.classes])
        stays = (stays & np.isinf(time_left(scenario)[0]))[:, None]
        endless = stays & (not nobody_leaves(scenario))
        costs = np.where(endless, np.inf, np.log(waiting.cost_rate / waiting.hazard))
        self.costs = np.clip(costs, usual - _WIDEST, usual + _WIDEST)
        losses = np.where(stays | scenario.urgent[:, None], np.inf, np.log(waiting.loss_cost))
        losses = np.clip(losses, usual - _WIDEST, usual + _WIDEST)

        market = Market(self.sizes, 0 * self.sizes, waiting.rate, losses, self.all_rates)
        # Those who are never given up would make any price seem fair. What they cost sets a limit.
        kept = stays[:, 0] | scenario.urgent
        at_most = np.where(kept, self.near_costs[:, :, 0] + 1, losses[:, :, -1])
        dearest = (self.all_rates + at_most[:, None]).max(axis=2)
        self.market = market._replace(worth=np.minimum(self._worth(market), dearest))
        self.plan = plan = balanced(self.market)
        self.fluid_queues = (plan.giving_up * np.diff(waiting.loss_queue)).sum(axis=2)
        self.usual_queues = self.fluid_queues + chance_queue(self.loads)
        # Choices arise when a pool is nearly full, however low its price is on average.
        full_prices = np.logaddexp(plan.prices, self.market.worth - 1.5)
        self.full_prices = np.minimum(full_prices, dearest + 1)[:, self.pool]
        self.shares = 0.7 * plan.shares + 0.3 * shares_at(self.market, plan.prices, 3)[0]
        self.flows = waiting.rate[:, None] * self.shares  # by pool and class, with overflow
        served = self.flows * (1.001 - self.lost[:, None])
        times = np.exp(-np.where(np.isfinite(self.all_rates), self.all_rates, 0))
        self.pool_services = (served * times).sum(axis=2) / served.sum(axis=2)
        self.completions = (self.sizes / self.pool_services)[:, self.pool]  # in a full pool

    def _usual_cost(self, near: Floats) -> float:
        """The mean, by load, of each class's cost at the shortest queue that has one."""
        first = np.take_along_axis(near, np.isfinite(near).argmax(axis=2)[:, :, None], 2)[:, :, 0]
        costly = np.isfinite(first)
        return float(np.average(first[costly], weights=self.loads[costly])) if costly.any() else 0.0

    def _worth(self, market: Market) -> Floats:
        """By pool, the harmonic mean of its classes' indices, which the cheap ones dominate."""
        weights = shares_at(market, market.worth, 3)[0] * self.loads[:, None]
        weights /= weights.sum(axis=2, keepdims=True)
        indices = self.all_rates + market.loss_costs[:, None, :, 0]
        return -logsumexp(np.where(weights > 0, -indices, -np.inf), b=weights, axis=2)

    @cached_property
    def lost(self) -> Floats:
        """By class, the share that the plan gives up."""
        return self.plan.giving_up @ np.diff(LOST) / LOST[-1]

    def at_usual_queue(self, table: Floats) -> Floats:
        """By class, from a table by class and knot."""
        place = np.interp(self.usual_queues, QUEUES, np.arange(KNOTS) * (1 - 1e-9))[:, :, None]
        below, above = (np.take_along_axis(table, place.astype(int) + n, 2) for n in (0, 1))
        return (below + (above - below) * (place % 1))[:, :, 0]

    @cached_property
    def others(self) -> Floats:
        """By skill and class: 1 for each other class that the skill's pool serves."""
        own = self.of_class[:, None] == np.arange(self.loads.shape[1])
        return (np.isfinite(self.all_rates[self.pool]) & ~own).astype(float)

    @cached_property
    def dearer(self) -> Floats:
        """By skill and class: from 0 for a much cheaper class to 1 for a much dearer one."""
        near = self.at_usual_queue(self.near_costs)
        own = (near[:, self.of_class] + self.rates)[:, :, None]
        lead = near[:, None] + self.all_rates[self.pool] - own
        return np.where(self.scenario.urgent, 1, expit(6 * lead - 3)) * self.others

    @cached_property
    def dearer_demand(self) -> Floats:
        """By skill: how fast dearer customers come to its pool, over how fast servers come free."""
        return (self.dearer * self.flows[:, self.pool]).sum(axis=2) / self.completions

    @cached_property
    def spare_completions(self) -> Floats:
        """By skill: how fast a full pool frees the servers that dearer classes leave to it."""
        chance = 1 / np.sqrt(1 + self.sizes[:, self.pool])
        return self.completions * (np.maximum(1 - self.dearer_demand, 0) + chance / 2)

    @cached_property
    def harms(self) -> Floats:
        """By skill and class: a dearer class's cost of waiting, while the skill's pool is full."""
        hazards = np.exp(self.at_usual_queue(np.log(self.waiting.hazard)))
        near = np.exp(self.at_usual_queue(self.near_costs))
        cost_rates = near * (hazards + 1 / (_NEAR * self.service))
        waits = 1 / (self.spare_completions[:, :, None] + hazards[:, None])
        return self.dearer * self.flows[:, self.pool] * cost_rates[:, None] * waits

    @cached_property
    def harm(self) -> Floats:
        return np.logaddexp(np.log(self.harms.sum(axis=2)), self.full_prices - 3)

    @cached_property
    def busy(self) -> Floats:
        return self.plan.busy[:, self.pool, self.of_class]

    def fixed(self) -> dict[str, Floats | float]:
        s, plan, pool, own = self.scenario, self.plan, self.pool, self.of_class
        elsewhere = s.skills.by_class(self.spare_completions)[:, own] - self.spare_completions
        return {
            "speed": 2 * (self.rates + np.log(s.service_times[own])),
            "fit": 2 * (self.rates + plan.class_prices[:, own] - plan.prices[:, pool]),
            "share of class": 2 * plan.shares[:, pool, own],
            "share of pool": 2 * self.busy / self.sizes[:, pool],
            "pool size": np.log1p(self.sizes[:, pool]) / 2,
            "load": np.log1p(self.loads[:, own]) / 2,
            "service time": -self.rates - np.log(self.pool_services[:, pool]),
            "lost share": 2 * np.sqrt(self.lost[:, own]),
            "price": (plan.prices - self.market.worth)[:, pool] / 2,
            "dearer demand": 2 * np.minimum(self.dearer_demand, 1.5),
            "dearer harm": (self.harm - self.full_prices) / 2,
            "other capacity": np.log1p(np.maximum(elsewhere, 0) / np.exp(self.rates)) / 2,
            "idling": float(s.idling),
            "closing": 2 / (1 + time_left(s)[:, None] * np.exp(self.rates) / _NEAR),
            "patience spread": self._patience_spreads()[own],
            "usual index": (self._usual_losses()[:, own] + self.rates - self.full_prices) / 2,
        }

    def _usual_losses(self) -> Floats:
        """By class, the cost of losing one more customer than the plan does."""
        if nobody_leaves(self.scenario):
            return self.at_usual_queue(self.costs)
        next_lost = -np.diff(self.plan.giving_up, prepend=1, axis=2)
        next_lost[:, :, -1] += self.plan.giving_up[:, :, -1]
        return (next_lost * self.market.loss_costs).sum(axis=2)

    def _patience_spreads(self) -> Floats:
        """By class: 0 for a fixed deadline, about 1.3 for exponential patience."""
        spreads = np.zeros(self.loads.shape[1])
        for number, c in enumerate(self.scenario.classes):
            late, early = c.patience.inverse_survival([0.25, 0.75]) if c.patience else (0, 0)
            spreads[number] = 2 * (late - early) / (late + early or 1)
        return spreads

    def by_queue(self) -> dict[str, tuple[Floats, Floats | float]]:
        """Each column as a table by class and knot, plus a constant by skill."""
        unit = float(self.full_prices.mean() + np.log(self.service))  # keeps the singles small
        doubled = np.minimum(np.arange(KNOTS) + (1 << KNOT_BITS), KNOTS - 1)
        return {
            "index": ((self.costs - unit) / 2, (unit + self.rates - self.full_prices) / 2),
            "near index": ((self.near_costs - unit) / 2, (unit + self.rates - self.harm) / 2),
            "patience": (
                -np.log(self.waiting.hazard * self.service) / 2,
                np.log(self.service / self.pool_services[:, self.pool]) / 2,
            ),
            "index growth": (self.costs[:, :, doubled] - self.costs, 0.0),
        }

    def own(self) -> dict[str, tuple[Floats | float, Floats]]:
        """Each column as a constant and a slope, by skill. A wait comes in time scales."""
        s, own = self.scenario, self.of_class
        per_skill = 1 / np.sqrt(1 + self.sizes[:, self.pool])
        per_class = 1 / np.sqrt(1 + self.loads[:, own])
        return {
            "skill shortfall": (self.busy * per_skill, -per_skill),
            "skill busy": (0.0, 2 / np.maximum(self.sizes[:, self.pool], 1)),
            "class shortfall": (self.plan.busy.sum(axis=1)[:, own] * per_class, -per_class),
            "wait": (0.0, s.time_scale / s.typical_waits[own]),
        }

    def sums(self) -> dict[str, tuple[Floats | float, Floats | float, Floats | float]]:
        """By skill: each column's constant, its weights by queue, and by pool's free servers."""
        own_class = np.eye(self.loads.shape[1])[self.of_class]
        own_pool = np.eye(self.sizes.shape[1])[self.pool]
        effects = np.linalg.inv(self.plan.slopes)
        links = np.clip(effects / np.einsum("pjj->pj", effects)[:, :, None], 0, 1)[:, self.pool]
        diluted = links / np.sqrt(1 + links @ self.sizes[:, :, None])
        work = self.scenario.service_times / self.pool_services[:, self.pool, None]
        # Dearer customers use up k free servers with a chance of about their demand to the k.
        per_free = np.log1p(self.spare_completions / self.completions / (0.05 + self.dearer_demand))
        at_risk = self.harms / np.exp(self.harm)[:, :, None]
        refuges = at_risk @ np.exp(self.all_rates + np.log(self.scenario.service_times)).T
        return {
            "queue": (0.0, own_class, 0.0),
            "overdue": (-1.0, own_class / self._longest_queues(), 0.0),
            "cheaper queues": (0.0, (self.others - self.dearer) * self.shares[:, self.pool], 0.0),
            "linked queues": (
                0.0,
                diluted @ self.shares * np.minimum(work, 5) * (1 - own_class),
                0.0,
            ),
            "free": (0.0, 0.0, own_pool),
            "safety": (-per_free, 0.0, own_pool * per_free[:, :, None]),
            "cover": (0.0, 0.0, refuges * (1 - own_pool) * per_free[:, :, None]),
            "linked free": (0.0, 0.0, links),
        }

    def _longest_queues(self) -> Floats:
        """By class, the queue past which it is overdue. In a day that ends, none is.

        A very patient class can wait out the peaks of the others. But in an overloaded pool few
        lulls come, so its backlog gains nothing past a few √n. Only there may the plan itself
        keep a longer queue, of a class that it gives up.
        """
        s, load, sizes = self.scenario, self.loads.mean(axis=0), self.sizes.mean(axis=0)
        if np.isfinite(time_left(s)[0]):
            return np.full(len(load), np.inf)
        offered = (self.plan.busy / np.maximum(1 - self.lost[:, None], 1e-3)).sum(axis=2)
        overload = np.maximum(offered.mean(axis=0) / sizes - 1, 0) @ self.plan.shares.mean(axis=0)
        medians = [c.patience.inverse_survival(0.5) if c.patience else np.inf for c in s.classes]
        patient = expit(4 * np.log(np.array(medians) / (_VERY_PATIENT * s.service_times)))
        backlog = 1 / (1 / (_BACKLOG * (1 + np.sqrt(load)) ** 2) + patient * overload / 4)
        deferred = self.waiting.rate.mean(axis=0) * (s.cycle or 0) / 2
        return backlog + deferred + np.minimum(40 * overload, 2) * self.fluid_queues.max(axis=0)

    def tables(self) -> RowTables:
        periods, classes = self.loads.shape
        shape = periods, len(self.pool)
        fixed, by_queue, own, sums = self.fixed(), self.by_queue(), self.own(), self.sums()

        def stacked(parts: list[Floats | float], *inner: int) -> Floats:
            block = np.empty((*shape, *inner, len(parts)))
            for place, part in enumerate(parts):
                block[..., place] = part
            return block.reshape(*shape, -1)

        constants = [by_queue[name][1] for name in columns.BY_QUEUE]
        terms = [
            np.clip(stacked([fixed[name] for name in columns.FIXED]), -BOUND, BOUND),
            stacked(constants + [own[name][part] for part in (0, 1) for name in columns.OWN]),
            stacked([sums[name][0] for name in columns.SUMS]),
            stacked([sums[name][1] for name in columns.SUMS], classes),
            stacked([sums[name][2] for name in columns.SUMS], self.sizes.shape[1]),
        ]
        knots = np.stack([by_queue[name][0] for name in columns.BY_QUEUE], axis=-1)
        numbers = np.concatenate([np.concatenate(terms, axis=2).ravel(), knots.ravel()])
        numbers[np.abs(numbers) < 1e-12] = 0  # processors are slow on the tiniest singles
        return RowTables(
            np.clip(numbers, -1e20, 1e20).astype(np.float32),
            self.busy,
            np.exp(self.plan.prices),
            self._queue_values(),
        )

    def _queue_values(self) -> Floats:
        """Their cost for a while, and then the price of serving those who have stayed."""
        hazards = np.exp(self.at_usual_queue(np.log(self.waiting.hazard)))
        later = np.minimum(self.plan.class_prices, self.at_usual_queue(self.costs))
        staying = 1 / (1 + hazards * _NEAR * self.service)
        return np.exp(self.at_usual_queue(self.near_costs)) + staying * np.exp(later)
