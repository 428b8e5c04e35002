"""Testing a grid against the state that its file was saved in.

In a solved case, the flows that leave a bus equal its injection. If that holds for the grid as it was read,
then its impedances, taps, loads and units are the file's. If it fails at a few buses, something there was
misread, left out or edited after the solution.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gridrisk_adapters.formats.reading import Solution
from gridrisk_adapters.formats.slack import joined_buses
from gridrisk_engine.arrays import Complexes, Floats, Ints, sum_by_index
from gridrisk_engine.network.elements import BASE_MVA, Element, Grid, MeasuredFlows
from gridrisk_engine.network.regulation import off_set_point, regulated_buses
from gridrisk_engine.network.validation import some_of
from gridrisk_engine.results.check import Correction

# Below this impedance, the digits of a file's voltages do not determine a flow.
_LEAST_IMPEDANCE_PU = 2e-4
# Some formats give angles to a hundredth of a degree.
_ANGLE_ROUNDING_RAD = np.radians(0.01)
_TOLERANCE_OF_THROUGHPUT = 0.02
_TOLERANCE_OF_DEMAND = 1e-4
_MOST_SHARE_UNBALANCED = 0.2
_UNKNOWN_MVA = complex(np.nan, np.nan)
_SERIOUS_SHARE_OF_DEMAND = 0.05
_SERIOUS_MW_AT_A_BUS = 200


class Verdict(NamedTuple):
    """What the test of a file's solution found."""

    flows: MeasuredFlows | None = None
    """The solved flows, or None if the file has none that can be trusted."""
    cautions: tuple[str, ...] = ()
    remarks: tuple[Correction, ...] = ()


def judge_solution(grid: Grid, solution: Solution) -> Verdict:
    """Return the file's solved flows, and what there is to say about the buses where they do not balance."""
    flows = _solved_flows(grid, solution)
    if flows is None:
        return Verdict()
    from_mva, to_mw = flows
    node, mismatch_mw = _mismatches(grid, solution, from_mva.real, to_mw)
    is_off = np.abs(mismatch_mw) > 0
    if not is_off.any():
        return Verdict(_as_measured(from_mva))

    worst_first = np.flatnonzero(is_off)[np.argsort(-np.abs(mismatch_mw[is_off]), kind="stable")]
    first_bus = np.unique(node, return_index=True)[1]
    names = tuple(grid.name(Element("bus", row)) for row in first_bus[worst_first].tolist())
    has_flows = solution.from_mva is not None
    is_mostly_solved = is_off.sum() <= _MOST_SHARE_UNBALANCED * np.isfinite(mismatch_mw).sum()
    is_stale = solution.may_be_outdated if has_flows else not is_mostly_solved
    if is_stale:
        cause = "the saved state is not a solution for the power here, so the flows are not compared with it"
        return Verdict(remarks=(Correction(cause=cause, elements=names),))

    if not has_flows:
        is_doubtful = is_off[node[grid.branches.from_bus]] | is_off[node[grid.branches.to_bus]]
        from_mva = np.where(is_doubtful, _UNKNOWN_MVA, from_mva)
    total_mw = np.abs(mismatch_mw[is_off]).sum()
    cause = (
        f"the file's solved flows miss the power here by {total_mw:,.1f} MW in all: "
        "something is left out, or was changed after the case was solved"
    )
    is_serious = total_mw > _SERIOUS_SHARE_OF_DEMAND * np.abs(grid.live_demand_mw).sum()
    is_serious |= np.nanmax(np.abs(mismatch_mw)) > _SERIOUS_MW_AT_A_BUS
    if is_serious and not solution.may_be_outdated:
        return Verdict(_as_measured(from_mva), cautions=(f"{some_of(names)}: {cause}",))
    return Verdict(_as_measured(from_mva), remarks=(Correction(cause=cause, elements=names),))


def with_solved_voltages(grid: Grid, solution: Solution) -> tuple[Grid, tuple[Correction, ...]]:
    """Return a solved grid in which each unit that was saved off its set-point holds the saved voltage.

    A state estimator gives such units, and so does a droop. Their set-points would not reproduce the case.
    """
    if grid.ac is None or solution.voltage_pu is None:
        return grid, ()
    held = regulated_buses(grid, grid.ac)
    is_off = off_set_point(grid, grid.ac)[0] & np.isfinite(solution.voltage_pu[held])
    if not is_off.any():
        return grid, ()
    is_changed = np.isin(held, held[is_off]) & np.isfinite(grid.ac.voltage_pu)
    voltage_pu = np.where(is_changed, np.abs(grid.ac.start_pu[held]), grid.ac.voltage_pu)
    remark = Correction(
        cause="holds the voltage that the case was solved with, which is not its set-point",
        elements=tuple(grid.name(Element("gen", row)) for row in np.flatnonzero(is_off).tolist()),
    )
    return replace(grid, ac=replace(grid.ac, voltage_pu=voltage_pu)), (remark,)


def _as_measured(from_mva: Complexes) -> MeasuredFlows | None:
    if not np.isfinite(from_mva.real).any():
        return None
    return MeasuredFlows(from_mva.real.copy(), from_mva.imag.copy())


