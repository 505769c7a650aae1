"""The target that a staffing must meet in every period."""

from dataclasses import dataclass

import numpy as np

from mcq_gym.errors import InputError, number
from mcq_gym.measurement.periods import PeriodCounts
from mcq_gym.model.scenario import Scenario
from mcq_gym.numeric import Floats

_FINEST = 1e-4  # a smaller share of misses would take billions of customers to measure


@dataclass(frozen=True)
class Goal:
    """The least service level and the most abandonment, of all customers or of each class."""

    service_level: float | None
    max_abandon: float | None
    each_class: bool

    @classmethod
    def checked(
        cls, service_level: float | None, max_abandon: float | None, each_class: bool
    ) -> "Goal":
        if service_level is None and max_abandon is None:
            raise InputError(
                "give a target: --service-level, such as 0.8, or --max-abandon, such as 0.05."
            )
        return cls(
            _share("--service-level", service_level, perfect=1),
            _share("--max-abandon", max_abandon, perfect=0),
            bool(each_class),
        )

    def check_applies(self, scenario: Scenario) -> None:
        classes = [c for c in scenario.classes if np.any(c.arrival_rate)]
        if not classes:
            raise InputError("nobody arrives in this scenario, so there is nothing to staff.")
        if self.service_level is not None and all(c.target_wait is None for c in classes):
            unit = f", in {scenario.time_unit}" if scenario.time_unit else ""
            raise InputError(
                f"a service level needs a time to start within. Give --target-wait{unit}."
            )
        can_leave = scenario.closes or any(c.patience is not None for c in classes)
        if self.service_level is None and not can_leave:
            raise InputError(
                "nobody in this scenario ever abandons, so --max-abandon sets no target. Give "
                "--service-level, or give the classes a patience."
            )

    def slack_at(self, service_level: Floats | float, p_abandon: Floats | float) -> Floats:
        """By how much these figures beat the target, and negative where they miss it."""
        service = np.subtract(
            service_level, np.nan if self.service_level is None else self.service_level
        )
        staying = np.subtract(np.nan if self.max_abandon is None else self.max_abandon, p_abandon)
        return np.nan_to_num(np.fmin(service, staying), nan=1.0)

    def slack(self, counts: PeriodCounts, margin: float = 0.0) -> Floats:
        """By period, with each figure made worse by `margin` half-widths of its interval.

        Where classes miss, their shortfalls add up, so that helping any of them shows.
        """
        classes = range(counts.arrivals.shape[2])
        parts = [counts.of_class(i) for i in classes] if self.each_class else [counts]
        slacks = np.array(
            [
                self.slack_at(part.service_level() @ [1, -margin], part.p_abandon() @ [1, margin])
                for part in parts
            ]
        )
        return np.minimum(slacks, 0).sum(axis=0) + np.maximum(slacks.min(axis=0), 0)


def _share(flag: str, given: float | None, perfect: int) -> float | None:
    if given is None:
        return None
    share = number(flag, given, at_least=0)
    if share > 1:
        hint = f" For {share:g}%, give {share / 100:g}." * (share < 100)
        raise InputError(f"{flag} is a share between 0 and 1, got {share:g}.{hint}")
    if share == perfect:
        raise InputError(
            f"{flag} {perfect} cannot be met: customers come at random, so with any number of "
            f"servers some will find them all busy. Try {abs(perfect - 0.01):g}."
        )
    if share == 1 - perfect:
        raise InputError(f"{flag} {share:g} is met with no servers at all. Give a real target.")
    if abs(share - perfect) < _FINEST * 0.999:
        raise InputError(
            f"{flag} {share:g} is too fine to confirm by simulation. The limit is "
            f"{abs(perfect - _FINEST):g}."
        )
    return share
