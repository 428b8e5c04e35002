"""The states that the solver is given, and its answers."""

import numpy as np

from gridrisk_engine.arrays import Bools, Complexes, Floats, Ints
from gridrisk_engine.kernels.decorators import inner_kernel, kernel
from gridrisk_engine.kernels.records import empty_list, record

SOLVED, NO_SOLUTION, LEFT_TO_NEWTON = range(3)
"""A case has the highest of these that any of its islands has."""


@record
class AcCase:
    """A balanced lossless point. `solve_cases` fills in the fields from `status` on."""

    branches_out: Ints
    units_out: Ints
    power_mw: Floats
    island: Ints
    """By bus, the number of its island."""
    is_energised: Bools
    """By island. The others are not solved, and have no voltage."""
    status: int
    voltage_pu: Complexes
    """By bus. Where there is no solution, the point at which the search for one stalled."""
    is_unsolved: Bools
    """By bus."""
    slack_mw: Floats
    """By island, what the schedule lacked."""
    uncovered_losses_mw: Floats
    """By island, the losses that no unit has room for."""


@record
class AcCases:
    """The cases of one call."""

    items: list[AcCase]


@kernel
def no_ac_cases() -> AcCases:
    """Return an empty list of cases."""
    return AcCases(empty_list(AcCase))


@inner_kernel
def new_case(
    branches_out: Ints, units_out: Ints, power_mw: Floats, island: Ints, is_energised: Bools
) -> AcCase:
    """Return a case that is ready for `solve_cases`."""
    return AcCase(
        branches_out,
        units_out,
        power_mw,
        island,
        is_energised,
        SOLVED,
        np.zeros(island.size, np.complex128),
        np.zeros(island.size, np.bool_),
        np.zeros(is_energised.size),
        np.zeros(is_energised.size),
    )
