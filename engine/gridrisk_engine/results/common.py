"""What several results have in common."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

Profile = Literal["papers", "control-room"]
FlowSource = Literal["dc", "ac", "measured", "mixed"]
"""What the flows are anchored to. `dc` means that they are not: they are plain DC flows."""
Level = Literal["normal", "warning", "alarm"]
LimitSource = Literal["stated", "ratings", "default"]
"""Whether a file or a table states the durations of limits, or the `limits` settings give them: for ratings
B and C, or for the default short-term limit."""
RateOrigin = Literal["illustrative", "calibrated", "user-set"]
"""Whether a rate is gridrisk's default, was fitted by `calibrate`, or was set by hand."""


@dataclass(frozen=True, kw_only=True)
class RateSource:
    """Where a result's failure rates come from. A rate that the result does not depend on has None."""

    background: RateOrigin | None
    at_limit: RateOrigin | None


@dataclass(frozen=True, kw_only=True)
class Result:
    """A whole result, which can be serialised."""

    def to_dict(self) -> dict[str, Any]:
        """Return the object that `--json` prints."""
        plain: dict[str, Any] = json.loads(json.dumps(self, default=vars, allow_nan=False))
        return plain


@dataclass(frozen=True, kw_only=True)
class Named:
    """An element's name, such as `branch:22`, and its label for a person."""

    element: str
    label: str


def full_name(element: str, label: str) -> str:
    """Return what every text calls an element, such as "215-216 (branch:65)". Labels alone may be alike.

    The label of a common-mode outage or of a listed contingency holds the full names of its members already.
    """
    is_whole = label == element or element.startswith("common-mode:") or label.startswith(f"{element}: ")
    return label if is_whole else f"{label} ({element})"


def enumerated(texts: Sequence[str]) -> str:
    """Return one or more texts as a sentence lists them: "a, b and c"."""
    return " and ".join(filter(None, [", ".join(texts[:-1]), texts[-1]]))


@dataclass(frozen=True, kw_only=True)
class TimedLimit:
    """A loading above the permanent limit, and for how long it may be carried."""

    loading: float
    minutes: float
    left_min: float | None = None
    """What the daemon has counted that down to, once the flow has passed the limit below."""


@dataclass(frozen=True, kw_only=True)
class Overload(Named):
    """A branch above its limit: its active flow from its from bus, and its apparent flow over its rating.

    It may also be an interface, with its flow and that over its limit.
    """

    flow_mw: float
    loading: float
    allowed_min: float | None = None
    """How long it may carry that. It is None for an accepted overload."""
    accepted: bool = False
    short_term_loading: float = 1.0
    """Above this it is an alarm."""
    limits: tuple[TimedLimit, ...] = ()
    """The lowest first."""
    limits_from: LimitSource = "default"


@dataclass(frozen=True, kw_only=True)
class Interval:
    """An estimate with its 95% confidence interval."""

    estimate: float
    ci95: tuple[float, float]
