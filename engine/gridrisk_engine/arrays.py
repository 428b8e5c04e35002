"""Array types, and the decorators for compiled kernels. `records` has the objects that kernels share."""

import hashlib
import re
import sys
import warnings
from collections.abc import Callable
from functools import cache
from typing import Annotated, Any, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

from gridrisk_engine.borrowing import compiler_options

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]
Complexes = NDArray[np.complex128]
# The fields of a `record` must state their number of dimensions, unless it is 1.
FloatTable = Annotated[Floats, 2]
IntTable = Annotated[Ints, 2]
FloatCube = Annotated[Floats, 3]

_Function = TypeVar("_Function", bound=Callable[..., Any])
_IMPORT = re.compile(r"^from (gridrisk_engine[\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)
_compiles = True


def sum_by_index(index: Ints, values: Floats, size: int = 0) -> Floats:
    """Return the sum of the values at each index. Unlike `np.bincount`, it always gives floats."""
    return np.bincount(index, values, size).astype(np.float64, copy=False)


def kernel(function: _Function) -> _Function:
    """Compile with numba, to run without the GIL. The machine code is kept for the next start."""
    return _cached(function)


def inner_kernel(function: _Function) -> _Function:
    """Compile a kernel that only other kernels call. It is cached as a part of them.

    That compiles sooner, but Python cannot call it.
    """
    return _compiled(function, no_cpython_wrapper=True)


def leaf_kernel(function: _Function) -> _Function:
    """Compile an `inner_kernel` that makes no array or record, sets no field, and returns only numbers.

    It need not count references, which can take longer than the rest of a short loop.
    """
    return _compiled(function, no_cpython_wrapper=True, _nrt=False)


def summing_kernel(function: _Function) -> _Function:
    """Compile a `leaf_kernel` whose sums may be reordered, so that they are vectorised. It only steers."""
    return _compiled(function, no_cpython_wrapper=True, _nrt=False, fastmath={"reassoc"})


def rough_kernel(function: _Function) -> _Function:
    """Compile a kernel whose sums may be reordered for speed. It is for heuristics, never for results."""
    return _cached(function, fastmath=True)


def leave_kernels_uncompiled() -> None:
    """Let the kernels that are imported from now on run as plain Python, unless numba is loaded already.

    One power flow of a small grid takes less time that way than numba takes to start. It cannot be undone,
    so it is only for a command that does nothing more.
    """
    global _compiles
    _compiles = "numba" in sys.modules


def kernels_are_compiled() -> bool:
    """Say whether the kernels that are imported from now on will be compiled."""
    return _compiles


@cache
def source_digest(module_name: str) -> str:
    """Return a hash of a module's source, and of that of every module of the engine that it has imported."""
    source = cast(Any, sys.modules[module_name]).__loader__.get_source(module_name) or ""
    digest = hashlib.sha256(source.encode())
    for origin, names in _IMPORT.findall(source):
        for imported in origin, *(f"{origin}.{name}" for name in re.findall(r"\w+", names)):
            if imported in sys.modules:
                digest.update(source_digest(imported).encode())
    return digest.hexdigest()[:10]


def _cached(function: _Function, **options: Any) -> _Function:
    if not _compiles:
        return function
    # numba's cache watches only a kernel's own file, but the kernel holds the code of all that it calls. The
    # cache's files are named after the kernel, so this sets them aside when any of that code has changed.
    function.__qualname__ += "_" + source_digest(function.__module__)
    try:
        return _compiled(function, cache=True, **options)
    except RuntimeError:
        # numba has found no folder to write to, neither beside the source nor in the user's home.
        _warn_of_no_cache()
        return _compiled(function, **options)


@cache
def _warn_of_no_cache() -> None:
    warnings.warn(
        "gridrisk has no folder in which to keep its compiled code, so every start will compile it again, "
        "for a minute or two. Set NUMBA_CACHE_DIR to a folder that can be written to.",
        RuntimeWarning,
        stacklevel=1,
    )


def _compiled(function: _Function, **options: Any) -> _Function:
    if not _compiles:
        return function
    # Imported late, so that a process that only holds grids starts without the compiler.
    import numba

    options |= {"error_model": "numpy", "nogil": True, "no_cfunc_wrapper": True} | compiler_options()
    return cast(_Function, numba.njit(**options)(function))
