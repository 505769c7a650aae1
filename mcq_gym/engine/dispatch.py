"""Choosing the class that a free server takes next. Ties go to the lowest class."""

from typing import Any

import numpy as np

from mcq_gym.engine import state
from mcq_gym.engine.intrinsics import LANES, affine_block, pick
from mcq_gym.engine.jit import inlined
from mcq_gym.engine.observation import head_wait, observe
from mcq_gym.engine.state import NO_CLASS
from mcq_gym.engine.variates import interpolate, uniform

WAIT_KNOTS = 4097


@inlined
def forced_class(s: Any) -> int:
    """The first urgent class with a queue, or else the first class with one."""
    chosen = 0
    for place in range(len(s.urgent_first) - 1, -1, -1):
        kind = s.urgent_first[place]
        chosen = pick(s.classes[kind].queue > 0, np.int64(kind), chosen)
    return chosen


@inlined
def longest_waiting(s: Any) -> int:
    chosen, longest = 0, -1.0
    for kind in range(len(s.classes)):
        wait = pick(s.classes[kind].queue > 0, head_wait(s, kind), -1.0)
        chosen, longest = pick(wait > longest, kind, chosen), max(wait, longest)
    return chosen


@inlined
def choose(s: Any, rule: Any) -> int:
    """The rule's class, or NO_CLASS if one of its tables is too small. No urgent customer waits."""
    method = rule.header.kind
    if method == state.BY_COUNTS:
        return _highest_in_tables(s, rule)
    if method == state.BY_WAIT:
        return longest_waiting(s)
    if method == state.BY_LOOKUP:
        return _look_up(s, rule)
    if method == state.BY_NETWORK:
        _run_layers(s, rule)
    chosen, highest = 0, -np.inf
    for place in range(s.setup.urgent_classes, len(s.urgent_first)):
        kind = s.urgent_first[place]
        if s.classes[kind].queue > 0:
            value = max(_priority(s, rule, kind), -1e308)
            chosen, highest = pick(value > highest, np.int64(kind), chosen), max(value, highest)
    return chosen


@inlined
def _table_of(s: Any, rule: Any, kind: int) -> Any:
    return rule.tables[np.uint64(s.clock.period * len(s.classes) + kind)]


@inlined
def _highest_in_tables(s: Any, rule: Any) -> int:
    chosen, highest = 0, -np.inf
    for place in range(s.setup.urgent_classes, len(s.urgent_first)):
        kind = s.urgent_first[place]
        group, table = s.classes[kind], _table_of(s, rule, kind)
        if group.busy >= table.busy_limit or group.queue >= table.queue_limit:
            return NO_CLASS
        cell = table.start + group.busy * table.busy_stride + group.queue * table.queue_stride
        value = rule.values[cell]
        better = (value > highest) & (group.queue > 0)
        chosen, highest = pick(better, np.int64(kind), chosen), pick(better, value, highest)
    return chosen


@inlined
def _look_up(s: Any, rule: Any) -> int:
    cell = np.int64(0)
    for kind in range(len(s.classes)):
        group, table = s.classes[kind], rule.tables[kind]
        cell += np.int64(min(group.busy, table.busy_limit) * table.busy_stride)
        cell += np.int64(min(group.queue, table.queue_limit) * table.queue_stride)
    chosen = int(rule.values[cell])
    return chosen if s.classes[chosen].queue > 0 else forced_class(s)


@inlined
def _priority(s: Any, rule: Any, kind: int) -> float:
    method = rule.header.kind
    if method == state.BY_NETWORK:
        return _score(s, rule, kind)
    if method == state.BY_SHARES:
        return s.classes[kind].share * s.clock.servers - s.classes[kind].busy
    if method == state.BY_WAIT_TABLE:
        table, wait = _table_of(s, rule, kind), head_wait(s, kind)
        return interpolate(rule.values[table.start :][:WAIT_KNOTS], wait / (wait + table.scale))
    draw, s.clock.tie_stream = uniform(s.clock.tie_stream)
    return draw


# The weights' order is set in `rules.network_rule`. `features` holds the observation, its
# logarithms, the hidden units and then the classes' scores, still without their own terms.


@inlined
def _run_layers(s: Any, rule: Any) -> None:
    observe(s)
    size, hidden = len(s.observation), np.int64(rule.header.hidden)
    logs = s.features[size:]
    for j in range(size):
        s.features[j] = s.observation[j]
        logs[j] = np.log(s.observation[j] + rule.weights[j])
    weights = rule.weights[size + 2 * _views(s) * len(s.classes) :]
    for unit in range(0, hidden, LANES):
        affine_block(s.features, 2 * size, weights, 2 * size + unit)
        weights = weights[(2 * size + 1) * LANES :]
    units = s.features[2 * size :]
    for unit in range(hidden):
        units[unit] = max(units[unit], np.float32(0))
    for kind in range(0, len(s.classes), LANES):
        affine_block(units, hidden, weights, hidden + kind)
        weights = weights[(hidden + 1) * LANES :]


@inlined
def _views(s: Any) -> int:
    return 3 if s.setup.sees_queues else 2


@inlined
def _score(s: Any, rule: Any, kind: int) -> float:
    size, views = len(s.observation), _views(s)
    score = s.features[np.uint64(2 * size + rule.header.hidden + kind)]
    for view in range(views):
        own, at = view * len(s.classes) + kind, size + 2 * views * kind + view
        score += rule.weights[np.uint64(at)] * s.features[np.uint64(own)]
        score += rule.weights[np.uint64(at + views)] * s.features[np.uint64(size + own)]
    return score
