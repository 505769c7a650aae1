"""The estimates, put together as a scenario."""

import math
from dataclasses import dataclass, replace

import numpy as np

from mcq_gym.errors import located
from mcq_gym.fitting.estimating.classes import fit_services
from mcq_gym.fitting.estimating.schedule import Schedule
from mcq_gym.fitting.estimating.skills import fit_speeds, work_done
from mcq_gym.fitting.reading.log import Log
from mcq_gym.model.costs import PowerCost
from mcq_gym.model.distributions import Distribution
from mcq_gym.model.pools import Pool
from mcq_gym.model.scenario import CustomerClass, Scenario
from mcq_gym.numeric import Floats, Indices, rounded


@dataclass(frozen=True)
class Unstaffed:
    """All of a fitted scenario but its servers. `speeds` is by pool and class, if it has pools."""

    log: Log
    schedule: Schedule
    classes: list[CustomerClass]
    speeds: Floats | None

    @classmethod
    def of(
        cls, log: Log, patiences: list[Distribution | None], schedule: Schedule, notes: list[str]
    ) -> "Unstaffed":
        """With placeholder costs: 1 for waiting, and for leaving a wait of one mean service."""
        speeds = fit_speeds(log, notes) if log.pool_names else None
        work = log.service if speeds is None else work_done(log, speeds)
        services = fit_services(log, work, notes)
        classes = [
            CustomerClass(
                name,
                arrival_rate=_by_period([rounded(rate) for rate in schedule.rates[:, i]]),
                service=services[i],
                patience=patiences[i],
                holding_cost=PowerCost(coef=1),
                abandon_penalty=rounded(log.service[log.service > 0].mean(), digits=2),
            )
            for i, name in enumerate(log.class_names)
        ]
        return cls(log, schedule, classes, speeds)

    def with_servers(self, staff: Indices) -> Scenario:
        """`staff` is by period and pool."""
        with located("the servers are too few (see --servers): "):
            return Scenario(
                classes=self.classes,
                servers=_staff(staff[:, 0]) if self.speeds is None else None,
                pools=() if self.speeds is None else self._pools(staff.copy(), self.speeds),
                period=self.schedule.period,
                closes=self.schedule.closes,
                time_unit=self.log.unit,
                starts_at=self.schedule.starts_at,
                placeholder_penalty=self.classes[0].abandon_penalty,
            )

    def with_room_for_the_load(self, notes: list[str]) -> "Unstaffed":
        """Customers who never leave need more servers than their load, or the queue grows."""
        servers = self.schedule.servers
        staying = (c for c in self.classes if c.patience is None)
        load = sum(np.mean(c.arrival_rate) * c.service.mean for c in staying)
        lacking, staffed = load - servers.round().mean(), servers > 0
        if lacking < 0 or self.speeds is not None or self.schedule.closes:
            return self
        extra = math.floor(lacking / staffed.mean()) + 1
        notes.append(
            f"The servers seen could not carry the load for ever, so {extra:,} were added."
        )
        return replace(self, schedule=replace(self.schedule, servers=servers + extra * staffed))

    def _pools(self, staff: Indices, speeds: Floats) -> list[Pool]:
        # A quiet period may show no service at all, though someone was there for those who came.
        for i, rates in enumerate(self.schedule.rates.T):
            unstaffed = (rates > 0) & ~staff[:, speeds[:, i] > 0].any(axis=1)
            staff[unstaffed, speeds[:, i].argmax()] = 1
        staff[:, ~staff.any(axis=0)] = 1
        names = self.log.class_names
        return [
            Pool(name, _staff(counts), {c: s for c, s in zip(names, own, strict=True) if s})
            for name, counts, own in zip(self.log.pool_names, staff.T, speeds.tolist(), strict=True)
        ]


def _by_period(rates: list[float]) -> float | list[float]:
    return rates if len(rates) > 1 else rates[0]


def _staff(counts: Indices) -> int | list[int]:
    return counts.tolist() if np.ptp(counts) else int(counts[0])
