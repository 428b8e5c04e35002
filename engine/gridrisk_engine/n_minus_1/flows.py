"""The flows and voltages after each of many contingencies, once protection schemes have acted.

The compiled AC power flow solves nearly all of them. The others are solved as the present state is, so a
contingency's figures are those that an assessment would give if it happened.
"""

from collections.abc import Sequence
from dataclasses import replace
from threading import Lock
from typing import NamedTuple

import numpy as np

from gridrisk_engine.arrays import Bools, Complexes, Floats, FloatTable, Ints
from gridrisk_engine.kernels.decorators import kernel
from gridrisk_engine.kernels.records import record
from gridrisk_engine.model.ac_solver import AcSolver, ac_case
from gridrisk_engine.model.balance import Limits, balance, limits_without
from gridrisk_engine.model.changed_case import changed_case, grid_at
from gridrisk_engine.model.flow_sums import FlowSums, ac_sums
from gridrisk_engine.model.measured_magnitudes import with_measured_voltages
from gridrisk_engine.model.operating_point import OperatingPoint, PointArrays, after_outages
from gridrisk_engine.model.present_flows import PresentFlows
from gridrisk_engine.model.system import SystemModel
from gridrisk_engine.n_minus_1.listing import ListedContingency
from gridrisk_engine.powerflow.ac_batch.cases import LEFT_TO_NEWTON, no_ac_cases
from gridrisk_engine.powerflow.ac_batch.flows import RatedBranches, flows_of, loadings
from gridrisk_engine.powerflow.ac_batch.network import BatchNetwork
from gridrisk_engine.powerflow.ac_batch.newton import solve_cases
from gridrisk_engine.powerflow.cuts import islands_without
from gridrisk_engine.powerflow.topology import IntactNetwork, flows_in, network_without

_LOADING_WITH_A_FLOW = 0.8


class OutageStates(NamedTuple):
    """The states after some contingencies, with a row for each."""

    loading: FloatTable
    """By branch, as a share of its rating. It is 0 in an island without a solution."""
    flow_mw: FloatTable
    """By branch. It may be 0 for one that is loaded to less than 80%."""
    voltage_pu: FloatTable
    """By bus. It is NaN without a supply. It is negative in an island without a solution, where its size
    is that at which the search for one stalled."""
    lost_mw: FloatTable
    """By entry, the demand that is no longer served."""
    interface_mw: FloatTable
    """By interface. It is NaN without a solution."""
    scheme_mw: FloatTable
    """By protection scheme, the flow that it watches."""
    has_acted: Bools
    """By protection scheme, whether the contingency sets it off."""

    def of_row(self, row: int) -> "OutageStates":
        """Return a view of one row, as tables."""
        return OutageStates._make(table[row : row + 1] for table in self)


@record
class _Network:
    """What a kernel needs to solve the contingencies of one network."""

    ac: BatchNetwork
    branches: RatedBranches
    intact: IntactNetwork
    bus: Ints
    interface_sums: FlowSums
    scheme_sums: FlowSums
    excess_mw: Floats
    excess_mvar: Floats
    """What the measured flows have above the computed ones. Both may be empty."""


