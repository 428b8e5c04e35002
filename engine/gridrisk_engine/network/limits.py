"""What binds a control room beside the ratings: limits that last some minutes, interfaces and schemes."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from gridrisk_engine.arrays import Floats, Ints
from gridrisk_engine.network.parameters import Element

LONGEST_LIMIT_MIN = 1440.0
"""A limit that lasts longer counts as lasting a day."""
MOST_LIMITS = 12
"""So many limits may be stated for one branch."""

SchemeActionKind = Literal["open", "trip", "run back", "shed"]


@dataclass(frozen=True)
class TimedLimits:
    """Limits above the permanent ones, whose durations are stated. Each array has an entry for each limit.

    A limit is a multiple of its branch's rating, so a new rating moves it too. It may be infinite.
    """

    branches: Ints
    loading: Floats
    minutes: Floats

    @classmethod
    def of(cls, limits: list[tuple[int, float, float]]) -> "TimedLimits | None":
        """Return these limits, each a branch, a loading and minutes, or None if there is none."""
        branches, loading, minutes = np.array(limits, float).reshape(-1, 3).T.copy()
        return cls(branches.astype(np.int64), loading, minutes) if limits else None

    def in_rows(self, new_row: Ints) -> "TimedLimits":
        """Return them for a grid in which each branch has a new row, or -1 if it is gone."""
        is_kept = new_row[self.branches] >= 0
        return TimedLimits(new_row[self.branches[is_kept]], self.loading[is_kept], self.minutes[is_kept])

    def for_rating(self, old_mw: Floats, new_mw: Floats) -> "TimedLimits":
        """Return the same limits in MW, as multiples of another rating."""
        return replace(self, loading=self.loading * old_mw[self.branches] / new_mw[self.branches])


@dataclass(frozen=True)
class Interface:
    """A weighted sum of the MW that enter some branches at their from ends, with limits of its own."""

    name: str
    branches: tuple[int, ...]
    weights: tuple[float, ...]
    min_mw: float = -np.inf
    max_mw: float = np.inf
    timed_limits: tuple[tuple[float, float], ...] = ()
    """Pairs of a loading and the minutes for which it holds."""
    is_from_table: bool = False


def with_file_interfaces(old: tuple[Interface, ...], of_file: tuple[Interface, ...]) -> tuple[Interface, ...]:
    """Return the interfaces as a newer file has them. Each keeps its row, and what a table has given it."""
    by_name = {each.name: each for each in old}
    for new in of_file:
        known = by_name.setdefault(new.name, new)
        if not known.is_from_table:
            by_name[new.name] = replace(new, timed_limits=known.timed_limits)
    return tuple(by_name.values())


class Interfaces:
    """The interfaces of a grid as a table, with the columns that other kinds of element have."""

    def __init__(self, interfaces: tuple[Interface, ...]) -> None:
        self.ids = tuple(each.name for each in interfaces)
        self.names = tuple(f"interface:{name}" for name in self.ids)


@dataclass(frozen=True)
class SchemeAction:
    """What a protection scheme does to some elements.

    A run-back or a shedding takes their total power P to min(`kept_share` · P − `by_mw`, `to_mw`), and no
    lower than 0. Each of them keeps its share of the total.
    """

    kind: SchemeActionKind
    elements: tuple[Element, ...]
    kept_share: float = 1.0
    by_mw: float = 0.0
    to_mw: float = np.inf


@dataclass(frozen=True)
class ProtectionScheme:
    """A scheme that acts once, `delay_s` after all its `outages` are out and its flow is too high."""

    name: str
    actions: tuple[SchemeAction, ...]
    outages: tuple[Element, ...] = ()
    watched: Element | None = None
    """The branch or the interface whose flow it watches, if any."""
    above: float = np.inf
    is_loading: bool = False
    """Whether `above` is a loading, or else in MW. A branch's MW count in either direction. An interface's
    count in the direction of their sign."""
    delay_s: float = 0.0

    @property
    def elements(self) -> tuple[Element, ...]:
        """All that it watches or acts on."""
        acted_on = (element for action in self.actions for element in action.elements)
        return *self.outages, *([self.watched] if self.watched else []), *acted_on

    def in_rows(self, new: dict[Element, Element]) -> "ProtectionScheme":
        """Return it for a grid in which each of its `elements` has become another."""
        return replace(
            self,
            outages=tuple(new[each] for each in self.outages),
            watched=self.watched and new[self.watched],
            actions=tuple(
                replace(action, elements=tuple(new[each] for each in action.elements))
                for action in self.actions
            ),
        )
