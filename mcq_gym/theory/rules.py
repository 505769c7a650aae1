"""The cμ/θ index."""

import numpy as np

from mcq_gym.errors import InputError, shown
from mcq_gym.model.distributions import Floats
from mcq_gym.model.scenario import Scenario


def cmu_theta_indices(scenario: Scenario) -> Floats:
    """(c + θγ) μ / θ by class, for linear holding costs and exponential patience of rate θ.

    The index is infinite for an urgent class, which goes first anyway, and for one that never
    abandons (θ = 0).
    """
    indices = np.full(len(scenario.classes), np.inf)
    for i, c in enumerate(scenario.classes):
        if c.urgent:
            continue
        if c.holding_cost.curvature != "linear":
            raise InputError(
                f"cmu-theta needs linear holding costs, and that of class {shown(c.name)} is not. "
                "Use gcmuh, which extends it."
            )
        if c.patience is None:
            continue
        if c.patience.hazard_trend != "constant":
            raise InputError(
                f"cmu-theta needs exponential patience, and that of class {shown(c.name)} is "
                f"{c.patience.family}. Use gcmuh, which extends it."
            )
        slope = float(c.holding_cost.slope(1.0))
        indices[i] = (slope / c.patience.rate + c.abandon_penalty) * c.service.rate
    return indices
