"""The sensitivities of branches' loadings and of voltages to injections, at an AC solution.

The variables are all buses' angles and then their magnitudes, and the equations their P and then their Q.
With J the Jacobian and g the gradient of a loading or a voltage, its sensitivities s solve Jᵀ s = g.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from gridrisk_engine.arrays import Bools, Complexes, Floats, Ints
from gridrisk_engine.kernels.decorators import kernel
from gridrisk_engine.network.ac_equipment import ACTIVE_POWER, CURRENT
from gridrisk_engine.network.elements import BASE_MVA, Grid
from gridrisk_engine.powerflow.ac import AcSolution
from gridrisk_engine.powerflow.ac_branches import FROM_FROM, FROM_TO, TO_FROM, TO_TO, AcBranches
from gridrisk_engine.powerflow.ac_equations import constant_terms
from gridrisk_engine.powerflow.ac_loading import limit_factors, weighed_flows_mw

_LEAST_POWER_PU = 1e-12


class _Controls(NamedTuple):
    """What the controls make of the equations of power.

    The rows in `replaced` give way to equations that hold the variables in `held`. Each row in `followers`
    has that in `leaders` times `weights` added to it, which keeps two buses' Q in proportion.
    """

    replaced: Ints
    held: Ints
    followers: Ints
    leaders: Ints
    weights: Floats


class Sensitivities(NamedTuple):
    """A row for each watched branch, of its loading times its rating, and then for each bus, in p.u."""

    per_mw: Floats
    per_mvar: Floats
    """By the bus at which it is injected. One bus of each island takes the slack, so moves must balance."""
    per_set_point: Floats
    """By regulated bus, per p.u. It is 0 where no unit is free to hold the voltage."""
    per_tap: Floats
    """By branch, per unit of relative growth of its tap ratio."""


class Linearisation:
    """The factorised Jacobian of one AC solution."""

    def __init__(
        self, grid: Grid, branches: AcBranches, closed: Bools, island: Ints, flow: AcSolution
    ) -> None:
        self._grid = grid
        self._flow = flow
        self._bus_count = island.size
        size = 2 * island.size
        voltage = flow.voltage_pu * ~flow.is_unsolved
        self._ends = _end_derivatives(branches, closed, voltage)
        self._controls = _controls(island, flow, voltage != 0)
        impedance = constant_terms(flow.equations, flow.limited, np.where(voltage == 0, 1, voltage))[1]
        rows, columns, values = _jacobian(self._ends, 2 * np.abs(voltage) * impedance, self._controls)
        self._transposed = splu(sparse.csc_matrix((values, (columns, rows)), (size, size)))

    def sensitivities(self, watched: Ints, watched_buses: Ints) -> Sensitivities:
        """Return those of these branches' loadings and of these buses' voltages."""
        count, controls = self._bus_count, self._controls
        by_magnitude = np.zeros((2 * count, watched_buses.size))
        by_magnitude[count + watched_buses, np.arange(watched_buses.size)] = 1 / BASE_MVA
        gradients = np.hstack([_loading_gradients(self._grid, self._ends, self._flow, watched), by_magnitude])
        by_equation = self._transposed.solve(gradients)
        by_held = np.zeros_like(by_equation)
        by_held[controls.held] = BASE_MVA * by_equation[controls.replaced]
        by_equation[controls.replaced] = 0.0
        by_equation[controls.leaders] += controls.weights[:, None] * by_equation[controls.followers]
        per_mw, per_mvar = by_equation[:count].T, by_equation[count:].T

        # To a branch, a higher tap is the same as a lower voltage at its from end.
        variables, derivatives = self._ends
        from_bus, to_bus = variables[:, :, 0]
        per_tap = np.zeros((len(per_mw), from_bus.size))
        for bus, power in (from_bus, derivatives[0, :, 2]), (to_bus, derivatives[1, :, 3]):
            per_tap += per_mw[:, bus] * power.real + per_mvar[:, bus] * power.imag
        own = np.arange(watched.size)
        per_tap[own, watched] -= gradients[count + from_bus[watched], own]
        per_tap *= BASE_MVA * np.abs(self._flow.voltage_pu[from_bus])
        return Sensitivities(per_mw, per_mvar, by_held[count:].T, per_tap)

    def stiffness(self, regulated_buses: Ints) -> Floats:
        """Return the Mvar that the units which regulate each of these buses give for one p.u. more there."""
        count, controls, flow = self._bus_count, self._controls, self._flow
        is_own = flow.equations.regulated[:, None] == regulated_buses
        is_free = is_own & (flow.limited == 0)[:, None]
        is_held = is_free.any(axis=0)
        # A held voltage is raised by 1 p.u. Where all units are at a limit, they inject 1 p.u. instead.
        change = np.zeros((2 * count, regulated_buses.size))
        change[count:] = is_own * ~is_held / is_own.sum(axis=0)
        change[controls.replaced] = (controls.held[:, None] == count + regulated_buses) & is_held
        response = self._transposed.solve(change, "T")  # type: ignore[call-overload]
        stiffness = np.empty(regulated_buses.size)
        variables, derivatives = self._ends
        for column, bus in enumerate(regulated_buses.tolist()):
            at_units = is_free[variables[:, :, 0], column]
            given_pu = (derivatives[at_units].imag * response[variables[at_units], column]).sum()
            rise_pu = max(response[count + bus, column], _LEAST_POWER_PU)
            stiffness[column] = BASE_MVA * (given_pu if is_held[column] else 1 / rise_pu)
        return stiffness


def _controls(island: Ints, flow: AcSolution, is_live: Bools) -> _Controls:
    """Hold one angle in each island, each regulated voltage, and all that has no voltage."""
    size = island.size
    equations = flow.equations
    regulating = np.flatnonzero(is_live & (equations.regulated >= 0))
    references = regulating[np.unique(island[regulating], return_index=True)[1]]
    dead = np.flatnonzero(~is_live)
    free = regulating[flow.limited[regulating] == 0]
    free = free[np.argsort(equations.regulated[free], kind="stable")]
    follows = np.diff(equations.regulated[free], prepend=-1) == 0
    followers, leaders, firsts = free[follows], np.roll(free, 1)[follows], free[~follows]
    return _Controls(
        replaced=np.concatenate([references, dead, size + dead, size + firsts]),
        held=np.concatenate([references, dead, size + dead, size + equations.regulated[firsts]]),
        followers=size + followers,
        leaders=size + leaders,
        weights=-equations.reactive_share[followers] / equations.reactive_share[leaders],
    )


def _jacobian(
    ends: tuple[Ints, Complexes], drawn_by_magnitude: Complexes, controls: _Controls
) -> tuple[Ints, Ints, Floats]:
    """Return the Jacobian's rows, columns and values. Entries may repeat, and are to be summed."""
    variables, derivatives = ends
    size = drawn_by_magnitude.size
    bus = np.append(variables[:, :, 0].repeat(4), np.arange(size))
    variable = np.append(variables, size + np.arange(size))
    power = np.append(derivatives, drawn_by_magnitude)
    rows, columns, values = (
        np.append(bus, size + bus),
        np.tile(variable, 2),
        np.append(power.real, power.imag),
    )

    place = np.full(2 * size, -1)
    place[controls.leaders] = np.arange(controls.leaders.size)
    leads = place[rows] >= 0
    pair = place[rows[leads]]
    is_replaced = np.zeros(2 * size, bool)
    is_replaced[controls.replaced] = True
    stays = ~is_replaced[rows] & (values != 0)
    return (
        np.concatenate([rows[stays], controls.followers[pair], controls.replaced]),
        np.concatenate([columns[stays], columns[leads], controls.held]),
        np.concatenate([values[stays], values[leads] * controls.weights[pair], np.ones(controls.held.size)]),
    )


