"""A rule's `predict` for one observation is a single compiled call, and agrees with a batch's."""

from concurrent.futures import ThreadPoolExecutor

import gymnasium as gym
import numpy as np
import pytest

from mcq_gym import make_agent
from mcq_gym.agents.compiled import RuleAgent


def visited(env, steps=150):
    (observation, info), generator, rows = env.reset(seed=0), np.random.default_rng(0), []
    for _ in range(steps):
        rows.append((observation, info["action_mask"]))
        observation, *_, info = env.step(generator.choice(np.flatnonzero(info["action_mask"])))
    return map(np.array, zip(*rows, strict=True))


@pytest.mark.parametrize(
    ("name", "rule", "settings"),
    [
        ("EmergencyDepartment-v1", "hybrid", {}),
        ("EmergencyDepartment-v1", "target", {"observe": "servers"}),
        ("Mixed-v0", "gcmuh-wait", {}),
        ("CallCenter-v1", "gcmuh", {}),
        ("SharedLine-v0", "tuned", {}),
        ("Warehouse-v1", "tuned", {}),
        ("Warehouse-v1", "fcfs", {}),
    ],
)
def test_one_observation_gets_the_action_that_it_gets_in_a_batch(name, rule, settings, monkeypatch):
    env = gym.make(f"mcq_gym/{name}", **settings)
    agent, (observations, masks) = make_agent(rule, env), visited(env)
    narrower = masks * np.random.default_rng(1).integers(2, size=masks.shape)
    for given in (None, masks, narrower):
        expected = agent.predict(observations, action_masks=given)[0].tolist()
        rows = zip(observations, [None] * len(masks) if given is None else given, strict=True)
        with monkeypatch.context() as patch:
            if given is masks and "Center" not in name:  # a shift may end with servers still busy
                patch.delattr(RuleAgent, "_choose_in")
            assert [agent.predict(row, action_masks=mask)[0] for row, mask in rows] == expected
    assert len(set(expected)) > 1


def test_threads_may_share_an_agent():
    env = gym.make("mcq_gym/SharedLine-v1")
    agent, (observations, _) = make_agent("gcmu", env), visited(env)
    expected = agent.predict(observations)[0].tolist() * 20
    with ThreadPoolExecutor(4) as threads:
        found = threads.map(lambda row: agent.predict(row)[0], np.tile(observations, (20, 1)))
    assert list(found) == expected
