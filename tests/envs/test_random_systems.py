"""mcq_gym/Random-v1, alone and in a batch of different systems."""

import copy
import pickle
import warnings

import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env, data_equivalence

import mcq_gym as m

ID = "mcq_gym/Random-v1"
QUICK = {"seeds": range(1000, 1012), "servers": (3, 20), "variety": 0.8, "horizon": 2}
CONTROLS = ["dispatch", "priority"]


@pytest.mark.parametrize("control", CONTROLS)
def test_both_checkers_pass(control):
    from stable_baselines3.common.env_checker import check_env as check_for_sb3

    env = gymnasium.make(ID, control=control, **QUICK).unwrapped
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.filterwarnings("ignore", ".*unconventional shape")  # rows are no flat vector
        check_env(env, skip_render_check=True)
        check_for_sb3(env)


def test_resets_draw_from_the_training_set_and_pad_the_rest():
    env, seen = gymnasium.make(ID, seeds=[1004, 1007, 1009], variety=1), set()
    for seed in range(12):
        observation, info = env.reset(seed=seed)
        scenario = env.unwrapped.scenario
        assert scenario == m.random_scenario(int(scenario.name[-4:]), variety=1)
        skills, mask = len(scenario.skill_names), info["action_mask"]
        assert observation[:skills].any(axis=1).all() and not observation[skills:].any()
        assert not mask[skills:-1].any() and mask[-1] == scenario.idling
        seen.add(scenario.name[-4:])
    assert seen == {"1004", "1007", "1009"}


def test_by_default_no_seed_that_is_kept_for_testing_is_drawn():
    env = gymnasium.make(ID, reward="cost")
    names = {env.reset(seed=seed) and env.unwrapped.scenario.name for seed in range(5)}
    assert len(names) == 5 and all(int(name.rpartition("-")[2]) >= 1000 for name in names)


@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
@pytest.mark.parametrize("control", CONTROLS)
def test_the_native_batch_equals_separate_environments(control, mode):
    settings = QUICK | {"control": control}
    native = gymnasium.make_vec(ID, 4, autoreset_mode=mode, **settings)
    peers = gymnasium.make_vec(ID, 4, "sync", {"autoreset_mode": mode}, **settings)
    assert data_equivalence(native.reset(seed=3), peers.reset(seed=3))
    assert len({scenario.name for scenario in native.get_attr("scenario")}) > 1
    native.action_space.seed(0)
    ends = 0
    for _ in range(300 if control == "dispatch" else 60):
        actions = native.action_space.sample()  # most are masked, or for the padding
        *ours, infos = native.step(actions)
        *theirs, their_infos = peers.step(actions)
        assert data_equivalence(tuple(ours), tuple(theirs))
        for key in ("cost", "elapsed", "masked", "action_mask"):
            assert np.array_equal(infos[key], their_infos[key])
        ends += np.sum(ours[2] | ours[3])
    assert ends >= 4 and native.get_attr("scenario") == peers.get_attr("scenario")


@pytest.mark.parametrize("control", CONTROLS)
def test_a_day_costs_what_it_does_in_the_plain_environment(control):
    scenario = next(
        s
        for s in (
            m.random_scenario(seed, servers=9, pools=2, variety=1) for seed in range(1000, 1099)
        )
        if s.closes and s.idling
    )
    settings = {"control": control, "reward": "cost"}
    padded = gymnasium.make(ID, scenarios=[scenario], rows=20, **settings)
    plain = gymnasium.make("mcq_gym/Queue-v1", scenario=scenario, observe="skills", **settings)
    skills, rng = len(scenario.skill_names), np.random.default_rng(0)
    _, info = plain.reset(options={"customers": 5})
    padded.reset(options={"customers": 5})
    ends = [False]
    while not any(ends):
        if control == "dispatch":
            own = plain.action_space.sample(info["action_mask"])
            action = own if own < skills else 20
        else:
            action = rng.uniform(-0.6, 1, 20)
            own = action[:skills]
        rows, reward, *ends, info = plain.step(own)
        padded_rows, padded_reward, *padded_ends, padded_info = padded.step(action)
        assert np.array_equal(rows, padded_rows[:skills])
        assert padded_reward == pytest.approx(reward) and padded_ends == ends
    assert ends == [control == "priority", control == "dispatch"]
    assert padded_info["cost_rate"] == pytest.approx(info["cost_rate"])


def test_priorities_interrupt_where_a_users_scenario_allows_it():
    costs = []
    for name in ("helping-team", "helping-team-preemptive"):
        env = gymnasium.make(ID, scenarios=[name], control="priority", reward="cost")
        env.reset(seed=0)
        costs.append(sum(env.step([1, -0.1, 0.9])[4]["cost"] for _ in range(40)))
    assert costs[0] != costs[1]


def test_the_return_is_the_percentage_saved_on_gcmu_at_any_size():
    """With no holding cost and one pool, `gcmu` serves the classes in their order."""
    times = m.Exponential(mean=1)
    for size in (1, 8):
        classes = [
            m.CustomerClass(
                name, arrival_rate=7 * size, service=times, patience=times, abandon_penalty=penalty
            )
            for name, penalty in (("cheap", 1 * size), ("dear", 5 * size))
        ]
        scenario = m.Scenario(classes=classes, servers=10 * size)
        first, second = m.benchmark(scenario, ["gcmu", "priority:dear,cheap"], horizon=400)
        envs = gymnasium.make_vec(ID, 32, scenarios=[scenario], control="priority")
        for action, saved in (([1, 0], 0), ([0, 1], 100 * (1 - second.cost / first.cost))):
            envs.reset(seed=0)
            returns = sum(envs.step(np.tile(action, (32, 1)))[1] for _ in range(100))
            # The reference cost is itself an estimate, from 20,000 arrivals.
            assert returns.mean() == pytest.approx(saved, abs=8)


def test_copies_pickles_and_forks_go_on_alike():
    env = gymnasium.make(ID, render_mode="ansi", **QUICK).unwrapped
    env.reset(seed=1)
    assert env.scenario.class_names[0] in env.render()
    forks = env.fork(7), env.fork(7)
    assert data_equivalence(tuple(forks[0].state), tuple(env.state))
    for group in (forks, (env, copy.deepcopy(env), pickle.loads(pickle.dumps(env)))):
        paths = [[each.step(0)[:2] for _ in range(30)] + [each.reset()[0]] for each in group]
        assert all(data_equivalence(paths[0], path) for path in paths[1:])


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"seeds": []}, "not empty"),
        ({"seeds": 5}, "a range or a list"),
        ({"seeds": range(-3, 4)}, "from 0"),
        ({"scenarios": "small"}, "a range or a list"),
        ({"scenarios": ["small"], "size": "large"}, "takes the place of size"),
        ({"rows": 3}, "rows must be at least 32"),
        ({"control": "allocation"}, "unknown control"),
        ({"observe": "full"}, "unknown observe"),
        ({"interval": 1}, 'no setting "interval"'),
        ({"variety": 3}, "at most 1"),
    ],
)
def test_bad_settings_are_named_when_it_is_made(settings, message):
    with pytest.raises(m.InputError, match=message):
        gymnasium.make(ID, **settings)
