"""Torch modules and Stable-Baselines3 models as a `Policy`, and their weights for the engine.

Only import this once a user has handed over such an object.
"""

import inspect
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Self, cast

import numpy as np
import torch
from gymnasium import spaces
from torch import Tensor, nn

from mcq_gym.agents.base import Actions, Agent, as_array
from mcq_gym.agents.layers import Layers, LayersAgent, Sampling, Scaling, best_scored
from mcq_gym.agents.priority_network import PriorityNetwork, PriorityNetworkAgent
from mcq_gym.engine.networks import MAX_WIDTH, Dense
from mcq_gym.engine.simulation import Masks
from mcq_gym.model.layout import Layout
from mcq_gym.model.skill_rows.columns import COLUMNS
from mcq_gym.numeric import Flags, Floats
from mcq_gym.policies.users.agent import RunSetup, UsersAgent
from mcq_gym.policies.users.functions import FunctionPolicy, reset_method
from mcq_gym.policies.users.normalisation import Preparation
from mcq_gym.policies.users.protocol import Observation, Policy, batch_of, each_array

_ACTOR_MODULES = ("stable_baselines3.common.policies", "sb3_contrib.common.maskable.policies")
_WAY_TO_ACTION = ("predict", "_predict", "get_distribution", "_get_action_dist_from_latent")
_ACTIVATIONS = {nn.ReLU: "relu", nn.Tanh: "tanh"}
_NO_CHANGE = (nn.Identity, nn.Flatten, nn.Dropout)  # once training is over


def _is_librarys(thing: object) -> bool:
    return type(thing).__module__.startswith(("stable_baselines3", "sb3_contrib"))


def _class_is(thing: object, name: str) -> bool:
    return type(thing).__name__ == name and _is_librarys(thing)


def is_plain_actor(policy: nn.Module) -> bool:
    """Whether it is the libraries' own categorical actor, whose choice is its largest logit."""
    methods = [getattr(policy, name, None) for name in _WAY_TO_ACTION]
    return all(getattr(method, "__module__", None) in _ACTOR_MODULES for method in methods) and (
        type(policy.action_dist).__name__.removeprefix("Maskable") == "CategoricalDistribution"
    )


def _is_plain_gaussian(policy: nn.Module) -> bool:
    return _class_is(policy, "ActorCriticPolicy") and isinstance(policy.action_space, spaces.Box)


def _is_plain_critic(policy: nn.Module) -> bool:
    return type(policy).__module__ == "stable_baselines3.dqn.policies"


def takes_masks(policy: nn.Module) -> bool:
    return "action_masks" in inspect.signature(policy.predict).parameters  # type: ignore[arg-type]


class ScoringPolicy(Policy):
    """Takes the action of the highest score, or with `sampling` draws one.

    Args:
        scores: From a batch of observations to a score for each action.
        needs_batches: If not, it also takes a lone observation, and is asked so.
    """

    def __init__(
        self,
        network: nn.Module,
        scores: Callable[[nn.Module, Observation], object],
        *,
        masked: bool,
        sampling: Sampling | None,
        needs_batches: bool = True,
    ) -> None:
        self.network, self._scores, self._reset_network = network, scores, reset_method(network)
        self._masked, self.sampling, self._needs_batches = masked, sampling, needs_batches
        self.takes_batches, self.needs_whole_batches = True, needs_batches
        self.has_episodes, self.by_counts = bool(self._reset_network), sampling is None
        self._generator = np.random.default_rng(0)

    def reset(self, seed: int | None = None) -> None:
        if self.sampling and seed is not None:
            self._generator = np.random.default_rng(seed)
        if self._reset_network:
            self._reset_network()

    def act(self, observation: Observation, mask: Masks) -> object:
        given = batch_of(observation) if self._needs_batches else observation
        return self._best([self], given, mask[None] > 0)[0]

    def act_together(
        self, runs: Sequence[Self], observations: Observation, masks: Flags
    ) -> Actions:
        return self._best(runs, observations, masks)

    def _best(self, runs: Sequence[Self], given: Observation, masks: Flags) -> Actions:
        scores = as_array(self._scores(self.network, given)).reshape(len(masks), -1)
        if self.sampling:
            scores = self.sampling.noisy(scores, [run._generator for run in runs])
        return best_scored(scores, masks if self._masked else None)


class OutputPolicy(FunctionPolicy):
    """A module whose output is the action itself."""

    sampling = None

    def __init__(self, network: nn.Module, *, needs_batches: bool, deterministic: bool) -> None:
        outputs = partial(_outputs, network)
        super().__init__(network, outputs, needs_batches=needs_batches, deterministic=deterministic)
        self.network, self.takes_batches = network, True


