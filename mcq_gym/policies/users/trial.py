"""A few short runs of the plain loop, against which each shortcut is checked."""

from collections import deque
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple, cast

import numpy as np

from mcq_gym.agents.base import Actions, Agent
from mcq_gym.agents.stepwise import StepwiseAgent
from mcq_gym.engine.simulation import Simulation
from mcq_gym.numeric import Flags, Floats, Indices, Singles
from mcq_gym.policies.users.agent import RunSetup
from mcq_gym.policies.users.loop import plain_loop
from mcq_gym.policies.users.memory import Snapshot
from mcq_gym.policies.users.protocol import Policy, row_of
from mcq_gym.policies.users.wrappers import EnvSample

_SEEDS = (0, 1, 2, 3)
# For each run. A prime, so that a counter which passes from run to run is seldom back in step.
_CHOICES = 47
_ROUNDING = 1e-5  # of a number from −1 to 1, which a batch may round in another way


class _Played(NamedTuple):
    """One run's actions, the time that it reached, and each queue's integral up to then."""

    actions: list[object]
    time: float
    queue_areas: Floats
    ran_out: bool


def _play(snapshot: Snapshot[RunSetup], seed: int) -> _Played:
    copy, actions = snapshot.fresh(seed), []
    with copy as own:
        assert own.env is not None
        own.env.shorten()
        loop = plain_loop(own, seed)
        for _ in range(_CHOICES):
            copy.hide_logs()  # each time, as an assignment puts a real value back
            actions.append(next(loop))
    queue = own.env.simulation
    return _Played(actions, queue.times()[0], queue.totals().queue_area[0], own.env.has_ended)


class Trial:
    """Plays the loop at once on a scratch copy, and raises whatever the policy raises.

    Attributes:
        met_choices: Whether the system offered enough of them to go by.
    """

    def __init__(self, setup: RunSetup) -> None:
        self._scratch = setup.scratch()
        with self._scratch as own:
            self._snapshot = own.snapshot()
            self._runs = [_play(self._snapshot, seed) for seed in _SEEDS]
        self.met_choices = not all(run.ran_out for run in self._runs)

    def _replays(self, snapshot: Snapshot[RunSetup]) -> bool:
        try:
            return same_answers(_play(snapshot, _SEEDS[0]).actions, self._runs[0].actions)
        except Exception:  # it did not fail the first time
            return False

    def repeats(self) -> bool:
        """Whether the first run makes the same choices again, twice, so `_CHOICES` apart."""
        with self._scratch:
            return self._replays(self._snapshot) and self._replays(self._snapshot)

    def needs_no_logs(self) -> bool:
        """Whether the choices are the same when what looks like a log cannot be read."""
        with self._scratch as own:
            snapshot = own._replace(copying="all but logs").snapshot()
            return not snapshot.logs or self._replays(snapshot)

    def agrees(self, agent: Agent, runs: int = len(_SEEDS)) -> bool:
        """Whether the agent takes the loop's actions, or inside the engine has the same queues."""
        played = self._runs[:runs]
        times = np.array([run.time for run in played])
        until = cast(float, times if agent.control == "dispatch" else times.max())  # on one clock
        try:
            simulation = agent.simulation(runs)
            agent.begin(simulation, np.array(_SEEDS[:runs], np.uint64))
            if isinstance(agent, StepwiseAgent):
                return _acts_alike(agent, simulation, until, played)
            agent.drive(simulation, until)
        except Exception:  # a policy may raise anything at a batch that it does not expect
            return False
        areas = [run.queue_areas for run in played]
        return np.allclose(simulation.totals().queue_area, areas, rtol=1e-9, atol=0)


def _acts_alike(
    agent: StepwiseAgent, simulation: Simulation, until: float, played: list[_Played]
) -> bool:
    """Along the loop's own runs, since rounding may swap two priorities and so part their ways."""
    to_come = [deque(run.actions) for run in played]
    own: list[object] = []
    loops: list[object] = []

    def as_in_the_loop(observations: Singles, masks: Flags, rows: Indices) -> Actions:
        actions = np.array(ask(observations, masks, rows))
        for place, row in enumerate(rows):
            if to_come[row]:
                own.append(actions[place].copy())
                loops.append(to_come[row].popleft())
                actions[place] = loops[-1]
        return actions

    with agent.asking(simulation) as ask:
        agent.drive_by(as_in_the_loop, simulation, until)
    return same_answers(own, loops)


def same_answers(some: object, others: object) -> bool:
    """But for rounding, which may differ even between an array and its copy."""
    with suppress(TypeError, ValueError):  # a wrapper may take actions of any form
        return np.allclose(some, others, rtol=0, atol=_ROUNDING)  # type: ignore[arg-type]
    return some == others


def answers(
    policy: Policy, sample: EnvSample, after_each: Callable[[], object] = lambda: None
) -> list[object] | None:
    """Its actions for the sample's rows in turn, as if they were a run, or `None` if it fails."""
    actions = []
    try:
        run = policy.started(0)
        for row, mask in enumerate(sample.masks.astype(np.int8)):
            observation = row_of(sample.observations, row)
            actions.append(np.asarray(run.act(observation, mask)).tolist())
            after_each()
    except Exception:  # the caller compares that with what a plain copy does
        return None
    return actions
