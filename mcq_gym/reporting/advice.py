"""The answer that a report leads with: which rule to run, what it changes, and who loses by it."""

import math
from typing import NamedTuple

from mcq_gym.measurement.findings import Difference, Findings, Measure, PolicyResult, paired_change
from mcq_gym.measurement.intervals import mean_and_half_width
from mcq_gym.model.scenario import Scenario
from mcq_gym.numeric import rounded
from mcq_gym.reporting.text import figure, percent, some_of
from mcq_gym.reporting.units import per_unit, seconds_in, timed

FIRST_COME = "first come, first served"
TITLES: dict[Measure, str] = {
    "mean_wait": "mean wait",
    "p_abandon": "share who leave",
    "service_level": "service level",
}

_A_DAY: dict[Measure, str] = {
    "mean_wait": "{} hours of waiting",
    "p_abandon": "{} who leave",
    "service_level": "{} who start in time",
}
_HOUR, _DAY = 3_600, 86_400

_WORTH_A_CHANGE = 0.01  # of the cost: a model fitted to a log is not more exact than this
_AS_GOOD = 0.002  # of the cost, which a rule that is simpler to follow is well worth
_NOTICEABLE = 0.001  # a share of the arrivals, or of a service time
_MOST_LOSERS = 6


class Advice(NamedTuple):
    """`policy` is the one that the sentences are about, and `is_better` whether to switch to it."""

    policy: PolicyResult
    is_better: bool
    headline: str
    rule: str | None
    points: list[str]


def measures(scenario: Scenario) -> list[tuple[Measure, list[int]]]:
    """Those that apply, each with the classes that it covers."""
    everyone = list(range(len(scenario.classes)))
    targeted = [i for i in everyone if scenario.classes[i].target_wait is not None]
    can_leave = scenario.closes or any(c.patience is not None for c in scenario.classes)
    covered: dict[Measure, list[int]] = {
        "mean_wait": everyone,
        "p_abandon": everyone if can_leave else [],
        "service_level": targeted,
    }
    return [(measure, classes) for measure, classes in covered.items() if classes]


def advise(result: Findings, first_come: PolicyResult | None) -> Advice:
    policy = _candidate(result, first_come)
    cost = f"{figure(policy.cost)} {per_unit(result.scenario)}"
    if policy.failure:
        return Advice(policy, False, "No policy could keep the queues from overflowing.", None, [])
    if first_come is None or first_come.failure:
        missing = "was not run: add --policy fcfs" if first_come is None else "overflows"
        points = [f"It costs {cost}. For comparison, {FIRST_COME} {missing}."]
        return Advice(
            policy, False, f"The cheapest here: {policy.name}", policy.description, points
        )
    if policy is first_come:
        same = "Every rule makes the same choices here, so none is better than another."
        headline = same if policy.aliases else f"There is nothing to compare with {FIRST_COME}."
        return Advice(policy, False, headline, None, [f"It costs {cost}."])

    saving = result.difference(first_come, policy)
    # The cheapest of many is cheap partly by luck, so the level allows for how many were tried.
    level = 1 - 0.05 / max(sum(p is not first_come for p in result), 1)
    luck = mean_and_half_width(first_come.costs - policy.costs, level)[1]
    relative = _relative(saving, first_come.cost)
    compared = (
        f"costs {relative} {'less' if saving.mean >= 0 else 'more'} than {FIRST_COME}: {cost}, "
        f"against {figure(first_come.cost, policy.cost or None)}."
    )
    if not saving.mean:
        compared = f"costs the same: {cost}."
    if saving.mean > max(luck, _WORTH_A_CHANGE * first_come.cost):
        points = [f"It {compared}", *_changes(result, policy, first_come)]
        points[1:1] = _savings(result, policy, first_come)
        points += [
            *_losers(result, policy, first_come),
            *_cheaper_still(result, policy, first_come),
        ]
        what = "serve the classes in a fixed order" if policy._is_one_order else policy.name
        return Advice(policy, True, f"Recommended: {what}", policy.description, points)
    points = [f"The best other choice, {policy.name}, {compared}"]
    if saving.mean > _WORTH_A_CHANGE * first_come.cost:
        points.append("That may be chance. More runs would tell.")
    elif saving.mean > 0:
        points.append(
            f"A saving of under {_WORTH_A_CHANGE:.0%} is too small to promise from a model."
        )
    headline = f"No rule here is clearly better than {FIRST_COME}."
    return Advice(
        policy, False, headline, None, points + _cheaper_still(result, policy, first_come)
    )


