"""Handing many arrays to a kernel as one.

Numba checks and unpacks every array argument on every call, which would cost more than a step.
So a `Bundle` lists its arrays once: a row of lengths, and a row of addresses for each copy. In a
kernel, a `state.System` or `state.Rule` only points to two rows, and reads its attributes there.
"""

import functools
from collections.abc import Callable, Iterable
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
def dtype_of(declared: type) -> np.dtype[np.generic]:
    """The dtype of a number or a record that `state` declares."""
    if get_origin(declared) is Annotated:
        return np.dtype(get_args(declared)[1])
    if declared in (int, float, bool):
        return np.dtype(declared)
    hints = get_type_hints(declared, include_extras=True)
    return np.dtype([(name, dtype_of(hint)) for name, hint in hints.items()], align=True)


class _Field(NamedTuple):
    place: int
    dtype: np.dtype[np.generic]
    own: bool
    is_array: bool


def _fields_of(declared: type) -> dict[str, _Field]:
    hints = get_type_hints(declared, include_extras=True)
    hints.pop("pooled", None)
    fields = {}
    for place, (name, hint) in enumerate(hints.items()):
        own = _OWN_MARK in get_args(hint)
        held = get_args(hint)[0] if own else hint
        is_array = get_origin(held) is Array
        item = get_args(held)[0] if is_array else held
        fields[name] = _Field(place, dtype_of(item), own, is_array)
    return fields


_FIELDS = {declared.__name__: _fields_of(declared) for declared in (System, Rule)}


def blank(declared: type, name: str, *shape: int) -> Stored:
    """Zeros for a field of `System` or `Rule`."""
    return np.zeros(shape, _FIELDS[declared.__name__][name].dtype)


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


class _ArrayPacking:
    """How the arrays of one copy lie in one block of memory. `like` has one copy's, by name."""

    def __init__(self, fields: dict[str, _Field], like: dict[str, Stored]) -> None:
        self.is_own, self.offsets = np.zeros((2, len(fields)), np.int64)
        self.forms = {name: (row.shape, row.dtype, row.strides) for name, row in like.items()}
        self.starts, end = dict[str, int](), 0
        for name, row in like.items():
            place = fields[name].place
            self.is_own[place], self.offsets[place], self.starts[name] = 1, end, end
            end += -(-row.nbytes // _LINE) * _LINE
        self.size = (end // _LINE | 1) * _LINE  # odd, as in `staggered`

    def pieces(self, rows: Iterable[Stored]) -> list[Stored]:
        """One copy's arrays as bytes, with the padding that makes them a block end to end."""
        pieces, padding = [], np.zeros(2 * _LINE, np.uint8)
        for row in filter(np.size, rows):
            pieces += [row.reshape(-1).view(np.uint8), padding[: -row.nbytes % _LINE]]
        return [*filter(np.size, pieces), padding[: self.size - sum(map(len, pieces))]]

    def view(self, name: str, blocks: Stored) -> Stored:
        shape, dtype, strides = self.forms[name]
        shape, strides = (len(blocks), *shape), (self.size, *strides)
        return np.ndarray(shape, dtype, blocks, self.starts[name], strides)


class Bundle:
    """The arrays of a `System`, with a row for each copy where it has its own, or of a `Rule`.

    The set of arrays never changes. To replace one is to make another bundle, so no interrupt can
    leave the addresses out of step, and whoever holds the bundle keeps their memory alive.
    """

    _blocks: Stored  # [copy, byte], in a bundle that `repeated` made

    def __init__(self, declared: type, arrays: dict[str, Stored]) -> None:
        self._declared, self._arrays = declared, arrays
        fields = _FIELDS[declared.__name__]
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
        if name not in self._arrays:
            self._arrays[name] = self._packing.view(name, self._blocks)
        return self._arrays[name]

    def _all(self) -> dict[str, Stored]:
        return {name: self[name] for name in _FIELDS[self._declared.__name__]}

    def replaced(self, **arrays: Stored) -> "Bundle":
        return Bundle(self._declared, self._all() | arrays)

    @functools.cached_property
    def _packing(self) -> _ArrayPacking:
        fields = _FIELDS[self._declared.__name__]
        return _ArrayPacking(
            fields, {name: self[name][0, ...] for name in fields if fields[name].own}
        )

    @functools.cached_property
    def _pieces(self) -> list[Stored]:
        """Of the first copy."""
        return self._packing.pieces(self[name][0, ...] for name in self._packing.forms)

    @property
    def bytes_each(self) -> int:
        """Of a copy, in `repeated`."""
        return self._packing.size

    def repeated(self, count: int) -> "Bundle":
        """`count` duplicates of the first copy, which share the arrays that are not `Own`.

        A planner asks for thousands. So each copy is one block of memory, and NumPy's views of
        its arrays are made only when they are asked for.
        """
        packing, other = self._packing, Bundle.__new__(Bundle)
        memory = np.empty(count * packing.size + _LINE, np.uint8)
        address = memory.ctypes.data
        start, listed = -address % _LINE, self.addresses.reshape(-1, len(packing.offsets))
        blocks = memory[start : start + count * packing.size].reshape(count, -1)
        np.concatenate(self._pieces, out=blocks[0])
        blocks[1:] = blocks[0]
        own = address + start + packing.offsets + packing.size * np.arange(count)[:, None]
        other.addresses = np.concatenate(
            [listed[0], np.where(packing.is_own, own, listed[1])], None
        )
        other._declared, other._packing, other._blocks = self._declared, packing, blocks
        other._pieces = [blocks[0]]
        other._arrays = {name: a for name, a in self._arrays.items() if name not in packing.forms}
        return other

    def __getstate__(self) -> tuple[type, dict[str, Stored]]:
        return self._declared, self._all()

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


def _viewer(declared: type) -> object:
    view = _View(declared.__name__)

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
