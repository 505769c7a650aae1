"""Spreading tasks over threads, processes or a cluster."""

import pickle
import sys
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, Executor, ThreadPoolExecutor, as_completed
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Generic, Literal, TypeVar

import cloudpickle  # type: ignore[import-untyped]
import joblib
from joblib.parallel import ThreadingBackend, get_active_backend

from mcq_gym.errors import InputError, shown, whole_number

MAX_JOBS = 4096

# Work is counted in compiled events, of which a core does some 20 million a second.
_WORTH_A_BAR = 4e7
_THREAD_LIMITS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")

Result = TypeVar("Result")
Report = Callable[[float], None]
Place = Literal["here", "threads", "processes"]


def ignore(_: float) -> None:
    """A `Report` that does nothing."""


class WorkItem(Generic[Result]):
    """A piece of work. Only in this process does it move the progress bar, and can it be stopped.

    `function` takes a `Report`, and tells it now and then what share of `work` is done.
    """

    def __init__(self, function: Callable[[Report], Result], work: float) -> None:
        self._function, self._work, self._done = function, work, 0.0
        self.advance: Report = ignore
        self.stopped = False

    def __call__(self) -> Result:
        return self._function(self.report)

    def __reduce__(self) -> tuple[Callable[[bytes], object], tuple[bytes]]:
        # Standard executors use plain pickle, which refuses a lambda.
        return pickle.loads, (cloudpickle.dumps(partial(self._function, ignore)),)

    def report(self, done: float) -> None:
        if self.stopped:
            raise CancelledError
        self.advance((done - self._done) * self._work)
        self._done = done


@dataclass(frozen=True)
class Workers:
    """Where simulations run. It never changes a result, and holds no thread between calls.

    Args:
        jobs: How many cores to use. By default, all that this process may use.
        executor: Does the work in place of this machine's cores. Without one, a back end that
            the user chose with `joblib.parallel_config` does.
        progress: Whether long work shows a bar in a terminal.
    """

    jobs: int | None = None
    executor: Executor | None = None
    progress: bool = False
    _advance: Report = field(default=ignore, repr=False)

    def __post_init__(self) -> None:
        if self.jobs is not None and self.jobs != -1:
            whole_number("jobs", self.jobs, at_least=1, at_most=MAX_JOBS)
        if self.executor is not None and not hasattr(self.executor, "submit"):
            raise InputError(
                f"executor must be a concurrent.futures.Executor, got {shown(self.executor)}."
            )

    @property
    def cores(self) -> int:
        """`jobs`, or else what the processor affinity and the container's limits allow."""
        wanted = self._jobs_wanted
        return wanted if wanted > 0 else max(int(joblib.cpu_count()) + 1 + wanted, 1)

    @property
    def _jobs_wanted(self) -> int:
        """As joblib counts them: -1 is every core, and -2 all but one."""
        return int(self.jobs or get_active_backend()[1] or -1)

    @contextmanager
    def showing(self, label: str, events: float) -> Iterator["Workers"]:
        """These workers, with one bar on standard error for all that they do inside the block."""
        if not (self.progress and events >= _WORTH_A_BAR and sys.stderr and sys.stderr.isatty()):
            yield replace(self, progress=False)
            return
        from rich.console import Console
        from rich.progress import Progress, TimeElapsedColumn

        with Progress(
            *Progress.get_default_columns(),
            "left,",
            TimeElapsedColumn(),
            "gone",
            console=Console(stderr=True),
            transient=True,
            redirect_stdout=False,
        ) as bar:
            advance = partial(bar.advance, bar.add_task(label, total=events))
            yield replace(self, progress=False, _advance=advance)

    def run(self, tasks: Sequence[WorkItem[Result]], place: Place) -> list[Result]:
        """The tasks' results, in order. An error or Ctrl-C stops those that are still at work.

        `place` is what suits the tasks on this machine, unless the user has chosen another.
        """
        for task in tasks:
            task.advance = self._advance
        if self.executor is not None:
            return _submitted(tasks, self.executor)
        if not isinstance(get_active_backend(prefer="threads")[0], ThreadingBackend):
            return _through_joblib(tasks, self._jobs_wanted)
        count = 1 if place == "here" or len(tasks) < 2 else min(self.cores, len(tasks))
        if count == 1:
            return [task() for task in tasks]
        with _processes(count) if place == "processes" else ThreadPoolExecutor(count) as pool:
            return _submitted(tasks, pool)


def can_travel(value: object) -> bool:
    """Whether it can be sent to another process."""
    try:
        cloudpickle.dumps(value)
    except Exception:  # a user's policy may hold anything, such as a lock or an open file
        return False
    return True


@contextmanager
def _processes(count: int) -> Iterator[Executor]:
    """Loky's, which unlike the standard pool do not run the user's script again."""
    from joblib.externals.loky import ProcessPoolExecutor

    pool = ProcessPoolExecutor(count, env=dict.fromkeys(_THREAD_LIMITS, "1"))
    try:
        yield pool
    finally:
        pool.shutdown(kill_workers=True)


def _submitted(tasks: Sequence[WorkItem[Result]], executor: Executor) -> list[Result]:
    futures = {}
    try:
        for task in tasks:
            futures[executor.submit(task)] = task
        for future in as_completed(futures):
            future.result()
            futures[future].report(1.0)
        return [future.result() for future in futures]
    finally:
        for future, task in futures.items():
            task.stopped = True
            future.cancel()


def _through_joblib(tasks: Sequence[WorkItem[Result]], jobs: int) -> list[Result]:
    streams = get_active_backend()[0].supports_return_generator  # not every back end can
    parallel = joblib.Parallel(jobs, return_as="generator" if streams else "list")
    results = []
    try:
        for task, result in zip(tasks, parallel(joblib.delayed(t)() for t in tasks), strict=True):
            results.append(result)
            task.report(1.0)
        return results
    finally:
        for task in tasks:
            task.stopped = True
