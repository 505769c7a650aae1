"""What the paper's rules need in both the fluid model and the simulation."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from mcq_gym.errors import InputError, shown, unknown
from mcq_gym.model.fields import is_listing
from mcq_gym.model.scenario import Scenario
from mcq_gym.numeric import Floats

PAPER_RULES = ("target", "gcmuh", "priority", "hybrid", "cmu-theta")

ClassList = Sequence[str | int] | str


def class_numbers(scenario: Scenario, listed: ClassList) -> list[int]:
    """The places of classes given by name or number, or as names with commas between."""
    names = scenario.class_names
    if isinstance(listed, str):
        listed = [listed] if listed in names else [part.strip() for part in listed.split(",")]
    if not is_listing(listed):
        raise InputError(f"classes go in a list of names or numbers, got {shown(listed)}.")
    numbers = []
    for item in listed:
        if np.issubdtype(type(item), np.integer) and 0 <= int(item) < len(names):
            numbers.append(int(item))
        elif item in names:
            numbers.append(names.index(str(item)))
        else:
            raise unknown("class", item, names)
        if numbers[-1] in numbers[:-1]:
            raise InputError(f"class {shown(names[numbers[-1]])} is listed twice.")
    return numbers


def order_by(indices: ArrayLike) -> list[int]:
    """The classes from the highest index down. Rounding does not split a tie."""
    rounded = [-float(f"{index:.11e}") for index in np.asarray(indices, dtype=float)]
    return np.argsort(rounded, kind="stable").tolist()


def cmu_indices(scenario: Scenario) -> Floats:
    """(c + θγ) μ by class, for linear holding costs, where θ is 1 over the mean patience."""
    indices = np.full(len(scenario.classes), np.inf)
    for i, c in enumerate(scenario.classes):
        if c.holding_cost.curvature == "linear":
            leaving = c.abandon_penalty * c.patience.rate if c.patience else 0.0
            indices[i] = (float(c.holding_cost.slope(1.0)) + leaving) * c.service.rate
        elif not c.urgent:
            raise InputError(
                f"cmu needs linear holding costs, and that of class {shown(c.name)} is not. "
                "Use gcmu, which extends it."
            )
    return indices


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
