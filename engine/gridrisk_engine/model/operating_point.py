"""An operating point: what is out of service, and every power."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from gridrisk_engine.arrays import Floats, Ints
from gridrisk_engine.kernels.decorators import kernel
from gridrisk_engine.kernels.index_sets import with_number
from gridrisk_engine.kernels.keys import rounded_key

PointArrays = tuple[Ints, Ints, Floats, bool, Ints]
"""The fields of an `OperatingPoint` as kernels take and give them."""


class OperatingPoint(NamedTuple):
    """What has gone out of service since the given state, and every power. It is never changed in place."""

    branches_out: tuple[int, ...]
    """In rising order. It includes the branches that a plan has opened."""
    units_out: tuple[int, ...]
    """It includes the DC links, which are numbered after the units."""
    power_mw: Floats
    """By entry, positive into the grid: see `SystemModel`."""
    is_switched: bool = False
    """Whether a plan has changed the network itself: see `SystemModel.at`."""
    schemes_acted: tuple[int, ...] = ()
    """The protection schemes that have acted, in rising order. None of them acts again."""

    @staticmethod
    def of_arrays(arrays: PointArrays) -> "OperatingPoint":
        """Return the point that a kernel has given."""
        branches_out, units_out, power_mw, is_switched, acted = arrays
        return OperatingPoint(
            tuple(branches_out.tolist()),
            tuple(units_out.tolist()),
            power_mw,
            is_switched,
            tuple(acted.tolist()),
        )

    def arrays(self) -> PointArrays:
        """Return the point for a kernel."""
        branches_out = np.array(self.branches_out, np.int64)
        units_out = np.array(self.units_out, np.int64)
        # A kernel would be compiled again for any other kind of array.
        is_usual = self.power_mw.flags.carray and self.power_mw.dtype == np.float64
        power_mw = self.power_mw if is_usual else np.array(self.power_mw, np.float64)
        return branches_out, units_out, power_mw, self.is_switched, np.array(self.schemes_acted, np.int64)

    @property
    def outages(self) -> tuple[tuple[int, ...], tuple[int, ...]]:
        """The branches and the units that are out, with the DC links among the units."""
        return self.branches_out, self.units_out

    def elements_out(self, branch_count: int) -> list[int]:
        """Return the elements that are out, numbered as in `OutageEvents`."""
        return [*self.branches_out, *(branch_count + unit for unit in self.units_out)]

    def with_power(self, power_mw: Floats) -> "OperatingPoint":
        """Return the same topology at other powers."""
        return OperatingPoint(
            self.branches_out, self.units_out, power_mw, self.is_switched, self.schemes_acted
        )

    def with_branches_out(self, branches: list[int] | tuple[int, ...]) -> "OperatingPoint":
        """Return the same powers with some more branches out of service."""
        return self._replace(branches_out=tuple(sorted({*self.branches_out, *branches})))

    def with_outages(self, elements: Sequence[int], branch_count: int) -> "OperatingPoint":
        """Return the point without these elements, numbered as in `OutageEvents`. It is not balanced yet."""
        arrays = self.arrays()
        after = after_outages(*arrays[:3], np.array(elements, np.int64), branch_count)
        return OperatingPoint.of_arrays((*after, *arrays[3:]))

    def key(self) -> Hashable:
        """Return a value that is equal for two points only if they are the same to 1e-8 MW."""
        return (
            self.branches_out,
            self.units_out,
            self.is_switched,
            self.schemes_acted,
            rounded_key(self.power_mw),
        )


@kernel
def after_outages(
    branches_out: Ints, units_out: Ints, power_mw: Floats, elements: Ints, branch_count: int
) -> tuple[Ints, Ints, Floats]:
    """Return the first three fields of a point once these elements have gone out too."""
    for element in elements:
        if element < branch_count:
            branches_out = with_number(branches_out, element)
        else:
            units_out = with_number(units_out, element - branch_count)
            power_mw = power_mw.copy()
            power_mw[element - branch_count] = 0.0
    return branches_out, units_out, power_mw
