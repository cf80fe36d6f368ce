# Prometheus alert rules. docs/telemetry.md describes the metrics.
#
# A rule with no `for` fires on a single event, because each such event may have harmed a token or
# the audit trail. Where a rule has both `for` and `increase`, `for` is much longer than the range
# of `increase`, because a single failure keeps the expression true for that whole range.
groups:
  - name: authlete-grpc
    rules:
      - alert: AuthleteGrpcOutcomeUnknown
        expr: >-
          sum by (method) (increase(authlete_grpc_calls_total{reason="OUTCOME_UNKNOWN"}[10m])) > 0
        labels: { severity: warning }
        annotations:
          summary: A rotation or a Create has an unknown outcome. The audit line names its caller.
      - alert: AuthleteGrpcNotApplied
        expr: >-
          sum(increase(authlete_grpc_calls_total{reason="NOT_APPLIED"}[10m])) > 0
        labels: { severity: warning }
        annotations:
          summary: Authlete said OK to a change that it did not make.
      - alert: AuthleteGrpcEditsUnsafe
        expr: >-
          max by (list) (authlete_grpc_edits_unsafe) == 1
        labels: { severity: critical }
        annotations:
          summary: Authlete's reads leave a list out, so an edit may have erased items. Run `check --live`.
      - alert: AuthleteGrpcSettingsRefused
        expr: >-
          sum by (reason) (increase(authlete_grpc_calls_total{reason=~"AUTHLETE_ACCESS_DENIED|AUTHLETE_MISCONFIGURED"}[2m])) > 0
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: Authlete refuses the server's credentials or URL. Run `check`.
      - alert: AuthleteGrpcBreakerOpen
        expr: >-
          max by (method) (authlete_grpc_method_breaker_open) == 1
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: One of Authlete's operations is failing.
      - alert: AuthleteGrpcStoreFailing
        expr: >-
          max(authlete_grpc_store_down) == 1
          or sum(increase(authlete_grpc_calls_total{reason="STORE_UNAVAILABLE"}[2m])) > 0
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: The store is down or full, so edits and calls with idempotency keys fail.
      - alert: AuthleteGrpcReloadFailed
        expr: >-
          max by (file) (authlete_grpc_reload_failed) == 1
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: A changed file cannot be loaded, so its old contents still apply.
      - alert: AuthleteGrpcCertificateExpiring
        expr: >-
          min(authlete_grpc_certificate_expiry_timestamp_seconds) - time() < 7 * 86400
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: The gRPC port's certificate expires within a week.
      - alert: AuthleteGrpcAuditLinesDropped
        expr: >-
          sum(increase(authlete_grpc_log_lines_dropped_total[10m])) > 0
        labels: { severity: warning }
        annotations:
          summary: Log and audit lines were lost to a slow reader.
