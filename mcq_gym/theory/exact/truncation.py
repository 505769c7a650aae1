"""Growing a chain's limits on the queues until they no longer matter, or refusing to."""

import math
from dataclasses import replace

import numpy as np

from mcq_gym.errors import InputError, shown
from mcq_gym.model.scenario import Scenario
from mcq_gym.numeric import Floats, Indices
from mcq_gym.theory.exact.assignment import MAX_PATHS, augmenting_paths
from mcq_gym.theory.exact.average_cost import (
    Average,
    Budget,
    OutOfWork,
    TooStiff,
    average_cost,
    stiffness,
)
from mcq_gym.theory.exact.chain import ControlledChain, Shares
from mcq_gym.theory.exact.one_pool import OnePoolChain
from mcq_gym.theory.exact.pools import BestChain, PolicyChain, count_busy_vectors
from mcq_gym.theory.exact.preemptive import PreemptiveChain, fewest_present
from mcq_gym.theory.exact.queues import may_starve, patience_rate
from mcq_gym.theory.fluid.optimum import solve

_TOLERANCE = 1e-6  # for the share of time at a limit, and for the relative move in the cost
_SWEEPS = 1_500  # of the largest chain allowed: about what it takes to solve it
_LONG_QUEUE = 128  # past which a queue that sits at its limit is taken to be unstable
_PASSING = 8  # so many positions that are only passed through take the work of one state
_MOST_ACTIONS = 2 * 10**8  # bytes in the table of actions
_FIRST_TAIL = 1e-3  # a first chain this crowded is quick, and shows how the tails fall
_MARGIN = 3  # the most that the last chain is expected to outgrow its forecast
_QUICK_QUEUE = 50  # past this length, the work on each state grows with the longest queue
_SLOW_STATES = 400_000  # a first chain this large takes many seconds, so is not tried on a hope
_ASSIGNING, _PATHS_AS_A_STATE = 4, 10  # a preemptive state's work: 4 others, and 1 for 10 paths
_TINY = 1e-300  # keeps logarithms and ratios of shares finite


class TooLarge(InputError):
    """The scenario is Markovian, but its chain is past the limits."""


def settle(
    scenario: Scenario, shares: Shares | Floats | None, max_states: int
) -> tuple[ControlledChain, Average, float]:
    """Raise the queues' limits until hardly anyone is turned away and the cost stays put.

    Returns the last chain, its solution and the last move in the cost. The choices are those of
    `shares`, or else the best. With preemption, `shares` is a weight for each skill.
    """
    size, budget = _size(scenario, shares is None, max_states), Budget(_SWEEPS * max_states)
    chain = _chain(scenario, size.first_limits(), shares)
    values, previous = chain.queues.cost[chain.line] * scenario.time_scale, np.inf
    while True:
        work_left, limits = budget.sweeps, chain.queues.limits
        try:
            average = average_cost(chain, scenario, values, budget)
        except OutOfWork:
            raise size.refusal(f"its {len(values):,} states take too long to solve") from None
        except TooStiff:
            raise _too_far_apart(scenario) from None
        if not scenario.arrival_rates.any():
            return chain, replace(average, cost=0.0), 0.0
        lengths = [
            np.bincount(queue[chain.line], average.occupancy, limit + 1).astype(float)
            for queue, limit in zip(chain.queues.points.T, limits, strict=True)
        ]
        crowded = np.array([share[-1] for share in lengths]) * ~may_starve(scenario, limits)
        error, rounding = abs(average.cost - previous), 1e-13 * chain.queues.cost.max()
        if crowded.max() <= _TOLERANCE and error <= _TOLERANCE * average.cost + rounding:
            return chain, average, error
        if shares is not None:
            _check_not_starved(scenario, limits, crowded)
        longer = _longer_limits(scenario, lengths)
        name = shown(scenario.classes[crowded.argmax()].name)
        size.check(longer, f", as the queue of class {name} grows long")
        # Work grows with the states and the longest queue, and a crowded chain is two from the end.
        growth = size.states(longer) / size.states(limits) * np.sqrt(longer.max() / limits.max())
        chains = 2 if crowded.max() > 100 * _TOLERANCE else 1
        # The next chain starts from a good guess, which saves about a quarter.
        if 0.75 * (work_left - budget.sweeps) * growth * chains > budget.sweeps:
            raise size.refusal(f"its {size.states(longer):,} states would take too long to solve")
        (chain, values), previous = chain.grown(longer, average.values), average.cost


def seems_solvable(scenario: Scenario, max_states: int) -> bool:
    """Whether `settle` would set out to find the optimum, and not refuse at once."""
    try:
        _size(scenario, True, max_states).first_limits()
    except InputError:
        return False
    return True


