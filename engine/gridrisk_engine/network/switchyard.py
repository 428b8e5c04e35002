"""The ways in which its switchgear can split an electrical bus, each with its switching in a safe order.

The bus's nodes form *sections*, between which it can be parted: by a coupler, by another breaker that is not
a feeder's own, or by a disconnector between two busbars. A split parts the sections into two sides that each
hold together. Before that, a few feeders may be transferred to a busbar on the other side.

1. If the other busbar is empty and dead, its coupler is closed.
2. Each transferred feeder's second disconnector is closed, and then its first is opened.
3. The disconnectors between the two sides are opened, while a breaker still joins them.
4. Those breakers are opened.

So a disconnector moves only while a closed path lies beside it, and never makes or breaks a current.
"""

from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from functools import cached_property
from itertools import combinations, islice
from typing import NamedTuple

import numpy as np

from gridrisk_engine.arrays import Bools
from gridrisk_engine.network.elements import Element, Grid
from gridrisk_engine.network.switchgear import Contact, Operation, Switchgear

_MOST_SPLITS = 1000
_MOST_SIDES_TRIED = 500
_MOST_TRANSFERS = 4
# A busbar with one feeder would only switch that feeder off.
_LEAST_FEEDERS_ON_A_SIDE = 2


class SplitSwitching(NamedTuple):
    """How the switchgear carries out one split."""

    nodes: tuple[int, ...]
    """The nodes of the detailed grid that go to the second bus."""
    operations: tuple[Operation, ...]


class _Transfer(NamedTuple):
    """A feeder's bay, with its disconnectors to the busbar that it is on and to the one that it goes to."""

    nodes: tuple[int, ...]
    feeders: int
    leaving: Contact
    arriving: Contact


class _Parting(NamedTuple):
    """One side of the bus, and the switching before and after the transfers that parts it from the rest."""

    nodes: frozenset[int]
    before: tuple[Operation, ...]
    after: tuple[Operation, ...]


