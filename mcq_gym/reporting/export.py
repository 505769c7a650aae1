"""Figures for other programs: a benchmark as JSON, rows and CSV, and a run's records as CSV."""

import csv
import io
import math
from dataclasses import asdict
from typing import TYPE_CHECKING

from mcq_gym.errors import printable
from mcq_gym.files import PathLike, atomic_path
from mcq_gym.measurement.findings import ClassResult, Findings, PolicyResult
from mcq_gym.reporting.notes import notes

if TYPE_CHECKING:
    import pandas

FORMAT = 3

Row = dict[str, object]

# These lead a class's row, and the policy's own follow, so that format 1's keep their places.
_FIRST_OF_A_CLASS = ("queue", "queue_ci", "busy", "busy_ci", "p_wait", "p_abandon", "mean_wait")
_SINCE_FORMAT_3 = ("interrupts", "interruptions", "overall_interruptions")  # so these go last


def document(result: Findings) -> Row:
    return {
        "format": FORMAT,
        "scenario": result.scenario.name,
        **asdict(result.settings),
        "percentiles": list(result.settings.percentiles),
        "time_unit": result.scenario.time_unit,
        "closes": result.scenario.closes,
        "fluid_cost": result.fluid_cost,
        "fluid_status": result.optimum.status,
        "exact_cost": result.exact_cost,
        "reference": result.reference and result.reference.name,
        "policies": [
            {
                "name": policy.name,
                "aliases": list(policy.aliases),
                "description": policy.description,
                "observations": policy.observations and policy.observations.to_dict(),
                **_of_policy(result, policy),
                "costs": policy.costs.tolist(),
                "overall": _of_class(policy.overall),
                "classes": [
                    {"name": c.name, **_of_class(c), "target_wait": given.target_wait}
                    for c, given in zip(policy.classes, result.scenario.classes, strict=True)
                ],
                "pools": [pool._asdict() for pool in policy.pools],
                "skills": [
                    {"pool": s.pool, "class": s.class_name, "busy": s.busy, "busy_ci": s.busy_ci}
                    for s in policy.skills
                ],
            }
            for policy in result
        ],
        "warnings": list(result.warnings),
        "notes": notes(result),
    }


def _of_policy(result: Findings, policy: PolicyResult) -> Row:
    difference = result.difference(policy)
    return {
        "cost": policy.cost,
        "cost_ci": policy.cost_ci,
        "gap": policy.gap,
        "exact_gap": policy.exact_gap,
        "difference": difference.mean,
        "difference_ci": difference.ci,
        "drifting": policy.warning is not None,
        "events": policy.events,
        "seconds": policy.seconds,
        "occupancy": policy.occupancy,
        "occupancy_ci": policy.occupancy_ci,
        "masked": policy.masked,
        "failure": policy.failure,
        "spec": policy.spec,
        "interrupts": policy.interrupts,
    }


def _of_class(measured: ClassResult) -> Row:
    row: Row = {k: v for k, v in vars(measured).items() if k not in ("name", "percentiles")}
    for percent, wait, ci in measured.percentiles:
        row |= {f"wait_p{percent:g}": wait, f"wait_p{percent:g}_ci": ci}
    return row


def _flat(result: Findings, policy: PolicyResult) -> Row:
    """All that holds for the policy as a whole."""
    row = _of_policy(result, policy)
    row |= {f"overall_{key}": value for key, value in _of_class(policy.overall).items()}
    for pool in policy.pools if result.scenario.pools else ():
        figures = pool._asdict()
        row |= {f"pool_{key}:{pool.name}": figures[key] for key in pool._fields[1:]}
    return row


def policy_rows(result: Findings) -> list[Row]:
    return [_newest_last({"policy": p.name, **_flat(result, p)}) for p in result]


def _newest_last(row: Row) -> Row:
    return dict(sorted(row.items(), key=lambda cell: cell[0].startswith(_SINCE_FORMAT_3)))


def class_rows(result: Findings) -> list[Row]:
    rows = []
    for policy in result:
        shared, skills = _flat(result, policy), {(s.pool, s.class_name): s for s in policy.skills}
        for c, given in zip(policy.classes, result.scenario.classes, strict=True):
            own = _of_class(c)
            row: Row = {"policy": policy.name, "class": c.name}
            row |= {key: own[key] for key in _FIRST_OF_A_CLASS} | shared | own
            row["target_wait"] = math.nan if given.target_wait is None else given.target_wait
            for pool in result.scenario.pools:
                skill = skills.get((pool.name, c.name))
                row[f"skill_busy:{pool.name}"] = skill.busy if skill else math.nan
                row[f"skill_busy_ci:{pool.name}"] = skill.busy_ci if skill else math.nan
            rows.append(_newest_last(row))
    return rows


def csv_text(result: Findings) -> str:
    return rows_as_csv([row | {"format": FORMAT} for row in class_rows(result)])


def rows_as_csv(rows: list[Row]) -> str:
    text = io.StringIO()
    csv.writer(text).writerows(map(_cell, cells) for cells in (rows[0], *map(dict.values, rows)))
    return text.getvalue()


def write_records(
    records: "pandas.DataFrame", path: PathLike, time_unit: str | None, *, overwrite: bool
) -> None:
    """The headers of the times name their unit, as a file has nowhere else to keep it."""
    safe = records.assign(**{key: records[key].map(_cell) for key in ("class", "pool")})
    units = {key: f"{key} ({time_unit})" for key in ("arrival", "wait", "service") if time_unit}
    with atomic_path(path, overwrite=overwrite) as draft:
        safe.rename(columns=units).to_csv(draft, index=False, compression=None)


def _cell(value: object) -> object:
    if isinstance(value, str):
        # An apostrophe stops a spreadsheet from running the text as a formula.
        text = printable(value)
        return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text
    return "" if isinstance(value, float) and not math.isfinite(value) else value
