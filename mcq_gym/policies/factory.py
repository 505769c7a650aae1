"""From whatever a user calls a policy to an `Agent`."""

import copy
import inspect
import json
import os
import re
from collections.abc import Callable, Collection, Hashable, Iterable, Mapping, Sequence
from functools import partial
from importlib import resources
from pathlib import Path
from typing import Protocol, TypedDict, TypeGuard, Unpack

import gymnasium
import numpy as np
from gymnasium.vector import VectorEnv

from mcq_gym.agents import rules
from mcq_gym.agents.base import Agent, NotApplicable
from mcq_gym.agents.compiled import RuleAgent
from mcq_gym.agents.fixed_action import FixedAction
from mcq_gym.agents.index import index
from mcq_gym.agents.layers import Layers, LayersAgent, Sampling, ScoringAgent
from mcq_gym.agents.network import NetworkAgent
from mcq_gym.agents.priority_network import PriorityNetwork, PriorityNetworkAgent
from mcq_gym.agents.rules import BUILDERS, NAMED_RULES
from mcq_gym.agents.shared import SharedNetwork
from mcq_gym.agents.stepwise import FixedShares
from mcq_gym.errors import InputError, located, printable, shown, unknown
from mcq_gym.files import PathLike
from mcq_gym.measurement.workers import Workers
from mcq_gym.model.layout import Layout
from mcq_gym.model.scenario import Scenario
from mcq_gym.model.scenario_file import built_in_name
from mcq_gym.policies.generalist import generalist
from mcq_gym.policies.policy_file import (
    POLICY_NAME,
    SHIPPED,
    check_fits,
    first_difference,
    read_policy,
    same_system,
)
from mcq_gym.policies.tuning.spec import PREFIX
from mcq_gym.policies.tuning.tuned import from_spec, tuned
from mcq_gym.policies.users.assembly import OPTIONS, users_agent
from mcq_gym.policies.users.environments import Target
from mcq_gym.policies.users.functions import function_of
from mcq_gym.policies.users.saved_models import load_model, model_file
from mcq_gym.theory.fluid.optimum import solve
from mcq_gym.theory.indices import PAPER_RULES

RULES = {name: str(build.__doc__) for name, build in NAMED_RULES.items()}

_LISTS_AFTER_COLON = {"priority": "order", "hybrid": "first"}


class Predicts(Protocol):
    @property
    def predict(self) -> Callable[..., object]: ...


class Acts(Protocol):
    @property
    def act(self) -> Callable[..., object]: ...


class Sb3Batch(Protocol):
    """A `VecEnv` of Stable-Baselines3, which need not be installed."""

    @property
    def step_wait(self) -> Callable[..., object]: ...


AnyPolicy = str | os.PathLike[str] | Agent | Predicts | Acts | Callable[..., object]
"""A rule's name, a path, an agent, a model, a torch module, a function or an object."""
AnyEnvironment = gymnasium.Env | VectorEnv | Sb3Batch | Scenario | str | os.PathLike[str]
"""An environment of any kind, or a scenario, its name or its file."""


class RuleOptions(TypedDict, total=False):
    order: Sequence[str | int]
    first: Sequence[str | int]
    index: Callable[..., float]
    seed: int
    events: float
    workers: Workers


