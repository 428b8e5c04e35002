"""A CGMES steady-state hypothesis, as the values that it sets by mRID."""

from collections import defaultdict
from typing import NamedTuple
from xml.etree import ElementTree

from gridrisk_adapters.common.text import plain_xml
from gridrisk_engine.errors import InputError, quoted, refused_as
from gridrisk_engine.network.validation import MAX_MW

_PLACE = "data.cgmes_ssh"
_ABOUT = "{http://www.w3.org/1999/02/22-rdf-syntax-ns#}about"
_RESOURCE = "{http://www.w3.org/1999/02/22-rdf-syntax-ns#}resource"
_TAP = "TapChanger.step"
_SECTIONS = "ShuntCompensator.sections"
_CONVERTER_TARGET = "ACDCConverter.targetPpcc"
_CONVERTER_POWER = "ACDCConverter.p"
_OPTIONAL = "EquivalentInjection"
_OWNERS = "EnergyConsumer", "RotatingMachine", "ExternalNetworkInjection", _OPTIONAL
_POWERS = {f"{owner}.{part}": part for owner in _OWNERS for part in "pq"}
_POWERS |= {"EnergySource.activePower": "p", "EnergySource.reactivePower": "q"}
_IN_SERVICE = {"Switch.open": False, "ACDCTerminal.connected": True, "Equipment.inService": True}
_TRUTH = {"true": True, "1": True, "false": False, "0": False}


class Hypothesis(NamedTuple):
    """The powers, switch positions, taps and shunts of a steady-state hypothesis (SSH), by mRID."""

    drawn: dict[str, dict[str, float]]
    """MW under `p` and Mvar under `q`, with CIM's sign: what leaves the grid is positive."""
    in_service: dict[str, bool]
    required: set[str]
    """The loads and machines, which the grid must have. An import may leave out switches and boundaries."""
    taps: dict[str, int]
    sections: dict[str, int]
    converters_mw: dict[str, float]
    """What each converter of a DC link is set to draw from the AC grid."""


def parse_ssh(text: str) -> Hypothesis:
    """Return what an SSH profile in RDF/XML sets, or raise `InputError`."""
    with refused_as(f"{_PLACE}: is not XML", ElementTree.ParseError, ValueError):
        root = ElementTree.fromstring(plain_xml(text, _PLACE))
    found = Hypothesis(defaultdict(dict), {}, set(), {}, {}, {})
    for item in root:
        mrid = item.get(_ABOUT, "")
        fields = {field.tag.rpartition("}")[2]: field for field in item}
        for name, field in fields.items():
            value = (field.text or "").strip()
            try:
                if name in _IN_SERVICE:
                    is_on = _TRUTH[value.lower()] == _IN_SERVICE[name]
                    found.in_service[mrid] = found.in_service.get(mrid, True) and is_on
                elif name in _POWERS:
                    found.drawn[_POWERS[name]][mrid] = _number(value)
                    if not name.startswith(_OPTIONAL):
                        found.required.add(mrid)
                elif name == _TAP:
                    found.taps[mrid] = round(_number(value))
                elif name == _SECTIONS:
                    found.sections[mrid] = round(_number(value))
                elif name == _CONVERTER_TARGET or (
                    name == _CONVERTER_POWER and _CONVERTER_TARGET not in fields
                ):
                    found.converters_mw[mrid] = (
                        -abs(_number(value)) if _is_inverter(fields) else _number(value)
                    )
            except (KeyError, ValueError):
                raise InputError(f"{_PLACE}: {quoted(mrid)}: {name} cannot be {quoted(value)}") from None
    if not any(found):
        raise InputError(f"{_PLACE}: sets no power and no switch: is it an SSH profile?")
    return found


def _number(text: str) -> float:
    number = float(text)
    if not abs(number) <= MAX_MW:
        raise ValueError
    return number


def _is_inverter(fields: dict[str, ElementTree.Element]) -> bool:
    """Return whether a line-commutated converter feeds the AC grid. Tools differ in its sign."""
    mode = fields.get("CsConverter.operatingMode")
    return mode is not None and mode.get(_RESOURCE, "").endswith("inverter")
