"""The engine against Ciw, and the speed comparison that rests on such agreement."""

import importlib
import itertools
from pathlib import Path

import ciw
import numpy as np
import pytest
from scipy import stats

import mcq_gym as m
from mcq_gym.engine.simulation import Simulation

WARMUP, HORIZON = 10, 250


def figures_from_ciw(seed):
    """By class: P(wait), P(abandon) and the mean time in the queue."""
    d = ciw.dists
    ciw.seed(seed)
    simulation = ciw.Simulation(
        ciw.create_network(
            arrival_distributions={
                "a": [d.Exponential(2)],
                "b": [d.Gamma(2, 0.25)],
                "c": [d.Uniform(0, 1)],
            },
            service_distributions={
                "a": [d.Exponential(2)],
                "b": [d.Uniform(0.2, 1.2)],
                "c": [d.Weibull(0.8, 2)],
            },
            reneging_time_distributions={
                "a": [d.Uniform(0, 0.8)],
                "b": [d.Exponential(1)],
                "c": [d.Deterministic(1.5)],
            },
            priority_classes={"a": 0, "b": 2, "c": 1},
            number_of_servers=[3],
        )
    )
    simulation.simulate_until_max_time(HORIZON + 20)
    records = [r for r in simulation.get_all_records() if WARMUP < r.arrival_date < HORIZON]
    rows = [(r.waiting_time > 0, r.record_type == "renege", r.waiting_time) for r in records]
    names = np.array([r.customer_class for r in records])
    return [np.mean(rows, axis=0, where=(names == name)[:, None]) for name in "abc"]


def test_priorities_and_reneging_agree_with_ciw():
    times = {
        "a": (m.Exponential(mean=1), m.Exponential(rate=2), m.Uniform(low=0, high=0.8)),
        "b": (m.Erlang(k=2, mean=1), m.Uniform(low=0.2, high=1.2), m.Exponential(rate=1)),
        "c": (m.Uniform(low=0, high=1), m.Weibull(shape=2, scale=0.8), m.Deterministic(mean=1.5)),
    }
    classes = [
        m.CustomerClass(name, arrival_rate=2, interarrival=gap, service=service, patience=patience)
        for name, (gap, service, patience) in times.items()
    ]
    scenario = m.Scenario(classes=classes, servers=3)
    simulation = Simulation(scenario)
    m.make_agent("priority:a,c,b", scenario).drive(simulation, 200_000)
    totals = simulation.totals()
    ours = np.vstack([totals.waited, totals.abandoned, totals.queue_area]) / totals.arrivals

    theirs = np.array([figures_from_ciw(seed) for seed in range(12)])
    tolerance = 4.5 * stats.sem(theirs, axis=0)
    assert (abs(theirs.mean(axis=0) - ours.T) < tolerance).all()
    assert np.median(tolerance / ours.T) < 0.1


@pytest.fixture
def compare(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "baselines" / "speed")
    return importlib.import_module("compare")


def test_the_speed_comparison_prints_its_table(compare, monkeypatch, capsys):
    rows = ["simpy", "ciw", "pools", "v1", "threads", "cores", "scale", "network", "function"]
    rows.append("priority")
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "1")
    monkeypatch.setattr("sys.argv", ["compare.py", "--quick", *rows])
    compare.main()
    printed = capsys.readouterr()
    assert "in SimPy." in printed.err and "in Ciw." in printed.err
    table = [line.split(" | ") for line in printed.out.splitlines() if line.startswith("| ")][1:]
    assert len(table) == len(rows)
    assert all(float(cells[3].rstrip("× |").replace(",", "")) > 0 for cells in table)


def test_the_speed_comparison_takes_turns_with_another_checkout(compare):
    cells = compare.table_line("step", Path(m.__file__).parents[1], quick=True).split(" | ")
    assert float(cells[4].rstrip("× |")) > 0


@pytest.mark.parametrize(("pools", "skills"), [(3, 8), (15, 100)])
def test_the_timed_pools_are_as_many_as_their_rows_say(compare, pools, skills):
    scenario = compare.measures.department_in_pools(pools, skills)
    assert (len(scenario.pools), len(scenario.skills.kind)) == (pools, skills)


def test_the_speed_comparison_refuses_a_peer_with_another_rule(compare, monkeypatch):
    monkeypatch.setattr(compare.simpy_model, "INDEX", [[0] * 101] * 5)
    with pytest.raises(SystemExit, match="They disagree"):
        compare.measures.check_agreement("SimPy", compare.simpy_model.simulate, 0.1)


def test_the_timed_peers_draw_the_scenarios_own_times(compare):
    measures = compare.measures
    for c, customers in zip(measures.SCENARIO.classes, measures.random_customers(0), strict=True):
        gaps, services, patiences = np.transpose(list(itertools.islice(customers, 3000)))
        tails = [c.interarrival.survival(gaps * c.arrival_rate), c.service.survival(services)]
        if c.patience:
            tails.append(c.patience.survival(patiences))
        assert np.isinf(patiences).all() == (c.patience is None)
        assert min(stats.kstest(tail, "uniform").pvalue for tail in tails) > 1e-4
