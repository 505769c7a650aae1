"""Sampling the choices that an agent meets, and fitting a network to the right answers."""

import itertools
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import softplus

from mcq_gym.agents.base import Agent
from mcq_gym.agents.network import Network, own_features
from mcq_gym.engine.simulation import Simulation
from mcq_gym.learning.policy import ActorCritic
from mcq_gym.measurement.windows import Window
from mcq_gym.model.distributions import Distribution
from mcq_gym.model.layout import Layout, Quantity
from mcq_gym.numeric import Flags, Floats, Indices, Singles

HIDDEN = 16

_STOPS, _BURST, _MOST_COPIES = 50, 8, 40  # 16,000 choices: many for each weight
_STRAY = 0.3  # so that a burst ends two or three steps beside the agent's path
_OFFSET = 0.1  # of one customer, under each logarithm
_MOST_NUMBERS = 400_000  # in the observations fitted, which keeps a fit to about a second
# The hidden layer pays more than an action's own terms, which hold better far from the sample.
_OWN_PENALTY, _HIDDEN_PENALTY = 1e-7, 1e-5
_ITERATIONS = 150  # of L-BFGS, after which hardly a choice still changes
_TOLERATED_ERRORS = 0, 0.005, 1  # the share of wrong choices that ends a copy at each depth


class ChoiceSample(NamedTuple):
    """Observations and masks by row, and the choices per unit time that the run offered."""

    observations: Singles
    masks: Flags
    rate: float

    def joined(self, more: "ChoiceSample") -> "ChoiceSample":
        observations = np.concatenate([self.observations, more.observations])
        return ChoiceSample(observations, np.concatenate([self.masks, more.masks]), self.rate)


class Lessons(NamedTuple):
    """What a network should learn, with a row for each state.

    Attributes:
        regrets: By action, what is lost by taking it. It is 0 for the best and the masked ones.
    """

    observations: Singles
    best: Indices
    regrets: Floats


