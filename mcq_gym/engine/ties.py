"""Keeping times simultaneous that are equal as typed, such as 3 × 0.1 and 0.3.

Typed times are fractions, so their sums lie on a grid of 1 / `ticks`. A time within rounding of
the grid is moved onto it, which also stops errors from adding up over a run. Where an arrival has
left the grid, as after a change of rate, the next events tie if they agree to within rounding.
Only fixed times and samples can tie at all, so other scenarios have neither.
"""

import math
from fractions import Fraction

import numpy as np

from mcq_gym.engine.jit import inlined
from mcq_gym.engine.state import System
from mcq_gym.model.distributions import Deterministic, Distribution, Empirical
from mcq_gym.model.scenario import Scenario
from mcq_gym.numeric import Floats

ROUNDING = 2e-14  # some hundred ulps, as a change of rate multiplies the error of a time

_LARGEST_DENOMINATOR = 10**6
_FINEST_GRID = 10**12
_MOST_VALUES, _MOST_FRACTIONS = 1024, 64  # a longer sample has shown its decimals by then


def _atoms(times: Distribution | None) -> Floats:
    if isinstance(times, Empirical):
        return np.array(times.values[:: len(times.values) // _MOST_VALUES + 1])
    return np.array([times.mean] if isinstance(times, Deterministic) else [])


def grid_of(scenario: Scenario) -> tuple[float, float]:
    """`ticks`, or 0 for no grid, and the factor on an event's time within which others tie."""
    gaps, others = [], []
    for class_index, c in enumerate(scenario.classes):
        if len(shape := _atoms(c.interarrival)):
            rates = np.unique(scenario.arrival_rates[:, class_index])
            gaps.append(np.outer(shape / c.interarrival.mean, 1 / rates[rates > 0]).ravel())
        if len(work := _atoms(c.service)):
            speeds = np.unique(scenario.skills.speed[scenario.skills.class_index == class_index])
            others.append(np.outer(work, 1 / speeds).ravel())
        if len(patience := _atoms(c.patience)):
            others.append(patience)
    if not gaps and not others:
        return 0.0, 1.0
    ticks = _common_denominator(np.concatenate([[scenario.period or 1], *gaps, *others]))
    # In the paper's queue, the events that follow from a continuous arrival time never meet.
    return ticks, 1 + ROUNDING * (bool(gaps) or not scenario.is_plain)


def _common_denominator(values: Floats) -> float:
    """Of those values that are simple fractions."""
    ticks = 1
    for _ in range(_MOST_FRACTIONS):
        with np.errstate(all="ignore"):
            values = values[np.abs(np.rint(values * ticks) / ticks - values) > ROUNDING * values]
        if not len(values):
            break
        value, values = float(values[0]), values[1:]
        decade = 10 ** max(0, -math.floor(math.log10(value)) - 2)  # for a unit that is too long
        fraction = Fraction(value * decade).limit_denominator(_LARGEST_DENOMINATOR) / decade
        finer = math.lcm(ticks, fraction.denominator)
        if abs(fraction - value) <= ROUNDING / 20 * value and finer <= _FINEST_GRID:
            ticks = finer
    return float(ticks)


@inlined
def as_typed(s: System, time: float) -> float:
    ticks = s.setup.ticks
    if ticks > 0:
        on_grid = np.rint(time * ticks) / ticks
        if abs(on_grid - time) <= ROUNDING * time:
            return on_grid
    return time
