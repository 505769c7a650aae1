"""The paper's queue as a finite Markov chain.

Nobody waits while a server is free, so it has far fewer states than a chain with pools or idling.
"""

import math

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from mcq_gym.model.scenario import Scenario
from mcq_gym.numeric import Floats, Indices
from mcq_gym.theory.exact.chain import ControlledChain, Shares
from mcq_gym.theory.exact.lattice import Lattice, rate_matrix
from mcq_gym.theory.exact.queues import Queues


class OnePoolChain(ControlledChain):
    """States are (B, Q). A completion with anyone waiting leads through a choice to the next one.

    The choices are those of `shares`, or else the best.
    """

    @staticmethod
    def count_states(servers: int, limits: Indices) -> int:
        """The size of a chain, without building it."""
        classes = len(limits)
        some_idle = math.comb(servers + classes - 1, classes)
        all_busy = math.comb(servers + classes - 1, classes - 1)
        return some_idle + all_busy * math.prod((limits + 1).tolist())

    def __init__(self, scenario: Scenario, limits: Indices, shares: Shares | None) -> None:
        self._scenario, self._shares, self.optimises = scenario, shares, shares is None
        classes, servers = scenario.classes, int(scenario.server_counts[0])
        self._busy_vectors = busy_vectors = Lattice(
            np.zeros(len(classes), np.intp), np.array([servers])
        )
        self.queues = lines = Queues(scenario, limits)
        taken = busy_vectors.points.sum(axis=1)
        # A vector B with every server taken has one state for each line, and others have one.
        sizes = np.where(taken == servers, len(lines.points), 1)
        self._first = first = np.cumsum(sizes) - sizes
        self._busy_index = busy_index = np.arange(len(sizes)).repeat(sizes)
        self.line = line = np.arange(len(busy_index)) - first[busy_index]

        # By choice and class: B after the departure, Q, the state after serving it, and if it may.
        freed, choices_per_vector = np.flatnonzero(taken == servers - 1), len(lines.points) - 1
        self._choice_busy = busy_vectors.points[freed].repeat(choices_per_vector, axis=0)
        self._choice_queue = np.tile(lines.points[1:], (len(freed), 1))
        outcomes = first[busy_vectors.up[freed]][:, None] + lines.down[1:]
        self._outcomes = outcomes.reshape(-1, len(classes))
        waiting = lines.points[1:] > 0
        urgent = waiting & scenario.urgent
        forced = urgent & (urgent.cumsum(axis=1) == 1)
        allowed = np.where(urgent.any(axis=1, keepdims=True), forced, waiting)
        self._allowed = np.tile(allowed, (len(freed), 1))

        completions = busy_vectors.points[busy_index] * np.array([c.service.rate for c in classes])
        full, queued = (taken[busy_index] == servers)[:, None], (line > 0)[:, None]
        here, after, size = (
            first[busy_index][:, None],
            busy_vectors.down[busy_index],
            len(busy_index),
        )
        joined = np.where(full, here + lines.up[line], first[busy_vectors.up[busy_index]])
        self._unchosen = (
            rate_matrix(lines.joining[line], joined, size)
            + rate_matrix(lines.leaving[line], here + lines.down[line], size)
            + rate_matrix(completions * ~queued, first[after], size)
        )
        choice = np.searchsorted(freed, after) * choices_per_vector + line[:, None] - 1
        self._freeing = rate_matrix(completions * queued, choice, len(self._outcomes))
        self.exit_rate = self._unchosen.sum(axis=1) + self._freeing.sum(axis=1)
        self._unchosen -= sparse.diags_array(self.exit_rate, format="csr")

    def dynamics(self, values: Floats) -> tuple[sparse.csr_array, Floats]:
        if self._shares is None:
            chances = np.eye(len(self.queues.limits))[self._best_choices(values)]
        else:
            chances = self._allowed.astype(float)
            real = np.flatnonzero(chances.sum(axis=1) > 1)
            if real.size:
                chances[real] *= self._shares(self._choice_busy[real], self._choice_queue[real])
            chances /= chances.sum(axis=1, keepdims=True)
        chosen = self._freeing @ rate_matrix(chances, self._outcomes, len(values))
        return self._unchosen + chosen, self.queues.cost[self.line]

    def grown(self, limits: Indices, values: Floats) -> tuple[ControlledChain, Floats]:
        larger = OnePoolChain(self._scenario, limits, self._shares)
        line, charged = self.queues.nearest(larger.queues.points[larger.line])
        return larger, values[self._first[larger._busy_index] + line] + charged

    def actions(self, values: Floats) -> NDArray[np.uint8]:
        """The best class by `[B_0 … B_{I−2}, Q_0 … Q_{I−1}]`."""
        busy_axes = [self._scenario.server_counts[0]] * (len(self._scenario.classes) - 1)
        table = np.zeros([*busy_axes, *(self.queues.limits + 1)], np.uint8)
        table[(*self._choice_busy.T[:-1], *self._choice_queue.T)] = self._best_choices(values)
        return table

    def _best_choices(self, values: Floats) -> Indices:
        return np.where(self._allowed, values[self._outcomes], np.inf).argmin(axis=1)
