"""The fluid model over time, under any of the paper's rules.

With K the amount of a class that has entered service and R the amount that has abandoned,

    B' = K' − μB        Q' = λ − K' − R'        Σ B ≤ n, with equality while anyone waits.

In each step those in service decay exactly, `dispatch` shares out the servers that this frees, and
each `FluidQueue` gives up its share and loses the impatient.
"""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
from scipy import special

from mcq_gym.errors import InputError, located, number, shown, unknown
from mcq_gym.files import PathLike
from mcq_gym.model.scenario import Scenario
from mcq_gym.model.scenario_file import load_scenario
from mcq_gym.numeric import Floats
from mcq_gym.theory.fluid.dispatch import Priorities, dispatch, priorities
from mcq_gym.theory.fluid.optimum import solve
from mcq_gym.theory.fluid.queue import FluidQueue
from mcq_gym.theory.indices import PAPER_RULES, ClassList

ByClass = Iterable[float] | Mapping[str, float]

MAX_STEPS = 1_000_000
"""Counted once for each class."""

# Where `dispatch` reads the priorities. One step moves B little, and added servers move it far.
_STEP_PROBES = np.array([0, 1 / 256, 1 / 64, 1 / 16, 1 / 4, 1])
_JUMP_PROBES = np.linspace(0, 1, 1025)
_CHECK_EVERY = 32  # steps between looks for a steady state, so that looking costs little


@dataclass(frozen=True, eq=False)
class FluidPath:
    """The fluid model at each of `time`. Arrays of two axes are by time and class.

    Attributes:
        time: From 0 to the horizon. Where servers are added, the state is the one just after.
        busy: B.
        queue: Q.
        wait: w, how long the head of the queue has waited.
        abandoned: R, the amount that has left so far.
        cost: The cost per unit time, Σ C(Q) + γ R'. It tends to J* under a fluid-optimal rule.
        total_cost: The cost so far.
    """

    time: Floats
    busy: Floats
    queue: Floats
    wait: Floats
    abandoned: Floats
    cost: Floats
    total_cost: Floats


def fluid_path(
    scenario: Scenario | PathLike,
    rule: str = "hybrid",
    *,
    horizon: float | None = None,
    busy: ByClass | None = None,
    queue: ByClass | None = None,
    step: float | None = None,
    order: ClassList | None = None,
    first: ClassList | None = None,
) -> FluidPath:
    """Follow B' = K' − μB and Q' = λ − K' − R', where the rule shares out the starts K'.

    Of the service times only the mean matters here, as if they were exponential.

    Args:
        scenario: A `Scenario`, a built-in name or a file.
        rule: "target", "gcmuh", "priority", "hybrid" or "cmu-theta", as `make_agent` takes them.
        horizon: By default one cycle of the schedule, or ten times `scenario.time_scale`.
        busy: B(0), as a list or a dict by class name. By default 0.
        queue: Q(0), likewise. It is taken to have built up at the first period's arrival rate, so
            it is at most that rate times the mean patience. Idle servers take from it at once.
        step: The longest step in time. By default a tenth of the shortest mean service or median
            patience, or a thousandth of the horizon if that is less.
        order: The classes in order, for "priority".
        first: The classes that go first, for "hybrid".

    Raises:
        InputError: If the scenario has several pools, a speed other than 1, or preemption.

    Example:
        >>> import mcq_gym
        >>> path = mcq_gym.fluid_path("mixed", "gcmuh", horizon=2)
        >>> float(path.time[-1]), path.queue.shape[1]
        (2.0, 3)
    """
    scenario = load_scenario(scenario)
    if scenario.has_skills:
        raise InputError(
            f"a fluid path needs one pool with every speed 1, and {shown(scenario.name)} has "
            "other skills. Use solve for its best steady state, or simulate it with bench."
        )
    if scenario.preemption:
        raise InputError(
            f"a fluid path never interrupts a service, and {shown(scenario.name)} allows "
            "preemption. Set preemption = false for that path, or use solve for the steady state."
        )
    rule, listed = _parse_rule(rule, order, first)
    usual = scenario.cycle or 10 * scenario.time_scale
    horizon = usual if horizon is None else number("horizon", horizon, above=0)
    stretches = _stretches(scenario, horizon, step)
    system = _FluidSystem(scenario, *_start(scenario, busy, queue))

    optimum = cache(partial(solve, scenario))  # `solve` keeps nothing for costs written in Python
    blocks = []
    for count, times in enumerate(stretches):
        period = count % scenario.periods
        system.begin(period, priorities(scenario, optimum, period, rule, listed))
        blocks.append(system.follow(times))
    # A period's last state gives way to the next one's first, except in the cost that it ran up.
    last = len(blocks) - 1
    kept = [slice(None if count == last else -1) for count in range(last + 1)]
    rates, totals = zip(*map(system.costs, stretches, blocks), strict=True)
    before = np.cumsum([0, *(total[-1] for total in totals[:-1])])

    def joined(parts: Iterable[Floats]) -> Floats:
        return np.concatenate([part[rows] for part, rows in zip(parts, kept, strict=True)])

    in_service, waiting, wait, abandoned = joined(blocks).transpose(1, 0, 2)
    return FluidPath(
        time=joined(stretches),
        busy=in_service,
        queue=waiting,
        wait=wait,
        abandoned=abandoned,
        cost=joined(rates),
        total_cost=joined(map(np.add, totals, before)),
    )


