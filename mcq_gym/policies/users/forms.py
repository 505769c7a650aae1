"""Finding out how a user's object must be called, by trying a copy on real observations."""

import sys
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, TypeGuard

from gymnasium import spaces

from mcq_gym.errors import InputError
from mcq_gym.policies.users.functions import FunctionPolicy, function_of
from mcq_gym.policies.users.memory import scratch_copy
from mcq_gym.policies.users.protocol import Policy
from mcq_gym.policies.users.trial import answers
from mcq_gym.policies.users.wrappers import EnvSample

if TYPE_CHECKING:
    from torch import nn


def is_module(thing: object) -> TypeGuard["nn.Module"]:
    """Without importing torch."""
    return isinstance(thing, getattr(sys.modules.get("torch.nn"), "Module", ()))


def adapter_for(
    example: object, sample: EnvSample, actions: spaces.Space, *, batched: bool, deterministic: bool
) -> Callable[..., Policy]:
    """What makes a `Policy` of this object, or of another like it."""
    function = function_of(example)
    library = str(getattr(function, "__module__", "")).partition(".")[0]
    if function is not example and library in ("stable_baselines3", "sb3_contrib"):
        from mcq_gym.policies.users.torch_policies import model_policy

        return partial(model_policy, deterministic=deterministic)
    calling = partial(FunctionPolicy, deterministic=deterministic)
    one_at_a_time, in_batches = (partial(calling, needs_batches=flag) for flag in (False, True))
    if function is example and is_module(example):
        from mcq_gym.policies.users.torch_policies import module_adapter

        if adapter := module_adapter(example, sample.observations, actions, deterministic):
            return adapter
        if not batched and not _answers_alone(one_at_a_time(example), sample):
            raise InputError(
                "a torch module must turn an observation, or a batch of them, into a score for "
                "each action. For any other, give a function of (observation, mask) that returns "
                "the action."
            )
    if batched:
        return in_batches
    if not hasattr(example, "predict"):
        return one_at_a_time
    with scratch_copy(in_batches(example)) as policy:
        if policy.can_answer(sample.observations, sample.masks):
            return in_batches
    return one_at_a_time if _answers_alone(one_at_a_time(example), sample) else in_batches


def _answers_alone(policy: Policy, sample: EnvSample) -> bool:
    with scratch_copy(policy) as own:
        return answers(own, sample._replace(masks=sample.masks[:1])) is not None
