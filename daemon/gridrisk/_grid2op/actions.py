"""From a plan to the Grid2Op action that carries out as much of it as one step allows."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gridrisk_adapters.formats.grid2op.observation import storage_limits_mw
from gridrisk_engine.results.plans import BranchAction, Plan, PowerAction, SplitAction

_COUPLER = "branch:coupler_"


def action_of(plan: Plan, observation: Any, action_space: Any, parameters: Any) -> Any:
    """Return the plan's switching, in its order and as far as the rules allow, with its re-dispatch.

    `parameters` are the environment's, which say how many lines and substations may be operated in one step.
    """
    busbars = np.zeros(observation.dim_topo, int)
    statuses = np.zeros(observation.n_line, int)
    substations_left = parameters.MAX_SUB_CHANGED
    lines_left = parameters.MAX_LINE_STATUS_CHANGED
    for step in plan.actions:
        if isinstance(step, SplitAction) or step.element.startswith(_COUPLER):
            if not substations_left:
                break
            substations_left -= 1
            _set_busbars(busbars, step, observation)
        elif isinstance(step, BranchAction):
            if not lines_left:
                break
            lines_left -= 1
            statuses[_row(observation.name_line, step.element)] = 1 if step.kind == "close" else -1
    for positions in observation.line_or_pos_topo_vect, observation.line_ex_pos_topo_vect:
        # Grid2Op would close a line on the busbars that it last had, and refuses to move one that it opens.
        busbars[positions[statuses == 1]] = 1
        busbars[positions[statuses == -1]] = 0
    action = action_space({"set_bus": busbars, "set_line_status": statuses})
    _add_moves(action, [step for step in plan.actions if isinstance(step, PowerAction)], observation)
    return action


def _row(names: Sequence[str], element: str) -> int:
    return list(names).index(element.partition(":")[2])


def _set_busbars(busbars: Any, step: Any, observation: Any) -> None:
    """Split a substation, or join its busbars by closing their coupler."""
    if not isinstance(step, SplitAction):
        substation, busbar = map(int, step.element.removeprefix(_COUPLER).split("_busbar"))
        is_here = np.repeat(np.arange(observation.n_sub), observation.sub_info) == substation
        busbars[is_here & (observation.topo_vect == busbar)] = 1
        return
    substation = int(step.element.removeprefix("bus:"))
    for element in step.moved:
        if element.startswith("gen:"):
            position = observation.gen_pos_topo_vect[_row(observation.name_gen, element)]
        elif element.startswith("load:"):
            position = observation.load_pos_topo_vect[_row(observation.name_load, element)]
        else:
            line = _row(observation.name_line, element)
            starts_here = observation.line_or_to_subid[line] == substation
            ends = observation.line_or_pos_topo_vect if starts_here else observation.line_ex_pos_topo_vect
            position = ends[line]
        busbars[position] = 2


def _add_moves(action: Any, moves: Sequence[PowerAction], observation: Any) -> None:
    """Re-dispatch, curtail and set storage, which stops unless it is told its power in each step.

    If a unit ramps too slowly, the units' moves shrink alike, to keep their balance.
    """
    move_mw = np.zeros(observation.n_gen)
    drawn_mw = observation.storage_power.astype(float)
    for move in moves:
        if move.element.removeprefix("gen:") in observation.name_storage:
            drawn_mw[_row(observation.name_storage, move.element)] = -move.to_mw
        else:
            move_mw[_row(observation.name_gen, move.element)] = move.to_mw - move.from_mw
    if drawn_mw.any():
        action.storage_p = within_storage_limits(drawn_mw, observation)
    is_dispatched = observation.gen_redispatchable & (move_mw != 0)
    if is_dispatched.any():
        ramp_mw = np.where(move_mw > 0, observation.gen_max_ramp_up, observation.gen_max_ramp_down)
        move_mw *= min(1.0, (ramp_mw[is_dispatched] / np.abs(move_mw[is_dispatched])).min())
        action.redispatch = within_ramps(move_mw * is_dispatched, observation)
    curtailed = np.flatnonzero(observation.gen_renewable & (move_mw < 0))
    if curtailed.size:
        shares = (observation.gen_p + move_mw)[curtailed] / observation.gen_pmax[curtailed]
        action.curtail = list(zip(curtailed.tolist(), np.clip(shares, 0, 1).tolist(), strict=True))


def within_ramps(move_mw: Any, observation: Any) -> Any:
    """Return the nearest re-dispatch that Grid2Op accepts: within each ramp, and within each unit's range."""
    range_mw = observation.gen_pmax - observation.gen_pmin
    low_mw = np.maximum(-observation.gen_max_ramp_down, -range_mw - observation.target_dispatch)
    high_mw = np.minimum(observation.gen_max_ramp_up, range_mw - observation.target_dispatch)
    # Grid2Op compares in single precision.
    return np.clip(move_mw, 0.9999 * low_mw, 0.9999 * high_mw) * observation.gen_redispatchable


def within_storage_limits(drawn_mw: Any, observation: Any) -> Any:
    """Return the nearest powers that the storage units can draw during the next step."""
    most_drawn_mw, most_given_mw = storage_limits_mw(observation)
    return np.clip(drawn_mw, -0.9999 * most_given_mw, 0.9999 * most_drawn_mw)
