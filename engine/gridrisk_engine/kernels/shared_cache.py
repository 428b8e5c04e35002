"""A cache for kernels, which any number of threads can use at once.

A key has a group of four slots. Once they are full, a thread replaces one of its own values if it can,
because freeing memory that another thread has allocated would make the two wait for each other.

No thread ever waits at a slot: if another is there, a value counts as missing, or is not kept. So a value
must be exactly what would be computed again for its key. Then no result depends on what the threads find.
"""

import threading
from typing import Any, TypeVar, cast

import numpy as np
from numba import types
from numba.extending import intrinsic, overload

from gridrisk_engine.arrays import Ints
from gridrisk_engine.kernels.decorators import inner_kernel, leaf_kernel

_Value = TypeVar("_Value")
SharedCache = tuple[Ints, list[_Value]]
"""A row of numbers for each slot, and each slot's value. One more value is the placeholder."""

# The columns of those rows. The last is the thread that has filled the slot.
_KEY = 0
_STATE = 1
_THREAD = 2
_COLUMNS = 3

_EMPTY = 0
_FILLED = 1
_IN_USE = 2
_GROUP_SLOTS = 4
_HALF_KEY_BITS = 32
_FEWEST_SLOTS = 16
_MOST_SLOTS = 8192


def slots_within(limit_mb: float, value_bytes: float) -> int:
    """Return how many slots a cache of about this size has."""
    return int(np.clip(limit_mb * 2**20 / max(value_bytes, 1), _FEWEST_SLOTS, _MOST_SLOTS))


@inner_kernel
def new_cache(slot_count: int, placeholder: _Value) -> SharedCache[_Value]:
    """Return an empty cache for values like `placeholder`."""
    whole_count = _GROUP_SLOTS * ((slot_count + _GROUP_SLOTS - 1) // _GROUP_SLOTS)
    return np.zeros(_COLUMNS * whole_count, np.int64), [placeholder for _ in range(whole_count + 1)]


@inner_kernel
def recall(cache: SharedCache[_Value], key: int) -> tuple[bool, _Value]:
    """Return whether a key's value is known, and that value or else the placeholder."""
    slots, values = cache
    first = _first_slot(slots, key)
    for slot in range(first, first + _GROUP_SLOTS):
        row = _COLUMNS * slot
        if slots[row + _KEY] != key:
            continue
        state = _exchange(slots, row + _STATE, _IN_USE)
        if state == _IN_USE:
            continue
        # The key may have been replaced since it was read.
        is_known = state == _FILLED and slots[row + _KEY] == key
        value = values[slot if is_known else -1]
        _exchange(slots, row + _STATE, state)
        return is_known, value
    return False, values[-1]


@inner_kernel
def remember(cache: SharedCache[_Value], key: int, value: _Value) -> _Value:
    """Keep the value of a key, and return it."""
    slots, values = cache
    thread = _thread_id()
    slot = _slot_to_fill(slots, key, thread)
    row = _COLUMNS * slot
    if _exchange(slots, row + _STATE, _IN_USE) != _IN_USE:
        slots[row + _KEY] = key
        slots[row + _THREAD] = thread
        values[slot] = value
        _exchange(slots, row + _STATE, _FILLED)
    return value


@leaf_kernel
def _first_slot(slots: Ints, key: int) -> int:
    return _GROUP_SLOTS * (key % (slots.size // (_COLUMNS * _GROUP_SLOTS)))


@leaf_kernel
def _slot_to_fill(slots: Ints, key: int, thread: int) -> int:
    """Return an empty slot of the key's group, or else one that this thread has filled, or else any."""
    first = _first_slot(slots, key)
    start = (key >> _HALF_KEY_BITS) % _GROUP_SLOTS
    chosen = first + start
    for offset in range(_GROUP_SLOTS):
        slot = first + (start + offset) % _GROUP_SLOTS
        if slots[_COLUMNS * slot + _STATE] == _EMPTY:
            return slot
        if slots[_COLUMNS * slot + _THREAD] == thread:
            chosen = slot
    return chosen


def _thread_id() -> int:
    """Return a number that no other running thread has."""
    return threading.get_ident()


def _exchange(array: Ints, position: int, value: int) -> int:
    """Write an entry and return what it was. In a kernel that is atomic."""
    before = int(array[position])
    array[position] = value
    return before


def _define_for_kernels() -> None:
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
    # Python's own function needs no GIL. Its result, an unsigned long, has 32 bits on Windows.
    identifier = cast(Any, types).ExternalFunction("PyThread_get_thread_ident", cast(Any, types.ulong)())
    cast(Any, overload)(_thread_id)(lambda: lambda: np.int64(identifier()))


_define_for_kernels()
