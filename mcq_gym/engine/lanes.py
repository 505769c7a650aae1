"""Arithmetic on a few singles at once, which Numba would do one at a time in so short a loop."""

from collections.abc import Callable

from llvmlite import ir
from numba.core import cgutils, types
from numba.core.base import BaseContext
from numba.core.typing import Context, Signature
from numba.extending import intrinsic

from mcq_gym.engine.intrinsics import Built, array_at
from mcq_gym.engine.state import Array


class Lanes:
    """A vector, while its code is being written. Each operation adds an instruction."""

    def __init__(self, builder: ir.IRBuilder, vector: ir.Value) -> None:
        self._builder, self.vector = builder, vector

    def _of(self, other: "Lanes | float") -> ir.Value:
        shape = self.vector.type
        return other.vector if isinstance(other, Lanes) else shape([other] * shape.count)

    def __add__(self, other: "Lanes | float") -> "Lanes":
        return Lanes(self._builder, self._builder.fadd(self.vector, self._of(other)))

    def __mul__(self, other: "Lanes | float") -> "Lanes":
        return Lanes(self._builder, self._builder.fmul(self.vector, self._of(other)))

    def __rtruediv__(self, other: float) -> "Lanes":
        return Lanes(self._builder, self._builder.fdiv(self._of(other), self.vector))

    def _kept_if(self, comparison: str, bound: float) -> "Lanes":
        kept = self._builder.fcmp_ordered(comparison, self.vector, self._of(bound))
        return Lanes(self._builder, self._builder.select(kept, self.vector, self._of(bound)))

    def at_least(self, bound: float) -> "Lanes":
        return self._kept_if(">", bound)

    def at_most(self, bound: float) -> "Lanes":
        return self._kept_if("<", bound)

    def root(self) -> "Lanes":
        shape = self.vector.type
        name, form = f"llvm.sqrt.v{shape.count}f32", ir.FunctionType(shape, [shape])
        function = cgutils.get_or_insert_function(self._builder.module, form, name)
        return Lanes(self._builder, self._builder.call(function, [self.vector]))


Operands = tuple[Array[float] | tuple[float, ...], ...]


def lanewise(count: int, formula: Callable[..., Lanes]) -> Callable[[Array[float], Operands], None]:
    """A kernel that sets the first `count` of an array to `formula` of some operands.

    Each operand is an array, of which the first `count` are read, or a tuple of so many singles.
    """
    shape = ir.VectorType(ir.FloatType(), count)

    def generate(
        context: BaseContext, builder: ir.IRBuilder, form: Signature, given: list[ir.Value]
    ) -> None:
        def start(of: types.Type, array: ir.Value) -> ir.Value:
            data = context.make_array(of)(context, builder, array).data
            return builder.bitcast(data, shape.as_pointer())

        def read(of: types.Type, operand: ir.Value) -> Lanes:
            if isinstance(of, types.Array):
                return Lanes(builder, builder.load(start(of, operand), align=4))
            vector = shape(None)
            for place, value in enumerate(cgutils.unpack_tuple(builder, operand)):
                vector = builder.insert_element(vector, value, ir.IntType(32)(place))
            return Lanes(builder, vector)

        result = formula(*map(read, form.args[1], cgutils.unpack_tuple(builder, given[1])))
        builder.store(result.vector, start(form.args[0], given[0]), align=4)

    return intrinsic(lambda _, target, operands: (types.void(target, operands), generate))


def _after(_: Context, array: types.Type, start: types.Type) -> Built:
    """`array[start:]`, without a slice's work on starts that are negative or too large."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, _: Signature, given: list[ir.Value]
    ) -> ir.Value:
        whole = context.make_array(array)(context, builder, given[0])
        data, length = builder.gep(whole.data, [given[1]]), builder.sub(whole.nitems, given[1])
        return array_at(context, builder, array, data, length)

    return array(array, types.int64), generate


after: Callable[[Array[float], int], Array[float]] = intrinsic(_after)
