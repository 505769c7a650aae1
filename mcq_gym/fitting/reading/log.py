"""A log's usable customers, and an account of the rows that were dropped."""

import datetime
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from mcq_gym.errors import InputError
from mcq_gym.fitting.reading.asterisk import as_calls, event_column
from mcq_gym.fitting.reading.cells import Column
from mcq_gym.fitting.reading.choices import ESTIMATE, NONE, OpenQuestion, ReadOptions
from mcq_gym.fitting.reading.columns import hints_at, rank
from mcq_gym.fitting.reading.doubtful_rows import on_bypassing, on_missed_legs, on_repeats
from mcq_gym.fitting.reading.filters import filtered_places, rows_wanted
from mcq_gym.fitting.reading.labels import largest_first, read_names
from mcq_gym.fitting.reading.layout import LogLayouts
from mcq_gym.fitting.reading.legs import Legs, check_rows_apart, with_queue_legs
from mcq_gym.fitting.reading.membership import check_all_queued
from mcq_gym.fitting.reading.other_work import check_unused_lengths
from mcq_gym.fitting.reading.outcomes import Labels, Verdict, decide, read_labels
from mcq_gym.fitting.reading.proposal import missing_columns
from mcq_gym.fitting.reading.roles import check_names, label_columns, read_timing, unmet_needs
from mcq_gym.fitting.reading.table import LogTable
from mcq_gym.fitting.reading.timing import HARDLY_ANY, Timing, Visits
from mcq_gym.fitting.reading.zones import local_times
from mcq_gym.model.clock import SECONDS_IN
from mcq_gym.model.pools import MAX_POOLS
from mcq_gym.model.scenario import MAX_CLASSES
from mcq_gym.numeric import Flags, Floats, Indices

_SINGLE_CLASS = "customers"
_LEAVERS_DROPPED = 0.1  # the share that may go for want of a wait, which lowers the share who left
_FEWEST_LEAVERS = 5  # whose waits, if all are zero, were evidently not recorded
_FAULTS = (
    *("more cells than the header", "no readable arrival time", "outcome missing or unknown"),
    *("no class", "no readable wait", "negative wait or service time"),
)


@dataclass(frozen=True)
class Log:
    """Customers in order of arrival, with classes and pools numbered from the largest down.

    Waits and service times are in `unit`. With `has_clock`, arrivals are seconds since a midnight,
    and otherwise in `unit` too. With `has_calendar` that midnight began 1 January 1970.

    `service` is 0 for those who had none, or none on record. `pool` is -1 where none is named.
    `wait` is NaN for those who left after a wait that the log does not give. `delay` is a time
    before the queue, such as ringing, that has been taken out of `wait`. `doubts` are the notes
    that say that the rows may not be one queue's customers.
    """

    class_names: list[str]
    pool_names: list[str]
    class_index: Indices
    pool: Indices
    arrival: Floats
    wait: Floats
    abandoned: Flags
    service: Floats
    delay: Floats
    unit: str | None
    has_clock: bool
    has_calendar: bool
    columns: dict[str, str]
    dropped: dict[str, int]
    notes: list[str]
    doubts: list[str] = field(default_factory=list)

    @property
    def clock_scale(self) -> float:
        """What turns a wait or a service into the unit of the arrivals."""
        return SECONDS_IN[self.unit or "seconds"] if self.has_clock else 1.0

    def only(self, rows: Flags) -> "Log":
        arrays = {k: v[rows] for k, v in vars(self).items() if isinstance(v, np.ndarray)}
        return replace(self, **arrays)  # type: ignore[arg-type]


