"""Deciding, while pickling a policy, what is copied for each run and what the runs share."""

import ast
import builtins
import copy
import enum
import gc
import io
import itertools
import logging
import pickle
import random
import site
import sys
from abc import ABC
from collections import Counter, OrderedDict, defaultdict, deque
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from types import FunctionType, MethodType, ModuleType
from typing import Generic, Literal, NamedTuple

import numpy as np

from mcq_gym.agents.base import Agent
from mcq_gym.model.scenario import Scenario
from mcq_gym.policies.users.bytecode import READ_EVERYTHING, NameUses, names_in, uses_of
from mcq_gym.policies.users.variables import Unset, Variable

_UNCHANGING_BUILT_INS = frozenset((type(None), bool, int, float, str, bytes, tuple, frozenset))
_ALWAYS_COPIED = frozenset((list, dict, set, OrderedDict))  # a torch layer holds a dozen
CONTAINERS = (list, dict, set, deque, Counter, defaultdict, np.ndarray)
_UNCHANGING = (type(None), int, float, str, bytes, tuple, np.generic)
# Other libraries' objects are copied only if they are plain: unpickling some starts a cluster.
_COPIED_LIBRARIES = frozenset(
    {"numpy", "pandas", "scipy", "sklearn", "torch", "gymnasium", "mcq_gym"}
    | sys.stdlib_module_names
)
_TRAINING_LIBRARIES = ("stable_baselines3", "sb3_contrib")
# Their models, batches, buffers and logs are large or open, and keep no memory of a run.
_TRAINING_METHODS = ("predict", "step_wait", "sample", "record")
_PROTOCOL = 4  # the next one hands out an array's own memory
_INSTALLED = (*site.getsitepackages(), site.getusersitepackages())


class Shared(NamedTuple):
    """As a substitute: every copy holds this very object."""

    value: object


class MemoryUnpickler(pickle.Unpickler):
    shared: list[object]

    def persistent_load(self, key: int | tuple[object]) -> object:
        return self.shared[key] if isinstance(key, int) else key[0]


class MemoryPickler(pickle.Pickler):
    """Writes what is copied, and lists what is shared and the variables of the code among it.

    Args:
        not_logs: Names that are known to be read. With `None`, nothing is taken for a log.

    Attributes:
        code: The user's functions that were met.
        log_owners: The objects that were written without their logs, with the names of those.
    """

    def __init__(self, substitutes: Mapping[int, object], not_logs: set[str] | None) -> None:
        self.file = io.BytesIO()
        super().__init__(self.file, _PROTOCOL)
        self.variables: list[Variable] = []
        self.shared: list[object] = []
        self.stuck: list[object] = []
        self.reached: dict[int, object] = {}
        self._numbers: dict[int, int] = {}
        self._substitutes = substitutes
        self._own_package: str | None = None
        self.code: list[FunctionType] = []
        self.log_owners: list[tuple[object, list[str]]] = []
        self._not_logs = not_logs
        self.logs: list[tuple[str, object]] = []
        self.log_variables: list[Variable] = []

    def persistent_id(self, thing: object) -> int | tuple[object] | None:
        if id(thing) in self._substitutes:
            other = self._substitutes[id(thing)]
            return self._share(other.value) if isinstance(other, Shared) else (other,)
        if type(thing) in _UNCHANGING_BUILT_INS:
            return None
        if id(thing) not in self.reached:
            self.reached[id(thing)] = thing
            if type(thing) not in _ALWAYS_COPIED and self._is_shared(thing):
                self._share(thing)
                self._look_into(thing)
        return self._numbers.get(id(thing))

    def _share(self, thing: object) -> int:
        if id(thing) not in self._numbers:
            self._numbers[id(thing)] = len(self.shared)
            self.shared.append(thing)
        return self._numbers[id(thing)]

    def reducer_override(self, thing: object) -> tuple[object, ...]:  # type: ignore[override]
        if rebuilt := _iterator_rebuilt(thing):
            return rebuilt
        cls, attributes = type(thing), vars_of(thing)
        if not _is_plain(cls):
            return NotImplemented
        uses = self._uses_of_class(cls)
        names = sorted(uses.written) if not hasattr(cls, "__slots__") else []
        if logs := [
            name for name in names if self._takes_for_log(name, attributes.get(name), uses)
        ]:
            self.log_owners.append((thing, logs))
            return by_attributes(thing, {k: v for k, v in attributes.items() if k not in logs})
        # A class that passes attributes on would look for `__setstate__` for ever.
        if hasattr(cls, "__getattr__") and attributes:
            return by_attributes(thing, attributes)
        return NotImplemented

    def _uses_of_class(self, cls: type) -> NameUses:
        """None, if a library's class is among its bases: what that reads is not known."""
        bases = [base for base in cls.__mro__ if base not in (object, ABC, Generic)]
        if self._not_logs is None or not all(map(self._is_users, bases)):
            return uses_of([])
        members = (_function_in(member) for base in bases for member in vars(base).values())
        return uses_of(member for member in members if member)

    def _takes_for_log(self, name: str, value: object, uses: NameUses) -> bool:
        if self._not_logs is None or name in self._not_logs:
            return False
        can_be = type(value) in CONTAINERS or isinstance(value, _UNCHANGING) or value is Unset
        if is_log := can_be and name in uses.written and name not in uses.read:
            self.logs.append((name, value))
        return is_log

    def mistaken_logs(self) -> set[str]:
        """Those that some code reads after all, by their own name or by another."""
        read = uses_of(self.code).read
        return {
            name
            for name, value in self.logs
            if name in read
            or read & READ_EVERYTHING
            or (type(value) in CONTAINERS and id(value) in self.reached)
        }

    def _is_shared(self, thing: object) -> bool:
        if isinstance(thing, type | FunctionType | ModuleType | Scenario | logging.Logger):
            return True
        if _iterator_rebuilt(thing):
            return False
        if isinstance(thing, Agent):
            return thing.compiled
        cls, owner = type(thing), getattr(thing, "__self__", None) if callable(thing) else None
        if isinstance(thing, MethodType):
            self.persistent_id(thing.__func__)
        if {id(thing), id(owner)} & {id(random._inst), id(np.random.mtrand._rand)}:
            return True  # a global stream, or one of its methods, such as `random.choice`
        package = _package(cls)
        if package in _TRAINING_LIBRARIES and any(hasattr(cls, way) for way in _TRAINING_METHODS):
            return True
        if package not in _COPIED_LIBRARIES and not self._is_users(cls) and not _is_plain(cls):
            return True
        if isinstance(thing, np.ndarray):
            return not thing.flags.writeable or isinstance(thing, np.memmap)
        try:
            return isinstance(thing.__reduce_ex__(_PROTOCOL), str)
        except Exception:  # a lock, a file, or whatever else a user's policy holds
            if isinstance(thing, Iterator) and not isinstance(thing, io.IOBase):
                self.stuck.append(thing)
            return True

    def _is_users(self, code: type | FunctionType | ModuleType) -> bool:
        """Whether it lies outside the libraries. The policy's own package may be installed too."""
        package = _package(code)
        if package in _TRAINING_LIBRARIES or package in _COPIED_LIBRARIES:
            return False
        self._own_package = self._own_package or package
        file = getattr(sys.modules.get(package), "__file__", None) or ""
        return package == self._own_package or not file.startswith(_INSTALLED)

    def _look_into(self, code: object) -> None:
        if isinstance(code, FunctionType):
            self._add("cell", code, code.__code__.co_freevars)
            if self._is_users(code):
                self.code.append(code)
                self._add("attribute", code, ("__dict__", "__defaults__", "__kwdefaults__"))
                self._add("global", code, names_in(code.__code__, "_GLOBAL"))
        elif isinstance(code, type) and self._is_users(code) and not issubclass(code, enum.Enum):
            for base in code.__bases__:
                self.persistent_id(base)
            uses = self._uses_of_class(code)
            for name, member in list(vars(code).items()):
                if function := _function_in(member):
                    self.persistent_id(function)
                elif name.startswith(("__", "_abc_")) or hasattr(member, "__get__"):
                    continue
                else:
                    is_log = self._takes_for_log(name, member, uses)
                    listed = self.log_variables if is_log else self.variables
                    listed.append(Variable("attribute", code, name))
        elif callable(code) and isinstance(inner := vars_of(code).get("__wrapped__"), FunctionType):
            self.persistent_id(inner)  # the function under a cache, say

    def _add(
        self,
        scope: Literal["cell", "global", "attribute"],
        code: FunctionType,
        names: Sequence[str],
    ) -> None:
        uses = uses_of([code] if scope != "attribute" and self._is_users(code) else [])
        for name in names:
            variable = Variable(scope, code, name)
            value = variable.get()
            if scope == "global" and value is Unset and hasattr(builtins, name):
                continue
            if self._takes_for_log(name, value, uses):
                self.log_variables.append(variable)
            elif isinstance(value, ModuleType):
                used = names_in(code.__code__, "_ATTR", "_METHOD") if self._is_users(value) else ()
                self.variables += [
                    Variable("global", value, each) for each in used if each in vars(value)
                ]
            else:
                self.variables.append(variable)


