"""For each format that pypowsybl reads: what the file holds, against what reached the grid."""

import math
from collections.abc import Iterable
from typing import Any

from gridrisk_adapters.formats.powsybl.equipment import PowsyblReader
from gridrisk_adapters.formats.powsybl.profiles import DEMANDS, MACHINE_POWERS, Profiles
from gridrisk_adapters.formats.reading import Inventory
from gridrisk_engine.network.names import bare_mrid
from gridrisk_engine.network.validation import remark

_CONTAINERS = {"NETWORK", "SUBSTATION", "VOLTAGE_LEVEL", "AREA", "GROUND"}
_CLASSES_WITHOUT_FLOW = {
    "BusbarSection",
    "Junction",
    "Ground",
    "GroundDisconnector",
    "GroundingImpedance",
    "PetersenCoil",
    "SurgeArrester",
}
_CLASSES_WITH_POWER = {
    "EnergyConsumer",
    "ConformLoad",
    "NonConformLoad",
    "StationSupply",
    "SynchronousMachine",
}
_UCTE_SECTIONS = {"N": "node", "Z": "node", "L": "line", "T": "transformer", "R": "regulation"}
_UCTE_NODE_WIDTH = 8
_UCTE_BRANCH_WIDTH = 19


def account_for_network(network: Any, reader: PowsyblReader) -> None:
    """Count the objects of a pypowsybl network, or of an XIIDM file, which is its image."""
    types = network.get_identifiables()["type"]
    records = (
        (kind.lower().replace("_", " "), name) for name, kind in types.items() if kind not in _CONTAINERS
    )
    _count(reader.builder.inventory, records, reader.read_ids())


def account_for_ucte(text: str, reader: PowsyblReader) -> None:
    """Count the records of a UCTE-DEF file."""
    records = []
    special_taps = []
    section = ""
    for line in text.split("\n"):
        if line.startswith("##"):
            section = "TT" if line.startswith("##TT") else line[2:3]
        elif line.strip() and section == "TT":
            special_taps.append(f"branch:{line[:_UCTE_BRANCH_WIDTH].strip()}")
        elif line.strip() and section in _UCTE_SECTIONS:
            kind = _UCTE_SECTIONS[section]
            # An X-node becomes the end of a boundary line, and those lines are counted.
            if not (kind == "node" and line.startswith("X")):
                records.append((kind, line[: _UCTE_NODE_WIDTH if kind == "node" else _UCTE_BRANCH_WIDTH]))
    inventory = reader.builder.inventory
    read_ids = reader.read_ids()
    between_x_nodes = {name for kind, name in records if kind == "line" and name[0] == name[9:10] == "X"}
    _count(inventory, records, read_ids, between_x_nodes)
    inventory.approximate("its ##TT table is not read, so its taps follow its ##R record", special_taps)


def account_for_cgmes(profiles: Profiles, reader: PowsyblReader) -> None:
    """Count a CGMES model's equipment by class, and check that the SSH profile's powers reached it."""
    builder = reader.builder
    nodes = profiles.equipment_nodes()
    values = profiles.values
    idle = {mrid for mrid, value in values["Equipment.inService"].items() if value.lower() in ("false", "0")}
    reader.switch_off(idle)
    harmless = idle | {
        mrid
        for mrid, own in nodes.items()
        if profiles.classes.get(mrid) in _CLASSES_WITHOUT_FLOW
        or (len(own) > 1 and len(set(own)) == 1)
        or values["Switch.open"].get(mrid) == "true"
        or _number(values["EquivalentInjection.p"].get(mrid)) == 0
    }
    records = ((profiles.classes.get(mrid, "undefined equipment"), mrid) for mrid in nodes)
    read_ids = reader.read_ids()
    _count(builder.inventory, records, read_ids, harmless)

    given_mw = {
        mrid: _number(text) for name in (*DEMANDS, *MACHINE_POWERS) for mrid, text in values[name].items()
    }
    drawn_mw = reader.scheduled_draw_mw()
    arrived = {
        mrid for mrid, mw in given_mw.items() if math.isclose(drawn_mw.get(mrid, math.nan), mw, abs_tol=1e-6)
    }
    without_effect = {mrid for mrid, mw in given_mw.items() if mw == 0 or mrid in idle}
    _count(builder.inventory, (("SSH power", mrid) for mrid in given_mw), arrived, without_effect)
    unset = [
        mrid for mrid in nodes if profiles.classes.get(mrid) in _CLASSES_WITH_POWER and mrid not in given_mw
    ]
    if unset:
        builder.warnings.append(remark(unset, "has no power in any SSH profile: is one missing?"))


def _count(
    inventory: Inventory, records: Iterable[tuple[str, str]], read_ids: set[str], harmless: Iterable[str] = ()
) -> None:
    """Count records of a kind and an ID. Those in `harmless` can be left out without changing a flow."""
    harmless = set(harmless)
    for kind, name in records:
        is_read = bare_mrid(name.strip()) in read_ids
        inventory.count(kind, 1, is_read)
        if not is_read and name in harmless:
            inventory.ignore(kind, 1)
        elif not is_read:
            inventory.missing.setdefault(kind, []).append(name.strip())


def _number(text: str | None) -> float:
    try:
        return float(text or "nan")
    except ValueError:
        return math.nan
