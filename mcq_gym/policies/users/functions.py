"""Functions, objects with `predict` and factories as a `Policy`."""

import inspect
from collections.abc import Callable, Sequence
from typing import Self

import numpy as np

from mcq_gym.agents.base import Actions, as_array
from mcq_gym.engine.simulation import Masks
from mcq_gym.errors import InputError, shown
from mcq_gym.numeric import Flags
from mcq_gym.policies.users.protocol import Observation, Policy, batch_of

_MASK_NAMES = ("mask", "masks", "action_mask", "action_masks")
_OFFERED = ("state", "episode_start", "deterministic")
_UNKNOWN = inspect.Parameter("observation", inspect.Parameter.POSITIONAL_ONLY)


def function_of(policy: object) -> Callable[..., object]:
    """What is called for an action: its `predict`, or else itself, or else its `act`."""
    function = getattr(policy, "predict", policy if callable(policy) else getattr(policy, "act", 0))
    if not callable(function):
        raise InputError(f"a policy is a name, a path, a model or a function, got {shown(policy)}.")
    return function


class FunctionPolicy(Policy):
    """Calls `function(observation)`, with whichever it names of a mask, `deterministic`, `state`
    and `episode_start`. That gives the action, or (action, state).

    Args:
        owner: The user's object, whose `reset()` begins an episode.
        function: By default, `function_of(owner)`.
        needs_batches: Whether a lone observation must be made into a batch of one.
    """

    def __init__(
        self,
        owner: object,
        function: Callable[..., object] | None = None,
        *,
        needs_batches: bool,
        deterministic: bool,
    ) -> None:
        self._function = function = function or function_of(owner)
        self._reset_owner = reset_method(owner)
        self.takes_batches = self._needs_batches = needs_batches
        self.by_counts = deterministic
        self._state: object = None
        self._first = True
        parameters = _parameters(function)
        named = [p for p in parameters[1:] if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
        self._takes = {p.name for p in named} & {"state", "episode_start"}
        self.has_episodes = bool(self._takes or self._reset_owner)
        self.needs_whole_batches = needs_batches and "state" not in self._takes
        needed = [p for p in named if p.default is p.empty or p.name in _MASK_NAMES]
        wanted = [p for p in needed if p.name not in _OFFERED]
        if not parameters or len(wanted) > 1:
            raise InputError(
                "it must take (observation) or (observation, mask). For a rule over classes, use "
                'make_agent("index", env, index=function). For a function that builds a policy, '
                "give factory=True."
            )
        self._mask_name = wanted[0].name if wanted else None
        self._by_position = bool(wanted) and wanted[0].kind is wanted[0].POSITIONAL_ONLY
        # A function's `deterministic` keeps its own default, unless chance is asked for.
        offered = needed if function is owner and deterministic else named
        self._fixed: dict[str, object] = {
            p.name: deterministic for p in offered if p.name == "deterministic"
        }

    def reset(self, seed: int | None = None) -> None:
        self._state, self._first = None, True
        if self._reset_owner:
            self._reset_owner()

    def act(self, observation: Observation, mask: Masks) -> object:
        if self._needs_batches:
            actions, state = self._call([self], batch_of(observation), mask[None] > 0, self._state)
            action: object = _one_for_each(actions, 1)[0]
        else:
            action, state = self._call([self], observation, mask, self._state)
        if state is not None:
            self._state = state
        return action

    def act_together(
        self, runs: Sequence[Self], observations: Observation, masks: Flags
    ) -> Actions:
        actions, state = self._call(runs, observations, masks, None)
        if state is not None:
            raise InputError(
                "it returned a state while it was asked for many runs at once. Give each run its "
                "own with make_agent(..., batched=False)."
            )
        return _one_for_each(actions, len(masks))

    def can_answer(self, observations: Observation, masks: Flags) -> bool:
        """Whether it gives an action for each row of this batch."""
        try:
            self.reset()
            actions, _ = self._call([self] * len(masks), observations, masks, None)
            _one_for_each(actions, len(masks))
        except Exception:  # it may raise anything at a batch that it does not expect
            return False
        return True

    def _call(
        self, runs: Sequence[Self], observations: Observation, masks: Masks | Flags, state: object
    ) -> tuple[object, object]:
        """The answer, and the new state if the function takes one."""
        given = self._fixed.copy()
        if "state" in self._takes:
            given["state"] = state
        if "episode_start" in self._takes:
            given["episode_start"] = np.array([run._first for run in runs])
            for run in runs:
                run._first = False
        if self._by_position:
            answer = self._function(observations, masks, **given)
        else:
            if name := self._mask_name:
                given[name] = {"action_mask": masks} if name == "info" else masks
            answer = self._function(observations, **given)
        state = None
        if type(answer) is tuple and len(answer) == 2:
            if "state" in self._takes:
                answer, state = answer
            elif not isinstance(answer[1], int | float | np.number):  # two numbers are one action
                answer = answer[0]
        return as_array(answer) if hasattr(answer, "detach") else answer, state


class FactoryPolicy(Policy):
    """Calls `build()` at the start of each run. `adapt` makes a `Policy` of what that gives."""

    has_episodes, by_counts = True, False

    def __init__(self, build: Callable[[], object], adapt: Callable[[object], Policy]) -> None:
        self._build, self._adapt = build, adapt
        self._built: Policy | None = None

    def reset(self, seed: int | None = None) -> None:
        if seed is not None or self._built is None:
            self._built = self._adapt(self._build())
        self._built.reset(seed)

    def act(self, observation: Observation, mask: Masks) -> object:
        if self._built is None:  # an agent's `predict` may be called with no episode start
            self.reset()
        assert self._built is not None
        return self._built.act(observation, mask)


def reset_method(policy: object) -> Callable[[], object] | None:
    """Its `reset`, if it has one that needs no arguments."""
    method = getattr(policy, "reset", None)
    return method if callable(method) and needs_no_arguments(method) else None


def needs_no_arguments(function: Callable[..., object]) -> bool:
    return all(
        p is _UNKNOWN or p.default is not p.empty or p.kind in (p.VAR_POSITIONAL, p.VAR_KEYWORD)
        for p in _parameters(function)
    )


def _one_for_each(answer: object, rows: int) -> Actions:
    actions = as_array(answer)
    actions = actions[None] if rows == 1 and not actions.ndim else actions
    if actions.shape[:1] != (rows,):
        raise InputError(
            f"expected an action for each of {rows} observations, got shape {actions.shape}."
        )
    return actions


def _parameters(function: Callable[..., object]) -> list[inspect.Parameter]:
    # A torch module's `__call__` takes anything, and hands it to `forward`.
    is_module = hasattr(function, "state_dict") and not isinstance(function, type)
    try:
        signature = inspect.signature(
            getattr(function, "forward", function) if is_module else function
        )
    except ValueError:  # some built-in functions have no signature
        return [_UNKNOWN]
    return list(signature.parameters.values())
