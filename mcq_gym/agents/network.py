"""The small network that training produces, on NumPy alone."""

from typing import NamedTuple

import numpy as np

from mcq_gym.agents.layers import Sampling, ScoringAgent
from mcq_gym.engine.tables import network_rule
from mcq_gym.model.layout import Layout, Quantity
from mcq_gym.model.scenario import Scenario
from mcq_gym.numeric import Flags, Indices, Singles


class Network(NamedTuple):
    """A score for each action. The highest among the allowed ones is taken.

        features = [observation, log(observation + offsets)]
        hidden   = relu(hidden_weight · features + hidden_bias)
        score_i  = bias_i + own_weight_i · (the features of action i) + out_weight_i · hidden

    An action's own terms can express most index rules, and the hidden layer adds the rest.
    """

    offsets: Singles
    hidden_weight: Singles
    hidden_bias: Singles
    own_weight: Singles
    out_weight: Singles
    bias: Singles

    def inputs(self, observations: Singles, layout: Layout) -> tuple[Singles, Singles]:
        """What the scores weigh: own features as [row, action, feature], and the hidden units."""
        features, hidden = self._features(observations)
        return features[:, own_features(layout)], hidden

    def scores(self, observations: Singles, layout: Layout) -> Singles:
        features, hidden = self._features(observations)
        own = np.zeros((len(self.bias), features.shape[1]), np.float32)
        np.put_along_axis(own, own_features(layout), self.own_weight, axis=1)
        return self.bias + features @ own.T + hidden @ self.out_weight.T

    def choices(self, observations: Singles, masks: Flags, layout: Layout) -> Indices:
        return np.where(masks, self.scores(observations, layout), -np.inf).argmax(axis=1)

    def _features(self, observations: Singles) -> tuple[Singles, Singles]:
        features = np.concatenate([observations, np.log(observations + self.offsets)], axis=1)
        return features, np.maximum(features @ self.hidden_weight.T + self.hidden_bias, 0)


def own_features(layout: Layout) -> Indices:
    """For each action, where its own numbers and then their logarithms lie among the features."""
    return np.concatenate([layout.own_columns, layout.size + layout.own_columns], axis=1)


class NetworkAgent(ScoringAgent):
    def __init__(
        self,
        name: str,
        scenario: Scenario,
        observe: str,
        network: Network,
        sampling: Sampling | None = None,
    ) -> None:
        super().__init__(name, Layout(scenario, observe), sampling)
        self.network = network
        self._set_rule(network_rule(self._layout, network))
        if observe != "servers" and not sampling and not self._weighs_waits():
            self.reads = "counts"

    def _weighs_waits(self) -> bool:
        layout, network = self._layout, self.network
        waits = np.add.outer([0, layout.size], layout.columns(Quantity.WAIT)).ravel()
        own = np.isin(own_features(layout), waits)
        return bool(network.own_weight[own].any() or network.hidden_weight[:, waits].any())

    def _choose(self, observations: Singles, masks: Flags) -> Indices:
        return self._best(self.network.scores(observations, self._layout), masks)
