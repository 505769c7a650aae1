"""A scenario's times in its own unit and on its clock, where it has them."""

from mcq_gym.model.clock import SECONDS_IN, moment_after
from mcq_gym.model.scenario import Scenario

_SYMBOLS = {"milliseconds": "ms", "seconds": "s", "minutes": "min", "hours": "h", "days": "days"}
_LONG = 1000  # units, past which a span reads better in a larger one


def timed(scenario: Scenario, amount: str) -> str:
    """ "12.5 min", or the bare amount."""
    return f"{amount} {_SYMBOLS[scenario.time_unit]}" if scenario.time_unit else amount


def labelled(scenario: Scenario, heading: str) -> str:
    """ "mean wait (min)", or the bare heading."""
    return f"{heading} ({_SYMBOLS[scenario.time_unit]})" if scenario.time_unit else heading


def per_unit(scenario: Scenario) -> str:
    return f"per {(scenario.time_unit or 'unit time').removesuffix('s')}"


def seconds_in(scenario: Scenario, time: float) -> float:
    return time * SECONDS_IN[scenario.time_unit or "seconds"]


def unit_for(scenario: Scenario, span: float) -> tuple[float, str]:
    """A unit that suits a whole run: its length in the scenario's time, and its symbol if any."""
    if scenario.time_unit is None:
        return 1.0, ""
    own = SECONDS_IN[scenario.time_unit]
    larger = [(size / own, _SYMBOLS[unit]) for unit, size in SECONDS_IN.items() if size >= own]
    return next((unit for unit in larger if span < _LONG * unit[0]), larger[-1])


def moment(scenario: Scenario, time: float) -> str:
    """The clock's reading, or else "time 12"."""
    if scenario.starts_at is None:
        return f"time {timed(scenario, f'{time:,g}')}"
    return moment_after(scenario.starts_at, seconds_in(scenario, time))


def period_names(scenario: Scenario) -> list[str]:
    """When each period starts."""
    starts = (at * (scenario.period or 0) for at in range(scenario.periods))
    return [moment(scenario, start).removeprefix("time ") for start in starts]
