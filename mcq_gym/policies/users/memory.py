"""A fresh memory for each run of a user's policy, wherever the policy keeps it.

Objects are copied. Functions and classes are not, so what they hold by name (closure cells,
globals, default arguments, class attributes) is a `_Variable`: a run has its own copy of its
value, which is put in place while the run acts. The global random streams are swapped likewise.
One pickling finds them and makes the copy, so two names for one object stay two names for one.

A log is a name that the policy writes to and never reads, as in `seen.append(observation)`. It
cannot change a choice, so the runs may share the user's own, and the user finds it filled.

Nothing here is trusted until `trial` has checked it.
"""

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
import threading
from abc import ABC
from collections import Counter, defaultdict, deque
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from functools import cached_property
from types import FunctionType, MethodType, ModuleType
from typing import Generic, Literal, NamedTuple, NoReturn, TypeVar

import numpy as np

from mcq_gym.agents.base import Agent
from mcq_gym.model.scenario import Scenario
from mcq_gym.policies.users.bytecode import ADDING, NameUses, names_in, uses_of

Value = TypeVar("Value")

_UNCHANGING_BUILT_INS = frozenset((type(None), bool, int, float, str, bytes, tuple, frozenset))
_CONTAINERS = (list, dict, set, deque, Counter, defaultdict, np.ndarray)
_UNCHANGING = (type(None), int, float, str, bytes, tuple, np.generic)
# Other libraries' objects are copied only if they are plain: unpickling some starts a cluster.
_COPIED_LIBRARIES = frozenset(
    {"numpy", "pandas", "scipy", "sklearn", "torch", "gymnasium", "mcq_gym"}
    | sys.stdlib_module_names
)
_TRAINING_LIBRARIES = ("stable_baselines3", "sb3_contrib")
# Their models, batches, buffers and logs are large or open, and keep no memory of a run.
_TRAINING_METHODS = ("predict", "step_wait", "sample", "record")
STREAMS = ("random", "numpy", "torch")
_PROTOCOL = 4  # the next one hands out an array's own memory
_INSTALLED = (*site.getsitepackages(), site.getusersitepackages())

_ONE_RUN_AT_A_TIME = threading.RLock()


class Shared(NamedTuple):
    """As a substitute: every copy holds this very object."""

    value: object


class Unreadable:
    """Stands in for a value in a trial. It can be added to, and any attempt to read it fails."""

    def __init__(self) -> None:
        self.asked_for: list[str] = []

    def _add(self, *_: object, **__: object) -> "Unreadable":
        return self

    def _read(self, *_: object) -> NoReturn:
        raise LookupError("this was taken for a value that is never read")

    def __getattr__(self, name: str) -> object:
        self.asked_for.append(name)
        return self._add if name in ADDING else self._read()

    __iadd__ = __isub__ = __imul__ = __ior__ = __getitem__ = __setitem__ = _add
    __eq__ = __bool__ = __repr__ = __iter__ = __array__ = __reduce_ex__ = _read
    __array_ufunc__ = None


class _Unset:
    """The value of a name that has none yet."""


class _Variable(NamedTuple):
    """A name through which code reaches a value. For a cell, `name` is the variable's."""

    kind: Literal["cell", "global", "attribute"]
    owner: FunctionType | type | ModuleType
    name: str

    def _place(self) -> tuple[object, str]:
        if self.kind == "attribute":
            return self.owner, self.name
        assert isinstance(self.owner, FunctionType) and self.owner.__closure__
        number = self.owner.__code__.co_freevars.index(self.name)
        return self.owner.__closure__[number], "cell_contents"

    def _globals(self) -> dict[str, object]:
        return self.owner.__globals__ if isinstance(self.owner, FunctionType) else vars(self.owner)

    def get(self) -> object:
        if self.kind == "global":
            return self._globals().get(self.name, _Unset)
        if isinstance(self.owner, type):
            return vars(self.owner).get(self.name, _Unset)
        try:
            return getattr(*self._place())
        except ValueError:  # an empty cell
            return _Unset

    def set(self, value: object) -> None:
        if value is self.get():
            return
        if self.kind == "global" and value is _Unset:
            del self._globals()[self.name]
        elif self.kind == "global":
            self._globals()[self.name] = value
        elif value is _Unset:
            delattr(*self._place())
        else:
            setattr(*self._place(), value)


class _GlobalStream(NamedTuple):
    """A global random stream."""

    get: Callable[[], object]
    set: Callable[..., object]
    seed: Callable[[int], object]


def _numpy_state() -> object:
    state = np.random.get_state(legacy=False)
    if "key" in state["state"]:  # NumPy reads it back one by one, and a list is much the faster
        state["state"]["key"] = state["state"]["key"].tolist()
    return state


