"""The level, normal, warning or alarm, and the reasons for it.

| level | if any of these holds |
|---|---|
| alarm | no AC solution; a flow above its short-term limit, or out of time |
| | a voltage far outside its band; much load at stake |
| warning | any overload; any voltage outside its band; any unsupplied load; some load at stake |
| | a protection scheme that should act; a contingency that is not curable |

The load at stake is what is unsupplied, what the assumed trips would cut off, and the risk. This module reads
only a result, so the daemon can apply it again as time passes.
"""

from collections.abc import Iterable, Iterator
from itertools import groupby, islice
from typing import Literal, NamedTuple, TypeVar, get_args

from gridrisk_engine.results.common import Level, Named, Overload, enumerated, full_name
from gridrisk_engine.results.present import AssumedTrip, NotCurable, PresentState, VoltageViolation
from gridrisk_engine.results.security import ContingencyResult
from gridrisk_engine.settings import Alarm

LEVELS: tuple[Level, ...] = get_args(Level)
ALARM_VOLTAGE_PU = 0.05
"""A voltage that is this far outside its band is an alarm."""
VOLTAGE_ALLOWED_MIN = 15.0
"""The time allowed for a voltage that is less far outside. A plan that takes as long is in time."""
LOADING_HYSTERESIS = 0.02
VOLTAGE_HYSTERESIS_PU = 0.005
"""A live level falls only once the value is this far back within its limit."""
LEAST_LOSS_MW = 1e-3
"""A smaller loss of load is rounding."""

# Background outages alone put about 0.01% of a meshed grid's demand at risk, and 0.1% of a radial one's. On a
# large grid, so large a share would be a major blackout, so the thresholds have a ceiling.
_WARNING_SHARE = 0.0025
_ALARM_SHARE = 0.01
_MOST_FOR_WARNING_MW = 50.0
_MOST_FOR_ALARM_MW = 200.0
_MOST_OF_A_KIND = 3
_TOLERANCE = 1e-6

_Violation = TypeVar("_Violation", Overload, VoltageViolation)
Kind = Literal["no solution", "overload", "trip", "voltage", "unsupplied", "contingency", "risk"]
_KINDS: tuple[Kind, ...] = get_args(Kind)
_MORE: dict[Kind, str] = {
    "overload": "Further overloads",
    "trip": "Further trips",
    "voltage": "Further voltages outside their bands",
    "contingency": "Further contingencies that are not curable",
}


class Reason(NamedTuple):
    """One cause of a level above normal."""

    level: Level
    kind: Kind
    text: str
    element: Named | None = None


def thresholds_mw(alarm: Alarm, demand_mw: float) -> tuple[float, float]:
    """Return the load at stake from which the level is a warning, and an alarm."""
    demand_mw = max(demand_mw, 1.0)
    alarm_mw = alarm.alarm_mw or max(min(_ALARM_SHARE * demand_mw, _MOST_FOR_ALARM_MW), alarm.warning_mw or 0)
    return alarm.warning_mw or min(_WARNING_SHARE * demand_mw, _MOST_FOR_WARNING_MW, alarm_mw), alarm_mw


def level_and_sentences(reasons: Iterable[Reason]) -> tuple[Level, tuple[str, ...]]:
    """Return the highest level of the reasons, and the sentences of the gravest few of each kind."""
    ranked = sorted(reasons, key=lambda each: (-LEVELS.index(each.level), _KINDS.index(each.kind)))
    sentences = []
    for (_, kind), alike in groupby(ranked, lambda each: (each.level, each.kind)):
        sentences += [each.text for each in islice(alike, _MOST_OF_A_KIND)]
        if others := list(alike):
            worst = others[0].element
            sentences.append(f"{_MORE[kind]}: {len(others)}, the worst of them at {worst and named(worst)}.")
    return (ranked[0].level if ranked else "normal"), tuple(sentences)


