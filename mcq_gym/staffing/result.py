"""What `staff` returns: the servers, the figures that confirm them, and ways to save both."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

from mcq_gym.files import PathLike, check_writable, write_text
from mcq_gym.model.scenario_file import save_scenario
from mcq_gym.reporting.export import Row, rows_as_csv
from mcq_gym.reporting.text import paragraph, table_text
from mcq_gym.staffing import wording
from mcq_gym.staffing.plan import StaffingPlan

if TYPE_CHECKING:
    import pandas

FORMAT = 1


@dataclass(frozen=True, repr=False)
class Staffing(StaffingPlan):
    """The fewest servers that meet a target. Printing it gives what `mcq-gym staff` prints.

    The attributes are those of `StaffingPlan`.
    """

    @property
    def notes(self) -> list[str]:
        return wording.notes(self)

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write the staffed scenario's file."""
        save_scenario(self.scenario, path, overwrite=overwrite)

    def to_dict(self) -> Row:
        """What `mcq-gym staff --json` prints."""
        scenario = self.scenario
        return {
            "format": FORMAT,
            "scenario": scenario.name,
            "servers": self.servers,
            "pools": [
                {"name": pool.name, "servers": pool.servers, "skills": dict(pool.skills)}
                for pool in scenario.pools
            ],
            "period": scenario.period,
            "time_unit": scenario.time_unit,
            "target": vars(self.goal)
            | {"target_wait": {c.name: c.target_wait for c in scenario.classes}},
            "policy": self.policy,
            "spec": self.spec,
            "volume": self.volume,
            "seed": self.seed,
            "customers": self.customers,
            "overall": self.overall._asdict(),
            "given_overall": self.given_overall._asdict(),
            "classes": [{"name": name, **own._asdict()} for name, own in self.classes.items()],
            "periods": self._rows(),
            "notes": self.notes,
        }

    def _rows(self) -> list[Row]:
        rows = []
        for period, sizes in zip(self.periods, self.scenario.pool_sizes.tolist(), strict=True):
            row: Row = period._asdict()
            del row["figures"], row["given_figures"]
            row |= period.figures._asdict()
            row |= {f"given_{key}": value for key, value in period.given_figures._asdict().items()}
            pools = zip(self.scenario.pools, sizes, strict=False)
            rows.append(row | {f"servers:{pool.name}": count for pool, count in pools})
        return rows

    def to_frame(self) -> "pandas.DataFrame":
        """A row for each period."""
        import pandas

        return pandas.DataFrame(self._rows())

    def to_csv(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write the rows of `to_frame`, with the format's version in a last column."""
        rows = [row | {"format": FORMAT} for row in self._rows()]
        write_text(path, rows_as_csv(rows), overwrite=overwrite)

    def to_html(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write a page that needs no other file and no network."""
        from mcq_gym.staffing.page import page

        check_writable(path, overwrite=overwrite)
        write_text(path, page(self), overwrite=overwrite)

    def __repr__(self) -> str:
        parts = [
            paragraph(self.source) if self.source.startswith("Warning") else "",
            paragraph(" ".join([wording.headline(self) + ".", *wording.points(self)])),
            *map(table_text, wording.tables(self)),
            "\n".join(paragraph(note, "  ") for note in self.notes),
        ]
        return "\n\n".join(filter(None, parts))
