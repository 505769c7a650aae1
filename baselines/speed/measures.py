"""What `compare.py` measures. A row is prepared from the share of the full work to do."""

import math
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import gymnasium
import numpy as np
from department import LEVELS, Customers, Outcome, random_customers

import mcq_gym
from mcq_gym.engine.simulation import Simulation

SCENARIO = mcq_gym.load_scenario("emergency-department")
V0, V1 = "mcq_gym/EmergencyDepartment-v0", "mcq_gym/EmergencyDepartment-v1"
HYBRID = mcq_gym.make_agent("hybrid", SCENARIO)

Peer = Callable[[list[Customers], float], Outcome]
Measure = Callable[[int], float]  # from the number of the turn to a figure


class Sides(NamedTuple):
    ours: Measure
    other: Measure | None = None


def check_agreement(name: str, peer: Peer, size: float) -> None:
    """Replay the engine's customers in the peer. The cost and the events must come out equal."""
    horizon = max(30 * size, 3)
    simulation = Simulation(SCENARIO, journal=True)
    HYBRID.drive(simulation, horizon)
    ours = simulation.totals()
    HYBRID.drive(simulation, horizon + 50)  # those still waiting enter the journal as they leave
    journal = np.sort(simulation.customers(), order="arrived")

    def replayed(class_index: int) -> Customers:
        own = journal[journal.class_index == class_index]
        columns = np.diff(own.arrived, prepend=0), own.service, own.deadline - own.arrived
        return zip(*(column.tolist() for column in columns), strict=True)

    theirs = peer([replayed(class_index) for class_index in range(len(LEVELS))], horizon)
    verdict = (
        f"On the same {ours.events[0]:,} events, the cost is {ours.cost[0] / horizon:,.4f} here "
        f"and {theirs.cost / horizon:,.4f} in {name}."
    )
    if theirs.events != ours.events[0] or not math.isclose(theirs.cost, ours.cost[0], rel_tol=1e-9):
        sys.exit(f"{verdict} {name} had {theirs.events:,} events. They disagree.")
    print(verdict, file=sys.stderr)


def engine_rate(
    scenario: mcq_gym.Scenario, warmup: float, span: float, policy: str = "hybrid"
) -> Measure:
    agent, simulation = mcq_gym.make_agent(policy, scenario), Simulation(scenario)
    agent.drive(simulation, warmup)

    def measure(turn: int) -> float:
        before, began = simulation.totals().events[0], time.thread_time()
        agent.drive(simulation, warmup + (turn + 1) * span)
        return (simulation.totals().events[0] - before) / (time.thread_time() - began)

    return measure


def against_peer(name: str, peer: Peer, horizon: float, size: float) -> Sides:
    check_agreement(name, peer, size)

    def peer_rate(turn: int) -> float:
        began = time.thread_time()
        events = peer(random_customers(turn), max(horizon * size, 1)).events
        return events / (time.thread_time() - began)

    return Sides(engine_rate(SCENARIO, 10, 10_000 * size), peer_rate)


def single_steps(ours: str, other: str, size: float) -> Sides:
    def rate(name: str) -> Measure:
        with warnings.catch_warnings(action="ignore"):  # that -v0 is not the latest
            env = gymnasium.make(name)
        env.reset(seed=0)
        actions = list(np.random.default_rng(0).integers(env.action_space.n, size=int(6e4 * size)))

        def measure(_: int) -> float:
            began = time.thread_time()
            for action in actions:
                _, _, terminated, truncated, _ = env.step(action)
                if terminated or truncated:
                    env.reset()
            return len(actions) / (time.thread_time() - began)

        return measure

    return Sides(rate(ours), rate(other))


def vector_steps(threads: int, size: float) -> Sides:
    clock = time.thread_time if threads == 1 else time.perf_counter

    def rate(name: str, **options: int) -> Measure:
        with warnings.catch_warnings(action="ignore"):
            envs = gymnasium.make_vec(name, 256, "vector_entry_point", **options)
        envs.reset(seed=0)
        shape = int(2000 * size), envs.num_envs
        actions = np.random.default_rng(0).integers(envs.single_action_space.n, size=shape)

        def measure(_: int) -> float:
            began = clock()
            for batch in actions:
                envs.step(batch)
            return actions.size / (clock() - began)

        return measure

    return Sides(rate(V0, threads=threads), rate("CartPole-v1"))


