"""What an assessment and an advice hold. These are public; docs/results.md describes every field."""

import json
from dataclasses import asdict, dataclass
from typing import Any


@dataclass(frozen=True, kw_only=True)
class _Result:
    def to_dict(self) -> dict[str, Any]:
        """The object that `--json` prints."""
        plain: dict[str, Any] = json.loads(json.dumps(asdict(self), allow_nan=False))
        return plain


@dataclass(frozen=True, kw_only=True)
class Loss:
    loss_mw: float
    cost: float


@dataclass(frozen=True, kw_only=True)
class Bounds:
    lower: float
    estimate: float
    ci95: tuple[float, float]
    upper: float


@dataclass(frozen=True, kw_only=True)
class Risk:
    loss_mw: Bounds
    cost: Bounds


@dataclass(frozen=True, kw_only=True)
class PathEvent:
    at_min: float
    element: str
    label: str


@dataclass(frozen=True, kw_only=True)
class CascadePath:
    events: tuple[PathEvent, ...]
    until_min: float
    probability: float
    loss_mw: float


@dataclass(frozen=True, kw_only=True)
class Assessment(_Result):
    initial_outages: tuple[str, ...]
    immediate: Loss
    risk: Risk
    coverage: float
    converged: bool
    exact: bool
    transitions: int
    elapsed_s: float
    input_imbalance_mw: float
    paths: tuple[CascadePath, ...]
    warnings: tuple[str, ...]


@dataclass(frozen=True, kw_only=True)
class Action:
    element: str
    label: str
    from_mw: float
    to_mw: float


@dataclass(frozen=True, kw_only=True)
class Outcome:
    immediate_mw: float
    risk_mw: float
    risk_mw_ci95: tuple[float, float]
    total_cost: float
    total_cost_ci95: tuple[float, float]
    control_cost: float


@dataclass(frozen=True, kw_only=True)
class Suggestion(Outcome):
    actions: tuple[Action, ...]


@dataclass(frozen=True, kw_only=True)
class Round(Outcome):
    accepted: bool


@dataclass(frozen=True, kw_only=True)
class Advice(_Result):
    initial_outages: tuple[str, ...]
    summary: str
    baseline: Outcome
    suggested: Suggestion
    rounds: tuple[Round, ...]
    converged: bool
    elapsed_s: float
    warnings: tuple[str, ...]


@dataclass(frozen=True, kw_only=True)
class Check(_Result):
    buses: int
    branches: int
    generators: int
    islands: int
    load_mw: float
    input_imbalance_mw: float
    flows_mw: tuple[float, ...]
    warnings: tuple[str, ...]
