"""The plain arrays that hold a system and a rule, as the kernels see them."""

from typing import Any, NamedTuple

import numpy as np


def _record(**fields: str) -> np.dtype[Any]:
    return np.dtype(list(fields.items()), align=True)


MAX_WAITING = 2_000_000

# Why a copy stopped. From RUNNING up, it has more to do.
AT_CHOICE, AT_END, RUNNING, NEEDS_ROOM, NEEDS_RULE_TABLE = range(5)
NO_CLASS = -1

# Random numbers are drawn a block at a time, which lets the compiler use vector instructions.
BLOCK = 32
GAP, SERVICE, PATIENCE = range(3)
DRAWS = 3

# Counts and slots are unsigned, so that indexing by them needs no check for a negative index.
CLOCK = _record(
    now="f8",
    until="f8",
    period_end="f8",
    periods_passed="i8",
    period="u4",
    servers="u4",
    busy="u4",
    waiting="u4",
    urgent_waiting="u4",
    filled_queues="u4",
    free_slot="u4",  # the head of a list of used slots, or 0
    unused_slot="u4",  # the first slot never used
    status="i4",
    choice="i4",  # the agent's answer, not yet carried out
    journal_length="u4",
    backwards="?",  # the direction of the last call that began at this copy
    tie_stream="u8",  # for the random rule
    reported_cost="f8",
    reported_time="f8",
)
CLASS_STATE = _record(
    queue="u4",
    busy="u4",
    next_draw="u4",
    urgent="u4",
    cost_start="u4",  # this class's part of `System.holding_costs`
    cost_length="u4",
    mean_gap="f8",
    since="f8",  # the three integrals below run up to this time
    queue_area="f8",
    busy_area="f8",
    holding_cost="f8",
    arrivals="i8",
    waited="i8",
    abandoned="i8",
    gap_left="f8",  # in mean gaps, while the arrival rate is 0
    share="f8",
)
CLASS_SPEC = _record(abandon_penalty="f8", per_queue="f8", per_busy="f8", per_wait="f8")
CUSTOMER = _record(arrived="f8", service="f8", ahead="u4", behind="u4")
EVENT = _record(time="f8", tag="u8")
SAMPLER = _record(family="i8", a="f8", b="f8", c="f8", start="i8", length="i8")
SETUP = _record(
    period_length="f8",
    periods="u4",
    urgent_classes="u4",
    room="u4",
    sees_queues="?",
    baseline="f8",  # reward = (baseline · elapsed − cost) / reward_scale
    reward_scale="f8",
)
OUTCOME = _record(cost="f8", elapsed="f8", reward="f8", ended="?", masked="?")
JOURNAL = _record(kind="i8", arrived="f8", left="f8", deadline="f8", service="f8", served="?")


class System(NamedTuple):
    """A batch in Python, where the fields up to `journal` have a row for each copy, and one copy
    in a kernel. `clock`, `outcome` and `setup` are then single records."""

    clock: Any
    classes: Any
    streams: Any  # [class, draw]: the state of each random stream
    draws: Any  # [class, draw, BLOCK]
    arrivals: Any  # three calendars: a slot for each class,
    completions: Any  # for each server,
    deadlines: Any  # and for each waiting customer
    customers: Any  # each queue is a ring, closed by the slot with its class's number
    idle_servers: Any  # a stack, whose top is at `clock.busy`
    action: Any
    outcome: Any
    observation: Any
    mask: Any
    features: Any  # a network's scratch space
    journal: Any
    setup: Any
    specs: Any
    urgent_first: Any  # class numbers, the urgent ones before the rest
    samplers: Any  # [class, draw]
    quantiles: Any
    holding_costs: Any
    servers: Any  # [period]
    mean_gaps: Any  # [period, class]


PER_COPY = System._fields[: System._fields.index("setup")]
SINGLE_RECORDS = ("clock", "outcome", "setup", "header")

SYSTEM_TYPES = System(
    clock=CLOCK,
    classes=CLASS_STATE,
    streams="u8",
    draws="f8",
    arrivals=EVENT,
    completions=EVENT,
    deadlines=EVENT,
    customers=CUSTOMER,
    idle_servers="u4",
    action="i8",
    outcome=OUTCOME,
    observation="f4",
    mask="i1",
    features="f4",
    journal=JOURNAL,
    setup=SETUP,
    specs=CLASS_SPEC,
    urgent_first="u4",
    samplers=SAMPLER,
    quantiles="f8",
    holding_costs="f8",
    servers="u4",
    mean_gaps="f8",
)

# How a rule chooses.
ASK, BY_COUNTS, BY_SHARES, BY_WAIT, BY_WAIT_TABLE, AT_RANDOM, BY_LOOKUP, BY_NETWORK = range(8)

RULE_HEADER = _record(kind="i8", hidden="u4")
TABLE = _record(
    start="u4", busy_stride="u4", queue_stride="u4", busy_limit="u4", queue_limit="u4", scale="f8"
)


class Rule(NamedTuple):
    """A policy that the engine runs by itself. `engine.rules` builds them."""

    header: Any
    tables: Any  # [period, class]: where each table lies in `values`
    values: Any
    weights: Any


RULE_TYPES = Rule(header=RULE_HEADER, tables=TABLE, values="f8", weights="f4")