class _FluidSystem:
    """The servers and the queues. A state is the rows B, Q, w and R."""

    def __init__(self, scenario: Scenario, busy: Floats, queue: Floats) -> None:
        self._scenario, self._busy = scenario, busy
        self._service_rates = np.array([c.service.rate for c in scenario.classes])
        starts = zip(scenario.classes, scenario.arrival_rates[0], queue.tolist(), strict=True)
        self._queues = [FluidQueue(c.patience, rate, length) for c, rate, length in starts]

    def begin(self, period: int, priority: Priorities) -> None:
        """Start a period, and let any idle servers take from the queues."""
        self._servers, self._priority = float(self._scenario.server_counts[period]), priority
        for queue, rate in zip(self._queues, self._scenario.arrival_rates[period], strict=True):
            queue.set_arrival_rate(rate)
        if self._busy.sum() < self._servers * (1 - 1e-9):
            self._advance(0.0, _JUMP_PROBES)

    def follow(self, times: Floats) -> Floats:
        """The state at each of the evenly spaced `times`, of which the first is now."""
        states, step = np.empty((len(times), 4, len(self._busy))), float(times[1] - times[0])
        states[0] = self._state()
        for k in range(1, len(times)):
            self._advance(step, _STEP_PROBES)
            states[k] = self._state()
            if (
                k % _CHECK_EVERY == 0
                and self._scenario.periods == 1
                and _settled(*states[k - 1 : k + 1])
            ):
                self._extrapolate(states[k - 1 :], step)
                break
        return states

    def _state(self) -> Floats:
        rows = [(queue.length, queue.wait, queue.abandoned) for queue in self._queues]
        return np.array([self._busy, *zip(*rows, strict=True)])

    def _advance(self, step: float, probes: Floats) -> None:
        # Of those who start evenly through the step, this share is still in service at its end.
        staying = special.exprel(-self._service_rates * step)
        least = self._busy * np.exp(-self._service_rates * step)
        available = np.array([queue.available(step) for queue in self._queues])
        room, free = available * staying, self._servers - least.sum()
        taken = dispatch(self._priority, self._busy, least, room, free, probes)
        self._busy = least + taken
        started = np.where(taken >= room * (1 - 1e-9), available, taken / staying)
        for queue, amount in zip(self._queues, started.tolist(), strict=True):
            queue.advance(step, amount)

    @staticmethod
    def _extrapolate(states: Floats, step: float) -> None:
        """From two equal states on, only R moves, and the wait of a class that nobody serves."""
        (_, _, earlier_wait, earlier_abandoned), (_, _, wait, abandoned) = states[:2]
        steps = np.arange(len(states) - 1)[:, None]
        states[2:] = states[1]
        states[1:, 2] = wait + steps * step * (wait > earlier_wait + step / 2)
        states[1:, 3] = abandoned + steps * (abandoned - earlier_abandoned)

    def costs(self, times: Floats, states: Floats) -> tuple[Floats, Floats]:
        """The cost per unit time through one period, and the cost since it began."""
        classes = self._scenario.classes
        holding = np.sum([c.holding_cost(states[:, 1, i]) for i, c in enumerate(classes)], axis=0)
        penalties = (states[:, 3] - states[0, 3]) @ [c.abandon_penalty for c in classes]
        held = np.append(0, np.cumsum(np.diff(times) * (holding[1:] + holding[:-1]) / 2))
        return holding + np.gradient(penalties, times[1] - times[0]), held + penalties


