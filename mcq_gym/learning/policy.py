"""`agents.network.Network` as the actor of a MaskablePPO policy.

Saved models name `ScorePolicy` by this module's path, and its parameters by their attributes.
"""

from typing import TypedDict

import numpy as np
import torch
from sb3_contrib import MaskablePPO
from sb3_contrib.common.maskable.policies import MaskableActorCriticPolicy
from stable_baselines3.common.type_aliases import Schedule
from torch import Tensor, nn

from mcq_gym.agents.network import Network, own_features
from mcq_gym.envs.factory import make_sb3_vec_env
from mcq_gym.model.layout import Layout
from mcq_gym.numeric import Flags, Singles

_CRITIC_WIDTH = 64
_LEAST_SPREAD = 0.02  # or a feature that hardly moved in the sample would swamp the rest later


class ActorCritic(nn.Module):
    """Both halves read standardised features. `export` folds that into the actor's weights.

    `classes` counts the actions, and `per_class` each one's own features. The constructor's
    arguments are stored in saved models, so their names and defaults stay.
    """

    offsets: Tensor
    mean: Tensor
    spread: Tensor
    columns: Tensor

    def __init__(self, offsets: list[float], classes: int, per_class: int, hidden: int = 16):
        super().__init__()
        size = len(offsets)
        self.register_buffer("offsets", torch.tensor(offsets))
        self.register_buffer("mean", torch.zeros(2 * size))
        self.register_buffer("spread", torch.ones(2 * size))
        self.register_buffer("columns", torch.zeros(classes, per_class, dtype=torch.int64))
        self.hidden = nn.Linear(2 * size, hidden)
        self.own = nn.Parameter(torch.zeros(classes, per_class))
        self.out = nn.Linear(hidden, classes)
        self.critic = nn.Sequential(
            nn.Linear(2 * size, _CRITIC_WIDTH),
            nn.Tanh(),
            nn.Linear(_CRITIC_WIDTH, _CRITIC_WIDTH),
            nn.Tanh(),
        )

    @classmethod
    def of(cls, network: Network, layout: Layout) -> "ActorCritic":
        with torch.random.fork_rng(devices=[]):  # layers draw their first weights globally
            actor = cls(**_shape_of(network))
        actor.columns.copy_(torch.tensor(own_features(layout)))
        actor.adopt(network)
        return actor

    def standardise_on(self, observations: Singles, ignored: Flags | None = None) -> None:
        """It keeps its scores, but for the `ignored` entries: those it can never weigh again."""
        network, features = self.export(), self._with_logarithms(torch.tensor(observations))
        self.mean.copy_(features.mean(dim=0))
        self.spread.copy_(features.std(dim=0, correction=0).clamp(min=_LEAST_SPREAD))
        self.adopt(network)
        if ignored is not None:
            self.spread[torch.tensor(np.tile(ignored, 2))] = torch.inf

    def features(self, observations: Tensor) -> Tensor:
        return (self._with_logarithms(observations) - self.mean) / self.spread

    def _with_logarithms(self, observations: Tensor) -> Tensor:
        return torch.cat([observations, torch.log(observations + self.offsets)], dim=1)

    def scores(self, features: Tensor) -> Tensor:
        # The own terms as one sparse layer, whose gradient is far cheaper than a gather's.
        own = self.own.new_zeros(len(self.own), len(self.mean)).scatter(1, self.columns, self.own)
        return self.out(torch.relu(self.hidden(features))) + features @ own.T

    def forward(self, observations: Tensor) -> tuple[Tensor, Tensor]:
        features = self.features(observations)
        return self.scores(features), self.critic(features)

    def forward_actor(self, observations: Tensor) -> Tensor:
        return self.scores(self.features(observations))

    def forward_critic(self, observations: Tensor) -> Tensor:
        return self.critic(self.features(observations))

    @torch.no_grad()
    def export(self) -> Network:
        hidden = self.hidden.weight / self.spread
        own = self.own / self.spread[self.columns]
        hidden_bias = self.hidden.bias - hidden @ self.mean
        bias = self.out.bias - (own * self.mean[self.columns]).sum(dim=1)
        parts = self.offsets, hidden, hidden_bias, own, self.out.weight, bias
        return Network(*(np.array(part.detach().numpy()) for part in parts))

    @torch.no_grad()
    def adopt(self, network: Network) -> None:
        """The inverse of `export`."""
        parts = (torch.tensor(part, dtype=torch.float32) for part in network)
        _, hidden, hidden_bias, own, out, bias = parts
        self.hidden.weight.copy_(hidden * self.spread)
        self.hidden.bias.copy_(hidden_bias + hidden @ self.mean)
        self.own.copy_(own * self.spread[self.columns])
        self.out.weight.copy_(out)
        self.out.bias.copy_(bias + (own * self.mean[self.columns]).sum(dim=1))


class ScorePolicy(MaskableActorCriticPolicy):
    """The actor's scores are the logits. `net_arch` holds the arguments of `ActorCritic`."""

    def _build(self, lr_schedule: Schedule) -> None:
        self.mlp_extractor = ActorCritic(**self.net_arch)  # type: ignore[assignment, arg-type]
        self.action_net = nn.Identity()
        self.value_net = nn.Linear(_CRITIC_WIDTH, 1)
        settings = self.optimizer_kwargs.copy()
        settings.setdefault("lr", lr_schedule(1))
        self.optimizer = self.optimizer_class(self.parameters(), **settings)


def model_of(network: Network, layout: Layout, observations: Singles, seed: int) -> MaskablePPO:
    """A model that chooses as `network` does. Its critic is untrained.

    It is given no seed of its own, with which making or loading it would reseed global streams.
    """
    actor = ActorCritic.of(network, layout)
    actor.standardise_on(observations)
    envs = make_sb3_vec_env(layout.scenario, 1, observe=layout.observe)
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        shape = {"net_arch": _shape_of(network)}
        model = MaskablePPO(ScorePolicy, envs, policy_kwargs=shape, device="cpu")
    state = {key: value for key, value in actor.state_dict().items() if "critic" not in key}
    model.policy.mlp_extractor.load_state_dict(state, strict=False)
    return model


class _NetworkShape(TypedDict):
    offsets: list[float]
    classes: int
    per_class: int
    hidden: int


def _shape_of(network: Network) -> _NetworkShape:
    actions, own = network.own_weight.shape
    hidden = len(network.hidden_bias)
    return _NetworkShape(
        offsets=network.offsets.tolist(), classes=actions, per_class=own, hidden=hidden
    )
