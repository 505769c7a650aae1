"""Policy iteration on simulated experience, for systems whose states come back often.

The state is the counts: the queue lengths and the busy servers. An action changes them in a known
way, as a start moves one customer from a queue to a skill, and hold changes nothing. So it is
enough to know the relative value function V(x) of the state x just after an action. With g the
long-run cost, c and τ the cost and the time until the next choice, and x' the state just after the
policy's action there,

    V(x) = E[c − g τ + V(x')].

The expectation is a mean over simulated transitions, so no rate or distribution is read. Those of
earlier policies stay valid, and are kept. The equation is solved in two steps:

1. V = φ(x) · θ for smooth features φ, by least-squares temporal differences (LSTD).
2. A correction for each state, which counts for n / (n + `_PRIOR_VISITS`) after n visits.

Each choice then goes to the least V, and the two steps repeat.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse, special
from scipy.sparse.linalg import LinearOperator, lgmres

from mcq_gym.agents.network import NetworkAgent
from mcq_gym.learning.imitation import Lessons, strayed
from mcq_gym.model.layout import Layout, Quantity, States
from mcq_gym.numeric import Floats, Indices

_MOST_COPIES, _FEWEST_STEPS = 1024, 500  # enough to hide Python, and to forget the start
_STRAY = 0.15  # other actions get tried, while the path stays near the policy's own
_RANDOM_FEATURES = 200
_RIDGE = 1e-7  # the features nearly repeat each other. At 1e-5 it blurs the values
_PRIOR_VISITS = 0.3  # with 3, the smooth fit's bias under steep costs made the policy swing
_FEWEST_VISITS = 10  # to a state that a choice may be changed for, or luck would decide
_SWEEPS = 3  # more would only settle on the noise of this sample
_LONGEST_CHAIN = 4  # of starts at one instant that are looked through
_MOST_STATES = 50_000  # the most visited are kept, and their features take some 300 MB
_MOST_LESSONS = 4000  # are taught in full, and the rest by a weighted sample

Counts = NDArray[np.int32]


class Experience(NamedTuple):
    """Distinct transitions, each from the counts just after an action to those at the next choice.

    Counts are rows of [queue by class…, busy by skill…], and with a schedule the period.

    Attributes:
        times: How often the transition was made.
        cost, elapsed: Summed over those times.
    """

    before: Counts
    after: Counts
    times: Floats
    cost: Floats
    elapsed: Floats

    def joined(self, more: "Experience") -> "Experience":
        pairs = zip(self, more, strict=True)
        return _merged(Experience._make(np.concatenate([old, new]) for old, new in pairs))

    @property
    def familiarity(self) -> float:
        """The chance that the next state is one already seen, by the Good–Turing estimate."""
        visits = self._visits()
        return float(visits[visits > 1].sum() / max(visits.sum(), 1))

    @property
    def variety(self) -> float:
        """How many states are in use: as many equally likely ones would have the same entropy."""
        return float(np.exp(special.entr(self._visits() / self.times.sum()).sum()))

    def _visits(self) -> Floats:
        return np.bincount(_distinct(self.before)[1], self.times).astype(float)


def explore(
    agent: NetworkAgent, choices: int, rate: float, random: np.random.Generator
) -> Experience:
    """Make about this many choices, some at random. They come at about `rate` per unit time."""
    scenario, layout = agent.scenario, Layout(agent.scenario)
    copies = int(np.clip(choices // _FEWEST_STEPS, 1, _MOST_COPIES))
    steps = max(choices // copies, 1)
    simulation = agent.simulation(copies)
    simulation.reset(random.integers(2**64, size=copies, dtype=np.uint64))
    starts = random.random(copies) * (scenario.cycle or scenario.time_scale)
    agent.drive(simulation, starts)
    simulation.run(starts + 3 * steps / rate)  # a bound on the work, should choices become rare
    columns = _counted(layout)
    scales = layout.scales[columns].astype(np.float32)
    counts = np.empty((steps + 1, copies, len(columns)), np.int32)
    actions, outcomes = np.empty((steps, copies), np.intp), []
    for step in range(steps + 1):
        observations, masks = simulation.observations(), simulation.masks() > 0
        counts[step] = observations[:, columns] * scales + 0.5
        if step < steps:
            usual = agent.network.choices(observations, masks, layout)
            actions[step] = strayed(usual, masks, _STRAY, random)
            simulation.step(actions[step])
            outcomes.append(simulation.outcomes())
    cost, elapsed, _, ended, _ = map(np.stack, zip(*outcomes, strict=True))
    kept = ~ended & (elapsed > 0)  # where no time passes, the next counts follow from the action
    before = counts[:-1][kept] + _changes(layout)[actions[kept]]
    once = np.ones(len(before))
    return _merged(Experience(before, counts[1:][kept], once, cost[kept], elapsed[kept]))


def better_choices(
    experience: Experience, agent: NetworkAgent, random: np.random.Generator
) -> Lessons:
    """The choices that policy iteration reaches from the agent's, and what the others lose."""
    model = _Model(_most_visited(experience), agent, random)
    rows, chosen = np.arange(len(model.usual)), model.usual
    for _ in range(_SWEEPS):
        worth = model.by_action(model.values(chosen))
        judged = np.isfinite(worth[rows, model.usual])
        chosen = np.where(judged, worth.argmin(axis=1), model.usual)
    worth[~judged] = np.inf
    worth[~judged, chosen[~judged]] = 0
    known = np.isfinite(worth)
    regrets = np.where(known, worth - worth.min(axis=1, keepdims=True), 0)
    # An untried action must not look free, or the network would hold while a queue grows past
    # all experience. It loses what a mistake usually does, and counts even in a rare state.
    visits = model.choice_visits[:, None]
    usual_loss = (regrets * visits).sum() / max(((regrets > 0) * visits).sum(), 1)
    untried = usual_loss * (model.masks & ~known)
    regrets = regrets * visits + untried * (visits + _FEWEST_VISITS)
    stakes = regrets.sum(axis=1)
    bar = np.sort(stakes[stakes > 0])[-_MOST_LESSONS:].min(initial=np.inf)
    chances = np.minimum(stakes / bar, 1)
    kept = random.random(len(stakes)) < chances
    return Lessons(model.observations[kept], chosen[kept], regrets[kept] / chances[kept, None])


