"""Elements that a rejected event reported out of service. The state lacks that word, so it is in doubt."""

from contextlib import suppress

from gridrisk_adapters.events.inbound import Event, Outage, StateReport
from gridrisk_daemon.state.applier import EventApplier, ResolvedEvent
from gridrisk_daemon.state.changes import StateChange
from gridrisk_engine.errors import InputError
from gridrisk_engine.network.elements import Element
from gridrisk_engine.network.validation import some_of


class RejectedTrips:
    """The elements that are still taken as in service, until an accepted event gives their status."""

    def __init__(self) -> None:
        self._names: dict[Element, str] = {}

    def add(self, event: Event, applier: EventApplier) -> None:
        """Take an event that was rejected. Its names that the grid lacks are in the rejection alone."""
        reported: list[str] = []
        if isinstance(event.data, Outage):
            reported = event.data.elements
        elif isinstance(event.data, StateReport):
            reported = [name for name, status in event.data.in_service.items() if status.value is False]
        known = {}
        for name in reported:
            with suppress(InputError):
                element = applier.model.names.switchable(name)
                known[element] = applier.model.grid.name(element)
        is_out = set(applier.present.outages()) if known else set()
        self._names |= {element: name for element, name in known.items() if name not in is_out}

    def settle(self, accepted: ResolvedEvent) -> None:
        """Forget the elements whose status an accepted event gives."""
        change = accepted.change
        if not self._names or not isinstance(change, StateChange):
            return
        if change.complete:
            self._names.clear()
        self._names = {
            each: name for each, name in self._names.items() if change.in_service.get(each) is None
        }

    @property
    def reason(self) -> str | None:
        """Why the results are degraded, if they are."""
        if not self._names:
            return None
        names = some_of(sorted(self._names.values()))
        return (
            f"{names}: reported out of service by an event that was rejected, and still taken as in service"
        )
