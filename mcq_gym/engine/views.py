"""Handing many arrays to a kernel as one.

Numba checks and unpacks every array argument on every call, which would cost more than a step.
So a `Bundle` lists its arrays once: a row of lengths, and a row of addresses for each copy. In a
kernel, a `state.System` or `state.Rule` only points to two rows, and reads its attributes there.
"""

import ctypes
import functools
from collections.abc import Callable
from typing import Annotated, Any, NamedTuple, cast, get_args, get_origin, get_type_hints

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.core.base import BaseContext
from numba.core.datamodel import DataModelManager, models
from numba.core.typing.templates import AttributeTemplate, Signature
from numba.extending import infer_getattr, intrinsic, lower_getattr_generic, register_model
from numpy.typing import NDArray

from mcq_gym.engine.intrinsics import array_at
from mcq_gym.engine.state import Array, Own, Rule, System
from mcq_gym.numeric import Indices

Stored = NDArray[Any]  # each field's dtype is checked when it is bundled

_LINE = 64
_OWN_MARK = get_args(Own)[1]


@functools.cache
def dtype_of(kind: type) -> np.dtype[np.generic]:
    """The dtype of a number or a record that `state` declares."""
    if get_origin(kind) is Annotated:
        return np.dtype(get_args(kind)[1])
    if kind in (int, float, bool):
        return np.dtype(kind)
    hints = get_type_hints(kind, include_extras=True)
    return np.dtype([(name, dtype_of(hint)) for name, hint in hints.items()], align=True)


class _Field(NamedTuple):
    place: int
    dtype: np.dtype[np.generic]
    own: bool
    is_array: bool


def _fields_of(kind: type) -> dict[str, _Field]:
    hints = get_type_hints(kind, include_extras=True)
    hints.pop("pooled", None)
    fields = {}
    for place, (name, hint) in enumerate(hints.items()):
        own = _OWN_MARK in get_args(hint)
        held = get_args(hint)[0] if own else hint
        is_array = get_origin(held) is Array
        item = get_args(held)[0] if is_array else held
        fields[name] = _Field(place, dtype_of(item), own, is_array)
    return fields


_FIELDS = {kind.__name__: _fields_of(kind) for kind in (System, Rule)}


def blank(kind: type, name: str, *shape: int) -> Stored:
    """Zeros for a field of `System` or `Rule`."""
    return np.zeros(shape, _FIELDS[kind.__name__][name].dtype)


