"""Policy strings of rules with options: what they do, how they read, and how they are refused."""

from dataclasses import replace

import gymnasium
import numpy as np
import pytest

import mcq_gym as m
from mcq_gym.measurement.harness import paired_costs
from mcq_gym.measurement.windows import Window
from mcq_gym.measurement.workers import Workers
from mcq_gym.policies.tuning.bases import AgentCache
from mcq_gym.policies.tuning.families import plain_rules, starting_rules
from mcq_gym.policies.tuning.moves import moves
from mcq_gym.policies.tuning.spec import full_spec, parse_spec
from mcq_gym.policies.tuning.tuned import agent_of

AWKWARD = ["a,b", " x=1+2 ", "50%2C/é\n"]
PLAIN = ["new", "back office", "3"]


def desk(names, teams):
    classes = [
        m.CustomerClass(
            name,
            arrival_rate=1 + i,
            service=m.Exponential(mean=1),
            patience=m.Erlang(k=2, mean=1 + i),
            holding_cost=m.PowerCost(coef=3 - i, power=[0.5, 2, 1][i]),
            abandon_penalty=1,
        )
        for i, name in enumerate(names)
    ]
    if not teams:
        return m.Scenario(classes=classes, servers=5)
    pools = [
        m.Pool(teams[0], 3, {names[0]: 1, names[1]: 0.5}),
        m.Pool(teams[1], 2, {names[1]: 1, names[2]: 1, names[0]: 0.8}),
    ]
    return m.Scenario(classes=classes, pools=pools, idling=True)


def costs(*agents):
    return paired_costs(agents, [1], Window(0, 150), Workers(1))[:, 0]


@pytest.mark.parametrize("names", [AWKWARD, PLAIN])
@pytest.mark.parametrize("teams", [(), ("a/b", "a, b.c")])
def test_every_rule_that_the_search_can_reach_has_a_string_that_gives_it_back(names, teams):
    scenario, random = desk(names, teams), np.random.default_rng(0)
    agents = AgentCache(scenario)
    for rule in [*plain_rules(agents), *starting_rules(agents)]:
        for _ in range(random.integers(16)):
            options = moves(rule, scenario, [1.7])
            rule = random.choice(options)(rule) if options else rule
        assert parse_spec(full_spec(rule, scenario), scenario) == rule
        agent = agent_of(rule, scenario)
        assert agent.spec.isprintable() and agent.description.isprintable()
        assert len(set(costs(agent, m.make_agent(agent.spec, scenario)))) == 1, agent.spec


def choices(spec, scenario, busy, queue):
    return m.make_agent(spec, scenario).choose_from_counts(np.array(busy), np.array(queue)).tolist()


def test_a_burst_serves_the_backlog_just_where_the_sum_reaches_the_level():
    queue = np.random.default_rng(0).integers(1, [30, 700], (400, 2))
    queue[:2] = [[4, 399], [4, 400]]
    spec = "rule:fixed,first=calls+mail,burst=mail+calls+500+25"
    expected = (queue[:, 1] + 25 * queue[:, 0] >= 500).astype(int).tolist()
    assert choices(spec, "backlog", np.full((400, 2), 400), queue) == expected


def test_a_class_ahead_of_a_burst_stays_ahead_and_one_behind_stays_behind():
    scenario, busy, queue = desk(PLAIN, ()), [[1, 1, 1]] * 2, [[1, 50, 50], [1, 1, 1]]
    burst = "burst=3+back office+10+1"
    assert choices(f"rule:fixed,first=new+back office+3,{burst}", scenario, busy, queue) == [0, 0]
    assert choices(f"rule:fixed,first=3+back office+new,{burst}", scenario, busy, queue) == [2, 1]


def test_thresholds_and_reserves_hold_as_their_sentence_says():
    spec = "rule:fixed,first=dear+cheap,threshold.cheap=3,reserve.cheap=2"
    assert m.make_agent(spec, "reserve").description == (
        "Serve dear, then cheap; start cheap only if that leaves 2 servers free and at least 3 are "
        "waiting."
    )
    busy, queue = [[2, 0], [2, 0], [2, 1], [2, 2]], [[0, 3], [0, 2], [0, 3], [1, 9]]
    assert choices(spec, "reserve", busy, queue) == [1, 2, 2, 0]


def test_a_threshold_slides_and_steps_as_its_sentence_says():
    spec = (
        "rule:fixed,first=dear+cheap,threshold.cheap=4,reserve.cheap=1,slide.cheap=2,step.cheap=1"
    )
    assert m.make_agent(spec, "reserve").description.endswith(
        "only if that leaves 1 server free and at least 4 are waiting (1 more for each server "
        "already on cheap, and 2 fewer for each further server left free)."
    )
    states = [(d, c, q) for d in range(5) for c in range(5 - d) for q in range(1, 9)]
    starts = [d + c < 4 and q >= 4 + c - 2 * (3 - d - c) for d, c, q in states]
    busy, queue = [state[:2] for state in states], [[0, state[2]] for state in states]
    assert choices(spec, "reserve", busy, queue) == [1 if start else 2 for start in starts]


