"""Making a batch's arrays from a scenario, and growing them."""

import numpy as np

from mcq_gym.engine import calendar, sampling, state, ties, waits
from mcq_gym.engine.networks import scratch_length
from mcq_gym.engine.starts import WORD
from mcq_gym.engine.state import System
from mcq_gym.engine.tables import effort_units, preferences
from mcq_gym.engine.variates import samplers_for
from mcq_gym.engine.views import Bundle, Stored, blank, dtype_of, staggered
from mcq_gym.errors import InputError, shown
from mcq_gym.model.distributions import reciprocal
from mcq_gym.model.layout import Layout
from mcq_gym.model.scenario import MAX_WAITING, Scenario
from mcq_gym.numeric import HUGE, Indices

MAX_BATCH_BYTES = 8 * 2**30
COUNTERS = (
    *("clock", "classes", "pools", "skills", "efforts", "wanted_skills"),
    *("outcome", "on_time", "wait_counts", "interruptions", "used_skills", "known_keys"),
)
"""What a reset sets to zero."""

_FIRST_COSTS = 64
_CUSTOMER, _EVENT = dtype_of(state.Customer), dtype_of(state.Event)


class TooManyWaiting(InputError):
    """The queues have passed the engine's limit, as they do where a policy starves a class."""


def tracks_skills(scenario: Scenario) -> bool:
    """Whether the engine runs it with `System.pooled`."""
    return scenario.preemption or not scenario.is_plain


def _most_interrupted(scenario: Scenario) -> int:
    """The queues keep this much room beyond what arrivals may fill, so no interruption lacks it."""
    return int(scenario.pool_sizes.max(axis=0).sum()) * scenario.preemption


def _check_size(copies: int, bytes_each: int, cause: str, error: type[InputError]) -> None:
    if copies * bytes_each > MAX_BATCH_BYTES:
        raise error(
            f"{copies:,} copies {cause} need {copies * bytes_each / 2**30:,.0f} GB, and the limit "
            f"is {MAX_BATCH_BYTES // 2**30} GB. Use fewer copies."
        )


