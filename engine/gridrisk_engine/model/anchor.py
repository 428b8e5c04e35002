"""The reference flows P₀ and Q₀ to which `network.anchor` ties the DC model.

A branch takes its measured flow if that is usable, else that of the AC power flow of the given state, else
its plain DC flow with no reactive power.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gridrisk_engine.arrays import Bools, Complexes, Floats
from gridrisk_engine.model.given_ac_flow import given_ac_flow
from gridrisk_engine.model.layout import ModelLayout
from gridrisk_engine.model.measured_magnitudes import voltage_warnings, with_measured_currents
from gridrisk_engine.model.measurement_check import usable_measurements
from gridrisk_engine.network.elements import Grid, MeasuredFlows
from gridrisk_engine.network.validation import remark_on
from gridrisk_engine.powerflow.ac_loading import branch_limits, more_loaded_ends
from gridrisk_engine.powerflow.topology import Topology
from gridrisk_engine.results.common import FlowSource

_PLAIN_DC = "plain DC flows, which leave out reactive power and losses and can miss overloads"


@dataclass(frozen=True)
class ReferenceFlows:
    """The flows of the given state, by branch. They are 0 on a branch that is out of service.

    Both are positive from the from bus to the to bus, and are those of the more loaded end where that is
    known. So the given state's loading is √(flow_mw² + flow_mvar²) / (rating · rating_factor).
    """

    flow_mw: Floats
    flow_mvar: Floats
    rating_factor: Floats
    """That end's limit as a multiple of the rating. A limit on current follows the voltage."""
    measured_excess_mva: Complexes
    """By how much the measured flow at the from end is above the AC power flow's, or 0."""
    source: FlowSource
    """Where the flows of the branches in service come from. It is `mixed` if they differ in that."""
    warnings: tuple[str, ...]
    """What fell back, and why. A warning of plain DC flows comes first."""

    @cached_property
    def excess_parts(self) -> tuple[Floats, Floats]:
        """The measured excess in MW and in Mvar, as kernels take it. Both are empty if there is none."""
        excess_mva = self.measured_excess_mva if self.has_excess else self.measured_excess_mva[:0]
        return excess_mva.real.copy(), excess_mva.imag.copy()

    @property
    def has_excess(self) -> bool:
        """Whether any measured flow differs from the AC power flow's."""
        return bool(self.measured_excess_mva.any())

    def excess_mva_in(self, topology: Topology) -> Complexes:
        """Return the measured excess once outages have spread it by their LODFs."""
        if not self.has_excess:
            return self.measured_excess_mva
        active_mw, reactive_mvar = map(topology.rerouted, self.excess_parts)
        return active_mw + 1j * reactive_mvar


class _ComputedFlows(NamedTuple):
    """By branch, the AC flows where there are any, and the DC flows elsewhere."""

    is_ac: Bools
    from_mva: Complexes
    loss_mva: Complexes
    """What enters at the from end and does not leave at the to end."""
    voltage_pu: Complexes
    """By bus, and 0 without a solution."""
    why_dc: str
    """The reason for any DC flows among them."""
    warnings: list[str]


