"""What acts in one lane alone: reactive limits, the slack's shares, distant control, shunts and DC links."""

import math

import numpy as np

from gridrisk_engine.arrays import Floats
from gridrisk_engine.kernels.decorators import inner_kernel, leaf_kernel
from gridrisk_engine.kernels.index_sets import contains
from gridrisk_engine.powerflow.ac_batch.island_flow import IslandFlow, voltage_at
from gridrisk_engine.powerflow.ac_batch.network import BatchNetwork
from gridrisk_engine.powerflow.ac_batch.tables import (
    CONTROL_ROWS,
    DUTY,
    FIXED_SLACK,
    GAIN,
    LIMIT,
    LIMIT_SUSCEPTANCE,
    MERIT,
    REACTIVE,
    SET_POINT,
    SHARED_SLACK,
    SLACK_WEIGHT,
    STIFF,
    WORST,
    Tables,
)
from gridrisk_engine.powerflow.ac_equations import POWER_PER_VOLTAGE, slack_sharing, switch_limits
from gridrisk_engine.powerflow.ac_shunts import next_step
from gridrisk_engine.powerflow.ac_sources import PU_PER_MVA

TOLERANCE_PU = 1e-4
"""A power may be this far from its equation, or past its limit."""
# Off the diagonal, a stiffer droop would lose the rest of its row to rounding. A softer one converges slowly.
_DISTANT_GAIN = 1e5


@inner_kernel
def write_controls(network: BatchNetwork, tables: Tables, flow: IslandFlow) -> None:
    """Write the controls for the present limits and slack."""
    lane, equations, limited, controls = flow.lane, flow.equations, flow.limited, tables.controls
    regulated = equations.regulated
    slack = flow.fixed_slack + tables.totals[SHARED_SLACK, lane]
    sharing = slack_sharing(equations, slack)
    flow.least_slack, flow.most_slack = sharing.least, sharing.most
    whole_share = np.zeros(regulated.size)
    for control in range(regulated.size):
        if regulated[control] >= 0 and limited[control] == 0:
            whole_share[regulated[control]] += equations.reactive_share[control]

    sharing_voltage = np.empty(regulated.size, np.int64)
    count = 0
    fixed_slack = 0.0
    free_count = 0
    for control in range(regulated.size):
        held = regulated[control]
        duty = gain = limit = susceptance = 0.0
        if limited[control] > 0:
            limit, susceptance = equations.max_reactive[control], equations.max_susceptance[control]
        elif limited[control] < 0:
            limit, susceptance = equations.min_reactive[control], equations.min_susceptance[control]
        elif held == control and whole_share[held] == equations.reactive_share[control]:
            duty, gain = 1.0, STIFF
        elif held >= 0:
            duty = -1.0
            gain = _DISTANT_GAIN * equations.reactive_share[control] / whole_share[held] * (held == control)
            sharing_voltage[count] = control
            count += 1
        free_count += duty != 0
        fixed_slack += sharing.fixed[control]
        own = controls[CONTROL_ROWS * control :]
        own[FIXED_SLACK, lane], own[SLACK_WEIGHT, lane] = sharing.fixed[control], sharing.weights[control]
        own[LIMIT, lane], own[LIMIT_SUSCEPTANCE, lane] = limit, susceptance
        own[DUTY, lane], own[GAIN, lane], own[SET_POINT, lane] = (
            duty,
            gain,
            equations.set_point[control] ** 2 - 1,
        )
    flow.sharing_voltage, flow.fixed_slack, flow.free_count = sharing_voltage[:count], fixed_slack, free_count
    tables.totals[SHARED_SLACK, lane] = slack - fixed_slack

    distant = network.distant
    for coupling in range(len(distant)):
        control, held = distant[coupling, 0], distant[coupling, 1]
        slot = tables.subnetwork.slot_of_term[network.graph.own.size + coupling]
        if slot >= 0:
            holds = regulated[control] == held and limited[control] == 0
            share = equations.reactive_share[control] / whole_share[held] if holds else 0.0
            tables.terms[2 * slot + 1, lane] = _DISTANT_GAIN * share


@inner_kernel
def review_limits(
    network: BatchNetwork,
    tables: Tables,
    flow: IslandFlow,
    may_limit: bool,
    may_release: bool,
    tolerance: float,
) -> tuple[bool, bool]:
    """Do `switch_limits` at the lane's voltages. Without `may_limit`, only a distant control is limited."""
    control_bus, position, lane = network.control_bus, tables.subnetwork.position, np.uint64(flow.lane)
    voltage, controls, regulated = tables.voltage, tables.controls, flow.equations.regulated
    voltage_pu = np.empty(control_bus.size, np.complex128)
    unscheduled = np.empty(control_bus.size, np.complex128)
    for control in range(control_bus.size):
        here = 2 * max(position[np.uint64(control_bus[control])], 0)
        voltage_pu[control] = complex(voltage[here, lane], voltage[here + 1, lane])
        unscheduled[control] = complex(0.0, controls[CONTROL_ROWS * control + REACTIVE, lane])
    before = flow.limited
    limited = flow.limited = before.copy()
    has_changed, is_exhausted = switch_limits(
        flow.equations, voltage_pu, unscheduled, limited, may_release, tolerance
    )
    if not may_limit:
        has_changed = False
        for control in range(limited.size):
            if before[control] == 0 and regulated[control] == control:
                limited[control] = 0
            has_changed |= limited[control] != before[control]
    return has_changed, is_exhausted


