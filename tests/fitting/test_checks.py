"""Readings that would be wrong are caught by the log itself, whatever its columns are called."""

import datetime
import itertools

import numpy as np
import pytest
from fitting.logs import figures, make_calls, text_of

import mcq_gym
from mcq_gym import InputError

CALLS = make_calls(dict.fromkeys(range(9, 15), 55), days=[2, 3], step=1, seed=2)
SERVED = [c for c in CALLS if c.served]
TRUTH = (
    len(CALLS),
    len(CALLS) - len(SERVED),
    np.mean([c.wait for c in CALLS]),
    np.mean([c.service for c in SERVED]),
)


def later(time, seconds):
    return time + datetime.timedelta(seconds=seconds)


def log(header, rows):
    return [header.split(","), *rows]


def sums_by_agent():
    for agent in range(3):
        own = SERVED[agent::3]
        totals = itertools.accumulate(c.service for c in own)
        yield from ([c.arrival, c.service, total] for c, total in zip(own, totals, strict=True))


NO_WAIT = {
    "a stay twice": log(
        "start,end,duration", ([c.arrival, c.end, c.wait + c.service] for c in CALLS)
    ),
    "a stay with and without a menu": log(
        "time,talk,total time", ([c.arrival, c.service, c.service + 25] for c in SERVED)
    ),
    "a start that copies the arrival": log(
        "created,started,ended", ([c.arrival, c.arrival, c.end] for c in CALLS)
    ),
    "a stay that is the talk and the wrap-up": log(
        "time,talk,wrap,total time",
        ([c.arrival, c.service, c.wait % 60, c.service + c.wait % 60] for c in SERVED),
    ),
    "whole stays, with a few transfers": log(
        "call id,start,end,duration",
        (
            [n, later(c.arrival, leg * stay), later(c.end, leg * stay + n % 2), stay]
            for n, c in enumerate(SERVED)
            for stay in [c.wait + c.service]
            for leg in range(1 + (n % 9 == 0))
        ),
    ),
    "a running sum for each agent": log("time,talk,total time", sums_by_agent()),
}


@pytest.mark.parametrize("case", NO_WAIT)
def test_a_wait_that_nothing_measures_is_unknown(case, saved):
    with pytest.raises(InputError, match="wait or start column is missing") as refusal:
        mcq_gym.fit(saved(NO_WAIT[case]))
    assert refusal.value.flags == ()


def test_a_column_that_is_no_wait_is_not_suggested(saved):
    noise = np.random.default_rng(0).exponential(40, len(SERVED)).round()
    rows = ([c.arrival, c.service, n] for c, n in zip(SERVED, noise, strict=True))
    path = saved(log("time,talk,amount", rows))
    with pytest.raises(InputError, match="not a queue's") as refusal:
        mcq_gym.fit(path)
    assert refusal.value.flags == ()
    assert "not a queue's" in mcq_gym.fit(path, columns={"wait": "amount"}).warning


def test_a_price_is_not_suggested_as_the_wait(saved):
    rows = ([c.arrival, c.service, round(c.service * 0.011, 2)] for c in SERVED)
    with pytest.raises(InputError, match="in step with their own service") as refusal:
        mcq_gym.fit(saved(log("time,talk,cost", rows)))
    assert refusal.value.flags == ()


def test_a_running_sum_of_waits_is_refused(saved):
    totals = itertools.accumulate(c.wait for c in CALLS)
    rows = ([c.arrival, total, c.service] for c, total in zip(CALLS, totals, strict=True))
    with pytest.raises(InputError, match="running sum"):
        mcq_gym.fit(saved(log("time,total wait,talk", rows)))


