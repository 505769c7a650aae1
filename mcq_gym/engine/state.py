"""The plain arrays that hold a system and a rule, as the kernels see them.

These classes are never instantiated. `views` reads their annotations to lay out the memory, and
mypy reads them to check the kernels.
"""

from collections.abc import Iterator
from typing import Annotated, Protocol, TypeVar, overload

Item = TypeVar("Item")


class Array(Protocol[Item]):
    """A flat array. Two indices [a, b] in a comment mean a · (the number of b) + b."""

    @overload
    def __getitem__(self, place: int) -> Item: ...
    @overload
    def __getitem__(self, place: slice) -> "Array[Item]": ...
    def __setitem__(self, place: int, value: Item) -> None: ...
    def __len__(self) -> int: ...
    def __iter__(self) -> Iterator[Item]: ...


# Counts and slots are unsigned, so that indexing by them needs no check for a negative index.
Count = Annotated[int, "u4"]
Bits = Annotated[int, "u8"]
Single = Annotated[float, "f4"]
Byte = Annotated[int, "i1"]
Own = Annotated[Item, "each copy has its own"]

# Why a copy stopped. From RUNNING up, it has more to do.
AT_CHOICE, AT_END, RUNNING, NEEDS_ROOM, NEEDS_RULE_TABLE = range(5)
NO_ACTION = -1
# `Clock.spare_node`, where it is no node: the assignment is the best one, or must be found anew.
NO_NODE, ANY_NODE = -1, -2

# Random numbers are drawn a block at a time, which lets the compiler use vector instructions.
BLOCK = 32
GAP, SERVICE, PATIENCE = range(3)
DRAWS = 3

KNOWN_BITS = 8  # 256 sets of best paths, which on 40 skills still fit the processor's cache
EFFORT_BITS = 20  # binary places in `System.efforts`, so that adding and taking away is exact


class Clock:
    now: float
    until: float
    period_end: float
    reported_cost: float
    reported_time: float
    reported_credit: float
    period: Count
    waiting: Count
    urgent_waiting: Count
    filled_queues: Count
    free_slot: Count  # the head of a list of used slots, or 0
    unused_slot: Count  # the first slot never used
    status: Count
    start_count: Count  # how much of `System.starts` is filled
    journal_length: Count
    holding: bool  # until the next event
    backwards: bool  # the direction of the last call that began at this copy
    choice: int  # the agent's answer, not yet carried out
    choices: int
    masked: int
    periods_passed: int
    tie_stream: Bits  # for the random rule
    mask_stream: Bits  # for what replaces a masked action
    # These three are explained in `assignment`.
    spare_node: int  # the one node that has gained a spare since the assignment was the best
    interruption_cost: int
    gains_changed: int  # how often


class ClassState:
    """It fills one cache line."""

    queue: Count
    busy: Count
    since: float  # the three integrals below run up to this time
    queue_area: float
    busy_area: float
    holding_cost: float
    arrivals: int
    waited: int
    abandoned: int


class PoolState:
    size: Count
    busy: Count
    since: float
    duty_area: float  # of max(size, busy)
    overtime: float  # spent finishing customers after a day closed, while the clock stood still


class SkillState:
    busy: Count
    since: float
    busy_area: float


class Customer:
    """One who waits."""

    arrived: float  # moved on by the time in service, so that now − arrived is the whole wait
    work: float  # what is left
    ahead: Count
    behind: Count


class Visit:
    """What a customer takes along through interruptions."""

    arrived: float
    number: int  # in the order of their class's arrivals
    work_done: float  # before the present start or wait, as is `served_for`
    served_for: float
    interruptions: Count
    # The rest hold only in service.
    started: float
    waited: float
    patience_left: float
    earlier: Count  # the servers on a skill are a ring, in the order in which they started
    later: Count


class Edge:
    """A skill, in `assignment`."""

    gain: int
    planned: int


class Path:
    """The best augmenting path to a node, in `assignment`."""

    gain: int
    skill: int  # its last


class KnownPath:
    skill: Annotated[int, "i2"]
    gains: bool


class Event:
    time: float
    tag: Bits


class Outcome:
    cost: float
    elapsed: float
    reward: float
    ended: bool
    masked: bool


class JournalEntry:
    class_index: int
    skill: int  # −1 for one who was not served
    number: int  # under preemption, as in `Visit`: a later entry for a customer replaces this one
    interruptions: int
    arrived: float
    wait_from: float  # as `Customer.arrived`
    left: float
    deadline: float
    service: float  # the time in service so far, and as long as the rest takes on that skill
    served: bool


class Setup:
    period_length: float
    periods: Count
    urgent_classes: Count
    room: Count  # for waiting customers
    idling: bool
    preemption: bool
    closes: bool
    takes_notes: bool
    masks_at_random: bool
    ticks: float  # see `ties`
    tie_reach: float
    per_wait: float  # see `waits`
    credited: bool
    baseline: float  # reward = (baseline · elapsed + credit − cost) / reward_scale
    reward_scale: float


class ClassSpec:
    urgent: Count
    cost_start: Count  # this class's part of `System.holding_costs`
    cost_length: Count
    abandon_penalty: float
    target_wait: float


class SkillSpec:
    class_index: Count
    pool: Count
    preference: Count  # its place by class, and then from the fastest pool down
    first_server: Count  # where its pool's part of `System.idle_servers` begins
    speed: float
    effort: int


class Sampler:
    family: int
    a: float
    b: float
    c: float
    start: int
    length: int


class ObservedBlock:
    quantity: Count
    start: Count
    length: Count
    squashed: bool
    high: float


