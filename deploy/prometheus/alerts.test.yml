# promtool test rules deploy/prometheus/alerts.test.yml
# Series have one value a minute. A case without exp_alerts expects silence.
rule_files:
  - alerts.yml

tests:
  - name: AofmirrorDown, one missed scrape is ignored
    interval: 1m
    input_series:
      - series: up{job="aofmirror"}
        values: 1 0 1 0 0 0 1
    alert_rule_test:
      - {eval_time: 1m, alertname: AofmirrorDown}
      - {eval_time: 2m, alertname: AofmirrorDown}
      - eval_time: 5m
        alertname: AofmirrorDown
        exp_alerts:
          - exp_labels: {job: aofmirror, severity: critical}
            exp_annotations:
              summary: The proxy does not answer, so its clients cannot reach Redis.
              runbook: docs/runbook.md#aofmirrordown
      - {eval_time: 6m, alertname: AofmirrorDown}

  - name: AofmirrorLogError, a lasting failure
    interval: 1m
    input_series:
      - series: aofmirror_aof_last_write_ok{job="aofmirror"}
        values: 0 1 0 1
      - series: aofmirror_aof_enabled{job="aofmirror"}
        values: 1x3
      - series: aofmirror_loading{job="aofmirror"}
        values: 1 0 0 0
    alert_rule_test:
      - {eval_time: 0m, alertname: AofmirrorLogError}
      - {eval_time: 1m, alertname: AofmirrorLogError}
      - eval_time: 2m
        alertname: AofmirrorLogError
        exp_alerts: &AofmirrorLogError
          - exp_labels: {job: aofmirror, severity: critical}
            exp_annotations:
              summary: The log cannot be written, or could not be in the last 5 minutes.
              runbook: docs/runbook.md#aofmirrorlogerror
      - {eval_time: 3m, alertname: AofmirrorLogError}

  - name: AofmirrorLogError, a failure between two scrapes
    interval: 1m
    input_series:
      - series: aofmirror_log_errors_total{op="fsync", job="aofmirror"}
        values: 0 0 1x10
    alert_rule_test:
      - {eval_time: 1m, alertname: AofmirrorLogError}
      - eval_time: 3m
        alertname: AofmirrorLogError
        exp_alerts: *AofmirrorLogError
      - {eval_time: 9m, alertname: AofmirrorLogError}

  - name: AofmirrorLogOff, left off
    interval: 1m
    input_series:
      - series: aofmirror_aof_enabled{job="aofmirror"}
        values: 0x20 1
      - series: aofmirror_ready{job="aofmirror"}
        values: 1x21
    alert_rule_test:
      - {eval_time: 10m, alertname: AofmirrorLogOff}
      - eval_time: 16m
        alertname: AofmirrorLogOff
        exp_alerts:
          - exp_labels: {job: aofmirror, severity: warning}
            exp_annotations:
              summary: Writes are served but not logged.
              runbook: docs/runbook.md#aofmirrorlogoff
      - {eval_time: 21m, alertname: AofmirrorLogOff}

  - name: AofmirrorDelayedFsync, one slow fsync
    interval: 1m
    input_series:
      - series: aofmirror_delayed_fsync_total{job="aofmirror"}
        values: 0 0 1x15
    alert_rule_test:
      - {eval_time: 1m, alertname: AofmirrorDelayedFsync}
      - eval_time: 3m
        alertname: AofmirrorDelayedFsync
        exp_alerts:
          - exp_labels: {job: aofmirror, severity: warning}
            exp_annotations:
              summary: An fsync of the log took over 2 seconds.
              runbook: docs/runbook.md#aofmirrordelayedfsync
      - {eval_time: 14m, alertname: AofmirrorDelayedFsync}

  - name: AofmirrorFsyncLag, the disk falls behind
    interval: 1m
    input_series:
      - series: aofmirror_fsync_lag_seconds{job="aofmirror"}
        values: 1 6 1 9 30 60 0
    alert_rule_test:
      - {eval_time: 1m, alertname: AofmirrorFsyncLag}
      - {eval_time: 2m, alertname: AofmirrorFsyncLag}
      - eval_time: 5m
        alertname: AofmirrorFsyncLag
        exp_alerts:
          - exp_labels: {job: aofmirror, severity: critical}
            exp_annotations:
              summary: A power loss would cost more than 5 seconds of writes.
              runbook: docs/runbook.md#aofmirrorfsynclag
      - {eval_time: 6m, alertname: AofmirrorFsyncLag}

  - name: AofmirrorRewriteFailing, failures, then a success
    interval: 1m
    input_series:
      - series: aofmirror_rewrites_total{result="error", job="aofmirror"}
        values: 0 1 2 3x30
      - series: aofmirror_rewrites_total{result="ok", job="aofmirror"}
        values: 0x20 1x10
    alert_rule_test:
      - {eval_time: 10m, alertname: AofmirrorRewriteFailing}
      - eval_time: 18m
        alertname: AofmirrorRewriteFailing
        exp_alerts:
          - exp_labels: {job: aofmirror, severity: warning, result: error}
            exp_annotations:
              summary: Rewrites fail, so the log keeps growing.
              runbook: docs/runbook.md#aofmirrorrewritefailing
      - {eval_time: 22m, alertname: AofmirrorRewriteFailing}

  - name: AofmirrorRewriteStuck, one long rewrite
    interval: 1m
    input_series:
      - series: aofmirror_rewrite_in_progress{job="aofmirror"}
        values: 1x35 0
      - series: aofmirror_rewrite_started_timestamp_seconds{job="aofmirror"}
        values: 0x36
    alert_rule_test:
      - {eval_time: 29m, alertname: AofmirrorRewriteStuck}
      - eval_time: 32m
        alertname: AofmirrorRewriteStuck
        exp_alerts:
          - exp_labels: {job: aofmirror, severity: warning}
            exp_annotations:
              summary: One rewrite has been running for over 30 minutes.
              runbook: docs/runbook.md#aofmirrorrewritestuck
      - {eval_time: 36m, alertname: AofmirrorRewriteStuck}

  - name: AofmirrorRewriteStuck, many short rewrites
    interval: 1m
    input_series:
      - series: aofmirror_rewrite_in_progress{job="aofmirror"}
        values: 1x40
      - series: aofmirror_rewrite_started_timestamp_seconds{job="aofmirror"}
        values: 0+60x40
    alert_rule_test:
      - {eval_time: 40m, alertname: AofmirrorRewriteStuck}

  - name: AofmirrorDrift, a write bypassed the proxy
    interval: 1m
    input_series:
      - series: aofmirror_repairs_total{reason="drift", job="aofmirror"}
        values: 0 0 4x20
    alert_rule_test:
      - {eval_time: 1m, alertname: AofmirrorDrift}
      - eval_time: 3m
        alertname: AofmirrorDrift
        exp_alerts:
          - exp_labels: {job: aofmirror, severity: warning}
            exp_annotations:
              summary: Keys changed on the backend without passing through the proxy.
              runbook: docs/runbook.md#aofmirrordrift
      - {eval_time: 20m, alertname: AofmirrorDrift}

  - name: AofmirrorDrift, evictions are expected
    interval: 1m
    input_series:
      - series: aofmirror_repairs_total{reason="evicted", job="aofmirror"}
        values: 0+100x5
    alert_rule_test:
      - {eval_time: 5m, alertname: AofmirrorDrift}

  - name: AofmirrorNotInSync, a check that does not end
    interval: 1m
    input_series:
      - series: aofmirror_in_sync{job="aofmirror"}
        values: 0x35 1
      - series: aofmirror_backend_up{job="aofmirror"}
        values: 1x36
    alert_rule_test:
      - {eval_time: 20m, alertname: AofmirrorNotInSync}
      - eval_time: 31m
        alertname: AofmirrorNotInSync
        exp_alerts:
          - exp_labels: {job: aofmirror, severity: warning}
            exp_annotations:
              summary: Keys have awaited a check against the backend for 30 minutes.
              runbook: docs/runbook.md#aofmirrornotinsync
      - {eval_time: 36m, alertname: AofmirrorNotInSync}

  - name: AofmirrorBackendDown, a long load is no outage
    interval: 1m
    input_series:
      - series: aofmirror_backend_up{job="aofmirror"}
        values: 0x8 1
      - series: aofmirror_loading{job="aofmirror"}
        values: 1x4 0x4
    alert_rule_test:
      - {eval_time: 4m, alertname: AofmirrorBackendDown}
      - eval_time: 7m
        alertname: AofmirrorBackendDown
        exp_alerts:
          - exp_labels: {job: aofmirror, severity: critical}
            exp_annotations:
              summary: The proxy cannot reach its backend.
              runbook: docs/runbook.md#aofmirrorbackenddown
      - {eval_time: 9m, alertname: AofmirrorBackendDown}

  - name: AofmirrorBackendEmptied, under a running proxy
    interval: 1m
    input_series:
      - series: aofmirror_backend_emptied_total{job="aofmirror"}
        values: 0 0 1x70
    alert_rule_test:
      - {eval_time: 1m, alertname: AofmirrorBackendEmptied}
      - eval_time: 3m
        alertname: AofmirrorBackendEmptied
        exp_alerts: &AofmirrorBackendEmptied
          - exp_labels: {job: aofmirror, severity: critical}
            exp_annotations:
              summary: The backend came back empty. The log may hold the only copy of its data.
              runbook: docs/runbook.md#aofmirrorbackendemptied
      - {eval_time: 70m, alertname: AofmirrorBackendEmptied}

  - name: AofmirrorBackendEmptied, before the first scrape of a new proxy
    interval: 1m
    input_series:
      - series: aofmirror_backend_emptied_total{job="aofmirror"}
        values: 1x70
      - series: process_start_time_seconds{job="aofmirror"}
        values: 0x70
    alert_rule_test:
      - eval_time: 1m
        alertname: AofmirrorBackendEmptied
        exp_alerts: *AofmirrorBackendEmptied
      - {eval_time: 70m, alertname: AofmirrorBackendEmptied}

  - name: AofmirrorBackendEmptied, for as long as the proxy is halted
    interval: 1m
    input_series:
      - series: aofmirror_halted{job="aofmirror"}
        values: 0 1x100 0
    alert_rule_test:
      - {eval_time: 0m, alertname: AofmirrorBackendEmptied}
      - eval_time: 100m
        alertname: AofmirrorBackendEmptied
        exp_alerts: *AofmirrorBackendEmptied
      - {eval_time: 102m, alertname: AofmirrorBackendEmptied}

  - name: AofmirrorDiskNearlyFull, under a tenth
    interval: 1m
    input_series:
      - series: aofmirror_disk_free_bytes{job="aofmirror"}
        values: 50 9x8 50
      - series: aofmirror_disk_size_bytes{job="aofmirror"}
        values: 100x10
    alert_rule_test:
      - {eval_time: 0m, alertname: AofmirrorDiskNearlyFull}
      - {eval_time: 3m, alertname: AofmirrorDiskNearlyFull}
      - eval_time: 8m
        alertname: AofmirrorDiskNearlyFull
        exp_alerts: &AofmirrorDiskNearlyFull
          - exp_labels: {job: aofmirror, severity: warning}
            exp_annotations:
              summary: Less than a tenth of the disk is free, or too little for a rewrite.
              runbook: docs/runbook.md#aofmirrordisknearlyfull
      - {eval_time: 10m, alertname: AofmirrorDiskNearlyFull}

  - name: AofmirrorDiskNearlyFull, no room for a new base
    interval: 1m
    input_series:
      - series: aofmirror_disk_free_bytes{job="aofmirror"}
        values: 30x8
      - series: aofmirror_disk_size_bytes{job="aofmirror"}
        values: 100x8
      - series: aofmirror_aof_base_size_bytes{job="aofmirror"}
        values: 40x8
    alert_rule_test:
      - {eval_time: 3m, alertname: AofmirrorDiskNearlyFull}
      - eval_time: 8m
        alertname: AofmirrorDiskNearlyFull
        exp_alerts: *AofmirrorDiskNearlyFull
