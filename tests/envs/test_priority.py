"""Control by priorities: what an action means, the day that closes, and a staggered batch."""

from dataclasses import replace

import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from random_scenarios import random_pools, random_scenario

import mcq_gym as m

pytestmark = pytest.mark.filterwarnings("error", "ignore:.*is out of date")

CENTRE = m.load_scenario("contact-center").scaled(0.1)


def make(scenario, **settings):
    return gymnasium.make("mcq_gym/Queue-v1", scenario=scenario, control="priority", **settings)


def episode(env, policy, customers=0):
    """Each step's (observation, reward, terminated, truncated, info)."""
    seen, _ = env.reset(options={"customers": customers})
    steps = [env.step(policy(seen))]
    while not (steps[-1][2] or steps[-1][3]):
        steps.append(env.step(policy(steps[-1][0])))
    return steps


def column(steps, key):
    return np.array([step[1] if key == "reward" else step[4][key] for step in steps])


def rule_string(action, scenario):
    """The documented meaning of an action, written out apart from the product's code."""
    order = sorted(range(len(action)), key=lambda skill: -action[skill])  # stable, for the ties
    items = ["rule:fixed"]
    for skill, name in enumerate(scenario.skill_names):
        size = int(scenario.pool_sizes[:, scenario.skills.pool[skill]].max())
        items.append(f"weight.{name}={len(order) - order.index(skill)}")
        if scenario.idling and action[skill] < 0:
            kept = size if action[skill] == -1 else round(size ** -float(action[skill])) - 1
            items.append(f"reserve.{name}={kept}")
    return ",".join(items)


SYSTEMS = [
    CENTRE,
    m.load_scenario("bank-teams").scaled(0.2),
    *map(random_scenario, range(4)),
    *map(random_pools, range(12)),
]


@pytest.mark.parametrize("number", range(len(SYSTEMS)))
def test_a_constant_action_costs_what_its_rule_string_does_run_for_run(number):
    scenario, rng = SYSTEMS[number], np.random.default_rng(number)
    action = rng.normal(0, 0.9, len(scenario.skill_names)).clip(-1, 1).astype(np.float32)
    env = make(scenario, start="empty", horizon=scenario.cycle or 20 * scenario.time_scale)
    rule = m.make_agent(rule_string(action, scenario), scenario)
    simulation = rule.simulation(3)
    rule.begin(simulation, [0, 1, 2])
    rule.drive(simulation, env.unwrapped.horizon)
    costs = [column(episode(env, lambda _: action, run), "cost").sum() for run in range(3)]
    assert costs == pytest.approx(simulation.costs(), rel=1e-12)


def flooded(servers):
    """One class whose queue never empties, so that it takes every server that it may."""
    slow = m.Deterministic(mean=1000)
    only = m.CustomerClass(
        "a", arrival_rate=1000, service=slow, patience=slow, holding_cost=m.PowerCost(coef=1)
    )
    return m.Scenario(classes=[only], servers=servers, idling=True)


def test_a_negative_number_keeps_its_reserve_and_a_new_one_holds_at_once():
    env = make(flooded(100), start="empty", interval=0.5)
    env.reset(seed=0)
    for action, busy in [(-1, 0), (-0.99, 6), (-0.5, 91), (-0.15, 99), (0, 100)]:
        env.step(np.float32([action]))
        totals = env.unwrapped._episodes.simulation.totals()
        assert totals.busy[0, 0] == busy
    assert totals.busy_area[0, 0] > (6 + 91 + 99 + 100) * 0.5 - 1e-9


@pytest.mark.parametrize("version", [0, 1])
@pytest.mark.parametrize("name", ["ContactCenter", "BankTeams", "EmergencyDepartment", "Reserve"])
def test_both_checkers_pass(name, version):
    env = gymnasium.make(f"mcq_gym/{name}-v{version}", control="priority")
    check_env(env.unwrapped, skip_render_check=True)
    pytest.importorskip("stable_baselines3.common.env_checker").check_env(env)


@pytest.mark.parametrize(
    ("scenario", "steps"),
    [
        ("contact-center", 144),
        ("bank-teams", 400),
        ("small", 400),
        (replace(CENTRE, period=6), 24),
        (replace(CENTRE, period=0.1), 24),
    ],
)
def test_the_default_interval_cuts_an_episode_into_equal_steps(scenario, steps):
    env = make(scenario)
    elapsed = column(episode(env, lambda _: np.zeros(env.action_space.shape)), "elapsed")
    assert elapsed == pytest.approx(np.full(steps, env.unwrapped.horizon / steps))


