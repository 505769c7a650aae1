"""The native vector environment against Gymnasium's own, built from single environments."""

import copy
import pickle
import time
from dataclasses import replace

import gymnasium
import numpy as np
import pytest
from gymnasium.error import ResetNeeded
from gymnasium.vector import AutoresetMode
from gymnasium.wrappers.vector import RecordEpisodeStatistics
from random_scenarios import random_scenario

import mcq_gym as m

COPIES = 4
DAY = replace(random_scenario(13), period=2, closes=True, idling=True)
CASES = [
    {"scenario": "emergency-department", "horizon": 0.1},
    {"scenario": "small", "horizon": 1.5, "observe": "servers", "reward": "cost"},
    {"scenario": random_scenario(13), "max_episode_steps": 20},
    {"scenario": "mixed", "horizon": 1, "control": "allocation", "interval": 0.15},
    {"scenario": "shared-line", "version": 1, "horizon": 2, "mask_in_observation": "rllib"},
    {"scenario": "cross-trained", "version": 1, "horizon": 2, "control": "allocation"},
    {"scenario": "reserve", "version": 1, "horizon": 3, "control": "priority"},
    {"scenario": DAY, "version": 1, "control": "priority", "interval": 1.25},
    {"scenario": DAY, "control": "priority", "interval": 1.25, "max_episode_steps": 5},
]


def native(mode=AutoresetMode.NEXT_STEP, copies=COPIES, **settings):
    return gymnasium.make_vec("mcq_gym/Queue-v0", copies, autoreset_mode=mode, **settings)


def assembled(how, mode, options=None, copies=COPIES, **settings):
    options = {"autoreset_mode": mode} | (options or {})
    # The module's name makes a spawned process register the id.
    return gymnasium.make_vec("mcq_gym:mcq_gym/Queue-v0", copies, how, options, **settings)


def history(envs, steps=100, seed=3):
    """Everything returned over several episodes of the same random actions."""
    envs.action_space.seed(0)
    results = [envs.reset(seed=seed)]
    for _ in range(steps):
        results.append(envs.step(envs.action_space.sample()))
        ended = results[-1][2] | results[-1][3]
        if ended.any() and envs.metadata["autoreset_mode"] is AutoresetMode.DISABLED:
            results.append(envs.reset(options={"reset_mask": ended.copy()}))
    return results


def assert_same(ours, theirs):
    assert type(ours) is type(theirs)
    if isinstance(ours, dict):
        assert ours.keys() == theirs.keys()
        assert_same([*ours.values()], [theirs[key] for key in ours])
    elif isinstance(ours, np.ndarray) and ours.dtype != object:
        assert ours.dtype == theirs.dtype and np.array_equal(ours, theirs)
    elif ours is not None:
        for pair in zip(ours, theirs, strict=True):
            assert_same(*pair)


@pytest.mark.parametrize("mode", AutoresetMode)
@pytest.mark.parametrize("settings", CASES)
def test_it_equals_sync_vector_env_step_for_step(settings, mode):
    ours, theirs = native(mode, **settings), assembled("sync", mode, **settings)
    assert type(ours).__module__.startswith("mcq_gym")
    assert ours.observation_space == theirs.observation_space
    assert ours.action_space == theirs.action_space
    results = history(ours)
    assert_same(results, history(theirs))
    assert sum(step[2] | step[3] for step in results if len(step) == 5).min() >= 2
    assert_same(ours.action_masks(), np.array(theirs.call("action_masks")))


@pytest.mark.parametrize("mode", AutoresetMode)
def test_lists_of_seeds_and_partial_resets_equal_sync_vector_env(mode):
    def results(envs):
        history(envs, 10, seed=[5, 5, 1, 2])
        chosen = np.array([True, False, True, False])
        reset = envs.reset(seed=[7, None, None, 8], options={"reset_mask": chosen})
        return reset, envs.step(np.full(COPIES, 3)), history(envs, 30, seed=None)

    assert_same(results(native(mode, **CASES[0])), results(assembled("sync", mode, **CASES[0])))


