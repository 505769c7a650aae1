"""A program that reads any stored version of bench's JSON or CSV can read today's.

Each pair of files came from `mcq-gym bench`, with the words below, at a commit that wrote it.
"""

import csv
import json
from pathlib import Path

import pytest
from typer.testing import CliRunner

from mcq_gym.cli.main import app
from mcq_gym.reporting.export import FORMAT

SHORT = "--policy fcfs --policy target --runs 2 --horizon 400"
WORDS = {
    1: f"small {SHORT}",
    2: f"cross-trained {SHORT} --target-wait 0.25",
    3: "two-by-two-preemptive --policy fcfs --policy cmu --runs 2 --horizon 4 --target-wait 0.01",
}
FREE = ("format", "seconds", "notes", "description")


def assert_kept(stored, today):
    if isinstance(stored, dict):
        for key in stored.keys() - FREE:
            assert_kept(stored[key], today[key])
    elif isinstance(stored, list):
        for old, new in zip(stored, today, strict=True):
            assert_kept(old, new)
    else:
        assert today == (pytest.approx(stored, rel=1e-6) if isinstance(stored, float) else stored)


def rows_of(path):
    def value(cell):
        return float(cell) if cell.lstrip("-")[:1].isdigit() else cell

    with open(path, encoding="utf-8", newline="") as file:
        return [{key: value(cell) for key, cell in row.items()} for row in csv.DictReader(file)]


@pytest.mark.parametrize("version", range(1, FORMAT + 1))
def test_every_key_and_column_keeps_its_meaning(version, tmp_path):
    words = ["bench", *WORDS[version].split(), "--json", "--csv", str(tmp_path / "today.csv")]
    today, rows = json.loads(CliRunner().invoke(app, words).stdout), rows_of(words[-1])
    stem = Path(__file__).with_name(f"bench.format-{version}")
    stored, stored_rows = json.loads(Path(f"{stem}.json").read_bytes()), rows_of(f"{stem}.csv")
    assert (stored["format"], stored_rows[0]["format"]) == (version, version)
    assert (today["format"], rows[0]["format"]) == (FORMAT, FORMAT)
    assert_kept(stored, today)
    assert_kept(stored_rows, rows)
    *columns, last = stored_rows[0]
    assert (list(rows[0])[: len(columns)], list(rows[0])[-1]) == (columns, last)


def test_the_csv_has_the_jsons_pools_and_skills():
    stem = Path(__file__).with_name(f"bench.format-{FORMAT}")
    rows = {(row["policy"], row["class"]): row for row in rows_of(f"{stem}.csv")}
    for policy in json.loads(Path(f"{stem}.json").read_bytes())["policies"]:
        assert len(policy["skills"]) == 4
        for skill in policy["skills"]:
            row = rows[policy["name"], skill["class"]]
            assert row[f"skill_busy:{skill['pool']}"] == skill["busy"]
        for pool in policy["pools"]:
            assert row[f"pool_busy:{pool['name']}"] == pool["busy"]
        assert row["overall_service_level"] == policy["overall"]["service_level"]
