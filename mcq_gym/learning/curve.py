"""The learning curve, as a picture and for TensorBoard."""

import math
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import FixedLocator, MaxNLocator
from stable_baselines3.common.logger import Logger

from mcq_gym.errors import printable
from mcq_gym.files import atomic_path
from mcq_gym.learning.progress import Progress

_STAGE_COLOURS = {
    "values": "#d55e00",
    "bursts": "#009e73",
    "search": "#0072b2",
    "adapted": "#cc79a7",
}
_START_COLOUR = "#667085"
_MARKS = np.array([0.5, 1, 2, 5, 10, 20, 50, 100, 1e3, 1e4, 1e5])  # in per cent
_TICKS = [*-_MARKS[::-1], 0, *_MARKS]


def log_point(logger: Logger, progress: Progress, fluid_cost: float) -> None:
    cost = progress.curve[-1].cost
    logger.record("validation/cost", cost)
    logger.record("validation/over_best_rule", cost / progress.rule_cost - 1)
    if 0 < fluid_cost < math.inf:
        logger.record("validation/gap_to_fluid", cost / fluid_cost - 1)
    logger.dump(len(progress.curve) - 1)


def draw_curve(path: Path, title: str, progress: Progress) -> None:
    """Costs over the best rule's, on an axis that is logarithmic away from zero."""
    best = progress.rule_cost
    figure = Figure(figsize=(7.5, 4), layout="constrained")
    axes = figure.add_subplot()
    axes.set_yscale("symlog", linthresh=1)
    axes.yaxis.set_major_locator(FixedLocator(_TICKS))
    heights = [100 * (point.cost / best - 1) for point in progress.curve]
    numbers = np.arange(1, len(heights) + 1)  # as the terminal counts them
    axes.plot(numbers, heights, color="#c5cad3", zorder=2)
    for stage in dict.fromkeys(point.stage for point in progress.curve):
        rounds = [place for place, point in enumerate(progress.curve) if point.stage == stage]
        colour = _STAGE_COLOURS.get(stage, _START_COLOUR)
        axes.scatter(numbers[rounds], np.take(heights, rounds), color=colour, label=stage, zorder=3)
    axes.axhline(0, color="#1d2430", linestyle="--", linewidth=1, label="tuned")
    axes.update_datalim([(1, -0.5), (1, 0.5)])  # or noise of 0.01% would look like learning
    axes.autoscale_view()
    axes.yaxis.set_major_formatter("{x:+g}%")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.spines[["top", "right"]].set_visible(False)
    axes.set(xlabel="checkpoint", ylabel=f"validation cost over the best rule's {best:,.5g}")
    axes.set_title(printable(title), loc="left", parse_math=False)
    figure.legend(loc="outside right upper", frameon=False)
    with atomic_path(path, overwrite=True) as draft:
        figure.savefig(draft, dpi=110)
