"""A rule's words must define it: whoever follows them makes the rule's choices, ties included."""

import re
from dataclasses import replace

import numpy as np
import pytest

import mcq_gym as m
from mcq_gym.reporting import markup

BANK = m.load_scenario("bank-teams")


def random_rule(base, scenario, random):
    """Few distinct weights, so that there are ties."""
    items = [base]
    for name, pool in zip(scenario.skill_names, scenario.skills.pool, strict=True):
        reserve = random.choice([0, 0, 1, 2, scenario.pool_sizes[0, pool]])
        items += [f"weight.{name}={random.choice([1, 2, 3])}", f"reserve.{name}={reserve}"]
        items += [f"threshold.{name}=2"] * (random.random() < 0.2)
    return "rule:" + ",".join(items)


def table_of(description):
    header, *lines = description.splitlines()[1:]
    titles = list(re.finditer(r"only if|\S+", header))
    ends = [title.start() for title in titles[1:]] + [None]
    return [
        {t[0]: line[t.start() : end].strip() for t, end in zip(titles, ends, strict=True)}
        for line in lines
    ]


@pytest.mark.parametrize("base", ["fixed", "fixed,first=type-5+type-2", "longest-queue"])
def test_following_the_table_makes_the_rules_choices(base):
    random = np.random.default_rng(0)
    agent = m.make_agent(random_rule(base, BANK, random), BANK)
    rows, skills, speeds = table_of(agent.description), BANK.skill_names, BANK.skills.speed
    assert ("a tie goes to the first of type-1, type-2," in agent.description) == (base[0] == "l")
    for _ in range(200):
        free, queue = (
            random.integers(4, size=9),
            random.integers(4, size=13) * (random.random(13) < 0.4),
        )
        busy = np.zeros(len(skills), int)
        busy[np.unique(BANK.skills.pool, return_index=True)[1]] = BANK.pool_sizes[0] - free
        counting = []
        for row in rows:
            skill, own = skills.index(f"{row['team']}/{row['class']}"), int(row["class"][5:]) - 1
            needed = 2 if row["only if"] == "at least 2 are waiting" else 1
            if free[int(row["team"][5:]) - 1] > int(row["keeps"] or 0) and queue[own] >= needed:
                place = int(row["rank"]) if "rank" in row else -queue[own] * float(row["factor"])
                counting.append((place, own, -speeds[skill], skill))
        if counting:
            assert agent.choose_from_counts(busy[None], queue[None])[0] == min(counting)[-1]


def test_an_index_that_always_ties_reads_as_the_order_that_it_is():
    scenario = m.load_scenario("email")
    assert m.make_agent("rule:gcmu", scenario).description == "Serve calls, then email."
    swapped = replace(scenario, classes=scenario.classes[::-1])
    agent = m.make_agent("rule:gcmu", swapped)
    assert agent.description == "Serve email, then calls."
    assert agent.choose_from_counts(np.array([[20, 79]]), np.array([[1, 9]])).tolist() == [0]


def test_the_words_say_who_wins_a_tie():
    agent = m.make_agent("rule:longest-queue,first=dressings", "day-clinic")
    names = agent.scenario.class_names
    winner = re.search(r"a tie goes to the first of (\w+),", agent.description)[1]
    queue = np.array([[2 * (name != "dressings") for name in names]])
    assert names[agent.choose_from_counts(np.array([[1, 1, 1]]), queue)[0]] == winner
    plain = m.benchmark("day-clinic", "longest-queue", runs=2, horizon=50)[0]
    assert plain.description.endswith(f"A tie goes to the first of {', '.join(names)}.")


def test_the_table_stays_a_table_in_the_terminal_and_in_html():
    pools = [replace(BANK.pools[0], name="<b>\x1b"), *BANK.pools[1:]]
    scenario = replace(BANK, pools=pools)
    agent = m.make_agent("rule:fixed,weight.type-1=2,reserve.type-3=4", scenario)
    agent.name = "mine"
    result = m.benchmark(scenario, agent, runs=2, horizon=1)
    lines = agent.description.splitlines()[1:]
    assert len(lines) == 41 and all(f"\n  {line}\n" in str(result) for line in lines)
    page = markup.notebook_view(result)
    assert "<pre>team " in page and "<b>" not in page and "\x1b" not in page + str(result)


@pytest.mark.parametrize(
    ("spec", "words"),
    [
        ("rule:fixed,weight.type-1=2.5", "Make the total weight of the busy servers as high as"),
        ("rule:fixed,first=type-2", "Serve as many as possible of type-2, then of type-1. Within"),
    ],
)
def test_a_rule_that_interrupts_says_so(spec, words):
    description = m.make_agent(spec, "two-by-two-preemptive").description
    assert "interrupting services" in description and words in description
    held = m.make_agent("rule:priority,reserve.type-1=1", "two-by-two-preemptive")
    assert not held.interrupts and held.description.startswith("Serve type-")
