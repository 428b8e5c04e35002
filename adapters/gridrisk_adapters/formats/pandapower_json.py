"""pandapower's JSON can name classes to build and files to open. Only its tables and plain values pass."""

import json
from typing import Any

from gridrisk_engine.errors import InputError

_FRAME_KEYS = "orient", "dtype", "is_multiindex", "is_multicolumn", "index_name", "index_names"


def tables_only(text: str, place: str) -> str:
    try:
        document = json.loads(text)
        if not isinstance(document, dict) or document.get("_class") != "pandapowerNet":
            raise InputError(f"{place}: is JSON, but not a pandapower network as its to_json writes one")
        net = document["_object"]
        kept = {}
        for name, value in (json.loads(net) if isinstance(net, str) else net).items():
            if not isinstance(value, dict | list):
                kept[name] = value
            elif isinstance(value, dict) and value.get("_class") == "DataFrame" and (frame := _frame(value)):
                kept[name] = frame
            elif isinstance(value, dict) and value.get("_module") == "numpy" and name in ("sn_mva", "f_hz"):
                kept[name] = float(value["_object"])
    except (AttributeError, KeyError, RecursionError, TypeError, ValueError) as error:
        raise InputError(f"{place}: is not valid JSON of a pandapower network: {error}") from error
    return json.dumps({"_module": "pandapower.auxiliary", "_class": "pandapowerNet", "_object": kept})


def _frame(value: dict[str, Any]) -> dict[str, Any] | None:
    """Objects in its cells, such as controllers, become blanks."""
    table = json.loads(value["_object"], object_hook=lambda each: None if "_module" in each else each)
    content = json.dumps(table)
    if not isinstance(table, dict) or "_module" in content:
        return None
    options = {
        key: value[key] for key in _FRAME_KEYS if key in value and "_module" not in json.dumps(value[key])
    }
    return {"_module": "pandas.core.frame", "_class": "DataFrame", "_object": content, **options}
