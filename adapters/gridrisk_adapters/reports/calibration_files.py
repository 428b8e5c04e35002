"""A calibration as a table of rates and a settings file, which the other commands take as they are."""

from pathlib import Path

from gridrisk_adapters.reports.exports import write_csv, write_text
from gridrisk_engine.calibration.calibrate import fitted_outages
from gridrisk_engine.errors import InputError, refused_as
from gridrisk_engine.results.calibration import Calibration
from gridrisk_engine.settings import MAX_RATE

RATES_FILE = "rates.csv"
SETTINGS_FILE = "calibrated.toml"


def write_calibration(result: Calibration, folder: Path) -> None:
    """Write the two files into a folder, which is made if need be. Files that exist are never replaced.

    The table has the lines that were matched to a grid. If there are none, only the settings are written.
    """
    for name in RATES_FILE, SETTINGS_FILE:
        if (folder / name).exists():
            raise InputError(f"{folder / name}: exists already; remove it, or choose another folder")
    with refused_as(f"{folder}: cannot be made", OSError):
        folder.mkdir(parents=True, exist_ok=True)
    lines = [
        f"# Calibrated on {result.outages} outages from {result.start} to {result.end}.",
        "",
        "[outages]",
    ]
    outages = fitted_outages(result)
    lines += [f"{key} = {value:.6g}" for key, value in outages.items()]
    lines += _calibrated_section(result, outages)
    lines += _uncertainty_section(result)
    rows = [
        (line.element, float(f"{line.background_rate_per_year:.6g}")) for line in result.rates if line.element
    ]
    if rows:
        write_csv(folder / RATES_FILE, ("element", "rate_per_year"), rows)
        lines += ["", "[network]", f'tables = ["{RATES_FILE}"]']
    write_text(folder / SETTINGS_FILE, "\n".join(lines) + "\n")


def _calibrated_section(result: Calibration, outages: dict[str, float]) -> list[str]:
    lines = [
        "",
        "# Results call a rate calibrated while [outages] has the value that stands here.",
        "[calibrated]",
    ]
    if "branch_rate_per_year" in outages:
        lines.append(f"branch_rate_per_year = {outages['branch_rate_per_year']:.6g}")
    if result.loading_curve and result.loading_curve.verdict in ("fitted", "upper_bound"):
        lines.append(f"rate_at_limit_per_hour = {outages['rate_at_limit_per_hour']:.6g}")
    else:
        lines.append("# The data do not tell rate_at_limit_per_hour, so it is not calibrated.")
    return lines


def _uncertainty_section(result: Calibration) -> list[str]:
    ranges = {
        "branch_rate_per_year": result.background_rate_per_year_ci95,
        "common_mode_share": result.common_mode_share.ci95 if result.common_mode_share else None,
        "rate_at_limit_per_hour": result.loading_curve.ci95 if result.loading_curve else None,
    }
    return [
        "",
        "# The 95% intervals. With --uncertainty or enabled = true, results are given at both ends too.",
        "[uncertainty]",
        "enabled = false",
        *(f"{key} = [{ends[0]:.6g}, {min(ends[1], MAX_RATE):.6g}]" for key, ends in ranges.items() if ends),
    ]
