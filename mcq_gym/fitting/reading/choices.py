"""What the user says about a log, and the error that asks them to say more."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

from mcq_gym.errors import InputError

NONE = "none"
"""Given as a column's name, it says that the log has no such column."""

ESTIMATE = "estimate"
"""Given as the patience, it asks for one from the share who left."""

Flag = tuple[str, str]
"""A flag of `mcq-gym fit` without its dashes, and its value."""


class OpenQuestion(InputError):
    """The log leaves something open. `flags` would settle it in the likeliest way."""

    def __init__(self, message: str, flags: Iterable[Flag] = ()) -> None:
        super().__init__(message)
        self.flags = tuple(flags)


@dataclass(frozen=True)
class ReadOptions:
    """The flags that bear on reading. A later one overrides an earlier one of its name."""

    flags: tuple[Flag, ...] = ()
    columns: Mapping[str, str] = field(init=False)

    def __post_init__(self) -> None:
        named = {f.removesuffix("-column"): v for f, v in self.flags if f.endswith("-column")}
        object.__setattr__(self, "columns", named)

    def every(self, name: str) -> list[str]:
        return [value for flag, value in self.flags if flag == name]

    def get(self, name: str) -> str | None:
        return dict(self.flags).get(name)

    def names(self, role: str) -> bool:
        """Whether the user named a column for `role`."""
        return self.columns.get(role, NONE).lower() != NONE
