"""`make_agent` and `predict`: what they take, and what they say about the rest."""

import copy
import math
import pickle

import gymnasium
import numpy as np
import pytest
from plain_queue import fates, simulate

import mcq_gym as m
from mcq_gym.engine.actions import shares_of
from mcq_gym.model.layout import Layout
from mcq_gym.policies.factory import RULES

pytestmark = pytest.mark.filterwarnings("ignore::mcq_gym.PolicyWarning")

MIXED = m.load_scenario("mixed")
SEEN = np.full(9, 0.5, np.float32)


def test_predict_has_the_shapes_of_stable_baselines():
    env = gymnasium.make("mcq_gym/Mixed-v0")
    agent = m.make_agent("gcmu", env)
    observation, info = env.reset(seed=0)
    action, state = agent.predict(observation, action_masks=info["action_mask"])
    assert action in env.action_space and state is None
    assert agent.predict(observation.tolist(), None, None, True)[0] == action
    assert agent.predict(np.tile(observation, (4, 1)))[0].tolist() == [action] * 4
    assert agent.predict(np.zeros((0, 9)))[0].shape == (0,)


@pytest.mark.parametrize("rule", sorted(set(RULES) - {"cmu", "cmu-theta"}))
def test_a_mask_is_obeyed_and_an_empty_system_is_no_error(rule):
    agent = m.make_agent(rule, MIXED)
    assert agent.predict(np.tile(SEEN, (3, 1)), action_masks=np.eye(3))[0].tolist() == [0, 1, 2]
    assert agent.predict(np.zeros(9))[0] in range(3)


@pytest.mark.parametrize("rule", ["target", "gcmuh", "priority", "gcmu", "gcmuh-wait"])
def test_the_far_corner_of_the_observation_space_gets_an_action(rule):
    env = gymnasium.make("mcq_gym/Mixed-v0")
    assert m.make_agent(rule, env).predict(env.observation_space.high)[0] in env.action_space


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda agent: pickle.loads(pickle.dumps(agent))])
@pytest.mark.parametrize("rule", sorted(set(RULES) - {"random"}))
def test_a_copied_agent_chooses_the_same(rule, clone):
    scenario = m.load_scenario("linear") if rule in ("cmu", "cmu-theta") else MIXED
    agent = m.make_agent(rule, scenario)
    first = agent.predict(SEEN)
    twin = clone(agent)
    assert twin.predict(SEEN) == first
    assert fates(simulate(scenario, twin, 4)) == fates(simulate(scenario, agent, 4))


@pytest.mark.parametrize(
    "make",
    [
        lambda: gymnasium.wrappers.RecordEpisodeStatistics(gymnasium.make("mcq_gym/Mixed-v0")),
        lambda: gymnasium.make_vec("mcq_gym/Mixed-v0", 2),
        lambda: gymnasium.make_vec("mcq_gym/Mixed-v0", 2, vectorization_mode="sync"),
        lambda: "mixed",
    ],
)
def test_an_agent_is_made_from_any_environment(make):
    assert m.make_agent("fcfs", make()).scenario == MIXED


def last_allowed(mask):
    return np.flatnonzero(mask)[-1]


class Predictor:
    def predict(self, observations, action_masks):
        return np.array([last_allowed(mask) for mask in action_masks]), None


@pytest.mark.parametrize(
    "policy",
    [
        lambda observation: last_allowed(observation[:3]),
        lambda observation, mask: int(last_allowed(mask)),
        lambda observation, info: last_allowed(info["action_mask"]),
        lambda observation, action_masks=None: (last_allowed(action_masks), None),
        Predictor(),
        m.make_agent("priority", MIXED, order=[2, "b"]),
        m.make_agent("hybrid", MIXED, first=np.array([2, 1])),
    ],
)
def test_many_ways_to_say_one_policy(policy):
    assert fates(simulate(MIXED, policy, 4)) == fates(simulate(MIXED, "priority:c,b,a", 4))


def test_target_shares_dispatch_as_the_target_rule_does():
    env = gymnasium.make("mcq_gym/EmergencyDepartment-v0", control="allocation")
    scenario, agent = env.unwrapped.scenario, m.make_agent("target", env)
    assert agent.predict(env.reset(seed=0)[0])[0] in env.action_space
    agent = pickle.loads(pickle.dumps(agent))
    assert fates(simulate(scenario, agent, 8)) == fates(simulate(scenario, "target", 8))


