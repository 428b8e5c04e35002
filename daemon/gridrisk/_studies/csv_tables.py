"""The table that `--csv` writes for each study's result."""

from collections.abc import Iterable, Sequence

from gridrisk_engine.ahead.results import Ahead, Step
from gridrisk_engine.studies.results import (
    MaintenanceResult,
    NkResult,
    SimulationResult,
    StudyResult,
    SweepResult,
)

_Table = tuple[Sequence[str], Iterable[Sequence[object]]]


def csv_table(result: StudyResult) -> _Table:
    """Return the header and the rows."""
    match result:
        case SimulationResult():
            return _of_fields(
                result.events, "at_min", "timescale", "cause", "element", "label", "loading", "loss_mw"
            )
        case NkResult(method="monte-carlo"):
            return _of_fields(result.by_size, "from_mw", "risk_mw")
        case NkResult():
            return ("elements", "k", "loss_mw", "probability"), (
                (" ".join(each.elements), len(each.elements), each.loss_mw, each.probability)
                for each in result.malignancies
            )
        case MaintenanceResult():
            return _of_fields(result.candidates, "element", "label", "saving_mw", "chosen")
        case Ahead():
            names = [each.name for each in result.planned]
            header = "time", "level", "demand_mw", "highest_loading", "not_curable", "risk_mw", "reason"
            return (*header, *names), (_step_row(step, names) for step in result.steps)
    assert isinstance(result, SweepResult)
    return (result.over, "immediate_mw", "risk_mw", "ci95_low", "ci95_high", "converged", "level"), (
        (each.value, each.immediate_mw, each.risk_mw, *each.risk_mw_ci95, each.converged, each.level)
        for each in result.points
    )


def _step_row(step: Step, outages: Sequence[str]) -> Sequence[object]:
    verdicts = {each.outage: each.verdict for each in step.judgements}
    figures = step.demand_mw, step.highest_loading, len(step.not_curable or ()), step.risk_mw
    return step.time, step.level, *figures, next(iter(step.level_reasons), ""), *map(verdicts.get, outages)


def _of_fields(entries: Iterable[object], *names: str) -> _Table:
    return names, ([getattr(entry, name) for name in names] for entry in entries)
