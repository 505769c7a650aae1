"""The unit of each column of plain numbers: from its header, a flag, or the rest of the log."""

import itertools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from mcq_gym.errors import shown
from mcq_gym.fitting.reading import evidence
from mcq_gym.fitting.reading.choices import OpenQuestion, ReadOptions
from mcq_gym.fitting.reading.columns import split_unit
from mcq_gym.fitting.reading.layout import MOMENTS, LogLayout
from mcq_gym.fitting.reading.recorded import Recorded, sample_rows
from mcq_gym.model.clock import SECONDS_IN

# Units differ by a factor of 24 or more, so within this one two readings are of the same size.
_SAME_SIZE = 4
_USUAL_SERVICES = 2, 4 * 3_600  # seconds: any other median needs more than a guess
# Of the correlation in `crowding`: what another unit needs to cast doubt on seconds, and its lead.
_CROWDING, _CROWDING_LEAD = 0.4, 0.25
_USUAL_WAIT = 0.3  # in mean services; it only orders the suggestions

_SAME_UNIT = {"abandon-wait": "wait"} | dict.fromkeys(("total", "wrap-up", "hold"), "service")

_Trial = tuple[Mapping[str, str], Recorded]


@dataclass(frozen=True)
class Units:
    """The unit of the plain numbers in each role, and that of the result or `None` if unknown."""

    by_role: dict[str, str]
    result: str | None
    notes: list[str]


def find_units(layout: LogLayout, choices: ReadOptions) -> Units:
    """Try every unit for each column that names none, and keep what the log bears out.

    The times of start and end are asked first, and then the queue's own logic. What is still open
    is read as seconds with a note, unless some other column shows that this log uses another unit.
    """
    columns, default = layout.columns, choices.get("unit")
    in_headers = {role: split_unit(c.name)[1] for role, c in columns.items()}
    in_headers |= {role: read.named_unit for role, read in layout.lengths.items()}
    named = {role: unit for role, unit in in_headers.items() if unit}
    possible = {role: read.possible_units for role, read in layout.lengths.items()}
    if layout.timeline.has_clock:
        named = {role: unit for role, unit in named.items() if role in possible}
    else:
        possible["arrival"] = tuple(SECONDS_IN)
        if shared := next((named[role] for role in MOMENTS if role in named), None):
            named.setdefault("arrival", default or shared)
    known = {
        role: unit
        for role in possible
        if (unit := choices.get(f"{role}-unit") or named.get(role) or default)
    }
    stated = next((known[r] for r in ("service", "wait", "arrival") if r in known), None)
    spelt = any(
        (read.spelt > 0).any() or (read.pairs > 0).any() for read in layout.lengths.values()
    )
    if not (layout.timeline.has_clock or known or spelt):
        return Units({}, None, [])
    unknown = [r for r in ("arrival", "wait", "service") if possible.get(r) and r not in known]
    found, notes = (
        _settle(layout, known, {r: possible[r] for r in unknown}) if unknown else ({}, [])
    )
    units = known | found
    for role, like in _SAME_UNIT.items():
        if possible.get(role) and role not in units:
            units[role] = units.get(like, "seconds")
            if role != "total":
                notes.append(f"{columns[role]} names no unit, and was read as {units[role]}.")
    evident = found.get("service") or found.get("wait")
    if evident not in ("minutes", "hours"):
        evident = "minutes" if layout.timeline.typed in ("hmm", "h.mm") else "seconds"
    return Units(units, default or stated or evident, notes)


def _settle(
    layout: LogLayout, known: Mapping[str, str], possible: Mapping[str, tuple[str, ...]]
) -> tuple[dict[str, str], list[str]]:
    rows, columns = sample_rows(layout), layout.columns
    options = [dict(zip(possible, u, strict=True)) for u in itertools.product(*possible.values())]
    trials: list[_Trial] = [(u, Recorded.of(layout, {**known, **u}, rows)) for u in options]
    trials = _best(_best(trials, _same_sizes), _identities)
    reasons = dict.fromkeys(_unanimous(trials), "the log's other times")
    if len(trials) > 1:
        scores = [evidence.handovers(r.arrival, *r.best_lengths(), r.step) for _, r in trials]
        if max(scores) >= evidence.CLEAR_HANDOVERS:
            rivals = max(scores) / evidence.LEAD
            trials = [t for t, s in zip(trials, scores, strict=True) if s > rivals]
            reasons = dict.fromkeys(_unanimous(trials), "when services began and ended") | reasons
    units = _unanimous(trials)
    notes = []
    for unit, reason in dict.fromkeys((units[role], reasons[role]) for role in units):
        alike = [str(columns[r]) for r in units if (units[r], reasons[r]) == (unit, reason)]
        notes.append(f"{_name_no_unit(alike)} read as {unit}, going by {reason}.")
    if still_open := [role for role in possible if role not in units]:
        _check_seconds(layout, trials, still_open, {*known.values(), *units.values()})
        units |= dict.fromkeys(still_open, "seconds")
        names = [str(columns[role]) for role in still_open]
        notes.append(f"{_name_no_unit(names)} read as seconds, which is a guess. See --unit.")
    return units, notes


