"""Reading a log to the end, so that one message holds all that it leaves open."""

import datetime
from collections.abc import Callable

from mcq_gym.errors import InputError
from mcq_gym.fitting.reading.choices import Flag, OpenQuestion, ReadOptions
from mcq_gym.fitting.reading.log import Log, read_log
from mcq_gym.fitting.reading.table import LogTable

_MOST_QUESTIONS = 6  # each costs another reading of the file


def read_or_ask(
    read: Callable[[ReadOptions], LogTable],
    flags: tuple[Flag, ...],
    zone: datetime.tzinfo | None,
    place: str,
) -> Log:
    """The log, or one error with every question that it raises.

    Each question's likeliest answer is tried in order to reach the next, so the flags that the
    error suggests are known to work together.
    """
    questions: list[str] = []
    answers: tuple[Flag, ...] = ()
    complete = True
    while complete and len(questions) < _MOST_QUESTIONS:
        choices = ReadOptions(flags + answers)
        try:
            log = read_log(read(choices), choices, zone)
        except OpenQuestion as question:
            new = tuple(flag for flag in question.flags if flag not in choices.flags)
            questions += [str(question)] * (str(question) not in questions)
            answers, complete = answers + new, question.complete and bool(new)
        except InputError as error:
            if not questions:
                raise InputError(f"{place}{error}") from None
            questions.append(f"with that settled, {error}")
            complete = False
        else:
            if not questions:
                return log
            break
    raise OpenQuestion(place + "\nAlso, ".join(questions), answers, complete)
