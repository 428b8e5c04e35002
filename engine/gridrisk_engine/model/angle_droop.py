"""DC links that emulate an AC line: their power follows the angle between their ends, within their range.

The given state has each such link at its power. It then changes by droop · (the change of that angle). A link
whose ends are in two islands has no such angle, and is held.
"""

import numpy as np

from gridrisk_engine.arrays import Complexes, Floats
from gridrisk_engine.model.layout import ModelLayout
from gridrisk_engine.model.operating_point import OperatingPoint

_SETTLED_MW = 1e-9
_MOST_SWEEPS = 200


def has_angle_droop(model: ModelLayout) -> bool:
    """Say whether any DC link emulates an AC line."""
    return any(link.droop_mw_per_rad for link in model.grid.controls.dc_links)


def following_the_angles(model: ModelLayout, point: OperatingPoint) -> OperatingPoint:
    """Return a point just after the initial outages, once the links have answered its DC angles."""
    if not has_angle_droop(model) or point.outages == ((), ()):
        return point
    balanced_mw = model.balanced(point.power_mw, model.network.without(point.branches_out), point.units_out)
    given = OperatingPoint((), (), model.given_mw)
    change_rad = _dc_angles_rad(model, point.with_power(balanced_mw)) - _dc_angles_rad(model, given)
    return after_angle_changes(model, point, change_rad)


def ac_angles_rad(model: ModelLayout, voltage_pu: Complexes) -> Floats:
    """Return by link the angle by which its from end leads. It is NaN if an end has no voltage."""
    ends = [(link.from_load, link.to_load) for link in model.grid.controls.dc_links]
    from_pu, to_pu = voltage_pu[model.grid.loads.bus[np.array(ends, np.int64).reshape(-1, 2).T]]
    return np.where(from_pu * to_pu != 0, np.angle(from_pu * to_pu.conj()), np.nan)


def after_angle_changes(model: ModelLayout, point: OperatingPoint, change_rad: Floats) -> OperatingPoint:
    """Return the point with the links' new powers, given by link how its angle differs from the given one.

    A link's own move changes those angles again, by what the DC model says.
    """
    links = model.grid.controls.dc_links
    topology = model.network.without(point.branches_out)
    following = [
        number
        for number, link in enumerate(links)
        if link.droop_mw_per_rad
        and np.isfinite(change_rad[number])
        and model.is_link_in_service(number, point)
        and np.ptp(topology.island[model.bus[model.entries_of_link(number)]]) == 0
    ]
    if not following:
        return point
    entries = np.array([model.entries_of_link(number) for number in following])
    ptdf = np.array([_transfer(model, point, number) for number in following])
    rad_per_mw = (ptdf * model.grid.branches.reactance) @ ptdf.T
    given_mw, present_mw = -model.given_mw[entries[:, 0]], -point.power_mw[entries[:, 0]]
    # Each link in turn takes the power that suits the others'. That converges, since the matrix is definite.
    move_mw = np.zeros(len(following))
    for _ in range(_MOST_SWEEPS):
        earlier_mw = move_mw.copy()
        for row, number in enumerate(following):
            link = links[number]
            move_mw[row] = 0.0
            asked_mw = given_mw[row] + link.droop_mw_per_rad * (
                change_rad[number] - rad_per_mw[row] @ move_mw
            )
            step_mw = (asked_mw - present_mw[row]) / (1 + link.droop_mw_per_rad * rad_per_mw[row, row])
            least_mw, most_mw = min(link.min_mw, given_mw[row]), max(link.max_mw, given_mw[row])
            move_mw[row] = min(max(present_mw[row] + step_mw, least_mw), most_mw) - present_mw[row]
        if np.abs(move_mw - earlier_mw).max() < _SETTLED_MW:
            break
    power_mw = point.power_mw.copy()
    power_mw[entries] += np.outer(move_mw, [-1.0, 1.0])
    return point.with_power(power_mw)


def _transfer(model: ModelLayout, point: OperatingPoint, link: int) -> Floats:
    """Return the flows of 1 MW that goes between a link's first two ends over the AC branches."""
    buses = model.bus[model.entries_of_link(link)[:2]]
    return model.network.without(point.branches_out).flow_change(buses, np.array([1.0, -1.0]))


def _dc_angles_rad(model: ModelLayout, point: OperatingPoint) -> Floats:
    """Return by link the angle between its ends, which is Σ PTDF · the angle across each branch."""
    branches = model.grid.branches
    flow_mw = model.network.without(point.branches_out).flows(model.bus, point.power_mw)
    across_rad = flow_mw * branches.reactance + branches.shift_rad
    return np.array([_transfer(model, point, link) @ across_rad for link in range(model.link_count)])
