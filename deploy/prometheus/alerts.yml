# docs/integrator/runbook.md says what to do about each.
groups:
  - name: gridrisk
    rules:
      - alert: GridriskRiskAlarm
        expr: gridrisk_risk_level == 2
        # An alarm whose level becomes unknown stays until GridriskLevelUnknown fires.
        keep_firing_for: 2m
        labels: {severity: critical}
        annotations: {summary: "The grid is at the alarm level"}
      - alert: GridriskRiskWarning
        expr: gridrisk_risk_level == 1
        for: 1m
        labels: {severity: warning}
        annotations: {summary: "The grid is at the warning level"}
      - alert: GridriskNotCurable
        expr: gridrisk_contingencies{verdict="not_curable"} > 0
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "No plan could act in time after some next outage"}
      - alert: GridriskLevelUnknown
        # Only NaN differs from itself.
        expr: gridrisk_risk_level != gridrisk_risk_level
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "The level is unknown: the results are stale, or the feed has never delivered"}
      - alert: GridriskDown
        expr: up{job="gridrisk"} == 0
        for: 30s
        labels: {severity: critical}
        annotations: {summary: "A daemon does not answer"}
      - alert: GridriskNoCurrentRisk
        expr: min by (grid) (min_over_time(gridrisk_result_stale{kind="risk"}[1m])) == 1
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "No daemon has a current risk"}
      - alert: GridriskNoCurrentList
        expr: min by (grid) (min_over_time(gridrisk_result_stale{kind="security"}[1m])) == 1
        for: 2m
        labels: {severity: warning}
        annotations: {summary: "No daemon has a current N-1 list"}
      - alert: GridriskDegraded
        expr: gridrisk_degraded == 1
        for: 2m
        labels: {severity: warning}
        annotations: {summary: "There is a reason not to trust the results"}
      - alert: GridriskNotReady
        expr: gridrisk_ready == 0
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "A grid is not served in full"}
      - alert: GridriskBrokerDown
        expr: gridrisk_transport_connected == 0
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "A broker is not connected"}
      - alert: GridriskJournalFailing
        expr: sum by (grid) (increase(gridrisk_events_total{outcome="failed"}[5m])) > 0
        labels: {severity: critical}
        annotations: {summary: "Events are refused because the journal cannot be written"}
      - alert: GridriskEventsRejected
        expr: sum by (grid) (increase(gridrisk_events_total{outcome="rejected"}[5m])) > 0
        labels: {severity: warning}
        annotations: {summary: "Events are rejected, so the state may be wrong"}
      - alert: GridriskResultsUndelivered
        expr: increase(gridrisk_undelivered_total[5m]) > 0
        labels: {severity: warning}
        annotations: {summary: "Publications were given up on"}
      - alert: GridriskWorkerRestarting
        expr: increase(gridrisk_worker_restarts_total[10m]) > 2
        labels: {severity: warning}
        annotations: {summary: "Workers keep dying"}
      - alert: GridriskSlow
        expr: histogram_quantile(0.9, rate(gridrisk_first_risk_seconds_bucket[5m])) > 1
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "A first risk takes over a second"}
