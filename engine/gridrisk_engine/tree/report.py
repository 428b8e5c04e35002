"""A search, read out as an assessment."""

import numpy as np

from gridrisk_engine.cascade.given import cautions, input_imbalance_mw
from gridrisk_engine.cascade.model import Model
from gridrisk_engine.results import Assessment, Bounds, CascadePath, Loss, PathEvent, Risk
from gridrisk_engine.tree.estimate import Estimate
from gridrisk_engine.tree.paths import Cascade, riskiest
from gridrisk_engine.tree.search import Search
from gridrisk_engine.tree.survey import MONEY, MW, Survey

_PATHS = 10
_FAST_FAILURES = 0.5
_SHARE_THAT_MATTERS = 0.05


def assessment(search: Search, outages: tuple[str, ...], elapsed_s: float) -> Assessment:
    survey, estimate = search.survey, search.estimate()
    return Assessment(
        initial_outages=outages,
        immediate=Loss(loss_mw=search.immediate.loss_mw, cost=search.immediate.cost),
        risk=Risk(loss_mw=_bounds(estimate, MW), cost=_bounds(estimate, MONEY)),
        coverage=max(1 - survey.frontier, 0.0),
        converged=search.is_converged(estimate),
        exact=survey.frontier == 0,
        transitions=search.transitions,
        elapsed_s=elapsed_s,
        input_imbalance_mw=input_imbalance_mw(search.model),
        paths=tuple(_path(survey, cascade) for cascade in riskiest(survey, _PATHS)),
        warnings=warnings(survey),
    )


def warnings(survey: Survey) -> tuple[str, ...]:
    return (*cautions(survey.graph.model), *_fast_cascades(survey))


def _bounds(estimate: Estimate, kind: int) -> Bounds:
    lower, low, value, high, upper = (float(pair[kind]) for pair in estimate)
    return Bounds(lower=lower, estimate=value, ci95=(low, high), upper=upper)


def _path(survey: Survey, cascade: Cascade) -> CascadePath:
    model = survey.graph.model
    events = survey.edges.event[list(cascade.edges)].tolist()
    return CascadePath(
        events=tuple(_event(model, e, level) for level, e in enumerate(events, 1) if e != model.no_outage),
        until_min=len(events) * model.settings.time.interval_min,
        probability=cascade.probability,
        loss_mw=cascade.loss_mw,
    )


def _event(model: Model, event: int, level: int) -> PathEvent:
    element, at_min = model.element_of_event(event), level * model.settings.time.interval_min
    return PathEvent(at_min=at_min, element=model.grid.name(element), label=model.grid.label(element))


def _fast_cascades(survey: Survey) -> list[str]:
    edges = survey.edges
    slow = edges.probability * (np.array(survey.graph.expected_failures)[edges.source] < _FAST_FAILURES)
    slow_risk_mw = (survey.push(slow)[:-1].sum(axis=0)[edges.source] * slow * edges.outcome[:, MW]).sum()
    if slow_risk_mw >= (1 - _SHARE_THAT_MATTERS) * survey.lower[MW]:
        return []
    return [
        f"{1 - slow_risk_mw / survey.lower[MW]:.0%} of the explored risk passes through states in which "
        "several elements may fail within one interval. The model lets only one fail, which understates "
        "fast cascades: try a shorter time.interval_min"
    ]
