"""The search for `tuned`, on small budgets, and the rules that the full budget shipped."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import gymnasium
import numpy as np
import pytest

import mcq_gym as m
from mcq_gym.measurement.drift import DriftWarning
from mcq_gym.measurement.harness import paired_costs
from mcq_gym.measurement.seeds import run_seeds
from mcq_gym.measurement.windows import Window
from mcq_gym.measurement.workers import Workers
from mcq_gym.policies.tuning import race
from mcq_gym.policies.tuning.options import AdjustedRule
from mcq_gym.policies.tuning.search import tune
from mcq_gym.policies.tuning.tuned import shipped_tuned

OTHERS = Path(__file__).parents[2] / "baselines" / "leaderboard" / "scenarios"


def excess(policy, rival, scenario, events=2e6):
    """The policy's cost over the rival's, less 1, on paired runs."""
    agents = [m.make_agent(each, scenario) for each in (policy, rival)]
    window = Window.of_about(events / 4, agents[0].scenario)
    own, other = paired_costs(agents, range(4), window, Workers(1)).mean(axis=1)
    return own / other - 1


@pytest.fixture
def simulated(monkeypatch):
    """The seeds and the expected events of every run that a search makes."""
    record = {"seeds": set(), "events": 0.0}

    def watching(function):
        def watched(agents, seeds, window, workers, **options):
            costs = function(agents, seeds, window, workers, **options)
            record["seeds"] |= set(seeds.tolist())
            record["events"] += costs.size * window.events(np.ravel(agents)[0].scenario)
            return costs

        return watched

    for name in ("paired_costs", "group_costs"):
        monkeypatch.setattr(race, name, watching(getattr(race, name)))
    return record


@pytest.mark.parametrize("name", m.list_scenarios())
def test_a_built_in_scenario_needs_no_search(name, simulated):
    agent = m.make_agent("tuned", replace(m.load_scenario(name), name="a copy"))
    assert agent.name == "tuned" and not agent.paper and not simulated["seeds"]
    assert agent.spec == shipped_tuned(agent.scenario).spec
    assert agent.description.startswith("After every event" if agent.interrupts else "Serve ")


def test_a_changed_scenario_has_no_shipped_rule():
    assert shipped_tuned(replace(m.load_scenario("small"), servers=7)) is None


@pytest.mark.parametrize(
    ("name", "searched"), [("reserve", 2.318), ("cross-trained", 1.381), ("shared-line", 2.982)]
)
def test_it_matches_an_independent_search_on_exact_costs(name, searched):
    assert m.exact_cost(name, "tuned") <= 1.01 * searched


@pytest.mark.parametrize(
    ("name", "rival"), [("mixed", "hybrid:b"), ("anonymous-bank", "priority:TT,NW,PS,PE,IN,NE")]
)
def test_it_is_no_dearer_than_a_practitioners_rule(name, rival):
    assert excess("tuned", rival, name) <= 0.003


def test_the_search_finds_the_order_that_no_plain_rule_has():
    path = OTHERS / "repair-shop.toml"
    found = m.make_agent("tuned", path, events=2e7)
    assert excess(found, "priority:rush,fleet,walk-in,overhaul", path) <= 0.003
    assert excess(found, "longest-queue", path) < -0.25


def test_the_search_finds_a_reserve_and_keeps_to_its_budget_and_its_customers(simulated):
    found = m.make_agent("tuned", "reserve", events=1.5e7)
    assert m.exact_cost("reserve", found.spec) < 1.03 * 2.318
    assert 0.5e7 < simulated["events"] < 1.65e7
    for purpose in ("benchmark", "validation", "training", "suite"):
        assert not simulated["seeds"] & set(run_seeds(0, 1000, purpose).tolist())


def test_the_search_finds_the_margin_that_is_optimal_for_two_teams():
    found = m.make_agent("tuned", "cross-trained", events=2e7)
    assert m.exact_cost("cross-trained", found.spec) == pytest.approx(1.27841, rel=1e-3)


def test_a_tenth_of_the_budget_beats_moving_one_setting_at_a_time_on_29_skills():
    """That costs 32.7 with the whole budget, and `target`, the best plain rule, 82.2."""
    path = Path(__file__).with_name("large-101.toml")
    assert excess(m.make_agent("tuned", path, events=3.6e7), "target", path) < 32.7 / 82.2 - 1


def test_with_preemption_the_search_sets_weights_that_interrupt():
    """The exact costs are 86.17 at best, 89.91 under `cmu` and 93.09 under `fastest`."""
    found = m.make_agent("tuned", "helping-team-preemptive", events=1.5e7)
    assert found.interrupts and m.exact_cost("helping-team-preemptive", found) < 89.92


def long_and_short(figures, **system):
    classes = [
        m.CustomerClass(
            name,
            arrival_rate=rate,
            service=m.Exponential(mean=service),
            patience=m.Exponential(mean=patience),
            holding_cost=m.PowerCost(coef=coef, power=power),
            abandon_penalty=penalty,
        )
        for name, (rate, service, patience, coef, power, penalty) in figures.items()
    ]
    return m.Scenario(classes=classes, idling=True, **system)


def test_the_search_finds_the_divert_that_spares_the_generalists():
    """Without one, the best rule that annealing on exact costs found is 8% above the optimum."""
    pools = [m.Pool("all", 4, {"long": 1, "short": 1}), m.Pool("slow", 3, {"long": 0.3})]
    figures = {"long": (0.6, 3, 3, 3, 1, 0.5), "short": (0.7, 1, 3, 10, 2, 1)}
    scenario = long_and_short(figures, pools=pools)
    found = m.make_agent("tuned", scenario, events=3e7)
    assert m.exact_cost(scenario, found.spec) < 1.03 * m.solve_exact(scenario).cost


def test_the_search_finds_a_hold_that_counts_both_long_jobs():
    """Counting each alone, the best rule that annealing found is 3.9% above the optimum."""
    figures = {
        "longest": (0.4, 4, 0.5, 3, 2, 0),
        "long": (0.4, 2, 2, 2, 1, 0.5),
        "short": (3, 0.3, 1, 2, 2, 1),
    }
    scenario = long_and_short(figures, servers=5)
    found = m.make_agent("tuned", scenario, events=4e7)
    assert m.exact_cost(scenario, found.spec) < 1.03 * m.solve_exact(scenario).cost


def test_a_small_budget_bounds_the_work_on_a_huge_system(simulated):
    with pytest.warns(DriftWarning, match="too small to rank .* by the fluid model"):
        m.make_agent("tuned", m.load_scenario("linear").scaled(2000), events=2e5)
    assert simulated["events"] < 2.5e5


def never_closing(closes):
    def kind(name, rates, service, patience, holding, penalty):
        return m.CustomerClass(
            name,
            arrival_rate=rates,
            service=m.Exponential(mean=service),
            patience=m.Exponential(mean=patience),
            holding_cost=m.PowerCost(coef=holding),
            abandon_penalty=penalty,
        )

    classes = [
        kind("calls", [55, 55, 33], 0.2, 0.3, 1, 2),
        kind("tickets", [8, 8, 4], 0.5, 72, 0.05, 15),
    ]
    return m.Scenario(classes=classes, servers=[10, 10, 6], period=8, closes=closes)


@pytest.mark.parametrize(
    ("closes", "right", "wrong"), [(False, "tickets", "calls"), (None, "calls", "tickets")]
)
def test_the_backlog_counts_where_the_schedule_never_closes(closes, right, wrong):
    scenario = never_closing(closes)
    found = m.make_agent("tuned", scenario, observe="servers", events=5e6)
    assert excess(found, f"priority:{right}", scenario) <= 0.003
    assert excess(found, f"priority:{wrong}", scenario) < -0.1


def test_a_class_that_never_abandons_is_not_left_to_pile_up_however_cheap():
    def kind(name, rate, service, patience, holding):
        service, cost = m.Exponential(mean=service), m.PowerCost(coef=holding)
        return m.CustomerClass(
            name, arrival_rate=rate, service=service, patience=patience, holding_cost=cost
        )

    classes = [kind("calls", 1, 1, m.Exponential(mean=1), 50), kind("mail", 0.5, 3, None, 1e-4)]
    scenario = m.Scenario(classes=classes, servers=4, idling=True)
    found = m.make_agent("tuned", scenario, events=6e6)
    # The exact cost is refused where a queue never settles.
    assert m.exact_cost(scenario, found) < 0.8 * m.exact_cost(scenario, "priority:calls")


def test_the_answer_depends_on_the_seed_and_not_on_the_workers():
    scenario = m.load_scenario("shared-line")
    with ThreadPoolExecutor(2) as executor:
        places = Workers(1), Workers(3), Workers(executor=executor)
        answers = {tune(scenario, events=2.5e6, workers=workers) for workers in places}
    assert len(answers) == 1
    assert tune(scenario, events=2.5e6, seed=1) not in answers


def test_an_environment_that_hides_the_queues_gets_a_rule_that_needs_none():
    env = gymnasium.make("mcq_gym/Reserve-v1", observe="servers")
    agent = m.make_agent("tuned", env, events=5e6)
    assert agent.reads == agent.observe == "servers"
    assert "reserve.cheap" in agent.spec


def test_the_papers_rules_have_only_their_own_options():
    rule = tune(m.load_scenario("mixed"), paper=True, events=5e6)
    assert rule == AdjustedRule("gcmuh", (1,))
    rule = tune(m.load_scenario("compute-cluster"), paper=True, events=3e6)
    assert rule == AdjustedRule(rule.base, rule.first)


def test_with_nothing_to_choose_nothing_is_simulated(simulated):
    small = m.load_scenario("small")
    agent = m.make_agent("tuned", replace(small, classes=small.classes[:1]))
    assert agent.description == "Serve hasty." and not simulated["seeds"]


@pytest.mark.parametrize(
    "options", [{"seed": -1}, {"seed": 0.5}, {"events": 0}, {"observe": "waits"}, {"sed": 1}]
)
def test_bad_options_are_refused(options):
    with pytest.raises(m.InputError, match=next(iter(options))):
        m.make_agent("tuned", "small", **options)


def test_a_schedule_too_large_to_tune_is_refused_at_once(simulated):
    with pytest.raises(m.InputError, match="--scale"):
        m.make_agent("tuned", m.load_scenario("call-center").scaled(1000))
    assert not simulated["seeds"]
