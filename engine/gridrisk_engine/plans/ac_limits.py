"""What AC solutions have shown about the limits after one switching, as rows of a plan's programme.

Each row is the tangent of a loading or a voltage at one solution. All of them are kept. A loading is nearly
convex in the controls and a voltage nearly concave, so a tangent rules out no plan that would hold, and the
programme cannot return to a plan that has failed.
"""

from typing import NamedTuple, Self

import numpy as np

from gridrisk_engine.arrays import Floats, Ints
from gridrisk_engine.explain.ac_check import AcExamination
from gridrisk_engine.model.system import EPS
from gridrisk_engine.opf.held_flows import held_flows
from gridrisk_engine.plans.actions.protocol import ControlAction
from gridrisk_engine.plans.programme import OVERLOAD_PRICE_RATIO, AcRow
from gridrisk_engine.plans.switching import Switching
from gridrisk_engine.plans.voltage_controls import VoltageControl, best_controls
from gridrisk_engine.powerflow.ac import AcSolution
from gridrisk_engine.powerflow.ac_sensitivities import Sensitivities

_MOST_BRANCHES, _MOST_BUSES = 16, 8
_MOST_CONTROLS = 20
# A row aims this far within its limit, for the error of the tangent.
_AIM_LOADING = 0.99
_LOW_MARGIN_PU, _HIGH_MARGIN_PU = 0.006, 0.003
_NEAR_LOADING = 0.005
_LEAST_SHARE_OF_BEST = 0.05
_LEAST_NEED_SHARE = 0.05
_MW_PER_PU = 1e4
"""Scales a voltage's row to be like a flow's. A low voltage is then worth one MW of shedding a unit."""
_MILD_PRICE_RATIO, _GIVEN_UP_PRICE_RATIO = 2, 0.1
"""Against a MW of re-dispatch: the price of a high voltage, and of one that cannot be mended."""
_LEAST_PU_PER_MW = 2e-4
"""No load is shed for a high voltage, and no unit is moved for it that does less than this."""


class _Tangents(NamedTuple):
    """The rows from one solution. They are kept as sensitivities, since more controls may come."""

    found: Sensitivities
    flow: AcSolution
    scale: Floats
    """By row, the factor that makes it a quantity that should rise."""
    adjustments: frozenset[ControlAction]
    rows: list[AcRow]


