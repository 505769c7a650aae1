"""Training and tuning where a run is too short to show what a policy costs."""

import itertools
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import mcq_gym as m
from mcq_gym.learning import trainer
from mcq_gym.measurement.drift import DriftWarning
from mcq_gym.measurement.workers import Workers
from mcq_gym.policies.tuning.bases import AgentCache
from mcq_gym.policies.tuning.budget import SearchBudget
from mcq_gym.policies.tuning.hold_moves import with_backlog_limit
from mcq_gym.policies.tuning.race import Racer
from mcq_gym.policies.tuning.search import _RuleSearch
from mcq_gym.policies.tuning.spec import parse_spec, spec_of

FIVE_THOUSAND = Path(__file__).with_name("five-thousand.toml")


@pytest.fixture(autouse=True)
def _no_curve(monkeypatch):
    monkeypatch.setattr(trainer, "draw_curve", lambda *_: None)


def long_run(scenario, policy, horizon=50_000):
    """Its cost over that of `gcmu`, which on `email` is 7.0. The backlog must have settled."""
    settings = {"runs": 1, "horizon": horizon, "warmup": horizon / 3}
    own, gcmu, _ = m.benchmark(scenario, [policy, "gcmu", "priority"], **settings)
    assert own.warning is None
    return own.cost / gcmu.cost


def test_the_tuned_rule_for_email_is_cheap_and_stable_in_the_long_run():
    assert long_run("email", "tuned") < 4.8 / 7


def test_a_search_on_email_finds_a_reserve_that_keeps_up():
    agent = m.make_agent("tuned", "email", events=1.5e7)
    assert long_run("email", agent) < 0.8 and "lapse.email" in agent.spec


def test_a_limit_on_the_backlog_settles_a_rule_that_is_only_just_unstable():
    email, unstable = m.load_scenario("email"), "rule:fixed,first=calls+email,reserve.email=5"
    limited = spec_of(with_backlog_limit(parse_spec(unstable, email), email, 20_000), email)
    settings = {"runs": 2, "horizon": 150_000, "warmup": 50_000}
    with pytest.warns(DriftWarning):
        before, after = m.benchmark(email, [unstable, limited], **settings).policies[:2]
    assert before.warning and after.warning is None and after.cost < 4.8


def test_a_patient_class_that_is_best_given_up_gets_no_limit():
    email = m.load_scenario("email")
    calls, mail = email.classes
    worthless = replace(mail, abandon_penalty=1e-3, holding_cost=m.PowerCost(coef=0))
    agent = m.make_agent("tuned", replace(email, classes=[calls, worthless]), events=1e7)
    assert "reserve.email" in agent.spec and "lapse" not in agent.spec


def test_a_bold_rule_that_fails_late_does_not_take_the_sound_ones_with_it(monkeypatch):
    email = m.load_scenario("email")
    specs = ["gcmu", *(f"rule:fixed,first=calls+email,reserve.email={n}" for n in (5, 4, 3))]
    plain, bold, sound, timid = field = [parse_spec(spec, email) for spec in specs]
    budget, heats = SearchBudget(email, 1e8), itertools.count()
    racer = Racer(AgentCache(email), budget.final_run, 0, Workers())

    def costs(rules, seeds):
        own = {plain: 7, bold: 3 if next(heats) < 2 else 90, sound: 4, timid: 5}
        return np.outer([own[rule] for rule in rules], np.ones(len(seeds)))

    monkeypatch.setattr(racer.agents, "agent", lambda rule: rule)
    monkeypatch.setattr(racer, "_costs", costs)
    assert _RuleSearch(racer, budget, bool, 0)._last_race(field, [plain]) == sound


def test_a_search_on_seven_times_email_does_not_starve_it():
    scenario = m.load_scenario("email").scaled(7)
    assert long_run(scenario, m.make_agent("tuned", scenario, events=2e7), 12_000) <= 1


def test_training_on_email_does_not_learn_to_starve_it(tmp_path):
    result = m.train("email", tmp_path, steps=15_000, from_scratch=True, progress=False)
    assert result.cost > 3.5  # never starting an e-mail looks as if it cost 0.17
    assert long_run("email", tmp_path) < 25 / 7  # and does cost 200


def test_a_budget_too_small_to_rank_the_plain_rules_claims_nothing(tmp_path, monkeypatch):
    rounds = trainer.Trainer.rounds
    monkeypatch.setattr(trainer.Trainer, "rounds", lambda self: rounds(self)[:1])  # to save time
    result = m.train(FIVE_THOUSAND, tmp_path, steps=10_000, progress=False)
    assert not result.improved and result.policy_is_rule
    assert "the budget is too small" in " ".join(str(result).split())
    assert m.benchmark(FIVE_THOUSAND, [tmp_path, "priority"], runs=2, horizon=120)[0].cost < 700


def test_tuned_says_when_it_is_only_a_plain_rule():
    with pytest.warns(DriftWarning, match="too small to rank .* one short run of each"):
        agent = m.make_agent("tuned", FIVE_THOUSAND, events=1e6)
    assert ":" not in agent.spec
    result = m.benchmark(FIVE_THOUSAND, [agent, "priority"], runs=1, horizon=30)
    assert result.warnings[0].startswith("tuned: a budget of 1e+06 events is too small")


def test_train_refuses_preemption_and_names_the_recipe(tmp_path):
    with pytest.raises(m.InputError, match=r"training/stock\.py .* --control priority"):
        m.train("two-by-two-preemptive", tmp_path / "run")
    assert not (tmp_path / "run").exists()
