"""Erlang's formulas, against published values and a Markov chain, and `staff` against them."""

import itertools

import numpy as np
import pytest
from scipy import linalg

import mcq_gym
from mcq_gym import CustomerClass, Exponential, Gamma, Scenario
from mcq_gym.staffing.erlang import ErlangQueue


def by_chain(rate, mu, theta, target, servers, longest=250):
    """The service level and the abandonment, from the number present and a customer's place."""
    present = np.arange(1, servers + longest)
    leaving = np.minimum(present, servers) * mu + np.maximum(present - servers, 0) * theta
    logs = np.append(0, np.cumsum(np.log(rate / leaving)))
    p = np.exp(logs - logs.max()) / np.exp(logs - logs.max()).sum()
    # State 0 is in service, and state k + 1 has k waiting ahead. The customer may leave from any.
    forward = servers * mu + np.arange(longest) * theta
    moves = np.diag(forward, -1) - np.diag(np.append(0, forward + theta))
    in_time = linalg.expm(moves * target)[1:, 0]
    queue = p[servers:] @ np.arange(longest)
    return p[:servers].sum() + p[servers:] @ in_time, theta * queue / rate


def test_the_textbook_example():
    in_time, _ = ErlangQueue(100 / 30, 1 / 3, 0, 1 / 3).figures(14)
    assert in_time == pytest.approx(0.88835, abs=1e-5)
    at_once, leaving = ErlangQueue(100 / 30, 1 / 3, 1 / 5, 0).figures(14)
    assert (1 - at_once, leaving) == pytest.approx((0.14526, 0.013984), abs=1e-5)


@pytest.mark.parametrize("seed", range(12))
def test_the_formulas_agree_with_the_chain(seed):
    rng = np.random.default_rng(seed)
    servers, theta = int(rng.choice([1, 4, 30, 120])), rng.choice([0, 1e-7, 0.5, 40])
    rate = servers * rng.uniform(0.3, 1.4 if theta > 0.1 else 0.85)
    queue = ErlangQueue(rate, 1, theta, rng.uniform(0, 0.5))
    assert queue.figures(servers) == pytest.approx(by_chain(*queue, servers), abs=1e-6)


@pytest.mark.parametrize(
    ("load", "patience", "goal"),
    [
        (10, None, {"service_level": 0.8}),
        (2.5, None, {"service_level": 0.95}),
        (40, 2, {"service_level": 0.7}),
        (12, 0.7, {"max_abandon": 0.04}),
        (25, 1.5, {"service_level": 0.5, "max_abandon": 0.02}),
    ],
)
def test_staff_gives_erlangs_answers_on_his_models(load, patience, goal):
    def meets(servers):
        in_time, leaving = by_chain(load, 1, 1 / (patience or np.inf), 1 / 9, servers)
        return in_time >= goal.get("service_level", 0) and leaving <= goal.get("max_abandon", 1)

    fewest = next(filter(meets, itertools.count(int(load * 0.8) if patience else int(load) + 1)))
    # A gamma with an scv of 1 is exponential, but is not known to be, so simulation alone decides.
    calls = CustomerClass(
        "calls",
        arrival_rate=load,
        service=Gamma(mean=1, scv=1),
        patience=patience and Exponential(mean=patience),
    )
    result = mcq_gym.staff(Scenario(classes=[calls], servers=90), target_wait=1 / 9, **goal)
    (period,) = result.periods
    assert result.servers == period.erlang_a == fewest
    assert patience or period.erlang_c == fewest
    exact = by_chain(load, 1, 1 / (patience or np.inf), 1 / 9, fewest)
    assert abs(result.overall.service_level - exact[0]) < 2 * result.overall.service_level_ci


@pytest.mark.parametrize(("hair", "servers"), [(-1e-5, 14), (1e-5, 15)])
def test_the_formula_settles_what_is_too_close_to_simulate(hair, servers):
    calls = CustomerClass("calls", arrival_rate=10, service=Exponential(mean=1), target_wait=1 / 9)
    level = by_chain(10, 1, 0, 1 / 9, 14)[0] + hair
    result = mcq_gym.staff(Scenario(classes=[calls], servers=11), service_level=level)
    assert result.servers == servers
