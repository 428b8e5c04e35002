"""The deterministic relay cascade of Rezaei, Hines and Eppstein 2015: timed trips, and no operator.

Each relay integrates its branch's flow above the rating, in MW·s, and trips when that reaches a threshold.
Below the rating the integral falls again, down to zero.
"""

from collections.abc import Sequence

import numpy as np

from gridrisk_engine.arrays import Bools, Floats, Ints
from gridrisk_engine.cascade.event_log import CascadeEvent, EventLog
from gridrisk_engine.kernels.decorators import kernel
from gridrisk_engine.model.balance import link_rounds
from gridrisk_engine.model.base_case import base_flows
from gridrisk_engine.model.system import SystemModel
from gridrisk_engine.powerflow.successive_outages import SuccessiveOutages

OVERLOAD_MW = 1e-4
"""A cascade goes on only while a branch is more than this above its rating."""

_BALANCED_MW = 1e-6
_INITIAL_OUTAGES_AT_S = 1.0
_SECONDS_PER_MINUTE = 60
# `relay.trip_after_s` is the time to trip at 150%, where the excess is this share of the rating.
_REFERENCE_EXCESS = 0.5
# Relays this close to their thresholds trip together.
_TRIP_TOLERANCE = 1e-9
# The ramp of a unit that is given none: a share of its maximum, and at least so many MW, each minute.
_DEFAULT_RAMP_SHARE = 0.05
_LEAST_DEFAULT_RAMP_MW = 1


class RelayCascade:
    """Simulates one cascade at a time on a model's given state. Each run overwrites the last one's arrays."""

    def __init__(self, model: SystemModel) -> None:
        self.model = model
        self.network = SuccessiveOutages(model.grid, model.network, model.bus)
        self.rating_mw = model.grid.branches.rating_mw
        self.load_mw = self._served_mw(model.given_mw)
        """The demand before any outage, net of negative demand."""
        self._settings = model.settings.relay
        self._base_flow_mw = base_flows(model)
        self._threshold_mws = _REFERENCE_EXCESS * self._settings.trip_after_s * self.rating_mw
        self._ramp_mw = _ramp_mw_per_min(model)
        self._live_units = model.grid.live_units

    def start(self, events: Sequence[int]) -> tuple[Floats, float]:
        """The flows and the load lost, in MW, after the initial outages and before any relay acts."""
        first_unit = self.model.branch_count
        branches = [event for event in events if event < first_unit]
        units = [event - first_unit for event in events if event >= first_unit]
        self.network.reset(self._base_flow_mw)
        self._power_mw = self.model.given_mw.copy()
        self._is_running = self._live_units.copy()
        self._links_out = [unit for unit in units if unit >= self.model.unit_count]
        if units:
            self._power_mw[units] = 0.0
            self._is_running = self.model.running_units(units)
        return self._open(branches, 0.0, has_lost_units=bool(units))

    def run(
        self, events: Sequence[int], enough_mw: float = np.inf, event_log: EventLog | None = None
    ) -> float:
        """The net load that the cascade loses, in MW. It stops early once that reaches `enough_mw`."""
        enough_mw = min(enough_mw, (1 - self._settings.stop_fraction) * self.load_mw + _BALANCED_MW)
        flow_mw, lost_mw = self.start(events)
        time_s = _INITIAL_OUTAGES_AT_S
        if event_log is not None:
            event_log += [CascadeEvent(time_s / _SECONDS_PER_MINUTE, "initial", event) for event in events]
            _log_loss(event_log, time_s, lost_mw)
        integral_mws = np.zeros(flow_mw.size)
        while lost_mw < enough_mw:
            wait_s, due = _next_trips(
                flow_mw, self.network.closed, self.rating_mw, self._threshold_mws, integral_mws
            )
            time_s += wait_s
            if time_s > self._settings.time_limit_s:
                break
            tripped = due.tolist()
            if event_log is not None:
                event_log += [self._trip_entry(branch, flow_mw, time_s) for branch in tripped]
            lost_before_mw = lost_mw
            flow_mw, lost_mw = self._open(tripped, lost_mw)
            if event_log is not None:
                _log_loss(event_log, time_s, lost_mw - lost_before_mw)
        return lost_mw

    def _trip_entry(self, branch: int, flow_mw: Floats, time_s: float) -> CascadeEvent:
        loading = float(abs(flow_mw[branch]) / self.rating_mw[branch])
        return CascadeEvent(time_s / _SECONDS_PER_MINUTE, "relay", branch, loading=loading)

    def _open(
        self, branches: list[int], lost_mw: float, has_lost_units: bool = False
    ) -> tuple[Floats, float]:
        """Open branches, and balance any new island. Returns the flows, and the load lost so far."""
        network = self.network
        has_split = network.open(branches)
        if has_split or has_lost_units:
            self._balance()
            lost_mw = self.load_mw - self._served_mw(self._power_mw)
            network.forget_flows()
        return network.flows(self._power_mw), lost_mw

    def _balance(self) -> None:
        """Settle the DC links, and balance each island. A link stops if an island cannot match it."""
        model = self.model
        network = self.network
        island = network.island[model.bus]
        converters = model.converters
        if model.link_count:
            self._power_mw[converters] = self._link_powers_mw()
        while True:
            _rebalance(
                self._power_mw,
                self._is_running,
                island,
                network.island_count,
                model.min_mw,
                model.max_mw,
                self._ramp_mw,
                converters.stop,
            )
            if not model.link_count:
                return
            is_unmatched = np.abs(np.bincount(island, self._power_mw))[island[converters]] > OVERLOAD_MW
            if not self._power_mw[converters][is_unmatched].any():
                return
            cut_mw = self._power_mw.copy()
            cut_mw[converters][is_unmatched] = 0.0
            self._power_mw = model.with_links_coupled(self._power_mw, cut_mw)

    def _link_powers_mw(self) -> Floats:
        """The converters' powers by the rule of `model.balance`, where a unit has one minute of its ramp."""
        model = self.model
        min_mw, max_mw, _, first_load, holds_voltage, import_mw, links = model.limits(
            (*np.flatnonzero(~self._is_running).tolist(), *self._links_out)
        )
        ramp_mw = self._ramp_mw * self._is_running
        floor_mw = np.maximum(min_mw, self._power_mw[: model.unit_count] - ramp_mw)
        limits = floor_mw, max_mw, ramp_mw, first_load, holds_voltage, import_mw[:0], links
        network = self.network
        return link_rounds(self._power_mw, model.bus, network.island, network.island_count, limits)[-1]

    def _served_mw(self, power_mw: Floats) -> float:
        return -float(power_mw[self.model.converters.stop :].sum())


