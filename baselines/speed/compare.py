"""Measure speed and memory beside SimPy, Ciw and CartPole, and print a Markdown table.

    python baselines/speed/compare.py [ROW ...] [--beside FOLDER] [--quick]

The two sides of a row take turns, and its ratio is the median over the turns. Rows on one core
count CPU time. The whole table takes three to six minutes, and needs an otherwise idle machine.
"""

import argparse
import itertools
import os
import platform
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import NamedTuple

import ciw_model
import joblib
import measures
import numpy as np
import simpy_model
from measures import V0, V1, Measure, Sides


class Row(NamedTuple):
    title: str
    prepare: Callable[[float], Sides]  # takes the share of the full work to do
    unit: str  # a format for one figure
    turns: int


_RATE, _MEMORY, _SECONDS = "{:,.0f}/s", "{:,.0f} MB", "{:.3g} s"
_QUICK = 0.02
ROWS = {
    "simpy": Row(
        "Events under `hybrid`, against lean SimPy",
        partial(measures.against_peer, "SimPy", simpy_model.simulate, 300),
        _RATE,
        7,
    ),
    "ciw": Row(
        "Events under `hybrid`, against Ciw",
        partial(measures.against_peer, "Ciw", ciw_model.simulate, 50),
        _RATE,
        5,
    ),
    "pools": Row(
        "Events with 3 pools and 8 skills, against one pool",
        partial(measures.with_pools, 3, 8),
        _RATE,
        5,
    ),
    "skills": Row(
        "Events with 15 pools and 100 skills, against one pool",
        partial(measures.with_pools, 15, 100),
        _RATE,
        5,
    ),
    "preemption": Row(
        "Events of `bank-teams-preemptive` under `fastest`, against `bank-teams` under `gcmu`",
        measures.with_preemption,
        _RATE,
        5,
    ),
    "learned": Row("Events under `learned`, against `hybrid`", measures.shipped_network, _RATE, 5),
    "scale": Row("Time per event at 100× the size", measures.at_scale, "{:,.0f} ns", 7),
    "step": Row(
        "`gym.make` steps of `-v0`, against CartPole",
        partial(measures.single_steps, V0, "CartPole-v1"),
        _RATE,
        9,
    ),
    "v1": Row(
        "`gym.make` steps of `-v1`, against `-v0`", partial(measures.single_steps, V1, V0), _RATE, 5
    ),
    "fork": Row("Time of a fork, against a step", measures.forks, "{:,.1f} µs", 5),
    "vector": Row(
        "`gym.make_vec` steps with 256 copies of `-v0`, against CartPole",
        partial(measures.vector_steps, 1),
        _RATE,
        9,
    ),
    "threads": Row("The same with `threads=2`", partial(measures.vector_steps, 2), _RATE, 9),
    "priority": Row(
        "Events of 16 copies of `bank-teams` under priorities, against the rule in `benchmark`",
        measures.priority_steps,
        _RATE,
        5,
    ),
    "cores": Row("`benchmark` events on two cores, against one", measures.two_cores, _RATE, 5),
    "network": Row(
        "`benchmark` events of a default MaskablePPO network, against `hybrid`",
        measures.users_network,
        _RATE,
        3,
    ),
    "function": Row(
        "`benchmark` events of a batched NumPy function, against `hybrid`",
        measures.users_function,
        _RATE,
        3,
    ),
    "train": Row(
        "CPU time of `train`, against 100,000 steps of default MaskablePPO",
        measures.training,
        _SECONDS,
        1,
    ),
    "compile": Row(
        "CPU time of the first `bench`, against a later one", measures.first_bench, _SECONDS, 1
    ),
    "import": Row("`import mcq_gym`, against `import gymnasium`", measures.imports, _SECONDS, 7),
    "horizon": Row(
        "Peak memory at 10× the horizon",
        partial(measures.longer_horizon, 100, "hybrid"),
        _MEMORY,
        1,
    ),
    "starved": Row(
        "Peak memory at 10× the horizon, with level 5 starved (80 servers, fixed order)",
        partial(measures.longer_horizon, 80, "priority:level-3,level-4,level-5"),
        _MEMORY,
        1,
    ),
    "copies": Row("Peak memory with 4,096 copies", measures.large_batch, _MEMORY, 1),
}


@contextmanager
def in_checkout(folder: Path | None, name: str, size: float) -> Iterator[Measure | None]:
    """Our side of a row, measured by a process that imports another checkout's package.

    It is `None` where that checkout cannot do what the row needs.
    """
    if folder is None:
        yield None
        return
    command = [sys.executable, __file__, name, "--serve", str(size)]
    env, pipe = os.environ | {"PYTHONPATH": str(folder.resolve())}, subprocess.PIPE
    with subprocess.Popen(command, env=env, stdin=pipe, stdout=pipe, text=True) as server:

        def measure(turn: int) -> float:
            print(turn, file=server.stdin, flush=True)
            return float(server.stdout.readline())

        yield measure if server.stdout.readline() else None


def serve(name: str, size: float) -> None:
    try:
        measure = ROWS[name].prepare(size).ours
    except Exception as error:
        sys.exit(f"the other checkout has no figure for {name}: {error}")
    print("ready", flush=True)
    for turn in sys.stdin:
        print(measure(int(turn)), flush=True)


def ratio(ours: list[float], other: list[float]) -> str:
    if not other:
        return ""
    ratios = np.divide(ours, other)
    figures = np.median(ratios), min(ratios), max(ratios)
    middle, low, high = (f"{float(f'{x:.3g}'):,g}" for x in figures)
    return f"{middle}×" + (f" ({low} to {high})" if len(ratios) > 1 else "")


def table_line(name: str, beside: Path | None, *, quick: bool) -> str:
    row, size = ROWS[name], _QUICK if quick else 1
    ours, other, earlier = figures = [], [], []
    with in_checkout(beside, name, size) as elsewhere:
        sides = *row.prepare(size), elsewhere
        for turn in range(1 if quick else row.turns):
            for side, own in zip(sides, figures, strict=True):
                if side:
                    own.append(side(turn))
    medians = (row.unit.format(np.median(own)) if own else "" for own in (ours, other))
    cells = [row.title, *medians, ratio(ours, other), *([ratio(ours, earlier)] if beside else [])]
    return "| " + " | ".join(cells) + " |"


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
    parser.add_argument(
        "--beside", type=Path, metavar="FOLDER", help="also take turns with another checkout"
    )
    parser.add_argument("--quick", action="store_true", help="only check that the rows run")
    parser.add_argument("--serve", type=float, help=argparse.SUPPRESS)
    options = parser.parse_args()
    for name in set(options.rows) - set(ROWS):
        parser.error(f"unknown row {name!r}. Choose from {', '.join(ROWS)}.")
    if options.beside and not (options.beside / "mcq_gym").is_dir():
        parser.error(f"{options.beside} is not a checkout: it has no mcq_gym folder.")
    # Idle BLAS threads spin, which the probes would count as CPU time.
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    measures.Simulation(measures.SCENARIO)  # compiles now, so that no probe does
    if options.serve:
        return serve(options.rows[0], options.serve)
    titles = [
        "Measured",
        "Against",
        "Ratio (range)",
        *["Over the other checkout"] * bool(options.beside),
    ]
    print(f"| What | {' | '.join(titles)} |\n|---|{'---:|' * len(titles)}")
    for name in options.rows or ROWS:
        print(table_line(name, options.beside, quick=options.quick), flush=True)
    print(f"\n{hardware()}")
    if options.quick:
        print("This was a quick run on a fiftieth of the work, so its figures mean little.")


if __name__ == "__main__":
    main()
