"""The AC check: where AC flows show a problem that a DC result does not."""

from collections.abc import Hashable, Iterable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gridrisk_engine.arrays import Complexes, Floats, Ints
from gridrisk_engine.model.ac_system import AcState, AcSystem, ac_data
from gridrisk_engine.model.anchor import at_more_loaded_end
from gridrisk_engine.model.operating_point import OperatingPoint
from gridrisk_engine.model.system import EPS, SystemModel
from gridrisk_engine.network.elements import Element, Grid
from gridrisk_engine.powerflow.ac import AcSolution
from gridrisk_engine.results.ac_check import Disagreement, Problem

_NOISE_PU = 0.002
_NOISE_LOADING = 0.005
_MOST_OF_A_KIND = 5
_ROUNDING_PU = 1e-4
_ROUNDING_LOADING = 1e-4
_UNDERSTATED_RATIO = 1.03
"""An overload that a plan says will stay may be this many times as high in AC."""


class _Violations(NamedTuple):
    """How far an AC state is past its limits, and 0 where it is not."""

    voltage_pu: Floats
    """By bus."""
    loading: Floats
    """By branch, and only where the model's own flows, DC or anchored, show no overload."""


class BusesOutside(NamedTuple):
    """How many buses are outside their bands, whether or not they are at present, and the worst of them."""

    number: int
    worst: int
    """Its row in the grid that was solved, which may be a plan's."""
    worst_pu: float


class AcExamination(NamedTuple):
    """The AC solution of one point, and the limits that it breaks newly or by more than the present state."""

    system: AcSystem[SystemModel]
    state: AcState
    buses: Ints
    """Those whose voltage is outside its band, the worst first."""
    voltage_excess_pu: Floats
    """By how much each is further outside than at present."""
    branches: Ints
    """Those that are overloaded, though the model's own flows show no overload, the worst first."""
    outside: BusesOutside | None
    of_held_flows: tuple[Disagreement, ...] = ()
    """The interfaces that a plan overloads without saying so, and the schemes that it sets off."""

    @property
    def from_mw(self) -> Floats:
        """Each branch's MW at its from end, with any measured excess. It is NaN without a solution."""
        model, state = self.system.model, self.state
        is_unsolved = state.flow.is_unsolved[model.grid.branches.from_bus]
        from_mw = np.where(is_unsolved, np.nan, _measured_from_mva(model, state).real)
        return np.where(model.topology(state.point).closed, from_mw, 0.0)

    @property
    def is_solved(self) -> bool:
        """Whether every island has an AC solution."""
        return not self.state.flow.is_unsolved.any()

    def findings(self) -> list[Disagreement]:
        """Return the worst few disagreements of each kind."""
        grid = self.system.model.grid
        findings = [] if self.is_solved else [_no_solution(grid, self.state)]
        findings += [_voltage(self.system, self.state, bus) for bus in self.buses[:_MOST_OF_A_KIND].tolist()]
        findings += [
            _overload(self.system.model, self.state, row) for row in self.branches[:_MOST_OF_A_KIND].tolist()
        ]
        return [*findings, *self.of_held_flows[:_MOST_OF_A_KIND]]


