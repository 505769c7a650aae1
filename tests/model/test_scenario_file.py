import codecs
import pickle
import re
from dataclasses import replace
from pathlib import Path

import pytest
from random_scenarios import random_scenario
from scipy import stats

import mcq_gym as m
from mcq_gym.model.scenario import bare_system
from mcq_gym.model.scenario_file import to_toml

STORED = Path(__file__).with_name("every-feature.toml")
TEXT = STORED.read_text(encoding="utf-8")


def test_the_stored_format_1_file_means_what_it_did():
    assert m.load_scenario(STORED) == m.Scenario(
        name="every-feature",
        description='Naïve "quotes" and all',
        period=2.5,
        servers=[4, 0, 9],
        classes=[
            m.CustomerClass(
                "urgent", urgent=True, arrival_rate=[0.5, 0, 1], service=m.Deterministic(mean=0.25)
            ),
            m.CustomerClass(
                "by mean",
                arrival_rate=2,
                interarrival=m.Erlang(k=3, mean=7),
                service=m.Gamma(mean=0.5, scv=0.3),
                patience=m.Lognormal(mean=3, scv=2),
                holding_cost=m.PowerCost(coef=2, power=1),
                abandon_penalty=1.5,
            ),
            m.CustomerClass(
                "by range",
                arrival_rate=0.5,
                interarrival=m.Uniform(low=0, high=4),
                service=m.Hyperexponential(mean=1, scv=4),
                patience=m.Lomax(shape=0.8, scale=2),
                holding_cost=m.PowerCost(coef=0.5, power=2),
            ),
            m.CustomerClass(
                "by sample",
                arrival_rate=[1, 0.5, 0.25],
                interarrival=m.Weibull(shape=2, scale=1),
                service=[0.5, 0.5, 2],
                patience=m.Lomax(shape=3, scale=4),
                holding_cost=m.PiecewiseLinearCost(points=[(0, 0), (5, 0), (10, 20)]),
            ),
        ],
    )


def test_the_stored_format_3_file_means_what_it_did():
    breakdown = m.CustomerClass(
        "breakdown",
        arrival_rate=0.5,
        service=m.Exponential(mean=1),
        holding_cost=m.PowerCost(coef=10),
    )
    overhaul = m.CustomerClass(
        "overhaul",
        arrival_rate=0.2,
        service=m.Erlang(k=2, mean=4),
        holding_cost=m.PowerCost(coef=1),
    )
    repairs = m.Scenario(name="repairs", servers=2, preemption=True, classes=[breakdown, overhaul])
    assert m.load_scenario(STORED.with_name("preemption.format-3.toml")) == repairs


@pytest.mark.parametrize("name", ["bank-teams", "two-by-two", "helping-team"])
def test_only_a_scenario_with_preemption_is_saved_in_format_3(name):
    plain, preemptive = m.load_scenario(name), m.load_scenario(f"{name}-preemptive")
    assert bare_system(preemptive) == replace(bare_system(plain), preemption=True)
    assert to_toml(plain).startswith("format = 2\n") and "preemption" not in to_toml(plain)
    assert to_toml(preemptive).startswith("format = 3\n")


def test_a_scenario_pickled_by_the_first_release_is_whole():
    stored = pickle.loads(STORED.with_suffix(".a1cf98d.pickle").read_bytes())
    fresh = m.load_scenario(STORED)
    assert stored == fresh and hash(stored) == hash(fresh)
    assert stored.is_plain and stored.scaled(2) == fresh.scaled(2)


@pytest.mark.parametrize("source", [STORED, *m.list_scenarios(), *range(30)])
def test_a_saved_scenario_loads_equal(source, tmp_path):
    seeded = isinstance(source, int)
    scenario = random_scenario(source, storable=True) if seeded else m.load_scenario(source)
    m.save_scenario(scenario, tmp_path / "saved.toml")
    assert m.load_scenario(tmp_path / "saved.toml") == scenario


