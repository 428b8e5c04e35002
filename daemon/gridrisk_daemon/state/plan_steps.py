"""The steps of a plan, against what the feed has reported."""

from collections.abc import Iterable

from gridrisk_engine.results.plans import PlanAction


def plan_key(actions: Iterable[PlanAction]) -> list[str]:
    """Return what an operator would have to operate. Plans that differ only by their set-points share it."""
    return sorted(" ".join([each.kind, each.element, *getattr(each, "moved", ())]) for each in actions)
