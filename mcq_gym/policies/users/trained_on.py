"""Working out what a model was trained on, from the traces that training leaves in it."""

import itertools
from collections.abc import Iterable
from typing import cast

import numpy as np
from gymnasium import spaces

from mcq_gym.agents.base import Agent
from mcq_gym.envs.masks import KEYS
from mcq_gym.envs.single import QueueEnv
from mcq_gym.errors import InputError, printable, shown
from mcq_gym.ids import VERSIONS
from mcq_gym.model.layout import Layout
from mcq_gym.model.scenario import Scenario
from mcq_gym.numeric import Singles
from mcq_gym.policies.users.environments import EnvSettings
from mcq_gym.policies.users.normalisation import Statistics, could_be_raw, statistics_of
from mcq_gym.policies.users.pickler import vars_of
from mcq_gym.policies.users.protocol import Observation
from mcq_gym.policies.users.saved_models import SavedModel

_HOW_TO_WRAP = "give make_agent an environment with the same wrappers"
_HOW_TO_NORMALISE = (
    'Give them with make_agent(model, env, normalize="vecnormalize.pkl"), which also takes the '
    "VecNormalize or NormalizeObservation itself, or keep that file beside the model's .zip and "
    "give the .zip as the policy. normalize=False scores it on raw observations."
)


def _numbers(space: spaces.Space | None) -> tuple[spaces.Space | None, bool | str]:
    """The space without its mask, and the `mask_in_observation` that put one there."""
    for style, keys in KEYS.items():
        if isinstance(space, spaces.Dict) and set(space.spaces) == set(keys):
            return space[keys[0]], style
    return space, False


def _layouts(scenario: Scenario) -> list[Layout]:
    ways = [*itertools.product(("full", "servers"), VERSIONS), ("skills", VERSIONS[-1])]
    return [Layout(scenario, *way) for way in ways]


def _layout_with(space: spaces.Space | None, scenario: Scenario) -> Layout | None:
    return next((each for each in _layouts(scenario) if each.space == _numbers(space)[0]), None)


def settings_from_spaces(
    model: object, scenario: Scenario, statistics: Statistics | None, known: EnvSettings
) -> EnvSettings:
    """For a model that had no wrappers but a normaliser. Its bounds tell the versions apart."""
    observed, actions = model.observation_space, model.action_space  # type: ignore[attr-defined]
    control = getattr(
        actions, "control", "allocation" if isinstance(actions, spaces.Box) else "dispatch"
    )
    wanted, (numbers, style) = Layout(scenario).action_space(control), _numbers(observed)
    modes = {layout.space.shape: layout.observe for layout in _layouts(scenario)}
    shape = getattr(numbers, "shape", None)
    if actions != wanted or shape not in modes:
        raise InputError(
            f"it was trained on other spaces: observations of shape {shape} and actions {actions}. "
            f"{shown(scenario.name)} has observations of shape {' or '.join(map(str, modes))} and "
            f"actions {wanted}. If it was trained through wrappers, {_HOW_TO_WRAP}."
        )
    found: EnvSettings = {"control": control, "observe": modes[shape], "mask_in_observation": style}
    if interval := getattr(actions, "interval", None):
        found["interval"] = interval
    raw = statistics.raw_space if statistics else None
    if layout := _layout_with(observed, scenario) or _layout_with(raw, scenario):
        return found | {"observe": layout.observe, "version": layout.version}
    if statistics is None:
        unbounded = isinstance(numbers, spaces.Box) and not numbers.is_bounded("below")
        raise InputError(
            "its observations were unbounded, as under NormalizeObservation, and the statistics "
            f"are missing. {_HOW_TO_NORMALISE}"
            if unbounded
            else f"its observations had other bounds than any environment's, so {_HOW_TO_WRAP}. "
            "normalize=False scores it on raw observations."
        )
    if "version" not in known:
        raise InputError("its spaces do not say which version it was trained on. Give version=.")
    return found


