"""A Stable-Baselines3 model on disk, with what lies beside it: statistics, and RL Zoo's records."""

import importlib
import inspect
import re
import warnings
import zipfile
from collections.abc import Callable
from pathlib import Path
from types import SimpleNamespace

import gymnasium

from mcq_gym.envs.single import QueueEnv
from mcq_gym.errors import InputError, needing_training_extra, printable, shown
from mcq_gym.files import read_bytes
from mcq_gym.model.scenario import Scenario
from mcq_gym.policies.users.normalisation import statistics_files

_MOST_BYTES = 2**30
_MOST_RECORD_BYTES = 2**20
_ZOO_SETTINGS = ("observe", "control", "interval", "mask_in_observation", "horizon", "reward")


class SavedModel(SimpleNamespace):
    """A loaded algorithm's attributes, without its buffers.

    Attributes:
        statistics: The files that may hold its `VecNormalize`.
        named: Whether there is just one, whose name or place says that it does.
    """

    statistics: list[Path]
    named: bool


def model_file(path: Path) -> Path | None:
    """The saved model that a path means: itself, itself with ".zip", or the one in a folder."""
    if not path.is_dir():
        return next(filter(_is_model, (path, Path(f"{path}.zip"))), None)
    models = sorted(filter(_is_model, path.glob("*.zip")))
    final = [each for each in models if (path / each.stem / "config.yml").exists()]
    if len(final or models) > 1:
        names = ", ".join(each.name for each in models[:5])
        raise InputError(f"{printable(path)} holds several models ({printable(names)}). Name one.")
    return next(iter(final or models), None)


def _is_model(path: Path) -> bool:
    try:
        with zipfile.ZipFile(path) as archive:
            return "policy.pth" in archive.namelist()
    except (OSError, zipfile.BadZipFile, ValueError, NotImplementedError):
        return False


def load_model(path: Path, scenario: Scenario) -> SavedModel:
    """The file names its policy's class, so the algorithm need not be known."""
    with zipfile.ZipFile(path) as archive:
        if sum(member.file_size for member in archive.infolist()) > _MOST_BYTES:
            raise InputError(f"it unpacks past the limit of {_MOST_BYTES // 2**20} MB.")
    with needing_training_extra():
        import torch
        from stable_baselines3.common.save_util import load_from_zip_file
    try:
        # Its schedules may not unpickle under another Python, and nothing here needs them.
        with torch.random.fork_rng([]), warnings.catch_warnings(action="ignore"):
            data, weights, _ = load_from_zip_file(path, device="cpu")
            model = SavedModel(**data)  # type: ignore[arg-type]
            offered = {"lr_schedule": lambda _: 0.0, "use_sde": getattr(model, "use_sde", False)}
            takes = inspect.signature(model.policy_class).parameters
            options = {name: value for name, value in offered.items() if name in takes}
            sides = model.observation_space, model.action_space
            model.policy = model.policy_class(*sides, **options | model.policy_kwargs)
            model.policy.load_state_dict(weights["policy"])
    except Exception as error:  # a pickle can raise anything
        raise InputError(
            f"this Stable-Baselines3 model cannot be loaded here ({shown(error)}). Load it in "
            "Python with its algorithm's `load`, and give the model to `benchmark`."
        ) from None
    model.predict = model.policy.predict
    model.statistics, model.named = _statistics_beside(path)
    if records := next(path.parent.glob("*/config.yml"), None):
        env = _zoo_environment(records.parent, scenario, model)
        model.get_env = lambda: env
    return model


def _statistics_beside(path: Path) -> tuple[list[Path], bool]:
    def bare(name: str) -> str:
        return re.sub(r"vec_?norm(alize)?|[\W_]", "", name.lower())

    files = statistics_files(path.parent)
    own = [each for each in files if bare(each.stem) == bare(path.stem)]
    named = own or [each for each in files if each.parent != path.parent]
    return named or files, len(named) == 1


def _zoo_environment(records: Path, scenario: Scenario, saved: SavedModel) -> object:
    """The environment as RL Zoo builds it: wrappers, batch wrappers, statistics, frame stack."""
    from stable_baselines3.common.vec_env import DummyVecEnv, VecFrameStack, VecNormalize

    config, arguments = (_record(records / name) for name in ("config.yml", "args.yml"))
    given = {**_mapping(config.get("env_kwargs")), **_mapping(arguments.get("env_kwargs"))}
    settings = {name: given[name] for name in _ZOO_SETTINGS if name in given}
    version = re.search(r"-v(\d+)$", str(arguments.get("env", records.name)))
    env: gymnasium.Env = QueueEnv(scenario, version=int(version[1]) if version else 0, **settings)  # type: ignore[arg-type]
    for wrap, options in _wrappers(config.get("env_wrapper")):
        env = wrap(env, **options)  # type: ignore[assignment]
    batch: object = DummyVecEnv([lambda: env])
    for wrap, options in _wrappers(config.get("vec_env_wrapper")):
        batch = wrap(batch, **options)
    frames = config.get("frame_stack")
    if isinstance(frames, int) and frames > 0:
        if config.get("normalize") and saved.named:
            batch = VecNormalize.load(str(saved.statistics[0]), batch)  # type: ignore[arg-type]
        batch = VecFrameStack(batch, frames)  # type: ignore[arg-type]
    return batch


def _wrappers(listed: object) -> list[tuple[Callable[..., object], dict[str, object]]]:
    """RL Zoo names a wrapper by its dotted path, alone or as the one key of its arguments."""
    found = []
    for entry in listed if isinstance(listed, list) else [listed] if listed else []:
        name, options = next(iter(entry.items())) if isinstance(entry, dict) else (entry, {})
        module, _, attribute = str(name).rpartition(".")
        try:
            found.append((getattr(importlib.import_module(module), attribute), _mapping(options)))
        except (ImportError, AttributeError, ValueError) as error:
            raise InputError(
                f"it was trained with the wrapper {shown(name)}, which cannot be imported: "
                f"{printable(error)}."
            ) from None
    return found


def _mapping(given: object) -> dict[str, object]:
    return given if isinstance(given, dict) else {}


def _record(path: Path) -> dict[str, object]:
    """RL Zoo dumps an `OrderedDict` with Python's tags, which are read here and never run."""
    with needing_training_extra():
        import yaml

    def untagged(loader: yaml.SafeLoader, tag: str, node: yaml.Node) -> object:
        if not isinstance(node, yaml.SequenceNode):
            return tag.removeprefix("name:")
        items = loader.construct_sequence(node, deep=True)
        return dict(*items) if tag.endswith("OrderedDict") else tuple(items)

    class Loader(yaml.SafeLoader):
        pass

    Loader.add_multi_constructor("tag:yaml.org,2002:python/", untagged)
    try:
        text = read_bytes(path, _MOST_RECORD_BYTES) if path.exists() else b""
        return _mapping(yaml.load(text, Loader))
    except (yaml.YAMLError, TypeError, ValueError) as error:
        raise InputError(f"{printable(path)} cannot be read: {shown(error)}.") from None
