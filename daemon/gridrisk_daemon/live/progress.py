"""What a worker reports after each slice."""

from typing import Any, Literal, NamedTuple


class Update(NamedTuple):
    kind: Literal["risk", "advice"]
    data: dict[str, Any]
    final: bool


class Progress(NamedTuple):
    update: Update | None
    transitions: int
    prepared: int
    """Next outages for which advice was worked out."""
    finished: bool
    notes: list[str]
    """Failures of the tree's checkpoint or of the strategy store, which do not stop the work."""
