"""The risk at each of several load levels, delays, interval lengths or contingencies."""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, Literal

import numpy as np

from gridrisk_engine.cascade.simulator import CascadeSimulator
from gridrisk_engine.errors import InputError
from gridrisk_engine.explain.present import present_state, with_level
from gridrisk_engine.level import LEVELS
from gridrisk_engine.model.base_case import cautions
from gridrisk_engine.model.changed_case import changed_case
from gridrisk_engine.model.rate_source import rate_source
from gridrisk_engine.model.system import EPS, SystemModel
from gridrisk_engine.network.contingency_list import Change
from gridrisk_engine.network.demand import scaled_load
from gridrisk_engine.network.elements import Element, Grid
from gridrisk_engine.opf.dispatch import dispatched
from gridrisk_engine.search.graph.evaluation import MW
from gridrisk_engine.search.tree_search import TreeSearch
from gridrisk_engine.settings import Settings
from gridrisk_engine.studies.cautions import for_relay_model, relay_model_cautions
from gridrisk_engine.studies.jobs import Chunk, RunChunks, StudyJob, run_serially
from gridrisk_engine.studies.nk import nk_risk
from gridrisk_engine.studies.results import SweepPoint, SweepResult

SweepDispatch = Literal["file", "opf", "scopf", "proportional"]
_UNCOUNTED_DEMAND = "of demand has no supply"


@dataclass(frozen=True)
class SweepCase:
    """The inputs at one point of a sweep. Like a job's, its fields are hashed into progress files."""

    stored_name: ClassVar[str] = "Case"

    label: float | str
    outages: tuple[Element, ...]
    settings: Settings
    load: float | None = None
    """The factor on the file's load, or None to leave the grid as it is."""
    changes: tuple[Change, ...] = ()


@dataclass(frozen=True)
class SweepJob(StudyJob):
    """The job that assesses one case in each chunk."""

    stored_name = "Sweep"

    cases: tuple[SweepCase, ...]
    cascade_model: str
    """Either "dc" for the risk from the tree, or "relay" for the N-2 risk."""
    dispatch: SweepDispatch
    """The dispatch at each load level. "proportional" scales down the N-1-secure one of the highest."""
    max_transitions: int

    @property
    def is_slow(self) -> bool:
        """Every case is a whole search, so it is slow."""
        return True

    @property
    def model_settings(self) -> Settings:
        """The settings, without any that the job's cascade model cannot follow."""
        return self._followed(self.settings)

    @property
    def initial_outages(self) -> tuple[tuple[Element, ...], ...]:
        """The outages of each case."""
        return tuple(case.outages for case in self.cases)

    def _followed(self, settings: Settings) -> Settings:
        return for_relay_model(settings) if self.cascade_model == "relay" else settings

    def run_chunk(self, number: int) -> Chunk:
        """Return the case's `warnings` and `figures`, and in the DC model its `level` and `level_reasons`.

        The figures are the immediate loss, the risk and its interval in MW, and whether it converged.
        """
        case = self.cases[number]
        settings = self._followed(case.settings)
        changed = changed_case(self._grid_at(case.load), case.changes, settings, self.model.network)
        model = SystemModel(changed.grid, settings, changed.network, case.outages)
        warnings = np.array(cautions(model), str)
        if self.cascade_model == "relay":
            return {"figures": np.array(self._n2_risk(model), float), "warnings": warnings}
        figures = self._tree_risk(model, case.outages)
        figures[0] += changed.lost_mw
        present = present_state(CascadeSimulator(model), model.events_of(case.outages))
        present = with_level(present, model, figures[0] + self.shortage_mw(case.load), figures[1], None)
        return {
            "figures": np.array(figures, float),
            "warnings": warnings,
            "level": np.array(present.level),
            "level_reasons": np.array(present.level_reasons, str),
        }

    def shortage_mw(self, load: float | None) -> float:
        """Return the demand at this load factor that its island's units are too small to supply.

        An island that has no supply in the file is out of service, and does not count.
        """
        if load is None:
            return 0.0
        model = SystemModel(scaled_load(self.grid, load), for_relay_model(self.settings), self.model.network)
        loads = slice(model.first_load, None)
        is_supplied = model.given_mw[loads] < 0
        shortage_mw = float((model.given_mw - model.measured_mw)[loads][is_supplied].sum())
        return shortage_mw if shortage_mw > EPS else 0.0

    def _tree_risk(self, model: SystemModel, outages: tuple[Element, ...]) -> list[float]:
        """Search for a number of intervals and not for a time, so that every machine gives the same."""
        search = TreeSearch(CascadeSimulator(model), model.events_of(outages), [self.settings.search.seed])
        # The cases of a sweep are shared among processes, one to a core.
        search.graph.thread_count = model.settings.search.threads or 1
        for _ in search.work:
            if search.is_finished() or search.transitions >= self.max_transitions:
                break
        estimate = search.estimate()
        risk_mw = [float(each[MW]) for each in (estimate.value, estimate.low, estimate.high)]
        return [search.immediate.loss_mw, *risk_mw, search.is_converged(estimate)]

    def _n2_risk(self, model: SystemModel) -> list[float]:
        try:
            risk_mw = nk_risk(model, "exhaustive", None, None, run_serially).risk_mw
        except InputError as error:
            raise InputError(f"at a load of {model.demand_mw(model.measured_mw):,.0f} MW: {error}") from error
        return [0.0, risk_mw, risk_mw, risk_mw, True]

    def _grid_at(self, load: float | None) -> Grid:
        if load is None:
            return self.grid
        if self.dispatch == "proportional":
            peak_load, peak_grid = self._at_peak
            return scaled_load(peak_grid, load / peak_load)
        grid = scaled_load(self.grid, load)
        return grid if self.dispatch == "file" else dispatched(grid, secure=self.dispatch == "scopf")

    @cached_property
    def _at_peak(self) -> tuple[float, Grid]:
        peak = max(case.load or 1.0 for case in self.cases)
        return peak, dispatched(scaled_load(self.grid, peak), secure=True)


