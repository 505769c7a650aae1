"""Evolution strategies for a network that is shared by the skills' rows.

A *trial* estimates, on one system, the gradient of the logarithm of the cost. Two copies meet the
same customers, one under the weights plus a random change and one under the weights minus it
(Salimans et al., 2017). They run on from one such pair to the next, so only the first needs a
warm-up, and each is charged for the work that it leaves behind.

One system's choices depend on few combinations of the weights, and the rest of the estimate is pure
noise. So a trial samples real choices, and keeps only the part of its estimate that moves them.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mcq_gym.engine.networks import Dense
from mcq_gym.engine.shared_networks import shared_rule
from mcq_gym.engine.simulation import Simulation
from mcq_gym.engine.tables import CompiledRule
from mcq_gym.measurement.backlog import carries_over
from mcq_gym.model.scenario import Scenario
from mcq_gym.model.skill_rows.columns import BOUND, COLUMNS
from mcq_gym.numeric import Floats

_OVERDUE = COLUMNS.index("overdue")
_GUARD = 30.0  # per unit of `overdue`: enough to outweigh whatever else the network says
_ALWAYS_ON = 16 * BOUND  # a bias that keeps a rectified unit linear

# A pair's length: long enough for a choice to have most of its effect, and for some waits to occur.
_SERVICES, _CUSTOMERS = 12, 2500
_STOPS, _MOST_ROWS = 64, 200  # in the sample of choices
_RIDGE = 0.002  # a direction counts by half if it moves the choices by this share of all
_LARGEST_CHANGE = 0.4  # in the logarithm of the cost, so that no one pair rules the estimate


class Shape(NamedTuple):
    """How a vector of weights becomes a network: a linear score, plus rectified units.

    Both read (row − `centre`) · `whitening`. One more unit is fixed. It adds a large multiple of
    `overdue`, which is 0 until a class's backlog grows too long.
    """

    centre: Floats
    whitening: Floats
    units: int

    @classmethod
    def fitted(cls, rows: Floats, units: int) -> "Shape":
        """For rows like these. Columns that are strongly correlated are only partly whitened."""
        read = [place for place in range(len(COLUMNS)) if place != _OVERDUE]
        spreads = np.maximum(rows[:, read].std(axis=0), 0.2)
        values, vectors = np.linalg.eigh(np.cov((rows[:, read] / spreads).T))
        whitening = np.zeros((len(COLUMNS), len(read)))
        whitening[read] = vectors / np.sqrt(values + 0.3) @ vectors.T / spreads[:, None]
        return cls(rows.mean(axis=0), whitening, units)

    def without(self, names: Sequence[str]) -> "Shape":
        """One in which the same weights see these columns as if they were at the centre."""
        return self._replace(whitening=self.whitening * ~np.isin(COLUMNS, names)[:, None])

    def parts(self, weights: Floats) -> tuple[Floats, Floats]:
        """Views: the linear score's and each unit's weights with its bias last, and the outputs."""
        return weights[: -self.units].reshape(self.units + 1, -1), weights[-self.units :]

    def layers(self, weights: Floats) -> tuple[Dense, Dense]:
        inner, outer = self.parts(weights)
        first, bias = np.zeros((self.units + 2, len(COLUMNS))), np.zeros(self.units + 2)
        first[:-1] = inner[:, :-1] @ self.whitening.T
        bias[:-1] = inner[:, -1] - first[:-1] @ self.centre
        bias[0] += _ALWAYS_ON
        first[-1, _OVERDUE] = 1
        last = np.array([[1, *outer, _GUARD]], np.float32)
        return (
            Dense(first.astype(np.float32), bias.astype(np.float32), "relu"),
            Dense(last, np.array([-_ALWAYS_ON], np.float32), "identity"),
        )

    def weights_of(self, layers: Sequence[Dense]) -> Floats:
        """The inverse of `layers`."""
        first, bias = layers[0].weight[:-1].astype(float), layers[0].bias[:-1].astype(float)
        bias += first @ self.centre
        bias[0] -= _ALWAYS_ON
        inner = np.column_stack([first @ np.linalg.pinv(self.whitening.T), bias])
        return np.r_[inner.ravel(), layers[1].weight[0, 1:-1]]

    def score_gradients(self, weights: Floats, rows: Floats) -> Floats:
        """By row, the gradient of its score in the weights."""
        inner, outer = self.parts(weights)
        inputs = np.column_stack([(rows - self.centre) @ self.whitening, np.ones(len(rows))])
        units = np.maximum(inputs @ inner[1:].T, 0)
        slopes = np.column_stack([np.ones(len(rows)), (units > 0) * outer])
        return np.hstack([(slopes[:, :, None] * inputs[:, None]).reshape(len(rows), -1), units])


class PairedCopies:
    """Two copies of one system, which meet the customers of `seed`. A pair lasts `length`."""

    def __init__(self, scenario: Scenario, seed: Sequence[int]) -> None:
        self._scenario, self._random = scenario, np.random.default_rng(seed)
        self._simulation = Simulation(scenario, 2, observe="skills")
        self._tables = self._simulation.layout.row_tables
        self._now, self._is_day = 0.0, not carries_over(scenario)
        loads, rate = scenario.loads.mean(axis=0), scenario.arrival_rates.mean(axis=0).sum()
        service = float(np.average(scenario.service_times, weights=loads + 1e-9))
        self.length = scenario.cycle or max(_SERVICES * service, _CUSTOMERS / rate)
        skills = scenario.skills
        times = (
            np.array([c.service.mean for c in scenario.classes])[skills.class_index] / skills.speed
        )
        self._service_prices = self._tables.prices[0, skills.pool] * times
        self._restart()

    def _restart(self) -> None:
        self._simulation.reset([self._random.integers(2**63)] * 2)
        self._now = 0.0

    def _rule(self, layers: Sequence[Dense]) -> CompiledRule:
        return shared_rule(layers, self._tables.numbers)

    def sampled_rows(self, layers: Sequence[Dense]) -> Floats:
        """The rows of the possible starts at some choices, over the length of one pair."""
        simulation, rule, found = self._simulation, self._rule(layers), []
        end = self._now + self.length
        for stop in np.linspace(self._now, end, _STOPS + 2)[1:-1]:
            simulation.run(stop, rule)
            simulation.run(end, copies=[0])
            if len(simulation.at_choice()):
                rows = simulation.observations()[0]
                found.append(rows[simulation.masks()[0, : len(rows)] > 0])
        simulation.run(end, rule)
        self._now = end
        rows = np.concatenate([np.zeros((0, len(COLUMNS))), *found])
        return self._random.permutation(rows)[:_MOST_ROWS]

    def _owed(self) -> Floats:
        """By copy: its cost so far, and the price of the customers who are still there."""
        simulation = self._simulation
        if self._is_day:
            return simulation.costs()
        totals = simulation.totals()
        waiting = totals.queue @ self._tables.queue_values[0]
        return totals.cost + waiting + totals.skill_busy @ self._service_prices

    def gradient(self, shape: Shape, weights: Floats, spread: float, pairs: int) -> Floats:
        """From so many pairs of changes, each with this standard deviation in every weight."""
        rows = self.sampled_rows(shape.layers(weights))
        if not len(rows):
            return np.zeros_like(weights)
        changes, gaps, paid = self._random.normal(size=(pairs, len(weights))), [], 0.0
        owed = self._owed()
        for change in changes:
            if self._is_day:
                self._restart()
                owed = np.zeros(2)
            self._now += self.length
            paid -= self._simulation.costs().sum()
            for copy, sign in enumerate((1, -1)):
                rule = self._rule(shape.layers(weights + sign * spread * change))
                self._simulation.run(self._now, rule, [copy])
            paid += self._simulation.costs().sum()
            before, owed = owed, self._owed()
            gaps.append((owed - before) @ [1, -1])
        if not 0 < paid < np.inf:
            return np.zeros_like(weights)
        effects = np.tanh(np.array(gaps) * pairs / paid / _LARGEST_CHANGE) * _LARGEST_CHANGE
        moved = shape.score_gradients(weights, rows)
        gram = moved @ moved.T
        gram += _RIDGE * np.trace(gram) * np.eye(len(gram))
        estimate = effects @ changes / (pairs * spread)
        return np.asarray(moved.T @ np.linalg.solve(gram, moved @ estimate))


class Adam:
    """Steps of about equal size in every weight, however noisy its gradient (Kingma and Ba)."""

    def __init__(self, size: int) -> None:
        self.mean, self.square, self.steps = np.zeros(size), np.zeros(size), 0

    def step(self, gradient: Floats) -> Floats:
        self.steps += 1
        self.mean += (gradient - self.mean) / min(self.steps, 4)
        self.square += (gradient**2 - self.square) / min(self.steps, 100)
        return -self.mean / (np.sqrt(self.square) + 1e-12)
