# Prometheus rules for Surety. Scrape the nodes' --http ports under the job name `surety`.
groups:
  - name: surety
    rules:
      - alert: SuretyNodeDown
        expr: up{job="surety"} == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not answer"
          runbook: docs/monitoring.md#suretynodedown
      - alert: SuretyPartDown
        expr: surety_part_up == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot read its {{ $labels.part }}"
          runbook: docs/monitoring.md#suretypartdown
      - alert: SuretyBlocksLost
        expr: surety_blocks_lost > 0
        for: 15m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot mend {{ $value }} blocks of {{ $labels.tenant }}"
          runbook: docs/monitoring.md#suretyblockslost
      - alert: SuretyDiskRotting
        expr: sum by (instance) (increase(surety_blocks_damaged_total[1d])) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has found damaged blocks"
          runbook: docs/monitoring.md#suretydiskrotting
      - alert: SuretyTreeNearDelta
        expr: surety_tree_load_ratio > 0.5
        labels: {severity: warning}
        annotations:
          summary: "Damage to {{ $labels.tenant }} on shard {{ $labels.shard }} came near to what its tree mends"
          runbook: docs/monitoring.md#suretytreeneardelta
      - alert: SuretyScrubOverdue
        expr: time() - min by (instance) (surety_scrub_last_pass_timestamp_seconds) > 2 * max by (instance) (surety_scrub_interval_seconds)
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has not checked all of its blocks for two intervals"
          runbook: docs/monitoring.md#suretyscruboverdue
      - alert: SuretyReplicaBehind
        expr: surety_replica_lag_blocks > 0
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} lacks blocks of shard {{ $labels.shard }}"
          runbook: docs/monitoring.md#suretyreplicabehind
      - alert: SuretyDiskFilling
        expr: surety_disk_free_bytes / surety_disk_size_bytes < 0.1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has under a tenth of its disk free"
          runbook: docs/monitoring.md#suretydiskfilling
      - alert: SuretyDiskSick
        expr: surety_disk_sick == 1
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "The disk of {{ $labels.instance }} is full, read-only or failing"
          runbook: docs/monitoring.md#suretydisksick
      - alert: SuretyEtcdFilling
        expr: max(surety_etcd_used_bytes / surety_etcd_quota_bytes) > 0.5
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "etcd has used over half of its space"
          runbook: docs/monitoring.md#suretyetcdfilling
      - alert: SuretyEtcdFull
        expr: max(surety_etcd_full) == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "etcd is out of space, and nothing can be stored"
          runbook: docs/monitoring.md#suretyetcdfull
      - alert: SuretyQuotaFilling
        expr: max by (tenant) (surety_tenant_used_bytes / surety_tenant_quota_bytes) > 0.9
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.tenant }} has used over nine tenths of its quota"
          runbook: docs/monitoring.md#suretyquotafilling
      - alert: SuretyRequestsFailing
        expr: >
          sum by (instance) (rate(surety_requests_total{request!="peer",outcome=~"failed|unavailable|full"}[10m]))
          / sum by (instance) (rate(surety_requests_total{request!="peer"}[10m])) > 0.05
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: "Over 5% of the requests to {{ $labels.instance }} fail"
          runbook: docs/monitoring.md#suretyrequestsfailing
      - alert: SuretyAuditFailed
        expr: surety_audit_status{status=~"damaged|rejected|failed"} == 1
        labels: {severity: critical}
        annotations:
          summary: "The last audit of {{ $labels.vault }} ended as {{ $labels.status }}"
          runbook: docs/monitoring.md#suretyauditfailed
      - alert: SuretyAuditOverdue
        expr: time() - surety_audit_timestamp_seconds > 3 * 86400
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.vault }} has not been audited for three days"
          runbook: docs/monitoring.md#suretyauditoverdue
      - alert: SuretyMachineSilent
        expr: time() - max by (tenant, key) (surety_key_last_commit_timestamp_seconds{role="append"}) > 36 * 3600
        labels: {severity: warning}
        annotations:
          summary: "The key {{ $labels.key }} of {{ $labels.tenant }} has stored nothing for 36 hours"
          runbook: docs/monitoring.md#suretymachinesilent
      - alert: SuretyBackupOverdue
        expr: time() - surety_snapshot_timestamp_seconds > 36 * 3600
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.set }} has had no snapshot for 36 hours"
          runbook: docs/monitoring.md#suretybackupoverdue
      - alert: SuretyBackupFailed
        expr: surety_backup_exit_code != 0 != 3
        labels: {severity: critical}
        annotations:
          summary: "The last backup of {{ $labels.set }} failed"
          runbook: docs/monitoring.md#suretybackupfailed
