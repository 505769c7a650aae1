"""Draws generalist.png: what `generalist` learned, beside the paper's index."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import mcq_gym

OURS, PAPERS = ("#8ec3e6", "#0072b2", "#003552"), "#d55e00"


def two_classes(servers, load, first, second, *, idling):
    """Of equal loads. `first` and `second` are each class's own settings."""
    times = mcq_gym.Exponential(mean=1)
    usual = {"arrival_rate": servers * load / 2, "service": times, "patience": times}
    classes = [mcq_gym.CustomerClass(n, **usual | own) for n, own in (("a", first), ("b", second))]
    return mcq_gym.Scenario(classes=classes, servers=servers, idling=idling)


def choices(policy, scenario, free, queues):
    servers, free = scenario.servers, np.broadcast_to(free, len(queues))
    first = np.minimum(servers // 2, servers - free)
    busy = np.column_stack([first, servers - free - first])
    return mcq_gym.make_agent(policy, scenario).choose_from_counts(busy, np.array(queues))


def draw_order(axes):
    """A ratio's effect on who is next: b's queue at which it takes over from a's."""
    costs = ({"holding_cost": mcq_gym.PowerCost(coef=coef, power=2)} for coef in (2, 1))
    scenario, lengths = two_classes(100, 1.3, *costs, idling=False), np.arange(1, 21)
    agent = mcq_gym.make_agent("generalist", scenario)
    for policy, colour, label in (
        (agent, OURS[1], "generalist"),
        ("gcmuh-queue", PAPERS, "the paper's index"),
    ):
        edges = [
            1 + (choices(policy, scenario, 1, [(a, b) for b in range(1, 99)]) == 0).sum()
            for a in lengths
        ]
        axes.plot(lengths, edges, color=colour, label=label, linewidth=2)
    axes.text(0.08, 0.62, "b is next", transform=axes.transAxes)
    axes.text(0.72, 0.15, "a is next", transform=axes.transAxes)
    axes.set(
        xlabel="waiting in class a, which costs 2 q²", ylabel="waiting in class b, which costs q²"
    )
    axes.set_xticks(range(0, 21, 5))
    axes.set_title("Who is next, when no server may idle", loc="left")


def draw_reserves(axes):
    ratios = np.geomspace(1, 100, 25)
    for servers, colour in zip((10, 40, 200), OURS, strict=True):
        kept = []
        for ratio in ratios:
            penalties = {"abandon_penalty": ratio}, {"abandon_penalty": 1}
            scenario, free = (
                two_classes(servers, 1, *penalties, idling=True),
                np.arange(1, min(servers, 15) + 1),
            )
            kept.append((choices("generalist", scenario, free, [(0, 2)] * len(free)) == 2).sum())
        axes.step(ratios, kept, color=colour, label=f"generalist, {servers} servers", linewidth=2)
    axes.plot(ratios, 0 * ratios, color=PAPERS, label="the paper's index", linewidth=2, zorder=1)
    axes.set(xscale="log", xlabel="index of class a, over that of class b")
    axes.set(ylabel="free servers kept from class b")
    axes.xaxis.set_major_formatter("{x:g}")
    axes.yaxis.get_major_locator().set_params(integer=True)
    axes.set_title("What it keeps back, when servers may idle", loc="left")


figure = Figure(figsize=(10, 3.8), layout="constrained")
for draw, axes in zip((draw_order, draw_reserves), figure.subplots(1, 2), strict=True):
    draw(axes)
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False, loc="upper left")
figure.savefig(Path(__file__).with_suffix(".png"), dpi=110)
