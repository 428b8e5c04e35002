"""Lanes: eight numbers that a kernel adds or multiplies in one instruction of the processor.

A sparse solve spends its time on finding the entries of the factors, and not on arithmetic. So eight solves
that go through the factors together, one in each lane, take little longer than one. numba vectorises only
long loops, which is why this type is defined here.

Every lane is computed alone, so what is in one never changes a bit of another.
"""

import operator
from collections.abc import Callable
from functools import partial
from typing import Annotated, Any, cast

import numba.extending
import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numpy.typing import NDArray

from gridrisk_engine.arrays import Floats
from gridrisk_engine.kernels.decorators import inner_kernel

LANES = 8
_LINE_BYTES = 64

Lanes = NDArray[Any]
"""They are in double or in single precision, as their table is. Those of one precision take `abs`, negation,
and +, -, * and / with each other and with a float on their left."""
SingleTable = Annotated[NDArray[np.float32], 2]


@inner_kernel
def zero_rows(count: int) -> Floats:
    """Return zeros of the shape (count, LANES), laid out so that no row straddles two cache lines."""
    room = np.zeros((count + 1) * LANES)
    first = (-np.int64(room.ctypes.data) % _LINE_BYTES) // 8
    return room[first : first + count * LANES].reshape(count, LANES)


@inner_kernel
def single_rows(count: int, is_zeroed: bool) -> SingleTable:
    """Return such a table in single precision. Unless `is_zeroed`, it holds whatever was in its memory."""
    room = np.empty((count + 2) * LANES, np.float32)
    for position in range(room.size * is_zeroed):
        room[position] = 0.0
    first = (-np.int64(room.ctypes.data) % _LINE_BYTES) // 4
    return room[first : first + count * LANES].reshape(count, LANES)


def row(table: NDArray[Any], position: Any) -> Lanes:
    """Return one row of a table of lanes."""
    return cast(Lanes, table[position].copy())


def set_row(table: NDArray[Any], position: Any, lanes: Lanes) -> None:
    """Overwrite one row of a table of lanes."""
    table[position] = lanes


def singles(values: Lanes | float) -> Lanes:
    """Return lanes in single precision, or one number in each of them."""
    return np.full(LANES, values, np.float32)


def doubles(values: Lanes | float) -> Lanes:
    """Return lanes in double precision, or one number in each of them."""
    return np.full(LANES, values, np.float64)


def square_root(lanes: Lanes) -> Lanes:
    """Return each lane's square root."""
    return cast(Lanes, np.sqrt(lanes))  # type: ignore[redundant-cast]


def larger(first: Lanes, second: Lanes) -> Lanes:
    """Return the larger number in each lane, and the second if either is NaN."""
    return np.where(first > second, first, second)


def where_positive(test: Lanes, then: Lanes, otherwise: Lanes) -> Lanes:
    """Return `then` in the lanes in which `test` is above 0, and `otherwise` in the rest."""
    return np.where(test > 0, then, otherwise)


def any_above(lanes: Lanes, limit: float) -> bool:
    """Say whether any lane is above a limit."""
    return bool((lanes > limit).any())


def _define_for_kernels() -> None:
    """Tell numba the types of these operations, and the LLVM instructions that carry them out."""
    extending: Any = numba.extending
    types: Any = numba.types
    results: dict[Any, dict[tuple[Any, ...], Any]] = {}

    def define(function: Any, result: Any, signature: tuple[Any, ...], generate: Any) -> None:
        if function not in results:
            known = results[function] = {}
            typer = _with_signature(lambda *given: known.get(tuple(map(types.unliteral, given))), signature)
            extending.type_callable(function)(lambda _: typer)
        results[function][signature] = result
        extending.lower_builtin(function, *signature)(generate)

    double = _lanes_type("_DoubleLanesType", ir.DoubleType())
    single = _lanes_type("_SingleLanesType", ir.FloatType())
    for lanes, number, conversion in (double, types.float64, doubles), (single, types.float32, singles):
        table = types.Array(number, 2, "C")
        for position in types.int64, types.uint32, types.uint64:
            define(row, lanes, (table, position), _load)
            define(set_row, types.none, (table, position, lanes), _store)
        for given in double, single, types.float64, types.float32:
            define(conversion, lanes, (given,), _convert)
        # A product and a sum in single precision may be fused, since they only steer.
        flags = ("contract",) if lanes is single else ()
        for name in "add", "sub", "mul", "truediv":
            calculate = partial(_calculate, "f" + name[-3:], flags)
            for left in lanes, types.float64:
                define(getattr(operator, name), lanes, (left, lanes), calculate)
        define(operator.neg, lanes, (lanes,), lambda _context, builder, _types, values: builder.fneg(*values))
        define(abs, lanes, (lanes,), partial(_call_intrinsic, "fabs"))
        define(square_root, lanes, (lanes,), partial(_call_intrinsic, "sqrt"))
        define(larger, lanes, (lanes, lanes), _larger)
        define(where_positive, lanes, (lanes, lanes, lanes), _where_positive)
        define(any_above, types.boolean, (lanes, types.float64), _any_above)


