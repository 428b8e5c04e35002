"""The one error hierarchy."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

_FAULTS_SHOWN = 10


class GridriskError(Exception):
    """Any failure that gridrisk can explain. Its message is written for the user."""


class InputError(GridriskError):
    """A grid, setting, element name or event is wrong. The message names the place and the cause."""


class NotInGridError(InputError):
    """A name is well formed, but the grid has no such equipment."""


class SolverError(GridriskError):
    """A numerical method failed on input that is valid."""


@contextmanager
def refused_as(opening: str, *causes: type[Exception]) -> Iterator[None]:
    """Raise any of these errors within the block as an `InputError`: the opening, and then its cause."""
    try:
        yield
    except causes as error:
        # An `OSError` would repeat the path, which the opening names.
        raise InputError(f"{opening}: {getattr(error, 'strerror', None) or error}") from error


def raise_faults(faults: Sequence[str], place: str = "") -> None:
    """Raise all faults at once, so that one round of corrections is enough."""
    if not faults:
        return
    lines = [f"{place}: {fault}" if place else fault for fault in faults[:_FAULTS_SHOWN]]
    if len(faults) > _FAULTS_SHOWN:
        lines.append(f"and {len(faults) - _FAULTS_SHOWN} more faults")
    raise InputError("\n".join(lines))


def quoted(text: object, limit: int = 60) -> str:
    """Return a user's text for a message: short, and with control characters escaped."""
    shown = repr(text)
    return shown if len(shown) <= limit else shown[:limit] + "..."
