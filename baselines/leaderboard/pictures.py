"""The leaderboard's pictures, from the stored costs."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from standings import Results, learners, scores, shown_entries

from mcq_gym import SUITE, TRACKS
from mcq_gym.files import atomic_path
from mcq_gym.measurement.scores import geometric_mean, interquartile_mean, stratified_interval
from mcq_gym.numeric import Floats

GREY, ORANGE, BLUE = "#777777", "#d55e00", "#0072b2"
LEARNER_COLOURS = ("#009e73", "#cc79a7", "#e69f00", "#56b4e9")
SCORE = "best known cost ÷ own cost"


class Mark(NamedTuple):
    label: str
    scores: Floats  # by task
    colour: str
    marker: str


def canvas(height: float) -> tuple[Figure, Axes]:
    figure = Figure(figsize=(8, height), layout="constrained")
    axes = figure.add_subplot()
    axes.spines[["top", "right"]].set_visible(False)
    return figure, axes


def save(figure: Figure, path: Path) -> None:
    with atomic_path(path, overwrite=True) as draft:
        figure.savefig(draft, dpi=110)


def draw_marks(title: str, tasks: Sequence[str], marks: Sequence[Mark], path: Path) -> None:
    """A row for each task, in the order of the first mark's scores."""
    figure, axes = canvas(4.4)
    order, rows = np.argsort(marks[0].scores), np.arange(len(tasks))
    for place, (label, own, colour, marker) in enumerate(marks):
        shift = 0.13 * (place - (len(marks) - 1) / 2)
        axes.plot(own[order], rows + shift, marker, color=colour, ms=6, label=label, clip_on=False)
    axes.axvline(1, color="black", ls="--", lw=1, zorder=0)
    axes.set_yticks(rows, [tasks[task] for task in order])
    for row in rows[::2]:
        axes.axhspan(row - 0.5, row + 0.5, color="#f2f2f2", lw=0, zorder=-1)
    widest = max(1, *(mark.scores.max() for mark in marks)) + 0.04
    axes.set(xlim=(0, widest), ylim=(len(tasks) - 0.5, -0.5), xlabel=SCORE)
    close = {"columnspacing": 0.8, "handletextpad": 0, "frameon": False}
    figure.legend(loc="outside upper center", ncols=len(marks), title=title, **close)
    save(figure, path)


def draw_classic(results: Results, path: Path) -> None:
    best = sorted(learners(), key=lambda learner: interquartile_mean(learner.curve[-1]))[-1:]
    entries = [
        ("best plain rule", scores(results, "plain")[None], GREY, "s"),
        *((f"stock {stock.name}", stock.curve[-1], LEARNER_COLOURS[0], "^") for stock in best),
        ("tuned", scores(results, "tuned")[None], ORANGE, "D"),
        ("learned", scores(results, "learned")[None], BLUE, "o"),
    ]
    marks = [
        Mark(f"{name}: {interquartile_mean(own):.2f}", own.mean(axis=0), *look)
        for name, own, *look in entries
    ]
    draw_marks("Score on the suite", SUITE, marks, path)


def draw_large(path: Path) -> None:
    """Of the learners, only the best is drawn."""
    looks = {
        "tuned": (ORANGE, "D"),
        "generalist": (LEARNER_COLOURS[1], "P"),
        "learned": (BLUE, "o"),
    }
    marks = {}
    for entry in shown_entries("large"):
        look = (
            (LEARNER_COLOURS[0], "^") if entry.from_scratch else looks.get(entry.name, (GREY, "s"))
        )
        label = f"{entry.name}: {geometric_mean(entry.scores):.2f}"
        marks.setdefault(look, Mark(label, entry.scores.mean(axis=0), *look))
    draw_marks("Score on the track large", TRACKS["large"], list(marks.values())[::-1], path)


def draw_curves(results: Results, path: Path) -> None:
    figure, axes = canvas(3.2)
    for (name, steps, curve), colour in zip(learners(), LEARNER_COLOURS, strict=False):
        axes.plot(steps, list(map(interquartile_mean, curve)), "o-", color=colour, ms=4, label=name)
        low, high = np.array([stratified_interval(point) for point in curve]).T
        axes.fill_between(steps, low, high, color=colour, alpha=0.2, lw=0)
    for policy, label, colour in (("tuned", "tuned", ORANGE), ("plain", "best plain rule", GREY)):
        axes.axhline(interquartile_mean(scores(results, policy)), c=colour, ls="--", label=label)
    axes.set(xlim=(0, None), ylim=(0, 1.02), xlabel="training steps on each task")
    axes.xaxis.set_major_formatter("{x:,.0f}")
    axes.set_ylabel("score, with its 95% interval")
    figure.legend(loc="outside right center", frameon=False)
    save(figure, path)
