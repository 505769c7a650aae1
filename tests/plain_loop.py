"""What a researcher would write to score a policy, to set beside `benchmark`."""

import warnings
from pathlib import Path

import gymnasium as gym
import pytest

import mcq_gym
from mcq_gym.measurement.drift import DriftWarning
from mcq_gym.measurement.seeds import run_seeds

DESK_FILE = Path(__file__).parent / "policies" / "desk.toml"
DESK = mcq_gym.load_scenario(DESK_FILE)
RUNS, HORIZON = 3, 1.2
KEYS = run_seeds(0, RUNS, "benchmark").tolist()


def environment(version=1, **settings):
    settings = {"horizon": HORIZON, "start": "empty"} | settings
    return gym.make("mcq_gym/Queue-v1", **{"scenario": DESK, "version": version} | settings)


def loop(env, new_policy):
    """The cost of each run. `new_policy()` gives a function of (observation, mask)."""
    costs, steps = [], 0
    for key in KEYS:
        observation, info = env.reset(options={"customers": key})
        policy, cost, ended = new_policy(), 0.0, False
        while not ended:
            action = policy(observation, info["action_mask"])
            observation, _, terminated, truncated, info = env.step(action)
            ended = terminated or truncated
            cost, steps = cost + info["cost"], steps + 1
        costs.append(cost / env.unwrapped.horizon)
    assert steps > 3 * RUNS
    return pytest.approx(costs, rel=1e-9)


def scored(policy, scenario=DESK, **settings):
    """The cost of each run, by `benchmark`."""
    settings = {"runs": RUNS, "horizon": HORIZON, "warmup": 0} | settings
    with warnings.catch_warnings(action="ignore", category=DriftWarning):
        warnings.filterwarnings("ignore", ".*masked")
        return mcq_gym.benchmark(scenario, [policy, "target"], **settings)[0].costs.tolist()
