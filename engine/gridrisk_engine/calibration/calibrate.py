"""The calibration as a whole: from an outage history to the result that a planner reads."""

from collections import Counter
from datetime import UTC, datetime

import numpy as np
from scipy import stats

from gridrisk_engine.arrays import Ints
from gridrisk_engine.calibration.generations import generations, poisson_ci95
from gridrisk_engine.calibration.history import (
    SECONDS_PER_YEAR,
    BinnedLoadings,
    Grouping,
    LoadingHistory,
    OutageHistory,
    grouped,
)
from gridrisk_engine.calibration.line_names import matching_branches
from gridrisk_engine.calibration.line_rates import fit_line_rates
from gridrisk_engine.calibration.loading_curve import fit_binned_loading_curve, fit_loading_curve
from gridrisk_engine.network.elements import Grid
from gridrisk_engine.results.calibration import Calibration, LineRate
from gridrisk_engine.results.common import Interval
from gridrisk_engine.settings import Outages

_FEWEST_CASCADES = 30
_OPENINGS_WARNING = (
    "the daemon cannot tell a trip from switching, so every branch that opened counts as an outage; "
    "switching under heavy load makes the rate at the limit too high"
)


def calibrate(
    history: OutageHistory,
    prior: Outages,
    grid: Grid | None = None,
    loadings: LoadingHistory | BinnedLoadings | None = None,
) -> Calibration:
    """Return the rates, the common-mode share and the propagation of a history with at least one outage."""
    grouping = grouped(history.time_s)
    cascade_count = int(grouping.cascade[-1]) + 1
    counts = np.bincount(history.line, minlength=len(history.line_names))
    rates = fit_line_rates(counts, history.years, history.voltage_kv, history.length)

    # In the model, the background rates start cascades. What follows is left to its other parts.
    background = rates.estimate * cascade_count / counts.sum()
    curve = None
    warnings = list(history.warnings)
    if isinstance(loadings, BinnedLoadings):
        curve = fit_binned_loading_curve(loadings, prior)
        warnings.append(_OPENINGS_WARNING)
    elif loadings:
        warnings += loadings.warnings
        curve, stressed_counts = fit_loading_curve(history, loadings, prior)
        if curve.verdict == "fitted":
            calm = fit_line_rates(counts - stressed_counts, history.years, history.voltage_kv, history.length)
            background = calm.estimate * cascade_count / counts.sum()

    elements = _elements(grid, history.line_names)
    lines = [
        LineRate(
            name=name,
            element=elements[line],
            outages=int(counts[line]),
            rate_per_year=Interval(
                estimate=float(rates.estimate[line]), ci95=(float(rates.low[line]), float(rates.high[line]))
            ),
            class_rate_per_year=float(rates.of_class[line]),
            background_rate_per_year=float(background[line]),
        )
        for line, name in enumerate(history.line_names)
    ]
    known_durations = history.duration_min[~np.isnan(history.duration_min)]
    if cascade_count < _FEWEST_CASCADES:
        warnings.append(
            f"the log has fewer than {_FEWEST_CASCADES} cascades, so even the intervals are rough"
        )
    return Calibration(
        start=_iso(history.start_s),
        end=_iso(history.end_s),
        years=history.years,
        outages=int(counts.sum()),
        cascades=cascade_count,
        lines=len(lines),
        lines_with_outage=int(np.count_nonzero(counts)),
        momentary_share=float(np.mean(known_durations < 1)) if known_durations.size else None,
        background_rate_per_year=float(background.mean()),
        background_rate_per_year_ci95=poisson_ci95(cascade_count, background.mean() / cascade_count),
        common_mode_share=_common_mode_share(history.line, grouping),
        generations=generations(grouping),
        rates=tuple(sorted(lines, key=lambda line: (-line.rate_per_year.estimate, line.name))),
        unmatched=tuple(sorted(line.name for line in lines if grid and not line.element)),
        loading_curve=curve,
        warnings=tuple(warnings),
    )


def calibrate_curve(binned: BinnedLoadings, prior: Outages) -> Calibration:
    """Return the rate at the limit alone. The daemon's history holds planned outages, so it tells no more."""
    return Calibration(
        start=_iso(binned.start_s),
        end=_iso(binned.end_s),
        years=(binned.end_s - binned.start_s) / SECONDS_PER_YEAR,
        outages=int(binned.outages.sum()) + binned.outages_without_loading,
        cascades=None,
        lines=0,
        lines_with_outage=0,
        momentary_share=None,
        background_rate_per_year=None,
        common_mode_share=None,
        generations=(),
        rates=(),
        unmatched=(),
        loading_curve=fit_binned_loading_curve(binned, prior),
        warnings=(_OPENINGS_WARNING,),
    )


def fitted_outages(result: Calibration) -> dict[str, float]:
    """Return the keys of the `outages` section that a calibration sets."""
    values = {}
    if result.background_rate_per_year is not None and result.common_mode_share:
        values["branch_rate_per_year"] = result.background_rate_per_year
        values["common_mode_share"] = result.common_mode_share.estimate
    if curve := result.loading_curve:
        values["onset_loading"] = curve.onset_loading
        values["rate_at_limit_per_hour"] = curve.rate_at_limit_per_hour
    return values


def _iso(time_s: float) -> str:
    return datetime.fromtimestamp(time_s, UTC).strftime("%Y-%m-%dT%H:%M")


def _elements(grid: Grid | None, line_names: tuple[str, ...]) -> list[str | None]:
    """Return each line's branch. Lines that fit the same branch get none, since neither rate is the whole."""
    if grid is None:
        return [None] * len(line_names)
    branches = matching_branches(grid, line_names)
    claims = Counter(branches)
    return [grid.name(branch) if branch and claims[branch] == 1 else None for branch in branches]


def _common_mode_share(line: Ints, grouping: Grouping) -> Interval:
    """Return the share of the cascades that begin with more than one line, with Wilson's interval."""
    is_first = grouping.generation == 0
    first_lines = np.unique([grouping.cascade[is_first], line[is_first]], axis=1)
    lines_by_cascade = np.bincount(first_lines[0])
    share = stats.binomtest(int((lines_by_cascade > 1).sum()), lines_by_cascade.size)
    low, high = share.proportion_ci(method="wilson")
    return Interval(estimate=float(share.statistic), ci95=(float(low), float(high)))
