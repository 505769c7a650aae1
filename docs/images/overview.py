"""Draw overview.png, the README's picture, from a benchmark: python docs/images/overview.py"""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

import mcq_gym
from mcq_gym.comparison.results import Benchmark
from mcq_gym.envs.rendering import COLOURS
from mcq_gym.measurement.findings import PolicyResult

INK, FAINT, PALE = "#1d2430", "#667085", "#e4e7ec"
ARROW = {"arrowstyle": "-|>", "color": FAINT, "shrinkA": 0, "shrinkB": 0}
CUSTOMERS_PER_DOT = 8
LARGEST_GAP = 0.3


def draw_system(axes: Axes, policy: PolicyResult) -> None:
    """The mean queues and busy servers under `policy`."""
    axes.set(xlim=(0, 40), ylim=(-2.6, 14.4), aspect="equal")
    axes.axis("off")
    for i, customers in enumerate(policy.classes):
        y = 10 - 2.25 * i
        dots = max(round(customers.queue / CUSTOMERS_PER_DOT), 1)
        axes.text(0, y, customers.name, va="center", color=INK)
        axes.annotate("", (16.4 - 0.95 * dots, y), (4.6, y), arrowprops=ARROW | {"color": PALE})
        axes.scatter(16.6 - 0.95 * np.arange(dots), [y] * dots, s=64, color=COLOURS[i], lw=0)
        axes.plot([17.5, 20], [y, 5.5], color=COLOURS[i], lw=1.2, zorder=0)
    axes.annotate("", (11, -1.1), (12.3, 0.3), arrowprops=ARROW)
    axes.text(11, -1.9, "the impatient leave", ha="center", va="center", color=FAINT)
    box = {"boxstyle": "round,pad=0.55", "facecolor": INK, "lw": 0}
    axes.text(22.6, 5.5, "who goes\nnext?", ha="center", va="center", color="white", bbox=box)
    axes.annotate("", (28.4, 5.5), (25, 5.5), arrowprops=ARROW, zorder=0)

    busy_up_to = np.cumsum([customers.busy for customers in policy.classes])
    for server, class_index in enumerate(np.searchsorted(busy_up_to, np.arange(100) + 0.5)):
        corner = (29 + server % 10, 9.55 - server // 10)
        axes.add_patch(Rectangle(corner, 0.85, 0.85, color=COLOURS[class_index], lw=0))
    for x, title in ((0, "Classes wait"), (22.6, "An agent picks"), (34, "100 servers")):
        axes.text(x, 12.9, title, ha="center" if x else "left", weight="bold", color=INK)


def draw_gaps(axes: Axes, result: Benchmark) -> None:
    shown = [policy for policy in result if policy.gap < LARGEST_GAP]
    axes.barh(
        [policy.name for policy in shown],
        [100 * policy.gap for policy in shown],
        xerr=[100 * policy.cost_ci / result.fluid_cost for policy in shown],
        color=[COLOURS[0] if policy.paper else "#aab2c0" for policy in shown],
        height=0.62,
        error_kw={"lw": 1, "ecolor": INK},
    )
    axes.invert_yaxis()
    axes.spines[["top", "right"]].set_visible(False)
    axes.tick_params(axis="y", length=0)
    axes.set_xlabel("Cost, % above J*; paper's rules in blue", color=FAINT, loc="right")
    axes.set_title(
        "The cheapest policies, measured", weight="bold", size=10, color=INK, loc="right"
    )


def main() -> None:
    result = mcq_gym.benchmark("emergency-department", runs=40)
    figure = Figure(figsize=(9.6, 2.7))
    left, right = figure.add_axes((0.015, 0, 0.615, 1)), figure.add_axes((0.77, 0.19, 0.215, 0.66))
    draw_system(left, result["hybrid"])
    draw_gaps(right, result)
    figure.savefig(Path(__file__).with_suffix(".png"), dpi=130)


if __name__ == "__main__":
    main()