def violations(state: PresentState) -> Iterator[Reason]:
    """Yield the reasons that the present state gives, whatever the risk."""
    if state.has_solution is False:
        place = f" near {named(state.collapse_near)}" if state.collapse_near else ""
        yield Reason(
            "alarm", "no solution", f"The AC power flow has no solution: the voltage collapses{place}."
        )
    yield from (_overload(each) for each in state.overloads if not each.accepted)
    overloaded = {each.element for each in state.overloads if not each.accepted}
    for trip in state.assumed_trips:
        if trip.step == 1 and not trip.scheme and trip.element not in overloaded:
            yield Reason("alarm", "trip", f"Relays should open {named(trip)}, at {trip.loading:.0%}.", trip)
    for scheme in dict.fromkeys(each.scheme for each in state.assumed_trips if each.scheme):
        text = f"The scheme {scheme} should {scheme_orders(state.assumed_trips, scheme)}."
        yield Reason("warning", "trip", text, Named(element=f"scheme:{scheme}", label=f"scheme:{scheme}"))
    yield from (_voltage(each) for each in state.voltages if not each.accepted)
    if unsupplied_mw := to_restore_mw(state):
        largest = state.unsupplied_loads[0]
        text = f"{megawatts(unsupplied_mw)} of load has no supply, the largest part at {named(largest)}."
        yield Reason("warning", "unsupplied", text)
    for each in state.not_curable or ():
        outage = Named(element=each.name, label=each.label)
        text = f"The loss of {named(outage)} would {each.consequence}, and no plan could act in time."
        yield Reason("warning", "contingency", text, outage)


def scheme_orders(trips: Iterable[AssumedTrip], scheme: str) -> str:
    """Return what a protection scheme does, such as "open A-B (branch:1) and shed 20 MW of C (load:3)"."""
    orders = [
        f"{each.action} {named(each)}"
        if each.action in ("open", "trip")
        else f"{each.action} {megawatts(each.cut_mw)} of {named(each)}"
        for each in trips
        if each.scheme == scheme
    ]
    if len(orders) > _MOST_OF_A_KIND + 1:
        orders[_MOST_OF_A_KIND:] = [f"act on {len(orders) - _MOST_OF_A_KIND} more elements"]
    return enumerated(orders)


def accepted_last(listed: Iterable[_Violation]) -> tuple[_Violation, ...]:
    """Return violations in their order, but so that accepted ones crowd no other out of a short list."""
    return tuple(sorted(listed, key=lambda each: each.accepted))


def allowed_min(
    has_solution: bool, overloads: Iterable[Overload], voltages: Iterable[VoltageViolation]
) -> float | None:
    """Return the time within which these violations must be cleared, or None if there are none."""
    minutes = [each.allowed_min for each in overloads if each.allowed_min is not None]
    minutes += [0.0 if _is_far(each) else VOLTAGE_ALLOWED_MIN for each in voltages if not each.accepted]
    return min(minutes, default=None) if has_solution else 0.0


def level_after(
    allowed: float | None, overloads: Iterable[Overload], loss_mw: float, alarm_mw: float
) -> Level:
    """Return the level of the state after a contingency, from its time allowed, its flows and its loss."""
    if allowed == 0 or loss_mw >= alarm_mw or any(map(is_above_short_term_limit, overloads)):
        return "alarm"
    return "warning" if allowed or loss_mw > LEAST_LOSS_MW else "normal"


def not_curable(contingencies: Iterable[ContingencyResult]) -> tuple[NotCurable, ...]:
    """Return those that raise the level, for `PresentState.not_curable`."""
    return tuple(
        NotCurable(name=each.name, label=each.label, consequence=consequence(each))
        for each in contingencies
        if each.needs_prevention
    )


def consequence(contingency: ContingencyResult) -> str:
    """Return the worst that a contingency would do, as the end of a sentence that begins "It would"."""
    if not (schemes := contingency.schemes):
        return _worst_effect(contingency)
    setting_off = f"set off the scheme{'s' * (len(schemes) > 1)} {', '.join(schemes)}"
    is_harmless = contingency.allowed_min is None and not contingency.loss_mw
    return setting_off if is_harmless else f"{setting_off}, and {_worst_effect(contingency)}"