@pytest.mark.parametrize("name", ['a "b" \\ c', "two\nlines", "=1+1", "急诊", "\x1b[31m", "x\r\ny"])
def test_any_name_survives_the_file(name, tmp_path):
    only = m.CustomerClass(name, arrival_rate=0.1, service=[1])
    scenario = m.Scenario(classes=[only], servers=1, name=name, description=name)
    m.save_scenario(scenario, tmp_path / "saved.toml")
    assert m.load_scenario(tmp_path / "saved.toml") == scenario


@pytest.mark.parametrize(
    "raw",
    [
        TEXT.encode("utf-8-sig"),
        TEXT.replace("\n", "\r\n").encode(),
        TEXT.replace("\n", "\r\n").encode("utf-16"),
        codecs.BOM_UTF16_BE + TEXT.encode("utf-16-be"),
        TEXT.encode("utf-16-le"),
        TEXT.encode("cp1252"),
        TEXT.replace('"lomax"', '"Lomax"').encode(),
    ],
    ids=["mark", "crlf", "utf-16", "big-endian", "no mark", "windows", "capitals"],
)
@pytest.mark.filterwarnings("ignore:.*read as Windows-1252")
def test_a_file_as_people_save_it_loads_the_same(raw, tmp_path):
    (tmp_path / "saved.toml").write_bytes(raw)
    assert m.load_scenario(tmp_path / "saved.toml") == m.load_scenario(STORED)


@pytest.mark.parametrize(
    ("good", "bad", "message"),
    [
        ("patience =", "patiance =", 'class "by mean": unknown key "patiance". Did you mean "pat'),
        ("servers =", "server =", 'unknown key "server". Did you mean "servers"?'),
        ("scv = 0.3", "svc = 0.3", 'class "by mean": unknown key "service.svc". Did you mean'),
        ('"gamma"', '"gama"', 'unknown service.dist "gama". Did you mean "gamma"?'),
        ("rate = 2,", "rate = -2,", 'class "by mean": service.rate must be above 0, got -2.'),
        ("rate = 2,", "rate = nan,", 'class "by mean": service.rate must be a finite number'),
        ("rate = 2,", "rate = inf,", 'class "by mean": service.rate must be a finite number'),
        ("rate = 2,", 'rate = "2",', 'class "by mean": service.rate must be a number, got "2".'),
        ("rate = 2,", "rate = 2, mean = 2,", "service.mean and rate disagree"),
        ("rate = 2,", "", 'class "by mean": service.mean is missing'),
        ("[0.5, 0, 1]", "[0.5, -1, 1]", 'class "urgent": arrival.rate must be at least 0, got -1'),
        ("[0.5, 0, 1]", "[0.5, nan, 1]", 'class "urgent": arrival.rate must be a finite number'),
        ("[0.5, 0, 1]", "[0.5, 1]", 'class "urgent": arrival rate lists 2 periods, but servers'),
        ("[0.5, 0, 1]", "[50, 0, 10]", 'class "urgent": customers never abandon and bring a load'),
        ("shape = 0.8", "shape = -1", 'class "by range": patience.shape must be above 0, got -1.'),
        ("shape = 3,", "shape = 1,", "patience.mean cannot be set, as this shape has no mean"),
        ("k = 3", "k = 2.5", "arrival.k must be a whole number, got 2.5."),
        ("scv = 4", "scv = 0.5", "service.scv must be at least 1, got 0.5."),
        ("high = 4", "high = 0", "arrival.high must be above 0, got 0."),
        ("[2, 0.5, 0.5]", "[]", "service.values must be a list of times"),
        ("[10, 20]", "[4, 20]", "holding_cost.points must go on from [0, 0] with rising queues"),
        ("{ coef = 2 }", "2", "holding_cost must be a table such as"),
        ('"by range"', '"by mean"', 'duplicate class name "by mean"'),
        ("urgent = true", 'urgent = "yes"', 'class "urgent": urgent must be true or false'),
        ("format = 1", "format = 4\nnovelty = 1", "format 4 is newer than this release"),
        ("format = 1", "format = 2\npreemption = true", "preemption needs format 3. Make the"),
        ("format = 1", "idling = true\npreemption = true", "preemption needs format 3. Make the"),
        ("format = 1", 'format = 3\npreemption = "yes"', "preemption must be true or false"),
        ("period = 2.5", "", "servers is a list, so period must say how long"),
        ("[4, 0, 9]", "0", "servers must be at least 1, got 0."),
        ("[4, 0, 9]", "1_000_001", "servers must be at most 1,000,000"),
        ("[4, 0, 9]", "[4, 0, 9", "not valid TOML"),
        ("servers = [4, 0, 9]", "", "servers is missing."),
    ],
    ids=lambda text: text[:20],
)
def test_a_mistake_is_named_with_its_place(good, bad, message, tmp_path):
    path = tmp_path / "clinic.toml"
    path.write_text(TEXT.replace(good, bad, 1), encoding="utf-8")
    with pytest.raises(m.InputError) as caught:
        m.load_scenario(path)
    assert str(caught.value).startswith(f"{path}: ")
    assert message in str(caught.value)


