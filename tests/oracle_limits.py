"""Timed limits and protection schemes of docs/reference/limits.md, written plainly on top of the oracle."""

import math
from dataclasses import dataclass, replace

import numpy as np

from gridrisk_engine.network.elements import Element
from gridrisk_engine.network.limits import Interface, ProtectionScheme, SchemeAction, TimedLimits
from oracle import EPS, State
from oracle_control_room import ControlRoomOracle


@dataclass
class StateWithSchemes(State):
    is_armed: np.ndarray = None

    @property
    def is_on(self):
        return np.concatenate([super().is_on, self.is_armed])


class LimitsOracle(ControlRoomOracle):
    def given(self):
        return StateWithSchemes(**vars(super().given()), is_armed=np.ones(len(self.grid.schemes), bool))

    def overload_rates(self, state):
        rates, stated = super().overload_rates(state), self.grid.table_limits
        for branch, loading in enumerate(self.loading(state)):
            own = zip(stated.loading, stated.minutes, stated.branches, strict=True)
            limits = sorted((most, minutes) for most, minutes, row in own if row == branch)
            if limits and loading > 1 + EPS:
                minutes = next((minutes for most, minutes in limits if loading <= most), limits[-1][1])
                rates[branch] = max(rates[branch], 60 / minutes)
        return rates

    def room(self, state, units, reserve):
        is_run_back = np.zeros(self.pmax.size, bool)
        for scheme, is_armed in zip(self.grid.schemes, getattr(state, "is_armed", ()), strict=False):
            for action in scheme.actions:
                if action.kind == "run back" and not is_armed:
                    is_run_back[[row for _, row in action.elements]] = True
        return super().room(state, units, reserve) * ~is_run_back[units]

    def holds(self, scheme, state):
        is_on = {"branch": state.branch_on, "gen": state.unit_on}
        if any(is_on[kind][row] for kind, row in scheme.outages):
            return False
        if scheme.watched is None:
            return True
        kind, row = scheme.watched
        flows = self.flows(state) * self.is_energised(state)
        if kind == "branch":
            return (self.loading(state)[row] if scheme.is_loading else abs(flows[row])) > scheme.above
        interface = self.grid.interfaces[row]
        return flows[list(interface.branches)] @ interface.weights / scheme.above > 1

    def act(self, action, state):
        if action.kind in ("open", "trip"):
            for kind, row in action.elements:
                (state.branch_on if kind == "branch" else state.unit_on)[row] = False
            state.output = state.output * state.unit_on
            return
        power = state.output if action.kind == "run back" else state.demand
        rows = [row for _, row in action.elements if action.kind == "run back" or power[row] > 0]
        if total := np.abs(power[rows]).sum():
            power[rows] *= max(min(action.kept_share * total - action.by_mw, action.to_mw), 0) / total

    def protect(self, state):
        protection = self.settings.protection
        for name in "branch_on", "unit_on", "output", "demand", "is_armed":
            setattr(state, name, getattr(state, name).copy())
        while True:
            self.balance(state, protection.reserve_fraction)
            trips = self.loading(state) > protection.trip_loading + EPS
            due = {
                number: scheme
                for number, scheme in enumerate(self.grid.schemes)
                if state.is_armed[number] and self.holds(scheme, state)
            }
            soonest = min((scheme.delay_s for scheme in due.values()), default=math.inf)
            if due and (soonest <= protection.relay_delay_s or not trips.any()):
                for number, scheme in due.items():
                    if scheme.delay_s == soonest:
                        state.is_armed[number] = False
                        for action in scheme.actions:
                            self.act(action, state)
            elif trips.any():
                state.branch_on &= ~trips
            else:
                return


def with_limits_and_schemes(grid, seed):
    """The grid with timed limits on half its branches, an interface, and four schemes of every sort."""
    random = np.random.default_rng([seed, 2])

    def some(kind, count=1):
        size = len(grid.table(kind).ids)
        return tuple(Element(kind, int(row)) for row in random.permutation(size)[:count])

    def action():
        amount = [{"by_mw": 15.0}, {"kept_share": 0.6}, {"to_mw": 30.0}][random.integers(3)]
        return [
            SchemeAction("open", some("branch")),
            SchemeAction("trip", some("gen")),
            SchemeAction("run back", some("gen", 2), **amount),
            SchemeAction("shed", some("load", 2), **amount),
        ][random.choice(4, p=[0.15, 0.15, 0.35, 0.35])]

    conditions = [
        {"outages": some("branch")},
        {"watched": some("branch")[0], "above": random.uniform(0.3, 1.5), "is_loading": True},
        {"outages": some("gen"), "watched": some("branch")[0], "above": random.uniform(5, 40)},
        {"watched": Element("interface", 0), "above": random.uniform(10, 50) * random.choice([-1, 1])},
    ]
    members = tuple(row for _, row in some("branch", 2))
    limited = range(0, len(grid.branches.ids), 2)
    return replace(
        grid,
        table_limits=TimedLimits.of([(row, *limit) for row in limited for limit in ((1.2, 40), (1.6, 25))]),
        interfaces=(Interface("cut", members, (1.0, -0.5)[: len(members)], is_from_table=True),),
        schemes=tuple(
            ProtectionScheme(str(number), (action(), action()), delay_s=random.choice([0.2, 1, 5]), **each)
            for number, each in enumerate(conditions)
        ),
    )
