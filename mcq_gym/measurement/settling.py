"""Whether runs were long enough to show a long-run cost, and if not, the warning that says why."""

import numpy as np

from mcq_gym.errors import printable, shown
from mcq_gym.measurement.backlog import carries_over, growing, settled_queue, unpaid_costs
from mcq_gym.measurement.drift import drift
from mcq_gym.measurement.replications import Measurements
from mcq_gym.measurement.windows import SHORTEST_HORIZON, Window
from mcq_gym.model.scenario import Scenario
from mcq_gym.numeric import rounded

_SLIGHT = 0.01  # of a cost: a smaller price can only reorder policies that are as good as tied
_FEWEST_SERVICES = 3  # mean service times, after which a class has 95% of its servers
_FEWEST_ARRIVALS, _ENOUGH_ARRIVALS = 5, 100  # expected in all the runs together
_MOST_NAMED = 5  # classes, each in a warning of its own
_PAST_THE_CLIMB = 10  # times as long as a backlog takes to build, so that the warm-up covers that


def unsettled(name: str, scenario: Scenario, window: Window, measured: Measurements) -> str | None:
    """Why a policy's figures depend on the horizon, or `None` if its runs have settled."""
    trend = _trend(name, scenario, measured)
    if trend is None:
        return backlog_warning(name, scenario, window, measured)
    backlog = _unpaid_backlog(scenario, window, measured)
    return f"{trend} {backlog}" if backlog else trend


def backlog_warning(
    name: str, scenario: Scenario, window: Window, measured: Measurements
) -> str | None:
    """A warning if the policy gains from the backlog that it leaves at the end of its runs."""
    backlog = _unpaid_backlog(scenario, window, measured)
    return f"{printable(name)}: the cost is too low. {backlog}" if backlog else None


def unseen_classes(scenario: Scenario, window: Window, runs: int) -> list[str]:
    """A warning for each class that is too slow or too rare to show in such runs."""
    if not carries_over(scenario):
        return []
    found = []
    rates, services = scenario.arrival_rates.mean(axis=0), scenario.service_times
    for name, rate, service in zip(scenario.class_names, rates, services, strict=True):
        expected = rate * window.length * runs
        if rate and window.horizon < _FEWEST_SERVICES * service:
            reason = f"its mean service time is {service:.3g}, and a run lasts {window.horizon:g}"
        elif rate and expected < _FEWEST_ARRIVALS:
            reason = f"{expected:.2g} of its customers are expected in all the runs together"
        else:
            continue
        needed = max(SHORTEST_HORIZON * service, _ENOUGH_ARRIVALS / rate / runs)
        text = (
            f"The runs are too short to show class {shown(name)}: {reason}. The figures leave out "
            f"much of its cost, and of its load on the servers. {_would_do(needed)}"
        )
        found.append((needed, text))
    return [text for _, text in sorted(found, reverse=True)[:_MOST_NAMED]]


def _would_do(horizon: float) -> str:
    return f"A horizon of {rounded(horizon, digits=2):,.12g} would do."


def _unpaid_backlog(scenario: Scenario, window: Window, measured: Measurements) -> str | None:
    if measured.failure:
        return None
    totals, length = measured.window, window.length
    cost = float(totals.cost.mean()) / length
    prices = unpaid_costs(scenario, totals, length).mean(axis=0) * growing(totals)
    if not prices.sum() > _SLIGHT * cost:
        return None
    number = int(prices.argmax())
    c, growth = scenario.classes[number], float(totals.queue[:, number].mean())
    found = f"The queue of class {shown(c.name)} grew by {growth:,.0f} in a run, on average"
    if c.patience is None:
        return f"{found}. They never abandon, so if that goes on there is no long-run cost."
    climb = float(settled_queue(c, totals, length, number).mean()) / growth * length
    needed = _PAST_THE_CLIMB * max(climb, window.horizon)
    return (
        f"{found}, and the run ended before they were paid for. If that goes on, the cost is about "
        f"{rounded(cost + float(prices.sum()), digits=2):,.12g}. {_would_do(needed)}"
    )


def _trend(name: str, scenario: Scenario, measured: Measurements) -> str | None:
    cost, waiting = (drift(measured.blocks[:, :, series]) for series in range(2))
    if not cost and not waiting:
        return None
    change, what = (cost, "cost") if cost else (waiting, "number waiting")
    found = (
        f"{printable(name)}: the {what} is still drifting, {'up' if change > 0 else 'down'} "
        f"{abs(change):.0%} over the measured time, so the figures depend on the horizon."
    )
    if waiting <= 0:
        return f"{found} Lengthen the warm-up."
    fastest = scenario.class_names[int(np.argmax(measured.window.queue.sum(axis=0)))]
    return f"{found} Either class {shown(fastest)} starves, or the warm-up is too short."
