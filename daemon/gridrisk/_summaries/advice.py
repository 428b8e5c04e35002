"""The summary of an advice: its plans, and the re-dispatch that iterative risk management suggests."""

import math
from collections.abc import Iterator

from gridrisk._summaries.blocks import (
    LONG_TABLE_ROWS,
    Block,
    Heading,
    Item,
    Table,
    element_text,
    estimate_text,
    interval_text,
    model_text,
    plain_dc_caution,
    rates_text,
)
from gridrisk._summaries.present import level_blocks, overloads_text, parts_text, violation_blocks
from gridrisk_engine.results.advice import Advice, Outcome, with_plans
from gridrisk_engine.results.plans import (
    BranchAction,
    Plan,
    PlanAction,
    ShiftAction,
    SplitAction,
    StepAction,
    TripAction,
    VoltageAction,
)
from gridrisk_shared.wording import counted, figure

_AC_CELLS = {"off": "no check", "pending": "no check", "agrees": "agrees", "disagrees": "DISAGREES"}
_AC_SENTENCES = {
    "off": "It has no AC check.",
    "pending": "There was no time for its AC check.",
    "agrees": "An AC power flow agrees.",
    "disagrees": "An AC power flow DISAGREES.",
}


def advice_summary(result: Advice, asked_for_anchoring: bool = False) -> Iterator[Block]:
    """Yield what to do, the overloads, each plan with its actions in order, and the suggested re-dispatch."""
    yield from level_blocks(result)
    yield Heading(_answer(result))
    yield from plain_dc_caution(result.flow_source, asked_for_anchoring)
    yield f"Initial outages: {', '.join(result.initial_outages) or 'none'}."
    yield overloads_text(result)
    yield model_text(result.profile, result.flow_source)
    yield from rates_text(result.rate_source)
    yield from violation_blocks(result)
    yield _comparison(result)
    if parts := list(parts_text(result.risk_parts)):
        yield " ".join([f"The baseline's risk is {figure(result.baseline.risk_mw)} MW.", *parts])
    yield from result.risk_parts.assumptions if result.risk_parts else ()
    outcomes: list[Outcome | Plan] = [result.baseline, *result.plans]
    if any(each.control_cost > (each.total_cost or math.inf) for each in outcomes):
        yield "A control's cost counts towards the total only as far as it is carried out within the horizon."
    for number, plan in enumerate(result.plans, 1):
        yield from _plan(number, plan)
    if result.suggested.actions:
        yield from _suggestion(result)
    elif result.plans and result.plans[0].purpose == "curative":
        yield Heading("No re-dispatch in place of the operator's own was shown to beat the baseline.")
    ending = "No further step helps" if result.converged else "A longer budget may find more"
    yield f"This took {result.elapsed_s:.1f} s and {counted(len(result.rounds), 'round')}. {ending}."


def _answer(result: Advice) -> str:
    if not result.plans:
        return result.summary
    plan = result.plans[0]
    baseline_mw = figure(result.baseline.risk_mw)
    sentences = [plan.summary]
    is_preventive = plan.purpose == "preventive"
    if is_preventive and plan.security:
        sentences.append(
            f"It takes the contingencies that are not curable from {plan.security.before:,} to "
            f"{plan.security.after:,}, which counts before cost and risk."
        )
    if plan.risk_mw is None:
        sentences.append(f"The risk is {baseline_mw} MW without this plan, and is not known yet with it.")
    else:
        sentences.append(
            f"The risk is {figure(plan.risk_mw)} MW with this plan, and {baseline_mw} MW without."
        )
        if not (plan.confirmed or is_preventive):
            sentences.append("It has not been shown to lower the total cost.")
    if plan.ac.status == "disagrees":
        sentences.append(_AC_SENTENCES["disagrees"])
    return " ".join([*sentences, *result.unplanned_actions])


def _comparison(result: Advice) -> Table:
    rows = [("Baseline", *_outcome_cells(result.baseline))]
    for number, plan in enumerate(result.plans, 1):
        risk_mw = "unknown" if plan.risk_mw is None else figure(plan.risk_mw)
        interval = interval_text(plan.risk_mw_ci95 or ())
        total_cost = "unknown" if plan.total_cost is None else figure(plan.total_cost)
        costs = figure(plan.control_cost), total_cost
        rows.append((f"Plan {number}", risk_mw, interval, *costs, _AC_CELLS[plan.ac.status]))
    if result.suggested.actions:
        rows.append(("Suggested", *_outcome_cells(result.suggested)))
    return Table(("", "Risk, MW", "95% interval", "Control\ncost", "Total\ncost", "AC"), rows)


