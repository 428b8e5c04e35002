"""The set-points, taps and shunts that would help an AC solution most, each as steps in one direction."""

from collections.abc import Hashable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from gridrisk_engine.arrays import Floats
from gridrisk_engine.explain.ac_check import AcExamination
from gridrisk_engine.network.regulation import regulated_buses
from gridrisk_engine.plans.actions.protocol import ControlAction
from gridrisk_engine.plans.actions.voltage import SetShunt, SetTap, SetVoltage, sets_ratio
from gridrisk_engine.plans.situation import Situation
from gridrisk_engine.powerflow.ac import AcSolution
from gridrisk_engine.powerflow.ac_sensitivities import Linearisation, Sensitivities
from gridrisk_engine.powerflow.ac_shunts import is_controlled

_STEP_PU = 0.005
_MOST_CHANGE_PU = 0.06
_INSIDE_BAND_PU = 0.01
"""A set-point stays so far within the band of its bus."""
_MOST_TAP_STEPS = 6
_MOST_SCREENED = 20
_MOST_ADDED = 8
_LEAST_MERIT = 0.05
"""A control is worth a column if its whole range would make up this share of what one row lacks."""


class VoltageControl(NamedTuple):
    """One control, in the direction in which it helps."""

    kind: str
    row: int
    """The regulated bus, the transformer's branch, or the shunt's bus."""
    per_step: float
    """What a step changes on average: p.u. of voltage, the share of the ratio, or Mvar at 1 p.u."""
    options: Sequence[ControlAction]
    """The action for one step, for two, and so on."""
    stiffness: float = 0.0
    """For a set-point, the Mvar that its units give for one p.u."""

    @property
    def is_stepped(self) -> bool:
        """Whether it has only whole steps. A set-point's are so fine that it is rounded up instead."""
        return self.kind != "voltage"

    @property
    def equipment(self) -> Hashable:
        """What it operates."""
        return self.options[0].equipment

    def effect(self, found: Sensitivities, flow: AcSolution) -> Floats:
        """Return what one step does to each watched quantity, at the solution that `found` is of."""
        if self.kind == "tap":
            return self.per_step * found.per_tap[:, self.row]
        if self.kind == "shunt":
            return self.per_step * float(abs(flow.voltage_pu[self.row])) ** 2 * found.per_mvar[:, self.row]
        buses = np.flatnonzero(flow.equations.regulated == self.row)
        if not flow.limited[buses].all() or not buses.size:
            return self.per_step * found.per_set_point[:, self.row]
        # Units at a reactive limit can only leave it.
        may_leave = flow.limited[buses[0]] * self.per_step < 0
        per_mvar: Floats = found.per_mvar[:, buses].mean(axis=1)
        return float(may_leave) * self.per_step * self.stiffness * per_mvar


def best_controls(
    situation: Situation,
    examined: AcExamination,
    linear: Linearisation,
    found: Sensitivities,
    weights: Floats,
    known: set[Hashable],
) -> list[VoltageControl]:
    """Return the few allowed controls that help most, but for those on `known` equipment.

    `weights` is by watched quantity: 1 over the change that it needs, with its sign.
    """
    flow = examined.state.flow
    gains = Sensitivities._make(weights @ each for each in found)
    controls = [
        *_set_points(situation, examined, linear, gains),
        *_taps(situation, examined, gains.per_tap),
        *_shunts(situation, examined, gains.per_mvar),
    ]
    merits = {
        number: float(np.minimum(len(each.options) * weights * each.effect(found, flow), 1).sum())
        for number, each in enumerate(controls)
        if each.options and each.equipment not in known
        if each.options[0].is_allowed(situation)
    }
    best = sorted(merits, key=merits.__getitem__, reverse=True)[:_MOST_ADDED]
    return [controls[number] for number in best if merits[number] >= _LEAST_MERIT]


