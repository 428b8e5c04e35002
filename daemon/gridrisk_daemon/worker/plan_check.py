"""Solving the present state with the steps that are left of a plan, at the set-points that it gave."""

from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from gridrisk_daemon.state.applier import Scenario
from gridrisk_daemon.state.plan_outlook import Leftover, PlanOutlook
from gridrisk_daemon.state.plan_steps import switches_of
from gridrisk_daemon.worker.model_cache import ModelCache
from gridrisk_engine import level
from gridrisk_engine.advice.set_points import SetPoints
from gridrisk_engine.cascade.simulator import CascadeSimulator
from gridrisk_engine.errors import InputError
from gridrisk_engine.explain.overloads import listed_overloads
from gridrisk_engine.explain.present import listed_voltages
from gridrisk_engine.model.operating_point import OperatingPoint
from gridrisk_engine.model.system import SystemModel
from gridrisk_engine.n_minus_1.analysis import N1Analysis
from gridrisk_engine.network.elements import Element
from gridrisk_engine.network.names import Names
from gridrisk_engine.plans.actions.protocol import PlanChanges
from gridrisk_engine.plans.requests import PlanRequest, plan_request
from gridrisk_engine.plans.situation import Situation
from gridrisk_engine.plans.switching import Switching, parse_actions
from gridrisk_engine.results.common import Named
from gridrisk_engine.results.plans import PlanAction
from gridrisk_engine.work import finish

# These turn other violations into points of loading, so that a point is about the noise of each.
PER_PU = 2.0
_PER_MW_LOST = 0.01
_PER_SEVERITY = 0.5
_SEVERITY_OF_COLLAPSE = 10.0
_LEAST_LOST_MW = 0.01


def outlook_of(
    actions: Sequence[PlanAction],
    scenario: Scenario,
    models: ModelCache,
    contingencies: Collection[str] | None = (),
) -> PlanOutlook:
    """Return what these actions would leave, with these contingencies solved after them, or with all."""
    try:
        splits = [each for each in actions if each.kind == "split" and switches_of(each)]
        request = plan_request({"actions": [vars(each) for each in actions if each not in splits]})
        model, outages = models.model_of(_without_relays(_with_switches_operated(scenario, splits)), request)
        situation = Situation(CascadeSimulator(model), model.events_of(outages), outages)
        return _outlook_at(*_completed(request, situation), contingencies)
    except InputError as error:
        cause = str(error).splitlines()[-1].rpartition(": ")[2]
        return PlanOutlook(f"cannot be carried out, because {cause}")


def _without_relays(scenario: Scenario) -> Scenario:
    """Flows may peak between two steps. If a relay does act then, the feed will show it."""
    grid = scenario.given
    return scenario._replace(given=replace(grid, held_branches=tuple(range(len(grid.branches.ids)))))


def _with_switches_operated(scenario: Scenario, splits: Sequence[PlanAction]) -> Scenario:
    """A split may be half done, so its own switches are operated, and no others are sought."""
    if not splits:
        return scenario
    grid = scenario.given
    names = Names(grid)
    is_closed = {
        names.find(each.element): each.kind == "close" for split in splits for each in switches_of(split)
    }
    in_service = grid.branches.in_service.copy()
    in_service[[row for (_, row), closes in is_closed.items() if closes]] = True
    opened = [each for each, closes in is_closed.items() if not closes and in_service[each.row]]
    return scenario._replace(
        given=replace(grid, branches=replace(grid.branches, in_service=in_service)),
        outages=(*(each for each in scenario.outages if each not in is_closed), *opened),
    )


def _completed(request: PlanRequest, situation: Situation) -> tuple[SystemModel, OperatingPoint]:
    """Return the point after a plan. It is not balanced, since some of its moves may have been made."""
    actions = parse_actions(request, situation)
    moves = [action for action in actions if action.kind in ("redispatch", "shed")]
    switching = Switching(situation, [action for action in actions if action not in moves])
    changes = PlanChanges(situation.grid)
    for action in moves:
        action.apply(changes, situation)
    for name in changes.set_points:
        kind, row = situation.names.find(name)
        if kind == "gen" and not situation.model.running_units(situation.present.units_out)[row]:
            raise InputError(f"{situation.spoken(Element(kind, row))} is out of service")
    set_points = SetPoints(switching.model, switching.point)
    # A unit that has been derated since goes only as far as it can.
    target_mw = np.clip(set_points.towards(changes.set_points), *set_points.target_range())
    point = switching.takeover.switched(switching.model, situation.present, 0)
    target_mw[list(point.units_out)] = 0.0
    return switching.model, point.with_power(target_mw)


def _outlook_at(
    model: SystemModel, point: OperatingPoint, contingencies: Collection[str] | None
) -> PlanOutlook:
    flows = model.flows_once_balanced(point)
    on = model.at(point)
    if flows.weakest_bus is not None:
        return PlanOutlook(
            f"would let the voltage collapse near {on.grid.full_name(Element('bus', flows.weakest_bus))}"
        )
    overloads = tuple(
        each for each in listed_overloads(on, flows.flow_mw, flows.loading) if not each.accepted
    )
    leftovers = {
        each.element: Leftover(each.loading - 1, f"leave {level.named(each)} at {each.loading:.0%}")
        for each in overloads
    }
    for bus in listed_voltages(on.grid, flows.voltage_pu)[0]:
        if not bus.accepted:
            text = f"leave {level.named(bus)} at {bus.voltage_pu:.3f} p.u., outside its band"
            leftovers[bus.element] = Leftover(PER_PU * abs(bus.voltage_pu - bus.limit_pu), text)
    lost_mw = float((flows.point.power_mw - point.power_mw)[model.first_load :].sum())
    if lost_mw > _LEAST_LOST_MW:
        leftovers["lost load"] = Leftover(
            _PER_MW_LOST * lost_mw, f"cut off {level.megawatts(lost_mw)} of load"
        )
    if contingencies is None or contingencies:
        leftovers |= dict(_of_contingencies(N1Analysis(model, flows.point), contingencies))
    return PlanOutlook(None, on.highest_of(flows.loading * on.accepted_loading), overloads, leftovers)


def _of_contingencies(analysis: N1Analysis, names: Iterable[str] | None) -> Iterator[tuple[str, Leftover]]:
    cases = None if names is None else [each for each in analysis.cases if each.name in names]
    for _, result in finish(analysis.findings(cases)):
        outage = level.named(Named(element=result.name, label=result.label))
        text = f"leave the grid insecure, since the loss of {outage} would {level.consequence(result)}"
        excess = _PER_SEVERITY * min(result.severity, _SEVERITY_OF_COLLAPSE)
        yield f"loss of {result.name}", Leftover(excess, text if result.needs_prevention else None)
