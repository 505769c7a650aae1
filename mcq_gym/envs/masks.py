"""Observations that carry the mask, for the libraries that look for it there."""

from typing import NamedTuple

import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray

from mcq_gym.errors import InputError, shown
from mcq_gym.model.layout import Layout
from mcq_gym.numeric import Singles

Observation = Singles | dict[str, NDArray[np.number]]

KEYS: dict[bool | str, tuple[str, str]] = {
    True: ("observation", "action_mask"),
    "tianshou": ("obs", "mask"),
    "rllib": ("observations", "action_mask"),
}
"""For each value of `mask_in_observation`, the keys of the numbers and of the mask."""


class Padded(NamedTuple):
    """What stands for a `Layout` where the system changes."""

    space: spaces.Box
    actions: int


class MaskInObservation:
    def __init__(self, style: bool | str, layout: Layout | Padded) -> None:
        if not isinstance(style, bool | str) or style not in KEYS:
            raise InputError(
                'mask_in_observation must be True, False, "tianshou" or "rllib", '
                f"got {shown(style)}."
            )
        self.numbers, self.mask = KEYS[style]
        flags: spaces.Box | spaces.MultiBinary = spaces.MultiBinary(layout.actions)
        if style == "rllib":  # it adds the mask's logarithm to the logits
            flags = spaces.Box(0, 1, (layout.actions,), np.float32)
        self._type = flags.dtype
        self.space = spaces.Dict({self.numbers: layout.space, self.mask: flags})

    def __call__(self, numbers: Singles, mask: NDArray[np.int8]) -> Observation:
        return {self.mask: mask.astype(self._type), self.numbers: numbers}
