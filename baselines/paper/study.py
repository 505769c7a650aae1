"""What the studies share: their options, and how they write tables and pictures."""

import argparse
from collections.abc import Iterable, Sequence
from pathlib import Path

from matplotlib.figure import Figure

from mcq_gym.errors import InputError
from mcq_gym.files import atomic_path, check_writable


def read_options(
    description: str | None, picture: str | None = None, *, keeps_models: bool = False
) -> argparse.Namespace:
    """The command line. A study that draws gives the default name of its `picture`."""
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--quick", action="store_true", help="a rough result in a few seconds")
    if picture:
        parser.add_argument("--out", type=Path, default=picture, help=f"default: {picture}")
        parser.add_argument("--force", action="store_true", help="replace an existing picture")
    if keeps_models:
        parser.add_argument(
            "--models",
            type=Path,
            metavar="FOLDER",
            help="keep trained models there, and reuse them",
        )
    options = parser.parse_args()
    if keeps_models and options.quick and options.models:
        parser.error("--quick hardly trains, so its models are not worth keeping.")
    if picture:
        if options.out.suffix.lower() not in (".png", ".svg", ".pdf"):
            parser.error("--out must end in .png, .svg or .pdf.")
        try:
            check_writable(options.out, overwrite=options.force)
        except InputError as error:
            parser.error(str(error))
    return options


def print_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """As Markdown, with columns that line up in a terminal too."""
    table = [header, *rows]
    widths = [max(3, *map(len, column)) for column in zip(*table, strict=True)]
    table.insert(1, ["-" * widths[0], *(":".rjust(width, "-") for width in widths[1:])])
    for first, *rest in table:
        print("|", " | ".join([first.ljust(widths[0]), *map(str.rjust, rest, widths[1:])]), "|")


def save(figure: Figure, options: argparse.Namespace) -> None:
    for axes in figure.axes:
        axes.spines[["top", "right"]].set_visible(False)
    with atomic_path(options.out, overwrite=options.force) as draft:
        figure.savefig(draft, dpi=110)
