"""What stands in the way, in a sentence, where a plan leaves a violation or is too slow."""

import numpy as np

from gridrisk_engine.arrays import Bools
from gridrisk_engine.cascade.redispatch import target_range
from gridrisk_engine.level import named
from gridrisk_engine.network.elements import Element
from gridrisk_engine.plans.candidates import Candidate
from gridrisk_engine.plans.moves import allowed_moves
from gridrisk_engine.plans.relief import OverloadRelief
from gridrisk_engine.plans.situation import Situation
from gridrisk_engine.results.common import Overload
from gridrisk_engine.results.present import VoltageViolation
from gridrisk_engine.settings import ActionKind

_LEAST_EFFECT = 0.1
"""A unit or a load relieves a branch if so much of its move comes off the flow."""
_LEAST_RELIEF_MW = 0.1
_MOST_NAMED = 3


def obstacle(candidate: Candidate) -> str:
    """Return the sentence, or the empty string if it clears everything in time or has not been checked."""
    relief, left = candidate.relief, candidate.left
    situation = relief.switching.situation
    if candidate.ac.status == "pending" and not left.overloads:
        return ""
    if left.collapses:
        return (
            f"No allowed action was found that gives the power flow a solution{_forbidden_kinds(situation)}."
        )
    if left.overloads:
        return _of_overload(relief, left.overloads[0])
    if left.voltages:
        worst = left.voltages[0]
        verb = "raise" if worst.voltage_pu < worst.limit_pu else "lower"
        if fixed_mvar := _fixed_shunt_mvar(situation, worst):
            device = "reactor" if fixed_mvar < 0 else "capacitor"
            return (
                f"A {device} of {abs(fixed_mvar):,.0f} Mvar is at {named(worst)}. "
                "The grid's file does not say that it can be switched, so no plan switches it out."
            )
        if len(left.voltages) > 1 and len(relief.switching.adjustments) > _MOST_NAMED:
            return "The voltages that stay outside their bands need more actions than one plan holds."
        return (
            f"No set-point, tap or shunt was found with the range to {verb} {named(worst)} enough"
            f"{_forbidden_kinds(situation)}."
        )
    if situation.allowed_min is None or relief.takes_min <= situation.allowed_min:
        return ""
    if situation.allowed_min == 0:
        return "The violation allows no time, so act at once."
    cause = (
        "no plan begins sooner than " if situation.lead_min > situation.allowed_min else "its units ramp for "
    )
    minutes = (
        situation.lead_min
        if situation.lead_min > situation.allowed_min
        else relief.takes_min - situation.lead_min
    )
    return f"It takes longer than the {situation.allowed_min:.3g} min allowed: {cause}{minutes:.3g} min."


def _fixed_shunt_mvar(situation: Situation, voltage: VoltageViolation) -> float:
    """Return the Mvar of a bus's fixed shunt, if it drives the voltage further out. Otherwise 0."""
    ac = situation.grid.ac
    bus = situation.names.by_id("bus", voltage.element.removeprefix("bus:"))
    if ac is None or bus is None or any(shunt.bus == bus.row for shunt in ac.switched_shunts):
        return 0.0
    fixed_mvar = float(ac.shunt_mva[bus.row].imag)
    return fixed_mvar if fixed_mvar * (voltage.voltage_pu - voltage.limit_pu) > 0 else 0.0


def _forbidden_kinds(situation: Situation) -> str:
    settings = situation.model.settings
    useful: tuple[ActionKind, ...] = "voltage", "tap", "shunt", "redispatch", "shed"
    kinds = [
        kind
        for kind in useful
        if not situation.allows(kind) or (kind == "shed" and not settings.advice.allow_shedding)
    ]
    return f", and the settings forbid actions of the kind {', '.join(kinds)}" if kinds else ""


def _of_overload(relief: OverloadRelief, overload: Overload) -> str:
    switching, point = relief.switching, relief.point
    situation = switching.situation
    model = switching.model.at(point)
    name = named(overload)
    element = situation.names.by_id("branch", overload.element.removeprefix("branch:"))
    if element is None:
        return f"No allowed move relieves {name} further."
    branch = element.row
    reactive_loading = abs(model.reactive_flows(point)[branch]) / model.rating_mw[branch]
    if reactive_loading > 1:
        return f"Reactive flow alone loads {name} to {reactive_loading:.0%}, and no control removes it."

    # The other side of a move is taken by all the running units.
    topology = model.topology(point)
    is_in_island = topology.island[model.bus] == topology.island[model.grid.branches.from_bus[branch]]
    effect = np.sign(overload.flow_mw) * topology.ptdf_row(model.bus, branch)
    output_mw = np.maximum(point.power_mw, 0) * is_in_island
    effect = (effect - effect @ output_mw / max(output_mw.sum(), 1.0)) * is_in_island
    low_mw, high_mw = target_range(model, point) - point.power_mw
    relief_mw = -effect * np.where(effect > 0, low_mw, high_mw) * (np.abs(effect) >= _LEAST_EFFECT)

    def spoken(is_named: Bools) -> str:
        entries = [each for each in np.argsort(-relief_mw).tolist() if is_named[each]]
        elements: list[Element] = [model.element_of_entry(each) for each in entries[:_MOST_NAMED]]
        more = f" and {len(entries) - _MOST_NAMED} more" if len(entries) > _MOST_NAMED else ""
        return ", ".join(map(situation.spoken, elements)) + more

    helps = relief_mw > _LEAST_RELIEF_MW
    if (helps & situation.is_fixed).any():
        held = spoken(helps & situation.is_fixed)
        return f"The settings or the table of actions hold what would relieve {name}: {held}."
    allowed = allowed_moves(switching)
    is_free = helps & (
        np.where(effect > 0, relief.move_mw - allowed.low_mw, allowed.high_mw - relief.move_mw)
        >= allowed.least_mw
    )
    if is_free.any():
        cause = "would overload another branch, or cannot be balanced"
        return f"To relieve {name} further by {spoken(is_free)} {cause}."
    return f"The units and loads that relieve {name} are at the limits of their range or their ramp."
