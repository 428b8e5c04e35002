"""What measured currents and voltages do to the computed ones. The feed outranks the model.

A current has no sign and no power factor, so it takes those of the branch's flow, and gives it its size.
"""

import numpy as np

from gridrisk_engine.arrays import Bools, Complexes, Floats
from gridrisk_engine.network.elements import Grid
from gridrisk_engine.network.validation import remark_on

# No branch stays in service at this many times its rating, or its computed current if that is more.
_ABSURD_MULTIPLE = 3.0
# A meter that has failed reads low. So a current may lower a flow by only this share of the branch's rating.
_MOST_LOWERED_SHARE = 0.25
_NOISE_MVA = 2.0


def with_measured_currents(
    grid: Grid, from_mva: Complexes, loss_mva: Complexes, voltage_pu: Complexes, has_measured_flow: Bools
) -> tuple[Complexes, Bools, list[str]]:
    """Return the flows at the from ends that the measured currents imply, where one was used, and warnings.

    A current only raises a flow that is measured itself. `voltage_pu` is 0 at a bus without a solution.
    """
    measured = grid.measured_magnitudes
    branches = grid.branches
    if measured is None:
        return from_mva, np.zeros(from_mva.size, bool), []
    magnitude_pu = np.where(voltage_pu == 0, 1.0, np.abs(voltage_pu))
    end_pu = np.column_stack([magnitude_pu[branches.from_bus], magnitude_pu[branches.to_bus]])
    then_mva = np.column_stack([from_mva, from_mva - loss_mva]) - measured.change_mva[:, None]
    lacking_mva = measured.current_mva * end_pu - np.abs(then_mva)
    # Where both ends are measured, the one that asks for more decides.
    deciding = np.arange(from_mva.size), np.nan_to_num(lacking_mva, nan=-np.inf).argmax(axis=1)
    then_mva, lacking_mva = then_mva[deciding], lacking_mva[deciding]

    is_given = ~np.isnan(lacking_mva)
    is_live = grid.live_branches
    is_rated = np.isfinite(branches.rating_mw)
    size_mva = np.maximum(np.where(is_rated, branches.rating_mw, 0.0), np.abs(then_mva))
    is_absurd = is_live & (lacking_mva + np.abs(then_mva) > _ABSURD_MULTIPLE * size_mva + _NOISE_MVA)
    is_too_low = is_live & (-lacking_mva > _MOST_LOWERED_SHARE * size_mva + _NOISE_MVA)
    is_used = is_live & is_given & ~is_absurd & ~is_too_low & ~(has_measured_flow & (lacking_mva < 0))
    causes = {
        "the measured current is more than the branch could carry": is_absurd,
        "the measured current is far below the computed one": is_too_low,
        "a current is measured, but the branch is out of service": ~is_live
        & (measured.current_mva[deciding] > _NOISE_MVA),
    }
    warnings = [
        warning
        for cause, rows in causes.items()
        for warning in remark_on(grid, "branch", rows, f"{cause}, so it is not used")
    ]
    return from_mva + np.where(is_used, lacking_mva, 0.0) * np.exp(1j * np.angle(then_mva)), is_used, warnings


def with_measured_voltages(grid: Grid, computed_pu: Floats, given_pu: Complexes | None) -> Floats:
    """Return the voltages, where `computed_pu` is NaN at a bus that is dead or has no solution.

    After outages, `given_pu` is the solution from before them. A measured voltage then moves as that does.
    A busbar that a plan has split off comes after all the others, and has no meter.
    """
    if grid.measured_magnitudes is None:
        return computed_pu
    measured = grid.measured_magnitudes
    moved_pu = np.where(measured.has_credible_voltage, measured.voltage_pu, np.nan)
    if given_pu is not None:
        excess_pu = np.full(computed_pu.shape[-1], np.nan)
        excess_pu[: given_pu.size] = moved_pu - np.where(given_pu == 0, np.nan, np.abs(given_pu))
        moved_pu = computed_pu + excess_pu
    return np.where(np.isnan(moved_pu), computed_pu, moved_pu)


def voltage_warnings(grid: Grid, voltage_pu: Complexes) -> list[str]:
    """Return a warning that names the live buses whose measured voltage cannot be true."""
    if grid.measured_magnitudes is None:
        return []
    measured_pu = grid.measured_magnitudes.voltage_pu
    is_doubted = ~np.isnan(measured_pu) & ~grid.measured_magnitudes.has_credible_voltage & (voltage_pu != 0)
    cause = (
        "the measured voltage is not that of a live bus, so it is not used: check the meter and the breakers"
    )
    return remark_on(grid, "bus", is_doubted, cause)
