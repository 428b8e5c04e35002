"""The risk under any choice of maintenance, from one set of samples (Liu et al. 2018, eq. 11 to 14 and 19).

Maintenance changes how likely a cascade is, but not what it loses. So N samples that were drawn without
maintenance give the risk with it as

    R = (1 / N) Σ loss · w,    w = P(cascade | maintenance) / P(cascade | none).

In continuous time and in the AC model, w is a product over the maintained elements. In the papers' model
only the first element to fail in an interval does so, with probability λᵢτ · g(Λτ), where Λ is the sum of all
rates and g(x) = (1 − exp(−x)) / x. These are competing risks: g ties the elements together, so its ratio is
computed for each whole selection, from the Λτ of each interval that had a failure.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gridrisk_engine.arrays import Floats, Ints
from gridrisk_engine.cascade.event_log import loss_mw
from gridrisk_engine.studies.jobs import Chunk, concatenated
from gridrisk_engine.studies.sampling import SampledCascade, SamplingJob

# This stands for log(0). Minus infinity would give NaN when it is multiplied by a selection's zeros.
_LOG_OF_ZERO = -700.0
_LEAST_HAZARD = 1e-300
_LEAST_LOSS_MW = 1e-6
_MAX_CELLS_PER_BLOCK = 2**22


class _FailureInterval(NamedTuple):
    """An interval of the DC model in which an element failed. A hazard is a rate times the interval, λτ."""

    total_hazard: float
    hazard_reductions: Floats
    """What maintaining each candidate takes off the total."""


@dataclass(frozen=True)
class MaintenanceJob(SamplingJob):
    """The job that samples cascades, and records how each candidate's maintenance alters their likelihood."""

    stored_name = "Weighing"

    candidates: Ints
    """The events of the elements that may be maintained."""
    factors: Floats
    """What maintenance leaves of the background rate and of the rate from stress: (2, candidates)."""
    threshold_mw: float
    """Only losses of this or more count."""

    def run_chunk(self, number: int) -> Chunk:
        """Return the samples that reach the threshold. The others add nothing, whatever their weight.

        loss_mw  (samples,)                        the total loss
        logs     (samples, candidates)             each candidate's own term of log w
        totals   (failure intervals,)              Λτ without maintenance
        cuts     (failure intervals, candidates)   what each candidate's maintenance takes off Λτ
        owners   (failure intervals,)              the row of the sample that the interval belongs to
        """
        losses_mw: list[float] = []
        log_ratios: list[Floats] = []
        failure_intervals: list[_FailureInterval] = []
        sample_rows: list[int] = []
        first = number * self.samples_per_chunk
        for sample in self.samples(range(first, first + self.samples_per_chunk)):
            lost_mw = loss_mw(sample.event_log)
            if lost_mw < max(self.threshold_mw, _LEAST_LOSS_MW):
                continue
            log_ratio, intervals = self._likelihood_ratios(sample)
            sample_rows += [len(losses_mw)] * len(intervals)
            failure_intervals += intervals
            losses_mw.append(lost_mw)
            log_ratios.append(log_ratio)
        by_candidate = (-1, self.candidates.size)
        return {
            "logs": np.reshape(log_ratios, by_candidate),
            "cuts": np.reshape([interval.hazard_reductions for interval in failure_intervals], by_candidate),
            "loss_mw": np.array(losses_mw),
            "owners": np.array(sample_rows, np.int64),
            "totals": np.array([interval.total_hazard for interval in failure_intervals]),
        }

    def _likelihood_ratios(self, sample: SampledCascade) -> tuple[Floats, list[_FailureInterval]]:
        """Return each candidate's log of eq. 7 with maintenance over that without, and the DC failures."""
        interval_h = self.model.interval_h
        background_factor, stress_factor = self.factors
        failure_ratio = np.where(np.isin(self.candidates, sample.random_initial), background_factor, 1.0)
        log_survival_ratio = np.zeros(self.candidates.size)
        failure_intervals = []
        for rates_per_hour, failed, share in sample.intervals:
            hazard_by_cause = rates_per_hour[:, self.candidates] * interval_h
            hazard = hazard_by_cause.sum(axis=0)
            maintained = background_factor * hazard_by_cause[0] + stress_factor * hazard_by_cause[1:].sum(
                axis=0
            )
            if not failed:
                log_survival_ratio += (hazard - maintained) * share
                continue
            has_failed = np.isin(self.candidates, failed)
            if self.cascade_model == "dc":
                failure_ratio[has_failed] *= maintained[has_failed] / hazard[has_failed]
                if self.model.is_continuous:
                    log_survival_ratio += (hazard - maintained) * share
                else:
                    total_hazard = float(rates_per_hour.sum()) * interval_h
                    failure_intervals.append(_FailureInterval(total_hazard, hazard - maintained))
            else:
                failure_ratio[has_failed] *= np.expm1(-maintained[has_failed]) / np.expm1(-hazard[has_failed])
                log_survival_ratio += np.where(has_failed, 0.0, hazard - maintained)
        log_failure_ratio = np.full(self.candidates.size, _LOG_OF_ZERO)
        np.log(failure_ratio, out=log_failure_ratio, where=failure_ratio > 0)
        return log_survival_ratio + log_failure_ratio, failure_intervals


