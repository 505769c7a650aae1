"""Which column fills each role, and the error if one that is needed has none."""

from collections.abc import Mapping

from mcq_gym.errors import InputError, shown
from mcq_gym.fitting.reading.cells import CellType, Column, is_blank
from mcq_gym.fitting.reading.choices import NONE, OpenQuestion, ReadOptions
from mcq_gym.fitting.reading.filters import is_direction
from mcq_gym.fitting.reading.layout import LogLayouts
from mcq_gym.fitting.reading.proposal import missing_columns, possible_classes
from mcq_gym.fitting.reading.table import LogTable
from mcq_gym.fitting.reading.timing import Timing, Visits
from mcq_gym.numeric import Flags

_TIMES = (CellType.DATED, CellType.CLOCK, CellType.DATE)
_NEARLY_ALL = 0.9  # of the served must name their team, or its servers would be undercounted


def read_timing(table: LogTable, layouts: LogLayouts, choices: ReadOptions) -> Timing:
    others = iter(layouts)
    first = next(others, None)
    complete = first and first.gives_wait and first.gives_service
    # Legs of one call may give between them what no column does.
    if first and (complete or any(c.repeats_like_ids for c in layouts.named["id"])):
        return Timing.best_of(first, others, choices)
    chosen = first.columns if first else {}
    labels = ("class", "outcome")
    for role in labels if first else ("class", "wait", "start", "outcome", "service", "end"):
        unsuitable = _TIMES if role in labels else (CellType.DATE,)
        for column in layouts.named[role]:
            if column not in chosen.values() and column.cell_type not in unsuitable:
                chosen.setdefault(role, column)
    met = {
        "arrival": first is not None,
        "wait": first.gives_wait if first else bool(chosen.keys() & {"wait", "start"}),
        "service": bool(chosen.keys() & {"service", "end"}),
    }
    raise missing_columns(table, chosen, [need for need in met if not met[need]], choices)


def unmet_needs(timing: Timing) -> list[str]:
    met = {
        "wait": timing.layout.gives_wait and not timing.why_no_wait,
        "service": timing.layout.gives_service,
    }
    return [need for need in met if not met[need]]


def label_columns(
    table: LogTable,
    layouts: LogLayouts,
    used: Mapping[str, Column],
    visits: Visits,
    choices: ReadOptions,
    notes: list[str],
) -> dict[str, Column]:
    """The columns of the class and of the pool, where the log has them."""

    def suitable(role: str) -> list[Column]:
        if choices.names(role):
            return layouts.named[role]
        return [
            c for c in layouts.named[role] if c not in used.values() and c.cell_type not in _TIMES
        ]

    def named_share(column: Column, rows: Flags) -> float:
        return float(1 - column.where(is_blank)[rows].mean()) if rows.any() else 1.0

    served, classes, pools = visits.shows_service, suitable("class"), suitable("pool")
    if not choices.names("class"):
        # A team that only the served have is who answered, and not what the customer wanted.
        classes = [c for c in classes if c not in pools or named_share(c, ~served) > 0.5]
        classes = [
            c for c in classes if c.name.lower() != "service" or c.cell_type is CellType.WORD
        ]
        classes.sort(
            key=lambda c: (c.cell_type is CellType.EMPTY, is_direction(c), len(c.examples) == 1)
        )
    found = {"class": classes[0]} if classes else {}
    if classes and not any(classes[0].texts):
        raise OpenQuestion(
            f"column {classes[0]} is empty. Name another with --class-column, or give "
            f"--class-column {NONE} for a single class.",
            [("class-column", NONE)],
        )
    if not choices.names("pool"):
        pools = [c for c in pools if c not in found.values() and len(c.examples) > 1]
        if pools and named_share(pools[0], served) < _NEARLY_ALL:
            notes.append(f"{pools[0]} is empty for many who were served, so pools were not fitted.")
            pools = []
    found |= {"pool": pools[0]} if pools else {}
    if not classes and "class" not in choices.columns:
        others = possible_classes(table, {c.place for c in (*used.values(), *found.values())})
        names = " or ".join(str(c) for c in [c for c in others if not is_direction(c)][:3])
        hint = f"If {names} is the class, give --class-column" if names else "See --class-column"
        notes.append(f"No column gives the class, so all customers are of one. {hint}.")
    return found


def check_names(table: LogTable, columns: Mapping[str, Column]) -> None:
    for column in columns.values():
        if table.header.count(name := table.header[column.place]) > 1 and name:
            raise InputError(f"two columns are named {shown(name)}. Rename one of them.")
