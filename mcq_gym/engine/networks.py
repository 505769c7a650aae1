"""Neural networks inside the engine: how their weights are laid out, and how they are run."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Polynomial

from mcq_gym.engine import state
from mcq_gym.engine.intrinsics import (
    LANES,
    WIDE_LANES,
    affine_block,
    i64,
    odd_fraction,
    split_affine_block,
    u64,
    wide_affine_block,
)
from mcq_gym.engine.jit import inlined, kernel
from mcq_gym.engine.lanes import after, lanewise
from mcq_gym.engine.observation import observe
from mcq_gym.engine.state import Array, Rule, System
from mcq_gym.engine.views import Stored, aligned, blank
from mcq_gym.model.layout import Layout
from mcq_gym.numeric import Singles

MAX_HIDDEN = 256  # in the trainer's network
MAX_WIDTH = 512  # of a hidden layer in a plain one
ACTIVATIONS = ("identity", "relu", "tanh")
_RELU, _TANH = 1, 2


class Dense(NamedTuple):
    """activation(weight · inputs + bias), with one of `ACTIVATIONS`."""

    weight: Singles
    bias: Singles
    activation: str


def _tanh_fraction(depth: int) -> tuple[Polynomial, Polynomial]:
    """tanh(x) / x = 1 / (1 + x² / (3 + x² / (5 + …))), as two polynomials in x² (Lambert)."""
    top, bottom = Polynomial([1]), Polynomial([2 * depth - 1])
    for odd in range(2 * depth - 3, 0, -2):
        top, bottom = bottom, odd * bottom + Polynomial([0, 1]) * top
    return top / bottom.coef[0], bottom / bottom.coef[0]


# With these, the error is that of float32 itself. The C library's tanh does not vectorise.
_TANH_TOP, _TANH_BOTTOM = (p.coef[::-1].tolist() for p in _tanh_fraction(15))
_tanh_block = odd_fraction(_TANH_TOP, _TANH_BOTTOM, reach=8.0)
_relu_block = lanewise(LANES, lambda x: x.at_least(0.0))


def scratch_length(layout: Layout) -> int:
    """Room for the inputs and outputs of any kind of network, and for what a skill's row counts."""
    inputs = layout.size if layout.blocks else 0
    counts = len(layout.scenario.classes) + len(layout.scenario.pool_names)
    return 2 * (max(inputs + MAX_HIDDEN, MAX_WIDTH) + layout.actions + LANES) + counts


def _packed(weight: Singles, bias: Singles, *, wide: bool) -> Singles:
    """A layer as the affine blocks read it: wide ones while they fit, and then narrow ones."""
    rows = np.zeros((-(-len(bias) // LANES) * LANES, 1 + weight.shape[1]), np.float32)
    rows[: len(bias), 0], rows[: len(bias), 1:] = bias, weight
    split = len(rows) // WIDE_LANES * WIDE_LANES * wide
    parts = zip(np.split(rows, [split]), (WIDE_LANES, LANES), strict=True)
    blocks = (part.reshape(-1, lanes, rows.shape[1]).transpose(0, 2, 1) for part, lanes in parts)
    return np.concatenate([block.ravel() for block in blocks])


def scored_arrays(layout: Layout, parts: Sequence[Singles]) -> dict[str, Stored]:
    """The weights of an `agents.network.Network`, in the order that `_run_scored` reads them."""
    offsets, hidden_weight, hidden_bias, own_weight, out_weight, bias = parts
    layers = _packed(hidden_weight, hidden_bias, wide=False), _packed(out_weight, bias, wide=False)
    weights = aligned(np.concatenate([*layers, own_weight.ravel(), offsets], dtype=np.float32))
    return {"weights": weights, "columns": layout.own_columns.astype(np.uint32, order="C")}


def layered_arrays(mean: Singles, spread: Singles, layers: Sequence[Dense]) -> dict[str, Stored]:
    """The weights of a plain network, in the order that `_run_layers` reads them."""
    shapes = blank(Rule, "layers", len(layers))
    for place, (weight, bias, activation) in enumerate(layers):
        padded = -(-len(bias) // LANES) * LANES
        shapes[place] = weight.shape[1], padded, ACTIVATIONS.index(activation)
    packed = [_packed(layer.weight, layer.bias, wide=True) for layer in layers]
    weights = aligned(np.concatenate([*packed, mean, spread], dtype=np.float32))
    return {"weights": weights, "layers": shapes}


@inlined
def score_actions(s: System, rule: Rule) -> int:
    """Returns where the scores begin in `s.features`."""
    observe(s)
    return _run_scored(s, rule) if rule.header.method == state.BY_NETWORK else _run_layers(s, rule)


@inlined
def _run_scored(s: System, rule: Rule) -> int:
    size, hidden, actions = len(s.observation), int(rule.header.hidden), len(s.mask)
    features, logs = s.features, s.features[size:]
    units = logs[size:]
    scores, weights = units[hidden:], rule.weights
    offsets = weights[len(weights) - size :]
    for j in range(size):
        at = u64(j)
        features[at] = s.observation[at]
        logs[at] = np.log(s.observation[at] + offsets[at])
    for unit in range(0, hidden, LANES):
        affine_block(features, 2 * size, weights, units[unit:])
        weights = weights[(2 * size + 1) * LANES :]
    _rectify(units, hidden)
    for action in range(0, actions, LANES):
        affine_block(units, hidden, weights, scores[action:])
        weights = weights[(hidden + 1) * LANES :]
    return 2 * size + hidden


@inlined
def with_own_terms(s: System, rule: Rule, action: int, score: float) -> float:
    """The rest of `_run_scored`, which is worth doing only for an action that may be taken."""
    size, views = len(s.observation), i64(rule.header.views)
    first = len(rule.weights) - size - 2 * views * (len(s.mask) - action)
    for view in range(views):
        own = rule.columns[u64(action * views + view)]
        score += rule.weights[u64(first + view)] * s.features[own]
        score += rule.weights[u64(first + views + view)] * s.features[u64(size + own)]
    return score


@kernel
def _run_layers(s: System, rule: Rule) -> int:
    size, values, clip = len(s.observation), s.features, rule.header.clip
    means = rule.weights[len(rule.weights) - 2 * size :]
    for j in range(size):
        values[j] = min(max((s.observation[j] - means[j]) / means[u64(size + j)], -clip), clip)
    return run_dense(rule, values)


@inlined
def run_dense(rule: Rule, scratch: Array[float]) -> int:
    """Run the rule's layers on the inputs that begin `scratch`. Returns where the outputs begin."""
    half = len(scratch) // 2
    values, sums, weights = scratch, after(scratch, half), rule.weights
    for layer in rule.layers:
        inputs, outputs, done = int(layer.inputs), int(layer.outputs), 0
        while done < outputs:
            block = after(weights, done * (inputs + 1))
            if outputs - done >= WIDE_LANES:
                wide_affine_block(values, inputs, block, after(sums, done))
                done += WIDE_LANES
            else:
                split_affine_block(values, inputs, block, after(sums, done))
                done += LANES
        weights = after(weights, outputs * (inputs + 1))
        if layer.activation == _RELU:
            _rectify(sums, outputs)
        elif layer.activation == _TANH:
            for j in range(0, outputs, LANES):
                _tanh_block(sums[j:])
        values, sums = sums, values
    return len(rule.layers) % 2 * half


@inlined
def _rectify(values: Array[float], count: int) -> None:
    for j in range(0, count, LANES):
        block = after(values, j)
        _relu_block(block, (block,))
