"""Quicker ways to the plain loop's figure. Each is used only if a trial agrees with the loop."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial

import numpy as np

from mcq_gym.agents.base import Actions, Agent
from mcq_gym.errors import InputError, shown
from mcq_gym.numeric import Flags, Indices, Singles
from mcq_gym.policies.users.agent import Act, Runs, RunSetup, UsersAgent, one_by_one
from mcq_gym.policies.users.checks import settle_copying, trial_of
from mcq_gym.policies.users.memory import Snapshot, scratch_copy
from mcq_gym.policies.users.normalisation import Preparation
from mcq_gym.policies.users.observations import PolicyInputs
from mcq_gym.policies.users.protocol import Observation, Policy, batch_of, row_of, stacked
from mcq_gym.policies.users.trial import Trial, same_answers
from mcq_gym.policies.users.variables import stream_marks
from mcq_gym.policies.users.wrappers import EnvSample


class DirectAgent(UsersAgent):
    """Drops the environment, and gives the policy the measured simulation's own observations."""

    def _start_runs(self, seeds: list[int]) -> Runs:
        def start(own: RunSetup, seed: int) -> Act:
            act, prepare = own.policy.started(seed).act, own.prepare
            return (lambda given, mask: act(prepare(given, mask), mask)) if any(prepare) else act

        return one_by_one(self.setup, seeds, start)


class BatchAgent(UsersAgent):
    """Asks the user's own object, which has no memory, for many runs' choices at once.

    Attributes:
        streams: The global random streams that the wrappers draw from.
        probe: For a policy that may keep records of its calls, rows that it must answer as before.
    """

    batched, runs_at_once = True, Agent.runs_at_once
    streams: tuple[str, ...] = ()
    probe: EnvSample | None = None

    def _start_runs(self, seeds: list[int]) -> Runs:
        policy, prepare = self.setup.policy, self.setup.prepare.frozen()
        runs = [policy.started(seed) for seed in seeds]
        check = partial(self._check, _watching(self.setup, self.probe))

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

    def _check(self, is_unchanged: Callable[[], bool]) -> None:
        if not is_unchanged():
            raise InputError(
                f"policy {shown(self.name)}: it changed while it was asked for many runs at once, "
                "so they have shared its memory. Give each its own with "
                "make_agent(..., batched=False)."
            )


def quickest(
    loop: UsersAgent,
    inputs: PolicyInputs,
    sample: EnvSample,
    doubts: list[str],
    *,
    batched: bool | None,
    holds_env: bool,
) -> Agent | None:
    """The first shortcut that agrees with the loop, or the loop. `None` if that fails its trial.

    Args:
        batched: The user's option, if it was given.
        holds_env: Whether the policy can reach the environment that it plays.
    """
    if not (trial := trial_of(loop, doubts)):
        return None
    policy = loop.setup.policy
    without_env = inputs.without_env(has_episodes=policy.has_episodes)
    may_batch = policy.takes_batches and batched is not False
    if may_batch and without_env and (agent := _compiled(loop, without_env, trial)):
        return agent  # the engine has repeated every run, and it has no memory to copy
    if not settle_copying(loop, trial, sample, doubts):
        return None
    bare = without_env and loop.setup._replace(env=None, prepare=without_env)
    for setup in (bare, loop.setup) if may_batch else ():
        if setup and (agent := _in_batches(loop, setup, trial, sample, batched)):
            return agent
    if bare and not holds_env:  # it may read that too seldom for a trial to see
        with bare.scratch() as own:
            if trial.agrees(loop.using(DirectAgent, own), runs=1):
                return loop.using(DirectAgent, bare)
    return loop


def _compiled(loop: UsersAgent, prepare: Preparation, trial: Trial) -> Agent | None:
    """The policy's network inside the engine, if it is plain and agrees with the loop."""
    if not hasattr(loop.setup.policy, "network") or prepare.with_mask:
        return None
    from mcq_gym.policies.users.plain_networks import network_agent

    agent = network_agent(loop, prepare)
    return agent if agent and trial.agrees(agent) else None


def _in_batches(
    loop: UsersAgent, setup: RunSetup, trial: Trial, sample: EnvSample, batched: bool | None
) -> Agent | None:
    """A `BatchAgent`, if that agrees with the loop, draws from no global stream and stays as it is.

    Libraries' policies often keep harmless records of their last call. So with `batched=True`, one
    that has no episodes may change as long as its answers do not.
    """
    agent, policy = loop.using(BatchAgent, setup), setup.policy
    may_change = policy.keeps_records or (batched and not policy.has_episodes)
    agent.streams, agent.probe = sample.streams, sample if may_change else None
    with setup.scratch() as own, suppress(Exception):  # it may not expect a batch
        is_unchanged, marks = _watching(own, agent.probe), stream_marks()
        on_trial = agent.using(BatchAgent, own)
        agrees = _rows_are_separate(own.policy, sample) and trial.agrees(on_trial)
        if agrees and trial.met_choices and stream_marks() == marks and is_unchanged():
            return agent
    return None


def _watching(setup: RunSetup, probe: EnvSample | None) -> Callable[[], bool]:
    """A test of whether the policy is still as it is now, or at least answers `probe` as now."""

    def content() -> bytes:
        return Snapshot(setup.policy, share_logs=setup.copying == "all but logs").content

    def answers(rows: EnvSample) -> object:
        with scratch_copy(setup.policy) as own:
            return _batch_answers(own, rows)

    at_first, answered = content(), probe and answers(probe)
    return lambda: content() == at_first or bool(probe and same_answers(answers(probe), answered))


def _batch_answers(policy: Policy, sample: EnvSample) -> list[object]:
    runs = [policy.started(row) for row in range(len(sample.masks))]
    return policy.act_together(runs, sample.observations, sample.masks).tolist()


def _rows_are_separate(policy: Policy, sample: EnvSample) -> bool:
    """Ask a large batch, and then each row alone. A trial's few runs keep in step, so they could
    share a counter and still agree with the loop."""
    together, masks = _batch_answers(policy, sample), sample.masks.astype(np.int8)
    alone = [
        policy.started(row).act(row_of(sample.observations, row), mask)
        for row, mask in enumerate(masks)
    ]
    return same_answers(together, alone)
