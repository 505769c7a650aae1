"""A user's own index rule, from a few lines of Python."""

import inspect
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mcq_gym.agents.base import Agent, Reads
from mcq_gym.agents.compiled import RuleAgent
from mcq_gym.agents.stepwise import StepwiseAgent
from mcq_gym.engine.tables import CountTables, preferences
from mcq_gym.errors import InputError, shown, unknown
from mcq_gym.model.scenario import Scenario
from mcq_gym.numeric import HUGE, Flags, Floats, Indices, Singles

_INPUTS = ("busy", "queue", "wait", "arrival_rate", "servers", "skill")
# A table of both counts is filled one Python call at a time, so past this it does not pay.
_MOST_CALLS = 2**23


class Skill(NamedTuple):
    """What an index is told of the skill that it values."""

    pool: str
    speed: float


def index(scenario: Scenario, index: Callable[..., float] | None = None) -> Agent:
    """The class, or the skill, with the highest `index(customer_class, …)`."""
    if not callable(index):
        raise InputError(
            'an index rule is made in Python: make_agent("index", env, index=lambda c, queue: ...).'
        )
    function = _Index(scenario, index)
    wants_busy, wants_queue = "busy" in function.inputs, "queue" in function.inputs
    longest_queue = (scenario.arrival_rates * scenario.typical_waits)[:, function.class_of].sum()
    too_large = (
        wants_busy
        and wants_queue
        and longest_queue * scenario.server_counts.max() > _MOST_CALLS / 8
    )
    if "wait" in function.inputs or too_large:
        return _StepwiseIndex(function)
    tables = CountTables(
        scenario,
        function.table,
        reads_busy="class" if wants_busy else None,
        reads_queue=wants_queue,
        reads_period=bool({"arrival_rate", "servers"} & set(function.inputs)),
        per_skill=function.per_skill,
        by_class=not function.per_skill,
    )
    return RuleAgent(scenario, tables, function.reads)


class _Index:
    """The user's function. The names of its parameters say what it reads.

    One that names `skill` values each skill, and `number` is then a skill's. Any other values each
    class, which takes its fastest free pool.
    """

    def __init__(self, scenario: Scenario, function: Callable[..., float]) -> None:
        self.scenario, self._function = scenario, function
        parameters = list(inspect.signature(function).parameters.values())
        # A first parameter named "skill" is the class, as call centres say.
        self._takes_class = bool(parameters) and parameters[0].name not in _INPUTS[:-1]
        others = parameters[self._takes_class :]
        self.inputs = [p.name for p in others if p.name in _INPUTS]
        for p in others:
            if p.name not in _INPUTS and p.default is p.empty:
                raise unknown("parameter of the index", p.name, _INPUTS)
        self.per_skill = "skill" in self.inputs
        self.class_of = (
            scenario.skills.class_index if self.per_skill else np.arange(len(scenario.classes))
        )
        self.reads: Reads = "counts" if "queue" in self.inputs else "servers"
        if "wait" in self.inputs:
            self.reads = "waits"
        pools = [scenario.pool_names[pool] for pool in scenario.skills.pool]
        self._skills = list(map(Skill, pools, scenario.skills.speed.tolist()))

    def value(self, period: int, number: int, busy: int, queue: int, wait: float = 0.0) -> float:
        scenario, class_index = self.scenario, self.class_of[number]
        rate, servers = scenario.arrival_rates[period, class_index], scenario.server_counts[period]
        known = busy, queue, wait, float(rate), int(servers), self._skills[number]
        offered, c = dict(zip(_INPUTS, known, strict=True)), scenario.classes[class_index]
        given = {name: offered[name] for name in self.inputs}
        try:
            value = float(self._function(*[c] * self._takes_class, **given))
            if math.isnan(value):
                raise ValueError("it gave NaN")
        except (ArithmeticError, ValueError, TypeError) as error:
            raise InputError(
                f"the index failed for class {shown(c.name)} at {given}: {error}."
            ) from error
        return value

    def table(self, period: int, number: int, busy: Floats, queue: Indices) -> list[list[float]]:
        """Counts that no choice meets (no queue, no free server) take their neighbour's value."""
        most = int(self.scenario.pool_sizes.max(axis=0).sum()) - 1
        return [
            [self.value(period, number, min(int(b), most), max(q, 1)) for q in queue.tolist()]
            for b in busy.ravel().tolist()
        ]


class _StepwiseIndex(StepwiseAgent):
    def __init__(self, function: _Index) -> None:
        super().__init__("index", function.scenario)
        self._function, self.reads = function, function.reads
        ranks = preferences(function.scenario)
        self._tie_order = np.arange(len(ranks)) if function.per_skill else np.argsort(ranks)

    def _choose(self, observations: Singles, masks: Flags) -> Indices:
        function, skills, order = self._function, self.scenario.skills, self._tie_order
        queue, by_skill, waits, periods = self._layout.decode(observations)
        busy = skills.by_class(by_skill).astype(int)
        allowed = masks[:, : len(order)]
        values = np.where(allowed, -2 * HUGE, -np.inf)
        waiting = ((queue > 0) & ~self.scenario.urgent)[:, skills.class_index]
        for row, skill in np.argwhere(allowed & waiting).tolist():
            class_index = skills.class_index[skill]
            state = (part[row, class_index].item() for part in (busy, queue, waits))
            value = function.value(
                periods[row], skill if function.per_skill else class_index, *state
            )
            values[row, skill] = max(value, -HUGE)
        best = order[values[:, order].argmax(axis=1)]
        return np.where(allowed.any(axis=1), best, masks.argmax(axis=1))
