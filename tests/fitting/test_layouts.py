"""One set of calls in many layouts. Each is read right, or stops with a command that is."""

import datetime
import json

import numpy as np
import pytest
from fitting.logs import figures, hms, make_calls, text_of

import mcq_gym
from mcq_gym import InputError
from mcq_gym.fitting.reading.choices import ReadOptions
from mcq_gym.fitting.reading.log import read_log
from mcq_gym.fitting.reading.table import read_content
from mcq_gym.model.clock import SECONDS_IN

CALLS = make_calls(dict.fromkeys(range(9, 14), 55), days=[2], step=1, seed=5)
SERVED = [call for call in CALLS if call.served]
# A department with stays of hours, all on whole minutes.
SLOW = [
    c._replace(
        arrival=CALLS[0].arrival.replace(second=0) + 60 * (c.arrival - CALLS[0].arrival)
    )._replace(wait=60 * c.wait, service=60 * c.service)
    for c in CALLS
]


def truth(calls):
    services = [call.service for call in calls if call.service]
    waits = [call.wait for call in calls]
    return len(calls), sum(not c.served for c in calls), np.mean(waits), np.mean(services)


def later(time, seconds):
    return time + datetime.timedelta(seconds=seconds)


def start(call, spell=str, otherwise=""):
    return spell(call.start) if call.served else otherwise


def talk(call, spell="{:g}".format, otherwise=""):
    return spell(call.service) if call.served else otherwise


def word(call, served="served", left="abandoned"):
    return served if call.served else left


def since(time):
    return (time - CALLS[0].arrival).total_seconds() + 17


def table(header, row, calls=CALLS):
    return [header.split(","), *(row(call) for call in calls)], calls


def legs(header, rows):
    return [header.split(","), *(r for n, c in enumerate(CALLS) for r in rows(n, c))], CALLS


def queue_then_agent(n, c):
    yield f"c{n}", c.kind, c.arrival, "Queue", c.wait
    if c.served:
        yield f"c{n}", "", c.start, "Agent", c.service


def rung_in_turn(n, c):
    first = c.wait // 2
    if first:
        yield n, c.arrival, "No answer", first, 0
    yield n, later(c.arrival, first), word(c, "Answered", "No answer"), c.wait - first, c.service


def transferred(n, c):
    part = c.service // 3 if n % 5 == 0 else 0
    yield n, c.arrival, c.wait, word(c), c.service - part
    if part:
        yield n, later(c.end, -part), 0, "served", part


def stamped_alike(n, c):
    yield n, c.arrival, "Queued", c.wait, 0
    yield n, c.arrival, word(c, "Answered", "Abandoned"), c.wait, c.service


def events(n, c):
    yield c.arrival, n, c.kind, "ENTERQUEUE"
    yield c.start, n, c.kind, word(c, "CONNECT", "ABANDON")
    if c.served:
        yield c.end, n, c.kind, "COMPLETECALLER"


def queue_leg_answered(n, c):
    yield c.arrival, n, "Inbound Queue", word(c, "Answered", "Unanswered"), hms(0), hms(c.wait)
    if c.served:
        yield c.start, n, "Inbound", "Answered", hms(4), hms(c.service)


def untimed_queue_leg(n, c):
    yield c.arrival, n, "Queued", 0
    yield c.start, n, word(c, "Answered", "Abandoned"), c.service


def legs_with_their_own_times(n, c):
    yield n, c.arrival, "", c.start, "Queued"
    if c.served:
        yield n, c.arrival, c.start, c.end, "Answered"


def legs_of_a_kind(n, c):
    yield n, later(c.arrival, -15), "IVR", "Completed", 15
    yield n, c.arrival, "Queue", word(c, "Completed", "Abandoned"), c.wait
    if c.served:
        yield n, c.start, "Agent", "Completed", c.service


def segments(n, c):
    if c.wait or not c.served:
        yield n, c.arrival, c.start, "Queue"
    if c.served:
        yield n, c.start, c.end, "Talk"


def job_with_steps(n, c):
    yield n, c.arrival, start(c), c.end, word(c, "COMPLETED", "CANCELLED")
    for step in ("batch", "0") if c.served else ():
        yield f"{n}.{step}", c.start, c.start, c.end, "COMPLETED"


def with_outbound(inward, outward):
    def rows(n, c):
        yield inward, c.arrival, c.wait, talk(c)
        if n % 3 == 0:
            yield outward, later(c.arrival, 7), 0, 55

    return rows


