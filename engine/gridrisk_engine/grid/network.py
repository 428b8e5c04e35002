"""A grid as a file or a snapshot gives it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from gridrisk_engine.arrays import Bools, Floats, Ints
from gridrisk_engine.grid.parameters import Kind, LoadCurves, Parameters


class Element(NamedTuple):
    """A row, from 0, of one of the grid's tables. A load is the demand of a bus and shares its row."""

    kind: Kind
    row: int


@dataclass(frozen=True)
class Buses:
    ids: tuple[str, ...]
    in_service: Bools
    demand_mw: Floats
    areas: tuple[str, ...] = ()


@dataclass(frozen=True)
class Units:
    ids: tuple[str, ...]
    in_service: Bools
    bus: Ints
    output_mw: Floats
    min_mw: Floats
    max_mw: Floats


@dataclass(frozen=True)
class Branches:
    ids: tuple[str, ...]
    in_service: Bools
    from_bus: Ints
    to_bus: Ints
    reactance: Floats
    """Radians per MW, the tap included. Zero joins the two buses."""
    shift_rad: Floats
    rating_mw: Floats
    """The rating in use. Infinite where there is no limit."""
    other_ratings_mw: Mapping[str, Floats] = field(default_factory=dict)
    """Ratings B and C, where the source has them."""


@dataclass(frozen=True, repr=False)
class Grid:
    """A network with its injections. Get one from `read_grid`; its attributes are internal."""

    buses: Buses
    units: Units
    branches: Branches
    warnings: tuple[str, ...] = ()
    """What the reader corrected or left out."""
    parameters: Parameters = field(default_factory=dict)
    load_curves: LoadCurves | None = None
    groups: Mapping[str, tuple[Element, ...]] = field(default_factory=dict)
    """Elements that can fail together, such as the circuits on one tower."""

    @property
    def live_branches(self) -> Bools:
        """In service, between buses in service."""
        live = self.buses.in_service
        return self.branches.in_service & live[self.branches.from_bus] & live[self.branches.to_bus]

    @property
    def live_units(self) -> Bools:
        return self.units.in_service & self.buses.in_service[self.units.bus]

    @property
    def live_demand_mw(self) -> Floats:
        return self.buses.demand_mw * self.buses.in_service

    def table(self, kind: Kind) -> Buses | Units | Branches:
        if kind == "branch":
            return self.branches
        return self.units if kind == "gen" else self.buses

    def parameter(self, kind: Kind, name: str, default: float | Floats) -> Floats:
        given = self.parameters.get((kind, name), np.full(len(self.table(kind).ids), np.nan))
        return np.where(np.isnan(given), default, given)

    def name(self, element: Element) -> str:
        return f"{element.kind}:{self.table(element.kind).ids[element.row]}"

    def label(self, element: Element) -> str:
        """Where the element is, for a person."""
        bus_ids, row = self.buses.ids, element.row
        if element.kind == "branch":
            return f"{bus_ids[self.branches.from_bus[row]]}-{bus_ids[self.branches.to_bus[row]]}"
        if element.kind == "gen":
            return f"unit at bus {bus_ids[self.units.bus[row]]}"
        return f"{'load at ' if element.kind == 'load' else ''}bus {bus_ids[row]}"

    def __repr__(self) -> str:
        sizes = len(self.buses.ids), len(self.branches.ids), len(self.units.ids)
        return "<Grid: {} buses, {} branches, {} units>".format(*sizes)
