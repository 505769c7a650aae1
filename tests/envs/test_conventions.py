"""What Gymnasium's users take for granted, in every version."""

import copy
import threading

import gymnasium
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from gymnasium.utils.env_checker import data_equivalence

import mcq_gym as m

pytestmark = pytest.mark.filterwarnings("error", "ignore:.*is out of date")


@pytest.fixture(params=["mcq_gym/Small-v0", "mcq_gym/Small-v1"])
def name(request):
    return request.param


def native_and_sync(name, **settings):
    return [gymnasium.make_vec(name, 3, how, **settings) for how in ("vector_entry_point", "sync")]


def walk(env, steps=30):
    return [env.reset(seed=0), *(env.step(step % 2) for step in range(steps))]


def test_make_vec_takes_a_limit_on_steps(name):
    envs = gymnasium.make_vec(name, 2, max_episode_steps=3)
    envs.reset(seed=0)
    assert [envs.step([0, 1])[3].all() for _ in range(7)] == [0, 0, 1, 0, 0, 0, 1]


def test_call_and_attributes_answer_as_in_sync_vector_env(name):
    def answers(envs):
        envs.reset(seed=5)
        envs.set_attr("horizon", 2)
        envs.set_attr("label", ["a", "b", "c"])
        names = ("horizon", "label", "fluid_cost", "action_space", "np_random_seed")
        ends = [envs.step(np.zeros(3, int))[3] for _ in range(40)]
        assert np.any(ends)
        return [*map(envs.get_attr, names), envs.call("action_masks"), envs.call("render"), ends]

    np.testing.assert_equal(*map(answers, native_and_sync(name, render_mode="ansi")))


def test_wrapper_attributes_answer_as_in_sync_vector_env(name):
    def answers(envs):
        return [
            envs.call("set_wrapper_attr", "label", "a", force=False),
            envs.call("has_wrapper_attr", "label"),
            envs.call("set_wrapper_attr", "label", "b"),
            envs.call("set_wrapper_attr", "horizon", 2),
            *(envs.call("get_wrapper_attr", each) for each in ("label", "horizon")),
            envs.call("has_wrapper_attr", "action_masks"),
        ]

    ours, theirs = map(answers, native_and_sync(name))
    assert ours == theirs


def test_a_batch_refuses_what_its_copies_cannot_do(name):
    envs = gymnasium.make_vec(name, 2)
    with pytest.raises(AttributeError, match="horizn"):
        envs.get_attr("horizn")
    with pytest.raises(AttributeError, match="observe is fixed"):
        envs.set_attr("observe", "servers")
    with pytest.raises(m.InputError, match="share one horizon"):
        envs.set_attr("horizon", [1, 2])


@pytest.mark.parametrize("scenario", ["mixed", "shared-line"])
def test_the_specs_json_rebuilds_a_scenario_object(name, scenario):
    env = gymnasium.make(name, scenario=m.load_scenario(scenario).scaled(2), observe="servers")
    rebuilt = gymnasium.make(EnvSpec.from_json(env.spec.to_json()))
    assert data_equivalence(walk(rebuilt), walk(env), exact=True)


def test_torch_tensors_are_taken_as_masks_and_actions(name):
    torch = pytest.importorskip("torch")
    env, twin = gymnasium.make(name), gymnasium.make(name)
    seen, _ = env.reset(seed=0)
    twin.reset(seed=0)
    for only in (0, 1):
        mask = torch.arange(2) == only
        assert m.make_agent("gcmu", env).predict(seen, action_masks=mask)[0] == only
    assert data_equivalence(env.step(torch.tensor(1)), twin.step(1), exact=True)


def test_an_allocation_may_pass_its_bound_by_rounding_and_no_more(name):
    env, twin = (gymnasium.make(name, control="allocation") for _ in range(2))
    env.reset(seed=0), twin.reset(seed=0)
    rounded = env.step(np.float32([1.0000001, -1.0000001]))
    assert data_equivalence(rounded, twin.step(np.float32([1, -1])), exact=True)
    with pytest.raises(m.InputError, match=r"got 1\.01"):
        env.step(np.float32([1.01, 0]))


@pytest.mark.parametrize("make", [gymnasium.make, gymnasium.make_vec])
def test_an_unknown_option_of_reset_is_never_ignored_in_silence(make):
    with pytest.raises(m.InputError, match='no option "horizon"'):
        make("mcq_gym/Small-v1").reset(options={"horizon": 5})
    with pytest.warns(UserWarning, match='no option "horizon"'):
        make("mcq_gym/Small-v0").reset(options={"horizon": 5})


@pytest.mark.parametrize("control", ["dispatch", "allocation"])
def test_a_new_horizon_holds_for_the_running_episode(name, control):
    env = gymnasium.make(name, control=control).unwrapped
    env.reset(seed=0)
    env.horizon, elapsed, ended = 3, 0.0, False
    while not ended:
        *_, ended, info = env.step(env.action_space.sample())
        elapsed += info["elapsed"]
    assert elapsed == pytest.approx(3)
    with pytest.raises(AttributeError, match="control is fixed"):
        env.control = "dispatch"


def test_reseeding_a_copy_says_that_it_waits_for_the_next_reset(name):
    env = gymnasium.make(name)
    env.reset(seed=0)
    twin = copy.deepcopy(env)
    with pytest.warns(UserWarning, match="next reset"):
        twin.np_random = np.random.default_rng(7)
    assert data_equivalence(twin.step(0), env.step(0), exact=True)
    assert data_equivalence(twin.reset(), env.reset(seed=7), exact=True)


def test_close_ends_the_batchs_threads():
    before = set(threading.enumerate())
    envs = gymnasium.make_vec("mcq_gym/Small-v1", 64, threads=2)
    envs.reset(seed=0)
    assert set(threading.enumerate()) - before
    envs.close()
    assert set(threading.enumerate()) <= before
