"""The decorators that make a function a compiled kernel."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

from gridrisk_engine.kernels.compiler import Compiler
from gridrisk_engine.kernels.disk_cache import DiskCache

_Function = TypeVar("_Function", bound=Callable[..., Any])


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


def _cached(function: _Function, **options: Any) -> _Function:
    compiled = _compiled(function, **options)
    cast(Any, compiled)._cache = DiskCache(compiled)
    return compiled


def _compiled(function: _Function, **options: Any) -> _Function:
    options |= {"error_model": "numpy", "nogil": True, "no_cfunc_wrapper": True}
    return cast(_Function, numba.njit(pipeline_class=Compiler, **options)(function))
