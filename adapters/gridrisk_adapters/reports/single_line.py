"""The layout of a voltage level's single-line diagram, which pypowsybl works out.

pypowsybl is given a small network of that level alone, with numbers for names, and only coordinates are read
from its drawing. So the layout holds for any state of the switches, and none of its markup reaches a page.
"""

import json
import re
from collections import defaultdict
from typing import Any, NamedTuple
from xml.etree import ElementTree

import numpy as np

from gridrisk_adapters.common.extras import import_pypowsybl
from gridrisk_engine.arrays import Ints
from gridrisk_engine.errors import InputError
from gridrisk_engine.network.elements import Element, Grid
from gridrisk_engine.network.topology_processor import joined_nodes

_MOST_NODES = 900
"""PowSyBl numbers the nodes of a voltage level below 1000."""
_NUMBER = re.compile(r"-?[\d.]+(?:E-?\d+)?")
_SIZES = {"breaker": (20, 20), "disconnector": (8, 8), "busbar": (0, 0)}
_FEEDER_SIZE = 16, 9


class _Device(NamedTuple):
    """A busbar, a switch or a feeder. `nodes` are buses of the grid: two for a switch, and else one."""

    kind: str
    element: str
    label: str
    nodes: tuple[int, ...]
    details: dict[str, Any]


def single_line_layout(grid: Grid, buses: Ints) -> dict[str, Any]:
    """Return the places of the devices and the wires of the voltage level that these buses make up.

    The y axis points down. Each device and wire has `nodes` or a `node`, in which the buses that fixed
    connections join have one number. A switch's `row` is its row in the grid's branches.
    """
    node_of = joined_nodes(grid, grid.marked("branch", grid.branches.fixed_connections))
    devices = [
        each._replace(nodes=tuple(node_of[list(each.nodes)].tolist())) for each in _devices(grid, buses)
    ]
    # A switch that a fixed connection bridges has no place between two nodes.
    devices = [each for each in devices if len(set(each.nodes)) == len(each.nodes)]
    first = int(buses[0])
    kv = np.nan if grid.buses.nominal_kv is None else float(grid.buses.nominal_kv[first])
    name = grid.buses.voltage_levels[first] if grid.buses.voltage_levels else ""
    return {"label": name, "nominal_kv": kv if kv > 0 else None, **_read(*_drawn(devices), devices)}


def _devices(grid: Grid, buses: Ints) -> list[_Device]:
    def device(kind: str, element: Element, *nodes: int, **details: Any) -> _Device:
        # Within its substation, an element needs no label that says where it is.
        table = grid.table(element.kind)
        name = (table.names and table.names[element.row]) or table.ids[element.row]
        if name.isdecimal():
            # A bare number would be taken for a flow.
            name = grid.name(element)
        elif kind == "busbar":
            name = re.sub(r".* kV (?=busbar )", "", name)
        return _Device(kind, grid.name(element), grid.label(element), nodes, {"name": name, **details})

    # The layout needs a busbar, which a ring of breakers lacks.
    busbars = buses[~np.isin(buses, grid.buses.auxiliary)].tolist() or [int(buses[0])]
    devices = [device("busbar", Element("bus", bus), bus) for bus in busbars]

    branches = grid.branches
    has_from, has_to = np.isin(branches.from_bus, buses), np.isin(branches.to_bus, buses)
    switches, breakers = set(branches.switches), set(branches.breakers)
    fixed, transformers = set(branches.fixed_connections), set(branches.transformers)
    for row in np.flatnonzero(has_from | has_to).tolist():
        element = Element("branch", row)
        one, other = int(branches.from_bus[row]), int(branches.to_bus[row])
        if row not in switches or has_from[row] != has_to[row]:
            kind = "transformer" if row in transformers else "line"
            ends = ("from", one, has_from[row]), ("to", other, has_to[row])
            devices += [device(kind, element, bus, end=end) for end, bus, is_here in ends if is_here]
        elif row not in fixed:
            devices.append(
                device("breaker" if row in breakers else "disconnector", element, one, other, row=row)
            )

    converters = {unit for unit, _ in grid.units.converters}
    for row in np.flatnonzero(np.isin(grid.units.bus, buses)).tolist():
        if row not in converters:
            kind = "shunt" if row in grid.units.compensators else "unit"
            devices.append(device(kind, Element("gen", row), int(grid.units.bus[row])))
    for row in np.flatnonzero(np.isin(grid.loads.bus, buses)).tolist():
        devices.append(device("load", Element("load", row), int(grid.loads.bus[row])))
    return devices + _shunts(grid, buses)


