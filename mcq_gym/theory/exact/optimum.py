"""The true optimum of a small Markovian scenario, and the exact cost of a rule on it."""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from mcq_gym.errors import InputError
from mcq_gym.files import PathLike
from mcq_gym.model.fields import checked_flag
from mcq_gym.model.scenario import Scenario
from mcq_gym.model.scenario_file import load_scenario
from mcq_gym.numeric import Floats, Indices
from mcq_gym.theory.cache import cached_by_scenario
from mcq_gym.theory.exact.chain import Shares
from mcq_gym.theory.exact.one_pool import OnePoolChain
from mcq_gym.theory.exact.pools import BestChain
from mcq_gym.theory.exact.preemptive import PreemptiveChain
from mcq_gym.theory.exact.truncation import TooLarge, seems_solvable, settle

MAX_STATES = 3_000_000  # about 2 GB, and a minute or two
_CHEAP_STATES = 100_000  # a few seconds
_CHEAP_POOLED_STATES = 250_000  # about as long: their queues are shorter, so they mix sooner
_NUDGE = 1e-12  # of the weights' sum: enough to break a tie, and no real difference


class OnlyABound(TooLarge):
    """The optimum is out of reach, but the lower bound is not."""


@dataclass(frozen=True, eq=False)
class ExactOptimum:
    """The best of all policies that serve the urgent classes first.

    They hold a server back only if the scenario has `idling`. With `preemption` they assign the
    servers afresh after every event, and without it they never interrupt.

    Attributes:
        cost: Its long-run cost per unit time.
        truncation_error: How far `cost` moved when every queue's limit was last raised.
        states: The size of the chain that was solved.
        actions: On the paper's queue, the class to serve when a server has just become free,
            indexed by `[B_0 … B_{I−2}, Q_0 … Q_{I−1}]` with B counted after the departure. With
            pools or idling, the skill to start or K for hold, indexed by the busy servers on each
            of the K skills and then by each queue. The last axes end at the queues' limits.
            With preemption, the servers on each skill, indexed by the customers present in each
            class and then by skill.
    """

    cost: float
    truncation_error: float
    states: int
    actions: NDArray[np.unsignedinteger]


def solve_exact(scenario: Scenario | PathLike, *, lower_bound: bool = False) -> ExactOptimum:
    """The exact optimum, by average-cost dynamic programming over the counts of customers.

    Args:
        scenario: A Markovian one. With preemption, its holding costs must be linear.
        lower_bound: Solve it with preemption allowed, which no policy can beat. That chain is far
            smaller, and takes two classes with hundreds of servers.

    Raises:
        InputError: If the scenario is not Markovian or is too large.

    >>> from mcq_gym import solve_exact
    >>> round(solve_exact("small").cost, 4)
    17.2025
    >>> round(solve_exact("helping-team", lower_bound=True).cost, 2)
    86.17
    """
    scenario = load_scenario(scenario)
    if checked_flag("lower_bound", lower_bound):
        scenario = _relaxed(scenario)
    try:
        return _cheap_optimum(scenario) or _slow_optimum(scenario)
    except TooLarge as error:
        if scenario.preemption or not seems_solvable(_relaxed(scenario), MAX_STATES):
            raise
        raise OnlyABound(f"{error} lower_bound=True gives a bound on its cost.") from None


def _relaxed(scenario: Scenario) -> Scenario:
    """The scenario with preemption, in which every policy of the original remains possible.

    Preemption would force interruptions that such a policy does not make: for an urgent class, or
    to keep every pool busy. So no class stays urgent, and pools may idle.
    """
    classes = [replace(c, urgent=False) for c in scenario.classes]
    idling = scenario.idling or len(scenario.pool_names) > 1
    return replace(scenario, classes=classes, idling=idling, preemption=True)


def exact_is_cheap(scenario: Scenario) -> bool:
    """Whether `solve_exact` gives a policy that the engine can play, within a few seconds."""
    return not scenario.preemption and _cheap_optimum(scenario) is not None


def cheap_exact_cost(scenario: Scenario) -> float | None:
    """The optimum's cost, if that takes only a few seconds."""
    optimum = _cheap_optimum(scenario)
    return None if optimum is None else optimum.cost


def cost_of_shares(scenario: Scenario, shares: Shares) -> float:
    """The exact long-run cost of a policy that reads only counts, and never interrupts."""
    return settle(replace(scenario, preemption=False), shares, MAX_STATES)[1].cost


def cost_of_weights(scenario: Scenario, levels: Indices, weights: Floats) -> float:
    """The exact long-run cost of always keeping the best assignment. Arguments are by skill.

    The best one has as many as possible of a higher level in service, and then the most weight. Of
    equally good ones the engine takes the nearest, which depends on the past. So ties are broken
    both ways here, and must not matter.
    """
    levels, weights = np.atleast_2d(levels)[0], np.atleast_2d(weights)[0]
    weights = weights / (weights.sum() or 1)
    nudges = _NUDGE * np.random.default_rng(0).random(len(weights))
    ranked = weights + 2 * levels  # no path's weights add up to a level
    if scenario.idling:  # a weight of 0 bars a skill, even as a step in a path that gains
        ranked = np.where(weights > 0, ranked, -1 - ranked.sum())
    nudged = (ranked + nudges, ranked - nudges)
    first, second = (settle(scenario, each, MAX_STATES)[1].cost for each in nudged)
    if not math.isclose(first, second, rel_tol=1e-5):
        raise InputError(
            "where its weights tie, the servers stay where they are. That depends on the past, "
            "so it has no exact cost. Simulate it with bench."
        )
    return first


@partial(cached_by_scenario, reads_whole_queues=True)
def _cheap_optimum(scenario: Scenario) -> ExactOptimum | None:
    pooled = not (scenario.is_plain or scenario.preemption)
    try:
        return _optimum(scenario, _CHEAP_POOLED_STATES if pooled else _CHEAP_STATES)
    except InputError:
        return None


@partial(cached_by_scenario, reads_whole_queues=True)
def _slow_optimum(scenario: Scenario) -> ExactOptimum:
    return _optimum(scenario, MAX_STATES)


def _optimum(scenario: Scenario, max_states: int) -> ExactOptimum:
    chain, average, error = settle(scenario, None, max_states)
    assert isinstance(chain, OnePoolChain | BestChain | PreemptiveChain)
    actions = chain.actions(average.values)
    actions.flags.writeable = False
    return ExactOptimum(average.cost, error, len(chain.line), actions)
