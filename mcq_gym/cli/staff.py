"""`mcq-gym staff`."""

import sys
from pathlib import Path
from typing import Annotated

import typer
from typer import Option

from mcq_gym.cli.options import AsJson, CustomersSeed, Jobs, ReplaceFiles, ReportFile
from mcq_gym.errors import InputError, printable
from mcq_gym.files import check_writable


def staff_command(
    scenario: Annotated[str, typer.Argument(help="A built-in name or a TOML file.")],
    service_level: Annotated[
        float | None,
        Option(metavar="SHARE", help="Who must start within the target wait, such as 0.8."),
    ] = None,
    target_wait: Annotated[
        float | None,
        Option(metavar="T", help="In the scenario's unit of time. Default: each class's own."),
    ] = None,
    max_abandon: Annotated[
        float | None, Option(metavar="SHARE", help="The most who may leave, such as 0.05.")
    ] = None,
    each_class: Annotated[
        bool, Option("--each-class", help="Meet the target in every class, not only overall.")
    ] = False,
    policy: Annotated[
        str, Option(metavar="NAME", help="A rule from `mcq-gym list`, or tuned.")
    ] = "fcfs",
    volume: Annotated[float, Option(metavar="K", help="Multiply the arrivals by K.")] = 1.0,
    seed: CustomersSeed = 0,
    jobs: Jobs = None,
    out: Annotated[
        Path | None, Option(metavar="FILE.toml", help="Write the staffed scenario.")
    ] = None,
    report: ReportFile = None,
    csv: Annotated[
        Path | None, Option(metavar="FILE.csv", help="Write a row for each period.")
    ] = None,
    force: ReplaceFiles = False,
    as_json: AsJson = False,
) -> None:
    """Find the fewest servers in each period that meet a target.

    It starts from Erlang's formulas, searches by simulation, and confirms on new customers.
    """
    paths = [path for path in (out, report, csv) if path]
    for path in paths:
        check_writable(path, overwrite=force)
    if len({path.resolve() for path in paths}) < len(paths):
        raise InputError("--out, --report and --csv each need a file of their own.")

    from mcq_gym.cli.output import print_json
    from mcq_gym.staffing.staff import staff

    result = staff(
        scenario,
        service_level=service_level,
        target_wait=target_wait,
        max_abandon=max_abandon,
        each_class=each_class,
        policy=policy,
        volume=volume,
        seed=seed,
        jobs=jobs,
    )
    try:
        if as_json:
            print_json(result.to_dict())
        else:
            print(result, flush=True)
    finally:  # even if the output went to `head`, which has stopped reading
        for target, write in ((out, result.save), (report, result.to_html), (csv, result.to_csv)):
            if target:
                write(target, overwrite=force)
                print(f"Wrote {printable(target)}", file=sys.stderr)
