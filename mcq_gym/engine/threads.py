"""Threads that share the calls on one batch, each with a span of its copies.

Waking a thread takes about as long as a step of 256 copies. So after a step each helper stays in
compiled code for a moment, and watches for the next. The caller takes back any span that no helper
has begun by the time its own is done, so a step never waits for a thread that is asleep.
"""

import itertools
import os
from concurrent.futures import ThreadPoolExecutor, wait

import joblib
import numpy as np
from numba.core import config, types

from mcq_gym.engine.entry import Run
from mcq_gym.engine.intrinsics import call_at, shared_read, swap_if
from mcq_gym.engine.jit import address_of, entry_point, inlined, load
from mcq_gym.engine.tables import ASK_THE_AGENT
from mcq_gym.engine.views import Bundle
from mcq_gym.numeric import Indices

# A board has a row of these words for each span. Rows are too long to share a cache line.
_TURN, _WATCHED, _FIRST, _LAST, _UNFINISHED, _RUN, _BUDGET = range(7)
_ROW = 16
_IDLE, _POSTED, _TAKEN = range(3)
_LOOKS = 2**19  # some tenths of a millisecond, in which a quick agent has answered
_SLEEPING = 2**32  # added to a count of copies, to say that some helper needs waking

_ASK = ASK_THE_AGENT.bundle.addresses
_INTS = types.int64[::1]


@inlined
def _step_span(row: Indices, system: Indices, ask: Indices) -> int:
    return call_at(row[_RUN], (system, ask, row[_FIRST], row[_LAST], row[_BUDGET], True))


@entry_point
def _watch(row: Indices, system: Indices, ask: Indices) -> None:
    looks = 0
    while looks < _LOOKS and shared_read(row, _WATCHED):
        looks += 1
        if shared_read(row, _TURN) == _POSTED and swap_if(row, _TURN, _POSTED, _TAKEN):
            row[_UNFINISHED], looks = _step_span(row, system, ask), 0
            swap_if(row, _TURN, _TAKEN, _IDLE)
    swap_if(row, _WATCHED, 1, 0)


@entry_point
def _lead(board: Indices, system: Indices, ask: Indices) -> int:
    for start in range(_ROW, len(board), _ROW):
        swap_if(board, start + _TURN, _IDLE, _POSTED)
    unfinished = _step_span(board, system, ask)
    for start in range(_ROW, len(board), _ROW):
        row = board[start:]
        if swap_if(row, _TURN, _POSTED, _IDLE):
            unfinished += _step_span(row, system, ask)
        else:
            while shared_read(row, _TURN) == _TAKEN:
                pass
            unfinished += row[_UNFINISHED]
        unfinished |= _SLEEPING * (shared_read(row, _WATCHED) == 0)
    return unfinished


class BatchThreads:
    """Both calls return how many copies are unfinished."""

    def __init__(self, run: Run, copies: int, threads: int, budget: int) -> None:
        edges = np.linspace(0, copies, threads + 1).astype(int).tolist()
        self._run, self._spans, self._budget = run, list(itertools.pairwise(edges)), budget
        self._pools: dict[int, ThreadPoolExecutor] = {}
        # A watcher needs a core to itself, and has no way to pass on a failed check of bounds.
        self._can_watch = threads <= joblib.cpu_count() and not config.BOUNDSCHECK
        self._board = np.zeros(0, np.int64)
        self._watched: tuple[Bundle, int] | None = None

    @property
    def _pool(self) -> ThreadPoolExecutor:
        """Kept by process, because a forked child has none of its parent's threads."""
        if (process := os.getpid()) not in self._pools:
            self._pools[process] = ThreadPoolExecutor(len(self._spans) - 1, "mcq-gym")
        return self._pools[process]

    def call(self, run: Run, system: Bundle, rule: Bundle, *, act: bool = False) -> int:
        def work(span: tuple[int, int]) -> int:
            return run(system.addresses, rule.addresses, *span, self._budget, act)

        self._dismiss()
        others = [self._pool.submit(work, span) for span in self._spans[1:]]
        try:
            return work(self._spans[0]) + sum(other.result() for other in others)
        finally:
            wait(others)

    def step(self, system: Bundle) -> int:
        """Take the actions, and go on to the next choices."""
        if not self._can_watch:
            return self.call(self._run, system, ASK_THE_AGENT.bundle, act=True)
        if self._watched != (system, os.getpid()):
            self._new_board(system)
        sleeping, unfinished = divmod(_lead(self._board, system.addresses, _ASK), _SLEEPING)
        for row in self._board.reshape(-1, _ROW)[1:] if sleeping and not unfinished else ():
            if not row[_WATCHED]:
                row[_WATCHED] = 1
                self._pool.submit(_watch, row, system.addresses, _ASK)
        return unfinished

    def _new_board(self, system: Bundle) -> None:
        """Nothing is posted on the old one again, so no helper follows outdated addresses."""
        self._dismiss()
        load(_lead, _INTS, _INTS, _INTS)
        load(_watch, _INTS, _INTS, _INTS)
        rows = np.zeros((len(self._spans), _ROW), np.int64)
        rows[:, [_FIRST, _LAST]] = self._spans
        rows[:, [_RUN, _BUDGET]] = address_of(self._run), self._budget
        self._board = rows.ravel()
        self._watched = system, os.getpid()

    def _dismiss(self) -> None:
        self._board[_WATCHED::_ROW] = 0

    def close(self) -> None:
        """End the threads. A later call starts them again."""
        self._dismiss()
        if pool := self._pools.pop(os.getpid(), None):
            pool.shutdown()
