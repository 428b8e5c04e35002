"""The formats that can be read, and how a file is told to be of one. A new format is one more line here."""

import re
from pathlib import PurePath

from gridrisk_adapters.common.text import decode
from gridrisk_adapters.formats import ieee_cdf, matpower, pandapower, powerworld, powsybl, pslf, psse, pypsa
from gridrisk_adapters.formats.reading import FileFormat, FolderFormat
from gridrisk_engine.errors import InputError

FILE_FORMATS: tuple[FileFormat, ...] = (
    matpower.TEXT,
    matpower.BINARY,
    psse.RAW,
    psse.RAWX,
    pandapower.JSON,
    powsybl.UCTE,
    powsybl.XIIDM,
    powerworld.AUX,
    pslf.EPC,
    ieee_cdf.CDF,
    pypsa.NETCDF,
)
FOLDER_FORMATS: tuple[FolderFormat, ...] = (
    powsybl.CGMES,
    pypsa.TABLES,
)

_SIGNATURE_BYTES = 2**18
_EXPORT_ADVICE = {
    ".sav": "a PSS/E or PSLF saved case: export it as RAW or EPC",
    ".pwb": "a PowerWorld binary case: save it as an auxiliary file or as RAW",
    ".pfd": "a PowerFactory project: export it as CGMES or RAW",
    ".dgs": "a PowerFactory exchange file: export the project as CGMES or RAW",
    ".dyr": "PSS/E dynamics data, which holds no network: give the RAW file",
    ".con": "a contingency list, which holds no network: give the RAW file",
    ".h5": "an HDF5 store: save a PyPSA network with export_to_netcdf",
    ".p": "a pickle, which could run code: save a pandapower network with to_json",
    ".xlsx": "a spreadsheet: save a pandapower network with to_json",
}


def formats_by_suffix(name: str) -> list[FileFormat]:
    """Return the formats whose files may have this name."""
    return [each for each in FILE_FORMATS if PurePath(name).suffix.lower() in each.suffixes]


def detect_format(name: str, content: bytes, place: str) -> FileFormat:
    """Return a file's format, from its content or else from the ending of its name."""
    try:
        start = decode(content, place)[:_SIGNATURE_BYTES]
    except InputError:
        start = content[:_SIGNATURE_BYTES].decode("latin-1")
    named = formats_by_suffix(name)
    for candidate in (*named, *FILE_FORMATS):
        if re.search(candidate.signature, start):
            return candidate
    if named:
        return named[0]
    advice = _EXPORT_ADVICE.get(PurePath(name).suffix.lower())
    if advice:
        raise InputError(f"{place}: is, by its name, {advice}")
    titles = dict.fromkeys([each.title for each in FILE_FORMATS] + [each.title for each in FOLDER_FORMATS])
    problem = "is not in a known grid format" if content.strip() else "is empty"
    raise InputError(f"{place}: {problem}. The formats that can be read are {', '.join(titles)}")