def _outcome_cells(outcome: Outcome) -> tuple[str, ...]:
    risk = figure(outcome.risk_mw), interval_text(outcome.risk_mw_ci95)
    return *risk, figure(outcome.control_cost), figure(outcome.total_cost), ""


def _plan(number: int, plan: Plan) -> Iterator[Block]:
    yield Heading(f"Plan {number}: {plan.summary}")
    shown = plan.actions if number == 1 else plan.actions[:LONG_TABLE_ROWS]
    for step, action in enumerate(shown, 1):
        yield Item(f"{step}.", _action_text(action))
        for each in action.switches if isinstance(action, BranchAction | SplitAction) else ():
            yield Item("", f"{each.kind.capitalize()} the {each.device} {element_text(each)}.")
    if len(plan.actions) > len(shown):
        yield Item("...", f"The full result lists {counted(len(plan.actions) - len(shown), 'more action')}.")
    if plan.risk_mw is None or plan.risk_mw_ci95 is None:
        risk = "Its risk is not known yet."
    else:
        verdict = ", and it is confirmed to beat the baseline" if plan.confirmed else ""
        risk = f"Its risk is {estimate_text(plan.risk_mw, plan.risk_mw_ci95)}{verdict}."
    loading = f"The highest loading is then {plan.highest_loading:.1%}"
    if plan.cleared_after_min and plan.purpose == "preventive":
        loading += f", and it is complete after {plan.cleared_after_min:.3g} min"
    elif plan.cleared_after_min:
        loading += f", with no violation after {plan.cleared_after_min:.3g} min"
        loading += f" of the {plan.allowed_min:.3g} allowed" if plan.allowed_min else ""
    yield Item("-", risk)
    yield Item("-", f"{loading}. {_AC_SENTENCES[plan.ac.status]}")
    for note in plan.notes:
        yield Item("-", note)


def _action_text(action: PlanAction) -> str:
    element = element_text(action)
    if isinstance(action, BranchAction):
        return f"{action.kind.capitalize()} {element}."
    if isinstance(action, SplitAction):
        return f"Split {element}, with {', '.join(action.moved)} on the second busbar."
    if isinstance(action, ShiftAction):
        tap = "" if action.to_tap is None else f", which is tap {action.to_tap}"
        return f"Set {element} from {action.from_deg:.2f} to {action.to_deg:.2f} degrees{tap}."
    if isinstance(action, TripAction):
        return f"Shut down {element}, from {action.from_mw:,.1f} MW."
    if isinstance(action, VoltageAction):
        return f"Set the voltage of {element} from {action.from_pu:.3f} to {action.to_pu:.3f} p.u."
    if isinstance(action, StepAction):
        step = "tap" if action.kind == "tap" else "step"
        return f"Set {element} from {step} {action.from_step} to {step} {action.to_step}."
    powers = f"from {action.from_mw:,.1f} to {action.to_mw:,.1f} MW"
    if action.kind == "shed":
        return f"Shed {action.from_mw - action.to_mw:,.1f} MW of {element}, {powers}."
    if action.kind == "redispatch" and action.element.startswith("gen:"):
        return f"{'Raise' if action.to_mw > action.from_mw else 'Lower'} {element} {powers}."
    return f"Set {element} {powers}."


def _suggestion(result: Advice) -> Iterator[Block]:
    suggested = result.suggested
    saving = result.benefit.total_cost
    if result.plans:
        yield Heading(
            f"Suggested re-dispatch, in place of the operator's own: {with_plans(result, ()).summary}"
        )
    yield (
        f"It saves {figure(saving.estimate)} (95% interval {interval_text(saving.ci95)}), and needs "
        f"{suggested.ramp_min:.1f} min to ramp. It loses {figure(suggested.immediate_mw)} MW at once, "
        f"against the baseline's {figure(result.baseline.immediate_mw)} MW."
    )
    yield Table(
        ("It moves", "From, MW", "To, MW", "Change, MW"),
        [
            (
                element_text(action),
                f"{action.from_mw:,.2f}",
                f"{action.to_mw:,.2f}",
                f"{action.to_mw - action.from_mw:+,.2f}",
            )
            for action in suggested.actions
        ],
    )
    yield Table(
        ("It relieves", "Loading before", "After"),
        [
            (element_text(branch), f"{branch.loading_before:.0%}", f"{branch.loading_after:.0%}")
            for branch in suggested.relieves
        ],
    )
    yield Table(
        ("It averts", "Probability", "Loss, MW"),
        [
            (
                ", ".join(f"{event.element} at {event.at_min:g} min" for event in cascade.events)
                or "shedding",
                f"{cascade.probability_before:.2g} to {cascade.probability_after:.2g}",
                f"{figure(cascade.loss_mw_before)} to {figure(round(cascade.loss_mw_after, 6))}",
            )
            for cascade in suggested.averts
        ],
    )
