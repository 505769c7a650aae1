"""Scores against a reference, and one figure over tasks and training seeds.

That figure is the geometric mean. The track `classic` keeps the interquartile mean and the
stratified bootstrap of Agarwal et al. (2021) and their rliable.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import stats

from mcq_gym.agents.base import GivenObservations
from mcq_gym.measurement.intervals import mean_and_half_width, ratio_and_half_width
from mcq_gym.numeric import Floats

_RESAMPLES = 10_000  # which puts the ends within about 1% of the interval's width


class Reference(NamedTuple):
    """The policy that scores 1 on a task, and its cost in each of the suite's runs."""

    policy: str
    costs: Floats


@dataclass(frozen=True, eq=False)
class TaskScore:
    """One entry on one task.

    Attributes:
        costs: Per unit time, by [training seed, run]. Infinite where a queue passed the limit.
        masked: The share of its choices that were masked actions.
    """

    costs: Floats
    reference: Reference
    masked: float

    @property
    def cost(self) -> float:
        return float(self.costs.mean())

    @property
    def scores(self) -> Floats:
        """By training seed, the reference's cost over its own."""
        with np.errstate(divide="ignore"):
            return self.reference.costs.mean() / self.costs.mean(axis=1)

    @property
    def score(self) -> float:
        """The mean over the training seeds."""
        return float(self.scores.mean())

    @property
    def score_ci(self) -> float:
        """How far other customers could move it: a 95% half-width over the paired runs."""
        if not np.isfinite(self.cost):
            return np.nan
        return ratio_and_half_width(self.reference.costs, self.costs.mean(axis=0))[1]


@dataclass(frozen=True, eq=False)
class EntryScore:
    """One policy or learning method, over the tasks.

    Attributes:
        trimmed: Whether its score is the interquartile mean, or else the geometric mean.
        training_events, started_from: What the entry stated of its training, if anything.
        observations: What a user's policy was given. More than one if its tasks or seeds differ.
    """

    name: str
    tasks: dict[str, TaskScore]
    trimmed: bool = True
    training_events: float | None = None
    started_from: str | None = None
    observations: tuple[GivenObservations, ...] = ()

    @property
    def scores(self) -> Floats:
        """By [training seed, task], as rliable takes them."""
        return np.column_stack([task.scores for task in self.tasks.values()])

    @property
    def average(self) -> str:
        return "interquartile mean" if self.trimmed else "geometric mean"

    @property
    def score(self) -> float:
        """The `average` over the tasks and training seeds."""
        return (interquartile_mean if self.trimmed else geometric_mean)(self.scores)

    @cached_property
    def interval(self) -> tuple[float, float]:
        """Its 95% interval over training seeds, which is NaN with only one."""
        return (stratified_interval if self.trimmed else geometric_interval)(self.scores)

    @property
    def worst_task(self) -> str:
        return min(self.tasks, key=lambda name: self.tasks[name].score)


def geometric_mean(scores: Floats) -> float:
    """To halve the cost of any one task raises it by the same factor. One 0 makes it 0."""
    return float(np.exp(np.log(scores).mean())) if scores.all() else 0.0


def geometric_interval(scores: Floats, level: float = 0.95) -> tuple[float, float]:
    """Student's interval for the geometric mean of scores by [seed, task].

    Each seed gives one sample: the mean logarithm of its scores. So it holds as well where one
    policy serves every task, and a bad seed lowers all its scores together.
    """
    if len(scores) < 2 or not (np.isfinite(scores) & (scores > 0)).all():
        return np.nan, np.nan
    mean, half_width = mean_and_half_width(np.log(scores).mean(axis=1), level)
    return float(np.exp(mean - half_width)), float(np.exp(mean + half_width))


def interquartile_mean(scores: Floats) -> float:
    """The mean of the middle half of all the scores, so that no one task or seed can carry it."""
    return float(stats.trim_mean(scores, 0.25, axis=None))


def stratified_interval(scores: Floats, level: float = 0.95) -> tuple[float, float]:
    """The percentile bootstrap interval of the interquartile mean of scores by [seed, task].

    Each task's seeds are drawn again on their own, as the tasks are fixed and only training is
    random. One seed says nothing of the spread, so its interval is undefined.
    """
    seeds, tasks = scores.shape
    if seeds < 2:
        return np.nan, np.nan
    drawn = np.random.default_rng(0).integers(seeds, size=(_RESAMPLES, seeds, tasks))
    means = stats.trim_mean(scores[drawn, np.arange(tasks)].reshape(_RESAMPLES, -1), 0.25, axis=1)
    low, high = np.quantile(means, [(1 - level) / 2, (1 + level) / 2])
    return float(low), float(high)