def _global_streams() -> dict[str, _GlobalStream]:
    streams = {
        "random": _GlobalStream(random.getstate, random.setstate, random.seed),
        "numpy": _GlobalStream(
            _numpy_state,
            np.random.set_state,
            lambda seed: np.random.seed(divmod(seed, 2**32)),
        ),
    }
    if torch := sys.modules.get("torch"):
        own = torch.default_generator
        streams["torch"] = _GlobalStream(own.get_state, own.set_state, own.manual_seed)
    return streams


def stream_marks() -> dict[str, bytes]:
    """For each global stream, bytes that change when it is drawn from."""
    states = {name: stream.get() for name, stream in _global_streams().items()}
    return {name: pickle.dumps(getattr(s, "numpy", lambda s=s: s)()) for name, s in states.items()}


class _Logs(NamedTuple):
    """The logs of one object, among its own attributes and those of a run's copy of it."""

    names: Collection[str]
    own: dict[str, object]
    copied: dict[str, object]

    def carry(self, source: dict[str, object], destination: dict[str, object]) -> None:
        destination.update({name: source[name] for name in self.names if name in source})


class RunCopy(Generic[Value]):
    """One run's copy of `value`. Use it only inside `with`, which puts its variables in place."""

    def __init__(
        self,
        value: Value,
        places: Sequence[_Variable | _GlobalStream],
        contents: Sequence[object],
        logs: Sequence[_Logs],
        hidden: Sequence[_Variable] | None,
    ) -> None:
        self.value, self._places, self._contents, self._logs = value, places, contents, logs
        self._hidden = hidden
        for each in logs:
            each.carry(each.own, each.copied)

    def hide_logs(self) -> None:
        """In a copy that was made for this, make each log `Unreadable`."""
        if self._hidden is not None:
            for variable in self._hidden:
                variable.set(Unreadable())
            for each in self._logs:
                each.copied.update(dict.fromkeys(each.names, Unreadable()))

    def _swap(self) -> None:
        # All are read before any is set, as two closures may share a cell.
        found = [place.get() for place in self._places]
        for place, content in zip(self._places, self._contents, strict=True):
            place.set(content)
        self._contents = found

    def __enter__(self) -> Value:
        _ONE_RUN_AT_A_TIME.acquire()
        self._swap()
        for each in self._logs:
            each.carry(each.own, each.copied)
        return self.value

    def __exit__(self, *_: object) -> None:
        try:
            self._swap()
            for each in self._logs:
                each.carry(each.copied, each.own)
        finally:
            _ONE_RUN_AT_A_TIME.release()


class Snapshot(Generic[Value]):
    """All that `value` can reach, as it stands.

    Args:
        substitutes: By `id`, objects to leave out of the copies, and what takes their place.
        share_logs: Whether to leave the logs out of the copies, and out of `content`.

    Attributes:
        content: Equal bytes mean that nothing has changed.
        reached: The objects that were met, but for numbers and text.
        stuck: What changes with use and cannot be copied, such as a generator.
        logs: The names of the logs.
    """

    def __init__(
        self,
        value: Value,
        substitutes: Mapping[int, object] | None = None,
        *,
        share_logs: bool = False,
    ) -> None:
        not_logs: set[str] = set()
        with _ONE_RUN_AT_A_TIME:
            while True:  # what looks like a log may turn out to be read by code that is met later
                walk = _Walk(substitutes or {}, not_logs if share_logs else None)
                walk.dump(value)
                for variable in walk.variables:  # each value may add more
                    walk.dump(variable.get())
                if not (mistaken := walk.mistaken_logs()):
                    break
                not_logs |= mistaken
            walk.dump([owner for owner, _ in walk.log_owners])
        self._log_owners = [(names, vars_of(owner)) for owner, names in walk.log_owners]
        self._variables, self._log_variables = walk.variables, walk.log_variables
        self.content, self._shared = walk.file.getvalue(), walk.shared
        self.reached, self.stuck = list(walk.reached.values()), walk.stuck
        self.logs = [name for name, _ in walk.logs]

    def __getstate__(self) -> dict[str, object]:
        # Another process gets a cell for each closure, so they would stop sharing its variable.
        cells: dict[int, list[bool]] = {}
        for variable in self._variables:
            if variable.kind == "cell" and isinstance(variable.owner, FunctionType):
                assigns = variable.name in names_in(variable.owner.__code__, "STORE_DEREF")
                cells.setdefault(id(variable._place()[0]), []).append(assigns)
        if any(len(users) > 1 and any(users) for users in cells.values()):
            raise pickle.PicklingError("two functions share a nonlocal variable")
        return self.__dict__ | {"reached": []}

    def fresh(
        self, seed: int, streams: Collection[str] = STREAMS, *, hiding_logs: bool = False
    ) -> RunCopy[Value]:
        """A copy of its own, with these global random streams seeded.

        With `hiding_logs`, the user's logs are left alone, and the copy can `hide_logs`.
        """
        reader = _Reader(io.BytesIO(self.content))
        reader.shared = self._shared
        value, contents = reader.load(), [reader.load() for _ in self._variables]
        logs = [
            _Logs(names, {} if hiding_logs else own, vars_of(copied))
            for (names, own), copied in zip(self._log_owners, reader.load(), strict=True)
        ]
        hidden = self._log_variables if hiding_logs else []
        contents += [Unreadable() for _ in hidden]
        seeded = [stream for name, stream in _global_streams().items() if name in streams]
        with _ONE_RUN_AT_A_TIME:
            for stream in seeded:
                before = stream.get()
                stream.seed(seed)
                contents.append(stream.get())
                stream.set(before)
        places = [*self._variables, *hidden, *seeded]
        return RunCopy(value, places, contents, logs, hidden if hiding_logs else None)

    def named_lists(self) -> list[tuple[str, list[object]]]:
        """The lists that were met, each with the variable, attribute or key that holds it."""
        holders = (each if isinstance(each, dict) else vars_of(each) for each in self._own())
        pairs = [pair for holder in holders for pair in holder.items()]
        pairs += [(variable.name, variable.get()) for variable in self._variables]
        names = {id(value): str(name) for name, value in pairs}
        return [(names.get(id(each), ""), each) for each in self._own() if type(each) is list]

    def _own(self) -> list[object]:
        shared = set(map(id, self._shared))
        return [thing for thing in self.reached if id(thing) not in shared]

    @contextmanager
    def put_back_after(self) -> Iterator[None]:
        """Undo what the block does to the original's variables, attributes, containers and arrays.

        Anything else stays changed, so rehearse on a copy.
        """
        parts = [part for thing in self._own() for part in (_as_numpy(thing), vars_of(thing))]
        saved = [(part, copy.copy(part)) for part in parts if type(part) in _CONTAINERS]
        with _ONE_RUN_AT_A_TIME:
            values = [variable.get() for variable in self._variables]
            try:
                yield
            finally:
                for variable, value in zip(self._variables, values, strict=True):
                    variable.set(value)
                for container, contents in saved:
                    _refill(container, contents)


