"""Targets that an operator can carry out: few moves, none tiny, round numbers, and nothing forbidden."""

from collections.abc import Callable, Iterator

import numpy as np

from gridrisk_engine.advice.set_points import SetPoints
from gridrisk_engine.arrays import Bools, Floats, Ints, sum_by_index
from gridrisk_engine.errors import SolverError
from gridrisk_engine.model.balance import energised_islands
from gridrisk_engine.model.operating_point import OperatingPoint
from gridrisk_engine.model.system import EPS, SystemModel
from gridrisk_engine.network.names import Names
from gridrisk_engine.opf.held_flows import held_flows
from gridrisk_engine.opf.redispatch_lp import RedispatchLP, new_solver
from gridrisk_engine.settings import AdviceSettings
from gridrisk_engine.work import Steps

WITHIN_RATINGS = 0.999
"""The loading that a suggestion may reach before it is rounded."""
SLACK_LOADING = 1e-4
"""A branch that may stay as it is gets this much more, so that rounding errors move nothing."""

_MOST_SOLVES = 60
_DECIMALS = 1, 2, 3, 9


def fixed_entries(model: SystemModel, settings: AdviceSettings) -> Bools:
    """Return, by entry, whether advice must leave it alone."""
    is_fixed = np.zeros(model.bus.size, bool)
    is_fixed[: model.unit_count] = model.ramp_mw == 0
    if settings.fixed_units:
        names = Names(model.grid)
        is_fixed[[names.find(name, "gen").row for name in settings.fixed_units]] = True
    is_fixed[model.first_load :] = not settings.allow_shedding
    return is_fixed


def dead_buses(model: SystemModel, point: OperatingPoint) -> Bools:
    """Return, by bus, whether no power flows in its island. Advice leaves all equipment there alone."""
    topology = model.topology(point)
    is_energised = energised_islands(
        point.power_mw, model.at(point).bus, topology.island, topology.island_count
    )
    return ~is_energised[topology.island]


def loading_limits(model: SystemModel, present: OperatingPoint, loading: float) -> Floats:
    """Return by branch the loading to aim at. One with an accepted flow that it keeps to need not fall."""
    now = model.loading(present)
    may_stay = (model.accepted_loading > 1) & (now <= 1 + EPS)
    return np.where(may_stay, np.maximum(loading, np.minimum(now + SLACK_LOADING, 1 + EPS)), loading)


def roundings(exact_mw: Floats, low_mw: Floats, high_mw: Floats, island: Ints) -> Iterator[Floats]:
    """Yield balanced moves by entry within these bounds, the roundest first."""
    for decimals in _DECIMALS:
        step_mw = 10.0**-decimals
        move_mw = np.round(exact_mw, decimals) * (np.abs(exact_mw) > EPS)
        move_mw += step_mw * (move_mw < low_mw - 1e-9)
        move_mw -= step_mw * (move_mw > high_mw + 1e-9)
        move_mw = np.where(low_mw == high_mw, low_mw, move_mw)
        # Each island's rounding error goes to its largest move that has room for it.
        for own, surplus_mw in enumerate(sum_by_index(island, move_mw).tolist()):
            if surplus_mw:
                room_mw = move_mw - low_mw if surplus_mw > 0 else high_mw - move_mw
                size_mw = np.abs(move_mw) * ((island == own) & (room_mw >= abs(surplus_mw)))
                move_mw[np.argmax(size_mw)] -= surplus_mw * size_mw.any()
        yield move_mw