def _name_no_unit(names: list[str]) -> str:
    verbs = "names no unit, and was" if len(names) == 1 else "name no unit, and were"
    return f"{' and '.join(names)} {verbs}"


def _best(trials: list[_Trial], score: Callable[[Recorded], float]) -> list[_Trial]:
    scores = [score(recorded) for _, recorded in trials]
    return [trial for trial, own in zip(trials, scores, strict=True) if own == max(scores)]


def _unanimous(trials: list[_Trial]) -> dict[str, str]:
    first = trials[0][0]
    return {role: u for role, u in first.items() if all(t[role] == u for t, _ in trials)}


def _same_sizes(r: Recorded) -> int:
    """Minus the number of ways in which the lengths are out of scale with the times."""
    pairs = [(r.wait, r.to_start), (r.service, r.to_end - r.to_start)]
    sizes = [evidence.ratio(*pair) for pair in [*pairs, (r.wait + r.service, r.to_end)]]
    parts = [evidence.ratio(part, r.to_end) for part in (r.wait, r.service)]
    return -sum(s > _SAME_SIZE or s < 1 / _SAME_SIZE for s in sizes) - sum(
        part > _SAME_SIZE for part in parts
    )


def _identities(r: Recorded) -> int:
    unserved = np.where(r.service > 0, np.nan, r.wait)
    pairs = [(r.wait + r.service, r.to_end), (unserved, r.to_left), (r.service, r.to_end)]
    return sum(evidence.agree(*pair, r.slack) is True for pair in pairs)


def _median_service(r: Recorded) -> float:
    service = r.best_lengths()[1]
    return float(np.median(service[service > 0])) if (service > 0).any() else 0.0


def _unexplained_service(r: Recorded) -> float:
    """The median service, if it is unusually long and the waits do not bear that out. Else 0."""
    usual, (wait, service) = _median_service(r), r.best_lengths()
    doubtful = (wait > 0).any() and evidence.crowding(r.arrival, wait, service) < _CROWDING_LEAD
    return usual * bool(usual > _USUAL_SERVICES[1] and doubtful)


def _check_seconds(
    layout: LogLayout, trials: list[_Trial], roles: list[str], others: set[str]
) -> None:
    """Stop unless seconds is the only natural reading of these roles."""

    def crowding(trial: _Trial) -> float:
        return evidence.crowding(trial[1].arrival, *trial[1].best_lengths())

    def oddness(trial: _Trial) -> float:
        size = evidence.ratio(*trial[1].best_lengths()) / _USUAL_WAIT
        mixed = len({trial[0][role] for role in roles}) > 1
        exotic = any(trial[0][role] in ("hours", "days") for role in roles)
        exotic |= not _USUAL_SERVICES[0] <= _median_service(trial[1]) <= _USUAL_SERVICES[1]
        return (abs(math.log10(size)) if size > 0 else 0) + mixed + exotic - 2 * crowding(trial)

    columns = layout.columns
    in_seconds = next((t for t in trials if all(t[0][r] == "seconds" for r in roles)), None)
    likeliest = min(trials, key=lambda trial: (round(oddness(trial), 1), trial is not in_seconds))
    pairs = [r for r in roles if r in layout.lengths and (layout.lengths[r].pairs > 0).any()]
    names = " and ".join(str(columns[role]) for role in roles)
    if pairs:
        read = layout.lengths[pairs[0]]
        cause = (
            f"{shown(read.column.texts[int(np.nanargmax(read.pairs))])} in column {read.column} "
            "may be minutes and seconds (give --unit seconds) or hours and minutes (--unit minutes)"
        )
    elif in_seconds is None or others - {"seconds"}:
        cause = (
            f"nothing in the log shows the unit of {names}, and another column's unit says nothing "
            "about it. Give --unit seconds, minutes or hours"
        )
    elif crowding(likeliest) >= max(_CROWDING, crowding(in_seconds) + _CROWDING_LEAD):
        cause = (
            f"no unit is given for {names}. In seconds, who waited has little to do with how busy "
            "the servers were, and in another unit it has. Give --unit milliseconds, seconds, "
            "minutes or hours"
        )
    elif likeliest is not in_seconds and (usual := _unexplained_service(in_seconds[1])):
        cause = (
            f"no unit is given for {names}. In seconds, half the services would last over "
            f"{usual / 3_600:,.0f} hours. Give --unit milliseconds, or seconds if they do"
        )
    else:
        return
    units = {role: likeliest[0][role] for role in roles}
    flags = [("unit", units[roles[0]])]
    flags += [
        (f"{r}-unit", u) for r, u in likeliest[0].items() if u != flags[0][1] and r != "arrival"
    ]
    raise OpenQuestion(f"{cause}. --wait-unit and --service-unit set one column each.", flags)
