"""The kinds of unit that behave differently in a re-dispatch, and the plants that units belong to."""

import re
from collections.abc import Sequence

import numpy as np

from gridrisk_engine.arrays import Bools, Floats, Ints
from gridrisk_engine.network.components import components_with_names
from gridrisk_engine.network.elements import Grid

KINDS = "thermal", "nuclear", "hydro", "storage", "wind", "solar"
"""A unit whose fuel is not known is thermal. The parameter `fuel` holds a place in this tuple."""
_WORDS = {
    "storage": "storage battery batteries bess ess es store",
    "nuclear": "nuclear uranium",
    "hydro": "hydro hydroelectric water ror reservoir phs pump pumped hydrops",
    "wind": "wind onwind offwind wp wt",
    "solar": "solar pv photovoltaic",
    "thermal": "thermal other unknown coal lignite gas ng ccgt ocgt chp oil dfo rfo diesel biomass wood "
    "waste refuse geothermal steam",
}
_RAMP_FACTORS = {"nuclear": 0.25, "hydro": 10.0, "wind": 10.0, "solar": 10.0, "storage": 50.0}
_PRICE_FACTORS = {"nuclear": 10.0}


def kind_of_fuel(fuel: str) -> str:
    """Return the kind that a fuel such as "ng" or "Wind Onshore" stands for, or "" if it is not known."""
    words = set(re.findall(r"[a-z]+", fuel.lower()))
    return next((kind for kind, known in _WORDS.items() if words.intersection(known.split())), "")


def kinds_of_fuels(fuels: Sequence[str]) -> tuple[str, ...]:
    """Return `Units.kinds` for these fuels. It is empty if none of them is known."""
    kind = {fuel: kind_of_fuel(fuel) for fuel in set(fuels)}
    return tuple(map(kind.__getitem__, fuels)) if any(kind.values()) else ()


def unit_kinds(grid: Grid) -> Ints:
    """Return by unit its place in `KINDS`, from a table or else from the grid's file."""
    in_file = np.zeros(len(grid.units.ids))
    in_file[: len(grid.units.kinds)] = [KINDS.index(kind or "thermal") for kind in grid.units.kinds]
    return grid.parameter("gen", "fuel", in_file).astype(np.int64)


def is_of_kind(kinds: Ints, *names: str) -> Bools:
    """Return a mask of the units that are of any of these kinds."""
    return np.array([kind in names for kind in KINDS])[kinds]


def ramp_factors(kinds: Ints) -> Floats:
    """Return by unit how many times as fast as a thermal unit it moves."""
    return np.array([_RAMP_FACTORS.get(kind, 1.0) for kind in KINDS])[kinds]


def price_factors(kinds: Ints) -> Floats:
    """Return by unit how many times as dear as a thermal unit's its moves are."""
    return np.array([_PRICE_FACTORS.get(kind, 1.0) for kind in KINDS])[kinds]


def sites(grid: Grid) -> Ints:
    """Return by bus a number that is the same within a substation.

    Where the source names none, the buses that transformers and switches join are one.
    """
    names = grid.buses.substations or ("",) * len(grid.buses.ids)
    branches = grid.branches
    rows = [*branches.transformers, *branches.switches]
    return components_with_names(names, branches.from_bus[rows], branches.to_bus[rows])