def _candidate(result: Findings, first_come: PolicyResult | None) -> PolicyResult:
    """The cheapest rule that can be said in words, or a fixed order that is as good."""
    others = [p for p in result if p is not first_come and not p.failure]
    settled = [p for p in others if not p.warning] or others
    rules = [p for p in settled if p.description and p.spec != "random"]
    beats = first_come is None or any(p.cost < first_come.cost for p in rules)
    ranked = sorted(rules if rules and beats else settled, key=lambda p: p.cost)
    if not ranked:
        return result.best
    orders = (p for p in ranked if p._is_one_order and p.cost <= ranked[0].cost * (1 + _AS_GOOD))
    return next(orders, ranked[0])


def _relative(difference: Difference, whole: float) -> str:
    if not whole:
        return figure(abs(difference.mean))
    interval = f" (±{percent(difference.ci / whole)})" if math.isfinite(difference.ci) else ""
    return percent(abs(difference.mean) / whole) + interval


def _moved(scenario: Scenario, measure: Measure, before: float, after: float) -> str:
    if measure != "mean_wait":
        return f"from {percent(before)} to {percent(after)}"
    was, becomes = (timed(scenario, figure(wait, digits=3)) for wait in (before, after))
    return f"from {was} to {becomes}"


def _direction(result: Findings, measure: Measure, change: Difference) -> int:
    """1 for a clear rise, −1 for a clear fall, and otherwise 0."""
    size = result.scenario.service_times.min() if measure == "mean_wait" else 1
    return int(math.copysign(abs(change.mean) > max(change.ci, _NOTICEABLE * size), change.mean))


def _changes(result: Findings, policy: PolicyResult, first_come: PolicyResult) -> list[str]:
    said = []
    for measure, classes in measures(result.scenario):
        direction = _direction(result, measure, paired_change(policy, first_come, measure, classes))
        before, after = (getattr(p.overall, measure) for p in (first_come, policy))
        verb = ("falls", "shows no clear change, going", "rises")[direction + 1]
        said.append(
            f"The {TITLES[measure]} {verb} {_moved(result.scenario, measure, before, after)}."
        )
    return said


def _savings(result: Findings, policy: PolicyResult, first_come: PolicyResult) -> list[str]:
    """The clear changes as customers and hours in a day, where the scenario has a unit of time."""
    scenario = result.scenario
    if scenario.time_unit is None:
        return []
    rates, day = scenario.arrival_rates.mean(axis=0), _DAY / seconds_in(scenario, 1)
    when = "In a day"
    if scenario.cycle is None:
        when = "In 24 hours at this rate"
    elif scenario.closes is not False:  # the cycle leaves out the last night
        day = scenario.cycle / math.ceil(scenario.cycle / day - 1e-9)
    said = []
    for measure, classes in measures(scenario):
        change = paired_change(policy, first_come, measure, classes)
        if direction := _direction(result, measure, change):
            amount = abs(change.mean) * rates[classes].sum() * day
            amount = seconds_in(scenario, amount) / _HOUR if measure == "mean_wait" else amount
            words = _A_DAY[measure].format("more" if direction > 0 else "fewer")
            said.append(f"{figure(rounded(amount, 2), digits=2)} {words}")
    arrivals = figure(rounded(rates.sum() * day, 3), digits=2)
    return [f"{when}, of about {arrivals} customers: {', '.join(said)}."] if said else []


def _losers(result: Findings, policy: PolicyResult, first_come: PolicyResult) -> list[str]:
    """Those who lose the most waiting time come first."""
    losses: dict[int, list[str]] = {}
    for measure, classes in measures(result.scenario):
        for i in classes:
            change = paired_change(policy, first_come, measure, [i])
            if _direction(result, measure, change) == (-1 if measure == "service_level" else 1):
                before, after = (getattr(p.classes[i], measure) for p in (first_come, policy))
                moved = _moved(result.scenario, measure, before, after)
                losses.setdefault(i, []).append(f"{TITLES[measure]} goes {moved}")
    if not losses:
        return ["No class clearly loses by it."]
    classes = sorted(losses, key=lambda i: first_come.classes[i].queue - policy.classes[i].queue)
    names = [result.scenario.class_names[i] for i in classes]
    said = [
        f"Class {name} loses by it: its {', its '.join(losses[i])}."
        for i, name in zip(classes[:_MOST_LOSERS], names, strict=False)
    ]
    if rest := names[_MOST_LOSERS:]:
        said.append(f"These lose too: {some_of(rest, 12)}.")
    return said


def _cheaper_still(result: Findings, policy: PolicyResult, first_come: PolicyResult) -> list[str]:
    best = result.best
    saving = result.difference(policy, best)
    if best is first_come or not saving.mean > max(saving.ci, _AS_GOOD * policy.cost):
        return []
    drawback = "its figures had not settled" if best.warning else "it cannot be put in words"
    return [f"{best.name} costs {_relative(saving, policy.cost)} less again, but {drawback}."]