def read_log(table: LogTable, choices: ReadOptions, zone: datetime.tzinfo | None) -> Log:
    if table.rows == 0:
        overlong = ", apart from rows with more cells than it" if table.overlong else ""
        raise InputError(f"there are no rows below the header{overlong}.")
    wanted, dropped, notes = rows_wanted(table.header, table.columns, table.rows, choices)
    dropped = {"more cells than the header": table.overlong} | dropped
    table = table if wanted.all() else table.only(wanted)
    settled = {table.header[place] for place in filtered_places(table.header, choices)}
    settled |= set(choices.columns.values())
    from_events = None
    if events := event_column(table):
        rows_before = table.rows
        table, choices, from_events = as_calls(table, events, choices)
        dropped["an event other than a call's joining the queue"] = rows_before - table.rows
    layouts = LogLayouts(table, choices)
    timing = read_timing(table, layouts, choices)
    timeline, visits = timing.layout.timeline, timing.visits()
    columns = timing.columns_used()
    free = [c for c in table.columns.values() if c not in columns.values()]
    named = [c for c in layouts.named["outcome"] if c in free]
    hinted = [c for c in free if hints_at(c.name, "outcome") and c not in named]
    labels = read_labels(named, hinted, visits, choices)
    if labels:
        columns["outcome"] = labels.column
    columns = label_columns(table, layouts, columns, visits, choices, notes) | columns
    check_names(table, columns)
    unused = [c for c in table.columns.values() if c not in columns.values()]
    categories = [
        c
        for c in (*unused, *filter(None, [columns.get("class")]))
        if c.has_few_words and c.name not in settled
    ]

    class_names, class_index = _names_in(columns.get("class"), [_SINGLE_CLASS], table.rows)
    pool_names, pool = _names_in(columns.get("pool"), [], table.rows)
    local, on_zones = local_times(timeline.arrival, zone)
    shift = local - timeline.arrival.values
    joined = np.ones(table.rows, bool)
    for column in layouts.named["joined"][:1]:
        joined = timeline.moments(column).values > 0
        if labels:  # that layout defines its outcomes, and its times have known faults
            choices = ReadOptions((*choices.flags, ("outcome-column", labels.column.name)))
    if legs := Legs.find(layouts.named["id"], visits, labels, timing.slack, choices.names("id")):
        labels = with_queue_legs(labels, table.columns.values())
        visits, labels, rows = legs.merge(_without_ringing(visits, labels, columns), labels)
        class_index, pool = class_index[legs.first_row(class_index >= 0)], pool[rows]
        shift, joined, columns["id"] = shift[rows], joined[rows], legs.column
        categories = [c.only(rows) for c in categories if legs.is_shared(c)]
        dropped["merged into another leg of the same call"] = table.rows - len(rows)
        notes.append(
            f"Rows that share a {legs.column} and follow on each other count as one customer, who "
            f"waited until the first answered leg. To count each row, give --id-column {NONE}."
        )
    elif "id" not in choices.columns:
        check_rows_apart(unused, visits, timing.slack)
    needs = unmet_needs(timing)
    if needs and not (legs and _legs_give_times(visits, timing.slack)):
        raise missing_columns(table, columns, needs, choices, timing.why_no_wait)
    check_all_queued(categories, visits.shows_service)
    if not (legs or events or "wrap-up" in columns or "wrap-up" in choices.columns):
        times = visits.arrival, visits.until_start, visits.service
        notes += check_unused_lengths(table, wanted, columns, times, timing.unit_of("service"))

    # A footer or a row of totals must not sway how the outcomes are read.
    timed, outcome = np.isfinite(visits.arrival), np.full(len(class_index), Verdict.UNKNOWN)
    outcome[timed], on_outcomes = decide(labels and labels.only(timed), visits.only(timed), choices)
    served, abandoned = outcome == Verdict.SERVED, outcome == Verdict.ABANDONED
    wait = _waits(visits, served, abandoned & joined) / timing.scale
    service = np.where(served, visits.service, np.nan) / timing.scale
    arrival = visits.arrival + shift if timeline.has_clock else visits.arrival / timing.scale
    queued = (wait > 0) | joined
    _check_recorded(wait >= 0, served, "wait", "--wait-column or --start-column")
    _check_recorded(service > 0, served, "service", "--service-column or --end-column")
    _check_leavers(wait, class_index, abandoned & queued, columns, choices)
    estimated = abandoned & (choices.get("patience") is not None)
    wait[estimated & (wait < 0)] = np.nan
    faults = {
        "not a customer, by its outcome": outcome == Verdict.IGNORED,
        "no readable arrival time": np.isnan(arrival),
        "outcome missing or unknown": outcome == Verdict.UNKNOWN,
        "no class": class_index < 0,
        "left before joining the queue": abandoned & ~queued,
        "still waiting when the log ends": (outcome == Verdict.WAITING) & np.isnan(wait),
        "no readable wait": np.isnan(wait) & ~estimated,
        "negative wait or service time": (wait < 0) | (service < 0),
    }
    rows = _usable_rows(faults, dropped)
    rows = rows[
        np.lexsort((service[rows], abandoned[rows], wait[rows], class_index[rows], arrival[rows]))
    ]
    if not (service[rows] > 0).any():
        raise InputError("nobody was served, so there is no service time to fit. See --served.")
    class_names, class_index = largest_first(class_names, class_index[rows])
    pool_names, pool = largest_first(pool_names, np.where(served, pool, -1)[rows])
    _check_count(columns, "class", "classes", len(class_names), MAX_CLASSES)
    _check_count(columns, "pool", "pools", len(pool_names), MAX_POOLS)

    notes = [*table.notes, *notes, *on_zones, *on_outcomes, *timing.notes, *_on_times(timing)]
    if unserviced := int((served & ~(service > 0))[rows].sum()):
        notes.append(f"Served without a service time, so left out of that fit: {unserviced:,}.")
    log = Log(
        class_names=class_names,
        pool_names=pool_names,
        class_index=class_index,
        pool=pool,
        arrival=arrival[rows],
        wait=wait[rows],
        abandoned=abandoned[rows],
        service=np.nan_to_num(service[rows]),
        delay=np.zeros(len(rows)),
        unit=timing.units.result,
        has_clock=timeline.has_clock,
        has_calendar=timeline.has_calendar,
        columns=from_events or {role: column.name for role, column in columns.items()},
        dropped={reason: count for reason, count in dropped.items() if count},
        notes=notes,
    )
    return _with_doubts(log, [column.only(rows) for column in categories])


