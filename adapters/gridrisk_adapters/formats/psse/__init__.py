"""PSS/E power-flow cases and contingency lists.

`raw` (with `layouts` and `old_versions`) and `rawx` turn a file into the records of a `Case`. `network` makes
the grid from them, with `buses`, `substations`, `transformers`, `ratings`, `shunts` and `dc_lines`; the
readers of PowerWorld, PSLF and IEEE CDF use it too. `contingencies` reads a .con file, with
`con_actions`. No optional library is used.
"""

from gridrisk_adapters.common.text import decode
from gridrisk_adapters.formats.psse.network import read_case
from gridrisk_adapters.formats.psse.raw import parse_raw
from gridrisk_adapters.formats.psse.rawx import parse_rawx
from gridrisk_adapters.formats.reading import FileFormat, Reading


def read_raw(content: bytes, place: str) -> Reading:
    """Read a RAW file of version 23 to 26, or 29 to 36."""
    return read_case(parse_raw(decode(content, place), place))


def read_rawx(content: bytes, place: str) -> Reading:
    """Read a RAWX file, which holds the same records as JSON."""
    return read_case(parse_rawx(decode(content, place), place))


_RAW_HEADER = r"\A\s*(?:@!|[01][ \t]*[, \t][ \t]*\d[\d.]*[ \t]*(?:[,/\n]|\d\d\b))"
RAW = FileFormat("psse", "PSS/E RAW", (".raw",), _RAW_HEADER, read_raw)
RAWX = FileFormat(
    "rawx", "PSS/E RAWX", (".rawx",), r'(?s)\A\s*\{(?>.*?"network"\s*:).*?"fields"\s*:', read_rawx
)
