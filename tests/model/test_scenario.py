import copy
import dataclasses
import math
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import mcq_gym as m

pytestmark = pytest.mark.filterwarnings("error")

UNIT = m.Exponential(mean=1)


def customers(name="a", **fields):
    return m.CustomerClass(name, **{"arrival_rate": 1, "service": UNIT, "patience": UNIT} | fields)


@pytest.mark.parametrize(
    "clone", [copy.copy, copy.deepcopy, lambda s: pickle.loads(pickle.dumps(s))]
)
def test_a_scenario_cannot_be_changed(clone):
    rates = [1, 2]
    original = m.Scenario(classes=[customers(arrival_rate=rates)], servers=2, period=1)
    scenario = clone(original)
    rates[0] = 9
    assert scenario == original and hash(scenario) == hash(original)
    assert scenario.arrival_rates.tolist() == [[1], [2]]
    only = scenario.classes[0]
    for part, field in [(scenario, "servers"), (only, "urgent"), (only.service, "mean")]:
        with pytest.raises(dataclasses.FrozenInstanceError):
            setattr(part, field, 1)
    with pytest.raises(ValueError, match="read-only"):
        scenario.arrival_rates[0, 0] = 5


def test_a_scipy_distribution_keeps_scenarios_equal_and_fixed():
    first, second, other = (customers(patience=stats.fisk(shape)) for shape in (3, 3, 4))
    assert first == second == pickle.loads(pickle.dumps(first)) != other
    assert hash(first) == hash(second)
    with pytest.raises(dataclasses.FrozenInstanceError):
        first.patience.mean = 1


@pytest.mark.parametrize("kind", [tuple, np.array, pd.Series, lambda v: range(v[0], v[-1] + 1)])
def test_lists_may_come_from_numpy_or_pandas(kind):
    def build(listed):
        values = listed([1, 2, 3])
        only = customers(arrival_rate=values, service=values, patience=m.Empirical(values=values))
        return m.Scenario(classes=[only], servers=values, period=1)

    assert build(kind) == build(list)


def test_numbers_and_flags_may_come_from_numpy():
    given = customers(arrival_rate=np.float32(2), urgent=np.True_, abandon_penalty=np.int8(1))
    assert given == customers(arrival_rate=2, urgent=True, abandon_penalty=1)
    assert given.urgent is True


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"arrival_rate": -1}, "arrival_rate must be at least 0, got -1."),
        ({"arrival_rate": math.nan}, "arrival_rate must be a finite number"),
        ({"arrival_rate": []}, "arrival_rate must list 1 to 2,016 periods"),
        ({"arrival_rate": np.ones((2, 2))}, "arrival_rate must be a number"),
        ({"arrival_rate": np.array(-1)}, "arrival_rate must be"),
        ({"abandon_penalty": -1}, "abandon_penalty must be at least 0"),
        ({"service": 3}, "service must be a distribution such as"),
        ({"service": np.array(3)}, "service must be a distribution such as"),
        ({"service": m.Exponential}, "service must be a distribution such as"),
        ({"service": stats.expon}, "service must be a distribution such as"),
        ({"service": stats.poisson(3)}, "service must be a distribution such as"),
        ({"service": stats.norm(5, 1)}, "service must not be negative"),
        ({"service": stats.gamma(-1)}, "service has parameters that scipy.stats does not accept"),
        ({"service": stats.gamma([1, 2])}, "service must be one distribution"),
        ({"service": m.Lomax(shape=1, scale=1)}, "service must have a finite mean."),
        ({"service": [0, 0]}, "service values must include a time above 0."),
        ({"patience": [1, math.nan]}, "patience values must be a finite number"),
        ({"holding_cost": 3}, "holding_cost must be a PowerCost"),
        ({"holding_cost": lambda q: q + 1}, "holding_cost must be 0 for an empty queue"),
        ({"holding_cost": lambda q: -q}, "holding_cost must be at least 0"),
        ({"holding_cost": lambda q: q * math.exp(-q)}, "holding_cost must never fall"),
        ({"holding_cost": lambda q: q * math.log(q)}, "holding_cost failed for a queue of 0"),
        ({"holding_cost": lambda q: None}, "holding_cost failed for a queue of 0"),
        ({"holding_cost": lambda: 0}, "holding_cost failed for a queue of 0"),
    ],
)
def test_a_bad_class_is_refused_by_name(fields, message):
    with pytest.raises(m.InputError) as caught:
        customers(**fields)
    assert str(caught.value).startswith(f'class "a": {message}')


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"classes": []}, "1 to 256 classes, got 0"),
        ({"classes": [customers(str(i)) for i in range(257)]}, "1 to 256 classes, got 257"),
        ({"classes": [customers(), customers()]}, 'duplicate class name "a"'),
        ({"classes": customers()}, "classes must be a list"),
        ({"servers": 1.5}, "servers must be a whole number"),
        ({"servers": True}, "servers must be a number"),
        ({"servers": 10**7}, "servers must be at most 1,000,000"),
        ({"servers": [1, 2], "period": 0}, "period must be above 0"),
        ({"classes": [customers(patience=None, arrival_rate=2)]}, '"a": customers never abandon'),
        (
            {"classes": [customers("u", urgent=True), customers(patience=None)]},
            "the 1 servers left by the urgent classes cannot carry",
        ),
    ],
)
def test_a_bad_scenario_is_refused(fields, message):
    with pytest.raises(m.InputError, match=message):
        m.Scenario(**{"classes": [customers()], "servers": 2} | fields)


