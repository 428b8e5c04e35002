"""The control-room rules of docs/method/model.md, written out plainly on top of the oracle.

It adds replanning, plans, common-mode outages and anchored flows, and shares no code with the engine.
"""

import math
from dataclasses import replace

import numpy as np

from oracle import EPS, Oracle


class ControlRoomOracle(Oracle):
    """`reference` holds the active and the reactive flows to anchor to."""

    def __init__(self, grid, settings, reference=None):
        super().__init__(grid, settings)
        self.offsets = None
        if reference is not None:
            self.offsets = reference[0] - self.flows(self.given()), reference[1]

    def spread(self, state, values):
        """What the lost branches carried enters at their from buses and leaves at their to buses."""
        branches = self.grid.branches
        lost = values * ~state.branch_on
        injection = np.bincount(branches.from_bus, lost, self.buses) - np.bincount(
            branches.to_bus, lost, self.buses
        )
        return (values + Oracle.flow_map(self, state)[0] @ injection) * state.branch_on

    def flow_map(self, state):
        matrix, offset = super().flow_map(state)
        return matrix, offset + (self.spread(state, self.offsets[0]) if self.offsets else 0)

    def loading(self, state):
        reactive = self.spread(state, self.offsets[1]) if self.offsets else 0
        return np.hypot(self.flows(state), reactive) / self.rating * self.is_energised(state)

    def overload_rates(self, state):
        outages = self.settings.outages
        excess = np.maximum((self.loading(state) - outages.onset_loading) / (1 - outages.onset_loading), 0)
        return outages.rate_at_limit_per_hour * excess**3

    def events(self, state):
        """Each set of branches and units that can fail next, with its probability. The empty set is last."""
        outages = self.settings.outages
        branches = self.grid.branches
        count = state.branch_on.size
        in_service = np.flatnonzero(state.branch_on).tolist()
        heat = self.overload_rates(state)
        background = self.own("branch", "rate_per_year", outages.branch_rate_per_year) / 8760
        rates = []
        for branch in in_service:
            ends = {branches.from_bus[branch], branches.to_bus[branch]}
            neighbours = [
                other
                for other in in_service
                if other != branch and ends & {branches.from_bus[other], branches.to_bus[other]}
            ]
            shared = outages.common_mode_share * background[branch] if neighbours else 0
            rates.append(({branch}, background[branch] - shared + heat[branch]))
            rates += [({branch, other}, shared / len(neighbours)) for other in neighbours]
        rates += [
            ({count + unit}, outages.generator_rate_per_year / 8760) for unit in np.flatnonzero(state.unit_on)
        ]
        first = {"branch": 0, "gen": count, "dc": count + state.unit_on.size}
        rates += [
            ({first["dc"] + link}, outages.dc_link_rate_per_year / 8760)
            for link in np.flatnonzero(state.link_on)
        ]
        for listed in self.grid.common_mode_outages:
            members = {first[kind] + row for kind, row in listed.elements}
            if members := {member for member in members if state.is_on[member]}:
                rates.append((members, listed.rate_per_year / 8760))
        total = sum(rate for _, rate in rates)
        quiet = math.exp(-total * self.tau / 60)
        merged = {}
        for members, rate in rates:
            if rate > 0:
                merged[frozenset(members)] = merged.get(frozenset(members), 0) + rate / total * (1 - quiet)
        return [*merged.items(), (frozenset(), quiet)]

    def risk(self, outages, plan=None):
        """The immediate loss and cost, and the risk in MW and money, by enumerating every path."""
        oracle, state, plan, loss, cost = self.one_interval(self.given(), 0, set(outages), plan)
        return np.array([loss, cost, *oracle.expected(state, plan)])

    def expected(self, state, plan):
        total = np.zeros(2)
        if state.level < self.levels:
            for members, probability in self.events(state):
                oracle, after, pending, loss, cost = self.one_interval(state, state.level + 1, members, plan)
                total += probability * (np.array([loss, cost]) + oracle.expected(after, pending))
        return total

    def one_interval(self, before, level, members, plan):
        """Returns the oracle from now on, the state, the plan if it is pending, the loss and the cost."""
        oracle = self
        count = before.branch_on.size
        ratio = self.factors(level) / self.factors(max(level - 1, 0))
        unit_ratio, bus_ratio = np.split(ratio, [self.pmax.size])
        state = replace(
            before,
            branch_on=before.branch_on & ~np.isin(np.arange(count), list(members)),
            unit_on=before.unit_on & ~np.isin(count + np.arange(self.pmax.size), list(members)),
            demand=before.demand * bus_ratio,
            link_on=before.link_on
            & ~np.isin(count + self.pmax.size + np.arange(len(self.links)), list(members)),
            drawn=before.drawn * self.load_factors(level) / self.load_factors(max(level - 1, 0)),
            queue=[(target * ratio, max(wait - 1, 0)) for target, wait in before.queue],
            level=level,
        )
        state.output = np.minimum(before.output * unit_ratio, self.pmax) * state.unit_on
        owed = np.maximum(state.demand, 0).sum()
        self.protect(state)
        went_out = (state.is_on != before.is_on).any()
        plan = None if went_out and level else plan
        wait = math.ceil(self.settings.redispatch.delay_min / self.tau)
        cost = 0
        target = None
        if plan and level == math.ceil(self.settings.plans.lead_min / self.tau):
            state.queue = []
            oracle = plan.switch(self, state)
            oracle.protect(state)
            cost += plan.switching_actions * self.settings.costs.switching_cost
            target = None if plan.target is None else plan.target * oracle.factors(level)
            plan = None
        elif went_out and state.queue and self.settings.redispatch.replan:
            wait = min(wait, max(1, min(queued_wait for _, queued_wait in state.queue)))
            state.queue = []
        if target is not None:
            state.queue.append((target, 0))
        elif (oracle.loading(state) > 1 + EPS).any() and (went_out or not state.queue):
            state.queue.append((oracle.plan(state), wait))
        if due := [position for position, (_, left) in enumerate(state.queue) if left == 0]:
            closed = state.branch_on.copy()
            moving_cost, stays = oracle.execute(state, state.queue[due[-1]][0])
            state.queue = state.queue[due[-1] + (not stays) :]
            oracle.protect(state)
            cost += moving_cost
            plan = plan if (closed == state.branch_on).all() else None
        loss = owed - np.maximum(state.demand, 0).sum()
        return oracle, state, plan, loss, cost + self.settings.costs.shedding_cost * loss