def unix_time(time):
    return int(time.replace(tzinfo=datetime.UTC).timestamp())


def apart(time):
    return f"{time:%d/%m/%Y}", f"{time:%H:%M}"


INSTANT = [c._replace(service=0) if n % 12 == 0 else c for n, c in enumerate(SERVED)]
ON_MINUTES = make_calls({8: 30, 9: 30, 10: 30, 11: 30}, days=[2], step=60, servers=2)
ON_MINUTES = [
    c._replace(arrival=c.arrival.replace(second=0), wait=c.wait // 60 * 60) for c in ON_MINUTES
]

READ_AT_ONCE = {
    "only a duration, with the wait in it": table(
        "queue,time,wait,status,duration",
        lambda c: [c.kind, c.arrival, c.wait, word(c), c.wait + c.service],
    ),
    "a duration with the wait, blank for leavers": table(
        "queue,time,wait,status,call duration",
        lambda c: [c.kind, c.arrival, hms(c.wait), word(c), talk(c, lambda s: hms(c.wait + s))],
    ),
    "a duration with the wait, and no outcome": table(
        "time,wait,duration", lambda c: [c.arrival, c.wait, c.wait + c.service]
    ),
    "a duration with the wait, beside a time of answer": table(
        "start time,answer time,duration", lambda c: [c.arrival, start(c), c.wait + c.service]
    ),
    "a duration without the wait": table(
        "time,wait,status,duration", lambda c: [c.arrival, c.wait, word(c), c.service]
    ),
    "a handle time that is the whole call": table(
        "arrival,answered,ended,handle time",
        lambda c: [c.arrival, start(c), c.end, c.wait + c.service],
    ),
    "a duration and a billed time": table(
        "calldate,duration,billsec,disposition",
        lambda c: [c.arrival, c.wait + c.service, c.service, word(c, "ANSWERED", "NO ANSWER")],
    ),
    "a wait and an end": table("arrival,wait,end", lambda c: [c.arrival, c.wait, c.end]),
    "a service and an end": table("arrival,talk,end", lambda c: [c.arrival, talk(c), c.end]),
    "bare minutes": table(
        "arrival,wait,outcome,service",
        lambda c: [c.arrival, round(c.wait / 60, 2), word(c), round(c.service / 60, 2)],
    ),
    "bare minutes beside seconds": table(
        "arrival,wait (s),outcome,service", lambda c: [c.arrival, c.wait, word(c), c.service / 60]
    ),
    "bare seconds and bare minutes": table(
        "arrival,wait,outcome,service", lambda c: [c.arrival, c.wait / 60, word(c), c.service]
    ),
    "bare milliseconds": table(
        "arrival,wait,outcome,talk", lambda c: [c.arrival, c.wait * 1000, word(c), hms(c.service)]
    ),
    "fractions of a day": table(
        "date,time,wait,talk",
        lambda c: [
            c.arrival.date(),
            (c.arrival - c.arrival.replace(hour=0, minute=0, second=0)).seconds / 86400,
            c.wait / 86400,
            talk(c, lambda s: s / 86400),
        ],
    ),
    "minutes and seconds": table(
        "arrival,wait,talk", lambda c: [c.arrival, hms(c.wait)[3:], talk(c, lambda s: hms(s)[3:])]
    ),
    "always completed, with no talk": table(
        "time,status,wait (s),talk (s)", lambda c: [c.arrival, "Completed", c.wait, c.service]
    ),
    "an answered flag beside a status": table(
        "time,state,answered,wait (s),talk (s)",
        lambda c: [c.arrival, "Closed", int(c.served), c.wait, c.service],
    ),
    "a mark only for leavers": table(
        "time,abandoned,wait (s),talk (s)",
        lambda c: [c.arrival, word(c, "", "x"), c.wait, c.service],
    ),
    "abandoned is a time": table(
        "queued,answered,abandoned,talk time",
        lambda c: [c.arrival, start(c), "" if c.served else c.start, talk(c, hms)],
    ),
    "answer time and abandon time are lengths": table(
        "call start,answer time,abandon time,talk time",
        lambda c: [c.arrival, word(c, hms(c.wait), ""), word(c, "", hms(c.wait)), talk(c, hms)],
    ),
    "service time is a time of day": table(
        "arrival time,service time,departure time",
        lambda c: [c.arrival.time(), start(c, datetime.datetime.time), c.end.time()],
    ),
    "queue time is a moment": table(
        "queue time,answer time,hangup time", lambda c: [c.arrival, start(c), c.end]
    ),
    "zero wait for leavers, who have an end": table(
        "start,speed of answer,result,talk,end",
        lambda c: [c.arrival, c.wait * c.served, word(c), c.service, c.end],
    ),
    "the arrival that agrees with the wait": table(
        "arrival,entered,answered at,queue time,talk time",
        lambda c: [later(c.arrival, -40 - c.service % 50), c.arrival, start(c), c.wait, talk(c)],
    ),
    "the wait that agrees with the times": table(
        "arrival,answered at,wait,queue time,talk time",
        lambda c: [c.arrival, start(c), c.service % 97, c.wait, talk(c)],
    ),
    "longer names": table(
        "Patient arrival recorded,Minutes spent waiting,Doctor consult length (s)",
        lambda c: [c.arrival, c.wait / 60, talk(c)],
    ),
    "served in no time, with only lengths": table(
        "arrival,wait (s),service (s)", lambda c: [c.arrival, c.wait, c.service], INSTANT
    ),
    "jobs cancelled before and after their start": table(
        "JobID,Submit,Start,End,Elapsed,State",
        lambda c: [
            id(c),
            c.arrival.isoformat(),
            start(c, datetime.datetime.isoformat, "Unknown"),
            c.end.isoformat(),
            "0-" + hms(c.service),
            ["COMPLETED", "FAILED", "TIMEOUT", f"CANCELLED by {c.wait:.0f}"][
                int(c.service % 4) if c.served else 3
            ],
        ],
    ),
    "cancelled jobs start as they end": table(
        "Submit,Start,End,State",
        lambda c: [c.arrival, c.start, c.end, word(c, "COMPLETED", "CANCELLED+")],
    ),
    "outcomes with endings": table(
        "time,wait (s),result,talk (s)",
        lambda c: [
            c.arrival,
            c.wait,
            word(c, f"Answered by {c.service % 9:.0f}", f"Abandoned after {c.wait:.0f}s"),
            c.service,
        ],
    ),
    "unix times, and 0 for never": table(
        "enqueue_ts,answer_ts,end_ts",
        lambda c: [
            1.7e9 + since(c.arrival),
            (1.7e9 + since(c.start)) * c.served,
            1.7e9 + since(c.end),
        ],
    ),
    "a plain clock, and -1 for never": table(
        "arrival,start,end",
        lambda c: [since(c.arrival), start(c, since, -1), since(c.end)],
    ),
    "a plain clock in minutes": table(
        "arrival,wait (s),service (s)", lambda c: [since(c.arrival) / 60, c.wait, talk(c)]
    ),
    "typed as 0801, beside a date": table(
        "date,time in,seen,time out",
        lambda c: [
            c.arrival.date(),
            f"{c.arrival:%H%M}",
            start(c, "{:%H%M}".format),
            f"{c.end:%H%M}",
        ],
        ON_MINUTES,
    ),
    "typed as 8.01": table(
        "arrival,seen,departure",
        lambda c: [f"{c.arrival:%H.%M}", start(c, "{:%H.%M}".format), f"{c.end:%H.%M}"],
        ON_MINUTES,
    ),
    "typed as 80130": table(
        "arrival,wait,talk", lambda c: [int(f"{c.arrival:%H%M%S}"), c.wait, talk(c)]
    ),
    "dates by their neighbours": table(
        "Tag 1,Arrival,Tag 2,Seen,Tag 3,Departure",
        lambda c: [*apart(c.arrival), *start(c, apart, ("", "")), *apart(c.end)],
        SLOW,
    ),
    "dates after their times": table(
        "time_arrived,time_seen,time_discharged,date_arrived,date_seen,date_discharged",
        lambda c: [
            *(apart(t)[1] if t else "" for t in (c.arrival, c.served and c.start, c.end)),
            *(apart(t)[0] if t else "" for t in (c.arrival, c.served and c.start, c.end)),
        ],
        SLOW,
    ),
    "long stays with one date": table(
        "date,arrival,date of birth,seen,departure",
        lambda c: [*apart(c.arrival), "14/02/1980", start(c, "{:%H:%M}".format), f"{c.end:%H:%M}"],
        [c for c in SLOW if c.wait + c.service < 22 * 3600],
    ),
    "a queue's leg and an agent's": legs("call id,queue,time,leg type,duration", queue_then_agent),
    "agents rung in turn": legs("call id,time,status,ring time,talk time", rung_in_turn),
    "transfers": legs("call id,time,wait,status,talk", transferred),
    "legs with the call's time": legs("session id,time,status,wait,talk", stamped_alike),
    "an answered leg in the queue": legs(
        "time,call id,direction,status,ringing,talking", queue_leg_answered
    ),
    "a leg in the queue with no length": legs("time,call id,status,talk", untimed_queue_leg),
    "legs with their own times": legs(
        "call id,start,answered,end,status", legs_with_their_own_times
    ),
    "a row of totals": (
        [["arrival", "seen", "end"], *([c.arrival, c.start, c.end] for c in SERVED), ["Total"]],
        SERVED,
    ),
    "legs of a kind, each with a status": legs("call id,time,leg,status,duration", legs_of_a_kind),
    "handled is a time": table("arrived,handled,ended", lambda c: [c.arrival, start(c), c.end]),
    "segments": legs("call id,segment start,segment end,segment type", segments),
    "a job's steps": legs("JobID,Submit,Start,End,State", job_with_steps),
    "legs under a sid": legs(
        "sid,time,status,talk", lambda n, c: [[i, t, *r] for t, i, *r in untimed_queue_leg(n, c)]
    ),
    "outbound by a flag": legs("is outbound,time,wait,talk", with_outbound(0, 1)),
    "outbound by a letter": legs("dir,time,wait,talk", with_outbound("I", "O")),
    "a whole duration beside a clock without seconds": table(
        "time,wait,duration",
        lambda c: [f"{c.arrival:%F %R}", hms(c.wait), hms(c.wait + c.service)],
    ),
    "a duration that is the wait of those who left": table(
        "time,wait (s),duration (s),status",
        lambda c: [c.arrival, c.wait * c.served, c.service or c.wait, word(c)],
    ),
    "an outcome under a longer name": table(
        "time,wait,talk,marital status,action result",
        lambda c: [c.arrival, c.wait, c.service or 2, "Single", word(c, "Accepted", "Missed")],
    ),
    "called, but gone": table(
        "issued,called,finished,status",
        lambda c: [c.arrival, c.start, word(c, c.end, ""), word(c, "Served", "No show")],
    ),
    "always closed": table(
        "arrival,seen,departure,status", lambda c: [c.arrival, start(c), c.end, "Closed"]
    ),
    "who hung up": table(
        "start,answer,end,status",
        lambda c: [c.arrival, start(c), c.end, f"{'Agent' if c.service % 2 else 'Caller'} hangup"],
    ),
    "simmer's arrivals": table(
        "start_time,end_time,activity_time,finished,replication",
        lambda c: [since(c.arrival), since(c.end), c.service, word(c, "TRUE", "FALSE"), 1],
    ),
    "a queue time in Unix time": table(
        "qtime,start,end",
        lambda c: [unix_time(c.arrival), start(c, unix_time, 0), unix_time(c.end)],
    ),
    "lengths typed as 3.05": table(
        "time,wait (mm.ss),talk (mm.ss)",
        lambda c: [c.arrival, *(s // 60 + s % 60 / 100 for s in (c.wait, c.service))],
    ),
    "fractions of a day under a clock's name": table(
        "time,wait (hh:mm:ss),talk (hh:mm:ss)",
        lambda c: [c.arrival, c.wait / 86_400, c.service / 86_400],
    ),
    "twelve hours with no AM or PM": table(
        "date,arrival,seen,end",
        lambda c: [c.arrival.date(), *(f"{t:%I:%M:%S}" for t in (c.arrival, c.start, c.end))],
        SERVED,
    ),
    "events": legs("time,callid,queue,event", events),
    "every row twice": legs(
        "id,time,wait,status,talk", lambda n, c: [[n, c.arrival, c.wait, word(c), c.service]] * 2
    ),
    "ids that are used again": legs(
        "call id,time,wait,status,talk",
        lambda n, c: [[n % 100, c.arrival, c.wait, word(c), c.service]],
    ),
    "an agent's id": legs(
        "id,time,wait,status,talk", lambda n, c: [[n % 3, c.arrival, c.wait, word(c), c.service]]
    ),
}

ASKED_FIRST = {
    "nothing in English": (
        table(
            "Nr,Art,Ankunft,Warten,Ausgang,Dauer",
            lambda c: [
                CALLS.index(c),
                c.kind,
                c.arrival,
                c.wait,
                word(c, "bedient", "weg"),
                c.service,
            ],
        ),
        ["arrival column is missing", "wait or start column", "service or end column", '"weg"'],
    ),
    "unknown names of times": (
        table("queue,t2,t0,t1", lambda c: [c.kind, c.end, c.arrival, start(c)]),
        ['Chosen so far: class="queue"'],
    ),
    "an unknown name and ambiguous dates": (
        table(
            "arrival,held for,talk",
            lambda c: [c.arrival.strftime("03/04/%Y %X"), c.wait, talk(c)],
        ),
        ["--date-order"],
    ),
    "a wait that the times contradict": (
        table(
            "arrival,answered at,wait (s),end",
            lambda c: [c.arrival, start(c), c.service % 200, c.end],
        ),
        ['"wait (s)" gives a mean wait', 'from "arrival" to "answered at"'],
    ),
    "a service that the times contradict": (
        table(
            "arrival,answered at,talk (s),end",
            lambda c: [c.arrival, start(c), c.service // 2, c.end],
        ),
        ['"talk (s)" gives a mean service'],
    ),
    "always answered": (
        table("arrival,status,connected,end", lambda c: [c.arrival, "Answered", start(c), c.end]),
        ["two readings of the outcome"],
    ),
    "a unit that only another column has": (
        table(
            "arrival,wait,service (min)",
            lambda c: [c.arrival, c.wait, talk(c, lambda s: s / 60)],
            CALLS[::5],
        ),
        ['the unit of "wait"'],
    ),
    "minutes, with pauses between services": (
        table(
            "arrival,wait,service",
            lambda c: [c.arrival, c.wait / 60, talk(c, lambda s: s / 60)],
            [c._replace(service=c.service * (0.7 + n % 5 / 20)) for n, c in enumerate(CALLS)],
        ),
        ["no unit is given"],
    ),
    "a network of queues": (
        legs(
            "node,arrival_date,waiting_time,service_time",
            lambda n, c: [[1, since(c.arrival), c.wait, talk(c)], [2, since(c.end), 0, 9.5]],
        ),
        ["network of queues"],
    ),
    "outbound among other kinds": (
        legs("origin,time,wait,talk", with_outbound("Customer", "Outbound")),
        ['has "Outbound"'],
    ),
    "unknown names, each with its date": (
        table(
            "in date,in clock,bed date,bed clock,off date,off clock",
            lambda c: [*apart(c.arrival), *start(c, apart, ("", "")), *apart(c.end)],
            SLOW,
        ),
        ['arrival="in clock"'],
    ),
    "a later time that is always the arrival": (
        table(
            "submit,eligible,planned,elapsed",
            lambda c: [c.arrival, c.arrival, hms(c.wait), hms(c.service)],
        ),
        ['wait="planned"'],
    ),
    "several runs": (
        legs(
            "replication,arrival,wait,service",
            lambda n, c: [[1, since(c.arrival), c.wait, talk(c)], [2, since(c.end), 0, 9.5]],
        ),
        ["several runs"],
    ),
    "a hangup that may end any call": (
        table(
            "time,wait (s),talk (s),status",
            lambda c: [c.arrival, c.wait, c.service, "Answered" if c.service % 2 else "Hangup"],
        ),
        ["two readings of the outcome"],
    ),
    "an unknown word for every row": (
        table("arrival,seen,end,status", lambda c: [c.arrival, start(c), c.end, "Archived"]),
        ['"Archived"'],
    ),
    "unknown outcomes with numbers": (
        table(
            "time,wait (s),result,talk (s)",
            lambda c: [c.arrival, c.wait, word(c, "ok", f"Removed by {c.wait:.0f}"), c.service],
        ),
        ['"Removed by *"'],
    ),
}


@pytest.mark.parametrize("layout", READ_AT_ONCE)
def test_a_layout_is_read_with_no_flags(layout):
    rows, calls = READ_AT_ONCE[layout]
    log = read_log(read_content(text_of(rows).encode(), ReadOptions()), ReadOptions(), None)
    means = np.array([log.wait.mean(), log.service[log.service > 0].mean()])
    found = len(log.wait), log.abandoned.sum(), *means * SECONDS_IN[log.unit or "seconds"]
    assert found == pytest.approx(truth(calls), rel=1e-3)


@pytest.mark.parametrize("layout", ASKED_FIRST)
def test_one_message_leads_to_the_truth(layout, saved, run):
    (rows, calls), phrases = ASKED_FIRST[layout]
    saved(rows, "my log.csv")
    status, _, err = run("fit 'my log.csv' --out out.toml --json --period 30")
    assert status == 2
    assert [phrase for phrase in phrases if phrase not in err] == []
    command = err.splitlines()[-1].strip()
    assert command.startswith("mcq-gym fit 'my log.csv' --out out.toml --period 30 ")
    status, out, _ = run(command.removeprefix("mcq-gym "))
    assert figures(json.loads(out)) == pytest.approx(truth(calls), rel=1e-3)


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("time,wait (s),talk (s),status", lambda c: [c.arrival, c.wait, c.service]),
        ("time,wait (s),talk (s),status", lambda c: [c.start, c.wait, c.service]),
        ("time,wait (s),talk (s),status", lambda c: [c.end, c.wait, c.service]),
        ("start,end,wait (s),status", lambda c: [c.arrival, c.end, c.wait]),
        ("start,end,wait (s),status", lambda c: [c.start, c.end, c.wait]),
    ],
)
def test_the_data_shows_which_moment_a_row_is_stamped_with(header, row, saved):
    rows, _ = table(header, lambda c: [*row(c), word(c)])
    log = read_log(read_content(text_of(rows).encode(), ReadOptions()), ReadOptions(), None)
    assert log.arrival.tolist() == [unix_time(c.arrival) for c in CALLS]
    assert log.service.sum() == sum(c.service for c in CALLS)
    assert ("counted back" in str(log.notes)) == any(row(c)[0] != c.arrival for c in CALLS)


def test_a_code_for_no_wait_is_not_a_wait(saved):
    rows, _ = table("time,wait (s),talk (s)", lambda c: [c.arrival, word(c, c.wait, 9999), talk(c)])
    with pytest.raises(InputError, match="no wait on record"):
        mcq_gym.fit(saved(rows))


def test_clocks_an_hour_apart_are_warned_of(saved):
    rows, _ = table(
        "arrival,answered,end",
        lambda c: [c.arrival, later(c.start, 3600), later(c.end, 3600)],
        SERVED,
    )
    assert "a clock's offset" in mcq_gym.fit(saved(rows)).warning


def test_the_class_is_a_column_that_varies(saved):
    rows, _ = table(
        "type,queue,arrival,wait,talk", lambda c: ["Voice", c.kind, c.arrival, c.wait, talk(c)]
    )
    assert mcq_gym.fit(saved(rows)).scenario.class_names == ("Sales", "Café")


def test_the_users_column_is_believed_over_the_times(saved):
    (rows, _), _ = ASKED_FIRST["a service that the times contradict"]
    result = mcq_gym.fit(saved(rows), columns={"service": "talk (s)"})
    assert figures(result.to_dict())[3] == pytest.approx(truth(CALLS)[3] / 2, rel=0.02)
    assert "The first was used" in str(result.notes)


def test_rows_are_left_out_by_value(saved):
    rows, _ = table(
        "site,queue,arrival,wait,talk",
        lambda c: [
            f"Leeds {c.wait % 3:.0f}" if c.service % 2 else "York",
            c.kind,
            c.arrival,
            c.wait,
            talk(c),
        ],
    )
    wanted = truth([c for c in CALLS if c.service % 2 == 0 and c.kind == "Sales"])
    for options in (
        {"keep": ["site=york", "Queue=Sales"]},
        {"drop": ["site=Leeds*", "queue=Café"]},
    ):
        assert figures(mcq_gym.fit(saved(rows), **options).to_dict()) == pytest.approx(wanted)
    with pytest.raises(InputError, match=r'no row has "Hull".*"York"'):
        mcq_gym.fit(saved(rows), drop="site=Hull")
    with pytest.raises(InputError, match="COLUMN=VALUE"):
        mcq_gym.fit(saved(rows), keep="York")


def test_a_given_word_may_be_a_prefix(saved):
    rows, _ = table(
        "time,wait,result,talk",
        lambda c: [c.arrival, c.wait, word(c, "A1", f"X{c.wait}"), c.service],
    )
    result = mcq_gym.fit(saved(rows), served="A1", abandoned="X*")
    assert figures(result.to_dict()) == pytest.approx(truth(CALLS))


def test_a_column_that_may_be_the_class_is_pointed_out(saved):
    rows, _ = table("line,arrival,wait,talk", lambda c: [c.kind, c.arrival, c.wait, talk(c)])
    assert 'If "line" is the class' in str(mcq_gym.fit(saved(rows)).notes)
