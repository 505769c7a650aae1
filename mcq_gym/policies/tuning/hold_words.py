"""A rule's holds and diverts, in words."""

import math

from mcq_gym.model.scenario import Scenario
from mcq_gym.policies.tuning.options import AdjustedRule


def _keeps_all(rule: AdjustedRule, scenario: Scenario, skill: int) -> bool:
    size = scenario.pool_sizes[:, scenario.skills.pool[skill]].max()
    return bool(rule.value("reserve", skill) >= size)


def is_barred(rule: AdjustedRule, scenario: Scenario, skill: int) -> bool:
    """Whether the rule never uses the skill."""
    can_be_held = not scenario.urgent[scenario.skills.class_index[skill]]
    never_lapses = rule.value("lapse", skill) == math.inf
    return can_be_held and never_lapses and _keeps_all(rule, scenario, skill)


def hold_clauses(rule: AdjustedRule, scenario: Scenario) -> list[str]:
    clauses, several = [], len(scenario.pool_names) > 1
    for skill, (pool, number) in enumerate(zip(*scenario.skills[:2], strict=True)):
        team, name = scenario.pool_names[pool], scenario.class_names[number]
        action = f"{team} takes {name}" if several else f"start {name}"
        if is_barred(rule, scenario, skill):
            clauses.append(f"{team} never takes {name}" if several else f"never start {name}")
        elif not scenario.urgent[number] and (needs := conditions(rule, scenario, skill)):
            when = "once" if _keeps_all(rule, scenario, skill) else "if"
            clauses.append(f"{action} only {when} {needs}")
    return clauses


def conditions(
    rule: AdjustedRule, scenario: Scenario, skill: int, *, with_reserve: bool = True
) -> str:
    """What a start on the skill needs, to follow "only if". It is empty without a hold."""
    hold, several = rule.hold(skill), len(scenario.pool_names) > 1
    lapse = rule.value("lapse", skill)
    overdue = f"the first has waited {lapse:g} {scenario.time_unit or ''}".rstrip()
    if _keeps_all(rule, scenario, skill) and lapse < math.inf:
        return overdue

    def servers(count: int) -> str:
        return f"{count} of its servers" if several else f"{count} server{'s' * (count > 1)}"

    def waiting(count: int) -> str:
        return f"{count} {'is' if count == 1 else 'are'} waiting"

    counted = _counted(rule, scenario, scenario.skills.pool[skill])
    needs = []
    if hold["reserve"] and with_reserve:
        needs.append(f"that leaves {servers(hold['reserve'])} free")
    if margin := hold["margin"]:
        needs.append(f"that leaves {margin} server{'s' * (margin > 1)} free in all")
    if hold["cap"]:
        needs.append(f"that puts at most {servers(hold['cap'])} on {counted}")
    if hold["threshold"] > 1 or hold["step"]:
        server = "of its servers" if several else "server"
        spare = "further server" if hold["reserve"] else server
        phrases = {
            "step": f"more for each {server} already on {counted}",
            "slide": f"fewer for each {spare} left free",
            "ease": "fewer for each server free in another team",
        }
        changes = ", and ".join(f"{hold[o]} {words}" for o, words in phrases.items() if hold[o])
        needs.append(f"at least {waiting(hold['threshold'])}" + f" ({changes})" * bool(changes))
    if hold["ceiling"]:
        needs.append(f"at most {waiting(hold['ceiling'])}")
    return " and ".join(needs) + f", or once {overdue}" * (bool(needs) and lapse < math.inf)


def _counted(rule: AdjustedRule, scenario: Scenario, pool: int) -> str:
    """The classes whose servers the pool's steps and caps count."""
    return " or ".join(
        scenario.class_names[number]
        for skill, (own, number) in enumerate(zip(*scenario.skills[:2], strict=True))
        if own == pool and (rule.value("step", skill) or rule.value("cap", skill))
    )


def divert_clauses(rule: AdjustedRule, scenario: Scenario) -> list[str]:
    pools, classes = scenario.skills[:2]
    return [
        f"rather than go below {kept:.0f} free, {scenario.pool_names[pools[skill]]} passes "
        f"{scenario.class_names[classes[skill]]} to the fastest team that would not"
        for skill, kept in rule.values("divert").items()
        if not scenario.urgent[classes[skill]]
    ]
