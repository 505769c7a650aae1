"""A benchmark as plain text."""

from mcq_gym.errors import printable
from mcq_gym.measurement.findings import Findings, PolicyResult
from mcq_gym.reporting import tables
from mcq_gym.reporting.notes import notes
from mcq_gym.reporting.text import paragraph, table_text
from mcq_gym.shell import shell_command

_MOST_CLASS_ROWS, _MOST_POLICIES = 15, 3


def benchmark_text(result: Findings, *, every_class_table: bool = False) -> str:
    """The costs, and the classes under every policy if that is short, or else under the best."""
    heading = [
        f"{result.scenario.name}: {tables.scenario_line(result.scenario)}",
        tables.protocol_line(result),
        tables.optimum_line(result),
    ]
    remarks = [*(f"! Warning: {w}" for w in result.warnings), *(f"- {n}" for n in notes(result))]
    parts = [
        "\n".join(map(paragraph, heading)),
        table_text(tables.cost_table(result)),
        *(_in_words(p) for p in result if p.description and p.spec not in (None, p.name)),
        "\n".join(paragraph(remark, "  ") for remark in remarks),
        f"Over all classes:\n{table_text(tables.overall_table(result))}",
    ]
    rows = len(result) * len(result.scenario.skill_names)
    short = len(result) <= _MOST_POLICIES or rows <= _MOST_CLASS_ROWS
    for policy in result if short or every_class_table else [result.best]:
        if not policy.failure:
            own = "\n\n".join(map(table_text, tables.policy_tables(result, policy)))
            parts.append(f"{paragraph(f'Under {policy.name}:')}\n{own}")
    return "\n\n".join(parts)


def _in_words(policy: PolicyResult) -> str:
    """Its description with any table, and its string on one line, so that it can be pasted."""
    words, *rows = str(policy.description).split("\n")
    lines = [*map(printable, rows), shell_command(["--policy", str(policy.spec)])]
    return "\n  ".join([paragraph(f"{policy.name}: {words}", "  "), *lines])
