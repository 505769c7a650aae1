"""The few machine operations that Numba has no words for."""

import functools
from collections.abc import Callable
from typing import Protocol, TypeVar, cast

import numpy as np
from llvmlite import ir
from numba.core import cgutils, config, types
from numba.core.base import BaseContext
from numba.core.typing import Context, Signature
from numba.extending import intrinsic

from mcq_gym.engine.state import BLOCK, Array, Item
from mcq_gym.numeric import Indices

NARROW_LANES, LANES, WIDE_LANES = 8, 16, 64  # 64 sums at once hide the latency of a multiply-add

Value = TypeVar("Value", int, float)
Values = list[ir.Value]
Built = tuple[Signature, Callable[[BaseContext, ir.IRBuilder, Signature, Values], ir.Value]]


def _reinterpret(
    context: BaseContext, builder: ir.IRBuilder, form: Signature, given: Values
) -> ir.Value:
    return builder.bitcast(given[0], context.get_value_type(form.return_type))


def _bits_of(_: Context, value: types.Type) -> Built:
    """The 64 bits of a float. For floats ≥ 0 they sort as the floats do."""
    return types.int64(types.float64), _reinterpret


def _float_of(_: Context, bits: types.Type) -> Built:
    return types.float64(types.int64), _reinterpret


def _lowest_bit(_: Context, word: types.Type) -> Built:
    """The place of the lowest bit that is set."""

    def generate(_: BaseContext, builder: ir.IRBuilder, __: Signature, given: Values) -> ir.Value:
        return builder.cttz(given[0], cgutils.true_bit)

    return types.int64(types.uint64), generate


def _pick(
    typing: Context, condition: types.Type, if_true: types.Type, if_false: types.Type
) -> Built:
    """A conditional that never becomes a branch, for conditions that no predictor could learn."""
    common = typing.unify_pairs(types.unliteral(if_true), types.unliteral(if_false))

    def generate(_: BaseContext, builder: ir.IRBuilder, __: Signature, given: Values) -> ir.Value:
        chosen = builder.select(*given)
        chosen.set_metadata("unpredictable", builder.module.add_metadata([]))
        return chosen

    return common(types.boolean, common, common), generate


def _sorts_before(_: Context, a: types.Type, b: types.Type, c: types.Type, d: types.Type) -> Built:
    """(a, b) < (c, d), as one unsigned comparison of 128 bits."""

    def generate(_: BaseContext, builder: ir.IRBuilder, __: Signature, given: Values) -> ir.Value:
        wide = ir.IntType(128)
        a, b, c, d = (builder.zext(word, wide) for word in given)
        first = builder.or_(builder.shl(a, wide(64)), b)
        second = builder.or_(builder.shl(c, wide(64)), d)
        return builder.icmp_unsigned("<", first, second)

    return types.boolean(*[types.int64] * 4), generate


class _Affine(Protocol):
    def __call__(
        self, values: Array[float], count: int, weights: Array[float], sums: Array[float], /
    ) -> None:
        """Set the first lanes of `sums` to weighted sums of the first `count` of `values`.

        `weights` holds a row of constants, one for each lane, and then such a row for each value.
        """


