"""The violations that each contingency would cause or worsen, and the load that it would lose."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from gridrisk_engine import level
from gridrisk_engine.arrays import Bools, Floats, sum_by_index
from gridrisk_engine.explain.overloads import listed_overloads
from gridrisk_engine.explain.present import VOLTAGE_TOLERANCE_PU, listed_voltages, thresholds_of
from gridrisk_engine.kernels.threads import default_thread_count, map_slices
from gridrisk_engine.model.operating_point import OperatingPoint
from gridrisk_engine.model.system import EPS, SystemModel
from gridrisk_engine.n_minus_1.flows import OutageFlows, OutageStates, as_rows
from gridrisk_engine.n_minus_1.listing import ListedContingency, cases_at
from gridrisk_engine.network.elements import Element
from gridrisk_engine.results.common import Named, Overload
from gridrisk_engine.results.present import VoltageViolation
from gridrisk_engine.results.security import ContingencyResult, worst_first
from gridrisk_engine.work import Steps

WORSE_LOADING = 0.02
WORSE_VOLTAGE_PU = 0.02
"""A standing violation is listed for a contingency that worsens it by so much."""
_LEAST_VOLTAGE_STEP_PU = 0.005
"""A smaller change of a voltage does not count, or a bus on its limit would list every contingency."""
MOST_OF_A_KIND = 25
# A thread solves about so many buses in all between two pauses, which takes some 20 ms.
_BUSES_AT_ONCE = 250_000
_LEAST_AT_ONCE, _MOST_AT_ONCE = 64, 512


class ContingencyFinding(NamedTuple):
    """A contingency that is listed."""

    case: ListedContingency
    result: ContingencyResult


class N1Analysis:
    """The contingencies of one balanced point, which may be on a plan's network."""

    def __init__(self, model: SystemModel, point: OperatingPoint) -> None:
        self._model = on = model.at(point)
        self.flows = OutageFlows(model, point)
        self._point = point = self.flows.point
        self.cases = cases_at(model, point) if self.flows.present.has_solution is not False else []
        """They are none if the point itself has no solution."""
        grid = on.grid
        loading, _, voltage_pu = as_rows(on, self.flows.present)
        self.most_loading = _bound_loading(loading, on.accepted_loading)
        share = on.interfaces.share_of_limits(on.interfaces.sums.of(self.flows.present.from_mw))
        self.most_of_interfaces = _bound_loading(share, on.interfaces.accepted_loading)
        self.least_pu, self.most_pu = np.full(voltage_pu.size, -np.inf), np.full(voltage_pu.size, np.inf)
        """A contingency is listed if it takes a loading or a voltage past these."""
        if grid.ac:
            is_watched = ~grid.marked("bus", grid.buses.auxiliary) & ~np.isnan(voltage_pu)
            low_pu, high_pu = grid.allowed_band_pu()
            self.least_pu[is_watched] = -bound_pu(-voltage_pu, -low_pu)[is_watched]
            self.most_pu[is_watched] = bound_pu(voltage_pu, high_pu)[is_watched]
        self._is_load = np.zeros(on.bus.size, bool)
        self._is_load[on.first_load :] = ~np.isin(on.load_rows, grid.loads.exchanges)[
            on.first_load - on.unit_count :
        ]
        self._alarm_mw = thresholds_of(on)[1]

    def findings(self, cases: Sequence[ListedContingency] | None = None) -> Steps[list[ContingencyFinding]]:
        """Return the cases that violate a limit, lose load or set off a scheme, the worst first."""
        cases = self.cases if cases is None else cases
        thread_count = self._model.settings.search.threads or default_thread_count()
        size = min(max(_BUSES_AT_ONCE // self.most_pu.size, _LEAST_AT_ONCE), _MOST_AT_ONCE)
        by_name: dict[str, ContingencyFinding] = {}
        for first in range(0, len(cases), size * thread_count):
            together = cases[first : first + size * thread_count]
            blocks = map_slices(partial(self._findings_among, together), len(together), size, thread_count)
            by_name |= {each.case.name: each for block in blocks for each in block}
            yield
        return [by_name[each.name] for each in worst_first(each.result for each in by_name.values())]

    def _findings_among(self, together: Sequence[ListedContingency], part: slice) -> list[ContingencyFinding]:
        cases = together[part]
        states = self.flows.after(cases)
        voltage_pu = states.voltage_pu
        is_listed = (states.loading > self.most_loading).any(axis=1)
        is_listed |= ((voltage_pu < np.maximum(self.least_pu, 0)) | (voltage_pu > self.most_pu)).any(axis=1)
        is_listed |= states.lost_mw @ self._is_load.astype(float) > level.LEAST_LOSS_MW
        is_beyond = self._model.interfaces.share_of_limits(states.interface_mw) > self.most_of_interfaces
        states.interface_mw[~is_beyond] = np.nan
        is_listed |= is_beyond.any(axis=1) | states.has_acted.any(axis=1)
        results = {row: self._result(cases[row], row, states) for row in np.flatnonzero(is_listed).tolist()}
        return [ContingencyFinding(cases[row], result) for row, result in results.items() if result]

    def _result(self, case: ListedContingency, row: int, states: OutageStates) -> ContingencyResult | None:
        model, grid = self._model, self._model.grid
        loading, flow_mw, voltage_pu, lost_mw, interface_mw = (table[row] for table in states[:5])
        schemes = tuple(grid.schemes[each].name for each in np.flatnonzero(states.has_acted[row]))
        lost_mw = lost_mw * self._is_load
        is_radial = self._radial_buses(case, voltage_pu, lost_mw)
        # An island that hangs on one branch, and has no solution without it, goes dark.
        is_dark = (is_radial & (voltage_pu < 0))[model.bus] & self._is_load
        lost_mw = np.where(is_dark, -self._point.power_mw, lost_mw)
        voltage_pu = np.where(is_radial, np.nan, voltage_pu)
        is_collapsing = voltage_pu < 0
        is_overloaded = (loading > self.most_loading) & ~is_radial[grid.branches.from_bus]
        is_outside = ((voltage_pu < self.least_pu) | (voltage_pu > self.most_pu)) & ~is_collapsing
        overloads: tuple[Overload, ...] = ()
        voltages: tuple[VoltageViolation, ...] = ()
        if is_overloaded.any() or not np.isnan(interface_mw).all():
            loading = loading * is_overloaded / model.accepted_loading
            overloads = listed_overloads(model, flow_mw, loading, interface_mw)
        if is_outside.any():
            voltages = listed_voltages(grid, np.where(is_outside, voltage_pu, np.nan), MOST_OF_A_KIND)[0]
        loss_mw = float(lost_mw.sum())
        loss_mw = loss_mw if loss_mw > level.LEAST_LOSS_MW else 0.0
        weakest = None
        if is_collapsing.any():
            bus = int(np.where(is_collapsing, np.abs(voltage_pu + 1), -1.0).argmax())
            weakest = Named(**grid.describe(Element("bus", bus)))
        if not (overloads or voltages or loss_mw or weakest or schemes):
            return None
        radial_mw = float(lost_mw[is_radial[model.bus] | case.changed_loads(model)].sum())
        allowed_min = level.allowed_min(weakest is None, overloads, voltages)
        # A plan may clear the violations, but it does not bring back the load that is lost at once.
        loses_much = allowed_min is not None and loss_mw - radial_mw >= self._alarm_mw
        return ContingencyResult(
            name=case.name,
            label=case.label(model),
            elements=tuple(map(grid.name, case.elements(model))),
            has_solution=self.flows.present.has_solution and weakest is None,
            collapse_near=weakest,
            schemes=schemes,
            loss_mw=loss_mw,
            radial_loss_mw=min(radial_mw, loss_mw),
            overloads=overloads[:MOST_OF_A_KIND],
            voltages=voltages,
            level=level.level_after(allowed_min, overloads, loss_mw - radial_mw, self._alarm_mw),
            allowed_min=allowed_min,
            curable=False if allowed_min == 0 or loses_much else None,
        )

    def _radial_buses(self, case: ListedContingency, voltage_pu: Floats, lost_mw: Floats) -> Bools:
        """Return a mask of the buses that hang on one branch or unit, unless they can do without it."""
        model = self._model
        nowhere = np.zeros(voltage_pu.size, bool)
        closes = any(change.kind == "close" for change in case.changes)
        if len(case.members) != 1 or closes or not (lost_mw.any() or (voltage_pu < 0).any()):
            return nowhere
        island = model.islands(self._point.with_outages(case.members, model.branch_count))
        served_mw = sum_by_index(
            island[model.bus], -(self._point.power_mw + lost_mw) * self._is_load, island.size
        )
        has_lost = sum_by_index(island[model.bus], lost_mw, island.size) > level.LEAST_LOSS_MW
        is_radial: Bools = (has_lost & (served_mw < level.LEAST_LOSS_MW))[island]
        (member,) = case.members
        if member < model.branch_count:
            ends = island[[model.grid.branches.from_bus[member], model.grid.branches.to_bus[member]]]
            smaller = ends[np.bincount(island)[ends].argmin()]
            if ends[0] != ends[1] and (has_lost[smaller] or (voltage_pu[island == smaller] < 0).any()):
                is_radial |= island == smaller
        return is_radial


def _bound_loading(present: Floats, accepted: Floats) -> Floats:
    """Return the share of a limit above which a contingency is listed."""
    return np.where(present > accepted + EPS, present + WORSE_LOADING, accepted) + EPS


def bound_pu(present_pu: Floats, limit_pu: Floats) -> Floats:
    """Return the voltage above which a contingency is listed, for an upper limit."""
    limit_pu = limit_pu + VOLTAGE_TOLERANCE_PU
    return np.where(
        present_pu > limit_pu,
        present_pu + WORSE_VOLTAGE_PU,
        np.maximum(limit_pu, present_pu + _LEAST_VOLTAGE_STEP_PU),
    )
