"""Figures that a hard limit bounds: a deadline, or the end of a day."""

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
