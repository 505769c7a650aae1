"""From what a user hands to the suite to one agent for each entry, task and training seed."""

import glob
import os
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import cast

from mcq_gym.agents.base import Agent, NotApplicable
from mcq_gym.comparison.suite.tracks import TaskPlan, unused_name
from mcq_gym.errors import InputError, located, number, one_of, shown
from mcq_gym.ids import VERSIONS
from mcq_gym.model.fields import check_text
from mcq_gym.policies.factory import AnyPolicy, make_agent

MAX_SEEDS = 100

_SOME_TASKS = "To score only some tasks, name them with --task (tasks= in Python)."

Seeded = AnyPolicy | Sequence[AnyPolicy]
"""A policy, or one for each training seed."""


@dataclass(frozen=True)
class SuiteEntry:
    """An entry in the suite, with its options and a statement of how it was trained.

    Args:
        policy: A policy, a list with one for each training seed, or a dict of tasks to either.
        options: For `make_agent`, such as `{"observe": "skills", "batched": True}`.
        training_events: The simulated events that one training seed took, over all the tasks.
        started_from: "scratch", or the policy of ours that training began from, such as "tuned".

    Example:
        >>> import mcq_gym
        >>> entry = mcq_gym.SuiteEntry("fcfs", training_events=0, started_from="scratch")
        >>> mcq_gym.score_suite(entry, track="unseen", tasks=["random-small-3"])[0].started_from
        'scratch'
    """

    policy: Seeded | Mapping[str, Seeded]
    options: Mapping[str, object] = field(default_factory=dict, kw_only=True)
    training_events: float | None = field(default=None, kw_only=True)
    started_from: str | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        if not isinstance(self.options, Mapping):
            raise InputError(f"options must be a dict, got {shown(self.options)}.")
        if self.training_events is not None:
            events = number("training_events", self.training_events, at_least=0)
            object.__setattr__(self, "training_events", events)
        if self.started_from is not None:
            check_text("started_from", self.started_from)

    @property
    def is_by_task(self) -> bool:
        listed = self.policy if isinstance(self.policy, list | tuple) else [self.policy]
        paths = (os.fspath(each) for each in listed if isinstance(each, str | os.PathLike))
        return isinstance(self.policy, Mapping) or any("{task}" in path for path in paths)


Entry = SuiteEntry | Seeded | Mapping[str, Seeded]
Entries = Entry | Sequence[Entry] | Mapping[str, Entry]


def named_entries(policies: Entries, tasks: Collection[str]) -> dict[str, SuiteEntry]:
    """Each entry under its label. One entry needs no list."""

    def whole(entry: Entry) -> SuiteEntry:
        return entry if isinstance(entry, SuiteEntry) else SuiteEntry(entry)

    if isinstance(policies, Mapping) and not any(key in tasks for key in policies):
        for name in policies:
            check_text("a policy's name", name)
        entries = {name: whole(entry) for name, entry in policies.items()}
    else:
        entries = {}
        listed = policies if isinstance(policies, list | tuple) else [policies]
        for entry in map(whole, cast(Sequence[Entry], listed)):
            policy = entry.policy
            label = os.fspath(policy) if isinstance(policy, str | os.PathLike) else "policy"
            entries[unused_name(getattr(policy, "__name__", label), entries)] = entry
    if not entries:
        raise InputError("policies is empty. Name at least one, or leave it out for the defaults.")
    return entries


def agents_of(
    name: str,
    entry: SuiteEntry,
    plans: Mapping[str, TaskPlan],
    known: Collection[str],
    newest: bool,
) -> dict[str, list[Agent]]:
    """By task, an agent for each training seed. `known` is the tasks that an entry may name."""
    agents, tasks = {}, list(plans)
    for task, plan in plans.items():
        with located(f"{shown(name)} on {task}: "):
            policies = _policies(entry.policy, task, known)
            try:
                agents[task] = [_agent(each, entry.options, plan, newest) for each in policies]
            except NotApplicable as error:
                raise NotApplicable(f"{error} {_SOME_TASKS}") from None
    fewest, most = (pick(tasks, key=lambda task: len(agents[task])) for pick in (min, max))
    if len(agents[fewest]) != len(agents[most]):
        raise InputError(
            f"{shown(name)} has {len(agents[most])} training seeds on {most} and "
            f"{len(agents[fewest])} on {fewest}. Give every task as many, so that each weighs the "
            "same in the score."
        )
    return agents


def _agent(policy: AnyPolicy, options: Mapping[str, object], plan: TaskPlan, newest: bool) -> Agent:
    if isinstance(policy, str) and policy == "tuned" and plan.tuned and not options:
        policy = plan.tuned
    # Files, agents and models know which observations they read. A function or a module does not.
    knows = isinstance(policy, str | os.PathLike | Agent) or hasattr(policy, "observation_space")
    if newest and not knows:
        options = {"version": VERSIONS[-1], **options}
    return make_agent(policy, plan.scenario, **options)  # type: ignore[arg-type]


def _policies(
    entry: Seeded | Mapping[str, Seeded], task: str, known: Collection[str]
) -> list[AnyPolicy]:
    if isinstance(entry, Mapping):
        for key in entry:
            one_of("task", key, known)
        if task not in entry:
            raise InputError(f"no policy is given. {_SOME_TASKS}")
        entry = entry[task]
    listed = cast(Sequence[AnyPolicy], entry if isinstance(entry, list | tuple) else [entry])
    policies = [policy for each in listed for policy in _expanded(each, task)]
    if not 1 <= len(policies) <= MAX_SEEDS:
        raise InputError(f"give 1 to {MAX_SEEDS} training seeds, got {len(policies)}.")
    return policies


def _expanded(policy: AnyPolicy, task: str) -> Sequence[AnyPolicy]:
    """A path's `{task}` is the task's name, and its `{seed}` matches any number."""
    if not isinstance(policy, str | os.PathLike) or "{" not in os.fspath(policy):
        return [policy]
    text = os.fspath(policy).replace("{task}", task)
    if "{seed}" not in text:
        return [text]
    # A model's options follow its path, as in model.zip:deterministic=false.
    path, options = re.split(r"(?=:[a-z_]+=)|$", text, maxsplit=1)
    parts = os.path.normpath(path).split("{seed}")
    numbered = re.compile(r"(\d+)".join(map(re.escape, parts)))
    found = map(numbered.fullmatch, glob.glob("*".join(map(glob.escape, parts))))
    matches = sorted(filter(None, found), key=lambda match: (int(match[1]), match[0]))
    if not matches:
        raise InputError(f"nothing matches {shown(path)}. {_SOME_TASKS}")
    return [match[0] + options for match in matches]