@pytest.mark.parametrize("context", ["fork", "spawn"])
def test_it_equals_async_vector_env(context):
    settings = {"copies": 2, **CASES[0]}
    expected = history(native(threads=2, **settings), 50)  # a fork must survive these threads
    theirs = assembled("async", AutoresetMode.NEXT_STEP, {"context": context}, **settings)
    try:
        assert_same(history(theirs, 50), expected)
        assert m.make_agent("hybrid", theirs).scenario.name == "emergency-department"
    finally:
        theirs.close()


@pytest.mark.parametrize("threads", [2, 3, 64])
@pytest.mark.parametrize("settings", CASES)
def test_threads_change_nothing(settings, threads):
    one, many = (history(native(copies=7, threads=n, **settings), 40) for n in (1, threads))
    assert_same(many, one)


def test_threads_change_nothing_in_quick_steps_after_pauses_or_as_queues_outgrow_their_room():
    def rewards(threads):
        envs = gymnasium.make_vec("mcq_gym/Reserve-v0", 200, threads=threads, start="empty")
        envs.reset(seed=0)
        actions = np.random.default_rng(0).choice(3, (600, 200), p=[0.05, 0.05, 0.9])
        steps = []
        for step, batch in enumerate(actions):
            if step % 100 == 0:
                time.sleep(0.005)  # the helper goes to sleep
            steps.append(envs.step(batch)[1])
        envs.close()
        return np.array(steps)

    assert np.array_equal(rewards(2), rewards(1))


@pytest.mark.parametrize("mode", AutoresetMode)
@pytest.mark.parametrize("settings", CASES)
def test_a_seeded_reset_in_mid_episode_equals_a_new_environment(settings, mode):
    used, expected = native(mode, **settings), history(native(mode, **settings), 20)
    for steps in (1, 7, 23):
        history(used, steps, seed=99)
        assert_same(history(used, 20), expected)


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda envs: pickle.loads(pickle.dumps(envs))])
def test_a_copy_continues_identically_and_independently(clone):
    envs = native(threads=2, **CASES[0])
    history(envs, 10)
    twin = clone(envs)
    assert_same(*([each.step(np.full(COPIES, 2)) for _ in range(60)] for each in (envs, twin)))


def test_episode_statistics_are_those_of_sync_vector_env():
    def statistics(envs):
        infos = [step[4] for step in history(RecordEpisodeStatistics(envs))[1:]]
        return [(info["episode"]["r"], info["episode"]["l"]) for info in infos if "episode" in info]

    ours = statistics(native(**CASES[0]))
    assert len(ours) > COPIES
    assert_same(ours, statistics(assembled("sync", AutoresetMode.NEXT_STEP, **CASES[0])))


@pytest.mark.parametrize(
    ("settings", "actions"),
    [
        *[
            (CASES[0], actions)
            for actions in (
                [2, 2, 2, 5],
                [2, 2, 2, -1],
                np.array([2, 2, 2, 2**64 - 1], np.uint64),
                np.array([2, 2, 2, 2**32 + 2]),
                np.full(4, 2.0),
                np.ones(4, bool),
                np.full((4, 1), 2),
                np.full(3, 2),
                2,
                [2, 2, 2, [2]],
                [2, 2, 2, None],
            )
        ],
        *[
            (CASES[3], actions)
            for actions in (
                np.zeros(3),
                np.zeros((3, 4)),
                np.eye(4, 3) * 2,
                np.full((4, 3), np.nan),
            )
        ],
    ],
)
def test_bad_actions_raise_before_anything_changes(settings, actions):
    envs, twin = native(**settings), native(**settings)
    envs.reset(seed=0), twin.reset(seed=0)
    ended = np.zeros(COPIES, bool)
    for _ in range(30):  # long enough to include steps that would reset a copy
        if not ended[-1]:  # or else its action is only a placeholder
            with pytest.raises(m.InputError, match="action"):
                envs.step(actions)
        good = envs.action_space.sample()
        assert_same(step := envs.step(good), twin.step(good))
        ended = step[3]


