"""A vector of 16 float32 values for compiled loops, which compute with it as with one number.

Numba vectorises only long and simple loops by itself. LLVM maps these vectors to whatever registers a processor has,
and their sums have one order, wherever the arrays lie. Places count the values of a C-contiguous float32 array.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, overload, register_model

WIDTH = 16
Lanes = Any  # exists only in compiled code
_VECTOR = ir.VectorType(ir.FloatType(), WIDTH)


class _LanesType(types.Type):
    pass


_LANES = _LanesType("Lanes")


@register_model(_LanesType)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


def _shuffle(builder: Any, a: Any, b: Any, order: Any) -> Any:
    return builder.shuffle_vector(a, b, ir.Constant(ir.VectorType(ir.IntType(32), WIDTH), list(order)))


def _lower(context: Any, builder: Any, value: Any, kind: Any) -> Any:
    """An array as the address of its values, a number for all lanes alike, and an integer as it is."""
    if isinstance(kind, types.Array):
        assert kind.dtype == types.float32 and kind.layout == "C"
        return context.make_array(kind)(context, builder, value).data
    if isinstance(kind, types.Float):
        number = context.cast(builder, value, kind, types.float32)
        first = builder.insert_element(ir.Constant(_VECTOR, None), number, ir.IntType(32)(0))
        return _shuffle(builder, first, first, [0] * WIDTH)
    return value


def _instruction(result: Any) -> Callable[[Callable], Any]:
    """Makes a function for compiled code from one that writes LLVM's instructions."""

    def define(write: Callable) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            (kinds,), (packed,) = signature.args, values
            vectors = [_lower(context, builder, builder.extract_value(packed, i), kind) for i, kind in enumerate(kinds)]
            return write(builder, *vectors)

        def typed(_: Any, *kinds: Any) -> Any:
            return result(types.StarArgTuple.from_types(kinds)), generate

        return intrinsic(typed)

    return define


def _address(builder: Any, array: Any, place: Any) -> Any:
    return builder.bitcast(builder.gep(array, [place]), _VECTOR.as_pointer())


@_instruction(_LANES)
def load(builder: Any, array: Any, place: Any) -> Any:
    return builder.load(_address(builder, array, place), align=4)


@_instruction(types.float32)
def load_one(builder: Any, array: Any, place: Any) -> Any:
    """A single value. Unlike an index, a place is not first tested for being negative."""
    return builder.load(builder.gep(array, [place]))


@_instruction(types.none)
def store(builder: Any, array: Any, place: Any, value: Any) -> None:
    builder.store(value, _address(builder, array, place), align=4)


@_instruction(_LANES)
def full(builder: Any, number: Any) -> Any:
    return number


@_instruction(_LANES)
def if_less(builder: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    """Lane by lane. NaN is not less than anything, nor anything than NaN."""
    return builder.select(builder.fcmp_ordered("<", a, b), then, otherwise)


@_instruction(types.float32)
def total(builder: Any, value: Any) -> Any:
    for distance in (8, 4, 2, 1):
        value = builder.fadd(value, _shuffle(builder, value, value, (i ^ distance for i in range(WIDTH))))
    return builder.extract_element(value, ir.IntType(32)(0))


@_instruction(types.none)
def transpose(builder: Any, source: Any, start: Any, pitch: Any, out: Any, place: Any, out_pitch: Any) -> None:
    """Copy a square of 16 rows that lie `pitch` apart, turned, to rows that lie `out_pitch` apart."""

    def row(array: Any, first: Any, step: Any, number: int) -> Any:
        return _address(builder, array, builder.add(first, builder.mul(step, step.type(number))))

    rows, half = [builder.load(row(source, start, pitch, i), align=4) for i in range(WIDTH)], WIDTH // 2
    for _ in range(4):  # four perfect shuffles swap the row's bits with the column's
        orders = [[first + i // 2 + i % 2 * WIDTH for i in range(WIDTH)] for first in (0, half)]
        rows = [_shuffle(builder, rows[i], rows[i + half], order) for i in range(half) for order in orders]
    for i, turned in enumerate(rows):
        builder.store(turned, row(out, place, out_pitch, i), align=4)


def _operator(name: str) -> None:
    @_instruction(_LANES)
    def apply(builder: Any, a: Any, b: Any) -> Any:
        return getattr(builder, "f" + name.removeprefix("true"))(a, b, flags=["contract"])

    def choose(a, b):  # type: ignore[no-untyped-def]  # Numba compares the two signatures
        fitting = _LANES in (a, b) and all(kind == _LANES or isinstance(kind, types.Float) for kind in (a, b))
        return (lambda a, b: apply(a, b)) if fitting else None

    for prefix in ("", "i"):
        overload(getattr(operator, prefix + name), jit_options={"forceinline": True})(choose)


for _name in ("add", "sub", "mul", "truediv"):
    _operator(_name)
