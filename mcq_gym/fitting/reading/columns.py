"""What each column of a log may hold, going by its name."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from functools import lru_cache

from mcq_gym.errors import located, unknown
from mcq_gym.fitting.reading.choices import NONE

ROLES = (
    *("class", "arrival", "date", "wait", "start", "left", "outcome", "service", "end"),
    *("pool", "id", "start-date", "left-date", "end-date", "wrap-up"),
)
"""Those that a user may name a column for."""

_WHO = (
    "(?:total|tot|avg|average|actual)?"
    "(?:call|caller|customer|patient|contact|client|visit|ticket|job|task|case|chat|interaction|"
    "conversation|session|encounter|request|leg|segment|ed)?"
)
_WHEN = "(?:at|on|ts|dt|dttm|date|time|datetime|dateandtime|timestamp)"
_SERVICE = (
    "(?:service|svc|ser|talk|talking|handle|handling|treatment|consult|consultation|processing|"
    "exam|run|exec|execution|activity|transaction)"
)
_LENGTH = "(?:time|duration|dur|length)"
_LEAVE = "(?:abandon|abandoned|abandonment|left|leave|lwbs|hangup|reneged?|cancell?ed)"


def _at(events: str) -> str:
    """The names of the time of an event: "seen", "seen at", "time seen"."""
    return f"(?:{events}){_WHEN}?|(?:date|datetime|time|t)(?:of)?(?:{events})"


# Each role's names in lower case and without punctuation, likeliest first. A name may suit several
# roles, as "answered" and "queue time" do, and then the column's cells decide.
_NAMES = {
    "class": [
        "(?:class|kind|type|category)(?:name|id|code)?",
        "(?:service|queue|request|appointment|ticket)(?:class|type|category)",
        "(?:skill|skillgroup|split|queue|csq|triage|acuity|esi|ctas|segment|tier|partition)"
        "(?:name|level|category|code|id)?",
        "(?:priority|urgency|severity|level|group|department|dept|team|reason|topic)(?:name)?",
        "qos|campaign|speciality|specialty|service(?:name)?",
    ],
    "arrival": [
        "vruexit",
        _at("arrival|arrived|arrive|arrives|arr"),
        _at("queued|enqueued?|entered|(?:entered|enter)queue|queue(?:entry|entered|start|join)")
        + "|"
        + _at("checkin|checkedin|signin|joined"),
        "(?:q|queue)(?:at|timestamp|time)|timein|intime",
        _at("received|offered|created|reg|registered|registration|entry|initiation|initiated")
        + "|"
        + _at("submit|submitted|submission|opened|issued|requested"),
        "timestamp|datetime|dateandtime|timeofday|time",
        _at("start|started"),
        "date",
    ],
    "date": ["(?:arrival|start)?date|dateof(?:call|visit|arrival)", "day"],
    "wait": [
        f"(?:wait|waits|waited|waiting|queueing|queuing|queuewait|delay){_LENGTH}?",
        f"(?:q|queue|queued|inqueue){_LENGTH}|(?:time)?inqueue|time(?:waited|waiting)",
        "(?:speedof|timeto)answer|answer(?:speed|time|delay)|asa|doorto(?:doctor|doc|provider)",
        f"ring(?:ing)?{_LENGTH}?",
    ],
    "start": [
        _at(f"{_SERVICE}(?:start|started|begin|began)|(?:start|begin)(?:of)?{_SERVICE}"),
        _at(
            "answer|answered|served|handled|connect|connected(?:toagent)?|agent(?:connect|answer)(?:ed)?"
        )
        + "|"
        + _at("(?:first|provider|doctor|physician)?seen(?:by(?:doctor|provider|physician))?")
        + "|"
        + _at("called|pickup|pickedup|accepted|roomed|inroom"),
        _at("start|started|begin"),
        "(?:service|treatment|consult|consultation)time",
    ],
    "left": [_at(_LEAVE), f"(?:q|queue)(?:exit|end){_WHEN}?|{_at('dequeued?')}"],
    "outcome": [
        "(?:final|exit|end)?(?:outcome|result|disposition|status|state)",
        "(?:is|was)?(?:abandon|abandoned|reneged|lwbs|hungup|left|missed|lost)(?:flag|yn|yesno)?",
        "(?:is|was)?(?:served|answered|seen|handled|connected|finished)(?:flag|yn|yesno)?",
        "(?:record|event|segment|leg)type|event|leg",
    ],
    "service": [
        f"handl(?:e|ing){_LENGTH}",  # which has the work after the call in it
        f"{_SERVICE}{_LENGTH}|timeinservice|agent(?:interaction|talk)?{_LENGTH}|billsec",
        f"{_SERVICE}|aht|elapsed(?:raw)?",
    ],
    "end": [
        _at(f"{_SERVICE}(?:end|ended|exit|finish|stop)|end(?:of)?{_SERVICE}"),
        _at("end|ended|finish|finished|completed|completion|departure|departed|depart|exit|stop"),
        _at("disch|discharge|discharged|checkout|checkedout|signout|disconnect|disconnected|closed")
        + "|timeout|outtime",
    ],
    "pool": [
        "(?:server|agent|staff|handling|serving|answering|assigned|(?:handled|served|answered)by)?"
        "(?:pool|team)(?:name|id)?|(?:server|agent|staff)group(?:name|id)?"
    ],
    # Not a customer's or a patient's number, as they may come again.
    "id": [
        "(?:master|main|parent|original|initial)?"
        "(?:call|contact|conversation|interaction|session|linked|unique|job|visit|encounter|chat)"
        "(?:s?id|uuid|guid|ref|reference|key|no|number)|(?:ticket|case)id|s?id|uuid|guid|ucid"
    ],
    "wrap-up": [
        f"(?:(?:after|post)(?:call|contact|chat)?(?:work|processing|wrap(?:up)?)|aftercall|acw|"
        f"wrap(?:up)?|clerical|cleanup|cleaning){_LENGTH}?"
    ],
    "hold": [f"(?:on)?(?:hold|held){_LENGTH}?|timeonhold"],
    # A length that may or may not include the wait.
    "total": [f"{_LENGTH}|totaltime|los|lov|lengthof(?:stay|visit)|timeinsystem"],
    # The wait of those who left, where it has a column of its own.
    "abandon-wait": [
        f"{_LEAVE}(?:wait{_LENGTH}?|{_LENGTH})|(?:time|wait|waittime)(?:to|before)?{_LEAVE}"
    ],
    # The Technion layout also says whether a caller ever joined the queue.
    "joined": ["qstart"],
}
_PATTERNS = {
    role: [re.compile(f"{'' if role == 'id' else _WHO}(?:{name})") for name in names]
    for role, names in _NAMES.items()
}
# One of these words in a longer name will do, where the log has nothing better.
_HINTS = {
    "arrival": r"arriv\w*|enqueue\w*|queued|submit\w*",
    "wait": r"wait\w*|queue?ing|hold",
    "start": r"answer\w*|seen|connect\w*|start\w*|beg[ia]n",
    "outcome": "outcome|result|disposition|status",
    "service": r"talk\w*|handl\w*|service|consult\w*|treatment",
    "end": r"end|ended|depart(?:ure|ed)?|discharg\w*|disconnect\w*|finish\w*",
}
_NOT_AS_IT_HAPPENED = r"max\w*|longest|expected|estimated|predicted|target|scheduled|shift|limit"

_UNIT_WORDS = {
    "milliseconds": "ms|msecs?|millis|milliseconds?",
    "minutes": "m|mins?|minutes?|h+ mm",
    "seconds": "s|secs?|seconds?|(?:h+ )?mm ss",
    "hours": "h|hrs?|hours?",
    "days": "d|days",
}
_UNIT_AT_END = re.compile(
    "(?:^| )(?:in )?(?:"
    + "|".join(f"(?P<{unit}>{words})" for unit, words in _UNIT_WORDS.items())
    + "|utc|local)$"
)


def words(text: str) -> str:
    """`text` as lower-case words: "WaitTime (s)" gives "wait time s"."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", unicodedata.normalize("NFKC", text))
    return " ".join(re.findall(r"[^\W_]+", spaced.casefold()))


