"""What differs between two grids of the same equipment, as plain values that are far smaller than a grid.

Like `packing`, this goes by the fields that the grid's classes have, so a new field needs no line here.
"""

import math
from collections.abc import Mapping
from dataclasses import is_dataclass, replace
from typing import Any, TypeVar

import numpy as np

from gridrisk_adapters.storage.packing import plain, rebuilt

# Files round their numbers, so values that agree this well are the same.
_RELATIVE_TOLERANCE = 1e-6

_Value = TypeVar("_Value")


def differences(old: Any, new: Any) -> dict[str, Any]:
    """Return what `patched` needs to make `new` of `old`. It is empty if the two are the same."""
    if old is new:
        return {}
    if isinstance(old, np.ndarray) and isinstance(new, np.ndarray) and old.shape == new.shape:
        differs = ~np.isclose(old, new, _RELATIVE_TOLERANCE, 0.0, equal_nan=True)
        return {"mask": plain(np.packbits(differs)), "values": plain(new[differs])} if differs.any() else {}
    old_parts = _parts(old)
    new_parts = _parts(new)
    if old_parts and type(old) is type(new) and old_parts.keys() == new_parts.keys():
        found = {key: own for key, part in new_parts.items() if (own := differences(old_parts[key], part))}
        return {"parts": found} if found else {}
    return {} if _is_equal(old, new) else {"whole": plain(new)}


def patched(old: _Value, found: Mapping[str, Any]) -> _Value:
    """Return a value with the `differences` that were found from it. What does not differ is shared.

    If they were found from a value of another shape, it raises `LookupError` or `ValueError`.
    """
    new: Any = old
    if "whole" in found:
        new = rebuilt(found["whole"])
    elif "mask" in found:
        new = np.array(old)
        differs = np.unpackbits(rebuilt(found["mask"]), count=new.size).reshape(new.shape)
        new[differs.astype(bool)] = rebuilt(found["values"])
    elif found:
        parts = _parts(old)
        parts |= {key: patched(parts[key], own) for key, own in found["parts"].items()}
        if is_dataclass(new) and not isinstance(new, type):
            new = replace(new, **parts)
        else:
            new = tuple(parts.values()) if isinstance(old, tuple) else parts
    result: _Value = new
    return result


def _parts(value: Any) -> dict[str, Any]:
    """Return the parts of a dataclass, of a tuple of them or of a mapping from text. Others have none."""
    if is_dataclass(value):
        return dict(vars(value))
    if isinstance(value, tuple) and value and is_dataclass(value[0]):
        return {str(place): item for place, item in enumerate(value)}
    if isinstance(value, Mapping) and all(isinstance(key, str) for key in value):
        return dict(value)
    return {}


def _is_equal(old: Any, new: Any) -> bool:
    if isinstance(old, float) and isinstance(new, float):
        return old == new or (math.isnan(old) and math.isnan(new))
    is_simple = all(isinstance(each, str | int | float | tuple | None) for each in (old, new))
    return bool(old == new) if is_simple and not _parts(old) else bool(plain(old) == plain(new))
