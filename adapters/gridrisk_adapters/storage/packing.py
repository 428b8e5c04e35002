"""Grids and plain values as compressed JSON. Unlike a pickle, it can build only the grid's own classes."""

import base64
import json
import zlib
from collections.abc import Mapping
from dataclasses import is_dataclass
from typing import Any

import numpy as np

from gridrisk_engine.network import ac_equipment, contingency_list, controls, elements, limits, parameters

FORMAT_VERSION = 2
_MAX_UNPACKED_BYTES = 512 * 2**20
_CLASSES: dict[str, Any] = {
    name: value
    for module in (ac_equipment, contingency_list, controls, elements, limits, parameters)
    for name, value in vars(module).items()
    if is_dataclass(value) or value is parameters.Element
}


def pack(document: Mapping[str, Any]) -> bytes:
    """Return a document of JSON values as compressed bytes that carry their format's version."""
    text = json.dumps({"format_version": FORMAT_VERSION, **document}, separators=(",", ":"))
    return zlib.compress(text.encode(), 3)


def unpack(content: bytes) -> dict[str, Any]:
    """Return the document that `pack` was given. Raise `ValueError` if it is damaged or of a newer format."""
    stream = zlib.decompressobj()
    try:
        text = stream.decompress(content, _MAX_UNPACKED_BYTES)
        if not stream.eof:
            raise ValueError("it is cut short, or too large")
        document: dict[str, Any] = json.loads(text)
        if document["format_version"] > FORMAT_VERSION:
            raise ValueError(f"it has format {document['format_version']}, from a newer gridrisk")
    except (zlib.error, KeyError, TypeError, RecursionError) as error:
        raise ValueError(f"it cannot be unpacked: {error}") from error
    return document


def pack_as_text(document: Mapping[str, Any]) -> str:
    """Return a packed document in base64, as an event can hold it."""
    return base64.b64encode(pack(document)).decode()


def unpack_text(text: str) -> dict[str, Any]:
    """Return the document that `pack_as_text` was given, or raise `ValueError`."""
    return unpack(base64.b64decode(text))


def plain(value: Any) -> Any:
    """Return a value as JSON values. Arrays, dataclasses and mappings become objects that name their type."""
    if isinstance(value, np.ndarray):
        content = base64.b64encode(value.tobytes()).decode()
        return {"array": value.dtype.str, "shape": value.shape, "base64": content}
    if is_dataclass(value) or isinstance(value, parameters.Element):
        fields = value._asdict() if isinstance(value, parameters.Element) else vars(value)
        return {"class": type(value).__name__, "fields": {name: plain(v) for name, v in fields.items()}}
    if isinstance(value, Mapping):
        return {"pairs": plain(tuple(value.items()))}
    return [plain(item) for item in value] if isinstance(value, tuple) else value


def rebuilt(value: Any) -> Any:
    """Return the value that `plain` was given. A field that has been added since takes its default."""
    if isinstance(value, list):
        return tuple(map(rebuilt, value))
    if not isinstance(value, dict):
        return value
    if "array" in value:
        return np.frombuffer(base64.b64decode(value["base64"]), value["array"]).reshape(value["shape"]).copy()
    if "class" in value:
        return _CLASSES[value["class"]](**{name: rebuilt(v) for name, v in value["fields"].items()})
    return dict(rebuilt(value["pairs"]))
