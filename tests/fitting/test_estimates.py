"""What is fitted, against the truth that made the log."""

import math

import numpy as np
import pandas
import pytest
from fitting.logs import CALLS, make_calls, rows_of
from scipy import stats

import mcq_gym
from mcq_gym import CustomerClass, Deterministic, Exponential, Gamma, Lognormal, Scenario, Weibull
from mcq_gym.engine.simulation import Simulation
from mcq_gym.fitting.estimating.families import fit_patience, fit_service

TRUTH = Scenario(
    servers=12,
    classes=[
        CustomerClass(
            "weibull",
            arrival_rate=0.04,
            service=Lognormal(mean=180, scv=0.8),
            patience=Weibull(shape=1.6, scale=200),
        ),
        CustomerClass(
            "lognormal",
            arrival_rate=0.025,
            service=Gamma(mean=200, scv=0.4),
            patience=Lognormal(mean=250, scv=1.5),
        ),
    ],
)
HORIZON = 1.2e6


@pytest.fixture(scope="module")
def round_trip(tmp_path_factory):
    agent = mcq_gym.make_agent("fcfs", TRUTH)
    simulation = Simulation(TRUTH, observe=agent.observe, journal=True)
    simulation.reset([7])
    agent.drive(simulation, HORIZON)
    customers = simulation.customers()
    log = pandas.DataFrame(
        {
            "class": np.array(TRUTH.class_names)[customers.class_index],
            "arrival": pandas.to_datetime(1.7e9 + customers.arrived, unit="s").round("ms"),
            "wait": (customers.left - customers.arrived).round(3),
            "outcome": np.where(customers.served, "served", "abandoned"),
            "service": np.where(customers.served, customers.service.round(3), np.nan),
        }
    )
    path = tmp_path_factory.mktemp("round-trip") / "log.csv"
    log.to_csv(path, index=False)
    return log, mcq_gym.fit(path)


def standard_errors(family, truth, log):
    """Of (shape, scale), from the scores of the censored likelihood in SciPy's formulas."""
    waits, left = log["wait"].to_numpy() + 1e-9, (log["outcome"] == "abandoned").to_numpy()

    def likelihoods(shape, scale):
        frozen = family(shape, scale=scale)
        return np.where(left, frozen.logpdf(waits), frozen.logsf(waits))

    steps = np.diag(truth) * 1e-5
    scores = np.array([likelihoods(*(truth + s)) - likelihoods(*(truth - s)) for s in steps])
    scores /= 2 * steps.sum(axis=1, keepdims=True)
    return np.sqrt(np.diag(np.linalg.inv(scores @ scores.T)))


@pytest.mark.parametrize(
    ("kind", "family", "shape_and_scale"),
    [
        (0, stats.weibull_min, lambda d: np.array([d.shape, d.scale])),
        (1, stats.lognorm, lambda d: np.array([d.sigma, d.median])),
    ],
)
def test_a_round_trip_recovers_censored_patience(round_trip, kind, family, shape_and_scale):
    log, result = round_trip
    true, fitted = TRUTH.classes[kind], result.scenario.classes[kind]
    assert result.classes[kind].observed.p_abandon < 0.15
    assert type(fitted.patience) is type(true.patience)
    truth = shape_and_scale(true.patience)
    errors = standard_errors(family, truth, log[log["class"] == true.name])
    assert (errors < 0.03 * truth).all()
    assert (abs(shape_and_scale(fitted.patience) - truth) < 3.5 * errors).all()


def test_a_round_trip_recovers_arrivals_service_and_servers(round_trip):
    _, result = round_trip
    assert result.scenario.servers == 12
    assert result.scenario.period is None
    for true, fitted, seen in zip(
        TRUTH.classes, result.scenario.classes, result.classes, strict=True
    ):
        error = 1 / math.sqrt(seen.arrivals - seen.abandoned)
        assert fitted.arrival_rate == pytest.approx(true.arrival_rate, rel=3.5 * error)
        assert type(fitted.service) is type(true.service)
        assert fitted.service.mean == pytest.approx(true.service.mean, rel=3.5 * error)
        # The relative standard error of the scv is below 2 / √n in both families.
        assert fitted.service.scv == pytest.approx(true.service.scv, rel=7 * error)


