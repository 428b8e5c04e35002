"""A grid's protection schemes, laid out as arrays for `schemes`."""

from collections.abc import Sequence

import numpy as np

from gridrisk_engine.arrays import Floats, Ints
from gridrisk_engine.model.flow_sums import FlowSums, Members, flow_sums, starts
from gridrisk_engine.model.interfaces import interface_table
from gridrisk_engine.model.layout import ModelLayout
from gridrisk_engine.model.schemes import NO_BRANCH, Schemes
from gridrisk_engine.network.elements import Element, Grid
from gridrisk_engine.network.limits import ProtectionScheme, SchemeAction


def scheme_table(model: ModelLayout) -> Schemes:
    """Return the schemes of a model's grid."""
    schemes = model.grid.schemes
    outages = [model.events_of(each.outages) for each in schemes]
    trips = [
        model.events_of(element for action in each.actions if _trips(action) for element in action.elements)
        for each in schemes
    ]
    cuts_by_scheme = [[action for action in each.actions if not _trips(action)] for each in schemes]
    cuts = [cut for own in cuts_by_scheme for cut in own]
    members = [[member for element in cut.elements for member in _members(model, element)] for cut in cuts]
    low_mw, high_mw = np.array([_range_mw(model, each) for each in schemes]).reshape(-1, 2).T.copy()
    watched_branch, above_loading = _watched_loadings(model)
    return Schemes(
        branch_count=model.branch_count,
        relay_delay_s=model.settings.protection.relay_delay_s,
        delay_s=np.array([each.delay_s for each in schemes], float),
        outage_start=starts(outages),
        outages=_joined(outages),
        watches_mw=np.array([_watches_mw(each) for each in schemes], bool),
        low_mw=low_mw,
        high_mw=high_mw,
        watched_branch=watched_branch,
        above_loading=above_loading,
        trip_start=starts(trips),
        trips=_joined(trips),
        cut_start=starts(cuts_by_scheme),
        kept_share=np.array([cut.kept_share for cut in cuts], float),
        by_mw=np.array([cut.by_mw for cut in cuts], float),
        to_mw=np.array([cut.to_mw for cut in cuts], float),
        entry_start=starts(members),
        entries=_joined([[entry for entry, _ in own] for own in members]),
        is_counted=np.array([is_counted for own in members for _, is_counted in own], bool),
    )


def scheme_sums(grid: Grid) -> FlowSums:
    """Return by scheme the MW that it watches. The sum of one that watches none has no member."""

    def members(watched: Element) -> Members:
        if watched.kind == "branch":
            return [watched.row], [1.0]
        return grid.interfaces[watched.row].branches, grid.interfaces[watched.row].weights

    return flow_sums(
        [members(each.watched) if each.watched and _watches_mw(each) else ([], []) for each in grid.schemes]
    )


def lowest_scheme_loading(model: ModelLayout) -> Floats:
    """Return by branch the lowest loading at which a scheme acts, or infinity."""
    branches, loading = _watched_loadings(model)
    lowest = np.full(model.branch_count, np.inf)
    np.minimum.at(lowest, branches[branches != NO_BRANCH], loading[branches != NO_BRANCH])
    return lowest


def _trips(action: SchemeAction) -> bool:
    return action.kind in ("open", "trip")


def _watches_mw(scheme: ProtectionScheme) -> bool:
    return scheme.watched is not None and (scheme.watched.kind == "interface" or not scheme.is_loading)


def _watched_loadings(model: ModelLayout) -> tuple[Ints, Floats]:
    schemes = model.grid.schemes
    rows = [each.watched.row if each.watched and not _watches_mw(each) else NO_BRANCH for each in schemes]
    accepted = [1.0 if row == NO_BRANCH else model.accepted_loading[row] for row in rows]
    return np.array(rows, np.int64), np.array([each.above for each in schemes], float) / accepted


def _range_mw(model: ModelLayout, scheme: ProtectionScheme) -> tuple[float, float]:
    if scheme.watched is None or not _watches_mw(scheme):
        return -np.inf, np.inf
    if scheme.watched.kind == "branch":
        return -scheme.above, scheme.above
    if not scheme.is_loading:
        return (-np.inf, scheme.above) if scheme.above >= 0 else (scheme.above, np.inf)
    watching_all = model.settings.limits.model_copy(update={"file_interfaces": True})
    low_mw, high_mw = interface_table(model.grid, watching_all).range_mw(scheme.above)
    return float(low_mw[scheme.watched.row]), float(high_mw[scheme.watched.row])


def _members(model: ModelLayout, element: Element) -> list[tuple[int, bool]]:
    """Return the entries that a cut of this element moves, and whether each counts in the total."""
    if element.kind == "dc":
        return [(entry, end == 0) for end, entry in enumerate(model.entries_of_link(element.row).tolist())]
    entry = model.entry_of(element)
    # A load that feeds in at present has nothing to shed.
    is_cut = entry is not None and (element.kind == "gen" or entry >= model.first_load)
    return [(entry, True)] if entry is not None and is_cut else []


def _joined(lists: Sequence[Sequence[int]]) -> Ints:
    return np.array([number for own in lists for number in own], np.int64)
