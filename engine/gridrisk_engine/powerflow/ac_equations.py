"""The equations of the AC power flow, by bus and in per unit, and the rules by which their limits change.

With V a bus's voltage and v its magnitude, the power that leaves it by its branches is

    V · conj(Y V) = scheduled − current · v − impedance · v² + slack + j · Q.

The slack of an island is what its schedule lacks. Units share it in proportion to their margins: their
headroom if it is positive, and their footroom if not. What exceeds all margins is shared by `last_resort`.

Q is 0 at a bus without voltage control. A bus with control is either free or at a reactive limit. The free
buses that regulate one bus hold its v at their set-point, and their Q are in proportion to `reactive_share`.
At a limit, Q = reactive + susceptance · v², with the least or the most of both.
"""

from typing import NamedTuple

import numpy as np

from gridrisk_engine.arrays import Complexes, Floats, Ints
from gridrisk_engine.kernels.decorators import kernel

TOLERANCE_PU = 1e-7
"""A power may be this far past a limit."""
POWER_PER_VOLTAGE = 100.0
"""Against a tolerance, an error of voltage counts as an error of power that is so many times as large."""
UNSTABLE_PU = 0.02 * POWER_PER_VOLTAGE
"""The tolerance for limits that have not settled. A unit that is further than this on the wrong side of its
set-point would leave its limit, so such a state cannot last."""


class BusEquations(NamedTuple):
    """The terms of the equations, by bus."""

    scheduled: Complexes
    """Generation less constant demand, without the reactive power of units that regulate."""
    current: Complexes
    impedance: Complexes
    """Both are what is drawn at 1 p.u. The second includes the shunts."""
    headroom: Floats
    footroom: Floats
    last_resort: Floats
    regulated: Ints
    """The bus whose voltage this one's units hold, or -1 if they hold none."""
    set_point: Floats
    reactive_share: Floats
    min_reactive: Floats
    max_reactive: Floats
    min_susceptance: Floats
    max_susceptance: Floats


class SlackSharing(NamedTuple):
    """While the slack is from `least` to `most`, buses take `fixed`, and share the rest by `weights`."""

    fixed: Floats
    weights: Floats
    least: float
    most: float


@kernel
def slack_sharing(equations: BusEquations, slack: float) -> SlackSharing:
    """Return how an island shares a slack of about this size."""
    margins, sign = (equations.headroom, 1.0) if slack >= 0 else (equations.footroom, -1.0)
    whole = whole_last_resort = 0.0
    for bus in range(margins.size):
        whole += margins[bus]
        whole_last_resort += equations.last_resort[bus]
    is_within = abs(slack) < whole
    shares, per_share = (margins, 1 / whole) if is_within else (equations.last_resort, 1 / whole_last_resort)
    fixed = np.empty(margins.size)
    weights = np.empty(margins.size)
    for bus in range(margins.size):
        fixed[bus] = 0.0 if is_within else sign * margins[bus]
        weights[bus] = shares[bus] * per_share
    near, far = (0.0, sign * whole) if is_within else (sign * whole, sign * np.inf)
    return SlackSharing(fixed, weights, min(near, far), max(near, far))


@kernel
def constant_terms(equations: BusEquations, limited: Ints, voltage: Complexes) -> tuple[Complexes, Complexes]:
    """Return what each bus draws at constant power and at constant impedance, without slack and free Q.

    `limited` is 1 at the reactive maximum and -1 at the minimum. A constant current is replaced by its
    tangent at `voltage`, v ≈ v₀ / 2 + v² / (2 v₀).
    """
    power = np.empty(voltage.size, np.complex128)
    impedance = np.empty(voltage.size, np.complex128)
    for bus in range(voltage.size):
        power[bus] = -equations.scheduled[bus]
        impedance[bus] = equations.impedance[bus]
        if equations.current[bus] != 0:
            power[bus] += equations.current[bus] * abs(voltage[bus]) / 2
            impedance[bus] += equations.current[bus] / abs(voltage[bus]) / 2
        if limited[bus] > 0:
            power[bus] -= 1j * equations.max_reactive[bus]
            impedance[bus] -= 1j * equations.max_susceptance[bus]
        elif limited[bus] < 0:
            power[bus] -= 1j * equations.min_reactive[bus]
            impedance[bus] -= 1j * equations.min_susceptance[bus]
    return power, impedance


@kernel
def unscheduled_power(equations: BusEquations, voltage: Complexes, leaving: Complexes) -> Complexes:
    """Return slack + j · Q for each bus, from the power that leaves it by its branches."""
    unscheduled = np.empty(voltage.size, np.complex128)
    for bus in range(voltage.size):
        magnitude = abs(voltage[bus])
        drawn = (equations.current[bus] + equations.impedance[bus] * magnitude) * magnitude
        unscheduled[bus] = leaving[bus] + drawn - equations.scheduled[bus]
    return unscheduled


@kernel
def switch_limits(
    equations: BusEquations,
    voltage: Complexes,
    unscheduled: Complexes,
    limited: Ints,
    may_release: bool,
    power_tolerance: float,
) -> tuple[bool, bool]:
    """Move buses on and off their reactive limits in `limited`. A power may be `power_tolerance` past one.

    Returns whether any has moved, and whether the last free bus needs more reactive power than it has.
    """
    regulated = equations.regulated
    per_share = np.full(voltage.size, np.nan)
    for bus in range(voltage.size):
        if regulated[bus] >= 0 and limited[bus] == 0:
            per_share[regulated[bus]] = unscheduled[bus].imag / equations.reactive_share[bus]

    moved_count = free_count = 0
    nearest_bus = -1
    least_violation = np.inf
    for bus in range(voltage.size):
        if regulated[bus] < 0:
            continue
        squared = voltage[bus].real ** 2 + voltage[bus].imag ** 2
        least = equations.min_reactive[bus] + equations.min_susceptance[bus] * squared
        most = equations.max_reactive[bus] + equations.max_susceptance[bus] * squared
        reactive = unscheduled[bus].imag
        if limited[bus] == 0:
            violation = max(reactive - most, least - reactive)
            if violation >= power_tolerance:
                limited[bus] = 1 if reactive > most else -1
                moved_count += 1
            if violation < least_violation:
                nearest_bus, least_violation = bus, violation
        elif may_release and least < most:
            # While others still hold the voltage, it leaves its limit once its share is within it.
            excess = reactive - per_share[regulated[bus]] * equations.reactive_share[bus]
            if np.isnan(excess):
                held = voltage[regulated[bus]]
                excess = POWER_PER_VOLTAGE * (np.sqrt(held.real**2 + held.imag**2) - equations.set_point[bus])
            if limited[bus] * excess > power_tolerance:
                limited[bus] = 0
                moved_count += 1
        free_count += limited[bus] == 0
    if free_count:
        return moved_count > 0, False
    # One bus must hold the voltage. It may absorb past its limit, but it cannot give what it has not got.
    is_exhausted = limited[nearest_bus] > 0
    limited[nearest_bus] = 0
    return moved_count > 1, is_exhausted
