"""A benchmark's headings and tables, for the terminal, the notebook and the report alike."""

import math
from collections.abc import Sequence
from functools import partial

from mcq_gym.measurement.findings import ClassResult, Findings, PolicyResult
from mcq_gym.measurement.windows import whole_cycles
from mcq_gym.model.scenario import Scenario
from mcq_gym.numeric import rounded
from mcq_gym.reporting.text import (
    INTERVAL,
    MISSING,
    Table,
    column,
    column_size,
    counted,
    figure,
    percent,
)
from mcq_gym.reporting.units import labelled, moment, per_unit, seconds_in, timed, unit_for
from mcq_gym.theory.fluid.optimum import FluidOptimum

_FAR = 0.5  # a gap to J*
_LONGEST_HEADING = 12
_SECONDS_A_DAY = 86400
_MEANINGS = {
    "bound": "J* is a lower bound here: no policy costs less in the long run.",
    "limit": "J* is the cost of the best steady allocation in a large system. Here it is a "
    "yardstick, not a proven bound.",
    "guide": "With a schedule J* is only a rough guide: the time average of each period's "
    "optimum, as if that period lasted for ever.",
}

Columns = list[tuple[str, list[str]]]
Estimates = Sequence[tuple[float, float]]  # each a value and its half-width


def scenario_line(scenario: Scenario) -> str:
    fewest, most = int(scenario.server_counts.min()), int(scenario.server_counts.max())
    servers = ("" if fewest == most else f"{fewest:,} to ") + counted(most, "server")
    if len(scenario.pools) > 1:
        servers += f" in {len(scenario.pools)} pools with {len(scenario.skill_names):,} skills"
    parts = [counted(len(scenario.classes), "class"), servers]
    if scenario.idling:
        parts.append("idling allowed")
    if scenario.preemption:
        parts.append("preemption allowed")
    if scenario.cycle:
        parts.append(f"{scenario.periods:,} periods of {timed(scenario, f'{scenario.period:,g}')}")
    if scenario.closes is not None:
        parts.append("closes at the end" if scenario.closes else "never closes")
    return ", ".join(parts)


def protocol_line(result: Findings) -> str:
    s, scenario = result.settings, result.scenario
    size, symbol = unit_for(scenario, s.horizon)
    start, end = (f"{rounded(time / size, 4 if size > 1 else 6):,.12g}" for time in s.window[:2])
    span = f"from time {start} to {end} {symbol}".strip()
    if scenario.starts_at and seconds_in(scenario, s.horizon) <= _SECONDS_A_DAY:
        end = moment(scenario, s.horizon)
        span = f"from {moment(scenario, s.warmup)} to {'24:00' if end == '00:00' else end}"
    elif scenario.closes is not None and (cycles := whole_cycles(scenario, s.window.length)):
        span += f" ({counted(cycles, 'cycle')})"
    return f"{counted(s.runs, 'run')} from empty, measured {span}, seed {s.seed}"


def optimum_line(result: Findings) -> str:
    exact = result.exact_cost
    line = f"Fluid optimum J* = {figure(result.fluid_cost, digits=5)}"
    line = line if exact is None else f"{line}, exact optimum = {figure(exact, digits=5)}"
    return line + f", {per_unit(result.scenario)}" * bool(result.scenario.time_unit)


def fluid_meaning(optimum: FluidOptimum) -> str:
    """How far J* can be trusted."""
    if optimum.cost == 0:
        return "J* is zero, as the fluid model has no cost here, so there is no relative gap."
    if math.isinf(optimum.cost):
        return (
            "J* is infinite, as a class with an unbounded queue must starve, so there is no "
            "relative gap."
        )
    return _MEANINGS[optimum.status]


def is_far_from_fluid(result: Findings) -> bool:
    """Whether J* leaves out much of what even the best policy costs. A few rules cannot tell."""
    if result.exact_cost is not None:
        return result.exact_cost > (1 + _FAR) * result.fluid_cost > 0
    return result._by_default and result.best.gap > _FAR


def gap_means_something(result: Findings) -> bool:
    steady = result.optimum.status != "guide" and 0 < result.fluid_cost < math.inf
    return steady and not is_far_from_fluid(result)


def table_of(columns: Columns) -> Table:
    header, cells = zip(*columns, strict=True)
    return Table(header, list(zip(*cells, strict=True)))


def amounts(estimates: Estimates, sign: str = "", like: Estimates = ()) -> list[str]:
    """A column of cells such as "12.5 ±0.3", with the decimals that suit it, or suit `like`."""
    values = [abs(value) for value, _ in like or estimates]
    digits = 4 if column_size(values, 3) >= 10 else 3  # two figures share a cell, so few digits
    widest = max((ci for _, ci in estimates if math.isfinite(ci)), default=0.0)
    digits += 0 < widest < column_size(values, digits) / 10 ** (digits - 1)  # or it may show as 0
    cell = partial(figure, like=column_size(values, digits), digits=digits)
    return _with_intervals([(cell(value, sign=sign), cell(ci)) for value, ci in estimates])


