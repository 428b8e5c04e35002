"""The `FlowSolver` of the AC model. It hands the points of a round to the compiled AC power flow.

Where flows were measured, their excess over the computed ones is added, spread by the LODFs. That is how the
present state has them too.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gridrisk_engine.arrays import Bools, Complexes, Floats, Ints
from gridrisk_engine.cascade.dc_solver import DcSolver
from gridrisk_engine.cascade.flow_solver import (
    LEFT_TO_PYTHON,
    UNSOLVED,
    FlowCase,
    FlowCases,
    Loadings,
    answer,
    answer_for_redispatch,
)
from gridrisk_engine.kernels.decorators import inner_kernel, kernel
from gridrisk_engine.kernels.records import empty_list, record
from gridrisk_engine.model.ac_solver import NO_EXCESS, AcSolver, ac_case
from gridrisk_engine.model.anchored_flows import active_limits_mw
from gridrisk_engine.model.flow_sums import FlowSums, ac_sums
from gridrisk_engine.model.operating_point import OperatingPoint
from gridrisk_engine.model.relays import Relays, watched_loading
from gridrisk_engine.model.system import SystemModel
from gridrisk_engine.powerflow.ac_batch.cases import LEFT_TO_NEWTON, NO_SOLUTION, AcCase, no_ac_cases
from gridrisk_engine.powerflow.ac_batch.flows import RatedBranches, flows_of, loadings
from gridrisk_engine.powerflow.ac_batch.network import BatchNetwork
from gridrisk_engine.powerflow.ac_batch.newton import solve_cases
from gridrisk_engine.powerflow.topology import flows_in

# A call solves about this many buses in all, which takes some 25 ms. With fewer points, lanes stand idle.
_BUSES_AT_ONCE = 100_000
_LEAST_AT_ONCE = 16


@record
class _AcModel:
    """What a kernel needs to solve the points of one network, and to read their flows."""

    network: BatchNetwork
    branches: RatedBranches
    bus: Ints
    is_switched: bool
    most_at_once: int
    excess_mw: Floats
    excess_mvar: Floats
    """What the measured flows of the intact network have above the computed ones. Both may be empty."""
    rating_mw: Floats
    accepted_loading: Floats
    relays: Relays
    scheme_sums: FlowSums
    target_loading: float


class _NetworkSolver(NamedTuple):
    solver: AcSolver
    compiled: _AcModel


class CascadeAcSolver:
    """Solves AC flows, with reactive limits and a shared slack."""

    def __init__(self, model: SystemModel, linear: DcSolver, like: "CascadeAcSolver | None") -> None:
        """It shares the network that `like` has before any switching."""
        self._model = model
        self._linear = linear
        self._first: CascadeAcSolver | None = like and (like._first or like)

    @cached_property
    def _unswitched(self) -> _NetworkSolver:
        return self._first._unswitched if self._first else _network_of(self._model, self._model)

    @cached_property
    def _switched(self) -> _NetworkSolver | None:
        return _network_of(self._model, self._model.switched) if self._model.switched else None

    def solve(self, cases: FlowCases, is_paused: Bools) -> bool:
        """Solve the first few dozen cases. One on which the compiled power flow fails is left to Python."""
        is_any_left = False
        for network in self._unswitched, self._switched:
            if network and not is_paused[0]:
                is_any_left |= _solve_all(network.compiled, cases)
        return is_any_left

    def solve_alone(self, point: OperatingPoint) -> Loadings:
        """Solve a point, if need be by lightsim2grid's Newton."""
        return Loadings(*_loadings(*self._solved(point)))

    def flows(self, point: OperatingPoint) -> tuple[Floats, Floats]:
        """Return the AC flows and loadings, or the anchored ones where there is no solution."""
        compiled, case, excess_mva = self._solved(point)
        if case.is_unsolved.any():
            return self._linear.flows(point)
        loading = loadings(compiled.branches, case, excess_mva)
        flow_mva, _ = flows_of(compiled.branches, case, excess_mva, np.arange(loading.size))
        return flow_mva.real * self._model.topology(point).closed, loading

    def redispatch_flows(self, point: OperatingPoint) -> tuple[Floats, Floats]:
        """Return the AC flows and limits, or the anchored ones where there is no solution."""
        compiled, case, excess_mva = self._solved(point)
        if case.is_unsolved.any():
            return self._linear.redispatch_flows(point)
        return _redispatch_flows(compiled, case, excess_mva)

    def _solved(self, point: OperatingPoint) -> tuple[_AcModel, AcCase, Complexes]:
        solver, compiled = (point.is_switched and self._switched) or self._unswitched
        reference, excess_mva = self._model.reference, NO_EXCESS
        if reference and compiled.excess_mw.size:
            excess_mva = reference.excess_mva_in(self._model.topology(point))
        return compiled, solver.solve([point])[0].case, excess_mva