class _Model:
    """A Markov decision process, estimated from the simulated transitions.

    A node is a distinct vector of counts. It is an origin if a transition began there, just after
    an action, and a choice if one ended there. With idling, a node can be both.
    """

    def __init__(self, moves: Experience, agent: NetworkAgent, random: np.random.Generator) -> None:
        layout = Layout(agent.scenario)
        (first, origin), (last, choice) = _distinct(moves.before), _distinct(moves.after)
        origins, choices = moves.before[first], moves.after[last]
        self.visits, cost, elapsed = (np.bincount(origin, part) for part in moves[2:])
        self.cost, self.elapsed = cost / self.visits, elapsed / self.visits
        self.chances = sparse.csr_array((moves.times / self.visits[origin], (origin, choice)))
        self.shares = self.visits / self.visits.sum()
        self.choice_visits = np.bincount(choice, moves.times)

        states = _states(choices, layout)
        self.observations, self.masks = layout.encode(states), layout.masks_of(states)
        self.usual = agent.network.choices(self.observations, self.masks, layout)
        self.hold = layout.hold
        changes = _changes(layout)
        counts = np.vstack([origins, choices, choices + changes[self.usual]])
        first, numbers = _distinct(counts)
        nodes, keys = counts[first], _keys(counts[first])
        self.origins, self.choices, _ = np.split(numbers, np.cumsum([len(origins), len(choices)]))
        reached = np.add.outer(_keys(choices), _keys(changes))
        self.leads_to = np.searchsorted(keys, reached).clip(max=len(keys) - 1)
        self.allowed = self.masks & (keys[self.leads_to] == reached)
        self.features = _features(nodes, self.origins, self.shares, layout, random)

    def values(self, chosen: Indices) -> Floats:
        """V at each node, under the policy that takes these actions at the choices."""
        resting = np.arange(len(self.features))
        resting[self.choices] = self.leads_to[np.arange(len(chosen)), chosen]
        for _ in range(_LONGEST_CHAIN):
            resting = resting[resting]
        following = resting[self.choices]

        own = self.features[self.origins]
        slopes = np.column_stack([own - self.chances @ self.features[following], self.elapsed])
        tests = np.column_stack([own * self.shares[:, None], self.shares]).T
        ridge = np.diag([*[_RIDGE] * own.shape[1], 0])
        *weights, rate = np.linalg.solve(tests @ slopes + ridge, tests @ self.cost)
        values = self.features @ weights

        errors = self.cost - slopes @ [*weights, rate]
        pace, padded = self.elapsed / (self.shares @ self.elapsed), np.zeros(len(values))

        def errors_mended_by(change: Floats) -> Floats:
            # The values' level is free, so the mean change stands in for the change of g.
            padded[self.origins] = change
            kept = (1 + _PRIOR_VISITS / self.visits) * change
            return kept - self.chances @ padded[following] + pace * (self.shares @ change)

        equations = LinearOperator((len(errors), len(errors)), errors_mended_by, dtype=float)
        values[self.origins] += lgmres(equations, errors, rtol=1e-4, maxiter=10)[0]
        return values

    def by_action(self, values: Floats) -> Floats:
        """At each choice, the least V that can be reached through each action, or ∞ if unknown."""
        trusted = self.origins[self.visits >= _FEWEST_VISITS]
        resting = np.full(len(values), np.inf)
        resting[trusted] = values[trusted]
        least = resting.copy()
        for _ in range(_LONGEST_CHAIN):
            worth = np.where(self.allowed, least[self.leads_to], np.inf)
            if self.hold is not None:
                worth[:, self.hold] = resting[self.choices]
            least[self.choices] = worth.min(axis=1)
        return worth


