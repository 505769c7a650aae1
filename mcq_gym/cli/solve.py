"""`mcq-gym solve`."""

from typing import TYPE_CHECKING, Annotated, NamedTuple

import typer

from mcq_gym.cli.options import AsJson

if TYPE_CHECKING:
    from mcq_gym.model.scenario import Scenario
    from mcq_gym.reporting.text import Table
    from mcq_gym.theory.exact.optimum import ExactOptimum
    from mcq_gym.theory.fluid.optimum import FluidOptimum

_FLUID_OPTIMAL = {
    "linear": "gcmuh, target and the best fixed order all reach",
    "convex": "gcmuh and target reach",
    "concave": "target and the best fixed order reach",
    "mixed": "only target is sure to reach",
}
_MOST_SKILL_ROWS = 40  # about a screen. Past it, unused skills are left out


def solve_command(
    scenario: Annotated[str, typer.Argument(help="A built-in name or a TOML file.")],
    exact: Annotated[
        bool,
        typer.Option("--exact", help="Also find the exact optimum, or a lower bound."),
    ] = False,
    scale: Annotated[
        float, typer.Option(metavar="K", help="Multiply the servers and arrivals by K.")
    ] = 1.0,
    as_json: AsJson = False,
) -> None:
    """Find the fluid optimum J* and the best fixed order."""
    from mcq_gym.cli.output import print_json
    from mcq_gym.model.scenario_file import load_scenario
    from mcq_gym.theory.fluid.optimum import solve

    system = load_scenario(scenario).scaled(scale)
    found = _solve_exactly(system) if exact else None
    if as_json:
        print_json(_figures(system, solve(system), found))
    else:
        print(_text(system, solve(system), found))


class _Exact(NamedTuple):
    optimum: "ExactOptimum"
    is_bound: bool


def _solve_exactly(scenario: "Scenario") -> _Exact:
    from mcq_gym.theory.exact.optimum import OnlyABound, solve_exact

    try:
        return _Exact(solve_exact(scenario), is_bound=False)
    except OnlyABound:
        return _Exact(solve_exact(scenario, lower_bound=True), is_bound=True)


def _figures(
    scenario: "Scenario", optimum: "FluidOptimum", exact: _Exact | None
) -> dict[str, object]:
    figures: dict[str, object] = {
        "format": 1,
        "scenario": scenario.name,
        "fluid_cost": optimum.cost,
        "fluid_status": optimum.status,
        "shape": optimum.shape,
        "best_order": optimum.best_order,
        "best_order_cost": optimum.best_order_cost,
    }
    if exact:
        figures["exact_lower_bound" if exact.is_bound else "exact_cost"] = exact.optimum.cost
        figures["exact_truncation_error"] = exact.optimum.truncation_error
        figures["exact_states"] = exact.optimum.states
    by_class = zip(scenario.class_names, optimum.busy, optimum.queue, optimum.wait, strict=True)
    figures["classes"] = [{"name": n, "busy": b, "queue": q, "wait": w} for n, b, q, w in by_class]
    if scenario.pools:
        keys = ("pool", "class", "speed", "busy")
        figures["pools"] = [
            {"name": name, "servers": servers, "busy": busy}
            for name, servers, busy in _by_pool(scenario, optimum)
        ]
        figures["skills"] = [
            dict(zip(keys, row, strict=True)) for row in _by_skill(scenario, optimum)
        ]
    return figures


def _by_pool(scenario: "Scenario", optimum: "FluidOptimum") -> list[tuple[str, float, float]]:
    """Each pool's name, servers and busy servers, averaged over any schedule."""
    sizes, busy = scenario.pool_sizes.mean(axis=0), scenario.skills.by_pool(optimum.by_skill)
    return list(zip(scenario.pool_names, sizes.tolist(), busy.tolist(), strict=True))


def _by_skill(scenario: "Scenario", optimum: "FluidOptimum") -> list[tuple[str, str, float, float]]:
    """Each skill's pool, class, speed and busy servers."""
    pools, classes = scenario.pool_names, scenario.class_names
    return [
        (pools[pool], classes[class_index], float(speed), float(busy))
        for pool, class_index, speed, busy in zip(*scenario.skills, optimum.by_skill, strict=True)
    ]


def _text(scenario: "Scenario", optimum: "FluidOptimum", exact: _Exact | None) -> str:
    from mcq_gym.reporting.tables import fluid_meaning, scenario_line
    from mcq_gym.reporting.text import Table, column, figure, paragraph, table_text

    heading = [
        f"{scenario.name}: {scenario_line(scenario)}",
        f"Fluid optimum J* = {figure(optimum.cost, digits=7)}",
    ]
    if exact:
        title = "Lower bound" if exact.is_bound else "Exact optimum"
        heading.append(
            f"{title} = {figure(exact.optimum.cost, digits=7)} ("
            f"{exact.optimum.states:,} states, "
            f"truncation error {exact.optimum.truncation_error:.0e})"
        )
    values = (scenario.loads.mean(axis=0), optimum.busy, optimum.queue, optimum.wait)
    rows = zip(scenario.class_names, *(column(each, digits=5) for each in values), strict=True)
    tables = [Table(("class", "load", "busy", "queue", "wait"), list(rows))]
    order, order_cost = ", ".join(optimum.best_order), figure(optimum.best_order_cost, digits=7)
    if scenario.has_skills:
        tables += _pool_tables(scenario, optimum)
        notes = [
            "A class's busy servers are each counted at their speed.",
            f"The rule priority uses the order {order}. If the classes took their fastest pools "
            f"in that order, the fluid cost would be {order_cost}.",
            f"The shape is {optimum.shape}. With pools, no rule is proven to reach J*.",
        ]
        if unused := len(scenario.skill_names) - len(tables[-1].rows):
            notes.insert(0, f"Unused skills are left out: {unused:,}. --json lists them all.")
    else:
        notes = [
            f"The best fixed order is {order}. Its fluid cost is {order_cost}.",
            f"The shape is {optimum.shape}: {_FLUID_OPTIMAL[optimum.shape]} J* in the fluid model.",
        ]
    if exact and exact.is_bound:
        notes.append(
            "The exact optimum needs too many states. The lower bound is the exact optimum of the "
            "same system with preemption, so no policy costs less."
        )
    if scenario.preemption:
        notes.append("Preemption does not change J*, nor the fluid cost of an order.")
    parts = [
        "\n".join(map(paragraph, heading)),
        *map(table_text, tables),
        "\n".join(paragraph(f"- {note}", "  ") for note in [*notes, fluid_meaning(optimum)]),
    ]
    return "\n\n".join(parts)


def _pool_tables(scenario: "Scenario", optimum: "FluidOptimum") -> list["Table"]:
    from mcq_gym.reporting.text import Table, figure

    def servers(count: float) -> str:
        return figure(count, float(scenario.pool_sizes.max()), digits=5)

    pools = [(name, f"{size:,.7g}", servers(b)) for name, size, b in _by_pool(scenario, optimum)]
    skills = [
        (f"{pool}/{class_index}", f"{speed:g}", servers(busy))
        for pool, class_index, speed, busy in _by_skill(scenario, optimum)
        if busy > 0 or len(scenario.skill_names) <= _MOST_SKILL_ROWS
    ]
    return [Table(("pool", "servers", "busy"), pools), Table(("skill", "speed", "busy"), skills)]