class OutageFlows:
    """Solves the contingencies of one balanced point. Several threads may call `after` at once."""

    def __init__(self, model: SystemModel, point: OperatingPoint) -> None:
        self._model = model
        self._lock = Lock()
        self._solver: AcSolver | None = None
        on = model.at(point)
        self.present = model.flows_after_schemes(model.flows_once_balanced(point))
        """The state before any contingency."""
        self.point = point if self.present.point.schemes_acted == point.schemes_acted else self.present.point
        """Its point. It is another than the one given only if that sets a scheme off."""
        if self.present.has_solution and self.present.solution and model.reference and model.given_ac:
            self._solver = AcSolver(model.given_ac.system_on(on), self.present.solution)
            self._network = _Network(
                self._solver.network,
                self._solver.branches,
                on.network.intact,
                on.bus,
                on.interfaces.sums,
                on.scheme_sums,
                *model.reference.excess_parts,
            )

    def after(self, cases: Sequence[ListedContingency]) -> OutageStates:
        """Return the state after each case."""
        model = self._model.at(self.point)
        count, bus_count = len(cases), len(model.grid.buses.ids)
        by_branch = count, model.branch_count
        states = OutageStates(
            np.empty(by_branch),
            np.zeros(by_branch),
            np.empty((count, bus_count)),
            np.empty((count, model.bus.size)),
            np.empty((count, len(model.grid.interfaces))),
            np.empty((count, len(model.grid.schemes))),
            np.zeros((count, len(model.grid.schemes)), bool),
        )
        is_left = np.ones(count, bool)
        if self._solver:
            is_left = self._solve_compiled(self.point, cases, states)
            for row, case in enumerate(cases):
                if case.changes:
                    is_left[row] = not self._solve_without_loads(case, row, states)
                if model.grid.schemes and not is_left[row]:
                    is_left[row] = not self._let_schemes_act(case, row, states)
            if model.grid.measured_magnitudes and model.given_ac:
                self._follow_measured_voltages(states.voltage_pu, model.given_ac.solution.voltage_pu)
        for row in np.flatnonzero(is_left).tolist():
            with self._lock:
                self._solve_alone(cases[row], row, states)
        return states

    def _solve_compiled(
        self, point: OperatingPoint, cases: Sequence[ListedContingency], states: OutageStates
    ) -> Bools:
        start = np.cumsum([0, *(len(case.members) for case in cases)])
        members = np.array([member for case in cases for member in case.members], np.int64)
        limits = self._model.at(point).balancing_limits(point)
        is_left: Bools = _solve(self._network, limits, point.arrays(), start, members, *states[:-1])
        return is_left

    def _solve_without_loads(self, case: ListedContingency, row: int, states: OutageStates) -> bool:
        """Solve a case whose only changes remove loads, as most in a real list do. Say whether it is one."""
        model, point = self._model.at(self.point), self.point
        if not all(change.kind == "load" and change.rows for change in case.changes):
            return False
        is_removed = case.changed_loads(model)
        rows = {each for change in case.changes for each in change.rows}
        # An infeed, or a load that draws only Mvar, is no entry that could be set to 0.
        if np.count_nonzero(is_removed[model.first_load :]) < len(rows):
            return False
        own = states.of_row(row)
        own.flow_mw[:] = 0.0
        is_left = self._solve_compiled(point.with_power(point.power_mw * ~is_removed), [case], own)
        own.lost_mw[0] -= point.power_mw * is_removed
        return not is_left[0]

    def _let_schemes_act(self, case: ListedContingency, row: int, states: OutageStates) -> bool:
        """Solve a row again after each round of schemes. Say whether the compiled power flow could."""
        model = self._model.at(self.point)
        own = states.of_row(row)
        point = self.point.with_outages(case.members, model.branch_count)
        point = point.with_power(self.point.power_mw + own.lost_mw[0])
        while acting := model.acting_schemes(
            point,
            own.loading[0] / model.accepted_loading,
            own.scheme_mw[0],
            has_solution=not (own.voltage_pu < 0).any(),
        ):
            point = model.after_schemes(point, acting)
            own.flow_mw[:] = 0.0
            if self._solve_compiled(point, [case._replace(members=())], own)[0]:
                return False
            point = point.with_power(point.power_mw + own.lost_mw[0])
            own.lost_mw[0] = point.power_mw - self.point.power_mw
            own.has_acted[0, acting] = True
        return True

    def _follow_measured_voltages(self, voltage_pu: FloatTable, given_pu: Complexes) -> None:
        solved_pu = np.where(voltage_pu > 0, voltage_pu, np.nan)
        measured_pu = with_measured_voltages(self._model.at(self.point).grid, solved_pu, given_pu)
        np.copyto(voltage_pu, measured_pu, where=voltage_pu > 0)

    def _solve_alone(self, case: ListedContingency, row: int, states: OutageStates) -> None:
        model, point = self._model, self.point
        if case.changes:
            flows, states.lost_mw[row] = self._after_changes(case)
        else:
            flows = model.flows_once_balanced(point.with_outages(case.members, model.branch_count))
            flows = model.flows_after_schemes(flows)
            states.lost_mw[row] = flows.point.power_mw - point.power_mw
        states.loading[row], states.flow_mw[row], states.voltage_pu[row] = as_rows(model.at(point), flows)
        states.interface_mw[row] = model.interfaces.sums.of(flows.from_mw)
        states.has_acted[row] = False
        states.has_acted[row, list({*flows.point.schemes_acted} - {*point.schemes_acted})] = True

    def _after_changes(self, case: ListedContingency) -> tuple[PresentFlows, Floats]:
        """Return the flows of a case that needs a model of its own, and the demand that it loses by entry."""
        model, point = self._model, self.point
        changed = changed_case(grid_at(model, point), case.changes, model.settings)
        later = SystemModel(changed.grid, model.settings, changed.network)
        if model.reference and model.reference.has_excess and later.reference:
            excess_mva = model.reference.excess_mva_in(model.topology(point))
            later.reference = replace(later.reference, measured_excess_mva=excess_mva)
        # A switched point never counts as the given state, so the measured excess is added to it.
        flows = later.flows_once_balanced(later.after_outages(case.members)._replace(is_switched=True))
        flows = later.flows_after_schemes(flows)
        if model.given_ac:
            measured = model.at(point).grid, flows.voltage_pu, model.given_ac.solution.voltage_pu
            flows = flows._replace(voltage_pu=with_measured_voltages(*measured))
        total_mw = changed.lost_mw + later.demand_mw(later.given_mw) - later.demand_mw(flows.point.power_mw)
        # Load that is moved falls too, so the falls only share out the total.
        steps_mw = [point.power_mw]
        for power_mw in later.given_mw, flows.point.power_mw:
            by_load_mw = np.bincount(later.load_rows, power_mw[later.unit_count :], len(later.grid.loads.ids))
            steps_mw.append(np.append(np.zeros(model.unit_count), by_load_mw[model.load_rows]))
        fall_mw = np.maximum(np.diff(steps_mw, axis=0), 0).sum(axis=0)
        fall_mw[: model.first_load] = 0.0
        return flows, fall_mw * (total_mw / fall_mw.sum() if fall_mw.any() else 0.0)


