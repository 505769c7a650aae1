"""Direct search over a network's last layer, on the cost itself.

One choice moves the cost too little for its effect to be seen through the noise of later ones.
So each generation tries whole policies: pairs that differ from the centre in opposite directions,
run on the same customers inside the engine (antithetic evolution strategies). With θ the centre,
ε a pair's random change and J a run's cost,

    θ ← θ + step · mean of ε · (J(θ − ε) − J(θ + ε)),

where the differences of J are clipped, and scaled to a mean square of 1.
"""

import itertools

import numpy as np

from mcq_gym.agents.network import Network, NetworkAgent, own_features
from mcq_gym.learning.imitation import ChoiceSample, useless_entries
from mcq_gym.learning.plan import GROUPS, PAIRS, TrainingPlan
from mcq_gym.measurement.harness import group_costs
from mcq_gym.measurement.workers import Workers
from mcq_gym.model.layout import Layout, Quantity
from mcq_gym.numeric import Floats, Indices
from mcq_gym.policies.tuning.families import flattens

_RIDGE = 0.1  # or directions in which the sample hardly varies would get huge weights
_HIDDEN_SHARE = 0.5  # an action's own terms hold most of the gain, so they are tried harder
_FIRST_STEP, _LAST_STEP = 0.6, 0.15  # far at first, and then with less noise
_MEMORY = 0.25  # the share of all generations that the average looks back over, in the end
_WORST_COST = 1e200  # stands in for infinity, so that differences are numbers

_BURST_CLASSES = 2  # only the most patient can pile up
_PILES = 0.25, 1, 4, 16  # in mean service times' worth of the class's arrivals
_OTHERS_QUEUES = 0.2, 0.5  # as shares of what they reach when nobody serves them


def last_layer(network: Network) -> Floats:
    """A row for each action: its bias, its own weights and those of the hidden units."""
    return np.column_stack([network.bias, network.own_weight, network.out_weight]).astype(float)


def with_last_layer(network: Network, layer: Floats) -> Network:
    own = 1 + network.own_weight.shape[1]
    bias, own_weight, out_weight = np.split(layer.astype(np.float32), [1, own], axis=1)
    return network._replace(bias=bias[:, 0], own_weight=own_weight, out_weight=out_weight)


def directions_for(network: Network, choices: ChoiceSample, layout: Layout) -> Floats:
    """For each action, a matrix that turns white noise into a change of its row.

    Queue, wait and their logarithms nearly repeat each other, so noise on the weights themselves
    would try the same few changes over and over. These move the score in uncorrelated ways.
    """
    own, hidden = network.inputs(choices.observations, layout)
    own = own * ~np.tile(useless_entries(layout), 2)[own_features(layout)]
    actions, width = last_layer(network).shape
    emphasis = np.repeat([1, _HIDDEN_SHARE], [own.shape[2], hidden.shape[1]])
    matrices = np.zeros((actions, width, width))
    for action in np.flatnonzero(choices.masks.any(axis=0)):
        inputs = np.column_stack([own[:, action], hidden]).astype(float)
        seen = inputs[choices.masks[:, action]]
        spread = np.maximum(seen.std(axis=0), inputs.std(axis=0) / 2)
        scale = np.divide(emphasis, spread, out=np.zeros(width - 1), where=spread > 1e-4)
        standard = (seen - seen.mean(axis=0)) * scale
        variances, axes = np.linalg.eigh(standard.T @ standard / len(seen))
        slopes = scale[:, None] * axes / np.sqrt(variances + _RIDGE) / np.sqrt(own.shape[2])
        matrices[action, 0] = [1, *(-seen.mean(axis=0) @ slopes)]
        matrices[action, 1:, 1:] = slopes
    return matrices


