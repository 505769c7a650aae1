"""What the report leads with."""

import base64
import html
import re
from dataclasses import replace

import numpy as np
import pytest
from service_desks import customers, never_closing

import mcq_gym
from mcq_gym import PowerCost, Scenario, benchmark
from mcq_gym.reporting.advice import advise
from mcq_gym.reporting.notes import placeholder_note

pytestmark = pytest.mark.filterwarnings("error", "ignore::mcq_gym.measurement.drift.DriftWarning")

DAY = Scenario(
    name="fitted",
    servers=[3, 4],
    period=240,
    closes=True,
    time_unit="minutes",
    starts_at="08:30",
    placeholder_penalty=5,
    classes=[
        customers("Long complaints", [0.3, 0.4], 8, 10, penalty=5),
        customers("Quick questions", [0.8, 1.0], 1, 10, penalty=5),
    ],
)
QUICK_FIRST = "priority:Quick questions"


def answer(scenario, policies, **settings):
    result = benchmark(scenario, policies, **settings)
    return advise(result, result["fcfs"]), result


def test_the_answer_gives_the_rule_its_changes_and_who_loses():
    advice, result = answer(DAY, ["target", QUICK_FIRST, "fcfs"], runs=200, target_wait=2)
    rule, plain = result[QUICK_FIRST], result["fcfs"]
    assert advice.headline == "Recommended: serve the classes in a fixed order"
    assert advice.rule.endswith("in this order: Quick questions, Long complaints.")
    saving, a_day, wait, leavers, level, loser = advice.points
    assert saving.startswith(f"It costs {1 - rule.cost / plain.cost:.1%} (±")
    hours = sum(c.queue for c in plain.classes) * 8 - sum(c.queue for c in rule.classes) * 8
    said = re.fullmatch(r"In a day, of about 600 customers: ([\d.]+) fewer hours of wait.*", a_day)
    assert float(said[1]) == pytest.approx(hours, rel=0.05)
    assert f"falls from {plain.overall.mean_wait:.2f} min to " in wait
    assert f"from {plain.overall.p_abandon:.1%} to {rule.overall.p_abandon:.1%}" in leavers
    assert f"rises from {plain.overall.service_level:.1%}" in level
    assert "Long complaints" in loser
    assert (
        f"leave goes from {plain.classes[0].p_abandon:.1%} to {rule.classes[0].p_abandon:.1%}"
        in loser
    )


def test_no_rule_is_recommended_where_the_order_cannot_matter():
    alike = Scenario(servers=3, classes=[customers(name, 1, 1, 1) for name in "abc"])
    policies = ["priority:a", "priority:b", "priority:c", "longest-queue", "target", "fcfs"]
    for seed in range(5):
        advice, _ = answer(alike, policies, runs=5, horizon=100, seed=seed)
        assert advice.headline == "No rule here is clearly better than first come, first served."


def test_a_rule_in_words_is_recommended_before_a_table_of_actions():
    advice, _ = answer("reserve", ["optimal", "priority", "fcfs"], runs=4, horizon=5000)
    assert (advice.policy.name, advice.is_better) == ("priority", True)
    assert re.match(r"optimal costs [34]\d\.\d% .* less again", advice.points[-1])


def test_the_page_is_in_the_logs_units_and_compares_with_first_come(tmp_path):
    benchmark(DAY, QUICK_FIRST, runs=50).to_html(tmp_path / "page.html")
    source = (tmp_path / "page.html").read_text(encoding="utf-8")
    said = html.unescape(re.sub(r"<[^>]*>", "", source.partition("<body>")[2]))
    order = ["from 08:30 to 16:30", "Recommended", "placeholders", "Mean wait (min)", "J*"]
    assert sorted(order, key=said.index) == order
    assert "<h1>Whom to serve next</h1>" in source
    assert "less than first come, first served" in said
    assert "gap to J*" not in said
    last_picture = base64.b64decode(re.findall(r'base64,([^"]+)', source)[-1]).decode()
    assert ">10:00<" in last_picture


def test_the_page_shows_the_day_the_log_and_the_rules_in_words(tmp_path):
    scenario = replace(DAY, description="Fitted to a log of 9 customers. The mean wait was 3 min.")
    result = benchmark(scenario, [QUICK_FIRST, "longest-queue", "fcfs"], runs=400, target_wait=2)
    result.to_html(tmp_path / "page.html")
    source = (tmp_path / "page.html").read_text(encoding="utf-8").replace("<wbr>", "")
    assert "<li>The mean wait was 3 min.</li>" in source
    assert "<td>longest queue first (longest-queue)</td>" in source
    rows = re.findall(r"<td>(\d\d:30)</td><td>(\d)</td><td>(.*?)%</td><td>(.*?)%</td>", source)
    assert [row[:2] for row in rows] == [("08:30", "3"), ("12:30", "4")]
    levels = np.average(np.array(rows)[:, 2:].astype(float), axis=0, weights=[1.1, 1.4]) / 100
    for level, name in zip(levels, ("fcfs", QUICK_FIRST), strict=True):
        assert abs(level - result[name].overall.service_level) < 0.02


def test_a_cost_that_the_user_has_set_is_no_placeholder():
    long, quick = DAY.classes
    assert placeholder_note(DAY).count("(every class)") == 2
    partly = replace(DAY, classes=[replace(long, abandon_penalty=40), quick])
    assert "abandon_penalty is 5 for each customer who leaves (Quick q" in placeholder_note(partly)
    own = [replace(c, abandon_penalty=9, holding_cost=PowerCost(coef=2)) for c in DAY.classes]
    assert placeholder_note(replace(DAY, classes=own)) is None
    assert placeholder_note(mcq_gym.load_scenario("small")) is None


def test_the_chart_of_differences_draws_the_paired_intervals():
    result = benchmark("small", ["gcmu", "target", "fcfs"], runs=6, horizon=200)
    bars = result.plot_differences("fcfs").axes[0].containers
    for name, bar in zip(("gcmu", "target"), bars, strict=True):
        mean, ci = (100 * x / result["fcfs"].cost for x in result.difference(name, "fcfs"))
        assert bar.lines[2][0].get_segments()[0][:, 0] == pytest.approx([mean - ci, mean + ci])


def test_a_system_that_never_closes_is_drawn_over_its_mean_cycle():
    result = benchmark(never_closing(), "target", runs=2, horizon=240, warmup=120)
    calls = result.plot_busy().axes[0].lines[0]
    assert calls.get_xdata().tolist() == [hour + 0.5 for hour in range(24)]
    assert calls.get_ydata().mean() == pytest.approx(result[0].classes[0].busy)
