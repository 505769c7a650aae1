"""Reasons to doubt a figure or a ranking."""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from mcq_gym.errors import printable
from mcq_gym.measurement.drift import DriftWarning
from mcq_gym.measurement.findings import Findings, PolicyResult
from mcq_gym.measurement.settling import unseen_classes
from mcq_gym.model.scenario import Scenario
from mcq_gym.numeric import Floats

SLIGHTLY_MASKED = 0.01  # a smaller share of replaced actions cannot move a cost by much

_MARGIN = 2  # on the price of a backlog, which leaves out the waits that it causes others
_SLIGHT_SHIFT = 0.01  # of a cost: a smaller one can only reorder policies that are as good as tied
_LARGE_BACKLOG = 0.1  # of a lone policy's cost, which will be compared with other runs' costs
_LONGEST_CARRY = 10  # cycles for which a backlog is taken to stay, at most


class ScoreWarning(UserWarning):
    """A cost is not what it seems: a run failed, actions were masked, or a backlog went free."""


def cautions(findings: Findings) -> Iterator[UserWarning]:
    settings = findings.settings
    yield from map(DriftWarning, unseen_classes(findings.scenario, settings.window, settings.runs))
    for policy in findings:
        name = printable(policy.name)
        if policy.failure:
            yield ScoreWarning(f"{name} has no cost, as a run could not finish: {policy.failure}")
        if policy.warning:
            yield DriftWarning(policy.warning)
        if policy.masked > SLIGHTLY_MASKED:
            yield ScoreWarning(
                f"{name}: {policy.masked:.1%} of its actions were masked, and others were taken in "
                "their place, so the cost is not wholly its own. Make it choose within the mask."
            )
    if findings.scenario.cycle and findings.scenario.closes is None:
        yield from map(ScoreWarning, filter(None, [_free_backlog(findings)]))


def _free_backlog(findings: Findings) -> str | None:
    """Whether paying for those who still wait at the horizon could reorder two policies."""
    compared = dict.fromkeys([*findings, *filter(None, [findings.reference])])
    ranked = sorted((p for p in compared if math.isfinite(p.cost)), key=lambda p: p.cost)
    length = findings.settings.window.length
    prices = {p: _backlog_prices(findings.scenario, p) / length for p in ranked}
    advice = (
        "Add closes = true to the scenario if its cycle is a day that ends, or closes = false if "
        "the queue carries over."
    )

    def leaves(policy: PolicyResult) -> str:
        return (
            f"{printable(policy.name)} leaves {policy._backlog.sum():,.1f} waiting at the end of "
            "a run, and they cost it nothing"
        )

    for cheaper, dearer in itertools.combinations(ranked, 2):
        shift = float((prices[cheaper] - prices[dearer]).max())
        if shift > _SLIGHT_SHIFT * dearer.cost and _MARGIN * shift > dearer.cost - cheaper.cost:
            return (
                f"The ranking may be wrong. {leaves(cheaper)}. Counting them could put it behind "
                f"{printable(dearer.name)}. {advice}"
            )
    for policy in ranked if len(findings) == 1 else ():
        if policy in findings.policies and prices[policy].max() > _LARGE_BACKLOG * policy.cost:
            return f"The cost may be too low. {leaves(policy)}. {advice}"
    return None


def _backlog_prices(scenario: Scenario, policy: PolicyResult) -> Floats:
    """What a run's backlog would cost if the day closed, and roughly if it carried over.

    At a close, each customer costs the penalty γ. Carried over, a class's q customers stay for
    t = min(mean patience, the time in which spare servers clear the backlog). They cost C(q) · t,
    and the share t / mean patience of them leave and cost γ.
    """
    backlog = np.maximum(policy._backlog, 0)
    spare = scenario.server_counts - scenario.arrival_rates @ scenario.service_times
    period = scenario.period or 0.0
    cleared = np.maximum.accumulate([0, *np.cumsum(np.tile(spare * period, _LONGEST_CARRY))])
    work = backlog @ scenario.service_times
    clearing = period * float(np.interp(work, cleared, np.arange(len(cleared))))
    closed = carried = 0.0
    for c, waiting in zip(scenario.classes, backlog, strict=True):
        patience = math.inf if c.patience is None else c.patience.mean
        stay = min(patience, clearing)
        leaving = stay / patience if patience > clearing else 1.0
        closed += c.abandon_penalty * waiting
        carried += float(c.holding_cost(waiting)) * stay + c.abandon_penalty * waiting * leaving
    return np.array([closed, carried])