def bursts(network: Network, choices: ChoiceSample, layout: Layout) -> list[Network]:
    """Variants that let one class j pile up, and then clear it. No small change leads to these.

    Class j goes first while Q_j / pile + Σ Q_i / q_i ≥ 1, summed over the other classes, and last
    otherwise. Once a burst begins the others' queues grow past q_i, which keeps it going. It pays
    only where a holding cost flattens, so that a long queue now and then beats a steady one.
    """
    scenario, queues = layout.scenario, layout.columns(Quantity.QUEUE)
    class_indices = np.flatnonzero(~scenario.urgent & scenario.arrival_rates.any(axis=0))
    can_pay = any(flattens(scenario, class_index) for class_index in range(len(scenario.classes)))
    if len(class_indices) < 2 or not (can_pay and layout.sees_queues):
        return []
    patiences = [scenario.classes[class_index].patience for class_index in class_indices.tolist()]
    medians = [np.inf if each is None else float(each.inverse_survival(0.5)) for each in patiences]
    # It must outweigh the network's own scores within a tenth of the way to the threshold.
    force = 10 * (1 + np.ptp(network.scores(choices.observations, layout), axis=1).mean())
    variants = []
    for class_index in class_indices[np.argsort(medians)[::-1][:_BURST_CLASSES]]:
        lifted = np.zeros(layout.actions, np.float32)
        lifted[np.flatnonzero(scenario.skills.class_index == class_index)] = force
        lowered = lifted + force * (np.arange(layout.actions) == layout.hold)
        for pile, others in itertools.product(_PILES, _OTHERS_QUEUES):
            unit = np.zeros(2 * layout.size, np.float32)
            unit[queues[class_indices]] = 1 / others
            unit[queues[class_index]] = layout.scales[queues[class_index]] / (
                pile * scenario.loads[:, class_index].mean()
            )
            variants.append(
                network._replace(
                    hidden_weight=np.vstack([network.hidden_weight, unit]),
                    hidden_bias=np.append(network.hidden_bias, np.float32(0)),
                    out_weight=np.column_stack([network.out_weight, lifted]),
                    bias=(network.bias - lowered).astype(np.float32),
                )
            )
    return variants


class Search:
    """Trials lie around `centre`. Its running `average` is less noisy, and is what is validated.

    Scores have no scale, so the trials keep one size and the centre grows or shrinks instead.
    """

    def __init__(
        self, plan: TrainingPlan, start: Network, choices: ChoiceSample, workers: Workers
    ) -> None:
        self._plan, self._start, self._workers = plan, start, workers
        self._directions = directions_for(start, choices, plan.layout)
        self.centre = self.average = last_layer(start)

    def network(self) -> Network:
        return with_last_layer(self._start, self.average)

    def advance(self, generation: int, loss: float, random: np.random.Generator) -> None:
        """One generation, whose trials should cost about `loss` more than the centre does."""
        noise = random.standard_normal((PAIRS, *self.centre.shape))
        changes = np.einsum("cij,pcj->pci", self._directions, noise)
        groups = [
            [*(self.centre + part), *(self.centre - part), self.centre]
            for part in np.split(changes, GROUPS)
        ]
        costs = self._costs(groups, random.integers(2**63, size=GROUPS))
        plus, minus = np.split(costs[:, :-1], 2, axis=1)
        too_mild = np.median((plus + minus) / 2 - costs[:, -1:]) < loss

        gains, done = (minus - plus).ravel(), generation / self._plan.generations
        if gains.any():
            # A starved class makes a few differences huge, and they would drown all the rest.
            weights = np.clip(gains / (3 * np.median(np.abs(gains[gains != 0]))), -1, 1)
            move = np.tensordot(weights / np.sqrt(np.mean(weights**2)), changes, 1) / PAIRS
            self.centre = self.centre + (_FIRST_STEP + done * (_LAST_STEP - _FIRST_STEP)) * move
        # Steps of a half at first find the right size within a few generations, and 3% keeps it.
        self.centre = self.centre * (1.03 + 2 / (4 + generation)) ** (-1 if too_mild else 1)
        memory = max(1, _MEMORY * min(self._plan.generations, 2 * generation))
        self.average = self.average + (self.centre - self.average) / memory

    def _costs(self, groups: list[list[Floats]], seeds: Indices) -> Floats:
        plan = self._plan
        agents = [
            [
                NetworkAgent(
                    "trial", plan.scenario, plan.observe, with_last_layer(self._start, each)
                )
                for each in group
            ]
            for group in groups
        ]
        costs = group_costs(agents, seeds, plan.search, self._workers, long_run=True)
        return np.minimum(costs, _WORST_COST)
