"""The family of random systems: that it never changes, and that it is what its docs say."""

import hashlib

import numpy as np
import pytest

from mcq_gym import Exponential, InputError, random_scenario
from mcq_gym.model.random_family import SIZES, TEST_SEEDS
from mcq_gym.model.scenario_file import from_toml, to_toml


def numbers_of(system):
    classes = [
        (c.arrival_rate, c.service, c.patience, c.interarrival, c.holding_cost, c.abandon_penalty)
        for c in system.classes
    ]
    arrays = [part.tolist() for part in (*system.skills, system.pool_sizes, system.urgent)]
    return repr((classes, arrays, system.idling, system.period, system.closes))


@pytest.mark.parametrize(
    ("size", "digest"), [("small", "ef9eb3d2478a7b21"), ("large", "97363a54e3a91cf2")]
)
def test_a_seed_gives_the_system_that_it_always_gave(size, digest):
    text = "".join(numbers_of(random_scenario(s, size)) for s in TEST_SEEDS[:60])
    assert hashlib.sha256(text.encode()).hexdigest()[:16] == digest


@pytest.mark.parametrize("size", SIZES)
def test_without_variety_every_number_lies_in_its_range(size):
    for seed in range(60):
        system = random_scenario(seed, size, variety=0)
        counts = system.server_counts[0], len(system.classes), len(system.pool_names)
        for count, (least, most) in zip(counts, SIZES[size].values(), strict=True):
            assert least <= count <= most
        assert 0.845 <= system.loads.sum() / counts[0] <= 1.206
        assert system.idling and system.periods == 1 and not system.urgent.any()
        at_home = system.skills.speed == 1
        assert (system.skills.by_class(at_home * 1.0) == 1).all()
        assert (np.abs(system.skills.speed[~at_home] - 0.725) <= 0.2251).all()
        for c in system.classes:
            assert type(c.service) is type(c.patience) is Exponential
            assert 0.199 <= c.patience.mean / c.service.mean <= 5.03
            assert c.holding_cost.power in (1, 2) and 0.3 <= c.abandon_penalty <= 10


def test_the_family_holds_the_papers_shapes_and_each_can_be_saved():
    systems = [random_scenario(seed) for seed in range(120)]
    classes = [c for system in systems for c in system.classes]
    assert {c.patience.hazard_trend for c in classes} == {"constant", "rising", "falling", "other"}
    assert {c.holding_cost.curvature for c in classes} == {"linear", "convex", "concave"}
    assert {system.closes for system in systems} == {None, True, False}
    assert any(c.urgent for c in classes) and any(system.is_plain for system in systems)
    assert all(from_toml(to_toml(system)) == system for system in systems[:30])


def test_ranges_are_kept_even_where_they_are_tight():
    for seed in range(30):
        system = random_scenario(seed, servers=(1, 6), classes=(1, 9), pools=(4, 9), variety=0)
        assert 4 <= len(system.pools) <= min(system.server_counts[0], len(system.classes))
        assert system.server_counts[0] <= 6


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"seed": -1}, "seed must be at least 0"),
        ({"size": "big"}, "unknown size"),
        ({"servers": (9, 3)}, "in that order"),
        ({"servers": (1, 2, 3)}, "a number or a pair"),
        ({"classes": 1000}, "at most 64"),
        ({"classes": 2, "pools": 3}, "3 pools need at least as many classes"),
        ({"variety": 2}, "at most 1"),
        ({"version": 2}, "at most 1"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(InputError, match=message):
        random_scenario(**{"seed": 0} | arguments)
