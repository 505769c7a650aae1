"""What `score_suite` returns."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

from mcq_gym.comparison.suite.tasks import TASKS, VERSION, TaskLengths
from mcq_gym.comparison.suite.tracks import OWN, TRACKS
from mcq_gym.errors import unknown
from mcq_gym.files import PathLike, strict_json, write_text
from mcq_gym.measurement.scores import EntryScore
from mcq_gym.reporting.suite import suite_text

if TYPE_CHECKING:
    import pandas
    from matplotlib.figure import Figure

FORMAT = 2


@dataclass(frozen=True, eq=False, repr=False)
class SuiteScores:
    """Entries scored on the suite. Print it, or index it by an entry's name or place.

    Attributes:
        track: "classic", "large", "unseen", or "own" for a user's scenarios.
        seed: That of fresh customers, or `None` for the track's own.
    """

    entries: tuple[EntryScore, ...]
    warnings: tuple[str, ...] = ()
    version: int = VERSION
    track: str = "classic"
    seed: int | None = None
    _lengths: Mapping[str, TaskLengths] | None = None

    @property
    def tasks(self) -> tuple[str, ...]:
        return tuple(self.entries[0].tasks)

    @property
    def complete(self) -> bool:
        """Whether every task of a track was scored. A score over fewer is not the track's."""
        return self.tasks == TRACKS.get(self.track)

    @property
    def _title(self) -> str:
        count = f"{len(self.tasks)} task{'s' * (len(self.tasks) > 1)}"
        fresh = "" if self.seed is None else f", seed {self.seed}"
        if self.track == OWN:
            return f"mcq-gym suite, your own scenarios{fresh}: {count}"
        scope = count if self.complete else f"only {count}, so not the suite's score"
        return f"mcq-gym suite {self.version}, track {self.track}{fresh}: {scope}"

    def __iter__(self) -> Iterator[EntryScore]:
        return iter(self.entries)

    def __len__(self) -> int:
        return len(self.entries)

    def __getitem__(self, which: str | int) -> EntryScore:
        if not isinstance(which, str):
            return self.entries[which]
        by_name = {entry.name: entry for entry in self}
        if which not in by_name:
            raise unknown("policy", which, by_name)
        return by_name[which]

    def to_dict(self) -> dict[str, object]:
        """Everything as plain data, as `mcq-gym suite --json` prints it."""
        lengths = self._lengths or TASKS
        return {
            "format": FORMAT,
            "suite_version": self.version,
            "track": self.track,
            "seed": self.seed,
            "average": self[0].average,
            "complete": self.complete,
            "tasks": [
                {
                    "name": name,
                    "runs": lengths[name].runs,
                    "warmup": lengths[name].window.warmup,
                    "horizon": lengths[name].window.horizon,
                    "reference": task.reference.policy,
                    "reference_cost": float(task.reference.costs.mean()),
                }
                for name, task in self[0].tasks.items()
            ],
            "policies": [
                {
                    "name": entry.name,
                    "score": entry.score,
                    "interval": list(entry.interval),
                    "mean": float(entry.scores.mean()),
                    "worst_task": entry.worst_task,
                    "worst_score": entry.tasks[entry.worst_task].score,
                    "seeds": len(entry.scores),
                    "training_events": entry.training_events,
                    "started_from": entry.started_from,
                    "observations": [given.to_dict() for given in entry.observations],
                    "tasks": {
                        name: {
                            "score": task.score,
                            "score_ci": task.score_ci,
                            "scores": task.scores.tolist(),
                            "costs": task.costs.mean(axis=1).tolist(),
                            "masked": task.masked,
                        }
                        for name, task in entry.tasks.items()
                    },
                }
                for entry in self
            ],
            "warnings": list(self.warnings),
        }

    def to_json(self, path: PathLike, *, overwrite: bool = False) -> None:
        write_text(path, strict_json(self.to_dict()) + "\n", overwrite=overwrite)

    def to_frame(self) -> "pandas.DataFrame":
        """A row for each entry, task and training seed."""
        import pandas

        return pandas.DataFrame(
            {"policy": entry.name, "task": name, "seed": seed, "cost": cost, "score": score}
            for entry in self
            for name, task in entry.tasks.items()
            for seed, (cost, score) in enumerate(zip(task.costs.mean(1), task.scores, strict=True))
        )

    def plot(self) -> "Figure":
        """Each entry's score and interval, over a dot for each task and training seed."""
        from mcq_gym.reporting.plots import score_figure

        rows = [(entry.name, entry.score, entry.interval, entry.scores) for entry in self]
        return score_figure(self._title, rows, self[0].average)

    def __repr__(self) -> str:
        return suite_text(self._title, self.entries, self.warnings)
