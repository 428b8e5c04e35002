"""PowSyBl's contingency lists in JSON, as pypowsybl reads them. This needs no optional library."""

import json
from collections.abc import Iterator
from typing import Any

from gridrisk_adapters.formats.list_entries import Effects, Entries
from gridrisk_engine.errors import InputError, NotInGridError, quoted, refused_as
from gridrisk_engine.network.contingency import load_removal, shunt_removal
from gridrisk_engine.network.elements import Grid
from gridrisk_engine.network.names import Names, bare_mrid

_BRANCHES = "BRANCH LINE TIE_LINE DANGLING_LINE BOUNDARY_LINE SWITCH"
_TRANSFORMERS = "TWO_WINDINGS_TRANSFORMER THREE_WINDINGS_TRANSFORMER"
_PREFIXES = {
    **dict.fromkeys(f"{_BRANCHES} {_TRANSFORMERS}".split(), "branch"),
    **dict.fromkeys(("GENERATOR", "BATTERY", "STATIC_VAR_COMPENSATOR"), "gen"),
    **dict.fromkeys(("BUS", "BUSBAR_SECTION"), "bus"),
    "HVDC_LINE": "dc",
}


def parse_json(text: str, grid: Grid, place: str) -> Entries:
    """Return the entries of a list of the type `default`, of a list of those, or of a bare array."""
    entries = Entries()
    names = Names(grid)
    with refused_as(f"{place}: is not valid JSON", ValueError, RecursionError):
        document = json.loads(text)
    with refused_as(place, InputError, RecursionError):
        listed = list(_contingencies(document))
    for number, each in enumerate(listed, 1):
        own = f"contingency {number}"
        if not isinstance(each, dict) or not isinstance(each.get("elements"), list):
            entries.faults.append(f'{own}: should be like {{"id": "A", "elements": [...]}}')
            continue
        entry = entries.begin(str(each.get("id") or each.get("name") or ""), own)
        for element in each["elements"]:
            with entries.reading(entry, own):
                entry.effects += _effects(grid, names, element)
    return entries


def _contingencies(document: Any) -> Iterator[Any]:
    if isinstance(document, list):
        yield from document
    elif isinstance(document, dict) and isinstance(document.get("contingencies"), list):
        yield from document["contingencies"]
    elif isinstance(document, dict) and isinstance(document.get("contingencyLists"), list):
        for each in document["contingencyLists"]:
            yield from _contingencies(each)
    else:
        kind = document.get("type") if isinstance(document, dict) else None
        what = f"a list of the type {quoted(kind)} is not supported" if kind else "this is no list"
        raise InputError(f'{what}: write each contingency out, under "contingencies"')


def _effects(grid: Grid, names: Names, element: Any) -> Effects:
    if not isinstance(element, dict) or not isinstance(element.get("id"), str | int):
        raise InputError(f'{quoted(element)} should be like {{"id": "L1", "type": "BRANCH"}}')
    own_id, kind = str(element["id"]).strip(), str(element.get("type")).strip().upper()
    if kind == "LOAD":
        return (load_removal(grid, [names.find(f"load:{own_id}").row]),)
    if kind == "SHUNT_COMPENSATOR":
        shunts = grid.ac.switched_shunts if grid.ac else ()
        if rows := [row for row, each in enumerate(shunts) if bare_mrid(each.id) == bare_mrid(own_id)]:
            return (shunt_removal(grid, rows),)
        raise NotInGridError(f"this grid has no shunt {quoted(own_id)}")
    if kind not in _PREFIXES:
        raise InputError(f"{quoted(own_id)} has the type {quoted(element.get('type'))}, which is not known")
    return names.members(f"{_PREFIXES[kind]}:{own_id}")
