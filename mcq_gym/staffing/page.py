"""A staffing as one self-contained page: the answer first, then the evidence."""

from mcq_gym.reporting import markup, plots
from mcq_gym.reporting.markup import bullets, image, pair, paragraph, table
from mcq_gym.staffing import wording
from mcq_gym.staffing.plan import StaffingPlan
from mcq_gym.version import __version__


def page(plan: StaffingPlan) -> str:
    title = markup.titled("How many servers it takes", plan.scenario)
    by_period, *others = map(table, wording.tables(plan))
    sections = [
        f'<div class="answer"><h2>{markup.text(wording.headline(plan))}</h2>',
        f"{bullets(wording.points(plan), 'points')}</div>",
        markup.about_the_model(plan.source),
        _charts(plan) if plan.scenario.cycle else "",
        f'<h2>The figures</h2><div class="wide">{by_period}</div>',
        *(f'<div class="wide">{other}</div>' for other in others),
        bullets(wording.notes(plan)),
        paragraph(f"Made by mcq-gym {__version__}, with seed {plan.seed}.", "faint"),
        markup.scenario_file("The staffed scenario", plan.scenario),
    ]
    return markup.document(title, sections)


def _charts(plan: StaffingPlan) -> str:
    scenario, periods, goal = plan.scenario, plan.periods, plan.goal
    servers = {
        "needed": [p.servers for p in periods],
        "now": [p.given_servers for p in periods],
        "Erlang A": [p.erlang_a for p in periods],
    }
    charts = [image(plots.period_figure(scenario, "Servers", servers), "Servers in each period")]
    for title, measure, target in (
        ("Share who start in time", "service_level", goal.service_level),
        ("Share who leave", "p_abandon", goal.max_abandon),
    ):
        if target is not None:
            shares = {
                "as needed": [getattr(p.figures, measure) for p in periods],
                "now": [getattr(p.given_figures, measure) for p in periods],
            }
            chart = plots.period_figure(scenario, title, shares, are_shares=True, target=target)
            charts.append(image(chart, f"{title} in each period"))
    return f"<h2>Period by period</h2>{pair(*charts)}"
