"""The options that several commands share."""

from pathlib import Path
from typing import Annotated

from typer import Option

CustomersSeed = Annotated[int, Option(metavar="S", help="Chooses the customers.")]
Jobs = Annotated[int | None, Option(metavar="N", help="Cores to use. Default: all.")]
ReportFile = Annotated[Path | None, Option(metavar="FILE.html", help="Write a page for a manager.")]
ReplaceFiles = Annotated[bool, Option("--force", help="Replace those files if they exist.")]
AsJson = Annotated[bool, Option("--json", help="Print JSON alone.")]
