"""The flows of an assessed state, which the worker sends along so that the daemon can judge drift."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from gridrisk_daemon.state.drift import AssessedFlows
from gridrisk_engine.arrays import Floats
from gridrisk_engine.cascade.simulator import CascadeSimulator
from gridrisk_engine.model.system import SystemModel
from gridrisk_engine.network.elements import Element
from gridrisk_engine.network.topology_processor import by_detailed_branch, detailed


def assessed_flows(simulator: CascadeSimulator, outages: Sequence[Element]) -> AssessedFlows:
    """Return the flows just after these initial outages, by the rows of the daemon's own grid."""
    model = simulator.model
    flows = model.present_flows(model.events_of(outages))
    present = flows.point
    is_running = model.running_units(present.units_out)
    reference = model.reference
    reference_mw = reference.flow_mw if reference else model.flows(model.given_point)
    reference_mvar = reference.flow_mvar if reference else model.reactive_flows(model.given_point)
    spread = partial(by_detailed_branch, model.grid)
    effect = None
    if outages and flows.has_solution and flows.solution and model.given_ac:
        before_mva, after_mva = model.given_ac.solution.from_mva, flows.solution.from_mva
        parts = (after_mva - before_mva).real, (after_mva - before_mva).imag, abs(after_mva) - abs(before_mva)
        effect = np.array([spread(part) for part in parts])
    return AssessedFlows(
        is_closed=spread(model.topology(present).closed, detailed(model.grid).live_branches),
        is_running=is_running,
        flow_mw=spread(flows.flow_mw),
        flow_mvar=spread(flows.flow_mvar),
        inverse_rating=spread(model.accepted_loading / flows.rating_mw),
        reference_mw=spread(reference_mw),
        reference_mvar=spread(reference_mvar),
        outages_effect=effect,
        reference_current_mva=_reference_current_mva(model),
    )


def _reference_current_mva(model: SystemModel) -> Floats | None:
    """Return `AssessedFlows.reference_current_mva`. It is NaN at a bus without a solution."""
    if not (model.given_ac and model.reference):
        return None
    solution, branches = model.given_ac.solution, model.grid.branches
    voltage_pu = np.abs(solution.voltage_pu)
    voltage_pu[solution.is_unsolved | (voltage_pu == 0)] = np.nan
    excess_mva = model.reference.measured_excess_mva
    from_mva = np.abs(solution.from_mva + excess_mva) / voltage_pu[branches.from_bus]
    to_mva = np.abs(solution.to_mva - excess_mva) / voltage_pu[branches.to_bus]
    return np.column_stack([by_detailed_branch(model.grid, each, np.nan) for each in (from_mva, to_mva)])
