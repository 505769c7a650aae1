"""The environments under Stable-Baselines3, and the native `VecEnv` against `DummyVecEnv`."""

from dataclasses import replace

import gymnasium
import numpy as np
import pytest
from plain_queue import fates, simulate

import mcq_gym as m

pytest.importorskip("sb3_contrib")

import torch
from sb3_contrib import MaskablePPO
from sb3_contrib.common.maskable.evaluation import evaluate_policy as evaluate_masked
from stable_baselines3 import DQN, PPO
from stable_baselines3.common.env_checker import check_env
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecMonitor, VecNormalize

DEPARTMENT = "mcq_gym/EmergencyDepartment-v0"
SHORT = {"n_steps": 32, "batch_size": 64, "n_epochs": 1, "seed": 0}


def native_and_dummy(name=DEPARTMENT, **settings):
    dummy = DummyVecEnv([lambda: gymnasium.make(name, **settings)] * 3)
    dummy.seed(4)
    return m.make_sb3_vec_env(name, 3, seed=4, **settings), dummy


def history(envs):
    envs.action_space.seed(0)
    results = [envs.reset()]
    for _ in range(80):
        *arrays, infos = envs.step(np.array([envs.action_space.sample() for _ in range(3)]))
        for info in infos:
            info.get("episode", {}).pop("t", None)  # the wall clock
        masks = envs.env_method("action_masks")
        results.append((*arrays, infos, masks, list(envs.unwrapped.reset_infos)))
    return results


@pytest.mark.filterwarnings("error", "ignore:.*is out of date")
@pytest.mark.parametrize("settings", [{}, {"observe": "servers"}, {"control": "allocation"}])
@pytest.mark.parametrize(
    "name", [name for name in gymnasium.registry if "mcq_gym/" in name and "Random" not in name]
)
def test_the_checker_has_nothing_to_say(name, settings):
    check_env(gymnasium.make(name, **settings))


@pytest.mark.parametrize("wrap", [lambda envs: envs, VecMonitor, VecNormalize])
@pytest.mark.parametrize("settings", [{"horizon": 0.1}, {"horizon": 1, "control": "allocation"}])
@pytest.mark.parametrize("name", [DEPARTMENT, "mcq_gym/EmergencyDepartment-v1"])
def test_the_native_vec_env_equals_dummy_vec_env(name, settings, wrap):
    ours, theirs = (history(wrap(envs)) for envs in native_and_dummy(name, **settings))
    np.testing.assert_equal(ours, theirs)
    assert [part.dtype for part in ours[1][:3]] == [part.dtype for part in theirs[1][:3]]
    endings = [info for step in ours[1:] for info in step[3] if info["TimeLimit.truncated"]]
    assert len(endings) >= 6
    assert all("terminal_observation" in info for info in endings)
    assert all(("episode" in info) == (wrap is VecMonitor) for info in endings)


def test_a_day_that_closes_ends_as_in_dummy_vec_env():
    day = replace(m.load_scenario("contact-center").scaled(0.05), period=5)
    settings = {"scenario": day, "version": 1, "control": "priority"}
    dummy = DummyVecEnv([lambda: gymnasium.make("mcq_gym/Queue-v1", **settings)] * 3)
    dummy.seed(4)
    ours, theirs = history(m.make_sb3_vec_env(num_envs=3, seed=4, **settings)), history(dummy)
    np.testing.assert_equal(ours, theirs)
    endings = [info for step in ours[1:] for info in step[3] if "terminal_observation" in info]
    assert len(endings) >= 6 and not any(info["TimeLimit.truncated"] for info in endings)


@pytest.mark.parametrize("options", [{"customers": 5}, [{"customers": 5}, {}, {"customers": 6}]])
def test_set_options_holds_for_one_reset_as_in_dummy_vec_env(options):
    def results(envs):
        envs.set_options(options)
        return history(envs), envs.reset()

    ours, theirs = map(results, native_and_dummy(horizon=0.1))
    np.testing.assert_equal(ours, theirs)
    assert (ours[0][0][0] != native_and_dummy(horizon=0.1)[0].reset()[0]).any()


def test_each_copys_attributes_answer_as_in_dummy_vec_env():
    def answers(envs):
        history(envs)
        envs.env_method("set_wrapper_attr", "horizon", 3)
        envs.env_method("set_wrapper_attr", "label", "last", indices=-1)
        envs.set_attr("label", "first", indices=[0])
        return [
            [method() for method in envs.get_attr("action_masks")],
            envs.env_method("action_masks", indices=[2, 0]),
            envs.env_method("get_wrapper_attr", "horizon"),
            envs.env_method("has_wrapper_attr", "label", indices=[1, 2]),
            envs.get_attr("label", indices=[0, 2]),
            envs.has_attr("label"),
        ]

    np.testing.assert_equal(*map(answers, native_and_dummy()))


