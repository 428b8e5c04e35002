"""What a planned outage adds to a state, and the plan that makes it possible.

A grid is often insecure somewhere whatever is planned. So an outage answers only for the violations, and the
contingencies that are not curable, which it causes or makes clearly worse.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import TypeVar

from gridrisk_engine import level
from gridrisk_engine.ahead.results import Binding
from gridrisk_engine.ahead.state import SLICE_S, AssessedState
from gridrisk_engine.cascade.simulator import CascadeSimulator
from gridrisk_engine.model.system import SystemModel
from gridrisk_engine.n_minus_1.analysis import MOST_OF_A_KIND, WORSE_LOADING, WORSE_VOLTAGE_PU
from gridrisk_engine.results.common import Overload, full_name
from gridrisk_engine.results.plans import Plan
from gridrisk_engine.results.present import PresentState, VoltageViolation
from gridrisk_engine.results.security import ContingencyResult
from gridrisk_engine.tasks import AdviceTask
from gridrisk_engine.work import Steps

_Violation = TypeVar("_Violation", Overload, VoltageViolation)

_WORSE_LOSS_MW = 0.1


def bindings(state: AssessedState, without: AssessedState) -> Steps[list[Binding]]:
    """Return what stands in the way of the outages that `state` has and `without` has not."""
    found = list(_at_once(state, without))
    names = [each.name for each in state.security.contingencies if _added(each, without)]
    # There is no need to know whether they are curable if nothing could make the outage possible.
    unsettled = set() if _loses_load(state, without) else (yield from state.find_curative_plans(names))
    for each in sorted(state.security.contingencies, key=lambda each: -each.severity):
        if (each.needs_prevention or each.name in unsettled) and (added := _added(each, without)):
            found.append(_after(added, without, is_settled=each.name not in unsettled))
    if _raises_the_risk(state, without, state.risk_mw.ci95[0]) and not _loses_load(state, without):
        before, after = (level.megawatts(each.lost_mw + each.risk_mw.estimate) for each in (without, state))
        text = f"The load at stake would rise from {before} to {after}."
        found.append(Binding(contingency=None, element=None, text=text))
    return found


def exposed_mw(state: AssessedState, without: AssessedState) -> float:
    """Return the most load that hangs on a single branch or unit, and would not without the outages."""
    before_mw = {each.name: each.radial_loss_mw for each in without.security.contingencies}
    added_mw = (each.radial_loss_mw - before_mw.get(each.name, 0.0) for each in state.security.contingencies)
    return max((each for each in added_mw if each > _WORSE_LOSS_MW), default=0.0)


def plan_for(state: AssessedState, without: AssessedState, binds: Sequence[Binding]) -> Steps[Plan | None]:
    """Return the best plan after which nothing binds, if the budget finds one.

    What does not bind is taken as accepted or curable. So the plan only keeps it from getting worse, and its
    cost is that of the outage alone.
    """
    settings = state.model.settings
    if _loses_load(state, without) or state.security.has_solution is False or not settings.ahead.budget_s:
        return None
    changed = {
        "advice": settings.advice.model_copy(update={"allow_shedding": False}),
        "security": settings.security.model_copy(update={"enabled": True}),
    }
    grid = state.with_violations_accepted(but={each.element for each in binds if not each.contingency})
    model = SystemModel(grid, settings.model_copy(update=changed), state.model.network, state.outages)
    curable = {each.name: True for each in state.security.contingencies}
    curable |= {each.contingency: False for each in binds if each.contingency}
    task = AdviceTask(
        CascadeSimulator(model),
        state.outages,
        budget_s=settings.ahead.budget_s,
        with_rate_range=False,
        curable=curable,
    )
    plan, revision = None, task.revision
    # Plans get their risks once the search for them is over.
    while not task.done and (plan is None or plan.risk_mw is None):
        task.extend(SLICE_S)
        yield
        if task.done or revision != (revision := task.revision):
            plan = next(
                (each for each in task.result().plans if _is_enough(each, state, without, binds)), None
            )
    return plan


def _is_enough(plan: Plan, state: AssessedState, without: AssessedState, binds: Sequence[Binding]) -> bool:
    if plan.shed_mw or plan.ac.status in ("pending", "disagrees") or plan.security is None:
        return False
    after = {each.contingency for each in binds if each.contingency}
    if plan.security.new or after.intersection(plan.security.remaining):
        return False
    if plan.purpose == "curative":
        # Its count leaves out the contingencies that are no alarm, curable or not.
        if any(each.name in after and each.level != "alarm" for each in state.security.contingencies):
            return False
        if plan.cleared_after_min is None:
            return False
    elif any(each.element and not each.contingency for each in binds):
        return False
    is_about_risk = any(not each.element and not each.contingency for each in binds)
    return not is_about_risk or (
        plan.risk_mw is not None and not _raises_the_risk(state, without, plan.risk_mw)
    )


def _loses_load(state: AssessedState, without: AssessedState) -> bool:
    now_mw, before_mw = (level.to_restore_mw(each.security) for each in (state, without))
    return now_mw > before_mw + _WORSE_LOSS_MW


def _raises_the_risk(state: AssessedState, without: AssessedState, risk_mw: float) -> bool:
    """The highest risk that `without` may have is taken, so that the noise of two searches never binds."""
    now, before = state.level_of_stake(risk_mw), without.level_of_stake(without.risk_mw.ci95[1])
    return level.LEVELS.index(now) > level.LEVELS.index(before)


def _at_once(state: AssessedState, without: AssessedState) -> Iterator[Binding]:
    now, before = state.security, without.security
    added = PresentState(
        has_solution=now.has_solution,
        collapse_near=now.collapse_near,
        overloads=_worse(now.overloads, before.overloads, _excess_loading, WORSE_LOADING),
        voltages=_worse(now.voltages, before.voltages, _excess_pu, WORSE_VOLTAGE_PU),
    )
    if _loses_load(state, without):
        lost_mw = now.unsupplied_mw - before.unsupplied_mw
        largest = now.unsupplied_loads[0].element if now.unsupplied_loads else None
        text = f"{level.megawatts(lost_mw)} of load would have no supply."
        yield Binding(contingency=None, element=largest, text=text)
    for reason in level.violations(added):
        place = reason.element or now.collapse_near
        yield Binding(contingency=None, element=place.element if place else None, text=reason.text)


def _before(contingency: ContingencyResult, without: AssessedState) -> ContingencyResult | None:
    return next((each for each in without.security.contingencies if each.name == contingency.name), None)


def _added(now: ContingencyResult, without: AssessedState) -> ContingencyResult | None:
    """Return a contingency with only the violations that the outages cause or worsen, if there are any."""
    present, before = without.security, _before(now, without)
    if before and before.has_solution is False:
        return None
    if now.level == "alarm" and (before is None or before.level != "alarm"):
        return now
    overloads = (*present.overloads, *(before.overloads if before else ()))
    voltages = (*present.voltages, *(before.voltages if before else ()))
    is_listed = before is not None and before.allowed_min is not None
    added = replace(
        now,
        overloads=_worse(now.overloads, overloads, _excess_loading, WORSE_LOADING, is_listed=is_listed),
        voltages=_worse(now.voltages, voltages, _excess_pu, WORSE_VOLTAGE_PU, is_listed=is_listed),
    )
    lost_mw = now.loss_mw - now.radial_loss_mw - (before.loss_mw - before.radial_loss_mw if before else 0.0)
    is_worse = added.overloads or added.voltages or now.has_solution is False
    return added if is_worse or lost_mw > max(_WORSE_LOSS_MW, WORSE_LOADING * now.loss_mw) else None


def _worse(
    now: Sequence[_Violation],
    before: Sequence[_Violation],
    excess: Callable[[_Violation], float],
    margin: float,
    *,
    is_listed: bool = False,
) -> tuple[_Violation, ...]:
    """Return those that are new, or worse by the margin. In a listed contingency, new ones need it too."""
    known = {each.element: excess(each) for each in before if not each.accepted}
    # A full list leaves out the violations that are milder than its last.
    unlisted = excess(before[-1]) if is_listed and len(before) >= MOST_OF_A_KIND else 0.0
    default = unlisted if is_listed else -margin
    return tuple(
        each for each in now if not each.accepted and excess(each) > known.get(each.element, default) + margin
    )


def _excess_loading(overload: Overload) -> float:
    return overload.loading - 1


def _excess_pu(voltage: VoltageViolation) -> float:
    return abs(voltage.voltage_pu - voltage.limit_pu)


def _after(added: ContingencyResult, without: AssessedState, *, is_settled: bool) -> Binding:
    text = f"The loss of {full_name(added.name, added.label)} would {level.consequence(added)}"
    text += ", and no plan could act in time." if is_settled else ", and no time was left to seek a plan."
    if (before := _before(added, without)) and (before.overloads or before.needs_prevention):
        text += f" Without the outage it would {level.consequence(before).removesuffix('.')}."
    place = added.collapse_near or next(iter((*added.overloads, *added.voltages)), None)
    return Binding(contingency=added.name, element=place.element if place else None, text=text)
