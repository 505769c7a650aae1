"""A fresh memory for each run of a user's policy, wherever the policy keeps it.

Objects are copied. Functions and classes are not, so what they hold by name (closure cells,
globals, default arguments, class attributes) is a `Variable`: a run has its own copy of its
value, which is put in place while the run acts. The global random streams are swapped likewise.
One pickling finds them and makes the copy, so two names for one object stay two names for one.

A log is a name that the policy writes to and never reads, as in `seen.append(observation)`. It
cannot change a choice, so the runs may share the user's own, and the user finds it filled.

Nothing here is trusted until `trial` has checked it.
"""

import copy
import io
import pickle
import sys
import threading
from collections import deque
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from types import FunctionType
from typing import Generic, NamedTuple, NoReturn, TypeVar

import numpy as np

from mcq_gym.policies.users.bytecode import ADDING, names_in
from mcq_gym.policies.users.pickler import (
    CONTAINERS,
    MemoryPickler,
    MemoryUnpickler,
    Shared,
    vars_of,
)
from mcq_gym.policies.users.variables import STREAMS, GlobalStream, Variable, global_streams

Value = TypeVar("Value")

_ONE_RUN_AT_A_TIME = threading.RLock()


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
        places: Sequence[Variable | GlobalStream],
        contents: Sequence[object],
        logs: Sequence[_Logs],
        log_variables: Sequence[Variable],
    ) -> None:
        self.value, self._places, self._contents = value, places, contents
        self._logs, self._log_variables = logs, log_variables
        for each in logs:
            each.carry(each.own, each.copied)

    def hide_logs(self) -> None:
        """Make the logs `Unreadable`. They are shared, so the original must be a scratch copy."""
        for variable in self._log_variables:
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
                walk = MemoryPickler(substitutes or {}, not_logs if share_logs else None)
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
            if variable.scope == "cell" and isinstance(variable.owner, FunctionType):
                assigns = variable.name in names_in(variable.owner.__code__, "STORE_DEREF")
                cells.setdefault(id(variable.place()[0]), []).append(assigns)
        if any(len(users) > 1 and any(users) for users in cells.values()):
            raise pickle.PicklingError("two functions share a nonlocal variable")
        return self.__dict__ | {"reached": []}

    def fresh(self, seed: int, streams: Collection[str] = STREAMS) -> RunCopy[Value]:
        """A copy of its own, with these global random streams seeded."""
        reader = MemoryUnpickler(io.BytesIO(self.content))
        reader.shared = self._shared
        value, contents = reader.load(), [reader.load() for _ in self._variables]
        logs = [
            _Logs(names, own, vars_of(copied))
            for (names, own), copied in zip(self._log_owners, reader.load(), strict=True)
        ]
        seeded = [stream for name, stream in global_streams().items() if name in streams]
        with _ONE_RUN_AT_A_TIME:
            for stream in seeded:
                before = stream.get()
                stream.seed(seed)
                contents.append(stream.get())
                stream.set(before)
        return RunCopy(value, [*self._variables, *seeded], contents, logs, self._log_variables)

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
        saved = [(part, copy.copy(part)) for part in parts if type(part) in CONTAINERS]
        with _ONE_RUN_AT_A_TIME:
            values = [variable.get() for variable in self._variables]
            try:
                yield
            finally:
                for variable, value in zip(self._variables, values, strict=True):
                    variable.set(value)
                for container, contents in saved:
                    _refill(container, contents)


def scratch_copy(value: Value, substitutes: Mapping[int, object] | None = None) -> RunCopy[Value]:
    """A copy to try things on, logs and all, or the value itself if it refuses to be copied."""
    try:
        return Snapshot(value, substitutes).fresh(0)
    except Exception:  # a user's object can refuse in any way
        return Snapshot(value, {id(value): Shared(value)}).fresh(0)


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
