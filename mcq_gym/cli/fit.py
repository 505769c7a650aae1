"""`mcq-gym fit`: from a log of customers to a scenario file."""

import os
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Annotated

import typer
from typer.models import OptionInfo

from mcq_gym.errors import InputError, printable
from mcq_gym.files import check_writable
from mcq_gym.shell import shell_command


def _column(holding: str) -> OptionInfo:
    return typer.Option(metavar="NAME", help=f"The column with {holding}.")


def _outcome(meaning: str) -> OptionInfo:
    return typer.Option(
        metavar="WORD", help=f"An outcome {meaning}. May end in *, and be repeated."
    )


def _condition(effect: str) -> OptionInfo:
    return typer.Option(metavar="COLUMN=VALUE", help=f"{effect}. May end in *, and be repeated.")


def _unit(holding: str) -> OptionInfo:
    return typer.Option(metavar="UNIT", help=f"Of bare numbers in the column of {holding} alone.")


def fit_command(
    context: typer.Context,
    log: Annotated[Path, typer.Argument(help="A CSV, TSV, gzip or xlsx file: a row per customer.")],
    out: Annotated[Path, typer.Option(metavar="FILE.toml", help="The scenario file to write.")],
    servers: Annotated[
        int | None, typer.Option(metavar="N", help="The servers. By default they are estimated.")
    ] = None,
    roster: Annotated[
        str | None,
        typer.Option(
            metavar="FILE.csv",
            help="The servers by time of day: a file of times and counts, or 08:00=3,12:00=5.",
        ),
    ] = None,
    target_wait: Annotated[
        float | None,
        typer.Option(metavar="T", help="For the service level by hour that checks the fit."),
    ] = None,
    period: Annotated[
        int, typer.Option(metavar="MINUTES", help="How long each arrival rate holds.")
    ] = 60,
    one_rate: Annotated[bool, typer.Option("--one-rate", help="Ignore the time of day.")] = False,
    cycle: Annotated[
        str | None, typer.Option(help="day or week. By default a week if the weekend differs.")
    ] = None,
    unit: Annotated[
        str | None,
        typer.Option(help="Of bare numbers and the result: seconds, minutes, hours and so on."),
    ] = None,
    wait_unit: Annotated[str | None, _unit("waits")] = None,
    service_unit: Annotated[str | None, _unit("services")] = None,
    date_order: Annotated[
        str | None, typer.Option(help="For dates like 01/02/2024: dmy, mdy or ymd.")
    ] = None,
    timezone: Annotated[
        str | None, typer.Option(help="Convert times with an offset, as to Europe/Berlin.")
    ] = None,
    encoding: Annotated[
        str | None, typer.Option(help="Of a text file, such as cp1251. By default it is detected.")
    ] = None,
    patience: Annotated[
        str | None,
        typer.Option(
            metavar="MEAN", help="If leavers have no wait on record: a mean, or estimate."
        ),
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
    force: Annotated[bool, typer.Option("--force", help="Replace an existing file.")] = False,
    class_column: Annotated[str | None, _column("the class, or none")] = None,
    arrival_column: Annotated[str | None, _column("the time of arrival")] = None,
    date_column: Annotated[str | None, _column("the date, if the arrival lacks it")] = None,
    wait_column: Annotated[str | None, _column("the length of the wait")] = None,
    start_column: Annotated[str | None, _column("the time when service started")] = None,
    left_column: Annotated[str | None, _column("the time of abandoning")] = None,
    outcome_column: Annotated[str | None, _column("the outcome, or none")] = None,
    service_column: Annotated[str | None, _column("the length of the service")] = None,
    end_column: Annotated[str | None, _column("the time when the visit ended")] = None,
    pool_column: Annotated[str | None, _column("the team that served, or none")] = None,
    id_column: Annotated[str | None, _column("what the legs of one call share, or none")] = None,
    start_date_column: Annotated[str | None, _column("the date of the start")] = None,
    left_date_column: Annotated[str | None, _column("the date of abandoning")] = None,
    end_date_column: Annotated[str | None, _column("the date of the end")] = None,
    wrap_up_column: Annotated[str | None, _column("the work after the call, or none")] = None,
    served: Annotated[list[str] | None, _outcome("that means served")] = None,
    abandoned: Annotated[list[str] | None, _outcome("that means abandoned")] = None,
    ignore: Annotated[list[str] | None, _outcome("whose rows are dropped")] = None,
    keep: Annotated[list[str] | None, _condition("Read only such rows")] = None,
    drop: Annotated[list[str] | None, _condition("Leave such rows out")] = None,
) -> None:
    """Fit a scenario to a log of customers, and show how well it matches."""
    from mcq_gym.cli.output import print_json
    from mcq_gym.fitting.fit import fit
    from mcq_gym.fitting.reading.choices import OpenQuestion

    if os.path.exists(out) and os.path.exists(log) and out.samefile(log):
        raise InputError(f"--out {printable(out)} is the log itself. Choose another name.")
    if roster and os.path.exists(out) and os.path.exists(roster) and out.samefile(roster):
        raise InputError(f"--out {printable(out)} is the roster itself. Choose another name.")
    check_writable(out, overwrite=force)
    columns = {
        "class": class_column,
        "arrival": arrival_column,
        "date": date_column,
        "wait": wait_column,
        "start": start_column,
        "left": left_column,
        "outcome": outcome_column,
        "service": service_column,
        "end": end_column,
        "pool": pool_column,
        "id": id_column,
        "start-date": start_date_column,
        "left-date": left_date_column,
        "end-date": end_date_column,
        "wrap-up": wrap_up_column,
    }
    try:
        result = fit(
            log,
            servers=servers,
            columns={role: name for role, name in columns.items() if name is not None},
            served=served or (),
            abandoned=abandoned or (),
            ignore=ignore or (),
            unit=unit,
            date_order=date_order,
            timezone=timezone,
            period=period,
            one_rate=one_rate,
            cycle=cycle,
            keep=keep or (),
            drop=drop or (),
            wait_unit=wait_unit,
            service_unit=service_unit,
            patience=patience,
            encoding=encoding,
            roster=roster,
            target_wait=target_wait,
        )
    except OpenQuestion as error:
        if not error.flags:
            raise
        command = _command(context, error.flags)
        raise InputError(
            f"{error}\nThe likeliest reading was tried, and fits. To take it, run:\n  {command}"
        ) from None
    result.save(out, overwrite=force)
    if as_json:
        if result.warning:
            print(f"mcq-gym: warning: {result.warning}", file=sys.stderr)
        print_json(result.to_dict())
        return
    print(result)
    print(f"\nWrote {printable(out)}. Its costs are defaults: edit them, then compare policies:")
    print("  " + shell_command(["mcq-gym", "bench", out, "--report", "report.html"]))


def _command(context: typer.Context, more: Iterable[tuple[str, str]]) -> str:
    """The command that the user gave, with these flags too."""
    flags: dict[str, list[object]] = {}
    repeatable = set()
    for parameter in context.command.params:
        value, flag = context.params.get(parameter.name or ""), parameter.opts[0]
        if parameter.multiple:
            repeatable.add(flag)
        if flag.startswith("--") and value not in (None, (), parameter.default):
            flags[flag] = list(value or ()) if parameter.multiple else [value]
    for name, value in more:
        flag = f"--{name}"
        flags[flag] = [*flags.get(flag, []), value] if flag in repeatable else [value]
    words = ["mcq-gym", "fit", context.params["log"]]
    for flag, values in flags.items():
        for value in values:
            words += [flag] if value is True else [flag, value]
    return shell_command(words)
