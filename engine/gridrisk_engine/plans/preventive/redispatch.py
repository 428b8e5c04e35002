"""The re-dispatch that holds several contingencies at once, after one switching.

It is the least-cost LP, with one more row for each branch that a contingency overloads too far:

    flow after the contingency in AC + PTDF after the contingency · further move ≤ the short-term limit.

Each AC analysis of the last target renews those rows, and adds any that have come up. A voltage has no such
row. For it, the flow over the branches that would be lost is lowered by steps.
"""

import copy
from typing import NamedTuple, Self

import numpy as np

from gridrisk_engine.advice.practical import PracticalTargets
from gridrisk_engine.arrays import Floats
from gridrisk_engine.errors import SolverError
from gridrisk_engine.model.operating_point import OperatingPoint
from gridrisk_engine.model.system import EPS, SystemModel
from gridrisk_engine.n_minus_1.analysis import ContingencyFinding
from gridrisk_engine.opf.least_cost import LeastCostRedispatch
from gridrisk_engine.opf.redispatch_lp import RedispatchLP, new_solver
from gridrisk_engine.plans.few_calls import practical_relief
from gridrisk_engine.plans.moves import allowed_moves
from gridrisk_engine.plans.preventive.outlook import Outlook, Outlooks
from gridrisk_engine.plans.relief import JUST_WITHIN, OverloadRelief, practical_targets
from gridrisk_engine.plans.switching import Switching
from gridrisk_engine.work import Budget, Steps

MARGIN = 0.98
"""A flow is brought to this share of its limit, so that noise does not undo the plan."""
_MOST_ROUNDS = 6
_MOST_ROWS_OF_A_CONTINGENCY = 6
_TRANSFER_STEP = 0.35
_MOST_TRANSFER_STEPS = 3
_MET_MW = 1e-3
_NO_CONTINGENCY = ""


class _Row(NamedTuple):
    """The requirement slope · move ≤ most, by entry."""

    slope: Floats
    most_mw: float