def make_agent(
    policy: AnyPolicy,
    env: AnyEnvironment,
    *,
    name: str | None = None,
    factory: bool | None = None,
    deterministic: bool | None = None,
    batched: bool | None = None,
    normalize: object = None,
    version: int | None = None,
    observe: str | None = None,
    control: str | None = None,
    interval: float | None = None,
    mask_in_observation: bool | str | None = None,
    transfer: bool | None = None,
    **options: Unpack[RuleOptions],
) -> Agent:
    """An agent that acts as `policy` does. docs/agents.md has the details.

    Args:
        policy: One of
            - a rule's name. "priority" takes `order=[…]` and "hybrid" takes `first=[…]`, which
              can also be written "priority:b,a" and "hybrid:a";
            - "index", with `index=function`. The function gets a `CustomerClass`, then whichever
              it names of `busy`, `queue`, `wait`, `arrival_rate`, `servers` and `skill`;
            - "tuned", the cheapest rule that a search by simulation finds, which takes `seed`,
              `observe` and `events`; or the string that it gives, which may start with "rule:";
            - "optimal", the exact optimum of a small Markovian scenario;
            - "generalist", the shipped network that runs on any scenario, with no search;
            - "learned", the network shipped for a built-in scenario;
            - a folder that `train` made, or a policy file. `transfer=True` lets it run on another
              scenario with the same spaces;
            - your own: a function of `(observation)` or `(observation, mask)`, an object with
              `predict`, a torch module that scores the actions, or a Stable-Baselines3 model, its
              .zip or its RL Zoo folder. A path may end in options, as "model.zip:interval=0.5".
        env: An environment, single or vector, or anything that `load_scenario` takes. Your own
            policy is scored with its settings and through its wrappers.
        name: Its label in tables.
        factory: Whether `policy` is a function of no arguments that builds each run's policy.
        deterministic: False draws a network's actions with its own chances.
        batched: Whether your policy takes many runs' observations at once, and has no memory.
        normalize: The statistics from training: a normalising wrapper, its `obs_rms` or its file.
            False asks for none.
        version, observe, control, interval, mask_in_observation: What your policy sees and does,
            as the environment takes them. By default they come from a model, and then from `env`.
        options: A rule's, as above.

    Example:
        >>> import gymnasium
        >>> import mcq_gym
        >>> env = gymnasium.make("mcq_gym/Mixed-v1")
        >>> agent = mcq_gym.make_agent("gcmu", env)
        >>> observation, info = env.reset(seed=0)
        >>> action, _ = agent.predict(observation, action_masks=info["action_mask"])
        >>> bool(info["action_mask"][action])
        True
    """
    named = {
        **{"factory": factory or None, "deterministic": deterministic, "batched": batched},
        **{"normalize": normalize, "version": version, "observe": observe, "control": control},
        **{"interval": interval, "mask_in_observation": mask_in_observation, "transfer": transfer},
    }
    given = {option: value for option, value in named.items() if value is not None}
    return _agent(policy, env, name, {**given, **options})


def _agent(policy: object, env: object, name: str | None, options: dict[str, object]) -> Agent:
    target = Target.of(env)
    scenario, settings, workers = target.scenario, target.settings, options.pop("workers", None)
    if isinstance(policy, type) and not options.get("factory"):
        raise InputError(
            f"{shown(policy.__name__)} is a class. Give an instance as the policy, or give "
            "make_agent the class with factory=True."
        )
    if isinstance(policy, Agent):
        _check_options(options, ())
        if not same_system(policy.scenario, scenario):
            raise InputError(
                f"agent {shown(policy.name)} was made for {shown(policy.scenario.name)}, which "
                f"differs from this scenario, {shown(scenario.name)}, in "
                f"{first_difference(policy.scenario, scenario)}."
            )
        agent = copy.copy(policy) if name else policy
    elif isinstance(policy, str | os.PathLike):
        agent = _from_text(policy, target, options, workers)
    else:
        function_of(policy)
        _check_options(options, OPTIONS)
        own_name = str(getattr(policy, "__name__", type(policy).__name__))
        label = name or own_name.replace("<lambda>", "function")
        with located(f"policy {shown(label)}: "):
            agent = users_agent(label, policy, target, options)
    agent.name = name or agent.name
    if agent.control == "dispatch" and options.get("interval") is not None:
        raise InputError('interval goes with control="allocation" or "priority".')
    if agent.observe == "full" and settings.get("observe") == "servers":
        raise NotApplicable(f'{shown(agent.name)} reads queues, which observe="servers" hides.')
    if agent.observe != "skills" and settings.get("observe") == "skills":
        raise NotApplicable(f'{shown(agent.name)} cannot read the rows of observe="skills".')
    if isinstance(agent, RuleAgent) and settings.get("control") == "priority":
        agent = FixedAction(agent, settings["interval"])
    if agent.control != settings.get("control", agent.control):
        raise NotApplicable(
            f'{shown(agent.name)} acts by control="{agent.control}", and this environment has '
            f'control="{settings["control"]}".'
        )
    version = settings.get("version", agent.shown_version)
    return agent if version == agent.shown_version else agent.taking(version)


