"""Finished measurements, as plain data. Tables, files and pages are made from these alone."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple, get_args

import numpy as np

from mcq_gym.agents.base import GivenObservations
from mcq_gym.errors import unknown
from mcq_gym.measurement.intervals import mean_and_half_width, ratio_and_half_width
from mcq_gym.measurement.settings import Settings
from mcq_gym.model.scenario import Scenario
from mcq_gym.numeric import Floats
from mcq_gym.theory.fluid.optimum import FluidOptimum

Measure = Literal["mean_wait", "p_abandon", "service_level"]


class Difference(NamedTuple):
    """A mean difference over paired runs, and the half-width of its 95% interval."""

    mean: float
    ci: float


class Percentile(NamedTuple):
    """`percent` of the customers wait no longer than `wait`, whether they are served or not."""

    percent: float
    wait: float
    ci: float


@dataclass(frozen=True)
class ClassResult:
    """One class under one policy, or all classes together.

    Each `_ci` is a 95% half-width. A figure per arrival is NaN if nobody arrived.

    Attributes:
        queue: The time average of Q.
        busy: The time average of B.
        p_wait: The share of arrivals who did not start at once.
        p_abandon: Abandonments per arrival.
        mean_wait: Time spent waiting per arrival, whether served or not.
        service_level: The share of arrivals who started within their class's `target_wait`.
            It is NaN without a target, and overall it covers the classes that have one.
        percentiles: Of the wait, where they were asked for.
        interruptions: Per arrival. It is 0 without preemption.
    """

    name: str
    queue: float
    queue_ci: float
    busy: float
    busy_ci: float
    p_wait: float
    p_abandon: float
    mean_wait: float
    p_abandon_ci: float
    mean_wait_ci: float
    service_level: float
    service_level_ci: float
    percentiles: tuple[Percentile, ...]
    interruptions: float = 0.0
    interruptions_ci: float = 0.0

    def __setstate__(self, stored: dict[str, object]) -> None:
        """What an earlier release did not measure is NaN in its pickles."""
        blank = dict.fromkeys(self.__dataclass_fields__, math.nan)
        none = {"percentiles": (), "interruptions": 0.0, "interruptions_ci": 0.0}
        vars(self).update(blank | none | stored)


class PoolResult(NamedTuple):
    """A pool's mean number of busy servers, and its busy time over its time on duty."""

    name: str
    busy: float
    busy_ci: float
    occupancy: float
    occupancy_ci: float


class SkillResult(NamedTuple):
    """The mean number of a pool's servers who are busy with one class."""

    pool: str
    class_name: str
    busy: float
    busy_ci: float


@dataclass(frozen=True, eq=False)
class PolicyResult:
    """One policy over all its runs.

    Attributes:
        aliases: Other rules that make the same choices on the scenario.
        paper: Whether it is one of the paper's rules, with the paper's options.
        description: A rule in words, or `None` for a network, a function or a table of actions.
        observations: What a user's own policy was shown, or `None` for a rule.
        spec: What follows `--policy` to run it again, or `None` for a Python object.
        cost: Per unit time, the mean of `costs`.
        cost_ci: The half-width of its 95% Student interval, which is infinite for one run.
        gap: cost / J* − 1, or NaN where J* is 0 or infinite.
        exact_gap: The same against the exact optimum, or NaN where that was not computed.
        occupancy: Busy server time over server time on duty.
        masked: The share of its actions that were not allowed, and were replaced.
        events: Arrivals, completions and abandonments simulated, warm-up included.
        seconds: Wall-clock time spent simulating.
        warning: What had not settled by the horizon, if anything.
        failure: Why a run could not finish. The cost is then infinite, and the rest NaN.
        costs: Of each run. Run i has the same customers under every policy.
        interrupts: Whether it makes the interruptions that the scenario allows.
    """

    name: str
    aliases: tuple[str, ...]
    paper: bool
    description: str | None = field(repr=False)
    observations: GivenObservations | None = field(default=None, kw_only=True, repr=False)
    spec: str | None = field(repr=False)
    cost: float
    cost_ci: float
    gap: float
    exact_gap: float
    occupancy: float
    occupancy_ci: float
    masked: float
    events: int
    seconds: float
    warning: str | None
    failure: str | None
    classes: tuple[ClassResult, ...] = field(repr=False)
    overall: ClassResult = field(repr=False)
    pools: tuple[PoolResult, ...] = field(repr=False)
    skills: tuple[SkillResult, ...] = field(repr=False)
    costs: Floats = field(repr=False)
    _is_one_order: bool = field(repr=False)  # of the classes, at all times
    _paths: Floats = field(repr=False)  # [time slice, (queue, busy), class]
    _arrivals: Floats = field(repr=False)  # [run, class]
    _sums: dict[Measure, Floats] = field(repr=False)  # likewise, before division by the arrivals
    _backlog: Floats = field(repr=False)  # by class, how much the queue grew in the mean run
    interrupts: bool = False

    def __setstate__(self, stored: dict[str, object]) -> None:
        """What an earlier release did not measure is NaN or empty in its pickles."""
        vars(self).update(stored)
        if "overall" not in stored:
            overall = object.__new__(ClassResult)
            overall.__setstate__({"name": "all"})
            by_run = np.full((len(self.costs), len(self.classes)), math.nan)
            vars(self).update(
                dict.fromkeys(("description", "spec", "failure")),
                **dict.fromkeys(("occupancy", "occupancy_ci", "masked"), math.nan),
                **{"overall": overall, "pools": (), "skills": (), "_is_one_order": False},
                **{"_arrivals": by_run, "_backlog": by_run[0]},
                _sums=dict.fromkeys(get_args(Measure), by_run),
            )


