"""A benchmark's pictures, as matplotlib figures that need neither pyplot nor a screen."""

import io
import math
from collections.abc import Mapping, Sequence
from typing import Literal

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, MaxNLocator

from mcq_gym.envs.rendering import COLOURS
from mcq_gym.errors import printable
from mcq_gym.measurement.findings import Findings, PolicyResult
from mcq_gym.measurement.windows import shows_mean_cycle
from mcq_gym.model.scenario import Scenario
from mcq_gym.numeric import Floats
from mcq_gym.reporting.text import figure as figure_text
from mcq_gym.reporting.text import wrapped
from mcq_gym.reporting.units import moment, per_unit, seconds_in, unit_for

Path = Literal["queue", "busy"]
PATH_TITLES: dict[Path, str] = {"queue": "Queues", "busy": "Busy servers"}

_WIDTH = 5.2  # inches, so that the text is still legible when a phone shrinks it
_INK, _FAINT, _GRID = "#1d2430", "#667085", "#e4e7ec"
_BETTER, _WORSE = COLOURS[0], COLOURS[3]
_LINE_HEIGHT = 0.17  # inches
_MOST_LINES = 3  # of a name
_CLOCK_STEPS = (1, 5, 15, 30, 60, 120, 180, 240, 360, 720, 1440, 2880)  # minutes between ticks
_MOST_CLASSES = 8
_OFF_SCALE = 3  # a cost this many times the least would flatten all the others


class NotebookFigure(Figure):
    """Shows itself in a notebook, which a plain figure does only once pyplot has been used."""

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png", dpi=120)
        return image.getvalue()


def _canvas(height: float) -> tuple[Figure, Axes]:
    figure = NotebookFigure(figsize=(_WIDTH, height), layout="constrained")
    axes = figure.add_subplot()
    axes.spines[["top", "right"]].set_visible(False)
    axes.spines[["left", "bottom"]].set_color(_FAINT)
    axes.tick_params(color=_FAINT)
    axes.xaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,.7g}"))
    return figure, axes


def _label(name: str, width: int = 22) -> str:
    lines = wrapped(printable(name), width)
    return "\n".join(lines[:_MOST_LINES]) + "…" * (len(lines) > _MOST_LINES)


def _rows(names: Sequence[str], margin: float) -> tuple[Figure, Axes]:
    """A chart with a row for each name, from the top."""
    labels = list(map(_label, names))
    lines = max((label.count("\n") + 1 for label in labels), default=1)
    figure, axes = _canvas(margin + (0.1 + _LINE_HEIGHT * lines) * len(labels))
    axes.set_yticks(range(len(labels)), labels, parse_math=False, usetex=False)
    axes.set_ylim(max(len(labels), 1) - 0.5, -0.5)
    axes.grid(axis="y", color=_GRID)
    return figure, axes


def _beyond_the_edge(axes: Axes, row: int, label: str, colour: str) -> None:
    edge = axes.get_yaxis_transform()
    ground = {"facecolor": "white", "edgecolor": "none", "pad": 1}
    axes.text(
        1, row, f"{label} →", transform=edge, ha="right", va="center", color=colour, bbox=ground
    )


def _legend(figure: Figure, entries: list[tuple[Artist, str]]) -> None:
    handles, labels = zip(*entries, strict=True)
    # Matplotlib hides a label that starts with an underscore, so the real ones go in afterwards.
    legend = figure.legend(
        handles,
        ["-"] * len(labels),
        loc="outside lower center",
        ncols=3 if max(map(len, labels)) <= 14 or len(labels) == 3 else 2,
        frameon=False,
        fontsize=9,
    )
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set(text=label, parse_math=False, usetex=False)


def cost_figure(result: Findings) -> Figure:
    figure, axes = _rows([policy.name for policy in result], 1.3)
    limit = _OFF_SCALE * result.best.cost or math.inf
    for row, policy in enumerate(result):
        colour = COLOURS[0] if policy.paper else COLOURS[1]
        if policy.cost >= limit:
            _beyond_the_edge(axes, row, figure_text(policy.cost), colour)
        else:
            half_width = policy.cost_ci if math.isfinite(policy.cost_ci) else None
            axes.errorbar(policy.cost, row, xerr=half_width, fmt="o", ms=4, capsize=3, color=colour)
    entries: list[tuple[Artist, str]] = [
        (Line2D([], [], color=colour, marker="o", ms=4, ls=""), label)
        for paper, colour, label in (
            (True, COLOURS[0], "paper's rule"),
            (False, COLOURS[1], "other"),
        )
        if any(policy.paper == paper for policy in result)
    ]
    fluid = "J* (a guide)" if result.optimum.status == "guide" else "J*"
    for cost, style, label in ((result.fluid_cost, "--", fluid), (result.exact_cost, ":", "exact")):
        if cost is not None and math.isfinite(cost):
            entries.append((axes.axvline(cost, color=_INK, ls=style, lw=1.2), label))
    axes.set_xlabel(f"cost {per_unit(result.scenario)}, with its 95% interval")
    _legend(figure, entries)
    return figure