def _affine(lanes: int, *flags: str, parts: int = 1) -> _Affine:
    """Each lane is summed in so many `parts`, which then do not wait for each other."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, form: Signature, given: Values
    ) -> None:
        numbers, rows, target = (
            context.make_array(form.args[at])(context, builder, given[at]).data for at in (0, 2, 3)
        )
        vector, word, count = ir.VectorType(ir.FloatType(), lanes), ir.IntType(32), given[1]
        rows = builder.bitcast(rows, vector.as_pointer())
        firsts = builder.load(rows, align=4), *[vector(None)] * (parts - 1)
        sums = [cgutils.alloca_once_value(builder, first) for first in firsts]

        def add(place: ir.Value, total: ir.Value) -> None:
            value = builder.load(builder.gep(numbers, [place]))
            alone = builder.insert_element(vector(None), value, word(0))
            spread = builder.shuffle_vector(alone, alone, ir.VectorType(word, lanes)(None))
            row = builder.load(builder.gep(builder.gep(rows, [place]), [word(1)]), align=4)
            term = builder.fmul(spread, row, flags=flags)
            builder.store(builder.fadd(builder.load(total), term, flags=flags), total)

        whole = builder.and_(count, count.type(-parts))
        with cgutils.for_range_slice(builder, count.type(0), whole, count.type(parts)) as (at, _):
            for part, total in enumerate(sums):
                add(builder.add(at, at.type(part)), total)
        with cgutils.for_range(builder, count, start=whole) as rest:
            add(rest.index, sums[0])
        result = functools.reduce(builder.fadd, map(builder.load, sums))
        builder.store(result, builder.bitcast(target, vector.as_pointer()), align=4)

    def block(
        _: Context, values: types.Type, count: object, weights: object, sums: object
    ) -> Built:
        return types.void(values, types.int64, weights, sums), generate

    return intrinsic(block)


def even_polynomial(terms: tuple[float, ...]) -> Callable[[Array[float], Array[float]], None]:
    """A kernel that sets the first `LANES` of one array to a polynomial in the other's squares."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, form: Signature, given: Values
    ) -> None:
        vector = ir.VectorType(ir.DoubleType(), LANES)
        source, target = (
            builder.bitcast(context.make_array(kind)(context, builder, a).data, vector.as_pointer())
            for kind, a in zip(form.args, given, strict=True)
        )
        x = builder.load(source, align=8)
        square, total = builder.fmul(x, x), vector([terms[0]] * LANES)
        for term in terms[1:]:
            total = builder.fadd(builder.fmul(total, square), vector([term] * LANES))
        builder.store(total, target, align=8)

    return intrinsic(lambda _, source, target: (types.void(source, target), generate))


def odd_fraction(
    top: list[float], bottom: list[float], reach: float
) -> Callable[[Array[float]], None]:
    """A kernel that turns `LANES` singles x, clipped to ±`reach`, into x top(x²) / bottom(x²)."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, form: Signature, given: Values
    ) -> None:
        vector, fused = ir.VectorType(ir.FloatType(), LANES), ("contract",)
        data = context.make_array(form.args[0])(context, builder, given[0]).data
        values = builder.bitcast(data, vector.as_pointer())
        x = builder.load(values, align=4)
        for sign, bound in ((">", vector([reach] * LANES)), ("<", vector([-reach] * LANES))):
            x = builder.select(builder.fcmp_ordered(sign, x, bound), bound, x)
        square, sums = builder.fmul(x, x), []
        for terms in (top, bottom):
            total = vector([terms[0]] * LANES)
            for term in terms[1:]:
                product = builder.fmul(total, square, flags=fused)
                total = builder.fadd(product, vector([term] * LANES), flags=fused)
            sums.append(total)
        builder.store(builder.fdiv(builder.fmul(x, sums[0]), sums[1]), values, align=4)

    return intrinsic(lambda _, values: (types.void(values), generate))


def _item_at(_: Context, records: types.Array, offset: types.Type) -> Built:
    """The record that begins so many bytes into an array."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, _: Signature, given: Values
    ) -> ir.Value:
        array = context.make_array(records)(context, builder, given[0])
        if config.BOUNDSCHECK:
            size = builder.mul(array.nitems, array.itemsize)
            cgutils.do_boundscheck(context, builder, given[1], size)
        address = builder.gep(builder.bitcast(array.data, cgutils.voidptr_t), [given[1]])
        return builder.bitcast(address, array.data.type)

    return records.dtype(records, types.int64), generate


def _prefetch(_: Context, array: types.Type, place: types.Type) -> Built:
    """Start loading `array[place]` into the cache. A place past the end does no harm."""

    def generate(context: BaseContext, builder: ir.IRBuilder, _: Signature, given: Values) -> None:
        data = context.make_array(array)(context, builder, given[0]).data
        address = builder.bitcast(builder.gep(data, [given[1]]), cgutils.voidptr_t)
        word = ir.IntType(32)
        shape = ir.FunctionType(ir.VoidType(), [address.type, word, word, word])
        function = cgutils.get_or_insert_function(builder.module, shape, "llvm.prefetch.p0")
        reading, second_level, is_data = word(0), word(2), word(1)
        builder.call(function, [address, reading, second_level, is_data])

    return types.void(array, types.int64), generate


