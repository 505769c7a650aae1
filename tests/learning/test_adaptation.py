"""The evolution strategies behind `generalist`, and `train`'s use of them."""

import json

import numpy as np
import pytest

import mcq_gym as m
from mcq_gym.agents.shared import SharedNetwork
from mcq_gym.engine.shared_networks import row_outputs, shared_rule
from mcq_gym.learning.evolution import PairedCopies, Shape
from mcq_gym.model.skill_rows.columns import COLUMNS
from mcq_gym.policies.generalist import generalist_network
from mcq_gym.policies.policy_file import read_policy


def fitted_to(scenario):
    layers = generalist_network().dense
    rows = PairedCopies(scenario, [0]).sampled_rows(layers)
    shape = Shape.fitted(rows, len(layers[0].bias) - 2)
    return rows, shape, shape.weights_of(layers)


def scores(shape, weights, rows):
    return row_outputs(shared_rule(shape.layers(weights)), rows)


def test_the_weights_give_back_the_network_and_its_slopes():
    rows, shape, weights = fitted_to(m.load_scenario("warehouse"))
    shipped = row_outputs(shared_rule(generalist_network().dense), rows)
    assert scores(shape, weights, rows) == pytest.approx(shipped, abs=1e-3)
    change = np.random.default_rng(0).normal(0, 1e-3, len(weights))
    measured = scores(shape, weights + change, rows) - scores(shape, weights - change, rows)
    predicted = 2 * shape.score_gradients(weights, rows) @ change
    assert np.median(np.abs(measured - predicted)) < 0.02 * predicted.std()


def test_a_step_against_the_gradient_lowers_the_cost_and_one_along_it_raises_it():
    scenario = m.load_scenario("reserve")
    rows, shape, weights = fitted_to(scenario)
    slopes = 1.0 * (np.array(COLUMNS) == "queue")  # it holds until three wait, in either class
    weights[:] = 0
    linear = np.linalg.pinv(shape.whitening) @ slopes
    shape.parts(weights)[0][0] = np.r_[linear, slopes @ shape.centre - 1.2]
    gradient = PairedCopies(scenario, [1]).gradient(shape, weights, 0.03, pairs=60)
    step = 0.3 * gradient / np.std(shape.score_gradients(weights, rows) @ gradient)
    networks = (SharedNetwork(shape.layers(weights + sign * step)) for sign in (-1, 0, 1))
    agents = [network.agent("variant", scenario) for network in networks]
    down, start, up = m.benchmark(scenario, agents, runs=4, horizon=2000)
    assert down.cost < 0.9 * start.cost and start.cost < 0.9 * up.cost


def test_train_adapts_the_generalist_where_it_beats_the_rule(tmp_path):
    scenario = m.random_scenario(1001, servers=24, classes=6, pools=3, variety=0)
    result = m.train(scenario, tmp_path, steps=40_000, progress=False)
    curve = json.loads((tmp_path / "run.json").read_text())["validation"]["curve"]
    assert [point["stage"] for point in curve[-5:]] == ["generalist", *["adapted"] * 4]
    assert result.improved and read_policy(tmp_path)[0].started_from == "generalist"
    assert m.make_agent(tmp_path, scenario).compiled
