"""A record of what an interval did, step by step, for the gradient and for timelines."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from gridrisk_engine.arrays import Floats
from gridrisk_engine.cascade.execution import Execution, execute
from gridrisk_engine.cascade.state_records import Point
from gridrisk_engine.kernels.records import record
from gridrisk_engine.model.operating_point import OperatingPoint, PointArrays
from gridrisk_engine.model.system import SystemModel


class Scaled(NamedTuple):
    """The powers and the queued targets followed the load curve."""

    before_mw: Floats
    ratio: Floats


class Balanced(NamedTuple):
    """The islands of a point were balanced. Relays act on the point `after`."""

    before: OperatingPoint
    after: OperatingPoint


class VoltageFailed(NamedTuple):
    """A failing voltage shed load or tripped elements. The next record balances the point that it led to."""

    before_mw: Floats
    after_mw: Floats
    bus: int


class SchemeActed(NamedTuple):
    """A protection scheme acted. Once all that act together have, the next record balances the point."""

    before: OperatingPoint
    after_mw: Floats
    """The powers after its run-backs and its shedding."""
    scheme: int


class Dropped(NamedTuple):
    """So many of the oldest commands were dropped: by replanning, by a plan, or for a newer one."""

    commands: int


class Switched(NamedTuple):
    """A plan's switching was carried out. The next record balances the point that it led to."""

    branches: tuple[int, ...]
    """Those that it opened, closed or set."""


class Queued(NamedTuple):
    """The operator queued the least-cost re-dispatch for this point."""

    basis: OperatingPoint


class Executed(NamedTuple):
    """The first command of the queue was carried out for one interval."""

    before_mw: Floats
    execution: Execution
    is_suggestion: bool


Record = Scaled | Balanced | VoltageFailed | SchemeActed | Dropped | Switched | Queued | Executed
Tape = list[Record]
SCALED, BALANCED, VOLTAGE_FAILED, DROPPED, SWITCHED, QUEUED, EXECUTED, SUGGESTION_EXECUTED, SCHEME_ACTED = (
    range(9)
)


@record
class Note:
    """A record of the tape as a kernel writes it. `read_notes` says what the fields hold for each kind."""

    kind: int
    point: Point
    power_mw: Floats
    number: float


NoteFields = tuple[int, PointArrays, Floats, float]


def read_notes(
    model: SystemModel, notes: Iterable[NoteFields], operated: tuple[int, ...]
) -> Iterator[Record]:
    """Yield the records of a tape. `operated` are the branches of the plan."""
    for kind, arrays, power_mw, number in notes:
        point = OperatingPoint.of_arrays(arrays)
        if kind == SCALED:
            yield Scaled(point.power_mw, model.growth(int(number) - 1, int(number)))
        elif kind == BALANCED:
            yield Balanced(point, point.with_power(power_mw))
        elif kind == VOLTAGE_FAILED:
            yield VoltageFailed(point.power_mw, power_mw, int(number))
        elif kind == SCHEME_ACTED:
            yield SchemeActed(point, power_mw, int(number))
        elif kind == DROPPED:
            yield Dropped(int(number))
        elif kind == SWITCHED:
            yield Switched(operated)
        elif kind == QUEUED:
            yield Queued(point)
        else:
            yield Executed(point.power_mw, execute(model, point, power_mw, number), kind != EXECUTED)
