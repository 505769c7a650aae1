"""A record of each customer of one run."""

from typing import TYPE_CHECKING

import numpy as np

from mcq_gym.comparison.lineup import entry_for, environment_and_scenario
from mcq_gym.errors import InputError, whole_number
from mcq_gym.measurement.replications import journal_of
from mcq_gym.measurement.seeds import run_seeds
from mcq_gym.measurement.settings import MAX_RUNS, choose_settings
from mcq_gym.measurement.windows import event_rate
from mcq_gym.measurement.workers import Workers
from mcq_gym.policies.factory import AnyEnvironment, AnyPolicy

if TYPE_CHECKING:
    import pandas

MAX_RECORDS = 10_000_000  # they take about 2 GB while the frame is made


def records(
    scenario: AnyEnvironment,
    policy: AnyPolicy = "fcfs",
    *,
    horizon: float | None = None,
    seed: int = 0,
    run: int = 0,
) -> "pandas.DataFrame":
    """Simulate one run from empty, and give a row for each customer, in order of arrival.

    The columns are `class`, `arrival`, `wait`, `outcome`, `service` and `pool`, and `fit` reads
    them as they are. The outcome is "served", "abandoned", or "waiting" for one who is in a queue
    at the horizon, and whose wait is then the wait so far. Only the served have a `service`, the
    whole time that it takes on their pool, and a `pool`.

    Where the scenario allows preemption, a column `interruptions` follows. The wait and the
    service are then the sums of their parts, and the pool is the last one.

    Args:
        scenario: A `Scenario`, a built-in name, a file or an environment.
        policy: Anything that `make_agent` takes.
        horizon: When the run ends. By default, as in `benchmark`.
        seed, run: The customers are those of `benchmark`'s run of this number, counted from 0.

    Example:
        >>> import mcq_gym
        >>> log = mcq_gym.records("small", "gcmu", horizon=100)
        >>> list(log.columns)
        ['class', 'arrival', 'wait', 'outcome', 'service', 'pool']
    """
    import pandas

    env, scenario = environment_and_scenario(scenario)
    run = whole_number("run", run, at_most=MAX_RUNS - 1)
    key = run_seeds(seed, run + 1, "benchmark")[run:]
    agent = entry_for(policy, scenario, Workers(progress=True), env=env).agent
    batch = None if agent.compiled else 1
    horizon = choose_settings(scenario, horizon=horizon, python_batch=batch).horizon
    if (expected := horizon * event_rate(scenario) / 2) > MAX_RECORDS:
        raise InputError(
            f"a run to horizon {horizon:g} has about {expected:.1e} customers, and the limit is "
            f"{MAX_RECORDS:,} records. Give a shorter horizon."
        )
    as_they_left = journal_of(agent, key, horizon)
    journal = as_they_left[np.argsort(as_they_left["arrived"], kind="stable")]
    served, waiting = journal["served"].astype(bool), np.isnan(journal["left"])
    named = pandas.Categorical.from_codes
    frame = pandas.DataFrame(
        {
            "class": named(journal["class_index"], scenario.class_names),
            "arrival": journal["arrived"],
            "wait": np.where(waiting, horizon, journal["left"]) - journal["wait_from"],
            "outcome": named(served + 2 * waiting, ("abandoned", "served", "waiting")),
            "service": np.where(served, journal["service"], np.nan),
            "pool": named(
                np.where(served, scenario.skills.pool[journal["skill"]], -1), scenario.pool_names
            ),
        }
    )
    return frame.assign(interruptions=journal["interruptions"]) if scenario.preemption else frame
