"""pandapower networks, from memory or from JSON.

`safe_json` keeps only the tables of a file, `converter` asks pandapower for the branches' parameters, and
`network` makes the grid from `tables`, with `branches` and `devices`. pandapower itself is imported only when
one of them is called.
"""

import warnings
from typing import Any

from gridrisk_adapters.common.extras import extra
from gridrisk_adapters.common.text import decode
from gridrisk_adapters.formats.pandapower.converter import CURVES
from gridrisk_adapters.formats.pandapower.network import PandapowerReader
from gridrisk_adapters.formats.pandapower.safe_json import tables_only
from gridrisk_adapters.formats.reading import FileFormat, Reading
from gridrisk_engine.errors import InputError


def read_json(content: bytes, place: str) -> Reading:
    """Read a file that pandapower's `to_json` wrote, in any of its versions."""
    net, row_counts = load_json(content, place)
    return read_network(net, place, row_counts)


def load_json(content: bytes, place: str) -> tuple[Any, dict[str, int]]:
    """Return the `pandapowerNet` of such a file, and the length of each table in the file."""
    library = extra("pandapower", "pandapower", f"{place}: reading pandapower's JSON")
    document = tables_only(decode(content, place), place)
    try:
        with warnings.catch_warnings(action="ignore"):
            net = library.from_json_string(document.text, convert=True, ignore_version_conflicts=True)
    except Exception as error:
        raise InputError(f"{place}: pandapower cannot read it: {error!r:.300}") from error
    net["user_pf_options"] = document.options
    net[CURVES] = document.characteristics
    return net, document.row_counts


def read_network(net: Any, place: str, row_counts: dict[str, int] | None = None) -> Reading:
    """Read a `pandapowerNet`. `row_counts` gives the length of each table in the file that it came from."""
    if not len(net.bus):
        raise InputError(f"{place}: the grid has no bus")
    try:
        with warnings.catch_warnings(action="ignore"):
            return PandapowerReader(net, place).reading(row_counts)
    except (ArithmeticError, AttributeError, LookupError, TypeError, UserWarning, ValueError) as error:
        raise InputError(f"{place}: its tables cannot be converted: {error!r:.300}") from error


JSON = FileFormat(
    "pandapower", "pandapower", (".json",), r'(?s)\A\s*\{.*?"(?:pandapowerNet|ext_grid)"', read_json
)
