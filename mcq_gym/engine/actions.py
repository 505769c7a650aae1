"""Checking what an agent does: an action at each choice, or numbers by skill at intervals."""

import numpy as np
from numpy.typing import NDArray

from mcq_gym.errors import InputError, number, shown
from mcq_gym.model.scenario import Scenario
from mcq_gym.numeric import Floats

CONTROLS = ("dispatch", "allocation", "priority")

_ROUNDING = 1e-5  # a squashed or rescaled float32 action can pass its bound by a few ulps
_STEPS_PER_TIME_SCALE = 4  # a queue changes little within a step, and a default episode has 400
_FEWEST_STEPS_PER_DAY = 20


def checked_interval(
    scenario: Scenario, interval: float | None, control: str = "allocation"
) -> float:
    """The time for which an action stands, or the default of this control."""
    if interval is not None:
        return number("interval", interval, above=0)
    return _priority_interval(scenario) if control == "priority" else _allocation_interval(scenario)


def _allocation_interval(scenario: Scenario) -> float:
    """A fifth of the average customer's service."""
    rate, work = (
        scenario.arrival_rates.sum(),
        (scenario.arrival_rates * scenario.service_times).sum(),
    )
    return float(work / rate if rate else scenario.time_scale) / 5


def _priority_interval(scenario: Scenario) -> float:
    """About a quarter of the time scale, so that one discount suits every scenario.

    With a schedule, a whole number of steps fills a period, or else the cycle.
    """
    wanted = scenario.time_scale / _STEPS_PER_TIME_SCALE
    if not (scenario.period and scenario.cycle):
        return wanted
    if scenario.closes is not False:
        wanted = min(wanted, scenario.cycle / _FEWEST_STEPS_PER_DAY)
    for span in (scenario.period, scenario.cycle):
        if span >= wanted:
            return span / round(span / wanted)
    return wanted


def _as_array(
    actions: object, shape: tuple[int, ...], kinds: str, wanted: str
) -> NDArray[np.integer]:
    try:
        array = np.asarray(actions)
    except (ValueError, TypeError, RuntimeError):
        array = np.array(None)
    if array.dtype.kind not in kinds:
        raise InputError(f"an action must be {wanted}, got {shown(actions)}.")
    if array.shape != shape:
        raise InputError(f"expected actions of shape {shape}, got {array.shape}.")
    return array


def checked_actions(actions: object, shape: tuple[int, ...], count: int) -> NDArray[np.integer]:
    """`actions` as an array of numbers below `count`."""
    wanted = f"a whole number from 0 to {count - 1}"
    array = _as_array(actions, shape, "iu", wanted)
    # `argmin` and `argmax` cost a fraction of what `min` and `max` do.
    if array.size and not 0 <= array.item(array.argmin()) <= array.item(array.argmax()) < count:
        raise InputError(
            f"an action must be {wanted}, got {array[(array < 0) | (array >= count)][0]}."
        )
    return array


def checked_box(actions: object, batch: tuple[int, ...], scenario: Scenario) -> Floats:
    """`actions` as an array of numbers from −1 to 1, of shape `batch` + one for each skill."""
    each = "skill" if scenario.has_skills else "class"
    return checked_numbers(actions, (*batch, len(scenario.skills.pool)), each)


def checked_numbers(actions: object, shape: tuple[int, ...], each: str) -> Floats:
    wanted = f"a number from −1 to 1 for each {each}"
    array = _as_array(actions, shape, "fiu", wanted).astype(float)
    outside = ~(np.abs(array) <= 1 + _ROUNDING)
    if outside.any():
        raise InputError(f"an action must be {wanted}, got {array[outside][0]:g}.")
    return np.clip(array, -1, 1)


def shares_of(actions: Floats, scenario: Scenario) -> Floats:
    """Each skill's share of its pool: (a + 1) / Σ (a + 1), or equal ones if every a is −1."""
    weights = actions + 1
    for part in np.split(weights, np.flatnonzero(np.diff(scenario.skills.pool)) + 1, axis=-1):
        part += ~part.any(axis=-1, keepdims=True)
        part /= part.sum(axis=-1, keepdims=True)
    return weights
