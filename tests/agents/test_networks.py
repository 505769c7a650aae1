"""Networks inside and outside the engine, and their files."""

import io
import json
import pickle
import subprocess
import sys
import zipfile
from dataclasses import replace
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

import mcq_gym
from mcq_gym import InputError
from mcq_gym.agents.network import Network, NetworkAgent
from mcq_gym.measurement.harness import paired_costs
from mcq_gym.measurement.intervals import mean_and_half_width
from mcq_gym.measurement.settings import choose_settings
from mcq_gym.measurement.workers import Workers
from mcq_gym.model.layout import Layout
from mcq_gym.policies.policy_file import (
    SHIPPED,
    PolicyHeader,
    read_policy,
    toml_if_possible,
    write_policy,
)

STORED = Path(__file__).with_name("small.format-1.npz")
SMALL = mcq_gym.load_scenario("small")


def random_network(scenario, observe, hidden):
    layout, random = Layout(scenario, observe), np.random.default_rng(hidden)
    size, classes = layout.size, layout.actions
    own = 2 * layout.own_columns.shape[1]
    shapes = (hidden, 2 * size), (hidden,), (classes, own), (classes, hidden), (classes,)
    parts = [random.normal(size=shape) for shape in shapes]
    parts[2][:, :2] += 5, -20  # long queues attract and busy servers repel, so choices vary
    return Network(*(np.float32(part) for part in [random.uniform(0.1, 1, size), *parts]))


def saved(path, scenario=SMALL, **changes):
    header = PolicyHeader(toml_if_possible(scenario), list(scenario.class_names), "full")
    write_policy(path, header, random_network(scenario, "full", 16)._replace(**changes))
    return path


@pytest.mark.filterwarnings("ignore:.*drifting")
@pytest.mark.parametrize("observe", ["full", "servers"])
@pytest.mark.parametrize(
    ("name", "horizon", "hidden"),
    [("emergency-department", 6, 16), ("small", 200, 0), ("mixed", 8, 37), ("call-center", 6, 5)],
)
def test_the_engine_and_numpy_make_the_same_choices(name, horizon, hidden, observe):
    scenario = mcq_gym.load_scenario(name)
    agent = NetworkAgent("net", scenario, observe, random_network(scenario, observe, hidden))

    def by_numpy(observation, mask):
        return agent.predict(observation, action_masks=mask)[0]

    stepwise = mcq_gym.make_agent(by_numpy, scenario, observe=observe)
    fused, stepped = mcq_gym.benchmark(scenario, [agent, stepwise], runs=1, horizon=horizon)
    assert fused.cost != mcq_gym.benchmark(scenario, "priority", runs=1, horizon=horizon)[0].cost
    assert fused.costs == pytest.approx(stepped.costs, rel=1e-12)


def test_scores_follow_the_stated_formula():
    network = random_network(SMALL, "full", 3)
    observation = np.float32([2, 0.5, 1, 0.25, 0.1, 3])
    features = [*observation, *np.log(observation + network.offsets)]
    hidden = np.maximum(network.hidden_weight @ features + network.hidden_bias, 0)
    scores = network.scores(observation[None], Layout(SMALL))
    for kind in range(2):
        own = network.own_weight[kind] @ features[kind::2]
        expected = network.bias[kind] + own + network.out_weight[kind] @ hidden
        assert scores[0, kind] == pytest.approx(expected, rel=1e-5)


def test_a_file_gives_back_its_weights(tmp_path):
    _, network = read_policy(saved(tmp_path / "policy.npz"))
    assert all(map(np.array_equal, network, random_network(SMALL, "full", 16)))


def test_a_file_of_format_1_still_plays_near_the_optimum():
    header, network = read_policy(STORED)
    assert (header.started_from, header.training["seed"]) == ("longest-queue", 0)
    assert network.hidden_weight.shape == (16, 12)
    result = mcq_gym.benchmark(SMALL, [STORED, "optimal"], runs=10, horizon=20_000)
    assert result.difference(0, "optimal").mean < 0.005 * 17.20254


@pytest.mark.parametrize(
    "name", sorted({file.name.split(".")[0] for file in SHIPPED.glob("*.npz")} - {"generalist"})
)
def test_each_shipped_policy_is_within_1_percent_of_tuned(name):
    scenario = mcq_gym.load_scenario(name)
    settings = choose_settings(scenario, runs=60 if scenario.cycle else 6)
    agents = [mcq_gym.make_agent(policy, scenario) for policy in ("learned", "tuned")]
    learned, tuned = paired_costs(agents, np.arange(settings.runs), settings.window, Workers(1))
    excess, half_width = mean_and_half_width(learned - tuned)
    assert excess - half_width < 0.01 * tuned.mean()


