"""The `mcq-gym` command. Each subcommand imports its work when it runs, so help is quick."""

import sys
from typing import Annotated

import typer
from typer.core import TyperGroup

from mcq_gym.cli.bench import bench_command
from mcq_gym.cli.console import readable_output
from mcq_gym.cli.fit import fit_command
from mcq_gym.cli.listing import list_command
from mcq_gym.cli.records import records_command
from mcq_gym.cli.solve import solve_command
from mcq_gym.cli.staff import staff_command
from mcq_gym.cli.suite import suite_command
from mcq_gym.cli.train import train_command
from mcq_gym.errors import InputError
from mcq_gym.version import __version__


class _CutShort(Exception):
    """Carries an `EOFError` past Typer, which would take it for a user who left a prompt."""


class _Commands(TyperGroup):
    def invoke(self, ctx: typer.Context) -> object:  # type: ignore[override]
        try:
            return super().invoke(ctx)
        except EOFError as error:
            raise _CutShort from error


app = typer.Typer(
    cls=_Commands,
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
app.command("list")(list_command)
app.command("solve")(solve_command)
app.command("bench")(bench_command)
app.command("records")(records_command)
app.command("suite")(suite_command)
app.command("train")(train_command)
app.command("fit")(fit_command)
app.command("staff")(staff_command)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"mcq-gym {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Schedule a multiclass many-server queue with abandonment. Start with `mcq-gym bench`."""


def main() -> None:
    """Run the command.

    Bad input exits with status 2, and Ctrl-C with 130. Any other error is a fault in this package
    or in a user's own code, so it shows its traceback and exits with 1.
    """
    with readable_output():
        try:
            app(prog_name="mcq-gym")
        except InputError as error:
            print(f"mcq-gym: {error}", file=sys.stderr)
            sys.exit(2)
        except _CutShort as carrier:
            raise carrier.__cause__ or carrier from None
