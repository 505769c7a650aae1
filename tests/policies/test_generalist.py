"""`generalist`, and other networks that the skills' rows share."""

import subprocess
import sys
from pathlib import Path

import gymnasium
import numpy as np
import pytest
import random_scenarios

import mcq_gym as m
from mcq_gym.agents.base import NotApplicable
from mcq_gym.agents.shared import SharedNetwork
from mcq_gym.engine.networks import Dense
from mcq_gym.engine.shared_networks import row_outputs, shared_rule
from mcq_gym.model.skill_rows.columns import COLUMNS
from mcq_gym.policies.generalist import generalist_network
from mcq_gym.policies.policy_file import FOR_ANY_SCENARIO, write_policy

STORED = Path(__file__).with_name("by-index.format-3.npz")


def test_the_engines_forward_pass_is_the_plain_one():
    rng = np.random.default_rng(0)
    shapes = [(70, 32, "tanh"), (5, 70, "relu"), (1, 5, "identity")]
    layers = [
        Dense(*(rng.normal(0, 0.4, s).astype(np.float32) for s in ((out, into), out)), activation)
        for out, into, activation in shapes
    ]
    rows = values = rng.uniform(-2, 2, (3, 9, 32)).astype(np.float32)
    activations = np.tanh, lambda x: x * (x > 0), np.array
    for (weight, bias, _), activation in zip(layers, activations, strict=True):
        values = activation(values @ weight.T + bias)
    assert row_outputs(shared_rule(layers), rows) == pytest.approx(values[..., 0], abs=1e-4)


@pytest.mark.parametrize("observe", ["full", "skills"])
@pytest.mark.parametrize("name", ["shared-line", "mixed", "contact-center"])
def test_predict_makes_the_choices_that_the_engine_does(name, observe):
    scenario = m.load_scenario(name)
    scenario = scenario.scaled(0.1) if scenario.cycle else scenario
    horizon = 1500 / scenario.arrival_rates[0].sum()
    settings = {"observe": observe, "start": "empty", "horizon": horizon, "reward": "cost"}
    env = gymnasium.make("mcq_gym/Queue-v1", scenario=scenario, **settings)
    agent, ended, cost = m.make_agent("generalist", env), False, 0
    observation, _ = env.reset(options={"customers": 3})
    while not ended:
        observation, _, _, ended, info = env.step(agent.predict(observation)[0])
        cost += info["cost"]
        assert not info["masked"]
    simulation = agent.simulation(1)
    simulation.reset([3])
    agent.drive(simulation, horizon)
    assert cost == pytest.approx(simulation.costs()[0])


def test_one_agent_plays_every_system_of_a_batch():
    envs = gymnasium.make_vec("mcq_gym/Random-v1", 6, servers=(5, 12), horizon=10)
    agent, (rows, info) = m.make_agent("generalist", envs), envs.reset(seed=0)
    for _ in range(200):
        actions, _ = agent.predict(rows)
        assert np.array_equal(actions, agent.predict(rows, action_masks=info["action_mask"])[0])
        rows, _, _, _, info = envs.step(actions)
        assert not info["masked"].any()
    with pytest.raises(m.InputError, match="rows of 32 columns"):
        agent.predict(np.zeros(32))
    with pytest.raises(NotApplicable, match="cannot read the rows"):
        m.make_agent("gcmu", envs)


@pytest.mark.parametrize("seed", range(12))
def test_it_runs_on_odd_systems(seed):
    scenario = (random_scenarios.random_pools if seed % 4 else random_scenarios.random_scenario)(
        seed
    )
    agent = m.make_agent("generalist", scenario)
    simulation = agent.simulation(1)
    agent.drive(simulation, 100)
    totals = simulation.totals()
    assert totals.time[0] == 100 and np.isfinite(totals.cost[0]) and totals.served.sum() > 0


def test_under_preemption_it_never_interrupts():
    settings = {"policies": ["generalist"], "runs": 2, "horizon": 4}
    plain, allowed = (
        m.benchmark(f"helping-team{end}", **settings)[0] for end in ("", "-preemptive")
    )
    assert np.array_equal(plain.costs, allowed.costs)


@pytest.mark.filterwarnings("ignore:.*settle")
def test_on_unseen_systems_it_is_far_cheaper_than_the_best_plain_rule():
    ratios = []
    for seed in range(100, 108):
        scenario = m.random_scenario(seed, variety=0, servers=(10, 60))
        horizon = 12_000 / scenario.arrival_rates.sum()
        policies = ["generalist", "gcmu", "gcmuh-queue", "priority", "target"]
        ours, *rules = m.benchmark(scenario, policies, runs=2, horizon=horizon)
        ratios.append(ours.cost / min(rule.cost for rule in rules))
    assert np.exp(np.log(ratios).mean()) < 0.85 and max(ratios) < 1.05


