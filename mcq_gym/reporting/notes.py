"""What a reader needs to know to read a benchmark's tables rightly."""

import math

from mcq_gym.measurement.findings import Findings
from mcq_gym.measurement.windows import whole_cycles
from mcq_gym.model.costs import PowerCost
from mcq_gym.model.scenario import Scenario
from mcq_gym.reporting.tables import fluid_meaning, gap_means_something, is_far_from_fluid
from mcq_gym.reporting.text import MISSING, figure, some_of
from mcq_gym.reporting.units import per_unit, timed

_STARVED = 0.95  # a share that abandons


def notes(result: Findings) -> list[str]:
    return [
        *filter(None, [placeholder_note(result.scenario), tuning_note(result)]),
        *theory_notes(result),
        *policy_notes(result),
        *filter(None, [target_note(result.scenario)]),
    ]


def placeholder_note(scenario: Scenario) -> str | None:
    """Which costs `fit` made up, and the user has not set since."""
    penalty, classes = scenario.placeholder_penalty, scenario.classes
    if penalty is None and scenario.name == "fitted":  # as a file of format 1 marks them
        penalty = classes[0].abandon_penalty
        if any(c.abandon_penalty != penalty for c in classes):
            return None
    if penalty is None:
        return None
    waiting = [c.name for c in classes if c.holding_cost == PowerCost(coef=1)]
    leaving = [c.name for c in classes if c.abandon_penalty == penalty and c.patience is not None]
    made_up = [
        f"{cost} ({'every class' if len(names) == len(classes) else some_of(names, 8)})"
        for names, cost in (
            (waiting, f"holding_cost is 1 {per_unit(scenario)} that a customer waits"),
            (leaving, f"abandon_penalty is {penalty:,g} for each customer who leaves"),
        )
        if names
    ]
    if not made_up:
        return None
    return (
        f"These costs are placeholders, as the log had none: {', and '.join(made_up)}. The best "
        "rule depends on them. Set your own under each [[classes]] in the scenario file, and run "
        "this again."
    )


def tuning_note(result: Findings) -> str | None:
    if result._by_default and len(result) > 1 and all(p.name != "tuned" for p in result):
        return (
            "These rules have their usual options. --policy tuned searches for the best "
            "rule for this scenario, in up to two minutes."
        )
    return None


def theory_notes(result: Findings) -> list[str]:
    said = []
    if reference := result.reference:
        aside = "" if reference in result.policies else f" (cost {figure(reference.cost)})"
        said.append(
            f'"vs" is the difference in cost, on the same customers, from {reference.name}{aside}, '
            "the best of the paper's rules that were run."
        )
    elif len(result) > 1:
        said.append("Add one of the paper's rules to see each policy's paired difference from it.")
    said.append(fluid_meaning(result.optimum))
    if result.optimum.status != "guide" and is_far_from_fluid(result):
        said.append(
            "Every policy is far above J*, which leaves out the queues that chance makes. Those "
            "matter most with few servers or little overload, so no gap to J* is shown."
        )
    if gap_means_something(result) and (below := [p.name for p in result if p.gap < 0]):
        reason = (
            "Chance, or a run too short to settle, can do that."
            if result.optimum.status == "bound"
            else "That can happen where J* is not a bound."
        )
        said.append(f"The gap is negative for {', '.join(below)}: the cost is below J*. {reason}")
    if any(p.exact_gap < 0 for p in result):
        said.append("A cost below the exact optimum comes from chance, or from too short a run.")
    return said


def policy_notes(result: Findings) -> list[str]:
    said, scenario = [], result.scenario
    for policy in result:
        if policy.observations:
            said.append(f"{policy.name} was given {policy.observations}.")
        if starved := [c.name for c in policy.classes if c.p_abandon > _STARVED]:
            said.append(
                f"{policy.name} all but starves {some_of(starved)}: over {_STARVED:.0%} abandon."
            )
        if policy.aliases:
            said.append(
                f"{policy.name} makes the same choices here as {', '.join(policy.aliases)}."
            )
    if scenario.preemption:
        said.append("Interruptions are per arrival, and a move to another pool is one.")
        if never := [policy.name for policy in result if not policy.interrupts]:
            said.append(
                f"These never interrupt, and cost what they do without preemption: "
                f"{', '.join(never)}."
            )
    measured = (c for policy in result for c in policy.classes if math.isfinite(c.mean_wait))
    if any(math.isnan(each.wait) for c in measured for each in c.percentiles):
        said.append(f"A percentile is {MISSING} where it falls among those who were still waiting.")
    horizon = result.settings.horizon
    whole = whole_cycles(scenario, horizon) * (scenario.cycle or 0)
    if scenario.closes and not math.isclose(whole, horizon):
        said.append("The horizon is before closing time, so those who still wait pay no penalty.")
    if result.settings.runs == 1:
        said.append(f"One run gives no interval ({MISSING}). Make two or more.")
    return said


def target_note(scenario: Scenario) -> str | None:
    by_target: dict[float, list[str]] = {}
    for c in scenario.classes:
        if c.target_wait is not None:
            by_target.setdefault(c.target_wait, []).append(c.name)
    if not by_target:
        return scenario.time_unit and (
            f"For service levels, add --target-wait T, with T in {scenario.time_unit}."
        )
    targets = (
        timed(scenario, f"{target:,.4g}" if target < 1000 else f"{target:,.0f}")
        + f" for {some_of(names)}" * (len(names) < len(scenario.classes))
        for target, names in by_target.items()
    )
    return (
        f"The service level is the share of arrivals who start within {'; '.join(targets)}. One "
        "who leaves is a miss."
    )