class AcCheck:
    """Solves the present state and later ones in AC, and lists their disagreements with the model.

    A violation that the control room has accepted is none, up to the value that is accepted.
    """

    def __init__(self, model: SystemModel, present: OperatingPoint) -> None:
        self._model = model
        # Anchored flows rest on these limits, so the check must hold the same ones.
        given = model.given_ac
        self._ac = given.ac if given else ac_data(model)
        self._baseline = given.baseline if given else AcSystem(model).baseline()
        self._system = self._system_of(model)
        start = given.solution if given and not given.solution.is_unsolved.any() else None
        self._present = self._system.solve(present, start)
        self.is_present_solved = not self._present.flow.is_unsolved.any()
        self._findings_by_point: dict[Hashable, list[Disagreement]] = {}

    def of_present(self) -> list[Disagreement]:
        """The disagreements in the present state."""
        return self._examined(self._system, self._present, self._present_violations).findings()

    def of_later(self, points: Iterable[OperatingPoint]) -> list[Disagreement]:
        """What is new or worse than at present, at the first of the points that has any such finding.

        A point may be on the network that a plan has switched.
        """
        for point in points:
            key = point.key()
            if key not in self._findings_by_point:
                system, state = self._solved(point, self._model, None)
                self._findings_by_point[key] = self._examined(
                    system, state, self._increase(system, state)
                ).findings()
            if self._findings_by_point[key]:
                return self._findings_by_point[key]
        return []

    def of_plan(self, point: OperatingPoint, model: SystemModel, start: AcSolution | None) -> AcExamination:
        """Solve a complete plan on `model`, from a solution that is nearer than the present one if given.

        A plan says which overloads stay. So every other overload is a finding, even one that is there at
        present, and so is one that the plan understates.
        """
        system, state = self._solved(point, model, start)
        state = _with_measured_excess(system, state)
        loading = state.loading / model.accepted_loading
        stated = model.loading(point)
        is_denied = loading > _most_as_stated(stated)
        is_denied &= ~state.flow.is_unsolved[system.model.grid.branches.from_bus]
        excess = _Violations(self._increase(system, state).voltage_pu, np.where(is_denied, loading, 0.0))
        examined = self._examined(system, state, excess)
        return examined._replace(of_held_flows=tuple(_of_held_flows(examined)))

    def _solved(
        self, point: OperatingPoint, model: SystemModel, start: AcSolution | None
    ) -> tuple[AcSystem[SystemModel], AcState]:
        system = self._system_of(model.at(point)) if point.is_switched else self._system
        if start is None and self.is_present_solved:
            start = self._present.flow
        if start and start.voltage_pu.size < len(system.model.grid.buses.ids):
            bus = self.present_bus(system.model.grid)
            start = start._replace(voltage_pu=start.voltage_pu[bus], limited=start.limited[bus])
        return system, system.solve(point, start)

    def _system_of(self, model: SystemModel) -> AcSystem[SystemModel]:
        bus = self.present_bus(model.grid)
        lowest_pu, highest_pu = self._model.grid.allowed_band_pu()
        ac = replace(
            model.grid.ac or self._ac,
            min_pu=lowest_pu[bus],
            max_pu=highest_pu[bus],
            min_mvar=self._ac.min_mvar,
            max_mvar=self._ac.max_mvar,
            capability_curves=self._ac.capability_curves,
        )
        return AcSystem(model, ac, self._baseline)

    def present_bus(self, grid: Grid) -> Ints:
        """Return, for each bus of a plan's grid, the present bus that it is or that it is split off from."""
        present = self._model.grid
        bus = np.minimum(np.arange(len(grid.buses.ids)), len(present.buses.ids) - 1)
        bus[grid.branches.from_bus] = present.branches.from_bus
        bus[grid.branches.to_bus] = present.branches.to_bus
        bus[grid.units.bus] = present.units.bus
        bus[grid.loads.bus] = present.loads.bus
        return bus

    def _increase(self, system: AcSystem[SystemModel], state: AcState) -> _Violations:
        """Return by how much each violation is worse than at present."""
        violations = _violations(system, state)
        if not self.is_present_solved:
            return violations
        known = self._present_violations
        known_pu = known.voltage_pu[self.present_bus(system.model.grid)]
        return _Violations(violations.voltage_pu - known_pu, violations.loading - known.loading)

    @cached_property
    def _present_violations(self) -> _Violations:
        return _violations(self._system, self._present)

    def _examined(self, system: AcSystem[SystemModel], state: AcState, excess: _Violations) -> AcExamination:
        buses = _worst_first(excess.voltage_pu, _NOISE_PU)
        branches = _worst_first(excess.loading, _NOISE_LOADING)
        outside = None
        if (every_bus := _worst_first(_outside_band_pu(system, state), _ROUNDING_PU)).size:
            worst = every_bus[0]
            outside = BusesOutside(every_bus.size, int(worst), float(abs(state.flow.voltage_pu[worst])))
        return AcExamination(system, state, buses, excess.voltage_pu[buses], branches, outside)


def _outside_band_pu(system: AcSystem[SystemModel], state: AcState) -> Floats:
    grid = system.model.grid
    voltage_pu = np.abs(state.flow.voltage_pu)
    is_checked = ~state.flow.is_unsolved & (voltage_pu > 0) & ~grid.marked("bus", grid.buses.auxiliary)
    outside_pu = np.maximum(np.maximum(system.ac.min_pu - voltage_pu, voltage_pu - system.ac.max_pu), 0)
    return np.where(is_checked, outside_pu, 0.0)


def _violations(system: AcSystem[SystemModel], state: AcState) -> _Violations:
    model = system.model
    is_foreseen = model.loading(state.point) > 1 + _NOISE_LOADING
    is_compared = ~state.flow.is_unsolved[model.grid.branches.from_bus] & ~is_foreseen
    overload = np.maximum(state.loading / model.accepted_loading - 1, 0)
    return _Violations(_outside_band_pu(system, state), np.where(is_compared, overload, 0.0))


