groups:
  - name: sandgate
    rules:
      - alert: SandgateHasNoLeader
        expr: absent(sandgate_leader == 1)
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: No operator reconciles. Run `sandgate doctor`.
      - alert: SandgateStoreUnusable
        expr: sandgate_store_usable == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: The agent on {{ $labels.node }} cannot use the store. Its log says why.
      - alert: SandgateKeeperMissing
        expr: sandgate_keeper_connected == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: A restart of the agent on {{ $labels.node }} would replace its pods. See the DaemonSet sandgate-keeper.
      - alert: SandgateWorkersDie
        expr: increase(sandgate_worker_deaths_total[15m]) > 3
        labels: {severity: warning}
        annotations:
          summary: Workers on {{ $labels.node }} keep stopping. See the agent's log and its memory limit.
      - alert: SandgatePublishingLags
        expr: sandgate_publish_lag_seconds > 30
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: Writes on {{ $labels.node }} are not reaching the store, and would be lost with the node.
      - alert: SandgateJournalNearlyFull
        expr: sandgate_fullest_journal_bytes / sandgate_journal_limit_bytes > 0.9
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: A writer on {{ $labels.node }} is being slowed, and may get ENOSPC.
      - alert: SandgateDriveFault
        expr: sandgate_drives{reason=~"DriveFault|DataMissing"} > 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: A Drive in {{ $labels.namespace }} has a fault. See `kubectl get drives -o wide`.
      - alert: SandgateCheckpointsFail
        expr: sandgate_sandboxes{reason=~"CheckpointFailed|RestoreFailed"} > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: A Sandbox in {{ $labels.namespace }} cannot pause or resume.
      - alert: SandgatePoolEmpty
        expr: sandgate_pool_idle_pods == 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Sandboxes of {{ $labels.namespace }}/{{ $labels.template }} start cold. See its PoolFull condition.
      - alert: SandgateAuditBacklog
        expr: sandgate_audit_backlog_bytes > 16 * 1024 * 1024
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Audit records on {{ $labels.node }} are not reaching the store.
      - alert: SandgateManyDenials
        expr: sum by (namespace) (rate(sandgate_denials_total[5m])) > 10
        for: 10m
        labels: {severity: info}
        annotations:
          summary: A Sandbox in {{ $labels.namespace }} keeps being refused. See `sandgate audit --denied`.
