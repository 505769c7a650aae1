"""A staffing in sentences and tables, for the terminal and the page alike."""

import math
from collections.abc import Sequence

from mcq_gym.model.scenario import Scenario
from mcq_gym.reporting.tables import Columns, table_of
from mcq_gym.reporting.text import MISSING, Table, column, counted, figure, percent, some_of
from mcq_gym.reporting.units import labelled, period_names, seconds_in, timed
from mcq_gym.staffing.goal import Goal
from mcq_gym.staffing.plan import ServiceFigures, StaffingPlan

_HOUR = 3_600


def goal_in_words(goal: Goal, scenario: Scenario) -> str:
    targets = {c.target_wait for c in scenario.classes}
    only = targets.pop() if len(targets) == 1 else None
    wait = "their target wait" if only is None else timed(scenario, f"{only:,.6g}")
    parts = [
        goal.service_level and f"{100 * goal.service_level:g}% start within {wait}",
        goal.max_abandon and f"at most {100 * goal.max_abandon:g}% leave",
    ]
    scope = ["in every period"] * bool(scenario.cycle) + ["in every class"] * goal.each_class
    said = " and ".join(part for part in parts if part)
    return f"{said}, {' and '.join(scope)}" if scope else said


def headline(plan: StaffingPlan) -> str:
    counts = [p.servers for p in plan.periods if p.arrival_rate]
    servers = f"{min(counts):,} to " * (min(counts) < max(counts)) + counted(max(counts), "server")
    return f"It takes {servers} so that {goal_in_words(plan.goal, plan.scenario)}"


def points(plan: StaffingPlan) -> list[str]:
    """The answer beside the scenario's own servers, and beside Erlang's formulas."""
    periods = plan.periods
    ours = _amount(plan, sum(p.servers for p in periods))
    given = _amount(plan, sum(p.given_servers for p in periods))
    said = [f"Arrivals are {plan.volume:g} times the scenario's."] * (plan.volume != 1)
    with_ours = f"That is {ours}, with which" if plan.scenario.cycle else "With them,"
    said.append(f"{with_ours} {_outcome(plan.overall)}.")
    if math.isnan(plan.given_overall.p_abandon):
        said.append(f"With the scenario's own {given}, the queue would grow without end.")
    else:
        said.append(f"With the scenario's own {given}, {_outcome(plan.given_overall)}.")
    # The formulas say nothing of a period without arrivals, so it counts as it does for us.
    unasked = sum(p.servers for p in periods if not p.arrival_rate)
    answers = {"C": [p.erlang_c for p in periods]}
    answers["A"] = [p.erlang_a for p in periods]
    formulas = [
        f"Erlang {name} gives {_amount(plan, sum(filter(None, own)) + unasked)}"
        for name, own in answers.items()
        if None not in own
    ]
    return [*said, ", and ".join(formulas) + "."]


def _amount(plan: StaffingPlan, servers: int) -> str:
    """`servers` is summed over the periods."""
    scenario = plan.scenario
    if not scenario.cycle:
        return counted(servers, "server")
    if not scenario.time_unit:
        return f"{servers / scenario.periods:,.1f} servers on average"
    hours = servers * seconds_in(scenario, scenario.period or 0) / _HOUR
    cycle = seconds_in(scenario, scenario.cycle) / _HOUR
    is_day = cycle <= 24 and (scenario.closes is not False or math.isclose(cycle, 24))
    is_week = bool(scenario.starts_at) and 4 * 24 < cycle <= 7 * 24
    span = "day" if is_day else "week" if is_week else "cycle"
    return f"{hours:,.1f}".removesuffix(".0") + f" server-hours a {span}"


def _outcome(figures: ServiceFigures) -> str:
    leaving = f"{percent(figures.p_abandon)} leave"
    if math.isnan(figures.service_level):
        return leaving
    return f"{percent(figures.service_level)} start in time and {leaving}"


def _with_interval(share: float, half_width: float) -> str:
    return f"{percent(share)} ±{100 * half_width:.1f}" if math.isfinite(share) else MISSING


