"""A history of loadings, with one row for each line and time."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from gridrisk_adapters.formats.tables.cells import number_between
from gridrisk_adapters.formats.tables.dates import DateOrder, date_order, time_of
from gridrisk_adapters.formats.tables.log_columns import LogSheet, plain
from gridrisk_engine.calibration.history import LoadingHistory
from gridrisk_engine.calibration.line_names import plain_name
from gridrisk_engine.errors import InputError, quoted, raise_faults

_HIGHEST_LOADING = 5.0


def read_loadings(
    path: Path, line_names: Sequence[str], order: DateOrder | None, heading: str | None = None
) -> LoadingHistory:
    """Return the loadings of the lines with these names. They are fractions, unless they are marked as %.

    `heading` is that of the column of loadings, if it is not a usual one.
    """
    told = {"loading": heading} if heading else {}
    sheet = LogSheet(path, told, required=("line", "start", "loading"), can_be_told=["loading"])
    order = order or date_order(sheet.moment(row, "start", "date") for row in sheet.rows)
    heading = sheet.heading_with_unit(sheet.columns["loading"])
    is_in_percent = "%" in heading or plain(heading).endswith(("percent", "pct"))
    line_of_name = {plain_name(name): line for line, name in enumerate(line_names)}
    samples: dict[tuple[int, float], float] = {}
    unknown = set()
    blank_lines = []
    for row in sheet.rows:
        name = sheet.cell(row, "line")
        cell = sheet.cell(row, "loading")
        full_load = 100 if is_in_percent or cell.endswith("%") else 1
        try:
            time_s = time_of(sheet.moment(row, "start", "date"), order)
            most = _HIGHEST_LOADING * full_load
            value = number_between(sheet, heading, cell.removesuffix("%").strip(), -most, most)
        except ValueError as error:
            sheet.faults.append(f"{sheet.place(row.line)}: {error}")
            continue
        if plain_name(name) not in line_of_name:
            unknown.add(name)
        elif value is None:
            blank_lines.append(row.line)
        else:
            # An hour is repeated when the clocks are put back. The higher loading is kept.
            sample = line_of_name[plain_name(name)], time_s
            samples[sample] = max(abs(value) / full_load, samples.get(sample, 0.0))
    raise_faults(sheet.faults)
    if not samples:
        raise InputError(f"{path}: has no loading of a line that the outage log names")
    warnings = []
    if unknown:
        listed = quoted(", ".join(sorted(unknown)), 200)
        warnings.append(
            f"{path.name}: the outage log does not name these lines, which are left out: {listed}"
        )
    if blank_lines:
        which = f"{len(blank_lines):,}, from line {blank_lines[0]}"
        warnings.append(f"{path.name}: rows with no loading are left out: {which}")
    in_order = sorted(samples)
    return LoadingHistory(
        line=np.array([line for line, _ in in_order]),
        time_s=np.array([time_s for _, time_s in in_order], float),
        loading=np.array([samples[sample] for sample in in_order]),
        warnings=tuple(warnings),
    )
