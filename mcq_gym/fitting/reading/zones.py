"""The time of day at the queue, for times that carry an offset from UTC."""

import datetime
import zoneinfo

import numpy as np

from mcq_gym.errors import InputError, shown
from mcq_gym.fitting.reading.durations import DAY
from mcq_gym.fitting.reading.moments import Moments
from mcq_gym.numeric import Floats

_QUARTER = 900  # clocks change only on a quarter of an hour


def find_zone(name: str) -> datetime.tzinfo:
    try:
        return zoneinfo.ZoneInfo(name)
    except (KeyError, ValueError, OSError, TypeError):
        raise InputError(
            f"--timezone: unknown time zone {shown(name)}. Give one such as Europe/Berlin or UTC."
        ) from None


def local_times(times: Moments, zone: datetime.tzinfo | None) -> tuple[Floats, list[str]]:
    """The times in `zone`, and a note if one had to be chosen. Without an offset, as written."""
    local, known = times.values.copy(), ~np.isnan(times.values + times.offset)
    if times.form != "dated" or not known.any():
        return local, []
    offset = times.offset[known]
    utc, notes = local[known] - offset, []
    if zone is None and _mixes_zones(utc, offset):
        offsets, counts = np.unique(offset, return_counts=True)
        notes.append("Arrivals mix time zones, so hours are in the commonest. See --timezone.")
        local[known] = utc + offsets[counts.argmax()]
    elif zone is not None:
        quarters, place = np.unique(utc // _QUARTER * _QUARTER, return_inverse=True)
        start = datetime.datetime(1970, 1, 1, tzinfo=datetime.UTC)
        moments = (start + datetime.timedelta(seconds=quarter) for quarter in quarters)
        shifts = np.array([moment.astimezone(zone).utcoffset() for moment in moments], "m8[s]")
        local[known] = utc + shifts.astype(float)[place]
    return local, notes


def _mixes_zones(utc: Floats, offset: Floats) -> bool:
    """Offsets may change for summer time, but not back and forth within days."""
    order = np.argsort(utc)
    changes = utc[order][1:][np.diff(offset[order]) != 0]
    return bool((np.diff(changes) < 7 * DAY).any())
