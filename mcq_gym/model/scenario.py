"""A queueing system: its classes of customers, its servers and its schedule."""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mcq_gym.errors import InputError, located, number, shown, whole_number
from mcq_gym.model.costs import HoldingCost, PowerCost, as_holding_cost
from mcq_gym.model.distributions import Distribution, Exponential, Floats, is_listing
from mcq_gym.model.tabulated import as_distribution

MAX_CLASSES = 256
MAX_SERVERS = 1_000_000
MAX_PERIODS = 2_016  # a week in steps of five minutes

_POISSON = Exponential(mean=1)
_FREE = PowerCost(coef=0)


def _per_period(value: object, check: Callable[[object], Any], name: str) -> Any:
    """One checked value, or a tuple of them with one for each period."""
    if not is_listing(value):
        return check(value)
    if not 1 <= len(value) <= MAX_PERIODS:
        raise InputError(f"{name} must list 1 to {MAX_PERIODS:,} periods, got {len(value):,}.")
    return tuple(check(item) for item in value)


def checked_rates(name: str, value: object) -> float | tuple[float, ...]:
    def check(rate: object) -> float:
        result = number(name, rate, at_least=0)
        if result and not 1e-100 <= result <= 1e100:
            raise InputError(f"{name} must be 0 or between 1e-100 and 1e100, got {result:g}.")
        return result

    return _per_period(value, check, name)


def _check_text(name: str, value: object) -> None:
    if not isinstance(value, str) or not value.strip():
        raise InputError(f"{name} must be some text, got {shown(value)}.")


def _frozen(array: NDArray[Any]) -> NDArray[Any]:
    array.flags.writeable = False
    return array


@dataclass(frozen=True, init=False)
class CustomerClass:
    """One class of customers, with its own first-come-first-served queue.

    Args:
        name: Unique within the scenario.
        arrival_rate: λ, or a list with one rate for each period of the schedule.
        service: The service time, of mean 1/μ. Any distribution here may also be a frozen
            `scipy.stats` distribution or a sample.
        patience: How long a customer waits before leaving. `None` means for ever.
        holding_cost: C, the cost per unit time as a function of the queue's length.
        abandon_penalty: γ, the cost of each customer who leaves.
        urgent: A freed server takes a waiting urgent customer first, whatever the agent.
        interarrival: The shape of the time between arrivals, stretched to fit `arrival_rate`.
            The default gives Poisson arrivals.
    """

    name: str
    arrival_rate: float | tuple[float, ...]
    service: Distribution
    patience: Distribution | None
    holding_cost: HoldingCost
    abandon_penalty: float
    urgent: bool
    interarrival: Distribution

    def __init__(
        self,
        name: str,
        *,
        arrival_rate: float | Sequence[float],
        service: Any,
        patience: Any = None,
        holding_cost: HoldingCost | Callable[[float], float] = _FREE,
        abandon_penalty: float = 0.0,
        urgent: bool = False,
        interarrival: Any = _POISSON,
    ) -> None:
        _check_text("a class's name", name)
        fields: dict[str, Any] = {"name": name, "patience": None}
        with located(f"class {shown(name)}: "):
            if not isinstance(urgent, bool | np.bool_):
                raise InputError(f"urgent must be true or false, got {shown(urgent)}.")
            fields["urgent"] = bool(urgent)
            fields["arrival_rate"] = checked_rates("arrival_rate", arrival_rate)
            fields["abandon_penalty"] = number("abandon_penalty", abandon_penalty, at_least=0)
            with located("holding_cost "):
                fields["holding_cost"] = as_holding_cost(holding_cost)
            if patience is not None:
                with located("patience "):
                    fields["patience"] = as_distribution(patience)
            for key, given in (("service", service), ("interarrival", interarrival)):
                with located(f"{key} "):
                    fields[key] = as_distribution(given)
                    if math.isinf(fields[key].mean):
                        raise InputError("must have a finite mean.")
        fields["interarrival"] = _without_size(fields["interarrival"])
        self.__dict__.update(fields)


def _without_size(shape: Any) -> Distribution:
    """Set the size to 1 where it is a parameter, so that equal arrival processes compare equal."""
    parameters = getattr(shape, "__dataclass_fields__", ())
    if "mean" in parameters:
        return replace(shape, mean=1.0, rate=1.0)
    return replace(shape, scale=1.0) if "scale" in parameters else shape