def _figure_columns(plan: StaffingPlan, rows: Sequence[ServiceFigures]) -> Columns:
    columns: Columns = []
    if math.isfinite(plan.overall.service_level):
        columns.append(("in time", [_with_interval(*row[0:2]) for row in rows]))
    if plan.overall.p_abandon or plan.goal.max_abandon:
        columns.append(("leave", [_with_interval(*row[2:4]) for row in rows]))
    return columns


def tables(plan: StaffingPlan) -> list[Table]:
    """By period, then by pool and by class where there are several. Closed periods are left out."""
    scenario = plan.scenario
    shown = [at for at, p in enumerate(plan.periods) if p.servers or p.given_servers]
    rows, names = [plan.periods[at] for at in shown], period_names(scenario)
    first = ("from", [names[at] for at in shown]) if scenario.cycle else ("period", ["all"])

    def counts(heading: str, values: Sequence[int | None]) -> Columns:
        return [(heading, [f"{value:,}" for value in values])] if None not in values else []

    by_service = plan.goal.service_level is not None
    given = [
        p.given_figures.service_level if by_service else p.given_figures.p_abandon for p in rows
    ]
    by_period = [
        first,
        *counts("servers", [p.servers for p in rows]),
        *_figure_columns(plan, [p.figures for p in rows]),
        *counts("Erlang C", [p.erlang_c for p in rows]),
        *counts("Erlang A", [p.erlang_a for p in rows]),
        *counts("now", [p.given_servers for p in rows]),
        ("in time now" if by_service else "leave now", list(map(percent, given))),
    ]
    found = [table_of(by_period)]
    if len(scenario.pools) > 1:
        sizes = zip(scenario.pool_names, scenario.pool_sizes[shown].T.tolist(), strict=True)
        found.append(table_of([first, *(own for pool in sizes for own in counts(*pool))]))
    if len(plan.classes) > 1:
        own = list(plan.classes.values())
        waits = (labelled(scenario, "mean wait"), column([c.mean_wait for c in own], digits=3))
        found.append(table_of([("class", list(plan.classes)), *_figure_columns(plan, own), waits]))
    return found


def notes(plan: StaffingPlan) -> list[str]:
    scenario, goal = plan.scenario, plan.goal
    rule = (plan.policy_description or "").partition("\n")[0]
    said = [
        f"The policy is {plan.policy}. {rule}".strip(),
        f"The figures come from {figure(plan.customers, digits=1)} new simulated customers, each "
        'counted when they arrived, and ± is a 95% interval in points. "now" is the scenario\'s '
        "own staffing.",
        "These servers are all taking customers. A roster needs more, for breaks and absence.",
        "Erlang's formulas take each period alone, as one class and one pool. In C nobody leaves.",
    ]
    if missing := [
        n for n, c in plan.classes.items() if goal.slack_at(c[0] + c[1], c[2] - c[3]) < 0
    ]:
        said.insert(
            0,
            f"All classes together meet the target, but not {some_of(missing, 6)}. --each-class "
            "staffs for every one.",
        )
    if any(goal.slack_at(p.figures.service_level, p.figures.p_abandon) < 0 for p in plan.periods):
        said.insert(
            0, "The simulation is too close to call, so Erlang's formula decided: it is exact here."
        )
    untimed = [c.name for c in scenario.classes if c.target_wait is None]
    if untimed and goal.service_level is not None:
        said.append(f"The service level leaves out {some_of(untimed, 6)}, with no target wait.")
    if len(scenario.pools) > 1:
        said.append("The pools share the work as in the scenario, and each keeps a server or more.")
    if scenario.cycle and scenario.service_times.max() > (scenario.period or 0):
        said.append(
            "Services outlast a period, so these counts may jump where a smoother plan would do. "
            "A server who finishes a customer after their period is not counted for that time."
        )
    if any(p.servers and not p.arrival_rate for p in plan.periods):
        said.append("Periods without arrivals keep the scenario's own servers.")
    return said
