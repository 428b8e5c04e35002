"""The present state of the grid and its level, with which an assessment and an advice both begin.

Every field has a default, because a result that an earlier release stored lacks most of them.
"""

from dataclasses import dataclass
from typing import Literal

from gridrisk_engine.results.common import Level, Named, Overload, Result


@dataclass(frozen=True, kw_only=True)
class VoltageViolation(Named):
    """A bus outside its band, and the end of the band that it has passed."""

    voltage_pu: float
    limit_pu: float
    accepted: bool = False


@dataclass(frozen=True, kw_only=True)
class AssumedTrip(Named):
    """A branch that the model's relays open, or an element that a protection scheme acts on."""

    loading: float
    """That of a branch just before. It is 0 for any other element."""
    step: int
    """It is 1 if the present flows call for it, and higher if earlier trips lead to it."""
    scheme: str | None = None
    action: Literal["open", "trip", "run back", "shed"] = "open"
    cut_mw: float = 0.0
    """By how much a scheme lowers the power of a unit, a DC link or a load."""
    delay_s: float = 0.0
    """That of the scheme."""


@dataclass(frozen=True, kw_only=True)
class UnsuppliedLoad(Named):
    """A load, and the demand in MW that it is not supplied with."""

    unsupplied_mw: float
    accepted: bool = False


@dataclass(frozen=True, kw_only=True)
class NotCurable:
    """A contingency after which no plan could act in time."""

    name: str
    label: str
    consequence: str
    """What it would do, such as "load A-B (branch:1) to 259%"."""


@dataclass(frozen=True, kw_only=True)
class PresentState(Result):
    """The grid just after the initial outages, before any relay that the model assumes."""

    level: Level = "normal"
    level_reasons: tuple[str, ...] = ()
    """Sentences that name what raises the level, the gravest first."""
    unplanned_actions: tuple[str, ...] = ()
    """Sentences on what needs action although no plan is made for it."""
    has_solution: bool | None = None
    """Whether every island with load has an AC solution. It is None if no AC power flow is solved."""
    collapse_near: Named | None = None
    """Without a solution, the bus at which the voltage gives way most."""
    overloads: tuple[Overload, ...] = ()
    """Every branch and interface above its limit, the worst first. An island without a solution has none."""
    voltages: tuple[VoltageViolation, ...] = ()
    """Every bus outside its band, the worst first."""
    near_limits: tuple[str, ...] = ()
    """The elements that are only just within their limits. They keep a live level from falling."""
    assumed_trips: tuple[AssumedTrip, ...] = ()
    assumed_loss_mw: float = 0.0
    """The load that those trips would cut off, or shed."""
    spent_schemes: tuple[str, ...] = ()
    """The protection schemes whose conditions hold, although the feed has had time to show what they do."""
    unsupplied_mw: float = 0.0
    """The load that has no supply now, at its last value while it had one."""
    accepted_unsupplied_mw: float = 0.0
    unsupplied_loads: tuple[UnsuppliedLoad, ...] = ()
    """The largest parts of the unsupplied load. Those that are accepted come last."""
    not_curable: tuple[NotCurable, ...] | None = None
    """The worst first. It is None if no N-1 analysis is part of this result."""


@dataclass(frozen=True, kw_only=True)
class RiskParts:
    """The risk in MW: what cascades cut off, what the model's operator sheds, and what cannot be told yet."""

    uncontrolled_mw: float
    shedding_mw: float
    unattributed_mw: float
    assumptions: tuple[str, ...]
    """Sentences on the assumptions of the model that cause a large part of the loss."""