@dataclass(frozen=True, kw_only=True)
class Scenario:
    """An immutable, validated queueing system.

    Args:
        classes: The classes of customers. Their order numbers the actions and breaks ties.
        servers: n, or a list with one count for each period.
        period: The length of one period. The lists of servers and arrival rates repeat.
        name: A label for tables and plots.
        description: One line about the system.
    """

    classes: Sequence[CustomerClass]
    servers: int | Sequence[int]
    period: float | None = None
    name: str = "scenario"
    description: str = ""

    def __post_init__(self) -> None:
        _check_text("name", self.name)
        if not isinstance(self.description, str):
            raise InputError(f"description must be text, got {shown(self.description)}.")
        self._check_classes()
        servers = _per_period(
            self.servers, lambda n: whole_number("servers", n, at_most=MAX_SERVERS), "servers"
        )
        if np.max(servers) == 0:
            raise InputError("servers must be at least 1, got 0.")
        object.__setattr__(self, "classes", tuple(self.classes))
        object.__setattr__(self, "servers", servers)
        if self.period is not None:
            object.__setattr__(self, "period", number("period", self.period, above=0))
        self._check_schedule()
        self._check_stability()

    def __getstate__(self) -> dict[str, Any]:
        # Copies of the cached arrays would be writable.
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    def _check_classes(self) -> None:
        if not isinstance(self.classes, list | tuple) or not all(
            isinstance(c, CustomerClass) for c in self.classes
        ):
            raise InputError("classes must be a list of CustomerClass.")
        if not 1 <= len(self.classes) <= MAX_CLASSES:
            raise InputError(
                f"a scenario needs 1 to {MAX_CLASSES} classes, got {len(self.classes):,}."
            )
        name, count = Counter(self.class_names).most_common(1)[0]
        if count > 1:
            raise InputError(f"duplicate class name {shown(name)}. Give each class its own.")

    def _lists(self) -> dict[str, int]:
        values: dict[str, object] = {"servers": self.servers}
        values |= {f"class {shown(c.name)}: arrival rate": c.arrival_rate for c in self.classes}
        return {place: len(v) for place, v in values.items() if isinstance(v, tuple)}

    def _check_schedule(self) -> None:
        lists = self._lists()
        for place, length in lists.items():
            if self.period is None:
                raise InputError(
                    f"{place} is a list, so period must say how long each value lasts."
                )
            if length != self.periods:
                raise InputError(
                    f"{place} lists {length} periods, but {next(iter(lists))} lists {self.periods}."
                )

    def _check_stability(self) -> None:
        """Customers who never leave must fit, after the urgent ones who go before them."""
        loads, servers = self.loads.mean(axis=0), self.server_counts.mean()
        staying = [i for i, c in enumerate(self.classes) if c.patience is None and loads[i] > 0]
        if not staying:
            return
        all_urgent = all(self.classes[i].urgent for i in staying)
        before = staying[-1] if all_urgent else len(self.classes)
        ahead = [i for i, c in enumerate(self.classes[:before]) if c.urgent and i not in staying]
        taken = np.minimum(self.loads[:, ahead].sum(axis=1), self.server_counts).mean()
        needed = loads[staying].sum()
        if needed >= (servers - taken) * (1 - 1e-12):
            names = ", ".join(shown(self.classes[i].name) for i in staying[:6])
            left = " left by the urgent classes" if taken else ""
            raise InputError(
                f"class {names}: customers never abandon and bring a load of {needed:g}, which "
                f"the {servers - taken:g} servers{left} cannot carry, so there is no steady "
                "state. Add servers, or give them patience."
            )

    @property
    def class_names(self) -> tuple[str, ...]:
        return tuple(c.name for c in self.classes)

    @cached_property
    def periods(self) -> int:
        """The number of periods in one cycle, and 1 without a schedule."""
        return next(iter(self._lists().values()), 1)

    @property
    def cycle(self) -> float | None:
        """How long the schedule takes to repeat, or `None` for a stationary system."""
        return None if self.period is None or self.periods == 1 else self.period * self.periods

    @cached_property
    def server_counts(self) -> NDArray[np.int64]:
        """n in each period."""
        return _frozen(np.full(self.periods, self.servers, dtype=np.int64))

    @cached_property
    def arrival_rates(self) -> Floats:
        """λ by period and class."""
        columns = [np.full(self.periods, c.arrival_rate) for c in self.classes]
        return _frozen(np.column_stack(columns))

    @cached_property
    def loads(self) -> Floats:
        """λ/μ by period and class: the servers that a class needs to be fully served."""
        return _frozen(self.arrival_rates * [c.service.mean for c in self.classes])

    @cached_property
    def typical_waits(self) -> Floats:
        """For each class its median patience, up to 10 mean service times, or else one of those."""

        def typical(c: CustomerClass) -> float:
            median = 0.0 if c.patience is None else float(c.patience.inverse_survival(0.5))
            return min(median, 10 * c.service.mean) or c.service.mean

        return _frozen(np.array([typical(c) for c in self.classes]))

    @cached_property
    def time_scale(self) -> float:
        """About how long the system remembers: the longest mean service or typical wait."""
        scales = np.maximum(self.typical_waits, [c.service.mean for c in self.classes])
        arriving = self.arrival_rates.any(axis=0)
        return float(scales[arriving].max() if arriving.any() else scales.max())

    def scaled(self, factor: float) -> "Scenario":
        """The system with k times the servers and arrivals, and holding costs k · C(q / k).

        J* becomes k · J*, apart from the rounding of the servers to a whole number.
        """
        k = number("scale", factor, above=0)
        if k == 1:
            return self
        with located(f"scaled by {k:g}: "):
            servers = _per_period(self.servers, lambda n: _scaled_count(n, k), "servers")
            classes = [
                replace(
                    c,
                    arrival_rate=np.multiply(c.arrival_rate, k).tolist(),
                    holding_cost=c.holding_cost.scaled(k),
                )
                for c in self.classes
            ]
            return replace(self, name=f"{self.name} x{k:g}", servers=servers, classes=classes)


def _scaled_count(servers: Any, factor: float) -> int:
    count = whole_number("servers", round(min(servers * factor, 1e18)), at_most=MAX_SERVERS)
    return max(count, 1) if servers else 0
