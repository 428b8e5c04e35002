"""What happens in one cascade, in terms that the DC, AC and relay simulators share."""

from typing import NamedTuple

NO_ELEMENT = -1
"""The `event` of an entry in which nothing goes out of service."""

TIMESCALES = {
    "initial": "seconds",
    "relay": "seconds",
    "voltage protection": "seconds",
    "splitting": "seconds",
    "balancing": "seconds",
    "undervoltage shedding": "seconds",
    "collapse": "seconds",
    "background": "minutes",
    "overheating": "minutes",
    "excitation": "minutes",
    "voltage": "minutes",
    "redispatch": "minutes",
    "load change": "hours",
}
"""The timescale of each cause. Progress files hold a cause by its position here, so add only at the end."""


class CascadeEvent(NamedTuple):
    """One entry of a cascade's log: an outage, a loss of load, or an action."""

    at_min: float
    cause: str
    """A key of `TIMESCALES`."""
    event: int = NO_ELEMENT
    """What goes out of service, by the model's numbering of events."""
    loss_mw: float = 0.0
    loading: float | None = None
    """That of a branch when its relay trips it, as a share of the rating."""


EventLog = list[CascadeEvent]
"""A cascade's entries, in the order of time."""


def loss_mw(event_log: EventLog) -> float:
    """The load lost over the whole cascade."""
    return sum(entry.loss_mw for entry in event_log)


def ends_with(event_log: EventLog, cause: str, at_min: float) -> bool:
    """Whether the last entry has this cause and time, and names no element."""
    if not event_log:
        return False
    last = event_log[-1]
    return last.at_min == at_min and last.cause == cause and last.event == NO_ELEMENT
