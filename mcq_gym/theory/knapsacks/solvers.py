"""Knapsacks: 0-1, fractional, and the fractional 0-1 kind that the best fixed order solves.

K items have weights w_k and values V_k, and the capacity is W. The fractional knapsack is greedy by
V_k / w_k. The others use a table over whole capacities, or for real weights `packing.Packing`.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from mcq_gym.errors import InputError, number, shown
from mcq_gym.numeric import Flags, Floats
from mcq_gym.theory.knapsacks.packing import Cost, Packing, fill

Value = float | Callable[[float], float]

MAX_ITEMS = 10_000
# Larger problems, and real weights, go to the sparse form of the same recursion.
_MAX_CELLS, _MAX_UPDATES = 10**8, 5 * 10**9  # 100 MB for tracing back, and some seconds
_MAX_SPARSE_ITEMS, _MAX_SPARSE_CELLS = 2_000, 2 * 10**7  # some seconds, and half a gigabyte


@dataclass(frozen=True, eq=False)
class Knapsack:
    """A best packing.

    Attributes:
        value: Its total value.
        amounts: y, the weight packed of each item.
        shares: The share packed of each item, from 0 to 1.
    """

    value: float
    amounts: Floats
    shares: Floats


def fractional_knapsack(
    values: Iterable[float], weights: Iterable[float], capacity: float
) -> Knapsack:
    """Pack any share of each item, for that share of its value. Ties go to the earlier item.

    Example:
        >>> import mcq_gym
        >>> mcq_gym.fractional_knapsack(values=[6, 4], weights=[3, 4], capacity=5).value
        8.0
    """
    worth, sizes, capacity = _checked(values, weights, capacity)
    whole = _whole_values(worth, sizes, functions=False)
    with np.errstate(all="ignore"):
        order = np.argsort(-whole / sizes, kind="stable")
    amounts = fill(np.where(whole > 0, sizes, 0), capacity, order)
    return _result(worth, whole, sizes, amounts)


def zero_one_knapsack(
    values: Iterable[float], weights: Iterable[float], capacity: float
) -> Knapsack:
    """Pack each item whole or not at all. Whole-number weights take O(KW) for K items.

    Example:
        >>> import mcq_gym
        >>> mcq_gym.zero_one_knapsack(values=[6, 4], weights=[3, 4], capacity=5).value
        6.0
    """
    worth, sizes, capacity = _checked(values, weights, capacity)
    return _pack(worth, _whole_values(worth, sizes, functions=False), sizes, capacity, False)


def fractional_zero_one_knapsack(
    values: Iterable[Value], weights: Iterable[float], capacity: float
) -> Knapsack:
    """Maximise Σ V_k(y_k) over Σ y_k ≤ W and 0 ≤ y_k ≤ w_k, with at most one item divided.

    Each value is a nondecreasing function V_k of the weight packed, with V_k(0) = 0, or a number
    for an item worth that much whole and a part in proportion. Whole-number weights and capacity
    take O(K²W).

    Example:
        >>> import mcq_gym
        >>> values = [lambda packed: packed**2, 4]
        >>> mcq_gym.fractional_zero_one_knapsack(values, weights=[3, 4], capacity=5).value
        11.0
    """
    worth, sizes, capacity = _checked(values, weights, capacity)
    return _pack(worth, _whole_values(worth, sizes, functions=True), sizes, capacity, True)


def _checked(
    values: Iterable[Value], weights: Iterable[float], capacity: float
) -> tuple[list[Value], Floats, float]:
    for name, given in (("values", values), ("weights", weights)):
        if not isinstance(given, Iterable) or isinstance(given, str | dict):
            raise InputError(f"{name} must be a list with one entry an item, got {shown(given)}.")
    values, weights = list(values), list(weights)
    if len(values) != len(weights):
        raise InputError(f"values lists {len(values)} items, but weights lists {len(weights)}.")
    if len(values) > MAX_ITEMS:
        raise InputError(f"a knapsack has at most {MAX_ITEMS:,} items, got {len(values):,}.")
    sizes = np.array([number(f"weights[{k}]", w, at_least=0) for k, w in enumerate(weights)])
    return values, sizes, number("capacity", capacity, at_least=0)


def _whole_values(values: list[Value], weights: Floats, *, functions: bool) -> Floats:
    whole = np.empty(len(values))
    for k, value in enumerate(values):
        if functions and callable(value):
            if value(0.0) != 0:
                raise InputError(f"values[{k}] must be 0 for nothing packed, got {value(0.0)}.")
            whole[k] = _value_of(k, value, weights[k], np.linspace(0, weights[k], 17))[-1]
        else:
            whole[k] = number(f"values[{k}]", value)
    return whole


def _value_of(k: int, value: Value, weight: float, amounts: Floats) -> Floats:
    if not callable(value):
        return value * (amounts / weight)
    points, places = np.unique(amounts, return_inverse=True)
    worth = np.array([value(y) for y in points.tolist()], dtype=float)
    if not np.isfinite(worth).all() or (np.diff(worth) < -1e-12 * np.abs(worth[1:])).any():
        raise InputError(f"values[{k}] must be finite, and never fall as more is packed.")
    return worth[places].reshape(np.shape(amounts))


def _result(values: list[Value], whole: Floats, weights: Floats, amounts: Floats) -> Knapsack:
    shares = np.divide(amounts, weights, out=(whole > 0) * 1.0, where=weights > 0)
    total = whole[shares == 1].sum()
    for k in np.flatnonzero((shares > 0) & (shares < 1)).tolist():
        total += _value_of(k, values[k], weights[k], amounts[k : k + 1])[0]
    return Knapsack(float(total), amounts, shares)


def _pack(
    values: list[Value], whole: Floats, weights: Floats, capacity: float, divisible: bool
) -> Knapsack:
    amounts = np.where(whole > 0, weights, 0.0)
    if amounts.sum() <= capacity:
        return _result(values, whole, weights, amounts)
    items = np.flatnonzero(amounts).tolist()

    def part(k: int) -> Cost:
        if divisible:
            return lambda y: _value_of(k, values[k], weights[k], y)
        return lambda y: whole[k] * (y >= weights[k])

    parts, sizes = [part(k) for k in items], weights[items]
    cells = len(items) * (capacity + 1)
    small = cells <= _MAX_CELLS and cells * (len(items) if divisible else 1) <= _MAX_UPDATES
    if small and (sizes % 1 == 0).all() and (capacity % 1 == 0 or not divisible):
        amounts[items] = _by_table(whole[items], sizes, int(capacity), parts if divisible else [])
    else:
        packed = _by_packings(whole[items], sizes, capacity, parts)
        amounts[items] = packed if divisible else np.where(packed == sizes, sizes, 0)
    return _result(values, whole, weights, amounts)


def _by_table(whole: Floats, weights: Floats, capacity: int, parts: Sequence[Cost]) -> Floats:
    """For each choice l of the divided item, or none, the 0-1 recursion over the others:

    M[k, w] = max(M[k − 1, w], V_k(w_k) + M[k − 1, w − w_k]),

    from M[0, w] = V_l(w) for w < w_l and −∞ past it, or from 0 if no item is divided.
    """
    sizes = np.minimum(weights, capacity + 1).astype(int).tolist()

    def best_value(divided: int | None, took: Flags | None = None) -> float:
        row = np.zeros(capacity + 1)
        if divided is not None:
            row[: sizes[divided]] = parts[divided](np.arange(float(sizes[divided])))
            row[sizes[divided] :] = -np.inf
        for k, size in enumerate(sizes):
            if k != divided:
                with_item = row[: len(row) - size] + whole[k]
                if took is not None:
                    took[k, size:] = with_item > row[size:]
                np.maximum(row[size:], with_item, out=row[size:])
        return float(row[-1])

    choices: list[int | None] = [None, *range(len(parts))]
    divided = max(choices, key=best_value) if parts else None
    took = np.zeros((len(sizes), capacity + 1), dtype=bool)
    best_value(divided, took)
    amounts, room = np.zeros(len(sizes)), capacity
    for k in reversed(range(len(sizes))):
        if took[k, room]:
            amounts[k] = sizes[k]
            room -= sizes[k]
    if divided is not None:
        amounts[divided] = room
    return amounts


def _by_packings(whole: Floats, weights: Floats, capacity: float, parts: Sequence[Cost]) -> Floats:
    def forgone(value: float, part: Cost) -> Cost:
        return lambda y: value - part(np.asarray(y))

    if len(parts) <= _MAX_SPARSE_ITEMS:
        costs = [forgone(value, part) for value, part in zip(whole, parts, strict=True)]
        limit = _MAX_SPARSE_CELLS // len(parts)
        packing = Packing(costs, weights, capacity, limit, approximate=False)
        if not packing.outgrown:
            return packing.amounts
    raise InputError(
        "this knapsack is too large to solve exactly. Round the weights and the capacity to "
        "smaller whole numbers, or use fewer items."
    )
