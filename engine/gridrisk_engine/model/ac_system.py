"""From the model's lossless operating points to AC solutions, in which the slack adds the losses."""

from dataclasses import replace
from functools import cached_property
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from gridrisk_engine.arrays import Bools, Complexes, Floats, Ints, sum_by_index
from gridrisk_engine.errors import InputError
from gridrisk_engine.model.angle_droop import ac_angles_rad, after_angle_changes, has_angle_droop
from gridrisk_engine.model.balance import energised_islands
from gridrisk_engine.model.layout import ModelLayout
from gridrisk_engine.model.operating_point import OperatingPoint
from gridrisk_engine.network.elements import AcData
from gridrisk_engine.network.regulation import ReactiveLimits
from gridrisk_engine.network.validation import MAX_MW
from gridrisk_engine.powerflow.ac import AcNetwork, AcSolution
from gridrisk_engine.powerflow.ac_loading import ac_loading
from gridrisk_engine.powerflow.ac_schedule import LoadTerms, UnitTerms, demand_at, injections_at
from gridrisk_engine.powerflow.ac_sensitivities import Linearisation, Sensitivities
from gridrisk_engine.powerflow.ac_shunts import is_controlled, shunt_bands_pu
from gridrisk_engine.powerflow.ac_sources import Injections

_Model = TypeVar("_Model", bound=ModelLayout)
# A surplus as given that is smaller than this share of the demand is taken to be the losses.
_MOST_LOSSES = 0.1
_MOST_DROOP_ROUNDS = 10
_DROOP_TOLERANCE_MW = 1e-3

_LEAST_DEMAND_MW = 1e-12
"""A smaller active demand is rounding, and gives its load no power factor."""


class AcState(NamedTuple):
    """An operating point with its AC solution."""

    point: OperatingPoint
    flow: AcSolution
    loading: Floats
    """By branch, the highest against any of its limits. Unlike the model's, it ignores what is accepted."""
    is_running: Bools
    """By unit: in service, in an energised island."""


class Baseline(NamedTuple):
    """What the later states of a grid keep of its given state."""

    losses_mw: Floats
    """By unit, what it supplies beyond its lossless output."""
    shunt_bands_pu: Floats | None
    """The voltages that switched shunts keep, if any has a control."""
    link_angles_rad: Floats | float = np.nan
    """By DC link, the angle between its ends. A link that emulates an AC line is held if it is NaN."""


