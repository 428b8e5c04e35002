"""What the live worker reports after each slice of work. These values cross the pipe to the daemon."""

from typing import NamedTuple, TypeVar

from gridrisk_adapters.events.outbound import to_json
from gridrisk_daemon.state.drift import AssessedFlows
from gridrisk_engine.results.advice import Advice
from gridrisk_engine.results.assessment import Assessment
from gridrisk_engine.results.security import Security

WorkerResult = Assessment | Advice | Security
_Value = TypeVar("_Value")


def checked_for_json(value: _Value) -> _Value:
    """Return the value. A number that JSON cannot hold must raise here, and not on the event loop."""
    to_json(value)
    return value


class Update(NamedTuple):
    """A result to publish. It is `final` if no better one will follow for the same state."""

    result: WorkerResult
    final: bool
    serial: int | None = None
    """The serial number of its state, or None for the newest that the worker was given."""


class AdviceFailure(NamedTuple):
    """A stage of the advice, or the N-1 analysis, that has failed."""

    warning: str
    traceback: str


class Progress(NamedTuple):
    """What one slice of work has achieved."""

    update: Update | None
    transitions: int
    """How many intervals were simulated."""
    prepared: int
    """For how many next outages a risk, a plan or advice was worked out."""
    finished: bool
    """Whether there is nothing left to do for this state."""
    store_failures: list[str]
    """Failures of the tree's checkpoint or of the strategy store, which do not stop the work."""
    flows: AssessedFlows | None = None
    """Those of the new state, if this slice began one."""
    serials_in_use: frozenset[int] = frozenset()
    """The states that the worker must be told about once they are no longer current."""
    is_checking_advice: bool = False
    """Whether a new state would throw away a check of advice."""
    advice_failures: tuple[AdviceFailure, ...] = ()
    """Why the advice or the N-1 list is incomplete, for as long as it is."""
