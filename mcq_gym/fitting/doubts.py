"""Whether a fitted scenario is too far from its log to be relied on, and why that may be."""

from collections.abc import Sequence

import numpy as np

from mcq_gym.errors import shown
from mcq_gym.fitting.estimating.delay import crowding_on_arrival
from mcq_gym.fitting.estimating.trial import Waiting
from mcq_gym.fitting.reading.log import Log, unreadable_rows
from mcq_gym.fitting.result import ClassFit, ServersFrom, overall
from mcq_gym.numeric import Floats
from mcq_gym.reporting.text import figure, percent

_FAR = 2  # times, either way
# Smaller differences matter to nobody, whatever their ratio.
_SLIGHT_WAIT = 0.02  # of the mean service
_SLIGHT_SHARE = 0.01
_MANY_UNREADABLE = 0.1
_FEW_CUSTOMERS = 500  # so few can be twice off by chance
_LARGE_CLASS = 200
_FEWEST_WAITS, _SLIGHT_QUEUE = 50, 0.1  # how many, and what share, must have waited to judge by
_IN_STEP = 0.9  # a correlation that no rule of priority gives
_UNRELATED = 0.15  # a correlation, where queues give about 0.5 and unrelated columns 0


def doubts_about(
    classes: Sequence[ClassFit], log: Log, queue: Log, servers_from: ServersFrom
) -> tuple[str | None, list[str]]:
    """A warning for the whole fit, and a note on classes that alone are far off.

    `queue` is the log without any delay that everyone had.
    """
    service = float(log.service[log.service > 0].mean())
    observed, simulated = overall(classes)
    sentences, unreadable = [], unreadable_rows(log)
    if gaps := _gaps(observed, simulated, service, log.unit):
        causes = _causes(log, servers_from, simulated.mean_wait > observed.mean_wait)
        sentences.append(
            f"the fitted scenario is far from the log, so do not rely on it yet. {gaps} Likely "
            f"causes: {'; '.join(causes)}."
        )
    if unreadable > _MANY_UNREADABLE * (rows := unreadable + len(log.class_index)):
        sentences.append(
            f"{unreadable:,} of {rows:,} rows could not be used, so the rates are too low and the "
            "rest may not be typical. See the reasons under Rows."
        )
    if not log.wait.any():
        sentences.append(
            "every wait is zero, so the log does not show how many servers there were. Check that "
            "the wait was recorded (--wait-column)."
        )
    elif _correlation(log.wait[log.service > 0], log.service[log.service > 0]) > _IN_STEP:
        sentences.append(
            "each customer's wait goes in step with their own service, so it is not a queue's. "
            "Check its column (--wait-column)."
        )
    elif _ignores_crowding(queue):
        sentences.append(
            "the waits have nothing to do with how many customers were there, so they are not a "
            "queue's. Check their column and unit (--wait-column, --unit)."
        )
    sentences += [doubt[0].lower() + doubt[1:] for doubt in log.doubts]
    if sentences:
        return " Also, ".join(sentences), []
    off = [
        shown(c.name)
        for c in classes
        if c.arrivals >= _LARGE_CLASS and _gaps(c.observed, c.simulated, service, None)
    ]
    note = (
        f"The fit is over {_FAR} times off for {', '.join(off[:6])}. The real queue may have had "
        "priorities or separate teams."
    )
    return None, [note] if off else []


def _correlation(first: Floats, second: Floats) -> float:
    """0 if they are too few to tell, or either never varies."""
    if len(first) < _FEWEST_WAITS or not (first.std() and second.std()):
        return 0.0
    return float(np.corrcoef(first, second)[0, 1])


def _ignores_crowding(log: Log) -> bool:
    """Calibration can match any mean wait, but in a queue those who find a crowd wait longer."""
    waits, crowding = log.wait[log.service > 0], crowding_on_arrival(log)
    long = waits > np.median(waits)
    if long.sum() < max(_FEWEST_WAITS, _SLIGHT_QUEUE * len(long)) or not crowding.std():
        return False
    return _correlation(long.astype(float), crowding) < _UNRELATED


def _is_far(first: float, second: float, slight: float) -> bool:
    return abs(first - second) > slight and max(first, second) >= _FAR * min(first, second)


def _gaps(observed: Waiting, simulated: Waiting, service: float, unit: str | None) -> str:
    gaps = []
    if _is_far(observed.mean_wait, simulated.mean_wait, _SLIGHT_WAIT * service):
        fitted = f"{figure(simulated.mean_wait, digits=3)} {unit or ''}".strip()
        gaps.append(f"Its mean wait is {fitted}, against {figure(observed.mean_wait, digits=3)}.")
    if _is_far(observed.p_abandon, simulated.p_abandon, _SLIGHT_SHARE):
        gaps.append(
            f"{percent(simulated.p_abandon)} abandon in it, against {percent(observed.p_abandon)}."
        )
    return " ".join(gaps)


def _causes(log: Log, servers_from: ServersFrom, too_long: bool) -> list[str]:
    if servers_from in ("given", "roster"):
        flag = "--servers" if servers_from == "given" else "--roster"
        causes = [f"{flag} is {'fewer' if too_long else 'more'} than were taking customers"]
    else:
        causes = [f"the estimate of the servers is too {'low' if too_long else 'high'} (--servers)"]
    causes.append(
        "a wait or a service was read from the wrong column or in the wrong unit (--unit)"
    )
    if too_long:
        if not log.abandoned.any():
            causes.append("those who left are missing or not marked (--outcome-column)")
        causes.append("staffing followed demand from day to day, or customers came by appointment")
    else:
        if log.wait.min() > 0:
            causes.append("nobody started at once, so waits may hold a menu or a clock's offset")
        causes.append("servers had breaks, work after each service or work that the log leaves out")
        causes.append("customers came in bursts (--period), or to separate teams (--pool-column)")
    if len(log.class_index) < _FEW_CUSTOMERS:
        causes.append(f"chance, with only {len(log.class_index):,} customers")
    return causes
