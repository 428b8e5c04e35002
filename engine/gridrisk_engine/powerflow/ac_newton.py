"""One island's AC power flow, on lightsim2grid's Newton-Raphson. `ac_equations` states what is solved.

The library shares the slack and holds local and distant voltages. It has no limits, and no loads of constant
current. So each pass solves with fixed limits, and passes follow each other until none changes.
"""

from typing import NamedTuple

import numpy as np

from gridrisk_engine.arrays import Complexes, Floats, Ints
from gridrisk_engine.powerflow.ac_branches import AcBranches, end_powers
from gridrisk_engine.powerflow.ac_equations import (
    TOLERANCE_PU,
    UNSTABLE_PU,
    BusEquations,
    SlackSharing,
    constant_terms,
    slack_sharing,
    switch_limits,
    unscheduled_power,
)
from gridrisk_engine.powerflow.lightsim import lightsim_core

_MISMATCH_TOLERANCE_PU = 1e-9
_MOST_ITERATIONS = 20
# A solution below this voltage is on the lower branch of the PV curve.
LOWEST_PU = 0.4
# One above this comes from a start with the wrong limits, and later passes may end on another branch.
_HIGHEST_PU = 2.0
_MOST_PASSES = 40
# Releasing a bus from its limit can go round in circles, so only the first passes may.
_PASSES_THAT_RELEASE = 8
_LEAST_SLACK_SHARE = 1e-6


class IslandSolution(NamedTuple):
    """The outcome of one island's power flow, by bus."""

    is_solved: bool
    voltage: Complexes
    limited: Ints
    """1 at the reactive maximum, -1 at the minimum, and otherwise 0."""
    unscheduled: Complexes
    """What the bus injects beyond its schedule: its share of the slack, and its regulating reactive power."""


def solve_island(
    branches: AcBranches, equations: BusEquations, voltage: Complexes, limited: Ints, slack: float = 0.0
) -> IslandSolution:
    """Return the solution from these voltages, limits and slack, or the voltages where the method stalled."""
    regulates = equations.regulated >= 0
    limited = limited * regulates
    if not regulates.any():
        return IslandSolution(False, voltage, limited, np.zeros(voltage.size, complex))
    if limited[regulates].all():
        limited[:] = 0
    solver = _Lightsim(branches, equations)
    sharing = slack_sharing(equations, slack)
    has_currents = equations.current.any()
    has_left_minimum = False
    for pass_number in range(_MOST_PASSES):
        start = voltage
        has_converged, voltage = solver.solve(sharing, limited, start)
        unscheduled = unscheduled_power(equations, voltage, end_powers(branches, voltage)[2])
        if not has_converged or np.abs(voltage).min() < LOWEST_PU or np.abs(voltage).max() > _HIGHEST_PU:
            if not solver.limit_distant_controls(voltage, unscheduled, limited):
                # Buses that went to their minimum as others went to their maximum could give more.
                if has_left_minimum or not (limited < 0).any():
                    break
                limited[limited < 0] = 0
                has_left_minimum = True
            voltage = start
            continue

        may_release = pass_number < _PASSES_THAT_RELEASE
        has_changed, is_exhausted = switch_limits(
            equations, voltage, unscheduled, limited, may_release, TOLERANCE_PU
        )
        slack = float(unscheduled.real.sum())
        if not sharing.least - TOLERANCE_PU <= slack <= sharing.most + TOLERANCE_PU:
            sharing = slack_sharing(equations, slack)
            has_changed = True
        if has_currents:
            tangent_error = np.abs(equations.current) * (np.abs(voltage) - np.abs(start)) ** 2
            has_changed |= bool(tangent_error.max() > _MISMATCH_TOLERANCE_PU)
        if not has_changed:
            is_unstable, _ = switch_limits(equations, voltage, unscheduled, limited.copy(), True, UNSTABLE_PU)
            return IslandSolution(not (is_exhausted or is_unstable), voltage, limited, unscheduled)
    return IslandSolution(False, voltage, limited, np.zeros(voltage.size, complex))


