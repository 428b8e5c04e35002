"""Targets that have been assessed, and the user's preference among them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gridrisk_engine.arrays import Floats
from gridrisk_engine.search.graph.evaluation import MONEY, MW
from gridrisk_engine.search.sampling.estimate import Estimate
from gridrisk_engine.settings import AdviceSettings

_ROUNDING_SHARE = 1e-9


class Saving(NamedTuple):
    """What one control saves over another, with its 95% interval."""

    low: float
    estimate: float
    high: float


class Trial(NamedTuple):
    """A target, the cost of moving to it, and its assessment."""

    target_mw: Floats
    control_cost: float
    immediate: Floats
    """The root interval's loss in MW, and its cost."""
    shed_at_once_mw: float
    """What the control sheds in the root interval."""
    risk: Estimate

    @property
    def total(self) -> float:
        """The immediate cost plus the risk, in money."""
        return float(self.immediate[MONEY] + self.risk.value[MONEY])

    @property
    def exposure_mw(self) -> float:
        """The risk and the load shed at once together, so that shedding cannot pass for safety."""
        return self.shed_at_once_mw + float(self.risk.value[MW])

    def saving(self, other: "Trial", measure: int = MONEY) -> Saving:
        """Return how much lower its total cost, or its exposure in MW, is than the other's."""
        saving = other.total - self.total if measure == MONEY else other.exposure_mw - self.exposure_mw
        down = np.hypot(self.risk.high - self.risk.value, other.risk.value - other.risk.low)[measure]
        up = np.hypot(self.risk.value - self.risk.low, other.risk.high - other.risk.value)[measure]
        return Saving(saving - float(down), saving, saving + float(up))

    def beats(self, other: "Trial") -> bool:
        """Say whether its total cost is below the other's by more than the noise."""
        return self.saving(other).low > _ROUNDING_SHARE * other.total


def over_ceiling_mw(trial: Trial, settings: AdviceSettings) -> float:
    """Return how far the top of a trial's exposure is above `advice.max_risk_mw`, or 0."""
    if settings.max_risk_mw is None:
        return 0.0
    return max(trial.shed_at_once_mw + float(trial.risk.high[MW]) - settings.max_risk_mw, 0.0)


def rank(trial: Trial, settings: AdviceSettings) -> tuple[float, float]:
    """Return a key whose least is preferred: nearest to being under the ceiling on risk, then cheapest."""
    return over_ceiling_mw(trial, settings), trial.total


def is_worthwhile(trial: Trial, baseline: Trial, settings: AdviceSettings) -> bool:
    """Say whether it beats the baseline beyond the noise: in total cost, or in risk if that is too high."""
    if over_ceiling_mw(baseline, settings):
        return trial.saving(baseline, MW).low > _ROUNDING_SHARE * baseline.exposure_mw
    return not over_ceiling_mw(trial, settings) and trial.beats(baseline)


def front(trials: Sequence[Trial]) -> list[Trial]:
    """Return the trials that no other beats in both control cost and risk, the cheapest first."""
    kept: list[Trial] = []
    for trial in sorted(trials, key=lambda trial: (trial.control_cost, trial.exposure_mw)):
        if not kept or trial.exposure_mw < kept[-1].exposure_mw:
            kept.append(trial)
    return kept
