"""What an agent sees and what it may do: the order, scales and bounds of both, by version.

The engine, the spaces, the agents and the trainer all ask a `Layout`. A released version never
changes, since stored policies depend on it.
"""

import math
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property
from typing import NamedTuple

import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray

from mcq_gym.errors import one_of, whole_number
from mcq_gym.ids import VERSIONS
from mcq_gym.model.fields import MAX_SERVERS
from mcq_gym.model.scenario import MAX_WAITING, Scenario
from mcq_gym.model.skill_rows.columns import BOUND, COLUMNS
from mcq_gym.model.skill_rows.tables import RowTables, row_tables
from mcq_gym.numeric import Flags, Floats, Indices, Singles

_LONGEST_SCALED_WAIT = 1e6
_BOUND = 3.0  # of a squashed entry. Chance moves one by about a half, so it seldom bends much
_LARGEST_USUAL = 100  # a count that is usually larger is measured in hundredths of its usual size
_BELOW_ONE = 1 - 2.0**-25  # a ratio that float32 rounded up to 1 was at least this


class Quantity(IntEnum):
    """What can be observed. `engine.observation` reads each off the running system."""

    QUEUE = 0  # by class
    BUSY = 1  # by skill
    WAIT = 2  # by class: that of the first in the queue
    FREE = 3  # by pool
    PERIOD = 4  # the period's number
    PERIOD_GONE = 5  # the fraction of the period


class Block(NamedTuple):
    """One quantity, for each of `labels`.

    With x the quantity over its scale, the entry is min(x, `high`). Given a typical value t of x,
    it is squashed instead: z / (1 + |z| / `high`), where z = √x − √t. Chance moves a count by about
    its root, so z has the same spread, about a half, in a small queue and in a large one.
    """

    quantity: Quantity
    labels: tuple[str, ...]
    scales: Floats
    high: float = 1.0
    typical: Floats | None = None

    @property
    def squashed(self) -> bool:
        return self.typical is not None


class States(NamedTuple):
    """What a rule reads, with a row for each state."""

    queue: Indices  # by class
    busy: Indices  # by skill
    wait: Floats  # by class
    period: Indices


def _linear_blocks(s: Scenario) -> tuple[Block, Block, Block, Block]:
    skills, sizes = s.skills, s.pool_sizes.max(axis=0)
    usual = np.clip(s.arrival_rates.max(axis=0) * s.typical_waits, 1, MAX_WAITING)
    needed = np.clip(s.loads.max(axis=0)[skills.class_index] / skills.speed, 1, sizes[skills.pool])
    return (
        Block(Quantity.QUEUE, s.class_names, usual, MAX_WAITING),
        Block(Quantity.BUSY, s.skill_names, needed, MAX_SERVERS),
        Block(Quantity.WAIT, s.class_names, s.typical_waits, _LONGEST_SCALED_WAIT),
        # Chance moves the number of free servers by about the root of the pool's size.
        Block(Quantity.FREE, s.pool_names, np.sqrt(sizes), MAX_SERVERS),
    )


def _squashed_blocks(s: Scenario) -> tuple[Block, Block, Block, Block]:
    """The same quantities, as counts. A wait is counted in the arrivals that it usually spans."""
    queue, busy, wait, free = _linear_blocks(s)

    def squashed(block: Block, usual: Floats, typical: Floats, unit: Floats | float = 1) -> Block:
        scales = unit * np.maximum(usual / _LARGEST_USUAL, 1)
        return block._replace(scales=scales, high=_BOUND, typical=typical / scales)

    typical_queue, typical_busy, typical_wait, typical_free = _first_come_fluid(s)
    return (
        squashed(queue, queue.scales, typical_queue),
        squashed(busy, busy.scales, typical_busy),
        squashed(wait, queue.scales, typical_wait, unit=wait.scales / queue.scales),
        squashed(free, s.pool_sizes.max(axis=0).astype(float), typical_free),
    )