def test_an_allocating_agent_is_asked_once_an_interval_however_the_run_pauses(capsys):
    asked = []

    def allocate(observation):
        asked.append(observation)
        print("asked")
        return np.sin(len(asked) * np.arange(1, 4))

    agent = m.make_agent(allocate, MIXED, control="allocation", interval=0.1)
    capsys.readouterr()  # of the trial
    straight = simulate(MIXED, agent, 5)
    assert capsys.readouterr().out.count("asked") == 50
    paused = agent.simulation(1, journal=True)
    agent.begin(paused, [0])
    for pause in (0.05, 0.3, 0.7, 3 * 0.7, 2.15, 5):
        agent.drive(paused, pause)
    assert capsys.readouterr().out.count("asked") == 50
    assert fates(paused) == fates(straight)


@pytest.mark.parametrize("decisions", [21_000_000, 10**9, 10**12])
def test_an_allocating_agent_goes_on_after_any_number_of_intervals(decisions, capsys):
    rare = m.CustomerClass(name="a", arrival_rate=1e-9, service=m.Exponential(mean=1))
    quiet = m.Scenario(servers=1, classes=[rare])
    agent = m.make_agent(lambda _: print("asked") or [0], quiet, control="allocation", interval=0.1)
    capsys.readouterr()  # of the trial
    simulation = agent.simulation(1)
    agent.begin(simulation, [0])
    simulation.run(decisions * 0.1)
    agent.drive(simulation, (decisions + 200) * 0.1)
    assert capsys.readouterr().out.count("asked") == 200


@pytest.mark.parametrize(
    "name", ["EmergencyDepartment", "CallCenter", "CrossTrained", "SharedLine"]
)
def test_target_shares_are_each_pools_fluid_optimum(name):
    env = gymnasium.make(f"mcq_gym/{name}-v1", control="allocation")
    scenario, agent = env.unwrapped.scenario, m.make_agent("target", env)
    observation, _ = env.reset(seed=0)
    for _ in range(300):
        action, _ = agent.predict(observation)
        period = Layout(scenario, version=1).decode(observation[None]).period[0]
        goal = m.solve(scenario).periods[period].by_skill
        used = scenario.skills.by_pool(goal)[scenario.skills.pool]
        assert (shares_of(action, scenario) * used) == pytest.approx(goal, abs=1e-4)
        observation, *_ = env.step(action)


@pytest.mark.parametrize("style", [False, True, "tianshou", "rllib"])
@pytest.mark.parametrize(
    ("name", "policy"),
    [("Mixed", "gcmuh"), ("Mixed", "gcmu"), ("Mixed", "learned"), ("SharedLine", "longest-queue")],
)
def test_an_agent_takes_the_observations_of_the_version_it_is_made_for(name, policy, style):
    old = gymnasium.make(f"mcq_gym/{name}-v0")
    new = gymnasium.make(f"mcq_gym/{name}-v1", mask_in_observation=style)
    for_old, for_new = (m.make_agent(policy, env) for env in (old, new))
    (seen, _), (newly_seen, _), actions = old.reset(seed=0), new.reset(seed=0), set()
    for _ in range(60):
        action, _ = for_old.predict(seen)
        assert for_new.predict(newly_seen)[0] == action
        seen, newly_seen = old.step(action)[0], new.step(action)[0]
        actions.add(action)
    assert len(actions) > 1
    with pytest.raises(m.InputError, match="of a -v1 environment"):
        for_new.predict(seen + 4)


def test_tensors_are_taken_as_observations_and_masks():
    torch = pytest.importorskip("torch")
    seen = torch.tensor(np.tile(SEEN, (3, 1)), requires_grad=True)
    chosen, _ = m.make_agent("gcmu", MIXED).predict(seen, action_masks=torch.eye(3) > 0)
    assert chosen.tolist() == [0, 1, 2]


def test_only_a_rule_with_the_papers_options_is_the_papers():
    assert m.make_agent("priority", MIXED).paper
    assert not m.make_agent("priority:c,b,a", MIXED).paper
    assert not m.make_agent("hybrid", MIXED, first=["b"]).paper


