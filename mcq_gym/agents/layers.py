"""A plain multilayer network, which runs inside the engine."""

import copy
from collections.abc import Callable, Sequence
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from mcq_gym.agents.base import Agent
from mcq_gym.engine.networks import Dense
from mcq_gym.engine.simulation import Simulation
from mcq_gym.engine.tables import CompiledRule, layers_rule
from mcq_gym.errors import InputError
from mcq_gym.model.layout import Layout
from mcq_gym.numeric import Flags, Floats, Indices, Seeds, Singles

Scores = NDArray[np.number]


class Scaling(NamedTuple):
    """Observations become (observation − mean) / spread, clipped to ±`clip`."""

    mean: Floats
    spread: Floats
    clip: float = np.inf

    def __call__(self, observations: Singles) -> Singles:
        scaled = (observations - self.mean) / self.spread
        return np.clip(scaled, -self.clip, self.clip).astype(np.float32)


class Layers(NamedTuple):
    """A score for each action. The highest is taken: of the allowed ones, if `masked`."""

    dense: tuple[Dense, ...]
    scaling: Scaling
    masked: bool

    def scores(self, observations: Singles) -> Singles:
        values = self.scaling(observations)
        for weight, bias, activation in self.dense:
            values = values @ weight.T + bias
            if activation != "identity":
                values = np.tanh(values) if activation == "tanh" else np.maximum(values, 0)
        return values


class Sampling(NamedTuple):
    """Drawing an action from a network's scores, instead of taking the highest.

    Attributes:
        exploration: For a Q-network, the chance of a uniform draw in place of the highest score.
            With `None`, the chances are the softmax of the scores.
    """

    exploration: float | None = None

    def noisy(self, scores: Scores, generators: Sequence[np.random.Generator]) -> Floats:
        """Log-chances plus Gumbel noise, whose highest is such a draw. Each row has a generator."""
        count, logits = scores.shape[1], scores.astype(float)
        if self.exploration is not None:
            greedy = np.eye(count)[scores.argmax(axis=1)]
            with np.errstate(divide="ignore"):
                logits = np.log(self.exploration / count + (1 - self.exploration) * greedy)
        return logits + np.reshape([each.gumbel(size=count) for each in generators], scores.shape)


def best_scored(scores: Scores, masks: Flags | None) -> Indices:
    """In each row, the first action with the highest score: of the allowed ones, given `masks`."""
    if np.isnan(scores).any():
        raise InputError("its network gives NaN.")
    if masks is not None:
        scores = np.where(masks, np.maximum(scores, np.finfo(np.float32).min), -np.inf)
    return scores.argmax(axis=1)


class ScoringAgent(Agent):
    """A network inside the engine. It takes the highest score, or with `sampling` draws."""

    compiled = True
    _rule: CompiledRule

    def __init__(self, name: str, layout: Layout, sampling: Sampling | None) -> None:
        super().__init__(name, layout.scenario, layout.observe, layout.version)
        self.sampling = sampling
        self._generator = sampling and np.random.default_rng(0)  # for `predict`
        if not layout.sees_queues and not sampling:
            self.reads = "servers"

    def with_sampling(self, sampling: Sampling | None) -> Self:
        other = copy.copy(self)
        other.sampling, other._generator = sampling, np.random.default_rng(0)
        other.reads = "waits" if sampling else self.reads
        other._set_rule(self._greedy_rule)
        return other

    def _set_rule(self, rule: CompiledRule) -> None:
        self._greedy_rule = rule
        self._rule = rule.sampling(self.sampling.exploration) if self.sampling else rule

    def _best(self, scores: Singles, masks: Flags | None) -> Indices:
        if self.sampling and self._generator:
            return best_scored(self.sampling.noisy(scores, [self._generator] * len(scores)), masks)
        return best_scored(scores, masks)

    def begin(self, simulation: Simulation, seeds: Seeds) -> None:
        super().begin(simulation, seeds)
        if self.sampling:
            simulation.seed_sampling(seeds)

    def drive(self, simulation: Simulation, until: float | Floats) -> None:
        assert self.can_drive(simulation)
        simulation.run(until, self._rule)


class LayersAgent(ScoringAgent):
    """With `follows`, it takes the layers afresh from a model that may have trained further."""

    def __init__(
        self,
        name: str,
        layout: Layout,
        layers: Layers,
        sampling: Sampling | None = None,
        *,
        follows: Callable[[], Layers | None] | None = None,
    ) -> None:
        super().__init__(name, layout, sampling)
        self._layers, self._follows = layers, follows
        self._pack(layers)

    @property
    def layers(self) -> Layers:
        layers = self._follows() if self._follows else self._layers
        if layers is None:
            raise InputError("its network has changed, and the engine can no longer run it.")
        return layers

    def __getstate__(self) -> dict[str, object]:
        return super().__getstate__() | {"_layers": self.layers, "_follows": None}

    def _pack(self, layers: Layers) -> None:
        dense, scaling, masked = layers
        self._set_rule(layers_rule(self._layout, dense, masked=masked, **scaling._asdict()))

    def _choose(self, observations: Singles, masks: Flags) -> Indices:
        layers = self.layers
        return self._best(layers.scores(observations), masks if layers.masked else None)

    def begin(self, simulation: Simulation, seeds: Seeds) -> None:
        self._pack(self.layers)
        super().begin(simulation, seeds)
