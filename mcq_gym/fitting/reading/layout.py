"""Which columns give a log's times: the ways in which its names and cells allow it to be read."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from mcq_gym.errors import InputError
from mcq_gym.fitting.reading.cells import CellType, Column
from mcq_gym.fitting.reading.choices import ReadOptions
from mcq_gym.fitting.reading.columns import candidates, hints_at
from mcq_gym.fitting.reading.durations import Lengths
from mcq_gym.fitting.reading.table import LogTable
from mcq_gym.fitting.reading.timeline import Timeline, holds_times

MOMENTS = ("start", "left", "end")
LENGTHS = ("wait", "service", "total", "abandon-wait", "wrap-up", "hold")

_RIVALS = 3  # columns tried for one role


@dataclass(frozen=True)
class LogLayout:
    """One choice of columns: the arrival's in `timeline`, and the others by role."""

    timeline: Timeline
    moments: dict[str, Column] = field(default_factory=dict)
    lengths: dict[str, Lengths] = field(default_factory=dict)

    @property
    def columns(self) -> dict[str, Column]:
        lengths = {role: read.column for role, read in self.lengths.items()}
        return {"arrival": self.timeline.column} | self.moments | lengths

    @property
    def gives_wait(self) -> bool:
        roles = self.columns.keys()
        return bool(roles & {"wait", "start"} or ("service" in roles and roles & {"end", "total"}))

    @property
    def gives_service(self) -> bool:
        return bool(self.columns.keys() & {"service", "end"})


class LogLayouts:
    """The columns that may fill each role of a table."""

    def __init__(self, table: LogTable, choices: ReadOptions) -> None:
        self._table, self._choices = table, choices
        places = candidates(table.header, choices.columns)
        self.named = {role: [table.columns[p] for p in found] for role, found in places.items()}
        self._given = {c for role in choices.columns for c in self.named[role]}
        self._lengths: dict[Column, Lengths] = {}

    def __iter__(self) -> Iterator[LogLayout]:
        """The likeliest first, and none if no column holds arrivals."""
        arrivals = self.named["arrival"]
        if not self._choices.names("arrival"):
            arrivals = [c for c in arrivals if holds_times(c) and not self._is_length(c)]
            arrivals = arrivals or self._hinted("arrival", None)
        for place, column in enumerate(arrivals[:_RIVALS]):
            try:
                timeline = Timeline(self._table, column, self._choices)
            except InputError:
                if place == 0:
                    raise
            else:
                yield from self._around(timeline)

    def _is_length(self, column: Column) -> bool:
        """ "Queue Time" and "Total Time" are arrivals only if they have dates."""
        lengths = [c for role in LENGTHS for c in self.named[role]]
        bare_time = column.name.strip().lower().replace("_", " ") in ("time", "call time")
        return column in lengths and not (column.is_dated or bare_time)

    def _suits(self, column: Column, role: str, timeline: Timeline) -> bool:
        if self._choices.names(role):
            return True
        if column is timeline.column or column in timeline.dates.values():
            return False
        try:
            if role in MOMENTS:
                may_be_length = any(column in self.named[other] for other in LENGTHS)
                return timeline.holds_moments(column, by_name=not may_be_length)
            if column.cell_type not in (CellType.NUMBER, CellType.CLOCK, CellType.AMOUNT):
                return False
            also_a_moment = any(column in self.named[other] for other in MOMENTS)
            return not (also_a_moment and timeline.holds_moments(column))
        except InputError:
            if role in MOMENTS and not (self.named["wait"] and self.named["service"]):
                raise
            return False  # a column that would only have checked the others

    def _hinted(self, role: str, timeline: Timeline | None) -> list[Column]:
        """The one column whose longer name hints at `role`, if there is just one."""
        taken = self._given | {c for other in ("arrival", *MOMENTS) for c in self.named[other]}
        found = [
            c
            for c in self._table.columns.values()
            if c not in taken and hints_at(c.name, role) and not c.is_flag
            if (
                self._suits(c, role, timeline)
                if timeline
                else c.cell_type in (CellType.DATED, CellType.CLOCK)
            )
            if not (timeline and role in LENGTHS and timeline.holds_moments(c))
        ]
        return found if len(found) == 1 and role not in self._choices.columns else []

    def _around(self, timeline: Timeline) -> Iterator[LogLayout]:
        options = {
            role: [c for c in self.named[role] if self._suits(c, role, timeline)][:_RIVALS]
            for role in (*MOMENTS, *LENGTHS)
        }
        for length, moment in (("wait", "start"), ("service", "end")):
            if not (options[length] or options[moment]):
                options[length] = self._hinted(length, timeline)
                options[moment] = self._hinted(moment, timeline)
        # With no other end, "Left" or "Hangup Time" is when anyone went, served or not.
        if not (options["service"] or options["end"] or "end" in self._choices.columns):
            filled = [
                c for c in options["left"] if np.isfinite(timeline.moments(c).values).mean() > 0.9
            ]
            options["end"] = filled
        # A bare "duration" may include the wait, so the times of start and end are surer.
        surer = options["end"] and (options["start"] or options["wait"])
        if not (options["service"] or surer):
            options["service"], options["total"] = options["total"], []
        options["hold"] = [c for c in options["hold"] if c not in options["wait"]]
        for role in ("left", "total", "abandon-wait", "wrap-up", "hold"):
            del options[role][1:]
        present = {role: found for role, found in options.items() if found}
        for chosen in itertools.product(*present.values()):
            picks = dict(zip(present, chosen, strict=True))
            yield LogLayout(
                timeline,
                {role: picks[role] for role in MOMENTS if role in picks},
                {role: self._read(picks[role]) for role in LENGTHS if role in picks},
            )

    def _read(self, column: Column) -> Lengths:
        if column not in self._lengths:
            self._lengths[column] = Lengths.of(column, self._table.comma_separated)
        return self._lengths[column]