class SecuringRedispatch:
    """One switching, with the last target that was worked out for it and what that leaves."""

    def __init__(self, switching: Switching, outlooks: Outlooks, *, lowers_transfers: bool) -> None:
        """With `lowers_transfers`, it also tries to secure the contingencies that a voltage fails after."""
        self.switching = switching
        self._outlooks = outlooks
        self._lowers_transfers = lowers_transfers
        situation = switching.situation
        moves = allowed_moves(switching)
        self._range_mw = switching.point.power_mw + moves.low_mw, switching.point.power_mw + moves.high_mw
        self._limit = np.maximum(np.minimum(situation.loading + 1e-4, 1 + EPS), JUST_WITHIN)
        self._rows: dict[str, dict[int, _Row]] = {}
        self._transfer_steps: dict[str, int] = {}
        self.given_up: set[str] = set()
        """The contingencies that no re-dispatch can hold, beside the others."""
        self.target_mw = switching.point.power_mw
        self.outlook = Outlook({}, {}, is_sound=False, is_whole=False)
        self.estimate = np.inf
        """The cost of the LP with every row, where each MW past a row is priced like shedding."""

    @property
    def relief(self) -> OverloadRelief:
        """The switching with its target."""
        return OverloadRelief(self.switching, self._limit, LeastCostRedispatch(self.target_mw, self._basis))

    def begin(self) -> Steps[None]:
        """Look at the switching alone, and work out `estimate`."""
        yield from self._look(is_whole=False)
        self.alone = self.outlook
        """The outlook of the switching without any re-dispatch."""
        if (target_mw := (yield from self._soft_target())) is not None:
            settings = self.switching.model.settings
            excess_mw = sum(self._excess_mw(target_mw).values())
            self.estimate = self.switching.takeover.switching_cost + settings.costs.shedding_cost * excess_mw
            self.estimate += self.switching.model.control_cost(self.switching.point.power_mw, target_mw)

    def settle(self, budget: Budget, *, is_practical: bool, is_whole: bool) -> Steps[None]:
        """Solve and look in turn, until the target holds all that it can.

        If it `is_practical`, the target has few calls. If it `is_whole`, every contingency is solved for it.
        """
        for _ in range(_MOST_ROUNDS):
            target_mw = yield from self._target(is_practical, budget)
            if target_mw is None:
                break
            if not np.array_equal(target_mw, self.target_mw):
                self.target_mw = target_mw
                yield from self._look(is_whole=False)
            if self._is_settled and is_whole and not self.outlook.is_whole:
                yield from self._look(is_whole=True)
            # A plan that is cut short would be of no use, so a practical one goes on.
            if self._is_settled or (budget.has_used() and not is_practical):
                break
        if is_whole and not self.outlook.is_whole:
            yield from self._look(is_whole=True)

    def targets(self, budget: Budget) -> PracticalTargets:
        """Return the targets that IRM may try. They all hold the contingencies."""
        return practical_targets(self.switching, budget, self.add_rows)

    def towards(self, wanted_mw: Floats, budget: Budget) -> Steps[Self | None]:
        """Return a copy with the practical target that is nearest to one of IRM's, if that is as secure."""

        def complete(lp: RedispatchLP) -> None:
            self.add_rows(lp)
            lp.reward(wanted_mw)

        practical = yield from practical_relief(self.relief.with_target(wanted_mw), complete, budget=budget)
        if practical is None or np.allclose(practical.point.power_mw, self.target_mw):
            return None
        tuned = copy.copy(self)
        tuned.target_mw = practical.point.power_mw
        tuned.outlook = yield from self._outlooks.at(self.switching.model, tuned.relief.point, None)
        return tuned if len(tuned.outlook.not_curable) <= len(self.outlook.not_curable) else None

    def add_rows(self, lp: RedispatchLP, price: float | None = None) -> None:
        """Make an LP hold the contingencies that have not been given up. With a price, it may fail to."""
        loads = np.arange(lp.start_mw.size) >= self.switching.model.first_load
        lp.bound_moves(loads, 0.0, 0.0)
        for name, rows in self._rows.items():
            for row in () if name in self.given_up else rows.values():
                number = lp.add_row(row.slope, -np.inf, row.most_mw)
                if price:
                    lp.add_column(price, 0.0, [number], [-1.0])

    @property
    def _is_settled(self) -> bool:
        return (
            not self.outlook.overloads
            and self.given_up.issuperset(self.outlook.not_curable)
            and not self._is_stale
        )

    def _look(self, *, is_whole: bool) -> Steps[None]:
        point = self.switching.point.with_power(self.target_mw)
        watched = None if is_whole else {*self._outlooks.present.not_curable, *self._rows}
        self.outlook = yield from self._outlooks.at(self.switching.model, point, watched)
        self._is_stale = False
        for branch, flow_mw, loading in self.outlook.overloads:
            row = self._flow_row(point, point, branch, flow_mw, loading, MARGIN)
            self._rows.setdefault(_NO_CONTINGENCY, {})[branch] = row
        for name, finding in self.outlook.not_curable.items():
            if name not in self.given_up and not self._renew_rows(point, finding):
                self.given_up.add(name)
                # What was moved for its sake is moved for nothing.
                self._is_stale |= name in self._rows
            yield

    def _renew_rows(self, point: OperatingPoint, finding: ContingencyFinding) -> bool:
        """Write the rows of a contingency that is not curable at this point, and say whether it has any."""
        model = self.switching.model.at(point)
        name, result = finding.case.name, finding.result
        after = after_contingency(self.switching, point, finding)
        limit = goal_of(self._outlooks, self.switching, name)
        rows: dict[int, _Row] = {}
        for overload in result.overloads:
            kind, branch = self.switching.situation.names.with_flow(overload.element)
            if kind == "interface":
                goal = 1.0 if self._outlooks.is_past_curing(name) else overload.short_term_loading
                if row := self._interface_row(point, after, branch, overload.flow_mw, goal):
                    rows[model.branch_count + branch] = row
                continue
            is_too_high = overload.loading > limit[branch] * model.accepted_loading[branch]
            if is_too_high and len(rows) < _MOST_ROWS_OF_A_CONTINGENCY:
                rows[branch] = self._flow_row(
                    point, after, branch, overload.flow_mw, overload.loading, limit[branch]
                )
        is_low = result.has_solution is False or any(
            each.voltage_pu < each.limit_pu for each in result.voltages
        )
        steps = self._transfer_steps[name] = self._transfer_steps.get(name, 0) + (not rows)
        if not rows and is_low and self._lowers_transfers and steps <= _MOST_TRANSFER_STEPS:
            flow_mw = model.flows(point)
            for branch in (each for each in finding.case.members if each < model.branch_count):
                slope = np.sign(flow_mw[branch]) * model.topology(point).ptdf_row(model.bus, branch)
                rows[branch] = self._row(slope, -_TRANSFER_STEP * abs(flow_mw[branch]))
        if rows:
            self._rows.setdefault(name, {}).update(rows)
        return bool(rows)

    def _flow_row(
        self,
        point: OperatingPoint,
        after: OperatingPoint,
        branch: int,
        flow_mw: float,
        loading: float,
        limit: float,
    ) -> _Row:
        """Return the row that takes a branch from its `loading` in the state `after` to `limit`."""
        model = self.switching.model.at(point)
        topology = model.topology(after)
        slope = np.sign(flow_mw) * topology.ptdf_row(model.bus, branch)
        slope = _with_pick_up(model, point, after, branch, slope)
        rating_mva = model.rating_mw[branch] / model.accepted_loading[branch]
        reactive_squared = max((loading * rating_mva) ** 2 - flow_mw**2, 0.0)
        limit_mw = np.sqrt(max((limit * model.rating_mw[branch]) ** 2 - reactive_squared, 0.0))
        return self._row(
            slope, min(limit_mw - abs(flow_mw), (limit * model.rating_mw[branch] - loading * rating_mva))
        )

    def _interface_row(
        self, point: OperatingPoint, after: OperatingPoint, interface: int, flow_mw: float, share: float
    ) -> _Row | None:
        """Return the row that takes an interface within this share of its limits, or None if it is."""
        model = self.switching.model.at(point)
        topology = model.topology(after)
        own = model.grid.interfaces[interface]
        is_closed = topology.closed[list(own.branches)]
        branches, weights = np.array(own.branches, np.int64)[is_closed], np.array(own.weights)[is_closed]
        low_mw, high_mw = model.interfaces.range_mw(
            MARGIN * np.maximum(share, model.interfaces.accepted_loading)
        )
        change_mw = min(max(flow_mw, low_mw[interface]), high_mw[interface]) - flow_mw
        if not (change_mw and branches.size):
            return None
        slope = -np.sign(change_mw) * topology.sensitivity(model.bus, branches, weights)
        return self._row(_with_pick_up(model, point, after, branches[0], slope), -abs(change_mw))

    def _row(self, slope: Floats, further_mw: float) -> _Row:
        return _Row(slope, float(slope @ (self.target_mw - self.switching.point.power_mw)) + further_mw)

    def _soft_target(self) -> Steps[Floats | None]:
        switching = self.switching
        lp = RedispatchLP(new_solver(), switching.model, switching.point, *self._range_mw)
        self.add_rows(lp, switching.model.settings.costs.shedding_cost)
        try:
            target_mw = yield from lp.solve_in_steps(self._limit)
        except SolverError:
            # This is one switching among many.
            return None
        if target_mw is not None:
            self._basis = lp.basis()
        return target_mw

    def _excess_mw(self, target_mw: Floats) -> dict[str, float]:
        move_mw = target_mw - self.switching.point.power_mw
        return {
            name: excess_mw
            for name, rows in self._rows.items()
            if name not in self.given_up
            and (excess_mw := max(float(row.slope @ move_mw) - row.most_mw for row in rows.values()))
            > _MET_MW
        }

    def _target(self, is_practical: bool, budget: Budget) -> Steps[Floats | None]:
        """Give up the contingencies that are out of reach, the furthest first, and hold the others."""
        while (target_mw := (yield from self._soft_target())) is not None:
            excess_mw = self._excess_mw(target_mw)
            if not excess_mw:
                break
            if excess_mw.keys() == {_NO_CONTINGENCY}:
                return None
            excess_mw.pop(_NO_CONTINGENCY, None)
            furthest_mw = max(excess_mw.values())
            self.given_up.update(name for name, each in excess_mw.items() if each > furthest_mw / 2)
        self._is_stale = False
        if target_mw is None or np.abs(target_mw - self.switching.point.power_mw).max(initial=0.0) <= EPS:
            return target_mw if target_mw is None else self.switching.point.power_mw
        if not is_practical:
            return target_mw
        relief = self.relief.with_target(target_mw)
        practical = yield from practical_relief(relief, self.add_rows, budget=budget)
        return practical.point.power_mw if practical else target_mw


