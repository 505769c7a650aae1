"""Checks of a policy's memory and inputs. Each gives doubts: sentences for the user."""

from collections.abc import Iterator
from contextlib import suppress
from functools import partial

import numpy as np

from mcq_gym.envs.episodes import Episodes
from mcq_gym.errors import printable, shown
from mcq_gym.model.scenario import Scenario
from mcq_gym.policies.users.agent import RunSetup, UsersAgent
from mcq_gym.policies.users.functions import FactoryPolicy
from mcq_gym.policies.users.memory import Snapshot, Unreadable, scratch_copy
from mcq_gym.policies.users.pickler import Shared
from mcq_gym.policies.users.protocol import Observation, Policy, each_array, row_of
from mcq_gym.policies.users.trained_on import was_normalised
from mcq_gym.policies.users.trial import Trial, answers, same_answers
from mcq_gym.policies.users.wrappers import EnvSample, RunEnvironment

_SHARED = (
    "so each run goes on from the last one's memory. Give make_agent a function that builds the "
    "policy, with factory=True."
)
_UNREPEATABLE = (
    "it made other choices when a run was repeated, so its cost will not repeat either. Some of "
    "its memory or chance is not copied for each run. Seed its generators, and let a function "
    "build it with all its memory: make_agent(build, env, factory=True)."
)


def trial_of(loop: UsersAgent, doubts: list[str]) -> Trial | None:
    """A trial of the loop, unless the policy cannot be copied for one or fails in it."""
    setup, policy = loop.setup, loop.setup.policy
    try:
        snapshot = setup.snapshot()
        snapshot.fresh(0)
    except Exception as error:  # a user's object can refuse in any way
        _give_up_copying(loop, f"it cannot be copied ({printable(repr(error))})", doubts)
        return None
    if setup.copying == "all":
        loop.setup = setup._replace(copying="all but logs")
    if snapshot.stuck and not policy.has_episodes:
        stuck = type(snapshot.stuck[0]).__name__
        doubts.append(f"it holds a {stuck}, which cannot be copied, {_SHARED}")
        if not policy.takes_batches:  # a trial would use some of it up, and could gain little
            return None
    with suppress(Exception):  # the first run will say why it fails
        return Trial(setup)
    return None


def settle_copying(loop: UsersAgent, trial: Trial, sample: EnvSample, doubts: list[str]) -> bool:
    """Set how much of the policy each run copies. Returns whether such copies can be trusted."""
    if not trial.repeats():
        doubts.append(_UNREPEATABLE)
        return False
    if loop.setup.copying == "all but logs" and not trial.needs_no_logs():
        loop.setup = loop.setup._replace(copying="all")
    policy = loop.setup.policy
    if not isinstance(policy, FactoryPolicy) and _copy_differs(policy, sample):
        _give_up_copying(loop, "a copy of it makes other choices than it does", doubts)
        return False
    return True


def _give_up_copying(loop: UsersAgent, reason: str, doubts: list[str]) -> None:
    loop.setup, loop.can_be_pickled = loop.setup._replace(copying="nothing"), False
    doubts.append(f"{reason}, {_SHARED}")


def _copy_differs(policy: Policy, sample: EnvSample) -> bool:
    """Whether a copy answers otherwise than the user's own object, as when two arrays share memory.

    That object is asked only if a rehearsal on a copy shows that it can be put back as it was.
    """
    original = Snapshot(policy)
    if policy.keeps_records or any(isinstance(part, Episodes) for part in original.reached):
        return False
    with original.fresh(0) as rehearsed:
        before = Snapshot(rehearsed)
        with before.put_back_after():
            by_copy = answers(rehearsed, sample)
        if Snapshot(rehearsed).content != before.content:
            return False
    with Snapshot(None).fresh(0), original.put_back_after():  # the first seeds the global streams
        return not same_answers(answers(policy, sample), by_copy)


def unfilled_logs(setup: RunSetup, sample: EnvSample) -> Iterator[str]:
    """A doubt for each list that grows, is taken for memory, and whose old entries go unread."""
    original = Snapshot(setup.policy)

    def tried(place: int | None) -> tuple[object, list[tuple[int, str]]]:
        """The answers with one list's new entries made unreadable, and the lists that grew."""
        with original.fresh(0) as own:
            named = Snapshot(own, share_logs=setup.copying != "all").named_lists()
            lengths = [len(entries) for _, entries in named]
            entries, start = ([], 0) if place is None else (named[place][1], lengths[place])
            given = answers(own, sample, partial(_hide, entries, start))
            own.reset()  # a list that it empties is memory
        grown = (at for at, length in enumerate(lengths) if len(named[at][1]) > length)
        return given, [(at, named[at][0]) for at in grown]

    expected, grown = tried(None)
    for place, name in grown:
        if expected is not None and same_answers(tried(place)[0], expected):
            listed = f"the list {shown(name)}" if name else "a list that it adds to"
            yield (
                f"{listed} may be memory, so each run has its own copy and yours is "
                "not filled. A log is filled if it has a variable or an attribute of its own, and "
                "the policy only adds to it. If it is memory, use reset() or factory=True."
            )


def _hide(entries: list[object], start: int) -> None:
    entries[start:] = [Unreadable() for _ in entries[start:]]


def reads_observations(policy: Policy, sample: EnvSample) -> bool:
    """Whether it is a network, or answers otherwise when the observations are reversed in order."""

    def given(observations: Observation) -> object:
        with scratch_copy(policy) as own:
            return answers(own, sample._replace(observations=observations))

    others = each_array(lambda part: part[::-1].copy(), sample.observations)
    return hasattr(policy, "network") or not same_answers(given(sample.observations), given(others))


def stale_inputs(
    policy: Policy, sample: EnvSample, held: list[object], played: RunEnvironment
) -> Iterator[str]:
    """A doubt if it reads an environment that it holds and does not play."""
    others = [e for e in held if isinstance(e, Episodes) and e is not played.core._episodes]
    watched = Unreadable()
    if others:
        with Snapshot(policy, {id(e.simulation): Shared(watched) for e in others}).fresh(0) as own:
            answers(own, sample)
    if watched.asked_for[:1] not in ([], ["reset"]):  # one that it resets is its own scratch space
        yield (
            "it reads an environment of its own, which stands still while benchmark runs. Give "
            "that environment to make_agent, or let the policy take (observation, mask)."
        )


def raw_inputs(
    policy: Policy, sample: EnvSample, held: list[object], scenario: Scenario
) -> Iterator[str]:
    """A doubt if it passes raw observations to a model that was trained on normalised ones."""
    for model in (part for part in held if was_normalised(part, scenario)):
        from mcq_gym.policies.users.torch_policies import inputs_to

        with inputs_to(vars(model)["policy"]) as given, Snapshot(policy).fresh(0) as own:
            answers(own, sample)
        last: Observation = row_of(sample.observations, -1)
        raw = max(last.values(), key=np.size) if isinstance(last, dict) else last  # type: ignore[arg-type]
        if any(np.array_equal(each, raw) for each in given):  # type: ignore[arg-type]
            yield (
                "it holds a model that was trained on normalised observations, and passes raw ones "
                "to it. Give make_agent the statistics as normalize=."
            )
