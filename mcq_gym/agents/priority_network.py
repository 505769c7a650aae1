"""A plain multilayer network that sets priorities. It is asked so seldom that NumPy is enough."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mcq_gym.agents.layers import Layers
from mcq_gym.agents.stepwise import StepwiseAgent
from mcq_gym.errors import InputError
from mcq_gym.model.layout import Layout
from mcq_gym.numeric import Flags, Singles


class PriorityNetwork(NamedTuple):
    """An output for each skill, which is clipped to ±1 and stands for `interval`."""

    layers: Layers
    interval: float


class PriorityNetworkAgent(StepwiseAgent):
    """With `follows`, it takes the layers afresh from a model that may have trained further."""

    def __init__(
        self,
        name: str,
        layout: Layout,
        network: PriorityNetwork,
        *,
        follows: Callable[[], Layers | None] | None = None,
    ) -> None:
        observed = layout.observe, layout.version
        super().__init__(name, layout.scenario, *observed, "priority", network.interval)
        self._layers, self._follows = network.layers, follows

    @property
    def network(self) -> PriorityNetwork:
        layers = self._follows() if self._follows else self._layers
        if layers is None:
            raise InputError("its network has changed, and is no longer a plain one.")
        return PriorityNetwork(layers, self.interval)

    def __getstate__(self) -> dict[str, object]:
        return super().__getstate__() | {"_layers": self.network.layers, "_follows": None}

    def _choose(self, observations: Singles, masks: Flags) -> Singles:
        return np.clip(self.network.layers.scores(observations), -1, 1)