def _with_pick_up(
    model: SystemModel, point: OperatingPoint, after: OperatingPoint, branch: int, slope: Floats
) -> Floats:
    """Return the slopes of a flow in a branch's island, for moves that are made before the contingency."""
    topology = model.topology(after)
    # What a contingency takes from a unit, the others make up. So moving that unit moves them.
    picked_up_mw = np.maximum(after.power_mw - point.power_mw, 0)[: model.first_load]
    is_lost = topology.island[model.bus] != topology.island[model.grid.branches.from_bus[branch]]
    is_lost[[unit for unit in after.units_out if unit < model.unit_count]] = True
    weights = picked_up_mw if picked_up_mw.any() else np.abs(after.power_mw[: model.first_load])
    weights = weights * ~is_lost[: model.first_load]
    slope[is_lost] = slope[: model.first_load] @ weights / max(weights.sum(), EPS)
    return slope


def after_contingency(
    switching: Switching, point: OperatingPoint, finding: ContingencyFinding
) -> OperatingPoint:
    """Return a point after a contingency's outages and the schemes that it sets off, once it is balanced."""
    model = switching.model.at(point)
    after = model.once_balanced(point.with_outages(finding.case.members, model.branch_count))
    acting = [row for row, each in enumerate(model.grid.schemes) if each.name in finding.result.schemes]
    return model.once_balanced(model.after_schemes(after, acting)) if acting else after


def goal_of(outlooks: Outlooks, switching: Switching, name: str) -> Floats:
    """Return by branch the loading that a contingency may leave. Without a cure, that is the rating."""
    model = switching.situation.model
    return MARGIN * (
        np.ones(model.branch_count) if outlooks.is_past_curing(name) else model.short_term_loading
    )
