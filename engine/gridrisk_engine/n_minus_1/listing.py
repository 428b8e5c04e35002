"""The contingencies that an N-1 analysis checks."""

from typing import NamedTuple

import numpy as np

from gridrisk_engine.model.operating_point import OperatingPoint
from gridrisk_engine.model.system import SystemModel
from gridrisk_engine.network.contingency import Change
from gridrisk_engine.network.elements import Element


class Case(NamedTuple):
    """One contingency of a model."""

    name: str
    members: tuple[int, ...]
    """The elements that it takes out, numbered as in `OutageEvents`."""
    changes: tuple[Change, ...] = ()

    def elements(self, model: SystemModel) -> tuple[Element, ...]:
        """Return the branches, units and DC links that it takes out."""
        return tuple(map(model.element_of_event, self.members))

    def label(self, model: SystemModel) -> str:
        """Return its name for a person."""
        grid = model.grid
        elements = self.elements(model)
        if len(elements) == 1 and self.name == grid.name(elements[0]):
            return grid.label(elements[0])
        parts = ", ".join([*map(grid.full_name, elements), *(change.text for change in self.changes)])
        return f"{self.name.removeprefix('common-mode:')}: {parts}"


def cases_at(model: SystemModel, point: OperatingPoint) -> list[Case]:
    """Return every branch, unit and DC link that is in service at a point, and the common-mode outages."""
    model = model.at(point)
    grid, events = model.grid, model.events
    is_in_service = model.live.copy()
    is_in_service[point.elements_out(model.branch_count)] = False
    is_listed = is_in_service.copy()
    is_listed[list(grid.branches.switches)] = False
    # These units stand for a neighbouring system, or for the Mvar of a line or a converter.
    stand_ins = [*grid.units.external_grids, *(unit for unit, _ in grid.units.converters)]
    is_listed[model.branch_count + np.array(stand_ins, np.int64)] = False
    cases = [Case(grid.name(events.element(each)), (each,)) for each in np.flatnonzero(is_listed).tolist()]
    for event, members in enumerate(events.listed, events.element_count):
        if left := tuple(each for each in members if is_in_service[each]):
            cases.append(Case(events.name(event), left))
    return cases
