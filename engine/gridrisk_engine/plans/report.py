"""A candidate, read out as a plan: its actions in order, a summary for the telephone, and its notes."""

from collections.abc import Iterator, Sequence

import numpy as np

from gridrisk_engine.advice.set_points import SetPoints
from gridrisk_engine.level import consequence, named
from gridrisk_engine.model.system import EPS
from gridrisk_engine.network.elements import Element
from gridrisk_engine.plans.actions.branches import OpenBranch
from gridrisk_engine.plans.actions.powers import RedispatchUnit, ShedLoad
from gridrisk_engine.plans.actions.protocol import ControlAction
from gridrisk_engine.plans.candidates import Candidate
from gridrisk_engine.plans.obstacles import obstacle
from gridrisk_engine.plans.relief import OverloadRelief, exceeds_limits
from gridrisk_engine.plans.risk import PlanOutcome
from gridrisk_engine.plans.security import SecurityAfter
from gridrisk_engine.plans.situation import Situation, spoken_mw
from gridrisk_engine.results.common import full_name
from gridrisk_engine.results.plans import Plan, PlanRateRange

_MOST_MOVES_SPOKEN = 2
_MOST_TRIPS_SPOKEN = 6
_LEAST_SPOKEN_MW = 0.05
_NOTABLE_VOID_PROBABILITY = 0.05
_NOTABLE_RISE = 0.01


def plan_result(candidate: Candidate, outcome: PlanOutcome | None, void_probability: float) -> Plan:
    """Return a candidate as the plan that users receive. `outcome` is None while its risk is not known."""
    relief = candidate.relief
    situation = relief.switching.situation
    model = relief.switching.model
    trips = map(OpenBranch, situation.trips.branches)
    switching, adjustments = candidate.order, relief.switching.adjustments
    moves, sheds = _moves(candidate)
    left, security = candidate.left, candidate.security
    orders = _summary(relief, switching, moves, sheds)
    return Plan(
        summary=" ".join([*orders, *what_stays(candidate)]),
        actions=tuple(each.result(situation) for each in (*trips, *switching, *adjustments, *moves, *sheds)),
        risk_mw=outcome.risk_mw.estimate if outcome else None,
        risk_mw_ci95=outcome.risk_mw.ci95 if outcome else None,
        total_cost=outcome.total_cost.estimate if outcome else None,
        total_cost_ci95=outcome.total_cost.ci95 if outcome else None,
        benefit=outcome.benefit if outcome else None,
        confirmed=outcome.beats_baseline if outcome else None,
        void_probability=void_probability,
        control_cost=relief.control_cost,
        shed_mw=round(relief.shed_mw, 9) + 0.0,
        moved_mw=round(float(abs(relief.move_mw[: model.first_load]).sum()), 9),
        highest_loading=left.highest_loading,
        peak_loading=max(candidate.peak_loading, situation.trips.peak_loading),
        cleared_after_min=relief.takes_min if left.is_clear else None,
        allowed_min=situation.allowed_min,
        overloads=left.overloads,
        voltages=left.voltages,
        calls=len(situation.trips.branches) + len(switching) + len(adjustments) + relief.plants_called,
        exceeds_limits=exceeds_limits(relief),
        ac=candidate.ac,
        exposed_to=security.exposed_to if security else None,
        security=security.counts if security else None,
        notes=tuple(_notes(candidate, outcome, void_probability, len(moves) + len(sheds))),
        rate_range=candidate.rate_range,
    )


def _moves(candidate: Candidate) -> tuple[list[RedispatchUnit], list[ShedLoad]]:
    """Return the re-dispatch and the shedding, each in its safest order."""
    relief = candidate.relief
    model = relief.switching.model
    set_points = SetPoints(model, relief.switching.point)
    moves = []
    sheds = []
    for entry in candidate.move_order:
        action = set_points.action(entry, relief.point.power_mw)
        element = model.element_of_entry(entry)
        if element.kind == "load" and action.from_mw > 0:
            sheds.append(ShedLoad(element, action.to_mw, action.from_mw))
        else:
            moves.append(RedispatchUnit(element, action.to_mw, action.from_mw))
    return moves, sheds


