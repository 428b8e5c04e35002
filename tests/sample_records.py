"""Records for the tests of kernels. A record needs its module's source, which pytest hides for a test."""

from gridrisk_engine.arrays import Floats
from gridrisk_engine.kernels.records import changing_record, record


@record
class Line:
    flow_mw: Floats
    limits_mw: tuple[Floats, Floats]
    trips: int


@record
class Corridor:
    line: Line


@changing_record
class Spare:
    flow_mw: Floats
