"""Each row's wait and service time, from the reading of the columns that the log bears out."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from mcq_gym.errors import InputError
from mcq_gym.fitting.reading import evidence
from mcq_gym.fitting.reading.cells import Column
from mcq_gym.fitting.reading.choices import NONE, OpenQuestion, ReadOptions
from mcq_gym.fitting.reading.columns import hints_at, rank, words
from mcq_gym.fitting.reading.layout import LogLayout
from mcq_gym.fitting.reading.other_work import roles_to_add
from mcq_gym.fitting.reading.recorded import Recorded, first_known, sample_rows
from mcq_gym.fitting.reading.units import Units, find_units
from mcq_gym.model.clock import SECONDS_IN
from mcq_gym.numeric import Flags, Floats

_LONGEST_RINGING = 30  # seconds between leaving the queue and being answered
_NEARLY_ALL, HARDLY_ANY = 0.9, 0.01
_SMALL_DIFFERENCE = 0.05  # of the mean, which is not worth stopping for
# Rounding gives some leavers a service of one step. Then those of a step or less outnumber those
# of exactly none by this much.
_ROUNDING_NOISE = 1.2
_LAYOUTS_TRIED = 30
_EVER_RISING = 50  # rises for each fall; a queue at ten times its capacity has about ten


@dataclass(frozen=True)
class Visits:
    """What the times say of each row, in seconds or the log's own unit, and NaN where nothing.

    Attributes:
        until_start, until_left: The wait, if the customer was served and if they left.
        until_gone: The second of these from any column but the wait's.
        started: Whether there is a time of start, or `None` if the log has no such column.
        serviced: Whether there is a service that is longer than rounding could explain.
    """

    arrival: Floats
    until_start: Floats
    until_left: Floats
    until_gone: Floats
    service: Floats
    started: Flags | None
    serviced: Flags

    def only(self, rows: Flags) -> "Visits":
        return replace(self, **{k: v[rows] for k, v in vars(self).items() if v is not None})

    @property
    def shows_service(self) -> Flags:
        return self.serviced if self.started is None else self.started | self.serviced


class Disagreement(OpenQuestion):
    """Two columns give different answers to one question."""


def _check_not_cumulative(layout: LogLayout) -> None:
    for role in layout.lengths.keys() & {"wait", "service"}:
        values = layout.lengths[role].seconds("seconds", sample_rows(layout))
        changes = np.diff(values[np.isfinite(values)])
        if (changes > 0).sum() > _EVER_RISING * ((changes < 0).sum() + 1):
            raise InputError(
                f"{layout.columns[role]} only ever grows from one arrival to the next, so it is a "
                f"running sum, and not one customer's {role}. Name another with --{role}-column."
            )


class Timing:
    """A layout whose columns agree with each other, or whose user has said which to believe.

    Attributes:
        confirmed: The roles whose lengths were found to match the times.
        why_no_wait: Set if the columns seem to give the wait, and a check shows that they do not.
        notes: What was assumed.
    """

    def __init__(self, layout: LogLayout, choices: ReadOptions) -> None:
        self.layout, self._choices = layout, choices
        _check_not_cumulative(layout)
        self.units: Units = find_units(layout, choices)
        self.notes = list(self.units.notes)
        self.confirmed: set[str] = set()
        self._distrusted: set[str] = set()
        sample = Recorded.of(layout, self.units.by_role, sample_rows(layout))
        self.slack = sample.slack
        self._check_wait(sample)
        self._is_total = sample.service_includes_wait
        self._stamp = self._find_stamp(sample)
        sample = sample.stamped_at(self._stamp) if self._stamp else sample
        self._check_service(sample)
        self._check_total(sample)
        self._in_stay = self._other_work_in_stay(sample)
        for role in self._in_stay:
            sample = sample.with_stays_less(sample.other_work[role])
        self.why_no_wait = self._why_no_wait(sample)
        self._add_other_work(sample)

    @classmethod
    def best_of(
        cls, first: LogLayout, others: Iterable[LogLayout], choices: ReadOptions
    ) -> "Timing":
        """The likeliest layout, or if its columns disagree another whose columns all match."""
        try:
            return cls(first, choices)
        except Disagreement:
            needed = {"wait"} if {"wait", "start"} <= first.columns.keys() else set()
            needed |= {"service"} if {"service", "start", "end"} <= first.columns.keys() else set()
            for _, layout in zip(range(_LAYOUTS_TRIED), others, strict=False):
                try:
                    timing = cls(layout, choices)
                except InputError:
                    continue
                if needed and needed <= timing.confirmed:
                    timing.notes += [
                        f"The {role} is from {column}, which agrees with the other columns. "
                        f"{first.columns[role]} does not."
                        for role, column in layout.columns.items()
                        if first.columns.get(role, column) is not column
                    ]
                    return timing
            raise

    @property
    def scale(self) -> float:
        """The seconds in the result's unit."""
        return SECONDS_IN[self.units.result or "seconds"]

    def unit_of(self, role: str) -> str:
        return self.units.by_role.get(role, "seconds")

    def _check_wait(self, r: Recorded) -> None:
        matches = evidence.agree(r.wait, r.to_start, r.slack)
        if matches:
            self.confirmed.add("wait")
        elif matches is not None:
            extra = (r.to_start - r.wait)[np.isfinite(r.to_start + r.wait)]
            ringing = (extra >= -r.slack) & (extra <= _LONGEST_RINGING)
            is_ringing = self.layout.timeline.has_clock and ringing.mean() >= _NEARLY_ALL
            if "ring" in self.layout.columns["wait"].name.lower()[:4]:
                self._distrusted.add("wait")  # only the last part of the wait
            else:
                why = "The rest was taken as ringing" if is_ringing else None
                self._choose("wait", "arrival", "start", r.wait, r.to_start, why)

    def _find_stamp(self, r: Recorded) -> str | None:
        """What a column such as "time" stamps, "start" or "end", if it is not the arrival."""
        column = self.layout.timeline.column
        vague = not (self._choices.names("arrival") or hints_at(column.name, "arrival"))
        if not vague or self._is_total or "start" in self.layout.moments:
            return None
        event = None
        if evidence.leaves_out_wait(r.to_end, r.wait, r.slack):
            event = "start"
        elif np.isnan(r.to_end).all():
            readings = {None: r, "start": r.stamped_at("start"), "end": r.stamped_at("end")}
            scores = {
                name: evidence.handovers(own.arrival, r.wait, r.service, r.step)
                for name, own in readings.items()
            }
            best, second = sorted(scores, key=scores.__getitem__, reverse=True)[:2]
            if scores[best] >= max(evidence.CLEAR_HANDOVERS, evidence.LEAD * scores[second]):
                event = best
        if event:
            self.notes.append(
                f"By the other columns, {column} is the {event} of the service, so arrivals were "
                f"counted back from it. If it is the arrival, give --arrival-column {column}."
            )
        return event

    def _check_service(self, r: Recorded) -> None:
        columns, wait = self.layout.columns, first_known(r.wait, r.to_start)
        if "service" not in columns:
            return
        if self._is_total:
            self.notes.append(f"{columns['service']} includes the wait, so that was taken off it.")
        elif rank(columns["service"].name, "total") is not None and (wait > 0).any():
            self.notes.append(f"{columns['service']} was read as the service, without the wait.")
        service, between = r.service - wait if self._is_total else r.service, r.to_end - r.to_start
        matches = evidence.agree(service, between, r.slack)
        if matches:
            self.confirmed.add("service")
        elif matches is not None:
            extra = (service - between)[np.isfinite(service + between)]
            handling = "handl" in words(columns["service"].name)
            wraps_up = handling and (extra >= -r.slack).mean() >= _NEARLY_ALL
            why = "The rest was taken as work after the call" if wraps_up else None
            self._choose("service", "start", "end", service, between, why)

    def _choose(
        self, role: str, first: str, last: str, length: Floats, between: Floats, why: str | None
    ) -> None:
        """Between a column of lengths and two of times that contradict it. `why` excuses that."""
        columns, both = self.layout.columns, np.isfinite(length + between)
        means = length[both].mean() / self.scale, between[both].mean() / self.scale
        unit = f" {self.units.result}" if self.units.result else ""
        facts = (
            f"{columns[role]} gives a mean {role} of {means[0]:,.4g}{unit}, but from "
            f"{columns[first]} to {columns[last]} is {means[1]:,.4g}"
        )
        close = abs(means[0] - means[1]) <= _SMALL_DIFFERENCE * abs(means[1])
        if self._choices.names(last) and not self._choices.names(role):
            self._distrusted.add(role)
            self.notes.append(f"{facts}. The second was used.")
        elif self._choices.names(role) or why or close:
            self.notes.append(f"{facts}. {why or 'The first was used'}.")
        else:
            # A wait that is only a part of the time until service leaves out a menu or a desk.
            part = role == "wait" and (length <= between + self.slack)[both].mean() >= _NEARLY_ALL
            raise Disagreement(
                f"two readings of the {role} disagree: {facts}. Give --{role}-column "
                f"{columns[role]} for the first, or --{role}-column {NONE} for the second.",
                [(f"{role}-column", columns[role].name if part else NONE)],
            )

    def _check_total(self, r: Recorded) -> None:
        """A total serves where it is the wait and the service together."""
        wait = first_known(r.wait, r.to_start)
        if np.isnan(wait).all():
            both = np.isfinite(r.total + r.service)
            holds = both.any() and (r.total >= r.service - r.slack)[both].mean() >= _NEARLY_ALL
        else:
            service = first_known(r.service, r.to_end - wait)
            holds = bool(evidence.agree(r.total, wait + service, r.slack))
        if not holds:
            self._distrusted.add("total")

    def _other_work_in_stay(self, r: Recorded) -> list[str]:
        """Where the wait is the rest of a stay, the other work for which that rest has room."""
        if self.layout.columns.keys() & {"wait", "start"}:
            return []
        rest, roles = first_known(r.to_end, r.total) - r.service, list[str]()
        for role, work in r.other_work.items():
            if (rest >= work - r.slack)[work > 0].mean() >= _NEARLY_ALL:
                rest, roles = rest - work, [*roles, role]
        return roles

    def _why_no_wait(self, r: Recorded) -> str:
        """A wait that is the difference of two columns is unknown if they hold the same thing."""
        columns = self.layout.columns
        if "wait" in columns or self._choices.names("start") or not self.layout.gives_wait:
            return ""
        if "start" in columns:
            same = np.isfinite(r.to_start).any() and not (r.to_start > 0).any()
            return f"{columns['start']} always equals {columns['arrival']}." * bool(same)
        stay = columns.get("end") or columns["total"]
        if "end" not in columns and evidence.is_running_sum(r.total, r.service, r.length_step):
            return f"{stay} is a running sum of {columns['service']}, and not one customer's stay."
        rest = (first_known(r.to_end, r.total) - r.service)[r.service > 0]
        rest, slack = rest[np.isfinite(rest)], r.slack if "end" in columns else r.length_step
        if rest.size and (np.abs(rest - np.median(rest)) > slack).mean() < HARDLY_ANY:
            return (
                f"{columns['service']} and {stay} both give the whole stay, so nothing shows how "
                "much of it was waiting."
            )
        return ""

    def _add_other_work(self, r: Recorded) -> None:
        """Work after a call and time on hold are service, unless the service has them already."""
        columns, roles = self.layout.columns, r.other_work.keys()
        self._distrusted |= {"wrap-up", "hold"} - roles
        added, is_clear = roles_to_add(r, columns.get("service")) if roles else ((), False)
        for role in roles:
            if role in added or self._choices.names(role):
                self.notes.append(f"{columns[role]} keeps a server busy, so it counts as service.")
                continue
            self._distrusted.add(role)
            if not is_clear:
                self.notes.append(f"{columns[role]} was taken to be part of the service already.")

    def visits(self) -> Visits:
        layout = self.layout
        lengths = {role: v for role, v in layout.lengths.items() if role not in self._distrusted}
        r = Recorded.of(LogLayout(layout.timeline, layout.moments, lengths), self.units.by_role)
        r = r.stamped_at(self._stamp) if self._stamp else r
        for role in self._in_stay:
            r = r.with_stays_less(np.fmax(layout.lengths[role].seconds(self.unit_of(role)), 0))
        stay = first_known(r.to_end, r.service if self._is_total else r.total)
        wait = first_known(r.wait, r.to_start)
        if not layout.columns.keys() & {"wait", "start"}:
            wait = np.round(stay - r.service, 9)
            wait[(wait < 0) & (wait >= -r.slack)] = 0
            if layout.gives_wait:
                self.notes.append("The wait is the whole stay less the service.")
        direct = r.to_end - r.to_start
        direct = direct if self._is_total else first_known(r.service, direct)
        service = np.round(first_known(direct, stay - wait), 9)
        gone = first_known(r.abandon_wait, r.to_left, stay, r.to_start)
        if "service" in lengths and rank(lengths["service"].column.name, "total") is not None:
            gone = first_known(gone, np.where(wait > 0, np.nan, r.service))
        started = np.isfinite(r.to_start) if "start" in layout.moments else None
        # What is left of a stay after the wait is only evidence if no other column could show it.
        inferred = started is None and (self._is_total or "service" not in lengths)
        step = r.step if layout.moments else r.length_step
        zeros, ones = (service == 0).sum(), (np.abs(service) <= step).sum()
        noise = step if ones > _ROUNDING_NOISE * zeros or (service < 0).any() else 0
        return Visits(
            arrival=r.arrival,
            until_start=wait,
            until_left=first_known(np.where(r.abandon_wait > 0, r.abandon_wait, r.wait), gone),
            until_gone=gone,
            service=service + (service > 0) * (np.fmax(r.wrap_up, 0) + np.fmax(r.hold, 0)),
            started=started,
            serviced=(direct > 0) | (inferred & (service > noise)),
        )

    def columns_used(self) -> dict[str, Column]:
        """By role, those that were not set aside, with their columns of dates."""
        used = {}
        for role, column in self.layout.columns.items():
            if role not in self._distrusted:
                used[role] = column
                if date := self.layout.timeline.dates.get(column):
                    used["date" if role == "arrival" else f"{role}-date"] = date
        return used