def _summary(
    relief: OverloadRelief,
    switching: Sequence[ControlAction],
    moves: Sequence[RedispatchUnit],
    sheds: Sequence[ShedLoad],
) -> Iterator[str]:
    situation = relief.switching.situation
    orders = [_opening_of_trips(situation)] if situation.trips.branches else []
    orders += [action.instruction(situation) for action in switching]
    on_voltages = [action for action in relief.switching.adjustments if action.kind != "trip"]
    if len(on_voltages) > _MOST_MOVES_SPOKEN:
        orders.append(f"adjust {len(on_voltages)} voltage controls")
    elif on_voltages:
        orders.append(" and ".join(action.instruction(situation) for action in on_voltages))
    orders += [
        action.instruction(situation) for action in relief.switching.adjustments if action.kind == "trip"
    ]
    if len(moves) > _MOST_MOVES_SPOKEN:
        move_mw = (relief.move_mw * relief.is_ramped)[: situation.model.first_load]
        size_mw = max(-float(move_mw[move_mw < 0].sum()), float(move_mw[move_mw > 0].sum()))
        orders.append(f"re-dispatch {size_mw:,.0f} MW on {len(moves)} units")
    elif moves:
        orders.append(" and ".join(action.instruction(situation) for action in moves))
    if len(sheds) > 1:
        orders.append(f"shed {spoken_mw(relief.shed_mw)} at {len(sheds)} loads")
    elif sheds:
        orders.append(sheds[0].instruction(situation))
    sentence = ", then ".join(orders) or "no action that is allowed helps"
    yield f"{sentence[0].upper()}{sentence[1:].removesuffix('.')}."
    trips = situation.trips
    cut_off = {"load": trips.lost_load_mw, "generation": trips.lost_generation_mw}
    lost = [f"{spoken_mw(mw)} of {what}" for what, mw in cut_off.items() if mw >= _LEAST_SPOKEN_MW]
    if trips.schemes:
        names = [situation.grid.schemes[each.scheme].name for each in trips.schemes]
        subject = f"the scheme {names[0]} has" if len(names) == 1 else f"the schemes {', '.join(names)} have"
        yield f"That holds once {subject} acted" + (
            f", which cuts off {' and '.join(lost)}." if lost else "."
        )
    elif lost:
        verb = "cuts" if len(trips.branches) == 1 else "cut"
        yield f"The {_first_openings(situation)} {verb} off {' and '.join(lost)}."
    if orders and not sheds:
        yield "No further load is shed." if trips.lost_load_mw >= _LEAST_SPOKEN_MW else "No load is shed."


def what_stays(candidate: Candidate) -> Iterator[str]:
    """Yield sentences on the overloads and the voltages that a plan leaves."""
    staying = candidate.left.overloads
    if candidate.left.collapses:
        is_known = candidate.ac.status != "pending"
        yield "The power flow then has no solution." if is_known else "The voltage may still collapse."
    if staying:
        opening = "The" if staying[0].element.startswith("interface:") else "Branch"
        yield f"{opening} {named(staying[0])} stays at {staying[0].loading:.0%}."
    if len(staying) > 1:
        yield f"In all, {len(staying)} branches stay overloaded."
    if outside := candidate.outside:
        relief = candidate.relief
        worst = relief.switching.model.at(relief.point).grid.full_name(Element("bus", outside.worst))
        yield f"The voltage at {worst} is then {outside.worst_pu:.3f} p.u., outside its band."
        if outside.number > 1:
            yield f"In all, {outside.number} buses are outside their bands."


def _first_openings(situation: Situation) -> str:
    count = len(situation.trips.branches)
    return "first opening" if count == 1 else f"first {count} openings"


def _opening_of_trips(situation: Situation) -> str:
    branches = situation.trips.branches
    names = [situation.spoken(OpenBranch(branch).equipment) for branch in branches[:_MOST_TRIPS_SPOKEN]]
    if len(branches) == 1:
        return f"open {names[0]} if its relay has not"
    if len(branches) > _MOST_TRIPS_SPOKEN:
        names[-1] = f"{len(branches) - _MOST_TRIPS_SPOKEN + 1} more branches"
    return f"open {', '.join(names[:-1])} and {names[-1]} if their relays have not"