class PracticalTargets:
    """Finds targets for one operating point that keep to the limits of the `advice` settings."""

    def __init__(
        self,
        model: SystemModel,
        present: OperatingPoint,
        must_stop: Callable[[], bool] = lambda: False,
        *,
        is_fixed: Bools | None = None,
        max_ramp_min: float | None = None,
        rows: Callable[[RedispatchLP], None] = lambda _: None,
    ) -> None:
        """On a large grid one target takes many slow solves, so `must_stop` is polled between them.

        `is_fixed` replaces `fixed_entries`. With `max_ramp_min`, no unit moves further than it can ramp in so
        many minutes. `rows` adds to each LP.
        """
        self._must_stop = must_stop
        self._rows = rows
        self._model = model
        self._present = present
        self._settings = model.settings.advice
        self._solver = new_solver()
        self._island = model.topology(present).island[model.at(present).bus]
        self._held = held_flows(model, present)
        self.set_points = SetPoints(model, present)
        if is_fixed is None:
            is_fixed = (
                fixed_entries(model, self._settings) | dead_buses(model, present)[model.at(present).bus]
            )
        present_mw = present.power_mw
        least_move_mw = self._settings.min_move_mw - EPS
        low_mw, high_mw = self.set_points.target_range()
        if max_ramp_min is not None:
            reach_mw = np.full(present_mw.size, np.inf)
            reach_mw[: model.unit_count] = model.ramp_mw * max_ramp_min / model.settings.time.interval_min
            low_mw = np.maximum(low_mw, present_mw - reach_mw)
            high_mw = np.minimum(high_mw, present_mw + reach_mw)
        self.low_mw = np.where(is_fixed | (present_mw - low_mw < least_move_mw), present_mw, low_mw)
        self.high_mw = np.where(is_fixed | (high_mw - present_mw < least_move_mw), present_mw, high_mw)

    def solve(
        self,
        loading: float | Floats = WITHIN_RATINGS,
        around: tuple[Floats, float] | None = None,
        complete: Callable[[RedispatchLP], None] = lambda _: None,
    ) -> Steps[Floats | None]:
        """Return the cheapest practical target that a greedy search finds, or None.

        `around` is another target, and a radius in MW to stay within. `complete` adds rows to the LP.
        """
        if self._must_stop():
            return None
        if not isinstance(loading, np.ndarray):
            loading = loading_limits(self._model, self._present, loading)
        low_mw = self.low_mw
        high_mw = self.high_mw
        if around is not None:
            centre_mw, radius_mw = around
            low_mw = np.clip(centre_mw - radius_mw, self.low_mw, self.high_mw)
            high_mw = np.clip(centre_mw + radius_mw, self.low_mw, self.high_mw)
        lp = RedispatchLP(self._solver, self._model, self._present, low_mw, high_mw)
        if self._settings.max_control_cost is not None:
            lp.limit_cost(self._settings.max_control_cost * (1 - 1e-8))
        self._rows(lp)
        complete(lp)
        try:
            target_mw = yield from lp.solve_in_steps(loading)
            if target_mw is not None:
                target_mw = yield from self._shortened(lp, loading, target_mw)
        except SolverError:
            # This is one candidate among many, and the advice must not be lost with it.
            return None
        return None if target_mw is None else self._rounded(target_mw, np.maximum(loading, 1))

    def nearest(self, wanted_mw: Floats) -> Steps[Floats | None]:
        """Return a practical target near one that was worked out for another state, or None."""
        if (same_mw := self._rounded(wanted_mw, 1.0)) is not None:
            return same_mw
        present_mw = self._present.power_mw
        is_moved = np.abs(wanted_mw - present_mw) > EPS
        reachable_mw = np.where(is_moved, np.clip(wanted_mw, self.low_mw, self.high_mw), present_mw)
        return (yield from self.solve(complete=lambda lp: lp.reward(reachable_mw)))

    def _shortened(
        self, lp: RedispatchLP, loading: float | Floats, target_mw: Floats
    ) -> Steps[Floats | None]:
        """Drop the smallest move and solve again, until none is too small and there are not too many."""
        present_mw = self._present.power_mw
        least_mw = self._settings.min_move_mw
        room_down_mw = self.low_mw - present_mw
        room_up_mw = self.high_mw - present_mw
        is_needed = np.zeros(present_mw.size, bool)
        for _ in range(_MOST_SOLVES):
            size_mw = np.abs(target_mw - present_mw)
            is_moved = size_mw > EPS
            excess = np.count_nonzero(is_moved) - self._settings.max_units
            droppable = np.flatnonzero(is_moved & ~is_needed & ((size_mw < least_mw - EPS) | (excess > 0)))
            if not droppable.size:
                return target_mw
            if self._must_stop() or np.count_nonzero(is_needed) > self._settings.max_units:
                return None
            if excess > 0:
                # Otherwise each unit that is dropped would be replaced by the next in line.
                lp.bound_moves(~is_moved, 0.0, 0.0)
            smallest = droppable[np.argsort(size_mw[droppable], kind="stable")]
            # Half of the excess is tried at once, and then a single move.
            for count in dict.fromkeys((max(excess // 2, 1), 1)):
                is_dropped = np.isin(np.arange(is_moved.size), smallest[:count])
                lp.bound_moves(is_dropped, 0.0, 0.0)
                if (shorter_mw := (yield from lp.solve_in_steps(loading))) is not None:
                    break
                lp.bound_moves(is_dropped, room_down_mw[is_dropped], room_up_mw[is_dropped])
            else:
                # Nothing else can do its job, so it stays, and moves far enough to count.
                entry = smallest[0]
                is_needed[entry] = True
                room_mw = room_up_mw[entry] if target_mw[entry] > present_mw[entry] else room_down_mw[entry]
                lp.bound_moves(is_dropped, *sorted((np.copysign(least_mw, room_mw), room_mw)))
                shorter_mw = yield from lp.solve_in_steps(loading)
            if shorter_mw is None:
                return None
            target_mw = shorter_mw
        return None

    def _rounded(self, target_mw: Floats, most_loading: float | Floats) -> Floats | None:
        """Return the target with its moves as round as they can be while it stays valid, or None."""
        present_mw = self._present.power_mw
        exact_move_mw = target_mw - present_mw
        if (np.abs(sum_by_index(self._island, exact_move_mw)) > 1e-5).any():
            return None
        for move_mw in roundings(
            exact_move_mw, self.low_mw - present_mw, self.high_mw - present_mw, self._island
        ):
            if self._is_valid(move_mw, most_loading):
                return present_mw + move_mw
        return None

    def _is_valid(self, move_mw: Floats, most_loading: float | Floats) -> bool:
        settings = self._settings
        target_mw = self._present.power_mw + move_mw
        size_mw = np.abs(move_mw[move_mw != 0])
        most_cost = np.inf if settings.max_control_cost is None else settings.max_control_cost
        flow_mw = self._model.flows(self._present.with_power(target_mw))
        change_mw = flow_mw - self._model.flows(self._present) if self._held else flow_mw
        return bool(
            all(each.is_within_limits(change_mw) for each in self._held)
            and size_mw.size <= settings.max_units
            and (size_mw >= settings.min_move_mw - EPS).all()
            and ((target_mw >= self.low_mw - 1e-8) & (target_mw <= self.high_mw + 1e-8)).all()
            and (np.abs(sum_by_index(self._island, move_mw)) < EPS).all()
            and (np.abs(flow_mw) <= self._model.flow_limits(self._present, most_loading)).all()
            and self._model.price @ np.abs(move_mw) <= most_cost
        )
