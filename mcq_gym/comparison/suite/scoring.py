"""Scoring policies on a track of the suite, or on a user's scenarios."""

import warnings
from collections.abc import Iterable, Sequence
from concurrent.futures import Executor
from itertools import chain

import numpy as np

from mcq_gym.agents.rules import BUILDERS
from mcq_gym.comparison.suite.costs import measure_task, run_costs
from mcq_gym.comparison.suite.entries import Entries, SuiteEntry, agents_of, named_entries
from mcq_gym.comparison.suite.results import SuiteScores
from mcq_gym.comparison.suite.tasks import TaskLengths
from mcq_gym.comparison.suite.tracks import OWN, TRACKS, TaskPlan, own_plans, track_plans
from mcq_gym.errors import InputError, one_of, printable, shown, whole_number
from mcq_gym.files import PathLike
from mcq_gym.measurement.cautions import SLIGHTLY_MASKED, ScoreWarning
from mcq_gym.measurement.replications import Measurements
from mcq_gym.measurement.scores import EntryScore, Reference, TaskScore
from mcq_gym.measurement.settling import backlog_warning, unseen_classes
from mcq_gym.measurement.workers import Workers
from mcq_gym.model.scenario import Scenario
from mcq_gym.policies.factory import make_agent
from mcq_gym.policies.tuning.tuned import tuned

CLASSIC_RULES = tuple(name for name in BUILDERS if name != "cmu-theta")
PLAIN_RULES = (*CLASSIC_RULES, "fastest")
"""Those that run on any scenario. `cmu` and `cmu-theta` need linear costs."""


def score_suite(
    policies: Entries | None = None,
    *,
    track: str | None = None,
    tasks: Iterable[str] | None = None,
    scenarios: Iterable[Scenario | PathLike] | None = None,
    seed: int | None = None,
    jobs: int | None = None,
    executor: Executor | None = None,
    progress: bool = True,
) -> SuiteScores:
    """Score policies on the suite. A task's score is the reference's cost over the policy's.

    Args:
        policies: An entry, a list of entries, or a dict of names to entries. By default, best
            first: the plain rules and the policies that ship for the track. An entry is one of
            - a policy for every task, as `make_agent` takes it;
            - a path such as "runs/{task}/seed-{seed}", where `{seed}` matches any number;
            - a dict of tasks to policies, with a list for several training seeds;
            - a `SuiteEntry`, which adds options to any of those and says how it was trained.
        track: "classic", which is the default, "large" or "unseen".
        tasks: Some of the track's tasks, by default all.
        scenarios: In place of a track, your own. Their reference is `tuned`, which is searched for.
        seed: Score on fresh customers from this seed, and run the references on them too.
        jobs, executor, progress: As for `benchmark`.

    Example:
        >>> import mcq_gym
        >>> scores = mcq_gym.score_suite("gcmu", tasks=["reserve"])
        >>> round(scores["gcmu"].score, 2)
        0.6
    """
    workers = Workers(jobs, executor, progress)
    seed = None if seed is None else whole_number("seed", seed)
    if scenarios is None:
        track = one_of("track", "classic" if track is None else track, TRACKS)
        plans = track_plans(track, tasks, seed)
    elif track is None and tasks is None:
        track, plans = OWN, own_plans(scenarios, seed)
    else:
        raise InputError("scenarios takes the place of track and tasks. Leave those out.")
    known, classic = TRACKS.get(track, tuple(plans)), track == "classic"
    entries = named_entries(_usual_entries(track) if policies is None else policies, known)
    if track == OWN:
        plans = _with_tuned(plans, entries, workers)
    agents = {
        name: agents_of(name, entry, plans, known, newest=not classic)
        for name, entry in entries.items()
    }
    notes = _not_one_policy(entries) if track == "unseen" else []
    scored: dict[str, dict[str, TaskScore]] = {name: {} for name in entries}
    for task, plan in plans.items():
        everyone = [agent for own in agents.values() for agent in own[task]]
        if plan.frozen is None:
            everyone.append(make_agent(plan.played, plan.scenario))
        measured = iter(runs := measure_task(plan, everyone, workers))
        reference = _reference(task, plan, runs[-1], with_backlog=not classic)
        if track == OWN:
            unseen = unseen_classes(plan.scenario, plan.window, len(plan.seeds))
            notes += [f"{printable(task)}: {note}" for note in unseen]
        for name, own in agents.items():
            seeds = [next(measured) for _ in own[task]]
            costs = np.array([run_costs(plan, each, with_backlog=not classic) for each in seeds])
            scored[name][task] = TaskScore(costs, reference, _masked_share(seeds))
            notes += _warnings(f"{printable(name)} on {printable(task)}", plan, seeds, classic)
    for note in notes:
        warnings.warn(note, ScoreWarning, stacklevel=2)
    everyones = {name: list(chain(*by_task.values())) for name, by_task in agents.items()}
    for name, own_agents in everyones.items():  # `make_agent` has raised these already
        texts = dict.fromkeys(text for agent in own_agents for text in agent.warnings)
        notes += [f"{printable(name)}: {text}" for text in texts]
    results = [
        EntryScore(
            name,
            scored[name],
            trimmed=classic,
            training_events=entry.training_events,
            started_from=entry.started_from,
            observations=tuple(
                dict.fromkeys(filter(None, (a.observations for a in everyones[name])))
            ),
        )
        for name, entry in entries.items()
    ]
    if policies is None:
        results.sort(key=lambda entry: -entry.score)
    lengths = {task: TaskLengths(len(plan.seeds), plan.window) for task, plan in plans.items()}
    return SuiteScores(tuple(results), tuple(notes), track=track, seed=seed, _lengths=lengths)


