"""The rewards. A released one never changes, so nothing here may depend on a tuned policy.

That of version 1 is minus a step's regret, over a scale:

    regret = cost − g · elapsed + p · (ρ · elapsed − work served − work abandoned)

Work is counted in a class's mean service time on its fastest pool, and ρ is the rate at which it
arrives. All work that arrives is served or abandoned in the end, so under every stable policy the
bracket averages 0, and policies rank by regret as they do by cost. But within a step the bracket
cancels most of the luck: a burst of arrivals raises the cost, and then leaves as extra work. The
price p is the coefficient that minimises the regret's variance, as for any control variate.

A learner discounts by the step, and steps take unequal time. Unless the regret averages about 0,
it could gain by changing how many steps it takes. So g is the cost of a good rule, by period.

g, p and the scale come from one short seeded simulation of each of `_RULES`, and the cheapest
counts. A day that ends has p = 0, since the work that is left at its end would not average out.

Under control by priorities, a day that closes charges a customer's penalty for abandoning while
they wait, and refunds it when they start. So a backlog costs as it builds, and not all at closing.
This is shaping by a potential (Ng, Harada and Russell, 1999), which is 0 at both ends of the day.
"""

import math
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np

from mcq_gym.agents import rules
from mcq_gym.agents.base import Agent
from mcq_gym.engine.simulation import Credits, Simulation
from mcq_gym.errors import InputError
from mcq_gym.model.scenario import Scenario
from mcq_gym.numeric import Floats, Indices
from mcq_gym.theory.cache import cached_by_scenario
from mcq_gym.theory.fluid.optimum import solve

_RULES = (rules.gcmu, rules.gcmuh_queue, rules.priority, rules.fcfs)
_FIRST_SEED = 2**63  # episodes draw theirs from all 2**64
# In time scales. A batch is about as long as the effect of one choice lasts.
_WARMUP, _BATCH, _MEASURED = 8, 3, 24
_ARRIVALS, _MOST_COPIES = 300_000, 256  # for each rule: a few hundredths of a second
_MOST_PER_TIME_SCALE = 20_000  # arrivals. A larger system is simulated scaled down
_MOST_ARRIVALS, _MOST_PERIODS = 5e6, 20_000  # in one copy. Beyond them g is J*, and p is 0


class Terms(NamedTuple):
    """The arguments of `Simulation.set_reward`."""

    baseline: float
    scale: float
    credits: Credits | None = None


COST = Terms(0.0, 1.0)


class RuleStatistics(NamedTuple):
    cost: Floats  # g, by period
    price: float  # p
    spread: float  # the standard deviation of the regret over a time scale
    baseline: Floats  # g − p ρ by period, where ρ is the rate at which the rule's work leaves
    backlog_growth: Floats  # by period, how fast the rule's `backlog_penalty` rises


def arrival_rate(scenario: Scenario) -> float:
    return float(scenario.arrival_rates.mean(axis=0).sum())


def backlog_penalty(scenario: Scenario, queues: Indices) -> Floats:
    """What those who wait would cost if the day closed now, for each row of queues by class."""
    return (queues * [c.abandon_penalty for c in scenario.classes]).sum(axis=-1)


def against_fluid(scenario: Scenario, interval: float = 0.0) -> Terms:
    """Version 0: the cost less J*, over a cost per arrival, or per `interval` if that is longer."""
    fluid = solve(scenario).cost
    baseline, rate = fluid if math.isfinite(fluid) else 0.0, arrival_rate(scenario)
    # These terms keep the scale from vanishing where J* does.
    floor = sum(c.holding_cost(1.0) + c.abandon_penalty * c.service.rate for c in scenario.classes)
    scale = float(baseline + floor) / rate if rate else 0.0
    return Terms(baseline, (scale if 0 < scale < math.inf else 1.0) * max(1.0, interval * rate))


def against_reference(scenario: Scenario, *, charges_backlog: bool = False) -> Terms:
    """Version 1. Its scale makes a good policy's return over a time scale about 1 in size.

    Where the reward `charges_backlog`, the good rule's closing penalty is spread out likewise.
    """
    fluid, found = against_fluid(scenario), reference(scenario)
    if found is None:
        return fluid
    abandoned, served = _work(scenario)
    mean = float(found.baseline.mean())
    by_period = np.resize(found.baseline - mean, scenario.periods)
    if charges_backlog:
        by_period += found.backlog_growth
    credits = Credits(found.price * abandoned, found.price * served, by_period)
    return Terms(mean, max(found.spread, fluid.scale), credits)


