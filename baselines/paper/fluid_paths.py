"""Fluid paths drawn over single scaled runs, with the distance between them as Markdown.

    python baselines/paper/fluid_paths.py [--out FILE.png] [--force] [--quick]

The emergency department starts empty under `hybrid`, gains 15 servers at time 6, and loses 20 at
time 12. It takes a few seconds.
"""

from dataclasses import replace

import numpy as np
from matplotlib.figure import Figure
from study import print_table, read_options, save

import mcq_gym
from mcq_gym.engine.simulation import Simulation
from mcq_gym.envs.rendering import COLOURS

SCENARIO = replace(mcq_gym.load_scenario("emergency-department"), servers=[100, 115, 95], period=6)
RULE = "hybrid"


def scaled_run(scale: int, times: np.ndarray) -> np.ndarray:
    """Q / k and B / k, by time and class, in one run of the system at scale k."""
    scenario = SCENARIO.scaled(scale)
    simulation, agent = Simulation(scenario), mcq_gym.make_agent(RULE, scenario)
    states = []
    for time in times:
        agent.drive(simulation, time)
        now = simulation.totals()
        states.append((now.queue[0], now.busy[0]))
    return np.stack(states, axis=1) / scale


def main() -> None:
    options = read_options(__doc__, "fluid-paths.png")
    scales = (1, 10) if options.quick else (1, 10, 100)
    path = mcq_gym.fluid_path(SCENARIO, RULE)
    times, fluid = path.time[:-1], np.array([path.queue[:-1], path.busy[:-1]])
    figure = Figure(figsize=(10, 5.4), layout="constrained")
    panels = figure.subplots(2, len(scales), sharex=True, sharey="row")
    rows = []
    for scale, column in zip(scales, panels.T, strict=True):
        run = scaled_run(scale, times + 1e-9)  # just after any change of period
        for axes, simulated, limit in zip(column, run, fluid, strict=True):
            for i, name in enumerate(SCENARIO.class_names):
                axes.plot(times, simulated[:, i], color=COLOURS[i], linewidth=0.7, alpha=0.5)
                axes.plot(times, limit[:, i], color=COLOURS[i], linewidth=1.6, label=name, zorder=3)
        column[0].set_title(f"k = {scale}: {SCENARIO.server_counts[0] * scale:,} servers at first")
        column[1].set(xlabel="time", xticks=range(0, 19, 6))
        distances = np.sqrt(np.mean((run - fluid) ** 2, axis=(1, 2)))
        rows.append([str(scale), *(f"{distance:.2f}" for distance in distances)])
    panels[0, 0].set_ylabel("queue, Q / k")
    panels[1, 0].set_ylabel("busy servers, B / k")
    figure.legend(
        *panels[0, 0].get_legend_handles_labels(),
        loc="outside right",
        title="thick: fluid\nthin: one run",
        frameon=False,
    )
    save(figure, options)
    print("# The root-mean-square distance of one scaled run from the fluid path\n")
    print_table(["Scale k", "Q / k", "B / k"], rows)


if __name__ == "__main__":
    main()
