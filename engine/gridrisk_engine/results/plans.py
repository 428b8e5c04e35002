"""A plan for the control room: its actions, what it leaves, and how far it has been checked."""

from dataclasses import dataclass
from typing import Literal

from gridrisk_engine.results.ac_check import Disagreement
from gridrisk_engine.results.common import Interval, Named, Overload
from gridrisk_engine.results.present import VoltageViolation


@dataclass(frozen=True, kw_only=True)
class SwitchAction(Named):
    """Open or close one breaker or disconnector, as a step of an action on a node-breaker model."""

    kind: Literal["open", "close"]
    device: Literal["breaker", "disconnector"]


@dataclass(frozen=True, kw_only=True)
class BranchAction(Named):
    """Open or close a branch or a switch."""

    kind: Literal["open", "close"]
    switches: tuple[SwitchAction, ...] = ()
    """On a node-breaker model, the breakers that carry it out."""


@dataclass(frozen=True, kw_only=True)
class SplitAction(Named):
    """Split a bus. The `moved` branches, units and loads go to its second busbar."""

    kind: Literal["split"]
    moved: tuple[str, ...]
    switches: tuple[SwitchAction, ...] = ()
    """On a node-breaker model, the switching that carries it out, in a safe order."""


@dataclass(frozen=True, kw_only=True)
class ShiftAction(Named):
    """Set a phase shifter's angle, in degrees. The taps are None unless the grid file has taps."""

    kind: Literal["shift"]
    from_deg: float
    to_deg: float
    from_tap: int | None
    to_tap: int | None


@dataclass(frozen=True, kw_only=True)
class PowerAction(Named):
    """Set the power that a DC link sends, a unit's output, or the demand that remains of a load."""

    kind: Literal["dc", "redispatch", "shed"]
    from_mw: float
    to_mw: float


@dataclass(frozen=True, kw_only=True)
class TripAction(Named):
    """Shut a unit down, whatever its Pmin."""

    kind: Literal["trip"]
    from_mw: float


@dataclass(frozen=True, kw_only=True)
class VoltageAction(Named):
    """Set the voltage that a unit or an SVC holds, in p.u. of the bus that it regulates."""

    kind: Literal["voltage"]
    from_pu: float
    to_pu: float


@dataclass(frozen=True, kw_only=True)
class StepAction(Named):
    """Move a transformer's tap, or a capacitor or reactor, whose element is `shunt:ID`."""

    kind: Literal["tap", "shunt"]
    from_step: int
    to_step: int


PlanAction = BranchAction | SplitAction | ShiftAction | PowerAction | TripAction | VoltageAction | StepAction


@dataclass(frozen=True, kw_only=True)
class PlanAcCheck:
    """What an AC power flow makes of the grid once a plan is complete. `off` means that none can be run."""

    status: Literal["off", "pending", "agrees", "disagrees"]
    repaired: bool = False
    """Whether its actions were solved for again, with what earlier AC checks found."""
    findings: tuple[Disagreement, ...] = ()


@dataclass(frozen=True, kw_only=True)
class Exposure(Named):
    """A single outage that the grid withstands now, and would not once the plan is complete."""

    overloaded: Named | None
    loading: float | None
    """The branch that it would overload most, and its loading then."""
    cut_off_mw: float
    """The load or generation that it would cut off from the rest of the grid."""


@dataclass(frozen=True, kw_only=True)
class PlanSecurity:
    """The number of contingencies that are not curable, now and once a plan is complete."""

    before: int
    after: int
    new: tuple[str, ...]
    """The names of those that the plan adds."""
    remaining: tuple[str, ...] = ()
    """The names of all that it leaves, the new ones among them."""


@dataclass(frozen=True, kw_only=True)
class PlanAtRates:
    """A plan's outcome with the failure rates at one end of their ranges."""

    risk_mw: Interval
    total_cost: Interval
    benefit: Interval
    confirmed: bool


@dataclass(frozen=True, kw_only=True)
class PlanRateRange:
    """How a plan fares at the rates that are set, and at both ends of their ranges."""

    verdict: Literal["wins", "loses", "unclear"]
    """It `wins` if it is confirmed to beat the baseline at all three, and `loses` if it is dearer at any."""
    stays_cheapest: bool
    """Whether no other plan of the advice was shown to have a lower total cost at any of the three."""
    low: PlanAtRates
    high: PlanAtRates


@dataclass(frozen=True, kw_only=True)
class Plan:
    """Switching and re-dispatch, in the order in which to carry them out. What is not known yet is None."""

    summary: str
    purpose: Literal["curative", "preventive"] = "curative"
    """A curative plan clears present violations. A preventive one acts before a contingency."""
    actions: tuple[PlanAction, ...]
    risk_mw: float | None
    risk_mw_ci95: tuple[float, float] | None
    total_cost: float | None
    """The immediate cost plus the risk in money, which holds the cost of the plan itself."""
    total_cost_ci95: tuple[float, float] | None
    benefit: Interval | None
    """The baseline's total cost less the plan's."""
    confirmed: bool | None
    """Whether a fresh assessment has shown the plan to beat the baseline by more than the noise."""
    void_probability: float
    """The probability that something else fails before the plan takes over, which makes it void."""
    control_cost: float
    """The cost of its switching, re-dispatch and shedding."""
    shed_mw: float
    moved_mw: float
    """The sum of the units' moves, up and down."""
    highest_loading: float
    """The grid's highest loading once the plan is complete. Accepted overloads are left out."""
    peak_loading: float
    """The highest loading after any of its switching actions, before the re-dispatch has begun."""
    cleared_after_min: float | None
    """The time from the initial outages until its slowest move ends. It is None if a violation stays."""
    allowed_min: float | None = None
    """The time that the violations allow, after any assumed trips. It is None if there is no such limit."""
    overloads: tuple[Overload, ...]
    voltages: tuple[VoltageViolation, ...] = ()
    """The overloads that stay, and the worst of the voltages that it answers for and leaves outside."""
    calls: int = 0
    """The telephone calls that it needs. The units of one plant are one call."""
    exceeds_limits: bool
    """Whether it has more moves than `advice.max_units`, or costs more than `advice.max_control_cost`."""
    ac: PlanAcCheck
    exposed_to: tuple[Exposure, ...] | None
    security: PlanSecurity | None = None
    notes: tuple[str, ...]
    """Sentences on what the operator should know before choosing it."""
    rate_range: PlanRateRange | None = None
    """It is None unless `uncertainty.enabled` is set, and until both ends have been assessed."""

    def clears_within(self, minutes: float) -> bool:
        """Say whether it has cleared every violation within so many minutes, in AC if the grid has that."""
        is_in_time = self.cleared_after_min is not None and self.cleared_after_min <= minutes
        return is_in_time and self.ac.status in ("agrees", "off")
