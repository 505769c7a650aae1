"""Measure speed and memory beside SimPy, Ciw and CartPole, and print a Markdown table.

    python baselines/speed/compare.py [ROW ...] [--quick]

The two sides of a row take turns, and its ratio is the median over the turns. Rows on one core
count CPU time. The whole table takes about 90 seconds, and needs an otherwise idle machine.
"""

import argparse
import itertools
import math
import operator
import os
import platform
import subprocess
import sys
import time
from collections.abc import Callable
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import NamedTuple

import ciw_model
import gymnasium
import joblib
import numpy as np
import simpy_model
from department import LEVELS, Customers, Outcome, random_customers

import mcq_gym
from mcq_gym.engine.simulation import Simulation

SCENARIO = mcq_gym.load_scenario("emergency-department")
ENVIRONMENT = mcq_gym.ENVIRONMENT_IDS[SCENARIO.name]
HYBRID = mcq_gym.make_agent("hybrid", SCENARIO)

Peer = Callable[[list[Customers], float], Outcome]
Measure = Callable[[int], float]  # from the number of the turn to a figure


class Sides(NamedTuple):
    ours: Measure
    other: Measure | None = None


class Row(NamedTuple):
    title: str
    prepare: Callable[[float], Sides]  # takes the share of the full work to do
    unit: str  # a format for one figure
    turns: int
    target: tuple[str, float] | None


def check_agreement(name: str, peer: Peer, size: float) -> None:
    """Replay the engine's customers in the peer. The cost and the events must come out equal."""
    horizon = max(30 * size, 3)
    simulation = Simulation(SCENARIO, journal=True)
    HYBRID.drive(simulation, horizon)
    ours = simulation.totals()
    HYBRID.drive(simulation, horizon + 50)  # those still waiting enter the journal as they leave
    journal = np.sort(simulation.customers(), order="arrived")

    def replayed(kind: int) -> Customers:
        own = journal[journal.kind == kind]
        columns = np.diff(own.arrived, prepend=0), own.service, own.deadline - own.arrived
        return zip(*(column.tolist() for column in columns), strict=True)

    theirs = peer([replayed(kind) for kind in range(len(LEVELS))], horizon)
    verdict = (
        f"On the same {ours.events[0]:,} events, the cost is {ours.cost[0] / horizon:,.4f} here "
        f"and {theirs.cost / horizon:,.4f} in {name}."
    )
    if theirs.events != ours.events[0] or not math.isclose(theirs.cost, ours.cost[0], rel_tol=1e-9):
        sys.exit(f"{verdict} {name} had {theirs.events:,} events. They disagree.")
    print(verdict)


def engine_rate(scenario: mcq_gym.Scenario, warmup: float, span: float) -> Measure:
    agent, simulation = mcq_gym.make_agent("hybrid", scenario), Simulation(scenario)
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


def single_steps(size: float) -> Sides:
    def rate(name: str) -> Measure:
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

    return Sides(rate(ENVIRONMENT), rate("CartPole-v1"))


def vector_steps(size: float) -> Sides:
    def rate(name: str) -> Measure:
        envs = gymnasium.make_vec(name, 256, vectorization_mode="vector_entry_point")
        envs.reset(seed=0)
        shape = int(2000 * size), envs.num_envs
        actions = np.random.default_rng(0).integers(envs.single_action_space.n, size=shape)

        def measure(_: int) -> float:
            began = time.thread_time()
            for batch in actions:
                envs.step(batch)
            return actions.size / (time.thread_time() - began)

        return measure

    return Sides(rate(ENVIRONMENT), rate("CartPole-v1"))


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