class Switchyard:
    """One electrical bus of a grid. A set of its `feeders` is an integer, with a bit for each."""

    def __init__(self, grid: Grid, switchgear: Switchgear, bus: int, is_closed: Bools) -> None:
        """`is_closed` tells which of the electrical grid's branches are in service."""
        assert grid.nodes
        self._switchgear = switchgear
        self._bus_of_node = grid.nodes.bus_of_node
        self._nodes = set(np.flatnonzero(self._bus_of_node == bus).tolist())
        self._busbars = {node for node in self._nodes if switchgear.is_busbar[node]}
        if self._busbars:
            # This leaves out the bay of a line that has tripped.
            self._nodes = set(switchgear.reached(min(self._busbars), self._is_within))
            self._busbars &= self._nodes
        self.feeders: list[Element] = []
        """The branches, units and loads that are in service there."""
        self._feeders_at: dict[int, int] = defaultdict(int)
        self._add_feeders(grid, bus, is_closed)
        self._ways: dict[int, tuple[_Parting, tuple[_Transfer, ...]]] = {}
        if self._busbars and len(self.feeders) >= 2 * _LEAST_FEEDERS_ON_A_SIDE:
            self._find_ways()
        self.splits = list(self._ways)
        """By split, the feeders that go to the second bus. Those with the least switching come first."""

    @cached_property
    def is_moved(self) -> Bools:
        """`splits` as a mask of shape (splits, feeders)."""
        size = len(self.feeders)
        packed = b"".join(split.to_bytes(size // 8 + 1, "little") for split in self.splits)
        bytes_by_split = np.frombuffer(packed, np.uint8).reshape(-1, size // 8 + 1)
        return np.unpackbits(bytes_by_split, axis=1, count=size, bitorder="little").astype(bool)

    def split_with(self, moved: Collection[Element]) -> int | None:
        """Return the one of `splits` that has these feeders on one side, or None if there is none."""
        one = sum(1 << bit for bit, each in enumerate(self.feeders) if each in moved)
        return next(filter(self._ways.__contains__, (one, self._all_but(one))), None)

    def moved(self, split: int) -> tuple[Element, ...]:
        """Return a set of feeders as elements."""
        return tuple(each for bit, each in enumerate(self.feeders) if split >> bit & 1)

    def switching(self, split: int) -> SplitSwitching:
        """Return how one of `splits` is carried out."""
        parting, transfers = self._ways[split]
        nodes = set(parting.nodes)
        operations = list(parting.before)
        for each in transfers:
            nodes.symmetric_difference_update(each.nodes)
            operations += [Operation(each.arriving.switch, True), Operation(each.leaving.switch, False)]
        return SplitSwitching(tuple(sorted(nodes)), (*operations, *parting.after))

    def _add_feeders(self, grid: Grid, bus: int, is_closed: Bools) -> None:
        assert grid.nodes
        detailed = grid.nodes.detailed
        at_nodes = []
        for end, node in (
            (grid.branches.from_bus, detailed.branches.from_bus),
            (grid.branches.to_bus, detailed.branches.to_bus),
        ):
            rows = [row for row in np.flatnonzero(end == bus).tolist() if is_closed[row]]
            at_nodes += [(Element("branch", row), node[grid.nodes.branch_rows[row]]) for row in rows]
        units = np.flatnonzero((grid.units.bus == bus) & grid.units.in_service).tolist()
        at_nodes += [(Element("gen", row), detailed.units.bus[row]) for row in units]
        loads = np.flatnonzero(grid.loads.bus == bus).tolist()
        at_nodes += [(Element("load", row), detailed.loads.bus[row]) for row in loads]
        for element, node in sorted(at_nodes):
            self._feeders_at[int(node)] |= 1 << len(self.feeders)
            self.feeders.append(element)

    def _feeders_of(self, nodes: Collection[int]) -> int:
        return sum(self._feeders_at.get(node, 0) for node in nodes)

    def _find_ways(self) -> None:
        partings = sorted([*self._partings(), *self._spare_busbars()], key=lambda each: len(each.after))
        bays = list(self._bays())
        crossing = [_crossing(bays, parting, self._busbars) for parting in partings]
        staying = [self._feeders_of(parting.nodes) for parting in partings]
        most = len(self.feeders) - _LEAST_FEEDERS_ON_A_SIDE
        for count in range(_MOST_TRANSFERS + 1):
            for parting, possible, start in zip(partings, crossing, staying, strict=True):
                for transfers in combinations(possible, count):
                    split = start
                    for each in transfers:
                        split ^= each.feeders
                    is_new = split not in self._ways and self._all_but(split) not in self._ways
                    if is_new and _LEAST_FEEDERS_ON_A_SIDE <= split.bit_count() <= most:
                        self._ways[split] = parting, transfers
                        if len(self._ways) == _MOST_SPLITS:
                            return

    def _all_but(self, feeders: int) -> int:
        return feeders ^ ((1 << len(self.feeders)) - 1)

    def _is_within(self, contact: Contact) -> bool:
        return contact.far_node in self._nodes

    def _partings(self) -> Iterator[_Parting]:
        """Yield each side that holds together, leaves a rest that does, and lacks the first busbar."""
        gear = self._switchgear
        sections, links = self._sections()
        neighbours = {name: {other for _, other in links[name]} for name in sections}
        first = next(name for name, nodes in sections.items() if min(self._busbars) in nodes)
        for side in islice(_connected_sets(neighbours, first), _MOST_SIDES_TRIED):
            cut = sorted(switch for name in side for switch, other in links[name] if other not in side)
            if gear.is_breaker[cut].any() and _holds_together(neighbours, set(sections) - side):
                cut.sort(key=lambda switch: bool(gear.is_breaker[switch]))
                nodes = frozenset(node for name in side for node in sections[name])
                yield _Parting(nodes, (), tuple(Operation(switch, False) for switch in cut))

    def _sections(self) -> tuple[dict[int, set[int]], dict[int, list[tuple[int, int]]]]:
        """Return the nodes of each section, and its switches with the sections that they lead to."""
        gear = self._switchgear
        parting = {
            (node, each)
            for node in self._nodes
            for each in gear.contacts(node)
            if self._is_within(each)
            and gear.is_closed[each.switch]
            and gear.is_operable[each.switch]
            and (gear.is_breaker[each.switch] or {node, each.far_node} <= self._busbars)
        }
        switches = {each.switch for _, each in parting}
        section: dict[int, int] = {}
        for node in sorted(self._nodes):
            if node not in section:
                joined = gear.reached(
                    node, lambda each: self._is_within(each) and each.switch not in switches
                )
                section |= dict.fromkeys(joined, node)
        sections = defaultdict(set)
        for node, name in section.items():
            sections[name].add(node)
        links = defaultdict(list)
        for node, each in sorted(parting):
            if section[node] != section[each.far_node]:
                links[section[node]].append((each.switch, section[each.far_node]))

        # What lies behind a feeder's own breaker belongs to the section that it hangs on.
        waiting = list(sections)
        while waiting:
            name = waiting.pop()
            if len(links[name]) == 1 and self._is_one_bay(sections[name]):
                ((switch, parent),) = links.pop(name)
                sections[parent] |= sections.pop(name)
                links[parent].remove((switch, name))
                waiting.append(parent)
        return dict(sections), links

    def _is_one_bay(self, nodes: set[int]) -> bool:
        """Say whether these nodes lack a busbar, and could not be a side, as the end of an open ring can."""
        feeders = self.moved(self._feeders_of(nodes))
        may_be_side = len(feeders) >= _LEAST_FEEDERS_ON_A_SIDE and feeders[0].kind == "branch"
        return nodes.isdisjoint(self._busbars) and not may_be_side

    def _spare_busbars(self) -> Iterator[_Parting]:
        """Yield each dead busbar without a feeder that an open coupler leads to."""
        gear = self._switchgear
        for node in sorted(self._nodes):
            for switch, far_node in gear.contacts(node):
                if gear.is_breaker[switch] and gear.is_operable[switch] and self._bus_of_node[far_node] < 0:
                    spare = frozenset(gear.reached(far_node, lambda _: True))
                    if gear.is_busbar[list(spare)].any() and gear.may_be_energised[list(spare)].all():
                        yield _Parting(spare, (Operation(switch, True),), (Operation(switch, False),))

    def _bays(self) -> Iterator[list[_Transfer]]:
        """Yield the possible transfers of each feeder that hangs on one busbar by one disconnector."""
        gear = self._switchgear
        is_disconnector = gear.is_operable & ~gear.is_breaker
        for busbar in sorted(self._busbars):
            for switch, node in gear.contacts(busbar):
                if not (is_disconnector[switch] and gear.is_closed[switch] and node in self._nodes):
                    continue
                arriving = [
                    each
                    for each in gear.contacts(node)
                    if is_disconnector[each.switch] and not gear.is_closed[each.switch]
                    if gear.is_busbar[each.far_node]
                ]
                bay = self._behind(node, switch) if arriving else ()
                if feeders := self._feeders_of(bay):
                    yield [_Transfer(bay, feeders, Contact(switch, busbar), each) for each in arriving]

    def _behind(self, node: int, switch: int) -> tuple[int, ...]:
        """Return the nodes behind a switch, or none if they lead to a busbar."""
        bay = []
        for each in self._switchgear.reached(node, lambda it: self._is_within(it) and it.switch != switch):
            if each in self._busbars:
                return ()
            bay.append(each)
        return tuple(bay)


def _crossing(bays: Sequence[list[_Transfer]], parting: _Parting, busbars: set[int]) -> list[_Transfer]:
    """Return one transfer for each feeder that can go to the other side."""

    def crosses(transfer: _Transfer) -> bool:
        busbar = transfer.arriving.far_node
        nodes = {*transfer.nodes, transfer.leaving.far_node}
        if nodes <= parting.nodes:
            return busbar in busbars and busbar not in parting.nodes
        return nodes.isdisjoint(parting.nodes) and busbar in parting.nodes

    return [transfer for bay in bays for transfer in islice(filter(crosses, bay), 1)]


def _connected_sets(neighbours: dict[int, set[int]], left_out: int) -> Iterator[frozenset[int]]:
    """Yield the sets of sections that hold together, the smallest first."""
    found = {frozenset([name]) for name in neighbours if name != left_out}
    while found:
        yield from sorted(found, key=sorted)
        found = {
            side | {other}
            for side in found
            for name in side
            for other in neighbours[name] - side
            if other != left_out
        }


def _holds_together(neighbours: dict[int, set[int]], side: set[int]) -> bool:
    waiting = [side.pop()]
    while waiting:
        reached = neighbours[waiting.pop()] & side
        side -= reached
        waiting += reached
    return not side
