import copy
import math
import pickle
import subprocess
import sys
from dataclasses import replace

import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env, data_equivalence
from plain_queue import replay
from scipy import stats

import mcq_gym as m
from mcq_gym.engine import simulation
from mcq_gym.ids import RANDOM

pytestmark = pytest.mark.filterwarnings("error", "ignore:.*is out of date")

IDS = [name for name in gymnasium.registry if name.startswith("mcq_gym/") and name != RANDOM]
SETTINGS = [{}, {"observe": "servers"}, {"control": "allocation"}]
UNIT = m.Exponential(mean=1)


def customers(name, rate, **fields):
    defaults = {"service": UNIT, "patience": UNIT, "holding_cost": m.PowerCost(coef=1)}
    return m.CustomerClass(name, arrival_rate=rate, **defaults | fields)


def make(scenario, **settings):
    return gymnasium.make("mcq_gym/Queue-v0", scenario=scenario, **settings)


def episode(env, policy, seed=0):
    """Every step's result, after that of the reset."""
    observation, info = env.reset(seed=seed)
    steps = [(observation, 0.0, False, False, info)]
    while not steps[-1][3]:
        steps.append(env.step(policy(steps[-1][0], steps[-1][4]["action_mask"])))
    return steps


def first_allowed(_, mask):
    return mask.argmax()


def total(steps, key):
    return sum(step[4][key] for step in steps)


def clockwork(name, gap, service, patience, **fields):
    times = {"interarrival": gap, "service": service, "patience": patience}
    fixed = {key: m.Deterministic(mean=time) for key, time in times.items()}
    return customers(name, 1 / gap, **fixed, **fields)


# No chance in it, so a plain Python queue knows the customers whatever the seed.
CLOCKWORK = m.Scenario(
    servers=2,
    classes=[
        clockwork("a", 0.5, 1.25, 2, holding_cost=m.PowerCost(coef=3, power=2), abandon_penalty=5),
        clockwork("urgent", 4, 0.5, 8, urgent=True),
        clockwork("b", 1, 0.75, 3.25, abandon_penalty=1),
    ],
)


def clockwork_run(priority, horizon):
    arrivals = [
        (kind, time, time + c.patience.mean, c.service.mean)
        for kind, c in enumerate(CLOCKWORK.classes)
        for time in np.arange(1, horizon * c.arrival_rate) / c.arrival_rate
    ]
    return replay(CLOCKWORK, arrivals, priority, horizon)


def test_every_built_in_scenario_has_an_id():
    assert sorted(m.ENVIRONMENT_IDS) == m.list_scenarios()
    first = [*m.ENVIRONMENT_IDS.values(), "mcq_gym/Queue-v0"]
    assert sorted(IDS) == sorted(first + [name.replace("-v0", "-v1") for name in first])


@pytest.mark.parametrize("settings", SETTINGS, ids=str)
@pytest.mark.parametrize("name", IDS)
def test_gymnasiums_checker_has_nothing_to_say(name, settings):
    check_env(gymnasium.make(name, **settings).unwrapped, skip_render_check=bool(settings))


def test_a_fresh_process_makes_one_without_the_heavy_libraries():
    script = (
        "import sys, gymnasium, mcq_gym; assert 'numba' not in sys.modules;"
        "gymnasium.make('mcq_gym:mcq_gym/Small-v1').reset(seed=0);"
        "assert not {'torch', 'pandas', 'matplotlib'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-W", "error", "-c", script], check=True)


def test_a_new_scenario_or_rule_compiles_nothing():
    from numba.core import event

    make("small").reset()
    with event.install_recorder("numba:compile") as recorder:
        novel = customers("a", [3, 9], patience=stats.fisk(3), holding_cost=math.sqrt)
        env = make(m.Scenario(classes=[novel, customers("b", 4)], servers=3, period=2))
        agent = m.make_agent("index", env, index=lambda queue, busy: queue - busy)
        assert len(episode(env, lambda seen, _: agent.predict(seen)[0])) > 2
    assert not recorder.buffer


def test_steps_are_the_real_choices_and_their_costs_sum_to_the_true_cost():
    _, cost, choices = clockwork_run(lambda view: -view.kind, 30)
    steps = episode(make(CLOCKWORK, horizon=30, start="empty", reward="cost"), first_allowed)
    assert len(steps) - 1 == choices > 20
    assert total(steps, "cost") == pytest.approx(cost)
    assert total(steps, "elapsed") == pytest.approx(30)
    assert [step[1] for step in steps] == [-step[4]["cost"] for step in steps]
    assert all(step[4]["action_mask"].tolist() == [1, 0, 1] for step in steps[:-1])
    assert not any(step[2] or step[4]["masked"] for step in steps)


