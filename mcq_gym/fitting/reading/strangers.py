"""Rows that are in a log, but were never in its queue: conferences, direct and outbound calls."""

from collections.abc import Iterable

import numpy as np

from mcq_gym.errors import shown
from mcq_gym.fitting.reading.cells import Column
from mcq_gym.fitting.reading.choices import OpenQuestion
from mcq_gym.fitting.reading.labels import key_of, listing
from mcq_gym.numeric import Flags, Floats, Indices
from mcq_gym.shell import shell_command

_QUEUE_WORDS = ("queue", "acd", "acdcall", "queuecall", "inboundqueue", "inboundacd")
_FEWEST = 20  # arrivals during a queue, before their never joining it means anything
_HARDLY_EVER = 0.1
_STRAY, _WORTH_A_WARNING = 0.02, 0.1  # shares of those served


def check_all_queued(columns: Iterable[Column], served: Flags) -> None:
    """Stop if a column says that only some of those served came by way of the queue."""
    for column in columns:
        queued = column.where(lambda text: key_of(text) in _QUEUE_WORDS)
        others = ~queued & column.where(bool)
        if min((queued & served).sum(), (others & served).sum()) > _STRAY * served.sum():
            words = sorted({column.texts[code] for code in np.unique(column.codes[queued])})
            counts = dict(zip(column.texts, column.counts(), strict=True))
            rest = listing({text: n for text, n in counts.items() if text not in words})
            raise OpenQuestion(
                f"column {column} has {shown(words[0])} beside {rest}, so some calls never came to "
                "the queue. Choose those that did with --keep. If all did, give "
                f"{shell_command(['--keep', column.name + '=*'])}.",
                [("keep", f"{column.name}={word}") for word in words],
            )


def never_queue(group: Indices, arrival: Floats, wait: Floats, served: Flags) -> list[int]:
    """The large groups whose waits are no longer when others are queueing than when none is.

    Even the first in a queue waits for a server to come free, so these have servers of their own.
    Times are in one unit, and in order of arrival.
    """
    found, fewest = [], max(2 * _FEWEST, _WORTH_A_WARNING * served.sum())
    for number in np.flatnonzero(np.bincount(group, served) >= fewest).tolist():
        own = (group == number) & served
        usual = float(np.quantile(wait[own], 1 - _HARDLY_EVER / 2))
        # Others count as queueing once they have waited longer than this group ever does.
        long = (group != number) & (wait > 2 * usual)
        since, until = np.sort(arrival[long] + usual), np.sort((arrival + wait)[long] - usual)
        times = arrival[own]
        during = np.searchsorted(since, times) > np.searchsorted(until, times, "right")
        if min(during.sum(), (~during).sum()) >= _FEWEST:
            unhindered = np.quantile(wait[own][~during], 0.75)
            if (wait[own][during] > unhindered).mean() < 0.25 + _HARDLY_EVER:
                found.append(number)
    return found
