"""Handing many arrays to a kernel as one.

Numba checks and unpacks every array argument on every call, which would cost more than a step.
So Python lists the arrays' addresses once, and a kernel makes its views from that list. The
owner of the arrays must keep them alive, and list them again when it replaces one.
"""

from typing import Any

import numba
import numpy as np
from numba.core import cgutils, types
from numba.extending import intrinsic
from numpy.typing import NDArray

from mcq_gym.engine.state import PER_COPY, RULE_TYPES, SINGLE_RECORDS, SYSTEM_TYPES, Rule, System

Addresses = NDArray[np.int64]

_LINE = 64


def staggered(copies: int, length: int, dtype: Any) -> Any:
    """Zeros with a row for each copy. Rows start on cache lines, an odd number of lines apart.

    Rows a power of two apart would compete for the same few places in the processor's cache.
    """
    size = length * np.dtype(dtype).itemsize
    step = (-(-size // _LINE) | 1) * _LINE
    memory = np.zeros(copies * step + _LINE, np.uint8)
    start = -memory.ctypes.data % _LINE
    return memory[start:][: copies * step].reshape(copies, step)[:, :size].view(dtype)


def addresses_of(arrays: System | Rule) -> Addresses:
    """For each array: its address, the bytes from one copy to the next, and a copy's length."""
    expected = SYSTEM_TYPES if isinstance(arrays, System) else RULE_TYPES
    rows = []
    for name, array, dtype in zip(arrays._fields, arrays, expected, strict=True):
        part, step = (array[:1], array.strides[0]) if name in PER_COPY else (array, 0)
        assert part.dtype == dtype and part.flags.c_contiguous, name
        rows.append((array.ctypes.data, step, part.size))
    return np.array(rows, dtype=np.int64).ravel()


def _viewer(dtypes: System | Rule) -> Any:
    members = [
        element if name in SINGLE_RECORDS else types.Array(element, 1, "C")
        for name, element in zip(
            dtypes._fields, (numba.from_dtype(np.dtype(d)) for d in dtypes), strict=True
        )
    ]
    result = types.NamedTuple(members, type(dtypes))

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        listing = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        views = []
        for row, member in enumerate(members):
            base, step, length = (
                builder.load(cgutils.gep(builder, listing, 3 * row + column)) for column in range(3)
            )
            address = builder.add(base, builder.mul(step, arguments[1]))
            if isinstance(member, types.Record):
                views.append(builder.inttoptr(address, context.get_value_type(member)))
                continue
            view = context.make_array(member)(context, builder)
            size = length.type(context.get_abi_sizeof(context.get_data_type(member.dtype)))
            data = builder.inttoptr(address, view.data.type)
            context.populate_array(
                view, data=data, shape=[length], strides=[size], itemsize=size, meminfo=None
            )
            views.append(view._getvalue())
        return context.make_tuple(builder, result, views)

    @intrinsic
    def view_of(_: Any, addresses: Any, copy: Any) -> Any:
        return result(addresses, types.int64), generate

    return view_of


system_at = _viewer(SYSTEM_TYPES)
rule_at = _viewer(RULE_TYPES)