@leaf_kernel
def has_outgrown_sharing(tables: Tables, flow: IslandFlow) -> bool:
    """Say whether the slack has left the range in which its present shares hold."""
    slack = flow.fixed_slack + tables.totals[SHARED_SLACK, flow.lane]
    return not flow.least_slack - TOLERANCE_PU <= slack <= flow.most_slack + TOLERANCE_PU


@leaf_kernel
def add_shared_voltages(network: BatchNetwork, tables: Tables, flow: IslandFlow, sums: Floats) -> None:
    """Complete the mismatch with the controls of `sharing_voltage`. `sums` is room for two sums each."""
    lane, equations, controls, totals = flow.lane, flow.equations, tables.controls, tables.totals
    regulated, reactive_share = equations.regulated, equations.reactive_share
    for control in flow.sharing_voltage:
        sums[2 * regulated[control]] = sums[2 * regulated[control] + 1] = 0.0
    for control in flow.sharing_voltage:
        sums[2 * regulated[control]] += reactive_share[control]
        sums[2 * regulated[control] + 1] += controls[CONTROL_ROWS * control + REACTIVE, lane]
    for control in flow.sharing_voltage:
        held = regulated[control]
        share = reactive_share[control] / sums[2 * held]
        uneven = share * sums[2 * held + 1] - controls[CONTROL_ROWS * control + REACTIVE, lane]
        voltage = voltage_at(tables, lane, network.control_bus[held])
        lacking = equations.set_point[control] / math.sqrt(voltage.real**2 + voltage.imag**2) - 1
        here = tables.subnetwork.position[network.control_bus[control]]
        tables.mismatch[2 * here + 1, lane] = uneven + _DISTANT_GAIN * share * lacking
        totals[MERIT, lane] += uneven**2 + (POWER_PER_VOLTAGE * lacking) ** 2
        totals[WORST, lane] = max(totals[WORST, lane], abs(uneven), POWER_PER_VOLTAGE * abs(lacking))


@leaf_kernel
def follow_angles(network: BatchNetwork, tables: Tables, flow: IslandFlow) -> None:
    """Let each droop link within the island send what the present angles ask of it."""
    links, loads, case, lane = network.links, network.loads, flow.attempt.case, flow.lane
    first_load = case.power_mw.size - loads.bus.size
    for link in range(links.outage.size):
        from_bus, to_bus = (
            loads.bus[links.entries[link, 0] - first_load],
            loads.bus[links.entries[link, 1] - first_load],
        )
        is_inside = case.island[from_bus] == case.island[to_bus] == flow.attempt.number
        gain = 0.0
        if is_inside and not contains(case.units_out, links.outage[link]):
            lead = voltage_at(tables, lane, from_bus) * voltage_at(tables, lane, to_bus).conjugate()
            change_rad = math.atan2(lead.imag, lead.real) - links.given_rad[link]
            asked_mw = links.given_mw[link] + links.droop_mw_per_rad[link] * change_rad
            sent_mw = min(max(asked_mw, links.min_mw[link]), links.max_mw[link])
            gain = links.droop_mw_per_rad[link] * PU_PER_MVA * (sent_mw == asked_mw)
            for end in range(2):
                load = links.entries[link, end] - first_load
                drawn = (
                    (1 - 2 * end) * (sent_mw - flow.link_mw[link]) * PU_PER_MVA * loads.mva_per_mw[0, load]
                )
                here = tables.subnetwork.position[loads.bus[load]]
                tables.demand[2 * here, lane] += drawn.real
                tables.demand[2 * here + 1, lane] += drawn.imag
            flow.link_mw[link] = sent_mw
        for coupling in range(4):
            slot = tables.subnetwork.slot_of_term[
                network.graph.own.size + len(network.distant) + 4 * link + coupling
            ]
            if slot >= 0:
                tables.terms[2 * slot, lane] = gain if coupling % 3 == 0 else -gain


@leaf_kernel
def step_shunts(network: BatchNetwork, tables: Tables, flow: IslandFlow) -> bool:
    """Move by one step each shunt whose voltage is outside its band, and say whether any has moved."""
    shunts, island, lane = network.shunts, flow.attempt.case.island, flow.lane
    steps = flow.shunt_steps
    has_moved = False
    for shunt in range(steps.size):
        if island[shunts.bus[shunt]] == island[shunts.regulated_bus[shunt]] == flow.attempt.number:
            first, last = shunts.step_start[shunt], shunts.step_start[shunt + 1]
            held_pu = abs(voltage_at(tables, lane, shunts.regulated_bus[shunt]))
            given = shunts.given_step[shunt]
            new = next_step(
                shunts.steps_mvar[first:last], given, steps[shunt], held_pu, shunts.bands_pu[shunt]
            )
            added = shunts.steps_drawn[first + new] - shunts.steps_drawn[first + steps[shunt]]
            here = tables.subnetwork.position[shunts.bus[shunt]]
            tables.own[2 * here, lane] += added.real
            tables.own[2 * here + 1, lane] += added.imag
            has_moved |= new != steps[shunt]
            steps[shunt] = new
    return has_moved