def _network_of(model: SystemModel, on: SystemModel) -> _NetworkSolver:
    """Return the solver of the network `on`, which is the model's own or that of its plan."""
    given = model.given_ac
    assert given
    assert model.reference
    present = model.present_flows(model.outage_events).solution
    start = present if present and not present.is_unsolved.any() else given.solution
    solver = AcSolver(given.system_on(on), start)
    excess_mw, excess_mvar = model.reference.excess_parts
    compiled = _AcModel(
        network=solver.network,
        branches=solver.branches,
        bus=on.bus,
        is_switched=on is not model,
        most_at_once=max(_BUSES_AT_ONCE // len(on.grid.buses.ids), _LEAST_AT_ONCE),
        excess_mw=excess_mw,
        excess_mvar=excess_mvar,
        rating_mw=on.grid.branches.rating_mw,
        accepted_loading=model.accepted_loading,
        relays=model.relays,
        scheme_sums=model.scheme_sums,
        target_loading=model.settings.redispatch.target_loading,
    )
    return _NetworkSolver(solver, compiled)


@kernel
def _solve_all(model: _AcModel, cases: FlowCases) -> bool:
    asking = empty_list(FlowCase)
    ac_cases = no_ac_cases()
    for case in cases.items:
        point = case.point
        if (
            case.status == UNSOLVED
            and point.is_switched == model.is_switched
            and len(asking) < model.most_at_once
        ):
            asking.append(case)
            islands = case.network.islands
            ac_cases.items.append(
                ac_case(model.bus, point.branches_out, point.units_out, point.power_mw, islands)
            )
    if len(asking):
        solve_cases(model.network, ac_cases)
    is_any_left = False
    for position, case in enumerate(asking):
        solved = ac_cases.items[position]
        is_left = solved.status == LEFT_TO_NEWTON or (case.is_for_redispatch and solved.status == NO_SOLUTION)
        if is_left or (model.excess_mw.size and not case.network.compensation.is_exact):
            case.status = LEFT_TO_PYTHON
            is_any_left = True
        elif case.is_for_redispatch:
            answer_for_redispatch(case, *_redispatch_flows(model, solved, _excess_mva(model, case)))
        else:
            branches, loading, case.voltage_pu, case.is_unsolved, case.scheme_flow_mw = _loadings(
                model, solved, _excess_mva(model, case)
            )
            answer(case, branches, loading)
    return is_any_left


@inner_kernel
def _excess_mva(model: _AcModel, case: FlowCase) -> Complexes:
    excess_mva = np.empty(model.excess_mw.size, np.complex128)
    if excess_mva.size:
        active_mw = flows_in(case.network, model.bus[:0], model.excess_mw[:0], model.excess_mw)
        reactive_mvar = flows_in(case.network, model.bus[:0], model.excess_mw[:0], model.excess_mvar)
        for branch in range(excess_mva.size):
            excess_mva[branch] = complex(active_mw[branch], reactive_mvar[branch])
    return excess_mva


@kernel
def _loadings(
    model: _AcModel, case: AcCase, excess_mva: Complexes
) -> tuple[Ints, Floats, Complexes, Bools, Floats]:
    """Return the fields of `Loadings`."""
    every_loading = loadings(model.branches, case, excess_mva)
    watched = np.empty(every_loading.size, np.int64)
    count = 0
    for branch in range(watched.size):
        watched[count] = branch
        count += (
            every_loading[branch] > watched_loading(model.relays, branch) * model.accepted_loading[branch]
        )
    watched = watched[:count]
    flow_mva, _ = flows_of(model.branches, case, excess_mva, watched)
    loading = np.empty(count)
    for place in range(count):
        branch = int(watched[place])
        loading[place] = math.copysign(
            every_loading[branch] / model.accepted_loading[branch], flow_mva[place].real
        )
    unsolved_count = case.is_unsolved.size if case.status == NO_SOLUTION else 0
    scheme_flow_mw = loading[:0]
    if model.scheme_sums.branches.size:
        scheme_flow_mw = ac_sums(model.scheme_sums, model.branches, case, excess_mva)
    return watched, loading, case.voltage_pu, case.is_unsolved[:unsolved_count], scheme_flow_mw


@kernel
def _redispatch_flows(model: _AcModel, case: AcCase, excess_mva: Complexes) -> tuple[Floats, Floats]:
    """Return `FlowSolver.redispatch_flows`. An open, dead or unlimited branch has no flow here."""
    loading = loadings(model.branches, case, excess_mva)
    loaded = np.empty(loading.size, np.int64)
    limit_mva = np.empty(loading.size)
    count = 0
    for branch in range(loading.size):
        limit_mva[branch] = model.target_loading * model.accepted_loading[branch] * model.rating_mw[branch]
        loaded[count] = branch
        count += loading[branch] > 0
    flow_mva, factor = flows_of(model.branches, case, excess_mva, loaded[:count])
    flow_mw = np.zeros(loading.size)
    flow_mvar = np.zeros(loading.size)
    for place in range(count):
        branch = loaded[place]
        flow_mw[branch], flow_mvar[branch] = flow_mva[place].real, flow_mva[place].imag
        limit_mva[branch] *= factor[place]
    return flow_mw, active_limits_mw(limit_mva, flow_mvar)
