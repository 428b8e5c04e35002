"""Moving a grid's tap changers, switched shunts and DC links, as a live update or a plan asks."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from gridrisk_engine.arrays import Floats, Ints
from gridrisk_engine.errors import InputError, quoted
from gridrisk_engine.network.ac_equipment import SwitchedShunt, TapChanger
from gridrisk_engine.network.controls import DcLink
from gridrisk_engine.network.elements import Grid
from gridrisk_engine.network.names import bare_mrid


def with_taps(grid: Grid, positions: Mapping[str, int]) -> Grid:
    """Return the grid with its tap changers, named by their IDs, at these positions.

    A branch's DC reactance is x · tap, so it follows both the step's reactance and its ratio. An ID that
    the grid lacks, or a position out of range, raises `InputError`.
    """
    changers = list(grid.tap_changers)
    reactance = grid.branches.reactance.copy()
    shift_rad = grid.branches.shift_rad.copy()
    ac = grid.ac and replace(
        grid.ac,
        tap=grid.ac.tap.copy(),
        impedance_pu=grid.ac.impedance_pu.copy(),
        from_shunt_pu=grid.ac.from_shunt_pu.copy(),
        to_shunt_pu=grid.ac.to_shunt_pu.copy(),
    )
    for row, position in zip(_rows(changers, positions, "tap changer"), positions.values(), strict=True):
        changer = changers[row]
        old = changer.position - changer.lowest_position
        new = position - changer.lowest_position
        if not 0 <= new < len(changer.shifts_rad):
            highest = changer.lowest_position + len(changer.shifts_rad) - 1
            raise InputError(
                f"{quoted(changer.id)} has the taps {changer.lowest_position} to {highest}, not {position}"
            )
        branch = changer.branch
        tap_factor = _growth(changer.tap_factors, old, new)
        reactance_factor = _growth(changer.reactance_factors, old, new)
        reactance[branch] *= tap_factor * reactance_factor
        shift_rad[branch] += changer.shifts_rad[new] - changer.shifts_rad[old]
        if ac:
            ac.tap[branch] *= tap_factor
            ac.impedance_pu.imag[branch] *= reactance_factor
            ac.impedance_pu.real[branch] *= _growth(changer.resistance_factors, old, new)
            for shunt_pu in ac.from_shunt_pu, ac.to_shunt_pu:
                shunt_pu.real[branch] *= _growth(changer.conductance_factors, old, new)
                shunt_pu.imag[branch] *= _growth(changer.susceptance_factors, old, new)
        changers[row] = replace(changer, position=position)
    branches = replace(grid.branches, reactance=reactance, shift_rad=shift_rad)
    return replace(grid, branches=branches, ac=ac, tap_changers=tuple(changers))


def with_phase_shift(grid: Grid, branch: int, shift_rad: float) -> Grid:
    """Return the grid with a branch at this phase shift, and with the impedance of the nearest tap."""
    if changer := _phase_tap_changer(grid, branch):
        step = int(_nearest_steps(grid, changer, np.array([shift_rad]))[0])
        grid = with_taps(grid, {changer.id: changer.lowest_position + step})
    shifts_rad = grid.branches.shift_rad.copy()
    shifts_rad[branch] = shift_rad
    return replace(grid, branches=replace(grid.branches, shift_rad=shifts_rad))


def reactances_at_shifts(grid: Grid, branch: int, shifts_rad: Floats) -> Floats:
    """Return the DC reactance that `with_phase_shift` gives a branch at each of these shifts."""
    reactances = np.full(shifts_rad.size, grid.branches.reactance[branch])
    if changer := _phase_tap_changer(grid, branch):
        old = changer.position - changer.lowest_position
        reactances *= [
            _growth(changer.tap_factors, old, new) * _growth(changer.reactance_factors, old, new)
            for new in _nearest_steps(grid, changer, shifts_rad).tolist()
        ]
    return reactances


def _phase_tap_changer(grid: Grid, branch: int) -> TapChanger | None:
    """Return the one of a branch's tap changers that moves its phase the most, if any does."""
    own = (each for each in grid.tap_changers if each.branch == branch and np.ptp(each.shifts_rad))
    return max(own, key=lambda each: float(np.ptp(each.shifts_rad)), default=None)


