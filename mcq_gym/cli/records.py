"""`mcq-gym records`."""

import sys
from pathlib import Path
from typing import Annotated

import typer
from typer import Option

from mcq_gym.cli.options import CustomersSeed
from mcq_gym.errors import printable
from mcq_gym.files import check_writable


def records_command(
    scenario: Annotated[str, typer.Argument(help="A built-in name or a TOML file.")],
    out: Annotated[Path, Option(metavar="FILE.csv", help="Where to write.")] = Path("records.csv"),
    policy: Annotated[
        str, Option(metavar="NAME_OR_DIR", help="A policy from `mcq-gym list`.")
    ] = "fcfs",
    horizon: Annotated[
        float | None, Option(metavar="T", help="When the run ends. Default: as in bench.")
    ] = None,
    seed: CustomersSeed = 0,
    run: Annotated[int, Option(metavar="N", help="Which of bench's runs, from 0.")] = 0,
    force: Annotated[bool, Option("--force", help="Replace the file if it exists.")] = False,
) -> None:
    """Simulate one run, and write a row for each customer.

    The columns are class, arrival, wait, outcome, service and pool. `mcq-gym fit` reads the file
    as it is.
    """
    from mcq_gym.model.scenario_file import load_scenario

    system = load_scenario(scenario)
    check_writable(out, overwrite=force)

    from mcq_gym.comparison.records import records
    from mcq_gym.reporting.export import write_records

    frame = records(system, policy, horizon=horizon, seed=seed, run=run)
    write_records(frame, out, system.time_unit, overwrite=force)
    print(f"Wrote {len(frame):,} customers to {printable(out)}", file=sys.stderr)
