"""The `mcq-gym` command. Each subcommand imports its work when it runs, so help is quick."""

import io
import sys
from typing import Annotated

import typer

from mcq_gym import __version__
from mcq_gym.cli.bench import bench_command
from mcq_gym.cli.fit import fit_command
from mcq_gym.cli.listing import list_command
from mcq_gym.cli.solve import solve_command
from mcq_gym.cli.train import train_command
from mcq_gym.errors import InputError

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
app.command("list")(list_command)
app.command("solve")(solve_command)
app.command("bench")(bench_command)
app.command("train")(train_command)
app.command("fit")(fit_command)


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
    """Run the command. Bad input exits with status 2, and Ctrl-C with 130."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A class's name may hold letters that this terminal's encoding lacks.
        sys.stdout.reconfigure(errors="replace")
    try:
        app(prog_name="mcq-gym")
    except InputError as error:
        print(f"mcq-gym: {error}", file=sys.stderr)
        sys.exit(2)
