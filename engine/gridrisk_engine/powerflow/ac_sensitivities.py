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

# Up to this many variables, a dense solve is faster than a sparse one.
_DENSE_UP_TO = 160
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


def flow_sensitivities(
    grid: Grid,
    branches: AcBranches,
    closed: Bools,
    island: Ints,
    flow: AcSolution,
    watched: Ints,
    watched_buses: Ints | None = None,
) -> tuple[Floats, Floats]:
    """Return for each watched branch and each bus its loading times its rating, per MW and per Mvar injected.

    A row follows for each of `watched_buses`, with its voltage in p.u. per MW and per Mvar.
    One bus of each island takes the slack, so only balanced moves mean anything.
    """
    bus_count = island.size
    size = 2 * bus_count
    voltage = flow.voltage_pu * ~flow.is_unsolved
    ends = _end_derivatives(branches, closed, voltage)
    gradients = _loading_gradients(grid, ends, flow, watched)
    if watched_buses is not None:
        by_magnitude = np.zeros((size, watched_buses.size))
        by_magnitude[bus_count + watched_buses, np.arange(watched_buses.size)] = 1 / BASE_MVA
        gradients = np.hstack([gradients, by_magnitude])

    controls = _controls(island, flow, voltage != 0)
    impedance = constant_terms(flow.equations, flow.limited, np.where(voltage == 0, 1, voltage))[1]
    rows, columns, values = _jacobian(ends, 2 * np.abs(voltage) * impedance, controls)
    if size <= _DENSE_UP_TO:
        transposed = np.bincount(columns * size + rows, values, size**2).reshape(size, size)
        by_equation = np.linalg.solve(transposed, gradients).astype(float)
    else:
        by_equation = splu(sparse.csc_matrix((values, (columns, rows)), (size, size))).solve(gradients)
    by_equation[controls.replaced] = 0.0
    by_equation[controls.leaders] += controls.weights[:, None] * by_equation[controls.followers]
    return by_equation[:bus_count].T, by_equation[bus_count:].T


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
