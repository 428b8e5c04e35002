"""From the model's lossless operating points to AC solutions, in which the slack adds the losses."""

from dataclasses import replace
from functools import cached_property
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from gridrisk_engine.arrays import Bools, Complexes, Floats, Ints, sum_by_index
from gridrisk_engine.errors import InputError
from gridrisk_engine.kernels.decorators import kernel
from gridrisk_engine.model.balance import energised_islands
from gridrisk_engine.model.layout import ModelLayout
from gridrisk_engine.model.operating_point import OperatingPoint
from gridrisk_engine.network.elements import AcData, Grid
from gridrisk_engine.powerflow.ac import AcNetwork, AcSolution, Injections
from gridrisk_engine.powerflow.ac_sensitivities import flow_sensitivities

_Model = TypeVar("_Model", bound=ModelLayout)
# A surplus as given that is smaller than this share of the demand is taken to be the losses.
_MOST_LOSSES = 0.1


class AcState(NamedTuple):
    """An operating point with its AC solution."""

    point: OperatingPoint
    flow: AcSolution
    loading: Floats
    """By branch, the apparent power at the more loaded end as a share of the rating."""
    is_running: Bools
    """By unit: in service, in an energised island."""


class AcSystem(Generic[_Model]):
    """Solves the AC power flow of a model's operating points."""

    def __init__(self, model: _Model, ac: AcData | None = None) -> None:
        """`ac` stands in for the grid's own AC data, as `ac_data` gives them."""
        grid = model.grid
        self.model = model
        self.ac = ac or ac_data(model)
        self.network = AcNetwork(grid, self.ac)
        self._live_units = grid.live_units
        self._scheduled_losses_mw = _scheduled_losses_mw(model)
        demand_mw = grid.loads.demand_mw[model.load_rows]
        demand_mvar = self.ac.demand_mvar[model.load_rows]
        self.mvar_per_mw = np.divide(
            demand_mvar, demand_mw, out=np.zeros(demand_mw.size), where=demand_mw != 0
        )
        """By entry, from the first feed on: a load keeps its power factor."""
        purely_reactive_mvar = self.ac.demand_mvar * (grid.loads.demand_mw == 0)
        constant_mvar = sum_by_index(grid.loads.bus, purely_reactive_mvar, len(grid.buses.ids))
        self._constant_demand_mva = 1j * constant_mvar.astype(complex) - self.ac.shunt_in_demand_mw

    @cached_property
    def given(self) -> AcState:
        """The AC state before any outage."""
        return self.solve(OperatingPoint((), (), self.model.given_mw))

    def solve(self, point: OperatingPoint, start: AcSolution | None = None) -> AcState:
        """The AC state at `point`. `start` is a solution nearby, which saves iterations."""
        model = self.model
        topology = model.network.without(point.branches_out)
        is_running = self._live_units.copy()
        is_running[list(point.units_out)] = False
        is_energised = energised_islands(point.power_mw, model.bus, topology.island, topology.island_count)
        output_mw, headroom_mw, demand_mva = _injections(
            point.power_mw,
            is_running,
            model.bus,
            model.max_mw,
            self._scheduled_losses_mw,
            self.mvar_per_mw,
            self._constant_demand_mva,
        )
        is_running &= is_energised[topology.island[model.grid.units.bus]]
        injections = Injections(output_mw, headroom_mw * is_running, is_running, demand_mva, is_energised)
        flow = self.network.solve(topology.closed, topology.island, injections, start)
        from_factor, to_factor = rating_factors(model.grid, flow.voltage_pu)
        heavier_mva = np.maximum(np.abs(flow.from_mva) / from_factor, np.abs(flow.to_mva) / to_factor)
        return AcState(point, flow, heavier_mva / model.grid.branches.rating_mw, is_running)

    def sensitivities(self, state: AcState, branches: Ints, buses: Ints | None = None) -> Floats:
        """Return a row for each branch, in MVA, and then for each bus, in p.u., per MW of each entry.

        A load's Mvar move with its MW.
        """
        model = self.model
        topology = model.network.without(state.point.branches_out)
        per_mw, per_mvar = flow_sensitivities(
            model.grid,
            self.network,
            topology.closed,
            topology.island,
            state.is_running,
            state.flow,
            branches,
            buses,
        )
        loads = slice(model.unit_count, None)
        sensitivities = per_mw[:, model.bus]
        sensitivities[:, loads] += per_mvar[:, model.bus[loads]] * self.mvar_per_mw
        return sensitivities


def ac_data(model: ModelLayout) -> AcData:
    """The grid's AC data, with the reactive limits scaled by `ac.reactive_limit_factor`."""
    ac = model.grid.ac
    if ac is None:
        raise InputError("the grid has no AC data: no resistance, charging or reactive demand")
    factor = model.settings.ac.reactive_limit_factor
    return replace(ac, min_mvar=factor * ac.min_mvar, max_mvar=factor * ac.max_mvar)


def rating_factors(grid: Grid, voltage_pu: Complexes) -> tuple[Floats, Floats]:
    """By branch, what the rating is multiplied by at the from end and at the to end.

    That is the end's voltage in p.u. where the limit is a current, and 1 elsewhere or without a voltage. It
    is infinite at an end that has no limit.
    """
    branches = grid.branches
    from_factor = np.ones(len(branches.ids))
    to_factor = np.ones(len(branches.ids))
    if branches.current_limited:
        rows = np.array(branches.current_limited)
        magnitude_pu = np.where(voltage_pu == 0, 1.0, np.abs(voltage_pu))
        from_factor[rows] = magnitude_pu[branches.from_bus[rows]]
        to_factor[rows] = magnitude_pu[branches.to_bus[rows]]
    to_factor[list(branches.limited_at_from_end)] = np.inf
    return from_factor, to_factor


def _scheduled_losses_mw(model: ModelLayout) -> Floats:
    """By unit, the output that balancing took off it, which the AC power flow gives back."""
    surplus_mw: Floats = np.maximum(model.measured_mw - model.given_mw, 0)[: model.unit_count]
    if surplus_mw.sum() < _MOST_LOSSES * model.demand_mw(model.measured_mw):
        return surplus_mw
    return np.zeros(model.unit_count)


@kernel
def _injections(
    power_mw: Floats,
    is_running: Bools,
    bus: Ints,
    max_mw: Floats,
    scheduled_losses_mw: Floats,
    mvar_per_mw: Floats,
    constant_demand_mva: Complexes,
) -> tuple[Floats, Floats, Complexes]:
    """Each unit's output and headroom, and each bus's demand."""
    unit_count = is_running.size
    lossless_mw = power_mw[:unit_count]
    with_losses_mw = lossless_mw + scheduled_losses_mw * (lossless_mw != 0)
    most_mw = np.maximum(max_mw, lossless_mw)
    output_mw = np.minimum(with_losses_mw, most_mw) * is_running
    demand_mva = constant_demand_mva.copy()
    for entry in range(unit_count, power_mw.size):
        demand_mva[bus[entry]] -= power_mw[entry] * complex(1, mvar_per_mw[entry - unit_count])
    return output_mw, most_mw - output_mw, demand_mva
