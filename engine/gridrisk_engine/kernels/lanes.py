"""Lanes: eight numbers that a kernel adds or multiplies in one instruction of the processor.

A sparse solve spends its time on finding the entries of the factors, and not on arithmetic. So eight solves
that go through the factors together, one in each lane, take little longer than one. numba vectorises only
long loops, which is why this type is defined here.

Every lane is computed alone, so what is in one never changes a bit of another.
"""

import operator
from collections.abc import Callable
from functools import partial
from typing import Any, cast

import numba.extending
import numpy as np
from llvmlite import ir

from gridrisk_engine.arrays import Floats
from gridrisk_engine.kernels.decorators import inner_kernel

LANES = 8
_ROW_BYTES = 8 * LANES

Lanes = Floats
"""They can be added, subtracted and multiplied, with each other and with a float on their left."""


@inner_kernel
def zero_rows(count: int) -> Floats:
    """Return zeros of the shape (count, LANES), laid out so that no row straddles two cache lines."""
    room = np.zeros((count + 1) * LANES)
    first = (-np.int64(room.ctypes.data) % _ROW_BYTES) // 8
    return room[first : first + count * LANES].reshape(count, LANES)


def row(table: Floats, position: Any) -> Lanes:
    """Return one row of a table of lanes."""
    return cast(Lanes, table[position].copy())


def set_row(table: Floats, position: Any, lanes: Lanes) -> None:
    """Overwrite one row of a table of lanes."""
    table[position] = lanes


def any_above(lanes: Lanes, limit: float) -> bool:
    """Say whether any lane is above a limit."""
    return bool((lanes > limit).any())


def _define_for_kernels() -> None:
    """Tell numba the types of these operations, and the LLVM instructions that carry them out."""
    extending: Any = numba.extending
    types: Any = numba.types
    vector = ir.VectorType(ir.DoubleType(), LANES)
    # numba's cache pickles types, and pickle finds a class by its name in its module.
    lanes_class = globals()["_LanesType"] = type("_LanesType", (types.Type,), {"__module__": __name__})
    lanes = lanes_class("Lanes")
    table = types.Array(types.float64, 2, "C")
    extending.register_model(lanes_class)(partial(extending.models.PrimitiveModel, be_type=vector))

    def define(function: Any, result: Any, signatures: list[tuple[Any, ...]], generate: Any) -> None:
        def typer(*given: Any) -> Any:
            return result if tuple(map(types.unliteral, given)) in signatures else None

        extending.type_callable(function)(lambda _: _with_signature(typer, len(signatures[0])))
        for signature in signatures:
            extending.lower_builtin(function, *signature)(generate)

    def address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        first = context.make_array(table)(context, builder, values[0]).data
        position = context.cast(builder, values[1], signature.args[1], types.int64)
        return builder.gep(builder.bitcast(first, vector.as_pointer()), [position])

    def in_every_lane(builder: Any, value: Any) -> Any:
        if value.type == vector:
            return value
        undefined = ir.Constant(vector, ir.Undefined)
        in_first_lane = builder.insert_element(undefined, value, ir.IntType(32)(0))
        all_from_first = ir.Constant(ir.VectorType(ir.IntType(32), LANES), None)
        return builder.shuffle_vector(in_first_lane, undefined, all_from_first)

    def load(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(address(context, builder, signature, values), align=8)

    def store(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[2], address(context, builder, signature, values), align=8)
        return context.get_dummy_value()

    def compare(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        is_above = builder.fcmp_ordered(">", values[0], in_every_lane(builder, values[1]))
        bits = ir.IntType(LANES)
        return builder.icmp_unsigned("!=", builder.bitcast(is_above, bits), bits(0))

    def calculate(instruction: str, _context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        return getattr(builder, instruction)(*(in_every_lane(builder, value) for value in values))

    positions = types.int64, types.uint32
    define(row, lanes, [(table, position) for position in positions], load)
    define(set_row, types.none, [(table, position, lanes) for position in positions], store)
    define(any_above, types.boolean, [(lanes, types.float64)], compare)
    operands = [(lanes, lanes), (types.float64, lanes)]
    for function, instruction in (operator.add, "fadd"), (operator.sub, "fsub"), (operator.mul, "fmul"):
        define(function, lanes, operands, partial(calculate, instruction))


def _with_signature(function: Callable[..., Any], count: int) -> Callable[..., Any]:
    """Return a function of two or three named arguments. numba cannot bind a call to one of `*arguments`."""
    if count == 2:
        return lambda first, second: function(first, second)
    return lambda first, second, third: function(first, second, third)


_define_for_kernels()
