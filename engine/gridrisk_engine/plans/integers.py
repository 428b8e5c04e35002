"""The integers of a plan's programme: which of some columns of an LP are used at all. HiGHS chooses them."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import highspy
import numpy as np

from gridrisk_engine.arrays import Floats, Ints
from gridrisk_engine.opf.redispatch_lp import IsolatedHighs

_CALLS_FOR_EACH_ACTION_BEYOND = {4: 10, 8: 20, 12: 70}
"""A long list is hard to carry out, so each action beyond so many costs so many further calls."""
_GAP_IN_CALLS = 0.25
_OPTIONS: dict[str, bool | int | float | str] = {
    # A limit on nodes, unlike one on time, gives the same plan on any machine.
    "mip_max_nodes": 50,
    "mip_rel_gap": 0.002,
    # On so small a model, these cost many times as much as the search that they save.
    "presolve": "off",
    "mip_allow_restart": False,
    "mip_detect_symmetry": False,
    "mip_heuristic_run_feasibility_jump": False,
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_rens": False,
    "mip_heuristic_run_root_reduced_cost": False,
    "mip_allow_cut_separation_at_nodes": False,
    "mip_pscost_minreliable": 0,
}


class ColumnChoice(NamedTuple):
    """A column that is 0, or from `least` to `most` at a price, or `trip_size` at another."""

    column: int
    entry: int
    """Of the options of one entry, at most one is used."""
    least: float
    most: float
    price: float
    plant: int
    plant_price: float = 0.0
    """It is paid once, if any option of the plant is used."""
    trip_size: float = 0.0
    trip_price: float = 0.0
    is_whole: bool = False


class Choice(NamedTuple):
    """The bounds of each column under the chosen options, and the columns that are at their `trip_size`."""

    lower: Floats
    upper: Floats
    tripped: Ints


def calls_for_last_action(count: int) -> int:
    """Return how many calls the last of so many actions is priced at."""
    return 1 + sum(calls for most, calls in _CALLS_FOR_EACH_ACTION_BEYOND.items() if count > most)


def fewest_calls(
    lp: highspy.Highs,
    column_count: int,
    options: Sequence[ColumnChoice],
    call_price: float,
    actions_made: int,
    most_moves: int | None,
) -> Choice | None:
    """Return the cheapest choice that is found, or None. The options must be in the order of their columns.

    The other columns among the LP's first `column_count` are held at 0, and its later ones stay as they are.
    """
    mip = _Mip(lp, np.setdiff1d(np.arange(column_count), [each.column for each in options]))
    plants = {each.plant: each.plant_price for each in options}
    is_called = {plant: mip.add_column(price, 1) for plant, price in plants.items()}
    of_entry: dict[tuple[int, int], dict[int, float]] = defaultdict(dict)
    actions: dict[int, float] = {}
    flags = []
    for size, option in enumerate(options):
        is_moved = mip.add_column(option.price, float(option.most > 0), True)
        is_tripped = mip.add_column(option.trip_price, float(option.trip_size > 0), True)
        mip.add_row({size: -1, is_moved: option.least, is_tripped: option.trip_size}, 0)
        mip.add_row({size: 1, is_moved: -option.most, is_tripped: -option.trip_size}, 0)
        if option.is_whole:
            mip.solver.changeColIntegrality(size, highspy.HighsVarType.kInteger)
        of_entry[option.entry, option.plant] |= {is_moved: 1, is_tripped: 1}
        actions |= {is_moved: 1, is_tripped: 1}
        flags.append((is_moved, is_tripped))
    for (_, plant), row in of_entry.items():
        mip.add_row(row | {is_called[plant]: -1}, 0)
    for count, calls in _CALLS_FOR_EACH_ACTION_BEYOND.items():
        mip.add_row(actions | {mip.add_column(calls * call_price, np.inf): -1}, count - actions_made)
    if most_moves is not None:
        mip.add_row(actions, most_moves)
    if (values := mip.solve(_GAP_IN_CALLS * call_price)) is None:
        return None

    bounds = np.zeros((2, column_count))
    tripped = []
    for size, (option, (is_moved, is_tripped)) in enumerate(zip(options, flags, strict=True)):
        if values[is_tripped] > 0.5:
            bounds[:, option.column] = option.trip_size
            tripped.append(option.column)
        elif values[is_moved] > 0.5:
            bounds[:, option.column] = round(values[size]) if option.is_whole else (option.least, option.most)
    return Choice(bounds[0], bounds[1], np.array(tripped, np.int64))


class _Mip:
    """A copy of an LP without some of its columns, which is added to."""

    def __init__(self, lp: highspy.Highs, unused: Ints) -> None:
        self.solver = IsolatedHighs()
        self.solver.passModel(lp.getLp())
        self.solver.deleteCols(unused.size, unused.astype(np.int32))

    def add_column(self, price: float, most: float, is_whole: bool = False) -> int:
        column = self.solver.getNumCol()
        self.solver.addCol(price, 0.0, most, 0, np.empty(0, np.int32), np.empty(0))
        if is_whole:
            self.solver.changeColIntegrality(column, highspy.HighsVarType.kInteger)
        return column

    def add_row(self, values: dict[int, float], most: float) -> None:
        columns = np.fromiter(values, np.int32)
        self.solver.addRow(-np.inf, most, columns.size, columns, np.fromiter(values.values(), float))

    def solve(self, gap: float) -> Floats | None:
        for name, value in (_OPTIONS | {"mip_abs_gap": gap}).items():
            self.solver.setOptionValue(name, value)
        self.solver.run()
        is_found = self.solver.getInfo().primal_solution_status == highspy.kSolutionStatusFeasible
        return np.array(self.solver.getSolution().col_value) if is_found else None
