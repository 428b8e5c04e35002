"""The interfaces of a model as arrays, and their loadings."""

from typing import NamedTuple

import numpy as np

from gridrisk_engine.arrays import Floats
from gridrisk_engine.model.flow_sums import FlowSums, flow_sums
from gridrisk_engine.network.elements import BASE_MVA, Grid
from gridrisk_engine.settings import LimitSettings


class InterfaceTable(NamedTuple):
    """The arrays are by interface. As for a branch, a loading of 1 is at the limit or the accepted flow."""

    sums: FlowSums
    min_mw: Floats
    max_mw: Floats
    accepted_loading: Floats

    def share_of_limits(self, flow_mw: Floats) -> Floats:
        """Return each flow over its limit in that direction, or 0 for NaN. The last axis is by interface.

        In general it is 1 + the excess over the size of the limit, and a limit of 0 has the size of 100 MW.
        """
        beyond = np.maximum(
            (flow_mw - self.max_mw) / _size_mw(self.max_mw), (self.min_mw - flow_mw) / _size_mw(self.min_mw)
        )
        share: Floats = np.fmax(1 + beyond, 0.0)
        return share

    def loading(self, flow_mw: Floats) -> Floats:
        """Return `share_of_limits` over what is accepted."""
        return self.share_of_limits(flow_mw) / self.accepted_loading

    def range_mw(self, share: Floats | float) -> tuple[Floats, Floats]:
        """Return the lowest and the highest flows at which `share_of_limits` is no more than this."""
        low_mw = self.min_mw - (share - 1) * _size_mw(self.min_mw)
        return low_mw, self.max_mw + (share - 1) * _size_mw(self.max_mw)

    def excess_mw(self, flow_mw: Floats) -> Floats:
        """Return by how much each flow is beyond its limits, and beyond what is accepted."""
        low_mw, high_mw = self.range_mw(self.accepted_loading)
        return np.fmax(np.maximum(flow_mw - high_mw, low_mw - flow_mw), 0.0)


def interface_table(grid: Grid, settings: LimitSettings) -> InterfaceTable:
    """Return a grid's interfaces. Those that the settings leave unwatched have no limits."""
    interfaces = grid.interfaces
    is_watched = np.array([each.is_from_table or settings.file_interfaces for each in interfaces], bool)
    return InterfaceTable(
        sums=flow_sums([(each.branches, each.weights) for each in interfaces]),
        min_mw=np.where(is_watched, [each.min_mw for each in interfaces], -np.inf),
        max_mw=np.where(is_watched, [each.max_mw for each in interfaces], np.inf),
        accepted_loading=grid.accepted("interface", 1.0),
    )


def _size_mw(limit_mw: Floats) -> Floats:
    return np.where(np.isfinite(limit_mw) & (limit_mw != 0), np.abs(limit_mw), BASE_MVA)