def _lanes_type(name: str, number: Any) -> Any:
    extending: Any = numba.extending
    # numba's cache pickles types, and pickle finds a class by its name in its module.
    lanes_class = globals()[name] = type(name, (numba.types.Type,), {"__module__": __name__})
    model = partial(extending.models.PrimitiveModel, be_type=ir.VectorType(number, LANES))
    extending.register_model(lanes_class)(model)
    return lanes_class(name)


def _with_signature(function: Callable[..., Any], signature: tuple[Any, ...]) -> Callable[..., Any]:
    """Return a function of named arguments. numba cannot bind a call to one of `*arguments`."""
    by_count: list[Callable[..., Any]] = [
        lambda first: function(first),
        lambda first, second: function(first, second),
        lambda first, second, third: function(first, second, third),
    ]
    return by_count[len(signature) - 1]


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    table = signature.args[0]
    first = context.make_array(table)(context, builder, values[0]).data
    position = context.cast(builder, values[1], signature.args[1], numba.types.int64)
    vector = ir.VectorType(context.get_value_type(table.dtype), LANES)
    return builder.gep(builder.bitcast(first, vector.as_pointer()), [position])


def _as_vector(builder: Any, value: Any, vector: Any) -> Any:
    """Return a number or a vector as a vector of this type."""
    is_number = not isinstance(value.type, ir.VectorType)
    wanted = vector.element if is_number else vector
    if value.type != wanted:
        value = (builder.fpext if vector.element == ir.DoubleType() else builder.fptrunc)(value, wanted)
    if not is_number:
        return value
    undefined = ir.Constant(vector, ir.Undefined)
    in_first_lane = builder.insert_element(undefined, value, ir.IntType(32)(0))
    all_from_first = ir.Constant(ir.VectorType(ir.IntType(32), LANES), None)
    return builder.shuffle_vector(in_first_lane, undefined, all_from_first)


def _load(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.load(_address(context, builder, signature, values), align=4)


def _store(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    builder.store(values[2], _address(context, builder, signature, values), align=4)
    return context.get_dummy_value()


def _convert(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return _as_vector(builder, values[0], context.get_value_type(signature.return_type))


def _calculate(instruction: str, flags: Any, _context: Any, builder: Any, _types: Any, values: Any) -> Any:
    left, right = values
    return getattr(builder, instruction)(_as_vector(builder, left, right.type), right, flags=flags)


def _call_intrinsic(name: str, _context: Any, builder: Any, _types: Any, values: Any) -> Any:
    vector = values[0].type
    symbol = f"llvm.{name}.v{LANES}{vector.element.intrinsic_name}"
    declare = cast(Any, cgutils).get_or_insert_function
    return builder.call(declare(builder.module, ir.FunctionType(vector, [vector]), symbol), values)


def _larger(_context: Any, builder: Any, _types: Any, values: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", *values), *values)


def _where_positive(_context: Any, builder: Any, _types: Any, values: Any) -> Any:
    test, *choices = values
    return builder.select(builder.fcmp_ordered(">", test, ir.Constant(test.type, None)), *choices)


def _any_above(_context: Any, builder: Any, _types: Any, values: Any) -> Any:
    lanes, limit = values
    is_above = builder.fcmp_ordered(">", lanes, _as_vector(builder, limit, lanes.type))
    bits = ir.IntType(LANES)
    return builder.icmp_unsigned("!=", builder.bitcast(is_above, bits), bits(0))


_define_for_kernels()
