"""What relays and protection schemes do after the initial outages, as a result lists it."""

from collections.abc import Iterator
from itertools import pairwise

from gridrisk_engine.cascade.assumed_trips import AssumedTrips
from gridrisk_engine.cascade.tape import SchemeActed
from gridrisk_engine.model.present_flows import PresentFlows
from gridrisk_engine.model.system import EPS, SystemModel
from gridrisk_engine.network.elements import Element
from gridrisk_engine.results.common import Named
from gridrisk_engine.results.present import AssumedTrip


def listed_trips(model: SystemModel, trips: AssumedTrips) -> Iterator[AssumedTrip]:
    """Yield what each round of protection does, in order."""
    for step, (point, later) in enumerate(pairwise(trips.rounds), 1):
        loading = model.loading_of_ratings(point)
        acting = [
            each for each in trips.schemes if each.scheme in {*later.schemes_acted} - {*point.schemes_acted}
        ]
        for record in acting:
            yield from _actions(model, record, step, loading.tolist())
        for row in () if acting else trips.branches:
            if row in later.branches_out and row not in point.branches_out:
                named = Named(**model.describe_event(row))
                yield AssumedTrip(**vars(named), loading=float(loading[row]), step=step)


def spent_schemes(model: SystemModel, flows: PresentFlows) -> tuple[str, ...]:
    """Return the names of the schemes that count as having acted, and that would otherwise act."""
    grid = model.grid
    if not grid.spent_schemes:
        return ()
    point = flows.point._replace(schemes_acted=())
    started = model.started_schemes(point, flows.loading, model.scheme_sums.of(flows.from_mw))
    return tuple(grid.schemes[row].name for row in started if row in grid.spent_schemes)


def _actions(
    model: SystemModel, record: SchemeActed, step: int, loading: list[float]
) -> Iterator[AssumedTrip]:
    """Yield what a scheme does to each element, unless that is out or has nothing to give."""
    scheme = model.grid.schemes[record.scheme]
    before = record.before
    gone = before.elements_out(model.branch_count)
    for action in scheme.actions:
        for element in action.elements:
            entry = _entry(model, element)
            cut_mw = 0.0 if entry is None else abs(float(before.power_mw[entry]))
            if action.kind in ("open", "trip"):
                has_effect = any(each not in gone for each in model.events_of([element]))
            else:
                cut_mw -= 0.0 if entry is None else abs(float(record.after_mw[entry]))
                has_effect = cut_mw > EPS
            if has_effect:
                yield AssumedTrip(
                    **model.grid.describe(element),
                    loading=loading[element.row] if element.kind == "branch" else 0.0,
                    step=step,
                    scheme=scheme.name,
                    action=action.kind,
                    cut_mw=cut_mw,
                    delay_s=scheme.delay_s,
                )


def _entry(model: SystemModel, element: Element) -> int | None:
    if element.kind == "dc":
        return int(model.entries_of_link(element.row)[0])
    return None if element.kind == "branch" else model.entry_of(element)
