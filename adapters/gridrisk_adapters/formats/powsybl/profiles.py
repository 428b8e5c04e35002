"""What a set of CGMES profiles holds, read without pypowsybl so that its import can be checked."""

import io
from collections import defaultdict
from urllib.parse import unquote_plus
from xml.etree import ElementTree

from gridrisk_engine.errors import InputError, quoted, refused_as
from gridrisk_engine.network.names import bare_mrid
from gridrisk_engine.network.validation import some_of

_RDF = "{http://www.w3.org/1999/02/22-rdf-syntax-ns#}"
_NODE_REFERENCES = "Terminal.TopologicalNode", "Terminal.ConnectivityNode"
_VOLTAGE_REFERENCES = (
    "VoltageLevel.BaseVoltage",
    "ConductingEquipment.BaseVoltage",
    "TransformerEnd.BaseVoltage",
)
DEMANDS = "EnergyConsumer.p", "EnergySource.activePower"
MACHINE_POWERS = "RotatingMachine.p", "ExternalNetworkInjection.p", "PowerElectronicsConnection.p"
_STATE_VALUES = (*DEMANDS, *MACHINE_POWERS, "EquivalentInjection.p", "TapChanger.step", "Switch.open")
_KEPT = {
    *_NODE_REFERENCES,
    *_VOLTAGE_REFERENCES,
    *_STATE_VALUES,
    "Terminal.ConductingEquipment",
    "Equipment.inService",
    "CoordinateSystem.crsUrn",
    "Location.CoordinateSystem",
    "Location.PowerSystemResources",
    "PositionPoint.Location",
    "PositionPoint.xPosition",
    "PositionPoint.yPosition",
}
_LONGITUDE_AND_LATITUDE = "4326"


class Profiles:
    """The objects of a CGMES model, and a few of their attributes. All mRIDs are without their prefixes.

    It raises `InputError` if a profile or the boundary set is missing, or if two profiles disagree.
    """

    def __init__(self, files: dict[str, bytes], place: str) -> None:
        self.classes: dict[str, str] = {}
        """The class of each object."""
        self.values: dict[str, dict[str, str]] = defaultdict(dict)
        """By attribute, the value or the reference that each object has."""
        self._place = place
        self._models: set[str] = set()
        self._dependencies: set[str] = set()
        for name, content in files.items():
            with refused_as(f"{place}: {name}: is not XML", ElementTree.ParseError):
                self._read(content, name)
        self._check_completeness()

    def equipment_nodes(self) -> dict[str, list[str]]:
        """Return the nodes of the terminals of each piece of conducting equipment."""
        nodes = self.values["Terminal.ConnectivityNode"] | self.values["Terminal.TopologicalNode"]
        found = defaultdict(list)
        for terminal, equipment in self.values["Terminal.ConductingEquipment"].items():
            found[equipment].append(nodes.get(terminal, terminal))
        return found

    def positions(self) -> dict[str, tuple[float, float]]:
        """Return the longitude and latitude of each substation that has them."""
        values = self.values
        found = {}
        for point, location in values["PositionPoint.Location"].items():
            owner = values["Location.PowerSystemResources"].get(location, "")
            system = values["CoordinateSystem.crsUrn"].get(
                values["Location.CoordinateSystem"].get(location, ""), ""
            )
            if self.classes.get(owner) == "Substation" and system.endswith(_LONGITUDE_AND_LATITUDE):
                try:
                    found[owner] = (
                        float(values["PositionPoint.xPosition"][point]),
                        float(values["PositionPoint.yPosition"][point]),
                    )
                except (KeyError, ValueError):
                    # A bus without a place is drawn next to its neighbours.
                    continue
        return found

    def _read(self, content: bytes, name: str) -> None:
        for _, item in ElementTree.iterparse(io.BytesIO(content)):
            defined = item.get(f"{_RDF}ID")
            mrid = defined or item.get(f"{_RDF}about")
            if mrid is None:
                continue
            mrid = _plain(mrid)
            kind = item.tag.rpartition("}")[2]
            if kind == "FullModel":
                self._models.add(mrid)
            if defined:
                self.classes[mrid] = kind
            else:
                self.classes.setdefault(mrid, kind)
            for field in item:
                self._keep(mrid, field, name)
            item.clear()

    def _keep(self, mrid: str, field: ElementTree.Element, name: str) -> None:
        attribute = field.tag.rpartition("}")[2]
        if attribute not in _KEPT and attribute != "Model.DependentOn":
            return
        reference = field.get(f"{_RDF}resource")
        value = _plain(reference) if reference else (field.text or "").strip()
        if attribute == "Model.DependentOn":
            self._dependencies.add(value)
        elif self.values[attribute].setdefault(mrid, value) != value and attribute in _STATE_VALUES:
            raise InputError(
                f"{self._place}: {name}: gives {quoted(mrid)} another {attribute} than a profile before it: "
                "keep the SSH profiles of one moment only"
            )

    def _check_completeness(self) -> None:
        if not self.values["Terminal.ConductingEquipment"]:
            raise InputError(f"{self._place}: has no equipment: its EQ profile is missing")
        if not any(self.values[attribute] for attribute in _NODE_REFERENCES):
            raise InputError(f"{self._place}: connects no terminal to a node: its TP profile is missing")
        referred = {
            mrid for name in (*_NODE_REFERENCES, *_VOLTAGE_REFERENCES) for mrid in self.values[name].values()
        }
        undefined = referred - self.classes.keys()
        if undefined:
            absent = sorted(self._dependencies - self._models)
            which = f" (the profiles depend on the model {some_of(absent)})" if absent else ""
            raise InputError(
                f"{self._place}: the boundary set is missing or is not this model's: "
                f"{len(undefined)} nodes or base voltages, such as {min(undefined)}, are not defined{which}. "
                "Put the boundary's files or its zip into one folder with the model, and give that folder"
            )


def _plain(identifier: str) -> str:
    """Return an mRID as the library has it, without its prefix and with its escapes decoded."""
    return bare_mrid(unquote_plus(identifier))
