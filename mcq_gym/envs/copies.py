"""Reaching the copies of a native batch by name, as if each were a `QueueEnv` of its own."""

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np
from gymnasium.utils import seeding

from mcq_gym.envs.rendering import Frame
from mcq_gym.envs.settings import EnvAttributes
from mcq_gym.errors import InputError, shown
from mcq_gym.numeric import Flags, Indices

_SETTINGS = (name for name in vars(EnvAttributes) if name[0] != "_")
_SHARED = ("spec", "metadata", "render_mode", *_SETTINGS)
_SPACES = ("observation_space", "action_space")


class CopyAttributes(EnvAttributes):
    """The copies share their settings. Each has its own generator, and what users set on it."""

    num_envs: int

    def __init__(self) -> None:
        self._generators: dict[int, np.random.Generator] = {}
        self._seeds: dict[int, int] = {}
        self._users_attributes: dict[tuple[int, str], object] = {}

    def _seed(self, rows: Indices, seeds: Sequence[int | None]) -> None:
        for row in rows.tolist():
            if seeds[row] is not None or row not in self._generators:
                self._generators[row], self._seeds[row] = seeding.np_random(seeds[row])

    def action_masks(self) -> Flags:
        """The actions that are allowed now, with a row for each copy."""
        return self._episodes.simulation.masks().astype(bool)

    def render(self) -> tuple[str | Frame | None, ...]:
        return tuple(self._episodes.render(row) for row in range(self.num_envs))

    def call(self, name: str, *args: object, **kwargs: object) -> tuple[object, ...]:
        """What each copy gives for a method, or has as an attribute."""
        return tuple(self.call_in_copies(range(self.num_envs), name, *args, **kwargs))

    def get_attr(self, name: str) -> tuple[object, ...]:
        return self.call(name)

    def set_attr(self, name: str, values: object) -> None:
        """Give every copy this value, or each its own from a list or tuple."""
        each = values if isinstance(values, list | tuple) else (values,) * self.num_envs
        if len(each) != self.num_envs:
            raise InputError(f"{self.num_envs} copies need as many values, got {len(each)}.")
        self.set_in_copies(name, dict(enumerate(each)))

    def get_in_copy(self, row: int, name: str) -> object:
        """One copy's attribute. A method is not called."""
        if name in _SHARED:
            return getattr(self, name)
        if name in _SPACES:
            return getattr(self, f"single_{name}")
        if name in ("np_random", "np_random_seed"):
            self._seed(np.array([row]), [None] * self.num_envs)
            return self._generators[row] if name == "np_random" else self._seeds[row]
        if name == "state":
            return self._episodes.state(row)
        methods = {
            "action_masks": partial(self._mask_of, row),
            "render": partial(self._episodes.render, row),
            "get_wrapper_attr": partial(self.get_in_copy, row),
            "has_wrapper_attr": partial(self._has, row),
            "set_wrapper_attr": partial(self._set_wrapper_attr, [row]),
        }
        if name in methods:
            return methods[name]
        if (row, name) not in self._users_attributes:
            raise AttributeError(f"The copies of a native batch do not offer {name!r}.")
        return self._users_attributes[row, name]

    def call_in_copies(
        self, rows: Sequence[int], method: str, /, *args: object, **kwargs: object
    ) -> list[object]:
        if method == "action_masks":  # sb3-contrib asks at every step, so it is done in one go
            masks = list(self.action_masks(*args, **kwargs))
            return [masks[row] for row in rows]
        if method == "set_wrapper_attr":  # a shared setting cannot change a copy at a time
            return [self._set_wrapper_attr(rows, *args, **kwargs)] * len(rows)  # type: ignore[arg-type]
        found = (self.get_in_copy(row, method) for row in rows)
        return [each(*args, **kwargs) if callable(each) else each for each in found]

    def set_in_copies(self, name: str, by_row: Mapping[int, object]) -> None:
        if name == "horizon":
            first, *others = (by_row.get(row, self.horizon) for row in range(self.num_envs))
            if any(value != first for value in others):
                raise InputError(
                    'the copies share one horizon. Use vectorization_mode="sync" for several.'
                )
            self.horizon = first  # type: ignore[assignment]
        elif name == "np_random":
            for value in by_row.values():
                if not isinstance(value, np.random.Generator):
                    raise InputError(f"np_random must be a NumPy Generator, got {shown(value)}.")
            self._warn_if_reseeded_late()
            self._generators.update(by_row)  # type: ignore[arg-type]
            self._seeds.update(dict.fromkeys(by_row, -1))
        elif hasattr(self, name):
            raise AttributeError(f"{name} is fixed when the batch is made.")
        else:
            self._users_attributes.update({(row, name): value for row, value in by_row.items()})

    def _mask_of(self, row: int) -> Flags:
        return self._episodes.simulation.masks([row])[0].astype(bool)

    def _has(self, row: int, name: str) -> bool:
        try:
            self.get_in_copy(row, name)
        except AttributeError:
            return False
        return True

    def _set_wrapper_attr(
        self, rows: Sequence[int], name: str, value: object, *, force: bool = True
    ) -> bool:
        chosen = [row for row in rows if force or self._has(row, name)]
        if chosen:
            self.set_in_copies(name, dict.fromkeys(chosen, value))
        return bool(chosen)

    @property
    def np_random(self) -> tuple[object, ...]:
        return self.get_attr("np_random")

    @np_random.setter
    def np_random(self, generators: object) -> None:
        self.set_attr("np_random", generators)

    @property
    def np_random_seed(self) -> tuple[object, ...]:
        return self.get_attr("np_random_seed")