def _measured_from_mva(model: SystemModel, state: AcState) -> Complexes:
    if model.reference is None:
        return state.flow.from_mva
    return state.flow.from_mva + model.reference.excess_mva_in(model.topology(state.point))


def _of_held_flows(examined: AcExamination) -> Iterator[Disagreement]:
    model, state = examined.system.model, examined.state
    grid, interfaces = model.grid, model.interfaces
    if not (grid.interfaces or grid.schemes):
        return
    from_mw = examined.from_mw
    flow_mw = interfaces.sums.of(from_mw)
    stated = interfaces.loading(model.interface_flows(state.point))
    limits_mw = np.clip(flow_mw, *interfaces.range_mw(interfaces.accepted_loading))
    for row in np.flatnonzero(interfaces.loading(flow_mw) > _most_as_stated(stated)).tolist():
        element, value, limit = Element("interface", row), float(flow_mw[row]), float(limits_mw[row])
        text = f"{grid.full_name(element)} carries {value:,.0f} MW, past its limit of {limit:,.0f}"
        yield _disagreement(grid, "overload", element, text, value, limit)
    loading = state.loading / model.accepted_loading * ~np.isnan(from_mw)
    for row in model.started_schemes(state.point, loading, model.scheme_sums.of(from_mw)):
        name = f"scheme:{grid.schemes[row].name}"
        text = f"it would set off the scheme {grid.schemes[row].name}"
        yield Disagreement(problem="scheme", element=name, label=name, value=None, limit=None, text=text)


def _most_as_stated(stated: Floats) -> Floats:
    """Return the loadings up to which AC agrees with those that a plan states."""
    return np.where(stated > 1 + EPS, stated * _UNDERSTATED_RATIO, 1 + _ROUNDING_LOADING)


def _with_measured_excess(system: AcSystem[SystemModel], state: AcState) -> AcState:
    """Add what the measured flows have above the computed ones, as the present state's overloads do."""
    model = system.model
    flow = state.flow
    if not (model.reference and model.reference.has_excess):
        return state
    branches, from_mva = model.grid.branches, _measured_from_mva(model, state)
    flow_mva, factor = at_more_loaded_end(model.grid, from_mva, flow.from_mva + flow.to_mva, flow.voltage_pu)
    is_live = flow.voltage_pu[branches.from_bus] != 0
    return state._replace(loading=is_live * np.abs(flow_mva) / (branches.rating_mw * factor))


def _worst_first(increase: Floats, noise: float) -> Ints:
    rows = np.flatnonzero(increase > noise)
    return rows[np.argsort(-increase[rows], kind="stable")]


def _no_solution(grid: Grid, state: AcState) -> Disagreement:
    unsolved = np.flatnonzero(state.flow.is_unsolved)
    lowest = Element("bus", int(unsolved[np.abs(state.flow.voltage_pu[unsolved]).argmin()]))
    text = f"no AC solution: the voltage may collapse near {grid.full_name(lowest)}"
    return _disagreement(grid, "no solution", lowest, text)


def _voltage(system: AcSystem[SystemModel], state: AcState, bus: int) -> Disagreement:
    grid = system.model.grid
    ac = system.ac
    element = Element("bus", bus)
    value = float(abs(state.flow.voltage_pu[bus]))
    limit = float(ac.min_pu[bus] if value < ac.min_pu[bus] else ac.max_pu[bus])
    text = f"{grid.full_name(element)} is at {value:.3f} p.u., past its limit of {limit:.3g}"
    return _disagreement(grid, "voltage", element, text, value, limit)


def _overload(model: SystemModel, state: AcState, branch: int) -> Disagreement:
    grid = model.grid
    element = Element("branch", branch)
    limit = float(grid.branches.rating_mw[branch] * model.accepted_loading[branch])
    value = float(grid.branches.rating_mw[branch] * state.loading[branch])
    text = f"{grid.full_name(element)} carries {value:,.0f} MVA, over its {limit:,.0f}"
    return _disagreement(grid, "overload", element, text, value, limit)


def _disagreement(
    grid: Grid,
    problem: Problem,
    element: Element,
    text: str,
    value: float | None = None,
    limit: float | None = None,
) -> Disagreement:
    return Disagreement(**grid.describe(element), problem=problem, value=value, limit=limit, text=text)