def _nearest_steps(grid: Grid, changer: TapChanger, shifts_rad: Floats) -> Ints:
    own_rad = np.array(changer.shifts_rad)
    rest_rad = grid.branches.shift_rad[changer.branch] - own_rad[changer.position - changer.lowest_position]
    steps: Ints = np.abs(own_rad + rest_rad - shifts_rad[:, None]).argmin(axis=1)
    return steps


def with_shunt_steps(
    grid: Grid, steps: Mapping[str, int], in_service: Mapping[str, bool] | None = None
) -> Grid:
    """Return the grid with its switched shunts, named by their IDs, at these steps and in or out of service.

    An ID that the grid lacks, or a step out of range, raises `InputError`.
    """
    in_service = in_service or {}
    before = grid.ac.switched_shunts if grid.ac else ()
    shunts = list(before)
    for row, step in zip(_rows(before, steps, "switched shunt"), steps.values(), strict=True):
        highest = len(shunts[row].steps_mvar) - 1
        if not 0 <= step <= highest:
            raise InputError(f"{quoted(shunts[row].id)} has the steps 0 to {highest}, not {step}")
        shunts[row] = replace(shunts[row], step=step)
    for row, is_on in zip(_rows(before, in_service, "switched shunt"), in_service.values(), strict=True):
        shunts[row] = replace(shunts[row], in_service=is_on)
    if grid.ac is None:
        return grid
    shunt_mva = grid.ac.shunt_mva.copy()
    for old, new in zip(before, shunts, strict=True):
        shunt_mva[new.bus] += new.admittance_mva(new.step) - old.admittance_mva(old.step)
    return replace(grid, ac=replace(grid.ac, shunt_mva=shunt_mva, switched_shunts=tuple(shunts)))


def _rows(equipment: Sequence[TapChanger | SwitchedShunt], wanted: Mapping[str, int], what: str) -> list[int]:
    """Return the place in `equipment` of each ID in `wanted`."""
    rows = {bare_mrid(each.id): row for row, each in enumerate(equipment)}
    for name in wanted:
        if bare_mrid(name) not in rows:
            raise InputError(f"{quoted(name)} is not a {what} of this grid")
    return [rows[bare_mrid(name)] for name in wanted]


def _growth(factors: Sequence[float], old: int, new: int) -> float:
    """Return what a move between two steps multiplies a value by. A value that is 0 at its step stays so."""
    return factors[new] / factors[old] if factors and factors[old] else 1.0


def dc_link_demands(grid: Grid, drawn_mw: Mapping[str, float]) -> dict[int, float]:
    """Return the demand at both ends of each DC link that has a set-point, by row of `Loads`.

    `drawn_mw` gives, by a converter's mRID, the MW that it takes from the AC grid. A converter that holds the
    DC voltage has 0 or nothing there, and follows the other with the share of losses that the grid has now.
    """
    wanted = {bare_mrid(mrid): mw for mrid, mw in drawn_mw.items()}
    demands_mw = {}
    for link in grid.controls.dc_links:
        ends = link.from_load, link.to_load
        given = {row: wanted[name] for row in ends if (name := bare_mrid(grid.loads.ids[row])) in wanted}
        if not given or link.further_loads:
            continue
        # Where both ends have a value, the one that sends decides.
        leader = max(given, key=lambda row: (given[row] > 0, abs(given[row])))
        follower = ends[0] if leader == ends[1] else ends[1]
        efficiency = _efficiency(grid, link)
        demands_mw[leader] = given[leader]
        demands_mw[follower] = -given[leader] * (efficiency if given[leader] > 0 else 1 / efficiency)
    return demands_mw


def _efficiency(grid: Grid, link: DcLink) -> float:
    received_mw, sent_mw = sorted(grid.loads.demand_mw[[link.from_load, link.to_load]].tolist())
    return -received_mw / sent_mw if received_mw < 0 < sent_mw else 1.0