def _iterator_rebuilt(thing: object) -> tuple[object, ...] | None:
    """How to copy `itertools.count` and `cycle`, which Python 3.14 cannot pickle."""
    if type(thing) not in (itertools.count, itertools.cycle):
        return None
    with suppress(TypeError, ValueError):
        if type(thing) is itertools.count:
            return itertools.count, ast.literal_eval(repr(thing).removeprefix("count")[:-1] + ",)")
        *unread, seen = (part for part in gc.get_referents(thing) if not isinstance(part, type))
        # Without a source it is past its first turn, and a whole turn leaves it as it was.
        turn = [*copy.copy(unread[0]), *seen] if unread else [next(thing) for _ in seen]  # type: ignore[call-overload]
        return itertools.cycle, (turn,)
    return None


def vars_of(thing: object) -> dict[str, object]:
    """Its own attributes, without those that it passes on from another object."""
    with suppress(AttributeError):
        return object.__getattribute__(thing, "__dict__")
    return {}


def by_attributes(thing: object, attributes: dict[str, object]) -> tuple[object, ...]:
    """What `__reduce__` returns, to copy an object without asking its class."""
    return _blank, (type(thing),), attributes, None, None, _fill


def _blank(cls: type) -> object:
    return object.__new__(cls)


def _fill(thing: object, attributes: dict[str, object]) -> None:
    vars_of(thing).update(attributes)


def _function_in(member: object) -> FunctionType | None:
    """That of a method or a property."""
    inner = getattr(member, "fget", None) or getattr(member, "__func__", member)
    inner = member.func if isinstance(member, cached_property) else inner
    return inner if isinstance(inner, FunctionType) else None


def _is_plain(cls: type) -> bool:
    ways = ("__new__", "__reduce__", "__reduce_ex__", "__getstate__", "__setstate__")
    return all(getattr(cls, way, None) is getattr(object, way, None) for way in ways)


def _package(code: type | FunctionType | ModuleType) -> str:
    if isinstance(code, FunctionType):  # `functools.wraps` changes its `__module__`
        return str(code.__globals__.get("__name__")).partition(".")[0]
    name = code.__name__ if isinstance(code, ModuleType) else code.__module__
    return str(name).partition(".")[0]
