"""Which elements two models of one network have in common."""

import math
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from gridrisk_engine.arrays import Floats, Ints
from gridrisk_engine.network.contingency_list import Change, Contingency
from gridrisk_engine.network.controls import BusSplit, Controls
from gridrisk_engine.network.elements import AcceptedViolation, CommonModeOutage, Element, Grid
from gridrisk_engine.network.limits import with_file_interfaces
from gridrisk_engine.network.parameters import Kind, LoadCurves
from gridrisk_engine.network.validation import remark


def identities(grid: Grid, kind: Kind) -> list[tuple[str, ...]]:
    """Return the ID of each element of this kind, followed by the IDs of its buses.

    Two models hold the same element only if all of these agree, since an ID may be a row number that shifts.
    """
    places = {
        "branch": (grid.branches.from_bus, grid.branches.to_bus),
        "gen": (grid.units.bus,),
        "load": (grid.loads.bus,),
        "dc": (grid.loads.bus[[link.from_load for link in grid.controls.dc_links]],),
    }.get(kind, ())
    ends = ([grid.buses.ids[bus] for bus in column.tolist()] for column in places)
    return list(zip(grid.table(kind).ids, *ends, strict=True))


def new_rows(old: Grid, new: Grid, kind: Kind) -> Ints:
    """Return, for each element of this kind in the old model, its row in the new model or -1."""
    rows = {identity: row for row, identity in enumerate(identities(new, kind))}
    return np.array([rows.get(identity, -1) for identity in identities(old, kind)], np.int64)


def with_data_of(old: Grid, new: Grid) -> Grid:
    """Return the new model, with what the user's tables gave the old one for the elements in both.

    That is parameters, groups, load curves, actions, contingencies, common-mode outages, accepted violations,
    timed limits, interfaces and protection schemes.
    """
    match = _Match(old, new)
    contingencies, remarks = match.contingencies()
    new = replace(new, contingencies=contingencies, warnings=(*new.warnings, *remarks))
    new = match.with_limits(new)
    carried = replace(
        new,
        parameters={
            (kind, name): match.values(kind, values) for (kind, name), values in old.parameters.items()
        },
        groups={name: match.elements(members) for name, members in old.groups.items()} | dict(new.groups),
        load_curves=match.load_curves(),
        controls=match.controls(),
        common_mode_outages=match.common_mode_outages(),
        accepted_violations=match.accepted_violations(),
    )
    if not match.lost:
        return carried
    warning = f"the tables' values for {len(match.lost)} elements are dropped: this model lacks them"
    return replace(carried, warnings=(*new.warnings, warning))


