"""The state of a cascade between two intervals. Nothing in it is ever changed, so states share arrays."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gridrisk_engine.arrays import Floats, Ints, kernel

_RESOLUTION_MW = 1e-8


class Point(NamedTuple):
    """An operating point: what has gone out since the given state, and every power."""

    branches_out: tuple[int, ...]
    units_out: tuple[int, ...]
    power_mw: Floats

    @property
    def outages(self) -> tuple[tuple[int, ...], tuple[int, ...]]:
        return self.branches_out, self.units_out

    def key(self) -> Hashable:
        return self.branches_out, self.units_out, _digest(self.power_mw)


class Command(NamedTuple):
    """A queued re-dispatch. A plan is solved only when it falls due, since many never do."""

    basis: Point
    """The point to plan from or, in a suggestion, the target itself."""
    is_suggestion: bool
    wait: int
    place: int
    """On the load curve, when it was queued. Its target has followed the curve since."""

    def key(self) -> Hashable:
        return self.basis.key(), self.is_suggestion, self.wait, self.place


class Stress(NamedTuple):
    """All that the chances need to know of a state."""

    gone: Ints
    """The events that can no longer happen."""
    branches: Ints
    """Those loaded above the onset of heat."""
    loading: Floats
    """Of those branches, signed like the flow."""
    highest: float


@dataclass(frozen=True, slots=True)
class State:
    point: Point
    queue: tuple[Command, ...]
    stress: Stress
    place: int
    """The place on the load curve. Always 0 on a flat one, so that equal states of any level merge."""

    def key(self) -> Hashable:
        return self.point.key(), tuple(command.key() for command in self.queue), self.place


@kernel
def _digest(power_mw: Floats) -> tuple[int, int]:
    """128 bits of hash. Rounding first lets two orders of the same outages meet despite their last digits."""
    one, other = np.uint64(1), np.uint64(2)
    for value in power_mw:
        word = np.uint64(np.int64(np.rint(value / _RESOLUTION_MW)))
        one = (one ^ word) * np.uint64(0x9E3779B97F4A7C15)
        one ^= one >> np.uint64(32)
        other = (other + word) * np.uint64(0xBF58476D1CE4E5B9)
        other ^= other >> np.uint64(29)
    return int(one), int(other)
