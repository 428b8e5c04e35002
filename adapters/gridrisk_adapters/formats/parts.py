"""The buses, loads, units and branches that a reader hands to a `Builder`."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

from gridrisk_adapters.formats import costs
from gridrisk_engine.arrays import Floats


@dataclass
class Bus:
    """A bus to be added. Its fields mean what those of `Buses` and `AcData` do."""

    id: str
    name: str = ""
    in_service: bool = True
    area: str = ""
    position: tuple[float, float] = math.nan, math.nan
    is_auxiliary: bool = False
    shunt_mva: complex = 0
    shunt_in_demand_mw: float = 0
    min_pu: float = math.nan
    max_pu: float = math.nan
    start_pu: complex = 1
    solved_pu: complex = math.nan
    """The voltage that the file was saved with."""
    part_of: int | None = None
    """For a node of a numbered bus, the row that the number names."""
    nominal_kv: float = math.nan
    substation: str = ""
    voltage_level: str = ""


@dataclass
class Load:
    """A load to be added. `is_exchange` marks the end of a DC line or of a line across the boundary."""

    id: str
    name: str
    bus: int
    demand_mva: complex
    is_exchange: bool = False
    in_service: bool = True
    is_boundary_line: bool = False
    current_mva: complex = 0
    impedance_mva: complex = 0
    """The parts of `demand_mva` that follow the voltage, and its square. All three are those at 1 p.u."""


@dataclass
class Unit:
    """A generating unit to be added. Its fields mean what those of `Units` and `AcData` do."""

    id: str
    name: str
    bus: int
    in_service: bool
    output_mw: float = 0
    min_mw: float = 0
    max_mw: float = 0
    output_mvar: float = 0
    min_mvar: float = math.nan
    max_mvar: float = math.nan
    voltage_pu: float = math.nan
    is_slack: bool = False
    """Whether its output is whatever its island lacks."""
    is_external_grid: bool = False
    shares_slack: bool = True
    slack_angle_rad: float = 0
    cost_curve: Floats = field(default_factory=lambda: costs.UNKNOWN)
    regulated_bus: int = -1
    """The bus that it holds at `voltage_pu`, or -1 for its own."""
    reactive_share: float = math.nan
    capability: tuple[tuple[float, float, float], ...] = ()
    """Points of MW, least Mvar and most Mvar. With them, `min_mvar` and `max_mvar` may be left out."""
    is_susceptance_limited: bool = False
    """Whether its reactive limits are those at 1 p.u. and follow the voltage squared, as an SVC's do."""
    is_compensator: bool = False
    """Whether it gives only Mvar and is no generator: an SVC, a converter, or the source of an equivalent."""
    fuel: str = ""
    """The source's own word for it."""
    load: int = -1
    """For a compensator at the end of a DC or boundary line, the row of the load that holds its MW."""


class Limit(NamedTuple):
    """A limit at one end of a branch."""

    end: int
    """It is 0 for the from end, and 1 for the to end."""
    quantity: int
    """`APPARENT_POWER`, `CURRENT` or `ACTIVE_POWER`, from `ac_equipment`."""
    ratings_mw: tuple[float, ...]
    """Ratings A, B and C, or infinity. A current is given as MVA at the nominal voltage of the end's bus."""


@dataclass
class Branch:
    """A line, transformer or switch to be added, in per unit on `BASE_MVA`."""

    id: str
    name: str
    from_bus: int
    to_bus: int
    in_service: bool
    kind: str = "switch"
    impedance_pu: complex = 0
    from_shunt_pu: complex = 0
    to_shunt_pu: complex = 0
    tap: float = 1
    shift_rad: float = 0
    ratings_mw: tuple[float, ...] = (math.inf,) * 3
    """Ratings A, B and C."""
    numbered_ratings_mw: dict[str, float] = field(default_factory=dict)
    """Any further ratings, by their number in the file."""
    is_current_limited: bool = False
    limits: tuple[Limit, ...] = ()
    """Where the ends differ or a limit is in MW, these replace `ratings_mw` and `is_current_limited`."""
    timed_limits: tuple[tuple[float, float], ...] = ()
    """Pairs of a loading and the minutes for which the file allows it."""
    open_end: int | None = None
    """For a branch that is out of service because one end alone is open: 0 for from, and 1 for to."""
    circuit: str = ""
    is_breaker: bool = False
    """Whether it is a switch that may be operated under load."""
    is_fixed: bool = False
    """Whether it is a switch that only joins two nodes, and cannot be operated."""
    solved_from_mva: complex = math.nan
    solved_to_mw: float = math.nan
    """The power that enters at each end in the state that the file was saved in."""