def test_the_observation_is_the_state_over_fixed_scales():
    views = []
    clockwork_run(lambda view: views.append(view) or -view.kind, 30)
    states = np.array([(view.queue, view.busy, view.wait) for view in views]).reshape(-1, 2, 3)
    steps = episode(make(CLOCKWORK, horizon=30, start="empty"), first_allowed)
    seen = np.array([step[0] for step in steps[:-1]]).reshape(-1, 3, 3)[:, :, [0, 2]]
    scales = [[2 * 2, 1 * 3.25], [2, 1], [2, 3.25]]  # λ · patience, load within 1 and n, patience
    assert seen * scales == pytest.approx(states.transpose(0, 2, 1), rel=1e-6)


def test_a_masked_action_serves_the_longest_waiting_and_says_so():
    _, cost, _ = clockwork_run(lambda view: view.wait, 30)
    steps = episode(make(CLOCKWORK, horizon=30, start="empty"), lambda *_: 1)
    assert total(steps, "cost") == pytest.approx(cost)
    assert all(step[4]["masked"] is True for step in steps[1:])


def test_an_allocation_dispatches_by_target_less_busy():
    shares = [0.375, 0, 0.625]
    _, cost, _ = clockwork_run(lambda view: 2 * shares[view.kind] - view.busy, 30)
    env = make(CLOCKWORK, horizon=30, start="empty", control="allocation", interval=4)
    steps = episode(env, lambda *_: np.array([-0.25, -1, 0.25], np.float32))
    assert [step[4]["elapsed"] for step in steps[1:]] == [4] * 7 + [2]
    assert total(steps, "cost") == pytest.approx(cost)
    assert total(episode(env, lambda *_: np.array([1.0, -1, -1])), "cost") != pytest.approx(cost)


def test_the_return_is_minus_the_scaled_regret():
    env = gymnasium.make("mcq_gym/Mixed-v0", horizon=5)
    steps = episode(env, first_allowed)
    regret = total(steps, "cost") - 5 * 59.3383695
    assert sum(step[1] for step in steps) * env.unwrapped.reward_scale == pytest.approx(-regret)
    assert total(steps, "elapsed") == pytest.approx(5)


def test_a_schedule_shows_its_place_and_lasts_one_cycle():
    classes = [customers("a", [9, 20, 9, 9]), customers("b", 9)]
    steps = episode(make(m.Scenario(classes=classes, servers=5, period=2)), first_allowed)
    times = np.cumsum([step[4]["elapsed"] for step in steps])
    places = np.array([step[0][-2:] for step in steps]) @ [8, 2]
    assert times[-1] == pytest.approx(8)
    assert places[1:] == pytest.approx(times[1:], abs=1e-5)


def test_a_steady_start_costs_what_the_long_run_does_and_an_empty_one_less():
    def mean_cost(start):
        settings = {"horizon": 0.5, "start": start, "control": "allocation", "interval": 0.5}
        envs = gymnasium.make_vec("mcq_gym/EmergencyDepartment-v0", 200, **settings)
        actions, _ = m.make_agent("target", envs).predict(envs.reset(seed=0)[0])
        return envs.step(actions)[4]["cost"] / 0.5

    steady = mean_cost("steady")
    assert steady.mean() == pytest.approx(18_821, abs=4.5 * stats.sem(steady))
    assert mean_cost("empty").max() < 2000


def test_observing_servers_shows_no_queue_length_or_wait():
    full, blind = (
        episode(make("emergency-department", horizon=2, observe=observe), first_allowed)
        for observe in ("full", "servers")
    )
    assert len(full) > 100
    for (seen, *rest), (glimpsed, *same) in zip(full, blind, strict=True):
        assert glimpsed.tolist() == [*(seen[:5] > 0), *seen[5:10]]
        assert data_equivalence(rest, same, exact=True)


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
@pytest.mark.parametrize("settings", SETTINGS, ids=str)
@pytest.mark.parametrize("scenario", ["mixed", "call-center"])
def test_a_copy_continues_identically_and_independently(scenario, settings, clone):
    env = make(scenario, horizon=1, **settings)
    env.action_space.seed(0)
    actions = [env.action_space.sample() for _ in range(300)]

    def go_on(env):
        steps = [env.step(action) for action in actions[3:]]
        return [*steps, env.reset(), env.step(actions[0])]

    env.reset(seed=1)
    assert not any(env.step(action)[3] for action in actions[:3])
    twin, spoilt = clone(env), clone(env)
    spoilt.reset(seed=9)
    expected = go_on(env)
    del env
    assert data_equivalence(go_on(twin), expected, exact=True)


@pytest.mark.parametrize("settings", SETTINGS, ids=str)
def test_a_seeded_reset_in_mid_episode_equals_a_new_environment(settings):
    used, new = (make("emergency-department", horizon=1, **settings) for _ in range(2))
    action = np.array([0, 0, 1, -1, -1], np.float32) if settings.get("control") else 2
    episode(used, lambda *_: action, seed=3)
    used.reset()
    used.step(action)
    again, fresh, other = (
        episode(env, lambda *_: action, seed) for env, seed in [(used, 5), (new, 5), (new, 6)]
    )
    assert data_equivalence(again, fresh, exact=True)
    assert total(other, "cost") != total(fresh, "cost")


