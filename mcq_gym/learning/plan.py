"""How much of each kind of work a run does. It depends on no clock, so a seed repeats a run."""

from dataclasses import dataclass
from functools import cached_property

from mcq_gym.errors import InputError, one_of, whole_number
from mcq_gym.measurement.settling import unseen_classes
from mcq_gym.measurement.windows import Window, event_rate
from mcq_gym.model.layout import Layout
from mcq_gym.model.scenario import Scenario
from mcq_gym.policies.tuning.search import EVENTS, budget_warning
from mcq_gym.policies.tuning.tuned import shipped_tuned

DEFAULT_STEPS = 3_000_000
MAX_STEPS = 10**10
PAIRS = 16  # in a generation of the search
GROUPS = 4  # of pairs, each run with the centre on one seed. More would spend a third on setting up

# For each of the budget's steps. At the default, the search takes one or two minutes of one core.
_TUNING_EVENTS, _SEARCH_EVENTS, _VALIDATION_EVENTS = 100, 120, 3
# Short rounds lead the policy to the right states, and then long ones beat down the noise.
_SHORT_ROUND, _LONG_ROUND = 0.1, 0.6  # choices for each step
_USUAL_VARIETY, _LEAST_SHARE, _MOST_SHARE = 400, 0.5, 4  # long rounds grow with the states in use
_CHEAP_CHOICE = 8  # events. Where choices are rarer than this, fewer are made
_MOST_COUNTS = 6e7  # that one round holds in memory, at 4 bytes each

_EVENTS_PER_SEARCH_RUN = 6e4  # in a shorter one, Python's share of the time passes a tenth
_FEWEST_GENERATIONS, _MOST_GENERATIONS = 40, 1000
_VALIDATION_RUNS, _FEWEST_RUNS, _MOST_RUNS = 24, 6, 200
_ALWAYS_AFFORDABLE = 3e5  # events in a run: some hundredths of a second
_CHEAP_OBSERVATION = 40  # a network over more numbers than this costs more than the events do


@dataclass(frozen=True)
class TrainingPlan:
    """A run's settings, and the sizes that follow from them."""

    scenario: Scenario
    seed: int
    steps: int
    observe: str
    from_scratch: bool

    def __post_init__(self) -> None:
        steps = whole_number("steps", self.steps, at_least=1, at_most=MAX_STEPS)
        one_of("observe", self.observe, ("full", "servers"))
        if self.scenario.preemption:
            raise InputError(
                "train's network chooses one start at a time and never interrupts, so it cannot "
                "use preemption = true. Use --policy tuned, or train a stock learner with: python "
                "training/stock.py SCENARIO --algorithm PPO --control priority"
            )
        self.__dict__.update(seed=whole_number("seed", self.seed), steps=steps)

    @cached_property
    def layout(self) -> Layout:
        return Layout(self.scenario, self.observe)

    @cached_property
    def _effort(self) -> float:
        return self.steps / max(1, self.layout.size / _CHEAP_OBSERVATION)

    @property
    def tuning_events(self) -> float | None:
        """`None` leaves `tuned` its own budget, so that it is the very rule that `bench` shows."""
        return None if self.steps >= DEFAULT_STEPS else max(self.steps * _TUNING_EVENTS, 1e5)

    @property
    def sampling_events(self) -> float:
        return max(self._effort, _ALWAYS_AFFORDABLE)

    def explored_choices(self, choice_rate: float, variety: float | None) -> int:
        """In a round of policy iteration: a short one, or a long one given `variety`."""
        share = _SHORT_ROUND
        if variety is not None:
            share = _LONG_ROUND * min(max(variety / _USUAL_VARIETY, _LEAST_SHARE), _MOST_SHARE)
        share *= min(_CHEAP_CHOICE * choice_rate / event_rate(self.scenario), 1)
        return int(min(share * self._effort, _MOST_COUNTS / self.layout.size))

    @property
    def _search_events(self) -> float:
        """For one run of each generation, summed over the generations."""
        return self._effort * _SEARCH_EVENTS / (2 * PAIRS + GROUPS)

    @cached_property
    def search(self) -> Window:
        most = self._search_events / _FEWEST_GENERATIONS
        events = max(min(_EVENTS_PER_SEARCH_RUN, most), self._search_events / _MOST_GENERATIONS)
        # Part of a day says nothing of the rest, so a long schedule gets fewer generations instead.
        return self._window(events, self._search_events if self.scenario.cycle else most)

    @property
    def generations(self) -> int:
        affordable = round(self._search_events / self.search.events(self.scenario))
        return min(affordable, _MOST_GENERATIONS)

    @cached_property
    def validation(self) -> Window:
        events = self._effort * _VALIDATION_EVENTS
        return self._window(events / _VALIDATION_RUNS, events / _FEWEST_RUNS)

    @property
    def validation_runs(self) -> int:
        affordable = self._effort * _VALIDATION_EVENTS / self.validation.events(self.scenario)
        return min(max(_FEWEST_RUNS, round(affordable)), _MOST_RUNS)

    @cached_property
    def confirmation(self) -> Window:
        """Longer than any run that the policy was chosen on, so slow starvation shows."""
        events = 3 * self.validation.events(self.scenario)
        return self._window(events, 1.5 * events)

    @cached_property
    def settles(self) -> bool:
        """Whether the budget can rank the plain rules, and pays for runs that can be believed."""
        scenario, window = self.scenario, self.confirmation
        searched = not shipped_tuned(scenario, self.observe)
        if searched and budget_warning(scenario, self.tuning_events or EVENTS):
            return False
        fair = Window.of_about(1, scenario).horizon / (1 if scenario.cycle else 4)
        return window.horizon >= fair and not unseen_classes(scenario, window, self.validation_runs)

    def _window(self, events: float, most: float) -> Window:
        """A fair run of about `events`, which is cut short if one start takes more than `most`."""
        window = Window.of_about(events, self.scenario)
        share = max(most, _ALWAYS_AFFORDABLE) * window.repeats / window.events(self.scenario)
        if share >= 1:
            return window
        horizon = share * window.horizon
        return Window(min(window.warmup, horizon / 3), horizon)
