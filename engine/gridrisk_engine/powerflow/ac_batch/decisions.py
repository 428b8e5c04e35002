"""What a lane does next, which it decides from its own numbers alone.

Steps on old factors are several times cheaper than new factors, so they go on while each cuts the mismatch
well. Limits are reviewed long before the last digits are right, since a change calls for new factors anyway.

An island has no solution if Newton's method stalls: if it can take only a small share of its step, or if it
has passed the nose of the PV curve and does not converge there.
"""

import math

from gridrisk_engine.kernels.decorators import inner_kernel
from gridrisk_engine.kernels.records import record
from gridrisk_engine.powerflow.ac_batch.cases import LEFT_TO_NEWTON, NO_SOLUTION, SOLVED
from gridrisk_engine.powerflow.ac_batch.controls import (
    TOLERANCE_PU,
    has_outgrown_sharing,
    review_limits,
    step_shunts,
    write_controls,
)
from gridrisk_engine.powerflow.ac_batch.island_flow import IslandFlow, write_answer
from gridrisk_engine.powerflow.ac_batch.network import BatchNetwork
from gridrisk_engine.powerflow.ac_batch.tables import (
    LARGEST_CHANGE,
    LOWEST,
    MERIT,
    NEW_LENGTH,
    OLD_LENGTH,
    PAST_THE_NOSE,
    WORST,
    Tables,
)
from gridrisk_engine.powerflow.ac_equations import UNSTABLE_PU
from gridrisk_engine.powerflow.ac_newton import LOWEST_PU

WAIT, STEP, RESUME, BACK_OFF, UNDO, STALL, END = range(7)
"""`WAIT` is for new factors, and `RESUME` for the mismatch of changed equations. The next three move along
the last step: to a shorter one, to its start, and to where the stall is shown."""

_MOST_CHANGE = 0.3
"""No step changes a voltage by more than this share."""
_SHORTEST_LENGTH = 0.1
_LEAST_GAIN = 0.1
"""A step of some length must lower the merit by that times this share."""
_QUICK = 0.1
"""A whole step that leaves less than this share of the merit is followed by one on the same factors."""
_MOST_STEPS = 6
_MOST_ROUNDS = 60
_SUNK_PU = 0.25
_LEAST_CHANGE_OF_A_STALL = 1e-3
"""A step that fails though it changes no voltage by this share may be the fault of the factors' rounding."""
# Near the nose, a small mismatch can go with a large error of the voltage.
_VOLTAGE_TOLERANCE_PU = 5e-5
# Below these mismatches, limits are taken: by a lane that would take more steps, and by one that will wait.
_NEAR_PU, _NEAR_WHEN_WAITING_PU = 0.05, 0.3
# Limits can go round in circles, so only the first passes are hasty, and only some more may release one.
_HASTY_PASSES, _PASSES_THAT_RELEASE = 8, 12


@record
class Lane:
    """An island in its lane, and how far Newton's method has come."""

    flow: IslandFlow
    action: int
    merit: float
    """That before the present step."""
    steps: int
    is_reviewed: bool
    """These two are of the present factors."""
    rounds: int
    passes: int
    """The factorisations, and the changes of limits, since the start or since shunts last moved."""
    was_on_upper_branch: bool


@inner_kernel
def begin_step(tables: Tables, lane: Lane) -> None:
    """Set the length of the step that has just been found."""
    totals, place = tables.totals, lane.flow.lane
    lane.merit = totals[MERIT, place]
    lane.steps += 1
    totals[OLD_LENGTH, place] = 0.0
    totals[NEW_LENGTH, place] = min(1.0, _MOST_CHANGE / totals[LARGEST_CHANGE, place])