def _names_in(column: Column | None, default: list[str], rows: int) -> tuple[list[str], Indices]:
    return read_names(column) if column else (default, np.full(rows, len(default) - 1))


def _legs_give_times(visits: Visits, slack: float) -> bool:
    """Whether joining legs gave services, and waits that are more than rounding."""
    waits = visits.until_start[visits.service > 0]
    return bool(waits.size and (waits > slack).mean() >= HARDLY_ANY)


def _without_ringing(visits: Visits, labels: Labels | None, columns: dict[str, Column]) -> Visits:
    """Where the queue has a leg of its own, a phone's ringing is not the wait."""
    ringing = "wait" in columns and "ring" in columns["wait"].name.lower()
    if not (ringing and rank(columns["wait"].name, "wait") and labels):
        return visits
    if not labels.among(Verdict.WAITING).any():
        return visits
    del columns["wait"]
    return replace(visits, until_start=visits.until_start * 0, until_left=visits.until_gone)


def _waits(visits: Visits, served: Flags, left: Flags) -> Floats:
    """A log that gives the wait until an answer may give 0, or 9999, to all who had none."""
    wait = np.where(served, visits.until_start, visits.until_left)
    if left.sum() < _FEWEST_LEAVERS or not (wait[served] > 0).any():
        return wait
    # A real limit on the wait is also one value for all, but some of the served come near it.
    is_code = np.ptp(wait[left]) == 0 and wait[left][0] > 2 * np.nanmax(wait[served])
    if is_code or not (wait[left] > 0).any():
        wait[left] = np.where(visits.until_gone > 0, visits.until_gone, np.nan)[left]
    return wait


