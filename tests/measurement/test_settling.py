"""The price of a growing backlog, and the warnings for runs that are too short."""

import math
from dataclasses import replace
from pathlib import Path

import pytest
from service_desks import customers, never_closing

import mcq_gym as m
from mcq_gym.agents.compiled import RuleAgent
from mcq_gym.measurement.cautions import ScoreWarning
from mcq_gym.measurement.drift import DriftWarning
from mcq_gym.measurement.harness import paired_costs
from mcq_gym.measurement.windows import Window
from mcq_gym.measurement.workers import Workers

pytestmark = pytest.mark.filterwarnings("error")

FAST_AND_SLOW = Path(__file__).with_name("fast-and-slow.toml")


def charged_and_priced(policy, scenario, window, runs=4):
    agents = [m.make_agent(policy, scenario)]
    return [
        paired_costs(agents, range(runs), window, Workers(1), long_run=flag).mean()
        for flag in (False, True)
    ]


def reserving(servers):
    return f"rule:fixed,first=calls+email,reserve.email={servers}"


@pytest.mark.parametrize(
    ("patience", "cost", "long_run"),
    [
        (m.Deterministic(mean=5000), m.PowerCost(coef=0), 3 * 20),
        (m.Deterministic(mean=5000), m.PowerCost(coef=0.001), 3 * 20 + 0.001 * 30 * 5000),
        (m.Exponential(mean=5000), m.PowerCost(coef=0.001), 3 * 20 + 0.001 * 20 * 5000),
        (m.Exponential(mean=5000), m.PowerCost(coef=1e-8, power=2), 3 * 20 + 1e-8 * 1e10),
        (m.Exponential(mean=5000), m.PowerCost(coef=1, power=0.5), 3 * 20 + math.sqrt(1e5)),
    ],
)
def test_a_short_run_with_its_price_gives_the_long_run_cost(patience, cost, long_run):
    """Ten servers take 10 of the 30 arrivals in each unit of time, and the other 20 must leave."""
    slow = replace(customers("slow", 30, 1, 1, penalty=3), patience=patience, holding_cost=cost)
    scenario = m.Scenario(servers=10, classes=[slow])
    charged, priced = charged_and_priced("fcfs", scenario, Window(20, 220))
    assert charged < 0.2 * long_run
    assert priced == pytest.approx(long_run, rel=0.03)


@pytest.mark.parametrize("name", ["small", "mixed", "emergency-department", "deadlines"])
def test_a_settled_run_pays_nothing_more(name):
    scenario = m.load_scenario(name)
    charged, priced = charged_and_priced("gcmu", scenario, Window.of_about(5e4, scenario))
    assert priced == charged


def test_a_day_has_no_long_run_and_a_schedule_that_carries_over_has():
    for closes in (True, None):
        day = replace(never_closing(), closes=closes)
        charged, priced = charged_and_priced("priority:calls", day, Window(0, 24))
        assert priced == charged
    charged, priced = charged_and_priced("priority:calls", never_closing(), Window(0, 48), 40)
    assert charged < 60
    assert priced == pytest.approx(86.2, rel=0.15)


def test_the_rule_that_is_only_just_unstable_loses_to_the_best_stable_one():
    """In the long run, reserves of 4, 5 and 100 cost 4.16, 8.1 and 200."""
    window = Window(500, 12_500)
    stable, edge, never = (charged_and_priced(reserving(r), "email", window) for r in (4, 5, 100))
    assert edge[0] < stable[0] <= stable[1] < 5.5 < 8 < edge[1]
    assert never[1] == pytest.approx(200, rel=0.01)


def test_a_free_class_that_never_abandons_may_not_pile_up():
    classes = [customers("calls", 1, 1, 1, holding=50), customers("mail", 0.5, 3, holding=0)]
    scenario, window = m.Scenario(classes=classes, servers=4, idling=True), Window(50, 2000)
    starving = charged_and_priced("rule:fixed,reserve.mail=4", scenario, window)
    serving = charged_and_priced("priority:calls", scenario, window)
    assert starving[0] < serving[0] == serving[1] < starving[1]


def test_bench_names_the_growing_class_and_keeps_its_cost():
    told = r'class "email" grew by .* the cost is about 200\. A horizon of 100,000 would do'
    with pytest.warns(DriftWarning, match=told):
        result = m.benchmark("email", [reserving(100), "gcmu"], runs=2, horizon=3000)
    assert result[0].cost < 1 and result["gcmu"].warning is None
    assert result.warnings == (result[0].warning,)


def test_bench_names_a_class_that_its_runs_cannot_show():
    with pytest.warns(DriftWarning, match='too short to show class "b".* 500,000 would do'):
        result = m.benchmark(FAST_AND_SLOW, "priority:a", runs=2, horizon=0.2)
    assert len(result.warnings) == 1


def test_the_horizon_that_a_warning_names_does_show_a_rare_class():
    classes = [customers("usual", 1, 1, 1), customers("rare", 1e-3, 1, 1, penalty=1e4)]
    scenario = m.Scenario(servers=2, classes=classes)
    with pytest.warns(DriftWarning, match='class "rare": .* expected .* 25,000 would do'):
        m.benchmark(scenario, "fcfs", runs=4, horizon=200)
    assert m.benchmark(scenario, "fcfs", runs=4, horizon=25_000).warnings == ()


class LeavingTheLastMail(RuleAgent):
    """It follows `tuned`, and puts calls first for the last twentieth of the suite's runs."""

    def __init__(self):
        self.tuned, self.last = (m.make_agent(p, "backlog") for p in ("tuned", "priority:calls"))
        super().__init__(self.tuned.scenario, self.tuned._rule, "counts")

    def drive(self, simulation, until):
        if simulation.times()[0] < 480:
            self.tuned.drive(simulation, min(until, 480))
        if until > 480:
            self.last.drive(simulation, until)


def test_the_suite_warns_of_a_gain_from_the_final_backlog():
    policies = {"leaving": {"backlog": LeavingTheLastMail()}, "tuned": "tuned"}
    with pytest.warns(ScoreWarning, match='leaving on backlog: the cost is too low.*"mail"'):
        scores = m.score_suite(policies, tasks=["backlog"])
    assert scores["leaving"].score > 1.01 and len(scores.warnings) == 1
