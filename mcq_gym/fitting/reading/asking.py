"""Reading a log to the end, so that one message holds all that it leaves open."""

import datetime
from collections.abc import Callable

from mcq_gym.errors import InputError
from mcq_gym.fitting.reading.choices import Flag, OpenQuestion, ReadOptions
from mcq_gym.fitting.reading.log import Log, read_log
from mcq_gym.fitting.reading.table import LogTable
from mcq_gym.shell import shell_command

_MOST_QUESTIONS = 6  # each costs another reading of the file


def read_or_ask(
    read: Callable[[ReadOptions], LogTable],
    flags: tuple[Flag, ...],
    zone: datetime.tzinfo | None,
    place: str,
    objection: Callable[[Log], str | None],
) -> Log:
    """The log, or one error with every question that it raises.

    Each question's likeliest answer is tried in order to reach the next. The error suggests those
    answers as flags only if they led to a log, and fitting it raised no `objection`.
    """
    questions: list[str] = []
    answers: tuple[Flag, ...] = ()
    while len(questions) < _MOST_QUESTIONS:
        choices = ReadOptions(flags + answers)
        try:
            log = read_log(read(choices), choices, zone)
            if not questions:
                return log
            doubt = objection(log)
        except OpenQuestion as question:
            questions += [str(question)] * (str(question) not in questions)
            if not (new := tuple(flag for flag in question.flags if flag not in choices.flags)):
                break
            answers += new
            continue
        except InputError as error:
            if not questions:
                raise InputError(f"{place}{error}") from None
            doubt = str(error)
        if doubt is None:
            raise OpenQuestion(place + "\nAlso, ".join(questions), answers)
        tried = shell_command([word for name, value in answers for word in (f"--{name}", value)])
        questions[-1] += f"\nThe likeliest reading was tried ({tried}), and failed: {doubt}"
        break
    raise OpenQuestion(place + "\nAlso, ".join(questions))