@contextmanager
def scratch_copy(value: Value, substitutes: Mapping[int, object] | None = None) -> Iterator[Value]:
    """A copy to try things on, logs and all, or the value itself if it refuses to be copied."""
    try:
        own = Snapshot(value, substitutes).fresh(0)
    except Exception:  # a user's object can refuse in any way
        own = Snapshot(value, {id(value): Shared(value)}).fresh(0)
    with own as copied:
        yield copied


def _as_numpy(thing: object) -> object:
    """A view of a torch tensor's memory, or anything else as it is."""
    with suppress(TypeError, RuntimeError):  # NumPy lacks some of its types and devices
        if isinstance(thing, getattr(sys.modules.get("torch"), "Tensor", ())):
            return thing.detach().numpy()  # type: ignore[attr-defined]
    return thing


def _refill(container: object, contents: object) -> None:
    if isinstance(container, np.ndarray):
        container[...] = contents
    elif isinstance(container, list | deque):
        container.clear()
        container.extend(contents)  # type: ignore[arg-type]
    elif isinstance(container, dict | set):
        container.clear()
        container.update(contents)  # type: ignore[call-overload, arg-type]


class _Reader(pickle.Unpickler):
    shared: list[object]

    def persistent_load(self, key: int | tuple[object]) -> object:
        return self.shared[key] if isinstance(key, int) else key[0]


