"""Rollouts of `gcmu` on `reserve`, beside that rule and the optimum on the same customers.

python baselines/rollouts.py
"""

import itertools
from collections.abc import Callable

import gymnasium
import numpy as np

import mcq_gym
from mcq_gym.measurement.intervals import mean_and_half_width
from mcq_gym.numeric import Singles

EPISODES, HORIZON = 40, 500
ENV = gymnasium.make("mcq_gym/Reserve-v1", horizon=HORIZON)
RULE, OPTIMAL = (mcq_gym.make_agent(name, ENV) for name in ("gcmu", "optimal"))
FORK_SEEDS = itertools.count()


def by_rollouts(_: Singles) -> object:
    costs = mcq_gym.rollout_costs(ENV, RULE, horizon=3, futures=48, seed=next(FORK_SEEDS))
    return costs.mean(axis=1).argmin()


def episode_cost(choose: Callable[[Singles], object], seed: int) -> float:
    observation, truncated = ENV.reset(seed=seed)[0], False
    while not truncated:
        observation, _, _, truncated, info = ENV.step(choose(observation))
    return info["cost_rate"]


def main() -> None:
    policies = {
        "`gcmu`": lambda observation: RULE.predict(observation)[0],
        "Rollouts of `gcmu`": by_rollouts,
        "`optimal`": lambda observation: OPTIMAL.predict(observation)[0],
    }
    costs = [[episode_cost(each, seed) for seed in range(EPISODES)] for each in policies.values()]
    print("| Policy | Cost | Less the cost of rollouts |\n|---|---:|---:|")
    for name, own in zip(policies, np.array(costs), strict=True):
        cells = ["{:.2f} ± {:.2f}".format(*mean_and_half_width(x)) for x in (own, own - costs[1])]
        print(f"| {name} | {cells[0]} | {'' if policies[name] is by_rollouts else cells[1]} |")


if __name__ == "__main__":
    main()
