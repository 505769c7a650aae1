"""Each stage of training does its own part."""

import numpy as np
import pytest
import torch

import mcq_gym
from mcq_gym.agents.network import NetworkAgent
from mcq_gym.learning import imitation, values
from mcq_gym.learning.plan import TrainingPlan
from mcq_gym.learning.policy import ActorCritic
from mcq_gym.learning.search import Search, bursts
from mcq_gym.measurement.harness import paired_costs
from mcq_gym.measurement.windows import Window
from mcq_gym.measurement.workers import Workers

torch.set_num_threads(1)


def sampled(scenario, rule, seed=0):
    plan = TrainingPlan(scenario, 0, 30_000, "full", from_scratch=False)
    agent, random = mcq_gym.make_agent(rule, scenario), np.random.default_rng(seed)
    return plan, agent, imitation.sample_choices(agent, plan.layout, plan.search, 1e6, random)


def copy_of(name, rule):
    plan, agent, choices = sampled(mcq_gym.load_scenario(name), rule)
    start = imitation.untrained(plan.layout, choices, np.random.default_rng(0))
    return plan, choices, imitation.imitation(start, agent, choices, plan.layout)


def agent_of(network, plan):
    return NetworkAgent("network", plan.scenario, "full", network)


def test_the_rate_of_choices_is_that_of_the_emergency_department():
    *_, choices = sampled(mcq_gym.load_scenario("emergency-department"), "hybrid")
    # The urgent classes hold 50 servers, and the other 50 free up at Σ μ b* = 204 a unit of time.
    assert choices.rate == pytest.approx(204, rel=0.15)


@pytest.mark.parametrize(
    ("name", "rule"),
    [("mixed", "fcfs"), ("mixed", "priority"), ("shared-line", "rule:gcmu,reserve.general=1")],
)
def test_imitation_copies_a_rule_on_states_that_it_has_not_seen(name, rule):
    plan, _, network = copy_of(name, rule)
    _, agent, unseen = sampled(plan.scenario, rule, seed=1)
    wanted, _ = agent.predict(unseen.observations, action_masks=unseen.masks)
    assert np.mean(network.choices(unseen.observations, unseen.masks, plan.layout) == wanted) > 0.98

    actor = ActorCritic.of(network, plan.layout)
    actor.standardise_on(unseen.observations)
    scores = actor.forward_actor(torch.tensor(unseen.observations)).detach().numpy()
    assert network.scores(unseen.observations, plan.layout) == pytest.approx(scores, abs=0.01)


def test_policy_iteration_learns_to_hold_from_a_rule_that_never_does():
    plan, choices, network = copy_of("cross-trained", "gcmu")
    layout, random, experience = plan.layout, np.random.default_rng(0), None
    for _ in range(4):
        new = values.explore(agent_of(network, plan), 200_000, choices.rate, random)
        experience = experience.joined(new) if experience else new
        lessons = values.better_choices(experience, agent_of(network, plan), random)
        network = imitation.fitted(network, lessons, layout, imitation.wait_entries(layout))
    # By independent value iteration the optimum is 1.27841, and 2.12667 if nobody may hold.
    assert mcq_gym.exact_cost(plan.scenario, agent_of(network, plan)) < 1.03 * 1.27841


def test_experience_holds_the_systems_own_rates():
    plan, choices, network = copy_of("reserve", "gcmu")
    moves = values.explore(agent_of(network, plan), 200_000, choices.rate, np.random.default_rng(0))
    # With one cheap customer waiting and two dear in service, held: [queues…, busy…].
    own = (moves.before == [0, 1, 2, 0]).all(axis=1)
    dear_arrives = own & (moves.after == [1, 1, 2, 0]).all(axis=1)
    visits, chance = moves.times[own].sum(), 2.9 / (2.9 + 1.5 + 2 + 1)
    assert visits > 50
    # After the cheap one has left, other ways lead on to a choice, but none to that very state.
    assert abs(moves.times[dear_arrives].sum() / visits - chance) < 4 * (0.25 / visits) ** 0.5


def test_a_variant_in_bursts_beats_every_fixed_order_on_backlog():
    plan, choices, network = copy_of("backlog", "priority:mail,calls")
    agents = [agent_of(each, plan) for each in bursts(network, choices, plan.layout)[:8]]
    costs = paired_costs(agents, [0], Window(100, 300), Workers(1))
    assert costs.min() < 14.5  # mail first costs 16.31, and the best burst known 12.8


def test_the_search_improves_a_poor_rule():
    plan, choices, network = copy_of("small", "gcmu")
    search, random = Search(plan, network, choices, Workers(1)), np.random.default_rng(0)
    for generation in range(plan.generations):
        search.advance(generation, 1.0, random)
    # The rule costs 26.4372, and the optimum 17.2025.
    assert mcq_gym.exact_cost("small", agent_of(search.network(), plan)) < 18.5


@pytest.mark.parametrize("name", ["emergency-department", "call-center"])
@pytest.mark.parametrize("steps", [1, 3_000_000])
def test_the_budget_bounds_the_work_on_a_huge_system(name, steps):
    scenario = mcq_gym.load_scenario(name).scaled(1000)
    plan = TrainingPlan(scenario, 0, steps, "full", from_scratch=False)
    searched = 36 * plan.generations * plan.search.events(scenario)
    checked = plan.validation_runs * plan.confirmation.events(scenario)
    assert searched + checked < 1e7 + 250 * steps
    assert steps > 1 or not plan.settles
