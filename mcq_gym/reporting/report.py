"""A benchmark as one self-contained page for a manager: the answer first, then the evidence."""

from collections.abc import Callable
from dataclasses import replace

from mcq_gym.measurement.findings import Findings, Measure, PolicyResult, paired_change
from mcq_gym.measurement.periods import PeriodCounts
from mcq_gym.model.scenario_file import list_scenarios, load_scenario
from mcq_gym.reporting import markup, notes, plots, tables
from mcq_gym.reporting.advice import FIRST_COME, TITLES, Advice, advise, measures
from mcq_gym.reporting.markup import (
    bullets,
    folded,
    image,
    pair,
    paragraph,
    rule_words,
    table,
    text,
)
from mcq_gym.reporting.names import with_names_in_words
from mcq_gym.reporting.text import percent
from mcq_gym.reporting.units import labelled, per_unit, period_names
from mcq_gym.shell import shell_command
from mcq_gym.version import __version__

_MOST_CLASSES_DRAWN = 40  # beyond this a chart is only a longer table

ByPeriod = Callable[[str], PeriodCounts | None]
"""Simulates the policy with this string, or gives `None` if that would take too long."""


def page(result: Findings, first_come: PolicyResult | None, by_period: ByPeriod) -> str:
    """`first_come` is the policy `fcfs` on the same customers, in `result` or not."""
    settings, to_tune = _settings(result), notes.tuning_note(result)
    result, first_come = with_names_in_words(result, first_come)
    scenario, advice = result.scenario, advise(result, first_come)
    baseline = None if first_come is None or first_come.failure else first_come
    about = f"{tables.scenario_line(scenario)}. {tables.protocol_line(result)}."
    is_doubtful = scenario.description.startswith("Warning")
    sections = [
        paragraph(about, "faint"),
        markup.about_the_model(scenario.description) if is_doubtful else "",
        _answer(result, advice, to_tune),
        "" if is_doubtful else markup.about_the_model(scenario.description),
        _through_the_day(result, advice, by_period) if scenario.cycle else "",
        _changes(result, advice, baseline) if baseline else "",
        _pools(result, advice.policy if advice.is_better or not baseline else baseline),
        _ranking(result, baseline),
        "<h2>Each policy in detail</h2>",
        *(_details(result, policy, policy is advice.policy) for policy in result),
        _theory(result),
        settings,
    ]
    return markup.document(markup.titled("Whom to serve next", scenario), sections)


def _answer(result: Findings, advice: Advice, to_tune: str | None) -> str:
    rule = f'<div class="rule">{rule_words(advice.rule)}</div>' if advice.rule else ""
    placeholders = notes.placeholder_note(result.scenario)
    hints = [notes.target_note(result.scenario), to_tune]
    if advice.is_better and (spec := advice.policy.spec):
        flag = shell_command(["--policy", spec])
        hints.insert(0, f"To run it again, give {flag}")
    return (
        f'<div class="answer"><h2>{markup.name(advice.headline)}</h2>\n'
        f"{rule}{bullets(advice.points, 'points')}</div>\n"
        f"{paragraph(placeholders, 'warning') if placeholders else ''}{markup.warned(result)}"
        f"{bullets(filter(None, hints))}"
    )