class _Match:
    """The old model's data in the new model's rows. `lost` holds the elements with data that are gone."""

    def __init__(self, old: Grid, new: Grid) -> None:
        kinds: tuple[Kind, ...] = "branch", "gen", "load", "bus", "dc"
        self._old = old
        self._new = new
        self._rows = {kind: new_rows(old, new, kind) for kind in kinds}
        self.lost = set[Element]()

    def row(self, kind: Kind, old_row: int) -> int:
        """Return an element's new row, or -1."""
        row = int(self._rows[kind][old_row])
        if row < 0:
            self.lost.add(Element(kind, old_row))
        return row

    def elements(self, old_elements: Iterable[Element]) -> tuple[Element, ...]:
        elements = (Element(kind, self.row(kind, row)) for kind, row in old_elements)
        return tuple(element for element in elements if element.row >= 0)

    def values(self, kind: Kind, old_values: Floats) -> Floats:
        values = np.full(len(self._new.table(kind).ids), np.nan)
        kept = self._rows[kind] >= 0
        values[self._rows[kind][kept]] = old_values[kept]
        self.lost.update(Element(kind, row) for row in np.flatnonzero(~kept & ~np.isnan(old_values)).tolist())
        return values

    def with_limits(self, new: Grid) -> Grid:
        """Return the new model with the tables' timed limits, interfaces and schemes."""
        old = self._old
        of_file = {each.name for each in new.interfaces}
        interfaces, partial = [], []
        for each in old.interfaces:
            rows = self._rows["branch"][list(each.branches)]
            if each.is_from_table and (rows < 0).any():
                partial.append(f"interface:{each.name}")
            if each.is_from_table or each.name in of_file:
                weights = tuple(np.array(each.weights)[rows >= 0].tolist())
                interfaces.append(replace(each, branches=tuple(rows[rows >= 0].tolist()), weights=weights))
        new = replace(new, interfaces=with_file_interfaces(tuple(interfaces), new.interfaces))
        self._rows["interface"] = new_rows(old, new, "interface")

        schemes, dropped = [], []
        for scheme in old.schemes:
            moved = {
                each: Element(each.kind, int(self._rows[each.kind][each.row])) for each in scheme.elements
            }
            if all(each.row >= 0 for each in moved.values()):
                schemes.append(scheme.in_rows(moved))
            else:
                dropped.append(f"scheme:{scheme.name}")
        causes = {
            "this model lacks some of its branches, so it is the sum of the others": partial,
            "this model lacks some of its elements, so it is left out": dropped,
        }
        if old.table_limits:
            self.elements(Element("branch", row) for row in old.table_limits.branches.tolist())
        return replace(
            new,
            table_limits=old.table_limits and old.table_limits.in_rows(self._rows["branch"]),
            schemes=tuple(schemes),
            warnings=(
                *new.warnings,
                *(str(remark(names, cause)) for cause, names in causes.items() if names),
            ),
        )

    def load_curves(self) -> LoadCurves | None:
        curves = self._old.load_curves
        if curves is None:
            return None
        own = self.values("load", np.where(curves.curve_of_load < 0, np.nan, curves.curve_of_load))
        return replace(curves, curve_of_load=np.where(np.isnan(own), -1, own).astype(np.int64))

    def common_mode_outages(self) -> tuple[CommonModeOutage, ...]:
        outages = [
            replace(each, elements=self.elements(each.elements)) for each in self._old.common_mode_outages
        ]
        by_name = {each.name: each for each in (*self._new.common_mode_outages, *outages) if each.elements}
        return tuple(by_name.values())

    def contingencies(self) -> tuple[tuple[Contingency, ...], list[str]]:
        """Return the list, and warnings that name its entries with something that the new model lacks."""
        kept = []
        names: dict[bool, list[str]] = {False: [], True: []}
        for old in self._old.contingencies:
            outages = self.elements(old.outages)
            changes = tuple(filter(None, map(self._change, old.changes)))
            if outages or changes:
                kept.append(Contingency(outages, changes, old.name))
            if len(outages) + len(changes) < len(old.outages) + len(old.changes):
                names[bool(outages or changes)].append(old.name)
        causes = {
            False: "this model lacks all of this contingency, so it is skipped",
            True: "this model lacks a part of this contingency, so it runs without that",
        }
        remarks = [str(remark(names[runs], cause)) for runs, cause in causes.items() if names[runs]]
        if self._old.contingencies and not kept:
            remarks.append("no listed contingency is left, so every branch, unit and DC link is checked")
        return tuple(kept), remarks

    def _change(self, change: Change) -> Change | None:
        if change.kind == "shunt" and change.rows:
            old, new = (each.ac.switched_shunts if each.ac else () for each in (self._old, self._new))
            rows = [row for row, each in enumerate(new) if each.id in {old[own].id for own in change.rows}]
        else:
            kind: Kind = "branch" if change.kind == "close" else "load"
            rows = [each.row for each in self.elements(Element(kind, row) for row in change.rows)]
        buses = [each.row for each in self.elements(Element("bus", row) for row in change.buses)]
        moved_to = self.row("bus", change.moved_to) if change.moved_to >= 0 else -1
        if not (rows or buses) or moved_to < 0 <= change.moved_to:
            return None
        return replace(change, rows=tuple(rows), buses=tuple(buses), moved_to=moved_to)

    def accepted_violations(self) -> tuple[AcceptedViolation, ...]:
        return tuple(
            replace(each, element=element)
            for each in self._old.accepted_violations
            for element in self.elements([each.element])
        )

    def controls(self) -> Controls:
        """Return the controls of both models. An old range wins, since it may be the user's."""
        old = self._old.controls
        new = self._new.controls
        shifters = {shifter.branch: shifter for shifter in new.phase_shifters}
        for shifter in old.phase_shifters:
            if (row := self.row("branch", shifter.branch)) >= 0:
                shifters[row] = replace(shifter, branch=row)
        links = {link.from_load: link for link in new.dc_links}
        for link in old.dc_links:
            if (row := self.row("load", link.from_load)) in links and not math.isnan(link.max_mw):
                links[row] = replace(links[row], min_mw=link.min_mw, max_mw=link.max_mw)
        splits = list(new.bus_splits)
        for split in old.bus_splits:
            moved = self.elements(split.moved)
            if (bus := self.row("bus", split.bus)) >= 0 and len(moved) == len(split.moved):
                splits.append(BusSplit(bus, moved))
        closable = [row for _, row in self.elements(Element("branch", row) for row in old.closable)]
        return replace(
            new,
            phase_shifters=tuple(shifters.values()),
            dc_links=tuple(links.values()),
            bus_splits=tuple(dict.fromkeys(splits)),
            closable=tuple(dict.fromkeys([*new.closable, *closable])),
            forbidden=tuple(dict.fromkeys([*new.forbidden, *self.elements(old.forbidden)])),
        )
