"""What the risk is made of, and the assumptions of the model that cause a large part of it."""

from collections.abc import Iterator, Sequence

import numpy as np

from gridrisk_engine.explain.breakdown import risk_by_cause
from gridrisk_engine.explain.frames import event_as_change
from gridrisk_engine.explain.present import thresholds_of
from gridrisk_engine.explain.remainder import RiskAttribution
from gridrisk_engine.level import megawatts
from gridrisk_engine.model.operating_point import OperatingPoint
from gridrisk_engine.model.system import EPS, SystemModel
from gridrisk_engine.results.present import RiskParts
from gridrisk_engine.search.graph.evaluation import GraphEvaluation

# An assumption is named if it causes this share of the risk, and of the warning threshold.
_SHARE_TO_NAME = 0.2
# The part that the reserve causes is found on this many of the riskiest outages.
_MOST_OUTAGES = 12


def risk_parts(attribution: RiskAttribution, events: Sequence[int]) -> RiskParts:
    """Return the uncontrolled loss and the controlled shedding apart. `events` are the initial outages."""
    causes = risk_by_cause(attribution)
    uncontrolled_mw = causes.islanding + causes.relays + causes.voltage
    risk_mw = uncontrolled_mw + causes.redispatch + attribution.unattributed_mw
    model = attribution.evaluation.model
    protection = model.settings.protection
    of_reserve_mw = causes.islanding * _share_for_lack_of_reserve(attribution.evaluation)
    lacks_reserve = (
        f"rests on the reserve: a unit picks up only {protection.reserve_fraction:.0%} of its maximum "
        "at once (protection.reserve_fraction)"
    )
    is_shed = (
        "is shedding by the model's own operator, who does not switch, and sheds what re-dispatch cannot "
        f"relieve to {model.settings.redispatch.target_loading:.0%} (redispatch.target_loading)"
    )
    is_tripped = (
        f"rests on relays that open any branch above its trip loading, {protection.trip_loading:.0%} "
        f"by default{', and on the protection schemes' * bool(model.grid.schemes)} (protection.trip_loading)"
    )
    by_assumption = {is_shed: causes.redispatch, is_tripped: causes.relays, lacks_reserve: of_reserve_mw}
    assumptions = [
        f"{megawatts(loss_mw)} of the risk {cause}."
        for cause, loss_mw in sorted(by_assumption.items(), key=lambda item: -item[1])
        if loss_mw > _SHARE_TO_NAME * max(risk_mw, thresholds_of(model)[0])
    ]
    at_once_mw = _loss_for_lack_of_reserve(model, model.given_point, events)
    if at_once_mw > EPS:
        assumptions.insert(0, f"{megawatts(at_once_mw)} of the load lost at once {lacks_reserve}.")
    return RiskParts(
        uncontrolled_mw=uncontrolled_mw,
        shedding_mw=causes.redispatch,
        unattributed_mw=attribution.unattributed_mw,
        assumptions=tuple(assumptions),
    )


def _share_for_lack_of_reserve(evaluation: GraphEvaluation) -> float:
    """Return the share of the load lost in balancing that units would have saved by rising to Pmax."""
    total_mw = of_reserve_mw = 0.0
    for edge, visits in _riskiest_balancing(evaluation):
        edges = evaluation.edges
        state = evaluation.graph.states[edges.source[edge]]
        members = event_as_change(evaluation.model, state, int(edges.event[edge]))[1]
        total_mw += visits * edges.causes_mw[edge, 0]
        of_reserve_mw += visits * _loss_for_lack_of_reserve(evaluation.model, state.point, members)
    return min(of_reserve_mw / total_mw, 1.0) if total_mw else 0.0


def _riskiest_balancing(evaluation: GraphEvaluation) -> Iterator[tuple[int, float]]:
    """Yield the edges that are expected to lose most in balancing, each with its expected visits."""
    visits = evaluation.edge_visits
    risk_mw = visits * evaluation.edges.causes_mw[:, 0]
    losing = np.flatnonzero(risk_mw)
    for edge in losing[np.argsort(-risk_mw[losing], kind="stable")[:_MOST_OUTAGES]].tolist():
        yield edge, float(visits[edge])


def _loss_for_lack_of_reserve(model: SystemModel, point: OperatingPoint, elements: Sequence[int]) -> float:
    point = point.with_outages(elements, model.branch_count)
    model = model.at(point)
    balanced_mw = model.balanced(point.power_mw, model.topology(point), point.units_out)
    return model.demand_mw(model.balanced_with_any_reserve(point)) - model.demand_mw(balanced_mw)
