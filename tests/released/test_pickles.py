"""Scenarios and results that the releases pickled still open, and can be used."""

import math
import pickle
from pathlib import Path

import pytest

import mcq_gym

TESTS = Path(__file__).parents[1]


@pytest.fixture(scope="module")
def stored():
    return pickle.loads(Path(__file__).with_name("a1cf98d.pkl").read_bytes())


def test_a_scenario_equals_its_file(stored):
    assert stored["scenario"] == mcq_gym.load_scenario(TESTS / "model" / "every-feature.toml")


def test_the_theorys_results(stored):
    assert stored["solve"].by_skill == pytest.approx([21.659, 30, 8.341], abs=1e-3)
    assert stored["solve_exact"].cost == pytest.approx(17.20254, abs=1e-5)
    assert stored["fluid_path"].time[-1] == 1
    assert stored["knapsack"].value == 2


def test_a_fit_prints(stored):
    assert all(name in str(stored["fit"]) for name in stored["fit"].scenario.class_names)


def test_a_benchmark_shows_what_was_measured_then(stored, tmp_path):
    result = stored["benchmark"]
    again = mcq_gym.benchmark("small", ["target", "gcmu"], runs=2, horizon=50)
    assert result.difference("gcmu") == pytest.approx(again.difference("gcmu"))
    assert result.to_frame()["cost"].tolist() == pytest.approx([p.cost for p in again])
    assert math.isnan(result["gcmu"].occupancy) and "gcmu" in str(result)
    result.to_csv(tmp_path / "result.csv")
    result.to_html(tmp_path / "result.html")
    assert result.to_dict()["policies"][1]["name"] == "gcmu"


@pytest.fixture(scope="module")
def later():
    return pickle.loads(Path(__file__).with_name("610a221.pkl").read_bytes())


def test_the_later_releases_scenario_fit_and_theory(later):
    scenario = mcq_gym.load_scenario(TESTS / "model" / "every-feature.format-2.toml")
    assert later["scenario"] == scenario
    assert later["solve"].by_skill == pytest.approx(mcq_gym.solve("shared-line").by_skill)
    assert later["solve_exact"].cost == pytest.approx(2.24145, abs=1e-5)
    assert later["fluid_path"].time[-1] == 1
    assert later["knapsack"].value == 2
    assert all(name in str(later["fit"]) for name in later["fit"].scenario.class_names)


def test_the_later_releases_benchmark(later, tmp_path):
    result = later["benchmark"]
    again = mcq_gym.benchmark("shared-line", ["target", "gcmu"], runs=2, horizon=50, warmup=5)
    assert result.to_frame()["cost"].tolist() == pytest.approx([p.cost for p in again])
    assert result.to_dict()["policies"][1]["name"] == "gcmu" and "gcmu" in str(result)
    result.to_csv(tmp_path / "result.csv")
    result.to_html(tmp_path / "result.html")


def test_an_agent_from_before_the_releases_were_named_says_what_to_keep():
    with pytest.raises(mcq_gym.InputError, match=r"an earlier release.*save_policy"):
        pickle.loads(Path(__file__).with_name("610a221.agent.pkl").read_bytes())


def test_the_later_releases_suite_scores(later):
    scores = later["suite"]
    assert scores.to_frame()["score"].tolist() == pytest.approx([scores["gcmu"].score])
    assert scores.to_dict()["suite_version"] == 1 and "gcmu" in str(scores)
