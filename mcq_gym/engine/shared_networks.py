"""A network that is shared by the skills' rows, as a rule and as a function of given rows."""

import itertools
from collections.abc import Sequence

import numpy as np
from numba.core import types

from mcq_gym.engine import state
from mcq_gym.engine.jit import entry_point, load
from mcq_gym.engine.networks import MAX_WIDTH, Dense, layered_arrays, run_dense
from mcq_gym.engine.skill_rows import WIDTH
from mcq_gym.engine.tables import CompiledRule
from mcq_gym.engine.views import rule_at
from mcq_gym.errors import InputError
from mcq_gym.numeric import Indices, Singles

_NONE = np.zeros(0, np.float32)


def shared_rule(layers: Sequence[Dense], row_tables: Singles = _NONE) -> CompiledRule:
    """The start whose row has the highest output. With idling, it holds if none is above 0.

    Without a scenario's `row_tables` it serves only `row_outputs`.
    """
    widths = [WIDTH, *(layer.bias.size for layer in layers)]
    shapes = [layer.weight.shape[::-1] for layer in layers]
    flat = all(layer.bias.ndim == 1 for layer in layers)
    if widths[-1] != 1 or shapes != list(itertools.pairwise(widths)) or not flat:
        raise InputError(f"the layers do not lead from a row's {WIDTH} columns to one number.")
    if max(widths) > MAX_WIDTH:
        raise InputError(f"the engine runs layers of up to {MAX_WIDTH} units.")
    arrays = layered_arrays(_NONE, _NONE, layers)
    return CompiledRule(state.BY_ROWS, None, by_class=False, row_tables=row_tables, **arrays)


@entry_point
def _run_on_rows(policy: Indices, rows: Singles, scratch: Singles, outputs: Singles) -> None:
    rule = rule_at(policy, 0, True)
    for place in range(len(rows)):
        for column in range(WIDTH):
            scratch[column] = rows[place, column]
        outputs[place] = scratch[run_dense(rule, scratch)]


def row_outputs(rule: CompiledRule, rows: Singles) -> Singles:
    """The network's number for each row, along the last axis."""
    singles = types.float32[::1]
    load(_run_on_rows, types.int64[::1], types.float32[:, ::1], singles, singles)
    flat = np.array(rows.reshape(-1, WIDTH), np.float32, order="C")
    outputs = np.zeros(len(flat), np.float32)
    _run_on_rows(rule.bundle.addresses, flat, np.zeros(2 * MAX_WIDTH, np.float32), outputs)
    return outputs.reshape(rows.shape[:-1])