def _ramp_mw_per_min(model: SystemModel) -> Floats:
    """By unit: a table's ramp, else the source's, else the default."""
    ramp_mw = np.maximum(_LEAST_DEFAULT_RAMP_MW, _DEFAULT_RAMP_SHARE * model.max_mw)
    from_source = model.grid.units.ramp_mw_per_min
    if from_source is not None:
        ramp_mw = np.where(from_source > 0, from_source, ramp_mw)
    return model.grid.parameter("gen", "ramp_mw_per_min", ramp_mw)


def _log_loss(event_log: EventLog, time_s: float, loss_mw: float) -> None:
    if abs(loss_mw) > _BALANCED_MW:
        event_log.append(CascadeEvent(time_s / _SECONDS_PER_MINUTE, "balancing", loss_mw=loss_mw))


@kernel
def _next_trips(
    flow_mw: Floats, closed: Bools, rating_mw: Floats, threshold_mws: Floats, integral_mws: Floats
) -> tuple[float, Ints]:
    """The seconds until the next trip, and the branches then due. It advances `integral_mws` to that time."""
    wait_s = np.inf
    is_overloaded = False
    for branch in range(flow_mw.size):
        excess_mw = abs(flow_mw[branch]) - rating_mw[branch]
        if excess_mw > 0 and closed[branch]:
            is_overloaded |= excess_mw > OVERLOAD_MW
            wait_s = min(wait_s, max(threshold_mws[branch] - integral_mws[branch], 0.0) / excess_mw)
    if not is_overloaded:
        return np.inf, np.empty(0, np.int64)
    due = np.empty(flow_mw.size, np.int64)
    due_count = 0
    for branch in range(flow_mw.size):
        excess_mw = abs(flow_mw[branch]) - rating_mw[branch]
        if excess_mw > 0 or integral_mws[branch] > 0:
            integral_mws[branch] = max(integral_mws[branch] + excess_mw * wait_s, 0.0)
            if closed[branch] and integral_mws[branch] >= threshold_mws[branch] * (1 - _TRIP_TOLERANCE):
                due[due_count] = branch
                due_count += 1
    return wait_s, due[:due_count]


