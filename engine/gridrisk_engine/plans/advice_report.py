"""All that the stages have found, read out as advice."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from gridrisk_engine.advice.irm import Irm
from gridrisk_engine.advice.trials import Trial, front, over_ceiling_mw
from gridrisk_engine.cascade.intervals import REDISPATCH
from gridrisk_engine.errors import GridriskError
from gridrisk_engine.explain.breakdown import breakdown
from gridrisk_engine.explain.overloads import flow_source
from gridrisk_engine.explain.present import present_state_of, with_level
from gridrisk_engine.explain.remainder import attribute_risk
from gridrisk_engine.explain.report import warnings
from gridrisk_engine.explain.risk_parts import risk_parts
from gridrisk_engine.model.rate_source import rate_source
from gridrisk_engine.plans.planner import Planner
from gridrisk_engine.plans.preventive.planner import PreventivePlanner
from gridrisk_engine.plans.suggestion import PlanWithoutSwitching, confirmed_plan
from gridrisk_engine.plans.switching import Switching
from gridrisk_engine.results.advice import Advice, Benefit, Round, Suggestion, with_plans
from gridrisk_engine.results.common import Interval
from gridrisk_engine.search.graph.evaluation import MONEY, MW, GraphEvaluation

_INCOMPLETE = " This advice is incomplete, because a part of the work failed."


def advice(
    planner: Planner, preventive: PreventivePlanner, irm: Irm, outages: tuple[str, ...], elapsed_s: float
) -> Advice:
    """Return the advice as it stands: the plans that are listed, and those that IRM has found."""
    model = planner.situation.model
    search = irm.baseline
    without_switching = partial(PlanWithoutSwitching, Switching(planner.situation))
    baseline = without_switching(irm.assessor.trial(search))
    tried = [trial for trial, _ in irm.rounds]
    if confirmed := confirmed_plan(planner.situation, irm):
        suggested = confirmed.suggestion(baseline, search.evaluation)
        tried = [*(trial for trial in tried if trial.target_mw is not confirmed.target_mw), confirmed.trial]
    else:
        nothing = replace(baseline.outcome(), control_cost=0.0)
        suggested = Suggestion(**vars(nothing), actions=(), ramp_min=0.0, relieves=(), averts=())
    chosen = confirmed.trial if confirmed else None
    plans = preventive.joined_to(planner.plans())
    out_of_reach_mw = _out_of_reach_mw(search.evaluation)
    risk_mw = float(baseline.trial.risk.value[MW])
    attribution = attribute_risk(search, risk_mw)
    riskiest = breakdown(attribution).riskiest_next_outage()
    present = replace(present_state_of(search), not_curable=preventive.not_curable)
    present = with_level(present, model, search.immediate.loss_mw, risk_mw, riskiest)
    summary = _summary(
        irm,
        planner,
        baseline.trial,
        chosen,
        out_of_reach_mw,
        has_plans=bool(plans),
        is_insecure=bool(preventive.not_curable),
    )
    result = Advice(
        **vars(present),
        profile=model.settings.profile,
        flow_source=flow_source(model),
        rate_source=rate_source(model.grid, model.settings),
        initial_outages=outages,
        summary=" ".join([*present.unplanned_actions, *preventive.what_is_left(), *summary]),
        baseline=baseline.outcome(),
        risk_parts=risk_parts(attribution, search.events),
        suggested=suggested,
        benefit=Benefit(
            total_cost=_saving(chosen, baseline.trial, MONEY), loss_mw=_saving(chosen, baseline.trial, MW)
        ),
        out_of_reach_mw=out_of_reach_mw,
        front=tuple(without_switching(trial).option(baseline) for trial in front(tried)),
        rounds=tuple(
            Round(**vars(without_switching(trial).outcome()), accepted=accepted)
            for trial, accepted in irm.rounds
        ),
        converged=irm.settled,
        prepared=irm.from_start,
        elapsed_s=elapsed_s,
        warnings=warnings(search),
    )
    return with_plans(result, plans)


def with_failures(result: Advice, failures: Mapping[str, Exception]) -> Advice:
    """Return the advice, marked as incomplete if any stage has failed. `failures` are by the stage's name."""
    if not failures:
        return result
    return replace(
        result,
        summary=result.summary.removesuffix(_INCOMPLETE) + _INCOMPLETE,
        converged=False,
        warnings=tuple(dict.fromkeys([*map(failure_text, failures, failures.values()), *result.warnings])),
    )


def failure_text(stage: str, error: Exception) -> str:
    """Return the warning for a stage that has failed."""
    cause = str(error) if isinstance(error, GridriskError) else repr(error)
    return f"the advice is incomplete, because {stage} failed: {cause}"


def _out_of_reach_mw(baseline: GraphEvaluation) -> float:
    """Return the explored risk that falls before any command acts, with the event of that last level."""
    not_by_commands_mw = baseline.expected(np.delete(baseline.edges.causes_mw, REDISPATCH, 1)).sum(axis=1)
    levels = min(baseline.model.delay, baseline.levels)
    return float((baseline.reach_probability[:levels] @ not_by_commands_mw).sum())


def _saving(chosen: Trial | None, baseline: Trial, measure: int) -> Interval:
    low, estimate, high = chosen.saving(baseline, measure) if chosen else (0.0, 0.0, 0.0)
    return Interval(estimate=estimate, ci95=(low, high))


def _summary(
    irm: Irm,
    planner: Planner,
    baseline: Trial,
    chosen: Trial | None,
    out_of_reach_mw: float,
    has_plans: bool,
    is_insecure: bool,
) -> Iterator[str]:
    settings = irm.assessor.model.settings
    risk_mw = float(baseline.risk.value[MW])
    if planner.is_violated and not has_plans:
        yield planner.why_none()
    if chosen:
        yield (
            f"The suggestion takes the risk from {risk_mw:.4g} MW to {chosen.risk.value[MW]:.4g} MW, "
            f"and the total cost from {baseline.total:,.0f} to {chosen.total:,.0f}."
        )
    elif planner.is_overloaded and irm.settled and not (irm.rounds or irm.is_check):
        yield "No re-dispatch within the limits set for advice brings every branch within its rating."
    elif not (has_plans or planner.is_violated or is_insecure):
        search = "no re-dispatch lowers" if irm.settled else "no re-dispatch was found in time that lowers"
        yield f"There is no plan, since no limit is violated and {search} the risk by more than it costs."
    if over_ceiling_mw(chosen or baseline, settings.advice):
        yield f"The ceiling on risk, {settings.advice.max_risk_mw:g} MW, is not met."
    if out_of_reach_mw > risk_mw / 2:
        yield (
            f"The delay of {settings.redispatch.delay_min:g} min leaves {out_of_reach_mw / risk_mw:.0%} "
            "of the risk out of reach."
        )