def _set_points(
    situation: Situation, examined: AcExamination, linear: Linearisation, gains: Sensitivities
) -> Iterator[VoltageControl]:
    grid, ac, flow = examined.system.model.grid, examined.system.ac, examined.state.flow
    units = np.flatnonzero(examined.state.is_running & np.isfinite(ac.voltage_pu))
    own_bus = grid.units.bus[units]
    held_bus = regulated_buses(grid, ac)[units]
    is_free = gains.per_set_point[held_bus] != 0
    gain = np.where(is_free, gains.per_set_point[held_bus], gains.per_mvar[own_bus])
    room_mvar = np.where(gain > 0, flow.max_mvar[units], flow.min_mvar[units]) - flow.output_mvar[units]
    rough = gain * np.where(is_free, np.sign(gain) * _MOST_CHANGE_PU, room_mvar)
    is_usable = (room_mvar * np.sign(gain) > 0.1) & (flow.equations.regulated[own_bus] == held_bus)
    in_order = np.argsort(-rough, kind="stable")
    buses = list(dict.fromkeys(held_bus[in_order[is_usable[in_order]]].tolist()))[:_MOST_SCREENED]
    if not (buses and situation.allows("voltage")):
        return
    for bus, stiffness in zip(buses, linear.stiffness(np.array(buses)).tolist(), strict=True):
        is_own = held_bus == bus
        sign = float(np.sign(gain[is_own].sum()))
        now_pu = float(abs(flow.voltage_pu[bus]))
        edge_pu = ac.max_pu[bus] if sign > 0 else ac.min_pu[bus]
        to_edge_pu = sign * (edge_pu - now_pu) - _INSIDE_BAND_PU
        by_mvar_pu = abs(room_mvar[is_own].sum()) / max(stiffness, 1e-9)
        # The last step may take the units to their reactive limit, and then the voltage stops short.
        count = min(np.ceil(by_mvar_pu / _STEP_PU), np.fmin(to_edge_pu, _MOST_CHANGE_PU) / _STEP_PU + 1e-6)
        # Where the set-points of one bus differ, the power flow takes that of the last unit.
        unit = int(units[is_own][-1])
        options = [
            SetVoltage(unit, round(now_pu + sign * step * _STEP_PU, 3)) for step in range(1, int(count) + 1)
        ]
        per_step = sign * min(_STEP_PU, by_mvar_pu / max(len(options), 1))
        yield VoltageControl("voltage", bus, per_step, options, stiffness)


def _taps(situation: Situation, examined: AcExamination, gain: Floats) -> Iterator[VoltageControl]:
    model = examined.system.model
    is_closed = model.topology(examined.state.point).closed
    changers = [each for each in situation.grid.tap_changers if is_closed[each.branch]]
    changers.sort(key=lambda each: -abs(gain[each.branch]))
    for changer in list(filter(sets_ratio, changers))[:_MOST_SCREENED]:
        growth = (
            np.array(changer.tap_factors) / changer.tap_factors[changer.position - changer.lowest_position]
            - 1
        )
        steps = _onwards(growth, gain[changer.branch])[:_MOST_TAP_STEPS]
        options = [SetTap(changer, changer.lowest_position + step) for step in steps]
        if steps:
            yield VoltageControl("tap", changer.branch, growth[steps[-1]] / len(steps), options)


def _shunts(situation: Situation, examined: AcExamination, gain: Floats) -> Iterator[VoltageControl]:
    """A shunt that switches by itself is left to its control."""
    assert situation.grid.ac
    # A split may have moved a shunt to another bus.
    for shunt, moved in zip(
        situation.grid.ac.switched_shunts, examined.system.ac.switched_shunts, strict=True
    ):
        if gain[moved.bus] and not is_controlled(shunt):
            added_mvar = np.array(shunt.steps_mvar) - shunt.admittance_mva(shunt.step).imag
            if steps := _onwards(added_mvar, gain[moved.bus]):
                options = [SetShunt(shunt, step) for step in steps]
                yield VoltageControl("shunt", moved.bus, added_mvar[steps[-1]] / len(steps), options)


def _onwards(change: Floats, gain: float) -> list[int]:
    """Return the steps whose change has the sign of the gain, the nearest first."""
    return [step for step in np.argsort(np.abs(change), kind="stable").tolist() if change[step] * gain > 0]
