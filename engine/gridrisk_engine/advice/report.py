"""The IRM loop, read out as advice."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

from gridrisk_engine.advice import reasons
from gridrisk_engine.advice.irm import Irm
from gridrisk_engine.advice.trials import Trial, front, over_ceiling_mw
from gridrisk_engine.errors import GridriskError
from gridrisk_engine.explain.breakdown import breakdown
from gridrisk_engine.explain.overloads import flow_source
from gridrisk_engine.explain.present import present_state, with_level
from gridrisk_engine.explain.remainder import attribute_risk
from gridrisk_engine.explain.report import warnings
from gridrisk_engine.explain.risk_parts import risk_parts
from gridrisk_engine.model.rate_source import rate_source
from gridrisk_engine.results.advice import Advice, Benefit, Option, Outcome, Round, Suggestion, with_plans
from gridrisk_engine.results.common import Interval
from gridrisk_engine.results.plans import Plan
from gridrisk_engine.search.graph.evaluation import MONEY, MW

_INCOMPLETE = " This advice is incomplete, because a part of the work failed."


def advice(irm: Irm, plans: tuple[Plan, ...], outages: tuple[str, ...], elapsed_s: float) -> Advice:
    """Return the advice with these plans, and with IRM's baseline, confirmed suggestion and front."""
    assessor = irm.assessor
    evaluation = irm.baseline.evaluation
    baseline = assessor.trial(irm.baseline)
    chosen = assessor.trial(irm.confirmed) if irm.confirmed else None
    if chosen:
        suggested = Suggestion(
            **vars(_option(irm, chosen)),
            relieves=reasons.relieved(assessor, chosen.target_mw),
            averts=reasons.averted(assessor, evaluation, chosen.target_mw),
        )
    else:
        nothing = _outcome(baseline._replace(control_cost=0.0))
        suggested = Suggestion(**vars(nothing), actions=(), ramp_min=0.0, relieves=(), averts=())
    tried = [trial for trial, _ in irm.rounds if not chosen or trial.target_mw is not chosen.target_mw]
    if chosen:
        tried.append(chosen)
    out_of_reach_mw = reasons.out_of_reach_mw(evaluation)
    risk_mw = float(baseline.risk.value[MW])
    attribution = attribute_risk(irm.baseline, risk_mw)
    present = with_level(
        present_state(irm.baseline.simulator, irm.baseline.events),
        assessor.model,
        float(baseline.immediate[MW]),
        risk_mw,
        breakdown(attribution).riskiest_next_outage(),
    )
    summary = _summary(irm, baseline, chosen, out_of_reach_mw, has_plans=bool(plans))
    result = Advice(
        **vars(present),
        profile=assessor.model.settings.profile,
        flow_source=flow_source(assessor.model),
        rate_source=rate_source(assessor.model.grid, assessor.model.settings),
        initial_outages=outages,
        summary=" ".join([*present.unplanned_actions, *summary]),
        baseline=_outcome(baseline),
        risk_parts=risk_parts(attribution, irm.baseline.events),
        suggested=suggested,
        benefit=Benefit(total_cost=_saving(chosen, baseline, MONEY), loss_mw=_saving(chosen, baseline, MW)),
        out_of_reach_mw=out_of_reach_mw,
        front=tuple(_option(irm, trial) for trial in front(tried)),
        rounds=tuple(Round(**vars(_outcome(trial)), accepted=accepted) for trial, accepted in irm.rounds),
        converged=irm.settled,
        prepared=irm.from_start,
        elapsed_s=elapsed_s,
        warnings=warnings(irm.baseline),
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


def _outcome(trial: Trial) -> Outcome:
    risk = trial.risk
    immediate_cost = float(trial.immediate[MONEY])
    return Outcome(
        immediate_mw=float(trial.immediate[MW]),
        risk_mw=float(risk.value[MW]),
        risk_mw_ci95=(float(risk.low[MW]), float(risk.high[MW])),
        total_cost=trial.total,
        total_cost_ci95=(immediate_cost + float(risk.low[MONEY]), immediate_cost + float(risk.high[MONEY])),
        control_cost=trial.control_cost,
    )


def _option(irm: Irm, trial: Trial) -> Option:
    actions = irm.practical.set_points.actions(trial.target_mw, irm.assessor.usual_mw)
    return Option(
        **vars(_outcome(trial)), actions=actions, ramp_min=reasons.ramp_min(irm.assessor, trial.target_mw)
    )


def _saving(chosen: Trial | None, baseline: Trial, measure: int) -> Interval:
    low, estimate, high = chosen.saving(baseline, measure) if chosen else (0.0, 0.0, 0.0)
    return Interval(estimate=estimate, ci95=(low, high))


def _summary(
    irm: Irm, baseline: Trial, chosen: Trial | None, out_of_reach_mw: float, has_plans: bool
) -> Iterator[str]:
    settings = irm.assessor.model.settings
    risk_mw = float(baseline.risk.value[MW])
    if chosen:
        yield (
            f"The suggestion takes the risk from {risk_mw:.4g} MW to {chosen.risk.value[MW]:.4g} MW, "
            f"and the total cost from {baseline.total:,.0f} to {chosen.total:,.0f}."
        )
    elif irm.settled and not (irm.rounds or irm.is_check):
        yield "No re-dispatch within the limits set for advice brings every branch within its rating."
    elif not has_plans:
        yield (
            "Nothing beats the baseline by more than the noise."
            if irm.settled
            else "Nothing was confirmed in time."
        )
    if not (chosen or has_plans) and baseline.control_cost:
        yield "The present overloads still need their usual relief, which the baseline includes."
    if over_ceiling_mw(chosen or baseline, settings.advice):
        yield f"The ceiling on risk, {settings.advice.max_risk_mw:g} MW, is not met."
    if out_of_reach_mw > risk_mw / 2:
        yield (
            f"The delay of {settings.redispatch.delay_min:g} min leaves {out_of_reach_mw / risk_mw:.0%} "
            "of the risk out of reach."
        )
