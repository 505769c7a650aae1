"""A plain multilayer network, which runs inside the engine."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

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


class LayersAgent(Agent):
    """With `follows`, it takes the layers afresh from a model that may have trained further."""

    compiled = True

    def __init__(
        self,
        name: str,
        layout: Layout,
        layers: Layers,
        *,
        follows: Callable[[], Layers | None] | None = None,
    ) -> None:
        super().__init__(name, layout.scenario, layout.observe, layout.version)
        self._layers, self._follows = layers, follows
        self._rule = self._packed(layers)
        if not layout.sees_queues:
            self.reads = "servers"

    @property
    def layers(self) -> Layers:
        layers = self._follows() if self._follows else self._layers
        if layers is None:
            raise InputError("its network has changed, and the engine can no longer run it.")
        return layers

    def __getstate__(self) -> dict[str, object]:
        return super().__getstate__() | {"_layers": self.layers, "_follows": None}

    def _packed(self, layers: Layers) -> CompiledRule:
        dense, scaling, masked = layers
        return layers_rule(self._layout, dense, masked=masked, **scaling._asdict())

    def _choose(self, observations: Singles, masks: Flags) -> Indices:
        layers = self.layers
        return best_scored(layers.scores(observations), masks if layers.masked else None)

    def begin(self, simulation: Simulation, seeds: Seeds) -> None:
        self._rule = self._packed(self.layers)
        super().begin(simulation, seeds)

    def drive(self, simulation: Simulation, until: float) -> None:
        assert simulation.layout == self._layout
        simulation.run(until, self._rule)
