"""The leaderboard is what its stored costs give, and those belong to the policies that ship."""

import importlib
import json
import re
from pathlib import Path

import pytest

import mcq_gym as m

ROOT = Path(__file__).parents[2]
FOLDER = ROOT / "baselines" / "leaderboard"
RESULTS = json.loads((FOLDER / "results.json").read_bytes())["scenarios"]


def test_the_page_is_written_from_the_stored_costs(monkeypatch, tmp_path):
    monkeypatch.syspath_prepend(FOLDER)
    importlib.import_module("page").write_page(RESULTS, tmp_path / "page.md")
    published = (ROOT / "docs" / "leaderboard.md").read_text(encoding="utf-8")
    assert (tmp_path / "page.md").read_text(encoding="utf-8") == published


def test_the_readmes_scores_are_the_leaderboards():
    readme, page = (
        (ROOT / name).read_text("utf-8") for name in ("README.md", "docs/leaderboard.md")
    )
    quoted = re.findall(r"\d\.\d{3}\b", readme.partition("## Results")[2].partition("\n## ")[0])
    assert len(quoted) >= 8 and all(f"| {score} " in page for score in quoted)


def test_it_measured_the_tuned_rules_that_ship():
    for name in RESULTS.keys() & m.list_scenarios():
        assert RESULTS[name]["policies"]["tuned"] == m.make_agent("tuned", name).spec


def test_the_suite_gives_the_stored_costs():
    result = m.score_suite(["tuned", "learned"], tasks=["deadlines"])
    stored = [RESULTS["deadlines"]["costs"]["tuned"][0], RESULTS["deadlines"]["learned"][0]]
    # Another processor's rounding may flip a few of the network's choices.
    assert [entry.tasks["deadlines"].cost for entry in result] == pytest.approx(stored, rel=3e-3)
