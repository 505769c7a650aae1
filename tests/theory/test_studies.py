"""The studies under baselines/paper, in their quick form."""

import re
import runpy
import sys
from pathlib import Path

import joblib
import pytest

ROOT = Path(__file__).parents[2]
STUDIES = ROOT / "baselines" / "paper"


@pytest.fixture
def run(monkeypatch, capsys, tmp_path):
    """Runs a study in an empty folder, and gives the cells of its tables' rows."""
    monkeypatch.syspath_prepend(STUDIES)
    monkeypatch.chdir(tmp_path)

    def rows_of(script):
        monkeypatch.setattr(sys, "argv", [script, "--quick"])
        with joblib.parallel_config(backend="sequential"):
            runpy.run_path(str(STUDIES / script), run_name="__main__")
        lines = capsys.readouterr().out.splitlines()
        return [[cell.strip() for cell in line.split("|")[1:-1]] for line in lines if "|" in line]

    return rows_of


def numbers(cell):
    return [float(part) for part in re.findall(r"-?[\d.]+", cell.replace(",", ""))]


def test_the_table_agrees_with_an_independent_simulator(run):
    rows = run("table.py")
    costs = [numbers(row[3]) for row in rows if row[0].startswith("Cost")]
    for (cost, half_width), expected in zip(costs, [18_809, 18_504, 18_792], strict=True):
        assert cost == pytest.approx(expected, abs=2 * half_width)
    marked = [row[0] for row in rows if "✗" in row[0] and not row[0].startswith("Cost")]
    assert marked == ["Q1 ✗", "Q2 ✗"] * 3


def test_gaps_shrink_with_the_scale_and_a_picture_is_kept(run):
    gaps = [[numbers(cell)[0] for cell in row[1:]] for row in run("scaling.py") if row[0] == "gcmu"]
    assert len(gaps) == 3
    assert all(large < small for small, large in gaps)
    picture = Path("scaling.png").read_bytes()
    assert picture.startswith(b"\x89PNG")
    with pytest.raises(SystemExit, match="2"):
        run("scaling.py")
    assert Path("scaling.png").read_bytes() == picture


def test_a_larger_run_is_closer_to_the_fluid_path(run):
    small, large = (float(row[2]) for row in run("fluid_paths.py")[2:])
    assert large < small / 2
    assert Path("fluid-paths.png").read_bytes().startswith(b"\x89PNG")


def test_the_page_shows_the_recorded_table():
    page = (ROOT / "docs" / "theory.md").read_text(encoding="utf-8")
    recorded = (STUDIES / "table.md").read_text(encoding="utf-8").splitlines()
    shown = [line for line in page.splitlines() if re.match(r"\| (Q\d|B\d|Cost ✗)", line)]
    assert len(shown) == 11
    assert set(shown) <= set(recorded)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_published_rules_come_near_their_exact_costs_beside_a_learner(monkeypatch):
    pytest.importorskip("sb3_contrib")
    monkeypatch.syspath_prepend(STUDIES)
    row = runpy.run_path(str(STUDIES / "published.py"))["row"]
    with joblib.parallel_config(backend="sequential"):
        _, *cells, _, _ = row("helping-team-preemptive", None, quick=True)
    fastest, cmu, cmu_theta, tuned, learner = map(numbers, cells)
    assert fastest == cmu_theta and fastest[0] == pytest.approx(93.093, abs=2 * fastest[1])
    assert cmu[0] == pytest.approx(89.913, abs=2 * cmu[1])
    assert 0.5 < learner[0] / tuned[0] < 3
