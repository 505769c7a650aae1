"""Users' policies under control by priorities: their costs, and their files."""

from pathlib import Path

import gymnasium
import numpy as np
import pytest

import mcq_gym as m

pytest.importorskip("sb3_contrib")

import torch
from stable_baselines3 import PPO, SAC, TD3
from stable_baselines3.common.vec_env import VecNormalize

from mcq_gym.measurement.seeds import run_seeds

SCENARIO, HORIZON = "cross-trained", 60
SETTINGS = {"control": "priority", "interval": 0.4}
STORED = Path(__file__).with_name("cross-trained.priority.format-3.npz")


def make(**settings):
    return gymnasium.make("mcq_gym/CrossTrained-v1", **SETTINGS | settings)


def benchmarked(policy, where=SCENARIO):
    return m.benchmark(where, [policy], runs=3, warmup=0, horizon=HORIZON, jobs=1)[0].costs


def looped(act):
    env, rates = make(start="empty", horizon=HORIZON), []
    for customers in run_seeds(0, 3, "benchmark").tolist():
        (seen, info), ended = env.reset(options={"customers": customers}), False
        while not ended:
            seen, _, _, ended, info = env.step(act(seen))
        rates.append(info["cost_rate"])
    return rates


def lively(network):
    """Weights large enough that the actions follow the state, and sometimes pass their bounds."""
    generator = torch.Generator().manual_seed(0)
    for part in network.parameters():
        torch.nn.init.normal_(part, std=0.4, generator=generator)
    return network


pytestmark = pytest.mark.filterwarnings("ignore:.*settled", "ignore:.*too short")


@pytest.mark.parametrize("algorithm", [PPO, SAC, TD3])
def test_a_model_its_zip_and_its_policy_file_cost_what_the_loop_does(algorithm, tmp_path):
    model = algorithm("MlpPolicy", make(), policy_kwargs={"net_arch": [8]}, seed=0)
    lively(model.policy)
    model.save(tmp_path / "model.zip")
    m.save_policy(m.make_agent(model, SCENARIO), tmp_path / "policy.npz")
    expected = looped(lambda seen: model.predict(seen, deterministic=True)[0])
    for policy in (model, tmp_path / "model.zip", tmp_path / "policy.npz"):
        assert benchmarked(policy) == pytest.approx(expected)


def test_a_policy_file_keeps_the_normalisation(tmp_path):
    envs = VecNormalize(m.make_sb3_vec_env(SCENARIO, 2, version=1, **SETTINGS))
    model = PPO("MlpPolicy", envs, n_steps=32, n_epochs=1, seed=0).learn(64)
    lively(model.policy)
    m.save_policy(m.make_agent(model, envs), tmp_path / "policy.npz")
    expected = looped(lambda seen: model.predict(envs.normalize_obs(seen), deterministic=True)[0])
    assert benchmarked(tmp_path / "policy.npz") == pytest.approx(expected)


def test_a_torch_module_can_be_saved_and_a_function_is_scored(tmp_path):
    env = make()
    layers = torch.nn.Linear(env.observation_space.shape[0], 4), torch.nn.Tanh()
    module = lively(torch.nn.Sequential(*layers))
    weight, bias = (part.detach().numpy() for part in module.parameters())

    def act(seen):
        return np.tanh(weight @ seen + bias)

    m.save_policy(m.make_agent(module, env), tmp_path / "policy.npz")
    assert benchmarked(tmp_path / "policy.npz") == pytest.approx(looped(act))
    assert benchmarked(act, env) == pytest.approx(looped(act))


def test_a_stored_file_keeps_its_control_its_interval_and_its_actions():
    agent = m.make_agent(STORED, SCENARIO)
    assert (agent.control, agent.interval, agent.version) == ("priority", 0.4, 1)
    with np.load(STORED) as arrays:
        expected = np.tanh(arrays["weight_0"] @ np.full(10, 0.5) + arrays["bias_0"])
    assert agent.predict(np.full(10, 0.5))[0] == pytest.approx(expected, abs=1e-6)
    with pytest.raises(m.InputError, match='acts by control="priority"'):
        m.make_agent(STORED, gymnasium.make("mcq_gym/CrossTrained-v1"))


def test_the_suite_scores_a_policy_that_sets_priorities_as_it_does_the_rule():
    env = gymnasium.make("mcq_gym/ContactCenter-v1", control="priority")
    rule = "priority:orders,cancellations"
    action = m.make_agent(rule, env).action
    agent = m.make_agent(lambda seen: np.tile(action, (len(seen), 1)), env, batched=True)
    ours, theirs = (
        m.score_suite({"contact-center": policy}, tasks=["contact-center"], jobs=1)[0]
        for policy in (agent, rule)
    )
    assert ours.score == pytest.approx(theirs.score, rel=1e-9)
