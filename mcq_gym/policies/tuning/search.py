"""The search for `tuned`: the cheapest rule that a base and its options give.

1. The plain rules race a first guess in each family of rules, which gives each family a start.
2. Evolution strategies set one number for each skill (`evolution`), which gives more starts. The
   more skills there are, the more of the budget goes here.
3. Local search: a rule races its neighbours, the moves that help are also tried together, and the
   winner takes its place. Later stages have fewer families, smaller steps and more runs.
4. An index that does no better than a fixed order gives way to it, and settings that earn nothing
   are taken off.
5. The result races the plain rules and the earlier winners once more, on longer runs. Only those
   show how near to unstable a patient class may be kept, so its reserves move once more.
6. A patient class's holds get a lapse, in case it falls behind too slowly for any run to show.

Every cost includes the price of a growing backlog. The work is counted in simulated events and
never timed, so that the answer depends only on the scenario, the seed and the number of events.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np

from mcq_gym.agents import rules
from mcq_gym.errors import InputError, number, one_of, whole_number
from mcq_gym.measurement.seeds import run_seeds
from mcq_gym.measurement.workers import Workers
from mcq_gym.model.scenario import Scenario
from mcq_gym.policies.tuning import evolution
from mcq_gym.policies.tuning.bases import AgentCache
from mcq_gym.policies.tuning.budget import EVENTS as EVENTS
from mcq_gym.policies.tuning.budget import SearchBudget, events_to_rank, shortest_fair_run
from mcq_gym.policies.tuning.families import (
    FEW_SERVERS,
    family_of,
    holding_starts,
    plain_rules,
    starting_rules,
)
from mcq_gym.policies.tuning.hold_moves import Move, backlog_neighbours, with_backlog_limit
from mcq_gym.policies.tuning.moves import in_turn, moves, simplifications
from mcq_gym.policies.tuning.options import AdjustedRule
from mcq_gym.policies.tuning.race import FEWEST_FOR_ERROR, Racer, Standing
from mcq_gym.theory.exact.truncation import check_markovian
from mcq_gym.theory.fluid.optimum import solve
from mcq_gym.theory.indices import PAPER_RULES


class _ClimbStage(NamedTuple):
    """A stage of the local search.

    Attributes:
        families, fewest: How many families take part: at most, and at least.
        share: Its part of the budget for local search, relative to the other stages.
        factors: By which a move changes a figure.
        fine_holds: The largest pool in which slides, steps, eases and lapses are tried. In a large
            pool they lead the search astray until the reserves are about right.
        stretch: As in `SearchBudget.run`.
    """

    families: int
    fewest: int
    share: float
    factors: tuple[float, ...]
    fine_holds: float
    stretch: float


_STAGES: tuple[_ClimbStage, ...] = (
    _ClimbStage(8, 3, 0.22, (2.0, 8.0), 0, 1),
    _ClimbStage(3, 2, 0.26, (1.5, 3.0), FEW_SERVERS, 4),
    _ClimbStage(1, 1, 0.28, (1.2, 1.7), math.inf, 10),
)
_ROUNDS = 4  # that a family's part of a stage pays for; clear rounds cost less, and leave more
# Shares of the budget.
_OPENING, _HOLDING, _BETWEEN, _ORDERING, _SIMPLIFYING = 0.03, 0.01, 0.03, 0.01, 0.04
_LIMITING = 0.04  # on top of the rest, and only with a patient class
_SEARCHING = 0.87  # for the evolution, the stages and the last race
_MOSTLY_EVOLUTION = 0.5  # above this share, only the last stage follows it
_COMBINING = 0.3  # the share of a round that goes to moves made together

_SURE = 1.0  # standard errors by which a change must win, or noise would pile up settings
_NEGLIGIBLE = 2e-4  # a share of the cost that is not worth a setting
_CLEAR_LEAD = 0.1  # of the cost: more than a run or two give by chance
_INSURANCE = 0.01  # a share of the cost that is worth paying for a backlog that cannot run away
_ALWAYS_AFFORDABLE = 2e7  # events, which are a second or two, to rank the plain rules
_NEAR_FLUID_OPTIMUM = 1.05


def tune(
    scenario: Scenario,
    *,
    observe: str = "full",
    paper: bool = False,
    seed: int = 0,
    events: float = EVENTS,
    workers: Workers | None = None,
) -> AdjustedRule:
    """The cheapest rule that about this many simulated events find.

    If they are too few to rank the plain rules, it gives one of those: see `budget_warning`.

    Args:
        observe: With "servers", only rules that such an observation is enough for.
        paper: Only the paper's rules, with their own options: the order, and the leading classes.
    """
    one_of("observe", observe, ("full", "servers"))
    seed, events = whole_number("seed", seed), number("events", events, above=0)
    if not _has_choices(scenario):
        return AdjustedRule("priority")
    agents, budget = AgentCache(scenario), SearchBudget.of(events, scenario)
    allowed = _is_the_papers if paper else partial(_can_run, observe, agents)
    with (workers or Workers()).showing("tuning", budget.events) as watched:
        racer = Racer(agents, budget.run(), seed, watched)
        plain = list(filter(allowed, plain_rules(agents)))
        if events < events_to_rank(scenario):
            return _without_a_search(plain, racer)
        return _RuleSearch(racer, budget, allowed, seed).best(plain)


def _is_the_papers(rule: AdjustedRule) -> bool:
    leads = rule.base == "gcmuh" or (rule.base == "fixed" and bool(rule.first))
    return rule == AdjustedRule(rule.base, rule.first) and (leads or rule.base in PAPER_RULES)


def _can_run(observe: str, agents: AgentCache, rule: AdjustedRule) -> bool:
    return observe == "full" or agents.agent(rule).observe == "servers"


def _has_choices(scenario: Scenario) -> bool:
    return rules.rules_can_differ(scenario) or bool(scenario.idling and rules.rivals(scenario))


def budget_warning(scenario: Scenario, events: float) -> str | None:
    """What to tell a user whose budget is too small for a search."""
    if not _has_choices(scenario) or events >= (needed := events_to_rank(scenario)):
        return None
    ground = "one short run of each" if needed <= _ALWAYS_AFFORDABLE else "the fluid model"
    return (
        f"a budget of {events:.3g} events is too small to rank even the plain rules on this "
        f"system, which takes {needed:.2g}. So this is a plain rule, chosen by {ground}."
    )


def _without_a_search(plain: Sequence[AdjustedRule], racer: Racer) -> AdjustedRule:
    """A plain rule: by one run of each if that is quick, or else by the fluid model."""
    scenario = racer.agents.scenario
    needed, racer.window = events_to_rank(scenario), shortest_fair_run(scenario)
    if needed <= _ALWAYS_AFFORDABLE:
        return racer.race(plain, needed)[0].rule
    optimum = solve(scenario)
    order_will_do = optimum.best_order_cost <= _NEAR_FLUID_OPTIMUM * optimum.cost
    return AdjustedRule("priority" if order_will_do else "target")


class _RuleSearch:
    def __init__(
        self, racer: Racer, budget: SearchBudget, allowed: Callable[[AdjustedRule], bool], seed: int
    ) -> None:
        self._racer, self._budget, self._allowed = racer, budget, allowed
        self._scenario = budget.scenario
        self._random = np.random.default_rng(run_seeds(seed, 1, "tuning"))

    def best(self, plain: list[AdjustedRule]) -> AdjustedRule:
        racer, budget, events = self._racer, self._budget, self._budget.events
        starts = list(filter(self._allowed, starting_rules(racer.agents)))
        if (len(plain) + len(starts)) * racer.run_events > events:
            return racer.race(plain, events)[0].rule
        opening = racer.race([*plain, *starts], _OPENING * events)
        ranked = [rule for standing in opening for rule in (standing.rule, *standing.equals)]
        room = max(int(budget.final * events / budget.final_run.events(self._scenario) / 8), 2)
        finalists = [s.rule for s in opening if s.rule in plain][:room]
        leaders = _one_of_each_family([rule for rule in ranked if rule in starts])
        if self._scenario.idling and AdjustedRule("target") in finalists[:2]:
            leaders.insert(1, AdjustedRule("target"))
        leaders[1:1] = self._best_holding_start(leaders[0], _HOLDING * events)

        spent, stages = racer.spent, _STAGES
        evolved = self._evolved([rule.base for rule in leaders])
        share = (racer.spent - spent) / events
        if evolved:
            racer.window = budget.run()
            leaders = [s.rule for s in racer.race([*evolved, *leaders], _BETWEEN * events)]
            finalists += leaders[:2]
            stages = _STAGES[-1:] if share > _MOSTLY_EVOLUTION else _STAGES
        scale = (_SEARCHING - budget.final - share) / sum(stage.share for stage in stages)
        for stage in stages:
            leaders = self._stage(leaders, stage._replace(share=scale * stage.share))
            finalists += leaders[:2] if len(leaders) > 1 else []

        winner = self._as_order(leaders[0], starts, _ORDERING * events)
        winner = self._simplified(winner, _SIMPLIFYING * events)
        racer.window = budget.final_run
        nearby = backlog_neighbours(winner, self._scenario) if budget.has_patient_class else []
        winner = self._last_race([*finalists[:1], winner, *nearby, *finalists], plain)
        return self._limited(winner, _LIMITING * events) if budget.has_patient_class else winner

    def _last_race(self, field: list[AdjustedRule], plain: list[AdjustedRule]) -> AdjustedRule:
        """The boldest rule may knock out the sound ones, and only then fail to keep up.

        So if the plain rule at the head of the field wins, those that had led it race again.
        """
        standings = self._racer.race(field, self._budget.final * self._budget.events)
        winner = _winner(standings, plain)
        leaders = [s.rule for s in standings if s.excess + s.error < -_CLEAR_LEAD]
        if winner == field[0] and leaders:
            return self._last_race([winner, *leaders], plain)
        return winner

    def _limited(self, rule: AdjustedRule, events: float) -> AdjustedRule:
        """With a limit on the backlog, unless that is dearer: some classes are best given up."""
        with suppress(InputError):
            check_markovian(self._scenario)
            return rule  # a lapse reads waits, and the rule would then have no exact cost
        limited = with_backlog_limit(rule, self._scenario, self._racer.window.length)
        if limited == rule or not self._allowed(limited):
            return rule
        standings = self._racer.race([rule, limited], events)
        return limited if all(s.excess <= s.error + _INSURANCE for s in standings) else rule

    def _best_holding_start(self, rule: AdjustedRule, events: float) -> list[AdjustedRule]:
        """One more start, or none."""
        others = list(filter(self._allowed, holding_starts(rule, self._scenario)))
        standings = self._racer.race([rule, *others], events) if others else []
        return [s.rule for s in standings if s.rule != rule][:1]

    def _evolved(self, bases: Sequence[str]) -> list[AdjustedRule]:
        self._racer.window = self._budget.trial_run
        events = self._budget.evolution * self._budget.events
        return evolution.evolved_rules(bases, self._racer, events, self._allowed, self._random)

    def _stage(self, leaders: list[AdjustedRule], stage: _ClimbStage) -> list[AdjustedRule]:
        """The best few climb, and come back in their new order."""
        racer, events = self._racer, self._budget.events
        racer.window = self._budget.run(stage.stretch)
        # Where a rule has many neighbours, it is better to go far in few families.
        sweep = len(moves(leaders[0], self._scenario, stage.factors)) * racer.run_events
        most = min(stage.families, max(int(stage.share * events / (sweep or 1)), stage.fewest))
        leaders = leaders[:most]
        limit = min(racer.spent + stage.share * events, (1 - self._budget.final) * events)
        for place, rule in enumerate(leaders):
            # The leader's holds tend to suit any family, but a start with its own explores those.
            guide = rule if rule.uses("reserve") and not stage.fine_holds else leaders[0]
            own = (limit - racer.spent) / (len(leaders) - place)
            leaders[place] = self._climb(rule, guide, stage, own)
        if len(leaders) == 1:
            return leaders
        return [s.rule for s in racer.race(leaders, _BETWEEN * events)]

    def _climb(
        self, rule: AdjustedRule, guide: AdjustedRule, stage: _ClimbStage, events: float
    ) -> AdjustedRule:
        """Local search from `rule`. One of its moves is to copy the holds of `guide`."""
        copy_holds = partial(AdjustedRule.with_holds_of, other=guide)
        racer, failures = self._racer, 0
        limit, fine = racer.spent + events, self._scenario.pool_sizes.max() <= stage.fine_holds
        while failures < 2 and limit - racer.spent >= max(events / 10, 3 * racer.run_events):
            # After a round with no gain, one longer look settles whether any is left.
            allowance = min(events / _ROUNDS * (1 + failures), limit - racer.spent)
            options = moves(rule, self._scenario, stage.factors)
            options = [options[place] for place in self._random.permutation(len(options))]
            better = self._step(rule, [copy_holds, *options], allowance, fine)
            rule, failures = better, failures + 1 if better == rule else 0
        return rule

    def _step(
        self, rule: AdjustedRule, options: Sequence[Move], events: float, fine_holds: bool
    ) -> AdjustedRule:
        """The rule after one round, which tries as many of `options` as `events` pay for."""
        most = max(int(0.6 * events / self._racer.run_events), 2)
        reached: dict[AdjustedRule, Move] = {}
        for move in options:
            other = move(rule)
            too_fine = not fine_holds and other.uses("slide", "step", "ease", "lapse")
            if other != rule and not too_fine and self._allowed(other):
                reached[other] = move
            if len(reached) == most:
                break
        if not reached:
            return rule
        standings = self._racer.race([rule, *reached], (1 - _COMBINING) * events)
        helping = [reached[s.rule] for s in standings if s.excess < 0]
        if helping:
            counts = {min(2**power, len(helping)) for power in range(len(helping).bit_length() + 1)}
            together = [in_turn(helping[:count], rule) for count in sorted(counts)]
            standings = self._racer.race([rule, *together], _COMBINING * events)
        best = standings[0]
        return best.rule if best.excess < -_SURE * best.error else rule

    def _as_order(
        self, rule: AdjustedRule, starts: Sequence[AdjustedRule], events: float
    ) -> AdjustedRule:
        """A fixed order with the same holds, if it does as well. Anyone can follow an order."""
        orders = [start.with_holds_of(rule) for start in starts if family_of(start) == "orders"]
        runs = events / (len(orders) + 1) / self._racer.run_events
        if rule.base == "fixed" or runs < FEWEST_FOR_ERROR:
            return rule
        for standing in self._racer.race([rule, *orders], events):
            if standing.excess + standing.error <= _NEGLIGIBLE:
                for order in filter(orders.__contains__, (standing.rule, *standing.equals)):
                    return order
        return rule

    def _simplified(self, rule: AdjustedRule, events: float) -> AdjustedRule:
        """Each setting in turn goes, unless the rule is then dearer by more than a trifle."""
        options = simplifications(rule, self._scenario)
        if 2 * len(options) * self._racer.run_events > events:
            return rule
        for move in options:
            simpler = move(rule)
            standings = self._racer.race([rule, simpler], events / len(options))
            if all(s.excess + s.error <= _NEGLIGIBLE for s in standings):
                rule = simpler
        return rule


def _one_of_each_family(ranked: Sequence[AdjustedRule]) -> list[AdjustedRule]:
    best: dict[str, AdjustedRule] = {}
    for rule in ranked:
        best.setdefault(family_of(rule), rule)
    return list(best.values())


def _winner(standings: Sequence[Standing], plain: Sequence[AdjustedRule]) -> AdjustedRule:
    """The best, unless its lead over the incumbent, which is a plain rule, may well be chance."""
    best = standings[0]
    if not (best.rule in plain or best.excess < -_SURE * best.error):
        best = next(s for s in standings if s.rule in plain)
    # Of rules that made the same choices, an order is the easiest to follow.
    return next((rule for rule in (best.rule, *best.equals) if rule.base == "fixed"), best.rule)
