"""A queueing system: its classes of customers, its servers and its schedule."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from mcq_gym.errors import InputError, located, number, one_of, shown, unknown
from mcq_gym.model import clock
from mcq_gym.model.customers import CustomerClass as CustomerClass
from mcq_gym.model.fields import MAX_SERVERS, check_text, checked_flag, checked_servers
from mcq_gym.model.pools import MAX_POOLS, MAX_SKILLS, Pool, Skills
from mcq_gym.model.stability import check_stability
from mcq_gym.numeric import Flags, Floats, Indices

MAX_CLASSES = 256  # every choice scans them all
MAX_WAITING = 2_000_000  # stops a queue that runs away before it fills the memory

Number = TypeVar("Number", bound=np.generic)


def _frozen(array: NDArray[Number]) -> NDArray[Number]:
    array.flags.writeable = False
    return array


@dataclass(frozen=True, kw_only=True)
class Scenario:
    """An immutable, validated queueing system.

    Args:
        classes: The classes of customers. Their order numbers the actions and breaks ties.
        servers: n, or a list with one count for each period. They serve every class.
        pools: In place of `servers`, teams that each have their own skills.
        idling: Whether the agent may hold a free server back while someone waits.
        preemption: Whether a policy may interrupt a customer's service, which resumes later.
        period: The length of one period. The lists of servers and arrival rates repeat.
        closes: With a schedule, whether its cycle is a day that ends, and whoever still waits
            then abandons (true), or the queue carries over (false). If left out, a run is one
            cycle, and the backlog at its end is free.
        name: A label for tables and plots.
        description: One line about the system.
        time_unit: What one unit of time is, for display: "seconds", "minutes" and so on.
        starts_at: The clock's reading at time 0, for display: "07:30" or "Mon 07:30".
        placeholder_penalty: The `abandon_penalty` that `fit` made up, beside a holding cost of
            1. A report points out the classes that still have either.
    """

    classes: Sequence[CustomerClass]
    servers: int | Sequence[int] | None = None
    pools: Sequence[Pool] = ()
    idling: bool = False
    preemption: bool = False
    period: float | None = None
    closes: bool | None = None
    name: str = "scenario"
    description: str = ""
    time_unit: str | None = None
    starts_at: str | None = None
    placeholder_penalty: float | None = None

    def __post_init__(self) -> None:
        self._check_labels()
        self._set(classes=_checked_members("classes", self.classes, CustomerClass, MAX_CLASSES))
        self._check_servers()
        self._set(idling=checked_flag("idling", self.idling))
        self._set(preemption=checked_flag("preemption", self.preemption))
        self._check_schedule()
        if not self.closes:  # a day that ends needs no steady state
            check_stability(self.classes, self.loads, self.pool_sizes, self.skills)

    def __getstate__(self) -> dict[str, object]:
        # Copies of the cached arrays would be writable.
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def _set(self, **values: object) -> None:
        self.__dict__.update(values)

    def _check_labels(self) -> None:
        check_text("name", self.name)
        if not isinstance(self.description, str):
            raise InputError(f"description must be text, got {shown(self.description)}.")
        if self.time_unit is not None:
            unit = str(self.time_unit).strip().lower()
            self._set(time_unit=one_of("time_unit", unit, clock.SECONDS_IN))
        if self.starts_at is not None:
            self._set(starts_at=clock.checked_moment(self.starts_at))
            if self.time_unit is None:
                raise InputError('starts_at needs a time_unit, such as "minutes".')
        if (penalty := self.placeholder_penalty) is not None:
            self._set(placeholder_penalty=number("placeholder_penalty", penalty, at_least=0))

    def _check_servers(self) -> None:
        if self.pools is None or (isinstance(self.pools, list | tuple) and not self.pools):
            if self.servers is None:
                raise InputError("servers is missing. Give servers, or pools.")
            self._set(servers=checked_servers(self.servers), pools=())
            return
        if self.servers is not None:
            raise InputError(
                "servers cannot stand beside pools. Remove it: each pool has its own servers."
            )
        self._set(pools=_checked_members("pools", self.pools, Pool, MAX_POOLS))
        if (skills := sum(len(pool.skills) for pool in self.pools)) > MAX_SKILLS:
            raise InputError(f"a scenario has at most {MAX_SKILLS:,} skills, got {skills:,}.")
        if (most := sum(int(np.max(pool.servers)) for pool in self.pools)) > MAX_SERVERS:
            raise InputError(f"the pools have {most:,} servers, and the limit is {MAX_SERVERS:,}.")
        names = self.class_names
        for pool in self.pools:
            with located(f"pool {shown(pool.name)}: skills: "):
                for name in pool.skills:
                    if name not in names:
                        raise unknown("class", name, names)
        for name in names:
            if not any(name in pool.skills for pool in self.pools):
                raise InputError(
                    f"class {shown(name)}: no pool serves it. Add it to the skills of a pool."
                )
        name, count = Counter(self.skill_names).most_common(1)[0]
        if count > 1:
            raise InputError(f'two skills are both {shown(name)}. Take "/" out of a pool\'s name.')

    def _lists(self) -> dict[str, int]:
        values: dict[str, object] = {"servers": self.servers}
        values |= {f"pool {shown(pool.name)}: servers": pool.servers for pool in self.pools}
        values |= {f"class {shown(c.name)}: arrival rate": c.arrival_rate for c in self.classes}
        return {place: len(v) for place, v in values.items() if isinstance(v, tuple)}

    def _check_schedule(self) -> None:
        if self.period is not None:
            self._set(period=number("period", self.period, above=0))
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
        if self.closes is not None:
            self._set(closes=checked_flag("closes", self.closes))
            if not self.cycle:
                raise InputError(
                    "closes goes with a schedule: a period, and a list of servers or arrival "
                    "rates for two or more of them. Add one, or remove closes."
                )

    @property
    def class_names(self) -> tuple[str, ...]:
        return tuple(c.name for c in self.classes)

    @cached_property
    def urgent(self) -> Flags:
        """By class."""
        return _frozen(np.array([c.urgent for c in self.classes]))

    @cached_property
    def _teams(self) -> Sequence[Pool]:
        """The pools, of which plain `servers` are one, with every skill at speed 1."""
        if self.servers is None:
            return self.pools
        return [Pool("servers", self.servers, dict.fromkeys(self.class_names, 1))]

    @property
    def pool_names(self) -> tuple[str, ...]:
        return tuple(pool.name for pool in self._teams)

    @cached_property
    def skills(self) -> Skills:
        """The pool, class and speed of each skill. With plain `servers`, a skill is a class."""
        return Skills.of(self._teams, self.class_names)

    @property
    def skill_names(self) -> tuple[str, ...]:
        """Each as "pool/class", or with one pool the class's name."""
        pools, classes = self.pool_names, self.class_names
        if len(pools) == 1:
            return classes
        pairs = zip(self.skills.pool, self.skills.class_index, strict=True)
        return tuple(f"{pools[pool]}/{classes[class_index]}" for pool, class_index in pairs)

    @cached_property
    def has_skills(self) -> bool:
        """Whether there are several pools, or a speed other than 1."""
        return len(self._teams) > 1 or bool((self.skills.speed != 1).any())

    @property
    def is_plain(self) -> bool:
        """Whether it is the paper's queue: one pool, every speed 1, and no idling."""
        return not (self.has_skills or self.idling)

    @cached_property
    def periods(self) -> int:
        """The number of periods in one cycle, and 1 without a schedule."""
        return next(iter(self._lists().values()), 1)

    @property
    def cycle(self) -> float | None:
        """How long the schedule takes to repeat, or `None` for a stationary system."""
        return None if self.period is None or self.periods == 1 else self.period * self.periods

    @cached_property
    def pool_sizes(self) -> Indices:
        """The servers by period and pool."""
        columns = [np.full(self.periods, pool.servers, dtype=np.int64) for pool in self._teams]
        return _frozen(np.column_stack(columns))

    @cached_property
    def server_counts(self) -> Indices:
        """n in each period, over all pools."""
        return _frozen(self.pool_sizes.sum(axis=1))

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
    def service_times(self) -> Floats:
        """For each class, its mean service time on its fastest pool."""
        fastest = np.zeros(len(self.classes))
        np.maximum.at(fastest, self.skills.class_index, self.skills.speed)
        return _frozen(np.array([c.service.mean for c in self.classes]) / fastest)

    @cached_property
    def typical_waits(self) -> Floats:
        """For each class its median patience, up to 10 mean service times, or else one of those."""

        def typical(c: CustomerClass, service: float) -> float:
            median = 0.0 if c.patience is None else float(c.patience.inverse_survival(0.5))
            return min(median, 10 * service) or service

        return _frozen(np.array(list(map(typical, self.classes, self.service_times))))

    @cached_property
    def time_scale(self) -> float:
        """About how long the system remembers: the longest mean service or typical wait."""
        scales = np.maximum(self.typical_waits, self.service_times)
        arriving = self.arrival_rates.any(axis=0)
        return float(scales[arriving].max() if arriving.any() else scales.max())

    def with_volume(self, factor: float) -> "Scenario":
        """The system with k times the arrivals, and the same servers and costs.

        Example:
            >>> import mcq_gym
            >>> usual = mcq_gym.load_scenario("small")
            >>> usual.with_volume(1.1).servers == usual.servers
            True
        """
        k = number("volume", factor, above=0)
        if k == 1:
            return self
        with located(f"with {k:g} times the arrivals: "):
            classes = [
                replace(c, arrival_rate=np.multiply(c.arrival_rate, k).tolist())
                for c in self.classes
            ]
            return replace(self, name=f"{self.name}, arrivals x{k:g}", classes=classes)

    def scaled(self, factor: float) -> "Scenario":
        """The system with k times the servers and arrivals, and holding costs k · C(q / k).

        J* becomes k · J*, apart from the rounding of the servers to a whole number.
        """
        k = number("scale", factor, above=0)
        if k == 1:
            return self
        with located(f"scaled by {k:g}: "):
            servers = None if self.servers is None else _scaled_staff(self.servers, k)
            pools = [replace(pool, servers=_scaled_staff(pool.servers, k)) for pool in self.pools]
            classes = [
                replace(
                    c,
                    arrival_rate=np.multiply(c.arrival_rate, k).tolist(),
                    holding_cost=c.holding_cost.scaled(k),
                )
                for c in self.classes
            ]
            name = f"{self.name} x{k:g}"
            return replace(self, name=name, servers=servers, pools=pools, classes=classes)


