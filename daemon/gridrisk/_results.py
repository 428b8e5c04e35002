"""The results that the library returns: the engine's own, with tables, plots and a form for notebooks.

Each class here adds only methods to the engine's class of the same name, since the engine may import neither
pandas nor matplotlib.
"""

from collections.abc import Callable, Iterable
from dataclasses import fields
from typing import TYPE_CHECKING, Any, ClassVar, TypeVar

from gridrisk._summaries import studies as study_summaries
from gridrisk._summaries.advice import advice_summary
from gridrisk._summaries.ahead import ahead_summary
from gridrisk._summaries.assessment import assessment_summary
from gridrisk._summaries.blocks import Block, as_html
from gridrisk._summaries.calibration import calibration_summary
from gridrisk._summaries.check import check_summary
from gridrisk._summaries.security import security_summary
from gridrisk_adapters.reports import ahead_report, frames, plots, study_plots
from gridrisk_engine.ahead import results as ahead
from gridrisk_engine.errors import InputError, quoted
from gridrisk_engine.results import advice, assessment, calibration, check, security
from gridrisk_engine.results.common import Result
from gridrisk_engine.studies import results as studies

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame  # type: ignore[import-untyped]

_Presented = TypeVar("_Presented", bound=Result)


def presented(public_class: type[_Presented], result: Result) -> _Presented:
    """Return an engine's result as an instance of its public subclass."""
    return public_class(**{field.name: getattr(result, field.name) for field in fields(result)})


class _Presentable:
    """Gives a result its pandas tables and its HTML."""

    # At run time, a result's annotations are those of its fields and no others.
    if TYPE_CHECKING:
        _tables: ClassVar[tuple[str, ...]]
        """Their paths for `frames.table`, with the default first."""
        _summary: ClassVar[Callable[[Any], Iterable[Block]]]
        warnings: tuple[str, ...]

    def to_frame(self, table: str | None = None) -> "DataFrame":
        """Return one of the result's tables as a pandas DataFrame, whose columns are named like the fields.

        The class's own description lists its tables. Without a name, it is the first of them. An interval
        becomes two columns, which end in `_low` and `_high`. This needs the `pandas` extra.
        """
        paths = {path.replace("suggested.", "suggested_").rpartition(".")[2]: path for path in self._tables}
        name = next(iter(paths)) if table is None else table
        if name not in paths:
            raise InputError(f"{quoted(name)} is not one of the tables {', '.join(paths)}")
        return frames.table(self, paths[name])

    def _repr_html_(self) -> str:
        answer, *details = type(self)._summary(self)
        return as_html([answer, *(f"Warning: {warning}" for warning in self.warnings), *details])


class _Plottable(_Presentable):
    """Gives a result its plot too."""

    if TYPE_CHECKING:
        _plot: ClassVar[Callable[[Any], Figure]]

    def plot(self) -> "Figure":
        """Return the matplotlib figure that the command's `--plot` draws. This needs the `plot` extra.

        A notebook shows it, and its `savefig` writes it to a file.
        """
        return type(self)._plot(self)


class Check(check.Check, _Presentable):
    """The size and the base state of a grid, and all that its reader corrected or left out.

    The tables of `to_frame` are "flows", "corrections" and "records".
    """

    _tables = "flows", "corrections", "records"
    _summary = check_summary


class Assessment(assessment.Assessment, _Plottable):
    """The immediate loss of some initial outages, and the risk of the cascades that may follow them.

    The tables of `to_frame` are "paths", "overloads", "voltages", "assumed_trips", "unsupplied_loads",
    "by_element", "by_first_outage", "by_time", "sensitivities", "exceedance", "tails" and "convergence".
    `plot` draws convergence and exceedance.
    """

    _tables = (
        "paths",
        "overloads",
        "voltages",
        "assumed_trips",
        "unsupplied_loads",
        "breakdown.by_element",
        "breakdown.by_first_outage",
        "breakdown.by_time",
        "sensitivities",
        "distribution.exceedance",
        "distribution.tails",
        "convergence",
    )
    _summary = assessment_summary
    _plot = plots.plot_assessment


class Advice(advice.Advice, _Plottable):
    """What to do after some initial outages. The baseline is what the model's operator would do anyway.

    The tables of `to_frame` are "plans", "plan_actions", "suggested_actions", "overloads", "front" and
    "rounds". `plot` draws the risk against the control cost.
    """

    _tables = "plans", "plan_actions", "suggested.actions", "overloads", "front", "rounds"
    _summary = advice_summary
    _plot = plots.plot_advice


class Security(security.Security, _Presentable):
    """The present state, and the contingencies that would violate a limit or lose load.

    The tables of `to_frame` are "contingencies", "overloads" and "voltages". The last two are of the present.
    """

    _tables = "contingencies", "overloads", "voltages"
    _summary = security_summary


class Ahead(ahead.Ahead, _Plottable):
    """The level of each coming step, and the verdict on each planned outage.

    The tables of `to_frame` are "steps" and "planned". `plot` draws the load, the loadings, the
    risk, the level and the verdicts over time.
    """

    _tables = "steps", "planned"
    _summary = ahead_summary
    _plot = ahead_report.plot_ahead

    def report(self) -> str:
        """Return the page of HTML that the command's `--report` writes. This needs the `plot` extra."""
        answer, *details = ahead_summary(self)
        warnings = (f"Warning: {warning}" for warning in self.warnings)
        return ahead_report.page(as_html([answer]), self.plot(), as_html([*details, *warnings]))


class Calibration(calibration.Calibration, _Plottable):
    """The failure rates, the common-mode share and the propagation that a log of outages shows.

    The tables of `to_frame` are "rates" and "generations". `plot` draws the propagation by generation, in the
    log and, with a grid, in the model.
    """

    _tables = ("rates", "generations")
    _summary = calibration_summary
    _plot = plots.plot_calibration


class SimulationResult(studies.SimulationResult, _Plottable):
    """The statistics of sampled cascades, and the timeline of the worst of them.

    The tables of `to_frame` are "events", "by_time", "exceedance" and "tails". `plot` draws the timeline,
    and the statistics if there are several samples.
    """

    _tables = ("events", "by_time", "exceedance", "tails")
    _summary = study_summaries.simulation_summary
    _plot = study_plots.plot_simulation


class NkResult(studies.NkResult, _Plottable):
    """The risk of large blackouts from simultaneous branch outages, and the sets of outages behind it.

    The tables of `to_frame` are "malignancies", "orders", "by_size", "sensitivities" and "insecure". `plot`
    draws the risk by the size of the blackout, and the branches that it is most sensitive to.
    """

    _tables = ("malignancies", "orders", "by_size", "sensitivities", "insecure")
    _summary = study_summaries.nk_summary
    _plot = study_plots.plot_nk


class MaintenanceResult(studies.MaintenanceResult, _Plottable):
    """The elements whose maintenance lowers the risk most.

    The tables of `to_frame` are "candidates" and "steps". `plot` draws what each candidate saves alone, and
    how the risk falls as the chosen ones are added.
    """

    _tables = ("candidates", "steps")
    _summary = study_summaries.maintenance_summary
    _plot = study_plots.plot_maintenance


class SweepResult(studies.SweepResult, _Plottable):
    """The risk at each of several values. Contingencies are ranked with the worst first.

    The table of `to_frame` is "points". `plot` draws the risk against the value, or the ranking.
    """

    _tables = ("points",)
    _summary = study_summaries.sweep_summary
    _plot = study_plots.plot_sweep
