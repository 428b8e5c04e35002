"""An operating point: what is out of service, and every power."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

from gridrisk_engine.arrays import Floats
from gridrisk_engine.kernels.keys import rounded_key


class OperatingPoint(NamedTuple):
    """What has gone out of service since the given state, and every power. It is never changed in place."""

    branches_out: tuple[int, ...]
    """In rising order. It includes the branches that a plan has opened."""
    units_out: tuple[int, ...]
    power_mw: Floats
    """By entry, positive into the grid: see `SystemModel`."""
    is_switched: bool = False
    """Whether a plan has changed the network itself: see `SystemModel.at`."""

    @property
    def outages(self) -> tuple[tuple[int, ...], tuple[int, ...]]:
        """The branches and the units that are out."""
        return self.branches_out, self.units_out

    def with_power(self, power_mw: Floats) -> "OperatingPoint":
        """Return the same topology at other powers."""
        return OperatingPoint(self.branches_out, self.units_out, power_mw, self.is_switched)

    def with_branches_out(self, branches: list[int] | tuple[int, ...]) -> "OperatingPoint":
        """Return the same powers with some more branches out of service."""
        branches_out = tuple(sorted({*self.branches_out, *branches}))
        return OperatingPoint(branches_out, self.units_out, self.power_mw, self.is_switched)

    def with_outages(self, elements: Sequence[int], branch_count: int) -> "OperatingPoint":
        """Return the point without these elements, numbered as in `OutageEvents`. It is not balanced yet."""
        branches = [element for element in elements if element < branch_count]
        point = self.with_branches_out(branches) if branches else self
        if len(branches) == len(elements):
            return point
        units = [element - branch_count for element in elements if element >= branch_count]
        power_mw = point.power_mw.copy()
        power_mw[units] = 0.0
        return point._replace(units_out=tuple(sorted({*point.units_out, *units})), power_mw=power_mw)

    def key(self) -> Hashable:
        """Return a value that is equal for two points only if they are the same to 1e-8 MW."""
        return self.branches_out, self.units_out, self.is_switched, rounded_key(self.power_mw)
