"""The systems that `generalist` is trained on: the random family, and odder relatives of it.

Users' systems need not look like the family, so two in three of these stray from it on purpose.
"""

from dataclasses import replace

import numpy as np

import mcq_gym
from mcq_gym.model.random_family import TRAINING_SEEDS, Draws


def training_system(number: int) -> mcq_gym.Scenario:
    seed = TRAINING_SEEDS[number]
    draws = Draws(f"generalist {seed}")
    place = np.searchsorted(np.cumsum(list(SHARES.values())), draws.between(0, 1))
    return list(SHARES)[place](draws, seed)


def polishing_system(number: int) -> mcq_gym.Scenario:
    """One in three has many pools and little waiting, where a poor route multiplies the cost."""
    if number % 3:
        return training_system(number)
    seed = TRAINING_SEEDS[number]
    draws = Draws(f"generalist {seed}")
    if draws.chance(0.6):
        return _teams(draws, seed, classes=(5, 12), pools=(4, 7))
    system = mcq_gym.random_scenario(seed, "large", servers=(100, 450), pools=(3, 7))
    return replace(system, idling=False)


def _small(_: Draws, seed: int) -> mcq_gym.Scenario:
    return mcq_gym.random_scenario(seed, variety=0.4)


def _large(draws: Draws, seed: int) -> mcq_gym.Scenario:
    """Most have a third of the servers, which gives as many skills for fewer events."""
    servers = (200, 600) if draws.chance(0.35) else (60, 200)
    return mcq_gym.random_scenario(seed, "large", servers=servers)


def _papers_queue(draws: Draws, seed: int) -> mcq_gym.Scenario:
    """One pool without idling, and as overloaded as the paper has it."""
    most = draws.whole(3, 16) if draws.chance(0.5) else 4
    system = mcq_gym.random_scenario(seed, classes=(2, most), pools=1, variety=0.85)
    classes = system.classes
    if draws.chance(0.7):
        powers = [0.5, 1, 2] if draws.chance(0.5) else [0.5 if draws.chance(0.5) else 1]
        classes = _alike(draws, system, powers)
    return _busier(replace(system, classes=classes, idling=False), draws.between(1, 1.7))


def _teams(draws: Draws, seed: int, **ranges: tuple[int, int]) -> mcq_gym.Scenario:
    """Pools that need each other's help, often with time to spare, so that routing matters most."""
    most = draws.whole(3, 12) if draws.chance(0.65) else 3
    ranges = {"servers": (20, 550), "classes": (2, most), "pools": (2, 7)} | ranges
    system = mcq_gym.random_scenario(seed, variety=0.25, **ranges)
    density, slowest_help, slowest_pace = (min(draws.between(a, 1.3), 1) for a in (0, 0.5, 0.4))
    pools = []
    for pool in system.pools:
        pace = draws.between(slowest_pace, 1)
        speeds = {
            name: pace * (1 if pool.skills.get(name) == 1 else draws.between(slowest_help, 1))
            for name in system.class_names
            if pool.skills.get(name) == 1 or draws.chance(density)
        }
        servers = np.ceil(np.multiply(pool.servers, draws.spread(0.7, 1.4) / pace)).astype(int)
        pools.append(replace(pool, skills=speeds, servers=servers.tolist()))
    classes = system.classes
    if draws.chance(0.6):
        classes = _alike(draws, system, [1]) if draws.chance(0.4) else _variations(draws, system)
    system = replace(system, pools=pools, classes=classes, idling=draws.chance(0.6))
    return _at_load(system, 1 + draws.between(-3, 1) / np.sqrt(system.server_counts.mean()))


def _one_trade(draws: Draws, seed: int) -> mcq_gym.Scenario:
    """Any server can take any class, but the pools work at different paces."""
    system = mcq_gym.random_scenario(
        seed, servers=(30, 500), classes=(2, draws.whole(2, 6)), pools=(2, 3), variety=0.1
    )
    paces = [draws.between(0.5, 1) for _ in system.pools]
    pools = [
        replace(pool, skills=dict.fromkeys(system.class_names, pace))
        for pool, pace in zip(system.pools, paces, strict=True)
    ]
    classes = _variations(draws, system) if draws.chance(0.75) else system.classes
    system = replace(system, pools=pools, classes=classes, idling=draws.chance(0.7))
    return _at_load(system, 1 + draws.between(-1.5, 0.7) / np.sqrt(system.server_counts.mean()))


def _nobody_leaves(draws: Draws, seed: int) -> mcq_gym.Scenario:
    system = mcq_gym.random_scenario(seed, servers=(3, 120), classes=(2, 6), pools=(1, 3))
    system = _at_load(system, draws.between(0.75, 0.96))
    classes = [replace(c, patience=None) for c in system.classes]
    if draws.chance(0.15):
        classes[0] = replace(classes[0], holding_cost=mcq_gym.PowerCost(coef=0))
    return _if_stable(system, classes, draws.chance(0.5))


def _odd_classes(draws: Draws, seed: int) -> mcq_gym.Scenario:
    servers = (3, 12) if draws.chance(0.5) else (12, 200)
    system = mcq_gym.random_scenario(seed, servers=servers, classes=(2, 6), pools=(1, 3))
    system = _busier(system, draws.between(0.7, 1.15))
    classes = [
        _odd(draws, c, load) for c, load in zip(system.classes, system.loads[0], strict=True)
    ]
    return _if_stable(system, classes, draws.chance(0.75))


