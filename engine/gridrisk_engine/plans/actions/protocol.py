"""What every kind of control action can do."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple, Protocol, Self

from gridrisk_engine.arrays import Floats
from gridrisk_engine.network.elements import Grid
from gridrisk_engine.plans.requests import ActionRequest
from gridrisk_engine.plans.screening import FlowScreen
from gridrisk_engine.plans.situation import Situation
from gridrisk_engine.results.plans import PlanAction
from gridrisk_engine.settings import ActionKind


@dataclass
class PlanChanges:
    """What the actions of a plan add up to. Each action records its own part here."""

    grid: Grid
    """The grid with branches closed, buses split and equipment set. Its rows stay where they were."""
    opened: list[int] = field(default_factory=list)
    operated: list[int] = field(default_factory=list)
    """The branches that are opened, closed or set."""
    rearranged: list[int] = field(default_factory=list)
    """The buses that are split, or whose ring of breakers is opened. Each may be so changed only once."""
    energised: list[int] = field(default_factory=list)
    """The nodes of the spare busbars that splits take into use. Each can serve only one."""
    link_power_mw: dict[int, float] = field(default_factory=dict)
    """By entry, the new powers at the ends of DC links."""
    tripped: list[int] = field(default_factory=list)
    """The units that are shut down."""
    set_points: dict[str, float] = field(default_factory=dict)
    """By element, the new outputs and demands."""


class FlowChanges(NamedTuple):
    """Some candidate actions, each of which changes the flows by amount · direction."""

    actions: Sequence["ControlAction"]
    direction: Floats
    """Shape (actions, branches): distribution factors, such as LODFs."""
    amount: Floats
    """Shape (actions, 2): at the present powers, and at those after the least re-dispatch."""


class ControlAction(Protocol):
    """One thing that an operator can do. Instances are immutable, and compare by value."""

    kind: ClassVar[ActionKind]
    is_switching: ClassVar[bool]
    """Whether the search for switching combines it. Any other is solved for anew in each state."""

    @property
    def equipment(self) -> Hashable:
        """What it operates. A plan has at most one action on each piece of equipment."""

    @classmethod
    def parse(cls, request: ActionRequest, situation: Situation) -> Self:
        """Return the action that a user asks for, or raise `InputError` if it cannot be carried out."""

    @classmethod
    def screen(cls, screen: FlowScreen) -> Iterator[FlowChanges]:
        """Yield the allowed actions of this kind that may relieve the screen's branches.

        The likeliest come first, since time may run out. Each block takes one factorisation at most.
        """

    def is_allowed(self, situation: Situation) -> bool:
        """Say whether advice may suggest it. A user's own plan is assessed whether or not it may."""

    def apply(self, changes: PlanChanges, situation: Situation) -> None:
        """Record what this action changes."""

    def result(self, situation: Situation) -> PlanAction:
        """Return the action as advice prints it."""

    def instruction(self, situation: Situation) -> str:
        """Return the action as an order that can be read out, in lower case and without a full stop."""
