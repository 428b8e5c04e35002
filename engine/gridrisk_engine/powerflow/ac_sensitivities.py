"""The sensitivities of branches' apparent power and of voltages to injections, at an AC solution.

The variables are all buses' angles and then their magnitudes, and the equations their P and then their Q.
With J the Jacobian and g the gradient of |S| or |V| by the variables, its sensitivities s solve Jᵀ s = g.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from gridrisk_engine.arrays import Bools, Complexes, Floats, Ints
from gridrisk_engine.kernels.decorators import kernel
from gridrisk_engine.network.elements import BASE_MVA, Grid
from gridrisk_engine.powerflow.ac import FROM_FROM, FROM_TO, TO_FROM, TO_TO, AcNetwork, AcSolution

# Up to this many variables, a dense solve is faster than a sparse one.
_DENSE_UP_TO = 160


def flow_sensitivities(
    grid: Grid,
    network: AcNetwork,
    closed: Bools,
    island: Ints,
    is_running: Bools,
    flow: AcSolution,
    watched: Ints,
    watched_buses: Ints | None = None,
) -> tuple[Floats, Floats]:
    """For each watched branch and each bus, MVA at its more loaded end per MW and per Mvar injected.

    A row follows for each of `watched_buses`, with its voltage in p.u. per MW and per Mvar.
    One bus of each island takes the slack, so only balanced moves mean anything.
    """
    bus_count = island.size
    size = 2 * bus_count
    is_fixed = _fixed_variables(grid.units.bus[is_running & network.regulates], island, flow)
    rows, columns, values, gradients = _jacobian(
        flow.voltage_pu,
        grid.branches.from_bus,
        grid.branches.to_bus,
        closed,
        network.two_ports,
        network.ac.shunt_mva / BASE_MVA,
        is_fixed,
        watched,
    )
    if watched_buses is not None:
        by_magnitude = np.zeros((size, watched_buses.size))
        by_magnitude[bus_count + watched_buses, np.arange(watched_buses.size)] = 1 / BASE_MVA
        by_magnitude[is_fixed] = 0.0
        gradients = np.hstack([gradients, by_magnitude])
    if size <= _DENSE_UP_TO:
        transposed = np.bincount(columns * size + rows, values, size**2).reshape(size, size)
        sensitivities: Floats = np.linalg.solve(transposed, gradients).T.astype(float)
    else:
        sensitivities = splu(sparse.csc_matrix((values, (columns, rows)), (size, size))).solve(gradients).T
    return sensitivities[:, :bus_count], sensitivities[:, bus_count:]


def _fixed_variables(regulated_buses: Ints, island: Ints, flow: AcSolution) -> Bools:
    """By variable: one reference angle in each island, the magnitudes of PV buses, and dead buses."""
    is_regulated = np.zeros(island.size, bool)
    is_regulated[regulated_buses] = True
    candidates = np.flatnonzero(is_regulated)
    first_of_each_island = np.unique(island[candidates], return_index=True)[1]
    is_dead = flow.voltage_pu == 0
    has_fixed_angle = is_dead.copy()
    has_fixed_angle[candidates[first_of_each_island]] = True
    has_fixed_magnitude = is_dead | (is_regulated & (flow.limited == 0))
    return np.concatenate([has_fixed_angle, has_fixed_magnitude])


@kernel
def _power_into_end(near: complex, far: complex, own: complex, mutual: complex) -> tuple[complex, Complexes]:
    """The power into one end of a branch, and its derivatives by the near and far angles, then magnitudes.

    `near` and `far` are the ends' voltages, and `own` and `mutual` the near end's two admittances.
    """
    own_term = abs(near) ** 2 * np.conj(own)
    mutual_term = near * np.conj(mutual * far)
    derivatives = np.array(
        [
            1j * mutual_term,
            -1j * mutual_term,
            (2 * own_term + mutual_term) / abs(near),
            mutual_term / abs(far),
        ]
    )
    return own_term + mutual_term, derivatives


@kernel
def _jacobian(
    voltage: Complexes,
    from_bus: Ints,
    to_bus: Ints,
    closed: Bools,
    two_ports: Complexes,
    shunt: Complexes,
    is_fixed: Bools,
    watched: Ints,
) -> tuple[Ints, Ints, Floats, Floats]:
    """The Jacobian's rows, columns and values, and a column with the gradient of each watched branch's |S|.

    Entries may repeat, and are to be summed. A fixed variable has a row and a column of the identity.
    """
    bus_count = voltage.size
    # The first entry is only there to give numba the list's type.
    entries = [(0, 0, 0.0)]
    gradients = np.zeros((2 * bus_count, watched.size))
    for bus in range(bus_count):
        by_magnitude = 2 * abs(voltage[bus]) * np.conj(shunt[bus])
        entries.append((bus, bus_count + bus, by_magnitude.real))
        entries.append((bus_count + bus, bus_count + bus, by_magnitude.imag))
    for branch in np.flatnonzero(closed & (voltage[from_bus] != 0)):
        from_end = from_bus[branch], to_bus[branch], FROM_FROM, FROM_TO
        to_end = to_bus[branch], from_bus[branch], TO_TO, TO_FROM
        highest_power = 0.0
        for near, far, own, mutual in from_end, to_end:
            power, derivatives = _power_into_end(
                voltage[near], voltage[far], two_ports[own, branch], two_ports[mutual, branch]
            )
            variables = near, far, bus_count + near, bus_count + far
            for k, variable in enumerate(variables):
                entries.append((near, variable, derivatives[k].real))
                entries.append((bus_count + near, variable, derivatives[k].imag))
            for column in range(watched.size):
                if watched[column] == branch and abs(power) > highest_power:
                    highest_power = abs(power)
                    gradients[:, column] = 0.0
                    for k, variable in enumerate(variables):
                        gradients[variable, column] += (np.conj(power) * derivatives[k]).real / abs(power)
    kept = [entry for entry in entries if not (is_fixed[entry[0]] or is_fixed[entry[1]])]
    for fixed in np.flatnonzero(is_fixed):
        kept.append((int(fixed), int(fixed), 1.0))
        gradients[fixed] = 0.0
    rows = np.array([entry[0] for entry in kept])
    columns = np.array([entry[1] for entry in kept])
    values = np.array([entry[2] for entry in kept])
    return rows, columns, values, gradients
