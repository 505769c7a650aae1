"""The message for a log whose columns were not all recognised, with a guess at the missing ones."""

from collections.abc import Mapping

import numpy as np

from mcq_gym.errors import InputError, printable
from mcq_gym.fitting.reading.cells import CellType, Column, is_blank
from mcq_gym.fitting.reading.choices import OpenQuestion, ReadOptions
from mcq_gym.fitting.reading.columns import hints_at, rank
from mcq_gym.fitting.reading.durations import Lengths
from mcq_gym.fitting.reading.table import LogTable
from mcq_gym.fitting.reading.timeline import Timeline
from mcq_gym.numeric import Flags, Floats

_NEEDS = {"arrival": ("arrival",), "wait": ("wait", "start"), "service": ("service", "end")}
_COLUMNS_TRIED = 50
_MOSTLY = 0.9
_MORNING = 6 * 3_600  # a median above this is a time of day, and the arrival is usually the first


def possible_classes(table: LogTable, taken: set[int]) -> list[Column]:
    """The other columns that have one of a few words in nearly every row."""
    return [
        c
        for c in table.sample
        if c.name and c.place not in taken and c.has_few_words
        if len(c.examples) <= len(c.codes) / 5
        if c.where(is_blank).mean() < 1 - _MOSTLY
    ]


def missing_columns(
    table: LogTable,
    chosen: Mapping[str, Column],
    needs: list[str],
    choices: ReadOptions,
    cause: str = "",
) -> OpenQuestion:
    """Names every need at once, and guesses a column for each from what the columns hold."""
    known = {role: table.sample[column.place] for role, column in chosen.items()}
    guesses = {r: c for r, c in _guess(table, known, needs).items() if r not in choices.columns}
    flags = [(f"{role}-column", column.name) for role, column in guesses.items()]
    unmet = [need for need in needs if not guesses.keys() & _NEEDS[need]]
    lines = [
        f"the {' or '.join(_NEEDS[need])} column is missing. Name it with "
        f"{' or '.join(f'--{role}-column' for role in _NEEDS[need])}."
        for need in needs
    ]
    lines[1:] = [line[0].upper() + line[1:] for line in lines[1:]]
    lines += [cause] * bool(cause)
    if chosen:
        lines.append(f"Chosen so far: {_assignments(chosen)}.")
    listed = printable(", ".join(filter(None, table.header)))
    lines.append(f"The columns are: {listed[:600]}{'...' if listed[600:] else '.'}")
    if guesses and not unmet:
        lines.append(f"By what they hold, these may be right: {_assignments(guesses)}.")
    if unmet:
        lines.append(f"No column looks like the {' or the '.join(unmet)}, which a fit needs.")
    return OpenQuestion("\n".join(lines), () if unmet else flags)


def _assignments(columns: Mapping[str, Column]) -> str:
    return ", ".join(f"{role}={column}" for role, column in columns.items())


def _guess(table: LogTable, known: Mapping[str, Column], needs: list[str]) -> dict[str, Column]:
    taken = {column.place for column in known.values()}
    free = [c for c in table.sample if c.name and c.place not in taken][:_COLUMNS_TRIED]
    free = [c for c in free if rank(c.name, "id") is None and not c.is_flag]
    guesses: dict[str, Column] = {}
    arrivals = [known["arrival"]] if "arrival" in known else _arrivals(table, free)
    timeline = next(filter(None, (_timeline(table, column) for column in arrivals)), None)
    if timeline is None:
        return {}
    moments = _later_moments(timeline, free)
    if "arrival" in needs:
        # The arrival is the earliest of the times that nearly everyone has.
        filled = {c: gaps for c, gaps in moments.items() if np.isfinite(gaps).mean() > _MOSTLY}
        earliest = min(filled, key=lambda c: np.nanmean(filled[c]), default=timeline.column)
        if earliest in filled and np.nanmean(filled[earliest]) < 0:
            timeline = _timeline(table, earliest) or timeline
            moments = _later_moments(timeline, free)
        guesses["arrival"] = timeline.column
    later = sorted(
        (c for c in moments if np.nanmean(moments[c]) > 0),
        key=lambda c: (not hints_at(c.name, "start"), np.nanmean(moments[c])),
    )
    lengths = _lengths(table, [c for c in free if c not in moments and c is not timeline.column])
    if "wait" in needs:
        if len(later) > ("service" in needs) or (
            later and len(lengths) == 1 and not _waits(lengths)
        ):
            guesses["start"] = later.pop(0)
        elif found := _waits(lengths) or (list(lengths)[:1] if "service" not in needs else []):
            guesses["wait"] = found[0]
    rest = [c for c in lengths if c not in guesses.values()]
    if "service" in needs:
        if later:
            guesses["end"] = later[-1]
        elif rest:
            guesses["service"] = max(rest, key=lambda c: hints_at(c.name, "service"))
    sign = (
        guesses.get("start") or guesses.get("service") or known.get("start") or known.get("service")
    )
    served = None if sign is None else ~sign.where(lambda t: is_blank(t) or not t.strip("0:.,"))
    labels = possible_classes(table, taken)
    outcomes = [c for c in labels if served is not None and _tells_apart(c, served)]
    if outcomes and "outcome" not in known:
        guesses["outcome"] = outcomes[0]
    if "class" not in known and (classes := [c for c in labels if c not in outcomes]):
        guesses["class"] = min(classes, key=lambda c: len(c.examples))
    return guesses