_RATE, _MEMORY = "{:,.0f}/s", "{:,.0f} MB"
ROWS = {
    "simpy": Row(
        "Events under `hybrid`, against lean SimPy",
        partial(against_peer, "SimPy", simpy_model.simulate, 300),
        *(_RATE, 7, ("≥", 35)),
    ),
    "ciw": Row(
        "Events under `hybrid`, against Ciw",
        partial(against_peer, "Ciw", ciw_model.simulate, 50),
        *(_RATE, 5, ("≥", 550)),
    ),
    "step": Row("`gym.make` steps, against CartPole", single_steps, _RATE, 9, ("≥", 1.2)),
    "vector": Row(
        "`gym.make_vec` steps with 256 copies, against CartPole", vector_steps, _RATE, 9, ("≥", 0.5)
    ),
    "cores": Row("`benchmark` events on two cores, against one", two_cores, _RATE, 5, ("≥", 1.7)),
    "scale": Row("Time per event at 100× the size", at_scale, "{:,.0f} ns", 7, ("≤", 2.5)),
    "horizon": Row(
        "Peak memory at 10× the horizon",
        partial(longer_horizon, 100, "hybrid"),
        *(_MEMORY, 1, ("≤", 1.1)),
    ),
    "starved": Row(
        "Peak memory at 10× the horizon, with level 5 starved (80 servers, fixed order)",
        partial(longer_horizon, 80, "priority:level-3,level-4,level-5"),
        *(_MEMORY, 1, ("≤", 1.1)),
    ),
    "copies": Row("Peak memory with 4,096 copies", large_batch, _MEMORY, 1, ("≤", 400)),
    "import": Row("`import mcq_gym`, against `import gymnasium`", imports, "{:.3f} s", 7, None),
}


def table_line(row: Row, *, quick: bool) -> str:
    sides = [side for side in row.prepare(0.02 if quick else 1) if side]
    figures = np.array([[side(turn) for side in sides] for turn in range(quick or row.turns)])
    cells = [row.unit.format(figure) for figure in np.median(figures, axis=0)]
    if len(sides) == 1:
        result, unit = np.median(figures), row.unit
        cells += ["", ""]
    else:
        ratios, unit = figures[:, 0] / figures[:, 1], "{:g}×"
        result = np.median(ratios)
        middle, low, high = (f"{float(f'{x:.3g}'):,g}" for x in (result, min(ratios), max(ratios)))
        cells.append(f"{middle}×" + (f" ({low} to {high})" if len(ratios) > 1 else ""))
    target = ""
    if row.target and not quick:
        sign, goal = row.target
        met = (operator.ge if sign == "≥" else operator.le)(result, goal)
        target = f"{sign} {unit.format(goal)}, {'met' if met else '**not met**'}"
    return "| " + " | ".join([row.title, *cells, target]) + " |"


def hardware() -> str:
    details = Path("/proc/cpuinfo")
    lines = details.read_text().splitlines() if details.exists() else []
    names = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    processor = next(itertools.chain(names, [platform.processor() or platform.machine()]))
    libraries = ", ".join(f"{n} {version(n)}" for n in ("Numba", "Gymnasium", "SimPy", "Ciw"))
    return (
        f"{processor}, {joblib.cpu_count()} cores, {platform.system()}. "
        f"Python {platform.python_version()}, {libraries}."
    )


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("rows", nargs="*", metavar="ROW", help=f"any of {', '.join(ROWS)}")
    parser.add_argument("--quick", action="store_true", help="only check that the rows run")
    options = parser.parse_args()
    for name in set(options.rows) - set(ROWS):
        parser.error(f"unknown row {name!r}. Choose from {', '.join(ROWS)}.")
    # Idle BLAS threads spin, which the probes would count as CPU time.
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    Simulation(SCENARIO)  # compiles now, so that no probe does
    lines = []
    for name in options.rows or ROWS:
        print(f"measuring {name}...", file=sys.stderr)
        lines.append(table_line(ROWS[name], quick=options.quick))
    print("\n| What | Measured | Against | Ratio (range) | Target |\n|---|---:|---:|---:|---|")
    print(*lines, "", hardware(), sep="\n")
    if options.quick:
        print("This was a quick run on a fiftieth of the work, so its figures mean little.")


if __name__ == "__main__":
    main()