class AcSystem(Generic[_Model]):
    """Solves the AC power flow of a model's operating points."""

    def __init__(self, model: _Model, ac: AcData | None = None, baseline: Baseline | None = None) -> None:
        """`ac` stands in for the grid's own AC data, and `baseline` saves solving the given state."""
        grid = model.grid
        self.model = model
        self.ac = ac or ac_data(model)
        self.network = AcNetwork(grid, self.ac)
        self._baseline = baseline
        self._reactive_limits = ReactiveLimits.of(self.ac)
        self._scheduled_losses_mw = _scheduled_losses_mw(model)
        demand_mw = grid.loads.demand_mw
        is_active = np.abs(demand_mw) > _LEAST_DEMAND_MW
        mvar_per_mw = np.divide(self.ac.demand_mvar, demand_mw, out=np.zeros(demand_mw.size), where=is_active)
        parts = _load_parts(self.ac)
        mva_per_mw = (parts[:, :, 0] + 1j * parts[:, :, 1] * mvar_per_mw).take(model.load_rows, 1)
        purely_reactive_mva: Complexes = 1j * parts[:, :, 1] * self.ac.demand_mvar * ~is_active
        fixed_mva = _by_bus(grid.loads.bus, purely_reactive_mva, len(grid.buses.ids))
        fixed_mva[0] -= self.ac.shunt_in_demand_mw
        self.load_terms = LoadTerms(model.bus[model.unit_count :], mva_per_mw, fixed_mva)

    @cached_property
    def given(self) -> AcState:
        """The AC state before any outage."""
        return self.solve_given()

    def solve_given(self, start: AcSolution | None = None) -> AcState:
        """Solve the given state, in which shunts keep their steps and slack units supply what is lacking."""
        point = OperatingPoint((), (), self.model.given_mw)
        injections = self._injections(point, self._scheduled_losses_mw)
        island = self.model.network.without(()).island[self.network.sources.bus]
        is_slack = np.isin(np.arange(island.size), self.model.grid.units.slack) & injections.is_running
        for margin_mw in injections.headroom_mw, injections.footroom_mw:
            margin_mw[np.isin(island, island[is_slack])] = 0.0
            margin_mw[is_slack] = MAX_MW
        return self._solve(point, injections, start, None)

    def baseline(self, given: AcSolution | None = None) -> Baseline:
        """Return the baseline. Where it needs the given state's solution, that is `given`, or is solved."""
        if self._baseline is None:
            model = self.model
            losses_mw = self._scheduled_losses_mw.copy()
            bands_pu = None
            if slack := list(model.grid.units.slack):
                given = given or self.given.flow
                is_solved = ~given.is_unsolved[model.bus[slack]]
                losses_mw[slack] = is_solved * (given.output_mw[slack] - model.given_mw[slack])
            if any(map(is_controlled, self.ac.switched_shunts)):
                given = given or self.given.flow
                voltage_pu = np.abs(given.voltage_pu) * ~given.is_unsolved
                bands_pu = shunt_bands_pu(self.ac.switched_shunts, voltage_pu)
            angles_rad = np.full(model.link_count, np.nan)
            if given or has_angle_droop(model):
                given = given or self.given.flow
                angles_rad = ac_angles_rad(model, given.voltage_pu * ~given.is_unsolved)
            self._baseline = Baseline(losses_mw, bands_pu, angles_rad)
        return self._baseline

    def solve(self, point: OperatingPoint, start: AcSolution | None = None) -> AcState:
        """Return the AC state at `point`. `start` is a solution nearby, which saves iterations.

        A DC link that emulates an AC line follows the solution's angles, whatever power the point gives it.
        """
        model = self.model
        losses_mw, bands_pu, given_rad = self.baseline()
        state = self._solve(point, self._injections(point, losses_mw), start, bands_pu)
        for _ in range(_MOST_DROOP_ROUNDS * has_angle_droop(model)):
            angles_rad = ac_angles_rad(model, state.flow.voltage_pu * ~state.flow.is_unsolved)
            moved = after_angle_changes(model, state.point, angles_rad - given_rad)
            if np.abs(moved.power_mw - state.point.power_mw).max() < _DROOP_TOLERANCE_MW:
                break
            start = start if state.flow.is_unsolved.any() else state.flow
            state = self._solve(moved, self._injections(moved, losses_mw), start, bands_pu)
        return state._replace(point=point)

    def linearised(self, state: AcState) -> Linearisation:
        """Return the factorised Jacobian of a state."""
        topology = self.model.network.without(state.point.branches_out)
        return Linearisation(
            self.model.grid, self.network.branches, topology.closed, topology.island, state.flow
        )

    def sensitivities(self, state: AcState, branches: Ints, buses: Ints | None = None) -> Floats:
        """Return a row for each branch, in MVA, and then for each bus, in p.u., per MW of each entry."""
        found = self.linearised(state).sensitivities(branches, branches[:0] if buses is None else buses)
        return self.by_entry(state, found)

    def by_entry(self, state: AcState, found: Sensitivities) -> Floats:
        """Return a state's sensitivities per MW of each entry. A load's Mvar move with its MW."""
        model = self.model
        per_mw, per_mvar = found.per_mw, found.per_mvar
        bus = model.bus[model.unit_count :]
        constant, current, impedance = self.load_terms.mva_per_mw
        magnitude_pu = np.abs(state.flow.voltage_pu[bus])
        mva_per_mw = constant + (current + impedance * magnitude_pu) * magnitude_pu
        of_loads = per_mw[:, bus] * mva_per_mw.real + per_mvar[:, bus] * mva_per_mw.imag
        return np.hstack([per_mw[:, model.bus[: model.unit_count]], of_loads])

    def _solve(
        self, point: OperatingPoint, injections: Injections, start: AcSolution | None, bands_pu: Floats | None
    ) -> AcState:
        model = self.model
        topology = model.network.without(point.branches_out)
        flow = self.network.solve(topology.closed, topology.island, injections, start, bands_pu)
        loading = ac_loading(model.grid, flow.voltage_pu, flow.from_mva, flow.to_mva)
        return AcState(point, flow, loading, injections.is_running[: model.unit_count])

    def unit_terms(self, losses_mw: Floats) -> UnitTerms:
        """Return the units' part of the schedule, with these losses by unit."""
        model = self.model
        grid = model.grid
        units = slice(model.unit_count)
        ends = list(grid.loads.exchanges)
        outside_share = np.zeros(model.unit_count + len(ends))
        offer_mw = model.limits(())[5]
        if offer_mw.size:
            outside_share[units] = offer_mw[units]
            feeds = model.load_rows[: model.first_load - model.unit_count]
            by_load = sum_by_index(feeds, offer_mw[model.unit_count :], len(grid.loads.ids))
            outside_share[model.unit_count :] = by_load[ends]
        pairs = [*enumerate(ends, model.unit_count), *grid.units.converters]
        sources, loads = np.array(pairs, np.int64).reshape(-1, 2).T
        pair, entry = np.nonzero(loads[:, None] == model.load_rows)
        return UnitTerms(
            given_mw=model.given_mw[units],
            losses_mw=losses_mw,
            min_mw=model.min_mw,
            max_mw=model.max_mw,
            shares_slack=~grid.marked("gen", grid.units.without_slack),
            is_live=grid.live_units,
            link=grid.link_of_unit,
            reactive_limits=self._reactive_limits,
            outside_share=outside_share,
            line_entries=model.unit_count + entry,
            line_sources=sources[pair],
        )

    def _injections(self, point: OperatingPoint, losses_mw: Floats) -> Injections:
        model = self.model
        _, units_out, power_mw, _, _ = point.arrays()
        topology = model.network.without(point.branches_out)
        is_energised = energised_islands(power_mw, model.bus, topology.island, topology.island_count)
        is_in_energised = is_energised[topology.island[self.network.sources.bus]]
        demand_mva = demand_at(self.load_terms, power_mw)
        units = self.unit_terms(losses_mw)
        return injections_at(units, units_out, power_mw, is_in_energised, demand_mva, is_energised)


