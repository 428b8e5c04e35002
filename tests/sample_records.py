"""Records for the tests of kernels. A record needs its module's source, which pytest hides for a test."""

from gridrisk_engine.arrays import Floats
from gridrisk_engine.kernels.records import record


@record
class Line:
    flow_mw: Floats
    limits_mw: tuple[Floats, Floats]
    trips: int


@record
class Corridor:
    line: Line


@record
class Spare:
    flow_mw: Floats
