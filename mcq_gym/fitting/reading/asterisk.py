"""Asterisk's queue log, which has a row for each event, as a table with a row for each call.

A line of its file is `time|call id|queue|agent|event|data…`. The same log may be kept in a
database, and then has a header. Only the events' times are read, since exports rearrange the data.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from mcq_gym.errors import InputError
from mcq_gym.fitting.reading.cells import CellType, Column
from mcq_gym.fitting.reading.choices import ReadOptions
from mcq_gym.fitting.reading.columns import candidates
from mcq_gym.fitting.reading.table import LogTable
from mcq_gym.fitting.reading.timeline import Timeline

_ENTER, _CONNECT, _FINISH, _LEAVE, _OTHER = range(5)  # in their order within one second
_EVENTS = {
    "ENTERQUEUE": _ENTER,
    "CONNECT": _CONNECT,
    **dict.fromkeys(("COMPLETEAGENT", "COMPLETECALLER"), _FINISH),
    **dict.fromkeys(("TRANSFER", "BLINDTRANSFER", "ATTENDEDTRANSFER"), _FINISH),
    **dict.fromkeys(("ABANDON", "EXITWITHTIMEOUT", "EXITEMPTY", "EXITWITHKEY"), _LEAVE),
}
_HEADER = ["time", "queue", "wait (s)", "talk (s)", "outcome"]


@dataclass
class _QueuedCall:
    """The row at which a call joined a queue, and the times of what followed."""

    row: int
    arrival: float
    start: float | None = None
    end: float | None = None

    @property
    def cells(self) -> tuple[str, str, str]:
        """The wait, the talk and the outcome."""
        last = "" if self.end is None else f"{self.end - (self.start or self.arrival):.6f}"
        if self.start is None:
            return last, "", "abandoned" if last else "waiting"
        return f"{self.start - self.arrival:.6f}", last, "served"


def event_column(table: LogTable) -> Column | None:
    """The column of Asterisk's events, if the log has one."""
    for column in table.columns.values():
        if column.cell_type is CellType.WORD and len(column.texts) < 100:
            said = {_event(text) for text in column.texts}
            if {_ENTER, _CONNECT, _FINISH} <= said:
                return column
    return None


def _event(text: str) -> int:
    return _EVENTS.get(text.upper(), _OTHER)


def as_calls(
    table: LogTable, events: Column, choices: ReadOptions
) -> tuple[LogTable, ReadOptions, dict[str, str]]:
    """The calls, the options that still apply to them, and the log's column for each role."""
    places = candidates(table.header, choices.columns)
    named = {role: [table.columns[p] for p in places[role]] for role in ("arrival", "id", "class")}
    # An export may number its rows, and may call the agent "type".
    named["id"].sort(key=lambda c: len(c.texts) == table.rows)
    named["class"].sort(key=lambda c: not re.search("queue", c.name, re.IGNORECASE))
    for role, holding in (("arrival", "time"), ("id", "call id")):
        if not named[role]:
            raise InputError(
                f"this is Asterisk's queue log, but no column gives each event's {holding}. Name "
                f"it with --{role}-column."
            )
    used = {role: found[0] for role, found in named.items() if found}
    timeline = Timeline(table, used["arrival"], choices)
    times = timeline.arrival.values - np.nan_to_num(timeline.arrival.offset)
    codes = np.array(list(map(_event, events.texts)))[events.codes]
    rows = np.flatnonzero((codes != _OTHER) & np.isfinite(times))
    rows = rows[np.lexsort((codes[rows], times[rows], used["id"].codes[rows]))]
    parts = rows, used["id"].codes[rows], codes[rows], times[rows]
    visits = list(_visits(zip(*(part.tolist() for part in parts), strict=True)))
    if not visits:
        raise InputError(f"no ENTERQUEUE event has a time in column {used['arrival']}.")

    entries = np.array([visit.row for visit in visits])
    copied = {"time": used["arrival"], "queue": used.get("class")}
    copied["date"] = timeline.dates.get(used["arrival"])
    cells = {name: [c.texts[i] for i in c.codes[entries]] for name, c in copied.items() if c}
    cells |= zip(_HEADER[2:], map(list, zip(*(v.cells for v in visits), strict=True)), strict=True)
    columns = [Column.of(name, place, own) for place, (name, own) in enumerate(cells.items())]
    note = (
        "This is Asterisk's queue log. A call waits from ENTERQUEUE until CONNECT, in however many "
        "queues. One that times out or exits by a key counts as having abandoned."
    )
    calls = replace(
        table,
        header=list(cells),
        columns=dict(enumerate(columns)),
        sample=columns,
        rows=len(visits),
        notes=(*table.notes, note),
    )
    kept = [flag for flag in choices.flags if flag[0] in ("unit", "date-order", "patience")]
    kept += [("class-column", "none")] * ("class" not in used)
    names = {role: column.name for role, column in used.items()} | {"outcome": events.name}
    return calls, ReadOptions(tuple(kept)), names


def _visits(events: Iterator[tuple[int, int, int, float]]) -> Iterator[_QueuedCall]:
    """From events in order of call and time. A call that queues after an answer is a new visit."""
    own: list[_QueuedCall] = []
    last_call = None
    for row, call, event, time in events:
        if call != last_call:
            yield from own
            own, last_call = [], call
        waiting = own[-1] if own and own[-1].start is None else None
        if event == _ENTER and not waiting:
            own.append(_QueuedCall(row, time))
        elif event == _CONNECT and waiting:
            waiting.start, waiting.end = time, None
        elif event == _LEAVE and waiting:
            waiting.end = time
        elif event == _FINISH:
            for visit in [v for v in own if v.start is not None and v.end is None][:1]:
                visit.end = time
    yield from own
