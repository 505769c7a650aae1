"""How long the search's runs are, and what its budget of simulated events can pay for."""

from typing import NamedTuple

import numpy as np

from mcq_gym.agents import rules
from mcq_gym.errors import InputError
from mcq_gym.measurement.backlog import carries_over
from mcq_gym.measurement.windows import Window, event_rate, patient_classes, settling_time
from mcq_gym.model.scenario import Scenario
from mcq_gym.policies.tuning.families import FEW_SERVERS

EVENTS = 3.6e8
"""The usual budget: about 25 seconds of one core on a small system, and a minute on a large one."""

_FINAL, _FINAL_IF_PATIENT = 0.11, 0.2  # shares of the budget
_RUN_EVENTS = 5e4  # setting a run up costs as much as 5,000
_TRIAL_EVENTS = 2.5e4  # in a run of the evolution, which needs many runs more than exact ones
_FINAL_RUN_EVENTS = 5e5  # as in a default benchmark
_FEWEST_RUNS = 1000  # that the budget should pay for, if a shorter run can bring that about
_MOST_EVENTS_PER_RUN = 1e8  # at which one run of each plain rule takes a minute
# In units of `Scenario.time_scale`.
_SHORTEST_RUN, _SHORTEST_TRIAL, _LONGEST_RUN = 12, 8, 500
_SKILLS_TO_HALVE_SPEED = 25  # measured: the engine looks at every possible start
_TIME_FOR_HOLDS = 2.4  # many skills have many reserves to set, and this still takes about a minute
_TIME_TO_INTERRUPT = 2.0  # measured: an event with preemption, over one without
_FEW_SKILLS, _SKILLS_FOR_ALL, _MOST_EVOLUTION = 8, 30, 0.76
_LEAST_WITH_PREEMPTION = 0.4  # where the weights are all that a rule which interrupts has


def shortest_fair_run(scenario: Scenario) -> Window:
    """The least that can rank rules. In a shorter run, the empty start decides."""
    if scenario.cycle:
        return Window.of_about(1, scenario)
    horizon = _SHORTEST_RUN * scenario.time_scale
    return Window(horizon / 3, horizon)


def events_to_rank(scenario: Scenario) -> float:
    """The least budget that can rank the plain rules: one fair run of each."""
    return len(rules.BUILDERS) * shortest_fair_run(scenario).events(scenario)


class SearchBudget(NamedTuple):
    """The events that a search may simulate, and the runs that it spends them on."""

    scenario: Scenario
    events: float

    @classmethod
    def of(cls, events: float, scenario: Scenario) -> "SearchBudget":
        """Where an event takes longer to simulate, the search gets fewer."""
        per_run = Window.of_about(1, scenario).events(scenario)
        if per_run > _MOST_EVENTS_PER_RUN:
            raise InputError(
                f"one run of this schedule has about {per_run:.0e} events, and tuning takes up to "
                f"{_MOST_EVENTS_PER_RUN:.0e}. Tune a smaller copy, made with --scale."
            )
        slowdown = 1 + (len(scenario.skills.speed) - 4) / _SKILLS_TO_HALVE_SPEED
        slowdown *= _TIME_TO_INTERRUPT if scenario.preemption else 1
        slowdown /= _TIME_FOR_HOLDS if scenario.idling else 1
        return cls(scenario, events / max(slowdown, 1))

    @property
    def has_patient_class(self) -> bool:
        """Whether some class could pile up for longer than a usual run."""
        return carries_over(self.scenario) and bool(patient_classes(self.scenario).any())

    @property
    def final(self) -> float:
        """The share for the last race."""
        return _FINAL_IF_PATIENT if self.has_patient_class else _FINAL

    @property
    def evolution(self) -> float:
        """The share for evolution strategies, which grows with the skills.

        Single moves do better where a rule is one order, or has a few small pools.
        """
        scenario = self.scenario
        skills = int(np.isin(scenario.skills.class_index, rules.rivals(scenario)).sum())
        share = min(max(skills - 2, 0) / _SKILLS_FOR_ALL, _MOST_EVOLUTION)
        if scenario.preemption:
            return max(share, _LEAST_WITH_PREEMPTION) * (len(scenario.pool_names) > 1)
        is_small = skills <= _FEW_SKILLS and scenario.pool_sizes.max() <= FEW_SERVERS
        return 0.0 if is_small or scenario.is_plain else share

    @property
    def trial_run(self) -> Window:
        """One run of the evolution."""
        scenario = self.scenario
        if scenario.cycle:
            return Window.of_about(_TRIAL_EVENTS, scenario)
        horizon = max(_TRIAL_EVENTS / event_rate(scenario), _SHORTEST_TRIAL * scenario.time_scale)
        return Window(min(horizon / 4, _SHORTEST_TRIAL / 2 * scenario.time_scale), horizon)

    def run(self, stretch: float = 1) -> Window:
        """One run of a race. With a patient class, it is up to `stretch` times longer.

        A short run cannot tell a long stable queue from a growing one, and charges for both.
        """
        scenario, rate = self.scenario, event_rate(self.scenario)
        window = Window.of_about(_RUN_EVENTS, scenario)
        affordable = self.events / _FEWEST_RUNS
        if scenario.cycle is None:
            least = shortest_fair_run(scenario).horizon
            horizon = min(window.horizon, max(affordable / rate, least))
            window = Window(min(window.warmup, horizon / 3), horizon)
        if not self.has_patient_class:
            return window
        longest = _LONGEST_RUN * scenario.time_scale * rate
        return self._at_least(min(stretch * _RUN_EVENTS, 2 * affordable, longest), window)

    @property
    def final_run(self) -> Window:
        scenario, rate = self.scenario, event_rate(self.scenario)
        window = Window.of_about(min(_FINAL_RUN_EVENTS, 2 * self.events / _FEWEST_RUNS), scenario)
        if scenario.cycle:
            return window
        horizon = max(window.horizon, 2 * settling_time(scenario))
        horizon = max(min(horizon, self.final * self.events / 32 / rate), self.run(np.inf).horizon)
        return Window(min(max(window.warmup, settling_time(scenario)), horizon / 3), horizon)

    def _at_least(self, events: float, window: Window) -> Window:
        if events <= window.events(self.scenario):
            return window
        if self.scenario.cycle:
            return Window.of_about(events, self.scenario)
        horizon = events / event_rate(self.scenario)
        return Window(max(window.warmup, horizon / 5), horizon)
