"""Pieces of HTML in which users' text stays text, and a notebook's view of a benchmark."""

import base64
import html
import io
import re
import warnings
from collections.abc import Iterable
from typing import TYPE_CHECKING

from mcq_gym.errors import InputError, printable
from mcq_gym.measurement.findings import Findings
from mcq_gym.model.scenario import Scenario
from mcq_gym.model.scenario_file import to_toml
from mcq_gym.reporting import tables
from mcq_gym.reporting.notes import notes
from mcq_gym.reporting.text import Table
from mcq_gym.version import __version__

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LONG_WORD = re.compile(r"\S{24,}")  # more than a third of a phone's screen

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
.rule p { font-size: 1.1em }
.rule pre { overflow-x: auto; white-space: pre }
.warning { border-color: #e8862d; background: #fdf3e8; font-size: .92rem }
.pair { display: grid; gap: 1rem 2rem; align-items: start; margin: .5rem 0 1rem;
  grid-template-columns: repeat(auto-fill, minmax(min(100%, 27rem), 1fr)) }
.wide { max-width: 46rem; margin-bottom: 1rem }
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


def document(title: str, sections: Iterable[str]) -> str:
    """A whole page, which needs no other file and no network."""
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
<h1>{name(title)}</h1>
{body}
</body>
</html>
"""


def titled(question: str, scenario: Scenario) -> str:
    return question + f": {scenario.name}" * (scenario.name not in ("fitted", "scenario"))


def about_the_model(description: str) -> str:
    """A scenario's description. That of a fitted one sets its log's figures beside the model's."""
    if description.startswith("Warning"):
        return paragraph(description, "warning")
    if description.startswith("Fitted to a log of"):
        sentences = re.split(r"(?<=\.) (?=[A-Z])", description)
        return f"<h2>The model beside its log</h2>\n{bullets(sentences, 'points')}"
    return description and paragraph(f"{description.rstrip('.')}.", "faint")


def scenario_file(summary: str, scenario: Scenario) -> str:
    try:
        return folded(summary, f"<pre>{html.escape(to_toml(scenario))}</pre>")
    except InputError as error:
        return paragraph(f"The scenario has no file: {error}")


def pair(*parts: str) -> str:
    """Side by side, where the screen is wide enough."""
    return f'<div class="pair">{"".join(parts)}</div>'


def text(words: str) -> str:
    return html.escape(printable(words))


def name(words: str) -> str:
    """A browser sees no words in "priority:a,b", so it is told where a long one may end a line."""
    return _LONG_WORD.sub(lambda word: re.sub("(?<=[,:/_])", "<wbr>", word[0]), text(words))


def paragraph(words: str, style: str = "") -> str:
    return f'<p class="{style}">{text(words)}</p>\n' if style else f"<p>{text(words)}</p>\n"


def rule_words(description: str, after: str = "") -> str:
    """A policy's description, whose further lines are a table for a font of fixed width."""
    words, *rows = description.split("\n")
    lines = "\n".join(map(text, rows))
    return paragraph(words + after) + (lines and f"<pre>{lines}</pre>\n")


def bullets(items: Iterable[str], style: str = "faint") -> str:
    listed = "".join(f"<li>{text(item)}</li>\n" for item in items)
    return listed and f'<ul class="{style}">{listed}</ul>'


def table(cells: Table) -> str:
    header = "".join(f'<th scope="col">{text(cell)}</th>' for cell in cells.header)
    rows = (
        f"<td>{name(first)}</td>" + "".join(f"<td>{text(cell.strip())}</td>" for cell in rest)
        for first, *rest in cells.rows
    )
    body = "".join(f"<tr>{row}</tr>\n" for row in rows)
    return (
        f'<div class="scroll"><table><thead><tr>{header}</tr></thead>\n'
        f"<tbody>{body}</tbody></table></div>"
    )


def image(picture: "Figure", description: str) -> str:
    import matplotlib

    svg = io.BytesIO()
    # The browser draws the letters, so those that matplotlib's font lacks do no harm.
    with matplotlib.rc_context({"svg.fonttype": "none"}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not support")
        picture.savefig(svg, format="svg")
    data = base64.b64encode(svg.getvalue()).decode()
    return f'<img alt="{text(description)}" src="data:image/svg+xml;base64,{data}">'


def folded(summary: str, content: str, *, is_open: bool = False) -> str:
    return f"<details{' open' * is_open}><summary>{name(summary)}</summary>{content}</details>\n"


def warned(result: Findings) -> str:
    return "".join(paragraph(f"! {warning}", "warning") for warning in result.warnings)


def notebook_view(result: Findings) -> str:
    """Without styles, so that the notebook's own theme applies."""
    lines = (tables.protocol_line(result), tables.optimum_line(result))
    renamed = (p for p in result if p.description and p.spec not in (None, p.name))
    parts = [
        f"<p><strong>{text(result.scenario.name)}</strong>: {text('. '.join(lines))}.</p>",
        table(tables.cost_table(result)),
        *(rule_words(f"{printable(p.name)}: {p.description}", f" ({p.spec})") for p in renamed),
        warned(result),
        bullets(notes(result)),
        folded("Over all classes", table(tables.overall_table(result))),
        *(
            folded(f"Under {p.name}", "".join(map(table, tables.policy_tables(result, p))))
            for p in result
        ),
    ]
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'