def _check_recorded(known: Flags, rows: Flags, what: str, flags: str) -> None:
    if known[rows].sum() * 2 < rows.sum():
        raise InputError(
            f"fewer than half of those served have a {what} time that can be read "
            f"({known[rows].sum():,} of {rows.sum():,}). Name its column with {flags}."
        )


def _check_leavers(
    wait: Floats,
    class_index: Indices,
    left: Flags,
    columns: Mapping[str, Column],
    choices: ReadOptions,
) -> None:
    """Dropping most of those who left would make the queue look better than it is."""
    if (class_index[left] < 0).sum() * 2 > left.sum() and not choices.names("class"):
        raise OpenQuestion(
            f"most of those who abandoned have no class in column {columns['class']}. Name "
            f"another with --class-column, or give --class-column {NONE} for a single class.",
            [("class-column", NONE)],
        )
    unknown = int((~(wait[left] >= 0)).sum())
    if (
        unknown > max(_LEAVERS_DROPPED * left.sum(), min(left.sum() / 2, 2))
        and choices.get("patience") is None
    ):
        raise OpenQuestion(
            f"{unknown:,} of the {left.sum():,} who abandoned have no wait on record, so their "
            "patience and the mean wait cannot be known from this log. The counts and the service "
            "times can. If a column says when they left, name it with --left-column or "
            f"--wait-column. Otherwise give --patience {ESTIMATE} for a rough one from the share "
            "who left, or --patience with a mean that you know.",
            [("patience", ESTIMATE)],
        )


def _check_count(
    columns: Mapping[str, Column], role: str, plural: str, count: int, limit: int
) -> None:
    if count > limit:
        raise OpenQuestion(
            f"column {columns[role]} has {count:,} {plural}, and the limit is {limit}. Merge some, "
            f"or name another column with --{role}-column.",
            [(f"{role}-column", NONE)],
        )


def _usable_rows(faults: Mapping[str, Flags], dropped: dict[str, int]) -> Indices:
    """The rows without a fault. Each of the others is counted in `dropped` under its first."""
    kept = np.ones_like(next(iter(faults.values())))
    for reason, faulty in faults.items():
        dropped[reason] = int((kept & faulty).sum())
        kept &= ~faulty
    if not kept.any():
        reasons = "; ".join(f"{reason}: {count:,}" for reason, count in dropped.items() if count)
        raise InputError(f"no row is usable ({reasons}).")
    return np.flatnonzero(kept)


def _on_times(timing: Timing) -> list[str]:
    timeline = timing.layout.timeline
    notes = [timeline.notes[c] for c in timing.layout.moments.values() if c in timeline.notes]
    if timeline.typed:
        example = {"h.mm": "8.01 is 8:01", "hmm": "801 is 8:01", "hmmss": "80130 is 8:01:30"}
        notes.append(
            f"The times never end in 60 to 99, so they are a clock's: {example[timeline.typed]}."
        )
    if timeline.first_hour:
        notes.append(
            f"The hours run from {timeline.first_hour} through 12 to 1 with no AM or PM, so those "
            f"before {timeline.first_hour} were read as the afternoon's."
        )
    if timeline.arrival.form == "clock":
        notes.append("Arrivals have no date and count as one day. See --date-column.")
    return notes


def _with_doubts(log: Log, categories: list[Column]) -> Log:
    """A class that never queues may well have servers set aside, so that is only a note."""
    wait, service = (np.nan_to_num(part) * log.clock_scale for part in (log.wait, log.service))
    doubts = on_repeats(log.arrival, wait, service, log.has_clock)
    if log.has_clock and not doubts:
        doubts = on_missed_legs(log.arrival, log.abandoned)
    notes = list(doubts)
    for column in () if log.pool_names else categories:
        notes += (said := on_bypassing(column, log.arrival, wait, ~log.abandoned))
        doubts += said * (column.name != log.columns.get("class"))
    return replace(log, notes=log.notes + notes, doubts=doubts)


def unreadable_rows(log: Log) -> int:
    """Those that were dropped for a fault, and not because they are no customers."""
    return sum(log.dropped.get(reason, 0) for reason in _FAULTS)
