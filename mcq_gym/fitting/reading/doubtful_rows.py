"""Signs that a log's rows are not one queue's customers, each recorded once."""

import numpy as np

from mcq_gym.errors import shown
from mcq_gym.fitting.reading.cells import Column
from mcq_gym.fitting.reading.durations import recording_step
from mcq_gym.numeric import Flags, Floats

_CHANCE_REPEATS = 0.02  # the share of rows that coarse times may make alike
_SAME_MOMENT = 2.5  # seconds between two systems' records of one event
_NEIGHBOURS = 20  # arrivals, whose span gives the rate at that time
_MANY = 0.2  # of the rows
_FEWEST = 20  # arrivals during a queue, before their never joining it means anything
_WORTH_A_WARNING = 0.1  # of those served
_REMEDY = (
    "If they are legs of one call, name the column that they share with --id-column. If the "
    "export holds rows twice, remove them."
)


def on_repeats(arrival: Floats, wait: Floats, service: Floats, has_clock: bool) -> list[str]:
    """Two services that are equally long and end together are likely one, recorded twice.

    Here and below, times are in one unit and in order of arrival.
    """
    end, length = (arrival + wait + service)[service > 0], service[service > 0]
    step, order = recording_step(length), np.lexsort((end, length))
    equal, gaps = np.diff(length[order]) == 0, np.diff(end[order])
    near = _SAME_MOMENT * min(step, 1) * has_clock
    # As many again would end a little further apart by chance.
    by_chance = (equal & (gaps > near) & (gaps <= 2 * near + step)).sum()
    repeats = int((equal & (gaps <= near)).sum())
    if repeats <= _CHANCE_REPEATS * len(arrival) + 2 * by_chance:
        return []
    return [
        f"{repeats:,} rows repeat another's times, and count as customers, which inflates the "
        f"rates and the servers. {_REMEDY}"
    ]


def on_missed_legs(arrival: Floats, abandoned: Flags) -> list[str]:
    """When several phones ring at once, each that is not picked up looks like one who left."""
    if len(arrival) < 5 * _NEIGHBOURS:
        return []
    near = max(_SAME_MOMENT, recording_step(arrival - arrival[0]))
    rates = _NEIGHBOURS / np.maximum(arrival[_NEIGHBOURS:] - arrival[:-_NEIGHBOURS], near / 100)
    by_chance = float(np.mean(-np.expm1(-rates * near)))
    together = int(((np.diff(arrival) < near) & (abandoned[1:] | abandoned[:-1])).sum())
    if together < (by_chance + _MANY) * len(arrival):
        return []
    return [f"{together:,} rows arrive together with another, and one of the two leaves. {_REMEDY}"]


def on_bypassing(column: Column, arrival: Floats, wait: Floats, served: Flags) -> list[str]:
    """Of each large group whose waits are no longer when others are queueing than when none is.

    Even the first in a queue waits for a server to come free, so these have servers of their own.
    """
    said, fewest = [], max(2 * _FEWEST, _WORTH_A_WARNING * served.sum())
    for code in np.flatnonzero(np.bincount(column.codes, served) >= fewest).tolist():
        own = (column.codes == code) & served
        usual = float(np.quantile(wait[own], 0.95))
        # Others count as queueing once they have waited longer than this group ever does.
        long = (column.codes != code) & (wait > 2 * usual)
        since, until = np.sort(arrival[long] + usual), np.sort((arrival + wait)[long] - usual)
        times = arrival[own]
        during = np.searchsorted(since, times) > np.searchsorted(until, times, "right")
        if min(during.sum(), (~during).sum()) < _FEWEST:
            continue
        # A quarter would pass this quantile by chance, and nearly all would in a shared queue.
        if (wait[own][during] > np.quantile(wait[own][~during], 0.75)).mean() < 1 / 3:
            said.append(shown(column.texts[code]))
    sentence = (
        f"Rows with {' or '.join(said)} in column {column} do not wait even when others are "
        "queueing, so they may not belong to this queue. See --drop and --pool-column."
    )
    return [sentence] * bool(said)