class ReweightedSamples:
    """The samples of a `MaintenanceJob`, which give the risk under any selection of its candidates.

    `count` is the number of samples drawn, and `loss_mw` holds only those that reached the threshold. An
    array of selections has the shape (selections, elements), and holds indices into the candidates.
    """

    def __init__(self, chunks: Sequence[Chunk], count: int) -> None:
        self.count = count
        self.loss_mw: Floats = concatenated(chunks, "loss_mw")
        self._log_ratios = concatenated(chunks, "logs")
        self._total_hazards = concatenated(chunks, "totals")
        self._hazard_reductions = concatenated(chunks, "cuts")
        first_rows = np.cumsum([0] + [chunk["loss_mw"].size for chunk in chunks[:-1]])
        sample_rows = np.concatenate(
            [chunk["owners"] + first_row for chunk, first_row in zip(chunks, first_rows, strict=True)]
        )
        self._rows_with_failures, self._first_intervals = np.unique(sample_rows, return_index=True)

    def weighted_losses_mw(self, selections: Ints) -> Floats:
        """Return loss · w, with the shape (samples kept, selections)."""
        used, rows = np.unique(selections, return_inverse=True)
        is_maintained = np.zeros((used.size, len(selections)))
        is_maintained[rows.reshape(selections.shape), np.arange(len(selections))[:, None]] = 1.0
        log_weight = self._log_ratios[:, used] @ is_maintained
        if self._total_hazards.size:
            before = self._total_hazards[:, None]
            after = np.maximum(before - self._hazard_reductions[:, used] @ is_maintained, _LEAST_HAZARD)
            ratio_by_interval = (np.expm1(-after) / after) / (np.expm1(-before) / before)
            ratio_by_sample = np.multiply.reduceat(ratio_by_interval, self._first_intervals)
            log_weight[self._rows_with_failures] += np.log(ratio_by_sample)
        weighted_mw: Floats = self.loss_mw[:, None] * np.exp(log_weight)
        return weighted_mw

    def risks_mw(self, selections: Ints) -> Floats:
        """Return the risk under each selection. They are taken in blocks, to bound the memory."""
        cells = len(selections) * (self.loss_mw.size + self._total_hazards.size)
        blocks = np.array_split(selections, min(1 + cells // _MAX_CELLS_PER_BLOCK, len(selections)))
        totals_mw: Floats = np.concatenate([self.weighted_losses_mw(block).sum(axis=0) for block in blocks])
        return totals_mw / self.count

    def mean_and_variance(self, values_mw: Floats) -> tuple[float, float]:
        """Return the mean over all samples and that mean's variance in MW². Samples not kept count as 0."""
        mean_mw = float(values_mw.sum()) / self.count
        mean_square = float(values_mw @ values_mw) / self.count
        return mean_mw, max(mean_square - mean_mw**2, 0.0) / (self.count - 1)
