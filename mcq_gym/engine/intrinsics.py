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


def _lanes(_: Any) -> Any:
    """Room for `LANES` float32 sums, which the compiler can keep in vector registers."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return cgutils.alloca_once(builder, ir.FloatType(), size=LANES)

    return types.CPointer(types.float32)(), generate


bits_of = intrinsic(_bits_of)
float_of = intrinsic(_float_of)
pick = intrinsic(_pick)
sorts_before = intrinsic(_sorts_before)
lanes = intrinsic(_lanes)