def _settled(earlier: Floats, later: Floats) -> bool:
    return bool(np.abs(later[:2] - earlier[:2]).max() <= 1e-13 * later[:2].max())


def _parse_rule(
    rule: str, order: ClassList | None, first: ClassList | None
) -> tuple[str, ClassList | None]:
    """The rule's name, and the classes that it lists."""
    name, colon, written = str(rule).partition(":")
    if name not in PAPER_RULES or (colon and name not in ("priority", "hybrid")):
        raise InputError(
            f"a fluid path takes one of the paper's rules ({', '.join(PAPER_RULES)}), "
            f"got {shown(rule)}."
        )
    for option, owner, given in (("order", "priority", order), ("first", "hybrid", first)):
        if given is not None:
            if name != owner:
                raise InputError(f'{option} goes with the rule "{owner}", got {shown(rule)}.')
            return name, given
    return name, written if colon else None


def _start(
    scenario: Scenario, busy: ByClass | None, queue: ByClass | None
) -> tuple[Floats, Floats]:
    in_service, waiting = _by_class(scenario, "busy", busy), _by_class(scenario, "queue", queue)
    if in_service.sum() > scenario.server_counts[0] * (1 + 1e-9):
        raise InputError(
            f"busy adds up to {in_service.sum():g}, but there are {scenario.server_counts[0]} "
            "servers. Put the rest in queue."
        )
    for c, rate, length in zip(scenario.classes, scenario.arrival_rates[0], waiting, strict=True):
        longest = rate and rate * (np.inf if c.patience is None else c.patience.mean)
        if length > longest * (1 + 1e-9):
            raise InputError(
                f"class {shown(c.name)}: queue must be at most {longest:g}, the arrival rate times "
                f"the mean patience, got {length:g}."
            )
    return in_service, waiting


def _by_class(scenario: Scenario, name: str, given: ByClass | None) -> Floats:
    names = scenario.class_names
    if given is None or isinstance(given, Mapping):
        for key in given or {}:
            if key not in names:
                with located(f"{name}: "):
                    raise unknown("class", key, names)
        given = [(given or {}).get(key, 0) for key in names]
    values = list(given) if isinstance(given, Iterable) else []
    if len(values) != len(names):
        raise InputError(
            f"{name} must give a number for each of the {len(names)} classes, got {shown(given)}."
        )
    pairs = zip(names, values, strict=True)
    return np.array([number(f"class {shown(key)}: {name}", v, at_least=0) for key, v in pairs])


def _stretches(scenario: Scenario, horizon: float, step: float | None) -> list[Floats]:
    """The times in each period up to the horizon, with both of its ends."""
    if step is None:
        scales = np.minimum(scenario.typical_waits, [c.service.mean for c in scenario.classes])
        fastest = scales[scenario.arrival_rates.any(axis=0)].min(initial=np.inf)
        step = min(float(fastest) / 10, horizon / 1000)
    step = number("step", step, above=0)
    length = scenario.period if scenario.period and scenario.cycle else horizon
    limit = MAX_STEPS // len(scenario.classes)
    if horizon / min(step, length) > limit:
        raise InputError(
            f"a horizon of {horizon:g} in steps of {min(step, length):g} is past the limit of "
            f"{limit:,} steps for this many classes. Shorten the horizon, or give a longer step."
        )
    starts = length * np.arange(math.ceil(horizon / length * (1 - 1e-9)))
    return [
        np.linspace(start, end, math.ceil((end - start) / step * (1 - 1e-9)) + 1)
        for start, end in zip(starts, [*starts[1:], horizon], strict=True)
    ]
