"""Telling a program how far the compiling has come. This file does not load numba."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple


class Compiling(NamedTuple):
    """How many kernels are ready, as one more starts to be compiled."""

    ready: int
    known: int
    """The kernels of the modules imported so far. A run may need fewer."""


_listeners: list[Callable[[Compiling], None]] = []


@contextmanager
def listening(listener: Callable[[Compiling], None]) -> Iterator[None]:
    """Tell this listener, in place of any earlier one, of each kernel that has to be compiled."""
    _listeners.append(listener)
    try:
        yield
    finally:
        _listeners.remove(listener)


def report(progress: Compiling) -> None:
    """Tell the listener, if there is one."""
    if _listeners:
        _listeners[-1](progress)