def test_an_overload_within_a_cycle_is_allowed_if_the_cycle_can_carry_it():
    only = customers(patience=None, arrival_rate=[3, 0])
    assert m.Scenario(classes=[only], servers=2, period=1).cycle == 2


COSTS = [
    (m.PowerCost(coef=3, power=2), [0, 12, 108], [12, 36], "convex"),
    (m.PowerCost(coef=2), [0, 4, 12], [2, 2], "linear"),
    (m.PiecewiseLinearCost(points=[(2, 6), (4, 8)]), [0, 6, 10], [1, 1], "concave"),
    (m.PiecewiseLinearCost(points=[(1, 1), (3, 7), (4, 7)]), [0, 4, 7], [3, 0], "other"),
    (lambda q: q**3, [0, 8, 216], [12, 108], "convex"),
    (lambda q: min(q, 4), [0, 2, 4], [1, 0], "concave"),
]


@pytest.mark.parametrize(("given", "values", "slopes", "curvature"), COSTS)
def test_costs_and_their_slopes(given, values, slopes, curvature):
    cost = customers(holding_cost=given).holding_cost
    assert cost([0, 2, 6]) == pytest.approx(values)
    assert cost.slope([2, 6]) == pytest.approx(slopes, rel=1e-5)
    assert cost.curvature == curvature
    assert cost.scaled(10)([0, 20, 60]) == pytest.approx(np.multiply(values, 10))


@pytest.mark.parametrize("name", ["emergency-department", "mixed", "call-center"])
def test_scaling_multiplies_servers_arrivals_and_the_fluid_cost(name):
    scenario = m.load_scenario(name)
    larger = scenario.scaled(10)
    assert (larger.server_counts == 10 * scenario.server_counts).all()
    assert larger.arrival_rates == pytest.approx(10 * scenario.arrival_rates)
    assert m.solve(larger).cost == pytest.approx(10 * m.solve(scenario).cost, rel=1e-6)


@pytest.mark.parametrize("factor", [0, -1, math.nan, 1e5, 1e299])
def test_a_bad_scale_is_refused(factor):
    with pytest.raises(m.InputError, match="scale"):
        m.load_scenario("emergency-department").scaled(factor)