class ModelPolicy(FunctionPolicy):
    """A Stable-Baselines3 policy, through its own `predict`."""

    sampling, keeps_records = None, True

    def __init__(self, network: nn.Module, *, deterministic: bool) -> None:
        super().__init__(network, needs_batches=True, deterministic=deterministic)
        self.network = network
        self._recurrent = type(network).__module__ == "sb3_contrib.common.recurrent.policies"
        self.has_episodes = self._recurrent or not _is_librarys(network)
        self.by_counts = deterministic and not self._recurrent

    def act_together(
        self, runs: Sequence[Self], observations: Observation, masks: Flags
    ) -> Actions:
        if self._recurrent:
            return self._act_on_states(runs, observations, masks)
        if not is_plain_actor(self.network):
            return super().act_together(runs, observations, masks)
        logits = as_array(_logits(self.network, observations))
        return best_scored(logits, masks if takes_masks(self.network) else None)

    def _act_on_states(
        self, runs: Sequence[Self], observations: Observation, masks: Flags
    ) -> Actions:
        """An LSTM's state is a pair of arrays as [layer, run, unit]."""
        blank = (np.zeros(self.network.lstm_hidden_state_shape, np.float32),) * 2  # type: ignore[arg-type]
        before = zip(*(cast(tuple[Floats, ...], run._state or blank) for run in runs), strict=True)
        state = tuple(np.concatenate(parts, axis=1) for parts in before)
        actions, after = self._call(runs, observations, masks, state)
        for row, run in enumerate(runs):
            run._state = [part[:, row : row + 1] for part in cast(tuple[Floats, ...], after)]
        return as_array(actions)


class StateDependentPolicy(ModelPolicy):
    """Draws as gSDE does in training, from noise that stands for several steps.

    It is drawn again at the start of each `rollout`, and within one after every `frequency` steps.
    """

    def __init__(self, network: nn.Module, rollout: int, frequency: int) -> None:
        super().__init__(network, deterministic=False)
        self.takes_batches, self.has_episodes = False, True
        self._rollout, self._frequency, self._steps = rollout, frequency, 0
        self._noise: dict[str, object] = {}

    def reset(self, seed: int | None = None) -> None:
        if seed is not None or not self._rollout:
            self._steps = 0

    def act(self, observation: Observation, mask: Masks) -> object:
        step = self._steps % self._rollout if self._rollout else self._steps
        self._steps += 1
        # The noise lives in the network, which the other runs and the user's training share.
        held = vars(getattr(self.network, "actor", self.network).action_dist)
        before = held.copy()
        try:
            held.update(self._noise)
            if not step or (self._frequency > 0 and not step % self._frequency):
                with torch.no_grad():
                    self.network.reset_noise(1)  # type: ignore[operator]
                self._noise = held.copy()
            return super().act(observation, mask)
        finally:
            held.update(before)


def model_policy(model: object, *, deterministic: bool) -> Policy:
    """It keeps only the network: a whole algorithm holds environments and open logs."""
    network = cast(nn.Module, getattr(model, "policy", model))
    if deterministic:
        return ModelPolicy(network, deterministic=True)
    if is_plain_actor(network):
        return ScoringPolicy(network, _logits, masked=takes_masks(network), sampling=Sampling())
    if (exploration := getattr(model, "exploration_rate", None)) is not None:
        return ScoringPolicy(network, _greedy, masked=False, sampling=Sampling(float(exploration)))
    if getattr(getattr(network, "actor", network), "use_sde", False):
        every = getattr(model, "train_freq", None)
        steps = getattr(model, "n_steps", 0) if every is None else every.frequency
        by_episode = every is not None and every.unit.value == "episode"
        frequency = getattr(model, "sde_sample_freq", -1)
        return StateDependentPolicy(network, 0 if by_episode else steps, frequency)
    return ModelPolicy(network, deterministic=False)


def module_policy(
    module: nn.Module, *, scores: bool, needs_batches: bool, deterministic: bool
) -> Policy:
    """For a module that gives `scores` for the actions, or else the action itself."""
    if scores:
        sampling = None if deterministic else Sampling()
        return ScoringPolicy(
            module, _log_scores, masked=True, sampling=sampling, needs_batches=needs_batches
        )
    return OutputPolicy(module, needs_batches=needs_batches, deterministic=deterministic)


@torch.no_grad()
def _logits(policy: nn.Module, observations: Observation) -> Tensor:
    """`predict` spends most of its time building and checking distributions around these."""
    from stable_baselines3.common.policies import BaseModel

    if policy.training:
        policy.eval()
    given = each_array(partial(torch.as_tensor, device=policy.device), observations)  # type: ignore[arg-type]
    features = BaseModel.extract_features(policy, given, policy.pi_features_extractor)  # type: ignore[arg-type]
    return policy.action_net(policy.mlp_extractor.forward_actor(features))  # type: ignore[operator, union-attr]


def _greedy(policy: nn.Module, observations: Observation) -> Floats:
    """Scores of 1 for a Q-network's own choice, and 0 for the rest."""
    best = policy.predict(observations, deterministic=True)[0]  # type: ignore[operator]
    return np.eye(int(policy.action_space.n))[best]  # type: ignore[union-attr, arg-type]


@torch.no_grad()
def _outputs(module: nn.Module, observations: Observation) -> Tensor:
    """Those of the module out of training mode."""
    like = next(module.parameters(), torch.zeros(0))
    given = each_array(partial(torch.tensor, dtype=like.dtype, device=like.device), observations)  # type: ignore[arg-type]
    training = [part for part in module.modules() if part.training]
    for part in training:
        part.training = False
    try:
        return module(given)
    finally:
        for part in training:
            part.training = True