def sweep_risk(job: SweepJob, over: str, run: RunChunks) -> SweepResult:
    """Return the risk in each of the job's cases. `over` names what varies among them."""
    # Warnings about the base case depend on the load, so a load sweep shares only those about the file.
    grid = job.grid
    shared_warnings = relay_model_cautions(grid, job.settings) if job.cascade_model == "relay" else []
    if over == "load":
        shared_warnings += [*grid.warnings, *(grid.source.cautions if grid.source else ())]
    else:
        shared_warnings += cautions(job.model)
    points = []
    for case, chunk in zip(job.cases, run(job, range(len(job.cases))), strict=True):
        immediate_mw, risk_mw, low_mw, high_mw, is_converged = chunk["figures"].tolist()
        warnings = [text for text in chunk["warnings"].tolist() if text not in shared_warnings]
        if shortage_mw := job.shortage_mw(case.load):
            immediate_mw += shortage_mw
            warnings = [text for text in warnings if _UNCOUNTED_DEMAND not in text]
            warnings.append(
                f"the units cannot supply {shortage_mw:,.6g} MW of this load, which is lost at once"
            )
        points.append(
            SweepPoint(
                value=case.label,
                immediate_mw=immediate_mw,
                risk_mw=risk_mw,
                risk_mw_ci95=(low_mw, high_mw),
                converged=bool(is_converged),
                warnings=tuple(warnings),
                level=chunk["level"].item() if "level" in chunk else None,
                level_reasons=tuple(chunk["level_reasons"].tolist()) if "level" in chunk else (),
            )
        )
    if over == "contingencies":
        points.sort(key=lambda point: point.immediate_mw + point.risk_mw, reverse=True)
        if job.settings.profile != "papers":
            # A state with no AC solution may have almost no expected loss. The sort keeps the order of ties.
            points.sort(key=lambda point: LEVELS.index(point.level or "normal"), reverse=True)
    point_warnings = [f"at {point.value}: {warning}" for point in points for warning in point.warnings]
    return SweepResult(
        profile=job.settings.profile,
        rate_source=rate_source(grid, job.settings, uses_loading=job.cascade_model != "relay"),
        over=over,
        model=job.cascade_model,
        points=tuple(points),
        warnings=(*shared_warnings, *point_warnings),
    )
