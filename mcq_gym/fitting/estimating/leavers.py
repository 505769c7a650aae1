"""The waits of those who left, where a log does not record them."""

from dataclasses import replace

import numpy as np

from mcq_gym.fitting.reading.log import Log
from mcq_gym.numeric import Floats

_ROUNDS = 200  # each closes a share of the gap that is about the share who were served


def with_all_waits(log: Log, mean_patience: float | None) -> Log:
    """The log with a wait for everyone, and a note if some had to be estimated."""
    if not (unknown := int(np.isnan(log.wait).sum())):
        return log
    source = "--patience" if mean_patience else "a rough estimate, from the share who left"
    note = (
        f"The log does not say how long {unknown:,} who abandoned waited, so it cannot show "
        f"their patience. That is exponential, and its mean is {source}. The log's mean wait "
        "includes their estimated waits."
    )
    return replace(log, wait=_estimated_waits(log, mean_patience), notes=[*log.notes, note])


def _estimated_waits(log: Log, mean_patience: float | None) -> Floats:
    """The log's waits, with each unknown one replaced by its expected value.

    First come, first served, a leaver would have started at the first end of a service after all
    earlier arrivals had started. Call that offered wait v. With exponential patience of mean m,
    one who left did so after m − v / (exp(v / m) − 1) on average. Unless m is given, it is each
    class's total wait over its number of leavers, and the two are iterated: the EM algorithm.
    """
    arrival, unknown = (log.arrival - log.arrival[0]) / log.clock_scale, np.isnan(log.wait)
    served = (log.service > 0) & ~unknown
    start = np.where(served, arrival + log.wait, -np.inf)
    ends = np.sort((start + log.service)[served])
    ready = np.maximum(np.maximum.accumulate(start), arrival)[unknown]
    tiny = log.service[served].mean() * 1e-6
    following = np.minimum(np.searchsorted(ends, ready + tiny), len(ends) - 1)
    # After closing time the next service may end a night later.
    longest = max(np.nanmax(log.wait), log.service[served].mean())
    offered = np.clip(ends[following] - arrival[unknown], tiny, longest)

    class_index, classes = log.class_index[unknown], len(log.class_names)
    known = np.bincount(log.class_index[~unknown], log.wait[~unknown], classes)
    leavers = np.maximum(np.bincount(log.class_index, log.abandoned, classes), 1)
    guesses = offered / 2
    for _ in range(1 if mean_patience else _ROUNDS):
        mean = (
            mean_patience
            or ((known + np.bincount(class_index, guesses, classes)) / leavers)[class_index]
        )
        share = np.clip(offered / mean, 1e-6, 100)  # beyond which the formula only loses digits
        guesses = np.minimum(offered, 100 * mean) * (1 / share - 1 / np.expm1(share))
    waits = log.wait.copy()
    waits[unknown] = guesses
    return waits
