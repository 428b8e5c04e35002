"""The states of deep random cascades, in which islands form, the voltage collapses and load is shed."""

from dataclasses import replace

import numpy as np

from gridrisk_engine.model.ac_solver import AcSolver
from gridrisk_engine.model.ac_system import AcSystem
from gridrisk_engine.model.given_ac_flow import given_ac_flow
from gridrisk_engine.model.system import SystemModel
from gridrisk_engine.network.ac_equipment import CapabilityCurve, SwitchedShunt
from gridrisk_engine.settings import Settings

MOST_OUTAGES = 40
MOST_SHEDDINGS = 6
UNLIMITED = 1e5


def solvers_of(model):
    """The compiled solver, Newton's, and the given state's solution from which both start."""
    given = given_ac_flow(model)
    system = AcSystem(model, given.ac, given.baseline)
    return AcSolver(system, given.solution), system, given.solution


def disagreement(answer, state, model):
    """The largest difference from Newton's loadings, or infinity if only one of them has a solution."""
    if (answer.is_unsolved != state.flow.is_unsolved).any():
        return np.inf
    return abs(answer.loading - state.loading * ~answer.is_unsolved[model.grid.branches.from_bus]).max(
        initial=0
    )


def with_one_slack_and_no_limits(grid, case):
    is_slack = case["bus"][grid.units.bus, 1] == 3
    units = replace(
        grid.units,
        slack=tuple(np.flatnonzero(is_slack)),
        without_slack=tuple(np.flatnonzero(~is_slack)),
        min_mw=np.where(is_slack, -UNLIMITED, grid.units.min_mw),
        max_mw=np.where(is_slack, UNLIMITED, grid.units.max_mw),
    )
    unlimited = np.full(is_slack.size, UNLIMITED)
    ac = replace(grid.ac, min_mvar=-unlimited, max_mvar=unlimited, capability_curves=())
    model = SystemModel(replace(grid, units=units, ac=ac), Settings())
    model.given_mw = model.measured_mw
    return model


def equipped(grid, seed=0):
    """The grid with distant and shared voltage control, SVCs, curves, switched shunts and ZIP loads."""
    random = np.random.default_rng(seed)
    solution = given_ac_flow(SystemModel(grid, Settings())).solution
    solved_pu = abs(solution.voltage_pu)
    ac, units = grid.ac, grid.units
    ends = np.array([grid.branches.from_bus, grid.branches.to_bus])
    regulated_bus = np.full(units.bus.size, -1)
    voltage_pu = ac.voltage_pu.copy()
    for bus in np.unique(units.bus):
        # As in real grids, a unit holds the far side of its own transformer.
        neighbour, *others = np.setdiff1d(ends[:, (ends == bus).any(axis=0)], bus)
        if not others and neighbour not in units.bus and random.random() < 0.7:
            regulated_bus[units.bus == bus] = neighbour
            voltage_pu[units.bus == bus] = solved_pu[neighbour]
    curves = tuple(
        CapabilityCurve(unit, (0.0, units.max_mw[unit]), (least, 0.8 * least), (most, 0.8 * most))
        for unit, (least, most) in enumerate(zip(ac.min_mvar, ac.max_mvar, strict=True))
        if unit % 3 == 0 and least < 0 < most and units.max_mw[unit] > 0
    )
    shunts = tuple(
        SwitchedShunt(
            str(bus),
            bus,
            1,
            (-8.0, 0.0, 8.0, 16.0),
            regulated_bus=bus,
            min_pu=solved_pu[bus] - 0.01,
            max_pu=solved_pu[bus] + 0.01,
        )
        for bus in random.choice(solved_pu.size, 12, replace=False).tolist()
    )
    shares = random.uniform(0, 0.3, (2, ac.demand_mvar.size, 2))
    ac = replace(
        ac,
        start_pu=solution.voltage_pu,
        output_mvar=solution.output_mvar,
        regulated_bus=regulated_bus,
        voltage_pu=voltage_pu,
        capability_curves=curves,
        susceptance_limited=tuple(range(1, units.bus.size, 6)),
        switched_shunts=shunts,
        current_share=shares[0],
        impedance_share=shares[1],
    )
    return replace(grid, ac=ac)


def balanced(model, point):
    return point.with_power(model.balanced(point.power_mw, model.topology(point), point.units_out))


def deep_states(model, solver, count, seed=0):
    """Heavily loaded branches go out one after another, with units and re-dispatch in between."""
    random = np.random.default_rng(seed)
    states = []
    while len(states) < count:
        first = random.choice(np.flatnonzero(model.grid.live_branches))
        point, sheddings = model.after_outages([first]), 0
        while len(point.branches_out) + len(point.units_out) <= MOST_OUTAGES and sheddings <= MOST_SHEDDINGS:
            point = balanced(model, point)
            (answer,) = solver.solve([point])
            states.append(point)
            if answer.is_unsolved.any():
                point, sheddings = _after_shedding(model, point, answer), sheddings + 1
            elif answer.loading.any():
                point = _after_next_event(model, point, answer, random)
            else:
                break
    return states[:count]


def _after_shedding(model, point, answer):
    magnitude_pu = np.where(answer.is_unsolved, abs(answer.voltage_pu), np.inf)
    is_shed = (magnitude_pu[model.bus] < max(0.85, magnitude_pu.min() + 0.05)) & (point.power_mw < 0)
    return point.with_power(point.power_mw * np.where(is_shed, 0.8, 1))


def _after_next_event(model, point, answer, random):
    output_mw = point.power_mw[: model.unit_count]
    draw = random.random()
    if draw < 0.15 and output_mw.max() > 0:
        unit = random.choice(output_mw.size, p=output_mw.clip(0) / output_mw.clip(0).sum())
        return point.with_outages([model.branch_count + unit], model.branch_count)
    if draw < 0.25:
        power_mw = point.power_mw.copy()
        power_mw[: model.unit_count] *= np.where(random.random(output_mw.size) < 0.1, 0.7, 1)
        return point.with_power(power_mw)
    stressed = np.argsort(-answer.loading)[: min(4, np.count_nonzero(answer.loading))]
    return point.with_branches_out(random.choice(stressed, random.integers(1, 3)).tolist())