def test_the_trial_matches_a_log_that_obeys_the_model(round_trip):
    log, result = round_trip
    for seen in result.classes:
        rows = log[log["class"] == seen.name]
        by_day = pandas.DataFrame(
            {"wait": rows["wait"], "waited": rows["wait"] > 0, "left": rows["service"].isna()}
        ).groupby(rows["arrival"].dt.date)
        gaps = abs(np.subtract(seen.simulated, seen.observed))
        assert (gaps < 4 * by_day.mean().sem()).all()


def test_patience_agrees_with_scipys_censored_fit():
    rng = np.random.default_rng(1)
    patience, offered = 90 * rng.weibull(2, 3000), rng.exponential(30, 3000)
    waits, left = np.minimum(patience, offered), patience < offered
    shape, _, scale = stats.weibull_min.fit(
        stats.CensoredData(waits[left], right=waits[~left]), floc=0
    )
    fitted = fit_patience(waits, left, step=1e-6)
    assert (fitted.shape, fitted.scale) == pytest.approx((shape, scale), rel=2e-3)


def test_waits_in_whole_minutes_do_not_bend_the_shape():
    rng = np.random.default_rng(2)
    patience, offered = 8 * rng.weibull(0.7, 40_000), rng.exponential(10, 40_000)
    fitted = fit_patience(np.minimum(patience, offered).round(), patience < offered, step=1)
    assert isinstance(fitted, Weibull)
    assert (fitted.shape, fitted.scale) == pytest.approx((0.7, 8), rel=0.04)


@pytest.mark.parametrize(
    ("truth", "family"),
    [
        (stats.expon(scale=50), Exponential),
        (stats.gamma(4, scale=10), Gamma),
        (stats.lognorm(0.9, scale=1e-3), Lognormal),
        (stats.weibull_min(3, scale=1e5), Weibull),
        (stats.uniform(60, 1e-9), Deterministic),
    ],
)
def test_service_gets_its_family_and_keeps_its_mean(truth, family):
    times = truth.rvs(4000, random_state=3)
    fitted = fit_service(times, step=0)
    assert type(fitted) is family
    assert fitted.mean == pytest.approx(times.mean(), rel=1e-3)


def test_counts_and_means_are_the_logs(clean):
    assert clean.rows == len(CALLS)
    assert [c.name for c in clean.classes] == ["Sales", "Café"]
    for seen in clean.classes:
        calls = [call for call in CALLS if call.kind == seen.name]
        assert (seen.arrivals, seen.abandoned) == (len(calls), sum(not c.served for c in calls))
        assert seen.mean_service == pytest.approx(np.mean([c.service for c in calls if c.served]))
        assert seen.observed.mean_wait == pytest.approx(np.mean([c.wait for c in calls]))


def test_rates_follow_the_open_hours_past_midnight_and_skip_closures(saved):
    calls = make_calls({22: 40, 23: 120, 24: 80, 25: 30}, days=[0, 1, 2, 5, 6], servers=4)
    calls = [c for c in calls if not (c.arrival.day == 12 and c.arrival.hour < 2)]
    result = mcq_gym.fit(saved(rows_of(calls)))
    assert result.open_hours == "22:00 to 2:00"
    assert result.scenario.period == 3600
    counts = [sum(c.arrival.hour == hour for c in calls) for hour in (22, 23, 0, 1)]
    rates = np.divide(counts, [5, 5, 4, 4]) / 3600
    assert result.scenario.arrival_rates.sum(axis=1) == pytest.approx(rates, rel=1e-3)
    assert result.scenario.servers == 4


