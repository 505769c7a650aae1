"""Comparing policies on the same customers: resolve them, measure them, hand back a result."""

import math
import warnings
from collections.abc import Iterable
from concurrent.futures import Executor
from dataclasses import replace

from mcq_gym.comparison import lineup
from mcq_gym.comparison.results import Benchmark
from mcq_gym.errors import number, printable
from mcq_gym.measurement.cautions import cautions
from mcq_gym.measurement.findings import PolicyResult
from mcq_gym.measurement.settings import (
    check_size,
    choose_percentiles,
    choose_settings,
    expected_events,
)
from mcq_gym.measurement.summary import score
from mcq_gym.measurement.workers import Workers
from mcq_gym.policies.factory import AnyEnvironment
from mcq_gym.theory.exact.optimum import cheap_exact_cost
from mcq_gym.theory.fluid.optimum import solve

_CHEAP_EVENTS = 4e7  # for each paper rule that is run unasked


def benchmark(
    scenario: AnyEnvironment,
    policies: lineup.Policies | None = None,
    *,
    runs: int | None = None,
    horizon: float | None = None,
    warmup: float | None = None,
    seed: int = 0,
    target_wait: float | None = None,
    percentiles: Iterable[float] | None = None,
    jobs: int | None = None,
    executor: Executor | None = None,
    progress: bool = True,
) -> Benchmark:
    """Simulate policies on the same customers, and compare them with each other and with J*.

    Given `runs`, `horizon`, `warmup` and `seed`, a policy's figures depend neither on the other
    policies nor on where the work is done. A `DriftWarning` names a policy that had not settled,
    a `PolicyWarning` one that may not be scored as it was meant, and a `ScoreWarning` gives any
    other reason to doubt a cost.

    Args:
        scenario: A `Scenario`, a built-in name or a file. Or an environment, whose settings and
            wrappers then apply to your own policies.
        policies: A list of anything that `make_agent` takes, or a dict of names to such things.
            By default, cheapest first: the rules that apply, `generalist`, `tuned` and `learned`
            where they are shipped, and `optimal` where the exact optimum is cheap.
        runs: Independent runs of each policy. Each starts empty.
        horizon: When a run ends. With a schedule the default is one cycle, or many if it never
            closes. It is up to ten times shorter if a policy makes its choices in Python.
        warmup: When measuring starts. For a single cycle, the default is 0.
        seed: Chooses the customers.
        target_wait: The service level's target for every class, in place of their own.
        percentiles: Of the wait, such as [50, 90]. By default 50, 90 and 95 if a class has a
            target, and otherwise none.
        jobs: How many cores to use. By default, all.
        executor: Does the work in place of joblib, whose `parallel_config` is otherwise obeyed.
        progress: Whether long work shows a bar in a terminal.

    Example:
        >>> import mcq_gym
        >>> result = mcq_gym.benchmark("small", ["fcfs", "optimal"], runs=4, horizon=2000)
        >>> result.best.name
        'optimal'
        >>> result.difference("optimal", "fcfs").mean < 0
        True
    """
    env, scenario = lineup.environment_and_scenario(scenario)
    if target_wait is not None:
        target = number("target_wait", target_wait, at_least=0)
        scenario = replace(
            scenario, classes=[replace(c, target_wait=target) for c in scenario.classes]
        )
    workers = Workers(jobs, executor, progress)
    percents = choose_percentiles(scenario, percentiles)
    # Resolving may tune a rule, so bad settings are refused before it.
    check_size(scenario, choose_settings(scenario, runs, horizon, warmup, seed), 1)

    if policies is None:
        entries = lineup.default_entries(scenario)
    else:
        entries = lineup.asked_entries(policies, scenario, env, workers)
    agents, shown = [entry.agent for entry in entries], len(entries)
    batch = min(
        (a.runs_at_once if a.batched else 1 for a in agents if not a.compiled), default=None
    )
    settings = choose_settings(scenario, runs, horizon, warmup, seed, python_batch=batch)
    settings = replace(settings, percentiles=percents)
    check_size(scenario, settings, shown)
    if not any(a.paper for a in agents) and expected_events(scenario, settings) <= _CHEAP_EVENTS:
        entries += lineup.paper_entries(scenario)

    optimum = solve(scenario)
    exact_cost = cheap_exact_cost(scenario)
    entries = lineup.distinctly_named(entries)
    results = score(entries, settings, workers, optimum.cost, exact_cost)
    rows, aside = results[:shown], results[shown:]
    if policies is None:
        rows = sorted(_without_duplicates(rows), key=lambda policy: policy.cost)
    papers = (p for p in (*rows, *aside) if p.paper and math.isfinite(p.cost))
    result = Benchmark(
        scenario=scenario,
        settings=settings,
        optimum=optimum,
        exact_cost=exact_cost,
        policies=tuple(rows),
        reference=min(papers, key=lambda policy: policy.cost, default=None),
        _by_default=policies is None,
        _jobs=jobs,
    )
    doubts = list(cautions(result))
    for doubt in doubts:
        warnings.warn(doubt, stacklevel=2)
    # `make_agent` has warned of these already.
    own = [f"{printable(entry.name)}: {text}" for entry in entries for text in entry.agent.warnings]
    return replace(result, warnings=(*own, *map(str, doubts)))


def _without_duplicates(results: list[PolicyResult]) -> list[PolicyResult]:
    """Rules that differ on paper may never differ in a choice. The later becomes an alias."""
    kept: dict[object, PolicyResult] = {}
    for result in results:
        stands_alone = result.failure or result.name in ("generalist", "learned", "tuned")
        key = result.name if stands_alone else (result.costs.tobytes(), result._paths.tobytes())
        if earlier := kept.get(key):
            plainer = result if result._is_one_order else earlier
            result = replace(
                earlier,
                aliases=(*earlier.aliases, result.name, *result.aliases),
                description=plainer.description,
                _is_one_order=plainer._is_one_order,
            )
        kept[key] = result
    return list(kept.values())