def test_both_monitors_log_the_cost_rate_and_the_gap():
    name, keys = "mcq_gym/Small-v1", ("cost_rate", "gap")
    native = VecMonitor(m.make_sb3_vec_env(name, 3, seed=4, horizon=1), info_keywords=keys)
    single = make_vec_env(
        name, 3, 4, env_kwargs={"horizon": 1}, monitor_kwargs={"info_keywords": keys}
    )
    ours, theirs = (
        [
            [i["episode"][key] for key in keys]
            for s in history(e)[1:]
            for i in s[3]
            if "episode" in i
        ]
        for e in (native, single)
    )
    assert ours == theirs and len(ours) >= 6


def test_seeding_in_mid_episode_equals_a_new_vec_env():
    used, new = (native_and_dummy(horizon=0.1)[0] for _ in range(2))
    history(used)
    used.seed(4)
    np.testing.assert_equal(history(used), history(new))


@pytest.mark.parametrize("evaluate", [evaluate_policy, evaluate_masked])
def test_evaluate_policy_takes_a_rule_on_either(evaluate):
    def episodes(envs):
        agent = m.make_agent("hybrid", envs)
        return evaluate(agent, VecMonitor(envs), n_eval_episodes=7, return_episode_rewards=True)

    ours, theirs = map(episodes, native_and_dummy(horizon=0.1))
    assert ours == theirs and len(ours[0]) == 7


def test_a_bad_action_raises_before_anything_changes():
    envs, dummy = native_and_dummy()
    envs.reset(), dummy.reset()
    with pytest.raises(m.InputError, match="action"):
        envs.step(np.array([2, 2, 5]))
    np.testing.assert_equal(envs.step(np.full(3, 2)), dummy.step(np.full(3, 2)))


def weights(model):
    return torch.nn.utils.parameters_to_vector(model.policy.parameters()).detach().clone()


def trained(model, steps):
    before = weights(model)
    model.learn(steps)
    assert weights(model).isfinite().all() and not weights(model).equal(before)
    return model


@pytest.mark.parametrize("control", ["dispatch", "allocation"])
def test_ppo_trains_to_the_same_weights_on_either(control):
    pair = native_and_dummy(horizon=0.2, control=control)
    ours, theirs = (trained(PPO("MlpPolicy", e, **SHORT | {"batch_size": 96}), 96) for e in pair)
    assert weights(ours).equal(weights(theirs))


def test_dqn_trains():
    env = gymnasium.make("mcq_gym/Small-v0", horizon=5)
    model = trained(DQN("MlpPolicy", env, learning_starts=20, buffer_size=200, seed=0), 100)
    assert model.replay_buffer.timeouts.any()


def test_maskable_ppo_trains_in_other_processes_as_it_does_natively():
    settings = {"horizon": 0.1}
    processes = make_vec_env(
        DEPARTMENT,
        2,
        env_kwargs=settings,
        vec_env_cls=SubprocVecEnv,
        vec_env_kwargs={"start_method": "fork"},
    )
    try:
        theirs = trained(MaskablePPO("MlpPolicy", processes, **SHORT), 128)
    finally:
        processes.close()
    ours = trained(
        MaskablePPO("MlpPolicy", m.make_sb3_vec_env(DEPARTMENT, 2, **settings), **SHORT), 128
    )
    assert ours.rollout_buffer.actions.min() >= 2  # never an urgent class, which is masked
    torch.testing.assert_close(weights(ours), weights(theirs))


def test_a_saved_model_takes_its_normalisation_from_a_file(tmp_path):
    envs = VecNormalize(m.make_sb3_vec_env("mixed", 2))
    model = trained(MaskablePPO("MlpPolicy", envs, **SHORT), 64)
    model.save(tmp_path / "model")
    envs.save(tmp_path / "statistics.pkl")
    loaded, scenario = MaskablePPO.load(tmp_path / "model"), m.load_scenario("mixed")
    restored = m.make_agent(loaded, scenario, normalize=tmp_path / "statistics.pkl")
    bare = m.make_agent(loaded, scenario, normalize=False)
    live, again, raw = (fates(simulate(scenario, each, 4)) for each in (model, restored, bare))
    assert live == again != raw


@pytest.mark.parametrize("name", ["CartPole-v1", "mcq_gym/Small-v0"])
def test_a_model_trained_on_other_spaces_is_refused(name):
    with pytest.raises(m.InputError, match=r'trained on other spaces.*"mixed" has observations'):
        m.make_agent(PPO("MlpPolicy", gymnasium.make(name)), "mixed")
