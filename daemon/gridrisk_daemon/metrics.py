"""Prometheus metrics, which are set and scraped on the event loop.

Labels hold configured names and fixed words only, and never text from an event.
"""

import math
from collections.abc import Callable, Iterable

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, ProcessCollector

from gridrisk_adapters.events.outbound import AdviceData, ResultData, SecurityData
from gridrisk_engine.level import LEVELS
from gridrisk_engine.results.assessment import Bounds
from gridrisk_engine.results.common import Level

_LATENCY_BUCKETS_S = (0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30)


class Metrics:
    """Every metric of the daemon, in a registry of its own."""

    def __init__(self) -> None:
        self.registry = registry = CollectorRegistry()
        ProcessCollector(registry=registry)

        def counter(name: str, text: str, *labels: str) -> Counter:
            return Counter(name, text, ("grid", *labels), "gridrisk", registry=registry)

        def gauge(name: str, text: str, *labels: str) -> Gauge:
            return Gauge(name, text, ("grid", *labels), "gridrisk", registry=registry)

        self.events = counter("events", "Events received", "transport", "outcome")
        self.results = counter("results", "Results published", "kind")
        self.transitions = counter("transitions", "Intervals simulated")
        self.prepared = counter("strategies_prepared", "Next outages whose risk and plan were worked out")
        self.worker_restarts = counter("worker_restarts", "Worker processes that died or hung")
        self.undelivered = counter("undelivered", "Publications that were given up on", "transport")
        self.ready = gauge("ready", "1 while the grid is served in full, or is another daemon's")
        self.standby = gauge("standby", "1 while another daemon serves the grid")
        self.degraded = gauge("degraded", "1 while there is a reason not to trust the results")
        self.level = gauge("risk_level", "0 for normal, 1 for warning, 2 for alarm, NaN while it is unknown")
        self.level_ahead = gauge(
            "level_ahead", "The highest level of the coming hours, or NaN while it is unknown"
        )
        self.measured = gauge("measurement_timestamp_seconds", "When a usable measurement last arrived")
        self.outbox = gauge("outbox_waiting", "Publications that a broker has yet to take", "transport")
        self.journal_bytes = Gauge(
            "journal_bytes", "Size of what the journal holds", (), "gridrisk", registry=registry
        )
        self.connected = gauge("transport_connected", "1 while a broker is connected", "transport")
        self.state_version = gauge("state_version", "Version of the present state")
        self.risk_mw = gauge("risk_mw", "Expected load lost over the horizon", "bound")
        self.risk_cost = gauge("risk_cost", "Expected cost over the horizon", "bound")
        self.immediate_mw = gauge("immediate_loss_mw", "Load lost at once by the initial outages")
        self.converged = gauge("risk_converged", "1 if the interval is within the tolerance")
        self.saving = gauge("advice_saving", "Total cost of the baseline less that of the suggestion")
        self.overloads = gauge("overloads", "Branches above their limits in the latest risk")
        self.worst_overload = gauge("worst_overload_ratio", "Loading of the worst of them, or 0 without one")
        self.voltages = gauge("voltage_violations", "Buses outside their voltage bands in the latest risk")
        self.no_solution = gauge("no_ac_solution", "1 while the present state has no AC solution")
        self.unsupplied_mw = gauge("unsupplied_mw", "Load that has no supply now")
        self.plans = gauge("plans", "Current plans, by whether they clear every overload", "clears")
        self.contingencies = gauge("contingencies", "Those of the N-1 list, by their verdict", "verdict")
        self.contingencies_checked = gauge(
            "contingencies_checked", "Contingencies of the latest N-1 analysis"
        )
        self.worst_contingency_mw = gauge(
            "worst_contingency_mw", "Most load that a listed contingency would lose or put at risk"
        )
        self.drift = gauge(
            "result_drift_ratio", "Largest change of a loading since the result's state", "kind"
        )
        self.stale = gauge("result_stale", "1 while there is no current result", "kind")
        self.ac = gauge("ac_disagrees", "1 while the AC check disagrees with the latest result", "kind")
        self.published = gauge("result_timestamp_seconds", "When the latest result was published", "kind")
        self.first_risk_seconds = Histogram(
            "first_risk_seconds",
            "From accepting an event to publishing a risk that reflects it",
            ("grid",),
            "gridrisk",
            registry=registry,
            buckets=_LATENCY_BUCKETS_S,
        )