def split_unit(name: str) -> tuple[str, str | None]:
    """A column's name without spaces or unit, and the unit: "Wait (min)" is in minutes."""
    text = words(name)
    suffix = _UNIT_AT_END.search(text) or re.search(
        "(?P<seconds>sec(?:ond)?s?)$|(?P<minutes>min(?:ute)?s?)$", text
    )
    if suffix is None:
        return text.replace(" ", ""), None
    return text[: suffix.start()].replace(" ", ""), suffix.lastgroup


@lru_cache(maxsize=1024)
def _ranks(name: str) -> dict[str, int]:
    """The roles that a name suits, each with its rank among that role's names."""
    key, unit = split_unit(name)
    # "queue" names the class, but "queue (s)" and "Total Queue" are times.
    timed = unit is not None or key.startswith("total")
    keys = [key, key + "time", words(name).replace(" ", "")] if timed else [key]
    return {
        role: rank
        for role, patterns in _PATTERNS.items()
        if key and not (timed and role in ("class", "outcome", "pool", "id"))
        for rank, pattern in reversed(list(enumerate(patterns)))
        if any(map(pattern.fullmatch, keys))
    }


def rank(name: str, role: str) -> int | None:
    """How well a name suits a role: 0 is best, and `None` not at all."""
    return _ranks(name).get(role)


