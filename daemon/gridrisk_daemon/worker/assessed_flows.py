"""The flows of an assessed state, which the worker sends along so that the daemon can judge drift."""

from collections.abc import Sequence

from gridrisk_daemon.state.drift import AssessedFlows
from gridrisk_engine.cascade.simulator import CascadeSimulator
from gridrisk_engine.network.elements import Element


def assessed_flows(simulator: CascadeSimulator, outages: Sequence[Element]) -> AssessedFlows:
    """Return the flows just after these initial outages."""
    model = simulator.model
    flows = model.present_flows(model.events_of(outages))
    present = flows.point
    is_running = model.grid.live_units
    is_running[list(present.units_out)] = False
    reference = model.reference
    return AssessedFlows(
        is_closed=model.topology(present).closed,
        is_running=is_running,
        flow_mw=flows.flow_mw,
        flow_mvar=flows.flow_mvar,
        inverse_rating=model.accepted_loading / flows.rating_mw,
        reference_mw=reference.flow_mw if reference else model.flows(model.given_point),
        reference_mvar=reference.flow_mvar if reference else model.reactive_flows(model.given_point),
    )