def _first_come_fluid(s: Scenario) -> tuple[Floats, Floats, Floats, Floats]:
    """Rough queues, busy servers, waits and free servers, which favour no class and need no costs.

    At the average rates, all but the urgent wait the same time w, at most a time scale: the least
    at which those who stay fit on the servers. A class spreads over its pools by their sizes.
    """
    skills, sizes = s.skills, s.pool_sizes.mean(axis=0)
    rates, waits = s.arrival_rates.mean(axis=0), np.r_[0, np.geomspace(1e-4, 1, 200)] * s.time_scale
    patiences = [None if c.urgent else c.patience for c in s.classes]
    staying = np.array([p.survival(waits) if p else np.ones_like(waits) for p in patiences])
    needed = (rates * s.service_times)[:, None] * staying
    least = min(int((needed.sum(axis=0) > sizes.sum()).sum()), len(waits) - 1)
    wait = waits[least] * ~s.urgent
    queue = rates * [p.limited_mean(w) if p else w for p, w in zip(patiences, wait, strict=True)]
    share = sizes[skills.pool] / skills.by_class(sizes[skills.pool])[skills.class_index]
    busy = np.minimum(needed[skills.class_index, least] * share, sizes[skills.pool])
    return queue, busy, wait, np.maximum(sizes - skills.by_pool(busy), 0)