def test_it_lets_no_patient_class_pile_up():
    agent = m.make_agent("generalist", "email")
    simulation, queues = agent.simulation(1), []
    for until in range(2000, 40_001, 2000):
        agent.drive(simulation, until)
        queues.append(simulation.queues()[0, 1])
    assert max(queues) < 500 and simulation.totals().abandoned[0, 1] == 0  # of 160,000


def test_a_default_benchmark_has_it_and_needs_no_torch():
    code = (
        "import sys, mcq_gym; result = mcq_gym.benchmark(mcq_gym.random_scenario(1, servers=5), "
        "runs=2, horizon=50); print(result['generalist'].cost > 0, 'torch' in sys.modules)"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert done.stdout.split() == ["True", "False"]


def test_the_stored_file_opens_on_any_scenario():
    """Its one weight is on the index, so with linear costs it follows the cμ/θ order."""
    stored, rule = m.benchmark("linear", [STORED, "cmu-theta"], runs=2, horizon=40)
    assert np.array_equal(stored.costs, rule.costs)
    assert m.benchmark("warehouse", [STORED], runs=2, horizon=3000)[0].cost > 0


def test_a_network_of_priorities_is_saved_with_its_control(tmp_path):
    weight = np.float32([[0.1 * (name == "index") for name in COLUMNS]])
    network = SharedNetwork((Dense(weight, np.float32([0.5]), "identity"),), "priority")
    m.save_policy(network.agent("mine", m.load_scenario("small")), tmp_path / "mine.npz")
    mine, rule = m.benchmark("linear", [tmp_path / "mine.npz", "cmu-theta"], runs=2, horizon=40)
    assert mine.costs == pytest.approx(rule.costs)
    env = gymnasium.make("mcq_gym/Random-v1", control="priority", servers=5)
    action, _ = m.make_agent(tmp_path / "mine.npz", env).predict(env.reset(seed=0)[0])
    assert action in env.action_space


def test_a_file_whose_layers_do_not_fit_is_refused(tmp_path):
    first, last = generalist_network().dense
    narrow = SharedNetwork((first._replace(weight=first.weight[:, :9]), last))
    write_policy(tmp_path / "bad.npz", FOR_ANY_SCENARIO, narrow)
    with pytest.raises(m.InputError, match=r"bad\.npz: the layers do not lead from a row's 32"):
        m.make_agent(tmp_path / "bad.npz", "small")


def torch_network():
    import torch

    torch.manual_seed(0)
    layers = torch.nn.Linear(32, 8), torch.nn.Tanh(), torch.nn.Linear(8, 1)
    layers[-1].bias.data += 0.2
    return torch.nn.Sequential(*layers), torch.from_numpy


@pytest.mark.parametrize("control", ["dispatch", "priority"])
def test_a_users_shared_module_acts_as_torch_does_and_its_file_opens_elsewhere(control, tmp_path):
    module, tensor = torch_network()
    m.save_policy(m.make_agent(module, "small", observe="skills", control=control), tmp_path / "a")

    def by_torch(rows, mask):
        scores = module(tensor(rows)).detach().numpy()[:, 0]
        if control == "priority":
            return scores.clip(-1, 1)
        return np.where(mask, np.append(scores, 0), -np.inf).argmax()

    env = gymnasium.make("mcq_gym/SharedLine-v1", observe="skills", control=control)
    saved, own = m.benchmark(env, [tmp_path / "a", by_torch], runs=2, horizon=60)
    assert saved.cost > 0 and saved.costs == pytest.approx(own.costs)


@pytest.mark.filterwarnings("ignore:.*were masked")
def test_a_model_that_was_trained_on_one_systems_rows_is_scored_on_them():
    from stable_baselines3 import PPO

    envs = m.make_sb3_vec_env("mcq_gym/Reserve-v1", 2, observe="skills")
    agent = m.make_agent(PPO("MlpPolicy", envs, n_steps=32).learn(64), "reserve")
    assert agent.observe == "skills" and agent.predict(envs.reset())[0].shape == (2,)
    assert m.benchmark("reserve", [agent], runs=2, horizon=30)[0].cost > 0


def test_another_kind_of_policy_is_refused_where_the_system_changes():
    env = gymnasium.make("mcq_gym/Random-v1", servers=5)
    with pytest.raises(m.InputError, match="changes its system"):
        m.make_agent(lambda rows, mask: mask.argmax(), env)
    assert m.make_agent(torch_network()[0], env).predict(env.reset(seed=0)[0])[0] in range(33)
