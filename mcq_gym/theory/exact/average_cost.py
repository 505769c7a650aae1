"""The long-run average cost of a finite chain, by policy iteration on sparse matrices.

With c the cost per unit time in each state and G the generator under a policy, the average cost g
and the relative values h solve

    c + G h = g.

Policy iteration takes the choices that lead to the least h, which gives a new G, and solves again.
When no choice changes, g is the optimum. Whatever h is, g lies between the least and the greatest
c + G h. So the iteration stops on that residual, and does not rely on a linear solver's verdict.

Each solve is a rough one by BiCGSTAB, for a correction to h. It is preconditioned by the diagonal,
or by a sparse LU factorisation where the chain is long and thin, or one class is far slower than
another. The shares of time π solve π G = 0 likewise.

Where a policy may hold, a poor guess at h can make it hold until a queue is all but stuck. The h of
such a policy is huge, and slow to find. So each correction looks only a time T ahead, by solving
with I/T − G in place of −G, and T grows while the residual does not.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from mcq_gym.model.scenario import Scenario
from mcq_gym.numeric import Floats
from mcq_gym.theory.exact.chain import ControlledChain

_TOLERANCE = 1e-8  # of the residual: a hundredth of the error allowed to the truncation
_ROUGH = 1e-2  # what one solve leaves of a residual while choices may still change
_FINE = 1e-5  # and once they cannot
_FURTHER = 4  # the factor on T: within a few corrections it no longer slows them
_MOST_STEPS = 2_000  # before BiCGSTAB restarts from the true residual, as its own one drifts
_BUILDING = 20  # sweeps that it takes to choose and to build a generator
_OVERHEAD = 5_000  # the fixed cost of one product with a matrix, in states
_THIN = 3  # the most states across a chain, for each one along it, that are worth factorising
_MOST_FILL = 6e6  # keeps the factors under half a gigabyte
_STIFF = 300  # a ratio of service times past which the diagonal preconditions poorly
_TOO_STIFF = 3e4  # and past which BiCGSTAB diverges with it
_MOST_STIFF = 2e9  # past this, rounding in the fast rates hides the slow ones


class OutOfWork(Exception):
    """The budget ran out before the iteration settled."""


class TooStiff(Exception):
    """The classes' service times lie too far apart for a chain of this size."""


def stiffness(scenario: Scenario) -> float:
    """The longest mean service time over the shortest, among the classes that arrive."""
    times = scenario.service_times[scenario.arrival_rates[0] > 0]
    return float(times.max() / times.min()) if times.size else 1.0


@dataclass
class Budget:
    """The work left, in states swept. Unlike time, it gives the same answer on every machine."""

    sweeps: float

    def spend(self, states: float) -> None:
        self.sweeps -= states + _OVERHEAD
        if self.sweeps < 0:
            raise OutOfWork


@dataclass(frozen=True)
class Average:
    """The cost g, the relative values h, and the share of time in each state."""

    cost: float
    values: Floats
    occupancy: Floats


def average_cost(
    chain: ControlledChain, scenario: Scenario, values: Floats, budget: Budget
) -> Average:
    """Solve c + Gh = g from the guess `values` at h."""
    equations = None
    ahead = scenario.time_scale if chain.optimises and scenario.idling else np.inf
    previous = np.inf
    while True:
        if chain.optimises or equations is None:
            equations = _Equations(chain, scenario, values, budget)
        costs = equations.costs
        residual = costs - equations.times(values)
        cost = equations.anchor * values[0]
        rounding = 1e-13 * chain.exit_rate * np.abs(values).max()
        if (np.abs(residual) <= _TOLERANCE * (costs + abs(cost)) + rounding).all():
            break
        worst = np.abs(residual).max()
        ahead, previous = ahead * (_FURTHER if worst < previous else 1), worst
        values = values + equations.solve(residual, _ROUGH if chain.optimises else _FINE, ahead)
    occupancy = equations.occupancy()
    # Averaging the residual in leaves only the product of two small errors.
    return Average(max(float(cost + occupancy @ residual), 0.0), values, occupancy)


class _Equations:
    """The matrix −G + anchor · 1 e₀ᵀ. It is regular, and makes h[0] carry g = anchor · h[0]."""

    def __init__(
        self, chain: ControlledChain, scenario: Scenario, values: Floats, budget: Budget
    ) -> None:
        (self._generator, self.costs), self._budget = chain.dynamics(values), budget
        self._transposed = self._generator.T
        self.anchor, self._size = 1 / scenario.time_scale, len(values)
        # Without arrivals, the empty state is never left.
        self._exit_rate = np.where(chain.exit_rate > 0, chain.exit_rate, self.anchor)
        budget.spend(_BUILDING * self._size)
        # A long, thin chain is slow to iterate on and cheap to factorise.
        self._factors = None
        length = max(chain.queues.limits.max(), scenario.pool_sizes.max()) + 1
        width = self._size / length
        fits, stiff = self._size * np.sqrt(width) < _MOST_FILL, stiffness(scenario)
        if stiff > (_MOST_STIFF if fits else _TOO_STIFF):
            raise TooStiff
        if fits and (width < _THIN * length or stiff > _STIFF):
            budget.spend((50 + 3 * width) * self._size)
            # G is singular. A shift this small mends that, and still preconditions well.
            shift = 1e-9 * self.anchor * sparse.eye_array(self._size) + sparse.diags_array(
                1e-12 * chain.exit_rate
            )
            # The diagonal dominates, so no pivoting is needed, and that keeps the factors sparse.
            self._factors = linalg.splu(
                (shift - self._generator).tocsc(),
                permc_spec="MMD_AT_PLUS_A",
                diag_pivot_thresh=0,
                options={"SymmetricMode": True},
            )

    def times(self, values: Floats) -> Floats:
        self._budget.spend(self._size)
        return self.anchor * values[0] - self._generator @ values

    def _transposed_times(self, shares: Floats) -> Floats:
        self._budget.spend(self._size)
        flows = -(self._transposed @ shares)
        flows[0] += self.anchor * shares.sum()
        return flows

    def solve(
        self, target: Floats, reduction: float, ahead: float = np.inf, *, transposed: bool = False
    ) -> Floats:
        """A solution whose residual is about `reduction` times `target`. `ahead` is T."""
        times = self._transposed_times if transposed else self.times

        def matrix(guess: Floats) -> Floats:
            return times(guess) if ahead == np.inf else times(guess) + guess / ahead

        def roughly(residual: Floats) -> Floats:
            if self._factors is None:
                return residual / self._exit_rate
            self._budget.spend(self._factors.nnz / 6)
            return self._factors.solve(residual, "T" if transposed else "N")

        shape, size = (self._size, self._size), np.abs(target).max()
        solution, _ = linalg.bicgstab(
            linalg.LinearOperator(shape, matrix, dtype=float),
            target / size,
            rtol=reduction,
            maxiter=_MOST_STEPS,
            M=linalg.LinearOperator(shape, roughly, dtype=float),
        )
        return solution * size

    def occupancy(self) -> Floats:
        shares = np.full(self._size, 1 / self._size)
        while True:
            residual = -self._transposed_times(shares)
            residual[0] += self.anchor
            if np.abs(residual).sum() <= 1e-10 * (shares @ self._exit_rate):
                return np.maximum(shares, 0)
            shares += self.solve(residual, _FINE, transposed=True)
