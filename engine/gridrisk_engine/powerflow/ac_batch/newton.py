"""The damped Newton's method of each lane, and the rounds in which the lanes go through it together.

A round factorises all lanes. Each then takes steps on those factors for as long as they serve it, and waits.
Lanes that have ended are filled before the next round. A lane decides all this from its own numbers, and
waiting changes none of them. So an answer depends on its own case alone, to the last bit.
"""

import math

import numpy as np

from gridrisk_engine.arrays import Ints
from gridrisk_engine.kernels.decorators import inner_kernel, kernel, leaf_kernel
from gridrisk_engine.kernels.lanes import LANES
from gridrisk_engine.kernels.records import empty_list, record
from gridrisk_engine.powerflow.ac_batch.cases import LEFT_TO_NEWTON, NO_SOLUTION, SOLVED, AcCase, AcCases
from gridrisk_engine.powerflow.ac_batch.controls import (
    TOLERANCE_PU,
    add_shared_voltages,
    follow_angles,
    review_limits,
    step_shunts,
    write_controls,
)
from gridrisk_engine.powerflow.ac_batch.island_flow import IslandFlow, begin, leave_lane, write_answer
from gridrisk_engine.powerflow.ac_batch.jacobian import factorise
from gridrisk_engine.powerflow.ac_batch.network import BatchNetwork
from gridrisk_engine.powerflow.ac_batch.steps import find_mismatch, find_steps, move
from gridrisk_engine.powerflow.ac_batch.subnetwork import subnetwork_of
from gridrisk_engine.powerflow.ac_batch.tables import (
    LARGEST_CHANGE,
    LOWEST,
    MERIT,
    NEW_LENGTH,
    OLD_LENGTH,
    TAKES_STEP,
    WORST,
    Tables,
    new_tables,
)
from gridrisk_engine.powerflow.ac_newton import LOWEST_PU

# What a lane does next.
_WAIT, _STEP, _BACK_OFF, _UNDO, _STALL, _END = range(6)
# What its last move has come to.
_GO_ON, _NEAR, _SLOW, _FAR, _CONVERGED, _STALLED, _LOST = range(7)

# A subnetwork of its own costs a small island about as much as so many more buses would.
_BUSES_OF_OVERHEAD = 200


@record
class _Island:
    """An island that waits for a lane."""

    case: AcCase
    number: int
    is_local: bool
    answered: int


@record
class _Lane:
    """An island in its lane, and how far Newton's method has come."""

    flow: IslandFlow
    action: int
    merit: float
    """That before the present step."""
    steps: int
    """Those taken on the present factors."""
    rounds: int
    is_reviewed: bool
    stalls: int


@kernel
def solve_cases(network: BatchNetwork, cases: AcCases) -> None:
    """Give each new case its answer. Several threads may call it at once, each with cases of its own."""
    large, small = _islands_by_size(network, cases)
    sums = np.empty(2 * network.control_bus.size)
    knobs = network.knobs
    for turn in range(len(small) + (len(large) > 0)):
        waiting, subnetwork = large, network.largest
        if turn < len(small):
            waiting = empty_list(_Island)
            waiting.append(small[turn])
            subnetwork = subnetwork_of(network.graph, small[turn].case.island, small[turn].number)
        tables = new_tables(network, subnetwork)
        totals = tables.totals
        lanes = empty_list(_Lane)
        taken = 0
        while True:
            is_any_busy = False
            for place in range(LANES):
                if taken < len(waiting) and (place == len(lanes) or lanes[place].action == _END):
                    island = waiting[taken]
                    taken += 1
                    flow = begin(network, tables, place, island.case, island.number, island.is_local)
                    flow.answered = island.answered
                    lane = _Lane(flow, _WAIT, 0.0, 0, 0, False, 0)
                    if place == len(lanes):
                        lanes.append(lane)
                    lanes[place] = lane
                    if not write_controls(network, tables, flow):
                        _end(network, tables, lane, NO_SOLUTION, waiting)
                is_any_busy |= place < len(lanes) and lanes[place].action != _END
            if not is_any_busy:
                if taken == len(waiting):
                    break
                continue

            is_factorised = False
            knobs[18] += 1
            while True:
                for lane in lanes:
                    if lane.action != _END:
                        follow_angles(network, tables, lane.flow)
                find_mismatch(tables)
                is_any_moving = is_any_stepping = False
                for lane in lanes:
                    place = lane.flow.lane
                    if lane.action != _END and (lane.action != _WAIT or not is_factorised):
                        add_shared_voltages(network, tables, lane.flow, sums)
                        if is_factorised:
                            _judge(network, tables, lane, waiting)
                        else:
                            lane.action, lane.steps, lane.is_reviewed = _STEP, 0, False
                            lane.rounds += 1
                            lane.flow.case.stats[0] += 1
                    totals[TAKES_STEP, place] = lane.action == _STEP
                    is_any_stepping |= lane.action == _STEP
                    is_any_moving |= _WAIT < lane.action < _END
                if not is_any_moving:
                    break
                if not is_factorised:
                    factorise(tables)
                    is_factorised = True
                if is_any_stepping:
                    knobs[19] += 1
                    find_steps(tables)
                for lane in lanes:
                    if lane.action == _STEP:
                        place = lane.flow.lane
                        lane.merit = totals[MERIT, place]
                        lane.steps += 1
                        lane.flow.case.stats[1] += 1
                        totals[OLD_LENGTH, place] = 0.0
                        totals[NEW_LENGTH, place] = min(1.0, knobs[0] / totals[LARGEST_CHANGE, place])
                move(tables)


