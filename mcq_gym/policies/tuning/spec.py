"""A rule with options as a policy string, such as `rule:gcmu,first=b,weight.a=1.5,reserve.c=1`.

Names are written as they are, but for the characters that the syntax uses and those that do not
print, which are percent-encoded as in a URL.
"""

from dataclasses import replace
from urllib.parse import quote, unquote

from mcq_gym.agents import rules
from mcq_gym.errors import InputError, located, number, one_of, shown, unknown, whole_number
from mcq_gym.model.scenario import Scenario
from mcq_gym.policies.tuning.bases import BASES, takes_weights
from mcq_gym.policies.tuning.options import OPTIONS, UNSET, AdjustedRule, Burst, binds
from mcq_gym.theory.indices import class_numbers

PREFIX = "rule:"

_LARGEST = 1e12  # of a weight or a burst's figures, so that no product with an index overflows


def _escaped(name: str) -> str:
    return "".join(quote(c, safe="") if c in "%,+=/" or not c.isprintable() else c for c in name)


def _skill_labels(scenario: Scenario) -> list[str]:
    pools, classes = scenario.pool_names, scenario.class_names
    return [
        f"{_escaped(pools[pool])}/" * (len(pools) > 1) + _escaped(classes[class_index])
        for pool, class_index in zip(scenario.skills.pool, scenario.skills.class_index, strict=True)
    ]


def _figure(value: float) -> str:
    return repr(float(value)).removesuffix(".0")


def spec_of(rule: AdjustedRule, scenario: Scenario) -> str:
    """The shortest policy string for the rule."""
    names = [_escaped(name) for name in scenario.class_names]
    first = [names[class_index] for class_index in rule.first]
    if rule == AdjustedRule(rule.base) and rule.base in rules.NAMED_RULES:
        return rule.base
    only_ordered = first and rule == AdjustedRule(rule.base, rule.first) and not scenario.preemption
    if only_ordered and all(name == name.strip() for name in names) and "%" not in "".join(names):
        if rule.base == "fixed":
            return f"priority:{','.join(first)}"
        if rule.base == "gcmuh" and not scenario.has_skills:
            return f"hybrid:{','.join(first)}"
    return full_spec(rule, scenario)


def full_spec(rule: AdjustedRule, scenario: Scenario) -> str:
    """The string that starts with `PREFIX`."""
    names = [_escaped(name) for name in scenario.class_names]
    first = [names[class_index] for class_index in rule.first]
    items = [rule.base, *([f"first={'+'.join(first)}"] if first else [])]
    if rule.burst:
        backlog, rival, level, factor = rule.burst
        items.append(f"burst={names[backlog]}+{names[rival]}+{_figure(level)}+{_figure(factor)}")
    labels = _skill_labels(scenario)
    for option in OPTIONS:
        items += [f"{option}.{labels[s]}={_figure(v)}" for s, v in rule.values(option).items()]
    return PREFIX + ",".join(items)


def parse_spec(text: str, scenario: Scenario) -> AdjustedRule:
    """The rule of a string that starts with `PREFIX`."""
    base, *items = text.removeprefix(PREFIX).split(",")
    with located(f"policy {shown(text)}: "):
        rule, seen = AdjustedRule(one_of("rule", base.strip(), BASES)), set()
        for item in items:
            key, equals, value = item.lstrip().partition("=")
            if not equals:
                raise InputError(f"{shown(item)} needs a value, as in first=a+b or weight.a=2.")
            if key in seen:
                raise InputError(f"{shown(key)} is given twice.")
            seen.add(key)
            rule = _with_item(rule, key, value, scenario)
        _check(rule, scenario)
    return rule


def _with_item(rule: AdjustedRule, key: str, value: str, scenario: Scenario) -> AdjustedRule:
    if key == "first":
        return replace(rule, first=_classes(value.split("+"), scenario))
    if key == "burst":
        parts = value.split("+")
        if len(parts) != 4:
            raise InputError("burst takes two classes, a level and a factor: burst=b+a+500+25.")
        backlog, rival = _classes(parts[:2], scenario)
        level, factor = _positive("a burst's level", parts[2]), _positive("its factor", parts[3])
        return replace(rule, burst=Burst(backlog, rival, level, factor))
    option, dot, label = key.partition(".")
    if option not in OPTIONS:
        raise unknown("option", key, [*OPTIONS, "first", "burst"])
    if not dot:
        raise InputError(f"{key} needs a class, as in {key}.{_skill_labels(scenario)[0]}=2.")
    _, least, most = OPTIONS[option]
    if most is None:
        figure = _positive(key, value)
    else:
        figure = whole_number(key, _number(key, value), at_least=least, at_most=most)
    return rule.with_values(**{option: dict.fromkeys(_skills(label, scenario), figure)})


def _classes(labels: list[str], scenario: Scenario) -> tuple[int, ...]:
    return tuple(class_numbers(scenario, [unquote(label) for label in labels]))


def _skills(label: str, scenario: Scenario) -> list[int]:
    """One skill, or all those of a class."""
    labels = _skill_labels(scenario)
    if "/" not in label:
        (class_index,) = _classes([label], scenario)
        return [
            skill for skill, own in enumerate(scenario.skills.class_index) if own == class_index
        ]
    canonical = "/".join(_escaped(unquote(part)) for part in label.split("/"))
    return [labels.index(one_of("skill", canonical, labels))]


def _number(name: str, text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise InputError(f"{name} must be a number, got {shown(text)}.") from None


def _positive(name: str, text: str) -> float:
    value = number(name, _number(name, text), above=0)
    if not 1 / _LARGEST <= value <= _LARGEST:
        raise InputError(f"{name} must be between 1e-12 and 1e12, got {value:g}.")
    return value


def _check(rule: AdjustedRule, scenario: Scenario) -> None:
    if rule.uses("weight") and not takes_weights(rule.base, scenario):
        raise InputError(
            f"{rule.base} has no moving index to weigh here. For an order, use rule:fixed with "
            "first= or weights."
        )
    is_order = rule.base == "fixed" and not rule.uses("weight")
    if rule.burst and not (is_order and rule.burst.rival in rule.first):
        raise InputError(
            "a burst goes with rule:fixed, with its second class among first=, and no weights."
        )
    held = [name for name, option in OPTIONS.items() if option.holds and rule.uses(name)]
    if held and not scenario.idling:
        raise InputError(f"{held[0]} holds a server back, which needs idling = true.")
    class_indices = scenario.skills.class_index.tolist()
    for skill, label in enumerate(_skill_labels(scenario)):
        hold = rule.hold(skill)
        if rule.value("divert", skill) and class_indices.count(class_indices[skill]) == 1:
            raise InputError(f"{shown(f'divert.{label}')} has no other pool to divert to.")
        if (hold["slide"] or hold["ease"]) and hold["threshold"] <= 1 and not hold["step"]:
            key = f"{'slide' if hold['slide'] else 'ease'}.{label}"
            raise InputError(f"{shown(key)} has no threshold or step to lower.")
        if rule.value("lapse", skill) < UNSET["lapse"] and not binds(hold):
            raise InputError(f"{shown(f'lapse.{label}')} has no hold to end.")
