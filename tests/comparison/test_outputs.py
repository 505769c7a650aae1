"""The report, the figures, the CSV, the DataFrames and the notebook's view."""

import base64
import csv
import io
import json
import shlex
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pytest
from typer.testing import CliRunner

from mcq_gym import CustomerClass, Exponential, InputError, PowerCost, Scenario, benchmark
from mcq_gym.cli.main import app
from mcq_gym.reporting.text import Table, column, figure, table_text, wrapped

pytestmark = pytest.mark.filterwarnings("error", "ignore::mcq_gym.measurement.drift.DriftWarning")

NAMES = ["<b>", "[red]", "$x$", r"$\frac$", "=1+1", "_a", 'a,"b"']
SHORT = {"runs": 4, "horizon": 60, "warmup": 10}


def system(names, cost=None, **rest):
    times = {"service": Exponential(mean=1), "patience": Exponential(mean=1)}
    classes = [
        CustomerClass(name, arrival_rate=2, holding_cost=cost or PowerCost(coef=i + 1), **times)
        for i, name in enumerate(names)
    ]
    return Scenario(servers=len(names), classes=classes, **rest)


@pytest.fixture(scope="module")
def result():
    odd = system(NAMES, name="</title><u>", description="<script>1</script>")
    return benchmark(odd, {"<i>$y$": "fcfs", "-1": "priority:$x$,<b>"}, seed=3, **SHORT)


class Page(HTMLParser):
    def __init__(self, source):
        super().__init__()
        self.tags, self.links, self.texts = [], [], {}
        self.feed(source)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.links += [value for key, value in attributes if key in ("src", "href")]

    def handle_data(self, data):
        if data.strip():
            self.texts.setdefault(self.tags[-1], []).append(data)


def report_of(result, folder):
    result.to_html(folder / "report.html")
    return Page((folder / "report.html").read_text(encoding="utf-8"))


@pytest.fixture(scope="module")
def report(result, tmp_path_factory):
    return report_of(result, tmp_path_factory.mktemp("report"))


def test_the_report_needs_no_other_file(report):
    assert report.tags.count("img") == 7
    assert all(link.startswith("data:") for link in report.links)


def test_names_stay_text_in_the_report_and_the_notebook(result, report):
    for page in (report, Page(result._repr_html_())):
        assert not {"b", "i", "u", "script"} & set(page.tags)
        assert {*NAMES, "<i>$y$", figure(result.best.cost)} <= set(page.texts["td"])


def test_names_stay_text_in_the_pictures(report):
    waits, _, costs, queues = (
        set(ElementTree.fromstring(base64.b64decode(link.partition(",")[2])).itertext())
        for link in report.links[1:5]
    )
    assert "-1" in costs
    assert any("<i>$y$" in words or "-1" in words for words in queues if "under" in words)
    assert set(NAMES) <= waits & queues


def test_the_reports_settings_reproduce_it(result, report, tmp_path, monkeypatch):
    command, scenario = report.texts["pre"]
    monkeypatch.chdir(tmp_path)
    (tmp_path / "scenario.toml").write_text(scenario, encoding="utf-8")
    again = json.loads(CliRunner().invoke(app, [*shlex.split(command)[1:], "--json"]).stdout)
    assert [p["costs"] for p in again["policies"]] == [p.costs.tolist() for p in result]


def test_a_report_says_what_no_command_can_repeat(tmp_path):
    many = system([f"c{i}" for i in range(9)], cost=lambda queue: queue**2)
    page = report_of(
        benchmark(many, [lambda _, mask: mask.argmax()], runs=1, horizon=20, warmup=10), tmp_path
    )
    said = " ".join(page.texts["p"])
    assert "were Python objects (function)" in said
    assert "The scenario has no file" in said


def test_the_figures_draw_the_measured_and_the_fluid_values():
    result = benchmark("linear", ["target", "fcfs"], runs=4, horizon=100, warmup=20)
    axes = result.plot_costs().axes[0]
    assert [bar.lines[0].get_xdata()[0] for bar in axes.containers] == [p.cost for p in result]
    assert axes.lines[-1].get_xdata()[0] == pytest.approx(65)
    for plot, what in ((result.plot_queues, "queue"), (result.plot_busy, "busy")):
        lines = plot("fcfs").axes[0].lines
        measured = [line.get_ydata()[line.get_xdata() > 20].mean() for line in lines[::2]]
        assert measured == pytest.approx([getattr(c, what) for c in result["fcfs"].classes])
    assert [line.get_ydata()[0] for line in lines[1::2]] == pytest.approx([30, 20, 0])
    assert result.plot_costs()._repr_png_().startswith(b"\x89PNG")


