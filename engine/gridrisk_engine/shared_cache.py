"""A cache for kernels, which any number of threads can use at once.

A key has one slot, and a new value takes the place of whatever was there. No thread ever waits: if another
is at the same slot, a value counts as missing, or is not kept. So a value must be exactly what would be
computed again for its key. Then no result depends on what the threads happened to find.
"""

from typing import Any, TypeVar, cast

import numpy as np

from gridrisk_engine.arrays import Ints, inner_kernel, kernels_are_compiled

_Value = TypeVar("_Value")
SharedCache = tuple[Ints, list[_Value]]
"""For each slot its key and then its state, and each slot's value. One more value is the placeholder."""

_EMPTY = 0
_FILLED = 1
_IN_USE = 2
_FEWEST_SLOTS = 16
_MOST_SLOTS = 8192


def slots_within(limit_mb: float, value_bytes: float) -> int:
    """Return how many slots a cache of about this size has."""
    return int(np.clip(limit_mb * 2**20 / max(value_bytes, 1), _FEWEST_SLOTS, _MOST_SLOTS))


@inner_kernel
def new_cache(slot_count: int, placeholder: _Value) -> SharedCache[_Value]:
    """Return an empty cache for values like `placeholder`."""
    return np.zeros(2 * slot_count, np.int64), [placeholder for _ in range(slot_count + 1)]


@inner_kernel
def recall(cache: SharedCache[_Value], key: int) -> tuple[bool, _Value]:
    """Return whether a key's value is known, and that value or else the placeholder."""
    slots, values = cache
    slot = key % (len(values) - 1)
    state = _exchange(slots, 2 * slot + 1, _IN_USE)
    is_known = state == _FILLED and slots[2 * slot] == key
    value = values[slot if is_known else -1]
    if state != _IN_USE:
        _exchange(slots, 2 * slot + 1, state)
    return is_known, value


@inner_kernel
def remember(cache: SharedCache[_Value], key: int, value: _Value) -> _Value:
    """Keep the value of a key, and return it."""
    slots, values = cache
    slot = key % (len(values) - 1)
    if _exchange(slots, 2 * slot + 1, _IN_USE) != _IN_USE:
        slots[2 * slot] = key
        values[slot] = value
        _exchange(slots, 2 * slot + 1, _FILLED)
    return value


def _exchange(array: Ints, position: int, value: int) -> int:
    """Write an entry and return what it was. In a kernel that is atomic."""
    before = int(array[position])
    array[position] = value
    return before


def _define_exchange() -> None:
    from numba import types
    from numba.extending import intrinsic, overload

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        array, position, value = arguments
        first = context.make_array(signature.args[0])(context, builder, array).data
        return builder.atomic_rmw("xchg", builder.gep(first, [position]), value, "seq_cst")

    integer: Any = types.int64
    atomic = cast(Any, intrinsic)(
        lambda _, array, position, value: (integer(array, integer, integer), generate)
    )
    cast(Any, overload)(_exchange)(
        lambda array, position, value: lambda array, position, value: atomic(array, position, value)
    )


if kernels_are_compiled():
    _define_exchange()
