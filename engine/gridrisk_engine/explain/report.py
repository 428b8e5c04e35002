"""A search, read out as an assessment."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from weakref import WeakKeyDictionary

from gridrisk_engine.explain.breakdown import breakdown, sensitivities
from gridrisk_engine.explain.distribution import distribution
from gridrisk_engine.explain.overloads import flow_source, listed_overloads
from gridrisk_engine.explain.paths import LossPath, riskiest
from gridrisk_engine.explain.present import present_state_of, with_level
from gridrisk_engine.explain.remainder import attribute_risk
from gridrisk_engine.explain.risk_parts import risk_parts
from gridrisk_engine.explain.timeline import moments
from gridrisk_engine.level import named
from gridrisk_engine.model.base_case import cautions, input_imbalance_mw
from gridrisk_engine.model.present_flows import PresentFlows
from gridrisk_engine.model.rate_source import rate_source
from gridrisk_engine.model.system import SystemModel
from gridrisk_engine.network.elements import Element
from gridrisk_engine.results.assessment import (
    Assessment,
    Bounds,
    CascadePath,
    Loss,
    Milestone,
    Moment,
    PaperCriteria,
    PathEvent,
    Risk,
)
from gridrisk_engine.search.base import Search
from gridrisk_engine.search.baselines.paper import LEAST_COVERAGE, STABLE_GROWTH, PaperSearch
from gridrisk_engine.search.graph.evaluation import MONEY, MW, MWH, GraphEvaluation
from gridrisk_engine.search.graph.graph import Graph
from gridrisk_engine.search.sampling.estimate import Estimate

# An assessment lists this many cascades.
_PATHS = 10
# A state is fast if this many failures are expected in one interval. The papers allow only one.
_FAST_FAILURES = 0.5
# A warning is given if more than this share of the explored risk passes through fast states.
_FAST_SHARE_TO_WARN = 0.05
_MOST_ESTIMATES = 3
# By node and event, the changes that have been told. To tell them takes the flows of each, one at a time.
_MOMENTS: WeakKeyDictionary[Graph, dict[tuple[int, int], tuple[Moment, ...]]] = WeakKeyDictionary()


def assessment(
    search: Search, outages: tuple[str, ...] = (), elapsed_s: float = 0.0, history: Sequence[Milestone] = ()
) -> Assessment:
    """Return the result of a search as it stands: its risk, its riskiest cascades and their explanation.

    `outages` are the names of the initial outages, and `history` holds the earlier estimates.
    """
    evaluation = search.evaluation
    estimate = search.estimate()
    attribution = attribute_risk(search, float(estimate.value[MW]))
    now = Milestone(elapsed_s=elapsed_s, transitions=search.transitions, loss_mw=bounds(estimate, MW))
    parts = breakdown(attribution)
    present = with_level(
        present_state_of(search),
        search.model,
        search.immediate.loss_mw,
        now.loss_mw.estimate,
        parts.riskiest_next_outage(),
    )
    return Assessment(
        **vars(present),
        profile=search.model.settings.profile,
        flow_source=flow_source(search.model),
        rate_source=rate_source(search.model.grid, search.model.settings),
        initial_outages=outages,
        immediate=Loss(loss_mw=search.immediate.loss_mw, cost=search.immediate.cost),
        risk=risk_of(estimate),
        risk_parts=risk_parts(attribution, search.events),
        coverage=max(1 - evaluation.frontier, 0.0),
        converged=search.is_converged(estimate),
        exact=evaluation.frontier == 0,
        method=search.method,
        reused=search.reuse,
        carried_share=search.carried_share(),
        transitions=search.transitions,
        elapsed_s=elapsed_s,
        input_imbalance_mw=input_imbalance_mw(search.model),
        paths=tuple(paths(evaluation, riskiest(evaluation, _PATHS))),
        breakdown=parts,
        distribution=distribution(attribution),
        sensitivities=sensitivities(evaluation),
        paper_criteria=_paper_criteria(search),
        convergence=(*history, now),
        warnings=warnings(search),
    )


def warnings(search: Search) -> tuple[str, ...]:
    """Return sentences on where the grid's data or the model's assumptions make the result doubtful."""
    model = search.model
    of_collapse = _collapse_warnings(model, model.present_flows(search.events))
    held = (
        f"{model.grid.full_name(Element('branch', row))} is still in service although its relay should have "
        "opened it, so it is taken to have held"
        for row in model.grid.held_branches
    )
    return (*of_collapse, *held, *cautions(model), *_fast_cascade_warnings(search.evaluation))


def _collapse_warnings(model: SystemModel, flows: PresentFlows) -> Iterator[str]:
    if flows.has_solution is not False:
        return
    if model.has_ac_cascades:
        yield (
            "the present state has no AC solution: the immediate loss is what the model sheds until it has "
            "one, and the plans rest on linear estimates of the flows before that"
        )
    else:
        yield (
            "the present state has no AC solution: the risk and the plans rest on linear estimates of the "
            "flows, and leave out the load that a voltage collapse would lose"
        )
    loading = flows.loading * flows.is_collapsing[model.grid.branches.from_bus]
    if worst := listed_overloads(model, flows.flow_mw, loading)[:_MOST_ESTIMATES]:
        yield "those estimates overload " + ", ".join(
            f"{named(each)} to {each.loading:.0%}" for each in worst
        )


def risk_of(estimate: Estimate) -> Risk:
    """Return an estimate as the risk in all three measures."""
    return Risk(loss_mw=bounds(estimate, MW), cost=bounds(estimate, MONEY), energy_mwh=bounds(estimate, MWH))


def bounds(estimate: Estimate, measure: int) -> Bounds:
    """Return the estimate, interval and bounds in one measure: `MW`, `MONEY` or `MWH`."""
    return Bounds(
        lower=float(estimate.lower[measure]),
        estimate=float(estimate.value[measure]),
        ci95=(float(estimate.low[measure]), float(estimate.high[measure])),
        upper=float(estimate.upper[measure]),
    )


def paths(evaluation: GraphEvaluation, cascades: Sequence[LossPath]) -> Iterator[CascadePath]:
    """Yield each path through the graph as a result, with its named outages and its timeline."""
    model = evaluation.model
    edges = evaluation.edges
    graph = evaluation.graph
    interval_min = model.settings.time.interval_min

    told = _MOMENTS.setdefault(graph, {})

    def timeline_of(edge: int, at_min: float) -> Iterator[Moment]:
        node, event = key = int(edges.source[edge]), int(edges.event[edge])
        if key not in told:
            told[key] = tuple(moments(graph.simulator, graph.states[node], event, 0.0))
        return (replace(moment, at_min=at_min) for moment in told[key])

    for cascade in cascades:
        outages = []
        timeline: list[Moment] = []
        for level, edge in zip(cascade.levels, cascade.edges, strict=True):
            at_min = (level + 1) * interval_min
            event = int(edges.event[edge])
            if event != model.no_outage:
                outages.append(PathEvent(at_min=at_min, **model.describe_event(event)))
            timeline += timeline_of(edge, at_min)
        yield CascadePath(
            events=tuple(outages),
            until_min=(cascade.levels[-1] + 1) * interval_min,
            probability=cascade.probability,
            loss_mw=cascade.loss_mw,
            timeline=tuple(timeline),
        )


def _paper_criteria(search: Search) -> PaperCriteria:
    risk_mw = float(search.evaluation.lower[MW])
    frontier = search.evaluation.frontier
    return PaperCriteria(
        risk_stable=frontier == 0 or risk_mw - search.earlier_risk_mw() < STABLE_GROWTH * risk_mw,
        probability_covered=1 - frontier > LEAST_COVERAGE,
        attempts=search.attempts if isinstance(search, PaperSearch) else None,
        phi=search.phi if isinstance(search, PaperSearch) else None,
    )


def _fast_cascade_warnings(evaluation: GraphEvaluation) -> list[str]:
    if evaluation.model.is_continuous:
        return []
    edges = evaluation.edges
    is_slow = evaluation.graph.expected_failures < _FAST_FAILURES
    slow_probability = edges.probability * is_slow[edges.source]
    slow_visits = evaluation.propagate(slow_probability)[:-1].sum(axis=0)
    slow_risk_mw = (slow_visits[edges.source] * slow_probability * edges.outcome[:, MW]).sum()
    if slow_risk_mw >= (1 - _FAST_SHARE_TO_WARN) * evaluation.lower[MW]:
        return []
    return [
        f"{1 - slow_risk_mw / evaluation.lower[MW]:.0%} of the explored risk passes through states in which "
        "several elements may fail within one interval. The model lets only one fail, which understates "
        "fast cascades: try a shorter time.interval_min, or time.continuous = true"
    ]
