"""Who was served and who left: by a log's words, checked against its times."""

import enum
import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from mcq_gym.fitting.reading.cells import CellType, Column, is_blank
from mcq_gym.fitting.reading.choices import NONE, Flag, OpenQuestion, ReadOptions
from mcq_gym.fitting.reading.columns import words
from mcq_gym.fitting.reading.filters import matcher
from mcq_gym.fitting.reading.labels import NO, YES, key_of, listing, tidy
from mcq_gym.fitting.reading.timing import Visits
from mcq_gym.numeric import Flags, Indices

_STRAY = 0.02  # the share of rows that may be at fault without a stop
_MISSING_SERVICES = 0.1  # likewise, of those called served in a log that does mark its leavers
_SIGNIFICANCE = 0.01
_WORDS_SUGGESTED = 8


class Verdict(enum.IntEnum):
    """The first five are verdicts. The others are words that only the times can settle."""

    SERVED = enum.auto()
    ABANDONED = enum.auto()
    WAITING = enum.auto()
    IGNORED = enum.auto()
    UNKNOWN = enum.auto()
    FINISHED = enum.auto()  # "completed", which some systems say of every call
    CUT_SHORT = enum.auto()  # "cancelled", before the start or after it
    BLANK = enum.auto()


_WORDS = {
    Verdict.SERVED: "agent|serve|served|service|serviced|answer|answered|handled|connect|connected|"
    "seen|treated|attended|admitted|discharged|transfer|transferred|talk|running|inservice|"
    "accepted|completeagent|completecaller",
    Verdict.FINISHED: "complete|completed|done|finished|resolved|success|successful|ok|ended|"
    "closed",
    Verdict.ABANDONED: "hang|hangup|hungup|abandon|abandons|abandoned|abandonedinqueue|"
    "abandonment|aban|abn|abd|renege|reneged|left|lwbs|lwot|leftwithoutbeingseen|"
    "leftwithouttreatment|didnotwait|dnw|walkout|walkedout|gaveup|quit|missed|lost|dropped|"
    "unanswered|notanswered|noanswer|unserved|notserved|notseen|noshow",
    Verdict.CUT_SHORT: "cancel|cancelled|canceled|withdrawn|timeout|timedout|expired|eloped",
    Verdict.WAITING: "waiting|stillwaiting|pending|queue|queued|inqueue|enterqueue|ringing",
    Verdict.IGNORED: "phantom|test|spam|ivr|baulk|balk|rejection",
}
_MEANINGS = {word: outcome for outcome, text in _WORDS.items() for word in text.split("|")}
_FLAGS = {"served": Verdict.SERVED, "abandoned": Verdict.ABANDONED, "ignore": Verdict.IGNORED}


@dataclass(frozen=True)
class Labels:
    """What one column says of each row, and the place of each row's word in `column.texts`."""

    column: Column
    said: Indices
    codes: Indices

    def only(self, rows: Flags) -> "Labels":
        return Labels(self.column, self.said[rows], self.codes[rows])

    def among(self, *outcomes: Verdict) -> Flags:
        return np.isin(self.said, outcomes)

    def words_in(self, rows: Flags) -> Counter[str]:
        """How often each occurs, with "CANCELLED by *" for all that differ only by a number."""
        found: Counter[str] = Counter()
        for code, count in zip(*np.unique(self.codes[rows], return_counts=True), strict=True):
            text = tidy(self.column.texts[code])
            found[re.sub(r"(?<=[^\d\s]{2}[\s:#(-])[^\s\d]*\d.*", "*", text)] += int(count)
        return found


def read_labels(
    named: Sequence[Column], hinted: Sequence[Column], visits: Visits, choices: ReadOptions
) -> Labels | None:
    """Of the columns that may hold outcomes, the one that best tells who had a service.

    A name that only hints at them, as "Marital Status" does, needs words for both outcomes.
    """

    def merit(labels: Labels) -> tuple[bool, float]:
        served = labels.among(Verdict.SERVED, Verdict.FINISHED)
        unserved = labels.among(Verdict.ABANDONED, Verdict.CUT_SHORT, Verdict.WAITING)
        right = np.where(visits.shows_service, served, unserved)
        return bool(served.any() and unserved.any()), float(right.mean())

    columns = list(named) if "outcome" in choices.columns else [*named, *hinted]
    if not choices.names("outcome"):
        columns = [c for c in columns if c.cell_type in (CellType.WORD, CellType.NUMBER)]
        columns = [
            c for c in columns if c.cell_type is CellType.WORD or len(c.texts) <= _WORDS_SUGGESTED
        ]
    read = []
    for column in columns:
        said = np.array(list(map(_interpreter(column, choices), column.texts)), int)
        read.append(Labels(column, said[column.codes], column.codes.astype(int)))
    read = [labels for labels in read if labels.column in named or merit(labels)[0]]
    return max(read, key=merit, default=None)