class _Walk(pickle.Pickler):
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
        self.variables: list[_Variable] = []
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
        self.log_variables: list[_Variable] = []

    def persistent_id(self, thing: object) -> int | tuple[object] | None:
        if id(thing) in self._substitutes:
            other = self._substitutes[id(thing)]
            return self._share(other.value) if isinstance(other, Shared) else (other,)
        if type(thing) in _UNCHANGING_BUILT_INS:
            return None
        if id(thing) not in self.reached:
            self.reached[id(thing)] = thing
            if type(thing) not in (list, dict, set) and self._is_shared(thing):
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
        kind, attributes = type(thing), vars_of(thing)
        if not _is_plain(kind):
            return NotImplemented
        uses = self._uses_of_class(kind)
        names = sorted(uses.written) if not hasattr(kind, "__slots__") else []
        held = {name: attributes.get(name) for name in names if not _is_computed(kind, name)}
        if logs := [name for name, value in held.items() if self._takes_for_log(name, value, uses)]:
            self.log_owners.append((thing, logs))
            return by_attributes(thing, {k: v for k, v in attributes.items() if k not in logs})
        # A class that passes attributes on would look for `__setstate__` for ever.
        if hasattr(kind, "__getattr__") and attributes:
            return by_attributes(thing, attributes)
        return NotImplemented

    def _uses_of_class(self, kind: type) -> NameUses:
        """None, if a library's class is among its bases: what that reads is not known."""
        bases = [base for base in kind.__mro__ if base not in (object, ABC, Generic)]
        if self._not_logs is None or not all(map(self._is_users, bases)):
            return uses_of([])
        members = (_function_in(member) for base in bases for member in vars(base).values())
        return uses_of(member for member in members if member)

    def _takes_for_log(self, name: str, value: object, uses: NameUses) -> bool:
        if self._not_logs is None or name in self._not_logs:
            return False
        can_be = type(value) in _CONTAINERS or isinstance(value, _UNCHANGING) or value is _Unset
        if is_log := can_be and name in uses.written and name not in uses.read:
            self.logs.append((name, value))
        return is_log

    def mistaken_logs(self) -> set[str]:
        """Those that some code reads after all, by their own name or by another."""
        read = uses_of(self.code).read
        return {
            name
            for name, value in self.logs
            if name in read or (type(value) in _CONTAINERS and id(value) in self.reached)
        }

    def _is_shared(self, thing: object) -> bool:
        if isinstance(thing, type | FunctionType | ModuleType | Scenario | logging.Logger):
            return True
        if _iterator_rebuilt(thing):
            return False
        if isinstance(thing, Agent):
            return thing.compiled
        kind, owner = type(thing), getattr(thing, "__self__", None) if callable(thing) else None
        if isinstance(thing, MethodType):
            self.persistent_id(thing.__func__)
        if {id(thing), id(owner)} & {id(random._inst), id(np.random.mtrand._rand)}:
            return True  # a global stream, or one of its methods, such as `random.choice`
        package = _package(kind)
        if package in _TRAINING_LIBRARIES and any(hasattr(kind, way) for way in _TRAINING_METHODS):
            return True
        if package not in _COPIED_LIBRARIES and not self._is_users(kind) and not _is_plain(kind):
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
                    listed.append(_Variable("attribute", code, name))
        elif callable(code) and isinstance(inner := vars_of(code).get("__wrapped__"), FunctionType):
            self.persistent_id(inner)  # the function under a cache, say

    def _add(
        self, kind: Literal["cell", "global", "attribute"], code: FunctionType, names: Sequence[str]
    ) -> None:
        uses = uses_of([code] if kind != "attribute" and self._is_users(code) else [])
        for name in names:
            variable = _Variable(kind, code, name)
            value = variable.get()
            if self._takes_for_log(name, value, uses):
                self.log_variables.append(variable)
            elif isinstance(value, ModuleType):
                used = names_in(code.__code__, "_ATTR", "_METHOD") if self._is_users(value) else ()
                self.variables += [
                    _Variable("global", value, each) for each in used if each in vars(value)
                ]
            elif kind != "global" or value is not _Unset or not hasattr(builtins, name):
                self.variables.append(variable)


def _iterator_rebuilt(thing: object) -> tuple[object, ...] | None:
    """How to copy `itertools.count` and `cycle`, which Python 3.14 cannot pickle."""
    with suppress(TypeError, ValueError):
        if type(thing) is itertools.count:
            return itertools.count, ast.literal_eval(repr(thing).removeprefix("count")[:-1] + ",)")
        if type(thing) is itertools.cycle:
            *unread, seen = (part for part in gc.get_referents(thing) if not isinstance(part, type))
            # Without a source it is past its first turn, and a whole turn leaves it as it was.
            turn = [*copy.copy(unread[0]), *seen] if unread else [next(thing) for _ in seen]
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


def _blank(kind: type) -> object:
    return object.__new__(kind)


def _fill(thing: object, attributes: dict[str, object]) -> None:
    vars_of(thing).update(attributes)


def _function_in(member: object) -> FunctionType | None:
    """That of a method or a property."""
    inner = getattr(member, "fget", None) or getattr(member, "__func__", member)
    inner = member.func if isinstance(member, cached_property) else inner
    return inner if isinstance(inner, FunctionType) else None


def _is_computed(kind: type, name: str) -> bool:
    """Whether assigning to this attribute runs code, which may keep the value anywhere."""
    return kind.__setattr__ is not object.__setattr__ or hasattr(
        getattr(kind, name, None), "__set__"
    )


def _is_plain(kind: type) -> bool:
    ways = ("__new__", "__reduce__", "__reduce_ex__", "__getstate__", "__setstate__")
    return all(getattr(kind, way, None) is getattr(object, way, None) for way in ways)


def _package(code: type | FunctionType | ModuleType) -> str:
    if isinstance(code, FunctionType):  # `functools.wraps` changes its `__module__`
        return str(code.__globals__.get("__name__")).partition(".")[0]
    name = code.__name__ if isinstance(code, ModuleType) else code.__module__
    return str(name).partition(".")[0]
