"""The re-dispatch LP: move power at least cost, so that every branch is within its limit.

minimise    Σ price · |move|
subject to  Σ move = 0 in each island,
            |flow + PTDF · move| ≤ limit for each branch, and likewise for each of the `held_flows`,
            lowest ≤ power + move ≤ highest for each entry.
"""

from typing import NamedTuple

import highspy
import numpy as np

from gridrisk_engine.arrays import Bools, Floats, Ints
from gridrisk_engine.errors import SolverError
from gridrisk_engine.kernels.decorators import kernel
from gridrisk_engine.kernels.index_sets import contains
from gridrisk_engine.model.operating_point import OperatingPoint
from gridrisk_engine.model.system import SystemModel
from gridrisk_engine.opf.held_flows import held_flows
from gridrisk_engine.work import Steps, finish

_VIOLATION_MW = 1e-7
_ROWS_AT_ONCE = 12
_NO_INDEX = np.empty(0, np.int32)
_NO_VALUE = np.empty(0)
_OPTIONS: dict[str, bool | int | float | str] = {
    "output_flag": False,
    # On a few dense rows, presolve and scaling cost more than the solve.
    "presolve": "off",
    "simplex_scale_strategy": 0,
    "small_matrix_value": 1e-12,
    "dual_simplex_cost_perturbation_multiplier": 0.0,
}
_PRIMAL_SIMPLEX = 4
# If an LP is only just infeasible, its dual values grow until the other methods fail. The primal simplex
# method proves that without them.
_CAREFUL_OPTIONS: tuple[dict[str, int | str], ...] = (
    {"solver": "simplex"},
    {"solver": "simplex", "simplex_strategy": _PRIMAL_SIMPLEX},
    {"solver": "ipm"},
)


class OptimalBasis(NamedTuple):
    """What holds a solution in place: the marginal entries, and the dual values in money per MW."""

    marginal: Ints
    """The entries that take up any small change."""
    island_price: Floats
    branches: Ints
    """Those whose limit is a row of the LP, and the members of the held flows that are."""
    branch_price: Floats
    """The dual value of each of those limits, which is 0 unless it binds."""


class IsolatedHighs(highspy.Highs):
    """HiGHS that neither disturbs a user's own HiGHS models in the same program, nor fails because of them.

    All HiGHS models of one thread share a pool of threads. The first to run fixes its size, and a later one
    that asks for another size fails. So this uses any pool of the user's as it is. Otherwise it runs on one
    thread, and leaves no pool behind.
    """

    def __init__(self) -> None:
        super().__init__()  # type: ignore[no-untyped-call]
        self.setOptionValue("output_flag", False)
        self._empty_model = highspy.Highs()  # type: ignore[no-untyped-call]
        self._empty_model.setOptionValue("output_flag", False)
        self._empty_model.setOptionValue("threads", 1)

    def run(self) -> highspy.HighsStatus:
        """Solve the model. Its `threads` option must stay at 0, which accepts any pool."""
        # This starts a pool of one thread, and fails only if there is a larger one.
        has_users_pool = self._empty_model.run() == highspy.HighsStatus.kError
        try:
            return super().run()
        finally:
            if not has_users_pool:
                highspy.Highs.resetGlobalScheduler(True)


def new_solver() -> highspy.Highs:
    """Return a HiGHS instance with the options that suit this LP. One serves many LPs, one at a time."""
    solver = IsolatedHighs()
    for option, value in _OPTIONS.items():
        solver.setOptionValue(option, value)
    return solver


@kernel
def worst_broken_limits(flow_mw: Floats, limit_mw: Floats, known: Ints) -> Ints:
    """Return the few branches that exceed their limits by most, the worst first, without those `known`."""
    worst = np.empty(_ROWS_AT_ONCE + 1, np.int64)
    worst_excess_mw = np.empty(_ROWS_AT_ONCE + 1)
    count = 0
    for branch in range(flow_mw.size):
        excess_mw = abs(flow_mw[branch]) - limit_mw[branch]
        if excess_mw > _VIOLATION_MW and not contains(known, branch):
            place = count
            while place > 0 and worst_excess_mw[place - 1] < excess_mw:
                worst[place] = worst[place - 1]
                worst_excess_mw[place] = worst_excess_mw[place - 1]
                place -= 1
            worst[place] = branch
            worst_excess_mw[place] = excess_mw
            count = min(count + 1, _ROWS_AT_ONCE)
    return worst[:count]