def _worst_effect(contingency: ContingencyResult) -> str:
    if contingency.has_solution is False:
        place = contingency.collapse_near
        return f"collapse the voltage near {named(place)}" if place else "collapse the voltage"
    overload = min(contingency.overloads, key=lambda each: each.allowed_min or 0, default=None)
    voltage = next(iter(contingency.voltages), None)
    if voltage and (not overload or (_is_far(voltage) and overload.allowed_min)):
        violation = f"take {named(voltage)} to {voltage.voltage_pu:.3f} p.u."
    elif overload:
        violation = f"load {named(overload)} to {overload.loading:.0%}"
    else:
        return f"cut off {megawatts(contingency.loss_mw)} of load"
    if contingency.loss_mw - contingency.radial_loss_mw > LEAST_LOSS_MW:
        return f"cut off {megawatts(contingency.loss_mw)} of load, and {violation}"
    return violation


def to_restore_mw(state: PresentState) -> float:
    """Return the unsupplied load that is not accepted."""
    return state.unsupplied_mw - state.accepted_unsupplied_mw


def lost_mw(state: PresentState, immediate_mw: float) -> float:
    """Return the load at stake, but for the risk."""
    return max(to_restore_mw(state) + state.assumed_loss_mw, immediate_mw - state.accepted_unsupplied_mw)


def level_of_stake(at_stake_mw: float, thresholds: tuple[float, float]) -> Level:
    """Return the level that so much unsupplied load plus risk calls for."""
    return LEVELS[sum(at_stake_mw >= threshold_mw for threshold_mw in thresholds)]


def stake_reasons(
    level: Level, lost_now_mw: float, risk_mw: float, thresholds: tuple[float, float], riskiest: Named | None
) -> list[Reason]:
    """Return the reason for a level that the load at stake raises. `riskiest` is the worst next outage."""
    if level == "normal":
        return []
    threshold_mw = thresholds[LEVELS.index(level) - 1]
    subject = "The load lost plus the risk is" if lost_now_mw else "The risk is"
    relation = "above" if lost_now_mw + risk_mw >= threshold_mw else "not yet clear of"
    text = f"{subject} {megawatts(lost_now_mw + risk_mw)}, {relation} the {level} threshold of "
    text += megawatts(threshold_mw)
    if riskiest and risk_mw > lost_now_mw:
        text += f", and the riskiest next outage is {named(riskiest)}"
    return [Reason(level, "risk", f"{text}.")]


def named(element: Named) -> str:
    """Return an element's label with its name, such as "215-216 (branch:65)"."""
    return full_name(element.element, element.label)


def megawatts(power_mw: float) -> str:
    """Return a power to three digits, or in whole MW if it is larger."""
    return f"{power_mw:,.0f} MW" if power_mw >= 100 else f"{float(f'{power_mw:.3g}'):g} MW"


def is_above_short_term_limit(overload: Overload) -> bool:
    """Say whether an overload is an alarm from its first moment."""
    return not overload.accepted and overload.loading > overload.short_term_loading + _TOLERANCE


def _overload(overload: Overload) -> Reason:
    text = f"{named(overload)} is loaded to {overload.loading:.1%}"
    assumed = "" if overload.limits_from == "stated" else "assumed "
    is_above = is_above_short_term_limit(overload)
    if is_above:
        text += f", above its {assumed}short-term limit of {overload.short_term_loading:.0%}"
    if overload.allowed_min:
        text += f", for up to {overload.allowed_min:.4g} min"
        text += ", which is an assumed time" if assumed and not is_above else ""
    elif not is_above:
        minutes = max((each.minutes for each in overload.limits if each.left_min == 0), default=0)
        text += f", and has used up the {assumed}{minutes:g} min that it may be overloaded for"
    return Reason(
        "alarm" if is_above or not overload.allowed_min else "warning", "overload", f"{text}.", overload
    )


def _is_far(voltage: VoltageViolation) -> bool:
    return abs(voltage.voltage_pu - voltage.limit_pu) >= ALARM_VOLTAGE_PU


def _voltage(voltage: VoltageViolation) -> Reason:
    side = "below" if voltage.voltage_pu < voltage.limit_pu else "above"
    text = (
        f"{named(voltage)} is at {voltage.voltage_pu:.3f} p.u., {side} its limit of {voltage.limit_pu:.3g}."
    )
    return Reason("alarm" if _is_far(voltage) else "warning", "voltage", text, voltage)