def test_no_value_of_the_wrong_type_escapes_as_another_error(tmp_path):
    path, refused = tmp_path / "odd.toml", 0
    places = [i + 2 for i in range(len(TEXT)) if TEXT.startswith("= ", i) and TEXT[i + 2] != "{"]
    for start in places:
        rest = TEXT[start:]
        stops = ["]]", "]\n", "] "] if rest[0] == "[" else [",", " }", "\n"]
        end = min(rest.index(stop) for stop in stops if stop in rest)
        end += (rest[0] == "[") + rest.startswith("[[")
        for odd in ("true", "[]", "[[1]]", "{ a = 1 }", "2020-01-01", "1e308", "1e-320", "9" * 400):
            path.write_text(TEXT[:start] + odd + rest[end:], encoding="utf-8")
            try:
                m.load_scenario(path)
            except m.InputError as error:
                assert "not valid TOML" not in str(error)
                refused += 1
    assert refused > 7 * len(places)


def test_what_is_not_a_scenario_file_is_refused(tmp_path):
    (tmp_path / "picture.toml").write_bytes(b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(256)))
    with open(tmp_path / "huge.toml", "wb") as file:
        file.truncate(2**25)
    for source, message in [
        ("smal", 'unknown scenario "smal". Did you mean "small"'),
        (tmp_path / "absent.toml", "cannot read it: No such file"),
        (tmp_path, "cannot read it"),
        (tmp_path / "picture.toml", "not text"),
        (tmp_path / "huge.toml", "limit of 16 MB"),
        (None, "a built-in name, a path or a Scenario"),
    ]:
        with pytest.raises(m.InputError, match=message):
            m.load_scenario(source)


def test_saving_never_overwrites_unasked(tmp_path):
    path, small = tmp_path / "mine.toml", m.load_scenario("small")
    path.write_text("precious")
    with pytest.raises(m.InputError, match="already exists"):
        m.save_scenario(small, path)
    assert path.read_text() == "precious"
    m.save_scenario(small, path, overwrite=True)
    assert m.load_scenario(path) == small


@pytest.mark.parametrize("fields", [{"holding_cost": abs}, {"patience": stats.expon()}])
def test_python_objects_have_no_file(fields, tmp_path):
    only = m.CustomerClass("a", arrival_rate=0.1, service=[1], **fields)
    with pytest.raises(m.InputError, match=f'class "a": {next(iter(fields))} is a Python object'):
        m.save_scenario(m.Scenario(classes=[only], servers=1), tmp_path / "saved.toml")
    assert not list(tmp_path.iterdir())


def test_the_manual_lists_every_built_in_scenario_with_its_size():
    page = (Path(__file__).parents[2] / "docs" / "scenarios.md").read_text(encoding="utf-8")
    rows = re.findall(r"^\| `([\w-]+)` \| (\d+) \| (\d.*?) \|", page, re.MULTILINE)
    expected = {}
    for scenario in map(m.load_scenario, m.list_scenarios()):
        ends = sorted({scenario.server_counts.min(), scenario.server_counts.max()})
        pools = len(scenario.pool_names)
        servers = " to ".join(f"{end:,}" for end in ends) + f" in {pools} pools" * (pools > 1)
        expected[scenario.name] = (str(len(scenario.classes)), servers)
    assert {name: (classes, servers) for name, classes, servers in rows} == expected
