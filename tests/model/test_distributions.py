"""Every family against `scipy.stats`: its formulas, and what the engine draws from it."""

import math

import numpy as np
import pytest
from scipy import integrate, stats

import mcq_gym as m
from mcq_gym.engine.simulation import Simulation

# Two phases that each carry half of the mean 2, with a second moment of (1 + 4) · 2².
FAST = (1 + math.sqrt(3 / 5)) / 2


class TwoPhases(stats.rv_continuous):
    def _sf(self, t):
        return FAST * np.exp(-FAST * t) + (1 - FAST) * np.exp(-(1 - FAST) * t)

    def _cdf(self, t):
        return 1 - self._sf(t)

    def _pdf(self, t):
        return FAST**2 * np.exp(-FAST * t) + (1 - FAST) ** 2 * np.exp(-(1 - FAST) * t)

    def _munp(self, n):
        return integrate.quad(lambda t: t**n * self._pdf(t), 0, np.inf)[0]


def lognormal(mean, scv):
    return stats.lognorm(math.sqrt(math.log(1 + scv)), scale=mean / math.sqrt(1 + scv))


TWINS = [
    (m.Exponential(rate=4), stats.expon(scale=0.25)),
    (m.Erlang(k=3, rate=2), stats.erlang(3, scale=1 / 6)),
    (m.Erlang(k=8, mean=2), stats.erlang(8, scale=0.25)),
    (m.Erlang(k=50, mean=5), stats.erlang(50, scale=0.1)),
    (m.Gamma(mean=3, scv=4), stats.gamma(0.25, scale=12)),
    (m.Gamma(mean=3, scv=0.4), stats.gamma(2.5, scale=1.2)),
    (m.Lognormal(mean=2, scv=3), lognormal(2, 3)),
    (m.Hyperexponential(mean=2, scv=4), TwoPhases(a=0)()),
    (m.Hyperexponential(mean=2, scv=1), stats.expon(scale=2)),
    (m.Weibull(shape=0.6, scale=2), stats.weibull_min(0.6, scale=2)),
    (m.Weibull(shape=3, scale=2), stats.weibull_min(3, scale=2)),
    (m.Lomax(shape=2.5, scale=3), stats.lomax(2.5, scale=3)),
    (m.Lomax(shape=1, scale=1), stats.lomax(1)),
    (m.Lomax(shape=0.5, scale=2), stats.lomax(0.5, scale=2)),
    (m.Uniform(low=1, high=4), stats.uniform(1, 3)),
    *[(frozen, frozen) for frozen in (stats.fisk(3), stats.pareto(0.8), stats.triang(0.3, 1, 2))],
]
each_twin = pytest.mark.parametrize(("given", "twin"), TWINS)


def as_patience(given):
    return m.CustomerClass("a", arrival_rate=1, service=[1], patience=given).patience


def drawn(size=40_000, **fields):
    """The journal of a class that arrives once per unit time and never waits for long."""
    only = m.CustomerClass("a", **{"arrival_rate": 1, "service": [0.001]} | fields)
    simulation = Simulation(m.Scenario(classes=[only], servers=512), journal=True)
    simulation.run(size)
    return simulation.customers()


@each_twin
def test_formulas_equal_scipys(given, twin):
    ours = as_patience(given)
    fractions = np.array([0.999, 0.9, 0.5, 0.1, 1e-3, 1e-6])
    times = twin.isf(fractions)
    assert ours.mean == pytest.approx(twin.mean())
    assert ours.survival(times) == pytest.approx(fractions, rel=1e-6)
    assert ours.inverse_survival(fractions) == pytest.approx(times, rel=1e-6)
    assert ours.hazard(times) == pytest.approx(twin.pdf(times) / twin.sf(times), rel=1e-6)
    for time in times[1:4]:
        area = integrate.quad(twin.sf, 0, time, points=[twin.support()[0]])[0]
        assert ours.limited_mean(time) == pytest.approx(area, rel=1e-6)


@each_twin
def test_the_ends_are_limits_and_never_nan(given, twin):
    ours = as_patience(given)
    assert ours.survival([0, np.inf]).tolist() == [1, 0]
    assert ours.inverse_survival([1, 0]) == pytest.approx(twin.support(), abs=1e-12)
    assert ours.limited_mean([0, np.inf]).tolist() == [0, ours.mean]
    assert (ours.hazard([0, 1e-300, 1e300, np.inf]) >= 0).all()


@each_twin
def test_the_hazards_trend_is_the_one_seen(given, twin):
    times = twin.isf(np.linspace(0.999, 0.001, 12))
    change = np.diff(np.log(twin.pdf(times) / twin.sf(times)))
    rises, falls = change.max() > 1e-9 or twin.support()[0] > 0, change.min() < -1e-9
    expected = [["constant", "falling"], ["rising", "other"]][bool(rises)][bool(falls)]
    assert as_patience(given).hazard_trend == expected


@each_twin
def test_draws_follow_scipys_distribution_into_the_tail(given, twin):
    journal = drawn(patience=given)
    samples = [journal.deadline - journal.arrived]
    if math.isfinite(twin.mean()):
        samples.append(drawn(service=given, arrival_rate=1).service)
        samples.append(np.diff(drawn(interarrival=given).arrived) * twin.mean())
    for sample in samples:
        # Differences of times lose the smallest values, so the lowest hundredth is one bin.
        edges = [0, 1e-3, 1e-2, *np.linspace(0.05, 0.95, 19), 0.99, 1]
        counts, _ = np.histogram(twin.sf(sample), edges)
        assert stats.chisquare(counts, np.diff(edges) * len(sample)).pvalue > 1e-4


def test_the_hyperexponential_has_the_scv_asked_for():
    twin = TwoPhases(a=0)
    assert twin.var() / twin.mean() ** 2 == pytest.approx(4)


def test_a_sample_is_drawn_from_evenly():
    values, counts = np.unique(drawn(service=[3, 0, 1, 1]).service, return_counts=True)
    assert values.tolist() == [0, 1, 3]
    assert stats.chisquare(counts, counts.sum() * np.array([0.25, 0.5, 0.25])).pvalue > 1e-4


def test_the_formulas_of_a_sample_and_a_constant():
    sample, constant = m.Empirical(values=[4, 1, 1, 2]), m.Deterministic(mean=2)
    assert sample.survival([0, 1, 3, 4]).tolist() == [1, 0.5, 0.25, 0]
    assert sample.inverse_survival([1, 0.5, 0.4, 0]).tolist() == [1, 1, 2, 4]
    assert sample.limited_mean([0.5, 3, 9]).tolist() == [0.5, 1.75, 2]
    assert constant.survival([1.9, 2]).tolist() == [1, 0]
    assert constant.limited_mean([1, 5]).tolist() == [1, 2]


def test_draws_are_independent_across_roles_classes_seeds_and_time():
    times = {"service": m.Exponential(mean=1), "patience": m.Exponential(mean=1)}
    classes = [m.CustomerClass(name, arrival_rate=1, **times) for name in "ab"]
    simulation = Simulation(m.Scenario(classes=classes, servers=64), 2, journal=True)
    simulation.reset([0, 1])
    simulation.run(21_000)
    series = []
    for copy, kind in np.ndindex(2, 2):
        own = simulation.customers(copy)
        own = own[own.class_index == kind]
        for draws in (np.diff(own.arrived, prepend=0), own.service, own.deadline - own.arrived):
            series += [draws[lag : lag + 20_000] for lag in (0, 1, 32)]
    correlations = np.corrcoef(series) - np.eye(len(series))
    assert abs(correlations).max() < 5 / math.sqrt(20_000)