def _solved_flows(grid: Grid, solution: Solution) -> tuple[Complexes, Floats] | None:
    """Return the MVA into each live branch at its from end and the MW at its to end, or NaN if unknown."""
    if solution.from_mva is not None and solution.to_mw is not None:
        from_mva, to_mw = solution.from_mva, solution.to_mw
    elif solution.voltage_pu is not None and _has_angles(solution.voltage_pu[grid.buses.in_service]):
        from_mva, to_mw = _flows_from_voltages(grid, solution.voltage_pu)
    else:
        return None
    is_known = grid.live_branches & np.isfinite(from_mva.real) & np.isfinite(to_mw)
    if not from_mva.real[is_known].any():
        return None
    return np.where(is_known, from_mva, _UNKNOWN_MVA), np.where(is_known, to_mw, np.nan)


def _has_angles(voltage_pu: Complexes) -> bool:
    """Return whether the angles differ, which they do not in a flat start."""
    return np.unique(np.angle(voltage_pu[np.isfinite(voltage_pu)]).round(9)).size > 1


def _flows_from_voltages(grid: Grid, voltage_pu: Complexes) -> tuple[Complexes, Floats]:
    """Return the flows of π sections behind ideal transformers: S = V (Y V)*."""
    branches = grid.branches
    ac = grid.ac
    impedance_pu = ac.impedance_pu if ac else 1j * BASE_MVA * branches.reactance
    impedance_pu = np.where(np.abs(impedance_pu) < _LEAST_IMPEDANCE_PU, np.nan, impedance_pu)
    ratio = (ac.tap if ac else 1.0) * np.exp(1j * branches.shift_rad)
    start_pu = voltage_pu[branches.from_bus] / ratio
    end_pu = voltage_pu[branches.to_bus]
    series_pu = (start_pu - end_pu) / impedance_pu
    from_current_pu = series_pu + start_pu * (ac.from_shunt_pu if ac else 0)
    to_current_pu = -series_pu + end_pu * (ac.to_shunt_pu if ac else 0)
    return BASE_MVA * start_pu * from_current_pu.conj(), BASE_MVA * (end_pu * to_current_pu.conj()).real


def _mismatches(grid: Grid, solution: Solution, from_mw: Floats, to_mw: Floats) -> tuple[Ints, Floats]:
    """Return each bus's node, and each node's injection less its solved flows in MW.

    A node is a set of buses that branches of unknown flow, such as switches, join. Its mismatch is 0 if it is
    within the tolerance, and NaN if it cannot be tested.
    """
    branches = grid.branches
    is_known = np.isfinite(from_mw)
    count, node = joined_buses(grid, grid.live_branches & ~is_known)
    ends = node[np.concatenate([branches.from_bus[is_known], branches.to_bus[is_known]])]
    leaving_mw = np.concatenate([from_mw[is_known], to_mw[is_known]])

    mismatch_mw = sum_by_index(node, _injections_mw(grid, solution), count)
    mismatch_mw -= sum_by_index(ends, leaving_mw, count)
    allowed_mw = _TOLERANCE_OF_THROUGHPUT * np.abs(leaving_mw) / 2
    if solution.from_mva is None:
        reactance = np.maximum(np.abs(branches.reactance[is_known]), _LEAST_IMPEDANCE_PU / BASE_MVA)
        allowed_mw += np.tile(_ANGLE_ROUNDING_RAD / reactance, 2)
    tolerance_mw = sum_by_index(ends, allowed_mw, count)
    tolerance_mw += _TOLERANCE_OF_DEMAND * np.abs(grid.live_demand_mw).sum()

    is_tested = np.bincount(ends, minlength=count) > 0
    is_tested[node[list(solution.slack_buses)]] = False
    has_unknown_loss = (
        grid.live_branches & ~is_known & (BASE_MVA * np.abs(branches.reactance) > _LEAST_IMPEDANCE_PU)
    )
    is_tested[node[branches.from_bus[has_unknown_loss]]] = False
    mismatch_mw[np.abs(mismatch_mw) <= tolerance_mw] = 0.0
    return node, np.where(is_tested, mismatch_mw, np.nan)


def _injections_mw(grid: Grid, solution: Solution) -> Floats:
    """Return each bus's generation less its demand, with shunts and loads at the solved voltage."""
    size = len(grid.buses.ids)
    injection_mw = sum_by_index(grid.units.bus, grid.units.output_mw * grid.live_units, size)
    injection_mw -= sum_by_index(grid.loads.bus, grid.live_demand_mw, size)
    if grid.ac:
        voltage_pu = np.ones(size) if solution.voltage_pu is None else np.abs(solution.voltage_pu)
        voltage_pu = np.nan_to_num(voltage_pu, nan=1.0)
        for exponent, share in (1, grid.ac.current_share), (2, grid.ac.impedance_share):
            if share is not None:
                growth = share[:, 0] * (voltage_pu[grid.loads.bus] ** exponent - 1)
                injection_mw -= sum_by_index(grid.loads.bus, grid.live_demand_mw * growth, size)
        shunt_mw = grid.ac.shunt_mva.real * voltage_pu**2
        injection_mw -= (shunt_mw - grid.ac.shunt_in_demand_mw) * grid.buses.in_service
    return injection_mw