def paired_change(
    policy: PolicyResult, other: PolicyResult, measure: Measure, classes: Sequence[int]
) -> Difference:
    """A measure over these classes under `policy`, less the same under `other`."""
    changes = (policy._sums[measure] - other._sums[measure])[:, list(classes)].sum(axis=1)
    arrivals = policy._arrivals[:, list(classes)].sum(axis=1)
    return Difference(*ratio_and_half_width(changes, arrivals))


Which = str | int | PolicyResult


@dataclass(frozen=True, eq=False, repr=False)
class Findings:
    """Policies measured on the same customers. Index it by a policy's name or place.

    Attributes:
        settings: The `runs`, `horizon`, `warmup`, `seed` and `percentiles` that were used.
        optimum: The fluid optimum, as `solve` gives it.
        exact_cost: The least long-run cost of any policy, where that is cheap to compute.
        reference: The cheapest of the paper's rules that were run. If none was asked for, they
            are run aside where that is cheap, and the best is here but not in `policies`.
        warnings: Reasons to doubt a figure or the ranking.
    """

    scenario: Scenario
    settings: Settings
    optimum: FluidOptimum
    exact_cost: float | None
    policies: tuple[PolicyResult, ...]
    reference: PolicyResult | None
    warnings: tuple[str, ...] = ()
    _by_default: bool = False  # whether the user left the choice of policies to us

    @property
    def fluid_cost(self) -> float:
        """J*."""
        return self.optimum.cost

    @property
    def best(self) -> PolicyResult:
        """The policy with the least cost."""
        return min(self.policies, key=lambda policy: policy.cost)

    def __iter__(self) -> Iterator[PolicyResult]:
        return iter(self.policies)

    def __len__(self) -> int:
        return len(self.policies)

    def __getitem__(self, which: Which) -> PolicyResult:
        if isinstance(which, PolicyResult):
            return which
        if not isinstance(which, str):
            return self.policies[which]
        known = [*filter(None, [self.reference]), *self.policies]
        by_name = {alias: p for p in known for alias in p.aliases} | {p.name: p for p in known}
        if which not in by_name:
            raise unknown("policy", which, by_name)
        return by_name[which]

    def difference(self, policy: Which, other: Which | None = None) -> Difference:
        """The cost of `policy` less that of `other`, by default `reference` (NaN without one).

        Runs are compared in pairs, so the interval is narrower than the two costs' own suggest.
        """
        baseline = self.reference if other is None else self[other]
        with np.errstate(invalid="ignore"):  # both may be infinite
            differences = self[policy].costs - (math.nan if baseline is None else baseline.costs)
        return Difference(*mean_and_half_width(differences))