def _through_the_day(result: Findings, advice: Advice, by_period: ByPeriod) -> str:
    """The servers, and how each period's arrivals fare first come and under the advised rule."""
    scenario, spec = result.scenario, advice.policy.spec
    specs = {FIRST_COME: "fcfs"}
    if advice.is_better and advice.policy.description and spec:
        specs["recommended rule"] = spec
    runs = {name: counts for name, own in specs.items() if (counts := by_period(own))}
    servers = scenario.server_counts.tolist()
    charts = [plots.period_figure(scenario, "Servers", {"on duty": servers})]
    columns = [("from", period_names(scenario)), ("servers", [f"{n:,}" for n in servers])]
    applies = dict(measures(scenario))
    measure: Measure = "service_level" if "service_level" in applies else "p_abandon"
    if runs and measure in applies:
        shares = {name: getattr(own, measure)()[:, 0].tolist() for name, own in runs.items()}
        title = TITLES[measure].capitalize()
        charts.append(plots.period_figure(scenario, title, shares, are_shares=True))
        columns += [
            (f"{TITLES[measure]}: {name}", list(map(percent, own))) for name, own in shares.items()
        ]
    pictures = (image(chart, f"{chart.axes[0].get_title('left')} by period") for chart in charts)
    return "\n".join(
        [
            f"<h2>{'Through the day' if scenario.starts_at else 'Period by period'}</h2>",
            pair(*pictures),
            folded("The figures", f'<div class="wide">{table(tables.table_of(columns))}</div>'),
            paragraph(
                "Each customer counts in the period in which they arrived. To find how many "
                "servers each period needs, run mcq-gym staff.",
                "faint",
            ),
        ]
    )


def _changes(result: Findings, advice: Advice, first_come: PolicyResult) -> str:
    if advice.policy is first_come or advice.policy.failure:
        return ""
    what = (
        "the recommended rule changes" if advice.is_better else "the best other rule would change"
    )
    parts = [
        f"<h2>What {what}, by class</h2>",
        rule_words(advice.policy.description)
        if advice.policy.description and not advice.rule
        else "",
        paragraph(
            f'The tables call it "{advice.policy.name}". Both it and {FIRST_COME} met the same '
            "customers. Each change has its 95% interval, and one whose bar crosses zero may be "
            "chance. Waits include those of customers who left.",
            "faint",
        ),
    ]
    for measure, classes in measures(result.scenario):
        heading = TITLES[measure].capitalize()
        heading = labelled(result.scenario, heading) if measure == "mean_wait" else heading
        parts += [
            f"<h3>{text(heading)}</h3>",
            _change_by_class(result, advice.policy, first_come, measure, classes),
        ]
    return "\n".join(parts)


def _change_by_class(
    result: Findings,
    policy: PolicyResult,
    first_come: PolicyResult,
    measure: Measure,
    classes: list[int],
) -> str:
    names = [result.scenario.class_names[i] for i in classes] + ["(all)"]
    changes = [paired_change(policy, first_come, measure, own) for own in (*zip(classes), classes)]
    levels = [
        (getattr(c, measure), float("inf"))
        for p in (first_come, policy)
        for c in (*(p.classes[i] for i in classes), p.overall)
    ]
    if measure == "mean_wait":
        cells, moves = tables.amounts(levels), tables.amounts(changes, "+", like=levels)
        scale, axis = 1, labelled(result.scenario, "change in mean wait")
    else:
        cells, moves = tables.shares(levels), tables.shares(changes, "+", unit="")
        scale, axis = 100, f"change in {TITLES[measure]} (points)"
    columns = [
        ("class", names),
        (FIRST_COME, cells[: len(names)]),
        ("this policy", cells[len(names) :]),
        ("change" if scale == 1 else "change (points)", moves),
    ]
    figures = table(tables.table_of(columns))
    if len(classes) > _MOST_CLASSES_DRAWN:
        return pair(figures)
    scaled = [(scale * mean, scale * ci) for mean, ci in changes]
    chart = plots.change_figure(names, scaled, axis, less_is_better=measure != "service_level")
    return pair(figures, image(chart, f"The {axis} of each class"))


def _pools(result: Findings, policy: PolicyResult) -> str:
    if not (own := tables.pool_tables(result, policy)) or policy.failure:
        return ""
    return f"<h2>Busy servers: {markup.name(policy.name)}</h2>\n{pair(*map(table, own))}"


