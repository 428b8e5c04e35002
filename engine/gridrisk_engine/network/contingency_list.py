"""The entries of a user's contingency list."""

from dataclasses import dataclass
from typing import Literal

from gridrisk_engine.network.parameters import Element


@dataclass(frozen=True)
class Change:
    """One action of a contingency that is no outage.

    The MW of loads or units, or the Mvar of shunts, become `factor` times their total, plus `added`. Its
    buses and branches are rows of the grid with all its nodes and switches, even in one of electrical buses.
    """

    text: str
    """The names of what it removes, or else the action in the list's own words."""
    kind: Literal["load", "gen", "shunt", "close"]
    buses: tuple[int, ...] = ()
    """The nodes of the bus whose whole load, generation or shunt changes."""
    rows: tuple[int, ...] = ()
    """Or else the loads or switched shunts that are removed, or the branches that are closed."""
    factor: float = 0.0
    added: float = 0.0
    moved_to: int = -1
    """The bus that gets the load which is taken from here, if any."""


@dataclass(frozen=True)
class Contingency:
    """Outages and changes that happen at the same moment."""

    outages: tuple[Element, ...]
    changes: tuple[Change, ...] = ()
    name: str = ""
    """In a list that was read it is unique: the list's own name, or else the names of its parts."""
