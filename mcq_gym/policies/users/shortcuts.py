"""Quicker ways to the plain loop's figure. Each is used only if a trial agrees with the loop."""

from collections.abc import Callable
from functools import partial

import numpy as np

from mcq_gym.agents.base import Actions, Agent
from mcq_gym.errors import InputError, shown
from mcq_gym.numeric import Flags, Indices, Singles
from mcq_gym.policies.users.agent import Act, Runs, RunSetup, UsersAgent, one_by_one
from mcq_gym.policies.users.memory import Snapshot
from mcq_gym.policies.users.normalisation import Preparation
from mcq_gym.policies.users.protocol import Observation, Policy, batch_of, row_of, stacked
from mcq_gym.policies.users.trial import Trial, same_answers
from mcq_gym.policies.users.variables import stream_marks
from mcq_gym.policies.users.wrappers import EnvSample, RunEnvironment


class DirectAgent(UsersAgent):
    """Drops the environment, and gives the policy the measured simulation's own observations."""

    def _start_runs(self, seeds: list[int]) -> Runs:
        prepare = self.setup.prepare.frozen()

        def start(policy: Policy, env: RunEnvironment | None, seed: int) -> Act:
            act = policy.started(seed).act
            return (lambda given, mask: act(prepare(given, mask), mask)) if any(prepare) else act

        return one_by_one(self.setup, seeds, start)


class BatchAgent(UsersAgent):
    """Asks the user's own object, which has no memory, for many runs' choices at once.

    Attributes:
        streams: The global random streams that the wrappers draw from.
        fingerprint: Must stay as it is during the runs, or else a memory has shown itself late.
    """

    batched, runs_at_once = True, Agent.runs_at_once
    streams: tuple[str, ...] = ()
    fingerprint: Callable[[RunSetup], object] | None = None

    def _start_runs(self, seeds: list[int]) -> Runs:
        policy, prepare = self.setup.policy, self.setup.prepare.frozen()
        runs = [policy.started(seed) for seed in seeds]
        check = self.fingerprint and partial(self._check, self.fingerprint(self.setup))

        def ask(observations: Observation, masks: Flags, rows: Indices) -> Actions:
            asked = runs if len(rows) == len(runs) else [runs[row] for row in rows.tolist()]
            return policy.act_together(asked, prepare(observations, masks), masks)

        if self.setup.env is None:
            return Runs(ask, check=check)
        snapshot = Snapshot(self.setup.env, self.setup.env.substitutes())
        copies = [snapshot.fresh(seed, self.streams) for seed in seeds]
        envs, unstarted = [own.value for own in copies], dict(enumerate(seeds))

        def ask_through_wrappers(observations: Singles, masks: Flags, rows: Indices) -> Actions:
            wanted = rows.tolist()
            for row in unstarted.keys() & wanted:  # not before, as a run may never have a choice
                with copies[row] as env:
                    env.start(unstarted.pop(row))
            while behind := [row for row in wanted if not envs[row].taken]:
                given = batch_of(*(envs[row].observation for row in behind))
                allowed = np.array([envs[row].mask for row in behind]) > 0
                for row, action in zip(behind, ask(given, allowed, np.array(behind)), strict=True):
                    with copies[row] as env:
                        if env.step(action):
                            runs[row].reset()
            return stacked([envs[row].taken.popleft() for row in wanted])

        return Runs(ask_through_wrappers, check=check)

    def _check(self, at_first: object) -> None:
        if self.fingerprint and not same_answers(self.fingerprint(self.setup), at_first):
            raise InputError(
                f"policy {shown(self.name)}: it changed while it was asked for many runs at once, "
                "so they have shared its memory. Give each its own with "
                "make_agent(..., batched=False)."
            )


def quickest(
    loop: UsersAgent,
    trial: Trial,
    sample: EnvSample,
    without_env: Preparation | None,
    *,
    batched: bool | None,
    holds_env: bool,
) -> Agent:
    """The first shortcut that agrees with the loop, or else the loop.

    Args:
        without_env: What takes the environment's place, if its wrappers change nothing else.
        batched: The user's option, if it was given.
        holds_env: Whether the policy can reach the environment that it plays.
    """
    bare = without_env and loop.setup._replace(env=None, prepare=without_env)
    if loop.setup.policy.takes_batches and batched is not False:
        if bare and (agent := _compiled(loop, bare, trial)):
            return agent
        for setup in filter(None, (bare, loop.setup)):
            if agent := _in_batches(loop, setup, trial, sample, batched):
                return agent
    if bare and not holds_env:  # it may read that too seldom for a trial to see
        with bare.scratch() as own:
            if trial.agrees(loop.using(DirectAgent, own), runs=1):
                return loop.using(DirectAgent, bare)
    return loop


def _in_batches(
    loop: UsersAgent, setup: RunSetup, trial: Trial, sample: EnvSample, batched: bool | None
) -> Agent | None:
    """A `BatchAgent`, if that agrees with the loop, draws from no global stream and stays as it is.

    Libraries' policies often keep harmless records of their last call. So with `batched=True`, one
    that has no episodes may change as long as its answers do not.
    """
    agent, policy = loop.using(BatchAgent, setup), setup.policy
    agent.streams = sample.streams
    with setup.scratch() as agent.setup:
        content, marks = _content(agent.setup), stream_marks()
        agrees = _rows_are_separate(agent.setup.policy, sample) and trial.agrees(agent)
        if not (agrees and trial.met_choices and stream_marks() == marks):
            return None
        changed = _content(agent.setup) != content
    may_change = policy.keeps_records or (batched and not policy.has_episodes)
    agent.setup = setup
    if changed or not may_change:
        agent.fingerprint = partial(_answers_of_a_copy, sample) if changed else _content
    return agent if may_change or not changed else None


def _batch_answers(policy: Policy, sample: EnvSample) -> list[object]:
    runs = [policy.started(row) for row in range(len(sample.masks))]
    return policy.act_together(runs, sample.observations, sample.masks).tolist()


def _rows_are_separate(policy: Policy, sample: EnvSample) -> bool:
    """Ask a large batch, and then each row alone. A trial's few runs keep in step, so they could
    share a counter and still agree with the loop."""
    try:
        together, masks = _batch_answers(policy, sample), sample.masks.astype(np.int8)
        alone = [
            policy.started(row).act(row_of(sample.observations, row), mask)
            for row, mask in enumerate(masks)
        ]
    except Exception:  # it may raise anything at a batch that it does not expect
        return False
    return same_answers(together, alone)


def _content(setup: RunSetup) -> object:
    return setup._replace(env=None).snapshot().content


def _answers_of_a_copy(sample: EnvSample, setup: RunSetup) -> object:
    with setup._replace(env=None).scratch() as own:
        return _batch_answers(own.policy, sample)


def _compiled(loop: UsersAgent, setup: RunSetup, trial: Trial) -> Agent | None:
    """The policy's network inside the engine, if it is plain and agrees with the loop."""
    if not hasattr(setup.policy, "network") or setup.env or setup.prepare.with_mask:
        return None
    from mcq_gym.policies.users.torch_policies import network_agent

    agent = network_agent(loop, setup)
    return agent if agent and trial.agrees(agent) else None