class RedispatchLP:
    """The LP for one operating point, which can be added to and solved again.

    It has a column for each entry and direction in which that can move, and a balance row for each island.
    A flow limit becomes a row only once a solution breaks it, so there are a few rows and not thousands.
    """

    def __init__(
        self,
        solver: highspy.Highs,
        model: SystemModel,
        point: OperatingPoint,
        low_mw: Floats,
        high_mw: Floats,
        flow_mw: Floats | None = None,
        *,
        is_for_advice: bool = True,
    ) -> None:
        """`low_mw` and `high_mw` bound the target of each entry. `flow_mw` replaces the model's flows.

        Only an LP for advice has the `held_flows`.
        """
        self._solver = solver
        self._model = model.at(point)
        self._point = point
        self.start_mw = point.power_mw
        self._low_mw = low_mw.copy()
        self._high_mw = high_mw.copy()
        self._topology = model.topology(point)
        own_mw = model.flows(point)
        self._flow_mw = own_mw if flow_mw is None else flow_mw
        self._offset_mw = self._flow_mw - own_mw
        self.flow_rows: dict[int, int] = {}
        """The row of each branch whose limit is in the LP."""
        self._held = held_flows(model, point) if is_for_advice else []
        self._held_rows: dict[int, int] = {}
        self.price_unit = model.settings.costs.generation_cost / 100
        """Prices are divided by this, so that the solver's tolerances mean the same in any currency."""

        least_move_mw = low_mw - point.power_mw
        most_move_mw = high_mw - point.power_mw
        rising = np.flatnonzero(most_move_mw > 0)
        falling = np.flatnonzero(least_move_mw < 0)
        self._entry = np.concatenate([rising, falling])
        self._sign = np.ones(self._entry.size)
        self._sign[rising.size :] = -1.0
        self._columns = np.arange(self._entry.size, dtype=np.int32)
        self._bus = self._model.bus[self._entry]
        zero = np.zeros(self._topology.island_count)
        solver.clearModel()
        solver.addRows(zero.size, zero, zero, 0, _NO_INDEX, _NO_INDEX, _NO_VALUE)
        solver.addCols(
            self._entry.size,
            model.tie_price[self._entry] / self.price_unit,
            np.maximum(np.concatenate([least_move_mw[rising], -most_move_mw[falling]]), 0),
            np.concatenate([most_move_mw[rising], -least_move_mw[falling]]),
            self._entry.size,
            self._columns,
            self._topology.island[self._bus].astype(np.int32),
            self._sign,
        )

    def add_row(self, slope: Floats, low: float, high: float) -> int:
        """Require low ≤ slope · move ≤ high, with `slope` by entry, and return the new row."""
        return self._add_row(slope[self._entry], low, high)

    def add_column(self, price: float, low: float, rows: list[int], values: list[float]) -> None:
        """Add a variable beside the moves, with no upper bound and these coefficients in these rows."""
        index = np.array(rows, np.int32)
        self._solver.addCol(price / self.price_unit, low, np.inf, len(rows), index, np.array(values))

    def limit_cost(self, most: float) -> None:
        """Require the cost of the moves, at their plain prices, to be at most this."""
        price = self._model.price[self._entry] / self.price_unit
        self._add_row(price * self._sign, -np.inf, most / self.price_unit)

    def bound_moves(self, entries: Bools, least_mw: Floats | float, most_mw: Floats | float) -> None:
        """Give some entries new bounds on their moves, within the directions that they had at the start."""
        self._low_mw[entries] = self.start_mw[entries] + least_mw
        self._high_mw[entries] = self.start_mw[entries] + most_mw
        columns = self._columns[entries[self._entry]]
        entry = self._entry[columns]
        moves_mw = np.array([self._low_mw[entry], self._high_mw[entry]]) - self.start_mw[entry]
        lower_mw, upper_mw = np.maximum(np.sort(moves_mw * self._sign[columns], axis=0), 0)
        self._solver.changeColsBounds(columns.size, columns, lower_mw, upper_mw)

    def reward(self, wanted_mw: Floats) -> None:
        """Make it pay for each entry to go as far as `wanted_mw`, and no farther."""
        for entry in np.flatnonzero(wanted_mw != self.start_mw).tolist():
            move_mw = float(wanted_mw[entry] - self.start_mw[entry])
            row = self._add_row(np.sign(move_mw) * (self._entry == entry), abs(move_mw), np.inf)
            self.add_column(2 * self._model.price[entry], 0.0, [row], [1.0])

    def solve(self, loading: float | Floats) -> Floats | None:
        """Return the cheapest target with no branch above `loading`, which may be by branch, or None."""
        return finish(self.solve_in_steps(loading))

    def solve_in_steps(
        self, loading: float | Floats, *, overload_price: float | None = None
    ) -> Steps[Floats | None]:
        """Do `solve`, and yield after each run. A branch may exceed `loading` at an `overload_price`."""
        return self.solve_within(self._model.flow_limits(self._point, loading), overload_price)

    def solve_within(self, limit_mw: Floats, overload_price: float | None) -> Steps[Floats | None]:
        """Do `solve_in_steps` for these limits of the active flows."""
        self._add_broken_limits(self._flow_mw, limit_mw, overload_price)
        while (target_mw := (yield from self._run())) is not None:
            flow_mw = self._model.flows(self._point.with_power(target_mw)) + self._offset_mw
            if not self._add_broken_limits(flow_mw, limit_mw, overload_price):
                return target_mw
        return None

    def basis(self) -> OptimalBasis:
        """Return the optimal basis of the last solution."""
        basic = np.asarray(self._solver.getBasicVariables()[1])  # type: ignore[attr-defined]
        row_price = np.array(self._solver.getSolution().row_dual) * self.price_unit
        rows = np.array(list(self.flow_rows.values()), np.int64)
        price = dict(zip(self.flow_rows, row_price[rows].tolist(), strict=True))
        for position, row in self._held_rows.items():
            held = self._held[position]
            for branch, weight in zip(held.branches.tolist(), held.weights.tolist(), strict=True):
                price[branch] = price.get(branch, 0.0) + weight * row_price[row]
        return OptimalBasis(
            marginal=self._entry[basic[(basic >= 0) & (basic < self._entry.size)]],
            island_price=row_price[: self._topology.island_count],
            branches=np.array(list(price), np.int64),
            branch_price=np.array(list(price.values())),
        )

    def _add_row(self, slope_by_column: Floats, low: float, high: float) -> int:
        self._solver.addRow(low, high, self._columns.size, self._columns, slope_by_column * self._sign)
        return self._solver.getNumRow() - 1

    def _add_broken_limits(self, flow_mw: Floats, limit_mw: Floats, overload_price: float | None) -> bool:
        """Add rows for the limits that these flows break worst, and say whether there were any."""
        broken = worst_broken_limits(flow_mw, limit_mw, np.fromiter(self.flow_rows, np.int64)).tolist()
        for branch in broken:
            now_mw = self._flow_mw[branch]
            ptdf = self._topology.ptdf_row(self._bus, branch)
            range_mw = -limit_mw[branch] - now_mw, limit_mw[branch] - now_mw
            self.flow_rows[branch] = self._add_limit(ptdf, *range_mw, overload_price)
        held_count = len(self._held_rows)
        for position, held in enumerate(self._held):
            if position not in self._held_rows and not held.is_on_target(flow_mw - self._flow_mw):
                slope = self._topology.sensitivity(self._bus, held.branches, held.weights)
                self._held_rows[position] = self._add_limit(
                    slope, held.least_mw, held.most_mw, overload_price
                )
        return bool(broken) or len(self._held_rows) > held_count

    def _add_limit(self, slope: Floats, low_mw: float, high_mw: float, overload_price: float | None) -> int:
        row = self._add_row(slope, low_mw, high_mw)
        if overload_price is not None:
            for side in 1.0, -1.0:
                self.add_column(overload_price, 0.0, [row], [side])
        return row

    def _run(self) -> Steps[Floats | None]:
        solver = self._solver
        statuses = highspy.HighsModelStatus
        solver.run()
        yield
        status = solver.getModelStatus()
        if status == statuses.kModelEmpty:
            return None if self.flow_rows or self._held_rows else self.start_mw
        if status not in (statuses.kOptimal, statuses.kInfeasible):
            status = yield from self._run_carefully()
        if status in (statuses.kInfeasible, statuses.kUnboundedOrInfeasible):
            return None
        if status != statuses.kOptimal:
            raise SolverError(f"a re-dispatch programme ended as: {solver.modelStatusToString(status)}")
        move_mw = np.array(solver.getSolution().col_value[: self._entry.size]) * self._sign
        target_mw = self.start_mw + np.bincount(self._entry, move_mw, self.start_mw.size)
        return np.minimum(np.maximum(target_mw, self._low_mw), self._high_mw)

    def _run_carefully(self) -> Steps[highspy.HighsModelStatus]:
        """Start again with the safeguards that `_OPTIONS` turns off, and then by other methods."""
        solver = self._solver
        statuses = highspy.HighsModelStatus
        for options in _CAREFUL_OPTIONS:
            solver.resetOptions()
            solver.setOptionValue("output_flag", False)
            for option, value in options.items():
                solver.setOptionValue(option, value)
            # After an error, clearing the solver is not enough.
            solver.passModel(solver.getLp())
            solver.run()
            yield
            if (status := solver.getModelStatus()) in (statuses.kOptimal, statuses.kInfeasible):
                break
        solver.resetOptions()
        for option, usual in _OPTIONS.items():
            solver.setOptionValue(option, usual)
        return status