class AcLimits:
    """The rows and the voltage controls for the plans of one switching."""

    def __init__(self, switching: Switching, loading_limit: Floats) -> None:
        self._situation = switching.situation
        self._start_mw = switching.point.power_mw
        self._aims = loading_limit
        self.loading_limit = loading_limit.copy()
        """The limits on the model's own flows. Anchored ones give way where a branch has a row."""
        self.controls: list[VoltageControl] = []
        self._tangents: list[_Tangents] = []
        self._held_rows: list[AcRow] = []
        self._low_buses: set[int] = set()
        self._high_buses: Ints = np.empty(0, np.int64)
        """Those whose voltage is too high without any adjustment."""

    def renew(self, switching: Switching, examined: AcExamination, spare_pu: Floats) -> bool:
        """Replace the rows of the low voltages, if all are further above their limits than was aimed at.

        A tangent from far away can ask for too much, since controls strengthen each other.
        """
        buses = sorted(self._low_buses)
        if not (buses and spare_pu[buses].min() > 2 * _LOW_MARGIN_PU):
            return False
        for tangents in self._tangents:
            for number in np.flatnonzero(tangents.scale == _MW_PER_PU).tolist():
                tangents.rows[number] = tangents.rows[number]._replace(price=0.0)
        # The nearer a bus is to its limit, the sooner it gets a row.
        order_pu = np.zeros(spare_pu.size)
        order_pu[buses] = EPS / (1 + spare_pu[buses])
        self.add(switching, examined, order_pu, spare_pu)
        return True

    def add(
        self,
        switching: Switching,
        examined: AcExamination,
        lacking_pu: Floats,
        spare_pu: Floats | None = None,
    ) -> None:
        """Add rows for a solution's overloads, and for the buses whose voltages must rise by so much.

        With `spare_pu`, those buses may first fall by that.
        """
        model = switching.model
        state = examined.state
        is_anchored = self._situation.voltage_limits is not None
        loading = state.loading / model.accepted_loading
        if examined.of_held_flows:
            self._hold(examined)
        branches = examined.branches
        if is_anchored:
            is_binding = model.loading(state.point) > np.maximum(self.loading_limit - _NEAR_LOADING, 0.9)
            branches = np.flatnonzero((loading > _AIM_LOADING + _NEAR_LOADING) | is_binding)
            branches = branches[
                ~state.flow.is_unsolved[examined.system.model.grid.branches.from_bus[branches]]
            ]
        branches = _largest(loading, branches, _MOST_BRANCHES)
        buses = _largest(np.abs(lacking_pu), np.flatnonzero(lacking_pu), _MOST_BUSES)
        if not (branches.size or buses.size):
            return
        if is_anchored:
            self.loading_limit[branches] = np.inf

        rating_mw = (model.grid.branches.rating_mw * model.accepted_loading)[branches]
        aim = self._aims[branches]
        # A branch that is within its rating now need not fall.
        now = self._situation.loading[branches]
        highest = np.maximum(now * (np.maximum(loading[branches], now) <= 1), _AIM_LOADING)
        is_low = lacking_pu[buses] > 0
        needed_pu = np.abs(lacking_pu[buses]) + np.where(is_low, _LOW_MARGIN_PU, _HIGH_MARGIN_PU)
        needed_pu -= 0.0 if spare_pu is None else spare_pu[buses]
        self._low_buses.update(buses[is_low].tolist())
        needed = np.append((loading[branches] - highest) * rating_mw, _MW_PER_PU * needed_pu)
        margin = np.append(np.maximum(highest - aim, 0) * rating_mw, np.zeros(buses.size))
        scale = np.append(-np.ones(branches.size), np.where(is_low, _MW_PER_PU, -_MW_PER_PU))
        is_high = np.append(np.zeros(branches.size, bool), ~is_low)
        costs = model.settings.costs
        # A high voltage that the plan's own controls may have caused is as bad as a low one.
        is_mild = is_high.copy()
        if switching.adjustments:
            is_mild[branches.size :] &= np.isin(buses, self._high_buses)
        else:
            self._high_buses = np.flatnonzero(lacking_pu < 0)
        price = np.where(is_mild, _MILD_PRICE_RATIO * costs.generation_cost, costs.shedding_cost)
        price[: branches.size] = OVERLOAD_PRICE_RATIO * model.price.max()

        linear = examined.system.linearised(state)
        found = linear.sensitivities(branches, buses)
        by_entry = scale[:, None] * _notable(switching, examined.system.by_entry(state, found))
        by_entry[is_high, model.first_load :] = 0.0
        by_entry[is_high] *= np.abs(by_entry[is_high]) > _MW_PER_PU * _LEAST_PU_PER_MW
        least = needed + by_entry @ (state.point.power_mw - self._start_mw)
        rows = [AcRow(*each) for each in zip(by_entry, by_entry[:, :0], least, margin, price, strict=True)]
        self._tangents.append(_Tangents(found, state.flow, scale, frozenset(switching.adjustments), rows))
        if is_anchored and len(self.controls) < _MOST_CONTROLS and spare_pu is None:
            floor = np.append(_LEAST_NEED_SHARE * rating_mw, np.zeros(buses.size))
            weights = scale / np.maximum(needed + margin, floor)
            known = {each.equipment for each in self.controls}
            self.controls += best_controls(self._situation, examined, linear, found, weights, known)

    def _hold(self, examined: AcExamination) -> None:
        """Add a row for each interface or scheme that the solution takes past its limit."""
        model, state = examined.system.model, examined.state
        topology = model.topology(state.point)
        price = OVERLOAD_PRICE_RATIO * model.price.max()
        for held in held_flows(
            model, state.point, (examined.from_mw, state.loading / model.accepted_loading)
        ):
            for side, needed_mw in (1, held.least_mw), (-1, -held.most_mw):
                if needed_mw > 0:
                    by_entry = side * topology.sensitivity(model.bus, held.branches, held.weights)
                    least = needed_mw + float(by_entry @ (state.point.power_mw - self._start_mw))
                    self._held_rows.append(AcRow(by_entry, by_entry[:0], least, 0.0, price))

    def without_effort_for_voltages(self) -> Self:
        """Let no unit or load move for a voltage from now on, and return these limits."""
        price = _GIVEN_UP_PRICE_RATIO * self._situation.model.settings.costs.generation_cost
        for tangents in self._tangents:
            for number in np.flatnonzero(np.abs(tangents.scale) == _MW_PER_PU).tolist():
                row = tangents.rows[number]
                tangents.rows[number] = row._replace(by_entry=0 * row.by_entry, price=price)
        return self

    def rows(self, with_margin: bool) -> list[AcRow]:
        """Return all the rows so far, with a slope for each control."""
        rows = [row._replace(by_control=np.zeros(len(self.controls))) for row in self._held_rows]
        for tangents in self._tangents:
            effects = [each.effect(tangents.found, tangents.flow) for each in self.controls]
            slopes = tangents.scale[:, None] * np.reshape(effects, (len(effects), tangents.scale.size)).T
            steps = [
                next((count for count, own in enumerate(each.options, 1) if own in tangents.adjustments), 0)
                for each in self.controls
            ]
            rows += [
                row._replace(
                    by_control=slope, least=row.least + slope @ steps, margin=row.margin * with_margin
                )
                for row, slope in zip(tangents.rows, slopes, strict=True)
            ]
        return rows

    def actions(self, steps: Floats) -> list[ControlAction]:
        """Return the actions for so many steps of each control."""
        counts = np.ceil(steps - EPS).astype(int).tolist()
        return [
            each.options[count - 1] for each, count in zip(self.controls, counts, strict=True) if count > 0
        ]


def _notable(switching: Switching, per_mw: Floats) -> Floats:
    """Return sensitivities by entry against a typical entry of the same island, and 0 for the slight ones.

    With those, the programme would move gigawatts far away to spare a few MW of shedding.
    """
    model = switching.model.at(switching.point)
    island = model.topology(switching.point).island[model.bus]
    notable = np.zeros(per_mw.shape)
    for row, own in zip(notable, per_mw, strict=True):
        is_near = island == island[np.abs(own).argmax()]
        row[is_near] = own[is_near] - np.median(own[is_near])
        row[np.abs(row) < _LEAST_SHARE_OF_BEST * np.abs(row).max()] = 0.0
    return notable


def _largest(values: Floats, rows: Ints, count: int) -> Ints:
    return rows[np.argsort(-values[rows], kind="stable")[:count]]
