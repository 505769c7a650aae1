"""A run's folder: what it holds, and when it may be used."""

import hashlib
import json
import os
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from importlib.metadata import version
from pathlib import Path

import filelock
from sb3_contrib import MaskablePPO

from mcq_gym.agents.network import Network
from mcq_gym.agents.shared import SharedNetwork
from mcq_gym.errors import InputError, printable
from mcq_gym.files import atomic_path, strict_json, write_text
from mcq_gym.learning.plan import TrainingPlan
from mcq_gym.learning.progress import Point, Progress, TrainingResult
from mcq_gym.model.scenario import bare_system
from mcq_gym.policies.policy_file import POLICY_NAME, PolicyHeader, toml_if_possible, write_policy
from mcq_gym.theory.fluid.optimum import solve
from mcq_gym.version import __version__

FORMAT = 1  # of run.json
PROGRESS_FORMAT = 2  # of the progress inside model.zip

_RECORD, _MODEL, _SCENARIO, _LOCK = "run.json", "model.zip", "scenario.toml", ".lock"
_LIBRARIES = ("gymnasium", "numba", "numpy", "sb3-contrib", "stable-baselines3", "torch")
_DRAFT = re.compile(r"\.[0-9a-f]{12}\.part\.\w+")  # what a kill leaves of an atomic write
_PROGRESS = "mcq_gym_progress"
_BAD_FIELDS = (ValueError, KeyError, TypeError, AttributeError)
_ELSEWHERE = "Choose another folder."


class RunFolder:
    def __init__(self, path: Path, plan: TrainingPlan) -> None:
        self.path, self._plan = path, plan
        self._toml = toml_if_possible(plan.scenario)
        self._settings = {
            "seed": plan.seed,
            "steps": plan.steps,
            "observe": plan.observe,
            "from_scratch": bool(plan.from_scratch),
        }
        self._versions = {"mcq-gym": __version__} | {name: version(name) for name in _LIBRARIES}

    @contextmanager
    def claimed(self) -> Iterator[None]:
        """Hold a new or empty folder, or one with this same run unfinished. Refuse any other."""
        name = printable(self.path)
        try:
            self._check_free()
            self.path.mkdir(parents=True, exist_ok=True)
            lock = filelock.FileLock(self.path / _LOCK, timeout=0).acquire()
        except filelock.Timeout:
            raise InputError(f"another process is training in {name}. {_ELSEWHERE}") from None
        except OSError as error:
            raise InputError(f"{name}: cannot use it as a folder: {error.strerror}.") from None
        with lock:
            self._check_free()
            for draft in filter(_DRAFT.fullmatch, os.listdir(self.path)):
                (self.path / draft).unlink()
            if not (self.path / _RECORD).exists():
                self._write_record(result=None)
            if self._toml and not (self.path / _SCENARIO).exists():
                write_text(self.path / _SCENARIO, self._toml, overwrite=False)
            yield

    def _check_free(self) -> None:
        name = printable(self.path)
        entries = os.listdir(self.path) if self.path.exists() else []
        if _RECORD not in entries:
            if any(entry != _LOCK and not _DRAFT.fullmatch(entry) for entry in entries):
                raise InputError(f"{name} is not empty, and holds no run to resume. {_ELSEWHERE}")
            return
        try:
            record = json.loads((self.path / _RECORD).read_bytes())
            if record["format"] > FORMAT:
                raise InputError(f"{name} was made by a newer release. Upgrade mcq-gym.")
            finished, system, settings = (
                record["result"],
                record["system"],
                dict(record["settings"]),
            )
        except InputError:
            raise
        except _BAD_FIELDS:
            raise InputError(f"{name}: {_RECORD} is damaged. {_ELSEWHERE}") from None
        if finished:
            raise InputError(f"{name} already holds a finished run. {_ELSEWHERE}")
        if system != self._fingerprint():
            raise InputError(f"{name} holds an unfinished run on another scenario. {_ELSEWHERE}")
        for key, value in self._settings.items():
            if settings.get(key) != value:
                raise InputError(
                    f"{name} holds an unfinished run with {key} {printable(settings.get(key))}, "
                    f"not {value}. Give the same to resume it, or choose another folder."
                )

    def _fingerprint(self) -> str:
        system = bare_system(self._plan.scenario)
        # Python functions have no text to compare, so J* stands in for them.
        text = toml_if_possible(system) or f"{system.class_names} {solve(system).cost:.6e}"
        return hashlib.sha256(text.encode()).hexdigest()

    def _write_record(self, **outcome: object) -> None:
        record = {
            "format": FORMAT,
            "scenario": self._plan.scenario.name,
            "system": self._fingerprint(),
            "settings": self._settings,
            "versions": self._versions,
        }
        write_text(self.path / _RECORD, strict_json(record | outcome) + "\n", overwrite=True)

    def save_checkpoint(self, model: MaskablePPO, progress: Progress) -> None:
        """The progress rides inside the model's file, so that one rename replaces both."""
        model.__dict__[_PROGRESS] = json.dumps({"format": PROGRESS_FORMAT} | asdict(progress))
        with atomic_path(self.path / _MODEL, overwrite=True) as draft:
            model.save(draft)

    def load_checkpoint(self) -> Progress | None:
        """Read from the model's JSON alone, so that none of its pickles runs.

        Progress of format 1 was validated on other runs. Its `rule` is left empty to say so.
        """
        path = self.path / _MODEL
        if not path.exists():
            return None
        try:
            with zipfile.ZipFile(path) as archive:
                fields = json.loads(json.loads(archive.read("data"))[_PROGRESS])
            stored = fields.pop("format", 1)
            if stored > PROGRESS_FORMAT:
                raise InputError(f"{printable(path)} was made by a newer release. Upgrade mcq-gym.")
            progress = Progress(**{"rule": ""} | fields)
            progress.curve = [Point(*point) for point in progress.curve]
        except InputError:
            raise
        except (zipfile.BadZipFile, zlib.error, OSError, *_BAD_FIELDS):
            raise InputError(
                f"{printable(path)} is damaged. Delete it to begin this run again."
            ) from None
        return progress

    def save_policy(
        self, network: Network | SharedNetwork | None, rule: str, started_from: str | None
    ) -> None:
        """The network, or without one the rule."""
        header = PolicyHeader(
            scenario=self._toml,
            classes=list(self._plan.scenario.class_names),
            observe=self._plan.observe,
            started_from=started_from,
            rule=None if network else rule,
            training=self._settings | {"versions": self._versions},
        )
        write_policy(self.path / POLICY_NAME, header, network)

    def finish(self, result: TrainingResult, progress: Progress) -> None:
        outcome = {key: value for key, value in asdict(result).items() if key != "folder"}
        curve = [point._asdict() for point in progress.curve]
        self._write_record(result=outcome, validation={"rules": progress.rules, "curve": curve})
