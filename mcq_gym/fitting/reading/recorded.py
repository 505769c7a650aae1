"""What a layout's columns say of each row, once their units are chosen."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from mcq_gym.fitting.reading import evidence
from mcq_gym.fitting.reading.durations import recording_step
from mcq_gym.fitting.reading.layout import LogLayout
from mcq_gym.fitting.reading.timeline import SKEW
from mcq_gym.model.clock import SECONDS_IN
from mcq_gym.numeric import Floats, Indices

_ROWS_TESTED = 5_000  # plenty for any test, and quick enough to try a hundred readings
_COARSEST_CLOCK = 60


def first_known(*readings: Floats) -> Floats:
    """For each row, the first of these that is not NaN."""
    values = readings[0]
    for reading in readings[1:]:
        values = np.where(np.isnan(values), reading, values)
    return values


def sample_rows(layout: LogLayout) -> Indices:
    """An unbroken stretch of arrivals from the middle of the log."""
    arrival = layout.timeline.arrival.values
    order = np.argsort(arrival, kind="stable")[: np.isfinite(arrival).sum()]
    return order[max(len(order) - _ROWS_TESTED, 0) // 2 :][:_ROWS_TESTED]


@dataclass(frozen=True)
class Recorded:
    """In seconds, or in the log's own unit if it has none. NaN where a cell or a column is absent.

    Attributes:
        to_start, to_left, to_end: From the arrival to the times in those columns.
        wait, service, total, abandon_wait, wrap_up, hold: The columns of lengths.
        step: The precision of the coarsest of the arrivals, waits and services.
        length_step: The same for the waits and services alone.
        slack: How far two readings of one length may differ through rounding and unlike clocks.
    """

    arrival: Floats
    to_start: Floats
    to_left: Floats
    to_end: Floats
    wait: Floats
    service: Floats
    total: Floats
    abandon_wait: Floats
    wrap_up: Floats
    hold: Floats
    step: float
    length_step: float
    slack: float

    @classmethod
    def of(
        cls, layout: LogLayout, units: Mapping[str, str], rows: slice | Indices = slice(None)
    ) -> "Recorded":
        timeline = layout.timeline
        scale = 1.0 if timeline.has_clock else SECONDS_IN[units.get("arrival", "seconds")]
        arrival = timeline.arrival.values[rows] * scale
        absent = np.full(len(arrival), np.nan)
        moments = {
            role: timeline.after_arrival(column, role)[rows] * scale
            for role, column in layout.moments.items()
        }
        lengths = {
            role: read.seconds(units.get(role, "seconds"), rows)
            for role, read in layout.lengths.items()
        }
        known = arrival[np.isfinite(arrival)][:_ROWS_TESTED]
        coarsest = _COARSEST_CLOCK if timeline.has_clock else scale
        steps = [min(recording_step(known - known[:1]), coarsest)]
        for role in lengths.keys() & {"wait", "service"}:
            coarsest = max(SECONDS_IN[units.get(role, "seconds")], _COARSEST_CLOCK)
            if (lengths[role] > 0).any():
                steps.append(min(recording_step(lengths[role][:_ROWS_TESTED]), coarsest))
        return cls(
            arrival=arrival,
            to_start=moments.get("start", absent),
            to_left=moments.get("left", absent),
            to_end=moments.get("end", absent),
            wait=lengths.get("wait", absent),
            service=lengths.get("service", absent),
            total=lengths.get("total", absent),
            abandon_wait=lengths.get("abandon-wait", absent),
            wrap_up=lengths.get("wrap-up", absent),
            hold=lengths.get("hold", absent),
            step=max(steps),
            length_step=max(steps[1:] or steps),
            slack=1.5 * max(steps) + SKEW * timeline.has_clock,
        )

    @property
    def service_includes_wait(self) -> bool:
        """Whether the column of services holds each customer's whole stay."""
        wait = first_known(self.wait, self.to_start)
        waited = np.where(self.to_start > self.slack, self.service, np.nan)
        by_times = evidence.agree(waited, self.to_end, self.slack)
        if by_times is not None:
            return by_times and not evidence.agree(waited, self.to_end - self.to_start, self.slack)
        return evidence.includes_wait(self.service, wait, self.step)

    @property
    def other_work(self) -> dict[str, Floats]:
        """By role, the work after the call and the time on hold, where the log has any."""
        lengths = {"wrap-up": self.wrap_up, "hold": self.hold}
        return {role: np.fmax(values, 0) for role, values in lengths.items() if (values > 0).any()}

    def with_stays_less(self, work: Floats) -> "Recorded":
        return replace(self, total=self.total - work, to_end=self.to_end - work)

    def stamped_at(self, event: str) -> "Recorded":
        """The reading in which the column of arrivals holds the time of the "start" or "end"."""
        lag = np.nan_to_num(self.wait) + (event == "end") * np.nan_to_num(self.service)
        return replace(
            self, arrival=self.arrival - lag, to_left=self.to_left + lag, to_end=self.to_end + lag
        )

    def best_lengths(self) -> tuple[Floats, Floats]:
        """The wait and the service of those who were served, for testing a reading."""
        wait = first_known(self.wait, self.to_start, self.to_end - self.service)
        service = self.service - wait if self.service_includes_wait else self.service
        return wait, first_known(service, self.to_end - wait)
