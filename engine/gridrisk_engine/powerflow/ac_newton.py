"""One island's AC power flow, on lightsim2grid's Newton-Raphson, with reactive limits and a shared slack.

Each pass solves with fixed bus types. Then a PV bus that is past a reactive limit becomes PQ at that limit,
and one whose voltage has crossed its set-point becomes PV again. Everything here is in per unit.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from gridrisk_engine.arrays import Complexes, Floats, Ints
from gridrisk_engine.kernels.decorators import kernel
from gridrisk_engine.network.elements import BASE_MVA
from gridrisk_engine.powerflow.lightsim import lightsim_algorithms

POWER_TOLERANCE_MW = 1e-4
"""A unit may be this far past its maximum."""

_MISMATCH_TOLERANCE_PU = 1e-9
_SWITCHING_TOLERANCE_PU = 1e-7
_MOST_ITERATIONS = 20
# A solution below this voltage is on the lower branch of the PV curve.
_LOWEST_PU = 0.4
_MOST_PASSES = 40
# Releasing a bus from its limit can go round in circles, so only the first passes may.
_PASSES_THAT_RELEASE = 8
_LEAST_HEADROOM_PU = 1e-9
_LEAST_SLACK_SHARE = 1e-6

_BusList = NDArray[np.int32]


class Island(NamedTuple):
    """An island's buses, and its bus admittance matrix in their order."""

    buses: Ints
    admittance: "sparse.csc_matrix[np.complex128]"


class BusInjections(NamedTuple):
    """By bus, what is scheduled and what the units there can add."""

    scheduled: Complexes
    """Generation less demand, without the reactive power of units that regulate."""
    headroom: Floats
    min_reactive: Floats
    max_reactive: Floats
    set_point: Floats
    """The voltage that the bus's units hold, or 0 if none does."""


class IslandSolution(NamedTuple):
    """The outcome of one island's power flow, by bus."""

    is_solved: bool
    voltage: Complexes
    limited: Ints
    """1 at the reactive maximum, -1 at the minimum, and otherwise 0."""
    unscheduled: Complexes
    """What the bus injects beyond its schedule: its share of the slack, and its regulating reactive power."""


class NewtonRaphson:
    """Solves islands, one at a time. Creating one raises ImportError without lightsim2grid."""

    def __init__(self) -> None:
        algorithms = lightsim_algorithms()
        self._solver = algorithms.NR_KLU()
        # Damped, it stalls near the collapse, which shows where to shed. Undamped, it ends anywhere.
        self._solver.set_scaling_policy(algorithms.ScalingPolicyType.LineSearch)

    def solve(
        self, island: Island, injections: BusInjections, voltage: Complexes, limited: Ints
    ) -> IslandSolution:
        """The solution from these starting voltages and limits, or the voltages where the method stalled."""
        admittance = island.admittance
        limited = limited.copy()
        fixed_slack = np.zeros(voltage.size)
        for pass_number in range(_MOST_PASSES):
            voltage, power = _specified_values(voltage, limited, fixed_slack, injections)
            slack, weights, pv, pq = _bus_types(limited, injections)
            if not slack.size:
                break
            has_converged = self._solver.compute_pf(
                admittance, voltage, power, slack, weights, pv, pq, _MOST_ITERATIONS, _MISMATCH_TOLERANCE_PU
            )
            last_iterate = self._solver.get_V()
            if last_iterate.size == voltage.size:
                voltage = np.array(last_iterate)
            if not has_converged or np.abs(voltage).min() < _LOWEST_PU:
                break

            injected = _injected_power(admittance.indptr, admittance.indices, admittance.data, voltage)
            unscheduled = injected - injections.scheduled
            may_release = pass_number < _PASSES_THAT_RELEASE
            has_switched, is_exhausted = _switch_buses(voltage, unscheduled, limited, injections, may_release)
            if has_switched or _share_slack_widely(unscheduled, injections, fixed_slack):
                continue
            return IslandSolution(not is_exhausted, voltage, limited, unscheduled)
        return IslandSolution(False, np.nan_to_num(voltage), limited, np.zeros(voltage.size, complex))