def _notes(
    candidate: Candidate, outcome: PlanOutcome | None, void_probability: float, moves: int
) -> Iterator[str]:
    relief = candidate.relief
    situation = relief.switching.situation
    settings = situation.model.settings
    if candidate.ac.findings:
        yield f"AC disagrees: {candidate.ac.findings[0].text}."
    if in_the_way := obstacle(candidate):
        yield in_the_way
    trips = situation.trips
    if trips.branches:
        yield f"The model's relays make its {_first_openings(situation)} at once, with or without this plan."
    is_only_trips = bool(trips.branches) and not candidate.action_count
    if outcome and not outcome.beats_baseline and not is_only_trips:
        if outcome.benefit.ci95[1] < 0:
            yield "Its total cost is higher than the baseline's."
        else:
            yield "It has not been shown to beat the baseline."
    yield from _accepted_notes(relief)
    if candidate.rate_range:
        yield _rate_range_note(candidate.rate_range)
    elif settings.uncertainty.enabled:
        yield "It has not been assessed across the failure rates' range yet, which takes more time."
    if moves > settings.advice.max_units:
        yield f"It has {moves} moves, which is more than the limit of {settings.advice.max_units}."
    most_cost = settings.advice.max_control_cost
    if most_cost is not None and relief.control_cost > most_cost:
        yield f"It costs {relief.control_cost:,.0f}, which is more than the limit of {most_cost:,.0f}."
    rises = [
        peak_loading
        for peak_loading, start in ((trips.peak_loading, trips.before), (candidate.peak_loading, trips.after))
        if peak_loading > max(situation.model.highest_loading(start), 1 + EPS) + _NOTABLE_RISE
    ]
    if rises:
        yield f"The highest loading first rises to {max(rises):.0%}, so carry it out without a pause."
    after_switching = relief.switching.model.highest_loading(relief.switching.point)
    if candidate.peak_loading_of_moves > max(after_switching, 1 + EPS) + _NOTABLE_RISE:
        peak = f"{candidate.peak_loading_of_moves:.0%}"
        yield f"One at a time, its moves would raise the highest loading to {peak}, so make them together."
    if situation.takeover_level >= situation.model.levels:
        yield "It would begin only at the end of the horizon or later, so the risk cannot show its worth."
    elif void_probability >= _NOTABLE_VOID_PROBABILITY:
        yield f"There is a {void_probability:.0%} chance that something else fails before it begins."
    yield from candidate.notes
    if candidate.security:
        yield from _security_notes(candidate.security)


def _accepted_notes(relief: OverloadRelief) -> Iterator[str]:
    model = relief.switching.model
    loading = model.loading_of_ratings(relief.point)
    accepted = np.flatnonzero((loading > 1 + EPS) & (model.loading(relief.point) <= 1 + EPS))
    if accepted.size:
        worst = int(accepted[loading[accepted].argmax()])
        name = relief.switching.situation.spoken(Element("branch", worst))
        up_to = model.accepted_loading[worst]
        yield f"Branch {name} is then at {loading[worst]:.0%}, which is accepted up to {up_to:.0%}."


def _rate_range_note(rate_range: PlanRateRange) -> str:
    if rate_range.verdict == "wins":
        others = (
            "and no other plan is shown to cost less"
            if rate_range.stays_cheapest
            else "but is not always the cheapest"
        )
        return f"It beats the baseline at both ends of the failure rates' range, {others}."
    if rate_range.verdict == "unclear":
        return "It has not been shown to beat the baseline across the failure rates' range."
    ends = {"the low end": rate_range.low, "the high end": rate_range.high}
    dearer = [name for name, end in ends.items() if end.benefit.ci95[1] < 0]
    place = f"at {' and '.join(dearer)} of" if dearer else "within"
    return f"It costs more than the baseline {place} the failure rates' range."


def left_out_note(first: Candidate, left_out: Sequence[Candidate]) -> str:
    """Return a sentence on the most secure plan that is not offered, if it is more secure than the first."""
    rivals = [
        each
        for each in left_out
        if each.soundness == first.soundness and each.not_curable < first.not_curable
    ]
    if not (rivals and first.security):
        return ""
    best = min(rivals, key=lambda each: each.not_curable)
    relief = best.relief
    price = (
        f"sheds {spoken_mw(relief.shed_mw)}"
        if relief.shed_mw > first.relief.shed_mw + EPS
        else (f"has {best.action_count} actions and takes {relief.takes_min:.0f} min")
    )
    left = f"only {best.not_curable:,.0f} not curable" if best.not_curable else "every contingency curable"
    return f"A plan that would leave {left} is not offered, since it {price}."


def _security_notes(security: SecurityAfter) -> Iterator[str]:
    """Yield the count of contingencies that are not curable, and the worst that a further outage does."""
    counts, exposures = security.counts, security.exposed_to
    if counts.before or counts.after:
        yield f"Contingencies not curable: {counts.before:,} now, and {counts.after:,} afterwards."
    if new := security.worst_new:
        yield f"Afterwards, the loss of {full_name(new.name, new.label)} would {consequence(new)}."
    elif worst := next((each for each in exposures if each.overloaded), None):
        assert worst.overloaded
        overload = f"{named(worst.overloaded)} to {worst.loading:.0%}"
        yield f"Afterwards, the loss of {named(worst)} would load {overload}."
    if worst := next((each for each in exposures if each.cut_off_mw), None):
        yield f"Afterwards, the loss of {named(worst)} would cut off {worst.cut_off_mw:,.0f} MW."
    if security.unchecked:
        total = security.checked + security.unchecked
        yield f"Only the {security.checked:,} most affected of {total:,} contingencies were checked in time."
