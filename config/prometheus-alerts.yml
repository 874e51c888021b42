# Alert rules for p2e2. docs/runbook.md says what to do about each.
groups:
  - name: p2e2
    rules:
      - alert: P2e2NotReady
        expr: max by (job) (p2e2_ready) == 0 or absent(p2e2_ready)
        for: 10m
        labels: { severity: critical }
        annotations:
          summary: No daemon is following the database, so nothing is erased.
      - alert: P2e2Lagging
        expr: p2e2_lag_seconds > 120
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: The index is more than two minutes behind, and requests wait for it.
      - alert: P2e2RetainsLog
        expr: p2e2_wal_retained_bytes > 10 * 2^30
        for: 10m
        labels: { severity: critical }
        annotations:
          summary: The slot keeps more than 10 GiB of log on the database's disk.
      - alert: P2e2SlotAtRisk
        expr: p2e2_slot_status{status=~"unreserved|lost|missing"} == 1
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: The slot is {{ $labels.status }}.
      - alert: P2e2Gap
        expr: increase(p2e2_gaps_total[30m]) > 0
        labels: { severity: warning }
        annotations:
          summary: Writes may have been missed, so some erasures will take more than they need.
      - alert: P2e2Problem
        expr: p2e2_problems > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: A rule, a rebuild or a connection is failing; run p2e2 status.
      - alert: P2e2RequestsStuck
        expr: p2e2_requests{state=~"blocked|failed"} > 0
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: Requests are {{ $labels.state }}, and their data is still there.
      - alert: P2e2AwaitingApproval
        expr: p2e2_awaiting_approval > 0
        for: 1d
        labels: { severity: warning }
        annotations:
          summary: Requests have awaited approval for a day, and their data is still there.
      - alert: P2e2Overdue
        expr: p2e2_nearest_deadline_seconds < -60 or increase(p2e2_deadlines_missed_total[30m]) > 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: A request is, or was done, past its deadline.
      - alert: P2e2Unpurged
        expr: p2e2_oldest_unpurged_seconds > 7 * 86400
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: Values that were erased over a week ago may still be in the database's statistics or files.
      - alert: P2e2EventsNotRelayed
        expr: min_over_time(p2e2_kafka_unrelayed_events[10m]) > 0
        labels: { severity: warning }
        annotations:
          summary: Events are not reaching Kafka, so other systems keep erased values.
