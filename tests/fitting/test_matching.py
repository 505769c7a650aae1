"""A fit matches its log: calibrated servers, a roster, a common delay and work after the call."""

import datetime
import heapq

import numpy as np
import pytest
from fitting.logs import FIRST_DAY, cells, figures, make_calls, rows_of

import mcq_gym
from mcq_gym import InputError
from mcq_gym.fitting.result import overall

BUSY = make_calls({9: 50, 10: 80, 11: 60}, days=8, servers=4, step=1)


def with_breaks(seed):
    """Seven servers, of whom each takes a long break after one call in twenty."""
    rng, rows = np.random.default_rng(seed), [["arrival", "wait (s)", "outcome", "service (s)"]]
    for day in range(25):
        free = [0.0] * 7
        for time in np.sort(rng.uniform(9, 17, rng.poisson(700))).tolist():
            now, limit = time * 3600, rng.exponential(300)
            wait, service = max(free[0] - now, 0), rng.exponential(180)
            if served := wait <= limit:
                pause = 1800 * (rng.random() < 0.05)
                heapq.heapreplace(free, now + wait + service + pause)
            arrival = FIRST_DAY + datetime.timedelta(days=day, seconds=round(now, 1))
            outcome = ["served", round(service, 1)] if served else ["abandoned", ""]
            rows.append([arrival, round(min(wait, limit), 1), *outcome])
    return rows


def test_servers_who_take_breaks_are_calibrated(saved):
    result = mcq_gym.fit(saved(with_breaks(0)), cycle="day")
    observed, simulated = overall(result.classes)
    assert result.servers_from == "calibrated" and "calibrated" in repr(result)
    assert simulated.mean_wait == pytest.approx(observed.mean_wait, rel=0.1)
    assert simulated.p_abandon == pytest.approx(observed.p_abandon, abs=0.025)
    assert result.scenario.server_counts.max() < 7


def test_servers_that_are_seen_exactly_stay_and_give_the_logs_hours(saved):
    result = mcq_gym.fit(saved(rows_of(BUSY)), target_wait=30)
    assert (result.servers_from, result.scenario.servers, result.delay) == ("counted", 4, 0)
    assert [hour.start for hour in result.by_hour] == ["09:00", "10:00", "11:00"]
    for hour, fitted in zip((9, 10, 11), result.by_hour, strict=True):
        own = [c.served and c.wait <= 30 for c in BUSY if c.arrival.hour == hour]
        assert (fitted.arrivals, fitted.observed) == (len(own), pytest.approx(np.mean(own)))
        # Neighbours' waits go together, which makes the variance about five times a coin's.
        assert abs(fitted.simulated - fitted.observed) < 3 * np.sqrt(5 / 4 / len(own))


def test_the_scenario_carries_the_logs_figures(saved):
    result = mcq_gym.fit(saved(rows_of(BUSY)))
    wait = f"{np.mean([c.wait for c in BUSY]):.1f} s in the log"
    assert wait in result.scenario.description and "an estimate" in result.scenario.description


def test_a_delay_that_everyone_has_is_no_queue(saved):
    rng = np.random.default_rng(0)
    delays = rng.integers(20, 41, len(BUSY)).tolist()
    early = [datetime.timedelta(seconds=delay) for delay in delays]
    calls = [
        c._replace(arrival=c.arrival - ahead + datetime.timedelta(seconds=41), wait=c.wait + delay)
        for c, delay, ahead in zip(BUSY, delays, early, strict=True)
    ]
    result = mcq_gym.fit(saved(rows_of(calls)))
    observed, simulated = overall(result.classes)
    assert result.delay == pytest.approx(30, abs=1)
    assert (result.scenario.server_counts.max(), result.warning) == (4, None)
    assert observed.mean_wait == pytest.approx(np.mean([c.wait for c in calls]))
    assert simulated.mean_wait == pytest.approx(observed.mean_wait, rel=0.15)


