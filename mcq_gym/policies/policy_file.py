"""Trained policies on disk: a NumPy `.npz` of weights and a JSON header, with no pickle.

Format 1 holds a `Network` or a rule. Format 2 adds `Layers`, and the version of the observations.
Format 3 adds `Sampling`, a `SharedNetwork` and a `PriorityNetwork`.
A file has the lowest format that can hold it.
"""

import io
import itertools
import json
import zipfile
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from importlib import resources
from pathlib import Path

import numpy as np

from mcq_gym.agents.base import Agent, NotApplicable
from mcq_gym.agents.layers import Layers, LayersAgent, Sampling, Scaling
from mcq_gym.agents.network import Network, NetworkAgent, own_features
from mcq_gym.agents.priority_network import PriorityNetwork, PriorityNetworkAgent
from mcq_gym.agents.shared import SharedDispatch, SharedNetwork, SharedPriorities
from mcq_gym.engine.networks import ACTIVATIONS, MAX_HIDDEN, Dense
from mcq_gym.errors import InputError, located, number, printable, shown
from mcq_gym.files import PathLike, atomic_path, read_bytes
from mcq_gym.model.layout import Layout
from mcq_gym.model.scenario import Scenario, bare_system
from mcq_gym.model.scenario_file import from_toml, to_toml
from mcq_gym.model.skill_rows.columns import COLUMNS
from mcq_gym.numeric import Floats, Singles

FORMAT = 3
MAX_POLICY_BYTES = 64 * 2**20
POLICY_NAME = "policy.npz"
SHIPPED = resources.files("mcq_gym.policies") / "shipped"

_DAMAGED = "this is not a policy file, or it is damaged"


@dataclass(frozen=True)
class PolicyHeader:
    """What a policy was trained on and from.

    Attributes:
        scenario: Its TOML, or `None` for one with Python parts, which has no such form.
        started_from: The rule that the network first imitated.
        rule: Where no network did as well as a rule, that rule, which then is the policy.
        training: The seed, the steps and the versions, for the reader alone.
        version: That of the environments whose observations it reads.
        sampling: How its actions are drawn, if they are.
    """

    scenario: str | None
    classes: list[str]
    observe: str
    started_from: str | None = None
    rule: str | None = None
    training: dict[str, object] = field(default_factory=dict)
    version: int = 0
    sampling: Sampling | None = None


FOR_ANY_SCENARIO = PolicyHeader(scenario=None, classes=[], observe="skills", version=1)
ForOneScenario = Network | Layers | PriorityNetwork
Stored = ForOneScenario | SharedNetwork | None


def toml_if_possible(scenario: Scenario) -> str | None:
    try:
        return to_toml(scenario)
    except InputError:
        return None


def same_system(first: Scenario, second: Scenario) -> bool:
    return first is second or bare_system(first) == bare_system(second)


def first_difference(first: Scenario, second: Scenario) -> str:
    """Where two systems differ, as their names may well be the same."""
    if first.class_names == second.class_names:
        for key in ("servers", "pools", "idling", "preemption", "period", "closes"):
            if getattr(first, key) != getattr(second, key):
                return f"its {key}"
        for one, other in zip(first.classes, second.classes, strict=True):
            for key in one.__dataclass_fields__:
                if getattr(one, key) != getattr(other, key):
                    return f"the {key} of class {shown(one.name)}"
    return "its classes"


def save_policy(agent: Agent, path: PathLike, *, overwrite: bool = False) -> None:
    """Write an agent's network as a policy file, which has no pickle and runs without torch.

    Args:
        agent: From `make_agent`, with a network that runs inside the engine, or a plain one that
            sets priorities. One in the engine that draws its actions is saved as such.

    Example:
        >>> import mcq_gym
        >>> mcq_gym.save_policy(mcq_gym.make_agent("learned", "mixed"), "mine.npz")
        >>> mcq_gym.make_agent("mine.npz", "mixed").compiled
        True
    """
    if isinstance(agent, SharedDispatch | SharedPriorities):
        return write_policy(path, FOR_ANY_SCENARIO, agent.network, overwrite=overwrite)
    if not isinstance(agent, LayersAgent | NetworkAgent | PriorityNetworkAgent):
        raise InputError(
            f"{shown(agent)} cannot be saved. save_policy takes make_agent(model, env) of a "
            "network of Linear, ReLU and Tanh layers, with no wrappers but a normaliser."
        )
    scenario, classes = toml_if_possible(agent.scenario), list(agent.scenario.class_names)
    header = PolicyHeader(scenario, classes, agent.observe, version=agent.version)
    if not isinstance(agent, PriorityNetworkAgent):
        header = replace(header, sampling=agent.sampling)
    network = agent.layers if isinstance(agent, LayersAgent) else agent.network
    write_policy(path, header, network, overwrite=overwrite)