@kernel
def _specified_values(
    voltage: Complexes, limited: Ints, fixed_slack: Floats, injections: BusInjections
) -> tuple[Complexes, Complexes]:
    """The voltages with each PV bus at its set-point, and the powers with each limited bus at its limit.

    First it clears in `limited` the buses that no longer regulate, and all of them if no PV bus is left.
    """
    regulates = injections.set_point > 0
    limited *= regulates
    if not (regulates & (limited == 0)).any():
        limited[:] = 0
    voltage = voltage.copy()
    power = injections.scheduled + fixed_slack
    for bus in np.flatnonzero(regulates):
        if limited[bus] > 0:
            power[bus] += 1j * injections.max_reactive[bus]
        elif limited[bus] < 0:
            power[bus] += 1j * injections.min_reactive[bus]
        else:
            voltage[bus] *= injections.set_point[bus] / abs(voltage[bus])
    return voltage, power


@kernel
def _bus_types(limited: Ints, injections: BusInjections) -> tuple[_BusList, Floats, _BusList, _BusList]:
    """The slack buses, every bus's share of the slack, the other PV buses, and the PQ buses.

    lightsim2grid lets a bus take slack only if it holds its voltage.
    """
    holds_voltage = (injections.set_point > 0) & (limited == 0)
    weights = injections.headroom * holds_voltage
    if weights.sum() <= _LEAST_HEADROOM_PU:
        weights = holds_voltage.astype(np.float64)
    is_slack = weights > _LEAST_SLACK_SHARE * weights.sum()
    weights = weights * is_slack
    if is_slack.any():
        weights /= weights.sum()
    slack = np.flatnonzero(is_slack).astype(np.int32)
    pv = np.flatnonzero(holds_voltage & ~is_slack).astype(np.int32)
    pq = np.flatnonzero(~holds_voltage).astype(np.int32)
    return slack, weights, pv, pq


@kernel
def _injected_power(column_starts: Any, rows: Any, admittance: Complexes, voltage: Complexes) -> Complexes:
    """S = V · conj(Y V), with Y in compressed columns. On a small grid scipy's product costs far more."""
    current = np.zeros(voltage.size, np.complex128)
    for column in range(voltage.size):
        for k in range(column_starts[column], column_starts[column + 1]):
            current[rows[k]] += admittance[k] * voltage[column]
    return voltage * np.conj(current)


@kernel
def _switch_buses(
    voltage: Complexes, unscheduled: Complexes, limited: Ints, injections: BusInjections, may_release: bool
) -> tuple[bool, bool]:
    """Move buses on and off their reactive limits in `limited`.

    Returns whether any has moved, and whether the last PV bus needs more reactive power than it has.
    """
    before = limited.copy()
    violation = np.full(voltage.size, np.inf)
    for bus in np.flatnonzero(injections.set_point):
        if before[bus] == 0:
            over = unscheduled[bus].imag - injections.max_reactive[bus]
            under = injections.min_reactive[bus] - unscheduled[bus].imag
            violation[bus] = max(over, under)
            if violation[bus] >= _SWITCHING_TOLERANCE_PU:
                limited[bus] = 1 if over > under else -1
        elif may_release:
            past_set_point = before[bus] * (abs(voltage[bus]) - injections.set_point[bus])
            if past_set_point > _SWITCHING_TOLERANCE_PU:
                limited[bus] = 0
    # One bus must hold the voltage. It may absorb past its limit, but it cannot give what it has not got.
    is_exhausted = False
    if not ((injections.set_point > 0) & (limited == 0)).any():
        last_pv = violation.argmin()
        is_exhausted = limited[last_pv] > 0
        limited[last_pv] = 0
    return bool((limited != before).any()), is_exhausted


@kernel
def _share_slack_widely(unscheduled: Complexes, injections: BusInjections, fixed_slack: Floats) -> bool:
    """If the PV buses lack room for the slack and the island has it, give all units `fixed_slack`.

    Returns whether it did.
    """
    slack = unscheduled.real.sum()
    headroom = injections.headroom.sum()
    is_past_maximum = (unscheduled.real - injections.headroom).max() > POWER_TOLERANCE_MW / BASE_MVA
    if not (is_past_maximum and 0 < slack < headroom):
        return False
    fixed_slack[:] = injections.headroom * slack / headroom
    return True