@inner_kernel
def decide(network: BatchNetwork, tables: Tables, lane: Lane) -> None:
    """Set a lane's action from the mismatch that its last has left. At the `END` its answer is written."""
    flow, totals = lane.flow, tables.totals
    place = flow.lane
    merit, worst, length = totals[MERIT, place], totals[WORST, place], totals[NEW_LENGTH, place]
    if lane.action == RESUME:
        lane.action = STEP
        return
    if not math.isfinite(merit) or lane.rounds > _MOST_ROUNDS:
        _fail(tables, lane, LEFT_TO_NEWTON)
        return
    is_small = worst < TOLERANCE_PU
    if lane.action == STALL or totals[LOWEST, place] < (LOWEST_PU if is_small else _SUNK_PU) ** 2:
        _fail(tables, lane, NO_SOLUTION)
        return
    is_quick = lane.action == STEP and length == 1 and merit < _QUICK * lane.merit
    lane.was_on_upper_branch |= totals[PAST_THE_NOSE, place] <= 0
    if lane.action != UNDO and not is_small and not is_quick and _has_turned_back(tables, lane):
        return

    voltage_error = totals[LARGEST_CHANGE, place] * (math.sqrt(merit / lane.merit) if is_quick else 1.0)
    has_converged = is_small and voltage_error < _VOLTAGE_TOLERANCE_PU
    goes_on = (is_quick or has_converged) and lane.steps < _MOST_STEPS
    lane.action = STEP if goes_on else WAIT
    is_near = worst < (_NEAR_PU if goes_on else _NEAR_WHEN_WAITING_PU)
    is_hasty = lane.passes < _HASTY_PASSES and not flow.attempt.is_careful
    may_release = lane.passes < _PASSES_THAT_RELEASE
    has_changed = is_exhausted = False
    if has_converged or (is_hasty and not (goes_on and (lane.is_reviewed or not is_near))):
        lane.is_reviewed = True
        has_changed, is_exhausted = review_limits(network, tables, flow, is_near, may_release, TOLERANCE_PU)
    if has_changed or (is_near and has_outgrown_sharing(tables, flow)):
        write_controls(network, tables, flow)
        lane.passes += has_changed
        lane.action = RESUME if goes_on and not has_changed else WAIT
    elif has_converged:
        if is_exhausted or (
            not may_release and review_limits(network, tables, flow, True, True, UNSTABLE_PU)[0]
        ):
            _fail(tables, lane, NO_SOLUTION)
            return
        write_answer(tables, flow, SOLVED)
        lane.action = WAIT if step_shunts(network, tables, flow) else END
        lane.passes = lane.rounds = 0


@inner_kernel
def _has_turned_back(tables: Tables, lane: Lane) -> bool:
    """Judge a step that was not quick. Say whether the lane goes back along it, or has stalled."""
    flow, totals = lane.flow, tables.totals
    place = flow.lane
    length = totals[NEW_LENGTH, place]
    ratio = totals[MERIT, place] / lane.merit
    is_rejected = ratio > 1 - _LEAST_GAIN * length
    if lane.steps > 1:
        if is_rejected:
            lane.action, totals[NEW_LENGTH, place] = UNDO, 0.0
        return bool(is_rejected)

    # The merit is taken to be a parabola, whose slope at the start Newton's method gives.
    shorter = min(max(length**2 / (ratio - 1 + 2 * length), 0.1 * length), 0.5 * length)
    is_past = totals[PAST_THE_NOSE, place] > 0
    # The start solves another network, so its own step and sign say little. So does the sign of an island
    # whose last free bus absorbs past its limit.
    is_short = shorter < _SHORTEST_LENGTH if is_rejected else length < _SHORTEST_LENGTH and lane.rounds > 1
    if is_short and not is_past and totals[LARGEST_CHANGE, place] < _LEAST_CHANGE_OF_A_STALL:
        _fail(tables, lane, LEFT_TO_NEWTON)
    elif is_short or (is_past and lane.was_on_upper_branch and flow.free_count > 1):
        # Past the nose, the voltages would run away against Newton's step.
        lane.action, totals[NEW_LENGTH, place] = STALL, -length if is_past else length
    elif is_rejected:
        lane.action, totals[NEW_LENGTH, place] = BACK_OFF, shorter
    else:
        return False
    return True


@inner_kernel
def _fail(tables: Tables, lane: Lane, status: int) -> None:
    """End without a solution. An earlier answer stands: that before shunts moved, or the first stall."""
    if lane.flow.attempt.answered < 0:
        write_answer(tables, lane.flow, status)
    lane.action = END