def _interpreter(column: Column, choices: ReadOptions) -> Callable[[str], Verdict]:
    """The user's words come first, then the usual ones, and then either as a beginning."""
    meanings = dict(_MEANINGS)
    # In a column named "abandoned" or "served", yes and no are outcomes.
    question = re.sub("^(call|patient)?(is|was)?|(flag|yn|yesno)$", "", key_of(column.name))
    if (yes := _MEANINGS.get(question)) in (Verdict.SERVED, Verdict.FINISHED, Verdict.ABANDONED):
        no = Verdict.SERVED if yes == Verdict.ABANDONED else Verdict.ABANDONED
        meanings |= dict.fromkeys(YES, Verdict(yes)) | dict.fromkeys(NO, no)
        if not any(key_of(text) in NO for text in column.examples):
            meanings[""] = no
    given = [(matcher(choices.every(flag)), outcome) for flag, outcome in _FLAGS.items()]

    def by_user(text: str) -> Verdict | None:
        return next((outcome for matches, outcome in reversed(given) if matches(text)), None)

    def interpret(text: str) -> Verdict:
        if known := by_user(text) or meanings.get(key_of(text)):
            return known
        parts = words(text).split()[:8]
        for beginning in ("".join(parts[:count]) for count in range(len(parts) - 1, 0, -1)):
            if known := by_user(beginning):
                return known
            if known := _MEANINGS.get(beginning):
                # "Left against advice" may follow a service, and "Agent busy" may not be one.
                unsure = {Verdict.ABANDONED: Verdict.CUT_SHORT, Verdict.SERVED: Verdict.FINISHED}
                return Verdict.UNKNOWN if known == Verdict.IGNORED else unsure.get(known, known)
        if re.search(r"\b(?:abandon|h[au]ng ?up)", " ".join(parts)):
            return Verdict.CUT_SHORT
        return Verdict.BLANK if is_blank(text) else Verdict.UNKNOWN

    return interpret


def decide(
    labels: Labels | None, visits: Visits, choices: ReadOptions
) -> tuple[Indices, list[str]]:
    """Each row's verdict, and notes on where the words were not enough."""
    if labels is None:
        return _without_words(visits, "outcome" in choices.columns)
    outcome, notes = labels.said.copy(), list[str]()
    _settle_cut_short(labels, visits, outcome, notes)
    if visits.started is not None:
        others = labels.among(Verdict.UNKNOWN, Verdict.BLANK, Verdict.WAITING) & visits.started
        outcome[others] = Verdict.SERVED
        if others.any():
            found = listing(labels.words_in(others))
            notes.append(f"Counted as served, as they have a time of start: {found}.")
    _check_leavers(labels, visits, choices, outcome, notes)
    _check_served(labels, visits, choices, outcome, notes)
    outcome[outcome == Verdict.FINISHED] = Verdict.SERVED
    outcome[outcome == Verdict.BLANK] = Verdict.UNKNOWN
    _check_unknown(labels, visits, outcome, notes)
    return outcome, notes


def _without_words(visits: Visits, as_told: bool) -> tuple[Indices, list[str]]:
    left = ~visits.shows_service
    lacking = "a service" if visits.started is None else "a time of start"
    notes = []
    if visits.started is None and not as_told:
        for rows in (left & np.isnan(visits.service), left & ~np.isnan(visits.service)):
            if _all_waited(rows, visits) is False:
                left &= ~rows
                notes.append(
                    f"{rows.sum():,} without a service count as served, as they waited no more "
                    f"often than the rest. If they left, give --outcome-column {NONE}."
                )
    if not as_told:
        reading = f"the {left.sum():,} without {lacking} count as having abandoned"
        reading = reading if left.any() else "everyone counts as served"
        notes.insert(0, f"No column gives the outcome, so {reading}. See --outcome-column.")
    return np.where(left, Verdict.ABANDONED, Verdict.SERVED), notes


def _all_waited(rows: Flags, visits: Visits) -> bool | None:
    """Whether these waited as leavers must, or only as often as the served; `None` if unclear."""
    waits, others = visits.until_left[rows], visits.until_start[visits.shows_service]
    if not (waits > 0).any() or not others.size:
        return None  # their waits are not on record
    usual, at_once = float((others == 0).mean()), float((waits == 0).mean())
    if at_once > usual / 2 and (waits == 0).sum() > 1:
        return False
    return True if (1 - usual) ** (waits > 0).sum() < _SIGNIFICANCE else None


def _settle_cut_short(labels: Labels, visits: Visits, outcome: Indices, notes: list[str]) -> None:
    rows = labels.among(Verdict.CUT_SHORT)
    # Some schedulers give a job that never ran its time of cancelling as its start.
    marks_starts = (rows & ~visits.shows_service).any()
    served = rows & (visits.shows_service if marks_starts else visits.serviced)
    outcome[rows] = np.where(served[rows], Verdict.SERVED, Verdict.ABANDONED)
    if (left := rows & ~served).any():
        found = listing(labels.words_in(left))
        notes.append(f"Counted as abandoned, as they had no service: {found}.")
    if served.any():
        notes.append(f"Counted as served, as service began: {listing(labels.words_in(served))}.")


