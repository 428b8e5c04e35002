"""Stored advice, and the names under which the live worker keeps it.

Other processes may use the strategy store at the same time.
"""

from collections.abc import Callable, Sequence

import numpy as np

from gridrisk_adapters.storage.strategies import Strategy, StrategyStore
from gridrisk_engine.errors import InputError
from gridrisk_engine.model.system import SystemModel
from gridrisk_engine.network.elements import Element
from gridrisk_engine.network.parameters import Kind
from gridrisk_engine.network.substations import open_ends
from gridrisk_engine.network.topology_processor import detailed
from gridrisk_engine.plans.actions import ACTIONS
from gridrisk_engine.plans.candidates import MOST_PLANS
from gridrisk_engine.plans.requests import PlanRequest, plan_request
from gridrisk_engine.plans.switching import VOLTAGE_KINDS
from gridrisk_engine.results.advice import Advice
from gridrisk_engine.results.plans import Plan

_KEPT_KINDS = {*VOLTAGE_KINDS, *(action.kind for action in ACTIONS if action.is_switching)}


def set_points_of(advice: Advice) -> dict[str, float]:
    """Return the suggested set-points, in MW by element name."""
    return {action.element: action.to_mw for action in advice.suggested.actions}


def strategy_of(advice: Advice) -> Strategy:
    """Return what is kept of an advice: its set-points, and each plan's switching and voltage controls.

    A plan's re-dispatch is left out, because it is worked out anew for each state.
    """
    preventive = [switching_of(plan) for plan in advice.plans if plan.purpose == "preventive"]
    curative = [switching_of(plan) for plan in advice.plans if plan.purpose == "curative"]
    # A check always tries the curative plan without switching, but only the first few preventive plans.
    plans = dict.fromkeys([*preventive, *(each for each in curative if each.actions)])
    return Strategy(set_points_of(advice), tuple(plans))


def switching_of(plan: Plan) -> PlanRequest:
    """Return a plan without its re-dispatch."""
    return plan_request({"actions": [vars(each) for each in plan.actions if each.kind in _KEPT_KINDS]})


def with_plans_first(plans: Sequence[PlanRequest], strategy: Strategy) -> Strategy:
    """Return a strategy that tries these plans before its own."""
    return strategy._replace(plans=tuple(dict.fromkeys([*plans, *strategy.plans]))[:MOST_PLANS])


def disconnected_equipment(model: SystemModel, outages: Sequence[Element]) -> list[str]:
    """Return the lines, transformers, units and links that are out, or that open switches isolate.

    Ready plans are stored under these names, because the field may report a trip only by its breakers.
    """
    grid = detailed(model.grid)
    is_closed, is_running, is_link_on = grid.live_branches, grid.live_units, grid.live_links
    nodes = model.grid.nodes
    for kind, row in map(model.element_of_event, model.events_of(outages)):
        is_on = {"branch": is_closed, "gen": is_running, "dc": is_link_on}[kind]
        is_on[nodes.branch_rows[row] if nodes and kind == "branch" else row] = False
    is_off = ~is_closed & ~grid.marked("branch", grid.branches.switches)
    if grid.branches.switches:
        from_open, to_open, is_unit_open = open_ends(grid, is_closed)
        is_off |= from_open | to_open
        is_running &= ~is_unit_open
    masks: dict[Kind, np.ndarray] = {"branch": is_off, "gen": ~is_running, "dc": ~is_link_on}
    return sorted(
        grid.name(Element(kind, row)) for kind, mask in masks.items() for row in np.flatnonzero(mask).tolist()
    )


class StrategyCache:
    """The strategy store, used as a cache: advice can do without it, so a failure is only reported."""

    def __init__(self, store: StrategyStore, report_failure: Callable[[str], None]) -> None:
        self._store = store
        self.report_failure = report_failure

    def find(self, outages: Sequence[str]) -> Strategy:
        """Return what is stored for these outages. It is empty if there is nothing."""
        try:
            return self._store.find(outages)
        except InputError as error:
            self.report_failure(str(error))
            return Strategy({})

    def save(self, outages: Sequence[str], strategy: Strategy) -> None:
        """Store a strategy."""
        try:
            self._store.save(outages, strategy)
        except InputError as error:
            self.report_failure(str(error))
