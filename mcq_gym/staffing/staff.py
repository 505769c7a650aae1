"""Find the fewest servers in each period that meet a target."""

import os
from dataclasses import replace
from functools import partial

import numpy as np

from mcq_gym.agents.base import Agent
from mcq_gym.comparison.lineup import entry_for
from mcq_gym.errors import InputError, located, number, whole_number
from mcq_gym.files import PathLike
from mcq_gym.measurement.workers import Workers
from mcq_gym.model.scenario import Scenario
from mcq_gym.model.scenario_file import load_scenario
from mcq_gym.numeric import Indices
from mcq_gym.policies.factory import AnyPolicy, make_agent
from mcq_gym.staffing.erlang import ErlangQueue, erlang_servers, is_erlangs_model
from mcq_gym.staffing.goal import Goal
from mcq_gym.staffing.plan import ServiceFigures, period_rows
from mcq_gym.staffing.result import Staffing
from mcq_gym.staffing.search import StaffingSearch
from mcq_gym.staffing.trials import Trials, with_servers
from mcq_gym.staffing.wording import goal_in_words

MAX_POOLS = 20  # each adds to the trials
MAX_EVENTS = 2e8  # in one trial, of which a search makes some dozens

# In one trial. A period's 100,000 customers give its service level to about half a point.
_CUSTOMERS_A_PERIOD, _FEWEST_CUSTOMERS, _MOST_CUSTOMERS = 1e5, 2e6, 6e6
_PYTHON_FEWER = 20  # times, where a policy makes its choices in Python
_ANY_SERVERS = "staff tries many numbers of servers, and the policy must run with each: "


def staff(
    scenario: Scenario | PathLike,
    *,
    service_level: float | None = None,
    target_wait: float | None = None,
    max_abandon: float | None = None,
    each_class: bool = False,
    policy: AnyPolicy = "fcfs",
    volume: float = 1.0,
    seed: int = 0,
    jobs: int | None = None,
    progress: bool = True,
) -> Staffing:
    """The fewest servers in each period that meet a target, found and confirmed by simulation.

    Args:
        scenario: A `Scenario`, a built-in name or a file.
        service_level: The least share of each period's arrivals who must start within their
            target wait, such as 0.8. One who leaves is a miss.
        target_wait: That wait for every class, in the scenario's unit, in place of their own.
        max_abandon: The largest share of each period's arrivals who may leave, such as 0.05.
        each_class: Whether every class must meet the target, and not only all together.
        policy: A rule, or anything else that `make_agent` can make for any number of servers.
            "tuned" is tuned once, for Erlang's answer.
        volume: Multiplies the arrivals.
        seed: Chooses the customers.
        jobs: How many cores to use. By default, all. It never changes the answer.
        progress: Whether long work shows a bar in a terminal.

    Example:
        >>> import mcq_gym
        >>> calls = mcq_gym.CustomerClass(
        ...     "calls", arrival_rate=100 / 30, service=mcq_gym.Exponential(mean=3)
        ... )
        >>> centre = mcq_gym.Scenario(classes=[calls], servers=12)
        >>> mcq_gym.staff(centre, service_level=0.8, target_wait=20 / 60).servers
        14
    """
    goal = Goal.checked(service_level, max_abandon, each_class)
    workers, seed = Workers(jobs, progress=progress), whole_number("seed", seed)
    original, volume = load_scenario(scenario), number("volume", volume, above=0)
    given, system = original.pool_sizes, _prepared(original, target_wait, volume)
    goal.check_applies(system)
    if len(system.pools) > MAX_POOLS:
        raise InputError(f"staff takes at most {MAX_POOLS} pools, got {len(system.pools)}.")

    by_c, by_a = erlang_servers(system, goal)
    search = StaffingSearch(system, given)
    system = _with_at_least(system, search, by_a)
    if isinstance(policy, Agent) and policy.spec:
        policy = policy.spec
    with located(_ANY_SERVERS):
        entry = entry_for(policy, system, workers)
    # A tuned rule's own string runs on any staffing, with no new search.
    portable = entry.agent.spec or policy
    name = os.fspath(policy) if isinstance(policy, str | os.PathLike) else entry.name
    is_exact = is_erlangs_model(system, entry.spec == "fcfs")
    periods = system.arrival_rates.any(axis=1).sum()
    customers = np.clip(periods * _CUSTOMERS_A_PERIOD, _FEWEST_CUSTOMERS, _MOST_CUSTOMERS)
    trials = Trials(
        scenario=system,
        agent_for=partial(_agent_for, portable),
        goal=goal,
        exact=ErlangQueue.of(system, 0) if is_exact else None,
        workers=workers,
        customers=float(customers) / (1 if entry.agent.compiled else _PYTHON_FEWER),
        seed=seed,
        purpose="staff search",
    )
    if trials.events > MAX_EVENTS:
        raise InputError(
            f"one trial of this system takes {trials.events:.0e} events to settle, and the limit "
            f"is {MAX_EVENTS:.0e}. Staff a shorter cycle, or its slowest class apart."
        )
    servers, counts = search.confirmed(search.fewest(by_a, trials), trials)
    before = replace(trials, purpose="staff check 0").counts(given)

    staffed = with_servers(system, servers)
    chosen = f"The servers are now the fewest with which {goal_in_words(goal, staffed)}."
    described = f"{original.description.rstrip('.')}. {chosen}".removeprefix(". ")
    return Staffing(
        scenario=replace(staffed, description=described),
        goal=goal,
        policy=name,
        policy_description=entry.description,
        spec=entry.spec,
        volume=volume,
        seed=seed,
        customers=int(counts.arrivals.sum()),
        periods=period_rows(staffed, counts, given, before, (by_c, by_a)),
        overall=ServiceFigures.overall(counts),
        given_overall=ServiceFigures.overall(before),
        classes={
            c.name: ServiceFigures.overall(counts.of_class(i))
            for i, c in enumerate(staffed.classes)
        },
        source=original.description,
    )


def _prepared(scenario: Scenario, target_wait: float | None, volume: float) -> Scenario:
    """With the user's target and volume, and servers that can carry that volume."""
    if target_wait is not None:
        target = number("target_wait", target_wait, at_least=0)
        timed = [replace(c, target_wait=target) for c in scenario.classes]
        scenario = replace(scenario, classes=timed)
    with located(f"with {volume:g} times the arrivals: "):
        roomy = np.ceil(scenario.pool_sizes * min(max(volume, 1), 1e9)).astype(np.intp)
        scenario = with_servers(scenario, roomy)
    return scenario.with_volume(volume)


def _with_at_least(scenario: Scenario, search: StaffingSearch, totals: Indices) -> Scenario:
    """Staffed with these totals, or as it is if they cannot carry those who never leave."""
    try:
        return with_servers(scenario, search.spread(totals))
    except InputError:
        return scenario


def _agent_for(policy: AnyPolicy, scenario: Scenario) -> Agent:
    with located(_ANY_SERVERS):
        return make_agent(policy, scenario)