def test_a_queue_that_never_empties_is_no_delay(saved):
    calls = make_calls({9: 200, 10: 200, 11: 200}, servers=6, patience=100, step=1)
    calls = [c for c in calls if c.arrival.hour > 9 and c.wait > 0]
    assert mcq_gym.fit(saved(rows_of(calls))).delay == 0


PARTS = {
    "talk and wrap-up": ("talk,wrap up time", lambda s: [s - s // 4, s // 4]),
    "talk, hold and ACW": ("talk,hold,ACW", lambda s: [s - s // 4 - s // 5, s // 5, s // 4]),
    "talk with the hold in it": ("talk,hold,ACW", lambda s: [s - s // 4, s // 5, s // 4]),
    "a handle time too": ("talk,ACW,handle time", lambda s: [s - s // 4, s // 4, s]),
    "wrap-up in the service": ("service,wrap", lambda s: [s, s // 4]),
}


@pytest.mark.parametrize("case", PARTS)
def test_work_that_keeps_a_server_busy_counts_once(case, saved):
    header, parts = PARTS[case]
    rows = [[c.arrival, c.wait, cells(c)[3], *parts(c.service)] for c in BUSY]
    result = mcq_gym.fit(saved([f"arrival,wait,outcome,{header}".split(","), *rows]))
    service = np.mean([c.service for c in BUSY if c.served])
    assert (figures(result.to_dict())[3], result.scenario.servers) == (pytest.approx(service), 4)


ROSTERS = {
    "text": "09:00=3, 10:00=5,11:00=4",
    "mapping": {"9:00": 3, datetime.time(10): 5, "11:00": 4, "18:00": 0},
    "file": "Shifts\n\nFrom;Agents\n11:00 AM;4\n9:00 AM;3\n10:00 AM;5\n6 PM;0\n",
    "file of shifts": "n,from,to,note\n3,9:00,17:00,early\n1,10:00,11:00,\n1,10:00,24:00,late\n",
    "file with no header": "09:00:00,3\r\n10:00:00,5\r\n11:00:00,4.0\r\n",
}


@pytest.mark.parametrize("form", ROSTERS)
def test_a_roster_gives_the_servers(form, saved):
    roster = saved(ROSTERS[form], "roster.csv") if "file" in form else ROSTERS[form]
    result = mcq_gym.fit(saved(rows_of(BUSY[:400])), roster=roster)
    assert result.scenario.servers[:3] == (3, 5, 4)
    assert (result.servers_from, result.servers_estimated) == ("roster", False)


def test_a_roster_may_name_weekdays_and_pools(saved):
    rows = [[*cells(c), "AB"[n % 2] * c.served] for n, c in enumerate(BUSY)]
    log = saved([[*rows_of()[0], "team"], *rows])
    roster = saved("day,time,b,a\nMon,09:00,1,3\nSaturday,09:00,2,1\n", "roster.csv")
    scenario = mcq_gym.fit(log, roster=roster).scenario
    sizes = dict(zip(scenario.pool_names, scenario.pool_sizes[[0, 5 * 24]].T.tolist(), strict=True))
    assert (scenario.starts_at, sizes) == ("Mon 09:00", {"A": [3, 1], "B": [1, 2]})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"roster": "9=3"}, '"9" is no time'),
        ({"roster": "9:00=three"}, "at 09:00: servers must be a number"),
        ({"roster": "9:00=3,09:00=4"}, "two entries differ"),
        ({"roster": "9:00=3,Mon 10:00=4"}, "a weekday with every time"),
        ({"roster": "8:00=0,20:00=4"}, "nobody on duty"),
        ({"roster": "absent.csv"}, "cannot read"),
        ({"roster": "9:00=3", "servers": 3}, "not --servers"),
        ({"servers": [3, 4]}, "roster="),
    ],
)
def test_a_bad_roster_is_refused(options, message, saved):
    with pytest.raises(InputError, match=message):
        mcq_gym.fit(saved(rows_of(BUSY[:400])), **options)
