"""Values given for single elements, in place of the uniform settings."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from gridrisk_engine.arrays import Floats, Ints

Kind = Literal["branch", "gen", "load", "bus", "dc", "interface"]
Parameters = Mapping[tuple[Kind, str], Floats]
"""By kind of element and name, one value for each row. NaN stands for the setting."""


class Element(NamedTuple):
    """A bus, load, unit, branch, DC link or interface: its kind, and its row in that table, from 0."""

    kind: Kind
    row: int


class Range(NamedTuple):
    """The kinds of element that a parameter applies to, and its least and greatest value."""

    kinds: tuple[Kind, ...]
    least: float
    most: float


RANGES = {
    "rate_per_year": Range(("branch", "gen", "dc"), 0, 1e9),
    "rate_multiplier": Range(("branch", "gen", "dc"), 0, 1e6),
    "rate_at_limit_per_hour": Range(("branch",), 0, 1e6),
    "trip_loading": Range(("branch",), 1e-3, 1e9),
    "ramp_mw_per_min": Range(("gen",), 0, 1e7),
    "min_mw": Range(("gen",), -1e7, 1e7),
    "max_mw": Range(("gen",), -1e7, 1e7),
    "generation_cost": Range(("gen",), 1e-6, 1e12),
    "shedding_cost": Range(("load",), 1e-6, 1e12),
}
LOAD_RANGE = Range(("load",), 1e-6, 1e7)


@dataclass(frozen=True)
class LoadCurves:
    """Curves of load against time, in any unit, since only ratios count.

    A curve is linear between its points, and constant beyond them.
    """

    minutes: Floats
    loads: Floats
    """The values, of shape (curves, minutes)."""
    curve_of_load: Ints
    """The row of `loads` that each load follows, or -1 where the load is constant."""

    def factors(self, minutes: Floats) -> Floats:
        """Return each load's demand at each time over that at the first time, of shape (times, loads)."""
        loads = np.array(
            [*(np.interp(minutes, self.minutes, row) for row in self.loads), np.ones(minutes.size)]
        )
        factors: Floats = (loads / loads[:, :1]).T[:, self.curve_of_load]
        return factors