@kernel
def _rebalance(
    power_mw: Floats,
    is_running: Bools,
    island: Ints,
    island_count: int,
    min_mw: Floats,
    max_mw: Floats,
    ramp_mw: Floats,
    first_feed: int,
) -> None:
    """Balance each island, in `power_mw` and `is_running`. `island` is by entry.

    Units move by up to one minute of their ramps. A surplus that is left trips units, the smallest first, and
    a deficit sheds all loads alike. The converters, which are the entries between the units and `first_feed`,
    are held.
    """
    unit_count = is_running.size
    surplus_mw = np.zeros(island_count)
    load_mw = np.zeros(island_count)
    export_mw = np.zeros(island_count)
    for entry in range(power_mw.size):
        surplus_mw[island[entry]] += power_mw[entry]
        if entry >= unit_count:
            load_mw[island[entry]] -= power_mw[entry]
        if unit_count <= entry < first_feed:
            export_mw[island[entry]] -= power_mw[entry]
    served_share = np.ones(island_count)
    for number in np.flatnonzero(np.abs(surplus_mw) > _BALANCED_MW):
        units = np.flatnonzero(is_running & (island[:unit_count] == number))
        output_mw = power_mw[units]
        rate_mw = ramp_mw[units]
        low_mw = np.minimum(np.maximum(min_mw[units], output_mw - rate_mw), output_mw)
        high_mw = np.minimum(max_mw[units], output_mw + rate_mw)
        if surplus_mw[number] > 0:
            _ramp_towards(load_mw[number], output_mw, low_mw, rate_mw)
            for position in np.argsort(output_mw, kind="mergesort"):
                if output_mw[position] > 0 and output_mw.sum() > load_mw[number] + _BALANCED_MW:
                    output_mw[position] = 0.0
                    high_mw[position] = 0.0
                    is_running[units[position]] = False
        if output_mw.sum() < load_mw[number] - _BALANCED_MW:
            _ramp_towards(load_mw[number], output_mw, high_mw, rate_mw)
        if export_mw[number] != 0:
            power_mw[units] = output_mw
            own_mw = load_mw[number] - export_mw[number]
            if own_mw != 0:
                served_share[number] = min(max((output_mw.sum() - export_mw[number]) / own_mw, 0.0), 1.0)
        elif load_mw[number] > 0 and output_mw.sum() >= 0:
            power_mw[units] = output_mw
            served_share[number] = output_mw.sum() / load_mw[number]
        else:
            power_mw[units] = 0.0
            is_running[units] = False
            served_share[number] = 0.0
    for entry in range(first_feed, power_mw.size):
        power_mw[entry] *= served_share[island[entry]]


@kernel
def _ramp_towards(total_mw: float, output_mw: Floats, limit_mw: Floats, rate_mw: Floats) -> None:
    """Move `output_mw` in proportion to the rates, until its sum is `total_mw` or all are at their limits."""
    for _ in range(output_mw.size):
        gap_mw = total_mw - output_mw.sum()
        free_rate_mw = rate_mw * (output_mw != limit_mw)
        if abs(gap_mw) < _BALANCED_MW / 100 or not free_rate_mw.any():
            return
        minutes = gap_mw / free_rate_mw.sum()
        for unit in range(output_mw.size):
            moved_mw = output_mw[unit] + minutes * free_rate_mw[unit]
            output_mw[unit] = min(moved_mw, limit_mw[unit]) if minutes > 0 else max(moved_mw, limit_mw[unit])
