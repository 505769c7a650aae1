"""The leaderboard's tables for the tracks `large` and `unseen`, from the stored costs."""

import json

import numpy as np
from standings import TRACK_RESULTS, TRAINED, TrackEntry, shown_entries, track_entries
from tables import table

from mcq_gym import TRACKS
from mcq_gym.comparison.suite.scoring import PLAIN_RULES
from mcq_gym.comparison.suite.tracks import frozen_tasks
from mcq_gym.measurement.scores import geometric_interval, geometric_mean

# The training events and the start of the policies that ship, from their own pages of the manual.
STATED = {
    "generalist": ["11,000 million", "five weights set by hand"],
    "tuned": ["a search on each task", "the plain rules"],
    "learned": ["a tenth of its usual budget on each task", "`tuned` or `generalist`"],
}
COLUMNS = ("Score", "Worst task", "Training events", "Started from")
LEARNERS = """Learners from scratch train on each task with [one recipe](../training/stock.py).
Their budgets are short, at about {seconds} CPU seconds a task, so longer training may score more.
Training events are those expected in the time that one seed simulated, over all the tasks.

"""


def label(entry: TrackEntry) -> str:
    if entry.name not in TRAINED:
        return f"`{entry.name}`"
    return f"{entry.name}, 1/{TRAINED[entry.name].shorter} of the usual steps"


def figures(track: str, entry: TrackEntry) -> list[str]:
    by_task, score = entry.scores.mean(axis=0), f"{geometric_mean(entry.scores):.3f}"
    if len(entry.scores) > 1:
        score += " ({:.3f} to {:.3f})".format(*geometric_interval(entry.scores))
    return [label(entry), score, f"{by_task.min():.3f} ({TRACKS[track][by_task.argmin()]})"]


def rules(track: str) -> str:
    """The entries that do not learn from scratch. Of the plain rules, only the best has a row."""
    plain = [entry for entry in track_entries(track) if entry.name in PLAIN_RULES]
    shown = (entry for entry in shown_entries(track) if not entry.from_scratch)
    rows = ([*figures(track, entry), *STATED.get(entry.name, ["", ""])] for entry in shown)
    others = ", ".join(f"`{e.name}` {geometric_mean(e.scores):.3f}" for e in plain[1:])
    return f"{table(['Policy', *COLUMNS], rows)}\n\nThe other plain rules: {others}."


def learners(track: str) -> str:
    rows = [
        [*figures(track, entry), f"{entry.events / 1e6:,.0f} million", "scratch"]
        for entry in track_entries(track)
        if entry.from_scratch
    ]
    return LEARNERS.format(seconds=training_seconds()) + table(["Learner", *COLUMNS], rows)


def training_seconds() -> int:
    runs = json.loads(TRACK_RESULTS.read_bytes())["runs"]
    return round(np.median([run["cpu_seconds"] for run in runs if "cpu_seconds" in run]))


def by_task(track: str) -> str:
    entries, rows = shown_entries(track), []
    for place, task in enumerate(TRACKS[track]):
        reference = f"`{frozen_tasks()[task]['reference']}`"
        rows.append([task, reference, *(f"{e.scores[:, place].mean():.3f}" for e in entries)])
    names = (entry.name if entry.name in TRAINED else f"`{entry.name}`" for entry in entries)
    return table(["Task", "Reference", *names], rows, names=2)
