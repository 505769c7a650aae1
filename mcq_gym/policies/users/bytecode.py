"""Which names a user's code uses, and how, read off its bytecode since its source may be gone."""

import dis
import functools
import itertools
from collections.abc import Iterable, Iterator
from types import CodeType, FunctionType
from typing import NamedTuple

_NAMED = ("_DEREF", "_GLOBAL", "_NAME", "_ATTR", "_METHOD")
# Python writes these for a class. They name every field, and no choice rests on them.
_GENERATED = ("__repr__", "__eq__", "__annotate__")
ADDING = frozenset({"append", "appendleft", "extend", "add", "update"})
READ_EVERYTHING = frozenset(
    {"vars", "__dict__", "asdict", "astuple", "globals", "locals", "eval", "exec"}
)
"""Code with one of these reads names that it does not spell."""


class NameUses(NamedTuple):
    """Variables and attributes alike, by name alone.

    Attributes:
        read: Those whose value may have an effect.
        written: Those that are assigned or added to, as in `calls += 1` and `log.append(x)`.
    """

    read: frozenset[str]
    written: frozenset[str]


def _with_nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for inner in code.co_consts:
        yield from _with_nested(inner) if isinstance(inner, CodeType) else ()


@functools.lru_cache(4096)
def names_in(code: CodeType, *operations: str) -> tuple[str, ...]:
    """The names in the instructions that end as one of `operations` does, nested code included."""
    steps = (step for each in _with_nested(code) for step in dis.get_instructions(each))
    return tuple(dict.fromkeys(s.argval for s in steps if s.opname.endswith(operations)))


def uses_of(functions: Iterable[FunctionType]) -> NameUses:
    codes = (f.__code__ for f in functions if f.__name__ not in _GENERATED)
    found = [_uses(each) for code in codes for each in _with_nested(code)]
    none: frozenset[str] = frozenset()
    return NameUses(none.union(*(u.read for u in found)), none.union(*(u.written for u in found)))


@functools.lru_cache(4096)
def _uses(code: CodeType) -> NameUses:
    """An instruction knows its span in the source. The target of `a.b[i] += 1` is loaded by
    instructions that start where the store does, and only the outermost, `a.b`, counts as written.
    """
    steps = [step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG"]
    # Text may spell a name, as in `getattr(self, "calls")`.
    read, written = {text for text in code.co_consts if isinstance(text, str)}, set()
    for step, after in itertools.pairwise(steps):
        if not step.opname.endswith(_NAMED):
            continue
        adds = after.opname in ("LOAD_METHOD", "LOAD_ATTR") and after.argval in ADDING
        if step.opname.startswith("STORE") or adds or _is_target(step, steps):
            written.add(step.argval)
        else:
            read.add(step.argval)
    return NameUses(frozenset(read), frozenset(written))


def _is_target(load: dis.Instruction, steps: list[dis.Instruction]) -> bool:
    def span(step: dis.Instruction) -> tuple[tuple[int, int], tuple[int, int]]:
        line, end_line, column, end_column = (part or 0 for part in step.positions or [0] * 4)
        return (line, column), (end_line, end_column)

    start, end = span(load)
    if not end[1]:  # Python was told to keep no columns
        return False
    around = [s for s in steps if s.offset > load.offset and span(s)[0] == start]
    if any(
        span(s)[1] == end and s.opname.startswith("STORE") and s.argval == load.argval
        for s in around
    ):
        return True
    wider = min((span(s)[1] for s in around if span(s)[1] > end), default=None)
    return any(span(s)[1] == wider and s.opname == "STORE_SUBSCR" for s in around)