def test_fluid_values_follow_a_schedule():
    load = CustomerClass("a", arrival_rate=[1, 3], service=Exponential(mean=1))
    result = benchmark(Scenario(servers=9, period=5, classes=[load]), "fcfs", runs=2, horizon=15)
    fluid = result.plot_busy().axes[0].lines[1]
    assert fluid.get_xydata().tolist() == [[0, 1], [5, 3], [10, 1], [15, 1]]


def test_the_csv_holds_the_frames_figures_and_no_formula(result, tmp_path):
    result.to_csv(tmp_path / "out.csv")
    rows = list(csv.DictReader(io.StringIO((tmp_path / "out.csv").read_text(encoding="utf-8"))))
    frame = result.to_class_frame()
    assert list(frame["class"]) == NAMES * 2
    assert [row["class"] for row in rows] == [name.replace("=", "'=") for name in NAMES] * 2
    assert {(row["policy"], row["format"]) for row in rows} == {("<i>$y$", "3"), ("'-1", "3")}
    assert [float(row["queue"]) for row in rows] == [c.queue for p in result for c in p.classes]
    assert [float(row["difference"]) for row in rows] == list(frame["difference"])
    assert rows[0]["exact_gap"] == ""


def test_the_frame_has_a_row_for_each_policy(result):
    frame = result.to_frame().set_index("policy")
    assert frame["cost"].to_dict() == {p.name: p.cost for p in result}
    assert frame["difference"].iloc[0] == pytest.approx(result[0].cost - result.reference.cost)


def test_nothing_is_overwritten_unasked(result, tmp_path):
    (tmp_path / "mine").write_text("mine")
    for write in (result.to_csv, result.to_html):
        with pytest.raises(InputError, match="already exists"):
            write(tmp_path / "mine")
    assert (tmp_path / "mine").read_text() == "mine"


def test_a_huge_figure_does_not_round_the_rest_of_its_column_to_nothing():
    assert column([19579.2, 0.277, 0]) == ["19,579.20", "0.28", "0.00"]
    assert column([19579.2, 500.4]) == ["19,579", "500"]
    assert column([1.349, 0.0001]) == ["1.349", "0.000"]


def test_a_printed_figure_is_close_to_its_value_at_any_size():
    for value in 10 ** np.random.default_rng(0).uniform(-200, 200, 500):
        assert float(figure(value).replace(",", "")) == pytest.approx(value, rel=5e-3, abs=0)
    assert [figure(x) for x in (0, 18809.4, 17.20254, np.inf, np.nan)] == (
        ["0", "18,809", "17.20", "infinite", "n/a"]
    )


def test_an_unknown_policy_in_a_result_is_named():
    with pytest.raises(InputError, match='Did you mean "target"'):
        benchmark("small", "target", **SHORT)["targte"]


def test_long_names_wrap_between_words():
    name = "Billing and payment enquiries (business accounts)"
    assert wrapped(name, 20) == ["Billing and payment", "enquiries (business", "accounts)"]
    assert wrapped("priority:walk-in,fleet,overhaul", 18) == ["priority:walk-in,", "fleet,overhaul"]
    assert wrapped("out-of-hours", 8) == ["out-of-", "hours"]
    assert wrapped("請求と支払い", 8) == ["請求と支", "払い"]


def test_a_wide_table_goes_on_in_another_and_loses_nothing():
    rng = np.random.default_rng(0)
    for count in range(1, 25):
        words = ["w" * size for size in rng.integers(1, 30, 4)]
        cells = [f"{i}".rjust(size, "x") for i, size in enumerate(rng.integers(2, 16, count))]
        text = table_text(Table(["name"] + ["h"] * count, [[" ".join(words), *cells]]))
        assert max(map(len, text.splitlines())) <= 80
        assert [cell for cell in text.split() if cell[-1].isdigit()] == cells
        assert {word for word in text.split() if word[0] == "w"} == set(words)