class System:
    """One copy of a system."""

    pooled: bool
    """False for the paper's queue, where a skill is a class. It is a constant in each compiled
    entry point, so that case carries none of the code or state marked "pooled"."""

    clock: Own[Clock]
    classes: Own[Array[ClassState]]
    pools: Own[Array[PoolState]]
    skills: Own[Array[SkillState]]  # pooled
    efforts: Own[Array[int]]  # pooled: by class, its customers in service, each at their speed
    open_skills: Own[Array[Bits]]  # pooled: a bit for each skill whose pool has a free server,
    wanted_skills: Own[Array[Bits]]  # and for each whose class has a queue
    starts: Own[Array[Count]]  # pooled: the skills that have both
    streams: Own[Array[Bits]]  # [class, draw]: the state of each random stream
    draws: Own[Array[float]]  # [class, BLOCK, draw]
    gaps_left: Own[Array[float]]  # by class, in mean gaps, at the last change of period
    arrivals: Own[Array[Event]]  # three calendars: a slot for each class,
    completions: Own[Array[Event]]  # for each server,
    deadlines: Own[Array[Event]]  # and for each waiting customer
    customers: Own[Array[Customer]]  # each queue is a ring, closed by the slot of its class
    idle_servers: Own[Array[Count]]  # a stack for each pool, whose top is at the pool's `busy`
    work_at_start: Own[Array[float]]  # by server, from which a fork knows how much has been done
    shares: Own[Array[float]]  # by skill: the standing action under control by allocation,
    priorities: Own[Array[float]]  # or under control by priorities,
    reserves: Own[Array[Count]]  # with the free servers that those keep from the skill
    action: Own[Array[int]]
    outcome: Own[Outcome]
    observation: Own[Array[Single]]
    mask: Own[Array[Byte]]
    features: Own[Array[Single]]  # a network's scratch space
    noise_stream: Own[Array[Bits]]  # for drawing a network's actions: see `sampling`
    journal: Own[Array[JournalEntry]]
    on_time: Own[Array[int]]  # by class
    wait_counts: Own[Array[int]]  # [class, bin]

    # These are empty unless the scenario allows preemption.
    waiting_visits: Own[Array[Visit]]  # by slot of `customers`
    served_visits: Own[Array[Visit]]  # by server, and then an entry to close each skill's ring
    interruptions: Own[Array[int]]  # by class
    used_skills: Own[Array[Bits]]  # a bit for each skill that has a busy server
    edges: Own[Array[Edge]]
    spares: Own[Array[int]]  # by node
    paths: Own[Array[Path]]  # by node
    known_paths: Own[Array[KnownPath]]  # [entry, node]
    known_keys: Own[Array[Bits]]  # [entry, word]

    setup: Setup
    class_specs: Array[ClassSpec]
    skill_specs: Array[SkillSpec]
    pool_bits: Array[Bits]  # [pool, word]: its skills
    class_bits: Array[Bits]  # [class, word]
    urgent_first: Array[Count]  # class numbers, the urgent ones before the rest
    samplers: Array[Sampler]  # [class, draw]
    quantiles: Array[float]
    holding_costs: Array[float]
    pool_sizes: Array[Count]  # [period, pool]
    mean_gaps: Array[float]  # [period, class]
    blocks: Array[ObservedBlock]
    per_unit: Array[float]  # by observed entry, 1 / its scale
    centres: Array[float]  # by observed entry
    credits: Array[float]  # a `Credits`, end to end
    row_tables: Array[Single]  # where the observation is the skills' rows: see `skill_rows`


# How a rule chooses.
(
    ASK,
    BY_COUNTS,
    BY_SHARES,
    BY_WAIT,
    BY_WAIT_TABLE,
    AT_RANDOM,
    BY_PRIORITIES,
    BY_ROWS,
    BY_LOOKUP,
    BY_NETWORK,
    BY_LAYERS,
) = range(11)
# What the rows of a table count.
CLASS_BUSY, CLASS_EFFORT, SKILL_BUSY = range(3)


class RuleHeader:
    method: Count
    rows: Count
    tables_per_period: Count
    hidden: Count
    views: Count  # how many entries of the observation are an action's own
    weighted: bool  # whether any option has a weight or a lead
    lapses: bool  # whether any is finite
    counts_all_free: bool  # whether any option has a margin or an ease
    diverts: bool  # whether any option does
    ignores_masks: bool
    samples: bool  # whether a network's action is drawn
    explores: bool  # whether that is its best, or with the chance `exploration` any at all
    clip: Single
    exploration: float


class TableShape:
    start: Count
    busy_stride: Count
    queue_stride: Count
    busy_limit: Count
    queue_limit: Count
    scale: float


class SkillOption:
    """A skill's value is `weight` times the rule's own, plus `lead`. Of equals, the least `rank`
    wins. The fields after `partner` are those of `tables.Adjustments`."""

    table: Count
    rank: Count
    partner: Count  # the next in the ring of skills whose servers are counted together
    threshold: Count
    reserve: Count
    slide: Count
    step: Count
    margin: Count
    ease: Count
    cap: Count
    ceiling: Count
    divert: Count
    weight: float
    lead: float
    lapse: float


class Claim:
    """What a rule that interrupts gives a skill. As many as possible of a class of a higher
    `level` are served, before any `weight` counts."""

    level: int
    weight: float


class Layer:
    inputs: Count
    outputs: Count  # with padding
    activation: Count


class Rule:
    """A policy that the engine runs by itself. `tables` and `networks` build them."""

    header: RuleHeader
    options: Array[SkillOption]
    tables: Array[TableShape]  # [period, table]: where each lies in `values`
    values: Array[float]
    weights: Array[Single]
    columns: Array[Count]  # [action, view]: a network's own inputs
    layers: Array[Layer]
    claims: Array[Claim]  # [period, skill], or by skill for every period
    row_tables: Array[Single]
