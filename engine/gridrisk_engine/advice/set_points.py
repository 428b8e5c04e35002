"""Between the model's targets and the set-points that an operator reads or types.

The model balances what was measured before it does anything else. Set-points leave that correction out: a
unit that the model moves by 50 MW is told to go 50 MW from its measured output.
"""

from collections.abc import Mapping

import numpy as np

from gridrisk_engine.arrays import Floats, sum_by_index
from gridrisk_engine.cascade.redispatch import target_range
from gridrisk_engine.errors import InputError, raise_faults
from gridrisk_engine.model.operating_point import OperatingPoint
from gridrisk_engine.model.system import EPS, SystemModel
from gridrisk_engine.network.names import Names
from gridrisk_engine.network.unit_kinds import is_of_kind
from gridrisk_engine.results.advice import Action

ROUNDING_MW = 0.5
"""The imbalance that typed set-points may leave in an island."""
_CURTAILED_MW = 0.1
"""At 0 the model would take a curtailed unit to be off, whereas its set-point still holds its losses."""


class SetPoints:
    """Converts targets at one operating point to set-points and back. Outputs and demands are positive."""

    def __init__(self, model: SystemModel, present: OperatingPoint) -> None:
        self._model = model
        self._present = present
        # What has been cut to nothing is at nothing, whatever was measured.
        is_not_cut = (present.power_mw != 0) | (model.given_mw == 0)
        self._correction_mw = (model.measured_mw - model.given_mw) * is_not_cut
        self._sign = np.where(np.arange(present.power_mw.size) < model.unit_count, 1.0, -1.0)

    def target_range(self) -> tuple[Floats, Floats]:
        """Return the range of targets that are within limits both in the model and as set-points.

        Wind and solar are never raised, and no thermal unit is started.
        """
        present_mw = self._present.power_mw
        low_mw, high_mw = target_range(self._model, self._present)
        stated_low_mw, stated_high_mw = self._stated_range()
        model, units = self._model, slice(self._model.unit_count)
        if model.settings.redispatch.by_kind:
            is_weather_bound = is_of_kind(model.kinds, "wind", "solar")
            is_stopped = (present_mw[units] == 0) & (model.min_mw > 0)
            cannot_rise = is_weather_bound | (is_stopped & ~is_of_kind(model.kinds, "hydro", "storage"))
            high_mw[units] = np.where(cannot_rise, present_mw[units], high_mw[units])
            low_mw[units] = np.where(
                is_weather_bound, np.minimum(low_mw[units], _CURTAILED_MW), low_mw[units]
            )
        return (
            np.clip(stated_low_mw - self._correction_mw, low_mw, present_mw),
            np.clip(stated_high_mw - self._correction_mw, present_mw, high_mw),
        )

    def measured_mw(self, entry: int) -> float:
        """Return an entry's present output or demand, as an operator reads it."""
        return tidy(self._sign[entry] * (self._present.power_mw[entry] + self._correction_mw[entry]))

    def actions(self, target_mw: Floats, usual_mw: Floats) -> tuple[Action, ...]:
        """Return a target's moves, the largest first.

        To hold still is advice too. For that it names the units that the usual re-dispatch would have moved.
        """
        present_mw = self._present.power_mw
        holds_still = np.array_equal(target_mw, present_mw)
        size_mw = np.abs((usual_mw if holds_still else target_mw) - present_mw)
        entries = np.argsort(-size_mw, kind="stable")[: np.count_nonzero(size_mw > EPS / 100)]
        return tuple(self.action(entry, target_mw) for entry in entries.tolist())

    def action(self, entry: int, target_mw: Floats) -> Action:
        """Return one entry's move to a target, from and to the powers as they are measured."""
        from_mw, to_mw = (
            tidy(self._sign[entry] * (power_mw[entry] + self._correction_mw[entry]))
            for power_mw in (self._present.power_mw, target_mw)
        )
        named = self._model.grid.describe(self._model.element_of_entry(entry))
        return Action(**named, from_mw=from_mw, to_mw=to_mw)

    def towards(self, set_points: Mapping[str, float]) -> Floats:
        """Return the target of these set-points. It may be neither balanced nor within limits."""
        names = Names(self._model.grid)
        target_mw = self._present.power_mw.copy()
        faults = []
        for name, set_point_mw in set_points.items():
            try:
                element = names.find(name)
                if element.kind not in ("gen", "load"):
                    raise InputError(f"{name} is not a unit or a load")
            except InputError as fault:
                faults.append(str(fault))
                continue
            if (entry := self._model.entry_of(element)) is not None:
                target_mw[entry] = self._sign[entry] * set_point_mw - self._correction_mw[entry]
            elif set_point_mw:
                faults.append(f"{name} has no demand to cut")
        raise_faults(faults)
        return target_mw

    def target(self, set_points: Mapping[str, float]) -> Floats:
        """Return the target of an operator's own set-points. One that cannot be carried out is refused."""
        target_mw = self.towards(set_points)
        imbalances = imbalance_faults(self._model, self._present.with_power(target_mw))
        raise_faults([*self._limit_faults(target_mw), *imbalances])
        return target_mw

    def within_limits(self, set_points: Mapping[str, float]) -> Floats:
        """Return the same target, without asking that it be balanced."""
        target_mw = self.towards(set_points)
        raise_faults(self._limit_faults(target_mw))
        return target_mw

    def _limit_faults(self, target_mw: Floats) -> list[str]:
        model = self._model
        low_mw, high_mw = self._stated_range()
        stated_mw = target_mw + self._correction_mw
        is_within = (stated_mw >= low_mw - EPS) & (stated_mw <= high_mw + EPS)
        faults = []
        for entry in np.flatnonzero(~is_within & (target_mw != self._present.power_mw)).tolist():
            least, most = sorted(self._sign[entry] * np.array([low_mw[entry], high_mw[entry]]) + 0.0)
            name = model.grid.name(model.element_of_entry(entry))
            faults.append(f"{name} can only be set from {least:g} to {most:g} MW")
        return faults

    def _stated_range(self) -> tuple[Floats, Floats]:
        stated = self._present.with_power(self._present.power_mw + self._correction_mw)
        low_mw, high_mw = target_range(self._model, stated)
        curtailed = np.flatnonzero(is_of_kind(self._model.kinds, "wind", "solar"))
        low_mw[curtailed] = np.minimum(low_mw[curtailed], 0)
        return low_mw, high_mw


def imbalance_faults(model: SystemModel, target: OperatingPoint) -> list[str]:
    """Return a message for each island that a typed target leaves out of balance."""
    model = model.at(target)
    island = model.topology(target).island[model.bus]
    surplus_mw = sum_by_index(island, target.power_mw)
    faults = []
    for own in np.flatnonzero(np.abs(surplus_mw) > ROUNDING_MW).tolist():
        bus = model.grid.buses.ids[model.bus[np.argmax(island == own)]]
        faults.append(f"the set-points leave the island of bus {bus} {surplus_mw[own]:+g} MW out of balance")
    return faults


def tidy(value: float) -> float:
    """Return a number without the last digits of rounding errors, and without a negative zero."""
    return round(float(value), 9) + 0.0
