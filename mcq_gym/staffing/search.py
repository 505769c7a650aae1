"""The search for the fewest servers.

A period's queue depends on its neighbours' servers, so all periods are searched together, and one
simulation judges a change to each of them.

1. Each period's total moves up if it misses and down if it meets, in steps that halve at each turn.
2. Servers are added until every period meets the target.
3. Single servers are taken away, from periods far enough apart, until none can go.

The answer is a local minimum: no one server can be spared. Another plan might use a few less.
"""

import math
from dataclasses import replace

import numpy as np

from mcq_gym.errors import InputError
from mcq_gym.measurement.periods import PeriodCounts
from mcq_gym.model.scenario import Scenario
from mcq_gym.numeric import Flags, Floats, Indices
from mcq_gym.reporting.units import moment
from mcq_gym.staffing.erlang import most_servers
from mcq_gym.staffing.trials import Trials

_ROUGH = 16  # times fewer customers, while the steps are large
_MOST_ROUNDS = 20
# Half-widths by which the search must beat the target, or half of the closest periods would fail
# on new customers.
_MARGIN = 0.5
_CONFIRMING = 2  # times as many customers
_TRIALS_A_TURN = 3.5  # about, for each turn at taking servers away; it only sizes the bar


class StaffingSearch:
    """Staffings are by period and pool. A period without arrivals keeps the scenario's servers."""

    def __init__(self, scenario: Scenario, given: Indices) -> None:
        self._scenario, self._arriving = scenario, scenario.arrival_rates.sum(axis=1) > 0
        on_duty = _pools_on_duty(scenario, given)
        self._free = on_duty & self._arriving[:, None]
        self._least = np.where(self._arriving[:, None], on_duty, given).astype(np.intp)
        loads = _pool_loads(scenario, np.maximum(given, 1) * on_duty)
        self._shares = (loads + np.sqrt(loads) + 1e-9) * self._free
        # Customers from a busier period may still be there, and any pool might take them all.
        slowest = (scenario.loads[:, scenario.skills.class_index] / scenario.skills.speed).sum(
            axis=1
        )
        self._most = 3 * most_servers(float(slowest.max())) + self._least.sum(axis=1)

    def spread(self, totals: Indices) -> Indices:
        """Each period's total over its pools, in proportion to their loads and a margin."""
        shares = self._shares / np.maximum(self._shares.sum(axis=1, keepdims=True), 1e-300)
        reached = np.round(np.cumsum(shares, axis=1) * totals[:, None])
        return np.maximum(np.diff(reached, prepend=0).astype(np.intp), self._least)

    def fewest(self, start: Indices, trials: Trials) -> Indices:
        """From each period's total in `start`."""
        periods = np.flatnonzero(self._arriving)
        turns = len(periods) / len(self._far_apart(periods)) * self._free.shape[1]
        work = _TRIALS_A_TURN * (1 + turns) * trials.events
        with trials.workers.showing("searching", work) as watched:
            trials = replace(trials, workers=watched)
            rough = replace(trials, customers=trials.customers / _ROUGH)
            totals = self._bracketed(start, np.ceil(np.sqrt(start) / 4), rough)
            if (steps := np.ceil(np.sqrt(totals) / 16)).max() > 1:
                totals = self._bracketed(totals, steps, trials)
            servers = self.spread(totals)
            for attempt in range(_MOST_ROUNDS * 10):
                if not (missing := trials.slack(servers, _MARGIN) < 0).any():
                    break
                servers = self._with_more(servers, missing, 2 ** (attempt // 4), rough)
            return self._trimmed(servers, trials)

    def confirmed(self, servers: Indices, trials: Trials) -> tuple[Indices, PeriodCounts]:
        """The servers, raised until they meet the target on customers whom they have not met."""
        rough, attempt = replace(trials, customers=trials.customers / _ROUGH), 0
        while True:
            purpose, customers = f"staff check {attempt}", _CONFIRMING * trials.customers
            with trials.workers.showing("confirming", _CONFIRMING * trials.events) as watched:
                fresh = replace(trials, customers=customers, purpose=purpose, workers=watched)
                counts = fresh.counts(servers)
            if not (missing := fresh.slack_of(counts, servers, 0) < 0).any() and counts:
                return servers, counts
            servers, attempt = (
                self._with_more(servers, missing, 1 + attempt // 4, rough),
                attempt + 1,
            )

    def _bracketed(self, totals: Indices, steps: Floats, trials: Trials) -> Indices:
        """Totals that have met the target, each within a server of one that has missed it."""
        least, last = self._least.sum(axis=1), np.zeros(len(totals))
        turned, done = np.zeros(len(totals), bool), ~self._arriving
        for _ in range(_MOST_ROUNDS):
            way = np.where(trials.slack(self.spread(totals)) < 0, 1, -1)
            turning = way == -last
            done |= (turning & (steps == 1)) | ((way < 0) & (totals <= least))
            turned |= turning
            steps = np.where(
                turning, np.ceil(steps / 2), np.where(turned, steps, steps * (1 + (way == last)))
            )
            moves = np.where(done, way > 0, way * steps)
            totals, last = np.clip(totals + moves, least, self._most).astype(np.intp), way
            if done.all():
                break
        return totals

    def _with_more(self, servers: Indices, missing: Flags, step: int, rough: Trials) -> Indices:
        """More servers in these periods, each time in the pool where they help most."""
        if (hopeless := missing & (servers.sum(axis=1) >= self._most)).any():
            raise self._cannot_be_met(int(hopeless.argmax()), servers)
        allowed = self._free & missing[:, None]
        pools = np.eye(allowed.shape[1], dtype=np.intp)
        gains = self._shares / np.maximum(servers, 1) * 1e-9  # a tie goes to the busiest pool
        for pool in np.flatnonzero(allowed.any(axis=0)) if allowed.sum(axis=1).max() > 1 else ():
            gains[:, pool] += rough.slack(servers + step * allowed * pools[pool])
        return servers + step * allowed * pools[np.where(allowed, gains, -np.inf).argmax(axis=1)]

    def _cannot_be_met(self, period: int, servers: Indices) -> InputError:
        scenario = self._scenario
        when = f" from {moment(scenario, period * (scenario.period or 0))}" * bool(scenario.cycle)
        return InputError(
            f"the target cannot be met{when}: it is still missed with {servers[period].sum():,} "
            "servers, which is far more than the load. The policy keeps customers waiting while "
            "servers are free. Choose another, such as --policy fcfs."
        )

    def _trimmed(self, servers: Indices, trials: Trials) -> Indices:
        """A period that then misses puts the blame on the nearest that lost a server."""
        needed = np.zeros(servers.shape, bool)
        while (spare := (servers > self._least) & ~needed).any():
            # The pool with most servers for its load is the likeliest to have one too many.
            pools = np.where(spare, servers / np.maximum(self._shares, 1e-9), -1).argmax(axis=1)
            periods = self._far_apart(np.flatnonzero(spare.any(axis=1)))
            while len(periods):
                fewer = servers.copy()
                fewer[periods, pools[periods]] -= 1
                if not len(missing := np.flatnonzero(trials.slack(fewer, _MARGIN) < 0)):
                    servers = fewer
                    break
                blamed = periods[self._distance(missing[:, None], periods).argmin(axis=1)]
                needed[blamed, pools[blamed]] = True
                periods = np.setdiff1d(periods, blamed)
        return servers

    def _distance(self, first: Indices | int, second: Indices) -> Indices:
        gap = np.abs(first - second)
        return np.minimum(gap, self._scenario.periods - gap)

    def _far_apart(self, periods: Indices) -> Indices:
        """Some of these, with more time between them than a queue remembers."""
        scenario = self._scenario
        service = np.average(scenario.service_times, weights=scenario.loads.mean(axis=0))
        target = max(c.target_wait or 0 for c in scenario.classes)
        reach = math.ceil((service + target) / (scenario.period or math.inf))
        chosen = periods[:1]
        for period in periods[1:].tolist():
            if self._distance(period, chosen).min() > 2 * reach:
                chosen = np.append(chosen, period)
        return chosen


def _pools_on_duty(scenario: Scenario, given: Indices) -> Flags:
    """By period and pool: those that the scenario staffs, and the fastest for a class left out."""
    on_duty, skills = given > 0, scenario.skills
    for i in range(len(scenario.classes)):
        own = skills.class_index == i
        unserved = (scenario.arrival_rates[:, i] > 0) & ~on_duty[:, skills.pool[own]].any(axis=1)
        on_duty[unserved, skills.pool[own][skills.speed[own].argmax()]] = True
    return on_duty


def _pool_loads(scenario: Scenario, sizes: Indices) -> Floats:
    """By period and pool, if each class is shared out by the capacity of its pools."""
    skills = scenario.skills
    capacity = sizes[:, skills.pool] * skills.speed / np.bincount(skills.pool)[skills.pool]
    shares = capacity / np.maximum(skills.by_class(capacity)[:, skills.class_index], 1e-300)
    return skills.by_pool(scenario.loads[:, skills.class_index] * shares / skills.speed)
