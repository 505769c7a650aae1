"""Random contact centres, which test `generalist` away from the systems that it was trained on.

They share no code with `random_scenario`. Times are in minutes. Each team has a few call types, and
a pace of its own on all of them. The teams are sized by chance, and not to fit the calls.
"""

import numpy as np

import mcq_gym as m


def contact_centre(seed: int) -> m.Scenario:
    random = np.random.default_rng([seed, 22])
    count = int(random.integers(2, 13))
    teams = int(random.integers(1, min(count, 6) + 1))
    agents = int(np.exp(random.uniform(np.log(8 * teams), np.log(500))))
    takes = random.random((teams, count)) < random.uniform(0.15, 0.8)
    takes[random.permutation(np.resize(np.arange(teams), count)), np.arange(count)] = True
    volumes = random.lognormal(0, 0.9, count)
    loads = volumes / volumes.sum() * agents * random.uniform(0.8, 1.15)
    claims = (takes / takes.sum(axis=0)) @ loads * random.lognormal(0, 0.3, teams)
    sizes = np.maximum(np.round(claims / claims.sum() * agents), 2).astype(int)
    names = [f"type-{number + 1}" for number in range(count)]
    pools = []
    for team, size in enumerate(sizes.tolist()):
        speeds = random.uniform(0.8, 1.25) * random.lognormal(0, 0.08, count)
        skills = {names[c]: round(float(speeds[c]), 2) for c in np.flatnonzero(takes[team])}
        pools.append(m.Pool(f"team-{team + 1}", size, skills))
    spread = random.uniform(0.1, 1)  # of what a call is worth, in its logarithm
    classes = [_calls(random, *pair, spread) for pair in zip(names, loads.tolist(), strict=True)]
    idling = bool(random.random() < 0.6)
    return m.Scenario(name=f"centre-{seed}", classes=classes, pools=pools, idling=idling)


def _calls(random: np.random.Generator, name: str, load: float, spread: float) -> m.CustomerClass:
    talk, patience = random.lognormal(np.log(5), 0.4), random.lognormal(np.log(6), 0.8)
    worth = random.lognormal(0, spread)
    shapes = (
        m.Exponential(mean=patience),
        m.Hyperexponential(mean=patience, scv=2.5),
        m.Erlang(k=2, mean=patience),
    )
    return m.CustomerClass(
        name,
        arrival_rate=load / talk,
        service=m.Lognormal(mean=talk, scv=random.uniform(0.4, 1.5)),
        patience=shapes[random.integers(3)],
        holding_cost=m.PowerCost(coef=0.4 * worth),
        abandon_penalty=worth * random.choice([0, 2, 8]),
    )