def _work(scenario: Scenario) -> tuple[Floats, Floats]:
    """In a customer, by class, and in a server's unit of time, by skill."""
    times, skills = scenario.service_times, scenario.skills
    rates = np.array([c.service.rate for c in scenario.classes])
    return times, (times * rates)[skills.class_index] * skills.speed


@partial(cached_by_scenario, reads_whole_queues=True)
def reference(scenario: Scenario) -> RuleStatistics | None:
    """What the cheapest of `_RULES` shows, or `None` if none of them can be simulated."""
    shrink = max(arrival_rate(scenario) * scenario.time_scale / _MOST_PER_TIME_SCALE, 1.0)
    found = []
    for rule in _RULES:
        with suppress(InputError), np.errstate(over="ignore", invalid="ignore"):
            found.append(_measured(rule(scenario.scaled(1 / shrink))))
    usable = [each for each in found if each and math.isfinite(each.spread)]
    if not usable:
        return None
    cost, price, spread, baseline, growth = min(usable, key=lambda each: each.cost.mean())
    # In a system k times as large, chance is √k times as large, and the price is the same.
    spread *= math.sqrt(shrink)
    return RuleStatistics(cost * shrink, price, spread, baseline * shrink, growth * shrink)


def _measured(agent: Agent) -> RuleStatistics | None:
    """Cut runs into periods, and regress the cost on the work that leaves, a batch at a time."""
    scenario, unit = agent.scenario, agent.scenario.time_scale
    is_day = bool(scenario.cycle) and scenario.closes is not False
    periods, cycle = scenario.periods, scenario.cycle or 0.0
    if cycle < unit and not is_day:  # the system hardly feels so quick a schedule
        periods, cycle = 1, _BATCH * unit
    warmup, cycles = (math.ceil(span * unit / cycle) for span in (_WARMUP, _MEASURED))
    if is_day:
        warmup, cycles = 0, 1
    length = (warmup + cycles) * cycle
    arrivals = length * arrival_rate(scenario)
    if arrivals > _MOST_ARRIVALS or length > _MOST_PERIODS * (scenario.period or math.inf):
        return None

    copies = int(np.clip(_ARRIVALS // max(arrivals, 1), 2, _MOST_COPIES))
    simulation, (abandoned, served) = Simulation(scenario, copies), _work(scenario)
    simulation.reset([_FIRST_SEED + copy for copy in range(copies)])
    period, so_far, backlogs = cycle / periods, [], []
    for passed in range(warmup * periods, (warmup + cycles) * periods + 1):
        agent.drive(simulation, passed * period)
        totals = simulation.totals()
        so_far.append([totals.cost, totals.abandoned @ abandoned + totals.skill_area @ served])
        backlogs.append(backlog_penalty(scenario, totals.queue).mean())
    growth = np.diff(backlogs).reshape(cycles, periods).mean(axis=0) / period
    # By cycle, period, cost or work, and copy.
    amounts = np.diff(so_far, axis=0).reshape(cycles, periods, 2, copies)
    means = amounts.mean(axis=(0, 3), keepdims=True)
    together = int(np.clip(round(_BATCH * unit / period), 1, cycles * periods))
    luck = (amounts - means).reshape(-1, 2, copies)[: cycles * periods // together * together]
    cost_luck, work_luck = luck.reshape(-1, together, 2, copies).sum(axis=1).swapaxes(0, 1)

    variation = float(np.sum(work_luck**2))
    noisy = variation > 1e-18 * float(np.sum(amounts[:, :, 1] ** 2))
    price = (
        max(float(np.sum(cost_luck * work_luck)) / variation, 0) if noisy and not is_day else 0.0
    )
    spread = float(np.std(cost_luck - price * work_luck)) * math.sqrt(unit / (together * period))
    cost, work = means.reshape(periods, 2).T / period
    # The work that arrives is known exactly, which corrects this run's cost for its luck.
    arriving = float(scenario.arrival_rates.mean(axis=0) @ abandoned)
    corrected = cost - price * (work.mean() - arriving)
    return RuleStatistics(corrected, price, spread, cost - price * work, growth)
