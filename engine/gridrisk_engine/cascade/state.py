"""The state of a cascade between two events. Nothing in it is ever changed, so states share arrays."""

from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from gridrisk_engine.arrays import Floats, Ints
from gridrisk_engine.model.operating_point import OperatingPoint


class RedispatchCommand(NamedTuple):
    """A queued re-dispatch. The operator's LP is solved only when it falls due, since many never do."""

    basis: OperatingPoint
    """The point to solve the LP at or, in a suggestion, the target itself."""
    is_suggestion: bool
    """Whether its target was given, by a suggestion or a plan."""
    wait: int
    """How many intervals are left until it is carried out."""
    place: int
    """The level on the load curve at which it was worked out. Its target has followed the curve since."""
    is_due_within: bool = False
    """Whether it falls due within the last interval of its wait, and not at the end: see `timing`."""

    def key(self) -> Hashable:
        """Return a value that is equal only for equal commands."""
        return self.basis.key(), self.is_suggestion, self.wait, self.place, self.is_due_within


class BranchStress(NamedTuple):
    """All that the probabilities of the next events need to know of a state."""

    gone: Ints
    """The elements that have gone out of service, numbered as in `OutageEvents`."""
    branches: Ints
    """The branches that are loaded above `outages.onset_loading`."""
    loading: Floats
    """The loading of each of those, with the sign of its flow."""
    highest: float
    """The highest of those loadings, or 0 if no branch is stressed."""
    is_switched: bool = False
    """As in `OperatingPoint`. A branch that a plan has closed can fail."""
    failure_count: int = 0
    """How many random outages the present interval has had: see `timing`."""


NO_STRESS = BranchStress(np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0), 0.0)
"""It stands in a state whose flows have not been solved yet."""


@dataclass(frozen=True, slots=True)
class CascadeState:
    """An operating point, its loadings, and the controls that are on their way."""

    point: OperatingPoint
    queue: tuple[RedispatchCommand, ...]
    """The oldest first."""
    stress: BranchStress
    place: int
    """The level on the load curve. It is always 0 on a flat one, so that equal states of any level merge."""
    plan_wait: int = 0
    """In how many intervals a plan takes over. It is 0 if there is none, or if it is void or carried out."""
    record: tuple[Any, int] | None = field(default=None, init=False, repr=False, compare=False)
    """The list of `state_records` and the position that it was read from. Its keys find kept outcomes."""

    def key(self) -> Hashable:
        """Return a value that is equal only for states from which the same cascades follow."""
        commands = tuple(command.key() for command in self.queue)
        return self.point.key(), commands, self.place, self.plan_wait, self.stress.failure_count