def ac_data(model: ModelLayout) -> AcData:
    """Return the grid's AC data, with the reactive limits scaled by `ac.reactive_limit_factor`."""
    ac = model.grid.ac
    if ac is None:
        raise InputError("the grid has no AC data: no resistance, charging or reactive demand")
    factor = model.settings.ac.reactive_limit_factor
    if factor == 1:
        return ac
    curves = tuple(
        replace(
            curve,
            min_mvar=tuple(factor * mvar for mvar in curve.min_mvar),
            max_mvar=tuple(factor * mvar for mvar in curve.max_mvar),
        )
        for curve in ac.capability_curves
    )
    return replace(ac, min_mvar=factor * ac.min_mvar, max_mvar=factor * ac.max_mvar, capability_curves=curves)


def _scheduled_losses_mw(model: ModelLayout) -> Floats:
    """Return by unit the output that balancing took off it, which the AC power flow gives back."""
    ac = model.grid.ac
    assert ac is not None
    surplus_mw: Floats = (model.measured_mw - model.given_mw)[: model.unit_count]
    # Only where loads follow the voltage can a solved case have less generation than demand.
    if ac.current_share is None and ac.impedance_share is None:
        surplus_mw = np.maximum(surplus_mw, 0)
    if np.abs(surplus_mw).sum() < _MOST_LOSSES * model.demand_mw(model.measured_mw):
        return surplus_mw
    return np.zeros(model.unit_count)


def _load_parts(ac: AcData) -> Floats:
    """Return the shares of constant power, current and impedance, by load, for its MW and its Mvar."""
    parts = np.zeros((3, ac.demand_mvar.size, 2))
    for part, share in (1, ac.current_share), (2, ac.impedance_share):
        if share is not None:
            parts[part] = share
    parts[0] = 1 - parts[1] - parts[2]
    return parts


def _by_bus(bus: Ints, parts_mva: Complexes, bus_count: int) -> Complexes:
    """Return the sum at each bus of each of the three parts of some loads."""
    sums_mva = np.zeros((3, bus_count), complex)
    for sum_mva, part_mva in zip(sums_mva, parts_mva, strict=True):
        np.add.at(sum_mva, bus, part_mva)
    return sums_mva
