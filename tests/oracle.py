"""docs/method/model.md written out plainly, with dense matrices and a general LP solver.

It shares no code with the engine, and is the reference for what the conformance cases do not reach.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import linprog
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import connected_components

EPS = 1e-6


@dataclass
class State:
    branch_on: np.ndarray
    unit_on: np.ndarray
    output: np.ndarray
    demand: np.ndarray
    queue: list
    link_on: np.ndarray
    drawn: np.ndarray
    """By load, what it draws if it is a converter."""
    level: int = 0

    @property
    def is_on(self):
        return np.concatenate([self.branch_on, self.unit_on, self.link_on])


def tie_weight(count):
    return 1 + 0.001 * (np.arange(1, count + 1) * (5**0.5 - 1) / 2 % 1)


def cut(values, amount):
    """Take up to `amount` from these values in proportion: what is taken from each, and what is left over."""
    share = min(amount / values.sum(), 1) if values.sum() > 0 else 0
    return values * share, max(amount - values.sum(), 0)


class Oracle:
    def __init__(self, grid, settings):
        self.grid, self.settings = grid, settings
        self.buses = len(grid.buses.ids)
        self.unit_bus = grid.units.bus
        self.rating = grid.branches.rating_mw
        self.pmax = np.maximum(np.maximum(grid.units.max_mw, grid.units.output_mw), 0)
        self.pmin = np.minimum(grid.units.min_mw, self.pmax)
        self.tau = settings.time.interval_min
        self.ramp = (
            self.own("gen", "ramp_mw_per_min", settings.redispatch.ramp_fraction_per_min * self.pmax)
            * self.tau
        )
        self.unit_price = self.own("gen", "generation_cost", settings.costs.generation_cost)
        self.load_price = self.own("load", "shedding_cost", settings.costs.shedding_cost)[: self.buses]
        self.links = grid.controls.dc_links
        self.is_converter = np.isin(
            np.arange(grid.loads.bus.size), [row for link in self.links for row in link.loads]
        )
        self.levels = math.ceil(settings.time.horizon_min / self.tau)

    def own(self, kind, name, usual):
        values = self.grid.parameters.get((kind, name), np.full(len(self.grid.table(kind).ids), np.nan))
        return np.where(np.isnan(values), usual, values)

    def load_factors(self, level):
        """Of each load. All ends of a link follow the first that has a curve."""
        by_load, curves = np.ones(self.is_converter.size), self.grid.load_curves
        if curves:
            for row in np.flatnonzero(curves.curve_of_load >= 0):
                now, then = np.interp(
                    [0, level * self.tau], curves.minutes, curves.loads[curves.curve_of_load[row]]
                )
                by_load[row] = then / now
            for link in self.links:
                with_curves = [row for row in link.loads if curves.curve_of_load[row] >= 0]
                by_load[list(link.loads)] = by_load[with_curves[0]] if with_curves else 1
        return by_load * self.growth(level)

    def growth(self, level):
        return 1 + self.settings.time.load_growth_per_hour * level * self.tau / 60

    def factors(self, level):
        """Of each unit, and of each bus's demand."""
        by_load, by_unit = self.load_factors(level), np.full(self.pmax.size, self.growth(level))
        if self.grid.load_curves:
            given = self.given()
            later = replace(given, demand=given.demand * by_load[: self.buses], drawn=given.drawn * by_load)
            for island in self.islands(given):
                now, then = self.net_demand(given)[island].sum(), self.net_demand(later)[island].sum()
                by_unit[island[self.unit_bus]] = then / now if min(now, then) > EPS else self.growth(level)
        return np.concatenate([by_unit, by_load[: self.buses]])

    def given(self):
        """The first loads are one for each bus. Any others are converters."""
        grid = self.grid
        output = grid.units.output_mw * grid.live_units
        demand = (grid.live_demand_mw * ~self.is_converter)[: self.buses]
        link_on = np.array([link.in_service for link in self.links], bool)
        drawn = grid.live_demand_mw * self.is_converter
        state = State(grid.live_branches, grid.live_units, output, demand, [], link_on, drawn)
        self.balance(state, np.inf)
        return state

    def exports(self, state):
        return np.bincount(self.grid.loads.bus, state.drawn, self.buses)

    def net_demand(self, state):
        return state.demand + self.exports(state)

    def islands(self, state):
        ends = self.grid.branches.from_bus[state.branch_on], self.grid.branches.to_bus[state.branch_on]
        graph = coo_matrix((np.ones(ends[0].size), ends), shape=(self.buses, self.buses))
        count, label = connected_components(graph, directed=False)
        return [label == island for island in range(count)]

    def flow_map(self, state):
        """flows = matrix @ bus injections + offset."""
        branches = self.grid.branches
        incidence = np.eye(self.buses)[branches.from_bus] - np.eye(self.buses)[branches.to_bus]
        weighted = (state.branch_on / branches.reactance)[:, None] * incidence
        grounding = sum(np.outer(island, island) for island in self.islands(state))
        matrix = weighted @ np.linalg.inv(incidence.T @ weighted + 100.0 * grounding)
        shifted = state.branch_on * branches.shift_rad / branches.reactance
        return matrix, matrix @ incidence.T @ shifted - shifted

    def flows(self, state):
        matrix, offset = self.flow_map(state)
        return (
            matrix @ (np.bincount(self.unit_bus, state.output, self.buses) - self.net_demand(state)) + offset
        )

    def is_energised(self, state):
        """By branch."""
        is_live = np.full(self.buses, not self.settings.protection.dead_islands)
        for island in self.islands(state):
            powers = np.concatenate([state.output[island[self.unit_bus]], state.demand[island]])
            powers = np.append(powers, state.drawn[island[self.grid.loads.bus]])
            is_live[island] |= (np.abs(powers) > EPS).any()
        return is_live[self.grid.branches.from_bus]

    def loading(self, state):
        return np.abs(self.flows(state)) / self.rating * self.is_energised(state)

    def alive(self, state):
        """By bus, whether something holds its voltage: a source of its island, or a link from a live one."""
        grid, is_strict = self.grid, self.settings.protection.dead_islands
        sources = list(self.unit_bus[state.unit_on])
        if not (is_strict and grid.live_units.any()):
            sources += list(grid.loads.bus[(grid.live_demand_mw < 0) & ~self.is_converter])
        for _ in range(self.buses + 1):
            alive = (
                sum((island for island in self.islands(state) if island[sources].any()), np.zeros(self.buses))
                > 0
            )
            for link, is_on in zip(self.links, state.link_on, strict=True):
                ends = grid.loads.bus[list(link.loads)]
                if is_on and alive[ends].any() and not (is_strict and link.is_line_commutated):
                    sources += list(ends)
        return alive

    def follow(self, state, allowed):
        """Cut the converters to what is allowed, and then the side of each link that has kept more."""
        for link in self.links:
            rows = np.array(link.loads)
            rectifiers, inverters = rows[state.drawn[rows] > 0], rows[state.drawn[rows] < 0]
            sides = [side for side in (rectifiers, inverters) if side.size]
            kept = [allowed[side].sum() / state.drawn[side].sum() for side in sides]
            for side, own in zip(sides, kept, strict=True):
                allowed[side] *= min(kept) / own if own and rectifiers.size else 0
        state.drawn = allowed

    def room(self, state, units, reserve):
        headroom = self.pmax[units] - state.output[units]
        return headroom if reserve == np.inf else np.minimum(headroom, reserve * self.pmax[units])

    def allowed_by_islands(self, state, reserve):
        """What each converter may draw so that its island sheds no load, and keeps its units' minimums."""
        bus, allowed = self.grid.loads.bus, state.drawn.copy()
        for island in self.islands(state):
            units = island[self.unit_bus] & state.unit_on
            output, demand = state.output[units], state.demand[island]
            is_own = island[bus] & self.is_converter
            leaves = np.zeros(bus.size, bool)
            for link in self.links:
                for row in link.loads:
                    far = [other for other in link.loads if state.drawn[other] * state.drawn[row] < 0]
                    leaves[row] = is_own[row] and not island[bus[far]].all()
            gap = self.net_demand(state)[island].sum() - output.sum()
            if gap > 0:
                room = self.room(state, units, reserve)
                gap -= room.sum() + np.maximum(-output - room, 0).sum()
                taken, gap = cut(np.maximum(state.drawn, 0) * leaves, gap if gap > 1e-9 else 0)
                allowed -= taken
                gap -= np.maximum(demand, 0).sum()
            else:
                fall = np.maximum(output - self.pmin[units], 0)
                gap = -gap - fall.sum()
                taken, gap = cut(np.maximum(-state.drawn, 0) * leaves, gap if gap > 1e-9 else 0)
                allowed += taken
                gap -= np.maximum(output - fall, 0).sum() + np.maximum(-demand, 0).sum()
            if gap > EPS:
                allowed[is_own & ~leaves] = 0
        return allowed

    def settle_links(self, state, alive, reserve):
        allowed = state.drawn * alive[self.grid.loads.bus]
        for link, is_on in zip(self.links, state.link_on, strict=True):
            allowed[list(link.loads)] *= is_on and alive[self.grid.loads.bus[list(link.loads)]].sum() > 1
        self.follow(state, allowed)
        for trial in range(1, 100):
            allowed = self.allowed_by_islands(state, reserve)
            if (allowed == state.drawn).all():
                return
            self.follow(state, allowed if trial <= 60 else allowed * (allowed == state.drawn))

    def balance(self, state, reserve):
        alive = self.alive(state)
        state.demand = state.demand * alive
        self.settle_links(state, alive, reserve)
        for island in self.islands(state):
            units = island[self.unit_bus] & state.unit_on
            output, demand = state.output[units], state.demand[island]
            gap = self.net_demand(state)[island].sum() - output.sum()
            if gap > 0:
                rise, gap = cut(self.room(state, units, reserve), gap)
                output += rise
                pumping, gap = cut(np.maximum(-output, 0), gap)
                output += pumping
                demand -= cut(np.maximum(demand, 0), gap)[0]
            else:
                fall, gap = cut(np.maximum(output - self.pmin[units], 0), -gap)
                output -= fall
                rest = cut(np.maximum(np.concatenate([output, -demand]), 0), gap)[0]
                output -= rest[: output.size]
                demand += rest[output.size :]
            state.output[units], state.demand[island] = output, demand

    def protect(self, state):
        while True:
            self.balance(state, self.settings.protection.reserve_fraction)
            tripped = (
                self.loading(state)
                > self.own("branch", "trip_loading", self.settings.protection.trip_loading) + EPS
            )
            if not tripped.any():
                return
            state.branch_on &= ~tripped

    def nearest(self, state, centre, low, high, limit=None, soft=False):
        """The cheapest balanced (outputs, demands) around `centre`, or None."""
        costs, size = self.settings.costs, centre.size
        units = self.unit_price * tie_weight(self.pmax.size)
        feeds = costs.generation_cost * tie_weight(size)[self.pmax.size :]
        loads = self.load_price * tie_weight(self.buses)
        price = np.concatenate([units, np.where(state.demand < 0, feeds, loads)])
        to_buses = np.hstack([np.eye(self.buses)[:, self.unit_bus], -np.eye(self.buses)])
        rated = np.flatnonzero(state.branch_on & np.isfinite(self.rating) & (limit is not None))
        eye, gap = np.eye(size), np.zeros((size, rated.size))
        matrix, offset = self.flow_map(state)
        offset = offset - matrix @ self.exports(state)
        flow, slack = matrix[rated] @ to_buses, -np.eye(rated.size)
        most = (limit or 0) * self.rating[rated]
        balance = np.array(self.islands(state)) @ to_buses
        result = linprog(
            np.concatenate([np.zeros(size), price, np.full(rated.size, costs.shedding_cost)]),
            np.block([[eye, -eye, gap], [-eye, -eye, gap], [flow, gap.T, slack], [-flow, gap.T, slack]]),
            np.concatenate([centre, -centre, most - offset[rated], most + offset[rated]]),
            np.hstack([balance, np.zeros((len(balance), size + rated.size))]),
            np.array(self.islands(state)) @ self.exports(state),
            [*zip(low, high, strict=True), *[(0, None)] * size, *[(0, None if soft else 0)] * rated.size],
        )
        return result.x[:size] if result.status == 0 else None

    def plan(self, state):
        present = np.concatenate([state.output, state.demand])
        high = np.concatenate([self.pmax * state.unit_on, np.maximum(state.demand, 0)])
        floor = np.minimum(self.pmin, state.output) * state.unit_on
        for lowest, soft in (floor, False), (np.minimum(floor, 0), False), (np.minimum(floor, 0), True):
            low = np.concatenate([lowest, np.minimum(state.demand, 0)])
            target = self.nearest(state, present, low, high, self.settings.redispatch.target_loading, soft)
            if target is not None:
                return target
        raise AssertionError("a soft plan always has a solution")

    def execute(self, state, target):
        """Returns the cost of moving, and whether the command stays."""
        count, output, demand = self.pmax.size, state.output, state.demand
        unit_goal = np.minimum(target[:count], self.pmax) * state.unit_on
        demand_goal = np.where(np.abs(target[count:]) < np.abs(demand), target[count:], demand)
        floor = np.maximum(output - self.ramp, np.minimum(np.minimum(self.pmin, output), unit_goal))
        ceiling = np.minimum(output + self.ramp, self.pmax)
        low = np.concatenate([floor * state.unit_on, np.minimum(demand, demand_goal)])
        high = np.concatenate([ceiling * state.unit_on, np.maximum(demand, demand_goal)])
        new = self.nearest(state, np.concatenate([unit_goal, demand_goal]), low, high)
        move = np.abs(new - np.concatenate([output, demand]))
        state.output, state.demand = new[:count], new[count:]
        cost = (
            self.unit_price @ move[:count]
            + self.settings.costs.generation_cost * move[count:][demand < 0].sum()
        )
        return cost, move.max() > EPS and (np.abs(unit_goal - output) > self.ramp + EPS).any()

    def interval(self, before, level, branches=(), units=(), suggestion=None, links=()):
        """The next state, the loss and the cost."""
        r = self.factors(level) / self.factors(max(level - 1, 0))
        unit_r, bus_r = np.split(r, [self.pmax.size])
        state = replace(
            before,
            branch_on=before.branch_on.copy(),
            unit_on=before.unit_on.copy(),
            output=np.minimum(before.output * unit_r, self.pmax),
            demand=before.demand * bus_r,
            link_on=before.link_on & ~np.isin(np.arange(len(self.links)), links),
            drawn=before.drawn * self.load_factors(level) / self.load_factors(max(level - 1, 0)),
            queue=[(target * r, max(wait - 1, 0)) for target, wait in before.queue],
            level=level,
        )
        state.branch_on[list(branches)] = False
        state.unit_on[list(units)] = False
        state.output[list(units)] = 0
        self.protect(state)
        went_out = (state.is_on != before.is_on).any()
        wait = math.ceil(self.settings.redispatch.delay_min / self.tau)
        if suggestion is not None:
            state.queue.append((suggestion, wait))
        elif (self.loading(state) > 1 + EPS).any() and (went_out or not state.queue):
            state.queue.append((self.plan(state), wait))
        cost = 0
        if due := [i for i, (_, wait) in enumerate(state.queue) if wait == 0]:
            cost, stays = self.execute(state, state.queue[due[-1]][0])
            state.queue = state.queue[due[-1] + (not stays) :]
            self.protect(state)
        lost = bus_r * np.maximum(before.demand, 0) - np.maximum(state.demand, 0)
        return state, lost.sum(), cost + self.load_price @ lost

    def outage_probabilities(self, state):
        """Of each branch, each unit, each DC link, and no outage."""
        outages = self.settings.outages
        heat = np.maximum((self.loading(state) - outages.onset_loading) / (1 - outages.onset_loading), 0) ** 3
        branch_rate = self.own("branch", "rate_per_year", outages.branch_rate_per_year) / 8760
        branch_rate += self.own("branch", "rate_at_limit_per_hour", outages.rate_at_limit_per_hour) * heat
        branch_rate *= self.own("branch", "rate_multiplier", 1)
        unit_rate = self.own("gen", "rate_per_year", outages.generator_rate_per_year) / 8760
        unit_rate *= self.own("gen", "rate_multiplier", 1)
        link_rate = self.own("dc", "rate_per_year", outages.dc_link_rate_per_year) / 8760
        link_rate *= self.own("dc", "rate_multiplier", 1)
        rate = np.concatenate([branch_rate, unit_rate, link_rate]) * state.is_on
        quiet = math.exp(-rate.sum() * self.tau / 60)
        return np.append(rate / (rate.sum() or 1) * (1 - quiet), quiet)

    def step(self, state, event):
        count = state.branch_on.size
        branches = [event] if event < count else []
        units = [event - count] if 0 <= event - count < state.unit_on.size else []
        return self.interval(
            state, state.level + 1, branches, units, links=[event - count - state.unit_on.size]
        )

    def paths(self, state):
        """Every path to the horizon: its probability, and each level's (event, loss, cost)."""
        if state.level == self.levels:
            yield 1.0, []
            return
        for event, chance in enumerate(self.outage_probabilities(state)):
            if chance > 0:
                after, loss, cost = self.step(state, event)
                for probability, steps in self.paths(after):
                    yield chance * probability, [(event, loss, cost), *steps]
