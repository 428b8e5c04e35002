"""The IRM loop, read out as advice."""

from dataclasses import asdict

import numpy as np

from gridrisk_engine.advice.irm import Irm, Trial
from gridrisk_engine.arrays import Floats
from gridrisk_engine.cascade.model import Model
from gridrisk_engine.explain.report import warnings
from gridrisk_engine.results import Action, Advice, Outcome, Round, Suggestion
from gridrisk_engine.tree.survey import MONEY, MW


def advice(irm: Irm, outages: tuple[str, ...], elapsed_s: float) -> Advice:
    model, baseline, chosen = irm.baseline_search.model, irm.baseline, irm.confirmed
    if chosen is None or chosen.target_mw is None:
        suggested = Suggestion(**asdict(_outcome(baseline._replace(control_cost=0.0))), actions=())
    else:
        actions = _actions(model, irm.present.power_mw, chosen.target_mw, irm.usual_mw)
        suggested = Suggestion(**asdict(_outcome(chosen)), actions=actions)
    return Advice(
        initial_outages=outages,
        summary=_summary(irm, _outcome(baseline), suggested),
        baseline=_outcome(baseline),
        suggested=suggested,
        rounds=tuple(Round(**asdict(_outcome(trial)), accepted=accepted) for trial, accepted in irm.rounds),
        converged=irm.settled,
        elapsed_s=elapsed_s,
        warnings=warnings(irm.baseline_search.survey),
    )


def _outcome(trial: Trial) -> Outcome:
    risk, immediate_cost = trial.risk, float(trial.immediate[MONEY])
    return Outcome(
        immediate_mw=float(trial.immediate[MW]),
        risk_mw=float(risk.value[MW]),
        risk_mw_ci95=(float(risk.low[MW]), float(risk.high[MW])),
        total_cost=trial.total,
        total_cost_ci95=(immediate_cost + float(risk.low[MONEY]), immediate_cost + float(risk.high[MONEY])),
        control_cost=trial.control_cost,
    )


def _actions(model: Model, present_mw: Floats, target_mw: Floats, usual_mw: Floats) -> tuple[Action, ...]:
    """The largest first. Demand is stated as a positive number, like generation."""
    move_mw, actions = np.abs(target_mw - present_mw), []
    if not move_mw.any():
        # To hold still is advice too: name what the usual relief would have moved.
        move_mw = np.abs(usual_mw - present_mw)
    for entry in np.argsort(-move_mw, kind="stable")[: np.count_nonzero(move_mw)].tolist():
        element = model.element_of_entry(entry)
        sign = 1.0 if element.kind == "gen" else -1.0
        before, after = (float(sign * power_mw[entry]) + 0.0 for power_mw in (present_mw, target_mw))
        name, label = model.grid.name(element), model.grid.label(element)
        actions.append(Action(element=name, label=label, from_mw=before, to_mw=after))
    return tuple(actions)


def _summary(irm: Irm, baseline: Outcome, suggested: Suggestion) -> str:
    if suggested.actions:
        return (
            f"This re-dispatch takes the risk from {baseline.risk_mw:.4g} MW to {suggested.risk_mw:.4g} MW, "
            f"and the total cost from {baseline.total_cost:,.0f} to {suggested.total_cost:,.0f}."
        )
    found = (
        "Nothing beats the baseline by more than the noise"
        if irm.settled
        else "Nothing was confirmed in time"
    )
    overloaded = "; the baseline relieves the present overloads in the usual way, which is still needed"
    return f"{found}{overloaded if baseline.control_cost else ''}."