def _shunts(grid: Grid, buses: Ints) -> list[_Device]:
    if grid.ac is None:
        return []
    banks = [each for each in grid.ac.switched_shunts if each.bus in buses]
    fixed = set(buses[grid.ac.shunt_mva[buses] != 0].tolist()) - {each.bus for each in banks}
    return [
        *(_Device("shunt", f"shunt:{each.id}", each.name or each.id, (each.bus,), {}) for each in banks),
        *(_Device("shunt", f"shunt:{grid.buses.ids[bus]}", "shunt", (bus,), {}) for bus in sorted(fixed)),
    ]


def _drawn(devices: list[_Device]) -> tuple[str, str]:
    """Return pypowsybl's SVG and its metadata. Device n has the ID `Dn`, and every feeder is a load."""
    numbers = {node: n for n, node in enumerate(sorted({node for each in devices for node in each.nodes}))}
    # A node can hold one terminal only, so any further one gets a node of its own.
    terminals: dict[str, list[tuple[str, int]]] = {"busbar": [], "feeder": []}
    taken: set[int] = set()
    joints: list[tuple[int, int]] = []
    switches = []
    for n, device in enumerate(devices):
        node, *far = (numbers[each] for each in device.nodes)
        if far:
            switches.append((f"D{n}", device.kind.upper(), node, far[0]))
            continue
        if node in taken:
            joints.append((node, len(numbers) + len(joints)))
            node = joints[-1][1]
        taken.add(node)
        terminals["busbar" if device.kind == "busbar" else "feeder"].append((f"D{n}", node))
    if (count := len(numbers) + len(joints)) > _MOST_NODES:
        raise InputError(f"a voltage level has {count} nodes, and at most {_MOST_NODES} can be drawn")

    library = import_pypowsybl("a single-line diagram")
    network = library.network.create_empty()
    network.create_substations(id="S")
    network.create_voltage_levels(id="L", substation_id="S", topology_kind="NODE_BREAKER", nominal_v=1.0)

    def create(table: str, rows: list[Any], fields: str, **same: Any) -> None:
        if rows:
            columns = dict(zip(fields.split(), map(list, zip(*rows, strict=True)), strict=True))
            columns |= {
                name: [value] * len(rows) for name, value in {"voltage_level_id": "L", **same}.items()
            }
            getattr(network, f"create_{table}")(**columns)

    create("busbar_sections", terminals["busbar"], "id node")
    create("loads", terminals["feeder"], "id node", p0=0.0, q0=0.0)
    create("switches", switches, "id kind node1 node2")
    create("internal_connections", joints, "node1 node2")
    try:
        drawing = network.get_single_line_diagram("L")
    except library.PyPowsyblError as error:
        raise InputError(f"pypowsybl cannot lay out its switchgear: {error}") from error
    return drawing.svg, drawing.metadata


def _read(svg: str, metadata: str, devices: list[_Device]) -> dict[str, Any]:
    """Return the devices with their centres, and the wires with their corners."""
    shapes = {each.get("id"): each for each in ElementTree.fromstring(svg).iterfind(".//{*}g[@id]")}
    described = json.loads(metadata)
    device_of = {f"idD{n}": device for n, device in enumerate(devices)}
    placed = [_placed(device, shapes[name]) for name, device in device_of.items() if name in shapes]
    wires = []
    for wire, node in _wire_nodes(described["wires"], device_of):
        if wire in shapes:
            wires.append({"node": node, "points": _numbers(shapes[wire][0].attrib["points"])})
    return {"devices": placed, "wires": wires}


def _placed(device: _Device, shape: ElementTree.Element) -> dict[str, Any]:
    left, top = _numbers(shape.attrib["transform"])[:2]
    width, height = _SIZES.get(device.kind, _FEEDER_SIZE)
    place = {"x": left + width / 2, "y": top + height / 2}
    if device.kind == "busbar":
        place["length"] = float(shape[0].attrib["x2"])
    names = {"kind": device.kind, "element": device.element, "label": device.label}
    return {**names, "nodes": device.nodes, **place, **device.details}


def _wire_nodes(wires: list[dict[str, Any]], device_of: dict[str, _Device]) -> list[tuple[str, int | None]]:
    """Return each wire's ID and the node that it is part of.

    The drawing has junctions of its own. The node is the one that all the devices around a wire share.
    """
    neighbours = defaultdict(list)
    for wire in wires:
        neighbours[wire["nodeId1"]].append(wire["nodeId2"])
        neighbours[wire["nodeId2"]].append(wire["nodeId1"])
    found = []
    for wire in wires:
        reached = [wire["nodeId1"], wire["nodeId2"]]
        for point in reached:
            if point not in device_of:
                reached += [each for each in neighbours[point] if each not in reached]
        around = [set(device_of[point].nodes) for point in reached if point in device_of]
        shared = set.intersection(*around) if around else set()
        found.append((wire["id"], shared.pop() if len(shared) == 1 else None))
    return found


def _numbers(text: str) -> list[float]:
    return [round(float(each), 1) for each in _NUMBER.findall(text)]
