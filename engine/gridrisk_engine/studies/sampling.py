"""What `simulate` and `maintain` share: numbered samples, each with its own start and random numbers."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gridrisk_engine.arrays import Floats
from gridrisk_engine.cascade.ac.simulator import AcSimulator
from gridrisk_engine.cascade.event_log import CascadeEvent, EventLog
from gridrisk_engine.errors import InputError
from gridrisk_engine.model.base_case import cautions
from gridrisk_engine.model.changed_case import changed_case
from gridrisk_engine.model.system import EPS, SystemModel
from gridrisk_engine.network.contingency_list import Change
from gridrisk_engine.network.demand import capacity_mw, scaled_load
from gridrisk_engine.network.elements import Element, Grid
from gridrisk_engine.settings import Settings
from gridrisk_engine.studies.cautions import for_relay_model, relay_model_cautions
from gridrisk_engine.studies.jobs import StudyJob
from gridrisk_engine.studies.samplers import SAMPLERS, CascadeSampler, SampledInterval

# These three decide which samples a saved chunk holds, so a change would misread progress files.
_MIN_SAMPLES_PER_CHUNK = 10
_MAX_SAMPLES_PER_CHUNK = 250
_SAMPLES_TIMES_BRANCHES_PER_CHUNK = 250_000

_MAX_REDRAWS = 100_000
_DAY_MIN = 1440
_SHORTEST_START_STEP_MIN = 15
_MAX_CACHE_BYTES = 200 * 2**20
_MAX_KEPT_MODELS = 100
_BYTES_PER_NODE = 3000
_BYTES_PER_NODE_AND_EVENT = 150


class _Start(NamedTuple):
    """What a sample's model depends on: the time, the outages that it is anchored after, and any changes."""

    at_min: float
    outages: tuple[Element, ...] = ()
    changes: tuple[Change, ...] = ()


class SampledCascade(NamedTuple):
    """One cascade, with all that is needed to compute its likelihood under other failure rates."""

    event_log: EventLog
    intervals: list[SampledInterval]
    random_initial: tuple[int, ...]
    """The initiators of the initial outages that were drawn by their background rates."""
    start_min: float
    """When it starts, on the load curves' clock."""


