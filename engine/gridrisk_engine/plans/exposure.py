"""The single outages that a plan newly exposes the grid to: an N-1 analysis before and after it."""

from collections.abc import Generator, Sequence

import numpy as np

from gridrisk_engine.arrays import Bools, Floats, Ints
from gridrisk_engine.kernels.decorators import kernel
from gridrisk_engine.model.operating_point import OperatingPoint
from gridrisk_engine.model.system import EPS, SystemModel
from gridrisk_engine.plans.relief import OverloadRelief
from gridrisk_engine.plans.situation import Situation
from gridrisk_engine.powerflow.contingencies import branches_with_lodfs, bridges_of
from gridrisk_engine.results.common import Named
from gridrisk_engine.results.plans import Exposure

MOST_OUTAGES = 4000
"""On a larger grid only `_OUTAGES_OF_A_LARGE_GRID` are tried: those that carry most, or change most."""
_OUTAGES_OF_A_LARGE_GRID = 1000
_CHANGE_WEIGHT = 10.0
_OUTAGES_AT_ONCE = 32
"""Few enough that their flows stay in the processor's cache."""
_MOST_OVERLOADS = 3
_MOST_CUT_OFFS = 2
_LEAST_CUT_OFF_MW = 0.1


def exposures(
    situation: Situation, reliefs: Sequence[OverloadRelief]
) -> Generator[None, None, list[tuple[Exposure, ...]]]:
    """Return for each plan the worst outages that overload a branch, or cut something off, only after it.

    All plans are analysed together, since they share the PTDFs and the present state's analysis.
    """
    present = _N1Analysis(situation.model, situation.present)
    plans = [_N1Analysis(relief.switching.model, relief.point) for relief in reliefs]
    outages = _outages_to_try(present, plans)
    for start in range(0, outages.size, _OUTAGES_AT_ONCE):
        block = outages[start : start + _OUTAGES_AT_ONCE]
        ptdf_columns = present.topology.power_flow.ptdf_columns(block)
        is_overloaded_now = np.zeros(ptdf_columns.shape, bool)
        rows, after_mw = present.after_outages(block, ptdf_columns, present)
        is_overloaded_now[rows] = np.abs(after_mw) > present.limit_mw
        for plan in plans:
            rows, after_mw = plan.after_outages(block, ptdf_columns, present)
            plan.record_new_overloads(block[rows], after_mw, is_overloaded_now[rows])
        yield
    return [(*plan.worst_overloads(), *plan.new_bridges(present)) for plan in plans]


class _N1Analysis:
    """The single outages of one operating point, and the worst new overload that each causes."""

    def __init__(self, model: SystemModel, point: OperatingPoint) -> None:
        self._model = model = model.at(point)
        self.topology = model.topology(point)
        self.flow_mw = model.flows(point)
        self._reactive_mvar = model.reactive_flows(point)
        # A branch that is overloaded without any outage is not exposed by one.
        is_overloaded = model.loading(point) > 1 + EPS
        self.limit_mw = model.flow_limits(point, 1 + EPS)
        self._new_limit_mw = np.where(is_overloaded, np.inf, self.limit_mw)
        self.has_lodfs = branches_with_lodfs(model.grid, self.topology.closed)
        self._is_bridge = bridges_of(model.grid, self.topology.closed)
        self._loading = np.zeros(model.branch_count)
        self._overloaded = np.zeros(model.branch_count, np.int64)

    def after_outages(self, block: Ints, ptdf_columns: Floats, present: "_N1Analysis") -> tuple[Ints, Floats]:
        """Return the positions in `block` of the outages that apply here, and the flows after each."""
        rows = np.flatnonzero(self.has_lodfs[block])
        shared = ptdf_columns[rows] if self.topology.power_flow is present.topology.power_flow else None
        return rows, self.topology.after_outages(self.flow_mw, block[rows], shared)

    def record_new_overloads(self, outages: Ints, after_mw: Floats, is_overloaded_now: Bools) -> None:
        """Keep the worst overload of each outage that it would not cause in the present state."""
        inverse_rating = self._model.inverse_rating * self._model.accepted_loading
        self._loading[outages], self._overloaded[outages] = _worst_new_overloads(
            after_mw, is_overloaded_now, self._new_limit_mw, self._reactive_mvar, inverse_rating
        )

    def worst_overloads(self) -> list[Exposure]:
        """Return the outages with the highest of those overloads."""
        describe = self._model.describe_event
        return [
            Exposure(
                **describe(outage),
                overloaded=Named(**describe(int(self._overloaded[outage]))),
                loading=float(self._loading[outage]),
                cut_off_mw=0.0,
            )
            for outage in np.argsort(-self._loading, kind="stable")[:_MOST_OVERLOADS].tolist()
            if self._loading[outage]
        ]

    def new_bridges(self, present: "_N1Analysis") -> list[Exposure]:
        """Return the branches that have become the only link to most power."""
        describe = self._model.describe_event
        cut_off_mw = np.abs(self.flow_mw) * (self._is_bridge & ~present._is_bridge)
        return [
            Exposure(**describe(branch), overloaded=None, loading=None, cut_off_mw=float(cut_off_mw[branch]))
            for branch in np.argsort(-cut_off_mw, kind="stable")[:_MOST_CUT_OFFS].tolist()
            if cut_off_mw[branch] >= _LEAST_CUT_OFF_MW
        ]


def _outages_to_try(present: _N1Analysis, plans: Sequence[_N1Analysis]) -> Ints:
    weight = np.zeros(present.flow_mw.size)
    for plan in plans:
        change_mw = np.abs(plan.flow_mw - present.flow_mw)
        weight = np.maximum(weight, (np.abs(plan.flow_mw) + _CHANGE_WEIGHT * change_mw) * plan.has_lodfs)
    outages = np.flatnonzero(weight)
    if weight.size <= MOST_OUTAGES:
        return outages
    return outages[np.argsort(-weight[outages], kind="stable")[:_OUTAGES_OF_A_LARGE_GRID]]


@kernel
def _worst_new_overloads(
    after_mw: Floats,
    is_overloaded_now: Bools,
    limit_mw: Floats,
    reactive_mvar: Floats,
    inverse_rating: Floats,
) -> tuple[Floats, Ints]:
    """Return for each row of flows the highest loading among its new overloads, or 0, and that branch."""
    highest = np.zeros(len(after_mw))
    worst = np.zeros(len(after_mw), np.int64)
    for outage in range(len(after_mw)):
        for branch in range(limit_mw.size):
            if abs(after_mw[outage, branch]) > limit_mw[branch] and not is_overloaded_now[outage, branch]:
                loading = np.hypot(after_mw[outage, branch], reactive_mvar[branch]) * inverse_rating[branch]
                if loading > highest[outage]:
                    highest[outage] = loading
                    worst[outage] = branch
    return highest, worst
