"""What policies choose, as maps over two queues."""

from collections.abc import Mapping, Sequence
from typing import cast

import numpy as np
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from mcq_gym.agents.base import Agent
from mcq_gym.envs.rendering import COLOURS
from mcq_gym.errors import InputError, printable, shown, unknown
from mcq_gym.files import PathLike
from mcq_gym.measurement.seeds import run_seeds
from mcq_gym.measurement.windows import Window
from mcq_gym.model.layout import Layout, States
from mcq_gym.model.scenario import Scenario
from mcq_gym.model.scenario_file import load_scenario
from mcq_gym.numeric import Indices
from mcq_gym.policies.factory import AnyPolicy, make_agent
from mcq_gym.reporting.plots import NotebookFigure
from mcq_gym.reporting.text import wrapped

MAX_ACTIONS, MAX_POLICIES = 12, 6  # more colours cannot be told apart, nor more panels read

_COPIES, _STOPS, _MOST_EVENTS = 50, 200, 1e5  # 10,000 choices find the common states
_ROWS, _MOST_CELLS, _SHORTEST_AXIS = 3, 60, 6
_HOLD_COLOUR, _PALE = "#667085", 0.25


def policy_map(
    scenario: Scenario | PathLike,
    policies: Sequence[AnyPolicy] | Mapping[str, AnyPolicy] = ("learned", "tuned", "optimal"),
    *,
    classes: Sequence[str] | None = None,
) -> Figure:
    """Each policy's choice as two queues grow, side by side.

    A row holds the busy servers and the other queues fixed. The rows are the states in which the
    first policy most often meets a choice that another would make differently. A policy that reads
    waits is told that the first of Q in a queue has waited for Q / λ. Cells are pale where a queue
    is longer than the first policy was seen to let it get in that row: a choice there is moot.

    Args:
        policies: Anything that `make_agent` takes, as a list or by label.
        classes: The two whose queues are the axes. By default, the two that are longest.

    Example:
        >>> import mcq_gym
        >>> figure = mcq_gym.policy_map("small", ["gcmu", "optimal"])
        >>> figure.savefig("map.png")
    """
    scenario = load_scenario(scenario)
    layout, agents = Layout(scenario), _agents(policies, scenario)
    if layout.actions > MAX_ACTIONS:
        raise InputError(f"a map shows up to {MAX_ACTIONS} actions, and this has {layout.actions}.")
    met = _states_met(agents[0])
    pair = _pair(classes, scenario, met)
    tops = np.maximum(np.quantile(met.queue[:, pair], 0.999, axis=0), _SHORTEST_AXIS)
    xs, ys = (np.arange(0, int(top) + 1, int(top) // _MOST_CELLS + 1) for top in tops)
    cells = np.column_stack([axis.ravel() for axis in np.meshgrid(xs, ys)])
    fixed = np.column_stack([met.busy, np.delete(met.queue, pair, axis=1), met.period])
    rows = _contested_rows(agents, met, fixed)

    skills = len(scenario.skills.class_index)
    colours = [*COLOURS[:skills], _HOLD_COLOUR]
    palette, used = ListedColormap(colours), set()
    size = max(2.3 * len(agents), 5.5), 2.3 * len(rows) + 0.9
    figure = NotebookFigure(figsize=size, layout="constrained")
    for band, row in zip(figure.subfigures(len(rows), squeeze=False)[:, 0], rows, strict=True):
        same = np.full(len(cells), row)
        grid = States(met.queue[same], met.busy[same], met.wait[same], met.period[same])
        grid.queue[:, pair] = cells
        free = scenario.pool_sizes[grid.period] > scenario.skills.by_pool(grid.busy)
        waiting = (grid.queue > 0)[:, scenario.skills.class_index]
        possible = (waiting & free[:, scenario.skills.pool]).any(axis=1)
        met_here = (fixed == fixed[row]).all(axis=1)
        reached = (cells <= met.queue[met_here][:, pair].max(axis=0)).all(axis=1)
        opacity = np.where(reached, 1, _PALE).reshape(len(ys), len(xs))
        caption = "\n".join(wrapped(_caption(scenario, met, row, pair), int(14 * size[0])))
        band.suptitle(caption, x=0.01, ha="left", size=9, parse_math=False)
        panels = band.subplots(1, len(agents), sharey=True, squeeze=False)[0]
        for axes, agent in zip(panels, agents, strict=True):
            chosen = np.ma.masked_array(_choices(agent, grid), ~possible).reshape(len(ys), len(xs))
            used |= set(chosen.compressed().tolist())
            edges = "white" if len(cells) < 900 else "none"
            mesh = axes.pcolormesh(xs, ys, chosen, cmap=palette, alpha=opacity, ec=edges, lw=0.4)
            mesh.set_clim(-0.5, skills + 0.5)
            axes.set_title(printable(agent.name), size=10, weight="bold", parse_math=False)
            for axis, class_index in zip((axes.xaxis, axes.yaxis), pair, strict=True):
                label = f"{printable(scenario.class_names[class_index])} waiting"
                axis.set_label_text(label, size=9, parse_math=False)
                axis.set_major_locator(MaxNLocator(5, integer=True))
            axes.label_outer()
    names = [f"start {printable(name)}" for name in scenario.skill_names] + ["hold"]
    keys = [Patch(color=colours[action], label=names[action]) for action in sorted(used)]
    keys.append(Patch(color=colours[min(used)], alpha=_PALE, label="pale: not reached"))
    legend = figure.legend(handles=keys, loc="outside lower center", ncols=3, frameon=False)
    for text in legend.get_texts():
        text.set(parse_math=False, size=9)
    return figure


def _agents(
    policies: Sequence[AnyPolicy] | Mapping[str, AnyPolicy], scenario: Scenario
) -> list[Agent]:
    if isinstance(policies, Mapping):
        agents = [make_agent(policy, scenario, name=name) for name, policy in policies.items()]
    else:
        listed = policies if isinstance(policies, list | tuple) else [cast(AnyPolicy, policies)]
        agents = [make_agent(policy, scenario) for policy in listed]
    if not 1 <= len(agents) <= MAX_POLICIES:
        raise InputError(f"a map takes 1 to {MAX_POLICIES} policies, got {len(agents)}.")
    for agent in agents:
        if agent.control != "dispatch":
            raise InputError(f"{shown(agent.name)} acts at fixed intervals, so it has no map.")
        if agent.interrupts:
            raise InputError(f"{shown(agent.name)} interrupts services, which a map cannot show.")
    return agents


def _states_met(agent: Agent) -> States:
    scenario = agent.scenario
    window = Window.of_about(1, scenario)
    horizon = window.horizon * min(_MOST_EVENTS / window.events(scenario), 1)
    simulation, seen = agent.simulation(_COPIES), []
    agent.begin(simulation, run_seeds(0, _COPIES, "map"))
    for stop in range(_STOPS):
        agent.drive(simulation, horizon * stop / _STOPS)
        simulation.run(horizon * (stop + 1) / _STOPS)
        rows, totals = simulation.at_choice(), simulation.totals()
        period = simulation.layout.decode(simulation.observations(rows)).period
        queue = totals.queue[rows]
        seen.append(States(queue, totals.skill_busy[rows], np.zeros(queue.shape), period))
    met = States(*map(np.concatenate, zip(*seen, strict=True)))
    if not len(met.queue):
        raise InputError(f"no choice arose on {shown(scenario.name)}, so there is nothing to draw.")
    return met


def _pair(classes: Sequence[str] | None, scenario: Scenario, met: States) -> list[int]:
    names = {
        scenario.class_names[class_index]: int(class_index)
        for class_index in np.flatnonzero(~scenario.urgent)
    }
    if len(names) < 2:
        raise InputError("a map needs two classes that are not urgent.")
    if classes is None:
        return sorted(
            sorted(names.values(), key=lambda class_index: -met.queue[:, class_index].mean())[:2]
        )
    if not isinstance(classes, list | tuple) or len(classes) != 2 or classes[0] == classes[1]:
        raise InputError(f"classes must name two different classes, got {shown(classes)}.")
    for name in classes:
        if name not in list(names):
            raise unknown("class", name, names)
    return [names[name] for name in classes]


def _choices(agent: Agent, states: States) -> Indices:
    rates = agent.scenario.arrival_rates.mean(axis=0)
    states = states._replace(wait=states.queue / np.where(rates > 0, rates, np.inf))
    layout = Layout(agent.scenario, agent.observe, agent.shown_version)
    actions, _ = agent.predict(layout.encode(states), action_masks=layout.masks_of(states))
    return actions.astype(np.intp)


def _contested_rows(agents: list[Agent], met: States, fixed: Indices) -> Indices:
    """One of the states met for each row: by how often the agents differ there, then by visits."""
    _, first, group = np.unique(fixed, axis=0, return_index=True, return_inverse=True)
    differ = np.ptp([_choices(agent, met) for agent in agents], axis=0) > 0
    group = group.ravel()
    return first[np.lexsort([-np.bincount(group), -np.bincount(group, differ)])[:_ROWS]]


def _caption(scenario: Scenario, met: States, row: int, pair: list[int]) -> str:
    busy = [f"{n} {name}" for name, n in zip(scenario.skill_names, met.busy[row], strict=True) if n]
    queues = enumerate(zip(scenario.class_names, met.queue[row], strict=True))
    waiting = [f"{n} {name}" for class_index, (name, n) in queues if n and class_index not in pair]
    parts = [f"Busy: {', '.join(busy) or 'nobody'}."]
    parts += [f"Also waiting: {', '.join(waiting)}."] * bool(waiting)
    parts += [f"Period {met.period[row] + 1}."] * bool(scenario.cycle)
    return printable(" ".join(parts))
