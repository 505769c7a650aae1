"""A rule with options, in words that define it. With many skills, a table by pool follows them."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from rich.cells import cell_len

from mcq_gym.agents.compiled import RuleAgent
from mcq_gym.agents.rules import rivals
from mcq_gym.errors import printable
from mcq_gym.model.costs import PowerCost
from mcq_gym.model.scenario import Scenario
from mcq_gym.policies.tuning.bases import AgentCache
from mcq_gym.policies.tuning.hold_words import conditions, divert_clauses, hold_clauses, is_barred
from mcq_gym.policies.tuning.options import AdjustedRule
from mcq_gym.theory.fluid.optimum import solve

_SAVING = "what one more server would save it (Gcμ/h), going by"
_SCORES = {
    "gcmuh": f"{_SAVING} the servers that it has",
    "hybrid": f"{_SAVING} the servers that it has",
    "gcmuh-queue": f"{_SAVING} the number waiting",
    "gcmuh-wait": f"{_SAVING} the longest wait",
    "gcmu": "the cost of one more waiting, over the mean service time",
    "fcfs": "its longest wait",
    "longest-queue": "the number waiting",
    "least-slack": "1 over the time that its first customer is likely to stay",
}
_POWERS = {
    -0.5: "over the root of the number waiting",
    0.5: "times the root of the number waiting",
    1.0: "times the number waiting",
    2.0: "times the number waiting squared",
}
_BEST_ORDER = "the order of least fluid cost for the period"
_REASSIGN = "After every event, assign the servers anew, interrupting services if need be."
_FEWEST_MOVES = "Of equally good assignments, take one that moves the fewest customers."
_UNWEIGHTED = {
    "fcfs": "whoever has waited longest",
    "longest-queue": "the longest queue",
    "random": "any waiting class, at random",
    "target": "the class furthest below its planned number of servers",
    "priority": f"the classes in {_BEST_ORDER}",
}
_CHOOSE_A_CLASS = ("hybrid", "fcfs", "longest-queue", "fixed", "priority")  # and then its pool
_MOST_IN_A_SENTENCE = 8  # skills


def describe(rule: AdjustedRule, agents: AgentCache) -> str:
    """A sentence or two. Any further lines are a table, set out for a font of fixed width."""
    scenario = agents.scenario
    if (agent := agents.agent(rule)).interrupts:
        return interruption_words(agent)
    names, classes = scenario.class_names, scenario.skills.class_index.tolist()
    leading = [number for number in _leading_classes(rule) if not scenario.urgent[number]]
    rest = [s for s, own in enumerate(classes) if own in rivals(scenario) and own not in leading]
    rest = [skill for skill in rest if not is_barred(rule, scenario, skill)]
    order, several = _fixed_order(rule, agents, rest), len(scenario.pool_names) > 1
    has_figures = order is not None or rule.base not in ("random", "priority")
    if several and has_figures and len(classes) > _MOST_IN_A_SENTENCE:
        return _with_table(rule, scenario, leading, rest, order)

    steps = [c.name for c in scenario.classes if c.urgent] + [names[own] for own in leading]
    met = list(dict.fromkeys(classes[skill] for skill in order or ()))
    if order is not None and order == _by_class(order, scenario, met):
        steps, rest = steps + [names[number] for number in met], []
    if several and steps:
        steps[-1] += f", each by {_fastest_team(scenario)}"
    if rest and order is not None:
        steps.append(f"the first that is possible of {_listed(_labels(scenario, order))}")
    elif rest:
        steps.append(_choice(rule, scenario, rest))
    ties = [tie_words(rule.base, scenario, rest)] if rest and order is None else []
    clauses = [
        f"Serve {', then '.join(steps or names)}",
        *filter(None, ties),
        *_burst(rule, scenario),
        *hold_clauses(rule, scenario),
        *divert_clauses(rule, scenario),
    ]
    return printable("; ".join(clauses) + ".")


def interruption_words(agent: RuleAgent) -> str:
    """For a rule that interrupts: its order of classes, and the weights that share out the rest."""
    scenario, (levels, weights) = agent.scenario, map(np.atleast_2d, agent.claims)
    if (levels != levels[0]).any():
        return f"{_REASSIGN} Serve as many as possible of each class, in {_BEST_ORDER}."
    names, classes, pools = scenario.class_names, scenario.skills.class_index, scenario.skills.pool
    skills = np.flatnonzero(~scenario.urgent[classes]).tolist()
    # With one pool at one speed, the weights just order the classes.
    places = {s: (-levels[0, s], 0 if scenario.has_skills else -weights[0, s]) for s in skills}
    groups = [
        dict.fromkeys(names[classes[skill]] for skill in skills if places[skill] == place)
        for place in sorted(set(places.values()))
    ]
    steps = [c.name for c in scenario.classes if c.urgent] + [" or ".join(own) for own in groups]
    order = f"as many as possible of {', then of '.join(steps)}"
    if not scenario.has_skills:
        return printable(f"{_REASSIGN} Serve {order}. {_FEWEST_MOVES}")
    text = f"Serve {order}. Within that, make" if len(steps) > 1 else "Make"
    text = f"{_REASSIGN} {text} the total weight of the busy servers as high as possible"
    if not scenario.idling:
        text += ", with as many busy as can be"
    figures = [f"{weights[0, skill]:.6g}" for skill in skills]
    if len(skills) <= _MOST_IN_A_SENTENCE:
        pairs = zip(figures, _labels(scenario, skills), strict=True)
        return printable(f"{text}: {_listed([f'{w} for {s}' for w, s in pairs])}. {_FEWEST_MOVES}")
    rows = [
        [scenario.pool_names[pools[skill]], names[classes[skill]], figures[skills.index(skill)]]
        for skill in sorted(skills, key=lambda s: (pools[s], -levels[0, s], -weights[0, s]))
    ]
    table = _aligned([["team", "class", "weight"], *rows])
    return "\n".join([printable(f"{text}. {_FEWEST_MOVES}"), *table])


def tie_words(base: str, scenario: Scenario, skills: Sequence[int]) -> str:
    """How a rule that gives these skills scores chooses among equal ones."""
    if base in ("random", "priority"):
        return ""
    if base in _CHOOSE_A_CLASS or len(scenario.pool_names) == 1:
        classes = sorted({int(scenario.skills.class_index[skill]) for skill in skills})
        order = ", ".join(scenario.class_names[number] for number in classes)
        team = f", and then to {_fastest_team(scenario)}" * (len(scenario.pool_names) > 1)
        return f"a tie goes to the first of {order}{team}"
    if len(skills) <= _MOST_IN_A_SENTENCE:
        return f"a tie goes to the first of {', '.join(_labels(scenario, skills))}"
    return (
        f"a tie goes to the first team of {', '.join(scenario.pool_names)}, and then to the first "
        f"class of {', '.join(scenario.class_names)}"
    )


def _leading_classes(rule: AdjustedRule) -> list[int]:
    order = list(rule.first)
    if rule.burst:
        order = [number for number in order if number != rule.burst.backlog]
        order.insert(order.index(rule.burst.rival) + 1, rule.burst.backlog)
    return order


def _by_class(skills: Sequence[int], scenario: Scenario, order: Sequence[int]) -> list[int]:
    """Those of the skills whose class is in `order`, by that order and then from the fastest."""
    classes, speeds = scenario.skills.class_index.tolist(), scenario.skills.speed
    listed = (skill for skill in skills if classes[skill] in order)
    return sorted(listed, key=lambda skill: (order.index(classes[skill]), -speeds[skill], skill))


def _fixed_order(rule: AdjustedRule, agents: AgentCache, skills: list[int]) -> list[int] | None:
    """These skills in the order that the rule always has them in, if it has one."""
    scenario = agents.scenario
    if scenario.preemption:  # where a base that interrupts has a key of another form
        agents = AgentCache(replace(scenario, preemption=False))
    key = agents.base(rule.base).key
    as_listed = _by_class(skills, scenario, range(len(scenario.classes)))
    if rule.base == "fixed":
        return sorted(as_listed, key=lambda skill: -rule.value("weight", skill))
    if isinstance(key, tuple) and key[:1] == ("skills",):
        return [skill for skill in key[1:] if skill in skills]
    if isinstance(key, tuple) and all(isinstance(number, int) for number in key):
        return _by_class(skills, scenario, key)
    one_class = len(set(scenario.skills.class_index[skills])) == 1
    by_speed = rule.base in _CHOOSE_A_CLASS and not rule.uses("weight")
    return as_listed if len(skills) <= 1 or (one_class and by_speed) else None


def _fastest_team(scenario: Scenario) -> str:
    pairs = list(zip(scenario.skills.class_index, scenario.skills.speed, strict=True))
    equals = f" (of equals, the first of {', '.join(scenario.pool_names)})"
    return "the fastest team that is free" + equals * (len(set(pairs)) < len(pairs))


def _factor(rule: AdjustedRule, scenario: Scenario, skill: int) -> float:
    speed = 1.0 if rule.base in _CHOOSE_A_CLASS else float(scenario.skills.speed[skill])
    return rule.value("weight", skill) * speed


def _choice(rule: AdjustedRule, scenario: Scenario, skills: list[int]) -> str:
    """How the rule chooses among skills that have no fixed order."""
    labels = _labels(scenario, skills)
    if rule.base == "target" and not scenario.cycle:
        planned = solve(scenario).by_skill[skills]
        plan = [f"{busy:.5g} for {label}" for busy, label in zip(planned, labels, strict=True)]
        return f"{_UNWEIGHTED['target']} ({_listed(plan)})"
    if rule.base in _UNWEIGHTED and not rule.uses("weight"):
        several = rule.base == "priority" and len(scenario.pool_names) > 1
        return _UNWEIGHTED[rule.base] + f", each by {_fastest_team(scenario)}" * several
    factors = [_factor(rule, scenario, skill) for skill in skills]
    costs = [scenario.classes[scenario.skills.class_index[skill]].holding_cost for skill in skills]
    if rule.base == "gcmu" and all(isinstance(cost, PowerCost) for cost in costs):
        scores = [_gcmu_score(scenario, *pair) for pair in zip(skills, factors, strict=True)]
        pairs = [f"{score} for {label}" for score, label in zip(scores, labels, strict=True)]
        return f"the highest score, which is {_listed(pairs)}"
    text = f"the class with the highest score, which is {_SCORES[rule.base]}"
    pairs = [f"{f:.6g} for {label}" for f, label in zip(factors, labels, strict=True) if f != 1]
    others = ["1 otherwise"] * (len(pairs) < len(skills))
    return f"{text}, times {_listed(pairs + others)}" if pairs else text


def _gcmu_score(scenario: Scenario, skill: int, factor: float) -> str:
    c = scenario.classes[scenario.skills.class_index[skill]]
    assert isinstance(c.holding_cost, PowerCost)
    size, power = factor * float(c.holding_cost.slope(1)) * c.service.rate, c.holding_cost.power - 1
    if not (size and power):
        return f"{size:.6g}"
    return f"{size:.6g} {_POWERS.get(power, f'times the number waiting to the power {power:.6g}')}"


def _burst(rule: AdjustedRule, scenario: Scenario) -> list[str]:
    if rule.burst is None:
        return []
    backlog, rival = (scenario.class_names[number] for number in rule.burst[:2])
    return [
        f"but put {backlog} ahead of {rival} whenever the {backlog} waiting plus "
        f"{rule.burst.factor:g} times the {rival} waiting come to {rule.burst.level:g} or more"
    ]


def _with_table(
    rule: AdjustedRule,
    scenario: Scenario,
    leading: list[int],
    rest: list[int],
    order: list[int] | None,
) -> str:
    """`leading` classes come first, and then the skills `rest`, in `order` or else by score."""
    skills = range(len(scenario.skills.speed))
    used = [skill for skill in skills if not is_barred(rule, scenario, skill)]
    ranked = _by_class(used, scenario, leading) + (order or [])
    scored = rest if order is None else []
    urgent = [c.name for c in scenario.classes if c.urgent]
    steps = [f"{', then '.join(urgent)}, each by {_fastest_team(scenario)}"] * bool(urgent)
    steps += ["the row of the table with the lowest rank"] * bool(ranked)
    heading, figures = "factor", {skill: _factor(rule, scenario, skill) for skill in scored}
    if scored and rule.base == "target":
        heading = "plan"
        figures = {} if scenario.cycle else {s: solve(scenario).by_skill[s] for s in scored}
        steps.append("the row of the table that is furthest below its planned number of servers")
    elif scored:
        score = f"which for a class is {_SCORES[rule.base]}, times the row's factor"
        steps.append(f"the row of the table with the highest score, {score}")
    ties = [tie_words(rule.base, scenario, scored)] if scored else []
    clauses = [", then ".join(steps), *ties, *_burst(rule, scenario)]
    sentences = [
        f"Serve {'; '.join(clauses + divert_clauses(rule, scenario))}.",
        "A row counts while its class has someone waiting and its team has a server free"
        + ", besides the number that it keeps" * rule.uses("reserve")
        + ".",
        *["A team never takes a class that is not in its rows."] * (len(used) < len(skills)),
    ]
    rows = [["team", "class", "rank", heading, "keeps", "only if"]]
    listed = ranked + sorted(scored, key=lambda skill: -figures.get(skill, 0))
    for skill in sorted(listed, key=lambda skill: int(scenario.skills.pool[skill])):
        rank = str(ranked.index(skill) + 1) if skill in ranked else ""
        figure = f"{figures[skill]:.6g}" if skill in figures else ""
        team, name = scenario.skills.pool[skill], scenario.skills.class_index[skill]
        names = scenario.pool_names[team], scenario.class_names[name]
        rows.append([*names, rank, figure, *_hold_cells(rule, scenario, skill)])
    return "\n".join([printable(" ".join(sentences)), *_aligned(rows)])


def _hold_cells(rule: AdjustedRule, scenario: Scenario, skill: int) -> list[str]:
    """The servers kept, and any other conditions. A lapse ends both, so it is given with both."""
    if rule.value("lapse", skill) < math.inf:
        return ["", conditions(rule, scenario, skill)]
    reserve = rule.hold(skill)["reserve"]
    return [str(reserve or ""), conditions(rule, scenario, skill, with_reserve=False)]


def _aligned(rows: list[list[str]]) -> list[str]:
    """Lines of text, without the columns that are empty."""
    columns = [[printable(cell) for cell in own] for own in zip(*rows, strict=True) if any(own[1:])]
    widths = [max(map(cell_len, column)) for column in columns]
    return [
        "  ".join(c + " " * (w - cell_len(c)) for c, w in zip(row, widths, strict=True)).rstrip()
        for row in zip(*columns, strict=True)
    ]


def _labels(scenario: Scenario, skills: Sequence[int]) -> list[str]:
    names, pools = scenario.class_names, scenario.pool_names
    team = [f" by {pools[pool]}" * (len(pools) > 1) for pool in scenario.skills.pool]
    return [names[scenario.skills.class_index[skill]] + team[skill] for skill in skills]


def _listed(items: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(items[:-1]), items[-1]]))
