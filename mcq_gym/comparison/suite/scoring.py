"""Scoring policies on the suite's own customers."""

import math
import warnings
from collections.abc import Iterable, Sequence
from concurrent.futures import Executor

import numpy as np

from mcq_gym.agents.base import Agent
from mcq_gym.agents.rules import BUILDERS
from mcq_gym.comparison.suite.entries import agents_of, chosen_tasks, named_entries
from mcq_gym.comparison.suite.results import SuiteScores
from mcq_gym.comparison.suite.tasks import TASKS, references
from mcq_gym.errors import printable
from mcq_gym.measurement.cautions import SLIGHTLY_MASKED, ScoreWarning
from mcq_gym.measurement.harness import measure
from mcq_gym.measurement.replications import Measurements
from mcq_gym.measurement.scores import EntryScore, TaskScore
from mcq_gym.measurement.settling import backlog_warning
from mcq_gym.measurement.workers import Workers
from mcq_gym.numeric import Floats

PLAIN_RULES = tuple(name for name in BUILDERS if name != "cmu-theta")  # which needs linear costs


def score_suite(
    policies: object = None,
    *,
    tasks: Iterable[str] | None = None,
    jobs: int | None = None,
    executor: Executor | None = None,
    progress: bool = True,
) -> SuiteScores:
    """Score policies on the suite. A task's score is the reference's cost over the policy's.

    Args:
        policies: An entry, a list of entries, or a dict of names to entries. By default, best
            first: the plain rules, `tuned` and `learned`. An entry is one of
            - a policy for every task, as `make_agent` takes it;
            - a path such as "runs/{task}/seed-{seed}", where `{seed}` matches any number;
            - a dict of tasks to policies, with a list for several training seeds.
        tasks: Some of `SUITE`, by default all.
        jobs, executor, progress: As for `benchmark`.
    """
    workers, chosen = Workers(jobs, executor, progress), chosen_tasks(tasks)
    entries = named_entries([*PLAIN_RULES, "tuned", "learned"] if policies is None else policies)
    agents = {name: agents_of(name, entry, chosen) for name, entry in entries.items()}
    scored: dict[str, dict[str, TaskScore]] = {name: {} for name in entries}
    notes = []
    for task in chosen:
        everyone = [agent for own in agents.values() for agent in own[task]]
        measured = iter(measure_task(task, everyone, workers))
        for name, own in agents.items():
            seeds = [next(measured) for _ in own[task]]
            choices, masked = np.nansum(
                [(m.window.choices, m.window.masked) for m in seeds], (0, 2)
            )
            costs = np.array([run_costs(task, each) for each in seeds])
            share = float(masked / max(choices, 1))
            scored[name][task] = TaskScore(costs, references()[task], share)
            place, scenario = f"{printable(name)} on {task}", own[task][0].scenario
            notes += _warnings(place, seeds, share)
            backlogs = (backlog_warning(place, scenario, TASKS[task].window, m) for m in seeds)
            notes += list(filter(None, backlogs))[:1]
    for note in notes:
        warnings.warn(note, ScoreWarning, stacklevel=2)
    results = [EntryScore(name, by_task) for name, by_task in scored.items()]
    if policies is None:
        results.sort(key=lambda entry: -entry.score)
    return SuiteScores(tuple(results), tuple(notes))


def measure_task(task: str, agents: Sequence[Agent], workers: Workers) -> list[Measurements]:
    """Rules that are known to make the same choices are simulated once."""
    keys = [getattr(agent, "key", None) or place for place, agent in enumerate(agents)]
    distinct = dict(zip(keys, agents, strict=True))
    measured = measure(list(distinct.values()), TASKS[task].seeds, TASKS[task].window, workers)
    by_key = dict(zip(distinct, measured, strict=True))
    return [by_key[key] for key in keys]


def run_costs(task: str, measured: Measurements) -> Floats:
    runs, window = TASKS[task]
    return np.full(runs, math.inf) if measured.failure else measured.window.cost / window.length


def _warnings(place: str, seeds: Sequence[Measurements], masked: float) -> list[str]:
    notes = [f"{place} scores 0: {each.failure}" for each in seeds if each.failure][:1]
    if masked > SLIGHTLY_MASKED:
        notes.append(
            f"{place}: {masked:.0%} of its choices were masked actions, and others took their "
            "place, so the score is not the policy's alone."
        )
    return notes
