"""Simulated logs in the layouts of real exports give their truth, or a command that does."""

import csv
import datetime
import json
import re
import shlex
from pathlib import Path

import pytest
from fitting.logs import figures, text_of, workbook

import mcq_gym

FOLDER = Path(__file__).with_name("exports")

# Customers, those who abandon, the mean wait and the mean positive service, in seconds.
CALLS = {
    None: (300, 49, 33.48, 193.61),
    "Billing": (161, 25, None, 192.92),
    "Repairs": (139, 24, None, 194.43),
}
TRUTH = {
    "clean": CALLS,
    "status-always-completed": CALLS,
    "status-beside-abandoned": CALLS,
    "duration-includes-wait": CALLS,
    "mixed-units": CALLS,
    "legs-of-a-call": {None: CALLS[None]},
    "answered-is-a-time": CALLS,
    "long-names": {None: CALLS[None], "Billing and payments": CALLS["Billing"]},
    "all-served": {None: (300, 0, 225.19, 423.41)},
    "end-before-start": {None: (288, 0, 226.09, 423.41)},
    "dates-apart": {
        None: (300, 17, 13.40 * 60, None),
        "3": (152, 8, None, 484.19 * 60),
        "4": (148, 9, None, 475.37 * 60),
    },
    "hhmm-times": {None: (300, 0, 60, 9.97 * 60)},
    "outbound-rows": {None: (200, 31, 32.58, 198.67)},
    "ciw-records": {
        None: (300, 74, 0.632, None),
        "A": (164, None, None, 1.011),
        "B": (136, None, None, 1.295),
    },
    "batch-jobs": {
        None: (300, 43, 3718.29, None),
        "gpu": (169, 26, None, 14_331),
        "short": (131, 17, None, 13_109),
    },
    "round-the-clock": {None: (497, 102, 84.34 * 60, None)},
    "after-call-work": {None: (1285, 53, 14.9, 252.5)},
    "ringing-in-wait": {None: (1245, 25, 6.1, 205.9)},
    "queue-events": {None: (466, 67, 26.9, 241.4)},
    "queue_log": {None: (466, 67, 26.9, 241.4)},
}
SERVERS = {"after-call-work": 13, "ringing-in-wait": 16, "queue-events": 3, "queue_log": 3}
# The cause that the message names, and the truth that its command then gives.
ASKED_FIRST = {
    "pbx-cdr": ('"lastapp" has "Queue" beside "Dial"', (523, 44, None, 194.4)),
    "milliseconds": ("--unit milliseconds", (947, 116, 22.98, 236.2)),
    "parallel-legs": ('the same "Identificador Global"', (289, 58, 8.95, 100.8)),
}
REFUSED = {
    "contact-search": "both give the whole stay",
    "running-total": '"Total Call Time" is a running sum',
    "no-header-cdr": "no header row",
}


def export(name):
    return next(path for path in FOLDER.iterdir() if path.stem == name)


def assert_true(data, truth):
    for name, wanted in truth.items():
        for found, true in zip(figures(data, name), wanted, strict=True):
            exact = isinstance(true, int) and true < 1000 and true != 60
            assert true is None or found == pytest.approx(true, rel=0 if exact else 0.01)


def test_every_export_has_its_truth():
    assert {path.stem for path in FOLDER.iterdir()} == {
        *TRUTH,
        *ASKED_FIRST,
        *REFUSED,
        "no-wait-for-leavers",
    }


@pytest.mark.parametrize("name", TRUTH)
def test_an_export_gives_its_truth_with_no_flags(name):
    result = mcq_gym.fit(export(name))
    assert_true(result.to_dict(), TRUTH[name])
    assert result.scenario.name == name
    if TRUTH[name] is CALLS or name == "ciw-records":
        assert result.scenario.servers == (3 if TRUTH[name] is CALLS else 2)
        assert result.warning is None
    if name in SERVERS:
        assert (result.scenario.servers, result.warning) == (SERVERS[name], None)


@pytest.mark.parametrize("name", ASKED_FIRST)
def test_an_export_leads_to_a_command_that_gives_its_truth(name, run):
    cause, truth = ASKED_FIRST[name]
    status, _, err = run(f"fit {shlex.quote(str(export(name)))} --out calls.toml --json")
    assert status == 2 and cause in err
    data = json.loads(run(err.splitlines()[-1].strip().removeprefix("mcq-gym "))[1])
    assert_true(data, {None: truth})
    assert data["warning"] is None


@pytest.mark.parametrize("name", REFUSED)
def test_an_export_is_refused_with_its_cause_and_no_command(name, run):
    status, _, err = run(f"fit {shlex.quote(str(export(name)))} --out calls.toml")
    assert status == 2 and REFUSED[name] in err and "mcq-gym fit" not in err


def assert_keeps(found, stored):
    if isinstance(stored, dict):
        for key in stored:
            assert_keeps(found[key], stored[key])
    elif isinstance(stored, list):
        for pair in zip(found, stored, strict=True):
            assert_keeps(*pair)
    else:
        assert found == (pytest.approx(stored, rel=1e-3) if isinstance(stored, float) else stored)