def shares(estimates: Estimates, sign: str = "", unit: str = "%") -> list[str]:
    """A column of cells such as "88.8% ±0.2"."""
    return _with_intervals(
        [(percent(x, sign).replace("%", unit), percent(ci).rstrip("%")) for x, ci in estimates]
    )


def _with_intervals(cells: list[tuple[str, str]]) -> list[str]:
    intervals = ["" if MISSING in cell else f" ±{cell[1]}" for cell in cells]
    width = max(map(len, intervals))
    return [value + ci.ljust(width) for (value, _), ci in zip(cells, intervals, strict=True)]


def cost_columns(result: Findings) -> Columns:
    size = min((p.cost for p in result if p.cost), default=0.0)
    columns = [
        ("policy", [p.name + " !" * bool(p.warning) for p in result]),
        ("cost", ["overflows" if p.failure else figure(p.cost, size) for p in result]),
        (INTERVAL, [figure(p.cost_ci, size) for p in result]),
    ]
    if any(p.masked > 0 for p in result):
        columns.append(("masked", [percent(p.masked) for p in result]))
    if result.scenario.preemption:
        counts = column([p.overall.interruptions for p in result])
        cells = [
            count if p.interrupts else "never" for p, count in zip(result, counts, strict=True)
        ]
        columns.append(("interruptions", cells))
    return columns


def gap_columns(result: Findings) -> Columns:
    columns = []
    if gap_means_something(result):
        columns.append(("gap to J*", [percent(p.gap, "+") for p in result]))
    if result.exact_cost is not None:
        columns.append(("to exact", [percent(p.exact_gap, "+") for p in result]))
    return columns


def reference_columns(result: Findings) -> Columns:
    if not (reference := result.reference):
        return []
    size = min((p.cost for p in result if p.cost), default=0.0)
    pairs = [(p, result.difference(p)) for p in result]
    heading = f"vs {reference.name if len(reference.name) <= _LONGEST_HEADING else 'paper'}"
    return [
        (heading, ["" if p is reference else figure(d.mean, size, sign="+") for p, d in pairs]),
        (INTERVAL, ["" if p is reference else figure(d.ci, size) for p, d in pairs]),
    ]


def cost_table(result: Findings) -> Table:
    return table_of([*cost_columns(result), *gap_columns(result), *reference_columns(result)])


def overall_table(result: Findings) -> Table:
    """Each policy, over all classes."""
    wholes = [policy.overall for policy in result]
    columns = [
        ("policy", [policy.name for policy in result]),
        ("occupancy", shares([(p.occupancy, p.occupancy_ci) for p in result])),
        ("P(abandon)", shares([(c.p_abandon, c.p_abandon_ci) for c in wholes])),
        (
            labelled(result.scenario, "mean wait"),
            amounts([(c.mean_wait, c.mean_wait_ci) for c in wholes]),
        ),
    ]
    return table_of(columns + _service_level_column(result.scenario, wholes))


def policy_tables(result: Findings, policy: PolicyResult) -> list[Table]:
    """Its classes, their waits if those were asked for, and its pools if there are any."""
    scenario, classes = result.scenario, policy.classes
    by_class = [
        ("class", [c.name for c in classes]),
        ("queue", column([c.queue for c in classes])),
        ("busy", column([c.busy for c in classes])),
        ("P(wait)", [percent(c.p_wait) for c in classes]),
        ("P(abandon)", [percent(c.p_abandon) for c in classes]),
        (labelled(scenario, "mean wait"), column([c.mean_wait for c in classes])),
    ]
    if policy.interrupts:
        by_class.append(("interruptions", column([c.interruptions for c in classes])))
    return [table_of(by_class), *_wait_tables(result, policy), *pool_tables(result, policy)]


def _wait_tables(result: Findings, policy: PolicyResult) -> list[Table]:
    rows = [*policy.classes, policy.overall][: None if len(policy.classes) > 1 else 1]
    columns = _service_level_column(result.scenario, rows)
    for place, share in enumerate(result.settings.percentiles):
        waits = amounts([c.percentiles[place][1:] for c in rows])
        columns.append((labelled(result.scenario, f"wait p{share:g}"), waits))
    names = ["(all)" if c is policy.overall else c.name for c in rows]
    return [table_of([("class", names), *columns])] if columns else []


def _service_level_column(scenario: Scenario, rows: Sequence[ClassResult]) -> Columns:
    if all(c.target_wait is None for c in scenario.classes):
        return []
    return [("service level", shares([(c.service_level, c.service_level_ci) for c in rows]))]


def pool_tables(result: Findings, policy: PolicyResult) -> list[Table]:
    if not result.scenario.pools:
        return []
    by_pool = [
        ("pool", [pool.name for pool in policy.pools]),
        ("busy", amounts([(pool.busy, pool.busy_ci) for pool in policy.pools])),
        ("occupancy", shares([(pool.occupancy, pool.occupancy_ci) for pool in policy.pools])),
    ]
    by_skill = [
        ("skill", [f"{skill.pool}/{skill.class_name}" for skill in policy.skills]),
        ("speed", [f"{speed:.3g}" for speed in result.scenario.skills.speed]),
        ("busy", amounts([(skill.busy, skill.busy_ci) for skill in policy.skills])),
    ]
    return [table_of(by_pool), table_of(by_skill)]