def _size(scenario: Scenario, optimises: bool, max_states: int) -> "_Size":
    check_markovian(scenario)
    return (_PreemptiveSize if scenario.preemption else _Size)(scenario, optimises, max_states)


def _chain(scenario: Scenario, limits: Indices, shares: Shares | Floats | None) -> ControlledChain:
    if scenario.preemption:
        assert not callable(shares)
        return PreemptiveChain(scenario, limits, shares)
    assert not isinstance(shares, np.ndarray)
    if scenario.is_plain:
        return OnePoolChain(scenario, limits, shares)
    return BestChain(scenario, limits) if shares is None else PolicyChain(scenario, limits, shares)


class _Size:
    """How large a scenario's chains are, without building them."""

    def __init__(self, scenario: Scenario, optimises: bool, max_states: int) -> None:
        self._scenario, self._optimises, self._max_states = scenario, optimises, max_states

    def states(self, limits: Indices) -> int:
        """Exact for the paper's queue. Otherwise about as many as would take the same work."""
        scenario = self._scenario
        if scenario.is_plain:
            return OnePoolChain.count_states(int(scenario.server_counts[0]), limits)
        busy_vectors = count_busy_vectors(scenario)
        if not (scenario.idling and self._optimises):
            busy_vectors = count_busy_vectors(scenario, full=True) + busy_vectors // _PASSING
        return busy_vectors * math.prod((limits + 1).tolist())

    def refusal(self, reason: str) -> TooLarge:
        fewer = "classes, skills" if self._scenario.has_skills else "classes"
        return TooLarge(
            f"{shown(self._scenario.name)} is too large for an exact cost: {reason}. Use fewer "
            f"{fewer} or servers or a lighter load, or simulate it with bench."
        )

    def check(self, limits: Indices, note: str = "", margin: int = 1) -> None:
        scenario = self._scenario
        if self.states(limits) * margin > self._max_states:
            raise self.refusal(f"it needs over {self._max_states // margin:,} states{note}")
        axes = [*scenario.pool_sizes[0][scenario.skills.pool].tolist(), *limits.tolist()]
        tabled = self._optimises and not scenario.is_plain
        if tabled and math.prod(axis + 1 for axis in axes) * margin > _MOST_ACTIONS:
            raise self.refusal(f"its table needs over {_MOST_ACTIONS // margin:,} actions{note}")

    def first_limits(self) -> Indices:
        """The limits to start from, unless those to be expected in the end are too large."""
        scenario, arriving = self._scenario, self._scenario.arrival_rates[0] > 0
        self.check(np.where(arriving, 8 if scenario.is_plain else 4, 1))
        if not scenario.is_plain:
            expected = np.where(arriving, _forecast(scenario, _TOLERANCE), 1)
            self.check(expected, margin=_MARGIN)
            # With one queue the chain is thin, and is factorised instead.
            if arriving.sum() > 1 and (slowness := int(expected.max()) // _QUICK_QUEUE) > 1:
                self.check(expected, ", with long queues", _MARGIN * slowness)
            return np.where(arriving, _forecast(scenario, _FIRST_TAIL), 1)
        # A queue is about Poisson around its fluid length. Start 2 deviations out, and expect 6.
        fluid = np.minimum(solve(scenario).queue, self._max_states)
        self.check(np.where(arriving, fluid + 6 * np.sqrt(fluid) + 8, 1).astype(np.intp))
        first = np.where(arriving, fluid + 2 * np.sqrt(fluid) + 5, 1).astype(np.intp)
        if self.states(first) > _SLOW_STATES:  # a patient class with no server to spare queues too
            self.check(np.where(arriving, _forecast(scenario, _TOLERANCE), 1))
        return first


class _PreemptiveSize(_Size):
    def states(self, limits: Indices) -> int:
        return math.prod((limits + 1).tolist())

    def check(self, limits: Indices, note: str = "", margin: int = 1) -> None:
        # With many classes even listing the paths is slow, and the states alone are too many.
        few = self.states(limits) <= self._max_states
        paths = len(augmenting_paths(self._scenario)) if few else 0
        if paths > MAX_PATHS:
            raise self.refusal("its classes can move among the pools in too many ways")
        most = int(self._max_states / margin / (_ASSIGNING + paths / _PATHS_AS_A_STATE))
        if self.states(limits) > most:
            raise self.refusal(f"it needs over {most:,} states{note}")

    def first_limits(self) -> Indices:
        scenario, arriving = self._scenario, self._scenario.arrival_rates[0] > 0
        self.check(np.where(arriving, 8, 1))
        fluid = solve(scenario)
        present = np.minimum(scenario.skills.by_class(fluid.by_skill) + fluid.queue, 1e9)

        def beyond(deviations: float) -> Indices:
            limits = present + deviations * np.sqrt(present) + 4 - fewest_present(scenario)
            return np.where(arriving, limits, 1).astype(np.intp)

        self.check(beyond(9))
        return beyond(7)


def _forecast(scenario: Scenario, tail: float) -> Indices:
    """The length that each queue should pass for only the share `tail` of the time.

    A class that has a queue is taken to keep its fluid share of the servers, and to share its
    pools' spare ones with the other classes. Its queue is then a birth-death chain.
    """
    fluid, skills = solve(scenario), scenario.skills
    spare = np.maximum(scenario.pool_sizes[0] - skills.by_pool(fluid.by_skill), 0)
    capacities = fluid.busy + skills.by_class(spare[skills.pool] * skills.speed)
    lengths, limits = np.arange(1, 2**16), []
    for c, rate, capacity in zip(
        scenario.classes, scenario.arrival_rates[0], capacities, strict=True
    ):
        deaths = capacity * c.service.rate + patience_rate(c) * lengths
        heights = np.cumsum(np.log(rate + _TINY) - np.log(deaths + _TINY))
        likely = np.flatnonzero(heights >= max(heights.max(), 0) + np.log(tail))
        limits.append(max(likely.max(initial=0) + 1, 4))
    return np.array(limits)


def check_markovian(scenario: Scenario) -> None:
    needs = (
        "An exact cost needs Poisson arrivals, exponential service and patience, and no schedule."
    )
    if scenario.periods > 1:
        raise InputError(f"{shown(scenario.name)} is not Markovian: it has a schedule. {needs}")
    for c in scenario.classes:
        for key in ("interarrival", "service", "patience") if np.any(c.arrival_rate) else ():
            times = getattr(c, key)
            if times is not None and times.hazard_trend != "constant":
                raise InputError(
                    f"{shown(scenario.name)} is not Markovian: the {key} times of class "
                    f"{shown(c.name)} are {times.family}. {needs}"
                )
        if scenario.preemption and c.holding_cost.curvature != "linear":
            raise InputError(
                f"with preemption an exact cost needs linear holding costs, and that of class "
                f"{shown(c.name)} is not linear. Simulate it with bench, or set preemption = false."
            )


def _too_far_apart(scenario: Scenario) -> InputError:
    times = np.where(scenario.arrival_rates[0] > 0, scenario.service_times, np.nan)
    fast, slow = (shown(scenario.class_names[pick(times)]) for pick in (np.nanargmin, np.nanargmax))
    return InputError(
        f"{shown(scenario.name)} has no exact cost, as its time scales lie too far apart: class "
        f"{slow} takes {stiffness(scenario):.0e} times as long to serve as class {fast}. Speed "
        f"up the arrivals, service and patience of {slow} until that ratio is 1,000, and divide "
        "its penalty by the same factor. That hardly changes the cost."
    )


def _check_not_starved(scenario: Scenario, limits: Indices, crowded: Floats) -> None:
    """A stable queue spends about 1 / limit of the time at a distant limit, or less."""
    for c, limit, share in zip(scenario.classes, limits, crowded, strict=True):
        if c.patience is None and limit >= _LONG_QUEUE and share * limit > 10:
            raise InputError(
                f"class {shown(c.name)} never abandons, and under this policy its queue grows past "
                f"{limit:,} with no sign of settling. Give it a higher priority, or patience."
            )


def _longer_limits(scenario: Scenario, lengths: list[Floats]) -> Indices:
    """Where each queue's distribution should become negligible, going by its tail so far."""
    limits = []
    for c, rate, shares in zip(scenario.classes, scenario.arrival_rates[0], lengths, strict=True):
        limit = len(shares) - 1
        if rate == 0:
            limits.append(limit)
            continue
        # Fit a birth-death chain, a little inside the limit, which distorts the last few shares.
        inside, theta = 3 * limit // 4, patience_rate(c)
        ratio = (shares[inside] + _TINY) / (shares[inside - 1] + _TINY)
        deaths = max(rate / ratio, theta * inside) + theta * (
            np.arange(limit, 3 * limit) + 1 - inside
        )
        tail = np.log(shares[-1] + _TINY) + np.cumsum(np.log(rate / deaths))
        needed = int(np.count_nonzero(tail > np.log(_TOLERANCE / 10)))
        limits.append(limit + max(needed, 2, limit // 8))
    return np.array(limits)