def _arrivals(table: LogTable, free: list[Column]) -> list[Column]:
    """Those that could be, likeliest first: dated ones, times of day, and rising numbers."""

    def size(column: Column) -> float:
        values = Lengths.of(column, table.comma_separated).seconds("seconds")
        return float(np.nanmedian(values)) if np.isfinite(values).any() else np.inf

    filled = [c for c in free if c.where(is_blank).mean() < 1 - _MOSTLY]
    clocks = [c for c in filled if c.cell_type is CellType.CLOCK]
    clocks.sort(key=lambda c: -min(size(c), _MORNING))
    numbers = [c for c in filled if c.cell_type is CellType.NUMBER and not _is_serial(table, c)]
    dated = [c for c in filled if c.cell_type is CellType.DATED]
    return dated + clocks + sorted(numbers, key=size, reverse=True)


def _timeline(table: LogTable, column: Column) -> Timeline | None:
    dates = {c.place: c for c in table.sample if c.cell_type is CellType.DATE}
    sample = LogTable(
        table.header, dates, table.sample, len(column.codes), 0, table.comma_separated
    )
    for flags in ((), (("date-order", "dmy"),)):
        try:
            return Timeline(sample, column, ReadOptions(flags))
        except InputError:
            continue
    return None


def _later_moments(timeline: Timeline, free: list[Column]) -> dict[Column, Floats]:
    found = {}
    for column in free:
        try:
            plain_clock = not timeline.has_clock and column.cell_type is CellType.NUMBER
            if column is not timeline.column and (timeline.holds_moments(column) or plain_clock):
                gaps = timeline.after_arrival(column, "end")
                known = np.isfinite(gaps)
                # On a plain-number clock a moment stays near the arrival, and a length does not.
                if known.any() and (
                    not plain_clock or gaps[known].std() < timeline.arrival.values[known].std() / 2
                ):
                    found[column] = gaps
        except InputError:
            continue
    return found


def _is_serial(table: LogTable, column: Column) -> bool:
    """Whether it numbers the rows."""
    values = np.unique(Lengths.of(column, table.comma_separated).bare)
    steps_of_one = (np.diff(values) == 1).sum()
    return bool(len(values) > _MOSTLY * len(column.codes) and steps_of_one * 2 >= len(values))


def _lengths(table: LogTable, free: list[Column]) -> dict[Column, Floats]:
    found = {
        c: Lengths.of(c, table.comma_separated).seconds("seconds")
        for c in free
        if c.cell_type in (CellType.NUMBER, CellType.CLOCK, CellType.AMOUNT) and len(c.examples) > 5
        if not _is_serial(table, c)
    }
    return {c: values for c, values in found.items() if (values > 0).any()}


def _waits(lengths: Mapping[Column, Floats]) -> list[Column]:
    """Those that look like waits, which are often zero, with the oftenest first."""
    zeros = {c: (v == 0).mean() + hints_at(c.name, "wait") for c, v in lengths.items()}
    return sorted((c for c in lengths if zeros[c] > 0), key=zeros.__getitem__, reverse=True)


def _tells_apart(column: Column, served: Flags) -> bool:
    """Whether each of its words goes with a service, or with none."""
    with_service = np.bincount(column.codes, served, len(column.texts))
    wrong = np.minimum(with_service, column.counts() - with_service).sum()
    return bool(wrong < min(served.sum(), (~served).sum()) / 5)
