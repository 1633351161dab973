# docs/runbook.md says what to do about each alert, under its name.
groups:
  - name: aofmirror
    rules:
      - alert: AofmirrorDown
        expr: up{job="aofmirror"} == 0
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: The proxy does not answer, so its clients cannot reach Redis.
          runbook: docs/runbook.md#aofmirrordown

      - alert: AofmirrorLogError
        expr: |
          aofmirror_aof_last_write_ok == 0 and aofmirror_aof_enabled == 1 and aofmirror_loading == 0
          or sum without (op) (increase(aofmirror_log_errors_total[5m])) > 0
        labels:
          severity: critical
        annotations:
          summary: The log cannot be written, or could not be in the last 5 minutes.
          runbook: docs/runbook.md#aofmirrorlogerror

      - alert: AofmirrorLogOff
        expr: aofmirror_aof_enabled == 0 and aofmirror_ready == 1
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: Writes are served but not logged.
          runbook: docs/runbook.md#aofmirrorlogoff

      - alert: AofmirrorDelayedFsync
        expr: increase(aofmirror_delayed_fsync_total[10m]) > 0
        labels:
          severity: warning
        annotations:
          summary: An fsync of the log took over 2 seconds.
          runbook: docs/runbook.md#aofmirrordelayedfsync

      - alert: AofmirrorFsyncLag
        expr: aofmirror_fsync_lag_seconds > 5
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: A power loss would cost more than 5 seconds of writes.
          runbook: docs/runbook.md#aofmirrorfsynclag

      - alert: AofmirrorRewriteFailing
        expr: |
          increase(aofmirror_rewrites_total{result="error"}[1h]) > 0
          unless ignoring (result) increase(aofmirror_rewrites_total{result="ok"}[15m]) > 0
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: Rewrites fail, so the log keeps growing.
          runbook: docs/runbook.md#aofmirrorrewritefailing

      - alert: AofmirrorRewriteStuck
        expr: |
          aofmirror_rewrite_in_progress == 1
          and time() - aofmirror_rewrite_started_timestamp_seconds > 1800
        labels:
          severity: warning
        annotations:
          summary: One rewrite has been running for over 30 minutes.
          runbook: docs/runbook.md#aofmirrorrewritestuck

      - alert: AofmirrorDrift
        expr: sum without (reason) (increase(aofmirror_repairs_total{reason=~"drift|contradiction"}[15m])) > 0
        labels:
          severity: warning
        annotations:
          summary: Keys changed on the backend without passing through the proxy.
          runbook: docs/runbook.md#aofmirrordrift

      - alert: AofmirrorNotInSync
        expr: aofmirror_in_sync == 0 and aofmirror_backend_up == 1
        for: 30m
        labels:
          severity: warning
        annotations:
          summary: Keys have awaited a check against the backend for 30 minutes.
          runbook: docs/runbook.md#aofmirrornotinsync

      - alert: AofmirrorBackendDown
        expr: aofmirror_backend_up == 0 and aofmirror_loading == 0
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: The proxy cannot reach its backend.
          runbook: docs/runbook.md#aofmirrorbackenddown

      # The second line covers a proxy that restarted too, whose counter was never seen at 0.
      - alert: AofmirrorBackendEmptied
        expr: |
          increase(aofmirror_backend_emptied_total[1h]) > 0
          or aofmirror_backend_emptied_total > 0 and time() - process_start_time_seconds < 3600
          or aofmirror_halted == 1
        labels:
          severity: critical
        annotations:
          summary: The backend came back empty. The log may hold the only copy of its data.
          runbook: docs/runbook.md#aofmirrorbackendemptied

      - alert: AofmirrorDiskNearlyFull
        expr: |
          aofmirror_disk_free_bytes < 0.1 * aofmirror_disk_size_bytes
          or aofmirror_disk_free_bytes < aofmirror_aof_base_size_bytes
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: Less than a tenth of the disk is free, or too little for a rewrite.
          runbook: docs/runbook.md#aofmirrordisknearlyfull
