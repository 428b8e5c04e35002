"""MATPOWER cases, read without running them.

`tokens`, `values`, `expressions` and `statements` evaluate the part of MATLAB that cases are written in.
`binary` loads a .mat file, and `case` turns the tables from either into a grid. `change_table`
reads contingencies and scenarios. No optional library is used.
"""

from gridrisk_adapters.formats.matpower.binary import read_mat
from gridrisk_adapters.formats.matpower.case import read_text_case
from gridrisk_adapters.formats.reading import FileFormat

_CASE_STATEMENT = r"(?m)^[ \t]*(?:function\b.*=|(?:\w+\.)?(?:bus|baseMVA)[ \t]*=)"
TEXT = FileFormat("matpower", "MATPOWER", (".m",), _CASE_STATEMENT, read_text_case, limit_mb=64)
BINARY = FileFormat("mat", "MATPOWER", (".mat",), r"\AMATLAB \d", read_mat, is_text=False)
