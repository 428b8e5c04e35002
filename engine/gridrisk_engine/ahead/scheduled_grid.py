"""The grid at one step of a schedule."""

from dataclasses import replace

import numpy as np

from gridrisk_engine.ahead.following import following_the_load, weather_driven
from gridrisk_engine.ahead.shunts import ShuntControl
from gridrisk_engine.arrays import Bools, Floats
from gridrisk_engine.errors import InputError, quoted
from gridrisk_engine.network.elements import Grid
from gridrisk_engine.network.names import Names
from gridrisk_engine.network.schedule import Quantity, Schedule, ScheduleColumn, column_of
from gridrisk_engine.opf.dispatch import dispatched
from gridrisk_engine.settings import Settings

# A total holds the narrower columns within it, so those are set first.
_LOAD_QUANTITIES: tuple[Quantity, ...] = "load", "bus", "area", "system"
# A total may differ so much from the sum of columns that cover all of it, as by losses or rounding.
_TOTAL_TOLERANCE = 0.05


class ScheduledGrid:
    """A grid with all its nodes and switches, and what the columns of a schedule set in it."""

    def __init__(self, grid: Grid, schedule: Schedule, dispatch: str, settings: Settings) -> None:
        """`dispatch` is "file" for units that follow the load in proportion, or else "opf" or "scopf"."""
        names = Names(grid)
        self._given = replace(
            grid,
            loads=replace(grid.loads, last_live_mw=None),
            load_curves=None,
            measured_flows=None,
            measured_magnitudes=None,
            held_branches=(),
        )
        self._schedule = schedule
        self._dispatch = dispatch
        self._columns = [column_of(grid, names, name) for name in schedule.columns]
        self._is_free = weather_driven(grid)
        self._shunts = ShuntControl(self._given, settings)

    def at(self, step: int, units_out: Bools, units_in: Bools) -> Grid:
        """Return the grid at a step, with the units in these masks out of service and in it."""
        values = self._schedule.values[step]
        grid = self._with_ratings(self._with_links(self._with_loads(self._given, values), values), values)
        grid, is_scheduled = self._with_units(grid, values, units_out, units_in)
        grid, notes = following_the_load(self._given, grid, is_scheduled, self._is_free)
        grid = replace(grid, warnings=(*grid.warnings, *notes))
        return self._shunts.set_for(with_dispatch(grid, self._dispatch, is_scheduled & ~self._is_free))

    def _of(self, quantity: Quantity, values: Floats) -> list[tuple[ScheduleColumn, float]]:
        pairs = zip(self._columns, values.tolist(), strict=True)
        return [(column, value) for column, value in pairs if column.quantity == quantity]

    def _with_loads(self, grid: Grid, values: Floats) -> Grid:
        """The loads of a total share it in proportion to the file's. Infeeds among them stay as they are."""
        before_mw = grid.loads.demand_mw
        demand_mw = before_mw.copy()
        is_set = np.zeros(demand_mw.size, bool)
        keeps_mvar = is_set.copy()
        for column, total_mw in (pair for each in _LOAD_QUANTITIES for pair in self._of(each, values)):
            rows = np.array(column.rows, np.int64)
            is_single = column.quantity in ("load", "bus") and rows.size == 1
            free = rows[~is_set[rows] & ((before_mw[rows] > 0) | is_single)]
            left_mw = total_mw - demand_mw[rows].sum() + demand_mw[free].sum()
            if not is_single and (left_mw < 0 or not free.size):
                if abs(left_mw) > _TOTAL_TOLERANCE * abs(total_mw):
                    raise InputError(
                        f"{quoted(column.name)} is {total_mw:,.6g} MW, but the narrower columns and the "
                        f"infeeds within it add up to {total_mw - left_mw:,.6g} MW"
                    )
                left_mw = 0.0
            demand_mw[free] = left_mw if is_single else before_mw[free] * left_mw / before_mw[free].sum()
            is_set[rows] = True
            keeps_mvar[free] = column.name in self._schedule.with_fixed_mvar
        growth = np.divide(demand_mw, before_mw, np.ones(is_set.size), where=(before_mw != 0) & ~keeps_mvar)
        disconnected = tuple(row for row in grid.loads.disconnected if not demand_mw[row])
        return replace(
            grid,
            loads=replace(grid.loads, demand_mw=demand_mw, disconnected=disconnected),
            ac=grid.ac and replace(grid.ac, demand_mvar=grid.ac.demand_mvar * growth),
        )

    def _with_links(self, grid: Grid, values: Floats) -> Grid:
        """A link draws its value at its from end, and keeps the share of losses that it has in the file."""
        demand_mw = grid.loads.demand_mw.copy()
        for column, drawn_mw in self._of("dc", values):
            link = grid.controls.dc_links[column.rows[0]]
            if link.further_loads:
                raise InputError(f"{quoted(column.name)} has more than two ends: give each a column load:ID")
            ends = [link.from_load, link.to_load]
            given_mw = np.abs(self._given.loads.demand_mw[ends])
            efficiency = given_mw.min() / given_mw.max() if given_mw.all() else 1.0
            demand_mw[ends] = drawn_mw, -drawn_mw * (efficiency if drawn_mw > 0 else 1 / efficiency)
        return replace(grid, loads=replace(grid.loads, demand_mw=demand_mw))

    def _with_ratings(self, grid: Grid, values: Floats) -> Grid:
        """A branch's other limits move in proportion to its rating."""
        branches = grid.branches
        rating_mw = branches.rating_mw.copy()
        for column, value in self._of("rating", values):
            rating_mw[column.rows[0]] = value
        return replace(grid, branches=branches.rerated(rating_mw))

    def _with_units(
        self, grid: Grid, values: Floats, units_out: Bools, units_in: Bools
    ) -> tuple[Grid, Bools]:
        """Return the grid, and a mask of the units whose outputs the schedule gives."""
        units = grid.units
        output_mw, max_mw = units.output_mw.copy(), units.max_mw.copy()
        is_scheduled, has_pmax = np.zeros((2, output_mw.size), bool)
        for column, value in self._of("pmax", values):
            row = column.rows[0]
            max_mw[row], has_pmax[row], is_scheduled[row] = value, True, self._is_free[row]
            output_mw[row] = value if self._is_free[row] else min(output_mw[row], value)
        for column, value in self._of("gen", values):
            output_mw[column.rows[0]], is_scheduled[column.rows[0]] = value, True
        # A unit that the weather drives holds no reserve, and one that cannot idle is shut down at 0 MW.
        max_mw = np.where(self._is_free & ~has_pmax, np.maximum(output_mw, 0), max_mw)
        is_stopped = is_scheduled & (output_mw == 0) & (units.min_mw > 0)
        in_service = (units.in_service | units_in | (is_scheduled & (output_mw != 0))) & ~is_stopped
        ac = grid.ac
        if ac:
            # A unit that was off and has no range of Mvar may have any set-point in the file.
            has_no_range = in_service & ~units.in_service & (ac.min_mvar == ac.max_mvar)
            ac = replace(ac, voltage_pu=np.where(has_no_range, np.nan, ac.voltage_pu))
        units = replace(
            units,
            output_mw=output_mw,
            min_mw=np.minimum(units.min_mw, np.where(is_scheduled, output_mw, max_mw)),
            max_mw=max_mw,
            in_service=in_service & ~units_out,
        )
        return replace(grid, units=units, ac=ac), is_scheduled


def with_dispatch(grid: Grid, dispatch: str, is_held: Bools) -> Grid:
    """Return the grid under the setting `network.dispatch`. The units in the mask keep their outputs."""
    if dispatch == "file":
        return grid
    units = grid.units
    min_mw, max_mw = (np.where(is_held, units.output_mw, each) for each in (units.min_mw, units.max_mw))
    held = replace(grid, units=replace(units, min_mw=min_mw, max_mw=max_mw))
    optimal = dispatched(held, secure=dispatch == "scopf")
    return replace(optimal, units=replace(units, output_mw=optimal.units.output_mw))
