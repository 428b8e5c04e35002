"""N-k risk from minimal malignancies (Rezaei, Hines and Eppstein 2015, eq. 7 to 13).

Each branch is out with a probability p, independently of the others. A superset of a malignancy is taken to
lose as much as the malignancy does, so the risk is R = Σ loss · Π p over the malignancies and their branches.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from gridrisk_engine.arrays import Floats, Ints, sum_by_index
from gridrisk_engine.errors import InputError
from gridrisk_engine.model.base_case import cautions
from gridrisk_engine.model.rate_source import rate_source
from gridrisk_engine.model.system import EPS, SystemModel
from gridrisk_engine.network.elements import Grid
from gridrisk_engine.settings import Outages, Settings
from gridrisk_engine.studies.cautions import for_relay_model, relay_model_cautions
from gridrisk_engine.studies.confidence import Z95, unseen_risk_mw
from gridrisk_engine.studies.jobs import UNTIL_BUDGET_ENDS, Chunk, RunChunks, chunks_needed, concatenated
from gridrisk_engine.studies.malignancies import (
    NO_BRANCH,
    RUNS_PER_CHUNK,
    RandomChemistry,
    SingleOutages,
    StateSampling,
    blackouts_as_chunk,
)
from gridrisk_engine.studies.pair_screening import PairScreening
from gridrisk_engine.studies.results import (
    BlackoutSizeClass,
    BranchSensitivity,
    ContingencyOrder,
    InsecureOutage,
    Malignancy,
    NkResult,
)
from gridrisk_engine.studies.set_size import estimated_count

NkMethod = Literal["random-chemistry", "exhaustive", "monte-carlo"]

MAX_EXHAUSTIVE_BRANCHES = 10_000
# The classes of blackout size begin at these shares of the load.
_SIZE_CLASS_SHARES = np.array([0.05, 0.1, 0.2, 0.4, 0.6, 0.8])
# A result has converged when what is still uncertain is no more than this share of the risk.
_TOLERANCE = 0.05


@dataclass(frozen=True)
class MalignancyTable:
    """The distinct malignancies that a search found. A `probability` has one entry for each branch."""

    sets: Ints
    """Each row holds the branches of one malignancy, and is filled up with `NO_BRANCH`."""
    loss_mw: Floats
    weight: Floats
    """How many malignancies each one stands for: the estimated number of its order over the number found."""

    @property
    def order(self) -> Ints:
        """The number of outages in each set."""
        order: Ints = (self.sets != NO_BRANCH).sum(axis=1)
        return order

    def joint_probabilities(self, probability: Floats) -> Floats:
        """Return Π p over the branches of each set."""
        # `NO_BRANCH` indexes the 1 that is appended.
        product: Floats = np.append(probability, 1.0)[self.sets].prod(axis=1)
        return product

    def risks_mw(self, probability: Floats) -> Floats:
        """Return weight · loss · Π p for each set, which includes the risk of its supersets (eq. 7)."""
        return self.weight * self.loss_mw * self.joint_probabilities(probability)

    def slopes_mw(self, probability: Floats) -> Floats:
        """Return ∂R / ∂p for each branch: the risk of the sets that hold it, with its own p left out."""
        # The extra last entry collects the terms of `NO_BRANCH`.
        slopes_mw = np.zeros(probability.size + 1)
        for column in range(self.sets.shape[1]):
            others = replace(self, sets=np.delete(self.sets, column, axis=1))
            branch = self.sets[:, column] % slopes_mw.size
            slopes_mw += sum_by_index(branch, others.risks_mw(probability), slopes_mw.size)
        return slopes_mw[:-1]


@dataclass(frozen=True)
class _SingleOutageLosses:
    """The outcome of each single outage. The arrays run over `job.candidates`."""

    job: SingleOutages
    loading: Floats
    loss_mw: Floats

    def insecure(self) -> tuple[InsecureOutage, ...]:
        is_insecure = (self.loading > 1) | (self.loss_mw >= self.job.threshold_mw)
        return tuple(
            InsecureOutage(
                **self.job.model.describe_event(int(self.job.candidates[row])),
                loading=float(self.loading[row]),
                loss_mw=float(self.loss_mw[row]),
            )
            for row in np.flatnonzero(is_insecure)
        )

    def result(self, model: SystemModel, later_chunks: Sequence[Chunk], **own: Any) -> NkResult:
        """Return a result of these fields, and of those that every method has alike."""
        warnings = cautions(model)
        if insecure := self.insecure():
            harm = "single outages overload a branch or black it out"
            warnings.append(f"the grid is not N-1 secure: {len(insecure)} {harm}")
        return NkResult(
            threshold_mw=self.job.threshold_mw,
            n1_secure=not insecure,
            insecure=insecure,
            simulator_calls=self.loss_mw.size + sum(int(chunk["calls"]) for chunk in later_chunks),
            warnings=tuple(warnings),
            **own,
        )


def unavailabilities(model: SystemModel) -> Floats:
    """Return the probability that each branch is out: its failure rate times the length of an outage."""
    per_hour = model.background_per_hour[: model.branch_count]
    probability: Floats = np.minimum(per_hour * model.settings.nk.outage_hours, 1.0)
    return probability


def nk_risk(
    model: SystemModel, method: NkMethod, runs: int | None, with_new_rates: Grid | None, run: RunChunks
) -> NkResult:
    """Return the risk of large blackouts from simultaneous branch outages.

    `runs` counts the runs of Random Chemistry or the chunks of Monte Carlo. Without it, the runner's budget
    ends the search. `with_new_rates` is the same grid with other failure rates, whose risk is given as well.
    """
    left_out = relay_model_cautions(model.grid, model.settings)
    as_configured = model
    if left_out:
        grid = replace(model.grid, common_mode_outages=())
        model = SystemModel(grid, for_relay_model(model.settings), model.network)
    if method == "exhaustive" and model.branch_count > MAX_EXHAUSTIVE_BRANCHES:
        raise InputError(f"an exhaustive search has a limit of {MAX_EXHAUSTIVE_BRANCHES:,} branches")
    n1 = _analyse_single_outages(model, run)
    if as_configured.anchored:
        # Plain DC flows would call a grid N-1 secure whose reactive power overloads a branch.
        n1 = replace(n1, loading=np.maximum(n1.loading, _highest_loadings(as_configured, n1.job.candidates)))
    if method == "monte-carlo":
        result = _risk_by_sampling(model, n1, runs, run)
    else:
        result = _risk_by_malignancies(model, n1, method, runs, with_new_rates, run)
    return replace(
        result,
        profile=model.settings.profile,
        rate_source=rate_source(model.grid, model.settings, uses_loading=False),
        warnings=(*left_out, *result.warnings),
    )


def _risk_by_malignancies(
    model: SystemModel,
    n1: _SingleOutageLosses,
    method: NkMethod,
    runs: int | None,
    with_new_rates: Grid | None,
    run: RunChunks,
) -> NkResult:
    is_harmful = n1.loss_mw >= n1.job.threshold_mw
    chunks = _search(n1.job, n1.job.candidates[~is_harmful], method, runs, run)
    harmful_alone = [([n1.job.candidates[row]], n1.loss_mw[row]) for row in np.flatnonzero(is_harmful)]
    probability = unavailabilities(model)
    finds = [blackouts_as_chunk(harmful_alone, 0), *chunks]
    table, orders = _tabulate(finds, probability, is_complete=method == "exhaustive")
    risks_mw = table.risks_mw(probability)
    risk_mw = float(risks_mw.sum())
    found_risk_mw = float((risks_mw / table.weight).sum())
    uncounted_mw = sum(order.risk_mw for order in orders if order.estimated is None)
    is_converged = risk_mw - found_risk_mw + uncounted_mw <= _TOLERANCE * risk_mw
    runs_made = None
    if method == "random-chemistry":
        runs_made = runs or RUNS_PER_CHUNK * len(chunks)
        # Until a multiple outage has been found repeatedly, nothing is known of what is missing.
        is_converged = is_converged and any(order.estimated for order in orders if order.k > 1)
    changed_risk_mw = None
    if with_new_rates:
        changed = SystemModel(with_new_rates, model.settings, model.network)
        changed_risk_mw = float(table.risks_mw(unavailabilities(changed)).sum())
    return n1.result(
        model,
        chunks,
        method=method,
        risk_mw=risk_mw,
        found_risk_mw=found_risk_mw,
        converged=is_converged,
        orders=orders,
        by_size=_by_size(table.loss_mw, risks_mw, n1.job),
        sensitivities=_sensitivities(model, table, probability),
        malignancies=_ranked_malignancies(model, table, probability),
        runs=runs_made,
        changed_risk_mw=changed_risk_mw,
    )


def single_outages_job(grid: Grid, settings: Settings) -> SingleOutages:
    """Return the N-1 analysis, with which every N-k study begins."""
    # Failure rates play no part in a search. They are left out of the job, so a saved one serves for any.
    parameters = {
        (kind, name): values
        for (kind, name), values in grid.parameters.items()
        if not name.startswith("rate_")
    }
    return SingleOutages(
        replace(grid, parameters=parameters, warnings=(), common_mode_outages=()),
        for_relay_model(settings).model_copy(update={"outages": Outages()}),
    )


def _analyse_single_outages(model: SystemModel, run: RunChunks) -> _SingleOutageLosses:
    job = single_outages_job(model.grid, model.settings)
    (chunk,) = run(job, range(1))
    if chunk["loss_mw"][0] >= job.threshold_mw:
        raise InputError("the grid cascades with no outage at all: give it a dispatch, with --dispatch scopf")
    return _SingleOutageLosses(job, chunk["loading"][1:], chunk["loss_mw"][1:])


def _highest_loadings(model: SystemModel, branches: Ints) -> Floats:
    """Return the highest loading after the outage of each of these branches, before any relay acts."""
    highest = np.zeros(branches.size)
    for row, branch in enumerate(branches.tolist()):
        point = model.once_balanced(model.given_point.with_branches_out([branch]))
        highest[row] = model.loading(point).max() - EPS
    return highest


def _search(
    singles: SingleOutages, harmless_alone: Ints, method: NkMethod, runs: int | None, run: RunChunks
) -> list[Chunk]:
    """Return the chunks of a search for malignancies of two outages or more."""
    if harmless_alone.size < 2:
        return []
    if method == "exhaustive":
        screening = PairScreening(singles.grid, singles.settings, harmless_alone)
        return list(run(screening, range(screening.chunk_count)))
    numbers = UNTIL_BUDGET_ENDS if runs is None else range(chunks_needed(runs, RUNS_PER_CHUNK))
    return list(run(RandomChemistry(singles.grid, singles.settings, harmless_alone, runs), numbers))


def _tabulate(
    chunks: Sequence[Chunk], probability: Floats, *, is_complete: bool
) -> tuple[MalignancyTable, tuple[ContingencyOrder, ...]]:
    """Merge repeated finds, and estimate from them how many malignancies of each order exist."""
    sets, first_find, row_of_find = np.unique(
        concatenated(chunks, "sets"), axis=0, return_index=True, return_inverse=True
    )
    table = MalignancyTable(sets, concatenated(chunks, "loss_mw")[first_find], np.ones(len(sets)))
    order = table.order
    availability = np.maximum(1 - probability, 1e-12)
    # For each set, the probability that some branch outside it is out too.
    superset_share = 1 - availability.prod() / table.joint_probabilities(availability)
    orders = []
    for k in np.unique(order).tolist():
        finds = row_of_find[order[row_of_find] == k].tolist()
        found = int((order == k).sum())
        estimated = found if is_complete or k == 1 else estimated_count(finds)
        table.weight[order == k] = (estimated or found) / found
        risks_mw = table.risks_mw(probability)[order == k]
        orders.append(
            ContingencyOrder(
                k=k,
                finds=len(finds),
                found=found,
                estimated=estimated,
                risk_mw=float(risks_mw.sum()),
                supersets_mw=float((risks_mw * superset_share[order == k]).sum()),
            )
        )
    return table, tuple(orders)


def _sensitivities(
    model: SystemModel, table: MalignancyTable, probability: Floats
) -> tuple[BranchSensitivity, ...]:
    slopes_mw = table.slopes_mw(probability)
    ranked = np.argsort(-slopes_mw, kind="stable")[: np.count_nonzero(slopes_mw)]
    return tuple(
        BranchSensitivity(
            **model.describe_event(branch),
            slope_mw=float(slopes_mw[branch]),
            probability=float(probability[branch]),
        )
        for branch in ranked.tolist()
    )


def _ranked_malignancies(
    model: SystemModel, table: MalignancyTable, probability: Floats
) -> tuple[Malignancy, ...]:
    joint = table.joint_probabilities(probability)
    malignancies = []
    for row in np.argsort(-table.loss_mw * joint, kind="stable").tolist():
        branches = [branch for branch in table.sets[row].tolist() if branch != NO_BRANCH]
        elements = tuple(model.describe_event(branch)["element"] for branch in branches)
        malignancies.append(
            Malignancy(elements=elements, loss_mw=float(table.loss_mw[row]), probability=float(joint[row]))
        )
    return tuple(malignancies)


def _risk_by_sampling(
    model: SystemModel, n1: _SingleOutageLosses, chunk_count: int | None, run: RunChunks
) -> NkResult:
    single_mw = sum_by_index(n1.job.candidates, n1.loss_mw, model.branch_count)
    job = StateSampling(n1.job.grid, n1.job.settings, unavailabilities(model), single_mw)
    chunks = list(run(job, range(chunk_count) if chunk_count else UNTIL_BUDGET_ENDS))
    loss_mw = concatenated(chunks, "loss_mw")
    draws = sum(int(chunk["draws"]) for chunk in chunks)
    risk_mw = float(loss_mw.sum() / draws)
    error_mw = Z95 * float(np.sqrt((loss_mw**2).sum())) / draws
    # With few blackouts seen, the normal interval would be too narrow at the top.
    upper_error_mw = float(np.hypot(error_mw, unseen_risk_mw(n1.job.cascade.load_mw, draws)))
    return n1.result(
        model,
        chunks,
        method="monte-carlo",
        risk_mw=risk_mw,
        risk_mw_ci95=(max(risk_mw - error_mw, 0.0), risk_mw + upper_error_mw),
        converged=bool(loss_mw.size and error_mw <= _TOLERANCE * risk_mw),
        draws=draws,
        by_size=_by_size(loss_mw, loss_mw / draws, n1.job),
    )


def _by_size(loss_mw: Floats, risks_mw: Floats, job: SingleOutages) -> tuple[BlackoutSizeClass, ...]:
    edges_mw = _SIZE_CLASS_SHARES * job.cascade.load_mw
    edges_mw = np.append(job.threshold_mw, edges_mw[edges_mw > job.threshold_mw])
    size_class = np.searchsorted(edges_mw, loss_mw, side="right") - 1
    totals_mw = sum_by_index(size_class, risks_mw, edges_mw.size)
    return tuple(
        BlackoutSizeClass(from_mw=from_mw, risk_mw=risk_mw)
        for from_mw, risk_mw in zip(edges_mw.tolist(), totals_mw.tolist(), strict=True)
    )
