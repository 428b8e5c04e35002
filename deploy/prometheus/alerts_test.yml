# promtool test rules alerts_test.yml
rule_files: [alerts.yml]
tests:
  - interval: 1m
    input_series:
      - {series: 'gridrisk_risk_level{grid="a"}', values: 0 1x3 2x20}
    alert_rule_test:
      - {eval_time: 3m, alertname: GridriskRiskAlarm}
      - eval_time: 18m
        alertname: GridriskRiskAlarm
        exp_alerts:
          - exp_labels: {severity: critical, grid: a}
            exp_annotations: {summary: "The grid is at the alarm level"}
  - interval: 1m
    input_series:
      - {series: 'gridrisk_risk_level{grid="a"}', values: 0x4 1x20}
    alert_rule_test:
      - {eval_time: 3m, alertname: GridriskRiskWarning}
      - eval_time: 18m
        alertname: GridriskRiskWarning
        exp_alerts:
          - exp_labels: {severity: warning, grid: a}
            exp_annotations: {summary: "The grid is at the warning level"}
  - interval: 1m
    input_series:
      - {series: 'gridrisk_risk_level{grid="a"}', values: 0 0 0 0 0 NaN NaN NaN NaN NaN NaN NaN NaN NaN NaN NaN NaN NaN NaN NaN}
    alert_rule_test:
      - {eval_time: 3m, alertname: GridriskLevelUnknown}
      - eval_time: 18m
        alertname: GridriskLevelUnknown
        exp_alerts:
          - exp_labels: {severity: critical, grid: a}
            exp_annotations: {summary: "The level is unknown: the results are stale, or the feed has never delivered"}
  - interval: 1m
    input_series:
      - {series: 'up{job="gridrisk"}', values: 1x4 0x20}
    alert_rule_test:
      - {eval_time: 3m, alertname: GridriskDown}
      - eval_time: 18m
        alertname: GridriskDown
        exp_alerts:
          - exp_labels: {severity: critical, job: gridrisk}
            exp_annotations: {summary: "A daemon does not answer"}
  - interval: 1m
    input_series:
      - {series: 'gridrisk_result_stale{grid="a",kind="risk"}', values: 0x4 1x20}
    alert_rule_test:
      - {eval_time: 3m, alertname: GridriskNoCurrentRisk}
      - eval_time: 18m
        alertname: GridriskNoCurrentRisk
        exp_alerts:
          - exp_labels: {severity: critical, grid: a}
            exp_annotations: {summary: "No daemon has a current risk"}
  - interval: 1m
    input_series:
      - {series: 'gridrisk_degraded{grid="a"}', values: 0x4 1x20}
    alert_rule_test:
      - {eval_time: 3m, alertname: GridriskDegraded}
      - eval_time: 18m
        alertname: GridriskDegraded
        exp_alerts:
          - exp_labels: {severity: warning, grid: a}
            exp_annotations: {summary: "There is a reason not to trust the results"}
  - interval: 1m
    input_series:
      - {series: 'gridrisk_ready{grid="a"}', values: 1x4 0x20}
    alert_rule_test:
      - {eval_time: 3m, alertname: GridriskNotReady}
      - eval_time: 18m
        alertname: GridriskNotReady
        exp_alerts:
          - exp_labels: {severity: warning, grid: a}
            exp_annotations: {summary: "A grid is not served in full"}
  - interval: 1m
    input_series:
      - {series: 'gridrisk_transport_connected{grid="a"}', values: 1x4 0x20}
    alert_rule_test:
      - {eval_time: 3m, alertname: GridriskBrokerDown}
      - eval_time: 18m
        alertname: GridriskBrokerDown
        exp_alerts:
          - exp_labels: {severity: critical, grid: a}
            exp_annotations: {summary: "A broker is not connected"}
  - interval: 1m
    input_series:
      - {series: 'gridrisk_events_total{grid="a",outcome="failed"}', values: 0x4 1+1x20}
    alert_rule_test:
      - {eval_time: 3m, alertname: GridriskJournalFailing}
      - eval_time: 18m
        alertname: GridriskJournalFailing
        exp_alerts:
          - exp_labels: {severity: critical, grid: a}
            exp_annotations: {summary: "Events are refused because the journal cannot be written"}
  - interval: 1m
    input_series:
      - {series: 'gridrisk_events_total{grid="a",outcome="rejected"}', values: 0x4 1+1x20}
    alert_rule_test:
      - {eval_time: 3m, alertname: GridriskEventsRejected}
      - eval_time: 18m
        alertname: GridriskEventsRejected
        exp_alerts:
          - exp_labels: {severity: warning, grid: a}
            exp_annotations: {summary: "Events are rejected, so the state may be wrong"}
  - interval: 1m
    input_series:
      - {series: 'gridrisk_undelivered_total{grid="a"}', values: 0x4 1+1x20}
    alert_rule_test:
      - {eval_time: 3m, alertname: GridriskResultsUndelivered}
      - eval_time: 18m
        alertname: GridriskResultsUndelivered
        exp_alerts:
          - exp_labels: {severity: warning, grid: a}
            exp_annotations: {summary: "Publications were given up on"}
  - interval: 1m
    input_series:
      - {series: 'gridrisk_worker_restarts_total{grid="a"}', values: 0x4 1+1x20}
    alert_rule_test:
      - {eval_time: 3m, alertname: GridriskWorkerRestarting}
      - eval_time: 18m
        alertname: GridriskWorkerRestarting
        exp_alerts:
          - exp_labels: {severity: warning, grid: a}
            exp_annotations: {summary: "Workers keep dying"}
  - interval: 1m
    input_series:
      - {series: 'gridrisk_first_risk_seconds_bucket{grid="a",le="1"}', values: 0+9x4 36x20}
      - {series: 'gridrisk_first_risk_seconds_bucket{grid="a",le="5"}', values: 0+9x25}
      - {series: 'gridrisk_first_risk_seconds_bucket{grid="a",le="+Inf"}', values: 0+9x25}
    alert_rule_test:
      - {eval_time: 3m, alertname: GridriskSlow}
      - eval_time: 18m
        alertname: GridriskSlow
        exp_alerts:
          - exp_labels: {severity: warning, grid: a}
            exp_annotations: {summary: "A first risk takes over a second"}
  - interval: 1m
    input_series:
      - {series: 'gridrisk_contingencies{grid="a",verdict="not_curable"}', values: 1 1 0 0 0 2x20}
      - {series: 'gridrisk_contingencies{grid="a",verdict="curable"}', values: 5x25}
    alert_rule_test:
      - {eval_time: 8m, alertname: GridriskNotCurable}
      - eval_time: 18m
        alertname: GridriskNotCurable
        exp_alerts:
          - exp_labels: {severity: warning, grid: a, verdict: not_curable}
            exp_annotations: {summary: "No plan could act in time after some next outage"}
  - interval: 1m
    input_series:
      - {series: 'gridrisk_result_stale{grid="a",kind="security"}', values: 0x4 1x20}
    alert_rule_test:
      - {eval_time: 3m, alertname: GridriskNoCurrentList}
      - eval_time: 18m
        alertname: GridriskNoCurrentList
        exp_alerts:
          - exp_labels: {severity: warning, grid: a}
            exp_annotations: {summary: "No daemon has a current N-1 list"}
