"""A solver's failure is neither "it does not fit" nor "it is stable"."""

import pytest
from scipy import optimize

import mcq_gym as m


def two_pools(load):
    classes = [m.CustomerClass(name, arrival_rate=load / 2, service=[1]) for name in "ab"]
    pools = [m.Pool("p", 2, {"a": 1, "b": 1}), m.Pool("q", 1, {"b": 1})]
    return m.Scenario(classes=classes, pools=pools)


def fail(monkeypatch, when):
    real, failure = (
        optimize.linprog,
        optimize.OptimizeResult(success=False, status=4, message="No."),
    )

    def linprog(costs, **options):
        return failure if when(costs, options["method"]) else real(costs, **options)

    monkeypatch.setattr(optimize, "linprog", linprog)


@pytest.mark.parametrize("variables", [3, 4])
def test_the_check_of_stability_reports_either_programmes_failure(variables, monkeypatch):
    fail(monkeypatch, lambda costs, _: len(costs) == variables)
    with pytest.raises(m.InputError, match=r"linear programme .* failed: No\."):
        two_pools(3.5)


def test_the_fluid_optimum_reports_a_failure(monkeypatch):
    scenario = m.load_scenario("shared-line").scaled(1.01)
    fail(monkeypatch, lambda *_: True)
    with pytest.raises(m.InputError, match=r"linear programme .* failed: No\."):
        m.solve(scenario)


def test_another_method_takes_over_from_one_that_fails(monkeypatch):
    fail(monkeypatch, lambda _, method: method == "highs-ds")
    assert m.solve(two_pools(2.5)).busy == pytest.approx([1.25, 1.25])
    with pytest.raises(m.InputError, match="at most 86% of their load"):
        two_pools(3.5)