def _loading_gradients(grid: Grid, ends: tuple[Ints, Complexes], flow: AcSolution, watched: Ints) -> Floats:
    """Return a column for each watched branch, for the limit against which it is loaded most."""
    factors = limit_factors(grid, flow.voltage_pu)[:, :, watched]
    into_mva = np.array([flow.from_mva[watched], flow.to_mva[watched]])
    weighed_mw = weighed_flows_mw(factors, into_mva[0], into_mva[1]).reshape(6, -1)
    end, quantity = np.divmod(weighed_mw.argmax(axis=0), 3)
    column = np.arange(watched.size)
    variables, derivatives = ends[0][end, watched], ends[1][end, watched]
    power = into_mva[end, column] / BASE_MVA
    power = np.where(quantity == ACTIVE_POWER, power.real, power)
    slopes = (derivatives * (power.conj() / np.maximum(np.abs(power), _LEAST_POWER_PU))[:, None]).real
    magnitude_pu = np.abs(flow.voltage_pu[variables[:, 0]])
    is_current = (quantity == CURRENT) & (magnitude_pu > 0)
    slopes[is_current, 2] -= np.abs(power[is_current]) / magnitude_pu[is_current]
    gradients = np.zeros((2 * flow.voltage_pu.size, watched.size))
    np.add.at(gradients, (variables, column[:, None]), slopes / factors[end, quantity, column][:, None])
    return gradients


@kernel
def _end_derivatives(branches: AcBranches, closed: Bools, voltage: Complexes) -> tuple[Ints, Complexes]:
    """Return by end and branch four variables, and the derivatives by them of the power into that end.

    The variables are the angles of the near and the far bus, and then their magnitudes.
    """
    variables = np.empty((2, closed.size, 4), np.int64)
    derivatives = np.zeros((2, closed.size, 4), np.complex128)
    for branch in range(closed.size):
        for end in range(2):
            near, far = branches.from_bus[branch], branches.to_bus[branch]
            own, mutual = FROM_FROM, FROM_TO
            if end:
                near, far, own, mutual = far, near, TO_TO, TO_FROM
            for place, variable in enumerate((near, far, voltage.size + near, voltage.size + far)):
                variables[end, branch, place] = variable
            if closed[branch] and voltage[near] != 0:
                own_term = abs(voltage[near]) ** 2 * np.conj(branches.two_ports[own, branch])
                mutual_term = voltage[near] * np.conj(branches.two_ports[mutual, branch] * voltage[far])
                derivatives[end, branch, 0] = 1j * mutual_term
                derivatives[end, branch, 1] = -1j * mutual_term
                derivatives[end, branch, 2] = (2 * own_term + mutual_term) / abs(voltage[near])
                derivatives[end, branch, 3] = mutual_term / abs(voltage[far])
    return variables, derivatives
