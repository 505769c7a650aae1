"""What a run costs in the suite."""

import math
from collections.abc import Sequence

import numpy as np

from mcq_gym.agents.base import Agent
from mcq_gym.comparison.suite.tracks import TaskPlan
from mcq_gym.engine.simulation import Totals
from mcq_gym.measurement.backlog import unpaid_costs
from mcq_gym.measurement.harness import measure
from mcq_gym.measurement.replications import Measurements
from mcq_gym.measurement.workers import Workers
from mcq_gym.model.scenario import Scenario
from mcq_gym.numeric import Floats

_LONGEST_WAIT = 10  # time scales. Without a limit, a stable queue's chance growth would cost a lot


def measure_task(plan: TaskPlan, agents: Sequence[Agent], workers: Workers) -> list[Measurements]:
    """Rules that are known to make the same choices are simulated once."""
    keys = [getattr(agent, "key", None) or place for place, agent in enumerate(agents)]
    distinct = dict(zip(keys, agents, strict=True))
    measured = measure(list(distinct.values()), plan.seeds, plan.window, workers)
    by_key = dict(zip(distinct, measured, strict=True))
    return [by_key[key] for key in keys]


def run_costs(plan: TaskPlan, measured: Measurements, *, with_backlog: bool) -> Floats:
    """Per unit time, by run. Infinite if a queue passed the engine's limit."""
    if measured.failure:
        return np.full(len(plan.seeds), math.inf)
    totals, length = measured.window, plan.window.length
    costs = totals.cost / length
    if not with_backlog:
        return costs
    # The long-run price forgives growth that chance could explain, which a policy could aim for.
    prices = unpaid_costs(plan.scenario, totals, length), _as_lost(plan.scenario, totals, length)
    return costs + np.maximum(*prices).sum(axis=1)


def _as_lost(scenario: Scenario, totals: Totals, length: float) -> Floats:
    """By run and class, the cost per unit time if those by whom a queue grew were never served.

    Each waits out their patience, up to a limit, and pays the penalty.
    """
    prices, longest = np.zeros(totals.queue.shape), _LONGEST_WAIT * scenario.time_scale
    for number, c in enumerate(scenario.classes):
        growth, usual = (
            np.maximum(totals.queue[:, number], 0),
            totals.queue_area[:, number] / length,
        )
        wait = longest if c.patience is None else c.patience.limited_mean(longest)
        holding = (c.holding_cost(usual + growth) - c.holding_cost(usual)) * wait
        prices[:, number] = (holding + c.abandon_penalty * growth) / length
    return prices