@pytest.mark.parametrize(("version", "name"), [(1, "clean"), (2, "queue_log")])
def test_the_json_keeps_every_key_of_its_stored_examples(version, name):
    stored = json.loads(Path(__file__).with_name(f"fit.format-{version}.json").read_text("utf-8"))
    assert stored.pop("format") == version
    assert_keeps(mcq_gym.fit(export(name)).to_dict(), stored)


def test_leavers_without_a_wait_lead_to_a_command_that_works(run):
    log = shlex.quote(str(FOLDER / "no-wait-for-leavers.csv"))
    status, _, err = run(f"fit {log} --out calls.toml --json")
    assert status == 2 and "patience and the mean wait cannot be known" in err
    status, out, _ = run(err.splitlines()[-1].strip().removeprefix("mcq-gym "))
    data = json.loads(out)
    assert_true(data, {name: (*truth[:2], None, truth[3]) for name, truth in CALLS.items()})
    assert "cannot show their patience" in str(data["notes"])


def test_a_department_that_never_closes_benches_as_one():
    scenario = mcq_gym.fit(FOLDER / "round-the-clock.csv").scenario
    assert (scenario.closes, scenario.starts_at, scenario.time_unit) == (False, "00:00", "seconds")
    result = mcq_gym.benchmark(scenario, "fcfs", runs=4, horizon=200 * scenario.cycle, jobs=1)
    assert result.settings.warmup >= scenario.cycle
    rates = scenario.arrival_rates.mean(axis=0)
    wait = sum(c.mean_wait * rate for c, rate in zip(result[0].classes, rates, strict=True))
    assert wait / rates.sum() / 60 == pytest.approx(84.34, rel=0.08)  # from empty each day: 73.5


MOMENT = re.compile(r"\d{4}-\d\d-\d\d[ T]\d\d:\d\d:\d\dZ?")


def respelt(rows, moment, number=str):
    def cell(text):
        if MOMENT.fullmatch(text):
            return moment(datetime.datetime.fromisoformat(text.removesuffix("Z")))
        return number(text) if re.fullmatch(r"\d+(\.\d+)?", text) else text

    return [[cell(text) for text in row] for row in rows]


def with_title(rows):
    return [["Report for March"], [], *rows[:40], [], [""] * len(rows[0]), *rows[40:], []]


def renamed(rows, first, second):
    names = {"Billing": first, "Repairs": second, "gpu": first, "short": second}
    return [[names.get(text, text) for text in row] for row in rows]


SAVED = {
    "xlsx with a title": lambda rows: workbook(Log=with_title(respelt(rows, lambda t: t, float))),
    "German": lambda rows: text_of(
        respelt(with_title(rows), "{:%d.%m.%Y %H:%M:%S}".format, lambda n: n.replace(".", ",")), ";"
    ).encode("cp1252"),
    "American, in UTF-16 with tabs": lambda rows: text_of(
        respelt(rows, "{:%m/%d/%y %I:%M:%S %p}".format), "\t"
    ).encode("utf-16"),
    "Cyrillic": lambda rows: text_of(renamed(rows, "Оплата", "Ремонт"), ";").encode("cp1251"),
    "Japanese": lambda rows: text_of(
        respelt(renamed(rows, "請求窓口", "修理受付"), "{:%Y年%m月%d日 %H:%M:%S}".format)
    ).encode("cp932"),
}


@pytest.mark.parametrize("form", SAVED)
@pytest.mark.parametrize("name", ["status-always-completed", "mixed-units", "batch-jobs"])
def test_an_export_gives_the_same_as_people_save_it(name, form, saved):
    path = FOLDER / f"{name}.csv"
    lines = path.read_text("utf-8").splitlines()
    rows = list(csv.reader(lines, delimiter="|" if "|" in lines[0] else ","))
    result, clean = mcq_gym.fit(saved(SAVED[form](rows))), mcq_gym.fit(path)
    assert [c.observed for c in result.classes] == [c.observed for c in clean.classes]
    assert [c.service for c in result.scenario.classes] == [
        c.service for c in clean.scenario.classes
    ]
    assert (result.scenario.arrival_rates == clean.scenario.arrival_rates).all()
    names = {"Cyrillic": {"Оплата", "Ремонт"}, "Japanese": {"請求窓口", "修理受付"}}
    assert set(result.scenario.class_names) == names.get(form, set(clean.scenario.class_names))


def test_a_flag_settles_the_encoding(saved):
    rows = list(csv.reader((FOLDER / "clean.csv").read_text("utf-8").splitlines()))
    path = saved(text_of(renamed(rows, "Éa", "Ça")).encode("mac-roman"))
    assert "--encoding" in str(mcq_gym.fit(path).notes)
    result = mcq_gym.fit(path, encoding="mac-roman")
    assert (result.scenario.class_names, result.notes) == (("Éa", "Ça"), ())
