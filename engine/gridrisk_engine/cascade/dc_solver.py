"""The `FlowSolver` of the DC model, with its anchored flows.

Eight points are solved together, one in each lane, on the factors of the intact network. Only the watched
branches are written out. A point whose network needs a factorisation of its own is left to Python.
"""

import math

import numpy as np

from gridrisk_engine.arrays import Bools, Floats, Ints
from gridrisk_engine.cascade.flow_solver import (
    LEFT_TO_PYTHON,
    UNSOLVED,
    FlowCase,
    FlowCases,
    Loadings,
    answer,
    answer_for_redispatch,
)
from gridrisk_engine.cascade.model_record import CompiledModel, Model, Models, limits_mw_in, where_energised
from gridrisk_engine.kernels.decorators import inner_kernel, kernel, leaf_kernel
from gridrisk_engine.kernels.lanes import LANES, any_above, set_row, zero_rows
from gridrisk_engine.kernels.records import empty_list
from gridrisk_engine.model.flow_sums import linear_sums
from gridrisk_engine.model.operating_point import OperatingPoint
from gridrisk_engine.model.relays import watched_loading
from gridrisk_engine.model.system import EPS, SystemModel
from gridrisk_engine.powerflow.solves_in_lanes import backward, flows_on, forward
from gridrisk_engine.powerflow.substitution import compensate
from gridrisk_engine.powerflow.topology import flows_in


class DcSolver:
    """Solves DC flows. Every balanced point has a solution."""

    def __init__(self, model: SystemModel, compiled: CompiledModel) -> None:
        self._model = model
        self._compiled = compiled

    def solve(self, cases: FlowCases, is_paused: Bools) -> bool:
        """Solve all that compensation can."""
        return _solve_all(self._compiled.models, cases, is_paused)

    def solve_alone(self, point: OperatingPoint) -> Loadings:
        """Solve a point on a factorisation of its own."""
        model = self._model.at(point)
        loadings = Loadings(np.arange(model.branch_count), model.signed_loading(point))
        return loadings._replace(scheme_flow_mw=linear_sums(model.scheme_sums, model.flows(point)))

    def flows(self, point: OperatingPoint) -> tuple[Floats, Floats]:
        """Return the anchored flows and loadings."""
        return self._model.flows(point), self._model.loading_of_ratings(point)

    def redispatch_flows(self, point: OperatingPoint) -> tuple[Floats, Floats]:
        """Return the anchored flows, and what their reactive part leaves of the target."""
        model = self._model.at(point)
        return model.flows(point), model.flow_limits(point, model.settings.redispatch.target_loading)


@kernel
def _solve_all(models: Models, cases: FlowCases, is_paused: Bools) -> bool:
    is_any_left = False
    for is_switched in False, True:
        model = models.switched if is_switched else models.unswitched
        waiting = empty_list(FlowCase)
        for case in cases.items:
            if case.status == UNSOLVED and case.point.is_switched == is_switched:
                if not case.network.compensation.is_exact:
                    case.status = LEFT_TO_PYTHON
                    is_any_left = True
                elif case.is_for_redispatch:
                    limit_mw = limits_mw_in(model, case.network, model.target_loading)
                    answer_for_redispatch(case, _flows(model, case), limit_mw)
                else:
                    waiting.append(case)
        for first in range(0, len(waiting), LANES):
            if is_paused[0]:
                return is_any_left
            together = waiting[first : first + LANES]
            branches, loading = _watched_in_any(model, together)
            from_bus = model.network.finder.from_bus[branches]
            for lane, case in enumerate(together):
                own = where_energised(model, case.network, case.point, loading[:, lane].copy(), from_bus)
                answer(case, branches, own)
                if model.scheme_sums.branches.size:
                    case.scheme_flow_mw = linear_sums(model.scheme_sums, _flows(model, case))
    return is_any_left


@inner_kernel
def _flows(model: Model, case: FlowCase) -> Floats:
    flow_mw = flows_in(case.network, model.bus, case.point.power_mw, model.base_mw)
    return where_energised(model, case.network, case.point, flow_mw, model.network.finder.from_bus)


@inner_kernel
def _watched_in_any(model: Model, cases: list[FlowCase]) -> tuple[Ints, Floats]:
    """Return the branches that may be watched at any of up to eight points, and their signed loadings."""
    factors = model.network.equations.factors
    row_of_bus = factors.row_of_bus
    bus = model.bus
    active = zero_rows(row_of_bus.size + 1)
    for lane, case in enumerate(cases):
        power_mw = case.point.power_mw
        for entry in range(bus.size):
            active[row_of_bus[np.uint64(bus[entry])], lane] += power_mw[entry]
    forward(active, factors.lower)
    _solve_after_outages(model, cases, model.base_mw, active)
    reactive = active[:0]
    if model.reactive_mvar.size:
        reactive = zero_rows(len(active))
        _solve_after_outages(model, cases, model.reactive_mvar, reactive)
    branches = np.empty(model.base_mw.size, np.int64)
    loading = np.empty((branches.size + 1, LANES))
    count = _find_watched(model, active, reactive, branches, loading)
    return branches[:count], loading[:count]


@inner_kernel
def _solve_after_outages(model: Model, cases: list[FlowCase], intact_flow: Floats, y: Floats) -> None:
    """Turn y into x, for the outages of each lane and for this flow of the intact network besides."""
    for lane, case in enumerate(cases):
        compensation = case.network.compensation
        outages = compensation.outages
        lost = np.empty(outages.size)
        for outage in range(outages.size):
            lost[outage] = intact_flow[outages[outage]]
        compensate(y[:, lane], compensation, lost, False)
    backward(y, model.network.equations.factors.upper)


@leaf_kernel
def _find_watched(model: Model, active: Floats, reactive: Floats, branches: Ints, loading: Floats) -> int:
    """Fill in the result of `_watched_in_any`, and return its length. Opened branches may be among them."""
    factors = model.network.equations.factors
    base_mw = model.base_mw
    base_mvar = model.reactive_mvar
    inverse_rating = model.inverse_rating
    relays = model.relays
    count = 0
    for branch in range(base_mw.size):
        active_share = inverse_rating[branch] * (base_mw[branch] + flows_on(factors, active, branch))
        squared = active_share * active_share
        if len(reactive):
            reactive_share = inverse_rating[branch] * (
                base_mvar[branch] + flows_on(factors, reactive, branch)
            )
            squared = squared + reactive_share * reactive_share
        # The margin leaves the exact comparison to the relays, so that no lane depends on another.
        if any_above(squared, watched_loading(relays, branch) ** 2 - EPS):
            branches[count] = branch
            set_row(loading, count, active_share)
            if len(reactive):
                set_row(loading, count + 1, squared)
                for lane in range(LANES):
                    loading[count, lane] = math.copysign(
                        math.sqrt(loading[count + 1, lane]), loading[count, lane]
                    )
            count += 1
    return count
