"""CGMES, UCTE-DEF and XIIDM, through pypowsybl.

`topology`, `equipment`, `injections` and `tap_changers` turn a pypowsybl network into a grid. `saved_state`
chooses between its set-points and its solved values, and `xml_details` reads what the library's tables lack.
`profiles` reads CGMES files without the library, and `accounts` compares what each format's file holds with
what reached the grid. `contingencies` reads its lists of those.
"""

import io
import re
from collections.abc import Callable
from typing import Any

from gridrisk_adapters.common.extras import import_pypowsybl
from gridrisk_adapters.common.text import decode, plain_xml
from gridrisk_adapters.formats.archives import zipped
from gridrisk_adapters.formats.powsybl import accounts
from gridrisk_adapters.formats.powsybl.equipment import PowsyblReader
from gridrisk_adapters.formats.powsybl.profiles import Profiles
from gridrisk_adapters.formats.reading import FileFormat, FolderFormat, Reading
from gridrisk_engine.errors import InputError

_RDF_ROOT = r"<\w+:RDF\b"
_HEADER_BYTES = 2**16
# With a subnetwork for each operator, the elements' order varies from run to run, and some lose their SV.
_CGMES_OPTIONS = {"iidm.import.cgmes.cgm-with-subnetworks": "false"}


def read_network(network: Any, place: str) -> Reading:
    """Read a pypowsybl network, and leave it as it was."""
    was_per_unit = network.per_unit
    network.per_unit = False
    try:
        return _read_whole(network, place).of_editable_source()
    finally:
        network.per_unit = was_per_unit


def read_xiidm(content: bytes, place: str) -> Reading:
    """Read PowSyBl's own XML."""
    text = decode(content, place).lstrip("\n")
    if re.search(_RDF_ROOT, text[:_HEADER_BYTES]):
        raise InputError(f"{place}: is one CGMES profile: give the zip or the folder that holds them all")
    text = plain_xml(text, place)
    return _read_whole(
        _load(lambda library: library.load_from_string("grid.xiidm", text), "XIIDM", place), place, text
    )


def read_ucte(content: bytes, place: str) -> Reading:
    """Read a UCTE-DEF file."""
    text = decode(content, place).lstrip("\n").rstrip() + "\n"
    if "\n##L" not in text:
        raise InputError(f"{place}: has no ##L section: is it a whole UCTE-DEF file?")
    network = _load(lambda library: library.load_from_string("grid.uct", text), "UCTE-DEF", place)
    reader = PowsyblReader(network, place)
    accounts.account_for_ucte(text, reader)
    return reader.reading()


def read_cgmes(files: dict[str, bytes], place: str) -> Reading:
    """Read the profiles of a CGMES 2.4.15 or 3.0 model, with its boundary set."""
    texts = {
        f"{name[:-4]}.xml": plain_xml(decode(content, f"{place}: {name}"), f"{place}: {name}").encode()
        for name, content in files.items()
        if name.lower().endswith(".xml")
    }
    profiles = Profiles(texts, place)
    # The library's own reader of positions makes it lose the SSH of CGMES 3.0, so they come from `profiles`.
    buffer = io.BytesIO(zipped(texts))
    network = _load(lambda library: library.load_from_binary_buffer(buffer, _CGMES_OPTIONS), "CGMES", place)
    reader = PowsyblReader(network, place, profiles.positions())
    accounts.account_for_cgmes(profiles, reader)
    return reader.reading()


def _holds_profiles(files: dict[str, bytes]) -> bool:
    starts = (content[:_HEADER_BYTES] for name, content in files.items() if name.lower().endswith(".xml"))
    # Without its zero bytes, UTF-16 can be searched as ASCII.
    return any(re.search(_RDF_ROOT.encode(), start.replace(b"\0", b"")) for start in starts)


def _read_whole(network: Any, place: str, xiidm: str = "") -> Reading:
    reader = PowsyblReader(network, place, xiidm=xiidm)
    accounts.account_for_network(network, reader)
    return reader.reading()


def _load(load: Callable[[Any], Any], what: str, place: str) -> Any:
    library = import_pypowsybl(f"{place}: reading {what}")
    try:
        return load(library.network)
    except library.PyPowsyblError as error:
        raise InputError(f"{place}: cannot be read as {what}: {str(error)[:300]}") from error


UCTE = FileFormat("ucte", "UCTE-DEF", (".uct", ".ucte"), r"(?m)^##N\s*\n##Z", read_ucte)
XIIDM = FileFormat(
    "xiidm", "XIIDM", (".xiidm", ".iidm", ".xml"), rf"<(?:\w+:)?network\b|{_RDF_ROOT}", read_xiidm
)
CGMES = FolderFormat("cgmes", "CGMES", ".xml", _holds_profiles, read_cgmes)
