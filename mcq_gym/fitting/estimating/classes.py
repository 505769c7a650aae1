"""Each class's service and patience, with a simpler estimate where its data are few."""

from mcq_gym.errors import shown
from mcq_gym.fitting.estimating.families import MIN_FOR_SHAPE, fit_patience, fit_service, tidy
from mcq_gym.fitting.reading.durations import recording_step
from mcq_gym.fitting.reading.log import Log
from mcq_gym.model.distributions import Distribution, Exponential
from mcq_gym.numeric import Floats

# Seeing no abandonment where this many were due has a chance of 5%.
_DUE_TO_ABANDON = 3
# One service that outweighs all the others is likely a record that was never closed.
_MANY_SERVICES = 50


def fit_services(log: Log, work: Floats, notes: list[str]) -> list[Distribution]:
    """`work` is each customer's service time at speed 1."""
    positive = log.service > 0
    step, fitted = recording_step(log.service), []
    for i, name in enumerate(log.class_names):
        times = work[positive & (log.class_index == i)]
        if len(times) == 0:
            notes.append(f"{shown(name)} has no service times, so it takes those of all classes.")
            times = work[positive]
        elif len(times) < MIN_FOR_SHAPE:
            notes.append(f"{shown(name)} has too few services ({len(times)}) to fit a shape.")
        elif len(times) >= _MANY_SERVICES and times.max() > times.sum() / 2:
            notes.append(
                f"One service of {shown(name)} lasts {times.max():,.10g}, which is longer than all "
                "its others together. If that is an error, delete the row: it inflates the load."
            )
        fitted.append(fit_service(times, step))
    return fitted


def fit_patiences(log: Log, shapes: bool, notes: list[str]) -> list[Distribution | None]:
    """Without `shapes` each is exponential, as waits that were estimated show no shape."""
    if not log.abandoned.any():
        notes.append("Nobody abandoned, so no class has a patience.")
        return [None] * len(log.class_names)
    step = recording_step(log.wait)
    pooled = max(log.wait.sum() / log.abandoned.sum(), step / 4)
    fitted: list[Distribution | None] = []
    for i, name in enumerate(log.class_names):
        waits, left = log.wait[log.class_index == i], log.abandoned[log.class_index == i]
        if left.any() and not shapes:
            fitted.append(tidy(Exponential(mean=waits.sum() / left.sum())))
        elif left.any():
            if left.sum() < MIN_FOR_SHAPE:
                notes.append(
                    f"{shown(name)} has too few abandonments ({left.sum()}) to fit a shape."
                )
            fitted.append(fit_patience(waits, left, step))
        elif waits.sum() / pooled >= _DUE_TO_ABANDON:
            notes.append(f"{shown(name)} waited long and never abandoned, so it never leaves.")
            fitted.append(None)
        else:
            notes.append(
                f"{shown(name)} never abandoned but hardly waited, so its patience is a guess "
                "from the other classes."
            )
            fitted.append(tidy(Exponential(mean=pooled + waits.sum())))
    return fitted