def hints_at(name: str, role: str) -> bool:
    def has(pattern: str) -> bool:
        return re.search(rf"\b(?:{pattern})\b", words(name)) is not None

    return role in _HINTS and has(_HINTS[role]) and not has(_NOT_AS_IT_HAPPENED)


def is_of_interest(name: str) -> bool:
    return bool(_ranks(name)) or any(hints_at(name, role) for role in _HINTS)


def _spelt(name: str) -> str:
    return words(name).replace(" ", "") or name


def count_known(row: Sequence[str], named: Sequence[str]) -> int:
    """For how many different purposes the cells of `row` would serve as a header."""
    given = set(map(_spelt, named))
    return len({key if (key := _spelt(c)) in given else tuple(_ranks(c)) for c in row if c} - {()})


def find(header: Sequence[str], name: str, flag: str) -> int:
    """The place of the column that the user named with `flag`."""
    if name in header:
        return header.index(name)
    spelt = list(map(_spelt, header))
    if _spelt(name) not in spelt:
        with located(f"--{flag}: "):
            raise unknown("column", name, filter(None, header))
    return spelt.index(_spelt(name))


def given_places(header: Sequence[str], given: Mapping[str, str]) -> dict[str, int]:
    """The place of each column that the user named, by role."""
    return {
        role: find(header, name, f"{role}-column")
        for role, name in given.items()
        if name.lower() != NONE or name in header
    }


def candidates(header: Sequence[str], given: Mapping[str, str]) -> dict[str, list[int]]:
    """For each role, the places of the columns that may hold it, likeliest first."""
    named = given_places(header, given)
    found: dict[str, list[int]] = {role: [] for role in (*ROLES, *_NAMES)}
    for place, name in enumerate(header):
        for role in _ranks(name) if place not in named.values() else ():
            if role not in given:
                found[role].append(place)
    for role, places in found.items():
        places.sort(key=lambda place: _ranks(header[place])[role])
    if "service" in given and "service" not in named:
        found["total"] = []
    return found | {role: [place] for role, place in named.items()}


def stem(name: str) -> str:
    """What "Seen Date" and "Seen Time" have in common."""
    return re.sub("date|time|day|hhmm", "", split_unit(name)[0]).removeprefix("of")
