"""From a user's policy to the quickest agent that acts as the plain loop does."""

import warnings
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import cast

import numpy as np

from mcq_gym.agents.base import Agent, PolicyWarning
from mcq_gym.errors import InputError, shown
from mcq_gym.ids import RANDOM
from mcq_gym.policies.users import checks
from mcq_gym.policies.users.agent import RunSetup
from mcq_gym.policies.users.environments import EnvSettings, Target
from mcq_gym.policies.users.forms import adapter_for, is_module
from mcq_gym.policies.users.functions import FactoryPolicy, function_of, needs_no_arguments
from mcq_gym.policies.users.loop import LoopAgent
from mcq_gym.policies.users.memory import Snapshot, scratch_copy
from mcq_gym.policies.users.observations import NO_VERSION, inputs_of
from mcq_gym.policies.users.shortcuts import quickest

_FLAGS = ("factory", "batched", "deterministic")
OPTIONS = (*EnvSettings.__annotations__, "normalize", *_FLAGS)


def users_agent(name: str, given: object, target: Target, options: Mapping[str, object]) -> Agent:
    """`given` is a function, a torch module, an object with `predict`, a `SavedModel`, or with
    the option `factory` a function that builds one of these."""
    for flag in _FLAGS:
        if not isinstance(options.get(flag, True), bool | np.bool_):
            raise InputError(f"{flag} must be True or False, got {shown(options[flag])}.")
    if is_module(given) and {**target.settings, **options}.get("observe") == "skills":
        from mcq_gym.policies.users.plain_networks import shared_agent

        if shared := shared_agent(name, given, target, options):
            return shared
    if target.draws_systems:
        raise InputError(
            f"{RANDOM} changes its system, and an agent is for one. A torch module from a row to "
            "a number suits them all, if it has only Linear, ReLU and Tanh layers and no hooks. "
            "Score any other policy in a loop of your own."
        )
    example = _built_once(given) if options.get("factory") else given
    held = _reached(function_of(example)) + (_reached(given) if example is not given else [])
    doubts: list[str] = []
    inputs = inputs_of(example, held, target, options, doubts)
    env, sample = inputs.env, inputs.sample()

    batched = None if "batched" not in options else bool(options["batched"])
    flags = {"batched": bool(batched), "deterministic": bool(options.get("deterministic", True))}
    adapt = adapter_for(example, sample, env.action_space, **flags)
    holds_env = any(part is env.core for part in held)
    if example is given:
        setup = RunSetup(adapt(given), env, inputs.after_env)
    else:
        built = FactoryPolicy(cast(Callable[[], object], given), adapt)
        setup = RunSetup(built, env, inputs.after_env, "all" if holds_env else "nothing")

    loop = LoopAgent(name, inputs, setup)
    tried = quickest(loop, inputs, sample, doubts, batched=batched, holds_env=holds_env)
    agent = tried or loop
    if tried:
        with suppress(Exception):  # a policy that is asked out of turn may raise anything
            if not agent.batched and loop.setup.copying != "nothing":
                doubts += checks.unfilled_logs(loop.setup, sample)
            doubts += checks.stale_inputs(setup.policy, sample, held, env)
            if not (inputs.applied or inputs.wrappers):
                doubts += checks.raw_inputs(setup.policy, sample, held, target.scenario)
    doubts += inputs.out_of_reach(has_episodes=setup.policy.has_episodes)
    for doubt in doubts:
        # The result always names the version. It is worth an interruption only where it matters.
        if NO_VERSION not in doubt or (tried and checks.reads_observations(setup.policy, sample)):
            warnings.warn(f"policy {shown(name)}: {doubt}", PolicyWarning, stacklevel=2)
    agent.warnings, agent.observations = tuple(doubts), inputs.described()
    return agent


def _built_once(build: object) -> object:
    if not callable(build) or not needs_no_arguments(build):
        raise InputError("factory=True takes a function of no arguments that gives a policy.")
    with scratch_copy(build) as own:
        return own()


def _reached(value: object) -> list[object]:
    with suppress(Exception):  # one that cannot be copied gets its warning later
        return Snapshot(value, share_logs=True).reached
    return []