def reference_flows(model: ModelLayout) -> ReferenceFlows:
    """The reference flows of a model's given state. `model.network` must give plain DC flows."""
    grid = model.grid
    is_live = grid.live_branches
    computed = _computed_flows(model)
    from_mva = computed.from_mva
    is_measured = np.zeros(is_live.size, bool)
    measurement_warnings: list[str] = []
    if grid.measured_flows is not None:
        is_measured, measurement_warnings = usable_measurements(grid, grid.measured_flows, from_mva)
        from_mva = _with_measurements(from_mva, grid.measured_flows, is_measured)
    from_mva, has_current, current_warnings = with_measured_currents(
        grid, from_mva, computed.loss_mva, computed.voltage_pu, is_measured
    )
    is_measured |= has_current
    measurement_warnings += [*current_warnings, *voltage_warnings(grid, computed.voltage_pu)]

    flow_mva, rating_factor = at_more_loaded_end(grid, from_mva, computed.loss_mva, computed.voltage_pu)
    is_ac = is_live & ~is_measured & computed.is_ac
    is_dc = is_live & ~is_measured & ~computed.is_ac
    source = _source({"measured": is_measured, "ac": is_ac, "dc": is_dc})
    if source == "dc" and is_dc.any():
        dc_warnings = [f"{computed.why_dc}, so this result is in {_PLAIN_DC}"]
    else:
        dc_warnings = remark_on(grid, "branch", is_dc, f"{computed.why_dc}, so these have {_PLAIN_DC}")
    # DC flows are not rounded, so that anchoring to them changes nothing.
    flow_mw = np.where(is_dc, from_mva.real, flow_mva.real)
    return ReferenceFlows(
        flow_mw=np.where(is_live, flow_mw, 0.0),
        flow_mvar=np.where(is_live, flow_mva.imag, 0.0),
        rating_factor=rating_factor,
        measured_excess_mva=np.where(computed.is_ac, from_mva - computed.from_mva, 0),
        source=source,
        warnings=(*dc_warnings, *(computed.warnings if is_ac.any() else ()), *measurement_warnings),
    )


def _computed_flows(model: ModelLayout) -> _ComputedFlows:
    grid = model.grid
    if grid.ac is None:
        return _dc_flows(model, "the grid has no AC data")
    given = given_ac_flow(model)
    solution = given.solution
    from_bus = grid.branches.from_bus
    is_ac = ~solution.is_unsolved[from_bus]
    warnings = remark_on(
        grid,
        "gen",
        grid.live_units & given.is_unlimited[grid.units.bus],
        "the AC power flow has no solution within these units' reactive limits, so it was solved without "
        "them: the voltage may be near collapse",
    )
    if given.has_contrary_set_points:
        warnings.append(
            "the grid's bus voltages contradict most of its units' voltage set-points, so the AC power flow "
            "holds the set-points without reactive limits, and its reactive flows are doubtful"
        )
    dc = _dc_flows(model, "the AC power flow finds no solution")
    return _ComputedFlows(
        is_ac=is_ac,
        from_mva=np.where(is_ac, solution.from_mva, dc.from_mva),
        loss_mva=np.where(is_ac, solution.from_mva + solution.to_mva, 0),
        voltage_pu=np.where(solution.is_unsolved, 0, solution.voltage_pu),
        why_dc=dc.why_dc,
        warnings=warnings,
    )


def _dc_flows(model: ModelLayout, reason: str) -> _ComputedFlows:
    flow_mw = model.network.without(()).flows(model.bus, model.given_mw)
    return _ComputedFlows(
        is_ac=np.zeros(flow_mw.size, bool),
        from_mva=flow_mw.astype(complex),
        loss_mva=np.zeros(flow_mw.size, complex),
        voltage_pu=np.zeros(len(model.grid.buses.ids), complex),
        why_dc=reason,
        warnings=[],
    )


def _with_measurements(computed_mva: Complexes, measured: MeasuredFlows, is_usable: Bools) -> Complexes:
    from_mva = computed_mva.copy()
    from_mva.real[is_usable] = measured.flow_mw[is_usable]
    has_mvar = is_usable & ~np.isnan(measured.flow_mvar)
    from_mva.imag[has_mvar] = measured.flow_mvar[has_mvar]
    return from_mva


def at_more_loaded_end(
    grid: Grid, from_mva: Complexes, loss_mva: Complexes, voltage_pu: Complexes
) -> tuple[Complexes, Floats]:
    """Each branch's flow and rating factor there. The to end's flow is the from end's less the losses."""
    return more_loaded_ends(branch_limits(grid), from_mva + 0j, from_mva - loss_mva + 0j, voltage_pu + 0j)


def _source(branches_by_source: dict[FlowSource, Bools]) -> FlowSource:
    used = [source for source, branches in branches_by_source.items() if branches.any()]
    if len(used) > 1:
        return "mixed"
    return used[0] if used else "dc"
