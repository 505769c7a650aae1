"""A scenario with preemption and linear costs as a finite Markov chain.

Servers are assigned afresh after every event, so a state is just X, the customers present by
class. With c_i the holding cost plus θ_i times the penalty, and d_i = h(X) − h(X − e_i), to put
one more server on skill k of class i lowers c + G h by

    w_k = c_i + (μ_k − θ_i) d_i.

So the best choice in a state is the assignment of most weight.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import sparse, special

from mcq_gym.model.scenario import Scenario
from mcq_gym.numeric import Floats, Indices
from mcq_gym.theory.exact.assignment import best_assignment
from mcq_gym.theory.exact.chain import ControlledChain
from mcq_gym.theory.exact.lattice import rate_matrix
from mcq_gym.theory.exact.queues import Queues, patience_rate

_NEGLIGIBLE = 1e-9  # the share of time for which fewer than `fewest_present` would be present


def fewest_present(scenario: Scenario) -> Indices:
    """By class, where the chain begins. With hundreds of servers that leaves out half the states.

    No customer leaves faster than at max(θ, μ), so at least a Poisson number is present, as with
    infinitely many servers of that rate.
    """
    leaving = np.maximum(1 / scenario.service_times, list(map(patience_rate, scenario.classes)))
    means = scenario.arrival_rates[0] / leaving
    return np.nan_to_num(special.pdtrik(_NEGLIGIBLE, means)).astype(np.intp)


class PreemptiveChain(ControlledChain):
    """Its `queues` count all who are present, beyond `fewest_present`.

    The assignment is that of fixed `weights` by skill, or else the best.
    """

    def __init__(self, scenario: Scenario, limits: Indices, weights: Floats | None) -> None:
        self._scenario, self._weights, self.optimises = scenario, weights, weights is None
        classes, skills = scenario.classes, scenario.skills
        self.queues = lines = Queues(scenario, limits)
        self.line = np.arange(len(lines.points))
        self.present = lines.points + fewest_present(scenario)
        self._patience = np.array([patience_rate(c) for c in classes])
        self._service = (
            skills.speed * np.array([c.service.rate for c in classes])[skills.class_index]
        )
        self._waiting_cost = np.array([c.holding_cost(1) for c in classes], float)
        self._waiting_cost += self._patience * [c.abandon_penalty for c in classes]
        self._charged = ((scenario.arrival_rates[0] - lines.joining) * lines.charges).sum(axis=1)
        served = np.minimum(self.present, scenario.server_counts[0]) / scenario.service_times
        self.exit_rate = (lines.joining + np.maximum(served, self.present * self._patience)).sum(1)

    def dynamics(self, values: Floats) -> tuple[sparse.csr_array, Floats]:
        skills, lines, busy = self._scenario.skills, self.queues, self._assignment(values)
        waiting = self.present - skills.by_class(busy)
        leaving = (skills.by_class(busy * self._service) + waiting * self._patience) * (
            lines.down >= 0
        )
        rates = np.hstack([lines.joining, leaving])
        moves = rate_matrix(rates, np.hstack([lines.up, lines.down]), len(rates))
        generator = moves - sparse.diags_array(rates.sum(axis=1), format="csr")
        return generator, waiting @ self._waiting_cost + self._charged

    def grown(self, limits: Indices, values: Floats) -> tuple[ControlledChain, Floats]:
        larger = PreemptiveChain(self._scenario, limits, self._weights)
        line, charged = self.queues.nearest(larger.queues.points)
        return larger, values[line] + charged

    def actions(self, values: Floats) -> NDArray[np.uint32]:
        """The servers on each skill, by `[X_0 … X_{I−1}, skill]`."""
        busy = self._assignment(values).reshape(*(self.queues.limits + 1), -1)
        fewest = fewest_present(self._scenario)
        # Below the chain's first states, everyone is simply served as fast as possible.
        table = np.zeros([*(self.present[-1] + 1), busy.shape[-1]], np.uint32)
        present = np.indices(table.shape[:-1]).reshape(len(fewest), -1).T
        speeds = np.broadcast_to(self._service, (len(present), len(self._service)))
        table[...] = best_assignment(self._scenario, present, speeds).reshape(table.shape)
        table[tuple(slice(least, None) for least in fewest)] = busy
        return table

    def _assignment(self, values: Floats) -> Indices:
        """The servers on each skill, as [state, skill]."""
        class_index, weights = self._scenario.skills.class_index, self._weights
        if weights is None:
            down = self.queues.down
            drops = np.where(down >= 0, values[:, None] - values[down], 0)[:, class_index]
            weights = (
                self._waiting_cost[class_index]
                + (self._service - self._patience[class_index]) * drops
            )
        by_state = np.broadcast_to(weights, (len(values), len(class_index)))
        return best_assignment(self._scenario, self.present, by_state)