def _log_scores(module: nn.Module, observations: Observation) -> Tensor:
    """A last softmax gives chances, whose logarithms are the scores."""
    answer, last = _outputs(module, observations), [*_in_order(module)][-1:]
    return answer.log() if last and isinstance(last[0], nn.Softmax) else answer


def gives_outputs(
    module: nn.Module, observations: Observation, batch: tuple[int, ...], space: spaces.Space
) -> bool:
    """Whether it gives a score for each action, or a `Box`'s numbers, for such a `batch`."""
    shape = (int(space.n),) if isinstance(space, spaces.Discrete) else space.shape or ()
    try:
        answer = _outputs(module, observations)
    except Exception:  # a module may want NumPy arrays, or a mask too
        return False
    return torch.is_tensor(answer) and answer.is_floating_point() and answer.shape == batch + shape


@contextmanager
def inputs_to(network: nn.Module) -> Iterator[list[Floats]]:
    """What a Stable-Baselines3 policy is given inside the block, a flat array for each call."""
    given: list[Floats] = []
    hooks = [
        part.register_forward_pre_hook(lambda _, inputs: given.append(as_array(inputs[0]).ravel()))  # type: ignore[arg-type]
        for part in network.modules()
        if type(part) is nn.Flatten
    ]
    try:
        yield given
    finally:
        for hook in hooks:
            hook.remove()


def _in_order(module: nn.Module) -> Iterator[nn.Module]:
    if type(module) is nn.Sequential:
        for part in module:
            yield from _in_order(part)
    else:
        yield module


def _modules_of(policy: nn.Module) -> list[nn.Module]:
    """What an observation passes through on its way to the scores."""
    if _is_plain_critic(policy):
        extractor, rest = policy.q_net.features_extractor, [policy.q_net.q_net]  # type: ignore[union-attr]
    elif _class_is(policy, "SACPolicy") or _class_is(policy, "TD3Policy"):
        actor = cast(nn.Module, policy.actor)
        squashed = [actor.latent_pi, actor.mu, nn.Tanh()] if hasattr(actor, "latent_pi") else None
        extractor, rest = actor.features_extractor, squashed or [actor.mu]
    elif _is_plain_gaussian(policy) or (
        is_plain_actor(policy) and _class_is(policy.mlp_extractor, "MlpExtractor")
    ):
        extractor = policy.pi_features_extractor
        rest = [policy.mlp_extractor.policy_net, policy.action_net]  # type: ignore[union-attr]
    else:
        return [policy]
    return rest if _class_is(extractor, "FlattenExtractor") else [policy]  # type: ignore[return-value]


def plain_layers(network: nn.Module, scaling: Scaling) -> Layers | None:
    """The network as the engine runs it, if it is made of nothing but what the engine has."""
    parts = [part for module in _modules_of(network) for part in _in_order(module)]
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


def shared_layers(network: nn.Module) -> tuple[Dense, ...] | None:
    """A copy of its layers, if they are plain and lead from a skill's row to one number."""
    layers = plain_layers(network, Scaling(np.zeros(0), np.ones(0)))
    if not layers or layers.dense[0].weight.shape[1] != len(COLUMNS):
        return None
    ends_in_softmax = any(type(part) in (nn.Softmax, nn.LogSoftmax) for part in network.modules())
    if len(layers.dense[-1].bias) != 1 or ends_in_softmax:
        return None
    return tuple(Dense(weight.copy(), bias.copy(), last) for weight, bias, last in layers.dense)


def network_agent(loop: UsersAgent, setup: RunSetup) -> Agent | None:
    """An agent that acts as `loop` should without calling torch, if the network is plain."""
    policy, layout = cast(ScoringPolicy | ModelPolicy, setup.policy), loop.layout
    if layout.observe == "skills":
        return None
    if loop.control == "priority":
        return _priority_agent(loop, setup)
    if loop.control != "dispatch" or isinstance(policy, OutputPolicy):
        return None
    if not (policy.sampling or policy.by_counts):
        return None
    present = partial(_present_layers, policy.network, setup.prepare, layout)
    layers = present()
    return layers and LayersAgent(loop.name, layout, layers, policy.sampling, follows=present)


def _priority_agent(loop: UsersAgent, setup: RunSetup) -> Agent | None:
    policy = cast(OutputPolicy | ModelPolicy, setup.policy)
    present = partial(_present_layers, policy.network, setup.prepare, loop.layout)
    if not policy.by_counts or (layers := present()) is None:
        return None
    network = PriorityNetwork(layers, loop.interval)
    return PriorityNetworkAgent(loop.name, loop.layout, network, follows=present)


def _present_layers(network: nn.Module, prepare: Preparation, layout: Layout) -> Layers | None:
    unscaled = Scaling(np.zeros(layout.size), np.ones(layout.size))
    scalings = prepare.statistics.now().scalings if prepare.statistics else {}
    return plain_layers(network, scalings.get(None, unscaled))
