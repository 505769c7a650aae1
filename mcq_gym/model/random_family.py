"""A family of random systems, in which a seed names the same system for good.

Draws come from `random.Random.random`, whose sequence Python promises to keep, and every parameter
is rounded to three digits, which hides the last bits in which machines differ. Any change to what
is drawn, or to the order of the draws, needs a new version.
"""

import math
import random
from collections.abc import Sequence
from dataclasses import replace

from mcq_gym.errors import InputError, number, one_of, shown, whole_number
from mcq_gym.model.costs import PowerCost
from mcq_gym.model.distributions import (
    Distribution,
    Erlang,
    Exponential,
    Hyperexponential,
    Lognormal,
    Lomax,
    Uniform,
    Weibull,
)
from mcq_gym.model.fields import MAX_SERVERS
from mcq_gym.model.pools import Pool
from mcq_gym.model.scenario import CustomerClass, Scenario
from mcq_gym.numeric import rounded

Range = int | tuple[int, int]

TEST_SEEDS = range(1000)
"""Nothing that the package ships was trained on these."""
TRAINING_SEEDS = range(1000, 1_000_000_000)

SIZES = {
    "small": {"servers": (5, 300), "classes": (2, 8), "pools": (1, 4)},
    "large": {"servers": (200, 600), "classes": (10, 14), "pools": (1, 7)},
}
# Every pool could serve every class, and 64 by 64 is the limit on skills.
_MOST = {"servers": MAX_SERVERS // 2, "classes": 64, "pools": 64}


class Draws:
    """The few kinds of draw that the family needs, each from one uniform number."""

    def __init__(self, key: str) -> None:
        self._uniform = random.Random(key).random

    def between(self, low: float, high: float) -> float:
        return low + (high - low) * self._uniform()

    def spread(self, low: float, high: float) -> float:
        """Uniform in the logarithm."""
        return low * (high / low) ** self._uniform()

    def whole(self, low: int, high: int) -> int:
        return low + int((high - low + 1) * self._uniform())

    def chance(self, probability: float) -> bool:
        return self._uniform() < probability

    def exponential(self) -> float:
        return -math.log(1 - self._uniform())


def random_scenario(
    seed: int,
    size: str = "small",
    *,
    servers: Range | None = None,
    classes: Range | None = None,
    pools: Range | None = None,
    variety: float = 0.5,
    version: int = 1,
) -> Scenario:
    """A random system. The same arguments give the same one in every release, on every machine.

    Args:
        seed: Those below 1,000 are kept for testing: do not train on them.
        size: "small" is 5 to 300 servers, 2 to 8 classes and 1 to 4 pools. "large" is 200 to 600
            servers, 10 to 14 classes and 1 to 7 pools.
        servers, classes, pools: A number or a range (least, most), in place of the size's. There
            are never more pools than classes or servers. A schedule varies the servers about
            their number.
        variety: The chance that the system may have other distributions, concave costs, an urgent
            class, no idling or a schedule. At 0, all times are exponential, costs are linear or
            quadratic, and idling is allowed.
        version: Of the family. There is one so far.

    Example:
        >>> import mcq_gym
        >>> system = mcq_gym.random_scenario(7, classes=3, pools=2, servers=(20, 40))
        >>> system.name, system.class_names, system.pool_names
        ('random-small-7', ('c1', 'c2', 'c3'), ('p1', 'p2'))
    """
    seed = whole_number("seed", seed)
    whole_number("version", version, at_least=1, at_most=1)
    ranges = checked_ranges(size, servers, classes, pools, variety)
    draws = Draws(f"mcq-gym {version} {size} {seed}")
    system = _exponential_system(draws, **ranges)
    if draws.chance(variety):
        system = _varied(draws, system)
    return replace(system, name=f"random-{size}-{seed}")


def checked_ranges(
    size: str = "small",
    servers: Range | None = None,
    classes: Range | None = None,
    pools: Range | None = None,
    variety: float = 0,
) -> dict[str, tuple[int, int]]:
    """The least and most servers, classes and pools that `random_scenario` draws."""
    if number("variety", variety, at_least=0) > 1:
        raise InputError(f"variety is a chance, so it must be at most 1, got {variety:g}.")
    usual = SIZES[one_of("size", size, SIZES)]
    given = {"servers": servers, "classes": classes, "pools": pools}
    ranges = {key: _checked_range(key, usual[key] if r is None else r) for key, r in given.items()}
    fewest_pools = ranges["pools"][0]
    for key in ("servers", "classes"):
        if ranges[key][1] < fewest_pools:
            raise InputError(f"{fewest_pools} pools need at least as many {key}.")
        ranges[key] = max(ranges[key][0], fewest_pools), ranges[key][1]
    return ranges


def _checked_range(name: str, given: object) -> tuple[int, int]:
    ends = given if isinstance(given, tuple | list) else (given, given)
    if len(ends) != 2:
        raise InputError(f"{name} must be a number or a pair (least, most), got {shown(given)}.")
    least, most = (whole_number(name, end, at_least=1, at_most=_MOST[name]) for end in ends)
    if least > most:
        raise InputError(f"{name} must be (least, most), in that order, got {shown(given)}.")
    return least, most


def _tidy(value: float) -> float:
    return rounded(value, digits=3)


def _exponential_system(
    draws: Draws, servers: tuple[int, int], classes: tuple[int, int], pools: tuple[int, int]
) -> Scenario:
    total, count = round(draws.spread(*servers)), draws.whole(*classes)
    pool_count = draws.whole(pools[0], min(pools[1], count, total))
    homes = [i if i < pool_count else draws.whole(0, pool_count - 1) for i in range(count)]
    # Sums of three exponentials, over their total, are Dirichlet(3).
    weights = [math.fsum(draws.exponential() for _ in range(3)) for _ in homes]
    per_weight = total * draws.between(0.85, 1.2) / math.fsum(weights)
    loads = [weight * per_weight for weight in weights]
    members = [_exponential_class(draws, f"c{i + 1}", load) for i, load in enumerate(loads)]
    claims = [
        math.fsum(load for load, home in zip(loads, homes, strict=True) if home == pool)
        * draws.between(0.8, 1.2)
        for pool in range(pool_count)
    ]
    sizes = _apportioned(total, claims)
    if pool_count == 1:
        return Scenario(classes=members, servers=total, idling=True)
    teams = []
    for pool, size in enumerate(sizes):
        speeds = {
            member.name: 1.0 if home == pool else round(draws.between(0.5, 0.95), 2)
            for member, home in zip(members, homes, strict=True)
            if home == pool or draws.chance(0.5)
        }
        teams.append(Pool(f"p{pool + 1}", size, speeds))
    return Scenario(classes=members, pools=teams, idling=True)


def _exponential_class(draws: Draws, name: str, load: float) -> CustomerClass:
    service, coef, power = _tidy(draws.spread(0.3, 3)), draws.spread(0.1, 3), 1
    if draws.chance(0.4):
        coef, power = coef / (1 + math.sqrt(load)), 2
    return CustomerClass(
        name,
        arrival_rate=_tidy(load / service),
        service=Exponential(mean=service),
        patience=Exponential(mean=_tidy(service * draws.spread(0.2, 5))),
        holding_cost=PowerCost(coef=_tidy(coef), power=power),
        abandon_penalty=_tidy(draws.spread(0.3, 10)),
    )


def _apportioned(total: int, claims: Sequence[float]) -> list[int]:
    """Whole numbers of at least 1, nearly in proportion to `claims`, that add up to `total`."""
    quotas = [total * claim / math.fsum(claims) for claim in claims]
    sizes = [max(int(quota), 1) for quota in quotas]
    while excess := sum(sizes) - total:
        step = -1 if excess > 0 else 1
        movable = [pool for pool, size in enumerate(sizes) if size + step > 0]
        sizes[max(movable, key=lambda pool: step * (quotas[pool] - sizes[pool]))] += step
    return sizes


def _varied(draws: Draws, system: Scenario) -> Scenario:
    loads = system.loads[0].tolist()
    members = [_varied_class(draws, *pair) for pair in zip(system.classes, loads, strict=True)]
    if draws.chance(0.25) and len(members) > 2:
        lightest = loads.index(min(loads))
        members[lightest] = replace(members[lightest], urgent=True)
    system = replace(system, classes=members, idling=draws.chance(0.6))
    return _scheduled(draws, system) if draws.chance(0.3) else system


def _varied_class(draws: Draws, member: CustomerClass, load: float) -> CustomerClass:
    assert member.patience
    member = replace(member, patience=_patience(draws, member.patience.mean))
    if draws.chance(0.3):
        scv = _tidy(draws.spread(0.25, 2))
        member = replace(member, service=Lognormal(mean=member.service.mean, scv=scv))
    if draws.chance(0.2):
        member = replace(member, interarrival=Erlang(k=2, mean=1))
    if draws.chance(0.25):
        # At a queue of 1 + √load, its slope is that of a linear cost from the same range.
        coef = 2 * draws.spread(0.1, 3) * math.sqrt(1 + math.sqrt(load))
        member = replace(member, holding_cost=PowerCost(coef=_tidy(coef), power=0.5))
    return member


def _patience(draws: Draws, mean: float) -> Distribution:
    """Of about this mean. Three have rising hazards, two falling ones, and one does both."""
    shape, scv = _tidy(draws.between(1.5, 3)), _tidy(draws.spread(1.5, 4))
    others = (
        Erlang(k=round(shape), mean=mean),
        Weibull(shape=shape, scale=_tidy(mean / math.gamma(1 + 1 / shape))),
        Uniform(low=0, high=2 * mean),
        Lomax(shape=shape, scale=_tidy(mean * (shape - 1))),
        Hyperexponential(mean=mean, scv=scv),
        Lognormal(mean=mean, scv=scv),
    )
    return Exponential(mean=mean) if draws.chance(0.3) else others[draws.whole(0, len(others) - 1)]


def _scheduled(draws: Draws, system: Scenario) -> Scenario:
    """Demand peaks once a cycle, each class a little early or late. The staff partly follow."""
    periods, swing, following = draws.whole(4, 8), draws.between(0.1, 0.4), draws.between(0.5, 1)
    service = math.fsum(system.service_times.tolist()) / len(system.classes)

    def wave(mean: float, height: float, lag: float = 0.0) -> list[float]:
        turns = ((period + 0.5) / periods - lag for period in range(periods))
        return [mean * (1 - height * math.cos(2 * math.pi * turn)) for turn in turns]

    def staff(mean: int) -> list[int]:
        return [max(round(count), 1) for count in wave(mean, swing * following)]

    members = [
        replace(c, arrival_rate=tuple(map(_tidy, wave(rate, swing, draws.between(-0.1, 0.1)))))
        for c, rate in zip(system.classes, system.arrival_rates[0].tolist(), strict=True)
    ]
    sizes = list(map(staff, system.pool_sizes[0].tolist()))
    return replace(
        system,
        classes=members,
        servers=None if system.pools else sizes[0],
        pools=[replace(pool, servers=sizes[place]) for place, pool in enumerate(system.pools)],
        period=_tidy(service * draws.spread(3, 8)),
        closes=draws.chance(0.5),
    )
