"""The interfaces of a PSLF EPC file. The first rating of each holds in both directions."""

from collections import defaultdict
from dataclasses import replace

from gridrisk_adapters.formats.builder import rating_or_none
from gridrisk_adapters.formats.records import Record
from gridrisk_engine.errors import InputError
from gridrisk_engine.network.elements import Grid
from gridrisk_engine.network.limits import Interface
from gridrisk_engine.network.names import Names
from gridrisk_engine.network.validation import remark

INTERFACE_FIELDS = "interface", "name", "mw", "mvar", "rate1"


def with_interfaces(grid: Grid, records: list[Record], members: list[Record]) -> Grid:
    """Return the grid with the interfaces, which go by their numbers and names.

    One with a member that is not a branch of the grid is left out, with a warning.
    """
    if not records:
        return grid
    names = Names(grid)
    weights: dict[int, dict[int, float]] = defaultdict(lambda: defaultdict(float))
    incomplete = set()
    for member in members:
        number = member.integer("interface", None)
        ends = member.integer("from", None), member.integer("to", None)
        try:
            row, direction = names.directed_branch(f"{ends[0]}-{ends[1]}-{member.text('ck').strip()}")
        except InputError:
            incomplete.add(number)
        else:
            weights[number][row] += direction * member.number("weight", 1.0)
    interfaces, left_out = {}, []
    for record in records:
        number = record.integer("interface", None)
        name = " ".join([str(number), *record.text("name").split()])
        rating_mw = rating_or_none(abs(record.number("rate1")))
        if (own := weights[number]) and number not in incomplete:
            interfaces[name] = Interface(name, tuple(own), tuple(own.values()), -rating_mw, rating_mw)
        else:
            left_out.append(f"interface:{name}")
    cause = "not all its members are lines or two-winding transformers of this grid, so it is not watched"
    remarks = [remark(left_out, cause)] if left_out else []
    return replace(grid, interfaces=tuple(interfaces.values()), warnings=(*grid.warnings, *remarks))
