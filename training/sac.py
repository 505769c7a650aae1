"""SAC shares out the servers of the linear scenario, with `gym.make` and Stable-Baselines3 alone.

python training/sac.py [STEPS]
"""

import sys

import gymnasium as gym
from stable_baselines3 import SAC

import mcq_gym

steps = int(sys.argv[1]) if len(sys.argv) > 1 else 10_000

env = gym.make("mcq_gym/Linear-v0", control="allocation", interval=0.25)
model = SAC(
    "MlpPolicy",
    env,
    gamma=0.9,  # ten intervals are a few service times
    ent_coef=0.02,
    batch_size=128,
    learning_rate=2e-3,
    policy_kwargs={"net_arch": [64, 64]},
    seed=0,
)
model.learn(steps)

policies = {"SAC": model, "target": "target", "random": "random"}
result = mcq_gym.benchmark("linear", policies, runs=20, horizon=100)
print(result)