def _few_seats(draws: Draws, seed: int) -> mcq_gym.Scenario:
    """Waiting is free until a queue outgrows its seats, and abandoning costs little."""
    system = mcq_gym.random_scenario(
        seed, servers=(3, 30), classes=(2, 5), pools=(1, 2), variety=0.1
    )
    classes, penalty = [], draws.spread(0.03, 0.5)
    for c, load in zip(system.classes, system.loads[0], strict=True):
        seats = max(round((0.5 + np.sqrt(load)) * draws.between(0.5, 1.2)), 1)
        step = draws.spread(3, 20)
        last = step * (1 if draws.chance(0.6) else draws.between(1, 2))
        holding = mcq_gym.PiecewiseLinearCost(
            points=[(seats, 0), (seats + 1, step), (seats + 2, last)]
        )
        classes.append(
            replace(c, holding_cost=holding, abandon_penalty=penalty * c.abandon_penalty)
        )
    return replace(system, classes=classes, idling=draws.chance(0.8))


SHARES = {
    _small: 0.2,
    _large: 0.16,
    _papers_queue: 0.11,
    _teams: 0.2,
    _one_trade: 0.11,
    _nobody_leaves: 0.04,
    _odd_classes: 0.12,
    _few_seats: 0.06,
}


def _if_stable(
    system: mcq_gym.Scenario, classes: list[mcq_gym.CustomerClass], idling: bool
) -> mcq_gym.Scenario:
    try:
        return replace(system, classes=classes, idling=idling)
    except mcq_gym.InputError:  # those who never leave do not fit
        return system


def _at_load(system: mcq_gym.Scenario, load: float) -> mcq_gym.Scenario:
    """The load is a share of what the servers could do, each at its best speed."""
    best = [max(pool.skills.values()) for pool in system.pools] or [1]
    capacity = system.pool_sizes.mean(axis=0) @ best
    return _busier(system, load * capacity / system.loads.sum(axis=1).mean())


def _busier(system: mcq_gym.Scenario, factor: float) -> mcq_gym.Scenario:
    classes = [
        replace(c, arrival_rate=np.multiply(c.arrival_rate, factor).tolist())
        for c in system.classes
    ]
    return replace(system, classes=classes)


def _alike(
    draws: Draws, system: mcq_gym.Scenario, powers: list[float]
) -> list[mcq_gym.CustomerClass]:
    """Classes of much the same worth, whose order is hard to tell."""
    classes, spread, penalised = [], draws.between(1.05, 2.5), draws.chance(0.7)
    for c, load in zip(system.classes, system.loads[0], strict=True):
        power = powers[draws.whole(0, len(powers) - 1)]
        coef = draws.spread(1 / spread, spread) * (1 + load) ** (1 - power) / c.patience.mean**power
        holding = mcq_gym.PowerCost(coef=coef * c.service.mean**power, power=power)
        penalty = draws.spread(0.1, 1) * c.service.mean * penalised
        classes.append(replace(c, holding_cost=holding, abandon_penalty=penalty))
    return classes


def _variations(draws: Draws, system: mcq_gym.Scenario) -> list[mcq_gym.CustomerClass]:
    """Classes that differ from the first only a little, as one firm's calls may."""
    first, spread, classes = system.classes[0], draws.between(1, 1.5) ** 2, []
    for c in system.classes:
        slower, patience, worth = (draws.spread(1 / spread, spread) for _ in range(3))
        service = slower * first.service.mean
        varied = replace(
            c,
            arrival_rate=np.multiply(c.arrival_rate, c.service.mean / service).tolist(),
            service=mcq_gym.Exponential(mean=service),
            patience=mcq_gym.Exponential(mean=patience * first.patience.mean),
            holding_cost=mcq_gym.PowerCost(coef=worth * float(first.holding_cost(1))),
            abandon_penalty=worth * first.abandon_penalty,
        )
        classes.append(varied)
    return classes


def _odd(draws: Draws, c: mcq_gym.CustomerClass, load: float) -> mcq_gym.CustomerClass:
    """With deadlines or great patience, other shapes of cost, and a wider spread of costs."""
    service, usual_queue, worth = c.service.mean, 1 + np.sqrt(load), draws.spread(0.3, 3)
    patience, holding, coef = c.patience, c.holding_cost, worth * draws.spread(0.1, 3)
    if draws.chance(0.2):
        patience = mcq_gym.Deterministic(mean=service * draws.spread(0.2, 5))
    elif draws.chance(0.2):
        family = mcq_gym.Deterministic if draws.chance(0.5) else mcq_gym.Exponential
        patience = family(mean=service * draws.spread(10, 2000)) if draws.chance(0.7) else None
        holding, coef = mcq_gym.PowerCost(coef=coef * draws.spread(0.001, 0.3)), coef / 100
    if draws.chance(0.15) and patience:
        holding = mcq_gym.PowerCost(coef=0)
    elif draws.chance(0.2):
        power = draws.between(1.5, 3)
        holding = mcq_gym.PowerCost(coef=coef / usual_queue ** (power - 1), power=power)
    elif draws.chance(0.1):
        bend, step = round(usual_queue * draws.between(0.5, 1.5)), 5 * coef * usual_queue
        last = step * draws.between(1, 2) if draws.chance(0.5) or not patience else step
        points = [(bend, 0), (bend + 1, step), (bend + 2, last)]
        holding = mcq_gym.PiecewiseLinearCost(points=points)
    penalty = 0 if draws.chance(0.1) and holding(1e3) else worth * c.abandon_penalty
    return replace(c, patience=patience, holding_cost=holding, abandon_penalty=penalty)
