# promtool test rules alerts.test.yml
# Each alert is tried once when it must be quiet, and once when it must fire.
rule_files: [alerts.yml]
tests:
  - interval: 1m
    input_series:
      - {series: 'up{job="surety",instance="a"}', values: 1x10 0x10}
    alert_rule_test:
      - {alertname: SuretyNodeDown, eval_time: 12m}
      - alertname: SuretyNodeDown
        eval_time: 17m
        exp_alerts:
          - exp_labels: {severity: critical, job: surety, instance: a}
            exp_annotations:
              summary: a does not answer
              runbook: docs/monitoring.md#suretynodedown
  - interval: 1m
    input_series:
      - {series: 'surety_part_up{instance="a",part="control"}', values: 1x10 0x10}
    alert_rule_test:
      - {alertname: SuretyPartDown, eval_time: 12m}
      - alertname: SuretyPartDown
        eval_time: 17m
        exp_alerts:
          - exp_labels: {severity: critical, instance: a, part: control}
            exp_annotations:
              summary: a cannot read its control
              runbook: docs/monitoring.md#suretypartdown
  - interval: 1m
    input_series:
      - {series: 'surety_blocks_lost{instance="a",tenant="al"}', values: 0 3x10 0x10 7x20}
    alert_rule_test:
      - {alertname: SuretyBlocksLost, eval_time: 20m}
      - alertname: SuretyBlocksLost
        eval_time: 40m
        exp_alerts:
          - exp_labels: {severity: critical, instance: a, tenant: al}
            exp_annotations:
              summary: a cannot mend 7 blocks of al
              runbook: docs/monitoring.md#suretyblockslost
  - interval: 1m
    input_series:
      - {series: 'surety_blocks_damaged_total{instance="a",tenant="al"}', values: 4x10 5x10}
    alert_rule_test:
      - {alertname: SuretyDiskRotting, eval_time: 9m}
      - alertname: SuretyDiskRotting
        eval_time: 12m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations:
              summary: a has found damaged blocks
              runbook: docs/monitoring.md#suretydiskrotting
  - interval: 1m
    input_series:
      - {series: 'surety_tree_load_ratio{instance="a",tenant="al",shard="3"}', values: 0.5x5 0.6x5}
    alert_rule_test:
      - {alertname: SuretyTreeNearDelta, eval_time: 4m}
      - alertname: SuretyTreeNearDelta
        eval_time: 7m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, tenant: al, shard: "3"}
            exp_annotations:
              summary: Damage to al on shard 3 came near to what its tree mends
              runbook: docs/monitoring.md#suretytreeneardelta
  - interval: 1m
    input_series:
      - {series: 'surety_scrub_last_pass_timestamp_seconds{instance="a",shard="0"}', values: 0x200}
      - {series: 'surety_scrub_last_pass_timestamp_seconds{instance="a",shard="1"}', values: 0+60x200}
      - {series: 'surety_scrub_interval_seconds{instance="a"}', values: 3600x200}
    alert_rule_test:
      - {alertname: SuretyScrubOverdue, eval_time: 170m}
      - alertname: SuretyScrubOverdue
        eval_time: 190m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations:
              summary: a has not checked all of its blocks for two intervals
              runbook: docs/monitoring.md#suretyscruboverdue
  - interval: 1m
    input_series:
      - {series: 'surety_replica_lag_blocks{instance="a",shard="3"}', values: 9x50 0 9x70}
    alert_rule_test:
      - {alertname: SuretyReplicaBehind, eval_time: 100m}
      - alertname: SuretyReplicaBehind
        eval_time: 120m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, shard: "3"}
            exp_annotations:
              summary: a lacks blocks of shard 3
              runbook: docs/monitoring.md#suretyreplicabehind
  - interval: 1m
    input_series:
      - {series: 'surety_disk_free_bytes{instance="a"}', values: 11x20 9x20}
      - {series: 'surety_disk_size_bytes{instance="a"}', values: 100x41}
    alert_rule_test:
      - {alertname: SuretyDiskFilling, eval_time: 20m}
      - alertname: SuretyDiskFilling
        eval_time: 40m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations:
              summary: a has under a tenth of its disk free
              runbook: docs/monitoring.md#suretydiskfilling
  - interval: 1m
    input_series:
      - {series: 'surety_tenant_used_bytes{instance="a",tenant="al"}', values: 89x20 91x20}
      - {series: 'surety_tenant_quota_bytes{instance="a",tenant="al"}', values: 100x41}
      - {series: 'surety_tenant_used_bytes{instance="a",tenant="unlimited"}', values: 999x41}
    alert_rule_test:
      - {alertname: SuretyQuotaFilling, eval_time: 20m}
      - alertname: SuretyQuotaFilling
        eval_time: 40m
        exp_alerts:
          - exp_labels: {severity: warning, tenant: al}
            exp_annotations:
              summary: al has used over nine tenths of its quota
              runbook: docs/monitoring.md#suretyquotafilling
  - interval: 1m
    input_series:
      - {series: 'surety_requests_total{instance="a",outcome="done"}', values: 0+100x61}
      - {series: 'surety_requests_total{instance="a",request="peer",outcome="done"}', values: 0+5000x61}
      - {series: 'surety_requests_total{instance="a",outcome="denied"}', values: 0+100x61}
      - {series: 'surety_requests_total{instance="a",outcome="failed"}', values: 0+5x30 200+50x30}
    alert_rule_test:
      - {alertname: SuretyRequestsFailing, eval_time: 30m}
      - alertname: SuretyRequestsFailing
        eval_time: 50m
        exp_alerts:
          - exp_labels: {severity: critical, instance: a}
            exp_annotations:
              summary: Over 5% of the requests to a fail
              runbook: docs/monitoring.md#suretyrequestsfailing
  - interval: 1m
    input_series:
      - {series: 'surety_audit_status{vault="al",status="repaired"}', values: 1x5 0x5}
      - {series: 'surety_audit_status{vault="al",status="damaged"}', values: 0x5 1x5}
    alert_rule_test:
      - {alertname: SuretyAuditFailed, eval_time: 4m}
      - alertname: SuretyAuditFailed
        eval_time: 7m
        exp_alerts:
          - exp_labels: {severity: critical, vault: al, status: damaged}
            exp_annotations:
              summary: The last audit of al ended as damaged
              runbook: docs/monitoring.md#suretyauditfailed
  - interval: 1m
    input_series:
      - {series: 'surety_audit_timestamp_seconds{vault="al"}', values: 0x4400}
    alert_rule_test:
      - {alertname: SuretyAuditOverdue, eval_time: 71h}
      - alertname: SuretyAuditOverdue
        eval_time: 73h
        exp_alerts:
          - exp_labels: {severity: warning, vault: al}
            exp_annotations:
              summary: al has not been audited for three days
              runbook: docs/monitoring.md#suretyauditoverdue
  - interval: 1m
    input_series:
      - {series: 'surety_disk_sick{instance="a"}', values: 0x25 1x30}
    alert_rule_test:
      - {alertname: SuretyDiskSick, eval_time: 20m}
      - alertname: SuretyDiskSick
        eval_time: 50m
        exp_alerts:
          - exp_labels: {severity: critical, instance: a}
            exp_annotations:
              summary: The disk of a is full, read-only or failing
              runbook: docs/monitoring.md#suretydisksick
  - interval: 1m
    input_series:
      - {series: 'surety_etcd_used_bytes{instance="a"}', values: 40x25 60x30}
      - {series: 'surety_etcd_quota_bytes{instance="a"}', values: 100x60}
    alert_rule_test:
      - {alertname: SuretyEtcdFilling, eval_time: 20m}
      - alertname: SuretyEtcdFilling
        eval_time: 50m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: etcd has used over half of its space
              runbook: docs/monitoring.md#suretyetcdfilling
  - interval: 1m
    input_series:
      - {series: 'surety_etcd_full{instance="a"}', values: 0x25 1x30}
    alert_rule_test:
      - {alertname: SuretyEtcdFull, eval_time: 20m}
      - alertname: SuretyEtcdFull
        eval_time: 50m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: etcd is out of space, and nothing can be stored
              runbook: docs/monitoring.md#suretyetcdfull
  - interval: 1m
    input_series:
      - {series: 'surety_key_last_commit_timestamp_seconds{instance="a",tenant="al",key="k1",role="append"}', values: 0x2400}
      - {series: 'surety_key_last_commit_timestamp_seconds{instance="a",tenant="al",key="k2",role="append"}', values: 0x1439 86400x960}
      - {series: 'surety_key_last_commit_timestamp_seconds{instance="a",tenant="al",key="k3",role="owner"}', values: 0x2400}
      - {series: 'surety_snapshot_timestamp_seconds{set="web"}', values: 0x2400}
      - {series: 'surety_snapshot_timestamp_seconds{set="db"}', values: 0x1439 86400x960}
    alert_rule_test:
      - {alertname: SuretyMachineSilent, eval_time: 35h}
      - alertname: SuretyMachineSilent
        eval_time: 37h
        exp_alerts:
          - exp_labels: {severity: warning, tenant: al, key: k1}
            exp_annotations:
              summary: The key k1 of al has stored nothing for 36 hours
              runbook: docs/monitoring.md#suretymachinesilent
      - {alertname: SuretyBackupOverdue, eval_time: 35h}
      - alertname: SuretyBackupOverdue
        eval_time: 37h
        exp_alerts:
          - exp_labels: {severity: critical, set: web}
            exp_annotations:
              summary: web has had no snapshot for 36 hours
              runbook: docs/monitoring.md#suretybackupoverdue
  - interval: 1m
    input_series:
      - {series: 'surety_backup_exit_code{set="web"}', values: 0x9 3x9 5x9}
    alert_rule_test:
      - {alertname: SuretyBackupFailed, eval_time: 5m}
      - {alertname: SuretyBackupFailed, eval_time: 15m}
      - alertname: SuretyBackupFailed
        eval_time: 25m
        exp_alerts:
          - exp_labels: {severity: critical, set: web}
            exp_annotations:
              summary: The last backup of web failed
              runbook: docs/monitoring.md#suretybackupfailed
