"""The suite's scores as text."""

import math
from collections.abc import Sequence

from rich.cells import cell_len

from mcq_gym.errors import printable
from mcq_gym.measurement.scores import EntryScore
from mcq_gym.reporting.text import MISSING, WIDTH, Table, paragraph, table_text

_WIDEST_HEADING = 16


def suite_text(title: str, entries: Sequence[EntryScore], warnings: Sequence[str]) -> str:
    trimmed = entries[0].trimmed
    extremes = ["Mean", "Worst"] if trimmed else ["Worst", "Worst task"]
    header = ["Policy", "Score", "95% interval", *extremes, "Seeds"]
    parts = [paragraph(title), table_text(Table(header, [_row(entry) for entry in entries]))]
    if stated := [entry for entry in entries if entry.started_from or entry.training_events]:
        rows = [_training_row(entry) for entry in stated]
        parts.append(table_text(Table(["Policy", "Training events", "Started from"], rows)))
    parts += map(table_text, _by_task(entries))
    errors = [task.score_ci for entry in entries for task in entry.tasks.values()]
    error = max(filter(math.isfinite, errors), default=0.0)
    parts.append(
        paragraph(
            "A task's score is the reference's cost over the policy's, so 1 is the best known. "
            f"Score is the {entries[0].average} over tasks and training seeds, and its interval "
            "needs several seeds. Other customers would move a task's score by up to "
            f"{error:.3f} (95%)."
        )
    )
    parts += [
        paragraph(
            f"{printable(entry.name)} was given {'; and '.join(map(str, entry.observations))}."
        )
        for entry in entries
        if entry.observations
    ]
    return "\n\n".join([*parts, *(paragraph(f"Warning: {note}", "  ") for note in warnings)])


def _row(entry: EntryScore) -> list[str]:
    (low, high), scores = entry.interval, entry.scores
    interval = MISSING if math.isnan(low) else f"{low:.3f} to {high:.3f}"
    worst = entry.worst_task
    if entry.trimmed:
        extremes = [f"{scores.mean():.3f}", f"{scores.min():.3f}"]
    else:
        extremes = [f"{entry.tasks[worst].score:.3f}", worst]
    return [entry.name, f"{entry.score:.3f}", interval, *extremes, str(len(scores))]


def _training_row(entry: EntryScore) -> list[str]:
    events = MISSING if entry.training_events is None else f"{entry.training_events:,.0f}"
    return [entry.name, events, entry.started_from or MISSING]


def _by_task(entries: Sequence[EntryScore]) -> list[Table]:
    """A column for each entry, in as many tables as the width needs."""
    room = WIDTH - min(max(map(cell_len, entries[0].tasks)), WIDTH // 2)
    groups: list[dict[str, EntryScore]] = [{}]
    for place, entry in enumerate(entries, 1):
        heading = entry.name if cell_len(entry.name) <= _WIDEST_HEADING else f"(policy {place})"
        if sum(max(cell_len(each), 5) + 2 for each in [*groups[-1], heading]) > room:
            groups.append({})
        groups[-1][heading] = entry
    return [
        Table(
            ["Task", *group],
            [
                [task, *(f"{entry.tasks[task].score:.3f}" for entry in group.values())]
                for task in entries[0].tasks
            ],
        )
        for group in groups
    ]
