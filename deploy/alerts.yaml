# Prometheus alert rules, for the job `authlete-grpc`. docs/runbook.md says what to do about each.
# Page on `critical`; a `warning` can wait for working hours.
#
# The labels `cluster` and `namespace` tell deployments apart, where Prometheus sets them.
#
# A rule with no `for` fires on a single event, because each such event may have harmed a token or
# the audit trail. Where a rule has both `for` and a range, `for` is much longer than the range,
# because a single failure keeps the expression true for that whole range.
groups:
  - name: authlete-grpc
    rules:
      # The parts are: every server fails its scrape, a deployment has vanished, or all have.
      - alert: AuthleteGrpcDown
        expr: >-
          max by (job, cluster, namespace) (up{job="authlete-grpc"}) == 0
          or (
            max by (job, cluster, namespace) (max_over_time(up{job="authlete-grpc"}[1h]))
            unless max by (job, cluster, namespace) (up{job="authlete-grpc"})
          )
          or on (job) absent(up{job="authlete-grpc"})
        for: 3m
        labels: { severity: critical }
        annotations:
          summary: No server is up, or Prometheus has none among its targets.
      # Callers' own mistakes are left out of both sums, so they can neither raise nor hide this alert.
      - alert: AuthleteGrpcCallsFailing
        expr: >-
          sum by (job, cluster, namespace) (rate(authlete_grpc_calls_total{code!~"OK|CANCELLED", reason!~"INVALID_REQUEST|AUTHLETE_BAD_REQUEST|AUTHLETE_FORBIDDEN|IDEMPOTENCY_KEY_REUSED|REQUEST_TOO_LARGE|TOKEN_NOT_FOUND|CALLER_UNKNOWN|POLICY_DENIED|CALLER_LIMITED"}[5m]))
          / sum by (job, cluster, namespace) (rate(authlete_grpc_calls_total{code!="CANCELLED", reason!~"INVALID_REQUEST|AUTHLETE_BAD_REQUEST|AUTHLETE_FORBIDDEN|IDEMPOTENCY_KEY_REUSED|REQUEST_TOO_LARGE|TOKEN_NOT_FOUND|CALLER_UNKNOWN|POLICY_DENIED|CALLER_LIMITED"}[5m]))
          > 0.05
        for: 10m
        labels: { severity: critical }
        annotations:
          summary: Over 5% of calls fail, not counting callers' own mistakes.
      # A policy that has lost its callers is valid and refuses everyone, which no other alert shows.
      - alert: AuthleteGrpcCallersRefused
        expr: >-
          sum by (job, cluster, namespace) (rate(authlete_grpc_calls_total{reason="CALLER_UNKNOWN"}[2m]))
          / sum by (job, cluster, namespace) (rate(authlete_grpc_calls_total[2m]))
          > 0.5
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: Over half of all calls come from callers that the policy does not know.
      # If your servers have other labels of their own, add them to `instance, pod, node`.
      - alert: AuthleteGrpcStoreSplit
        expr: >-
          count without (id) (count without (instance, pod, node) (authlete_grpc_store_info)) > 1
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: The servers use different stores, so they can undo each other's edits.
      # This rule needs your servers' own labels too. Kubernetes can take two minutes to bring a
      # changed policy to every pod, so a short split is normal.
      - alert: AuthleteGrpcPolicySplit
        expr: >-
          count without (sha256) (count without (instance, pod, node) (authlete_grpc_policy_info)) > 1
        for: 10m
        labels: { severity: critical }
        annotations:
          summary: The servers have different policies, so a removed caller key or right may still work.
      - alert: AuthleteGrpcTokenMayBeHarmed
        expr: >-
          sum by (job, cluster, namespace, reason) (increase(authlete_grpc_warnings_total{reason=~"LOCK_LOST|EDITS_UNSAFE|NOT_APPLIED"}[10m])) > 0
        labels: { severity: warning }
        annotations:
          summary: A call succeeded, but its token may not be as its callers asked.
      - alert: AuthleteGrpcOutcomeUnknown
        expr: >-
          sum by (job, cluster, namespace, method) (increase(authlete_grpc_calls_total{reason="OUTCOME_UNKNOWN"}[10m])) > 0
          or sum by (job, cluster, namespace, method) (increase(authlete_grpc_values_lost_total[10m])) > 0
        labels: { severity: warning }
        annotations:
          summary: The new value from a rotation or a Create may be lost. The audit line names its caller.
      - alert: AuthleteGrpcNotApplied
        expr: >-
          sum by (job, cluster, namespace) (increase(authlete_grpc_calls_total{reason="NOT_APPLIED"}[10m])) > 0
        labels: { severity: warning }
        annotations:
          summary: Authlete said OK to a change that it did not make.
      - alert: AuthleteGrpcEditsUnsafe
        expr: >-
          max by (job, cluster, namespace, list) (authlete_grpc_edits_unsafe) == 1
        labels: { severity: critical }
        annotations:
          summary: Authlete's reads leave a list out, so an edit may have erased items. Run `check --live`.
      - alert: AuthleteGrpcSettingsRefused
        expr: >-
          sum by (job, cluster, namespace, reason) (increase(authlete_grpc_calls_total{reason=~"AUTHLETE_ACCESS_DENIED|AUTHLETE_MISCONFIGURED"}[2m])) > 0
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: Authlete refuses the server's credentials or URL. Run `check`.
      - alert: AuthleteGrpcBreakerOpen
        expr: >-
          max by (job, cluster, namespace, method) (authlete_grpc_method_breaker_open) == 1
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: One of Authlete's operations is failing.
      - alert: AuthleteGrpcStoreFailing
        expr: >-
          max by (job, cluster, namespace) (authlete_grpc_store_down) == 1
          or sum by (job, cluster, namespace) (increase(authlete_grpc_calls_total{reason="STORE_UNAVAILABLE"}[2m])) > 0
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: The store is down or full, so edits and calls with idempotency keys fail.
      - alert: AuthleteGrpcReloadFailed
        expr: >-
          max by (job, cluster, namespace, file) (authlete_grpc_reload_failed) == 1
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: A changed file cannot be loaded, so its old contents still apply.
      - alert: AuthleteGrpcCertificateExpiring
        expr: >-
          min by (job, cluster, namespace) (authlete_grpc_certificate_expiry_timestamp_seconds) - time() < 7 * 86400
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: The gRPC port's certificate expires within a week.
      - alert: AuthleteGrpcAuditLinesDropped
        expr: >-
          sum by (job, cluster, namespace) (increase(authlete_grpc_log_lines_dropped_total[10m])) > 0
        labels: { severity: warning }
        annotations:
          summary: Log and audit lines were lost to a slow reader or a failed write.
