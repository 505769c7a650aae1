"""Adapting `generalist` to one system, by the evolution strategies that trained it."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from mcq_gym.agents.shared import SharedNetwork
from mcq_gym.learning.evolution import Adam, PairedCopies, Shape
from mcq_gym.learning.plan import TrainingPlan
from mcq_gym.measurement.seeds import run_seeds
from mcq_gym.measurement.windows import event_rate
from mcq_gym.measurement.workers import Workers, WorkItem
from mcq_gym.model.scenario import Scenario
from mcq_gym.numeric import Floats

_TRIALS, _PAIRS = 2, 12  # in a round, and in a trial
_SPREAD, _STEP = 0.04, 0.006  # below those of its training, as it starts near a good policy
_EVENTS = 30  # for each step of the budget. They take about four times as long as a rule's
_STAGES = 4  # after each of which the network is offered for validation


def adapted(start: SharedNetwork, plan: TrainingPlan, workers: Workers) -> Iterator[SharedNetwork]:
    """The network as it improves. A budget that pays for too few rounds gives none."""
    scenario, first = plan.scenario, int(run_seeds(plan.seed, 1, "training adaptation")[0])
    trial = PairedCopies(scenario, [first])
    per_round = _TRIALS * 2 * (_PAIRS + 1) * trial.length * event_rate(scenario)
    rounds = int(plan.steps * _EVENTS / per_round)
    if rounds < _STAGES:
        return
    rows = np.concatenate([trial.sampled_rows(start.dense) for _ in range(5)])
    if len(rows) < 2:
        return
    shape = Shape.fitted(rows, units=len(start.dense[0].bias) - 2)
    weights = shape.weights_of(start.dense)
    adam = Adam(len(weights))
    for stage in np.array_split(range(rounds), _STAGES):
        for done in stage.tolist():
            seeds = ([first, done + 1, number] for number in range(_TRIALS))
            tasks = [WorkItem(partial(_gradient, scenario, shape, weights, s), 0) for s in seeds]
            gradient = np.mean(workers.run(tasks, "threads"), axis=0)
            weights = weights + _STEP * (1 - done / rounds) * adam.step(gradient)
        yield SharedNetwork(shape.layers(weights))


def _gradient(
    scenario: Scenario, shape: Shape, weights: Floats, seed: list[int], _: object
) -> Floats:
    return PairedCopies(scenario, seed).gradient(shape, weights, _SPREAD, _PAIRS)