def _ranking(result: Findings, first_come: PolicyResult | None) -> str:
    columns, chart = tables.cost_columns(result), ""
    if first_come and any(policy is not first_come for policy in result):
        if whole := first_come.cost:
            differences = (result.difference(policy, first_come) for policy in result)
            cells = tables.shares([(mean / whole, ci / whole) for mean, ci in differences], "+")
            own = ["" if p is first_come else cell for p, cell in zip(result, cells, strict=True)]
            columns.append((f"against {FIRST_COME}", own))
        chart = image(
            plots.difference_figure(result, first_come, FIRST_COME),
            f"Each policy's difference in cost from {FIRST_COME}",
        )
    return "\n".join(
        [
            "<h2>All policies</h2>",
            paragraph(f"Costs are {per_unit(result.scenario)}, and lower is better.", "faint"),
            pair(table(tables.table_of(columns)), chart),
            f'<div class="wide">{table(tables.overall_table(result))}</div>',
            paragraph(
                "Occupancy is the share of their time on duty that servers are busy, and "
                "P(abandon) the share of customers who leave unserved.",
                "faint",
            ),
            bullets(notes.policy_notes(result)),
        ]
    )


def _details(result: Findings, policy: PolicyResult, is_open: bool) -> str:
    if policy.failure:
        return folded(policy.name, paragraph(f"A run could not finish: {policy.failure}"))
    fluid = tables.gap_means_something(result)
    pictures = (
        image(
            plots.path_figure(result, policy, what, with_fluid=fluid),
            f"{title} over time under {policy.name}",
        )
        for what, title in plots.PATH_TITLES.items()
    )
    parts = [
        rule_words(policy.description) if policy.description else "",
        pair(*map(table, tables.policy_tables(result, policy))),
        pair(*pictures),
    ]
    return folded(policy.name, "".join(parts), is_open=is_open)


def _theory(result: Findings) -> str:
    columns = [*tables.gap_columns(result), *tables.reference_columns(result)]
    named = tables.table_of([("policy", [policy.name for policy in result]), *columns])
    return "\n".join(
        [
            "<h2>Against the theory</h2>",
            paragraph(f"{tables.optimum_line(result)}."),
            pair(table(named)) if columns else "",
            bullets(notes.theory_notes(result)),
        ]
    )


def _settings(result: Findings) -> str:
    """A command that gives the same figures, and the scenario's file."""
    scenario, settings = result.scenario, result.settings
    built_in = _built_in_words(result)
    words = ["mcq-gym", "bench", *(built_in or ["scenario.toml"])]
    for spec in () if result._by_default else filter(None, (policy.spec for policy in result)):
        words += ["--policy", spec]
    flags = [(flag, getattr(settings, flag)) for flag in ("runs", "horizon", "warmup", "seed")]
    for flag, value in (*flags, *(("percentile", share) for share in settings.percentiles)):
        words += [f"--{flag}", repr(value).removesuffix(".0")]
    saving = "" if built_in else ", save the scenario below as scenario.toml and run"
    parts = [
        "<h2>Settings</h2>",
        paragraph(f"Made by mcq-gym {__version__}. To repeat it{saving}:"),
        f"<pre>{text(shell_command(words))}</pre>",
    ]
    if objects := [policy.name for policy in result if policy.spec is None]:
        parts.append(
            f"<p>For the policies that were Python objects ({text(', '.join(objects))}), give "
            "the same settings to <code>mcq_gym.benchmark</code>.</p>"
        )
    parts.append(markup.scenario_file("The scenario", scenario))
    return "\n".join(parts)


def _built_in_words(result: Findings) -> list[str]:
    """What names the scenario on the command line, if it needs no file."""
    scenario, target = result.scenario, result.scenario.classes[0].target_wait
    if scenario.name not in list_scenarios():
        return []
    shipped = load_scenario(scenario.name)
    if scenario == shipped:
        return [scenario.name]
    targeted = replace(shipped, classes=[replace(c, target_wait=target) for c in shipped.classes])
    same = target is not None and scenario == targeted
    return [scenario.name, "--target-wait", repr(target)] if same else []
