"""The agents of `tuned` and of the policy strings that it gives."""

import json
import warnings

from mcq_gym.agents.compiled import RuleAgent
from mcq_gym.errors import InputError, shown
from mcq_gym.measurement.drift import DriftWarning
from mcq_gym.measurement.workers import Workers
from mcq_gym.model.scenario import Scenario
from mcq_gym.model.scenario_file import built_in_name
from mcq_gym.policies.policy_file import SHIPPED
from mcq_gym.policies.tuning.bases import AgentCache
from mcq_gym.policies.tuning.options import AdjustedRule
from mcq_gym.policies.tuning.search import EVENTS, budget_warning, tune
from mcq_gym.policies.tuning.spec import parse_spec, spec_of
from mcq_gym.policies.tuning.wording import describe

SHIPPED_RULES = SHIPPED / "tuned.json"


def tuned(
    scenario: Scenario,
    observe: str = "full",
    seed: int = 0,
    events: float | None = None,
    workers: Workers | None = None,
) -> RuleAgent:
    """The cheapest rule that a search by simulation finds. A built-in scenario ships its own."""
    if workers is not None and not isinstance(workers, Workers):
        raise InputError(f"workers must be a Workers, got {shown(workers)}.")
    usual = events is None and type(seed) is int and seed == 0
    if usual and (agent := shipped_tuned(scenario, str(observe))):
        return agent
    budget = EVENTS if events is None else events
    workers = workers or Workers(progress=True)
    rule = tune(scenario, observe=observe, seed=seed, events=budget, workers=workers)
    agent = agent_of(rule, scenario)
    if warning := budget_warning(scenario, budget):
        agent.warnings = (warning,)
        warnings.warn(f"tuned: {warning}", DriftWarning, stacklevel=2)
    return agent


def shipped_tuned(scenario: Scenario, observe: str = "full") -> RuleAgent | None:
    """`tuned`, if it needs no search."""
    specs = json.loads(SHIPPED_RULES.read_text(encoding="utf-8")).get(built_in_name(scenario), {})
    if observe not in specs:
        return None
    agent = from_spec(scenario, specs[observe])
    agent.name = "tuned"
    return agent


def from_spec(scenario: Scenario, spec: str) -> RuleAgent:
    return agent_of(parse_spec(spec, scenario), scenario)


def agent_of(rule: AdjustedRule, scenario: Scenario) -> RuleAgent:
    agents = AgentCache(scenario)
    agent = agents.agent(rule)
    agent.spec, agent.description = spec_of(rule, scenario), describe(rule, agents)
    return agent
