"""The automatic control of switched shunts, which acts between power flows."""

from collections.abc import Sequence

import numpy as np

from gridrisk_engine.arrays import Floats, Ints
from gridrisk_engine.kernels.decorators import kernel
from gridrisk_engine.network.ac_equipment import SwitchedShunt
from gridrisk_engine.network.elements import BASE_MVA

# A voltage may be this far outside its band, so that the solver's last digits move no shunt.
_TOLERANCE_PU = 1e-4


def shunt_bands_pu(shunts: Sequence[SwitchedShunt], given_pu: Floats) -> Floats:
    """Return the lowest and highest voltage for each shunt's control, given each bus's present voltage.

    A shunt that has not acted on the present voltage acts only on a worse one, so its band is widened.
    """
    bands_pu = np.array([(shunt.min_pu, shunt.max_pu) for shunt in shunts])
    present_pu = np.where(given_pu > 0, given_pu, np.nan)[[shunt.regulated_bus for shunt in shunts]]
    return np.column_stack([np.fmin(bands_pu[:, 0], present_pu), np.fmax(bands_pu[:, 1], present_pu)])


def is_controlled(shunt: SwitchedShunt) -> bool:
    """Say whether a shunt switches by itself."""
    return shunt.in_service and shunt.regulated_bus >= 0 and shunt.min_pu <= shunt.max_pu


class ShuntControls:
    """Moves the shunts of one power flow. None turns back, so they cannot hunt."""

    def __init__(self, shunts: Sequence[SwitchedShunt], bands_pu: Floats, island: Ints) -> None:
        self.added_pu = np.zeros(island.size, complex)
        """By bus, the admittance that the moves have added."""
        self._shunts = shunts
        self._bands_pu = bands_pu
        self._steps = {
            row: shunt.step
            for row, shunt in enumerate(shunts)
            if is_controlled(shunt) and island[shunt.bus] == island[shunt.regulated_bus]
        }

    def step(self, voltage_pu: Floats) -> bool:
        """Move by one step each shunt whose voltage is outside its band, and say whether any has moved."""
        has_moved = False
        for row, step in self._steps.items():
            shunt = self._shunts[row]
            steps_mvar = np.array(shunt.steps_mvar, float)
            new = next_step(
                steps_mvar, shunt.step, step, voltage_pu[shunt.regulated_bus], self._bands_pu[row]
            )
            if new != step:
                self._steps[row] = new
                self.added_pu[shunt.bus] += (
                    shunt.admittance_mva(new) - shunt.admittance_mva(step)
                ) / BASE_MVA
                has_moved = True
        return has_moved


@kernel
def next_step(steps_mvar: Floats, given: int, step: int, held_pu: float, band_pu: Floats) -> int:
    """Return the step to which a shunt's control moves at this voltage. It never turns back to `given`."""
    direction = int(0 < held_pu < band_pu[0] - _TOLERANCE_PU) - int(held_pu > band_pu[1] + _TOLERANCE_PU)
    if direction * (steps_mvar[given] - steps_mvar[step]) > 0:
        return step
    new, least_gain_mvar = step, np.inf
    for other in range(steps_mvar.size):
        gain_mvar = direction * (steps_mvar[other] - steps_mvar[step])
        if 0 < gain_mvar < least_gain_mvar:
            new, least_gain_mvar = other, gain_mvar
    return new
