"""What a user's policy must be shown: which observations, how normalised and wrapped."""

from contextlib import suppress
from typing import NamedTuple, cast

from mcq_gym.agents.memory import Memory
from mcq_gym.engine.actions import checked_interval
from mcq_gym.envs.settings import EnvAttributes as OurEnvironment
from mcq_gym.errors import InputError, printable, shown
from mcq_gym.model.layout import Layout
from mcq_gym.policies.users import trained_on
from mcq_gym.policies.users.environments import Chain, Settings, Target, library_name
from mcq_gym.policies.users.normalisation import Statistics, statistics_of
from mcq_gym.policies.users.saved_models import SavedModel
from mcq_gym.policies.users.trained_on import warn
from mcq_gym.policies.users.wrappers import Trial, Twin


class Sight(NamedTuple):
    """What comes between the engine and a policy.

    Attributes:
        unsaid: Whether nothing said which version a function was written for.
    """

    settings: Settings
    statistics: Statistics | None
    twin: Twin | None
    unsaid: bool


def sight_of(name: str, policy: object, target: Target, options: dict[str, object]) -> Sight:
    """The user's options come first, then the model's own environment and spaces, then `target`."""
    scenario, model = target.scenario, policy.model if isinstance(policy, SavedModel) else policy
    asked = cast(
        Settings, {key: options[key] for key in Settings.__annotations__ if key in options}
    )
    own, normalize = _own_target(model), options.get("normalize")
    wrapped = _wrapped_target(own, target)
    chain = wrapped.chain if wrapped else None
    normalisers = [each for each in (chain.telling if chain else []) if "obs_rms" in vars(each)]
    only_normalised = chain and chain.telling == normalisers[:1] and library_name(normalisers[0])
    settings: Settings = {"observe": "full", "version": 0, "control": "dispatch", "interval": None}
    settings |= {"mask_in_observation": False}
    known = (own.settings if own else {}) | target.settings | asked
    if own and not known.get("interval"):
        known["interval"] = own.settings["interval"]
    if wrapped:
        known |= wrapped.settings | asked
    twin = Twin(chain, scenario, settings | known) if chain and not only_normalised else None

    statistics, unsaid = None, False
    if twin and normalisers and normalize is not None:
        raise InputError("its wrappers normalise already. Give the statistics to them instead.")
    if normalize is not None:
        statistics = Statistics({}) if normalize is False else statistics_of(normalize)
    elif normalisers:
        statistics = None if twin else statistics_of(normalisers[0])
        if statistics_of(normalisers[0]).blank and getattr(model, "num_timesteps", None) != 0:
            warn(name, "its normalising wrapper is new, and lacks the statistics from training.")
    elif isinstance(policy, SavedModel):
        statistics = trained_on.statistics_beside(name, policy, scenario)

    if not (hasattr(model, "observation_space") and hasattr(model, "action_space")):
        parts: list[object] = []
        read: frozenset[str] = frozenset()
        with suppress(Exception):  # one that cannot be copied gets its warning later
            memory = Memory(getattr(model, "predict", model), share_logs=True)
            parts, read = memory.reached, memory.read
        if normalize is None and any(part is each for part in parts for each in normalisers):
            statistics = None  # it calls the normaliser itself
        if normalize is None and not normalisers and not twin:
            trained_on.check_held_models(name, parts, read, scenario)
        if not twin:
            _check_held_environments(name, parts, read)
        if "version" not in known:
            version = trained_on.version_of_parts(parts, scenario)
            known["version"], unsaid = version or 0, version is None
    elif twin:
        _check_spaces(model, twin)
    else:
        found = trained_on.settings_from_spaces(model, scenario, statistics, known)
        if asked.get("version", found.get("version")) != found.get("version", asked.get("version")):
            raise InputError(f"it was trained on -v{found['version']}, and version says otherwise.")
        known |= found | {"interval": known.get("interval") or found.get("interval")}
    settings |= known
    if statistics is None and not normalisers:
        layout = Layout(scenario, settings["observe"], settings["version"])
        trained_on.check_raw(name, model, None if twin else layout)
    if (
        settings["control"] == "allocation"
        and not settings["interval"]
        and hasattr(model, "policy")
    ):
        warn(
            name,
            "it does not say at which interval it was trained, so it acts at the default of "
            f"{checked_interval(scenario, None):.4g}. Give interval= to make_agent, or write the "
            "policy as model.zip:interval=T.",
        )
    return Sight(settings, statistics, twin, unsaid)


def _own_target(model: object) -> Target | None:
    with suppress(InputError):  # it may have none, or one that is not ours
        return Target.of(model.get_env()) if hasattr(model, "get_env") else None
    return None


def _wrapped_target(own: Target | None, given: Target) -> Target | None:
    """The first of the two whose wrappers matter."""
    hidden: list[str] = []
    for target in (own, given):
        if target and target.chain and not (names := target.chain.out_of_reach):
            if target.chain.telling and not _only_passes_masks_on(target, target.chain):
                return target
        elif target and target.chain:
            hidden += names
    if hidden:
        raise InputError(
            f"its wrappers ({printable(', '.join(hidden))}) are in other processes. Give "
            "make_agent one environment with the same wrappers."
        )
    return None


def _only_passes_masks_on(target: Target, chain: Chain) -> bool:
    """sb3-contrib's `ActionMasker` mostly does. Such a one is taken out of the chain."""
    maskers = [each for each in chain.around_one if library_name(each) == "ActionMasker"]
    plain = all(each in maskers or "obs_rms" in vars(each) for each in chain.telling)
    if maskers and plain and not Trial(Twin(chain, target.scenario, target.settings)).own_masks:
        chain.around_one[:] = [each for each in chain.around_one if each not in maskers]
    return not chain.telling


def _check_spaces(model: object, twin: Twin) -> None:
    for side in ("observation_space", "action_space"):
        if getattr(model, side) != getattr(twin, side):
            raise InputError(
                f"it was trained on other spaces: its {side} is {shown(getattr(model, side))}, and "
                f"the wrappers give {shown(getattr(twin, side))}."
            )


def _check_held_environments(name: str, parts: list[object], read: frozenset[str]) -> None:
    asks = read & {"action_masks", "get_action_masks", "env_method"}
    if asks and any(isinstance(part, OurEnvironment) for part in parts):
        warn(
            name,
            "it seems to ask an environment of its own for the mask, and that one stands still "
            "while benchmark runs. Let it take (observation, mask).",
        )