def write_policy(
    path: PathLike,
    header: PolicyHeader,
    network: Stored,
    *,
    overwrite: bool = True,
) -> None:
    fields = {"format": 2} | asdict(header)
    weights: Mapping[str, Floats | Singles]
    if isinstance(network, PriorityNetwork):
        fields |= {"format": 3, "priorities": {"interval": network.interval}}
        network = network.layers
    if isinstance(network, SharedNetwork):
        weights, activations = _dense_parts(network.dense)
        shared = {"activations": activations, "control": network.control, "columns": COLUMNS}
        fields |= {"format": 3, "shared": shared}
    elif isinstance(network, Layers):
        dense, (mean, spread, clip), masked = network
        weights, activations = _dense_parts(dense)
        weights = {"mean": mean, "spread": spread, **weights}
        limit = float(clip) if np.isfinite(clip) else None
        fields["layers"] = {"activations": activations, "clip": limit, "masked": masked}
    else:
        weights = {} if network is None else network._asdict()
        fields["format"] = 1
        del fields["version"]
    del fields["sampling"]
    if header.sampling:
        fields |= {"format": 3, "sampling": header.sampling._asdict()}
    arrays = {name: np.asarray(array, np.float32) for name, array in weights.items()}
    text = np.frombuffer(json.dumps(fields).encode(), np.uint8)
    # Given a name, NumPy would add ".npz" to it.
    with atomic_path(path, overwrite=overwrite) as draft, open(draft, "wb") as file:
        np.savez_compressed(file, allow_pickle=False, header=text, **arrays)


def _dense_parts(dense: Sequence[Dense]) -> tuple[dict[str, Singles], list[str]]:
    weights: dict[str, Singles] = {}
    for place, layer in enumerate(dense):
        weights |= {f"weight_{place}": layer.weight, f"bias_{place}": layer.bias}
    return weights, [layer.activation for layer in dense]


def read_policy(source: PathLike) -> tuple[PolicyHeader, Stored]:
    """From a policy file, or from the run folder that holds one."""
    path = Path(source)
    if path.is_dir():
        if not (path / POLICY_NAME).exists():
            raise InputError(
                f"{printable(path)} holds no {POLICY_NAME}. Give a folder from `mcq-gym train`, "
                "or one with a saved Stable-Baselines3 model."
            )
        path /= POLICY_NAME
    with located(f"{printable(path)}: "):
        raw = io.BytesIO(read_bytes(path, MAX_POLICY_BYTES))
        try:
            return _parse(raw)
        except InputError:
            raise
        except (
            *(zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, MemoryError),
            *(KeyError, TypeError, ValueError, AttributeError),
        ):
            raise InputError(f"{_DAMAGED}.") from None


def _parse(raw: io.BytesIO) -> tuple[PolicyHeader, Stored]:
    with zipfile.ZipFile(raw) as archive:
        if sum(member.file_size for member in archive.infolist()) > MAX_POLICY_BYTES:
            raise InputError(f"it unpacks past the limit of {MAX_POLICY_BYTES // 2**20} MB.")
    raw.seek(0)
    with np.load(raw, allow_pickle=False) as arrays:
        fields = json.loads(arrays["header"].tobytes())
        version = fields.pop("format")
        if version > FORMAT:
            raise InputError(
                f"format {version} is newer than this release, which reads up to format {FORMAT}. "
                "Upgrade mcq-gym."
            )
        shape, shared = fields.pop("layers", None), fields.pop("shared", None)
        if (drawn := fields.get("sampling")) is not None:
            fields["sampling"] = sampling = Sampling(**drawn)
            _check_range(0 <= (sampling.exploration or 0) <= 1)
        priorities = fields.pop("priorities", None)
        header = PolicyHeader(**fields)
        if priorities is not None:
            interval = number("its interval", priorities["interval"], above=0)
            return header, PriorityNetwork(_read_layers(arrays, **shape), interval)
        if shared is not None:
            return header, _read_shared(arrays, **shared)
        if shape is not None:
            return header, _read_layers(arrays, **shape)
        if header.rule is not None:
            return header, None
        network = Network(*(_weights(arrays[key]) for key in Network._fields))
    _check_range(bool((network.offsets > 0).all()))
    return header, network