@inner_kernel
def _islands_by_size(network: BatchNetwork, cases: AcCases) -> tuple[list[_Island], list[_Island]]:
    """Return the energised islands that share the largest subnetwork, and those that get their own."""
    large, small = empty_list(_Island), empty_list(_Island)
    buses = network.largest.buses
    for case in cases.items:
        sizes = np.zeros(case.is_energised.size, np.int64)
        _count_buses(buses, case.island, sizes)
        for number in range(sizes.size):
            if case.is_energised[number]:
                is_large = sizes[number] > 0 and LANES * sizes[number] + _BUSES_OF_OVERHEAD >= buses.size
                (large if is_large else small).append(_Island(case, number, False, -1))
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


@inner_kernel
def _judge(network: BatchNetwork, tables: Tables, lane: _Lane, waiting: list[_Island]) -> None:
    """Decide what a lane does next, from the mismatch that its last move has left."""
    flow, totals, knobs = lane.flow, tables.totals, network.knobs
    place = flow.lane
    merit, worst, length = totals[MERIT, place], totals[WORST, place], totals[NEW_LENGTH, place]
    is_fresh = lane.steps == 1
    has_converged = worst < TOLERANCE_PU and math.isfinite(merit)
    if not math.isfinite(merit) or lane.rounds > knobs[1]:
        _end(network, tables, lane, LEFT_TO_NEWTON, waiting)
        return
    has_stalled = (
        lane.action == _STALL or totals[LOWEST, place] < (LOWEST_PU if has_converged else knobs[2]) ** 2
    )
    if (
        lane.action in (_STEP, _BACK_OFF)
        and not has_converged
        and merit > (1 - knobs[3] * length) * lane.merit
    ):
        # The merit is taken to be a parabola, whose slope at the start Newton's method gives.
        best = length**2 / (merit / lane.merit - 1 + 2 * length)
        shorter = min(max(best, knobs[4] * length), 0.5 * length)
        lane.action = _UNDO if not is_fresh else _BACK_OFF if shorter >= knobs[5] else _STALL
        totals[NEW_LENGTH, place] = shorter if lane.action == _BACK_OFF else 0.0
        flow.case.stats[2] += 1
        return
    has_stalled |= is_fresh and length < knobs[5] and not has_converged

    is_quick = lane.action == _STEP and length == 1 and merit < knobs[6] * lane.merit
    goes_on = is_quick and lane.steps < knobs[7] and not has_stalled
    lane.action = _STEP if goes_on else _WAIT
    is_near = worst < (knobs[8] if goes_on else knobs[9]) and not has_stalled
    if goes_on and not has_converged and (lane.is_reviewed or not is_near):
        return
    lane.is_reviewed = True
    may_release = flow.passes < knobs[10]
    if not has_converged and flow.passes >= knobs[11] and not has_stalled:
        return
    flow.case.stats[3] += 1
    has_changed, is_exhausted = review_limits(network, tables, flow, is_near, may_release)
    lane.stalls += has_stalled
    if has_changed and (not has_stalled or lane.stalls <= knobs[12]):
        write_controls(network, tables, flow)
        flow.passes += 1
        lane.action = _WAIT
    elif has_stalled or (has_converged and is_exhausted):
        _end(network, tables, lane, NO_SOLUTION, waiting)
    elif has_converged:
        write_answer(tables, flow, SOLVED)
        if step_shunts(network, tables, flow):
            flow.passes = lane.rounds = 0
            lane.action = _WAIT
        else:
            _end(network, tables, lane, SOLVED, waiting)


@inner_kernel
def _end(network: BatchNetwork, tables: Tables, lane: _Lane, status: int, waiting: list[_Island]) -> None:
    """Free a lane. After a failure an earlier answer stands: that before shunts moved, or the first stall."""
    flow = lane.flow
    if flow.answered < 0:
        write_answer(tables, flow, status)
    leave_lane(network, tables, flow)
    lane.action = _END
    if flow.answered != SOLVED and len(network.distant) and not flow.is_local:
        # A unit cannot hold a bus that lies behind another held one, and the equations are then singular.
        waiting.append(_Island(flow.case, flow.number, True, flow.answered))
    else:
        flow.case.status = max(flow.case.status, flow.answered)
