"""What `benchmark` returns: the findings, and the ways to show and save them."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

from mcq_gym.comparison.lineup import entry_for
from mcq_gym.engine.simulation import TooManyWaiting
from mcq_gym.errors import InputError
from mcq_gym.files import PathLike, check_writable, write_text
from mcq_gym.measurement.findings import Findings, PolicyResult, Which
from mcq_gym.measurement.periods import PeriodCounts, count_by_period, sample_for
from mcq_gym.measurement.seeds import run_seeds
from mcq_gym.measurement.settings import expected_events
from mcq_gym.measurement.summary import score
from mcq_gym.measurement.workers import Workers
from mcq_gym.reporting import export, terminal

if TYPE_CHECKING:
    import pandas
    from matplotlib.figure import Figure

_MOST_EVENTS_FOR_A_PAGE = 1e9  # about a minute of one core
_CUSTOMERS_BY_PERIOD = 1e6


@dataclass(frozen=True, eq=False, repr=False)
class Benchmark(Findings):
    """Policies measured on the same customers. Print it, or index it by a policy's name or place.

    The attributes are those of `Findings`.
    """

    _jobs: int | None = None

    def to_dict(self) -> export.Row:
        """Everything as plain data, as `mcq-gym bench --json` prints it."""
        return export.document(self)

    def to_frame(self) -> "pandas.DataFrame":
        """A row for each policy."""
        import pandas

        return pandas.DataFrame(export.policy_rows(self))

    def to_class_frame(self) -> "pandas.DataFrame":
        """A row for each policy and class, with the policy's own figures repeated."""
        import pandas

        return pandas.DataFrame(export.class_rows(self))

    def to_csv(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write the rows of `to_class_frame`, with the format's version in a last column."""
        write_text(path, export.csv_text(self), overwrite=overwrite)

    def to_html(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write a report: one page that needs no other file and no network.

        It compares with first come, first served, which is simulated now if it was not run.
        """
        from mcq_gym.reporting.report import page

        check_writable(path, overwrite=overwrite)
        write_text(path, page(self, self._first_come(), self._by_period), overwrite=overwrite)

    def _first_come(self) -> PolicyResult | None:
        for policy in self:
            if "fcfs" in (policy.spec, *policy.aliases):
                return policy
        if expected_events(self.scenario, self.settings) > _MOST_EVENTS_FOR_A_PAGE:
            return None
        workers = Workers(self._jobs)
        entry = entry_for("fcfs", self.scenario, workers)
        return score([entry], self.settings, workers, self.fluid_cost, self.exact_cost)[0]

    def _by_period(self, spec: str) -> PeriodCounts | None:
        runs, window = sample_for(_CUSTOMERS_BY_PERIOD, self.scenario)
        if runs * window.events(self.scenario) > _MOST_EVENTS_FOR_A_PAGE / 10:
            return None
        workers, seeds = Workers(self._jobs), run_seeds(self.settings.seed, runs, "by period")
        agent = entry_for(spec, self.scenario, workers).agent
        try:
            return count_by_period(agent, seeds, window, workers)
        except TooManyWaiting:
            return None

    def plot_costs(self) -> "Figure":
        """Each policy's cost and interval, against J*."""
        from mcq_gym.reporting.plots import cost_figure

        return cost_figure(self)

    def plot_differences(self, other: Which | None = None) -> "Figure":
        """Each policy's paired difference in cost from `other`, by default `reference`."""
        from mcq_gym.reporting.plots import difference_figure

        baseline = self.reference if other is None else self[other]
        if baseline is None:
            raise InputError("none of the paper's rules was run. Name a policy to compare with.")
        return difference_figure(self, baseline, baseline.name)

    def plot_queues(self, policy: Which | None = None) -> "Figure":
        """Mean queues over time beside their fluid values, by default under the best policy."""
        from mcq_gym.reporting.plots import path_figure

        return path_figure(self, self.best if policy is None else self[policy], "queue")

    def plot_busy(self, policy: Which | None = None) -> "Figure":
        """Mean busy servers over time beside b*, by default under the best policy."""
        from mcq_gym.reporting.plots import path_figure

        return path_figure(self, self.best if policy is None else self[policy], "busy")

    def __repr__(self) -> str:
        return terminal.benchmark_text(self)

    def _repr_html_(self) -> str:
        from mcq_gym.reporting.markup import notebook_view

        return notebook_view(self)
