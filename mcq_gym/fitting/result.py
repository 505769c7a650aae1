"""What `fit` returns: the scenario, and how far to trust it."""

import io
import math
from dataclasses import dataclass
from typing import Any

from rich import box
from rich.console import Console, Group
from rich.table import Table
from rich.text import Text

from mcq_gym.errors import printable
from mcq_gym.files import PathLike, write_text
from mcq_gym.fitting.families import parameters
from mcq_gym.fitting.trial import Waiting
from mcq_gym.model.distributions import Distribution
from mcq_gym.model.scenario import Scenario
from mcq_gym.model.scenario_file import to_toml

FORMAT = 1


@dataclass(frozen=True)
class ClassFit:
    """One class in the log, and its waiting there beside that in the simulated scenario.

    `mean_service` is over positive service times, and NaN if there is none.
    """

    name: str
    arrivals: int
    abandoned: int
    mean_service: float
    observed: Waiting
    simulated: Waiting


@dataclass(frozen=True, repr=False)
class Fit:
    """A scenario fitted to a log. Printing it gives the tables that `mcq-gym fit` prints.

    Attributes:
        scenario: The fitted system, with default costs.
        classes: The log's figures for each class, in the scenario's order.
        unit: The unit of every time, or `None` if the log's numbers have no stated one.
        servers_estimated: Whether the servers come from the log and not from the user.
        open_hours: Such as "7:00 to 24:00", or `None` if the time of day was not used.
        columns: The column that was read for each role.
        dropped: The number of rows dropped for each reason.
        notes: What was assumed, or fell back on a simpler estimate.
    """

    scenario: Scenario
    classes: tuple[ClassFit, ...]
    unit: str | None
    servers_estimated: bool
    open_hours: str | None
    columns: dict[str, str]
    dropped: dict[str, int]
    notes: tuple[str, ...]

    @property
    def rows(self) -> int:
        """The rows in the log that are not empty, dropped ones included."""
        return sum(c.arrivals for c in self.classes) + sum(self.dropped.values())

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write the scenario's file, with the estimates and defaults marked in comments."""
        marks = {"holding_cost": "default", "abandon_penalty": "default"}
        if self.servers_estimated:
            marks["servers"] = "estimate, from overlapping services"
        lines = [
            f"# Fitted to a log. {self._timetable()}",
            "# A log has no costs, so edit the defaults. holding_cost is per waiting customer and",
            "# unit of time, and abandon_penalty is per customer who leaves.",
        ]
        for line in to_toml(self.scenario).split("\n"):
            mark = marks.get(line.partition(" = ")[0])
            lines.append(f"{line}  # {mark}" if mark else line)
        write_text(path, "\n".join(lines), overwrite=overwrite)

    def to_dict(self) -> dict[str, Any]:
        """What `mcq-gym fit --json` prints."""
        return {
            "format": FORMAT,
            "unit": self.unit,
            "rows": self.rows,
            "dropped": dict(self.dropped),
            "columns": dict(self.columns),
            "open_hours": self.open_hours,
            "period": self.scenario.period,
            "servers": self.scenario.servers,
            "servers_estimated": self.servers_estimated,
            "classes": [
                vars(c)
                | {
                    "arrival_rate": fitted.arrival_rate,
                    "service": {"dist": fitted.service.family} | parameters(fitted.service),
                    "patience": fitted.patience
                    and {"dist": fitted.patience.family} | parameters(fitted.patience),
                    "observed": c.observed._asdict(),
                    "simulated": c.simulated._asdict(),
                }
                for c, fitted in zip(self.classes, self.scenario.classes, strict=True)
            ],
            "notes": list(self.notes),
        }

    def _timetable(self) -> str:
        unit, period = self.unit or "the log's own unit", self.scenario.period
        rates = f"in periods of {period:g}" if period else "with one arrival rate for each class"
        hours = f"Open {self.open_hours}" if self.open_hours else "Steady"
        return f"Times are in {unit}. {hours}, {rates}."

    def _summary(self) -> list[str]:
        fewest, most = self.scenario.server_counts.min(), self.scenario.server_counts.max()
        servers = f"{most:,}" if fewest == most else f"{fewest:,} to {most:,}"
        source = "an estimate from overlapping services (--servers sets them)"
        return [
            "Columns: " + ", ".join(f"{role} = {name}" for role, name in self.columns.items()),
            f"Rows: {self.rows:,} read, {sum(self.dropped.values()):,} dropped",
            *(f"{count:>10,}  {reason}" for reason, count in self.dropped.items()),
            f"Servers: {servers}, {source if self.servers_estimated else 'as given'}",
            self._timetable(),
        ]

    def __rich__(self) -> Group:
        fits = _table("Arrivals", "Abandoned", "Service", "Patience")
        waiting = _table("Mean wait\nlog", "fit", "P(wait)\nlog", "fit", "P(abandon)\nlog", "fit")
        for c, fitted in zip(self.classes, self.scenario.classes, strict=True):
            name, pairs = Text(printable(c.name)), zip(c.observed, c.simulated, strict=True)
            counts = f"{c.arrivals:,}", f"{c.abandoned:,}"
            fits.add_row(name, *counts, _described(fitted.service), _described(fitted.patience))
            waits, *shares = pairs
            percents = (_figure(100 * share, "%") for pair in shares for share in pair)
            waiting.add_row(name, *map(_figure, waits), *percents)
        return Group(
            *(Text(printable(line)) for line in self._summary()),
            fits,
            Text("The log beside the fitted scenario, simulated first come, first served:"),
            waiting,
            *(Text(printable(note)) for note in self.notes),
        )

    def __repr__(self) -> str:
        text = io.StringIO()
        Console(file=text, width=80, color_system=None, force_jupyter=False).print(self)
        return text.getvalue().rstrip()


def _table(*headings: str) -> Table:
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False)
    table.add_column("Class", overflow="fold")
    for heading in headings:
        table.add_column(heading, justify="left" if heading in ("Service", "Patience") else "right")
    return table


def _described(distribution: Distribution | None) -> str:
    if distribution is None:
        return "never leaves"
    values = ", ".join(f"{name} {value:g}" for name, value in parameters(distribution).items())
    return f"{distribution.family}\n{values}"


def _figure(value: float, suffix: str = "") -> str:
    if math.isnan(value):
        return "-"
    return f"{value:,.1f}{suffix}" if suffix or value >= 10 else f"{value:.3g}"
