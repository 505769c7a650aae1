"""What `fit` returns: the scenario, and how far to trust it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from mcq_gym.files import PathLike, write_text
from mcq_gym.fitting.estimating.families import parameters
from mcq_gym.fitting.estimating.trial import HourFit, Waiting
from mcq_gym.model.scenario import Scenario
from mcq_gym.model.scenario_file import to_toml
from mcq_gym.numeric import Indices
from mcq_gym.reporting.text import (
    MISSING,
    Table,
    column,
    counted,
    figure,
    paragraph,
    percent,
    table_text,
)
from mcq_gym.reporting.units import timed

FORMAT = 2
_DOUBTFUL = "Warning: this scenario did not match the log that it was fitted to."

ServersFrom = Literal["given", "roster", "counted", "calibrated"]
_SOURCES: dict[ServersFrom, str] = {
    "given": "as given",
    "roster": "from the roster",
    "counted": "an estimate from overlapping services",
    "calibrated": "an estimate, calibrated by simulation to the log's mean wait",
}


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


def overall(classes: Sequence[ClassFit]) -> tuple[Waiting, Waiting]:
    """The waiting of all customers together, in the log and in the scenario."""
    values = np.array([(c.observed, c.simulated) for c in classes])
    # A class may be too rare to turn up in the simulation.
    weights = np.array([c.arrivals for c in classes])[:, None, None] * np.isfinite(values)
    means = (np.nan_to_num(values) * weights).sum(axis=0) / np.maximum(weights.sum(axis=0), 1)
    return Waiting(*means[0].tolist()), Waiting(*means[1].tolist())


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
        warning: Why not to rely on the fit, if it is far from the log or much was unreadable.
        servers_from: "given", "roster", "counted" from overlapping services, or "calibrated".
        delay: The mean of a wait that everyone had, such as ringing. The scenario leaves it out,
            and the simulated figures in `classes` and `by_hour` have it added back.
        target_wait: That of the service levels in `by_hour`.
        by_hour: The log's service level beside the scenario's, if it has a schedule.
    """

    scenario: Scenario
    classes: tuple[ClassFit, ...]
    unit: str | None
    servers_estimated: bool
    open_hours: str | None
    columns: dict[str, str]
    dropped: dict[str, int]
    notes: tuple[str, ...]
    warning: str | None = None
    servers_from: ServersFrom | None = None  # an earlier release's pickle has none
    delay: float = 0.0
    target_wait: float | None = None
    by_hour: tuple[HourFit, ...] = ()

    @property
    def _source(self) -> ServersFrom:
        return self.servers_from or ("counted" if self.servers_estimated else "given")

    @property
    def description(self) -> str:
        """How the scenario compares with its log. Its file keeps this, and reports show it."""
        observed, simulated = overall(self.classes)
        in_log, in_model, delay = (
            timed(self.scenario, figure(wait, digits=3))
            for wait in (observed.mean_wait, simulated.mean_wait, self.delay)
        )
        sentences = [
            _DOUBTFUL * bool(self.warning),
            f"Fitted to a log of {counted(sum(c.arrivals for c in self.classes), 'customer')}.",
            f"The mean wait was {in_log} in the log, and {in_model} in the model as fitted, "
            "first come, first served.",
            f"The share who left was {percent(observed.p_abandon)} in the log, and "
            f"{percent(simulated.p_abandon)} in the model.",
            f"Those figures include a delay of {delay} before the queue, which all others leave "
            "out." * bool(self.delay),
            f"The servers are {_SOURCES[self._source]}.",
            "Arrival rates, service times and patience are estimated from the log.",
        ]
        return " ".join(filter(None, sentences))

    @property
    def rows(self) -> int:
        """The rows in the log that are not empty, dropped ones included."""
        return sum(c.arrivals for c in self.classes) + sum(self.dropped.values())

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write the scenario's file, with the estimates and defaults marked in comments."""
        marks = {"holding_cost": "default", "abandon_penalty": "default"}
        if self.servers_estimated:
            marks["servers"] = _SOURCES[self._source]
        lines = [
            f"# Fitted to a log. {self._timetable()}",
            "# A log has no costs, so edit the defaults. holding_cost is per waiting customer and",
            "# unit of time, and abandon_penalty is per customer who leaves.",
        ]
        if self.warning:
            lines.insert(0, paragraph(f"# Warning: {self.warning}", "# "))
        for line in to_toml(self.scenario).split("\n"):
            mark = marks.get(line.partition(" = ")[0])
            lines.append(f"{line}  # {mark}" if mark else line)
        write_text(path, "\n".join(lines), overwrite=overwrite)

    def to_dict(self) -> dict[str, object]:
        """What `mcq-gym fit --json` prints."""
        totals = tuple(self.scenario.server_counts.tolist())
        return {
            "format": FORMAT,
            "warning": self.warning,
            "unit": self.unit,
            "rows": self.rows,
            "dropped": dict(self.dropped),
            "columns": dict(self.columns),
            "open_hours": self.open_hours,
            "period": self.scenario.period,
            "closes": self.scenario.closes,
            "starts_at": self.scenario.starts_at,
            "servers": totals if len(set(totals)) > 1 else totals[0],
            "servers_estimated": self.servers_estimated,
            "pools": [
                {"name": pool.name, "servers": pool.servers, "skills": dict(pool.skills)}
                for pool in self.scenario.pools
            ],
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
            "servers_from": self._source,
            "delay": self.delay,
            "target_wait": self.target_wait,
            "by_hour": [hour._asdict() for hour in self.by_hour],
        }

    def _timetable(self) -> str:
        unit, period = self.unit or "the log's own unit", self.scenario.period
        rates = f"in periods of {period:g}" if period else "with one arrival rate for each class"
        hours = f"Open {self.open_hours}" if self.open_hours else "Steady"
        ending = {None: "", True: " It closes.", False: " It never closes: the queue carries over."}
        return f"Times are in {unit}. {hours}, {rates}.{ending[self.scenario.closes]}"

    def _summary(self) -> list[str]:
        servers = _range_of(self.scenario.server_counts)
        hint = " (--servers or --roster sets them)" * self.servers_estimated
        return [
            "Columns: " + ", ".join(f"{role}={name}" for role, name in self.columns.items()),
            f"Rows: {self.rows:,} read, {sum(self.dropped.values()):,} dropped",
            *(f"{count:>10,}  {reason}" for reason, count in self.dropped.items()),
            f"Servers: {servers}, {_SOURCES[self._source]}{hint}",
            self._timetable(),
        ]

    def _fits(self) -> Table:
        rows = []
        for c, fitted in zip(self.classes, self.scenario.classes, strict=True):
            service, patience = fitted.service, fitted.patience
            leaving = ["never leaves", MISSING]
            if patience is not None:
                leaving = [patience.family, figure(float(patience.inverse_survival(0.5)))]
            counts = f"{c.arrivals:,}", f"{c.abandoned:,}"
            rows.append([c.name, *counts, service.family, figure(service.mean), *leaving])
        header = ["Class", "Arrivals", "Abandoned", "Service", "mean", "Patience", "median"]
        return Table(header, rows)

    def _skills(self) -> Table:
        sizes = map(_range_of, self.scenario.pool_sizes.T)
        rows = [
            [f"{pool.name}: {name}", servers, f"{speed:.2f}"]
            for pool, servers in zip(self.scenario.pools, sizes, strict=True)
            for name, speed in pool.skills.items()
        ]
        return Table(["Pool: class", "Pool's servers", "Speed"], rows)

    def _comparison(self) -> Table:
        names = [c.name for c in self.classes]
        values = np.array([(c.observed, c.simulated) for c in self.classes])
        if len(names) > 1:
            names, values = [*names, "(all)"], np.vstack([values, [overall(self.classes)]])
        waits = column(values[:, :, 0].ravel().tolist(), digits=3)
        rows = [
            [name, *waits[2 * row : 2 * row + 2], *map(percent, values[row, :, 1:].T.ravel())]
            for row, name in enumerate(names)
        ]
        header = ["Class", "Mean wait: log", "fit", "P(wait): log", "fit", "P(abandon): log", "fit"]
        return Table(header, rows)

    def _hours(self) -> str:
        rows = [
            [h.start, f"{h.arrivals:,}", percent(h.observed), percent(h.simulated)]
            for h in self.by_hour
        ]
        target = timed(self.scenario, f"{self.target_wait or 0:,.6g}")
        table = table_text(Table(["From", "Arrivals", "Service level: log", "fit"], rows))
        return f"The share who started within {target} (--target-wait), by time of day:\n\n{table}"

    def __repr__(self) -> str:
        parts = [
            self.warning and paragraph(f"Warning: {self.warning}"),
            "\n".join(paragraph(line, "  ") for line in self._summary()),
            table_text(self._fits()),
            table_text(self._skills()) if self.scenario.pools else None,
            "The log beside the fitted scenario, simulated first come, first served:",
            table_text(self._comparison()),
            self._hours() if self.by_hour else None,
            "\n".join(paragraph(note, "  ") for note in self.notes),
        ]
        return "\n\n".join(filter(None, parts))


def _range_of(counts: Indices) -> str:
    fewest, most = counts.min(), counts.max()
    return f"{most:,}" if fewest == most else f"{fewest:,} to {most:,}"