class _Lightsim:
    """An island as the library's grid: a load and a shunt at each bus, and a generator where units act."""

    def __init__(self, branches: AcBranches, equations: BusEquations) -> None:
        core = lightsim_core()
        size = equations.scheduled.size
        self._equations = equations
        self._buses = np.arange(size, dtype=np.int32)
        regulated = equations.regulated
        self._is_distant = (regulated >= 0) & (regulated != self._buses)
        self._shares_control = np.isin(regulated, regulated[self._is_distant])
        self._impedance = np.empty(0, complex)
        self._charging = np.zeros(size, complex)
        np.add.at(self._charging, branches.from_bus, branches.from_shunt.conj())
        np.add.at(self._charging, branches.to_bus, branches.to_shunt.conj())

        grid = self._grid = core.LSGrid()
        grid.set_sn_mva(1.0)
        grid.init_bus(size, 1, np.ones(size), 0, 0)
        count = branches.tap.size
        grid.init_trafo(
            *_parts(branches.impedance),
            np.zeros(count, complex),
            branches.tap,
            np.degrees(branches.shift_rad),
            [True] * count,
            branches.from_bus.astype(np.int32),
            branches.to_bus.astype(np.int32),
            False,
        )
        grid.deactivate_result_computation()
        grid.change_algorithm(core.AlgorithmType.NR_KLU)
        # Damped, it stalls near the collapse, which shows where to shed. Undamped, it ends anywhere.
        config = grid.get_ac_algo_config()
        config.int_params = [int(core.ScalingPolicyType.LineSearch), *config.int_params[1:]]
        grid.set_ac_algo_config(config)

    def solve(self, sharing: SlackSharing, limited: Ints, voltage: Complexes) -> tuple[bool, Complexes]:
        """Return whether Newton's method converges with these limits, and its last voltages."""
        equations = self._equations
        grid = self._grid
        power, impedance = constant_terms(equations, limited, voltage)
        grid.init_loads(*_parts(power - sharing.fixed), self._buses)
        if not np.array_equal(impedance, self._impedance):
            self._impedance = impedance
            grid.init_shunt(*_parts(impedance + self._charging), self._buses)
            # The library would otherwise keep the admittances of the pass before.
            grid.tell_recompute_ybus()

        is_free = (equations.regulated >= 0) & (limited == 0)
        takes_slack = sharing.weights > _LEAST_SLACK_SHARE
        buses = self._buses[is_free | takes_slack]
        none = np.zeros(buses.size)
        set_point = np.where(is_free, equations.set_point, 1.0)[buses]
        grid.init_generators_full(none, set_point, none, is_free[buses].tolist(), none - 1, none + 1, buses)
        for generator, weight in enumerate(sharing.weights[buses].tolist()):
            if weight > _LEAST_SLACK_SHARE:
                grid.add_gen_slackbus(generator, weight)
        for generator in np.flatnonzero((is_free & self._shares_control)[buses]).tolist():
            grid.set_gen_regulated_bus(generator, equations.regulated[buses[generator]])
            grid.set_gen_reactive_key(generator, equations.reactive_share[buses[generator]])

        has_converged = grid.ac_pf(voltage, _MOST_ITERATIONS, _MISMATCH_TOLERANCE_PU).size > 0
        last_iterate = np.array(grid.get_algo().get_V())
        is_usable = last_iterate.size == voltage.size and np.isfinite(last_iterate).all()
        return has_converged, last_iterate if is_usable else voltage

    def limit_distant_controls(self, voltage: Complexes, unscheduled: Complexes, limited: Ints) -> bool:
        """Limit the distant controls that a failed pass has driven past a limit, and say if there were any.

        No reactive power may be enough to hold a bus that is far away, though the grid has a solution.
        """
        after = limited.copy()
        switch_limits(self._equations, voltage, unscheduled, after, False, TOLERANCE_PU)
        is_newly_limited = self._is_distant & (after != limited)
        limited[is_newly_limited] = after[is_newly_limited]
        return bool(is_newly_limited.any())


def _parts(values: Complexes) -> tuple[Floats, Floats]:
    return values.real.copy(), values.imag.copy()
