"""What code reaches by name, and no copy of an object includes: variables and random streams."""

import pickle
import random
import sys
from collections.abc import Callable
from types import FunctionType, ModuleType
from typing import Literal, NamedTuple

import numpy as np

STREAMS = ("random", "numpy", "torch")


class Unset:
    """The value of a name that has none yet."""


class Variable(NamedTuple):
    """A name through which code reaches a value. For a cell, `name` is the variable's."""

    scope: Literal["cell", "global", "attribute"]
    owner: FunctionType | type | ModuleType
    name: str

    def place(self) -> tuple[object, str]:
        if self.scope == "attribute":
            return self.owner, self.name
        assert isinstance(self.owner, FunctionType) and self.owner.__closure__
        number = self.owner.__code__.co_freevars.index(self.name)
        return self.owner.__closure__[number], "cell_contents"

    def _globals(self) -> dict[str, object]:
        return self.owner.__globals__ if isinstance(self.owner, FunctionType) else vars(self.owner)

    def get(self) -> object:
        if self.scope == "global":
            return self._globals().get(self.name, Unset)
        if isinstance(self.owner, type):
            return vars(self.owner).get(self.name, Unset)
        try:
            return getattr(*self.place())
        except ValueError:  # an empty cell
            return Unset

    def set(self, value: object) -> None:
        if value is self.get():
            return
        if self.scope == "global" and value is Unset:
            del self._globals()[self.name]
        elif self.scope == "global":
            self._globals()[self.name] = value
        elif value is Unset:
            delattr(*self.place())
        else:
            setattr(*self.place(), value)


class GlobalStream(NamedTuple):
    """A global random stream."""

    get: Callable[[], object]
    set: Callable[..., object]
    seed: Callable[[int], object]


def _numpy_state() -> object:
    state = np.random.get_state(legacy=False)
    if "key" in state["state"]:  # NumPy reads it back one by one, and a list is much the faster
        state["state"]["key"] = state["state"]["key"].tolist()
    return state


def global_streams() -> dict[str, GlobalStream]:
    streams = {
        "random": GlobalStream(random.getstate, random.setstate, random.seed),
        "numpy": GlobalStream(
            _numpy_state,
            np.random.set_state,
            lambda seed: np.random.seed(divmod(seed, 2**32)),
        ),
    }
    if torch := sys.modules.get("torch"):
        own = torch.default_generator
        streams["torch"] = GlobalStream(own.get_state, own.set_state, own.manual_seed)
    return streams


def stream_marks() -> dict[str, bytes]:
    """For each global stream, bytes that change when it is drawn from."""
    states = {name: stream.get() for name, stream in global_streams().items()}
    return {name: pickle.dumps(getattr(s, "numpy", lambda s=s: s)()) for name, s in states.items()}