def sample_choices(
    agent: Agent, layout: Layout, trial: Window, events: float, random: np.random.Generator
) -> ChoiceSample:
    """Follow `agent` for about `events`, and at even times record a burst of choices.

    Within a burst some actions are random, to show states near those that it visits.
    """
    affordable = events * trial.repeats / trial.events(agent.scenario)
    copies = int(np.clip(affordable, 1, _MOST_COPIES))
    burst = _BURST * (_MOST_COPIES // copies)  # so that a large system gives as many rows
    simulation = Simulation(agent.scenario, copies, observe=layout.observe)
    simulation.reset(random.integers(2**64, size=copies, dtype=np.uint64))
    observations, masks, watched = [], [], 0.0
    times = np.linspace(trial.warmup, trial.horizon, _STOPS + 1).tolist()
    for start, end in itertools.pairwise(times):
        agent.drive(simulation, start)
        simulation.run(end)
        for step in range(burst):
            rows = simulation.at_choice()
            observations.append(seen := simulation.observations(rows))
            masks.append(allowed := simulation.masks(rows) > 0)
            if not len(rows):
                break
            if step < burst - 1:
                own = agent.predict(seen, action_masks=allowed)[0].astype(np.intp)
                simulation.step(strayed(own, allowed, _STRAY, random), rows)
        watched += float((simulation.times() - start).sum())
    sample = np.concatenate(observations)
    return ChoiceSample(sample, np.concatenate(masks), len(sample) / watched if watched else 0.0)


def strayed(actions: Indices, masks: Flags, share: float, random: np.random.Generator) -> Indices:
    """The actions, with this share of them drawn at random from the allowed ones."""
    rows = np.flatnonzero(random.random(len(actions)) < share)
    actions[rows] = (random.random((len(rows), masks.shape[1])) + masks[rows]).argmax(axis=1)
    return actions


def untrained(layout: Layout, choices: ChoiceSample, random: np.random.Generator) -> Network:
    """Every score is 0, and the hidden units are random cuts through the sampled states."""
    actions, own = own_features(layout).shape
    offsets = _OFFSET / layout.scales
    # One customer ahead adds about as much to the scaled wait as to the scaled queue.
    waits = layout.columns(Quantity.WAIT)
    offsets[waits] = offsets[layout.columns(Quantity.QUEUE)][: len(waits)]
    offsets[layout.columns(Quantity.PERIOD_GONE)] = 1
    shapes = (HIDDEN, 2 * layout.size), HIDDEN, (actions, own), (actions, HIDDEN), actions
    zeros = Network(offsets.astype(np.float32), *(np.zeros(shape, np.float32) for shape in shapes))
    actor = ActorCritic.of(zeros, layout)
    actor.standardise_on(choices.observations, useless_entries(layout))
    with torch.no_grad():
        for part, spread in (
            (actor.hidden.weight, (2 * layout.size) ** -0.5),
            (actor.hidden.bias, 0.5),
        ):
            part.copy_(torch.tensor(random.normal(0, spread, part.shape)))
    return actor.export()


def useless_entries(layout: Layout) -> Flags:
    """The waits, if all patience is exponential: they then tell nothing that the counts do not.

    A network that ignores them has fewer weights to find, and an exact cost.
    """
    return wait_entries(layout) & all(has_no_memory(c.patience) for c in layout.scenario.classes)


def has_no_memory(times: Distribution | None) -> bool:
    return times is None or times.hazard_trend == "constant"


def wait_entries(layout: Layout) -> Flags:
    return np.isin(np.arange(layout.size), layout.columns(Quantity.WAIT))


def imitation(start: Network, rule: Agent, choices: ChoiceSample, layout: Layout) -> Network:
    """A network that chooses as `rule` does, with as few kinds of weight as that takes.

    The biases alone can copy a fixed order, and then hold in states that the sample lacks.
    """
    every = -(-choices.observations.size // _MOST_NUMBERS)
    observations, masks = choices.observations[::every], choices.masks[::every]
    wanted = rule.predict(observations, action_masks=masks)[0].astype(np.intp)
    wrong = masks & (np.arange(layout.actions) != wanted[:, None])
    lessons = Lessons(observations, wanted, wrong.astype(float))
    for depth, tolerated in enumerate(_TOLERATED_ERRORS):
        start = fitted(start, lessons, layout, useless_entries(layout), depth)
        if np.mean(start.choices(observations, masks, layout) != wanted) <= tolerated:
            break
    return start


def fitted(
    start: Network, lessons: Lessons, layout: Layout, ignored: Flags, depth: int = 2
) -> Network:
    """Minimise Σ regret(s, a) · log(1 + exp(score(s, a) − score(s, best))) by L-BFGS.

    That is a smooth bound on what the network's choices lose, so its few weights go to the choices
    that matter. `depth` 0 fits the biases, 1 the whole last layer, and 2 the hidden layer too.
    """
    actor = ActorCritic.of(start, layout)
    actor.standardise_on(lessons.observations, ignored)
    trained = [actor.out.bias, actor.own, actor.out.weight, *actor.hidden.parameters()]
    trained = trained[: (1, 3, 5)[depth]]
    features, best = actor.features(torch.tensor(lessons.observations)), torch.tensor(lessons.best)
    regrets = torch.tensor(lessons.regrets / (lessons.regrets.sum() or 1), dtype=torch.float32)
    optimizer = torch.optim.LBFGS(
        trained, max_iter=_ITERATIONS, history_size=20, line_search_fn="strong_wolfe"
    )

    def loss() -> Tensor:
        optimizer.zero_grad()
        scores = actor.scores(features)
        margins = (scores - scores.gather(1, best[:, None])).clamp(min=-30)  # denormals are slow
        own = actor.own.square().sum() + actor.out.bias.square().sum()
        hidden = actor.out.weight.square().sum() + actor.hidden.weight.square().sum()
        total = (regrets * softplus(margins)).sum() + _OWN_PENALTY * own + _HIDDEN_PENALTY * hidden
        total.backward(inputs=trained)
        return total

    optimizer.step(loss)
    return actor.export()
