"""MaskablePPO on the small scenario, with `gym.make` and Stable-Baselines3 alone.

python training/maskable_ppo.py [STEPS]
"""

import sys

import gymnasium as gym
from sb3_contrib import MaskablePPO
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

import mcq_gym

steps = int(sys.argv[1]) if len(sys.argv) > 1 else 300_000

envs = DummyVecEnv([lambda: gym.make("mcq_gym/Small-v0")] * 32)
model = MaskablePPO(
    "MlpPolicy",
    VecNormalize(envs, gamma=0.95),
    gamma=0.95,  # this system forgets a choice within about 20 steps
    n_steps=128,
    batch_size=512,
    n_epochs=4,
    learning_rate=1e-3,
    seed=0,
)
model.learn(steps)

policies = {"MaskablePPO": model, "priority": "priority", "random": "random"}
result = mcq_gym.benchmark("small", policies, runs=100, horizon=500)
print(result)
