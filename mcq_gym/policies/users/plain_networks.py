"""Agents that run a torch network's weights without torch, where it has only plain layers.

A trial meets few states, and would miss a hook or a `forward` that acts only in rare ones. So a
network must first be made of nothing but known parts.
"""

from collections.abc import Mapping
from functools import partial
from typing import cast

import numpy as np
import torch
from torch import nn

from mcq_gym.agents.base import Agent, GivenObservations, as_array
from mcq_gym.agents.layers import Layers, LayersAgent, Scaling
from mcq_gym.agents.priority_network import PriorityNetwork, PriorityNetworkAgent
from mcq_gym.agents.shared import SharedNetwork
from mcq_gym.engine.networks import MAX_WIDTH, Dense
from mcq_gym.engine.shared_networks import row_outputs, shared_rule
from mcq_gym.errors import InputError, one_of, shown
from mcq_gym.model.layout import Layout
from mcq_gym.model.skill_rows.columns import BOUND, COLUMNS
from mcq_gym.policies.users.agent import UsersAgent
from mcq_gym.policies.users.environments import Target, library_name
from mcq_gym.policies.users.normalisation import Preparation
from mcq_gym.policies.users.torch_policies import (
    ScoringPolicy,
    in_order,
    is_plain_actor,
    outputs_of,
    takes_masks,
)

_ACTIVATIONS = {nn.ReLU: "relu", nn.Tanh: "tanh"}
_NO_CHANGE = (nn.Identity, nn.Flatten, nn.Dropout)  # once training is over
# For each of Stable-Baselines3's policies, the parts that an observation passes through.
_PARTS = {
    "ActorCriticPolicy": ("pi_features_extractor", "mlp_extractor.policy_net", "action_net"),
    "DQNPolicy": ("q_net.features_extractor", "q_net.q_net"),
    "SACPolicy": ("actor.features_extractor", "actor.latent_pi", "actor.mu"),
    "TD3Policy": ("actor.features_extractor", "actor.mu"),
}


def network_agent(loop: UsersAgent, prepare: Preparation) -> Agent | None:
    """An agent that should act as `loop` does. It follows the network as that trains further."""
    policy, layout = cast(ScoringPolicy, loop.setup.policy), loop.layout
    if layout.observe == "skills" or loop.control == "allocation":
        return None
    present = partial(_present_layers, policy.network, prepare, layout)
    if not (policy.sampling or policy.by_counts) or not (layers := present()):
        return None
    if loop.control == "dispatch":
        return LayersAgent(loop.name, layout, layers, policy.sampling, follows=present)
    network = PriorityNetwork(layers, loop.interval)
    return PriorityNetworkAgent(loop.name, layout, network, follows=present)


def _present_layers(network: nn.Module, prepare: Preparation, layout: Layout) -> Layers | None:
    unscaled = Scaling(np.zeros(layout.size), np.ones(layout.size))
    scalings = prepare.statistics.now().scalings if prepare.statistics else {}
    return _plain_layers(network, scalings.get(None, unscaled))


def shared_agent(
    name: str, module: nn.Module, target: Target, options: Mapping[str, object]
) -> Agent | None:
    """For a module from one skill's row to one number. It keeps the weights as they are now."""
    layers = _plain_layers(module, Scaling(np.zeros(0), np.ones(0)))
    if not layers or not _gives_the_same_numbers(module, layers.dense):
        return None
    changes = [type(each).__name__ for each in (target.chain.changing if target.chain else ())]
    for other in [*options.keys() - {"observe", "version", "control", "interval"}, *changes]:
        raise InputError(f"a shared network reads the rows as they are, without {shown(other)}.")
    settings = {**target.settings, **options}
    control = one_of("control", settings.get("control", "dispatch"), ("dispatch", "priority"))
    dense = tuple(Dense(weight.copy(), bias.copy(), last) for weight, bias, last in layers.dense)
    agent = SharedNetwork(dense, control).agent(name, target.scenario, settings)
    version = cast(int, settings.get("version", 1))
    agent.observations = GivenObservations(version, "skills", False, ())
    return agent


def _gives_the_same_numbers(module: nn.Module, dense: tuple[Dense, ...]) -> bool:
    """In torch and in the engine. It must suit every system, so rows of all sizes are tried."""
    if dense[0].weight.shape[1] != len(COLUMNS) or len(dense[-1].bias) != 1:
        return False
    sizes = np.geomspace(BOUND / 100, BOUND, 256)[:, None]
    rows = np.random.default_rng(0).uniform(-sizes, sizes, (len(sizes), len(COLUMNS)))
    try:
        expected = as_array(outputs_of(module, rows)).reshape(len(rows))
    except (RuntimeError, IndexError, ValueError):  # its layers do not fit each other, or the rows
        return False
    found = row_outputs(shared_rule(dense), rows[None].astype(np.float32))[0]
    return np.allclose(found, expected, rtol=0, atol=1e-4 * max(np.abs(expected).max(), 1))


def _modules_of(policy: nn.Module) -> list[nn.Module]:
    """What an observation passes through on its way to the scores."""
    is_actor = is_plain_actor(policy) and library_name(policy.mlp_extractor) == "MlpExtractor"
    kind = "ActorCriticPolicy" if is_actor else library_name(policy)
    if kind not in _PARTS:
        return [policy]
    extractor, *rest = map(policy.get_submodule, _PARTS[kind])
    squashing = [nn.Tanh()] if kind == "SACPolicy" else []
    return [*rest, *squashing] if library_name(extractor) == "FlattenExtractor" else [policy]


def _plain_layers(network: nn.Module, scaling: Scaling) -> Layers | None:
    """The network as the engine runs it, if it is made of nothing but what the engine has."""
    parts = [part for module in _modules_of(network) for part in in_order(module)]
    if parts and type(parts[-1]) in (nn.Softmax, nn.LogSoftmax):  # they keep the order
        parts.pop()
    dense: list[Dense] = []
    for part in parts:
        if type(part) is nn.Linear and part.weight.dtype in (torch.float32, torch.float64):
            bias = torch.zeros(part.out_features) if part.bias is None else part.bias
            weights = (
                as_array(each).astype(np.float32, copy=False) for each in (part.weight, bias)
            )
            dense.append(Dense(next(weights), next(weights), "identity"))
        elif type(part) in _ACTIVATIONS and dense and dense[-1].activation == "identity":
            dense[-1] = dense[-1]._replace(activation=_ACTIVATIONS[type(part)])
        elif type(part) not in _NO_CHANGE:
            return None
    finite = all(np.isfinite(array).all() for layer in dense for array in layer[:2])
    hooked = any(
        part._forward_hooks or part._forward_pre_hooks or "forward" in vars(part)
        for part in network.modules()
    )
    if not dense or not finite or hooked or any(len(d.bias) > MAX_WIDTH for d in dense[:-1]):
        return None
    return Layers(tuple(dense), scaling, not hasattr(network, "predict") or takes_masks(network))
