"""Prometheus metrics. Labels hold configured names and fixed words only, never text from an event."""

from typing import Any

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, ProcessCollector

_LATENCY_BUCKETS_S = (0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30)


class Metrics:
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
        self.prepared = counter("strategies_prepared", "Next outages for which advice was worked out ahead")
        self.worker_restarts = counter("worker_restarts", "Worker processes that died or hung")
        self.ready = gauge("ready", "1 while a warm worker follows the grid")
        self.connected = gauge("transport_connected", "1 while a broker is connected", "transport")
        self.state_version = gauge("state_version", "Version of the present state")
        self.risk_mw = gauge("risk_mw", "Expected load lost over the horizon", "bound")
        self.risk_cost = gauge("risk_cost", "Expected cost over the horizon", "bound")
        self.immediate_mw = gauge("immediate_loss_mw", "Load lost at once by the initial outages")
        self.converged = gauge("risk_converged", "1 if the interval is within the tolerance")
        self.saving = gauge("advice_saving", "Total cost of the baseline less that of the suggestion")
        self.stale = gauge("result_stale", "1 if the latest result is for an earlier state", "kind")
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
    """One grid's share. A result's gauges appear with the first result, so that none shows a false zero."""

    def __init__(self, metrics: Metrics, grid: str) -> None:
        self._all, self._grid = metrics, grid
        self.transitions = metrics.transitions.labels(grid)
        self.prepared = metrics.prepared.labels(grid)
        self.worker_restarts = metrics.worker_restarts.labels(grid)
        self.ready = metrics.ready.labels(grid)
        self.state_version = metrics.state_version.labels(grid)
        self.first_risk_seconds = metrics.first_risk_seconds.labels(grid)
        self.mark_stale()

    def count_event(self, transport: str, outcome: str) -> None:
        self._all.events.labels(self._grid, transport, outcome).inc()

    def set_connected(self, transport: str, connected: bool) -> None:
        self._all.connected.labels(self._grid, transport).set(connected)

    def mark_stale(self) -> None:
        for kind in "risk", "advice":
            self._all.stale.labels(self._grid, kind).set(1)

    def record(self, kind: str, data: dict[str, Any]) -> None:
        metrics, grid = self._all, self._grid
        metrics.results.labels(grid, kind).inc()
        metrics.stale.labels(grid, kind).set(data["stale"])
        metrics.published.labels(grid, kind).set_to_current_time()
        if kind == "advice":
            metrics.saving.labels(grid).set(data["baseline"]["total_cost"] - data["suggested"]["total_cost"])
            return
        metrics.immediate_mw.labels(grid).set(data["immediate"]["loss_mw"])
        metrics.converged.labels(grid).set(data["converged"])
        for gauge, bounds in (
            (metrics.risk_mw, data["risk"]["loss_mw"]),
            (metrics.risk_cost, data["risk"]["cost"]),
        ):
            values = bounds | dict(zip(("ci95_low", "ci95_high"), bounds["ci95"], strict=True))
            for bound in "lower", "ci95_low", "estimate", "ci95_high", "upper":
                gauge.labels(grid, bound).set(values[bound])
