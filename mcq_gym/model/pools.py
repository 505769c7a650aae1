"""Teams of servers, and the classes that each may serve."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mcq_gym.errors import InputError, located, number, shown
from mcq_gym.model.fields import check_text, checked_servers
from mcq_gym.numeric import Floats, Indices

MAX_POOLS = 256  # as many as classes, so that each may have its own
MAX_SKILLS = 4096  # each is an action, and an entry of the observation

_SLOWEST, _FASTEST = 1e-6, 1e6  # so that allocations over skills stay well conditioned


class _Speeds(Mapping[str, float]):
    """A mapping that cannot change, so that a scenario can be hashed."""

    def __init__(self, speeds: dict[str, float]) -> None:
        self._speeds = speeds

    def __getitem__(self, name: str) -> float:
        return self._speeds[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._speeds)

    def __len__(self) -> int:
        return len(self._speeds)

    def __hash__(self) -> int:
        return hash(frozenset(self._speeds.items()))

    def __repr__(self) -> str:
        return repr(self._speeds)


@dataclass(frozen=True)
class Pool:
    """A team of identical servers.

    Args:
        name: Unique within the scenario.
        servers: How many, or a list with one count for each period of the schedule.
        skills: The classes that it may serve, by name, each with a speed. A customer's service
            takes the time drawn from their class's `service`, over that speed.
    """

    name: str
    servers: int | Sequence[int]
    skills: Mapping[str, float]

    def __post_init__(self) -> None:
        check_text("a pool's name", self.name)
        with located(f"pool {shown(self.name)}: "):
            object.__setattr__(self, "servers", checked_servers(self.servers))
            if not isinstance(self.skills, Mapping) or not self.skills:
                raise InputError(
                    "skills must give a speed for at least one class, such as "
                    f"{{ sales = 1, support = 0.8 }}, got {shown(self.skills)}."
                )
            speeds = {name: _checked_speed(name, speed) for name, speed in self.skills.items()}
        object.__setattr__(self, "skills", _Speeds(speeds))


def _checked_speed(class_name: str, given: object) -> float:
    place = f"the speed for class {shown(class_name)}"
    speed = number(place, given, above=0)
    if not _SLOWEST <= speed <= _FASTEST:
        raise InputError(f"{place} must be between 1e-6 and 1e6, got {speed:g}.")
    return speed


class Skills(NamedTuple):
    """Arrays by skill. Skills are numbered by pool, and then by the scenario's order of classes."""

    pool: Indices
    class_index: Indices
    speed: Floats

    @property
    def kind(self) -> Indices:
        """`class_index`, under the name that was first released."""
        return self.class_index

    @classmethod
    def of(cls, pools: Sequence[Pool], class_names: Sequence[str]) -> "Skills":
        found = [
            (place, class_index, pool.skills[name])
            for place, pool in enumerate(pools)
            for class_index, name in enumerate(class_names)
            if name in pool.skills
        ]
        skills = cls(*map(np.array, zip(*found, strict=True)))
        for array in skills:
            array.flags.writeable = False
        return skills

    def by_class(self, values: Floats | Indices) -> Floats:
        """Values whose last axis is by skill, summed over the skills of each class."""
        return values @ np.eye(self.class_index.max() + 1)[self.class_index]

    def by_pool(self, values: Floats | Indices) -> Floats:
        """The same over the skills of each pool."""
        return values @ np.eye(self.pool.max() + 1)[self.pool]
