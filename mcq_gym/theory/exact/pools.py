"""A scenario with pools or idling as a finite Markov chain.

A position is a vector x of busy servers by skill, and a vector Q of queues. With `busy_index` the
number of x and `line` that of Q, its own is busy_index · lines + line. An event moves the system
to a position, from which starts follow one another at once, until none is possible or the policy
holds. The positions where that can end are the chain's states.
"""

import math

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from mcq_gym.model.scenario import Scenario
from mcq_gym.numeric import Flags, Floats, Indices
from mcq_gym.theory.exact.chain import ControlledChain, Shares
from mcq_gym.theory.exact.lattice import Lattice, rate_matrix
from mcq_gym.theory.exact.queues import Queues, may_starve


def count_busy_vectors(scenario: Scenario, *, full: bool = False) -> int:
    """How many vectors x there are, or how many of them leave no server free."""
    pools = zip(scenario.pool_sizes[0].tolist(), np.bincount(scenario.skills.pool), strict=True)
    return math.prod(math.comb(size + int(skills) - full, size) for size, skills in pools)


class _Positions:
    """The events and the starts, by position."""

    def __init__(self, scenario: Scenario, limits: Indices) -> None:
        self.scenario, self.skills = scenario, scenario.skills
        self.busy_vectors = Lattice(self.skills.pool, scenario.pool_sizes[0])
        self.queues = Queues(scenario, limits)
        self.lines, self.hold = len(self.queues.points), len(self.skills.class_index)
        self.count = len(self.busy_vectors.points) * self.lines

    def allowed(self, busy_index: Indices, line: Indices) -> Flags:
        """[action, …] for these arguments, which broadcast. The last action lets time pass."""
        skills, urgent = self.skills, self.scenario.urgent[self.skills.class_index]
        shape = np.broadcast_shapes(busy_index.shape, line.shape)
        allowed, forced = np.zeros((self.hold + 1, *shape), bool), np.zeros(shape, bool)
        for k in np.lexsort([-skills.speed, skills.class_index, ~urgent]):
            waiting = self.queues.points[line, skills.class_index[k]] > 0
            allowed[k] = (self.busy_vectors.up[busy_index, k] >= 0) & waiting & ~forced
            if urgent[k]:
                forced |= allowed[k]
        allowed[-1] = ~(forced if self.scenario.idling else allowed.any(axis=0))
        return allowed

    def started(self, positions: Indices) -> Indices:
        """[position, skill], where a start leads, if it is possible."""
        busy_index, line = np.divmod(positions, self.lines)
        return (
            self.busy_vectors.up[busy_index] * self.lines
            + self.queues.down[line][:, self.skills.class_index]
        )

    def events(self, positions: Indices) -> tuple[Floats, Indices]:
        """[position, event], the rate of each arrival, abandonment and completion, and its end."""
        busy_index, line = np.divmod(positions, self.lines)
        queues, here = self.queues, (positions - line)[:, None]
        service = np.array([c.service.rate for c in self.scenario.classes])
        completions = self.busy_vectors.points[busy_index] * (
            service[self.skills.class_index] * self.skills.speed
        )
        completed = self.busy_vectors.down[busy_index] * self.lines + line[:, None]
        return (
            np.hstack([queues.joining[line], queues.leaving[line], completions]),
            np.hstack([here + queues.up[line], here + queues.down[line], completed]),
        )


class _PoolsChain(ControlledChain):
    def __init__(self, positions: _Positions, states: Indices) -> None:
        self._positions, self._states = positions, states
        self.queues, self.line = positions.queues, states % positions.lines
        rates, ends = positions.events(states)
        self._events = rate_matrix(rates, ends, positions.count)
        self.exit_rate = rates.sum(axis=1)

    def _guess(self, known: Floats, larger: "_PoolsChain") -> Floats:
        """The values of a chain with longer queues, from those of this one's positions."""
        line, charged = self.queues.nearest(larger.queues.points)
        busy_index = larger._states // larger._positions.lines
        return known[busy_index * self._positions.lines + line[larger.line]] + charged[larger.line]


