"""From names such as `branch:22` or `branch:114-116` to elements."""

from collections.abc import Iterable

import numpy as np

from gridrisk_engine.errors import InputError, quoted, refuse
from gridrisk_engine.grid.network import Element, Grid, Kind

_KINDS: dict[str, Kind] = {"branch": "branch", "gen": "gen", "load": "load", "bus": "bus"}


class Names:
    def __init__(self, grid: Grid) -> None:
        self._grid = grid
        self._rows = {
            kind: {name: row for row, name in enumerate(grid.table(kind).ids)} for kind in _KINDS.values()
        }

    def find(self, name: str, kind: Kind | None = None) -> Element:
        """The element of that name. Where the place implies a `kind`, a bare ID is enough."""
        prefix, colon, rest = name.partition(":")
        named = _KINDS.get(prefix.strip().lower()) if colon else None
        if named is not None and kind in (None, named):
            kind, element_id = named, rest.strip()
        elif kind is not None:
            element_id = name.strip()
        else:
            raise InputError(f"{quoted(name)} is not an element: write branch:ID, gen:ID or bus:ID")
        row = self._rows[kind].get(element_id)
        if row is not None:
            return Element(kind, row)
        if kind == "branch" and "-" in element_id:
            return self._between(name, element_id)
        ids = self._grid.table(kind).ids
        known = f"its {kind} IDs run from {ids[0]} to {ids[-1]}" if ids else "it has none of that kind"
        raise InputError(f"{quoted(name)} is not in this grid ({known})")

    def switchable(self, name: str) -> Element:
        """An element that can go out of service."""
        element = self.find(name)
        if element.kind == "load":
            raise InputError(f"{quoted(name)} cannot be switched: set its demand to 0, or take out its bus")
        return element

    def outages(self, names: Iterable[str]) -> tuple[Element, ...]:
        elements, faults = [], []
        for name in names:
            try:
                elements.append(self.switchable(name))
            except InputError as fault:
                faults.append(str(fault))
        refuse(faults)
        return tuple(dict.fromkeys(elements))

    def _between(self, name: str, ends: str) -> Element:
        one, other = (self._rows["bus"].get(end.strip(), -1) for end in ends.split("-", 1))
        start, end = self._grid.branches.from_bus, self._grid.branches.to_bus
        rows = np.flatnonzero(((start == one) & (end == other)) | ((start == other) & (end == one)))
        circuits = [Element("branch", int(row)) for row in rows]
        if not circuits:
            raise InputError(f"{quoted(name)} is not in this grid (no branch joins those buses)")
        if len(circuits) > 1:
            choice = ", ".join(map(self._grid.name, circuits))
            raise InputError(f"{quoted(name)} is ambiguous: name one of the parallel circuits {choice}")
        return circuits[0]