def test_one_rate_is_over_the_open_hours(saved):
    scenario = mcq_gym.fit(saved(rows_of()), one_rate=True, servers=5).scenario
    assert (scenario.period, scenario.servers) == (None, 5)
    assert scenario.arrival_rates.sum() == pytest.approx(len(CALLS) / (9 * 3600), rel=1e-3)


@pytest.mark.parametrize(("minutes", "periods"), [(30, 6), (360, 1), (1440, 1)])
def test_other_periods(saved, minutes, periods):
    assert mcq_gym.fit(saved(rows_of()), period=minutes).scenario.periods == periods


def test_staffing_is_estimated_for_each_period(saved):
    calls = make_calls({8: 50}, days=6, servers=2) + make_calls({10: 140}, days=6, servers=6)
    result = mcq_gym.fit(saved(rows_of(calls)))
    assert result.servers_estimated
    assert result.scenario.servers[::2] == (2, 6)


def test_another_unit_scales_the_scenario(saved, clean):
    result = mcq_gym.fit(saved(rows_of(length=lambda s: repr(s / 60))), unit="minutes")
    assert (result.unit, result.scenario.period) == ("minutes", 60)
    assert result.scenario.loads == pytest.approx(clean.scenario.loads, rel=2e-3)
    assert result.classes[0].mean_service == pytest.approx(clean.classes[0].mean_service / 60)
    assert "read as seconds" in str(clean.notes) and "read as seconds" not in str(result.notes)


def test_arrivals_as_plain_numbers_give_one_rate(saved):
    rows = rows_of(moment=lambda time: (time - CALLS[0].arrival).total_seconds())
    result = mcq_gym.fit(saved(rows))
    assert (result.unit, result.scenario.period) == (None, None)
    assert result.scenario.arrival_rates.sum() == pytest.approx(len(CALLS) / rows[-1][1], rel=1e-3)


def test_classes_with_few_or_no_abandonments_fall_back(saved):
    base = CALLS[10]._replace(served=True, service=100)
    few = [base._replace(kind="few", wait=50)] * 9
    few += [base._replace(kind="few", wait=30, served=False)] * 2
    stoic = [base._replace(kind="stoic", wait=900)] * 8
    lucky = [base._replace(kind="lucky", wait=0)] * 4
    result = mcq_gym.fit(saved(rows_of(CALLS + few + stoic + lucky)))
    patience = {c.name: c.patience for c in result.scenario.classes}
    assert patience["few"] == Exponential(mean=(9 * 50 + 2 * 30) / 2)
    assert patience["stoic"] is None
    assert isinstance(patience["lucky"], Exponential)
    assert all(f'"{name}"' in str(result.notes) for name in ("few", "stoic", "lucky"))


def test_a_log_without_waits_or_abandonments(saved):
    result = mcq_gym.fit(saved(rows_of(make_calls({9: 20, 10: 20}, servers=50))))
    assert [c.patience for c in result.scenario.classes] == [None, None]
    assert "Nobody abandoned" in str(result.notes) and "Nobody waited" in str(result.notes)


@pytest.mark.parametrize("seed", range(12))
def test_any_small_log_gives_a_scenario_that_reloads(seed, saved, tmp_path):
    rng = np.random.default_rng(seed)
    per_hour = {int(hour): rng.choice([4, 12, 60]) for hour in rng.choice(24, rng.integers(1, 6))}
    calls = make_calls(
        per_hour,
        days=int(rng.integers(1, 4)),
        servers=int(rng.integers(1, 5)),
        patience=rng.choice([5, 200, 2000]),
        names="abcd",
        seed=seed,
        step=rng.choice([0.001, 1, 60]),
    )
    result = mcq_gym.fit(saved(rows_of(calls)))
    result.save(tmp_path / "out.toml")
    assert mcq_gym.load_scenario(tmp_path / "out.toml") == result.scenario
    assert sum(c.arrivals for c in result.classes) == len(calls)
    assert max(map(len, repr(result).splitlines())) <= 80
