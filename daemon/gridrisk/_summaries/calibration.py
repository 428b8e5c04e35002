"""The summary of a calibration."""

from collections.abc import Iterator, Sequence

from gridrisk._summaries.blocks import LONG_TABLE_ROWS, Block, Heading, Table, interval_text
from gridrisk_engine.results.calibration import Calibration, Generation, LoadingCurve, Simulation
from gridrisk_engine.results.common import Interval
from gridrisk_shared.wording import counted, figure

_COMPARISON_SENTENCES = {
    "model_lower": "The model propagates LESS than the log in {}, so it may understate the risk.",
    "model_higher": "The model propagates MORE than the log in {}, so it may overstate the risk.",
    "agrees": "The intervals of the model and of the log overlap in {}.",
    None: "No simulated cascade lasted long enough to compare {}.",
}


def calibration_summary(result: Calibration) -> Iterator[Block]:
    """Yield what the log holds, what it says of the model's parameters, and what it cannot say."""
    period = f"From {result.start[:10]} to {result.end[:10]}"
    if result.cascades is None or result.background_rate_per_year is None or not result.common_mode_share:
        yield Heading(_curve_text(result.loading_curve))
        yield f"{period} the daemon saw {counted(result.outages, 'outage')}."
        yield "The background rates are NOT calibrated: that takes a log of outages."
        return
    yield Heading(
        f"{period} there were {counted(result.outages, 'outage')} in "
        f"{counted(result.cascades, 'cascade')}, on {result.lines_with_outage:,} of "
        f"{counted(result.lines, 'line')}."
    )
    low, high = result.common_mode_share.ci95
    yield (
        f"On average, a line starts {figure(result.background_rate_per_year)} cascades a year. "
        f"{result.common_mode_share.estimate:.1%} of the cascades begin with several lines "
        f"(95% interval {low:.1%} to {high:.1%})."
    )
    if result.momentary_share:
        yield (
            f"{result.momentary_share:.0%} of the outages lasted under a minute. The model never recloses a "
            "line, so counting these overstates the risk. They can be left out."
        )
    yield _curve_text(result.loading_curve)
    if result.unmatched:
        more = len(result.unmatched) - LONG_TABLE_ROWS
        listed = "; ".join(result.unmatched[:LONG_TABLE_ROWS]) + (f"; and {more:,} more" if more > 0 else "")
        yield f"No single branch of the grid fits {counted(len(result.unmatched), 'name')}: {listed}."
    yield from _propagation(result.generations, result.simulation)
    yield Table(
        ("Lines that fail most", "Outages", "Rate a year", "95% interval"),
        [
            (line.name, f"{line.outages:,}", *_cells(line.rate_per_year))
            for line in result.rates[:LONG_TABLE_ROWS]
        ],
    )


def _propagation(generations: Sequence[Generation], simulation: Simulation | None) -> Iterator[Block]:
    headings = "Generation", "Outages", "Propagation", "95% interval", "In the\nmodel", "95% interval"
    rows = [
        (str(each.generation), f"{each.outages:,}", *_cells(each.propagation), *_cells(each.simulated))
        for each in generations
    ]
    width = len(headings) if simulation else len(headings) - 2
    yield Table(headings[:width], [row[:width] for row in rows])
    if simulation is None:
        return
    later = [each for each in generations if each.propagation]
    for comparison, sentence in _COMPARISON_SENTENCES.items():
        if numbers := [str(each.generation) for each in later if each.comparison == comparison]:
            yield sentence.format(f"generation{'s' if numbers[1:] else ''} {', '.join(numbers)}")
    yield (
        f"The model's figures are from {counted(simulation.cascades, 'cascade')} of up to "
        f"{simulation.horizon_min:g} min in the {simulation.profile} profile, each from the grid as it is "
        f"given. A generation of the model spans {max(simulation.interval_min, 1):g} min, and one of the log "
        "ends after a quiet minute."
    )


def _cells(value: Interval | None) -> tuple[str, str]:
    return (figure(value.estimate), interval_text(value.ci95)) if value else ("", "")


def _curve_text(curve: LoadingCurve | None) -> str:
    if curve is None:
        return "The rate at the limit is NOT calibrated: that takes a history of loadings."
    rate = f"{figure(curve.rate_at_limit_per_hour)} an hour"
    if curve.ci95 is None:
        return f"The rate at the limit stays at {rate}, since no line was above {curve.onset_loading:.0%}."
    evidence = (
        f"Lines spent {figure(curve.hours_above_onset)} hours above {curve.onset_loading:.0%}, with "
        f"{counted(curve.outages_above_onset, 'outage')}."
    )
    if curve.verdict == "fitted":
        return f"The rate at the limit is {rate} (95% interval {interval_text(curve.ci95)}). {evidence}"
    if curve.verdict == "upper_bound":
        return f"The rate at the limit is lowered to {rate}, the most that the data allow. {evidence}"
    return f"The rate at the limit stays at {rate}: the data allow {interval_text(curve.ci95)}. {evidence}"
