"""The options that a rule can have, and a rule with its options set, as plain data."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mcq_gym.engine.tables import Adjustments
from mcq_gym.model.fields import MAX_SERVERS
from mcq_gym.model.scenario import MAX_WAITING, Scenario


class Option(NamedTuple):
    """What a rule string may give for an option.

    Attributes:
        holds: Whether it belongs to a hold, which keeps a server free and so needs idling.
        least, most: The range of a whole number. Without `most`, it is any positive number.
    """

    holds: bool
    least: int = 0
    most: int | None = None


OPTIONS = {
    "weight": Option(holds=False),
    "threshold": Option(holds=True, most=MAX_WAITING),
    "reserve": Option(holds=True, most=MAX_SERVERS),
    "slide": Option(holds=True, most=MAX_WAITING),
    "step": Option(holds=True, most=MAX_WAITING),
    "ease": Option(holds=True, most=MAX_WAITING),
    "margin": Option(holds=True, most=MAX_SERVERS),
    "cap": Option(holds=True, least=1, most=MAX_SERVERS),
    "ceiling": Option(holds=True, least=1, most=MAX_WAITING),
    "lapse": Option(holds=True),
    "divert": Option(holds=False, most=MAX_SERVERS),
}
"""Each is set by skill. `Adjustments` defines it under its plural, with the value that is unset."""

UNSET: dict[str, float] = {name: Adjustments._field_defaults[f"{name}s"] for name in OPTIONS}

Hold = dict[str, int]
"""One skill's whole-number options that say when it may be used."""

NO_HOLD: Hold = {name: int(UNSET[name]) for name, own in OPTIONS.items() if own.holds and own.most}


def binds(hold: Hold) -> bool:
    """Whether it ever bars a start. A slide or an ease only lowers a threshold."""
    return any(value > UNSET[name] for name, value in hold.items() if name not in ("slide", "ease"))


class Burst(NamedTuple):
    """Two classes that swap places in a fixed order.

    `backlog` stands just behind `rival`, and passes it whenever its own queue plus `factor` times
    the rival's reaches `level`. The rival's queue then grows, which keeps `backlog` ahead until
    its queue is gone. So the rule works in bursts without any memory.
    """

    backlog: int
    rival: int
    level: float
    factor: float


@dataclass(frozen=True)
class AdjustedRule:
    """A base rule with options.

    Attributes:
        base: One of `bases.BASES`.
        first: The classes that go before the rest, in this order.
        settings: (option, skill, value) for each option that is set.
    """

    base: str
    first: tuple[int, ...] = ()
    burst: Burst | None = None
    settings: frozenset[tuple[str, int, float]] = frozenset()

    @cached_property
    def _values(self) -> dict[tuple[str, int], float]:
        return {(option, skill): value for option, skill, value in self.settings}

    def value(self, option: str, skill: int) -> float:
        return self._values.get((option, skill), UNSET[option])

    def values(self, option: str) -> dict[int, float]:
        """By skill, in order, where the option is set."""
        return dict(sorted((skill, value) for own, skill, value in self.settings if own == option))

    def uses(self, *options: str) -> bool:
        return any(option in options for option, _, _ in self.settings)

    @property
    def holds(self) -> bool:
        return any(OPTIONS[option].holds for option, _, _ in self.settings)

    def hold(self, skill: int) -> Hold:
        return {option: int(self.value(option, skill)) for option in NO_HOLD}

    def with_values(self, **changes: Mapping[int, float]) -> "AdjustedRule":
        """The rule with new values by skill, as in `with_values(reserve={3: 2})`."""
        values = self._values | {
            (option, int(skill)): float(value)
            for option, by_skill in changes.items()
            for skill, value in by_skill.items()
        }
        kept = ((*key, value) for key, value in values.items() if value != UNSET[key[0]])
        return replace(self, settings=frozenset(kept))

    def with_holds_of(self, other: "AdjustedRule") -> "AdjustedRule":
        own = {setting for setting in self.settings if not OPTIONS[setting[0]].holds}
        borrowed = {setting for setting in other.settings if OPTIONS[setting[0]].holds}
        return replace(self, settings=frozenset(own | borrowed))

    def adjustments(self, scenario: Scenario) -> Adjustments:
        """The options as the engine takes them."""
        arrays = {}
        for option, skill, value in self.settings:
            if option not in arrays:
                arrays[option] = np.full(len(scenario.skills.speed), UNSET[option])
            arrays[option][skill] = value
        return Adjustments(first=self.first, **{f"{name}s": own for name, own in arrays.items()})
