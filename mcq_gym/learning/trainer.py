"""A training run from start to end.

1. imitation: fit the network to the choices of `tuned` (`imitation.py`).
2. values: where the same states come back often, policy iteration on simulated transitions
   (`values.py`).
3. bursts: from scratch only, try variants that let a class pile up and then clear it (`search.py`).
4. search: evolution strategies on the cost itself (`search.py`). Where `generalist` is cheaper
   than the rule, it is adapted to the system instead (`adaptation.py`).

Every cost includes the price of a growing backlog.
Each stage starts from the best network so far, by its cost on the validation runs. The final
comparison with the rule uses customers that had no part in any of this.
"""

import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import replace
from functools import partial

import numpy as np
from stable_baselines3.common.logger import Logger, configure

from mcq_gym.agents.base import Agent, NotApplicable
from mcq_gym.agents.network import Network, NetworkAgent
from mcq_gym.agents.shared import SharedNetwork
from mcq_gym.errors import InputError
from mcq_gym.files import atomic_path
from mcq_gym.learning import imitation, values
from mcq_gym.learning.adaptation import adapted
from mcq_gym.learning.curve import draw_curve, log_point
from mcq_gym.learning.folder import RunFolder
from mcq_gym.learning.imitation import ChoiceSample
from mcq_gym.learning.plan import TrainingPlan
from mcq_gym.learning.policy import model_of
from mcq_gym.learning.progress import Point, Progress, TrainingResult, Weights, cost_text
from mcq_gym.learning.search import Search, bursts
from mcq_gym.measurement.drift import DriftWarning
from mcq_gym.measurement.harness import paired_costs
from mcq_gym.measurement.intervals import mean_and_half_width
from mcq_gym.measurement.seeds import run_seeds
from mcq_gym.measurement.windows import patient_classes
from mcq_gym.measurement.workers import Workers
from mcq_gym.model.scenario import Scenario
from mcq_gym.numeric import Floats
from mcq_gym.policies.factory import AnyPolicy, make_agent
from mcq_gym.policies.generalist import generalist_network
from mcq_gym.policies.tuning.tuned import shipped_tuned, tuned
from mcq_gym.reporting.policy_map import MAX_ACTIONS, policy_map
from mcq_gym.theory.exact.optimum import exact_is_cheap
from mcq_gym.theory.fluid.optimum import solve

_FEWEST_CHOICES = 50  # in a sample, or there is nothing to learn
_FAITHFUL, _MOST_CORRECTIONS = 1.02, 3  # a copy within 2% is one that the search can mend
_FAMILIAR = 0.85  # in the first round. At 0.76, policy iteration took minutes and gained nothing
_THOROUGH = 0.995  # above this in the end, the search was measured to add nothing
_HOPELESS = 1.1  # after the short rounds: the waits matter, or the values are too noisy
_STEADY = 1.004  # last rounds that agree so well with the best have converged
_REAL_GAIN = 0.99  # of the rule's cost: beyond the noise of the validation runs
_VALUE_ROUNDS, _SHORT_ROUNDS, _CHECKED_ROUNDS = 10, 5, 3  # the earlier ones are seldom the best
_EXTRA_ROUNDS, _EXTRA_SAMPLES = 5, 5  # six times the experience, which cuts what noise loses
_SEARCH_ROUNDS = 5

Round = Callable[[], Iterator[Network]]