def change_figure(
    names: Sequence[str],
    changes: Sequence[tuple[float, float]],
    axis: str,
    *,
    less_is_better: bool = True,
    limit: float = math.inf,
) -> Figure:
    """Paired differences and their intervals about zero. One above `limit` is only written."""
    figure, axes = _rows(names, 0.85)
    axes.axvline(0, color=_INK, lw=1)
    for row, (mean, half_width) in enumerate(changes):
        clear = _BETTER if (mean < 0) == less_is_better else _WORSE
        colour = clear if abs(mean) > half_width else _FAINT
        if mean >= limit:
            _beyond_the_edge(axes, row, figure_text(mean, digits=3, sign="+"), _WORSE)
        elif math.isfinite(mean):
            bar = half_width if math.isfinite(half_width) else None
            axes.errorbar(mean, row, xerr=bar, fmt="o", ms=4, capsize=3, color=colour)
    axes.margins(x=0.08)
    axes.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    axes.xaxis.set_major_formatter(FuncFormatter(lambda x, _: f"{x:+,.6g}" if x else "0"))
    better = "← better | worse →" if less_is_better else "← worse | better →"
    axes.set_xlabel(f"{_label(axis, 48)}\n{better}", parse_math=False, usetex=False, fontsize=9)
    return figure


def difference_figure(result: Findings, baseline: PolicyResult, called: str) -> Figure:
    """Each other policy's cost less the baseline's, as a percentage of that where it has one."""
    others = [policy for policy in result if policy is not baseline]
    relative = 0 < baseline.cost < math.inf
    scale = 100 / baseline.cost if relative else 1.0
    differences = (result.difference(policy, baseline) for policy in others)
    return change_figure(
        [policy.name for policy in others],
        [(scale * mean, scale * half_width) for mean, half_width in differences],
        f"cost against {called}{' (%)' * relative}",
        limit=100 if relative else math.inf,
    )


def score_figure(
    title: str, rows: Sequence[tuple[str, float, tuple[float, float], Floats]], average: str
) -> Figure:
    """For each name, its score on the suite, the interval, and the scores that went into it."""
    figure, axes = _rows([name for name, *_ in rows], 1.6)
    for row, (_, score, interval, scores) in enumerate(rows):
        (dots,) = axes.plot(scores.ravel(), [row] * scores.size, "o", ms=3, color=_FAINT, alpha=0.5)
        axes.plot(interval, [row, row], lw=5, color=_BETTER, alpha=0.4, solid_capstyle="butt")
        (mean,) = axes.plot(score, row, "D", ms=6, color=_BETTER)
    best = axes.axvline(1, color=_INK, ls="--", lw=1.2)
    axes.set_xlim(left=0)
    axes.set_xlabel("best known cost ÷ own cost")
    figure.suptitle(title, fontsize=9)
    _legend(figure, [(mean, average), (dots, "task and seed"), (best, "best known")])
    return figure


