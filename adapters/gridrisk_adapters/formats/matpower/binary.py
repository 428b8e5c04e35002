"""A case saved by MATLAB or Octave as a .mat file."""

import io
import struct
from typing import Any

import numpy as np

from gridrisk_adapters.formats.archives import inflated
from gridrisk_adapters.formats.matpower.case import read_tables
from gridrisk_adapters.formats.matpower.values import Value
from gridrisk_adapters.formats.reading import Reading
from gridrisk_engine.errors import InputError

_HEADER_BYTES = 128
_COMPRESSED = 15


def read_mat(content: bytes, place: str) -> Reading:
    """Read a .mat file that holds a case as a struct, or its tables as variables."""
    from scipy.io import loadmat

    if content.startswith(b"MATLAB 7.3"):
        raise InputError(f"{place}: is in MATLAB's format 7.3: save it again with save(..., '-v7')")
    try:
        variables = loadmat(io.BytesIO(_unpacked(content, place)))  # type: ignore[arg-type]
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"{place}: is not a readable .mat file: {error}") from error
    cases = {
        name: value
        for name, value in variables.items()
        if isinstance(value, np.ndarray) and "bus" in (value.dtype.names or ()) and value.size == 1
    }
    if len(cases) > 1 and "mpc" not in cases:
        raise InputError(f"{place}: holds several cases ({', '.join(cases)}): save one alone, or name it mpc")
    if cases:
        case = cases.get("mpc", next(iter(cases.values())))
        variables = dict(zip(case.dtype.names or (), case.item(), strict=True))
    if isinstance(interfaces := variables.get("if"), np.ndarray) and interfaces.size == 1:
        variables |= {f"if.{name}": interfaces[name].item() for name in interfaces.dtype.names or ()}
    return read_tables({name: _value(value) for name, value in variables.items()}, place)


def _unpacked(content: bytes, place: str) -> bytes:
    """Return the file with its variables inflated within our limit, since scipy has none."""
    order = ">" if content[126:128] == b"MI" else "<"
    start = _HEADER_BYTES
    whole = bytearray(content[:start])
    while start + 8 <= len(content):
        kind, size = struct.unpack_from(f"{order}II", content, start)
        part = content[start : start + 8 + size]
        start += 8 + size
        whole += inflated(part[8:], place, len(whole)) if kind == _COMPRESSED else part
    return bytes(whole)


def _value(value: Any) -> Value:
    if not isinstance(value, np.ndarray):
        return ""
    if value.dtype.kind == "O":
        return [_value(cell) for cell in value.ravel()]
    if value.dtype.kind in "biuf" and value.ndim == 2:
        return value
    return "".join(value.ravel()) if value.dtype.kind == "U" else ""