@dataclass(frozen=True)
class SamplingJob(StudyJob):
    """A job that samples cascades. The random numbers of a sample depend only on the seed and its number."""

    cascade_model: str
    """A key of `SAMPLERS`."""
    contingencies: tuple[tuple[int, ...], ...]
    """Equally likely sets of initial events."""
    random_outages: int
    """How many more initial outages are drawn by their background rates."""
    any_time: bool
    """Whether each sample starts at a random time of the load curves' day."""
    named_outages: tuple[tuple[Element, ...], ...] = field(default=(), kw_only=True)
    """The elements behind each of `contingencies`. Unlike the events, they tell which buses are faulted."""
    changes: tuple[tuple[Change, ...], ...] = field(default=(), kw_only=True)
    """What each of `contingencies` changes besides, if any of them changes something."""

    @property
    def is_same_in_every_release(self) -> bool:
        """No earlier release could follow a contingency's changes."""
        return super().is_same_in_every_release and not self.changes

    @property
    def initial_outages(self) -> tuple[tuple[Element, ...], ...]:
        """The named outages."""
        return self.named_outages

    @property
    def samples_per_chunk(self) -> int:
        """The number of samples in a chunk, which is smaller on a large grid."""
        fitting = _SAMPLES_TIMES_BRANCHES_PER_CHUNK // max(len(self.grid.branches.ids), 1)
        return int(np.clip(fitting, _MIN_SAMPLES_PER_CHUNK, _MAX_SAMPLES_PER_CHUNK))

    @property
    def is_slow(self) -> bool:
        """Only the AC model is slow."""
        return self.cascade_model == "ac"

    @property
    def model_settings(self) -> Settings:
        """The settings, without any that the job's cascade model cannot follow."""
        return for_relay_model(self.settings) if self.cascade_model == "relay" else self.settings

    @cached_property
    def _sampler_by_start(self) -> dict[_Start, CascadeSampler]:
        return {}

    @cached_property
    def _model_by_start(self) -> dict[_Start, tuple[SystemModel, float]]:
        return {}

    def warnings(self) -> list[str]:
        """Return what a user should know about the base case in this cascade model."""
        warnings = cautions(self.model)
        if self.cascade_model == "ac":
            return warnings + AcSimulator(self.model).cautions()
        if self.cascade_model == "relay":
            return relay_model_cautions(self.grid, self.settings) + warnings
        if (
            len(self.contingencies) == 1
            and not self.model.has_ac_cascades
            and self._model_at(_Start(0.0, (), *self.changes))[0]
            .present_flows(*self.contingencies)
            .has_solution
            is False
        ):
            warnings.insert(
                0,
                "after these outages the grid has no AC solution. The DC model cannot see that collapse, so "
                "its losses are far too low: use --model ac",
            )
        if self.any_time and self.model.anchored:
            starts_min = self._starts_min
            if unanchored := sum(not self._model_at(_Start(at_min))[0].anchored for at_min in starts_min):
                times = f"{unanchored} of the day's {len(starts_min)} starting times"
                warnings.insert(0, f"{times} have no AC solution, so their samples are in plain DC flows")
        return warnings

    def samples(self, numbers: range) -> Iterator[SampledCascade]:
        """Yield the samples of those numbers."""
        # The DC model shares re-dispatch solutions among states that differ in their last digits. If those
        # were kept from chunk to chunk, a result would depend on what this process did before.
        if self.cascade_model == "dc" or self._cache_bytes() > _MAX_CACHE_BYTES:
            self._sampler_by_start.clear()
        for number in numbers:
            random = np.random.default_rng([self.settings.search.seed, number])
            start_min = self._draw_start_min(random)
            chosen = int(random.integers(len(self.contingencies)))
            stated = self.contingencies[chosen]
            changes = self.changes[chosen] if self.changes else ()
            start = _Start(start_min, self._outages_of_model(chosen), changes)
            sampler = self._sampler_at(start)
            drawn = self._draw_initiators(sampler.initial_rates_per_hour, stated, random)
            events = list(stated)
            for initiator in drawn:
                gone = {member for event in (*events, *drawn) for member in self.model.events.members(event)}
                events.append(sampler.background_event(initiator, gone - {initiator}, random))
            event_log, intervals = sampler.sample(tuple(sorted(events)), random)
            if changes and (lost_mw := self._model_at(start)[1]) > EPS:
                event_log.insert(0, CascadeEvent(0.0, "initial", loss_mw=lost_mw))
            yield SampledCascade(event_log, intervals, drawn, start_min)

    def _cache_bytes(self) -> int:
        node_bytes = _BYTES_PER_NODE + _BYTES_PER_NODE_AND_EVENT * self.model.events.first_pair
        return node_bytes * sum(sampler.node_count for sampler in self._sampler_by_start.values())

    def _outages_of_model(self, contingency: int) -> tuple[Element, ...]:
        """Return a contingency's elements if they change the model. Others share one model and its states."""
        outages = self.named_outages[contingency] if self.named_outages else ()
        is_anchored = self.cascade_model == "dc" and self.settings.network.anchor
        has_bus = self.cascade_model != "relay" and any(element.kind == "bus" for element in outages)
        return outages if is_anchored or has_bus else ()

    def _model_at(self, start: _Start) -> tuple[SystemModel, float]:
        """Return the model of a start, and the MW of load that its changes lose."""
        if start == _Start(0.0):
            return self.model, 0.0
        if start not in self._model_by_start:
            if len(self._model_by_start) >= _MAX_KEPT_MODELS:
                self._model_by_start.clear()
            grid = _at_time(self.grid, start.at_min) if start.at_min else self.grid
            changed = changed_case(grid, start.changes, self.model_settings, self.model.network)
            model = SystemModel(changed.grid, self.model_settings, changed.network, start.outages)
            self._model_by_start[start] = model, changed.lost_mw
        return self._model_by_start[start]

    def _sampler_at(self, start: _Start) -> CascadeSampler:
        if start not in self._sampler_by_start:
            self._sampler_by_start[start] = SAMPLERS[self.cascade_model](self._model_at(start)[0])
        return self._sampler_by_start[start]

    @cached_property
    def _starts_min(self) -> list[float]:
        """The times of the load curves' first day at which a sample may start."""
        if self.grid.load_curves is None:
            raise InputError("a sampled time of day needs a day's curve in network.load_curves")
        step_min = max(self.settings.time.interval_min, _SHORTEST_START_STEP_MIN)
        first_min = float(self.grid.load_curves.minutes[0])
        return [first_min + step_min * step for step in range(math.ceil(_DAY_MIN / step_min))]

    def _draw_start_min(self, random: np.random.Generator) -> float:
        return self._starts_min[random.integers(len(self._starts_min))] if self.any_time else 0.0

    def _draw_initiators(
        self, rates_per_hour: Floats, stated: tuple[int, ...], random: np.random.Generator
    ) -> tuple[int, ...]:
        """Return distinct ones. Redrawing after a repeat makes a set as likely as its rates' product."""
        if not self.random_outages:
            return ()
        cumulative = rates_per_hour.cumsum()
        if cumulative.size and cumulative[-1]:
            for _ in range(_MAX_REDRAWS):
                picks = random.random(self.random_outages) * cumulative[-1]
                drawn = cumulative.searchsorted(picks, side="right").tolist()
                if len({*drawn, *stated}) == len(drawn) + len(stated):
                    return tuple(drawn)
        raise InputError(
            f"too few elements have a failure rate to draw {self.random_outages} initial outages"
        )


def _at_time(grid: Grid, start_min: float) -> Grid:
    """Return the grid moved from time 0 of its load curves to `start_min`. Their first day repeats."""
    curves = grid.load_curves
    assert curves is not None
    in_first_day = curves.minutes < curves.minutes[0] + _DAY_MIN
    days = range(-1, 3)
    minutes = np.concatenate([curves.minutes[in_first_day] + _DAY_MIN * day for day in days])
    curves = replace(curves, minutes=minutes, loads=np.tile(curves.loads[:, in_first_day], len(days)))
    factor = curves.factors(np.array([0.0, start_min]))[1]
    demand_mw = float(grid.live_demand_mw @ factor)
    if demand_mw > max(capacity_mw(grid), grid.live_demand_mw.sum()):
        raise InputError(
            f"network.load_curves: at minute {start_min:g} they take the load to {demand_mw:,.0f} MW, and "
            f"the units have {capacity_mw(grid):,.0f} MW. Set network.load_curves_start_min to the time that "
            "the grid's own load is for, or give each curve its unit, as in 'system (MW)' or 'system (%)'"
        )
    return replace(scaled_load(grid, factor), load_curves=replace(curves, minutes=minutes - start_min))