def department_in_pools(pools: int, skills: int) -> mcq_gym.Scenario:
    """Copies of the five levels, with 100 servers for each copy. Skills are dealt in turn."""
    copies = max(pools // 3, 1)
    classes = [
        replace(c, name=f"{c.name}-{copy}") for copy in range(copies) for c in SCENARIO.classes
    ]
    speeds: list[dict[str, float]] = [{} for _ in range(pools)]
    for skill in range(skills):
        own = classes[skill % len(classes)].name
        speeds[skill * pools // skills][own] = 1 if skill < len(classes) else 0.8
    sizes = [len(part) for part in np.array_split(range(100 * copies), pools)]
    teams = [mcq_gym.Pool(f"pool-{k}", sizes[k], speeds[k]) for k in range(pools)]
    return mcq_gym.Scenario(classes=classes, pools=teams)


def with_pools(pools: int, skills: int, size: float) -> Sides:
    scenario = department_in_pools(pools, skills)
    span = 5000 * size * len(SCENARIO.classes) / len(scenario.classes)
    return Sides(engine_rate(scenario, 10, span), engine_rate(SCENARIO, 10, 5000 * size))


def with_preemption(size: float) -> Sides:
    sides = ("bank-teams-preemptive", "fastest"), ("bank-teams", "gcmu")
    return Sides(*(engine_rate(mcq_gym.load_scenario(s), 2, 100 * size, rule) for s, rule in sides))


def forks(size: float) -> Sides:
    env, count = gymnasium.make(V1), max(int(1000 * size), 1)
    env.reset(seed=0)
    env.unwrapped.fork(0)  # loads its compiled code
    steps = single_steps(V1, V1, size / 3).ours

    def microseconds(_: int) -> float:
        began = time.thread_time()
        for seed in range(count):
            env.unwrapped.fork(seed)
        return (time.thread_time() - began) / count * 1e6

    return Sides(microseconds, lambda turn: 1e6 / steps(turn))


def shipped_network(size: float) -> Sides:
    return Sides(*(engine_rate(SCENARIO, 10, 5000 * size, each) for each in ("learned", "hybrid")))


def _benchmark_rate(policy: object, size: float, scenario: mcq_gym.Scenario = SCENARIO) -> Measure:
    """At default settings, from the policy as the user gives it to the finished result."""
    settings = {} if size == 1 else {"runs": 2, "horizon": 20}

    def measure(turn: int) -> float:
        began = time.process_time()
        with warnings.catch_warnings(action="ignore"):  # the cost of a poor policy drifts
            result = mcq_gym.benchmark(
                scenario, [policy], seed=turn, jobs=1, progress=False, **settings
            )
        return result[0].events / (time.process_time() - began)

    return measure


def users_network(size: float) -> Sides:
    import torch
    from sb3_contrib import MaskablePPO

    torch.set_num_threads(1)
    model = MaskablePPO("MlpPolicy", mcq_gym.make_sb3_vec_env(SCENARIO, 1), seed=0, device="cpu")
    return Sides(_benchmark_rate(model, size), _benchmark_rate("hybrid", size))


def users_function(size: float) -> Sides:
    def longest(observations: np.ndarray, masks: np.ndarray) -> np.ndarray:
        return np.where(masks, observations[:, :5], -np.inf).argmax(axis=1)

    agent = mcq_gym.make_agent(longest, SCENARIO, batched=True, version=0)
    return Sides(_benchmark_rate(agent, size), _benchmark_rate("hybrid", size))


def priority_steps(size: float) -> Sides:
    """Whole episodes with their resets, under the action of the rule that `benchmark` runs."""
    envs = gymnasium.make_vec("mcq_gym/BankTeams-v1", 16, control="priority")
    envs.horizon *= size
    actions = np.tile(mcq_gym.make_agent("cmu-theta", envs).action, (envs.num_envs, 1))

    def measure(turn: int) -> float:
        began = time.process_time()
        envs.reset(seed=turn * envs.num_envs)
        while not envs.step(actions)[3].any():
            pass
        seconds = time.process_time() - began
        return envs._episodes.simulation.totals().events.sum() / seconds

    return Sides(measure, _benchmark_rate("cmu-theta", size, envs.scenario))


def two_cores(size: float) -> Sides:
    def rate(jobs: int, turn: int) -> float:
        began = time.perf_counter()
        settings = {"runs": 32, "horizon": 1000 * size, "seed": turn, "jobs": jobs}
        result = mcq_gym.benchmark(SCENARIO, [HYBRID], progress=False, **settings)
        return result[0].events / (time.perf_counter() - began)

    return Sides(partial(rate, 2), partial(rate, 1))


def at_scale(size: float) -> Sides:
    large = engine_rate(SCENARIO.scaled(100), 10, 50 * size)
    plain = engine_rate(SCENARIO, 10, 5000 * size)
    return Sides(lambda turn: 1e9 / large(turn), lambda turn: 1e9 / plain(turn))


def probe(*arguments: object) -> Measure:
    command = [sys.executable, Path(__file__).with_name("probes.py"), *map(str, arguments)]
    return lambda _: float(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)


def longer_horizon(servers: int, policy: str, size: float) -> Sides:
    horizons = 20_000 * size, 2000 * size
    return Sides(*(probe("benchmark_megabytes", time, servers, policy) for time in horizons))


def large_batch(size: float) -> Sides:
    return Sides(probe("batch_megabytes", 4096, int(2000 * size)))


def imports(_: float) -> Sides:
    return Sides(probe("import_seconds", "mcq_gym"), probe("import_seconds", "gymnasium"))


def training(size: float) -> Sides:
    steps = 0 if size == 1 else 2000
    return Sides(probe("train_seconds", steps), probe("ppo_seconds", steps or 100_000))


def first_bench(_: float) -> Sides:
    return Sides(probe("bench_seconds", "cold"), probe("bench_seconds", "warm"))
