"""The built-in rules, as instructions that someone on a shift could follow."""

import itertools

from mcq_gym.agents.base import Agent
from mcq_gym.agents.compiled import RuleAgent
from mcq_gym.model.scenario import Scenario
from mcq_gym.policies.factory import RULES
from mcq_gym.policies.tuning.wording import interruption_words, tie_words
from mcq_gym.reporting.units import moment
from mcq_gym.theory.fluid.optimum import solve

_BY_SAVING = "the class whose cost would fall most with one more server, judged by"
_WHO_IS_NEXT = {
    "fcfs": "whoever has waited longest",
    "longest-queue": "the class with the most people waiting",
    "gcmu": "the class whose last place in the queue costs most, for its service time",
    "gcmuh": f"{_BY_SAVING} how many are serving it",
    "hybrid": f"{_BY_SAVING} how many are serving it",
    "gcmuh-queue": f"{_BY_SAVING} the length of its queue",
    "gcmuh-wait": f"{_BY_SAVING} how long its first customer has waited",
    "target": "the class that is furthest below its planned number of servers",
}


def fixed_orders(agent: Agent) -> list[tuple[int, ...]]:
    """The order of the classes that it follows, or one for each period, or else none."""
    key = getattr(agent, "key", None)
    if not isinstance(key, tuple) or not key or isinstance(key[0], str):
        return []
    return list(key) if isinstance(key[0], tuple) else [key]


def in_words(agent: Agent, typed: str | None) -> str | None:
    """`typed` is how the user asked for it. Only a fixed order is known without that."""
    if isinstance(agent, RuleAgent) and agent.interrupts:
        return interruption_words(agent)
    scenario, rule = agent.scenario, (typed or "").partition(":")[0]
    names, key = scenario.class_names, getattr(agent, "key", None) or (None,)
    ties = ""
    if orders := fixed_orders(agent):
        choice = f"the first class that is waiting, in this order: {_orders_text(scenario, orders)}"
    elif key[0] == "skills":
        skills = [scenario.skill_names[skill] for skill in key[1:]]
        choice = f"the first possible pairing, in this order: {', '.join(skills)}"
    elif rule in _WHO_IS_NEXT:
        leading = key[1:] if key[0] == "hybrid" else ()
        choice = ", then ".join(
            [*(names[class_index] for class_index in leading), _WHO_IS_NEXT[rule]]
        )
        if rule == "target" and not scenario.cycle:
            planned = zip(scenario.skill_names, solve(scenario).by_skill, strict=True)
            choice += f" ({', '.join(f'{name} {busy:,.1f}' for name, busy in planned)})"
        classes = scenario.skills.class_index.tolist()
        scored = [s for s, c in enumerate(classes) if c not in leading and not scenario.urgent[c]]
        ties = f" A{tie_words(rule, scenario, scored)[1:]}." * (len(scored) > 1)
    else:
        return RULES.get(rule)
    urgent = [c.name for c in scenario.classes if c.urgent]
    first = f"{', then '.join(urgent)}, and otherwise " if urgent else ""
    to_fastest = orders or rule in ("fcfs", "longest-queue", "hybrid")
    routing = " Each goes to the fastest free pool." * bool(to_fastest and len(scenario.pools) > 1)
    return f"A free server takes {first}{choice}.{routing}{ties}"


def _orders_text(scenario: Scenario, orders: list[tuple[int, ...]]) -> str:
    parts = []
    for order, stretch in itertools.groupby(enumerate(orders), key=lambda pair: pair[1]):
        start = next(stretch)[0] * (scenario.period or 0)
        since = f"from {moment(scenario, start)}, " if len(orders) > 1 else ""
        parts.append(since + ", ".join(scenario.class_names[class_index] for class_index in order))
    return "; ".join(parts)
