"""Recognising a compiled rule that is only an order of the skills, with reserves."""

from typing import NamedTuple

import numpy as np

from mcq_gym.engine.tables import CompiledRule, CountTables
from mcq_gym.model.scenario import Scenario
from mcq_gym.numeric import HUGE, Indices


class FixedOrder(NamedTuple):
    """`skills` from the first choice down, and `reserves` by skill."""

    skills: Indices
    reserves: Indices


def fixed_order(rule: CompiledRule, scenario: Scenario, skills: Indices) -> FixedOrder | None:
    """How `rule` orders these skills, or `None` if it reads the state or the period to do so."""
    if not isinstance(rule, CountTables):
        return None
    options, plain = rule.bundle["options"][skills], CompiledRule(0, scenario).bundle["options"]
    holds = ("step", "margin", "cap", "ceiling", "divert")
    if any((options[name] != plain[name][skills]).any() for name in holds):
        return None
    lapsing = rule.bundle["header"]["lapses"][0] and np.isfinite(options["lapse"]).any()
    if lapsing or (options["threshold"] > 1).any():
        return None
    orders = set()
    nobody = (
        np.zeros(len(scenario.skills.class_index), np.intp),
        np.zeros(len(scenario.classes), np.intp),
    )
    for period in range(scenario.periods):
        rule.cover(period, *nobody)
        tables = rule.bundle["tables"][period, options["table"]]
        if tables["busy_stride"].any() or tables["queue_stride"].any():
            return None
        values = rule.bundle["values"][tables["start"]]
        finite = np.abs(values) < HUGE
        values[finite] = np.minimum(values[finite] * options["weight"][finite], HUGE)
        orders.add(tuple(np.lexsort([options["rank"], -values - options["lead"]]).tolist()))
    if len(orders) > 1:
        return None
    return FixedOrder(skills[list(orders.pop())], rule.bundle["options"]["reserve"].astype(np.intp))