def version_of_parts(parts: Iterable[object], scenario: Scenario) -> int | None:
    """The version of the models, agents and environments that a function holds, if they agree."""
    versions = set()
    for part in parts:
        if isinstance(part, Agent | QueueEnv):
            versions.add(part.shown_version if isinstance(part, Agent) else part.version)
        elif not isinstance(part, type) and (held := getattr(part, "__dict__", None)):
            layout = "observation_space" in held and _layout_with(
                held["observation_space"], scenario
            )
            versions |= {layout.version} if layout else set()
    return versions.pop() if len(versions) == 1 else None


def _last(model: object, name: str) -> Singles | None:
    """The numbers of the last observations that a Stable-Baselines3 model keeps from training."""
    observed: Observation | None = getattr(model, name, None)
    if isinstance(observed, dict):
        observed = next(
            (observed[numbers] for numbers, _ in KEYS.values() if numbers in observed), None
        )
    return cast(Singles, observed) if isinstance(observed, np.ndarray) else None


def _had_normaliser(model: object) -> bool:
    """Off-policy algorithms keep an "original" observation whether they had one or not."""
    on_policy = hasattr(model, "n_steps") and not hasattr(model, "learning_starts")
    return on_policy and getattr(model, "_last_original_obs", None) is not None


def check_raw(model: object, layout: Layout | None, doubts: list[str]) -> None:
    """Refuse or warn, where a model about to get unnormalised observations shows other habits.

    `layout` is `None` where it has wrappers, which may give anything.
    """
    last, original = _last(model, "_last_obs"), _last(model, "_last_original_obs")
    if layout and last is not None and not could_be_raw(last, layout):
        if (last < layout.space.low).any() or (
            original is not None and could_be_raw(original, layout)
        ):
            raise InputError(
                "it was trained on normalised observations, and the statistics are missing. "
                + _HOW_TO_NORMALISE
            )
        doubts.append(
            f"its last observations in training are none that {shown(layout.scenario.name)} "
            f"gives. Either it was trained on another scenario, or {_HOW_TO_WRAP}."
        )
    elif _had_normaliser(model) and (last is None or not layout):
        doubts.append(
            f"it was trained under a VecNormalize, and has no statistics. {_HOW_TO_NORMALISE}"
        )


def was_normalised(model: object, scenario: Scenario) -> bool:
    """Whether it is a Stable-Baselines3 model that shows a normaliser's work."""
    if "_last_obs" not in vars_of(model):
        return False
    space = cast(spaces.Space, vars_of(model).get("observation_space"))
    last, original = _last(model, "_last_obs"), _last(model, "_last_original_obs")
    if (layout := _layout_with(space, scenario)) and last is not None and original is not None:
        return could_be_raw(original, layout) and not could_be_raw(last, layout)
    numbers = _numbers(space)[0]
    return isinstance(numbers, spaces.Box) and not numbers.is_bounded("below")


def statistics_beside(
    model: SavedModel, scenario: Scenario, doubts: list[str]
) -> Statistics | None:
    """Those of the files beside a saved model that are its own."""
    files = model.statistics
    last, layout = _last(model, "_last_obs"), _layout_with(model.observation_space, scenario)
    if not files or (layout and last is not None and could_be_raw(last, layout)):
        return None
    if model.named:
        return statistics_of(files[0])

    def undo_the_last(statistics: Statistics) -> bool:
        """Statistics that were saved with the model lead back to whole counts."""
        if layout is None or last is None:
            return False
        fitting = [s for s in statistics.scalings.values() if s.mean.shape == last.shape[1:]]
        if not (scaling := next(iter(fitting), None)):
            return False
        rows = last[(np.abs(last) < scaling.clip).all(axis=1)] * scaling.spread + scaling.mean
        return bool(len(rows)) and could_be_raw(rows.astype(np.float32), layout)

    found = [statistics_of(file) for file in files]
    if own := list(filter(undo_the_last, found)):
        return own[0]
    if len(files) > 1:
        names = printable(", ".join(file.name for file in files[:5]))
        raise InputError(
            f"several VecNormalize files lie beside it ({names}). Name its own as normalize."
        )
    doubts.append(
        f"it is scored with {printable(files[0].name)}, which was not saved at the same step."
    )
    return found[0]
