"""Fitting the actor to a rule's choices."""

from typing import Any

import torch
from scipy.optimize import brentq
from torch import Tensor
from torch.nn.functional import cross_entropy

from mcq_gym.agents.base import Agent
from mcq_gym.learning.choices import Choices
from mcq_gym.learning.policy import ActorCritic

_ITERATIONS = 200
_MOST_NUMBERS = 1_000_000  # in the observations used
# The hidden layer costs more than the classes' own terms, which hold better far from the sample.
_OWN_PENALTY, _OUT_PENALTY = 1e-7, 1e-4
_CONFIDENCE = 0.9


def imitate(actor: ActorCritic, rule: Agent, choices: Choices) -> None:
    """Choose as `rule` does, with enough doubt left for PPO to explore."""
    every = -(-choices.observations.size // _MOST_NUMBERS)
    observations, masks = choices.observations[::every], choices.masks[::every]
    wanted = torch.tensor(rule.predict(observations, action_masks=masks)[0])
    features = actor.features(torch.tensor(observations))
    barred = torch.where(torch.tensor(masks), 0.0, -torch.inf)

    def fit(trained: list[Any]) -> None:
        optimizer = torch.optim.LBFGS(trained, max_iter=_ITERATIONS, line_search_fn="strong_wolfe")

        def loss() -> Tensor:
            optimizer.zero_grad()
            own = actor.own.square().sum() + actor.out.bias.square().sum()
            penalty = _OWN_PENALTY * own + _OUT_PENALTY * actor.out.weight.square().sum()
            total = cross_entropy(actor.scores(features) + barred, wanted) + penalty
            total.backward(inputs=trained)
            return total

        optimizer.step(loss)

    # The biases alone can copy a fixed order, and then hold in states that the sample lacks.
    last_layer = [actor.out.bias, actor.own, actor.out.weight]
    fit(last_layer[:1])
    if not torch.equal((actor.scores(features) + barred).argmax(dim=1), wanted):
        fit(last_layer)
    with torch.no_grad():
        scores = actor.scores(features)

        def excess(factor: float) -> float:
            chances = torch.softmax(factor * scores + barred, dim=1)
            return float(chances.amax(dim=1).mean()) - _CONFIDENCE

        factor = brentq(excess, 0, 1) if excess(1) > 0 else 1.0
        for parameter in last_layer:
            parameter *= factor
