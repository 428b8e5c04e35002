"""The rounds in which eight islands go through Newton's method together.

A round factorises all lanes. Each then takes steps on those factors for as long as they serve it, and waits.
Lanes that have ended are filled before the next round. Waiting changes none of a lane's numbers, so an answer
depends on its own case alone, to the last bit.

A round costs the same for one island as for eight, so callers should gather as many cases as they can.
"""

import numpy as np

from gridrisk_engine.arrays import Floats, Ints
from gridrisk_engine.kernels.decorators import inner_kernel, kernel, leaf_kernel
from gridrisk_engine.kernels.lanes import LANES
from gridrisk_engine.kernels.records import empty_list
from gridrisk_engine.powerflow.ac_batch.cases import NO_SOLUTION, SOLVED, AcCases
from gridrisk_engine.powerflow.ac_batch.controls import add_shared_voltages, follow_angles, write_controls
from gridrisk_engine.powerflow.ac_batch.decisions import END, STEP, WAIT, Lane, begin_step, decide
from gridrisk_engine.powerflow.ac_batch.island_flow import Attempt, begin, leave_lane, write_answer
from gridrisk_engine.powerflow.ac_batch.jacobian import factorise
from gridrisk_engine.powerflow.ac_batch.network import BatchNetwork
from gridrisk_engine.powerflow.ac_batch.steps import find_mismatch, find_steps, move
from gridrisk_engine.powerflow.ac_batch.subnetwork import subnetwork_of
from gridrisk_engine.powerflow.ac_batch.tables import TAKES_STEP, Tables, new_tables

# A subnetwork of its own costs a small island about as much as so many more buses would.
_BUSES_OF_OVERHEAD = 200


@kernel
def solve_cases(network: BatchNetwork, cases: AcCases) -> None:
    """Give each new case its answer. Several threads may call it at once, each with cases of its own."""
    large, small = _islands_by_size(network, cases)
    sums = np.empty(2 * network.control_bus.size)
    for turn in range(len(small) + (len(large) > 0)):
        waiting, subnetwork = large, network.largest
        if turn < len(small):
            waiting = empty_list(Attempt)
            waiting.append(small[turn])
            subnetwork = subnetwork_of(network.graph, small[turn].case.island, small[turn].number)
        tables = new_tables(network, subnetwork)
        lanes = empty_list(Lane)
        taken = 0
        while taken < len(waiting) or len(lanes):
            while taken < len(waiting) and len(lanes) < LANES:
                flow = begin(network, tables, _free_place(lanes), waiting[taken])
                write_controls(network, tables, flow)
                if not flow.free_count:
                    write_answer(tables, flow, NO_SOLUTION)
                lanes.append(Lane(flow, WAIT if flow.free_count else END, 0.0, 0, False, 0, 0, False))
                taken += 1
            _run_round(network, tables, lanes, sums)
            lanes = _without_ended(network, tables, lanes, waiting)


@inner_kernel
def _run_round(network: BatchNetwork, tables: Tables, lanes: list[Lane], sums: Floats) -> None:
    is_factorised = False
    while True:
        for lane in lanes:
            follow_angles(network, tables, lane.flow)
        find_mismatch(tables)
        is_any_moving = is_any_stepping = False
        for lane in lanes:
            if lane.action != END and (lane.action != WAIT or not is_factorised):
                add_shared_voltages(network, tables, lane.flow, sums)
                if is_factorised:
                    decide(network, tables, lane)
                else:
                    lane.action, lane.steps, lane.is_reviewed = STEP, 0, False
                    lane.rounds += 1
            tables.totals[TAKES_STEP, lane.flow.lane] = lane.action == STEP
            is_any_stepping |= lane.action == STEP
            is_any_moving |= WAIT < lane.action < END
        if not is_any_moving:
            return
        if not is_factorised:
            factorise(tables)
            is_factorised = True
        if is_any_stepping:
            find_steps(tables)
        for lane in lanes:
            if lane.action == STEP:
                begin_step(tables, lane)
        move(tables)


@inner_kernel
def _free_place(lanes: list[Lane]) -> int:
    in_use = 0
    for lane in lanes:
        in_use |= 1 << lane.flow.lane
    place = 0
    while in_use >> place & 1:
        place += 1
    return place


@inner_kernel
def _without_ended(
    network: BatchNetwork, tables: Tables, lanes: list[Lane], waiting: list[Attempt]
) -> list[Lane]:
    """Return the lanes that go on. An island that has failed may join `waiting` for another attempt."""
    going_on = empty_list(Lane)
    for lane in lanes:
        attempt = lane.flow.attempt
        if lane.action != END:
            going_on.append(lane)
            continue
        leave_lane(network, tables, lane.flow)
        has_failed = attempt.answered != SOLVED and lane.flow.free_count > 0
        if has_failed and lane.flow.free_count == 1 and not attempt.is_careful:
            # Which bus is the last to hold a voltage depends on when limits were taken.
            attempt.is_careful = True
            waiting.append(attempt)
        elif has_failed and len(network.distant) and not attempt.is_local:
            # A unit cannot hold a bus that lies behind another held one, and the equations are then singular.
            attempt.is_local, attempt.is_careful = True, False
            waiting.append(attempt)
        else:
            attempt.case.status = max(attempt.case.status, attempt.answered)
    return going_on


@inner_kernel
def _islands_by_size(network: BatchNetwork, cases: AcCases) -> tuple[list[Attempt], list[Attempt]]:
    """Return the energised islands that share the largest subnetwork, and those that get their own."""
    large, small = empty_list(Attempt), empty_list(Attempt)
    buses = network.largest.buses
    for case in cases.items:
        sizes = np.zeros(case.is_energised.size, np.int64)
        _count_buses(buses, case.island, sizes)
        for number in range(sizes.size):
            if case.is_energised[number]:
                is_large = sizes[number] > 0 and LANES * sizes[number] + _BUSES_OF_OVERHEAD >= buses.size
                (large if is_large else small).append(Attempt(case, number, False, False, -1))
    return large, small


@leaf_kernel
def _count_buses(buses: Ints, island: Ints, sizes: Ints) -> None:
    # Most buses are in one island, and a count in a local is quicker than one in an array.
    most = island[buses[-1]]
    count = 0
    for bus in buses:
        if island[np.uint64(bus)] == most:
            count += 1
        else:
            sizes[island[bus]] += 1
    sizes[most] = count