def test_work_after_the_call_is_found_under_any_name(saved):
    rows = ([c.arrival, c.wait, c.service - c.service // 3, c.service // 3] for c in CALLS)
    path = saved(log("time,wait (s),talk (s),Nacharbeit", rows))
    with pytest.raises(InputError, match="work after the call") as refusal:
        mcq_gym.fit(path)
    assert refusal.value.flags == (("wrap-up-column", "Nacharbeit"),)
    result = mcq_gym.fit(path, columns={"wrap-up": "Nacharbeit"})
    assert figures(result.to_dict()) == pytest.approx(TRUTH)


def test_work_after_the_call_is_no_part_of_the_wait(saved):
    rows = ([c.arrival, c.service - c.service // 3, c.service // 3, c.end] for c in CALLS)
    result = mcq_gym.fit(saved(log("time,talk (s),wrap (s),end", rows)))
    assert figures(result.to_dict()) == pytest.approx(TRUTH)


def rung_together():
    """Three phones ring at once, and the two that are not picked up log a missed call."""
    for n, c in enumerate(CALLS):
        yield from [[f"x{n}", c.arrival, c.wait, 0, "missed"]] * 2
        yield f"x{n}", c.arrival, c.wait, c.service, "answered" if c.served else "missed"


def mirrored():
    """A trunk and an extension each log the call, a second apart."""
    for n, c in enumerate(CALLS):
        outcome = "answered" if c.served else "missed"
        yield 7000 + n, c.arrival, c.wait, c.service, outcome
        yield 7000 + n, later(c.arrival, 1), max(c.wait - 1, 0), c.service, outcome


@pytest.mark.parametrize("rows", [rung_together, mirrored])
def test_rows_that_overlap_are_not_added_up(rows, saved):
    path = saved(log("ref,time,wait (s),talk (s),status", rows()))
    with pytest.raises(InputError, match="overlap in time") as refusal:
        mcq_gym.fit(path)
    assert refusal.value.flags == (("id-column", "ref"),)
    assert figures(mcq_gym.fit(path, columns={"id": "ref"}).to_dict()) == pytest.approx(
        TRUTH, rel=0.005
    )


@pytest.mark.parametrize("rows", [rung_together, mirrored])
def test_rows_that_overlap_with_no_id_are_warned_of(rows, saved):
    path = saved(log("time,wait (s),talk (s),status", (row[1:] for row in rows())))
    assert "legs of one call" in mcq_gym.fit(path).warning


def test_calls_that_never_queue_are_warned_of_in_any_language(saved):
    rows = [[c.arrival, "fila", c.wait, c.service] for c in CALLS]
    rows += [[later(c.arrival, 97), "ramal", n % 4, 60 + n % 90] for n, c in enumerate(CALLS[::2])]
    path = saved(log("time,via,wait (s),talk (s)", rows))
    assert '"ramal" in column "via" do not wait' in mcq_gym.fit(path).warning
    assert mcq_gym.fit(path, keep="via=fila").warning is None


@pytest.mark.parametrize(
    "row",
    [
        lambda c: [c.kind, c.arrival, c.wait, "served" if c.served else "abandoned", c.service],
        lambda c: [c.arrival.timestamp(), c.wait, c.service],
        lambda c: [c.arrival.date(), c.arrival.time(), "Queue", "Answered", c.service],
    ],
)
def test_a_file_with_no_header_is_told_so(row, saved):
    with pytest.raises(InputError, match="no header row"):
        mcq_gym.fit(saved(list(map(row, CALLS))))


def asterisk_events():
    """Some calls overflow to another queue, some time out, and some are transferred away."""
    yield CALLS[0].arrival, "NONE", "NONE", "NONE", "QUEUESTART", ""
    for n, c in enumerate(CALLS):
        call, queue = f"1710000000.{n}", c.kind
        yield c.arrival, call, queue, "NONE", "ENTERQUEUE", "", "5550100", 1
        if c.wait > 60:
            yield later(c.arrival, 60), call, queue, "NONE", "EXITWITHTIMEOUT", 1, 1, 60
            yield later(c.arrival, 60), call, "spare", "NONE", "ENTERQUEUE", "", "5550100", 1
        if c.served:
            yield c.start, call, queue, "SIP/1", "RINGNOANSWER", 1000
            yield c.start, call, queue, "SIP/2", "CONNECT", c.wait, "1.1", 2
            yield c.end, call, queue, "SIP/2", ("COMPLETEAGENT", "BLINDTRANSFER")[n % 2], 7, 9
        else:
            yield c.start, call, queue, "NONE", ("ABANDON", "EXITWITHKEY")[n % 2], 1, 1, c.wait


@pytest.mark.parametrize("form", ["file", "database"])
def test_asterisks_queue_log_is_read_as_it_is(form, saved):
    events = sorted(asterisk_events(), key=lambda event: event[0])
    if form == "file":
        unix = ([int(e[0].replace(tzinfo=datetime.UTC).timestamp()), *e[1:]] for e in events)
        content = text_of(unix, "|")
    else:
        rows = [[n, *event[:6]] for n, event in enumerate(events)]
        content = log("id,time,callid,queuename,agent,event,data1", reversed(rows))
    result = mcq_gym.fit(saved(content))
    assert figures(result.to_dict()) == pytest.approx(TRUTH)
    assert (result.scenario.class_names, result.scenario.servers) == (("Sales", "Café"), 3)
    assert result.rows == len(events)
