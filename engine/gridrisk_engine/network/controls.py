"""The equipment that a plan may operate, as the grid file and the user's table of actions describe it."""

import math
from dataclasses import dataclass

import numpy as np

from gridrisk_engine.arrays import Bools, Floats
from gridrisk_engine.network.parameters import Element


@dataclass(frozen=True)
class PhaseShifter:
    """A branch whose phase shift can be set, with the sign convention of `Branches.shift_rad`."""

    branch: int
    min_rad: float
    max_rad: float
    tap_positions: tuple[int, ...] = ()
    """The source's own numbers for the taps. Without them, any angle within the range can be set."""
    tap_shifts_rad: tuple[float, ...] = ()
    """The phase shift at each of those taps."""


@dataclass(frozen=True)
class DcLink:
    """A DC link. Its converters are rows of `Loads`, so it sends `demand_mw[from_load]`."""

    id: str
    from_load: int
    to_load: int
    min_mw: float = math.nan
    max_mw: float = math.nan
    """The range of the power drawn at the from end, or NaN if it is not known."""
    name: str = ""
    in_service: bool = True
    further_loads: tuple[int, ...] = ()
    """The other converters of a link with more than two terminals. No plan sets such a link."""
    is_line_commutated: bool = False
    """If so, its converters need a voltage that something else holds. Others can keep an island alive."""
    droop_mw_per_rad: float = 0.0
    """If it emulates an AC line, how much more it sends for each radian by which its from end leads."""

    @property
    def loads(self) -> tuple[int, ...]:
        """The rows of all its converters."""
        return self.from_load, self.to_load, *self.further_loads


class DcLinks:
    """The DC links of a grid as a table, with the columns that other kinds of element have."""

    def __init__(self, links: tuple[DcLink, ...]) -> None:
        self.ids = tuple(link.id for link in links)
        self.names = tuple(link.name for link in links)
        self.in_service: Bools = np.array([link.in_service for link in links], bool)


@dataclass(frozen=True)
class BusSplit:
    """One way to run a bus as two busbars."""

    bus: int
    moved: tuple[Element, ...]
    """The branches, units and loads that go to the second busbar."""


@dataclass(frozen=True)
class Controls:
    """What plans may do to a grid, besides opening branches, re-dispatching and shedding load."""

    phase_shifters: tuple[PhaseShifter, ...] = ()
    dc_links: tuple[DcLink, ...] = ()
    bus_splits: tuple[BusSplit, ...] = ()
    closable: tuple[int, ...] = ()
    """The rows of the branches and couplers that may be closed if they are open."""
    forbidden: tuple[Element, ...] = ()
    """The elements that no plan may operate."""

    def alike_within_links(self, factors: Floats) -> Floats:
        """Return factors on the loads, which are the last axis, with one factor for all ends of a DC link.

        It is that of the first end whose power is to change at all.
        """
        alike = factors.copy()
        for link in self.dc_links:
            leader = next((row for row in link.loads if (factors[..., row] != 1).any()), link.from_load)
            alike[..., link.loads] = factors[..., [leader]]
        return alike
