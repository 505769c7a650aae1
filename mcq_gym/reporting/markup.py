"""Pieces of HTML in which users' text stays text, and a notebook's view of a benchmark."""

import base64
import html
import io
import re
import warnings
from collections.abc import Iterable
from typing import TYPE_CHECKING

from mcq_gym.errors import printable
from mcq_gym.measurement.findings import Findings
from mcq_gym.reporting import tables
from mcq_gym.reporting.notes import notes
from mcq_gym.reporting.text import Table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LONG_WORD = re.compile(r"\S{24,}")  # more than a third of a phone's screen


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