@pytest.mark.parametrize("elsewhere", ["", ",threshold.dear=2"])
def test_a_step_starts_from_one_waiting_whatever_is_set_on_other_skills(elsewhere):
    spec = f"rule:fixed,first=dear+cheap,step.cheap=1{elsewhere}"
    busy, queue = [[0, 0], [0, 1], [0, 1]], [[0, 1], [0, 1], [0, 2]]
    assert choices(spec, "reserve", busy, queue) == [1, 2, 1]


def test_a_margin_counts_the_free_servers_of_every_pool():
    spec = "rule:fixed,first=sales+support,reserve.sales-team/support=2,margin.support=2"
    assert m.make_agent(spec, "cross-trained").description.endswith(
        "support-team takes support only if that leaves 2 servers free in all."
    )
    busy = [[0, 0, 0, 1], [1, 0, 0, 1], [1, 0, 0, 0], [2, 0, 0, 0]]
    assert choices(spec, "cross-trained", busy, [[0, 1]] * 4) == [3, 4, 3, 4]


def test_a_threshold_eases_with_the_free_servers_of_other_pools():
    spec = "rule:fixed,first=sales+support,reserve.sales-team/support=2,"
    spec += "threshold.support-team/support=5,ease.support-team/support=2"
    assert m.make_agent(spec, "cross-trained").description.endswith(
        "only if at least 5 are waiting (2 fewer for each server free in another team)."
    )
    states = [(busy, waiting) for busy in range(3) for waiting in range(1, 7)]
    expected = [3 if waiting >= 5 - 2 * (2 - busy) else 4 for busy, waiting in states]
    busy, queue = [[b, 0, 0, 0] for b, _ in states], [[0, q] for _, q in states]
    assert choices(spec, "cross-trained", busy, queue) == expected


def test_a_cap_counts_the_servers_on_its_own_skill():
    spec = "rule:fixed,first=dear+cheap,cap.cheap=2"
    assert m.make_agent(spec, "reserve").description.endswith(
        "start cheap only if that puts at most 2 servers on cheap."
    )
    busy = [[0, 1], [3, 1], [0, 2], [1, 3]]
    assert choices(spec, "reserve", busy, [[0, 9]] * 4) == [1, 1, 2, 2]


def test_a_ceiling_gives_up_on_a_long_queue():
    agent = m.make_agent("rule:priority,ceiling.cheap=3", "reserve")
    assert agent.description.endswith("start cheap only if at most 3 are waiting.")
    assert agent.reads == "counts"
    assert choices(agent.spec, "reserve", [[0, 0]] * 3, [[0, 1], [0, 3], [0, 4]]) == [1, 1, 2]


def test_steps_and_caps_in_one_pool_count_each_others_servers():
    spec = "rule:fcfs,cap.chemistry=3,threshold.culture=0,step.culture=1"
    assert m.make_agent(spec, "deadlines").description.endswith(
        "at most 3 servers on chemistry or culture; start culture only if at least 0 are waiting "
        "(1 more for each server already on chemistry or culture)."
    )
    spec, busy = spec.replace("fcfs", "fixed"), [[2, 1, 1], [0, 1, 2], [0, 2, 0], [0, 2, 0]]
    assert choices(spec, "deadlines", busy, [[0, 1, 0], [0, 1, 0], [0, 0, 1], [0, 0, 2]]) == [
        1,
        3,
        3,
        2,
    ]


@pytest.mark.parametrize("idling", [True, False])
def test_a_divert_moves_a_start_and_never_holds_it(idling):
    scenario = replace(m.load_scenario("cross-trained"), idling=idling)
    spec = "rule:fixed,first=sales+support,divert.sales-team/sales=1"
    assert m.make_agent(spec, scenario).description.endswith(
        "rather than go below 1 free, sales-team passes sales to the fastest team that would not."
    )
    busy = [[0, 0, 0, 0], [1, 0, 0, 0], [0, 1, 0, 1], [1, 0, 1, 1], [2, 0, 0, 0]]
    assert choices(spec, scenario, busy, [[1, 0]] * 5) == [0, 2, 2, 0, 2]


@pytest.mark.parametrize("option", ["divert", "reserve", "cap"])
def test_a_divert_goes_only_where_the_other_pool_has_room(option):
    spec = f"rule:fixed,first=sales+support,divert.sales-team/sales=1,{option}.support-team/sales=1"
    assert choices(spec, "cross-trained", [[1, 0, 0, 0], [1, 0, 1, 0]], [[1, 0]] * 2) == [2, 0]