class GridMetrics:
    """One grid's metrics. A result's gauges appear with the first result, so none shows a false zero."""

    def __init__(self, metrics: Metrics, grid: str, transports: Iterable[str]) -> None:
        self._all = metrics
        self._grid = grid
        self.transitions = metrics.transitions.labels(grid)
        self.prepared = metrics.prepared.labels(grid)
        self.worker_restarts = metrics.worker_restarts.labels(grid)
        metrics.ready.labels(grid).set(0)
        self.first_risk_seconds = metrics.first_risk_seconds.labels(grid)
        self._health: tuple[Level | None, bool, bool, bool] | None = None
        # These start at 0, because a counter that first appears at 1 shows no increase.
        for transport in transports:
            for outcome in "rejected", "failed":
                metrics.events.labels(grid, transport, outcome)

    def count_event(self, transport: str, outcome: str) -> None:
        """Count an event as accepted, duplicate, rejected, throttled or failed."""
        self._all.events.labels(self._grid, transport, outcome).inc()

    def set_connected(self, transport: str, connected: bool) -> None:
        """Set whether a broker is connected."""
        self._all.connected.labels(self._grid, transport).set(connected)

    def watch_outbox(self, transport: str, waiting: Callable[[], int]) -> None:
        """Have each scrape ask `waiting` for the length of a transport's outbox."""
        self._all.outbox.labels(self._grid, transport).set_function(waiting)
        self._all.undelivered.labels(self._grid, transport)

    def count_undelivered(self, transport: str) -> None:
        """Count a publication that was given up on."""
        self._all.undelivered.labels(self._grid, transport).inc()

    def set_stale(self, kind: str, is_stale: bool) -> None:
        """Set whether the risk, the advice or the list is stale or missing."""
        self._all.stale.labels(self._grid, kind).set(is_stale)

    def set_standing(self, data: ResultData) -> None:
        """Set the gauges that may change each time that a result is published again."""
        metrics = self._all
        grid = self._grid
        metrics.ac.labels(grid, data.kind).set(data.ac.status == "disagrees")
        metrics.drift.labels(grid, data.kind).set(math.nan if data.drift is None else data.drift)
        if isinstance(data, AdviceData):
            clearing = sum(not plan.overloads for plan in data.plans)
            metrics.plans.labels(grid, "true").set(clearing)
            metrics.plans.labels(grid, "false").set(len(data.plans) - clearing)

    def set_level_ahead(self, level: Level | None) -> None:
        """Set the highest level of the coming hours."""
        self._all.level_ahead.labels(self._grid).set(LEVELS.index(level) if level else math.nan)

    def set_state(self, version: int, heard_s: float | None) -> None:
        """Set the state's version, and the Unix time at which a usable measurement last arrived."""
        self._all.state_version.labels(self._grid).set(version)
        if heard_s:
            self._all.measured.labels(self._grid).set(heard_s)

    def set_health(self, level: Level | None, *, is_ready: bool, is_degraded: bool, is_standby: bool) -> None:
        """Set the gauges that follow the grid's status."""
        health = level, is_ready, is_degraded, is_standby
        if health == self._health:
            return
        self._health = health
        metrics = self._all
        grid = self._grid
        metrics.ready.labels(grid).set(is_ready)
        metrics.degraded.labels(grid).set(is_degraded and not is_standby)
        metrics.standby.labels(grid).set(is_standby)
        metrics.level.labels(grid).set(LEVELS.index(level) if level else math.nan)
        if is_standby:
            self._drop_results()

    def _drop_results(self) -> None:
        """Remove the results' gauges, which would stand beside those of the daemon that serves the grid."""
        metrics = self._all
        plain = metrics.level, metrics.immediate_mw, metrics.converged, metrics.saving, metrics.ac
        of_flows = metrics.overloads, metrics.worst_overload, metrics.plans, metrics.drift
        of_state = metrics.voltages, metrics.no_solution, metrics.unsupplied_mw
        of_list = metrics.contingencies, metrics.contingencies_checked, metrics.worst_contingency_mw
        for gauge in *plain, *of_flows, *of_state, *of_list, metrics.risk_mw, metrics.risk_cost:
            gauge.remove_by_labels({"grid": self._grid})

    def record(self, data: ResultData) -> None:
        """Count a new result, and set the gauges of its figures."""
        metrics = self._all
        grid = self._grid
        metrics.results.labels(grid, data.kind).inc()
        metrics.published.labels(grid, data.kind).set_to_current_time()
        if isinstance(data, AdviceData):
            metrics.saving.labels(grid).set(data.baseline.total_cost - data.suggested.total_cost)
            return
        if isinstance(data, SecurityData):
            self._record_list(data)
            return
        metrics.immediate_mw.labels(grid).set(data.immediate.loss_mw)
        metrics.overloads.labels(grid).set(len(data.overloads))
        metrics.worst_overload.labels(grid).set(max((each.loading for each in data.overloads), default=0))
        metrics.voltages.labels(grid).set(len(data.voltages))
        metrics.no_solution.labels(grid).set(data.has_solution is False)
        metrics.unsupplied_mw.labels(grid).set(data.unsupplied_mw)
        metrics.converged.labels(grid).set(data.converged)
        self._set_bounds(metrics.risk_mw, data.risk.loss_mw)
        self._set_bounds(metrics.risk_cost, data.risk.cost)

    def _record_list(self, data: SecurityData) -> None:
        counts = dict.fromkeys(["not_curable", "curable", "unknown", "loss_only"], 0)
        worst_mw = 0.0
        for each in data.contingencies:
            otherwise = "loss_only" if each.allowed_min is None else "curable" if each.curable else "unknown"
            counts["not_curable" if each.needs_prevention else otherwise] += 1
            worst_mw = max(worst_mw, each.loss_mw, (each.immediate_mw or 0.0) + (each.risk_mw or 0.0))
        for verdict, count in counts.items():
            self._all.contingencies.labels(self._grid, verdict).set(count)
        self._all.contingencies_checked.labels(self._grid).set(data.checked)
        self._all.worst_contingency_mw.labels(self._grid).set(worst_mw)

    def _set_bounds(self, gauge: Gauge, bounds: Bounds) -> None:
        gauge.labels(self._grid, "lower").set(bounds.lower)
        gauge.labels(self._grid, "ci95_low").set(bounds.ci95[0])
        gauge.labels(self._grid, "estimate").set(bounds.estimate)
        gauge.labels(self._grid, "ci95_high").set(bounds.ci95[1])
        gauge.labels(self._grid, "upper").set(bounds.upper)
