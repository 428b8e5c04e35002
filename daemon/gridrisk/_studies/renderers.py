"""Each study's result as text for a person, as a table for a spreadsheet, and as a plot."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, TypeVar

from gridrisk._summaries import studies as summaries
from gridrisk._summaries.blocks import Block
from gridrisk_adapters.reports import study_plots
from gridrisk_engine.studies.results import (
    MaintenanceResult,
    NkResult,
    SimulationResult,
    StudyResult,
    SweepResult,
)

_Result = TypeVar("_Result", bound=StudyResult)


class CsvTable(NamedTuple):
    """The header and the rows that `--csv` writes."""

    header: Sequence[str]
    rows: Iterable[Sequence[object]]


@dataclass(frozen=True)
class Renderer(Generic[_Result]):
    """The three ways to present one kind of result."""

    summary: Callable[[_Result], Iterable[Block]]
    table: Callable[[_Result], CsvTable]
    plot: Callable[[_Result], Any]
    """Returns a matplotlib figure."""


def _table_of_fields(entries: Iterable[object], *names: str) -> CsvTable:
    return CsvTable(names, ([getattr(entry, name) for name in names] for entry in entries))


def _simulation_table(result: SimulationResult) -> CsvTable:
    return _table_of_fields(
        result.events, "at_min", "timescale", "cause", "element", "label", "loading", "loss_mw"
    )


def _nk_table(result: NkResult) -> CsvTable:
    if result.method == "monte-carlo":
        return _table_of_fields(result.by_size, "from_mw", "risk_mw")
    rows = (
        (" ".join(malignancy.elements), len(malignancy.elements), malignancy.loss_mw, malignancy.probability)
        for malignancy in result.malignancies
    )
    return CsvTable(("elements", "k", "loss_mw", "probability"), rows)


def _maintenance_table(result: MaintenanceResult) -> CsvTable:
    return _table_of_fields(result.candidates, "element", "label", "saving_mw", "chosen")


def _sweep_table(result: SweepResult) -> CsvTable:
    rows = (
        (
            point.value,
            point.immediate_mw,
            point.risk_mw,
            *point.risk_mw_ci95,
            point.converged,
            point.level or "",
        )
        for point in result.points
    )
    header = result.over, "immediate_mw", "risk_mw", "ci95_low", "ci95_high", "converged", "level"
    return CsvTable(header, rows)


SIMULATION = Renderer(summaries.simulation_summary, _simulation_table, study_plots.plot_simulation)
NK = Renderer(summaries.nk_summary, _nk_table, study_plots.plot_nk)
MAINTENANCE = Renderer(summaries.maintenance_summary, _maintenance_table, study_plots.plot_maintenance)
SWEEP = Renderer(summaries.sweep_summary, _sweep_table, study_plots.plot_sweep)
