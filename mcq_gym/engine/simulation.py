"""A batch of independent copies of a system. The rest of the package uses the engine through it."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mcq_gym.engine import entry, futures, memory, prediction, sampling, state
from mcq_gym.engine.actions import shares_of
from mcq_gym.engine.entry import ensure_compiled as ensure_compiled
from mcq_gym.engine.memory import TooManyWaiting as TooManyWaiting
from mcq_gym.engine.tables import ASK_THE_AGENT, CompiledRule
from mcq_gym.engine.totals import Totals as Totals
from mcq_gym.engine.totals import (
    latest_entries,
    present_of,
    skill_records,
    still_waiting,
    totals_of,
)
from mcq_gym.engine.views import Stored
from mcq_gym.errors import InputError
from mcq_gym.model.layout import Layout, States
from mcq_gym.model.priorities import reserves_of
from mcq_gym.model.scenario import Scenario
from mcq_gym.numeric import Flags, Floats, Indices, Seeds, Singles

# Compiled code ignores Ctrl-C, so it comes back to Python after this many moves.
_MOVES_PER_CALL = 2**20
_JOURNAL_LENGTH = 2**14
MAX_MOVES_PER_STEP = 2**28

_ASK = ASK_THE_AGENT.bundle.addresses

Copies = Indices | list[int] | None
"""The numbers of some copies, or `None` for all."""
Masks = NDArray[np.int8]
Customers = np.recarray[tuple[int], np.dtype[np.record]]


class Outcomes(NamedTuple):
    """By copy, what happened since it last stood still."""

    cost: Floats
    elapsed: Floats
    reward: Floats
    ended: Flags
    masked: Flags


class Credits(NamedTuple):
    """What a reward gets besides minus the cost."""

    abandonment: Floats  # by class, for each one
    service: Floats  # by skill, for each busy server and unit of time
    period: Floats  # by period of a schedule, for each unit of time


class Simulation:
    """Copies of one scenario. All state is plain arrays, so copying and pickling just work.

    When a call returns, each copy stands at a choice or at its `until`. What the methods return
    is the caller's to keep.

    Args:
        observe, version: The `Layout` of its observations and actions.
        journal: Whether to keep a record of each customer, for `customers`.
        waits: Whether to keep a histogram of the waits, for `wait_counts`.
        threads: How many share a call. It never changes the results.
    """

    def __init__(
        self,
        scenario: Scenario,
        copies: int = 1,
        *,
        observe: str = "full",
        version: int = 0,
        journal: bool = False,
        waits: bool = False,
        threads: int = 1,
    ) -> None:
        self.scenario, self.copies = scenario, copies
        self.layout, self.wait_unit = Layout(scenario, observe, version), scenario.time_scale
        self._budget = _JOURNAL_LENGTH if journal else _MOVES_PER_CALL
        self._journals: list[list[Stored]] = [[] for _ in range(copies if journal else 0)]
        self._threads = min(threads, copies)
        length = _JOURNAL_LENGTH * journal
        self._system = memory.new_system(self.layout, copies, length, counts_waits=waits)
        self._attach()
        self.reset(np.zeros(copies, np.uint64))

    def _attach(self) -> None:
        """What a copy or a pickle must find anew. These arrays never grow, so they never move."""
        self._run = ensure_compiled(self.scenario)
        self._batch_threads = None
        if self._threads > 1:
            from mcq_gym.engine.threads import BatchThreads  # it imports joblib, which is slow

            self._batch_threads = BatchThreads(self._run, self.copies, self._threads, self._budget)
        system = self._system
        self._clock, self._action, self._outcome = (
            system["clock"],
            system["action"],
            system["outcome"],
        )
        self._observation, self._mask = system["observation"], system["mask"]
        self._only_observation = self._observation[0]

    def __getstate__(self) -> dict[str, object]:
        views = ("_clock", "_action", "_outcome", "_observation", "_only_observation", "_mask")
        attached = ("_run", "_batch_threads", *views)
        return {name: value for name, value in self.__dict__.items() if name not in attached}

    def __setstate__(self, attributes: dict[str, object]) -> None:
        self.__dict__.update(attributes)
        self._attach()

    def duplicated(self, count: int = 1) -> "Simulation":
        """Exact duplicates of the first copy. It is far quicker than making a simulation."""
        other = Simulation.__new__(Simulation)
        other.__dict__ = self.__dict__ | {"copies": count, "_threads": 1}
        other._journals = [list(pages) for pages in self._journals[:1] * count]
        other._system = memory.duplicates_of(self._system, count)
        other._attach()
        return other

    def fork(self, seeds: Seeds) -> "Simulation":
        """A copy for each seed, with the present of the first and a new future: see `futures`."""
        other = self.duplicated(len(seeds))
        futures.redraw(other._system, seeds)
        return other

    def close(self) -> None:
        """End its threads. A later call starts them again."""
        if self._batch_threads:
            self._batch_threads.close()

    def reset(self, seeds: ArrayLike, copies: Copies = None) -> None:
        """Empty the given copies and put them at time 0, each with its seed."""
        rows, keys = np.arange(self.copies)[_rows(copies)], np.array(seeds, dtype=np.uint64)
        if keys.shape != rows.shape:
            raise InputError(f"{len(rows)} copies need as many seeds, got {keys.size}.")
        for name in memory.COUNTERS:
            self._system[name][rows] = 0
        for row in rows if self._journals else ():
            self._journals[row] = []
        entry.restart(self._system.addresses, rows, keys)

    def seed_sampling(self, seeds: Seeds) -> None:
        """Seed each copy's draws of a network's actions."""
        self._system["noise_stream"][:] = np.array(list(map(sampling.stream_of, seeds)), np.uint64)

    def set_reward(self, baseline: float, scale: float, credits: Credits | None = None) -> None:
        """From the next reset, reward = (baseline · elapsed + credits − cost) / scale."""
        setup = self._system["setup"]
        setup["baseline"], setup["reward_scale"], setup["credited"] = baseline, scale, bool(credits)
        if credits:
            by_end = np.cumsum(credits.period) * (self.scenario.period or 0)
            self._system["credits"][:] = np.r_[credits.abandonment, credits.service, 0, by_end]

    def run(
        self, until: ArrayLike, rule: CompiledRule = ASK_THE_AGENT, copies: Copies = None
    ) -> None:
        """Run to time `until` under `rule`. Without a rule, a copy stops at its next choice."""
        self._clock["until"][_rows(copies)] = until
        self._clock["status"][_rows(copies)] = state.RUNNING
        self.finish(rule, self._call(rule, act=False))

    def sustain(self, control: str, actions: Floats | None, until: ArrayLike) -> None:
        """Run to time `until` under each copy's action, as `actions.checked_box` gives it.

        `control` is "allocation" or "priority". With `None`, the last actions stay.
        """
        if control == "priority":
            self.prioritise(actions, until)
        else:
            self.follow(None if actions is None else shares_of(actions, self.scenario), until)

    def follow(self, shares: Floats | None, until: ArrayLike, copies: Copies = None) -> None:
        """Run to time `until`, starting the skill that is furthest below its share of its pool.

        With `None`, the last shares stay.
        """
        if shares is not None:
            self._system["shares"][_rows(copies)] = shares
        self.run(until, self._by_shares, copies)

    @cached_property
    def _by_shares(self) -> CompiledRule:
        return CompiledRule(state.BY_SHARES, self.scenario)

    def prioritise(
        self, priorities: Floats | None, until: ArrayLike, copies: Copies = None
    ) -> None:
        """Run to time `until`, each copy under its own priorities: see `model.priorities`.

        New ones take effect at once. With `None`, the last ones stay.
        """
        if priorities is not None:
            rows = _rows(copies)
            self._system["priorities"][rows] = priorities
            self._system["reserves"][rows] = reserves_of(priorities, self.scenario)
            self._clock["holding"][rows] = False
        self.run(until, self.by_priorities, copies)

    @cached_property
    def by_priorities(self) -> CompiledRule:
        return CompiledRule(state.BY_PRIORITIES, self.scenario)

    def step(self, actions: ArrayLike, copies: Copies = None) -> None:
        """Take these actions in these copies, and run every copy to its next choice.

        `copies` must include all that stand at a choice. The kernel trusts that each action is
        in the space: see `actions.checked_actions`.
        """
        self._action[_rows(copies)] = actions
        unfinished = self._call(ASK_THE_AGENT, act=True)
        if unfinished or self._journals:
            self.finish(ASK_THE_AGENT, unfinished)

    def step_alone(
        self, action: int
    ) -> tuple[Singles, Masks, tuple[float, float, float, bool, bool]]:
        """`step` for a lone copy, with its observation, its mask and its `Outcomes` as numbers."""
        self._action[0] = action
        unfinished = self._run(self._system.addresses, _ASK, 0, 1, self._budget, True)
        if unfinished or self._journals:
            self.finish(ASK_THE_AGENT, unfinished)
        return self._only_observation.copy(), self._mask.flatten(), self._outcome.item()

    @property
    def addresses(self) -> Indices:
        """Of its arrays, for the engine's own kernels. They change when the arrays grow."""
        return self._system.addresses

    def loop(self, rule: CompiledRule) -> entry.Run:
        """The compiled loop that runs this rule."""
        if self.scenario.preemption and rule.interrupts:
            return ensure_compiled(self.scenario, interrupting=True)
        return self._run

    def _call(self, rule: CompiledRule, *, act: bool) -> int:
        system, threads, run, held = self._system, self._batch_threads, self.loop(rule), rule.bundle
        if threads is None:
            return run(system.addresses, held.addresses, 0, self.copies, self._budget, act)
        return threads.step(system) if act else threads.call(run, system, held)

    def finish(self, rule: CompiledRule, unfinished: int) -> None:
        """Give the stopped copies what they ask for, and go on until all stand still."""
        moves, first_unfinished, status = 0, -1, self._clock["status"]
        while True:
            self._empty_journals()
            if not unfinished:
                return
            if (status == state.NEEDS_ROOM).any():
                self._system = memory.with_more_room(self._system, self.scenario)
            for row in np.flatnonzero(status == state.NEEDS_RULE_TABLE):
                busy = skill_records(self._system, self.scenario)["busy"][row].astype(np.intp)
                queue = self._system["classes"]["queue"][row]
                rule.cover(int(self._clock["period"][row]), busy, queue)
            if rule is ASK_THE_AGENT and (status == state.RUNNING).any():
                first = int(np.argmax(status == state.RUNNING))
                moves = moves + self._budget if first == first_unfinished else 0
                first_unfinished = first
                if moves > MAX_MOVES_PER_STEP:
                    raise InputError(
                        f"no choice arose in {MAX_MOVES_PER_STEP:,} events, so there is nothing to "
                        "schedule. Shorten the horizon, or raise the load."
                    )
            unfinished = self._call(rule, act=False)

    def _empty_journals(self) -> None:
        lengths = self._clock["journal_length"]
        for row, pages in enumerate(self._journals):
            if lengths[row]:
                pages.append(self._system["journal"][row, : lengths[row]].copy())
                lengths[row] = 0

    def observations(self, copies: Copies = None) -> Singles:
        return self._observation.copy() if copies is None else self._observation[copies]

    def masks(self, copies: Copies = None) -> Masks:
        """The allowed actions, or all of them where none is."""
        return self._mask.copy() if copies is None else self._mask[copies]

    def outcomes(self) -> Outcomes:
        return Outcomes(*[self._outcome[name].copy() for name in Outcomes._fields])

    def open_episode(self, until: ArrayLike | None, copies: Copies = None) -> None:
        """Clear the outcomes, and run to the first choice before `until`, if one is given.

        That stretch is reported with the next step's outcome.
        """
        rows, clock = _rows(copies), self._clock
        if until is not None:
            names = "reported_cost", "reported_time", "reported_credit"
            reported = {name: clock[name][rows].copy() for name in names}
            self.run(until, copies=copies)
            for name in names:
                clock[name][rows] = reported[name]
        self._outcome[rows] = 0

    def at_choice(self) -> Indices:
        """The numbers of the copies that wait for an action."""
        return (self._clock["status"] == state.AT_CHOICE).nonzero()[0]

    def times(self) -> Floats:
        return self._clock["now"].copy()

    def reported_times(self) -> Floats:
        """The time up to which outcomes have been reported. `open_episode` leaves it behind."""
        return self._clock["reported_time"].copy()

    def costs(self) -> Floats:
        """By copy, as reported since the reset. It is a quick `totals().cost`."""
        return self._clock["reported_cost"].copy()

    def queues(self) -> Indices:
        """As [copy, class]. It is `totals().queue`, without the work of the rest."""
        return self._system["classes"]["queue"].astype(np.int64)

    def present(self, copy: int) -> tuple[States, Indices]:
        """One copy's counts and waits, and its free servers by pool."""
        return present_of(self._system, self.scenario, copy)

    def totals(self) -> Totals:
        return totals_of(self._system, self.scenario)

    def wait_counts(self) -> Indices:
        """With `waits=True`: everyone who has stopped waiting, as [copy, class, bin]."""
        return self._system["wait_counts"].copy()

    def customers(self, copy: int = 0, *, waiting: bool = False, latest: bool = True) -> Customers:
        """With `journal=True`: everyone who has stopped waiting, as `state.JournalEntry` records.

        With `waiting`, those who have not follow, and their `left` is NaN. One who was
        interrupted has only their `latest` entry, or else one for each wait.
        """
        journal = np.concatenate([*self._journals[copy], still_waiting(self._system, copy)])
        if self.scenario.preemption and latest:
            journal = latest_entries(journal)
        return (journal if waiting else journal[~np.isnan(journal["left"])]).view(np.recarray)

    def choose(self, rule: CompiledRule, states: States, allowed: Flags) -> Indices:
        """The action of `rule` in each state, with `allowed` by skill. It spoils copy 0."""
        entry.ensure_chooser_compiled()
        queue, busy, period = (np.array(states[at], np.int64, order="C") for at in (0, 1, 3))
        chosen, done = np.zeros(len(queue), np.int64), 0
        waits, flags = np.array(states.wait, float, order="C"), np.array(allowed, bool, order="C")
        while True:
            held = rule.bundle
            rest = (
                queue[done:],
                busy[done:],
                waits[done:],
                period[done:],
                flags[done:],
                chosen[done:],
            )
            done += entry.choose_in_states(self._system.addresses, held.addresses, *rest)
            if done == len(chosen):
                return chosen
            rule.cover(int(period[done]), busy[done], queue[done])

    def choose_one(self, rule: CompiledRule, observation: Singles, mask: Masks | None) -> int:
        """`choose` for one observation of this layout, or −1 if that must be asked after all."""
        self._observation[0] = observation
        if mask is not None:
            self._mask.view(bool)[0] = mask
        return self._choose_one(self._system.addresses, rule.bundle.addresses, mask is not None)

    @cached_property
    def _choose_one(self) -> Callable[[Indices, Indices, bool], int]:
        prediction.ensure_compiled()
        return prediction.choose_for_observation


def _rows(copies: Copies) -> Indices | list[int] | slice:
    return slice(None) if copies is None else copies
