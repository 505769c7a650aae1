"""Leaving rows out by a column's value."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from mcq_gym.errors import InputError, shown
from mcq_gym.fitting.reading.cells import CellType, Column
from mcq_gym.fitting.reading.choices import OpenQuestion, ReadOptions
from mcq_gym.fitting.reading.columns import find, rank, words
from mcq_gym.fitting.reading.labels import NO, YES, key_of, listing
from mcq_gym.numeric import Flags
from mcq_gym.shell import shell_command

_INBOUND = ("inbound", "incoming", "in")
_NOT_INBOUND = ("outbound", "outgoing", "out", "internal")
_PARTS = {"node": "a network of queues"} | dict.fromkeys(
    ("replication", "replicate", "runnumber"), "several runs, each with its own clock"
)


def matcher(patterns: Sequence[str]) -> Callable[[str], bool]:
    """A test for any of these values, in any case. One that ends in * is a prefix."""
    whole = {key_of(p) for p in patterns}
    prefixes = tuple(key_of(p[:-1]) for p in patterns if p.endswith("*"))
    return lambda text: (key := key_of(text)) in whole or key.startswith(prefixes)


def _conditions(header: Sequence[str], choices: ReadOptions, flag: str) -> dict[int, list[str]]:
    """The values that `flag` gives for each column."""
    values: dict[int, list[str]] = {}
    for condition in choices.every(flag):
        name, equals, value = condition.partition("=")
        if not equals:
            raise InputError(f"--{flag} takes COLUMN=VALUE, got {shown(condition)}.")
        values.setdefault(find(header, name.strip(), flag), []).append(value.strip())
    return values


def filtered_places(header: Sequence[str], choices: ReadOptions) -> set[int]:
    return {*_conditions(header, choices, "keep"), *_conditions(header, choices, "drop")}


def _direction(column: Column, text: str) -> str:
    """The first word, but "in" and "out" only alone: "Out of hours" is no direction."""
    first, _, rest = words(text).partition(" ")
    name = key_of(column.name).removeprefix("call").removeprefix("is").removesuffix("flag")
    if name in ("direction", "dir", "inout", "io") and first in ("i", "o"):
        return "in" if first == "i" else "out"
    if name in ("inbound", "incoming", "outbound", "outgoing") and first in (*YES, *NO):
        return "in" if (first in YES) == (name in _INBOUND) else "out"
    return "" if rest and first in ("in", "out") else first


def _going(column: Column, ways: Sequence[str]) -> Flags:
    return column.where(lambda text: _direction(column, text) in ways)


def is_direction(column: Column) -> bool:
    """Whether most of its rows say which way a call went."""
    if not any(_direction(column, text) in _INBOUND + _NOT_INBOUND for text in column.examples):
        return False
    return bool(_going(column, _INBOUND + _NOT_INBOUND).mean() > 0.5)


def parts_numbered(column: Column) -> str | None:
    """What a simulator's records are of, if this column numbers parts that cannot be pooled."""
    return _PARTS.get(key_of(column.name)) if column.cell_type is CellType.NUMBER else None


def _steps_of_jobs(column: Column) -> Flags:
    """A scheduler lists the job 12, and then its steps as 12.batch and 12.0."""
    if rank(column.name, "id") is None or "job" not in column.name.lower():
        return np.zeros(len(column.codes), bool)
    jobs = set(column.texts)
    return column.where(lambda text: "." in text[1:] and text.partition(".")[0] in jobs)


def _outbound_words(column: Column) -> list[str]:
    """Its words for calls that went out, if it has a few words and some of those."""
    if not column.has_few_words:
        return []
    ways = {text: words(text).partition(" ")[0] for text in column.examples}
    found = [text for text, way in ways.items() if way in ("outbound", "outgoing", "internal")]
    some_out = any(ways[text] != "internal" for text in found)
    return found if some_out and len(found) < len(ways) else []


def rows_wanted(
    header: Sequence[str], columns: Mapping[int, Column], rows: int, choices: ReadOptions
) -> tuple[Flags, dict[str, int], list[str]]:
    """The rows to read, how many others there are for each reason, and notes.

    Outbound calls never queue, so beside inbound ones they go unless the user filters that column.
    """
    unwanted, notes = {}, []
    for flag in ("keep", "drop"):
        for place, values in _conditions(header, choices, flag).items():
            column = columns[place]
            for value in values:
                if not column.where(matcher([value])).any():
                    raise InputError(
                        f"--{flag}: no row has {shown(value)} in column {column}. It holds "
                        f"{listing(dict(zip(column.texts, column.counts(), strict=True)))}."
                    )
            matches = column.where(matcher(values))
            unwanted[f"left out by --{flag}, in column {column}"] = matches ^ (flag == "keep")
    settled = filtered_places(header, choices)
    if choices.names("class"):
        settled.add(find(header, choices.columns["class"], "class-column"))
    for column in columns.values():
        if column.place not in settled and is_direction(column):
            outbound = _going(column, _NOT_INBOUND)
            if outbound.any() and _going(column, _INBOUND).any():
                unwanted[f"not inbound, by column {column}"] = outbound
                notes.append(
                    "Only inbound calls were fitted, so the servers are those left for them. To "
                    f"keep the others, give {shell_command(['--keep', column.name + '=*'])}."
                )
        elif column.place not in settled and (found := _outbound_words(column)):
            # Beside "Sales", and with no "Inbound", it may be a kind of customer.
            keep = shell_command(["--keep", f"{column.name}=*"])
            raise OpenQuestion(
                f"column {column} has {' and '.join(map(shown, found))}. Calls that agents make "
                f"never queue, so leave them out with --drop. If these do queue, give {keep}.",
                [("drop", f"{column.name}={word}") for word in found],
            )
        if (steps := _steps_of_jobs(column)).any():
            unwanted[f"a step of another row's job, by column {column}"] = steps
        if column.place not in settled and len(column.examples) > 1 and parts_numbered(column):
            one, every = (["--keep", f"{column.name}={value}"] for value in ("NUMBER", "*"))
            raise OpenQuestion(
                f"column {column} shows {parts_numbered(column)}, and a scenario is fitted to one "
                f"of them. Choose it with {shell_command(one)}, or take all as one queue with "
                f"{shell_command(every)}.",
                [("keep", f"{column.name}={column.examples[0]}")],
            )
    kept, counts = np.ones(rows, bool), {}
    for reason, left_out in unwanted.items():
        counts[reason] = int((kept & left_out).sum())
        kept &= ~left_out
    if not kept.any():
        raise InputError("--keep and --drop leave no row.")
    return kept, counts, notes
