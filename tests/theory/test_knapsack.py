"""The knapsacks, against brute force and SciPy's solvers."""

import itertools

import numpy as np
import pytest
from scipy import optimize
from theory.systems import kind, system

import mcq_gym as m


def instance(seed):
    """Even seeds have small whole numbers, so ties and zero weights abound."""
    rng = np.random.default_rng(seed)
    size = rng.integers(1, 8)
    values, weights = rng.uniform(0, 6, (2, size))
    capacity = weights.sum() * [0, 1, 1.5, *rng.random(6)][seed % 9]
    if seed % 2 == 0:
        values, weights, capacity = np.floor(values), np.floor(weights), np.floor(capacity)
    return values, weights, capacity


def curved(value, weight, shape):
    """V(y): concave, linear, convex, or in three steps."""
    if shape == "steps":
        return lambda y: value * np.floor(3 * y / weight + 1e-9) / 3
    return lambda y: value * (y / weight) ** shape


def subsets(weights, capacity):
    for chosen in itertools.product([False, True], repeat=len(weights)):
        if (room := capacity - weights @ chosen) >= -1e-12:
            yield np.array(chosen), max(room, 0)


def check_packing(found, weights, capacity, divided):
    assert found.amounts == pytest.approx(found.shares * weights)
    assert ((found.shares >= 0) & (found.shares <= 1)).all()
    assert found.amounts.sum() <= capacity + 1e-9
    assert np.count_nonzero(found.shares % 1) <= divided


def test_zero_one_equals_brute_force():
    for values, weights, capacity in map(instance, range(300)):
        found = m.zero_one_knapsack(values, weights, capacity)
        check_packing(found, weights, capacity, 0)
        best = max(values @ chosen for chosen, _ in subsets(weights, capacity))
        assert (found.value, values @ found.shares) == pytest.approx((best, best))


def test_fractional_equals_the_linear_programme():
    for values, weights, capacity in map(instance, range(90)):
        best = -optimize.linprog(-values, [weights], [capacity], bounds=(0, 1)).fun
        for pack in (m.fractional_knapsack, m.fractional_zero_one_knapsack):
            found = pack(values, weights, capacity)
            check_packing(found, weights, capacity, 1)
            assert (found.value, values @ found.shares) == pytest.approx((best, best))


def test_fractional_zero_one_equals_brute_force():
    for seed in range(300):
        values, weights, capacity = instance(seed)
        weights = weights + 1
        shapes = np.random.default_rng(seed).integers(4, size=len(values))
        worth = list(map(curved, values, weights, [(0.4, 1, 3, "steps")[s] for s in shapes]))
        best = max(
            values @ chosen
            + max((worth[k](min(room, weights[k])) for k in np.flatnonzero(~chosen)), default=0)
            for chosen, room in subsets(weights, capacity)
        )
        found = m.fractional_zero_one_knapsack(worth, weights, capacity)
        check_packing(found, weights, capacity, 1)
        packed = sum(value(y) for value, y in zip(worth, found.amounts, strict=True))
        assert (found.value, packed) == pytest.approx((best, best))


def test_a_hundred_items():
    rng = np.random.default_rng(0)
    weights = rng.integers(50, 400, 100)
    values = weights * rng.uniform(0.8, 1.2, 100)
    best = optimize.milp(
        -values,
        constraints=(weights, 0, 10_000),
        integrality=1,
        bounds=(0, 1),
        options={"mip_rel_gap": 0},
    )
    assert m.zero_one_knapsack(values, weights, 10_000).value == pytest.approx(-best.fun)
    # Real weights take another algorithm, so the same problem in other units checks both.
    whole, real = (
        m.fractional_zero_one_knapsack(
            list(map(curved, values, weights * unit, [0.5, 2] * 50)), weights * unit, 10_000 * unit
        )
        for unit in (1, np.pi)
    )
    assert whole.value == pytest.approx(real.value, rel=1e-9)
    assert whole.value > -best.fun


def test_the_best_fixed_order_is_this_knapsack():
    loads, coefs = [7, 12, 5, 9], [3, 2, 4, 1]
    scenario = system(20, *(kind(f"c{i}", loads[i], 1, coefs[i], 0.5) for i in range(4)))

    def saving(load, coef):
        return lambda y: coef * (load**0.5 - (load - y) ** 0.5)

    packed = m.fractional_zero_one_knapsack(map(saving, loads, coefs), loads, 20)
    starved = np.sqrt(loads) @ coefs
    assert m.solve(scenario).best_order_cost == pytest.approx(starved - packed.value)


@pytest.mark.parametrize(
    "pack", [m.zero_one_knapsack, m.fractional_knapsack, m.fractional_zero_one_knapsack]
)
def test_edges_and_bad_input(pack):
    assert pack([], [], 5).value == 0
    assert pack([-1, 2], [1, 1], 5).shares.tolist() == [0, 1]
    assert pack([1, 1], [0.1, 0.2], 0.3).value == 2
    assert pack([3, 3], [2, 2], 2).shares.tolist() == [1, 0]
    assert pack([1, 2], [4e15, 6e15], 6e15).value == 2
    for arguments, message in [
        (([1], [1, 2], 1), "values lists 1 items, but weights lists 2"),
        (([1], [-1], 1), r"weights\[0\] must be at least 0"),
        (([np.nan], [1], 1), r"values\[0\] must be a finite number"),
        (([1], [1], -1), "capacity must be at least 0"),
        ((3, [1], 1), "values must be a list"),
        (([1] * 10_001, [1] * 10_001, 1), "at most 10,000 items"),
    ]:
        with pytest.raises(m.InputError, match=message):
            pack(*arguments)


def test_bad_value_functions():
    with pytest.raises(m.InputError, match="must be 0 for nothing packed"):
        m.fractional_zero_one_knapsack([lambda y: y + 1], [2], 1)
    with pytest.raises(m.InputError, match="never fall"):
        m.fractional_zero_one_knapsack([lambda y: y * (2 - y)], [2], 1)


def test_a_hopeless_knapsack_is_refused():
    weights = np.random.default_rng(0).uniform(1, 2, 200)
    with pytest.raises(m.InputError, match="too large to solve exactly"):
        m.zero_one_knapsack(weights, weights, 150)