def _checked_members(key: str, given: object, member_type: type, most: int) -> tuple[object, ...]:
    """The classes or the pools, each under a name of its own."""
    if not isinstance(given, list | tuple) or not all(
        isinstance(each, member_type) for each in given
    ):
        raise InputError(f"{key} must be a list of {member_type.__name__}.")
    if not 1 <= len(given) <= most:
        raise InputError(f"a scenario needs 1 to {most} {key}, got {len(given):,}.")
    name, count = Counter(each.name for each in given).most_common(1)[0]
    if count > 1:
        noun = "pool" if member_type is Pool else "class"
        raise InputError(f"duplicate {noun} name {shown(name)}. Give each {noun} its own.")
    return tuple(given)


def _scaled_staff(servers: int | Sequence[int], factor: float) -> int | Sequence[int]:
    """A period that has servers keeps at least one."""
    counts = np.asarray(servers)
    with np.errstate(over="ignore"):
        scaled = np.rint(np.minimum(counts * factor, np.iinfo(np.int64).max // 2))
    return np.maximum(scaled, counts > 0).astype(np.int64).tolist()


def bare_system(scenario: Scenario) -> Scenario:
    """The scenario without what is only for display, so that equal systems compare equal."""
    return replace(
        scenario,
        classes=[replace(c, target_wait=None) for c in scenario.classes],
        name="scenario",
        description="",
        time_unit=None,
        starts_at=None,
        placeholder_penalty=None,
    )