def new_system(layout: Layout, copies: int, journal_length: int, *, counts_waits: bool) -> Bundle:
    scenario = layout.scenario
    count, skills, pools = (
        len(scenario.classes),
        len(scenario.skills.class_index),
        len(scenario.pool_names),
    )
    servers, words = int(scenario.pool_sizes.max(axis=0).sum()), -(-skills // WORD)
    kept, bins = _most_interrupted(scenario), waits.BINS * counts_waits
    slots = max(calendar.FEWEST_DISTANT_SLOTS, 1 << (2 * count + kept - 1).bit_length())
    bytes_each = 2000 + (1150 + 8 * bins) * count + 62 * skills + 76 * servers
    if scenario.preemption:
        bytes_each += 320 * servers + (4 * (count + pools + 4 * words + 2) << state.KNOWN_BITS)
    _check_size(copies, bytes_each, "of this system", InputError)
    shapes: dict[str, tuple[int, ...]] = {
        **dict.fromkeys(("clock", "outcome", "action"), ()),
        **dict.fromkeys(("efforts", "gaps_left", "on_time"), (count,)),
        **dict.fromkeys(("skills", "starts", "shares", "priorities", "reserves"), (skills,)),
        **dict.fromkeys(("open_skills", "wanted_skills"), (words,)),
        "pools": (pools,),
        "streams": (count, state.DRAWS),
        "draws": (count, state.BLOCK, state.DRAWS),
        **dict.fromkeys(("idle_servers", "work_at_start"), (servers,)),
        "observation": layout.shape,
        "mask": (layout.actions,),
        "features": (scratch_length(layout),),
        "noise_stream": (sampling.WORDS,),
        "journal": (journal_length and journal_length + kept,),
        "wait_counts": (count, bins),
    }
    for_preemption = {
        "waiting_visits": slots,
        "served_visits": servers + skills,
        "interruptions": count,
        "used_skills": words,
        "edges": skills,
        "spares": count + pools,
        "paths": count + pools,
        "known_paths": (count + pools) << state.KNOWN_BITS,
        "known_keys": (1 + 2 * words) << state.KNOWN_BITS,
    }
    shapes |= {name: (length * scenario.preemption,) for name, length in for_preemption.items()}
    arrays = {name: blank(System, name, copies, *shape) for name, shape in shapes.items()}
    arrays |= {
        "classes": staggered(copies, count, dtype_of(state.ClassState)),
        "arrivals": calendar.new_calendars(copies, count),
        "completions": calendar.new_calendars(copies, servers),
        "deadlines": calendar.new_calendars(copies, slots),
        "customers": staggered(copies, slots, _CUSTOMER),
        "credits": np.zeros(count + skills + scenario.periods + 1),
        "setup": _setup(layout, slots - count - kept, takes_notes=bool(journal_length or bins)),
    }
    arrays |= _of_classes(scenario) | _of_skills(scenario, words) | _of_observation(layout)
    return _with_costs(Bundle(System, arrays), scenario, np.full(count, _FIRST_COSTS))


def duplicates_of(system: Bundle, count: int) -> Bundle:
    _check_size(count, system.bytes_each, "of this state", InputError)
    return system.repeated(count)


def _setup(layout: Layout, room: int, *, takes_notes: bool) -> Stored:
    scenario, setup = layout.scenario, blank(System, "setup", 1)
    setup["period_length"] = scenario.period if scenario.cycle else np.inf
    setup["periods"], setup["urgent_classes"] = scenario.periods, scenario.urgent.sum()
    setup["idling"], setup["closes"] = scenario.idling, bool(scenario.closes)
    setup["preemption"] = scenario.preemption
    setup["takes_notes"] = takes_notes or any(c.target_wait is not None for c in scenario.classes)
    setup["masks_at_random"] = layout.version > 0
    setup["ticks"], setup["tie_reach"] = ties.grid_of(scenario)
    setup["room"], setup["per_wait"], setup["reward_scale"] = room, 1 / scenario.time_scale, 1
    return setup


def _of_classes(scenario: Scenario) -> dict[str, Stored]:
    specs = blank(System, "class_specs", len(scenario.classes))
    specs["urgent"] = scenario.urgent
    specs["abandon_penalty"] = [c.abandon_penalty for c in scenario.classes]
    specs["target_wait"] = [c.target_wait or 0 for c in scenario.classes]
    samplers, quantiles = samplers_for(
        [
            pair
            for c in scenario.classes
            for pair in ((c.interarrival, True), (c.service, False), (c.patience, False))
        ]
    )
    rates = scenario.arrival_rates.ravel().tolist()
    return {
        "class_specs": specs,
        "urgent_first": np.argsort(~scenario.urgent, kind="stable").astype(np.uint32),
        "samplers": samplers,
        "quantiles": quantiles,
        "holding_costs": np.zeros(0),
        "mean_gaps": np.array([reciprocal(rate) if rate else np.inf for rate in rates]),
    }


def _of_skills(scenario: Scenario, words: int) -> dict[str, Stored]:
    skills, sizes = scenario.skills, scenario.pool_sizes.max(axis=0)
    specs = blank(System, "skill_specs", len(skills.class_index))
    specs["class_index"], specs["pool"], specs["speed"] = (
        skills.class_index,
        skills.pool,
        skills.speed,
    )
    specs["preference"] = preferences(scenario)
    specs["first_server"] = (np.cumsum(sizes) - sizes)[skills.pool]
    rows_each = skills.speed * effort_units(scenario)[skills.class_index]
    specs["effort"] = np.rint(rows_each * 2**state.EFFORT_BITS)

    def bits(groups: Indices) -> Stored:
        table, numbers = np.zeros((groups.max() + 1, words), np.uint64), np.arange(len(groups))
        own = np.uint64(1) << (numbers % WORD).astype(np.uint64)
        np.bitwise_or.at(table, (groups, numbers // WORD), own)
        return table

    return {
        "skill_specs": specs,
        "pool_bits": bits(skills.pool),
        "class_bits": bits(skills.class_index),
        "pool_sizes": scenario.pool_sizes.astype(np.uint32),
    }


def _of_observation(layout: Layout) -> dict[str, Stored]:
    blocks, start = blank(System, "blocks", len(layout.blocks)), 0
    for place, block in enumerate(layout.blocks):
        blocks[place] = block.quantity, start, len(block.labels), block.squashed, block.high
        start += len(block.labels)
    rows = blank(System, "row_tables", 0) if layout.blocks else layout.row_tables.numbers
    arrays = {"per_unit": 1 / layout.scales, "centres": layout.centres}
    return arrays | {"blocks": blocks, "row_tables": rows}


def _with_costs(system: Bundle, scenario: Scenario, lengths: Indices) -> Bundle:
    """Extend each class's table of C(0), C(1), … to the given length, and the room kept."""
    parts, specs, whole = [], system["class_specs"].copy(), lengths + _most_interrupted(scenario)
    for c, old, length in zip(scenario.classes, specs, whole, strict=True):
        parts.append(system["holding_costs"][old["cost_start"] :][: old["cost_length"]])
        parts.append(np.minimum(c.holding_cost(np.arange(old["cost_length"], length)), HUGE))
    specs["cost_start"], specs["cost_length"] = np.cumsum(whole) - whole, lengths
    return system.replaced(class_specs=specs, holding_costs=np.concatenate(parts))


def with_more_room(system: Bundle, scenario: Scenario) -> Bundle:
    """Double whatever stopped an arrival: the slots for customers, or a table of costs.

    It writes to none of the given arrays, so an interrupt leaves `system` whole.
    """
    queues = system["classes"]["queue"].max(axis=0)
    waiting = int(system["clock"]["waiting"].max())
    if waiting >= MAX_WAITING:
        raise TooManyWaiting(
            f"more than {MAX_WAITING:,} customers are waiting, most of them in class "
            f"{shown(scenario.classes[queues.argmax()].name)}. That is the limit: the policy "
            "starves the class, or the system is too large."
        )
    if waiting >= system["setup"]["room"][0]:
        copies, slots = system["customers"].shape
        visits = system["waiting_visits"]
        slot_bytes = (
            _CUSTOMER.itemsize + 2 * _EVENT.itemsize + visits.itemsize * scenario.preemption
        )
        bytes_each = 2 * slots * slot_bytes
        _check_size(copies, bytes_each, f"with up to {waiting:,} customers waiting", TooManyWaiting)
        # One array grows in each call, so that the old and the new of both never exist at once.
        if system["deadlines"].shape[1] == 2 * slots:
            return system.replaced(deadlines=calendar.doubled(system["deadlines"]))
        customers = staggered(copies, 2 * slots, _CUSTOMER)
        customers[:, :slots] = system["customers"]
        setup = system["setup"].copy()
        setup["room"] = min(
            2 * slots - len(scenario.classes) - _most_interrupted(scenario), MAX_WAITING
        )
        visits = np.concatenate([visits, np.zeros_like(visits)], axis=1)
        system = system.replaced(customers=customers, waiting_visits=visits, setup=setup)
    lengths = system["class_specs"]["cost_length"].astype(np.int64)
    full = queues + 1 >= lengths
    return _with_costs(system, scenario, lengths << full) if full.any() else system