def is_built_in(policy: object) -> TypeGuard[str]:
    """Whether it names a rule or a shipped policy, or is a rule string."""
    if not isinstance(policy, str):
        return False
    return policy.startswith(PREFIX) or policy.partition(":")[0] in NAMED_RULES | _OTHER_BUILDERS


def yardstick(policy: str, env: AnyEnvironment, name: str | None, workers: Workers) -> Agent:
    """What a built-in name means on `env`, even if it reads or acts as no agent there can."""
    agent = _from_text(policy, Target.of(env), {}, workers)
    agent.name = name or agent.name
    return agent


def scenario_of(env: object) -> Scenario:
    """That of an environment, or of anything that `load_scenario` takes."""
    return Target.of(env).scenario


def _check_options(options: Iterable[str], allowed: Collection[str]) -> None:
    for option in options:
        if not allowed:
            raise InputError(f"this policy takes no options, got {shown(option)}.")
        if option not in allowed:
            raise unknown("option", option, allowed)


def _from_text(
    policy: PathLike, target: Target, options: dict[str, object], workers: object
) -> Agent:
    text, scenario, settings = os.fspath(policy), target.scenario, target.settings
    name = "learned-servers" if (text, settings.get("observe")) == ("learned", "servers") else text
    if text == "tuned":
        observe = "servers" if settings.get("observe") == "servers" else "full"
        options = {"observe": observe, "workers": workers} | options
    if text == "generalist" and settings.get("observe") == "skills":
        options = {"observe": "skills"} | options
    if text == "target" and settings.get("control") == "allocation":
        _check_options(options, ())
        goals = np.array([period.by_skill for period in solve(scenario).periods])
        agent: Agent = FixedShares(scenario, goals, settings["interval"])
        agent.paper = True
    elif isinstance(policy, str) and name in _OTHER_BUILDERS:
        agent = _built(_OTHER_BUILDERS[name], scenario, options)
    elif isinstance(policy, str) and (rule := _rule(text, scenario, options)):
        agent = rule
    elif any(sign in text for sign in (os.sep, ".", "=")) or _exists(text):
        agent = _from_path(text, target, options)
    else:
        raise unknown("policy", text, NAMED_RULES | _OTHER_BUILDERS)
    agent.name = text
    return agent


def _exists(path: str) -> bool:
    return os.path.exists(path) or os.path.exists(f"{path}.zip")


def _built(build: Callable[..., Agent], scenario: Scenario, options: dict[str, object]) -> Agent:
    _check_options(options, list(inspect.signature(build).parameters)[1:])
    return build(scenario, **options)


def _rule(text: str, scenario: Scenario, options: dict[str, object]) -> Agent | None:
    """A plain rule or a tuned one, if that is what the text names."""
    if text.startswith(PREFIX):
        _check_options(options, ())
        return from_spec(scenario, text)
    name, colon, listed = text.partition(":")
    if name not in (_LISTS_AFTER_COLON if colon else NAMED_RULES):
        return None
    if colon and _LISTS_AFTER_COLON[name] in options:
        raise InputError(f"{shown(text)}: {_LISTS_AFTER_COLON[name]} is given twice.")
    options = options | ({_LISTS_AFTER_COLON[name]: listed} if colon else {})
    agent = _built(NAMED_RULES[name], scenario, options)
    agent.paper = name in PAPER_RULES and not options
    return agent