def path_figure(
    result: Findings, policy: PolicyResult, what: Path, *, with_fluid: bool = True
) -> Figure:
    """Each class's mean over the runs, with its value at the fluid optimum dashed."""
    scenario, settings = result.scenario, result.settings
    paths, names = policy._paths[:, int(what == "busy")], scenario.class_names
    one_cycle = shows_mean_cycle(scenario, settings.window)
    span = scenario.cycle if one_cycle and scenario.cycle else settings.horizon
    # Both plots draw the same classes: those with most of the queue or of the servers.
    means = policy._paths.mean(axis=0)
    shares = (means / np.maximum(means.sum(axis=1, keepdims=True), 1e-300)).max(axis=0)
    drawn = np.sort(np.argsort(-shares, kind="stable")[:_MOST_CLASSES])
    labels = [_label(names[i]) for i in drawn]
    figure, axes = _canvas(3.4 + _LINE_HEIGHT * "".join(labels).count("\n") / 2)
    middles = (np.arange(len(paths)) + 0.5) * span / len(paths)
    times, fluid = _fluid_values(result, what, span)
    entries: list[tuple[Artist, str]] = []
    for place, (i, label) in enumerate(zip(drawn, labels, strict=True)):
        colour = COLOURS[i if len(names) <= len(COLOURS) else place]
        entries.append((axes.plot(middles, paths[:, i], color=colour, lw=1.4)[0], label))
        if with_fluid:
            axes.plot(times, fluid[:, i], color=colour, ls="--", lw=1, drawstyle="steps-post")
    if with_fluid:
        entries.append((Line2D([], [], color=_FAINT, ls="--", lw=1), "fluid optimum"))
    if settings.warmup and not one_cycle:
        entries.append((axes.axvspan(0, settings.warmup, color=_GRID, lw=0, zorder=0), "warm-up"))
    title = _label(f"{PATH_TITLES[what]} under {policy.name}", 48)
    axes.set_title(title, loc="left", fontsize=11, parse_math=False, usetex=False)
    cut = f" (the {len(drawn)} largest of {len(names)} classes)" if len(drawn) < len(names) else ""
    axes.set_xlabel(_mark_the_times(axes, scenario, span) + ", in the mean cycle" * one_cycle + cut)
    axes.set_xlim(0, span)
    axes.set_ylim(bottom=0)
    _legend(figure, entries)
    return figure


def period_figure(
    scenario: Scenario,
    title: str,
    series: Mapping[str, Sequence[float]],
    *,
    are_shares: bool = False,
    target: float | None = None,
) -> Figure:
    """A step for each period of a schedule. The first series is drawn boldest."""
    figure, axes = _canvas(3.2)
    edges = np.arange(scenario.periods + 1) * (scenario.period or 0.0)
    entries: list[tuple[Artist, str]] = []
    for place, (label, values) in enumerate(series.items()):
        (line,) = axes.plot(edges, [*values, values[-1]], drawstyle="steps-post")
        layer = 3 if place == 1 else 2.5 - place / 10  # the second shows on the bold one
        line.set(color=COLOURS[place], lw=1.3 if place else 2.4, zorder=layer)
        entries.append((line, label))
    if target is not None:
        entries.append((axes.axhline(target, color=_INK, ls="--", lw=1), "target"))
    axes.yaxis.set_major_locator(MaxNLocator(6, integer=not are_shares, steps=[1, 2, 5, 10]))
    if are_shares:
        axes.yaxis.set_major_formatter(FuncFormatter(lambda share, _: f"{100 * share:.4g}%"))
    axes.set_title(title, loc="left", fontsize=11)
    axes.set_xlabel(_mark_the_times(axes, scenario, edges[-1]))
    axes.set_xlim(0, edges[-1])
    axes.set_ylim(0, min(axes.get_ylim()[1] * 1.05, 1.02 if are_shares else math.inf))
    axes.grid(axis="y", color=_GRID)
    _legend(figure, entries)
    return figure


def _mark_the_times(axes: Axes, scenario: Scenario, span: float) -> str:
    """Ticks at round times, on the clock for a span of up to a fortnight. Returns the label."""
    minutes = seconds_in(scenario, span) / 60
    step = next((step for step in _CLOCK_STEPS if minutes / step <= 7), None)
    if scenario.starts_at is None or step is None or minutes < 2:
        size, symbol = unit_for(scenario, span)
        marks = np.array(MaxNLocator(6, steps=[1, 2, 5, 10]).tick_values(0, span / size))
        axes.set_xticks(marks * size, [f"{mark:,.7g}" for mark in marks])
        return f"time ({symbol})" if symbol else "time"
    start = int(scenario.starts_at[-5:-3]) * 60 + int(scenario.starts_at[-2:])
    ticks = np.arange(-start % min(step, _CLOCK_STEPS[-2]), minutes + 1e-6, step) * span / minutes
    axes.set_xticks(ticks, [moment(scenario, tick).replace(" ", "\n") for tick in ticks])
    return "time of day"


def _fluid_values(result: Findings, what: Path, span: float) -> tuple[Floats, Floats]:
    """Times, and the fluid value of each class from each time on. Infinite ones are not drawn."""
    scenario = result.scenario
    steps = math.ceil(span / scenario.cycle * scenario.periods) if scenario.cycle else 0
    if not 0 < steps <= max(scenario.periods, 200):
        return np.array([0, span]), np.array([getattr(result.optimum, what)] * 2)
    periods = np.arange(steps + 1)
    values = np.array([getattr(optimum, what) for optimum in result.optimum.periods])
    in_force = np.minimum(periods, steps - 1) % scenario.periods
    return periods.astype(float) * (scenario.period or 0.0), values[in_force]
