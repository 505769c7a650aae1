"""Rules as one unchanging action under control by priorities."""

from dataclasses import replace

import gymnasium
import numpy as np
import pytest
from random_scenarios import random_pools, random_scenario

import mcq_gym as m


def make(scenario):
    return gymnasium.make("mcq_gym/Queue-v1", scenario=scenario, control="priority", reward="cost")


def costs(agent):
    simulation = agent.simulation(3)
    agent.begin(simulation, [0, 1, 2])
    agent.drive(simulation, 30 * agent.scenario.time_scale)
    return simulation.costs()


def assert_acts_as(rule, scenario):
    agent = m.make_agent(rule, make(scenario))
    assert agent.control == "priority"
    assert costs(agent) == pytest.approx(costs(m.make_agent(rule, scenario)), rel=1e-12)


def test_a_random_rule_string_is_refused_or_costs_the_same_as_an_action():
    refused = []
    for seed in range(40):
        scenario, rng = replace(random_pools(seed // 2), idling=True), np.random.default_rng(seed)
        items = ["rule:fixed"]
        for name in scenario.skill_names:
            reserve = rng.choice([0, 0, 0, 1, 2, 9])
            weight = rng.integers(1, 4) if seed % 2 else rng.uniform(1, 3) / (1 + reserve)
            items += [f"weight.{name}={weight}", f"reserve.{name}={reserve}"]
        try:
            assert_acts_as(",".join(items), scenario)
        except m.InputError as error:
            assert "needs a higher number" in str(error)
            refused.append(seed)
    assert 0 < len(refused) < 20


@pytest.mark.parametrize(
    ("rule", "scenario"),
    [
        ("priority:c1,c0", random_scenario(2)),
        ("priority:c1,c0", random_pools(3)),
        ("tuned", m.load_scenario("email")),
        ("gcmuh", m.load_scenario("linear")),
        ("cmu-theta", m.load_scenario("bank-teams").scaled(0.2)),
        ("fastest", m.load_scenario("helping-team-preemptive").scaled(0.2)),
        ("cmu", m.load_scenario("bank-teams-preemptive").scaled(0.2)),
        ("priority", m.load_scenario("two-by-two-preemptive").scaled(0.2)),
        ("priority:type-4,type-3", m.load_scenario("bank-teams-preemptive").scaled(0.2)),
        ("priority", replace(m.load_scenario("linear"), preemption=True)),
    ],
)
def test_a_rule_that_is_one_order_costs_the_same_as_an_action(rule, scenario):
    assert_acts_as(rule, scenario)


@pytest.mark.parametrize(
    ("rule", "scenario"),
    [
        ("gcmuh", "mixed"),
        ("fcfs", "small"),
        ("target", "small"),
        ("rule:fixed,threshold.support=2", "cross-trained"),
        ("gcmu", "two-by-two-preemptive"),
        ("tuned", "reserve"),
    ],
)
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_any_other_rule_is_refused_but_is_still_a_yardstick(rule, scenario):
    env = make(scenario)
    with pytest.raises(m.InputError, match="not a fixed action"):
        m.make_agent(rule, env)
    lengths = {"runs": 2, "warmup": 0, "horizon": 1, "jobs": 1}
    assert (
        m.benchmark(env, [rule], **lengths)[0].cost
        == m.benchmark(scenario, [rule], **lengths)[0].cost
    )


def test_predict_gives_the_action_for_one_observation_or_a_batch():
    envs = gymnasium.make_vec("mcq_gym/BankTeams-v1", 3, control="priority", start="empty")
    agent, (seen, _) = m.make_agent("fastest", envs), envs.reset(seed=0)
    assert agent.action in envs.single_action_space
    assert np.array_equal(agent.predict(seen[0])[0], agent.action)
    assert np.array_equal(agent.predict(seen)[0], [agent.action] * 3)