def _check_leavers(
    labels: Labels, visits: Visits, choices: ReadOptions, outcome: Indices, notes: list[str]
) -> None:
    """Those who are said to have left, and have a service."""
    said = labels.among(Verdict.ABANDONED)
    # Under a name such as "duration", a leaver's length is their wait.
    is_wait = (visits.service == visits.until_gone) & ~(visits.until_start > 0)
    odd = said & visits.serviced & ~(is_wait & (visits.started is None))
    if odd.sum() <= _STRAY * said.sum():
        return
    facts = (
        f"{labels.column} says that {said.sum():,} left, but {odd.sum():,} of them have a service"
    )
    started = odd & (False if visits.started is None else visits.started)
    # If all have one, the log fills in every cell. If only some, "hang up" may end any call.
    only_some = odd.sum() < (1 - _MISSING_SERVICES) * said.sum()
    many = odd.sum() > _MISSING_SERVICES * said.sum()
    ordinary = visits.service[odd].mean() * 2 > visits.service[visits.serviced].mean()
    untimed = visits.started is None and many and only_some and ordinary
    if (started.sum() * 2 > said.sum() or untimed) and not choices.names("outcome"):
        also = "" if untimed else " and a time of start"
        raise OpenQuestion(
            f"two readings of the outcome disagree: {facts}{also}. Give --outcome-column "
            f"{labels.column} to go by its words, or --outcome-column {NONE} to go by the times.",
            [("outcome-column", NONE if only_some else labels.column.name)],
        )
    if started.any() and not choices.names("outcome"):
        outcome[started] = Verdict.SERVED
        notes.append(f"{facts}. The {started.sum():,} with a time of start count as served.")
    else:
        notes.append(f"{facts} time, which was ignored. See --outcome-column.")


def _check_served(
    labels: Labels, visits: Visits, choices: ReadOptions, outcome: Indices, notes: list[str]
) -> None:
    """Those who are said to have been served, or of whom nothing is said, and have no service."""
    said = labels.among(Verdict.SERVED, Verdict.FINISHED)
    odd = ~visits.shows_service & labels.among(Verdict.SERVED, Verdict.FINISHED, Verdict.BLANK)
    marks_leavers = (outcome == Verdict.ABANDONED).sum() > odd.sum()
    if not marks_leavers and (outcome == Verdict.UNKNOWN)[~visits.shows_service].any():
        return  # an unknown word may be the one for leaving
    like_leavers = True if visits.started is not None else _all_waited(odd, visits)
    if not odd.any() or like_leavers is False:
        return
    lacking = "service" if visits.started is None else "time of start"
    facts = (
        f"{odd.sum():,} rows have no {lacking}, though {labels.column} does not say that they "
        f"left: {listing(labels.words_in(odd))}"
    )
    vague = not (odd & labels.among(Verdict.SERVED)).any()
    if choices.names("outcome"):
        if odd.sum() > _STRAY * said.sum():
            notes.append(f"{facts}. If they did, give --outcome-column {NONE}.")
    elif vague and like_leavers and not marks_leavers and not choices.every("served"):
        outcome[odd] = Verdict.ABANDONED
        notes.append(f"{facts}. They count as having abandoned.")
    elif odd.sum() > max((_MISSING_SERVICES if marks_leavers else _STRAY) * said.sum(), 2):
        raise OpenQuestion(
            f"two readings of the outcome disagree: {facts}. Give --outcome-column {NONE} if they "
            f"abandoned, or --outcome-column {labels.column} if they were served.",
            [("outcome-column", labels.column.name if marks_leavers else NONE)],
        )


def _check_unknown(labels: Labels, visits: Visits, outcome: Indices, notes: list[str]) -> None:
    rows = outcome == Verdict.UNKNOWN
    strange = labels.words_in(rows)
    remedy = "Say what each means with --served, --abandoned or --ignore"
    # Dropping the word for abandoning would leave a fit that looks well and is wrong.
    lone_word = not (outcome == Verdict.ABANDONED).any() and any(strange)
    if lone_word or strange.total() > max(1, _STRAY * len(outcome)):
        with_service = labels.words_in(rows & visits.shows_service)
        flags: list[Flag] = [
            ("served" if with_service[word] * 2 > count else "abandoned", word)
            for word, count in strange.most_common()
        ]
        # A word that the served have too says nothing.
        shared = strange.keys() & labels.words_in(outcome == Verdict.SERVED).keys()
        if len(flags) > _WORDS_SUGGESTED or "" in strange or shared:
            flags = [("outcome-column", NONE)]
        raise OpenQuestion(
            f"column {labels.column} has unknown outcomes: {listing(strange)}. {remedy}, where a "
            "last * stands for any ending. Or name another column with --outcome-column.",
            flags,
        )
    if any(strange):
        notes.append(f"Unknown outcomes were dropped: {listing(strange)}. {remedy}.")
