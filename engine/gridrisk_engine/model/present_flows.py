"""The flows and voltages just after the initial outages, before any relay that the model assumes.

With `network.anchor` they are those of an AC power flow, with reactive limits and a shared slack. Where flows
were measured before the outages, their excess over the computed ones is added, spread by the LODFs.
"""

from typing import NamedTuple

import numpy as np

from gridrisk_engine.arrays import Bools, Floats
from gridrisk_engine.model.anchor import ReferenceFlows, at_more_loaded_end
from gridrisk_engine.model.given_ac_flow import GivenAcFlow
from gridrisk_engine.model.layout import ModelLayout
from gridrisk_engine.model.measured_magnitudes import with_measured_voltages
from gridrisk_engine.model.operating_point import OperatingPoint
from gridrisk_engine.powerflow.ac import AcSolution

# Anchored flows that are this close to the AC solution, in loading, stay. A kept tree then still holds.
_ANCHOR_TOLERANCE = 0.01
_SAME_MW = 1e-6


class PresentFlows(NamedTuple):
    """By branch, the flows at the more loaded end. An island with no AC solution has the model's flows."""

    point: OperatingPoint
    flow_mw: Floats
    flow_mvar: Floats
    from_mw: Floats
    """The active flow at the from end, for interfaces and schemes. It is NaN without a solution."""
    rating_mw: Floats
    """As in `SystemModel`, at the present voltage."""
    voltage_pu: Floats
    """By bus. It is NaN where there is no voltage, or no solution."""
    has_solution: bool | None
    """It is None if no AC power flow is solved."""
    is_collapsing: Bools
    """By bus, whether its island has no solution."""
    weakest_bus: int | None
    """Without a solution, the bus whose voltage was lowest when the search for one stalled."""
    solution: AcSolution | None = None

    @property
    def loading(self) -> Floats:
        """Each branch's apparent flow over `rating_mw`."""
        return np.hypot(self.flow_mw, self.flow_mvar) / self.rating_mw

    @property
    def solved_loading(self) -> Floats:
        """That `loading`, but 0 in an island without a solution, where it is only an estimate."""
        return np.where(np.isnan(self.from_mw), 0.0, self.loading)


def present_flows(
    model: ModelLayout,
    given: GivenAcFlow | None,
    reference: ReferenceFlows | None,
    point: OperatingPoint,
    own_mw: Floats,
    own_mvar: Floats,
) -> PresentFlows:
    """Return the flows at a balanced point on the model's network, from the model's own."""
    grid = model.grid
    bus_count = len(grid.buses.ids)
    flows = PresentFlows(
        point=point,
        flow_mw=own_mw,
        flow_mvar=own_mvar,
        from_mw=own_mw,
        rating_mw=model.rating_mw,
        voltage_pu=np.full(bus_count, np.nan),
        has_solution=None,
        is_collapsing=np.zeros(bus_count, bool),
        weakest_bus=None,
    )
    if reference is None or given is None:
        return flows

    is_given = point.outages == ((), ()) and not point.is_switched
    is_given = is_given and np.abs(point.power_mw - model.given_mw).max(initial=0.0) < _SAME_MW
    if is_given:
        solution = given.solution
        is_unsolved = solution.is_unsolved | given.is_unlimited
    else:
        is_usable = given.solution.voltage_pu.size == bus_count and not given.solution.is_unsolved.any()
        solution = given.system_on(model).solve(point, given.solution if is_usable else None).flow
        is_unsolved = solution.is_unsolved
    magnitude_pu = np.abs(solution.voltage_pu)
    has_voltage = (magnitude_pu > 0) & ~is_unsolved
    collapsing = np.flatnonzero(is_unsolved)
    flows = flows._replace(
        voltage_pu=with_measured_voltages(
            grid, np.where(has_voltage, magnitude_pu, np.nan), None if is_given else given.solution.voltage_pu
        ),
        solution=solution,
        has_solution=not collapsing.size,
        is_collapsing=is_unsolved,
        weakest_bus=int(collapsing[magnitude_pu[collapsing].argmin()]) if collapsing.size else None,
    )
    topology = model.network.without(point.branches_out)
    from_mva = solution.from_mva + reference.excess_mva_in(topology)
    is_solved = topology.closed & has_voltage[grid.branches.from_bus]
    is_unknown = topology.closed & is_unsolved[grid.branches.from_bus]
    flows = flows._replace(from_mw=np.select([is_solved, is_unknown], [from_mva.real, np.nan], own_mw))
    if is_given:
        return flows

    flow_mva, factor = at_more_loaded_end(
        grid, from_mva, solution.from_mva + solution.to_mva, solution.voltage_pu
    )
    return flows._replace(
        flow_mw=np.where(is_solved, flow_mva.real, flows.flow_mw),
        flow_mvar=np.where(is_solved, flow_mva.imag, flows.flow_mvar),
        rating_mw=np.where(
            is_solved, grid.branches.rating_mw * model.accepted_loading * factor, flows.rating_mw
        ),
    )


def needs_anchoring(model: ModelLayout, true: Floats, own: Floats) -> bool:
    """Say whether the model's own loadings are too far from the true ones, or across a rating from them."""
    is_stressed = np.maximum(true, own) > model.settings.outages.onset_loading
    is_far = is_stressed & (np.abs(true - own) > _ANCHOR_TOLERANCE)
    is_across = (true > 1) != (own > 1)
    return bool((is_far | is_across).any())
