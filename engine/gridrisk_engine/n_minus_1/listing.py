"""The contingencies that an N-1 analysis checks."""

from typing import NamedTuple

import numpy as np

from gridrisk_engine.arrays import Bools
from gridrisk_engine.model.operating_point import OperatingPoint
from gridrisk_engine.model.system import SystemModel
from gridrisk_engine.network.contingency import branches_closed, loads_at
from gridrisk_engine.network.contingency_list import Change
from gridrisk_engine.network.elements import Element


class ListedContingency(NamedTuple):
    """One contingency of a model."""

    name: str
    members: tuple[int, ...]
    """The elements that it takes out, numbered as in `OutageEvents`."""
    changes: tuple[Change, ...] = ()
    listed: tuple[Element, ...] = ()
    """Its outages as a user's list gives them, where a bus stands for all that is on it."""

    def elements(self, model: SystemModel) -> tuple[Element, ...]:
        """Return the branches, units and DC links that it takes out."""
        return tuple(map(model.element_of_event, self.members))

    def label(self, model: SystemModel) -> str:
        """Return its name for a person."""
        grid = model.grid
        elements = self.listed or self.elements(model)
        texts = [change.text for change in self.changes]
        if self.name == ", ".join([*map(grid.name, elements), *texts]):
            return ", ".join([*map(grid.label, elements), *texts])
        parts = ", ".join([*map(grid.full_name, elements), *texts])
        return f"{self.name.removeprefix('common-mode:')}: {parts}"

    def changed_loads(self, model: SystemModel) -> Bools:
        """Return by entry whether it is a load that the contingency itself removes or changes."""
        is_changed = np.zeros(model.bus.size, bool)
        for change in self.changes:
            if change.kind == "load":
                rows = change.rows or loads_at(model.grid, change.buses)
                is_changed[model.unit_count :] |= np.isin(model.load_rows, rows)
        return is_changed


def cases_at(model: SystemModel, point: OperatingPoint) -> list[ListedContingency]:
    """Return the grid's listed contingencies, as far as they can still happen at a point.

    Without a list they are every branch, unit and DC link that is in service, and the common-mode outages.
    """
    model = model.at(point)
    grid, events = model.grid, model.events
    is_in_service = model.live.copy()
    is_in_service[point.elements_out(model.branch_count)] = False
    if grid.contingencies:
        return _listed_cases(model, point, is_in_service)
    is_listed = is_in_service.copy()
    is_listed[list(grid.branches.switches)] = False
    # These units stand for a neighbouring system, or for the Mvar of a line or a converter.
    stand_ins = [*grid.units.external_grids, *(unit for unit, _ in grid.units.converters)]
    is_listed[model.branch_count + np.array(stand_ins, np.int64)] = False
    cases = [
        ListedContingency(grid.name(events.element(each)), (each,))
        for each in np.flatnonzero(is_listed).tolist()
    ]
    for event, members in enumerate(events.listed, events.element_count):
        if left := tuple(each for each in members if is_in_service[each]):
            cases.append(ListedContingency(events.name(event), left))
    return cases


def _listed_cases(model: SystemModel, point: OperatingPoint, is_in_service: Bools) -> list[ListedContingency]:
    grid = model.grid
    # A branch that has failed, or is out for work, cannot be closed.
    cannot_close = grid.live_branches | grid.marked("branch", point.branches_out)
    cases = []
    for each in grid.contingencies:
        members = tuple(member for member in model.events.elements_of(each.outages) if is_in_service[member])
        changes = tuple(
            change
            for change in each.changes
            if change.kind != "close" or not cannot_close[list(branches_closed(grid, change))].all()
        )
        if members or changes:
            cases.append(ListedContingency(each.name, members, changes, each.outages))
    return cases