@pytest.mark.parametrize(
    ("closes", "days", "terminates"),
    [(True, 1, True), (True, 3, True), (True, 1.5, False), (False, 1, False), (None, 1, False)],
)
def test_only_a_day_that_closes_at_the_horizon_terminates(closes, days, terminates):
    scenario = replace(CENTRE, closes=closes, period=0.7)
    env = make(scenario, horizon=days * 8.4)
    *_, terminated, truncated, info = episode(env, lambda _: np.zeros(env.action_space.shape))[-1]
    assert (terminated, truncated) == (terminates, not terminates) and "cost_rate" in info


def mail_day(service):
    """Two periods, in each of which five letters come like clockwork. Only closing costs."""
    mail = m.CustomerClass(
        "mail",
        arrival_rate=[1, 1],
        interarrival=m.Deterministic(mean=1),
        service=m.Deterministic(mean=service),
        patience=m.Deterministic(mean=100),
        holding_cost=m.PowerCost(coef=0),
        abandon_penalty=3,
    )
    return m.Scenario(classes=[mail], servers=[1, 1], period=5.25, closes=True, idling=True)


def test_the_closing_penalty_is_charged_as_the_backlog_builds():
    actions = iter([-1, -1, 0, -1, -1])  # two arrive in each step, and the third clears the queue
    env = make(mail_day(0.01), reward="cost", interval=2.1)
    steps = episode(env, lambda _: np.float32([next(actions)]))
    assert column(steps, "reward").tolist() == [-6, -6, 12, -6, -6]
    assert column(steps, "cost").tolist() == [0, 0, 0, 0, 12]


@pytest.mark.parametrize("reward", ["regret", "cost"])
def test_a_days_rewards_sum_to_those_of_the_same_choices_made_one_by_one(reward):
    settings = {"scenario": CENTRE.scaled(0.3), "reward": reward}
    env, by_choice = make(**settings), gymnasium.make("mcq_gym/Queue-v1", **settings)
    action = np.float32([-1 if "email" in name else 0 for name in env.unwrapped.action_names[:-1]])
    ours = episode(env, lambda _: action)

    def first_allowed(_):
        return np.argmax(by_choice.unwrapped.action_masks() & np.r_[action == 0, True])

    theirs = episode(by_choice, first_allowed)
    rewards = column(ours, "reward")
    assert rewards.sum() == pytest.approx(column(theirs, "reward").sum(), rel=1e-9)
    assert column(ours, "cost").sum() == pytest.approx(column(theirs, "cost").sum(), rel=1e-9)


def test_the_reference_rule_has_no_regret_in_any_period_however_much_it_leaves_at_closing():
    steps = episode(make(mail_day(3), interval=5.25), lambda _: np.zeros(1))
    assert column(steps, "cost").tolist() == [0, 18]
    assert column(steps, "reward") == pytest.approx([0, 0], abs=1e-9)


@pytest.mark.parametrize("control", ["priority", "allocation", "dispatch"])
def test_a_staggered_batch_begins_all_over_the_day_and_then_runs_whole_days(control):
    day = replace(CENTRE, period=2)
    envs = gymnasium.make_vec("mcq_gym/Queue-v1", 4, scenario=day, control=control, stagger=True)
    envs.reset(seed=0)
    envs.action_space.seed(0)
    days, so_far = [[] for _ in range(4)], np.zeros((4, 2))
    while len(days[0]) < 2:
        *_, terminated, truncated, infos = envs.step(envs.action_space.sample())
        so_far += np.column_stack([infos["elapsed"], infos["cost"]])
        for row in np.flatnonzero(terminated | truncated):
            assert infos["cost_rate"][row] == pytest.approx(so_far[row, 1] / so_far[row, 0])
            days[row].append(so_far[row, 0])
            so_far[row] = 0
    step = envs.interval or 1e-9
    assert [each[0] for each in days] == pytest.approx([24, 18, 12, 6], abs=step)
    assert [each[1] for each in days] == pytest.approx([24] * 4)


def test_staggering_changes_nothing_without_a_schedule():
    first, second = (
        gymnasium.make_vec("mcq_gym/Small-v1", 3, control="priority", stagger=flag).reset(seed=0)
        for flag in (True, False)
    )
    np.testing.assert_equal(first, second)


@pytest.mark.parametrize("action", [[0, 2], [0, np.nan], [0], 1, "ab"])
def test_a_bad_action_is_refused(action):
    env = make("small").unwrapped
    env.reset(seed=0)
    with pytest.raises(m.InputError, match="action"):
        env.step(action)
