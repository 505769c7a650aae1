"""Which policies a benchmark runs, as agents under distinct names."""

import os
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from typing import cast

from mcq_gym.agents.base import Agent, NotApplicable
from mcq_gym.comparison.rule_words import fixed_orders, in_words
from mcq_gym.errors import InputError, shown
from mcq_gym.measurement.summary import Entry
from mcq_gym.measurement.workers import Workers
from mcq_gym.model.scenario import Scenario
from mcq_gym.policies.factory import (
    AnyEnvironment,
    AnyPolicy,
    applicable_rules,
    is_built_in,
    make_agent,
    scenario_of,
    yardstick,
)
from mcq_gym.policies.tuning.tuned import shipped_tuned
from mcq_gym.theory.exact.optimum import exact_is_cheap

Policies = AnyPolicy | Iterable[AnyPolicy] | Mapping[str, AnyPolicy]


def environment_and_scenario(given: AnyEnvironment) -> tuple[AnyEnvironment | None, Scenario]:
    """The environment is `None` where the user gave a scenario, its name or its file."""
    return None if isinstance(given, Scenario | str | os.PathLike) else given, scenario_of(given)


def asked_entries(
    policies: Policies, scenario: Scenario, env: AnyEnvironment | None, workers: Workers
) -> list[Entry]:
    """What the user listed. One policy needs no list."""
    pairs: list[tuple[str | None, AnyPolicy]]
    if isinstance(policies, Mapping):
        for name in policies:
            if not isinstance(name, str) or not name.strip():
                raise InputError(f"a policy's name must be some text, got {shown(name)}.")
        pairs = list(policies.items())
    else:
        several = isinstance(policies, Iterable) and not isinstance(policies, str)
        listed = policies if several and not callable(policies) else [policies]
        pairs = [(None, policy) for policy in cast(Iterable[AnyPolicy], listed)]
    if not pairs:
        raise InputError("policies is empty. Name at least one, or leave it out for the defaults.")
    return [entry_for(policy, scenario, workers, name, env) for name, policy in pairs]


def entry_for(
    policy: AnyPolicy,
    scenario: Scenario,
    workers: Workers,
    name: str | None = None,
    env: AnyEnvironment | None = None,
) -> Entry:
    """With `env`, a user's policy acts as it would on that environment."""
    where = scenario if env is None else env
    if is_built_in(policy):
        agent = yardstick(policy, where, name, workers)
    else:
        agent = make_agent(policy, where, name=name, workers=workers)
    if agent.scenario is not scenario:
        agent = agent._retargeted(scenario)
    return _entry(agent, os.fspath(policy) if isinstance(policy, str | os.PathLike) else None)


def default_entries(scenario: Scenario) -> list[Entry]:
    """The rules that apply, and whatever else takes no search or training."""
    agents = list(applicable_rules(scenario))
    agents += filter(None, [shipped_tuned(scenario)])
    for shipped in ("generalist", "learned"):
        with suppress(NotApplicable):
            agents.append(make_agent(shipped, scenario))
    if exact_is_cheap(scenario):
        agents.append(make_agent("optimal", scenario))
    return [_entry(agent, agent.name) for agent in agents]


def paper_entries(scenario: Scenario) -> list[Entry]:
    return [_entry(rule, rule.name) for rule in applicable_rules(scenario) if rule.paper]


def _entry(agent: Agent, typed: str | None) -> Entry:
    is_one_order = len(fixed_orders(agent)) == 1  # which is plainer than the index that gives it
    own = None if is_one_order else agent.description
    return Entry(
        agent, agent.name, agent.spec or typed, own or in_words(agent, typed), is_one_order
    )


def distinctly_named(entries: Sequence[Entry]) -> list[Entry]:
    """The entries, with repeated names numbered."""
    names = {entry.name for entry in entries}
    taken: dict[str, Entry] = {}
    for entry in entries:
        candidate, count = entry.name, 1
        while candidate in taken or (count > 1 and candidate in names):
            count += 1
            candidate = f"{entry.name} ({count})"
        taken[candidate] = entry._replace(name=candidate)
    return list(taken.values())
