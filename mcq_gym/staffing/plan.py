"""A staffing and its figures, as plain data. Tables, files and the page are made from this."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mcq_gym.measurement.periods import PeriodCounts
from mcq_gym.model.scenario import Scenario
from mcq_gym.numeric import Indices
from mcq_gym.reporting.units import moment
from mcq_gym.staffing.goal import Goal


class ServiceFigures(NamedTuple):
    """Of some arrivals. Each `_ci` is a 95% half-width, and a figure is NaN if none applies."""

    service_level: float = math.nan
    service_level_ci: float = math.nan
    p_abandon: float = math.nan
    p_abandon_ci: float = math.nan
    mean_wait: float = math.nan
    mean_wait_ci: float = math.nan

    @classmethod
    def by_period(cls, counts: PeriodCounts) -> list["ServiceFigures"]:
        rows = np.hstack([counts.service_level(), counts.p_abandon(), counts.mean_wait()])
        return [cls(*row) for row in rows.tolist()]

    @classmethod
    def overall(cls, counts: PeriodCounts | None) -> "ServiceFigures":
        return cls() if counts is None else cls.by_period(counts.merged())[0]


class PeriodStaffing(NamedTuple):
    """One period: its servers over all pools, beside Erlang's answers and the scenario's own."""

    start: float
    clock: str | None
    arrival_rate: float
    servers: int
    erlang_c: int | None
    erlang_a: int
    given_servers: int
    figures: ServiceFigures
    given_figures: ServiceFigures


@dataclass(frozen=True, repr=False)
class StaffingPlan:
    """Servers that meet a goal, with what they gave on customers whom the search had not met.

    Attributes:
        scenario: The staffed system, with the target waits and the volume that were asked for.
        goal: The `service_level`, `max_abandon` and `each_class` that were asked for.
        policy, policy_description, spec: Its name, its rule in words, and its policy string.
        customers: How many new customers the figures come from.
        periods: A row for each, or one row for a system without a schedule.
        overall, classes: The figures over the whole cycle, of everyone and by class.
        given_overall: The same with the scenario's own servers. NaN if those cannot keep up.
        source: The description of the scenario as it was given.
    """

    scenario: Scenario
    goal: Goal
    policy: str
    policy_description: str | None
    spec: str | None
    volume: float
    seed: int
    customers: int
    periods: tuple[PeriodStaffing, ...]
    overall: ServiceFigures
    given_overall: ServiceFigures
    classes: dict[str, ServiceFigures]
    source: str

    @property
    def servers(self) -> int | Sequence[int] | dict[str, int | Sequence[int]]:
        """As a scenario takes them: a number, or one for each period. With pools, by pool."""
        return self.scenario.servers or {pool.name: pool.servers for pool in self.scenario.pools}


def period_rows(
    staffed: Scenario,
    counts: PeriodCounts,
    given: Indices,
    given_counts: PeriodCounts | None,
    erlang: tuple[Indices | None, Indices],
) -> tuple[PeriodStaffing, ...]:
    blank, (by_c, by_a) = [ServiceFigures()] * staffed.periods, erlang
    before = ServiceFigures.by_period(given_counts) if given_counts else blank
    starts = np.arange(staffed.periods) * (staffed.period or 0.0)
    return tuple(
        PeriodStaffing(
            start=float(starts[at]),
            clock=moment(staffed, starts[at]) if staffed.starts_at and staffed.cycle else None,
            arrival_rate=float(staffed.arrival_rates[at].sum()),
            servers=int(staffed.server_counts[at]),
            erlang_c=None if by_c is None else int(by_c[at]),
            erlang_a=int(by_a[at]),
            given_servers=int(given[at].sum()),
            figures=figures,
            given_figures=before[at],
        )
        for at, figures in enumerate(ServiceFigures.by_period(counts))
    )
