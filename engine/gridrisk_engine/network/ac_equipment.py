"""The parts of a grid that only an AC power flow reads, and the equipment that moves in steps."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from gridrisk_engine.arrays import Complexes, Floats, Ints

# The last axis of `EndLimits.ratios`.
APPARENT_POWER, CURRENT, ACTIVE_POWER = range(3)


@dataclass(frozen=True)
class CapabilityCurve:
    """A unit's reactive limits at ascending outputs. They are linear between these, and level beyond them."""

    unit: int
    output_mw: tuple[float, ...]
    min_mvar: tuple[float, ...]
    max_mvar: tuple[float, ...]


@dataclass(frozen=True)
class SwitchedShunt:
    """A bank of capacitors or reactors. `AcData.shunt_mva` includes its present step, if it is in service."""

    id: str
    bus: int
    step: int
    """The present step, which is an index of `steps_mvar`. In most formats it counts the sections in use."""
    steps_mvar: tuple[float, ...]
    """What the whole bank supplies at 1 p.u. at each step."""
    steps_mw: tuple[float, ...] = ()
    """What it draws at 1 p.u. at each step, if it has losses."""
    in_service: bool = True
    name: str = ""
    regulated_bus: int = -1
    """The bus whose voltage an automatic control keeps from `min_pu` to `max_pu`, or -1 without a control."""
    min_pu: float = math.nan
    max_pu: float = math.nan

    def admittance_mva(self, step: int) -> complex:
        """Return the MW drawn and the Mvar supplied at 1 p.u. at a step, or 0 if it is out of service."""
        return complex(self.steps_mw[step] if self.steps_mw else 0, self.steps_mvar[step]) * self.in_service


@dataclass(frozen=True)
class TapChanger:
    """The steps of a tap changer, so that an update or a plan can move it. A tuple has one entry a step."""

    id: str
    branch: int
    position: int
    """The step that the branch's parameters are for, as the source numbers it."""
    lowest_position: int
    tap_factors: tuple[float, ...]
    reactance_factors: tuple[float, ...]
    resistance_factors: tuple[float, ...]
    """The branch's tap ratio, series reactance and resistance are proportional to these."""
    shifts_rad: tuple[float, ...]
    """This tap changer's part of the branch's phase shift."""
    conductance_factors: tuple[float, ...] = ()
    susceptance_factors: tuple[float, ...] = ()
    """The shunts at both ends of the branch are proportional to these. Without them they are constant."""


@dataclass(frozen=True)
class EndLimits:
    """The limits of the branches whose two ends differ, or that have a limit in MW or of several kinds.

    Each limit is a multiple of the branch's rating, so a new rating moves them all.
    """

    branches: Ints
    """The rows of those branches. `current_limited` and `limited_at_from_end` do not apply to them."""
    ratios: Floats
    """Of shape (those branches, 2, 3): at the from and the to end, the limits on `APPARENT_POWER`, on
    `CURRENT` as MVA at the nominal voltage, and on `ACTIVE_POWER`. Infinity stands for no limit."""
    other_ratios: Mapping[str, Floats] = field(default_factory=dict)
    """The same for `Branches.other_ratings_mw`, by the same keys."""

    def for_rating(self, name: str) -> "EndLimits":
        """Return the limits once one of the other ratings is in use."""
        return replace(self, ratios=self.other_ratios.get(name, self.ratios))


@dataclass(frozen=True)
class AcData:
    """The data that only an AC power flow needs, by bus, load, unit and branch.

    Per-unit values are on `BASE_MVA`. A branch is a π section behind an ideal transformer at its from end.
    """

    shunt_mva: Complexes
    """The shunt admittance of each bus, as MW drawn and Mvar supplied at 1 p.u."""
    shunt_in_demand_mw: Floats
    """The part of the shunt's MW that the loads' demand includes already."""
    min_pu: Floats
    max_pu: Floats
    start_pu: Complexes
    demand_mvar: Floats
    output_mvar: Floats
    min_mvar: Floats
    max_mvar: Floats
    """A unit's limits at any output. Its capability curve, if it has one, narrows them."""
    voltage_pu: Floats
    """The set-point, in p.u. of the regulated bus, or NaN for a unit that holds its reactive output."""
    impedance_pu: Complexes
    tap: Floats
    from_shunt_pu: Complexes
    to_shunt_pu: Complexes
    regulated_bus: Ints | None = None
    """By unit, the bus whose voltage it holds, or -1 for its own. None stands for -1 throughout.

    A unit that is cut off from that bus holds the voltage that its own bus has in `start_pu`."""
    reactive_share: Floats | None = None
    """By unit. Units at different buses that hold one bus supply Mvar in proportion to this, within their
    limits. If it is NaN for any of them, they do so in proportion to their reactive ranges."""
    capability_curves: tuple[CapabilityCurve, ...] = ()
    susceptance_limited: tuple[int, ...] = ()
    """The units, such as SVCs, whose reactive limits are those at 1 p.u. and follow the voltage squared."""
    current_share: Floats | None = None
    impedance_share: Floats | None = None
    """Of shape (loads, 2): the shares of a load's MW and of its Mvar that are proportional to the voltage,
    and to its square. The rest is constant, and the load's demand is that at 1 p.u. None stands for zeros."""
    switched_shunts: tuple[SwitchedShunt, ...] = ()
