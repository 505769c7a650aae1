"""Torch modules and Stable-Baselines3 models as a `Policy`.

Only import this once a user has handed over such an object.
"""

import inspect
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from typing import Self, cast

import numpy as np
import torch
from gymnasium import spaces
from torch import Tensor, nn

from mcq_gym.agents.base import Actions, as_array
from mcq_gym.agents.layers import Sampling, best_scored
from mcq_gym.engine.simulation import Masks
from mcq_gym.numeric import Flags, Floats
from mcq_gym.policies.users.environments import library_name
from mcq_gym.policies.users.functions import FunctionPolicy, reset_method
from mcq_gym.policies.users.memory import scratch_copy
from mcq_gym.policies.users.protocol import Observation, Policy, batch_of, each_array, row_of

_ACTOR_MODULES = ("stable_baselines3.common.policies", "sb3_contrib.common.maskable.policies")
_WAY_TO_ACTION = ("predict", "_predict", "get_distribution", "_get_action_dist_from_latent")


def is_plain_actor(policy: nn.Module) -> bool:
    """Whether it is the libraries' own categorical actor, whose choice is its largest logit."""
    methods = [getattr(policy, name, None) for name in _WAY_TO_ACTION]
    return all(getattr(method, "__module__", None) in _ACTOR_MODULES for method in methods) and (
        type(policy.action_dist).__name__.removeprefix("Maskable") == "CategoricalDistribution"
    )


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
        outputs = partial(outputs_of, network)
        super().__init__(network, outputs, needs_batches=needs_batches, deterministic=deterministic)
        self.network, self.takes_batches = network, True


class ModelPolicy(FunctionPolicy):
    """A Stable-Baselines3 policy, through its own `predict`."""

    sampling, keeps_records = None, True

    def __init__(self, network: nn.Module, *, deterministic: bool) -> None:
        super().__init__(network, needs_batches=True, deterministic=deterministic)
        self.network = network
        self._recurrent = type(network).__module__ == "sb3_contrib.common.recurrent.policies"
        self.has_episodes = self._recurrent or not library_name(network)
        self.by_counts = deterministic and not self._recurrent
        self._by_logits, self._masked = is_plain_actor(network), takes_masks(network)

    def act_together(
        self, runs: Sequence[Self], observations: Observation, masks: Flags
    ) -> Actions:
        if self._recurrent:
            return self._act_on_states(runs, observations, masks)
        if not self._by_logits:
            return super().act_together(runs, observations, masks)
        logits = as_array(_logits(self.network, observations))
        return best_scored(logits, masks if self._masked else None)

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


def module_adapter(
    module: nn.Module, sample: Observation, space: spaces.Space, deterministic: bool
) -> Callable[[nn.Module], Policy] | None:
    """What makes a `Policy` of a module that gives a score for each action, or a `Box`'s numbers.

    A lone observation comes first. In a batch, a layer may work across the rows.
    """
    adapter: Callable[..., Policy] = partial(OutputPolicy, deterministic=deterministic)
    shape, alone = space.shape or (), row_of(sample, 0)
    if isinstance(space, spaces.Discrete):
        shape, sampling = (int(space.n),), None if deterministic else Sampling()
        adapter = partial(ScoringPolicy, scores=_log_scores, masked=True, sampling=sampling)
    for given, batch in ((alone, ()), (batch_of(alone), (1,))):
        with scratch_copy(module) as own, suppress(Exception):  # it may want arrays, or a mask too
            answer = outputs_of(own, given)
            if answer.is_floating_point() and answer.shape == batch + shape:
                return partial(adapter, needs_batches=bool(batch))
    return None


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
def outputs_of(module: nn.Module, observations: Observation) -> Tensor:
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
    answer, last = outputs_of(module, observations), [*in_order(module)][-1:]
    return answer.log() if last and isinstance(last[0], nn.Softmax) else answer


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


def in_order(module: nn.Module) -> Iterator[nn.Module]:
    if type(module) is nn.Sequential:
        for part in module:
            yield from in_order(part)
    else:
        yield module
