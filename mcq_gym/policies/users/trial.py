"""A few short runs of the plain loop, against which each shortcut is checked."""

import itertools
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import NamedTuple, cast

import numpy as np

from mcq_gym.agents.base import Agent
from mcq_gym.agents.priority_network import PriorityNetworkAgent
from mcq_gym.engine.actions import checked_box
from mcq_gym.engine.simulation import Masks
from mcq_gym.numeric import Floats
from mcq_gym.policies.users.agent import RunSetup, UsersAgent
from mcq_gym.policies.users.loop import plain_loop
from mcq_gym.policies.users.memory import RunCopy
from mcq_gym.policies.users.protocol import Observation, Policy, row_of
from mcq_gym.policies.users.wrappers import EnvSample, RunEnvironment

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


class Trial:
    """Plays the loop at once, and raises whatever the policy raises.

    Attributes:
        repeats: Whether the first run, played again, made the same choices.
        met_choices: Whether the system offered enough of them to go by.
    """

    def __init__(self, setup: RunSetup) -> None:
        self._setup, snapshot = setup, setup.snapshot()
        seeds = (_SEEDS[0], *_SEEDS, _SEEDS[0])
        first, *self._runs, last = (self._play(snapshot.fresh(seed), seed) for seed in seeds)
        self.repeats = _alike(first.actions, self._runs[0].actions) and self._is_first(last)
        self.met_choices = not all(run.ran_out for run in self._runs)

    def _play(self, own: RunCopy[tuple[Policy, RunEnvironment | None]], seed: int) -> _Played:
        frozen = self._setup.prepare.frozen()

        def prepare(observation: Observation, mask: Masks) -> Observation:
            own.hide_logs()  # before every choice, as an assignment puts a real value back
            return frozen(observation, mask)

        with own as (policy, env):
            assert env is not None
            env.shorten()
            actions = list(itertools.islice(plain_loop(policy, env, prepare, seed), _CHOICES))
        queue = env.simulation
        return _Played(actions, queue.times()[0], queue.totals().queue_area[0], env.has_ended)

    def _is_first(self, run: _Played) -> bool:
        return _alike(run.actions, self._runs[0].actions)

    def needs_no_logs(self) -> bool:
        """Whether the choices are the same when what looks like a log cannot be read."""
        snapshot = self._setup._replace(copying="all but logs").snapshot()
        try:
            hidden = snapshot.fresh(_SEEDS[0], hiding_logs=True)
            return not snapshot.logs or self._is_first(self._play(hidden, _SEEDS[0]))
        except Exception:  # it tried to read one
            return False

    def agrees(self, agent: Agent, runs: int = len(_SEEDS)) -> bool:
        """Whether the agent takes the loop's actions, or inside the engine has the same queues."""
        played = self._runs[:runs]
        seeds, times = np.array(_SEEDS[:runs], np.uint64), np.array([run.time for run in played])
        try:
            if isinstance(agent, UsersAgent):
                taken = zip(agent.actions_until(seeds, times), played, strict=True)
                return all(_alike(actions, run.actions) for actions, run in taken)
            if isinstance(agent, PriorityNetworkAgent):
                return all(map(_would_act_alike, [agent] * runs, _SEEDS, played))
            simulation = agent.simulation(len(seeds))
            agent.begin(simulation, seeds)
            agent.drive(simulation, cast(float, times if agent.control == "dispatch" else times[0]))
        except Exception:  # a policy may raise anything at a batch that it does not expect
            return False
        areas = [run.queue_areas for run in played]
        return np.allclose(simulation.totals().queue_area, areas, rtol=1e-9, atol=0)


def _would_act_alike(agent: PriorityNetworkAgent, seed: int, run: _Played) -> bool:
    """Along the loop's own run, since rounding may swap two priorities and so part their ways."""
    simulation, own = agent.simulation(1), []
    simulation.reset([seed])
    for step, action in enumerate(run.actions[: round(run.time / agent.interval) + 1], 1):
        own.append(agent.predict(simulation.observations()[0])[0])
        simulation.prioritise(checked_box(action, (), agent.scenario), step * agent.interval)
    return _alike(own, run.actions)


def _alike(some: Sequence[object], others: Sequence[object]) -> bool:
    """As far as both go."""
    count = min(len(some), len(others))
    return np.allclose(np.array(some[:count]), np.array(others[:count]), rtol=0, atol=_ROUNDING)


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