class Trainer:
    """Each round draws from a random stream of its own, and ends in a checkpoint."""

    def __init__(
        self, plan: TrainingPlan, folder: RunFolder, workers: Workers, say: Callable[[str], None]
    ):
        self.plan, self.folder, self.workers, self.say = plan, folder, workers, say
        self.fluid_cost = solve(plan.scenario).cost
        self._saved = saved = folder.load_checkpoint()
        self.progress = progress = saved if saved and saved.rule else self._begin()
        self.rule = make_agent(progress.rule, plan.scenario)
        self.teacher = make_agent("random", plan.scenario) if plan.from_scratch else self.rule
        self.choices = self._sample(self.teacher)
        self._adapted: SharedNetwork | None = None  # while it is the best network

    def run(self) -> TrainingResult:
        progress, rule_cost = self.progress, self.progress.rule_cost
        self.say(f"best rule: {progress.rule}, cost {cost_text(rule_cost, self.fluid_cost)}")
        if len(self.choices.masks) < _FEWEST_CHOICES or rule_cost == 0:
            return self._finish(rule_cost, None, 0)
        if self._saved:
            self.say(f"resuming after checkpoint {len(self._saved.curve)}")
        with closing(configure(str(self.folder.path / "tensorboard"), ["tensorboard"])) as logger:
            if self._saved and not self._saved.rule:
                self._record("resumed", _network(self._saved.best), logger)
            adapts = self._generalist_beats_the_rule()
            for stage, networks in self.rounds()[progress.done :]:
                if progress.thorough or (adapts and stage == "search"):
                    break
                count = len(progress.curve)
                for network in networks():
                    self._record(stage, network, logger)
                progress.done += 1
                if len(progress.curve) > count:
                    self._checkpoint()
            if adapts and not progress.thorough:
                self._adapt(logger)
        self.say("confirming on new customers")
        costs, rule_costs = self._confirmation_costs()
        margin = mean_and_half_width(costs - rule_costs)[1]
        return self._finish(float(rule_costs.mean()), float(costs.mean()), margin)

    def _confirmation_costs(self) -> Floats:
        """Those of the network and the rule, by run.

        The price of a backlog errs on the high side, and a claim must not rest on that. So with a
        patient class, this is the less favourable of the comparisons with and without the price.
        """
        plan, agents = self.plan, [self._any_agent(self._adapted or self._best), self.rule]
        seeds = run_seeds(plan.seed, plan.validation_runs, "confirmation")
        comparisons = [
            paired_costs(agents, seeds, plan.confirmation, self.workers, long_run=priced)
            for priced in ((True, False) if patient_classes(plan.scenario).any() else (True,))
        ]
        return max(comparisons, key=lambda costs: float(costs[0].mean() - costs[1].mean()))

    def rounds(self) -> list[tuple[str, Round]]:
        parts = np.array_split(range(self.plan.generations), _SEARCH_ROUNDS)
        return [
            ("untrained" if self.plan.from_scratch else "imitation", self._imitate),
            ("values", self._iterate),
            ("bursts", self._race_bursts),
            *[("search", partial(self._search, part.tolist())) for part in parts if len(part)],
        ]

    def _begin(self) -> Progress:
        plan = self.plan
        self.say("tuning a rule")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DriftWarning)  # the verdict says that it is too small
            rule = shipped_tuned(plan.scenario, plan.observe) or tuned(
                plan.scenario, plan.observe, events=plan.tuning_events, workers=self.workers
            )
        cost, chance = map(self._validate, (rule, make_agent("random", plan.scenario)))
        if math.isinf(cost):
            raise InputError("the queues pass the engine's limit under every rule. Add servers.")
        return Progress(str(rule.spec), {str(rule.spec): cost, "random": chance})

    def _imitate(self) -> Iterator[Network]:
        """Imitation as in DAgger: the network's errors lead it to states that the rule never meets.

        While it costs clearly more, the rule labels the states on the network's own path too.
        """
        layout, choices = self.plan.layout, self.choices
        start = imitation.untrained(layout, choices, self._random("weights"))
        if self.plan.from_scratch:
            yield start
            return
        for _ in range(1 + _MOST_CORRECTIONS):
            yield (copy := imitation.imitation(start, self.rule, choices, layout))
            if self.progress.curve[-1].cost < _FAITHFUL * self.progress.rule_cost:
                return
            choices = choices.joined(self._sample(self._agent(copy)))

    def _iterate(self) -> Iterator[Network]:
        layout, rate, random = self.plan.layout, self.choices.rate, self._random("values")
        if not layout.sees_queues:
            return
        progress, network, experience, variety = self.progress, self._best, None, None
        for place in range(_VALUE_ROUNDS + _EXTRA_ROUNDS):
            count = self.plan.explored_choices(rate, variety)
            for _ in range(1 if place < _VALUE_ROUNDS else _EXTRA_SAMPLES):
                new = values.explore(self._agent(network), count, rate, random)
                if experience is None and new.familiarity < _FAMILIAR:
                    return
                experience = new if experience is None else experience.joined(new)
            assert experience is not None
            lessons = values.better_choices(experience, self._agent(network), random)
            if len(lessons.best) > 1:
                network = imitation.fitted(network, lessons, layout, imitation.wait_entries(layout))
            if place + 1 == _SHORT_ROUNDS:
                variety = new.variety
                yield network
                behind = progress.curve[-1].cost > _HOPELESS * progress.best_cost
                if behind and not self._has_seen_all(experience):
                    return
            if place >= _VALUE_ROUNDS - _CHECKED_ROUNDS:
                yield network
            if place + 1 >= _VALUE_ROUNDS:
                if not self._has_seen_all(experience):
                    return
                if self._has_converged(place + 1 - _VALUE_ROUNDS):
                    progress.thorough = True
                    return

    def _has_seen_all(self, experience: values.Experience) -> bool:
        """Whether the counts are the whole state, and nearly every state has been visited."""
        return _is_memoryless(self.plan.scenario) and experience.familiarity > _THOROUGH

    def _has_converged(self, extra_rounds: int) -> bool:
        """Rounds on the same transitions share their noise, so a real gain earns new samples."""
        best, rule = self.progress.best_cost, self.progress.rule_cost
        if best < _REAL_GAIN * rule and extra_rounds < _CHECKED_ROUNDS:
            return False
        worst = max(point.cost for point in self.progress.curve[-_CHECKED_ROUNDS:])
        return worst < _STEADY * min(best, rule)

    def _race_bursts(self) -> Iterator[Network]:
        if not self.plan.from_scratch:
            return  # `tuned` has raced bursts of its own
        variants = bursts(self._best, self.choices, self.plan.layout)
        if not variants:
            return
        agents = [self._agent(network) for network in (self._best, *variants)]
        seeds = run_seeds(self.plan.seed, 1, "training bursts")
        costs = paired_costs(agents, seeds, self.plan.validation, self.workers, long_run=True)
        if winner := int(costs.argmin()):
            yield variants[winner - 1]

    def _search(self, generations: list[int]) -> Iterator[Network]:
        progress = self.progress
        weights = progress.search[0] if progress.search else progress.best
        start = _network(weights)
        search = Search(self.plan, start, self._sample(self._agent(start)), self.workers)
        if progress.search:
            search.centre, search.average = map(np.array, progress.search[1:])
        # Large changes stand out from the noise, but favour a policy that is good only when it is
        # perturbed. So they are sized to cost 0.1 to 1% more than the centre, by how far `random`
        # is from the rule. That falls to a quarter, and is more while the network trails the rule.
        best = progress.rule_cost
        usual = np.clip(0.05 * (progress.rules["random"] - best), 0.001 * best, 0.01 * best)
        behind = min(progress.best_cost - best, best)
        for generation in generations:
            loss = max(usual * 0.25 ** (generation / self.plan.generations), 0.2 * behind)
            search.advance(generation, loss, self._random(f"generation {generation}"))
        progress.search = weights, search.centre.tolist(), search.average.tolist()
        yield search.network()

    def _generalist_beats_the_rule(self) -> bool:
        if self.plan.from_scratch or self.plan.observe != "full":
            return False
        try:
            cost = self._validate(self._any_agent(generalist_network()))
        except NotApplicable:
            return False
        return cost < _REAL_GAIN * self.progress.rule_cost

    def _adapt(self, logger: Logger) -> None:
        """It has no checkpoints: a run that is resumed does it again, with the same result."""
        self._record("generalist", generalist_network(), logger)
        for network in adapted(generalist_network(), self.plan, self.workers):
            self._record("adapted", network, logger)
        draw_curve(self.folder.path / "curve.png", self.plan.scenario.name, self.progress)

    def _record(self, stage: str, network: Network | SharedNetwork, logger: Logger) -> None:
        progress, cost = self.progress, self._validate(self._any_agent(network))
        if cost <= progress.best_cost:
            if isinstance(network, SharedNetwork):
                self._adapted = network
            else:
                progress.best = [part.tolist() for part in network]
        progress.curve.append(Point(stage, cost))
        log_point(logger, progress, self.fluid_cost)
        self.say(
            f"{len(progress.curve):2} {stage:10}  cost {cost_text(cost, self.fluid_cost)}, "
            f"{cost / progress.rule_cost - 1:+.2%} on the rule"
        )

    def _checkpoint(self) -> None:
        plan, progress = self.plan, self.progress
        seed = int(self._random("critic").integers(2**32))
        self._save_policy(keep_network=plan.settles and progress.best_cost < progress.rule_cost)
        model = model_of(self._best, plan.layout, self.choices.observations, seed)
        self.folder.save_checkpoint(model, progress)
        draw_curve(self.folder.path / "curve.png", plan.scenario.name, progress)

    def _save_policy(self, *, keep_network: bool) -> bool:
        """Returns whether the rule was kept. A run from scratch keeps its network regardless."""
        if self._adapted and keep_network:
            self.folder.save_policy(self._adapted, self.progress.rule, "generalist")
            return False
        scratch, rule, trained = self.plan.from_scratch, self.progress.rule, self.progress.best
        network = self._best if trained and (keep_network or scratch) else None
        self.folder.save_policy(network, rule, rule if trained and not scratch else None)
        return network is None

    def _finish(self, rule_cost: float, cost: float | None, margin: float) -> TrainingResult:
        rule, path, settled = self.progress.rule, self.folder.path, self.plan.settles
        result = TrainingResult(path, rule, rule_cost, cost, margin, self.fluid_cost, True, settled)
        result = replace(result, policy_is_rule=self._save_policy(keep_network=result.improved))
        self.folder.finish(result, self.progress)
        if result.improved:
            self._draw_map()
        return result

    def _draw_map(self) -> None:
        scenario = self.plan.scenario
        if (~scenario.urgent).sum() < 2 or self.plan.layout.actions > MAX_ACTIONS:
            return
        solved = exact_is_cheap(scenario)
        if not (solved or self.progress.thorough):
            return
        policies: dict[str, AnyPolicy] = {
            "learned": self._any_agent(self._adapted or self._best),
            "tuned": self.rule,
        }
        if solved:
            policies["optimal"] = "optimal"
        with atomic_path(self.folder.path / "map.png", overwrite=True) as draft:
            policy_map(scenario, policies).savefig(draft, dpi=110)

    @property
    def _best(self) -> Network:
        return _network(self.progress.best)

    def _any_agent(self, network: Network | SharedNetwork) -> Agent:
        if isinstance(network, SharedNetwork):
            return network.agent("learned", self.plan.scenario)
        return self._agent(network)

    def _agent(self, network: Network) -> NetworkAgent:
        return NetworkAgent("learned", self.plan.scenario, self.plan.observe, network)

    def _random(self, purpose: str) -> np.random.Generator:
        return np.random.default_rng(run_seeds(self.plan.seed, 2, f"training {purpose}"))

    def _sample(self, agent: Agent) -> ChoiceSample:
        plan, random = self.plan, self._random("choices")
        return imitation.sample_choices(
            agent, plan.layout, plan.search, plan.sampling_events, random
        )

    def _validate(self, agent: Agent) -> float:
        plan = self.plan
        seeds = run_seeds(plan.seed, plan.validation_runs, "validation")
        costs = paired_costs([agent], seeds, plan.validation, self.workers, long_run=True)
        return float(costs.mean())


def _is_memoryless(scenario: Scenario) -> bool:
    """Whether the queue lengths and busy servers are the whole state."""
    times = (each for c in scenario.classes for each in (c.interarrival, c.service, c.patience))
    return not scenario.cycle and all(map(imitation.has_no_memory, times))


def _network(weights: list[Weights]) -> Network:
    return Network(*(np.array(part, np.float32) for part in weights))