@pytest.mark.parametrize(
    ("policy", "options", "message"),
    [
        ("hybird", {}, 'unknown policy "hybird". Did you mean "hybrid"'),
        ("", {}, "unknown policy"),
        (None, {}, "a policy is a name, a path, a model or a function"),
        ("cmu-theta", {}, 'needs linear holding costs, and that of class "a" is not'),
        ("optimal", {}, "exponential"),
        ("priority:a,d", {}, 'unknown class "d"'),
        ("priority:a,a", {}, 'class "a" is listed twice'),
        ("priority", {"order": [0, 3]}, "unknown class 3"),
        ("priority", {"order": [True, False]}, "unknown class True"),
        ("priority", {"order": 1}, "a list of names or numbers, got 1"),
        ("priority", {"order": {"a", "b"}}, "a list of names or numbers"),
        ("priority", {"oder": [0]}, 'unknown option "oder". Did you mean "order"'),
        ("priority:a", {"order": ["b"]}, "order is given twice"),
        ("fcfs", {"order": [0]}, "takes no options"),
        (m.make_agent("fcfs", MIXED), {"order": [0]}, "takes no options"),
        (m.make_agent("fcfs", "linear"), {}, 'was made for "linear"'),
        ("index", {}, "an index rule is made in Python"),
        ("index", {"index": lambda c, qeue: 0}, 'Did you mean "queue"'),
        (lambda c, busy, queue: 0, {}, r"must take \(observation\) or \(observation, mask\)"),
        (lambda: 0, {}, r"must take \(observation\) or \(observation, mask\)"),
        (Predictor, {}, "is a class"),
        (lambda observation: 0, {"observe": "all"}, "unknown observe"),
        (lambda observation: 0, {"interval": 1}, 'interval goes with control="allocation"'),
    ],
)
def test_a_bad_policy_is_refused(policy, options, message):
    with pytest.raises(m.InputError, match=message):
        m.make_agent(policy, MIXED, **options)


@pytest.mark.parametrize(
    ("policy", "settings", "message"),
    [
        ("gcmu", {"observe": "servers"}, 'reads queues, which observe="servers" hides'),
        ("gcmuh", {"control": "allocation"}, 'this environment has control="allocation"'),
    ],
)
def test_a_rule_that_the_environment_cannot_serve_says_why(policy, settings, message):
    with pytest.raises(m.InputError, match=message):
        m.make_agent(policy, gymnasium.make("mcq_gym/Mixed-v0", **settings))


def test_a_foreign_environment_is_refused():
    with pytest.raises(m.InputError, match="needs an mcq-gym environment or scenario"):
        m.make_agent("fcfs", gymnasium.make("CartPole-v1"))


@pytest.mark.parametrize(
    ("observation", "mask", "message"),
    [
        (SEEN[:5], None, r"takes the 9 numbers .* got shape \(5,\)"),
        (SEEN * np.nan, None, "negative, NaN or too large"),
        (-SEEN, None, "negative, NaN or too large"),
        (SEEN * 1e30, None, "negative, NaN or too large"),
        ((SEEN, {"cost": 0}), None, "an observation must be an array of numbers"),
        (SEEN, [1, 1], "action_masks must have shape"),
        (np.tile(SEEN, (2, 1)), np.ones((3, 2)), "action_masks must have shape"),
    ],
)
def test_a_bad_observation_is_refused(observation, mask, message):
    with pytest.raises(m.InputError, match=message):
        m.make_agent("gcmu", MIXED).predict(observation, action_masks=mask)


@pytest.mark.parametrize("answer", [3, -1, 0.5, None, "a", [0, 1]])
def test_a_function_that_gives_no_action_is_named(answer):
    def mine(observation):
        return answer

    with pytest.raises(m.InputError, match=r'policy "mine": .*action'):
        simulate(MIXED, mine, 4)


@pytest.mark.parametrize("function", [lambda c, busy: 1 / busy, lambda c, wait: math.nan])
def test_an_index_that_fails_says_where(function):
    with pytest.raises(m.InputError, match=r'the index failed for class "." at'):
        simulate(MIXED, m.make_agent("index", MIXED, index=function), 4)