def _word_at(
    context: BaseContext, builder: ir.IRBuilder, form: Signature, given: Values
) -> ir.Value:
    return builder.gep(
        context.make_array(form.args[0])(context, builder, given[0]).data, [given[1]]
    )


def _shared_read(_: Context, words: types.Type, place: types.Type) -> Built:
    """`words[place]`, and with it all that the thread which set it had written before."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, form: Signature, given: Values
    ) -> ir.Value:
        return builder.load_atomic(_word_at(context, builder, form, given), "acquire", 8)

    return types.int64(words, types.int64), generate


def _swap_if(_: Context, words: types.Type, place: types.Type, old: object, new: object) -> Built:
    """Set `words[place]` to `new` if it is `old`, as one step for all threads. Returns whether."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, form: Signature, given: Values
    ) -> ir.Value:
        word = _word_at(context, builder, form, given)
        return builder.extract_value(builder.cmpxchg(word, *given[2:], "acq_rel", "acquire"), 1)

    return types.boolean(words, *[types.int64] * 3), generate


def _call_at(_: Context, address: types.Type, arguments: types.BaseTuple) -> Built:
    """Call an entry point that gives an int and cannot raise. By name, it would compile again."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, _: Signature, given: Values
    ) -> ir.Value:
        convention, kinds = context.call_conv, tuple(map(types.unliteral, arguments))
        shape = convention.get_function_type(types.int64, kinds)
        callee = builder.inttoptr(given[0], shape.as_pointer())
        values = cgutils.unpack_tuple(builder, given[1])
        return convention.call_function(builder, callee, types.int64, kinds, values)[1]

    return types.int64(types.int64, arguments), generate


def _scratch_block(_: Context) -> Built:
    """Room for `BLOCK` floats on the stack, which is always in the cache."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, form: Signature, _: Values
    ) -> ir.Value:
        data = cgutils.alloca_once(builder, ir.DoubleType(), size=BLOCK)
        return array_at(context, builder, form.return_type, data, ir.IntType(64)(BLOCK))

    return types.float64[::1](), generate


def array_at(
    context: BaseContext, builder: ir.IRBuilder, kind: types.Type, data: ir.Value, length: ir.Value
) -> ir.Value:
    """A flat array over memory that someone else owns."""
    array = context.make_array(kind)(context, builder)
    size = length.type(context.get_abi_sizeof(context.get_data_type(kind.dtype)))
    context.populate_array(
        array, data=data, shape=[length], strides=[size], itemsize=size, meminfo=None
    )
    return array._getvalue()


class _Pick(Protocol):
    def __call__(self, condition: bool, if_true: Value, if_false: Value, /) -> Value: ...


class _ItemAt(Protocol):
    def __call__(self, records: Array[Item], offset: int, /) -> Item: ...


class _Prefetch(Protocol):
    def __call__(self, array: Array[Item], place: int, /) -> None: ...


bits_of: Callable[[float], int] = intrinsic(_bits_of)
float_of: Callable[[int], float] = intrinsic(_float_of)
lowest_bit: Callable[[int], int] = intrinsic(_lowest_bit)
pick: _Pick = intrinsic(_pick)
sorts_before: Callable[[int, int, int, int], bool] = intrinsic(_sorts_before)
item_at: _ItemAt = intrinsic(_item_at)
prefetch: _Prefetch = intrinsic(_prefetch)
shared_read: Callable[[Indices, int], int] = intrinsic(_shared_read)
swap_if: Callable[[Indices, int, int, int], bool] = intrinsic(_swap_if)
call_at: Callable[[int, tuple[object, ...]], int] = intrinsic(_call_at)
scratch_block: Callable[[], Array[float]] = intrinsic(_scratch_block)
affine_block = _affine(LANES)  # in order and unfused, as stored policies were run
split_affine_block = _affine(LANES, "contract", parts=4)
narrow_affine_block = _affine(NARROW_LANES, "contract", parts=4)
wide_affine_block = _affine(WIDE_LANES, "contract")

# Conversions, typed as kernels use them: to mypy every width is an int or a float.
u32 = cast(Callable[[int], int], np.uint32)
u64 = cast(Callable[[int], int], np.uint64)
i32 = cast(Callable[[int], int], np.int32)
i64 = cast(Callable[[int], int], np.int64)
f32 = cast(Callable[[float], float], np.float32)