def _usual_entries(track: str) -> list[str]:
    if track == "classic":
        return [*CLASSIC_RULES, "tuned", "learned"]
    return [*PLAIN_RULES, "tuned", "generalist"]


def _with_tuned(
    plans: dict[str, TaskPlan], entries: dict[str, SuiteEntry], workers: Workers
) -> dict[str, TaskPlan]:
    """Search for each scenario's reference. That is slow, so bad entries are refused first."""
    untuned = {task: plan._replace(tuned="fcfs") for task, plan in plans.items()}
    for name, entry in entries.items():
        agents_of(name, entry, untuned, tuple(plans), newest=True)
    rules = {task: str(tuned(plan.scenario, workers=workers).spec) for task, plan in plans.items()}
    return {task: plans[task]._replace(played=rule, tuned=rule) for task, rule in rules.items()}


def _reference(task: str, plan: TaskPlan, measured: Measurements, with_backlog: bool) -> Reference:
    """Its frozen costs, or else those that were `measured`."""
    if plan.frozen is not None:
        return Reference(plan.reference, plan.frozen)
    costs = plan.factor * run_costs(plan, measured, with_backlog=with_backlog)
    if not 0 < costs.mean() < np.inf:
        raise InputError(
            f"{shown(task)} has no score, as its reference, {plan.reference}, costs "
            f"{costs.mean():g} there. Leave it out, and compare the costs with bench."
        )
    return Reference(plan.reference, costs)


def _masked_share(seeds: Sequence[Measurements]) -> float:
    choices, masked = np.nansum([(m.window.choices, m.window.masked) for m in seeds], (0, 2))
    return float(masked / max(choices, 1))


def _not_one_policy(entries: dict[str, SuiteEntry]) -> list[str]:
    return [
        f"{printable(name)} gives a policy for each task. The track unseen is for one policy, "
        "which was not trained or tuned on its tasks."
        for name, entry in entries.items()
        if entry.is_by_task
    ]


def _warnings(
    place: str, plan: TaskPlan, seeds: Sequence[Measurements], classic: bool
) -> list[str]:
    notes = [f"{place} scores 0: {each.failure}" for each in seeds if each.failure][:1]
    if (masked := _masked_share(seeds)) > SLIGHTLY_MASKED:
        notes.append(
            f"{place}: {masked:.0%} of its choices were masked actions, and others took their "
            "place, so the score is not the policy's alone."
        )
    if classic:  # the other tracks charge for a backlog
        backlogs = (backlog_warning(place, plan.scenario, plan.window, m) for m in seeds)
        notes += list(filter(None, backlogs))[:1]
    return notes
