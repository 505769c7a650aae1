"""Which observations a user's policy is given: their version, wrappers and normalisation."""

from collections.abc import Mapping
from contextlib import suppress
from typing import NamedTuple, cast

from gymnasium.wrappers import TimeLimit

from mcq_gym.agents.base import GivenObservations
from mcq_gym.engine.actions import checked_interval
from mcq_gym.envs.masks import MaskInObservation
from mcq_gym.envs.single import QueueEnv
from mcq_gym.errors import InputError, printable, shown
from mcq_gym.policies.users import trained_on
from mcq_gym.policies.users.environments import (
    TRANSPARENT,
    EnvSettings,
    Target,
    WrapperChain,
    library_name,
)
from mcq_gym.policies.users.normalisation import Normaliser, Preparation, Statistics, statistics_of
from mcq_gym.policies.users.saved_models import SavedModel
from mcq_gym.policies.users.wrappers import EnvSample, RunEnvironment

NO_VERSION = "it does not say which version it was made for"

_HARMLESS_REMOTELY = TRANSPARENT | {"ActionMasker", "QueueEnv"}
_DEFAULTS = EnvSettings(
    observe="full", version=0, control="dispatch", interval=None, mask_in_observation=False
)


class PolicyInputs(NamedTuple):
    """The environment that a policy plays, and what is done to its observations.

    Attributes:
        remote: The classes of an environment in other processes, which no run can copy.
        wrappers: Those that change an observation or an action, and a subclass that does.
        normaliser: Instead of `wrappers`, where a library's normalising wrapper is the only one.
        statistics: Those that were given or found apart from the environment.
    """

    settings: EnvSettings
    chain: WrapperChain | None
    remote: list[str]
    env: RunEnvironment
    wrappers: list[object]
    normaliser: Normaliser | None
    statistics: Normaliser | Statistics | None

    @property
    def applied(self) -> Normaliser | Statistics | None:
        return self.statistics or self.normaliser

    @property
    def after_env(self) -> Preparation:
        """From the environment's observations to the policy's."""
        return Preparation(None, self.statistics)

    @property
    def after_engine(self) -> Preparation:
        """The same from the engine's, where there are no `wrappers`."""
        style, layout = self.settings["mask_in_observation"], self.env.simulation.layout
        with_mask = None if style is False else MaskInObservation(style, layout)
        return Preparation(with_mask, self.applied)

    def without_env(self, *, has_episodes: bool) -> Preparation | None:
        """What could take the environment's place. A time limit may lie beyond a trial's reach."""
        is_limited = has_episodes and self.chain and self.chain.time_limit
        return None if self.wrappers or is_limited else self.after_engine

    def sample(self) -> EnvSample:
        """Of what the policy is given."""
        sample = self.env.sample()
        return sample._replace(observations=self.after_env(sample.observations, sample.masks))

    def described(self) -> GivenObservations:
        by_wrapper = any("obs_rms" in vars(wrapper) for wrapper in self.wrappers)
        return GivenObservations(
            int(self.settings["version"]),
            self.settings["observe"],
            by_wrapper or bool(self.applied and self.applied.now().scalings),
            tuple(type(wrapper).__name__ for wrapper in reversed(self.wrappers)),
        )

    def out_of_reach(self, *, has_episodes: bool) -> list[str]:
        """A doubt for what may matter, and is left out because it is in other processes."""
        matters = [
            name
            for name in self.remote
            if (has_episodes if name == "TimeLimit" else name not in _HARMLESS_REMOTELY)
        ]
        return [
            f"it is scored without {printable(name)}, which is in other processes. Give make_agent "
            "one environment of the same kind."
            for name in matters
        ]