def _read_layers(
    arrays: Mapping[str, Floats], activations: list[str], clip: float | None, masked: bool
) -> Layers:
    mean, spread = (_weights(arrays[key]).astype(float) for key in ("mean", "spread"))
    scaling = Scaling(mean, spread, np.inf if clip is None else float(clip))
    _check_range(bool((spread > 0).all()) and scaling.clip > 0)
    return Layers(_read_dense(arrays, activations), scaling, bool(masked))


def _read_shared(
    arrays: Mapping[str, Floats], activations: list[str], control: str, columns: list[str]
) -> SharedNetwork:
    if tuple(columns) != COLUMNS or control not in ("dispatch", "priority"):
        raise InputError(f"{_DAMAGED}: its columns or its control are of no known kind.")
    return SharedNetwork(_read_dense(arrays, activations), control)


def _read_dense(arrays: Mapping[str, Floats], activations: list[str]) -> tuple[Dense, ...]:
    if not activations or not set(activations) <= set(ACTIVATIONS):
        raise InputError(f"{_DAMAGED}: its layers are of no known kind.")
    return tuple(
        Dense(_weights(arrays[f"weight_{place}"]), _weights(arrays[f"bias_{place}"]), activation)
        for place, activation in enumerate(activations)
    )


def _weights(stored: Floats) -> Singles:
    with np.errstate(over="ignore"):
        weights = stored.astype(np.float32, casting="same_kind")
    _check_range(bool(np.isfinite(weights).all()))
    return weights


def _check_range(within: bool) -> None:
    if not within:
        raise InputError(f"{_DAMAGED}: some weights are out of range.")


def check_fits(
    header: PolicyHeader, network: ForOneScenario | None, scenario: Scenario, *, transfer: bool
) -> None:
    """Refuse a policy made for another scenario, or with `transfer` only for other spaces."""
    if not transfer:
        _check_trained_on(header, scenario)
    if network is None:
        return
    layout = Layout(scenario, header.observe, header.version)
    if not _has_shapes_for(network, layout):
        raise NotApplicable(
            f"its weights do not fit the {layout.actions} actions and {layout.size} observed "
            f"numbers of {shown(scenario.name)}."
        )


def _check_trained_on(header: PolicyHeader, scenario: Scenario) -> None:
    with located("its scenario is damaged: "):
        trained_on = None if header.scenario is None else from_toml(str(header.scenario))
    same = header.classes == list(scenario.class_names)
    if not (same and (trained_on is None or same_system(trained_on, scenario))):
        name = shown(trained_on.name) if trained_on else "a scenario"
        place = first_difference(trained_on, scenario) if trained_on else "its classes"
        raise NotApplicable(
            f"it was trained on {name}, which differs from this scenario, {shown(scenario.name)}, "
            f"in {place}. Train on this one, or try it anyway in Python with "
            "make_agent(..., transfer=True)."
        )


def _has_shapes_for(network: ForOneScenario, layout: Layout) -> bool:
    size, (actions, own) = layout.size, own_features(layout).shape
    if isinstance(network, PriorityNetwork):
        network, actions = network.layers, len(layout.scenario.skill_names)
    if isinstance(network, Layers):
        widths = [size, *(layer.bias.size for layer in network.dense[:-1]), actions]
        wanted = [((after, before), (after,)) for before, after in itertools.pairwise(widths)]
        found = [(layer.weight.shape, layer.bias.shape) for layer in network.dense]
        return found == wanted and {network.scaling.mean.shape, network.scaling.spread.shape} == {
            (size,)
        }
    hidden = min(network.hidden_bias.size, MAX_HIDDEN)
    shapes = (size,), (hidden, 2 * size), (hidden,), (actions, own), (actions, hidden), (actions,)
    return tuple(array.shape for array in network) == shapes