def _features(
    nodes: Counts, seen: Indices, shares: Floats, layout: Layout, random: np.random.Generator
) -> Floats:
    """φ for each node, standardised over the `seen` ones.

    The features are the counts, their roots and their products, the queues cubed, flags for empty
    queues and full pools, and smoothed absolute values of random linear combinations.
    """
    scenario, (queue, busy, _, period) = layout.scenario, _states(nodes, layout)
    free = np.maximum(scenario.pool_sizes[period] - scenario.skills.by_pool(busy), 0)
    angle = 2 * np.pi * period[:, None] / scenario.periods

    def standardised(*parts: Floats | Indices) -> Floats:
        columns = np.hstack(parts, dtype=float)
        columns -= shares @ columns[seen]
        spreads = np.sqrt(shares @ columns[seen] ** 2)
        return columns[:, spreads > 1e-6] / spreads[spreads > 1e-6]

    plain = standardised(queue, busy, np.cos(angle), np.sin(angle))
    inputs = standardised(plain, np.sqrt(queue), np.sqrt(free))
    size, (left, right) = max(inputs.shape[1], 1), np.triu_indices(plain.shape[1])
    cuts = inputs @ random.normal(0, size**-0.5, (inputs.shape[1], _RANDOM_FEATURES))
    bends = np.sqrt((cuts + random.normal(0, 0.7, _RANDOM_FEATURES)) ** 2 + 0.1)  # a rounded |z|
    powers = plain[:, left] * plain[:, right], queue.astype(float) ** 3
    return standardised(inputs, *powers, np.sign(queue), np.sign(free), bends)


def _most_visited(moves: Experience) -> Experience:
    _, origin = _distinct(moves.before)
    ranks = np.argsort(np.argsort(-np.bincount(origin, moves.times), kind="stable"))
    return Experience._make(part[ranks[origin] < _MOST_STATES] for part in moves)


def _merged(moves: Experience) -> Experience:
    first, numbers = _distinct(np.hstack([moves.before, moves.after]))
    sums = (np.bincount(numbers, part).astype(float) for part in moves[2:])
    return Experience(moves.before[first], moves.after[first], *sums)


def _keys(rows: Counts) -> Indices:
    """A 64-bit hash of each row. It is linear, so the key of a sum is the sum of the keys."""
    return np.einsum("ij,j->i", rows, np.random.default_rng(0).integers(2**63, size=rows.shape[1]))


def _distinct(rows: Counts) -> tuple[Indices, Indices]:
    """Where to find each distinct row, in the order of their keys, and which each row is."""
    keys, numbers = np.unique(_keys(rows), return_inverse=True)
    places = np.empty(len(keys), np.intp)
    places[numbers] = np.arange(len(rows))
    return places, numbers


def _counted(layout: Layout) -> Indices:
    quantities = Quantity.QUEUE, Quantity.BUSY, Quantity.PERIOD
    return np.concatenate([layout.columns(quantity) for quantity in quantities])


def _changes(layout: Layout) -> Counts:
    """What each action adds to the counts."""
    class_indices, classes = layout.scenario.skills.class_index, len(layout.scenario.classes)
    changes = np.zeros((layout.actions, len(_counted(layout))), np.int32)
    skills = np.arange(len(class_indices))
    changes[skills, class_indices], changes[skills, classes + skills] = -1, 1
    return changes


def _states(counts: Counts, layout: Layout) -> States:
    classes, skills = len(layout.scenario.classes), len(layout.scenario.skills.class_index)
    queue, busy, period = np.split(counts.astype(np.intp), [classes, classes + skills], axis=1)
    return States(queue, busy, np.zeros(queue.shape), period.sum(axis=1))
