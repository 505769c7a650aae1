"""Work that keeps a server busy beyond the talk: after the call, or with the caller on hold."""

import itertools
import re
from collections.abc import Mapping

import numpy as np

from mcq_gym.errors import shown
from mcq_gym.fitting.reading import evidence
from mcq_gym.fitting.reading.cells import CellType, Column
from mcq_gym.fitting.reading.choices import NONE, OpenQuestion
from mcq_gym.fitting.reading.columns import words
from mcq_gym.fitting.reading.durations import Lengths, recording_step
from mcq_gym.fitting.reading.recorded import Recorded
from mcq_gym.fitting.reading.table import LogTable
from mcq_gym.numeric import Flags, Floats

_COLUMNS_TRIED = 50
_LENGTHS = (CellType.NUMBER, CellType.CLOCK, CellType.AMOUNT)


def roles_to_add(r: Recorded, service_column: Column | None) -> tuple[tuple[str, ...], bool]:
    """Which of "wrap-up" and "hold" the service lacks, and whether the handovers show that.

    Where they do not, only a "handle time" is taken to have the work after the call in it.
    """
    work, (wait, service) = r.other_work, r.best_lengths()
    scores = {
        added: evidence.handovers(
            r.arrival, wait, service + (service > 0) * sum(work[role] for role in added), r.step
        )
        for count in range(len(work) + 1)
        for added in itertools.combinations(work, count)
    }
    best = max(scores, key=scores.__getitem__)
    if scores[best] >= evidence.CLEAR_HANDOVERS:
        return best, True
    handling = service_column and re.search("handl|aht", words(service_column.name))
    return () if handling else ("wrap-up",), False


def check_unused_lengths(
    table: LogTable,
    rows: Flags,
    used: Mapping[str, Column],
    times: tuple[Floats, Floats, Floats],
    unit: str,
) -> list[str]:
    """Stop if those who waited start as a service ends only once another column is added to it.

    `times` has the arrival, wait and service of the table's `rows`. Returns a note on a column
    that is named for work after the call, and was not used.
    """
    taken = {column.place for column in used.values()}
    free = [c for c in table.sample if c.name and c.place not in taken][:_COLUMNS_TRIED]
    sampled = rows[: len(table.sample[0].codes)]
    arrival, wait, service = (part[: sampled.sum()] for part in times)
    step = max(recording_step(service), recording_step(arrival - np.nanmin(times[0])))
    as_read = evidence.handovers(arrival, wait, service, step)
    for column in free if as_read < evidence.CLEAR_HANDOVERS else ():
        if column.cell_type in _LENGTHS:
            read = Lengths.of(column, table.comma_separated)
            more = np.nan_to_num(read.seconds(read.named_unit or unit))[sampled] * (service > 0)
            if (
                evidence.handovers(arrival, wait, service + more, step)
                >= evidence.CLEAR_HANDOVERS * evidence.LEAD
            ):
                raise OpenQuestion(
                    f"those who waited start just when {column} has passed after a service, so it "
                    f"is work after the call. Give --wrap-up-column {column} to count it as "
                    f"service, or --wrap-up-column {NONE}.",
                    [("wrap-up-column", column.name)],
                )
    named = (c for c in free if c.is_dated and re.search(r"wrap|\bacw|after c", words(c.name)))
    return [
        f"{shown(column.name)} was not used. If it is when work after the call ended, give it as "
        "--end-column."
        for column in list(named)[-1:]
    ]
