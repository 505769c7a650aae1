"""`mcq-gym bench`."""

import sys
import warnings
from pathlib import Path
from typing import Annotated

import typer
from typer import Option

from mcq_gym.cli.options import AsJson, CustomersSeed, Jobs, ReplaceFiles, ReportFile
from mcq_gym.errors import InputError, printable
from mcq_gym.files import check_writable


def bench_command(
    scenario: Annotated[
        str, typer.Argument(help="A built-in name or a TOML file.")
    ] = "emergency-department",
    policy: Annotated[
        list[str] | None,
        Option(
            metavar="NAME_OR_DIR",
            help="A policy from `mcq-gym list`. Repeat it for more. Default: all that apply.",
        ),
    ] = None,
    runs: Annotated[int | None, Option(metavar="N", help="Independent runs a policy.")] = None,
    horizon: Annotated[float | None, Option(metavar="T", help="When each run ends.")] = None,
    warmup: Annotated[float | None, Option(metavar="T", help="When measuring starts.")] = None,
    seed: CustomersSeed = 0,
    jobs: Jobs = None,
    scale: Annotated[
        float, Option(metavar="K", help="Multiply the servers and arrivals by K.")
    ] = 1.0,
    volume: Annotated[
        float, Option(metavar="K", help="Multiply the arrivals by K, and keep the servers.")
    ] = 1.0,
    target_wait: Annotated[
        float | None,
        Option(
            metavar="T",
            help="Show the service level, the share who start within T, for every class. T is in "
            "the scenario's unit of time.",
        ),
    ] = None,
    percentile: Annotated[
        list[float] | None,
        Option(
            metavar="P",
            help="Show this percentile of the wait. Repeat it for more. Default: 50, 90 and 95 "
            "with a target or a report.",
        ),
    ] = None,
    classes: Annotated[
        bool, Option("--classes", help="Show the classes under every policy, however many.")
    ] = False,
    report: ReportFile = None,
    csv: Annotated[
        Path | None, Option(metavar="FILE.csv", help="Write a row for each policy and class.")
    ] = None,
    force: ReplaceFiles = False,
    as_json: AsJson = False,
) -> None:
    """Simulate policies, and compare their costs, waits and service levels.

    Every policy meets the same customers. The number and length of the runs come from the
    scenario unless you give them.
    """
    from mcq_gym.model.scenario_file import load_scenario

    system = load_scenario(scenario).scaled(scale).with_volume(volume)
    for path in filter(None, (report, csv)):
        check_writable(path, overwrite=force)
    if report and csv and report.resolve() == csv.resolve():
        raise InputError(f"--report and --csv are both {printable(csv)}. Give each its own file.")

    from mcq_gym.cli.output import print_json
    from mcq_gym.comparison.benchmark import benchmark
    from mcq_gym.measurement.cautions import ScoreWarning
    from mcq_gym.measurement.drift import DriftWarning
    from mcq_gym.measurement.settings import USUAL_PERCENTILES
    from mcq_gym.reporting.terminal import benchmark_text

    with warnings.catch_warnings():
        for printed_below in (DriftWarning, ScoreWarning):
            warnings.simplefilter("ignore", printed_below)
        result = benchmark(
            system,
            policy or None,
            runs=runs,
            horizon=horizon,
            warmup=warmup,
            seed=seed,
            target_wait=target_wait,
            percentiles=percentile or (USUAL_PERCENTILES if report else None),
            jobs=jobs,
        )
    try:
        if as_json:
            print_json(result.to_dict())
            for warning in result.warnings:
                print(f"mcq-gym: warning: {warning}", file=sys.stderr)
        else:
            print(benchmark_text(result, every_class_table=classes), flush=True)
    finally:  # even if the output went to `head`, which has stopped reading
        for target, write in ((report, result.to_html), (csv, result.to_csv)):
            if target:
                write(target, overwrite=force)
                print(f"Wrote {printable(target)}", file=sys.stderr)