@dataclass(frozen=True)
class Layout:
    """The observations and actions of one scenario.

    Version 0 is linear in each quantity, and a masked action serves the longest wait. Version 1
    is centred and lies within ±3, and a masked action makes a random allowed choice.

    With `observe="skills"` there are no blocks, but a row for each skill: see `model.skill_rows`.
    """

    scenario: Scenario
    observe: str = "full"
    version: int = 0

    def __post_init__(self) -> None:
        one_of("observe", self.observe, ("full", "servers", "skills"))
        whole_number("version", self.version, at_most=VERSIONS[-1])

    @property
    def sees_queues(self) -> bool:
        return self.observe == "full"

    @cached_property
    def blocks(self) -> tuple[Block, ...]:
        """The observation, in order."""
        s = self.scenario
        if self.observe == "skills":
            return ()
        queue, busy, wait, free = _squashed_blocks(s) if self.version else _linear_blocks(s)
        if self.sees_queues:
            blocks = [queue, busy, wait]
        else:
            blocks = [Block(Quantity.QUEUE, s.class_names, np.ones(len(s.classes))), busy]
        if not s.is_plain:
            blocks.append(free)
        if s.cycle:
            blocks.append(Block(Quantity.PERIOD, ("",), np.array([float(s.periods)])))
            blocks.append(Block(Quantity.PERIOD_GONE, ("",), np.ones(1)))
        return tuple(blocks)

    @cached_property
    def _quantities(self) -> Indices:
        return np.array([block.quantity for block in self.blocks for _ in block.labels])

    @cached_property
    def _squashed(self) -> Flags:
        return np.array([block.squashed for block in self.blocks for _ in block.labels])

    @cached_property
    def scales(self) -> Floats:
        """By entry."""
        return np.concatenate([[], *(block.scales for block in self.blocks)])

    @cached_property
    def centres(self) -> Floats:
        """By entry: √t where it is squashed, and otherwise 0."""
        typical = (b.scales * 0 if b.typical is None else b.typical for b in self.blocks)
        return np.sqrt(np.concatenate([[], *typical]))

    @cached_property
    def lows(self) -> Singles:
        """By entry."""
        return np.where(self._squashed, -self.highs, np.float32(0))

    @cached_property
    def highs(self) -> Singles:
        """By entry."""
        return np.array([block.high for block in self.blocks for _ in block.labels], np.float32)

    @cached_property
    def shape(self) -> tuple[int, ...]:
        return self.scales.shape if self.blocks else (len(self.scenario.skills.pool), len(COLUMNS))

    @cached_property
    def size(self) -> int:
        return math.prod(self.shape)

    @cached_property
    def row_tables(self) -> RowTables:
        return row_tables(self.scenario)

    @property
    def names(self) -> tuple[str, ...]:
        """By entry, such as "queue sales", or for rows by column."""
        if not self.blocks:
            return COLUMNS
        pairs = ((block.quantity, label) for block in self.blocks for label in block.labels)
        return tuple(
            f"{kind.name.lower().replace('_', ' ')} {label}".strip() for kind, label in pairs
        )

    @property
    def space(self) -> spaces.Box:
        if not self.blocks:
            return spaces.Box(-BOUND, BOUND, self.shape, np.float32)
        return spaces.Box(self.lows.copy(), self.highs.copy(), dtype=np.float32)

    def columns(self, quantity: Quantity) -> Indices:
        """Where a quantity lies in the observation. Empty if it is not shown."""
        return np.flatnonzero(self._quantities == quantity)

    @cached_property
    def own_columns(self) -> Indices:
        """By action: its queue, its busy servers, and if shown its wait and its pool's free ones.

        Hold has none of its own, and repeats the first skill's.
        """
        skills = self.scenario.skills
        places = {
            Quantity.QUEUE: skills.class_index,
            Quantity.BUSY: np.arange(len(skills.class_index)),
            Quantity.WAIT: skills.class_index,
            Quantity.FREE: skills.pool,
        }
        own = [self.columns(kind)[at] for kind, at in places.items() if kind in self._quantities]
        return np.column_stack(own)[np.arange(self.actions) % len(skills.class_index)]

    @property
    def actions(self) -> int:
        """One for each skill, and a last one for hold where the scenario allows idling."""
        return len(self.scenario.skills.class_index) + self.scenario.idling

    @property
    def hold(self) -> int | None:
        return self.actions - 1 if self.scenario.idling else None

    @property
    def action_names(self) -> tuple[str, ...]:
        return (*self.scenario.skill_names, "hold")[: self.actions]

    def action_space(self, control: str) -> spaces.Box | spaces.Discrete[np.int64]:
        if control == "dispatch":
            return spaces.Discrete(self.actions)
        return spaces.Box(-1, 1, self.scenario.skills.class_index.shape, np.float32)

    def _unscaled(self, observations: Singles) -> Floats:
        values = observations.astype(float)
        if self.version:
            z = values / (1 - np.minimum(np.abs(values) / self.highs, _BELOW_ONE))
            # Rounding must not turn a wait of 0 into a short one.
            roots = (z + self.centres) * (observations > self._of_zeros)
            values = np.where(self._squashed, roots**2, values)
        return values * self.scales

    def _scaled(self, quantities: Floats) -> Singles:
        x, highs = quantities / self.scales, self.highs
        z = np.sqrt(x) - self.centres
        entries = np.where(self._squashed, z * highs / (highs + np.abs(z)), np.minimum(x, highs))
        return entries.astype(np.float32)

    @cached_property
    def _of_zeros(self) -> Singles:
        return self._scaled(np.zeros(self.size))

    def decode(self, observations: Singles) -> States:
        """The states behind rows of observations. Hidden queues are 0 or 1, and hidden waits 0."""
        values = self._unscaled(observations)
        counts = np.rint(values).astype(np.intp)
        queue = counts[:, self.columns(Quantity.QUEUE)]
        return States(
            queue=queue,
            busy=counts[:, self.columns(Quantity.BUSY)],
            wait=values[:, self.columns(Quantity.WAIT)]
            if self.sees_queues
            else np.zeros(queue.shape),
            period=counts[:, self.columns(Quantity.PERIOD)].sum(axis=1) % self.scenario.periods,
        )

    def encode(self, states: States) -> Singles:
        """The observation of each state, at the start of its period."""
        values = np.zeros((len(states.queue), self.size))
        known: dict[Quantity, NDArray[np.number]] = {
            Quantity.QUEUE: states.queue,
            Quantity.BUSY: states.busy,
            Quantity.WAIT: states.wait,
            Quantity.FREE: self._free(states),
            Quantity.PERIOD: states.period[:, None],
        }
        for quantity, part in known.items():
            if quantity in self._quantities:
                values[:, self.columns(quantity)] = part
        return self._scaled(values)

    def translated(self, observations: Singles, source: "Layout") -> Singles:
        """Rows that another version showed, as this one shows them. What it lacks is 0."""
        values = np.zeros((len(observations), self.size))
        shared = np.isin(source._quantities, self._quantities)
        known = np.isin(self._quantities, source._quantities)
        values[:, known] = source._unscaled(observations)[:, shared]
        return self._scaled(values)

    def narrowed(self, full: Singles) -> Singles:
        """Rows of this version's full observations, as `observe="servers"` shows them."""
        rows = full[:, np.isin(self.widened._quantities, self._quantities)]
        queues = self.columns(Quantity.QUEUE)
        rows[:, queues] = rows[:, queues] > self.widened._of_zeros[queues]
        return rows

    @cached_property
    def widened(self) -> "Layout":
        """This version with `observe="full"`."""
        return self if self.sees_queues else Layout(self.scenario, "full", self.version)

    def _free(self, states: States) -> Floats:
        taken = self.scenario.skills.by_pool(states.busy)
        return np.maximum(self.scenario.pool_sizes[states.period] - taken, 0)

    def masks_of(self, states: States) -> Flags:
        """The allowed actions in each state, or all of them where none is."""
        s = self.scenario
        masks = ((states.queue > 0) & ~s.urgent)[:, s.skills.class_index]
        if not s.is_plain:
            masks &= self._free(states)[:, s.skills.pool] > 0
        if s.idling:
            return np.column_stack([masks, np.ones(len(masks), bool)])
        return masks | ~masks.any(axis=1, keepdims=True)
