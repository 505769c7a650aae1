"""Figures that a hard limit bounds: a deadline, or the end of a day."""

import numpy as np
import pytest

import mcq_gym as m


@pytest.mark.parametrize(
    ("patience", "closes"),
    [
        (m.Deterministic(mean=2), None),
        (m.Deterministic(mean=1.37), None),
        (m.Uniform(low=1.99, high=2.01), None),
        (m.Empirical(values=[0.5, 2.01]), None),
        (None, True),
    ],
)
def test_no_percentile_passes_the_longest_possible_wait(patience, closes):
    only = m.CustomerClass(
        "a", arrival_rate=[200, 0] if closes else 9, service=[1], patience=patience
    )
    day = {"period": 1.005, "closes": True} if closes else {}
    scenario = m.Scenario(classes=[only], servers=1, **day)
    longest = scenario.cycle if closes else patience.inverse_survival(0)
    horizon = {} if closes else {"horizon": 30_000}
    result = m.benchmark(scenario, ["fcfs"], runs=4, percentiles=[99.9], **horizon)[0]
    for figures in (result.classes[0], result.overall):
        assert 0.97 * longest < figures.percentiles[0].wait <= longest


@pytest.mark.parametrize("days", [1, 30])
def test_occupancy_over_days_that_close_is_what_the_records_give(days):
    """A server who stays on after closing is busy, and on duty."""
    times = {"service": m.Lognormal(mean=1, scv=1), "patience": m.Exponential(mean=1)}
    classes = [m.CustomerClass(name, arrival_rate=[1, 2], **times) for name in "ab"]
    pools = [m.Pool("p", [1, 2], {"a": 1, "b": 0.5}), m.Pool("q", 2, {"b": 1})]
    scenario, horizon = m.Scenario(classes=classes, pools=pools, period=2, closes=True), 4 * days
    result = m.benchmark(scenario, ["fcfs"], runs=1, horizon=horizon)[0]
    served = m.records(scenario, "fcfs", horizon=horizon).dropna()
    start = served.arrival + served.wait
    closing = 4 * (start // 4 + 1)
    end = np.where(
        closing < horizon, start + served.service, np.minimum(start + served.service, horizon)
    )
    busy, overtime = end - start, np.maximum(end - closing, 0)
    for pool, shifts in zip(result.pools, (6, 8), strict=True):
        own = served.pool == pool.name
        assert pool.occupancy == pytest.approx(
            busy[own].sum() / (shifts * days + overtime[own].sum())
        )
    assert result.occupancy == pytest.approx(busy.sum() / (14 * days + overtime.sum()))
