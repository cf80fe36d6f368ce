# Tests for `promtool test rules`. Each fault begins in the tenth minute, and continues unless its
# test says otherwise.
rule_files: [alerts.yaml]
tests:
  - interval: 1m
    input_series:
      - series: 'authlete_grpc_calls_total{method="Update",code="UNKNOWN",reason="OUTCOME_UNKNOWN"}'
        values: 0x9 1x10
    alert_rule_test:
      - { alertname: AuthleteGrpcOutcomeUnknown, eval_time: 9m }
      - alertname: AuthleteGrpcOutcomeUnknown
        eval_time: 15m
        exp_alerts:
          - exp_labels: { severity: warning, method: Update }
            exp_annotations:
              summary: A rotation or a Create has an unknown outcome. The audit line names its caller.
  - interval: 1m
    input_series:
      - series: 'authlete_grpc_calls_total{method="Update",code="INTERNAL",reason="NOT_APPLIED"}'
        values: 0x9 1x10
    alert_rule_test:
      - { alertname: AuthleteGrpcNotApplied, eval_time: 9m }
      - alertname: AuthleteGrpcNotApplied
        eval_time: 15m
        exp_alerts:
          - exp_labels: { severity: warning }
            exp_annotations:
              summary: Authlete said OK to a change that it did not make.
  - interval: 1m
    input_series:
      - series: 'authlete_grpc_calls_total{method="Update",code="FAILED_PRECONDITION",reason="AUTHLETE_ACCESS_DENIED"}'
        values: 0x9 1+1x10
    alert_rule_test:
      - { alertname: AuthleteGrpcSettingsRefused, eval_time: 9m }
      - alertname: AuthleteGrpcSettingsRefused
        eval_time: 15m
        exp_alerts:
          - exp_labels: { severity: critical, reason: AUTHLETE_ACCESS_DENIED }
            exp_annotations:
              summary: Authlete refuses the server's credentials or URL. Run `check`.
  - interval: 1m
    input_series:
      - series: 'authlete_grpc_method_breaker_open{method="Revoke"}'
        values: 0x9 1x10
    alert_rule_test:
      - { alertname: AuthleteGrpcBreakerOpen, eval_time: 9m }
      - alertname: AuthleteGrpcBreakerOpen
        eval_time: 15m
        exp_alerts:
          - exp_labels: { severity: critical, method: Revoke }
            exp_annotations:
              summary: One of Authlete's operations is failing.
  - interval: 1m
    input_series:
      - series: 'authlete_grpc_store_down'
        values: 0x9 1x10
    alert_rule_test:
      - { alertname: AuthleteGrpcStoreFailing, eval_time: 9m }
      - alertname: AuthleteGrpcStoreFailing
        eval_time: 15m
        exp_alerts:
          - exp_labels: { severity: critical }
            exp_annotations:
              summary: The store is down or full, so edits and calls with idempotency keys fail.
  - interval: 1m
    input_series:
      - series: 'authlete_grpc_reload_failed{file="policy"}'
        values: 0x9 1x10
    alert_rule_test:
      - { alertname: AuthleteGrpcReloadFailed, eval_time: 9m }
      - alertname: AuthleteGrpcReloadFailed
        eval_time: 15m
        exp_alerts:
          - exp_labels: { severity: critical, file: policy }
            exp_annotations:
              summary: A changed file cannot be loaded, so its old contents still apply.
  - interval: 1m
    input_series:
      - series: 'authlete_grpc_certificate_expiry_timestamp_seconds{file="tls"}'
        values: 605400x20
    alert_rule_test:
      - { alertname: AuthleteGrpcCertificateExpiring, eval_time: 9m }
      - alertname: AuthleteGrpcCertificateExpiring
        eval_time: 16m
        exp_alerts:
          - exp_labels: { severity: warning }
            exp_annotations:
              summary: The gRPC port's certificate expires within a week.
  - interval: 1m
    input_series:
      - series: 'authlete_grpc_log_lines_dropped_total'
        values: 0x9 1x10
    alert_rule_test:
      - { alertname: AuthleteGrpcAuditLinesDropped, eval_time: 9m }
      - alertname: AuthleteGrpcAuditLinesDropped
        eval_time: 15m
        exp_alerts:
          - exp_labels: { severity: warning }
            exp_annotations:
              summary: Log and audit lines were lost to a slow reader.
  - interval: 1m
    input_series:
      - series: 'authlete_grpc_edits_unsafe{list="scopes"}'
        values: 0x9 1x10
    alert_rule_test:
      - { alertname: AuthleteGrpcEditsUnsafe, eval_time: 9m }
      - alertname: AuthleteGrpcEditsUnsafe
        eval_time: 10m
        exp_alerts:
          - exp_labels: { severity: critical, list: scopes }
            exp_annotations:
              summary: Authlete's reads leave a list out, so an edit may have erased items. Run `check --live`.
  # These faults end within two minutes, as after a change of credential or a failover.
  - interval: 1m
    input_series:
      - series: 'authlete_grpc_calls_total{method="Update",code="FAILED_PRECONDITION",reason="AUTHLETE_ACCESS_DENIED"}'
        values: 0x9 1 40 80x20
      - series: 'authlete_grpc_calls_total{method="Update",code="UNAVAILABLE",reason="STORE_UNAVAILABLE"}'
        values: 0x9 1 40 80x20
      - series: 'authlete_grpc_store_down'
        values: 0x9 1 1 0x20
      - series: 'authlete_grpc_method_breaker_open{method="Revoke"}'
        values: 0x9 1 1 0x20
      - series: 'authlete_grpc_reload_failed{file="policy"}'
        values: 0x9 1 1 0x20
      - series: 'authlete_grpc_certificate_expiry_timestamp_seconds{file="tls"}'
        values: 9000000x9 1 1 9000000x20
    promql_expr_test:
      - expr: count(count by (alertname) (count_over_time(ALERTS{alertstate="pending"}[30m])))
        eval_time: 30m
        exp_samples: [{ labels: "{}", value: 5 }]
      - expr: count_over_time(ALERTS{alertstate="firing"}[30m])
        eval_time: 30m
        exp_samples: []
