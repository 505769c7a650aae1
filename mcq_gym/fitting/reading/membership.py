"""Rows that are in a log, but were never in its queue: conferences, direct and outbound calls."""

from collections.abc import Iterable

import numpy as np

from mcq_gym.errors import shown
from mcq_gym.fitting.reading.cells import Column
from mcq_gym.fitting.reading.choices import OpenQuestion
from mcq_gym.fitting.reading.labels import key_of, listing
from mcq_gym.numeric import Flags
from mcq_gym.shell import shell_command

_QUEUE_WORDS = ("queue", "acd", "acdcall", "queuecall", "inboundqueue", "inboundacd")
_STRAY = 0.02  # of those served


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
