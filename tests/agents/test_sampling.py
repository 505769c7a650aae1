"""Networks whose actions are drawn inside the engine, against NumPy's draws in a plain loop."""

import json
from pathlib import Path

import numpy as np
import pytest
from plain_loop import DESK, KEYS, environment, loop, scored

from mcq_gym import InputError, exact_cost, load_scenario, make_agent, save_policy
from mcq_gym.agents.layers import Layers, LayersAgent, Sampling, Scaling
from mcq_gym.engine.networks import Dense
from mcq_gym.model.layout import Layout

POLICIES = Path(__file__).parents[1] / "policies"
GREEDY, DRAWN = POLICIES / "desk.format-2.npz", POLICIES / "desk.format-3.npz"


def drawing(log_chances, *, masked=True):
    keys = iter(KEYS)

    def new_policy():
        generator = np.random.default_rng(next(keys))

        def policy(seen, mask):
            noisy = log_chances(seen) + generator.gumbel(size=len(mask))
            return np.where(mask | (not masked), noisy, -np.inf).argmax()

        return policy

    return new_policy


def header_of(path):
    with np.load(path) as file:
        return json.loads(file["header"].tobytes())


@pytest.mark.parametrize(("masked", "exploration"), [(True, None), (False, None), (False, 0.4)])
def test_the_engine_draws_as_numpy_does_with_pools_and_hold(masked, exploration, tmp_path):
    teams = load_scenario("shared-line")
    layout = Layout(teams, version=1)
    weight = np.random.default_rng(0).normal(size=(layout.actions, layout.size)).astype(np.float32)
    dense = Dense(weight, np.zeros(layout.actions, np.float32), "identity")
    layers = Layers((dense,), Scaling(np.zeros(layout.size), np.ones(layout.size)), masked)
    save_policy(LayersAgent("mine", layout, layers, Sampling(exploration)), tmp_path / "mine.npz")

    def log_chances(seen):
        scores = weight @ seen
        greedy = scores == scores.max()
        return scores if exploration is None else np.log(0.4 / len(scores) + 0.6 * greedy)

    expected = loop(environment(scenario=teams, horizon=20), drawing(log_chances, masked=masked))
    assert scored(tmp_path / "mine.npz", teams, horizon=20) == expected


def test_a_file_acts_as_it_was_saved_unless_told_otherwise():
    assert (header_of(DRAWN)["format"], header_of(DRAWN)["sampling"]) == (3, {"exploration": None})
    expected = loop(environment(), drawing(make_agent(GREEDY, DESK).layers.scores))
    assert make_agent(DRAWN, DESK).compiled
    assert scored(DRAWN) == expected and scored(f"{GREEDY}:deterministic=false") == expected
    assert scored(make_agent(DRAWN, DESK, deterministic=True)) == scored(GREEDY) != expected


def test_the_trainers_network_may_be_drawn_from_too():
    agent = make_agent(Path(__file__).with_name("small.format-1.npz"), "small", deterministic=False)
    env = environment(0, scenario="small", horizon=99)
    scores = drawing(lambda seen: agent.network.scores(seen[None], Layout(agent.scenario))[0])
    assert scored(agent, "small", horizon=99) == loop(env, scores)
    with pytest.raises(InputError, match="no exact cost"):
        exact_cost("small", agent)


def test_a_stored_rule_has_no_chances():
    with pytest.raises(InputError, match="needs a network"):
        make_agent("learned", "backlog", deterministic=False)