@pytest.mark.parametrize(
    ("settings", "placeholder"),
    [(CASES[0], -1), (CASES[0], None), (CASES[3], np.full(3, np.nan)), (CASES[6], np.full(2, 9))],
)
def test_a_step_that_only_resets_a_copy_takes_any_placeholder(settings, placeholder):
    def results(envs):
        envs.action_space.seed(0)
        steps, ended = [envs.reset(seed=0)], np.zeros(COPIES, bool)
        for _ in range(40):
            given = zip(envs.action_space.sample(), ended, strict=True)
            steps.append(envs.step([placeholder if over else action for action, over in given]))
            ended = steps[-1][3]
        assert sum(step[3] for step in steps[1:-1]).min() >= 1
        return steps

    theirs = assembled("sync", AutoresetMode.NEXT_STEP, **settings)
    assert_same(results(native(**settings)), results(theirs))


@pytest.mark.parametrize("mode", AutoresetMode)
def test_the_options_of_reset_reach_each_copy_as_in_sync_vector_env(mode):
    def results(envs):
        first = envs.reset(seed=1, options={"customers": 5})
        assert (first[0] == first[0][0]).all()
        some = {"reset_mask": np.array([True, False, True, False]), "customers": 6}
        second = envs.reset(options=some)
        assert (second[0][0] != second[0][1]).any()
        return first, second, history(envs, 30, seed=None)

    assert_same(results(native(mode, **CASES[0])), results(assembled("sync", mode, **CASES[0])))


@pytest.mark.parametrize(
    "given",
    [[2, 3, 4, 2], np.array([2, 3, 4, 2], ">i8"), np.repeat(np.uint8([2, 3, 4, 2]), 2)[::2]],
)
def test_actions_may_be_any_integers_in_any_layout(given):
    envs, twin = native(**CASES[0]), native(**CASES[0])
    envs.reset(seed=0), twin.reset(seed=0)
    assert_same(envs.step(given), twin.step(np.array([2, 3, 4, 2])))


def test_what_a_step_returns_is_the_callers_own():
    envs, twin = native(**CASES[0]), native(**CASES[0])
    envs.reset(seed=0), twin.reset(seed=0)
    for _ in range(30):
        *arrays, infos = step = envs.step(np.full(COPIES, 2))
        assert_same(step, twin.step(np.full(COPIES, 2)))
        for array in (*arrays, *infos.values(), envs.action_masks()):
            array[...] = array == 0


def test_a_step_needs_a_reset_first():
    envs, actions = native(AutoresetMode.DISABLED, **CASES[0]), np.full(COPIES, 2)
    with pytest.raises(ResetNeeded):
        envs.step(actions)
    envs.reset(seed=0)
    while not envs.step(actions)[3].any():
        pass
    with pytest.raises(ResetNeeded):
        envs.step(actions)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"copies": 0}, "num_envs must be at least 1"),
        ({"copies": 10**9}, "Use fewer copies"),
        ({"threads": 0}, "threads must be at least 1"),
        ({"mode": "never"}, "unknown autoreset_mode"),
    ],
)
def test_a_bad_setting_is_refused(settings, message):
    with pytest.raises(m.InputError, match=message):
        native(**settings)


@pytest.mark.parametrize(
    "arguments",
    [{"seed": -1}, {"seed": [1, 2]}, {"seed": 0.5}, {"options": {"reset_mask": [1, 0, 0, 0]}}],
)
def test_a_bad_reset_is_refused(arguments):
    with pytest.raises(m.InputError, match=r"seed|reset_mask"):
        native().reset(**arguments)
