"""The voltages and currents that a feed measures."""

from dataclasses import dataclass

import numpy as np

from gridrisk_engine.arrays import Bools, Complexes, Floats, Ints
from gridrisk_engine.network.ac_equipment import AcData

LEAST_LIVE_PU = 0.5
"""A lower voltage is that of a dead bus, or of a meter that has failed."""
_MOST_VOLTAGE_PU = 1.5


@dataclass(frozen=True)
class MeasuredMagnitudes:
    """The measured voltages and currents of the given state. NaN stands for none."""

    voltage_pu: Floats
    """By bus."""
    current_mva: Floats
    """Of shape (branches, 2): the current at the from and the to end, as MVA at the nominal voltage there."""
    change_mva: Complexes
    """By branch, how far the injections and taps have moved its flow since its current was measured."""

    @property
    def has_credible_voltage(self) -> Bools:
        """By bus, whether its measured voltage is one that a live bus can have."""
        return (self.voltage_pu >= LEAST_LIVE_PU) & (self.voltage_pu <= _MOST_VOLTAGE_PU)

    def reduced(
        self, bus_of_node: Ints, bus_count: int, branch_rows: Ints, ac: AcData | None
    ) -> "MeasuredMagnitudes":
        """Return the measurements of nodes and switches as those of electrical buses and their branches.

        Of several meters on one bus, the credible one that is furthest from the middle of its band counts.
        """
        nodes = np.flatnonzero((bus_of_node >= 0) & ~np.isnan(self.voltage_pu))
        middle_pu = np.nan_to_num((ac.min_pu + ac.max_pu) / 2, nan=1.0, posinf=1.0) if ac else 1.0
        distance_pu = np.where(self.has_credible_voltage, np.abs(self.voltage_pu - middle_pu), -1.0)
        nodes = nodes[np.argsort(-distance_pu[nodes], kind="stable")]
        buses, first = np.unique(bus_of_node[nodes], return_index=True)
        voltage_pu = np.full(bus_count, np.nan)
        voltage_pu[buses] = self.voltage_pu[nodes[first]]
        return MeasuredMagnitudes(voltage_pu, self.current_mva[branch_rows], self.change_mva[branch_rows])
