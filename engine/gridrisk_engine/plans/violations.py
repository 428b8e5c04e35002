"""The violations that a plan answers for, and those that a state still has."""

import math
from typing import NamedTuple

import numpy as np

from gridrisk_engine import level
from gridrisk_engine.arrays import Floats
from gridrisk_engine.explain.overloads import listed_overloads
from gridrisk_engine.explain.present import VOLTAGE_TOLERANCE_PU
from gridrisk_engine.model.measured_magnitudes import with_measured_voltages
from gridrisk_engine.model.present_flows import PresentFlows
from gridrisk_engine.model.system import EPS, SystemModel
from gridrisk_engine.n_minus_1.analysis import WORSE_VOLTAGE_PU, bound_pu
from gridrisk_engine.network.elements import Element, Grid
from gridrisk_engine.results.common import Overload
from gridrisk_engine.results.present import VoltageViolation

_MANY_BUSES = 10
_MOST_LISTED = 25
_SLIGHT_PU = 0.02
_RESOLUTION_MW = 1.0
_RESOLUTION_PU = 0.005


class VoltageLimits(NamedTuple):
    """By bus, the voltages within which a plan must leave it."""

    low_pu: Floats
    high_pu: Floats

    @classmethod
    def of(cls, model: SystemModel, present: PresentFlows, is_overloaded: bool) -> "VoltageLimits":
        """Return the bands, with what is accepted.

        Where many buses were outside their bands before the outages, they would take all of a plan's actions.
        So a plan for an overload then answers only for voltages that have moved notably. One for voltages
        answers for those that the N-1 analysis would list, and without any, for the standing ones.
        """
        grid = model.grid
        ac = grid.ac
        assert ac
        assert model.given_ac
        is_watched = ~grid.marked("bus", grid.buses.auxiliary)
        low_pu, high_pu = grid.allowed_band_pu()
        low_pu = np.where(is_watched & np.isfinite(low_pu), low_pu, -np.inf)
        high_pu = np.where(is_watched & np.isfinite(high_pu), high_pu, np.inf)
        solution = model.given_ac.solution
        is_live = (solution.voltage_pu != 0) & ~solution.is_unsolved & is_watched
        given_pu = with_measured_voltages(grid, np.where(is_live, np.abs(solution.voltage_pu), np.nan), None)
        if np.count_nonzero((given_pu < ac.min_pu) | (given_pu > ac.max_pu)) <= _MANY_BUSES:
            return cls(low_pu, high_pu)

        # A few voltages that are so low that they are an alarm are not put aside, unless they are accepted.
        alarm_pu = np.where(low_pu < ac.min_pu, 0.0, ac.min_pu - level.ALARM_VOLTAGE_PU)
        alarm_pu *= np.count_nonzero(given_pu < alarm_pu) <= _MANY_BUSES

        def widened(lowest_pu: Floats, highest_pu: Floats) -> "VoltageLimits":
            lowest_pu = np.maximum(lowest_pu, alarm_pu)
            return cls(np.fmin(low_pu, lowest_pu), np.fmax(high_pu, highest_pu))

        if is_overloaded or not present.has_solution:
            return widened(given_pu - WORSE_VOLTAGE_PU, given_pu + WORSE_VOLTAGE_PU)
        as_listed = widened(-bound_pu(-given_pu, -ac.min_pu), bound_pu(given_pu, ac.max_pu))
        return as_listed if as_listed.lacking_pu(present.voltage_pu).any() else cls(low_pu, high_pu)

    def lacking_pu(self, voltage_pu: Floats) -> Floats:
        """Return by bus the rise that would bring it within its limits. It is 0 where the voltage is NaN."""
        lacking_pu = np.clip(voltage_pu, self.low_pu, self.high_pu) - voltage_pu
        return np.where(np.abs(lacking_pu) > VOLTAGE_TOLERANCE_PU, lacking_pu, 0.0)


class Violations(NamedTuple):
    """What is wrong with one state. The sums are rounded up, so that a trifle does not decide a rank."""

    collapses: bool
    overloads: tuple[Overload, ...]
    excess_mw: float
    highest_loading: float
    voltages: tuple[VoltageViolation, ...] = ()
    """The worst few."""
    serious_pu: float = 0.0
    slight_pu: float = 0.0
    """How far the voltages are outside their limits in sum. One that is only a little too high is slight."""

    @classmethod
    def of(
        cls,
        model: SystemModel,
        flow_mw: Floats,
        loading: Floats,
        interface_mw: Floats,
        collapses: bool = False,
    ) -> "Violations":
        """Return those of the flows. `loading` is a share of `model.rating_mw`."""
        is_overloaded = loading > 1 + EPS
        excess_mw = float((loading[is_overloaded] - 1) @ model.rating_mw[is_overloaded])
        interface_mw = np.where(model.interfaces.loading(interface_mw) > 1 + EPS, interface_mw, np.nan)
        excess_mw += float(model.interfaces.excess_mw(interface_mw).sum())
        overloads = listed_overloads(model, flow_mw, loading * is_overloaded, interface_mw)
        highest_loading = model.highest_of(loading * model.accepted_loading)
        return cls(collapses, overloads, _rounded_up(excess_mw, _RESOLUTION_MW), highest_loading)

    def with_voltages(self, grid: Grid, voltage_pu: Floats, lacking_pu: Floats) -> "Violations":
        """Return them with these voltages, of which each lacks so much of its limits."""
        if not (grid.ac and lacking_pu.any()):
            return self
        buses = np.flatnonzero(lacking_pu)
        voltages = tuple(
            VoltageViolation(
                **grid.describe(Element("bus", bus)),
                accepted=False,
                voltage_pu=float(voltage_pu[bus]),
                limit_pu=float(grid.ac.min_pu[bus] if lacking_pu[bus] > 0 else grid.ac.max_pu[bus]),
            )
            for bus in buses[np.argsort(-np.abs(lacking_pu[buses]), kind="stable")][:_MOST_LISTED].tolist()
        )
        is_slight = (lacking_pu < 0) & (lacking_pu >= -_SLIGHT_PU)
        serious_pu, slight_pu = (
            _rounded_up(float(np.abs(lacking_pu[each]).sum()), _RESOLUTION_PU)
            for each in (~is_slight, is_slight)
        )
        return self._replace(voltages=voltages, serious_pu=serious_pu, slight_pu=slight_pu)

    @property
    def severity(self) -> tuple[bool, float, float, float]:
        """A key that is less for the better state."""
        return self.collapses, self.excess_mw, self.serious_pu, self.slight_pu

    @property
    def is_clear(self) -> bool:
        """Whether there is none."""
        return not any(self.severity)

    @property
    def allowed_min(self) -> float | None:
        """The time within which they must be cleared, or None if there is none."""
        return level.allowed_min(not self.collapses, self.overloads, self.voltages)


def _rounded_up(value: float, resolution: float) -> float:
    return math.ceil(value / resolution) * resolution
