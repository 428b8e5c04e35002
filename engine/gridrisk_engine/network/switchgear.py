"""A grid's switches as a graph: its couplers, and the breakers that take a branch out of service."""

from collections.abc import Callable, Iterator, Sequence, Set
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gridrisk_engine.arrays import Bools, Ints
from gridrisk_engine.network.elements import Element, Grid
from gridrisk_engine.network.topology_processor import joined_nodes


class Contact(NamedTuple):
    """A switch as it is seen from one of its two nodes."""

    switch: int
    far_node: int


class Operation(NamedTuple):
    """The opening or the closing of one switch, by its row in the detailed grid."""

    switch: int
    closes: bool


class Switchgear:
    """The switches of a detailed grid. Only a breaker may make or break a current."""

    def __init__(self, grid: Grid, opened: Sequence[int] = (), forbidden: Set[Element] = frozenset()) -> None:
        """`opened` are the branches that have opened since the given state, each with its own breakers."""
        branches = grid.branches
        self.grid = grid
        self._is_switch = grid.marked("branch", branches.switches)
        self.is_closed = grid.live_branches
        self.is_closed[list(opened)] = False
        self.is_breaker = grid.marked("branch", branches.breakers)
        self.is_busbar = ~grid.marked("bus", grid.buses.auxiliary)
        is_movable = self._is_switch & ~grid.marked("branch", branches.fixed_connections)
        is_movable &= grid.buses.in_service[branches.from_bus] & grid.buses.in_service[branches.to_bus]
        is_forbidden, is_forbidden_node = (
            grid.marked(kind, tuple(row for own, row in forbidden if own == kind))
            for kind in ("branch", "bus")
        )
        self.is_operable = is_movable & ~self._singled_out(is_movable, is_forbidden)
        self.may_be_energised = ~is_forbidden_node
        """By node, whether a plan may make it live if it is dead."""
        if grid.ac:
            self.may_be_energised &= grid.ac.shunt_mva == 0

        switches = np.flatnonzero(self._is_switch)
        near = np.concatenate([branches.from_bus[switches], branches.to_bus[switches]])
        far = np.concatenate([branches.to_bus[switches], branches.from_bus[switches]])
        by_node = np.argsort(near, kind="stable")
        self._first_contact = np.searchsorted(near[by_node], np.arange(len(grid.buses.ids) + 1))
        self._contacts = np.column_stack([np.tile(switches, 2), far])[by_node]

        # A tripped line leaves its ring of breakers open, so no later switching may rely on that path.
        self._tripped: dict[int, list[list[int]]] = {}
        for branch in opened:
            if not self._is_switch[branch]:
                ends = self._tripped[branch] = [self._breakers_at(node) for node in self._ends(branch)]
                self.is_closed[[breaker for end in ends for breaker in end]] = False

    def _singled_out(self, is_movable: Bools, is_forbidden: Bools) -> Bools:
        """Return the forbidden switches, but for those of a switchyard in which all are forbidden.

        That is a wide rule, such as `branch:*`. There the rule for the line or the bus itself decides.
        """
        if not is_forbidden.any():
            return is_forbidden
        yard = joined_nodes(self.grid, self._is_switch)[self.grid.branches.from_bus]
        return is_forbidden & np.isin(yard, yard[is_movable & ~is_forbidden])

    def contacts(self, node: int) -> list[Contact]:
        """Return the switches at a node."""
        rows = self._contacts[self._first_contact[node] : self._first_contact[node + 1]]
        return list(map(Contact._make, rows.tolist()))

    def reached(self, start: int, passes: Callable[[Contact], bool]) -> Iterator[int]:
        """Yield a node and all that are joined to it by the closed switches that `passes` accepts."""
        seen = {start}
        waiting = [start]
        while waiting:
            yield (node := waiting.pop())
            for each in self.contacts(node):
                if each.far_node not in seen and self.is_closed[each.switch] and passes(each):
                    seen.add(each.far_node)
                    waiting.append(each.far_node)

    def closable(self) -> tuple[int, ...]:
        """Return the couplers, and the breakers that are open with a voltage from one island on both sides.

        A coupler has a busbar on each side, directly or behind closed disconnectors. A line that is live from
        its other end cannot be under repair.
        """
        branches = self.grid.branches
        ends = np.array([branches.from_bus, branches.to_bus])
        section = self._section
        is_coupler = np.isin(section[ends], section[self.is_busbar]).all(axis=0)
        island = joined_nodes(self.grid, self.is_closed)
        is_ready = ~branches.in_service & np.equal(*island[ends])
        return tuple(np.flatnonzero(self.is_breaker & (is_coupler | is_ready)).tolist())

    def breakers_of(self, branch: int) -> list[list[int]] | None:
        """Return, for each end of a line or a transformer, the breakers that cut off that end and no more.

        An end on a busbar itself has a breaker that the file does not name. An end that is open already, or
        that has no breaker of its own, has none. It is None if no end can be opened.
        """
        if branch in self._tripped:
            return self._tripped[branch]
        ends = self._ends(branch)
        found = [self._breakers_at(node) for node in ends]
        if not any(found) and not self.is_busbar[list(ends)].any():
            return None
        return found if all(self.is_operable[breakers].all() for breakers in found) else None

    def only_bay_opened(self, branch: int) -> list[int]:
        """Return the nodes that a line's breakers cut off, if its other end has none and so stays closed."""
        for (end, other), breakers in zip(
            (self._ends(branch), self._ends(branch)[::-1]), self.breakers_of(branch) or (), strict=False
        ):
            if breakers and not self._breakers_at(other) and not self.is_busbar[other]:
                return sorted(self._bay(end))
        return []

    def _ends(self, branch: int) -> tuple[int, int]:
        return int(self.grid.branches.from_bus[branch]), int(self.grid.branches.to_bus[branch])

    def _bay(self, end: int) -> set[int]:
        return set(self.reached(end, lambda each: not self.is_breaker[each.switch]))

    def _breakers_at(self, end: int) -> list[int]:
        bay = self._bay(end)
        if self.is_busbar[list(bay)].any() or self._terminal_count[list(bay)].sum() > 1:
            return []
        leaving = [
            each
            for node in sorted(bay)
            for each in self.contacts(node)
            if self.is_closed[each.switch] and each.far_node not in bay
        ]
        if len(leaving) > 1:
            # In a ring that is open elsewhere, these breakers would split the bus too.
            rest = set(self.reached(leaving[0].far_node, lambda each: each.far_node not in bay))
            if not all(each.far_node in rest for each in leaving):
                return []
        return [each.switch for each in leaving]

    @cached_property
    def _section(self) -> Ints:
        return joined_nodes(self.grid, self._is_switch & self.is_closed & ~self.is_breaker)

    @cached_property
    def _terminal_count(self) -> Ints:
        grid = self.grid
        ends = grid.branches.from_bus[~self._is_switch], grid.branches.to_bus[~self._is_switch]
        return np.bincount(
            np.concatenate([*ends, grid.units.bus, grid.loads.bus]), minlength=self.is_busbar.size
        )
