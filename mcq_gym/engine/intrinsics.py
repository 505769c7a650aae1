"""The few machine operations that Numba has no words for."""

from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

LANES = 16


def _reinterpret(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.bitcast(arguments[0], context.get_value_type(signature.return_type))


def _bits_of(_: Any, value: Any) -> Any:
    """The 64 bits of a float. For floats ≥ 0 they sort as the floats do."""
    return types.int64(types.float64), _reinterpret


def _float_of(_: Any, bits: Any) -> Any:
    return types.float64(types.int64), _reinterpret


def _pick(typing: Any, condition: Any, if_true: Any, if_false: Any) -> Any:
    """A conditional that never becomes a branch, for conditions that no predictor could learn."""
    common = typing.unify_pairs(types.unliteral(if_true), types.unliteral(if_false))

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        chosen = builder.select(*arguments)
        chosen.set_metadata("unpredictable", builder.module.add_metadata([]))
        return chosen

    return common(types.boolean, common, common), generate


def _sorts_before(_: Any, high: Any, low: Any, other_high: Any, other_low: Any) -> Any:
    """(high, low) < (other_high, other_low), as one unsigned comparison of 128 bits."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        wide = ir.IntType(128)
        a, b, c, d = (builder.zext(word, wide) for word in arguments)
        first = builder.or_(builder.shl(a, wide(64)), b)
        second = builder.or_(builder.shl(c, wide(64)), d)
        return builder.icmp_unsigned("<", first, second)

    return types.boolean(*[types.int64] * 4), generate


def _affine_block(_: Any, values: Any, count: Any, weights: Any, target: Any) -> Any:
    """Set `LANES` of `values`, from `target` on, to weighted sums of the first `count`.

    `weights` holds a row of `LANES` constants, and then such a row for each value.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        numbers = context.make_array(values)(context, builder, arguments[0]).data
        rows = context.make_array(weights)(context, builder, arguments[2]).data
        vector, word = ir.VectorType(ir.FloatType(), LANES), ir.IntType(32)
        rows = builder.bitcast(rows, vector.as_pointer())
        sums = cgutils.alloca_once_value(builder, builder.load(rows, align=4))
        with cgutils.for_range(builder, arguments[1]) as loop:
            value = builder.load(builder.gep(numbers, [loop.index]))
            alone = builder.insert_element(vector(None), value, word(0))
            spread = builder.shuffle_vector(alone, alone, ir.VectorType(word, LANES)(None))
            row = builder.load(builder.gep(builder.gep(rows, [loop.index]), [word(1)]), align=4)
            builder.store(builder.fadd(builder.load(sums), builder.fmul(spread, row)), sums)
        place = builder.bitcast(builder.gep(numbers, [arguments[3]]), vector.as_pointer())
        builder.store(builder.load(sums), place, align=4)

    return types.void(values, types.int64, weights, types.int64), generate


def _prefetch(_: Any, array: Any, place: Any) -> Any:
    """Start loading `array[place]` into the cache. A place past the end does no harm."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(array)(context, builder, arguments[0]).data
        address = builder.bitcast(builder.gep(data, [arguments[1]]), cgutils.voidptr_t)
        word = ir.IntType(32)
        shape = ir.FunctionType(ir.VoidType(), [address.type, word, word, word])
        function = cgutils.get_or_insert_function(builder.module, shape, "llvm.prefetch.p0")
        reading, second_level, is_data = word(0), word(2), word(1)
        builder.call(function, [address, reading, second_level, is_data])

    return types.void(array, types.int64), generate


bits_of = intrinsic(_bits_of)
float_of = intrinsic(_float_of)
pick = intrinsic(_pick)
sorts_before = intrinsic(_sorts_before)
affine_block = intrinsic(_affine_block)
prefetch = intrinsic(_prefetch)
