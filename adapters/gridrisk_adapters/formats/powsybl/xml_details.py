"""What a network's XIIDM holds and pypowsybl's tables leave out."""

import math
from typing import NamedTuple
from xml.etree import ElementTree

_WORDS_OF_DETAILS = "zipModel", "exponentialModel", "generationVoltageRegulationOn"


class LoadModel(NamedTuple):
    """The shares of a load that follow the voltage, and its square. Imaginary parts are for its Mvar."""

    current: complex
    impedance: complex

    def at(self, voltage_pu: float) -> complex:
        """Return the factors by which the load's MW and Mvar exceed those at 1 p.u."""
        return 1 + 1j + self.current * (voltage_pu - 1) + self.impedance * (voltage_pu**2 - 1)

    def parts_of(self, demand_mva: complex) -> list[complex]:
        """Return the parts of a demand that have constant current and constant impedance."""
        return [complex(share.real * demand_mva.real, share.imag * demand_mva.imag) for share in self]


class XmlDetails:
    """The loads' models and the reactive limits at the ends of boundary lines, by ID."""

    def __init__(self, xiidm: str) -> None:
        self.load_models: dict[str, LoadModel] = {}
        self.reactive_limits: dict[str, tuple[tuple[float, float, float], ...]] = {}
        """Points of MW, least Mvar and most Mvar."""
        if any(word in xiidm for word in _WORDS_OF_DETAILS):
            for element in ElementTree.fromstring(xiidm).iterfind(".//*[@p0]"):
                self._read(element)

    def _read(self, element: ElementTree.Element) -> None:
        name = element.attrib["id"]
        if (model := element.find("{*}zipModel")) is not None:
            self.load_models[name] = LoadModel(
                complex(*_numbers(model, "c1p", "c1q")), complex(*_numbers(model, "c2p", "c2q"))
            )
        if (model := element.find("{*}exponentialModel")) is not None:
            # These shares give vⁿ its value, slope and curvature at 1 p.u., and are exact for 0, 1 and 2.
            exponents = _numbers(model, "np", "nq")
            self.load_models[name] = LoadModel(
                complex(*(n * (2 - n) for n in exponents)), complex(*(n * (n - 1) / 2 for n in exponents))
            )
        points = element.findall("{*}minMaxReactiveLimits") + element.findall("*/{*}point")
        limits = (_numbers(point, "p", "minQ", "maxQ") for point in points)
        self.reactive_limits[name] = tuple(
            (output_mw, least, most) for output_mw, least, most in limits if math.isfinite(most - least)
        )


def _numbers(element: ElementTree.Element, *names: str) -> list[float]:
    return [float(element.get(name, 0)) for name in names]
