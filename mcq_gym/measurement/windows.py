"""How long a run must be: from a scenario and a budget of events to a window of time."""

import math
from typing import NamedTuple

import numpy as np

from mcq_gym.model.scenario import Scenario
from mcq_gym.numeric import Flags, Floats

# In units of `Scenario.time_scale`. In a shorter run, starving a class can look cheap.
_WARMUP, SHORTEST_HORIZON = 10, 50
_MOST_EVENTS = 2e7  # that a run takes beyond its budget in order to settle: a second of one core
MOST_REPEATS = 1000  # of a cycle, which pin its mean cost to about 3% of one cycle's spread

_UNSETTLED = 0.01  # the share of a backlog that may still be missing when the warm-up ends
_MOST_MEDIANS = 10  # a heavy tail of patience has no such time worth waiting for
_CYCLES_WITHOUT_PATIENCE = 10  # a guess, which the test for drift checks

_PATH_SLICES, _SLICES_IN_A_CYCLE = 100, 24
_MOST_PATH_STOPS = 240  # each is a call from Python


def event_rate(scenario: Scenario) -> float:
    """Events per unit time: each customer arrives and leaves, and each period ends."""
    changes = scenario.periods / scenario.cycle if scenario.cycle else 0.0
    return 2 * float(scenario.arrival_rates.sum(axis=1).mean()) + changes


def whole_cycles(scenario: Scenario, time: float) -> int:
    """How many cycles fit in this time, forgiving rounding. Without a schedule, none."""
    return math.floor(time / scenario.cycle + 1e-9) if scenario.cycle else 0


def settling_time(scenario: Scenario) -> float:
    """About how long the slowest backlog takes to build up from empty, whatever the policy.

    A class that gets no service has Q(t) = λ ∫₀ᵗ S(s) ds waiting, with S the survival function
    of its patience, so its queue has all but settled once S(t) is small. Where one pool has
    servers to spare on average, no backlog lasts that long: the work in hand is then close to a
    Brownian motion with drift −d and variance v, reflected at 0, and forgets its start in 2v/d².
    Here d is the spare servers, and v = 2 Σ λ/μ², as for exponential times.
    """
    usual = _WARMUP * scenario.time_scale
    loads = scenario.loads.mean(axis=0)
    slowest = 0.0
    for c, load in zip(scenario.classes, loads, strict=True):
        if load and c.patience is None:
            slowest = max(slowest, _CYCLES_WITHOUT_PATIENCE * (scenario.cycle or usual))
        elif load and c.patience is not None:
            late, median = (float(c.patience.inverse_survival(s)) for s in (_UNSETTLED, 0.5))
            slowest = max(slowest, min(late, _MOST_MEDIANS * median or late))
    spare = float(scenario.server_counts.mean() - loads.sum())
    if spare > 0 and scenario.is_plain:
        variance = 2 * float(loads @ scenario.service_times)
        slowest = min(slowest, -math.log(_UNSETTLED) * 2 * variance / spare / spare)
    return max(usual, slowest)


def patient_classes(scenario: Scenario) -> Flags:
    """By class, whether most of its customers would wait through a usual warm-up."""
    staying = [
        1.0 if c.patience is None else c.patience.survival(_WARMUP * scenario.time_scale)
        for c in scenario.classes
    ]
    return (np.array(staying) > 0.5) & scenario.arrival_rates.any(axis=0) & ~scenario.urgent


class Window(NamedTuple):
    """One run: `repeats` starts from empty, each measured from `warmup` to `horizon`."""

    warmup: float
    horizon: float
    repeats: int = 1

    @classmethod
    def of_about(cls, events: float, scenario: Scenario) -> "Window":
        """A run of about this many events, or else the shortest in which the queues settle.

        A schedule that never closes gets whole cycles, after a warm-up of whole cycles. Any other
        schedule gets single cycles from empty, repeated to fill the budget.
        """
        rate = event_rate(scenario) or 1 / scenario.time_scale
        if scenario.cycle is None:
            needed = min(SHORTEST_HORIZON * scenario.time_scale, _MOST_EVENTS / rate)
            horizon = max(events / rate, needed)
            return cls(min(_WARMUP * scenario.time_scale, horizon / 3), horizon)
        cycle, per_cycle = scenario.cycle, rate * scenario.cycle
        if scenario.closes is not False:
            return cls(0.0, cycle, min(math.ceil(events / per_cycle), MOST_REPEATS))
        affordable = max(events, _MOST_EVENTS) / per_cycle
        settling = math.ceil(min(settling_time(scenario) / cycle, affordable / 2))
        # To measure for less time than the warm-up took would waste most of the run.
        cycles = max(round(events / per_cycle), 2 * settling)
        return cls(settling * cycle, cycles * cycle)

    @property
    def length(self) -> float:
        """The measured time of one start."""
        return self.horizon - self.warmup

    def events(self, scenario: Scenario) -> float:
        """How many events to expect in one run, warm-ups included."""
        return self.repeats * self.horizon * (event_rate(scenario) or 1 / scenario.time_scale)


def shows_mean_cycle(scenario: Scenario, window: Window) -> bool:
    """Whether paths over time are folded into one cycle. A hundred cycles would be a blur."""
    return scenario.closes is not None and whole_cycles(scenario, window.length) > 1


def path_edges(scenario: Scenario, window: Window) -> Floats:
    """The edges of the slices of time that paths are averaged over, as [round, edge].

    There is one round over the whole run, or one for each of its last whole cycles.
    """
    if not (scenario.cycle and shows_mean_cycle(scenario, window)):
        return np.linspace(0, window.horizon, _PATH_SLICES + 1)[None]
    by_period = scenario.periods * math.ceil(_SLICES_IN_A_CYCLE / scenario.periods)
    slices = min(by_period, _MOST_PATH_STOPS)
    last = whole_cycles(scenario, window.horizon)
    first = max(math.ceil(window.warmup / scenario.cycle - 1e-9), last - _MOST_PATH_STOPS // slices)
    cycles = np.arange(first, last)[:, None] + np.linspace(0, 1, slices + 1)
    return np.minimum(cycles * scenario.cycle, window.horizon)