class BestChain(_PoolsChain):
    """Every choice leads to the state of least value.

    With h the values of the states, a position is worth

        W(x, Q) = min(h(x, Q) if time may pass, W(x + e_k, Q − e_i) for each allowed skill k of i),

    which one pass finds, from the busiest x down. Of equal choices a start beats holding.

    Nobody holds while they could serve a queue at its limit. Arrivals are lost there, which could
    make holding for ever look cheap, and the table of actions uses that limit for any longer queue.
    """

    optimises = True

    def __init__(self, scenario: Scenario, limits: Indices) -> None:
        positions = _Positions(scenario, limits)
        busy_vectors, lines = np.ogrid[: len(positions.busy_vectors.points), : positions.lines]
        self._allowed = positions.allowed(busy_vectors, lines)
        starved = may_starve(scenario, limits) & (scenario.arrival_rates[0] > 0)
        pressing = (positions.queues.points == limits) & ~starved
        for k, class_index in enumerate(scenario.skills.class_index):
            self._allowed[-1] &= ~(self._allowed[k] & pressing[:, class_index])
        super().__init__(positions, np.flatnonzero(self._allowed[-1]))

    def dynamics(self, values: Floats) -> tuple[sparse.csr_array, Floats]:
        events, ends = self._events, self._choose(values)[1].ravel()
        moves = (events.data, ends[events.indices], events.indptr)
        diagonal = sparse.diags_array(self.exit_rate, format="csr")
        return sparse.csr_array(moves, diagonal.shape) - diagonal, self.queues.cost[self.line]

    def grown(self, limits: Indices, values: Floats) -> tuple[ControlledChain, Floats]:
        larger = BestChain(self._positions.scenario, limits)
        known = values[self._choose(values)[1].ravel()]
        known[self._states] = values
        return larger, self._guess(known, larger)

    def actions(self, values: Floats) -> NDArray[np.uint8]:
        """The best action by `[x_0 … x_{K−1}, Q_0 … Q_{I−1}]`."""
        positions, scenario = self._positions, self._positions.scenario
        busy_axes = scenario.pool_sizes[0][scenario.skills.pool] + 1
        nothing = positions.hold if scenario.idling else 0  # where no start is possible
        table = np.full([*busy_axes, positions.lines], nothing, np.uint8)
        best = self._choose(values)[0]
        table[tuple(positions.busy_vectors.points.T)] = np.where(
            best == positions.hold, nothing, best
        )
        return table.reshape([*busy_axes, *(self.queues.limits + 1)])

    def _choose(self, values: Floats) -> tuple[NDArray[np.uint8], NDArray[np.int32]]:
        """By x and Q, the best action, and the state in which the starts end."""
        positions, shape = self._positions, self._allowed.shape[1:]
        actions = np.full(shape, positions.hold, np.uint8)
        ends = np.full(shape, len(values), np.int32)
        ends.ravel()[self._states] = np.arange(len(values))
        worth = np.append(values, np.inf)
        busy = positions.busy_vectors.points.sum(axis=1)
        for level in range(busy.max() - 1, -1, -1):
            busy_vectors = np.flatnonzero(busy == level)
            action, end = actions[busy_vectors], ends[busy_vectors]
            least = worth[end]
            for k in reversed(range(positions.hold)):
                shorter = self.queues.down[:, positions.skills.class_index[k]]
                offered = ends[positions.busy_vectors.up[busy_vectors, k]].take(shorter, axis=1)
                value = worth[offered]
                better = (value <= least) & self._allowed[k, busy_vectors]
                np.copyto(least, value, where=better)
                np.copyto(end, offered, where=better)
                np.copyto(action, k, where=better)
            actions[busy_vectors], ends[busy_vectors] = action, end
        return actions, ends


class PolicyChain(_PoolsChain):
    """The choices are those of `shares`, which is asked only at positions that it can reach.

    Those are found in waves from the empty system, or from all that a `shorter` chain reached.
    """

    optimises = False

    def __init__(
        self,
        scenario: Scenario,
        limits: Indices,
        shares: Shares,
        shorter: "PolicyChain | None" = None,
    ) -> None:
        positions, self._shares = _Positions(scenario, limits), shares
        seen, fresh = np.zeros(positions.count, bool), np.zeros(1, np.intp)
        if shorter is not None:
            busy_index, line = np.divmod(np.sort(shorter._reached), shorter._positions.lines)
            fresh = (
                busy_index * positions.lines + positions.queues.place(shorter.queues.points)[line]
            )
        waves = []
        while fresh.size:
            seen[fresh] = True
            chances = self._chances(positions, fresh)
            waves.append((fresh, chances))
            rates, ends = positions.events(fresh[chances[:, -1] > 0])
            reached = np.append(ends[rates > 0], positions.started(fresh)[chances[:, :-1] > 0])
            fresh = np.unique(reached[~seen[reached]])
        reached, chances = map(np.concatenate, zip(*waves, strict=True))
        self._reached: Indices = reached
        rests = chances[:, -1] > 0
        super().__init__(positions, reached[rests])

        # From here on a position is known by its place among those reached.
        places = np.zeros(positions.count, np.intp)
        places[reached] = np.arange(len(reached))
        started = places.take(positions.started(reached), mode="clip")
        starting = rate_matrix(chances[:, :-1], started, len(reached))
        resting = rate_matrix(chances[:, -1:], rests.cumsum()[:, None] - 1, len(self.line))
        events = (self._events.data, places[self._events.indices], self._events.indptr)
        under_way = sparse.csr_array(events, (len(self.line), len(reached)))
        self._generator = -sparse.diags_array(self.exit_rate, format="csr")
        while under_way.nnz:
            self._generator += under_way @ resting
            under_way = under_way @ starting

    def _chances(self, positions: _Positions, asked: Indices) -> Floats:
        """[position, action], with letting time pass last."""
        busy_index, line = np.divmod(asked, positions.lines)
        chances = positions.allowed(busy_index, line).T.astype(float)
        real = np.flatnonzero(chances.sum(axis=1) > 1)
        if real.size:
            busy, queue = (
                positions.busy_vectors.points[busy_index[real]],
                positions.queues.points[line[real]],
            )
            chances[real, : positions.hold + positions.scenario.idling] *= self._shares(busy, queue)
        return chances / chances.sum(axis=1, keepdims=True)

    def dynamics(self, values: Floats) -> tuple[sparse.csr_array, Floats]:
        return self._generator, self.queues.cost[self.line]

    def grown(self, limits: Indices, values: Floats) -> tuple[ControlledChain, Floats]:
        larger = PolicyChain(self._positions.scenario, limits, self._shares, self)
        known = np.full(self._positions.count, values[0])
        known[self._states] = values
        return larger, self._guess(known, larger)
