"""The suite's tracks, and all that it takes to run one of their tasks."""

import json
import math
from collections.abc import Iterable
from functools import cache
from importlib import resources
from typing import NamedTuple

import numpy as np

from mcq_gym.comparison.suite import tasks as classic
from mcq_gym.comparison.suite.tasks import SUITE, TASKS, VERSION, TaskLengths
from mcq_gym.errors import InputError, located, one_of, shown
from mcq_gym.files import PathLike
from mcq_gym.measurement.backlog import carries_over
from mcq_gym.measurement.seeds import run_seeds
from mcq_gym.measurement.settings import Settings, check_size
from mcq_gym.measurement.windows import Window, event_rate, settling_time
from mcq_gym.model.scenario import Scenario
from mcq_gym.model.scenario_file import load_scenario
from mcq_gym.numeric import Floats, Seeds, rounded

TRACKS = {
    "classic": SUITE,
    "large": (
        *("contact-center", "call-center", "bank-teams", "bank-teams-preemptive"),
        *("helping-team-preemptive", "email"),
        *(f"random-large-{seed}" for seed in range(4)),
    ),
    "unseen": (
        *(f"random-small-{seed}" for seed in range(16)),
        *(f"random-large-{seed}" for seed in range(4, 12)),
    ),
}
"""The tasks of each track of the suite. `load_scenario` takes their names."""

OWN = "own"  # the track of a user's scenarios
FROZEN = resources.files("mcq_gym.comparison.suite") / "tracks.json"
MAX_SCENARIOS = 1_000

_EVENTS = 3e6  # for a task, which lets every plain rule do both tracks in a few CPU minutes
_FEWEST_RUNS, _MOST_RUNS = 6, 32  # enough for an interval, and to fill a batch in Python
_WARMUPS_IN_A_RUN = 10  # so that what happens near the end of a run counts for little
_MOST_WARMUP_EVENTS = 2e6  # past this the warnings of a run that has not settled take over


class TaskPlan(NamedTuple):
    """A task, ready to run.

    Attributes:
        reference: The name of the policy that scores 1.
        played: The policy that is simulated for it. Its costs count times `factor`, which is not 1
            only where a rule of known cost stands in for the optimum.
        frozen: The reference's cost in each run, if these are the track's own customers.
        tuned: The stored rule of `tuned`, which saves a search.
    """

    scenario: Scenario
    window: Window
    seeds: Seeds
    reference: str
    played: str
    factor: float = 1.0
    frozen: Floats | None = None
    tuned: str | None = None


def track_plans(track: str, tasks: Iterable[str] | None, seed: int | None) -> dict[str, TaskPlan]:
    """In the track's order. With a `seed`, the customers are fresh ones."""
    names = TRACKS[track]
    if tasks is not None:
        listed = tasks if isinstance(tasks, Iterable) and not isinstance(tasks, str) else [tasks]
        asked = {_checked_task(task, track) for task in listed}
        if not asked:
            raise InputError("tasks is empty. Name at least one, or leave it out for them all.")
        names = tuple(name for name in names if name in asked)
    plans = {name: (_classic_plan if track == "classic" else _plan)(name) for name in names}
    if seed is None:
        return plans
    return {
        name: plan._replace(seeds=customers(name, len(plan.seeds), seed), frozen=None)
        for name, plan in plans.items()
    }


def own_plans(scenarios: Iterable[Scenario | PathLike], seed: int | None) -> dict[str, TaskPlan]:
    """Under their names, with a number after any that repeats."""
    several = isinstance(scenarios, Iterable) and not isinstance(scenarios, str)
    listed = list(scenarios) if several else [scenarios]
    if not 1 <= len(listed) <= MAX_SCENARIOS:
        raise InputError(f"give 1 to {MAX_SCENARIOS:,} scenarios, got {len(listed):,}.")
    plans: dict[str, TaskPlan] = {}
    for scenario in map(load_scenario, listed):  # type: ignore[arg-type]
        name, (runs, window) = unused_name(scenario.name, plans), lengths_for(scenario)
        with located(f"{shown(name)}: "):
            check_size(scenario, Settings(runs, window.horizon, window.warmup, 0), policies=2)
        plans[name] = TaskPlan(scenario, window, customers(name, runs, seed), "tuned", "tuned")
    return plans


def unused_name(label: str, taken: Iterable[str]) -> str:
    count = 1
    while (name := f"{label} ({count})" if count > 1 else label) in taken:
        count += 1
    return name


def customers(task: str, runs: int, seed: int | None = None) -> Seeds:
    """The runs' seeds. No two tasks share any, nor does training, tuning or a benchmark."""
    if seed is None:
        return run_seeds(VERSION, runs, f"suite {task}")
    return run_seeds(seed, runs, f"fresh suite {task}")


def lengths_for(scenario: Scenario) -> TaskLengths:
    """About `_EVENTS` events, or more if the scenario settles slowly."""
    rate, cycle = event_rate(scenario) or 1 / scenario.time_scale, scenario.cycle
    if cycle and not carries_over(scenario):
        return TaskLengths(_clipped_runs(_EVENTS / rate / cycle), Window(0.0, cycle))

    def tidy(time: float) -> float:
        return (
            rounded(math.ceil(time / cycle) * cycle, digits=12)
            if cycle
            else rounded(time, digits=2)
        )

    warmup = tidy(min(settling_time(scenario), _MOST_WARMUP_EVENTS / rate))
    shortest = _WARMUPS_IN_A_RUN * warmup
    runs = _clipped_runs(_EVENTS / rate / shortest)
    return TaskLengths(runs, Window(warmup, tidy(max(_EVENTS / rate / runs, shortest))))


def _clipped_runs(affordable: float) -> int:
    """An even number, which two cores share equally."""
    return 2 * int(np.clip(affordable, _FEWEST_RUNS, _MOST_RUNS) / 2)


def _checked_task(task: object, track: str) -> str:
    homes = [name for name, tasks in TRACKS.items() if task in tasks]
    if homes and track not in homes:
        raise InputError(
            f"task {shown(task)} is in the track {homes[0]}, and not in {track}. Give "
            f"--track {homes[0]} (track= in Python)."
        )
    if isinstance(task, Scenario):
        raise InputError("tasks takes the names of a track's tasks. Give your own as scenarios=.")
    return one_of("task", task, TRACKS[track])


def _classic_plan(name: str) -> TaskPlan:
    task, (policy, costs) = TASKS[name], classic.references()[name]
    played = classic.REFERENCE_RULES.get(name, policy)
    return TaskPlan(load_scenario(name), task.window, task.seeds, policy, played, frozen=costs)


def _plan(name: str) -> TaskPlan:
    stored = frozen_tasks()[name]
    return TaskPlan(
        load_scenario(name),
        Window(stored["warmup"], stored["horizon"]),
        customers(name, stored["runs"]),
        stored["reference"],
        stored["played"],
        stored["factor"],
        np.array(stored["costs"]),
        stored["tuned"],
    )


@cache
def frozen_tasks() -> dict[str, dict]:
    return json.loads(FROZEN.read_text(encoding="utf-8"))["tasks"]
