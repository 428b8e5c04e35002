"""The mixed-integer programme that completes a switching with few calls.

It is the re-dispatch LP, with a column for the steps of each voltage control and with rows from AC, and

    least · is_moved + size · is_tripped ≤ |move| ≤ room · is_moved + size · is_tripped    for each entry,
    is_moved + is_tripped ≤ is_called of its plant.

Each call and each action has a price. The LP alone is solved first, and its reduced costs choose the few
dozen columns that get these integers. With all of them, one solve would take seconds.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from gridrisk_engine.arrays import Bools, Floats, Ints
from gridrisk_engine.model.system import EPS
from gridrisk_engine.opf.redispatch_lp import RedispatchLP, new_solver
from gridrisk_engine.plans.integers import Choice, ColumnChoice, calls_for_last_action, fewest_calls
from gridrisk_engine.plans.moves import AllowedMoves, least_move_mw
from gridrisk_engine.plans.switching import Switching
from gridrisk_engine.plans.voltage_controls import VoltageControl
from gridrisk_engine.work import Steps

SHARE_OF_A_CALL = 0.3
"""Each unit that moves costs this share of a call, and each plant the rest."""
OVERLOAD_PRICE_RATIO = 10
"""Where not every overload can be cleared, one MW of it is priced at so many MW of shedding."""
CALLS_FOR_A_TRIP = 5
_CALLS_PER_STEP = 0.02
_UNITS_EACH_WAY, _LOADS = 7, 4
"""So many further columns get integers, beside those that the LP moves."""
_MOST_ROUNDS = 4


class AcRow(NamedTuple):
    """The requirement by_entry · move + by_control · steps ≥ least + margin. It may be missed at a price."""

    by_entry: Floats
    by_control: Floats
    least: float
    margin: float
    price: float


class ProgrammeSolution(NamedTuple):
    """The moves by entry, the units among them that are shut down, and the steps of each voltage control."""

    move_mw: Floats
    tripped: tuple[int, ...]
    steps: Floats
    shortfall: float
    """The price of the limits that it misses."""


class CallProgramme(RedispatchLP):
    """One programme, for one set of limits. Call `relaxed`, and then `whole`."""

    def __init__(
        self,
        switching: Switching,
        moves: AllowedMoves,
        loading_limit: Floats,
        complete: Callable[[RedispatchLP], None],
        rows: Sequence[AcRow] = (),
        controls: Sequence[VoltageControl] = (),
    ) -> None:
        """`complete` may add rows and columns to the LP, and narrow its bounds."""
        model, point = switching.model, switching.point
        low_mw, high_mw = np.minimum(moves.low_mw, moves.trip_mw), np.maximum(moves.high_mw, moves.trip_mw)
        super().__init__(new_solver(), model, point, point.power_mw + low_mw, point.power_mw + high_mw)
        self._switching = switching
        self._moves = moves
        self._controls = controls
        self._loading_limit = loading_limit
        self._overload_price = OVERLOAD_PRICE_RATIO * float(model.price.max(initial=0.0) or 1.0)
        solver = self._solver
        added = [self.add_row(row.by_entry, row.least + row.margin, np.inf) for row in rows]
        for number, control in enumerate(controls):
            price = _CALLS_PER_STEP * model.settings.costs.switching_cost
            self.add_column(price, 0.0, added, [float(row.by_control[number]) for row in rows])
            solver.changeColBounds(solver.getNumCol() - 1, 0.0, len(control.options))
        self._chosen = np.arange(solver.getNumCol(), dtype=np.int32)
        """The columns of the entries and of the controls. All later ones are slacks."""
        for number, row in zip(added, rows, strict=True):
            self.add_column(row.price, 0.0, [number], [1.0])
        complete(self)

    def relaxed(self) -> Steps[ProgrammeSolution | None]:
        """Solve it as if calls were free and moves could be of any size. Returns None if it is infeasible."""
        if not self._solver.getNumCol():
            # HiGHS solves no model without a column.
            self.add_column(0.0, 0.0, [], [])
        target_mw = yield from self.solve_in_steps(self._loading_limit, overload_price=self._overload_price)
        if target_mw is None:
            return None
        values = np.array(self._solver.getSolution().col_value)
        slacks = slice(self._chosen.size, None)
        shortfall = self.price_unit * float(values[slacks] @ self._solver.getLp().col_cost_[slacks])
        return ProgrammeSolution(
            target_mw - self.start_mw, (), values[self._entry.size : self._chosen.size], shortfall
        )

    def whole(
        self, relaxed: ProgrammeSolution, also: Bools, most_moves: int | None
    ) -> Steps[ProgrammeSolution | None]:
        """Return the cheapest solution with whole calls and steps. Entries in `also` get integers too."""
        solver, chosen = self._solver, self._chosen
        costs = self._model.settings.costs
        size_mw = np.abs(relaxed.move_mw)
        is_moved = size_mw > EPS
        is_practical = (size_mw >= self._moves.least_mw - EPS)[is_moved].all() and not relaxed.steps.any()
        is_practical &= not self._moves.trip_mw.any() and is_moved.sum() <= (most_moves or np.inf)
        if is_practical and not (costs.call_cost and is_moved.any()):
            return relaxed
        lp = solver.getLp()
        lower, upper = (np.array(bounds[: chosen.size]) for bounds in (lp.col_lower_, lp.col_upper_))
        found = None
        is_considered = (is_moved | also)[self._entry] | (lower[: self._entry.size] > 0)
        for _ in range(_MOST_ROUNDS):
            options = yield from self._options(is_considered, upper)
            made = len(self._switching.actions) + len(self._switching.situation.trips.branches)
            call_price = costs.call_cost / self.price_unit
            choice = fewest_calls(solver, chosen.size, options, call_price, made, most_moves)
            yield
            if choice is None:
                return found
            row_count = solver.getNumRow()
            found = yield from self._within(choice)
            solver.changeColsBounds(chosen.size, chosen, lower, upper)
            # The moves may have broken a limit that the LP had no row for.
            if solver.getNumRow() == row_count or (yield from self.relaxed()) is None:
                break
        return found

    def _within(self, choice: Choice) -> Steps[ProgrammeSolution | None]:
        """Solve the LP for the chosen calls alone, which also checks every other branch."""
        self._solver.changeColsBounds(self._chosen.size, self._chosen, choice.lower, choice.upper)
        found = yield from self.relaxed()
        return found and found._replace(tripped=tuple(self._entry[choice.tripped].tolist()))

    def _options(self, is_considered: Bools, upper: Floats) -> Steps[list[ColumnChoice]]:
        """Return the columns that get integers, and add them to `is_considered`. The LP must be solved."""
        solver, entry, moves = self._solver, self._entry, self._moves
        model = self._model
        costs = model.settings.costs
        size_mw = np.array(solver.getSolution().col_value[: entry.size])
        room_mw = np.minimum(
            np.where(self._sign > 0, moves.high_mw[entry], -moves.low_mw[entry]), upper[: entry.size]
        )
        trip_mw = np.maximum(self._sign * moves.trip_mw[entry], 0)
        trip_mw[trip_mw > upper[: entry.size] + EPS] = 0.0
        usual_least_mw = least_move_mw(self._switching)
        whole_mw = np.where(size_mw > room_mw + EPS, trip_mw, size_mw)
        total_mw = max(whole_mw[self._sign > 0].sum(), whole_mw[self._sign < 0].sum(), usual_least_mw, EPS)

        # With its price spread over the MW that it may be good for, a call counts in the LP too.
        price = model.tie_price[entry]
        calls = calls_for_last_action(len(self._switching.actions) + int(np.count_nonzero(size_mw > EPS)))
        spread = calls * costs.call_cost / np.clip(np.maximum(room_mw, trip_mw), EPS, total_mw)
        is_small = moves.least_mw[entry] < usual_least_mw - EPS
        spread += is_small * 2 * usual_least_mw * price / np.maximum(room_mw, EPS)
        solver.changeColsCost(entry.size, self._columns, (price + spread) / self.price_unit)
        yield from self.relaxed()
        solution = solver.getSolution()
        solver.changeColsCost(entry.size, self._columns, price / self.price_unit)
        is_considered |= (size_mw > EPS) | (np.array(solution.col_value[: entry.size]) > EPS)
        reduced = np.array(solution.col_dual[: entry.size]) + np.where(room_mw > 0, 0.0, np.inf)
        is_load = entry >= model.first_load
        for is_alike, count in (
            (~is_load & (self._sign > 0), _UNITS_EACH_WAY),
            (~is_load & (self._sign < 0), _UNITS_EACH_WAY),
            (is_load, _LOADS if is_considered[is_load].any() else 0),
        ):
            is_considered[_least(reduced, is_alike, count)] = True
            is_considered[_least(reduced, is_alike & (room_mw >= total_mw), min(count, 2))] = True

        plant = self._switching.situation.plant_of_entry
        per_action = SHARE_OF_A_CALL * costs.call_cost + is_small * 2 * usual_least_mw * price
        options = [
            ColumnChoice(
                column=column,
                entry=int(entry[column]),
                least=moves.least_mw[entry[column]],
                # The smaller this bound, the sooner the solver can tell good calls from bad ones.
                most=min(room_mw[column], 3 * max(total_mw, moves.least_mw[entry[column]])),
                price=per_action[column] / self.price_unit,
                plant=int(plant[entry[column]]),
                plant_price=(1 - SHARE_OF_A_CALL) * costs.call_cost / self.price_unit,
                trip_size=trip_mw[column],
                trip_price=(costs.switching_cost + CALLS_FOR_A_TRIP * costs.call_cost) / self.price_unit,
            )
            for column in np.flatnonzero(is_considered).tolist()
        ]
        for column, control in enumerate(self._controls, entry.size):
            # Each has a call of its own, so it gets a number that no entry or plant has.
            own, own_price = -1 - column, costs.switching_cost / self.price_unit
            options.append(
                ColumnChoice(
                    column, own, 1, len(control.options), own_price, own, is_whole=control.is_stepped
                )
            )
        return options


def _least(values: Floats, is_eligible: Bools, count: int) -> Ints:
    rows = np.flatnonzero(is_eligible & np.isfinite(values))
    return rows[np.argsort(values[rows], kind="stable")[:count]]