def inputs_of(
    model: object,
    held: list[object],
    target: Target,
    options: Mapping[str, object],
    doubts: list[str],
) -> PolicyInputs:
    """The user's options come first, then the model's own environment and spaces, then `target`.

    Args:
        held: The objects that the policy can reach.
        doubts: Gets a sentence for each reason to doubt the answer.
    """
    scenario = target.scenario
    asked = cast(EnvSettings, {key: options[key] for key in _DEFAULTS if key in options})
    own, normalize = _own_target(model), options.get("normalize")
    played, wrappers = _played(own, target)
    known = (own.settings if own else {}) | target.settings | asked
    if own and not known.get("interval"):
        known["interval"] = own.settings["interval"]
    if wrappers:
        known |= played.settings | asked

    chain, normalisers = played.chain, [each for each in wrappers if "obs_rms" in vars(each)]
    lone = wrappers[0] if wrappers == normalisers[:1] != [] and library_name(wrappers[0]) else None
    statistics: Normaliser | Statistics | None = None
    if normalize is not None:
        if normalisers and not lone:
            raise InputError("its wrappers normalise already. Give the statistics to them instead.")
        statistics = Statistics({}) if normalize is False else Normaliser(normalize, model)
    elif normalisers:
        if statistics_of(normalisers[0]).blank and getattr(model, "num_timesteps", None) != 0:
            doubts.append("its normalising wrapper is new, and lacks the statistics from training.")
    elif isinstance(model, SavedModel):
        statistics = trained_on.statistics_beside(model, scenario, doubts)
    # A policy that holds the wrapper normalises by itself.
    is_bypassed = lone and (normalize is not None or any(part is lone for part in held))
    normaliser = Normaliser(lone, model) if lone and not is_bypassed else None
    wrappers = [] if lone else wrappers

    applied = statistics or normaliser
    has_spaces = hasattr(model, "observation_space") and hasattr(model, "action_space")
    if has_spaces and not wrappers:
        present = applied.now() if applied else None
        found = trained_on.settings_from_spaces(model, scenario, present, known)
        if asked.get("version", found.get("version")) != found.get("version", asked.get("version")):
            raise InputError(f"it was trained on -v{found['version']}, and version says otherwise.")
        known |= found | {"interval": known.get("interval") or found.get("interval")}
    elif "version" not in known:
        version = trained_on.version_of_parts(held, scenario)
        known["version"] = version or 0
        why = "" if version is None else ", like the model, agent or environment that it holds"
        doubts.append(
            f"{NO_VERSION}, so it is given the observations of "
            f"-v{known['version']}{why}. To choose, give it as make_agent(policy, env), or give "
            "make_agent version=0 or version=1."
        )
    settings = _DEFAULTS | known
    if settings["control"] == "dispatch":
        settings["interval"] = None
    elif not settings["interval"] and hasattr(model, "policy"):
        doubts.append(
            "it does not say at which interval it was trained, so it acts at the default of "
            f"{checked_interval(scenario, None, settings['control']):.4g}. Give interval= to "
            "make_agent, or write the policy as model.zip:interval=T."
        )
    if is_bypassed and chain:
        bare, limit = QueueEnv(scenario, reward="cost", **settings), chain.time_limit
        chain = WrapperChain.of(TimeLimit(bare, limit) if limit else bare)
    env = RunEnvironment(chain, scenario, settings)
    if applied:
        applied.now().check_fits(env.observation_space)
    if has_spaces and wrappers:
        _check_spaces(model, env)
    if statistics is None and not normalisers:
        trained_on.check_raw(model, None if wrappers else env.simulation.layout, doubts)
    remote = (target.chain or (own and own.chain) or WrapperChain.of(None)).remote_classes
    return PolicyInputs(settings, chain, remote, env, wrappers, normaliser, statistics)


def _own_target(model: object) -> Target | None:
    with suppress(InputError):  # it may have none, or one that is not ours
        return Target.of(model.get_env()) if hasattr(model, "get_env") else None
    return None


def _played(own: Target | None, given: Target) -> tuple[Target, list[object]]:
    """The first of the two whose wrappers matter, and those wrappers."""
    chains = [(target, target.chain) for target in (own, given) if target and target.chain]
    hidden: list[str] = []
    for target, chain in chains:
        remote = chain.remote_classes[:-1]
        if names := [name for name in remote if name not in _HARMLESS_REMOTELY]:
            hidden += names
        elif wrappers := _changing(target, chain):
            if wrappers[-1] is chain.core and not isinstance(chain.core, QueueEnv):
                raise InputError(
                    f"a batch of its own class, {type(chain.core).__name__}, cannot be copied for "
                    "one run. Make the changes in a wrapper, or in a subclass of QueueEnv."
                )
            return target, wrappers
    if hidden:
        raise InputError(
            f"its wrappers ({printable(', '.join(hidden))}) are in other processes. Give "
            "make_agent one environment with the same wrappers."
        )
    return next((target for target, chain in chains if chain.time_limit), given), []


def _changing(target: Target, chain: WrapperChain) -> list[object]:
    """sb3-contrib's `ActionMasker` mostly passes the masks on as they are, and is then left out."""
    wrappers = chain.changing
    others = [each for each in wrappers if library_name(each) != "ActionMasker"]
    if others == wrappers or not all("obs_rms" in vars(each) for each in others):
        return wrappers
    sample = RunEnvironment(chain, target.scenario, target.settings).sample()
    return wrappers if sample.changes_masks else others


def _check_spaces(model: object, env: RunEnvironment) -> None:
    for side in ("observation_space", "action_space"):
        if getattr(model, side) != getattr(env, side):
            raise InputError(
                f"it was trained on other spaces: its {side} is {shown(getattr(model, side))}, and "
                f"the wrappers give {shown(getattr(env, side))}."
            )