def test_what_a_step_returns_is_the_callers_own():
    env, twin = make("mixed"), make("mixed")
    observation, info = env.reset(seed=0)
    twin.reset(seed=0)
    for array in (observation, info["action_mask"], env.unwrapped.action_masks()):
        array[:] = 0
    step = env.step(0)
    assert step[4]["action_mask"].tolist() == env.unwrapped.action_masks().tolist()
    env.step(1)
    assert data_equivalence(step, twin.step(0), exact=True)


@pytest.mark.parametrize("action", [1, np.int32(1), np.uint8(1), np.array(1)], ids=repr)
def test_any_integer_is_an_action(action):
    env, twin = make("mixed"), make("mixed")
    env.reset(seed=0), twin.reset(seed=0)
    assert data_equivalence(env.step(action), twin.step(np.int64(1)), exact=True)


@pytest.mark.parametrize(
    ("control", "action"),
    [
        *[("dispatch", a) for a in (-1, 3, 2**70, 1.0, "1", None, True, [1], np.zeros(2, int))],
        *[("allocation", a) for a in (1, [0, 0], [0, 0, 2], [0, 0, math.nan], ["a"] * 3, None)],
    ],
    ids=str,
)
def test_a_bad_action_raises_before_anything_changes(control, action):
    env, twin = (make("mixed", control=control).unwrapped for _ in range(2))
    env.reset(seed=0), twin.reset(seed=0)
    with pytest.raises(m.InputError, match="action"):
        env.step(action)
    good = env.action_space.sample()
    assert data_equivalence(env.step(good), twin.step(good), exact=True)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"horizon": 0}, "horizon must be above 0"),
        ({"horizon": math.inf}, "horizon must be a finite number"),
        ({"observe": "server"}, 'unknown observe "server". Did you mean "servers"'),
        ({"reward": "profit"}, "unknown reward"),
        ({"start": "warm"}, "unknown start"),
        ({"control": "shares"}, "unknown control"),
        ({"interval": 1}, 'interval goes with control="allocation"'),
        ({"control": "allocation", "interval": 0}, "interval must be above 0"),
        ({"scenario": "mxed"}, 'Did you mean "mixed"'),
    ],
)
def test_a_bad_setting_is_refused(settings, message):
    with pytest.raises(m.InputError, match=message):
        gymnasium.make("mcq_gym/Queue-v0", **settings)


@pytest.mark.parametrize("control", ["dispatch", "allocation"])
@pytest.mark.parametrize(
    ("classes", "servers", "has_choices"),
    [
        ([customers("a", 3)], 1, False),
        ([customers("a", 2), customers("b", 2)], 1, True),
        ([customers("a", 1), customers("b", 1)], 100, False),
        ([customers("a", 9), customers("b", 0)], 2, False),
        ([customers("a", 0), customers("b", 0)], 2, False),
        ([customers("a", 9, urgent=True), customers("b", 9, urgent=True)], 2, False),
        ([customers(str(kind), 0.1) for kind in range(256)], 10, True),
        ([customers("a", 10), customers("b", 10)], 100_000, False),
    ],
    ids=["one class", "one server", "underload", "idle class", "nobody", "urgent", "256", "wide"],
)
def test_edge_systems_run_to_their_horizon(classes, servers, has_choices, control):
    env = make(m.Scenario(classes=classes, servers=servers), horizon=10, control=control)
    steps = episode(env, lambda *_: env.action_space.sample())
    assert total(steps, "elapsed") == pytest.approx(10)
    assert all(math.isfinite(step[1]) and step[4]["action_mask"].any() for step in steps)
    if control == "dispatch":
        assert (len(steps) > 2) == has_choices


def test_an_endless_wait_for_a_choice_is_refused(monkeypatch):
    monkeypatch.setattr(simulation, "MAX_MOVES_PER_STEP", 2**20)
    env = make(m.Scenario(classes=[customers("a", 1)], servers=2), horizon=1e15)
    with pytest.raises(m.InputError, match="no choice arose"):
        env.reset()


def test_too_many_waiting_customers_are_refused_by_class():
    flood = replace(customers("flood", 1e9), patience=m.Deterministic(mean=1))
    env = make(m.Scenario(classes=[customers("a", 1), flood], servers=1), start="empty")
    with pytest.raises(m.InputError, match=r'2,000,000 customers are waiting.*"flood"'):
        env.reset()


@pytest.mark.parametrize("period", [1e-9, 1e9])
def test_a_steady_start_that_would_never_end_is_refused(period):
    scenario = m.Scenario(classes=[customers("a", [3, 4])], servers=2, period=period)
    with pytest.raises(m.InputError, match='start="empty"'):
        make(scenario, start="steady", horizon=1)
