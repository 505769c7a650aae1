"""A benchmark as one self-contained page for a manager: the answer first, then the evidence."""

import html
from dataclasses import replace

from mcq_gym.errors import InputError
from mcq_gym.measurement.findings import Findings, Measure, PolicyResult, paired_change
from mcq_gym.model.scenario_file import list_scenarios, load_scenario, to_toml
from mcq_gym.reporting import markup, notes, plots, tables
from mcq_gym.reporting.advice import FIRST_COME, TITLES, Advice, advise, measures
from mcq_gym.reporting.markup import bullets, folded, image, paragraph, table, text
from mcq_gym.reporting.units import labelled, per_unit
from mcq_gym.shell import shell_command
from mcq_gym.version import __version__

_MOST_CLASSES_DRAWN = 40  # beyond this a chart is only a longer table

_STYLE = """
body { max-width: 66rem; margin: 0 auto; padding: 1rem 1rem 3rem; background: #fff;
  color: #1d2430; font: 1rem/1.5 system-ui, sans-serif; overflow-wrap: break-word }
h1 { margin: .5rem 0 0; font-size: 1.7rem; line-height: 1.25 }
h2 { margin: 2rem 0 .5rem; font-size: 1.25rem }
h3 { margin: 1.2rem 0 .2rem; font-size: 1rem }
p { margin: .4rem 0 }
ul { margin: .5rem 0; padding-left: 1.2rem }
.faint { color: #545e70; font-size: .92rem }
.answer, .warning { margin: .8rem 0; padding: .5rem .9rem; border-left: 4px solid #3b73b9;
  background: #eef4fb }
.answer h2 { margin: .2rem 0 }
.rule { font-size: 1.1em }
.warning { border-color: #e8862d; background: #fdf3e8; font-size: .92rem }
.pair { display: grid; gap: 1rem 2rem; align-items: start; margin: .5rem 0 1rem;
  grid-template-columns: repeat(auto-fill, minmax(min(100%, 27rem), 1fr)) }
.wide { max-width: 46rem }
.scroll { overflow-x: auto }
table { width: 100%; border-collapse: collapse; font-size: .9rem;
  font-variant-numeric: tabular-nums }
th, td { padding: .25rem .4rem; border-bottom: 1px solid #e4e7ec; text-align: right }
td { white-space: nowrap }
tr > :first-child { min-width: 4.6em; text-align: left; white-space: normal }
thead th { border-color: #667085; vertical-align: bottom; line-height: 1.25 }
img { width: 100%; max-width: 36rem }
details { padding: .5rem 0; border-top: 1px solid #e4e7ec }
summary { cursor: pointer; font-weight: 600 }
pre { padding: .8rem; background: #f4f5f7; font-size: .85rem; white-space: pre-wrap }
@media (max-width: 30rem) {
  body { padding: .5rem .6rem 2rem; font-size: .92rem }
  h1 { font-size: 1.35rem }
  h2 { font-size: 1.1rem }
  table { font-size: 3.1vw }
  th, td { padding: .25rem .2rem; white-space: normal }
  tr > :first-child { padding-left: 0 }
}
"""


def page(result: Findings, first_come: PolicyResult | None) -> str:
    """`first_come` is the policy `fcfs` on the same customers, in `result` or not."""
    scenario, advice = result.scenario, advise(result, first_come)
    title = "Whom to serve next" + f": {scenario.name}" * (
        scenario.name not in ("fitted", "scenario")
    )
    about = (scenario.description.rstrip("."), tables.scenario_line(scenario))
    style = "warning" if scenario.description.startswith("Warning") else "faint"
    baseline = None if first_come is None or first_come.failure else first_come
    sections = [
        f"<h1>{markup.name(title)}</h1>",
        paragraph(f"{'. '.join(filter(None, about))}. {tables.protocol_line(result)}.", style),
        _answer(result, advice),
        _changes(result, advice, baseline) if baseline else "",
        _pools(result, advice.policy if advice.is_better or not baseline else baseline),
        _ranking(result, baseline),
        "<h2>Each policy in detail</h2>",
        *(_details(result, policy, policy is advice.policy) for policy in result),
        _theory(result),
        _settings(result),
    ]
    body = "\n".join(sections)
    return f"""<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta name="generator" content="mcq-gym {__version__}">
<link rel="icon" href="data:,">
<title>{text(title)}</title>
<style>{_STYLE}</style>
</head>
<body>
{body}
</body>
</html>
"""


def _pair(*parts: str) -> str:
    return f'<div class="pair">{"".join(parts)}</div>'


def _answer(result: Findings, advice: Advice) -> str:
    rule = paragraph(advice.rule, "rule") if advice.rule else ""
    placeholders = notes.placeholder_note(result.scenario)
    hints = [notes.target_note(result.scenario), notes.tuning_note(result)]
    if advice.is_better and (spec := advice.policy.spec):
        flag = shell_command(["--policy", spec])
        named = f"The tables call it {advice.policy.name}. " * advice.policy._is_one_order
        hints.insert(0, f"{named}To run it again, give {flag}")
    return (
        f'<div class="answer"><h2>{markup.name(advice.headline)}</h2>\n'
        f"{rule}{bullets(advice.points, 'points')}</div>\n"
        f"{paragraph(placeholders, 'warning') if placeholders else ''}{markup.warned(result)}"
        f"{bullets(filter(None, hints))}"
    )


def _changes(result: Findings, advice: Advice, first_come: PolicyResult) -> str:
    if advice.policy is first_come or advice.policy.failure:
        return ""
    verb = "changes" if advice.is_better else "would change"
    parts = [
        f"<h2>What {markup.name(advice.policy.name)} {verb}, by class</h2>",
        paragraph(advice.policy.description)
        if advice.policy.description and not advice.rule
        else "",
        paragraph(
            f"Both it and {FIRST_COME} met the very same customers. Each change has its 95% "
            "interval, and one whose bar crosses zero may be chance. Waits include those of "
            "customers who left.",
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
        return _pair(figures)
    scaled = [(scale * mean, scale * ci) for mean, ci in changes]
    chart = plots.change_figure(names, scaled, axis, less_is_better=measure != "service_level")
    return _pair(figures, image(chart, f"The {axis} of each class"))


def _pools(result: Findings, policy: PolicyResult) -> str:
    if not (own := tables.pool_tables(result, policy)) or policy.failure:
        return ""
    return f"<h2>Busy servers under {markup.name(policy.name)}</h2>\n{_pair(*map(table, own))}"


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
            _pair(table(tables.table_of(columns)), chart),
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
        paragraph(policy.description) if policy.description else "",
        _pair(*map(table, tables.policy_tables(result, policy))),
        _pair(*pictures),
    ]
    return folded(policy.name, "".join(parts), is_open=is_open)


def _theory(result: Findings) -> str:
    columns = [*tables.gap_columns(result), *tables.reference_columns(result)]
    named = tables.table_of([("policy", [policy.name for policy in result]), *columns])
    return "\n".join(
        [
            "<h2>Against the theory</h2>",
            paragraph(f"{tables.optimum_line(result)}."),
            _pair(table(named)) if columns else "",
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
    try:
        file = html.escape(to_toml(scenario))
    except InputError as error:
        parts.append(paragraph(f"The scenario has no file: {error}"))
    else:
        parts.append(folded("The scenario", f"<pre>{file}</pre>"))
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