def staggered(copies: int, length: int, dtype: np.dtype[np.generic]) -> Stored:
    """Zeros with a row for each copy. Rows start on cache lines, an odd number of lines apart.

    Rows a power of two apart would compete for the same few places in the processor's cache.
    """
    size = length * dtype.itemsize
    step = (-(-size // _LINE) | 1) * _LINE
    memory = np.zeros(copies * step + _LINE, np.uint8)
    start = -memory.ctypes.data % _LINE
    return memory[start:][: copies * step].reshape(copies, step)[:, :size].view(dtype)


def aligned(array: Stored) -> Stored:
    """A copy that starts on a cache line, so that no vector load straddles two."""
    copy = staggered(1, array.size, array.dtype).reshape(array.shape)
    copy[...] = array
    return copy


class _Part(NamedTuple):
    """Where one of a copy's own arrays lies in a block of memory that holds them all."""

    name: str
    place: int
    offset: int
    size: int
    dtype: np.dtype[np.generic]
    shape: tuple[int, ...]
    strides: tuple[int, ...]


class Bundle:
    """The arrays of a `System`, with a row for each copy where it has its own, or of a `Rule`.

    The set of arrays never changes. To replace one is to make another bundle, so no interrupt can
    leave the addresses out of step, and whoever holds the bundle keeps their memory alive.
    """

    def __init__(self, kind: type, arrays: dict[str, Stored]) -> None:
        self._kind, self._arrays = kind, arrays
        fields = _FIELDS[kind.__name__]
        copies = max(len(arrays[name]) if field.own else 1 for name, field in fields.items())
        columns = []
        for name, field in fields.items():
            array = arrays[name]
            part, step = (array[:1], array.strides[0]) if field.own else (array, 0)
            assert part.dtype == field.dtype and part.flags.c_contiguous, name
            columns.append((part.size, array.ctypes.data, step))
        lengths, starts, steps = np.array(columns, np.int64).T
        rows = starts + np.arange(copies)[:, None] * steps
        self.addresses: Indices = np.concatenate([lengths, rows.ravel()])

    def __getitem__(self, name: str) -> Stored:
        return self._arrays[name]

    def replaced(self, **arrays: Stored) -> "Bundle":
        return Bundle(self._kind, self._arrays | arrays)

    @functools.cached_property
    def _parts(self) -> list[_Part]:
        parts, offset = [], 0
        for name, field in _FIELDS[self._kind.__name__].items():
            if field.own:
                row = self._arrays[name][0, ...]
                parts.append(
                    _Part(name, field.place, offset, row.nbytes, row.dtype, row.shape, row.strides)
                )
                offset += -(-row.nbytes // _LINE) * _LINE
        return parts

    @property
    def bytes_each(self) -> int:
        """Of a copy's own arrays, in `repeated`."""
        return self._parts[-1].offset + self._parts[-1].size

    def repeated(self, copy: int, count: int) -> "Bundle":
        """A bundle of `count` duplicates of one copy. It shares the arrays that are not `Own`.

        A planner asks for thousands, so it allocates once, and does not list the addresses anew.
        """
        step, width = (self.bytes_each // _LINE + 1 | 1) * _LINE, len(self._arrays)
        memory = np.empty(count * step + _LINE, np.uint8)
        address = memory.ctypes.data
        start = -address % _LINE
        listed = self.addresses.reshape(-1, width)
        sources, arrays = listed[1 + copy].tolist(), self._arrays.copy()
        first, steps = sources.copy(), [0] * width
        for name, place, offset, size, dtype, shape, strides in self._parts:
            if not size and len(arrays[name]) == count:
                continue
            arrays[name] = np.ndarray(
                (count, *shape), dtype, memory, start + offset, (step, *strides)
            )
            first[place], steps[place] = address + start + offset, step
            ctypes.memmove(first[place], sources[place], size)
        rows = memory[start:][: count * step].reshape(count, step)
        rows[1:] = rows[0]
        other = Bundle.__new__(Bundle)
        other._kind, other._arrays, other._parts = self._kind, arrays, self._parts
        copies = np.arange(count)[:, None]
        other.addresses = np.concatenate([listed[0], (first + copies * steps).ravel()])
        return other

    def __getstate__(self) -> tuple[type, dict[str, Stored]]:
        return self._kind, self._arrays

    def __setstate__(self, saved: tuple[type, dict[str, Stored]]) -> None:
        # Some loaders hand over read-only or shared memory.
        Bundle.__init__(self, saved[0], {name: aligned(a) for name, a in saved[1].items()})


class _View(types.Type):
    """Numba's type for a `System` or a `Rule`."""

    def __init__(self, name: str) -> None:
        super().__init__(name)

    def attribute(self, name: str) -> types.Type | None:
        field = _FIELDS[self.name].get(name)
        if field is None:
            return types.boolean if name == "pooled" else None
        item = numba.from_dtype(field.dtype)
        return types.Array(item, 1, "C") if field.is_array else item


@register_model(_View)
class _ViewModel(models.StructModel):
    def __init__(self, manager: DataModelManager, view: _View) -> None:
        listing = types.CPointer(types.int64)
        members = [("lengths", listing), ("addresses", listing), ("pooled", types.boolean)]
        super().__init__(manager, view, members)


@infer_getattr
class _ViewAttributes(AttributeTemplate):
    key = _View

    def generic_resolve(self, view: _View, name: str) -> types.Type | None:
        return view.attribute(name)


@lower_getattr_generic(_View)
def _read_attribute(
    context: BaseContext, builder: ir.IRBuilder, view: _View, value: ir.Value, name: str
) -> ir.Value:
    parts = context.make_helper(builder, view, value)
    if name == "pooled":
        return parts.pooled
    field, wanted = _FIELDS[view.name][name], view.attribute(name)

    def listed(row: ir.Value, offset: int = 0) -> ir.Value:
        word = builder.load(cgutils.gep(builder, row, offset + field.place))
        # No kernel writes to the list, so the compiler may keep or reload a word as it likes.
        word.set_metadata("invariant.load", builder.module.add_metadata([]))
        return word

    # What the copies share is read from the first one's row, which stays in the cache.
    row = (parts.addresses,) if field.own else (parts.lengths, len(_FIELDS[view.name]))
    address = listed(*row)
    if not field.is_array:
        return builder.inttoptr(address, context.get_value_type(wanted))
    item = context.get_data_type(numba.from_dtype(field.dtype))
    data = builder.inttoptr(address, item.as_pointer())
    return array_at(context, builder, wanted, data, listed(parts.lengths))


def _viewer(kind: type) -> object:
    view = _View(kind.__name__)

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, given: list[ir.Value]
    ) -> ir.Value:
        parts = context.make_helper(builder, view)
        addresses, copy, parts.pooled = given
        parts.lengths = context.make_array(signature.args[0])(context, builder, addresses).data
        offset = builder.mul(builder.add(copy, copy.type(1)), copy.type(len(_FIELDS[view.name])))
        parts.addresses = builder.gep(parts.lengths, [offset])
        return parts._getvalue()

    def view_of(_: object, addresses: types.Type, copy: object, pooled: object) -> object:
        return view(addresses, types.int64, types.boolean), generate

    return intrinsic(view_of)


system_at = cast(Callable[[Indices, int, bool], System], _viewer(System))
rule_at = cast(Callable[[Indices, int, bool], Rule], _viewer(Rule))