def _from_path(text: str, target: Target, options: dict[str, object]) -> Agent:
    path, _, listed = text.rpartition(":")
    if _exists(text) or not re.fullmatch(r"\w+=[^,]+(,\w+=[^,]+)*", listed) or not path:
        path = text
    else:
        pairs = (each.split("=", 1) for each in listed.split(","))
        options = {option: _typed_value(value) for option, value in pairs} | options
    model = None if Path(path, POLICY_NAME).is_file() else model_file(Path(path))
    if model is None:
        _check_options(options, ["transfer", "deterministic"])
        transfer = bool(options.get("transfer"))
        agent = _from_file(path, target.scenario, transfer=transfer, settings=target.settings)
        return _drawing_or_not(agent, options.get("deterministic"))
    _check_options(options, OPTIONS)
    with located(f"{printable(model)}: "):
        return users_agent(text, load_model(model, target.scenario), target, options)


def _drawing_or_not(agent: Agent, deterministic: object) -> Agent:
    """A stored policy acts as it was saved, unless the user says otherwise."""
    if deterministic is None:
        return agent
    if not isinstance(deterministic, bool | np.bool_):
        raise InputError(f"deterministic must be True or False, got {shown(deterministic)}.")
    if isinstance(agent, ScoringAgent):
        return agent.with_sampling(None if deterministic else agent.sampling or Sampling())
    if not deterministic:
        raise InputError(
            "deterministic=False needs a network with a score for each action, and this is none."
        )
    return agent


def _typed_value(text: str) -> object:
    try:
        return json.loads(text.lower())
    except ValueError:
        return text


def _from_file(
    path: PathLike,
    scenario: Scenario,
    *,
    transfer: bool = False,
    settings: Mapping[str, object] | None = None,
) -> Agent:
    header, network = read_policy(path)
    with located(f"{printable(path)}: "):
        if isinstance(network, SharedNetwork):
            return network.agent("learned", scenario, settings or {})
        check_fits(header, network, scenario, transfer=transfer)
        layout = Layout(scenario, header.observe, header.version)
        if isinstance(network, PriorityNetwork):
            return PriorityNetworkAgent("learned", layout, network)
        if isinstance(network, Layers):
            return LayersAgent("learned", layout, network, header.sampling)
        if network is not None:
            return NetworkAgent("learned", scenario, header.observe, network, header.sampling)
        if not (agent := _rule(str(header.rule), scenario, {})):
            raise unknown("rule", header.rule, NAMED_RULES)
        agent.paper = False
        return agent


def _shipped(suffix: str, scenario: Scenario, deterministic: bool | None = None) -> Agent:
    if (name := built_in_name(scenario)) and (path := SHIPPED / f"{name}{suffix}.npz").is_file():
        with resources.as_file(path) as on_disk:  # the scenario is known to be its own
            return _drawing_or_not(_from_file(on_disk, scenario, transfer=True), deterministic)
    which = "that sees only servers " if suffix else ""
    raise NotApplicable(
        f"no learned policy {which}is shipped for {shown(scenario.name)}. Make one with "
        "`mcq-gym train`, and give its folder as the policy."
    )


_OTHER_BUILDERS: dict[str, Callable[..., Agent]] = {
    "tuned": tuned,
    "generalist": generalist,
    "optimal": rules.optimal,
    "learned": partial(_shipped, ""),
    "learned-servers": partial(_shipped, ".servers"),
    "index": index,
}


def applicable_rules(scenario: Scenario) -> list[Agent]:
    """The rules that apply. Of identical ones the most specific name stays, with its `aliases`."""
    preferred = ("cmu-theta", "hybrid" if scenario.urgent.any() else "gcmuh")
    no_choice = not rules.rules_can_differ(scenario)
    kept: dict[Hashable, Agent] = {}
    names = list(NAMED_RULES if scenario.preemption else BUILDERS)
    for name in sorted(names, key=lambda name: [*preferred, name].index(name)):
        try:
            agent = make_agent(name, scenario)
        except NotApplicable:
            continue
        assert isinstance(agent, RuleAgent)
        same = kept.setdefault((agent.interrupts, no_choice or agent.key or name), agent)
        if same is not agent:
            same.aliases += (name,)
    return sorted(kept.values(), key=lambda agent: names.index(agent.name))
