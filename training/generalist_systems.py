"""The systems that `generalist` is trained on: the random family, and odder relatives of it.

Users' systems need not look like the family, so two in five of these stray from it on purpose.
"""

from dataclasses import replace

import numpy as np

import mcq_gym
from mcq_gym.model.random_family import TRAINING_SEEDS, Draws


def training_system(number: int) -> mcq_gym.Scenario:
    seed = TRAINING_SEEDS[number]
    draws = Draws(f"generalist {seed}")
    kind = draws.between(0, 1)
    if kind < 0.44:
        return mcq_gym.random_scenario(seed, variety=0.4)
    if kind < 0.48:
        return mcq_gym.random_scenario(seed, "large", variety=0.4)
    if kind < 0.58:  # as many skills as a large one, for a third of the events
        return mcq_gym.random_scenario(seed, "large", servers=(60, 200), variety=0.4)
    if kind < 0.76:  # the paper's queue, and as overloaded as the paper has it
        system = mcq_gym.random_scenario(
            seed, classes=(2, draws.whole(3, 16)), pools=1, variety=0.7
        )
        classes = system.classes
        if draws.chance(0.6):
            classes = _alike(draws, system, power=0.5 if draws.chance(0.5) else 1)
        return _busier(replace(system, classes=classes, idling=False), draws.between(1, 1.4))
    servers = (3, 12) if draws.chance(0.5) else (12, 200)
    system = mcq_gym.random_scenario(seed, servers=servers, classes=(2, 6), pools=(1, 3))
    system = _busier(system, draws.between(0.7, 1.15))
    classes = [
        _odd(draws, c, load) for c, load in zip(system.classes, system.loads[0], strict=True)
    ]
    try:
        return replace(system, classes=classes, idling=draws.chance(0.75))
    except mcq_gym.InputError:  # those who never leave do not fit
        return system


def _busier(system: mcq_gym.Scenario, factor: float) -> mcq_gym.Scenario:
    classes = [
        replace(c, arrival_rate=np.multiply(c.arrival_rate, factor).tolist())
        for c in system.classes
    ]
    return replace(system, classes=classes)


def _alike(draws: Draws, system: mcq_gym.Scenario, power: float) -> list[mcq_gym.CustomerClass]:
    """Classes with one shape of cost and much the same worth, whose order is hard to tell."""
    classes = []
    for c, load in zip(system.classes, system.loads[0], strict=True):
        coef = draws.spread(0.5, 2) * (1 + load) ** (1 - power) / c.patience.mean**power
        holding = mcq_gym.PowerCost(coef=coef * c.service.mean**power, power=power)
        penalty = draws.spread(0.1, 1) * c.service.mean
        classes.append(replace(c, holding_cost=holding, abandon_penalty=penalty))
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
