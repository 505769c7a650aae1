"""The exact long-run cost of a policy that reads only counts."""

import numpy as np

from mcq_gym.agents.base import NotApplicable
from mcq_gym.agents.compiled import RuleAgent
from mcq_gym.engine.actions import checked_actions
from mcq_gym.errors import located, shown
from mcq_gym.files import PathLike
from mcq_gym.model.scenario import Scenario
from mcq_gym.model.scenario_file import load_scenario
from mcq_gym.numeric import Floats, Indices
from mcq_gym.policies.factory import AnyPolicy, make_agent
from mcq_gym.theory.exact.optimum import cost_of_shares, cost_of_weights

_ASKED_TWICE = 500  # choices in each batch: enough to catch chance or memory, at little cost


def exact_cost(scenario: Scenario | PathLike, policy: AnyPolicy, **options: object) -> float:
    """The long-run cost of `policy` on a small Markovian scenario, without simulating.

    Args:
        scenario: One that `solve_exact` takes.
        policy: Anything that `make_agent` takes, with its `options`, that reads no waits. A
            function or model must have `observe="servers"`, since a full observation shows waits.

    Raises:
        InputError: If the policy reads waits, or the scenario is not Markovian or is too large.

    Example:
        >>> import mcq_gym
        >>> mcq_gym.exact_cost("small", "gcmu") > mcq_gym.solve_exact("small").cost
        True
    """
    scenario = load_scenario(scenario)
    agent = make_agent(policy, scenario, **options)  # type: ignore[arg-type]
    label, skills = f"policy {shown(agent.name)}", scenario.skills
    hold = len(skills.class_index)
    actions = np.eye(hold + scenario.idling)

    def refusal(reason: str) -> NotApplicable:
        return NotApplicable(f"{label} {reason}, so it has no exact cost. Simulate it with bench.")

    if agent.control != "dispatch":
        raise refusal("acts at fixed intervals")
    if isinstance(agent, RuleAgent) and agent.interrupts:
        with located(f"{label}: "):
            return cost_of_weights(scenario, *agent.claims)
    if isinstance(agent, RuleAgent) and agent.key == "random":
        any_start = actions[:hold].sum(axis=0)
        return cost_of_shares(scenario, lambda _, queue: np.tile(any_start, (len(queue), 1)))
    if agent.reads == "waits" and agent.observe == "full":
        raise refusal("may read waits")

    def shares(busy: Indices, queue: Indices) -> Floats:
        with located(f"{label}: "):
            answers = agent.choose_from_counts(busy, queue)
            chosen = checked_actions(answers, (len(busy),), len(actions))
        sample = slice(None, None, -max(len(busy) // _ASKED_TWICE, 1))
        if (agent.choose_from_counts(busy[sample], queue[sample]) != chosen[sample]).any():
            raise refusal("makes different choices from the same counts")
        rows = np.flatnonzero(chosen < hold)
        if not queue[rows, skills.class_index[chosen[rows]]].all():
            raise refusal("may pick an empty queue, which the action mask forbids")
        if not (skills.by_pool(busy) < scenario.pool_sizes)[rows, skills.pool[chosen[rows]]].all():
            raise refusal("may pick a pool with no free server, which the action mask forbids")
        return actions[chosen]

    return cost_of_shares(scenario, shares)