def as_rows(model: SystemModel, flows: PresentFlows) -> tuple[Floats, Floats, Floats]:
    """Return the first three fields of `OutageStates` for one state."""
    stalled_pu = np.abs(flows.solution.voltage_pu) if flows.solution else 0.0
    voltage_pu = np.where(flows.is_collapsing, -np.maximum(stalled_pu, 1e-9), flows.voltage_pu)
    return flows.solved_loading * model.accepted_loading, flows.flow_mw, voltage_pu


@kernel
def _solve(
    network: _Network,
    limits: Limits,
    point: PointArrays,
    start: Ints,
    members: Ints,
    loading: FloatTable,
    flow_mw: FloatTable,
    voltage_pu: FloatTable,
    lost_mw: FloatTable,
    interface_mw: FloatTable,
    scheme_mw: FloatTable,
) -> Bools:
    """Fill in the rows of `OutageStates`, and return a mask of the cases that are left to Python."""
    branch_count = loading.shape[1]
    is_left = np.zeros(len(loading), np.bool_)
    cases = no_ac_cases()
    for row in range(len(loading)):
        gone = members[start[row] : start[row + 1]]
        branches_out, units_out, power_mw = after_outages(point[0], point[1], point[2], gone, branch_count)
        islands = islands_without(network.intact.finder, branches_out)
        power_mw = balance(
            power_mw, network.bus, islands.island, islands.count, limits_without(limits, units_out)
        )
        for entry in range(power_mw.size):
            lost_mw[row, entry] = power_mw[entry] - point[2][entry]
        cases.items.append(ac_case(network.bus, branches_out, units_out, power_mw, islands))
    solve_cases(network.ac, cases)

    excess_mva = np.empty(network.excess_mw.size, np.complex128)
    loaded = np.empty(branch_count, np.int64)
    for row, case in enumerate(cases.items):
        is_left[row] = case.status == LEFT_TO_NEWTON
        if excess_mva.size:
            outaged = network_without(network.intact, case.branches_out)
            is_left[row] |= not outaged.compensation.is_exact
            active_mw = flows_in(outaged, network.bus[:0], network.excess_mw[:0], network.excess_mw)
            reactive_mvar = flows_in(outaged, network.bus[:0], network.excess_mw[:0], network.excess_mvar)
            for branch in range(branch_count):
                excess_mva[branch] = complex(active_mw[branch], reactive_mvar[branch])
        for sums, sum_mw in (network.interface_sums, interface_mw), (network.scheme_sums, scheme_mw):
            for place, each_mw in enumerate(ac_sums(sums, network.branches, case, excess_mva)):
                sum_mw[row, place] = each_mw
        own = loadings(network.branches, case, excess_mva)
        count = 0
        for branch in range(branch_count):
            loading[row, branch] = own[branch]
            loaded[count] = branch
            count += own[branch] > _LOADING_WITH_A_FLOW
        flow_mva, _ = flows_of(network.branches, case, excess_mva, loaded[:count])
        for place in range(count):
            flow_mw[row, loaded[place]] = flow_mva[place].real
        solved_pu, is_unsolved = case.voltage_pu, case.is_unsolved
        for bus in range(solved_pu.size):
            size_pu = np.sqrt(solved_pu[bus].real ** 2 + solved_pu[bus].imag ** 2)
            if is_unsolved[bus]:
                size_pu = -max(size_pu, 1e-9)
            voltage_pu[row, bus] = size_pu if size_pu else np.nan
    return is_left
