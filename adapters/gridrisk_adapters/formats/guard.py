"""The checks that a grid goes through after it is read, whatever its format.

The guard validates the values, accounts for every record of the file, and tests the grid against the state
that the file was saved in. What it finds goes into `Grid.source`, from where `check` reports it.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gridrisk_adapters.formats.reading import Inventory, Reading
from gridrisk_adapters.formats.solved_state import judge_solution, with_solved_voltages
from gridrisk_engine.network.elements import Grid, SourceReport
from gridrisk_engine.network.validation import some_of, validated
from gridrisk_engine.results.check import Correction, RecordCount

_NOT_MODELLED = "not modelled, so the flows lack their effect"
# Their solvers hold every set-point, so a stored voltage that differs is of another state.
_FORMATS_WITH_EXACT_SET_POINTS = "matpower", "pandapower"


def guarded(reading: Reading, title: str, place: str, cautions: Sequence[str] = ()) -> Grid:
    """Return the grid of a reading, validated and with its `source` report, which gets these cautions too."""
    grid = validated(reading.grid, place)
    inventory = reading.inventory
    with np.errstate(all="ignore"):
        verdict = judge_solution(grid, reading.solution)
    held: tuple[Correction, ...] = ()
    is_solved = verdict.flows and not verdict.cautions and not reading.solution.may_be_outdated
    if is_solved and title.lower() not in _FORMATS_WITH_EXACT_SET_POINTS:
        grid, held = with_solved_voltages(grid, reading.solution)
    records = [_record_count(inventory, kind) for kind, count in inventory.in_file.items() if count]
    lost = [_loss_warning(inventory, each.kind) for each in records if _lost(inventory, each.kind) > 0]
    source = SourceReport(
        format=title,
        records=tuple(records),
        cautions=(*lost, *verdict.cautions, *cautions),
        approximations=(*inventory.corrections(), *verdict.remarks, *held),
        solved_flows=verdict.flows,
        state_checksum=grid.state_checksum(),
        later_elements=tuple(inventory.later_elements),
    )
    return replace(grid, source=source)


def _lost(inventory: Inventory, kind: str) -> int:
    return inventory.in_file[kind] - inventory.read[kind] - inventory.ignored[kind]


def _record_count(inventory: Inventory, kind: str) -> RecordCount:
    reason = ""
    if _lost(inventory, kind) > 0:
        reason = _NOT_MODELLED
    elif inventory.ignored[kind]:
        reason = inventory.reasons[kind]
    return RecordCount(kind=kind, in_file=inventory.in_file[kind], read=inventory.read[kind], reason=reason)


def _loss_warning(inventory: Inventory, kind: str) -> str:
    names = inventory.missing.get(kind)
    which = f" ({some_of(names)})" if names else ""
    return (
        f"{_lost(inventory, kind):,} of the file's {inventory.in_file[kind]:,} {kind} records{which} "
        "did not reach the grid, so the flows lack their effect"
    )