def test_a_hold_lapses_as_its_sentence_says():
    env = gymnasium.make("mcq_gym/Deadlines-v0").unwrapped
    agent = m.make_agent("rule:fcfs,reserve.culture=5,lapse.culture=30", env)
    assert agent.description.endswith("start culture only once the first has waited 30 minutes.")
    observation, info = env.reset(seed=0)
    waited = {2: [], 3: []}  # by culture's first, at its starts and at holds
    for _ in range(600):
        action = int(agent.predict(observation, action_masks=info["action_mask"])[0])
        waited.get(action, []).append(agent._layout.decode(observation[None])[2][0, 2])
        observation, *_, info = env.step(action)
    assert 25 < max(waited[3]) < 30 <= min(waited[2]) < 35


def test_the_scores_in_the_sentence_are_those_that_the_rule_compares():
    agent = m.make_agent("rule:gcmu,weight.patient=11", "small")
    assert agent.description == (
        "Serve the highest score, which is 8 times the number waiting for hasty and 8.8 times the "
        "number waiting for patient; a tie goes to the first of hasty, patient."
    )
    queue = np.random.default_rng(0).integers(1, 10, (50, 2))
    expected = (queue * [8, 8.8]).argmax(axis=1).tolist()
    assert choices(agent.spec, "small", [[3, 2]] * 50, queue) == expected


def test_least_slack_is_earliest_deadline_first():
    env = gymnasium.make("mcq_gym/Deadlines-v0").unwrapped
    agent, deadlines = m.make_agent("rule:least-slack", env), np.array([2, 20, 60])
    observation, info = env.reset(seed=0)
    winners = []
    for _ in range(1500):
        action = int(agent.predict(observation, action_masks=info["action_mask"])[0])
        _, _, (waits,), _ = agent._layout.decode(observation[None])
        slack = np.where(info["action_mask"][:3], deadlines - waits, np.inf)
        if np.isfinite(slack).sum() > 1:
            assert slack[action] <= slack.min() + 0.1  # the step of the rule's table
            winners.append(action)
        observation, *_, info = env.step(action)
    assert len(set(winners)) > 1


@pytest.mark.parametrize(
    ("scenario", "spec", "sentence"),
    [
        ("small", "rule:priority", "Serve patient, then hasty."),
        ("mixed", "rule:gcmuh,first=b", "Serve b, then the class with the highest score, which is"),
        ("emergency-department", "rule:fcfs", "level-2, then whoever has waited longest; a"),
        (
            "cross-trained",
            "rule:fcfs,reserve.sales-team/support=2",
            "sales-team never takes support",
        ),
        (
            "cross-trained",
            "rule:fixed,weight.support-team/support=3,weight.sales=2",
            "support by support-team, sales by sales-team, sales by support-team and support by",
        ),
    ],
)
def test_sentences(scenario, spec, sentence):
    assert sentence in m.make_agent(spec, scenario).description


@pytest.mark.parametrize(
    ("scenario", "spec", "message"),
    [
        ("small", "rule:gmcu", 'Did you mean "gcmu"'),
        ("small", "rule:", "unknown rule"),
        ("small", "rule:gcmu,wieght.hasty=2", "unknown option"),
        ("small", "rule:gcmu,hasty", "needs a value"),
        ("small", "rule:gcmu,weight=2", "needs a class"),
        ("small", "rule:gcmu,weight.hastey=2", 'Did you mean "hasty"'),
        ("small", "rule:gcmu,weight.hasty=0", "above 0"),
        ("small", "rule:gcmu,weight.hasty=nan", "finite"),
        ("small", "rule:gcmu,weight.hasty=1e200", "between"),
        ("small", "rule:gcmu,weight.hasty=two", "must be a number"),
        ("small", "rule:gcmu,weight.hasty=2,weight.hasty=3", "twice"),
        ("small", "rule:gcmu,first=hasty+hasty", "twice"),
        ("small", "rule:gcmu,reserve.hasty=1", "needs idling"),
        ("small", "rule:gcmu,step.hasty=1", "step holds a server back"),
        ("small", "rule:gcmu,cap.hasty=1", "cap holds a server back"),
        ("reserve", "rule:gcmu,cap.cheap=0", "at least 1"),
        ("reserve", "rule:gcmu,divert.cheap=1", "no other pool"),
        ("reserve", "rule:gcmu,slide.cheap=1", "no threshold or step"),
        ("reserve", "rule:gcmu,lapse.cheap=2", "no hold to end"),
        ("reserve", "rule:gcmu,reserve.cheap=1,lapse.cheap=0", "above 0"),
        ("linear", "rule:gcmuh,weight.a=2", "no moving index"),
        ("reserve", "rule:gcmu,reserve.cheap=1.5", "whole number"),
        ("reserve", "rule:gcmu,threshold.cheap=-1", "at least 0"),
        ("cross-trained", "rule:gcmu,reserve.sales/support=1", "unknown skill"),
        ("backlog", "rule:fixed,first=calls,burst=mail+calls", "two classes, a level"),
        ("backlog", "rule:gcmu,first=calls,burst=mail+calls+5+1", "goes with rule:fixed"),
    ],
)
def test_a_bad_string_is_refused_with_its_cause(scenario, spec, message):
    with pytest.raises(m.InputError, match=message):
        m.make_agent(spec, scenario)
