"""Every kind of policy on two pools that may hold, against a plain loop over the environment."""

import itertools

import numpy as np
import pytest
from plain_loop import environment, loop, scored

from mcq_gym import load_scenario, make_agent

TEAMS, HORIZON = load_scenario("shared-line"), 20
SKILLS, HOLD = TEAMS.skills, len(TEAMS.skill_names)


def teams(version=1):
    return environment(version, scenario=TEAMS, horizon=HORIZON)


@pytest.mark.parametrize("version", [0, 1])
@pytest.mark.parametrize("name", ["target", "gcmuh", "gcmuh-wait", "fcfs", "tuned", "optimal"])
def test_a_rule_costs_what_its_predict_does(name, version):
    agent, actions = make_agent(name, teams(version)), []

    def policy(seen, mask):
        actions.append(agent.predict(seen, action_masks=mask)[0])
        return actions[-1]

    assert scored(name, TEAMS, horizon=HORIZON) == loop(teams(version), lambda: policy)
    assert (HOLD in actions) == (name in ("tuned", "optimal"))


@pytest.mark.parametrize("version", [0, 1])
def test_a_function_with_a_memory_may_hold(version):
    def new_policy():
        turns = itertools.count()
        return lambda _, mask: HOLD if next(turns) % 7 < 3 else mask.argmax()

    expected = loop(teams(version), new_policy)
    assert scored(make_agent(new_policy(), teams(version)), TEAMS, horizon=HORIZON) == expected
    assert (
        scored(make_agent(lambda _, mask: mask.argmax(), teams()), TEAMS, horizon=HORIZON)
        != expected
    )


def slow_billing_first(customers, skill):
    return customers.service.mean / skill.speed + (skill.pool == "billing-team")


@pytest.mark.parametrize(
    "index",
    [slow_billing_first, lambda customers, skill, wait: slow_billing_first(customers, skill)],
    ids=["tabulated", "asked"],
)
def test_an_index_sees_the_skill(index):
    values = TEAMS.service_times[SKILLS.kind] / SKILLS.speed + (SKILLS.pool == 1)
    expected = loop(teams(), lambda: lambda _, mask: np.where(mask[:HOLD], values, -1).argmax())
    assert scored(make_agent("index", TEAMS, index=index), TEAMS, horizon=HORIZON) == expected