def test_the_shipped_policy_for_servers_runs_where_queues_are_hidden():
    env = gym.make("mcq_gym/EmergencyDepartment-v0", observe="servers")
    observation, info = env.reset(seed=0)
    action, _ = mcq_gym.make_agent("learned", env).predict(observation)
    assert info["action_mask"][action]


def test_a_policy_runs_without_torch():
    program = (
        "import sys, mcq_gym; mcq_gym.benchmark('small', ['learned'], runs=2, horizon=50);"
        "from mcq_gym import *; sys.exit('torch' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", program], check=False).returncode == 0


def test_a_policy_for_another_scenario_is_refused_unless_transferred(tmp_path):
    path = saved(tmp_path / "mixed.npz", mcq_gym.load_scenario("mixed"))
    with pytest.raises(InputError, match='trained on "mixed", which differs'):
        mcq_gym.make_agent(path, "linear")
    assert mcq_gym.make_agent(path, "linear", transfer=True).scenario.name == "linear"
    with pytest.raises(InputError, match="do not fit the 2 actions"):
        mcq_gym.make_agent(path, "small", transfer=True)
    with pytest.raises(InputError, match="no learned policy is shipped"):
        mcq_gym.make_agent("learned", SMALL.scaled(2))


def test_a_refusal_says_what_was_edited_since_training():
    hasty, patient = SMALL.classes
    dearer = [hasty, replace(patient, abandon_penalty=99)]
    for changes, place in [
        ({"servers": 7}, "in its servers"),
        ({"classes": dearer}, 'in the abandon_penalty of class "patient"'),
        ({"classes": [patient, hasty]}, "in its classes"),
    ]:
        for policy in (STORED, mcq_gym.make_agent("gcmu", SMALL)):
            with pytest.raises(InputError, match=place):
                mcq_gym.make_agent(policy, replace(SMALL, **changes))


def test_damage_is_refused_or_changes_nothing(tmp_path):
    path, whole = tmp_path / "policy.npz", STORED.read_bytes()
    random = np.random.default_rng(0)
    damaged = [whole[:length] for length in range(0, len(whole), 97)]
    for place in random.integers(len(whole), size=300):
        flipped = bytearray(whole)
        flipped[place] ^= 1 << random.integers(8)
        damaged.append(flipped)
    refused = 0
    for content in damaged:
        path.write_bytes(content)
        try:
            network = mcq_gym.make_agent(path, SMALL).network
        except InputError as error:
            assert str(path) in str(error)
            refused += 1
        else:
            assert all(map(np.array_equal, network, read_policy(STORED)[1]))
    assert refused > len(damaged) / 2


def with_header(path, **changes):
    with np.load(STORED) as stored:
        arrays = dict(stored)
    header = json.loads(arrays["header"].tobytes()) | changes
    np.savez(path, **arrays | {"header": np.frombuffer(json.dumps(header).encode(), np.uint8)})


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"format": 99, "more": 1}, "format 99 is newer"),
        ({"format": "1"}, "damaged"),
        ({"rule": "learned"}, "unknown rule"),
        ({"observe": "all"}, "unknown observe"),
        ({"scenario": "servers = "}, "its scenario is damaged"),
    ],
)
def test_a_wrong_header_is_named(tmp_path, changes, message):
    with_header(tmp_path / "policy.npz", **changes)
    with pytest.raises(InputError, match=message):
        mcq_gym.make_agent(tmp_path, SMALL)


def test_other_things_are_not_taken_for_policies(tmp_path):
    path = tmp_path / "policy.npz"
    with pytest.raises(InputError, match=r"holds no policy\.npz"):
        mcq_gym.make_agent(tmp_path, SMALL)
    with pytest.raises(InputError, match="out of range"):
        mcq_gym.make_agent(saved(path, bias=np.float32([0, np.nan])), SMALL)
    np.savez(path, header=np.array([{"format": 1}], dtype=object))
    with pytest.raises(InputError, match="not a policy file"):
        mcq_gym.make_agent(path, SMALL)
    path.write_bytes(pickle.dumps({}))
    with pytest.raises(InputError, match="not a policy file"):
        mcq_gym.make_agent(path, SMALL)
    with zipfile.ZipFile(content := io.BytesIO(), "w") as archive:
        archive.writestr("policy.pth", "")
    path.write_bytes(content.getvalue())
    with pytest.raises(InputError, match="Stable-Baselines3 model"):
        mcq_gym.make_agent(path, SMALL)
