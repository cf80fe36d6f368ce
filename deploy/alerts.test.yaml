# Tests for `promtool test rules`. Each fault begins in the tenth minute. Each check lists every
# alert that fires, so one with no `exp_samples` means that all is quiet.
rule_files: [alerts.yaml]
tests:
  - name: an unknown outcome
    interval: 1m
    input_series:
      - &alive { series: 'up{job="authlete-grpc",namespace="a",instance="1"}', values: 1x90 }
      - series: 'authlete_grpc_calls_total{method="Update",code="UNKNOWN",reason="OUTCOME_UNKNOWN"}'
        values: 0x9 1x10
    promql_expr_test:
      - { expr: &firing 'count by (alertname, severity) (ALERTS{alertstate="firing"})', eval_time: 9m }
      - expr: *firing
        eval_time: 15m
        exp_samples:
          - { labels: '{alertname="AuthleteGrpcOutcomeUnknown",severity="warning"}', value: 1 }
  - name: a value that was lost after its caller had gone
    interval: 1m
    input_series:
      - *alive
      - series: 'authlete_grpc_values_lost_total{method="Update"}'
        values: 0x9 1x10
    promql_expr_test:
      - { expr: *firing, eval_time: 9m }
      - expr: *firing
        eval_time: 15m
        exp_samples:
          - { labels: '{alertname="AuthleteGrpcOutcomeUnknown",severity="warning"}', value: 1 }
  - name: a removal that was not applied
    interval: 1m
    input_series:
      - *alive
      - series: 'authlete_grpc_calls_total{method="Update",code="INTERNAL",reason="NOT_APPLIED"}'
        values: 0x9 1x10
    promql_expr_test:
      - { expr: *firing, eval_time: 9m }
      - expr: *firing
        eval_time: 15m
        exp_samples:
          - { labels: '{alertname="AuthleteGrpcNotApplied",severity="warning"}', value: 1 }
  - name: warnings of harm
    interval: 1m
    input_series:
      - *alive
      - series: 'authlete_grpc_warnings_total{method="Update",reason="LOCK_LOST"}'
        values: 0x9 1x10
      - series: 'authlete_grpc_warnings_total{method="Update",reason="EDITS_UNSAFE"}'
        values: 0x9 1x10
      - series: 'authlete_grpc_warnings_total{method="Update",reason="NOT_APPLIED"}'
        values: 0x9 1x10
    promql_expr_test:
      - { expr: *firing, eval_time: 9m }
      - expr: *firing
        eval_time: 15m
        exp_samples:
          - { labels: '{alertname="AuthleteGrpcTokenMayBeHarmed",severity="warning"}', value: 3 }
  - name: other warnings
    interval: 1m
    input_series:
      - *alive
      - series: 'authlete_grpc_warnings_total{method="Update",reason="SCOPES_IGNORED"}'
        values: 0+5x20
      - series: 'authlete_grpc_warnings_total{method="Update",reason="NOT_PRESENT"}'
        values: 0+5x20
      - series: 'authlete_grpc_warnings_total{method="Update",reason="EARLIER_ATTEMPT_IN_DOUBT"}'
        values: 0+5x20
    promql_expr_test:
      - { expr: *firing, eval_time: 15m }
  - name: reads that leave a list out
    interval: 1m
    input_series:
      - *alive
      - series: 'authlete_grpc_edits_unsafe{list="scopes"}'
        values: 0x9 1x10
    promql_expr_test:
      - { expr: *firing, eval_time: 9m }
      - expr: *firing
        eval_time: 15m
        exp_samples:
          - { labels: '{alertname="AuthleteGrpcEditsUnsafe",severity="critical"}', value: 1 }
  - name: a refused credential
    interval: 1m
    input_series:
      - *alive
      - series: 'authlete_grpc_calls_total{method="Update",code="FAILED_PRECONDITION",reason="AUTHLETE_ACCESS_DENIED"}'
        values: 0x9 1+1x10
    promql_expr_test:
      - { expr: *firing, eval_time: 9m }
      - expr: *firing
        eval_time: 15m
        exp_samples:
          - { labels: '{alertname="AuthleteGrpcSettingsRefused",severity="critical"}', value: 1 }
  - name: an open breaker
    interval: 1m
    input_series:
      - *alive
      - series: 'authlete_grpc_method_breaker_open{method="Revoke"}'
        values: 0x9 1x10
    promql_expr_test:
      - { expr: *firing, eval_time: 9m }
      - expr: *firing
        eval_time: 15m
        exp_samples:
          - { labels: '{alertname="AuthleteGrpcBreakerOpen",severity="critical"}', value: 1 }
  - name: a store that is down
    interval: 1m
    input_series:
      - *alive
      - series: 'authlete_grpc_store_down'
        values: 0x9 1x10
    promql_expr_test:
      - { expr: *firing, eval_time: 9m }
      - expr: *firing
        eval_time: 15m
        exp_samples:
          - { labels: '{alertname="AuthleteGrpcStoreFailing",severity="critical"}', value: 1 }
  - name: a store that is full
    interval: 1m
    input_series:
      - *alive
      - series: 'authlete_grpc_calls_total{method="Update",code="UNAVAILABLE",reason="STORE_UNAVAILABLE"}'
        values: 0x9 1+1x10
    promql_expr_test:
      - { expr: *firing, eval_time: 9m }
      - expr: *firing
        eval_time: 15m
        exp_samples:
          - { labels: '{alertname="AuthleteGrpcStoreFailing",severity="critical"}', value: 1 }
  - name: a policy that does not load
    interval: 1m
    input_series:
      - *alive
      - series: 'authlete_grpc_reload_failed{file="policy"}'
        values: 0x9 1x10
    promql_expr_test:
      - { expr: *firing, eval_time: 9m }
      - expr: *firing
        eval_time: 15m
        exp_samples:
          - { labels: '{alertname="AuthleteGrpcReloadFailed",severity="critical"}', value: 1 }
  - name: a certificate with a week left
    interval: 1m
    input_series:
      - *alive
      - series: 'authlete_grpc_certificate_expiry_timestamp_seconds{file="tls"}'
        values: 605340x20
    promql_expr_test:
      - { expr: *firing, eval_time: 9m }
      - expr: *firing
        eval_time: 15m
        exp_samples:
          - { labels: '{alertname="AuthleteGrpcCertificateExpiring",severity="warning"}', value: 1 }
  - name: dropped log lines
    interval: 1m
    input_series:
      - *alive
      - series: 'authlete_grpc_log_lines_dropped_total'
        values: 0x9 7x10
    promql_expr_test:
      - { expr: *firing, eval_time: 9m }
      - expr: *firing
        eval_time: 15m
        exp_samples:
          - { labels: '{alertname="AuthleteGrpcAuditLinesDropped",severity="warning"}', value: 1 }
  - name: every server is down
    interval: 1m
    input_series:
      - series: 'up{job="authlete-grpc",namespace="a",instance="1"}'
        values: 1x9 0x20
      - series: 'up{job="authlete-grpc",namespace="a",instance="2"}'
        values: 1x4 0x25
    promql_expr_test:
      - { expr: *firing, eval_time: 9m }
      - expr: *firing
        eval_time: 15m
        exp_samples:
          - { labels: '{alertname="AuthleteGrpcDown",severity="critical"}', value: 1 }
  - name: every server has left the targets
    interval: 1m
    input_series:
      - series: 'up{job="authlete-grpc",namespace="a",instance="1"}'
        values: 1x9 stale
    promql_expr_test:
      - { expr: *firing, eval_time: 9m }
      - expr: *firing
        eval_time: 15m
        exp_samples:
          - { labels: '{alertname="AuthleteGrpcDown",severity="critical"}', value: 1 }
  - name: no server has been a target for over an hour
    interval: 1m
    input_series:
      - series: 'up{job="authlete-grpc",namespace="a",instance="1"}'
        values: 1x9 stale
    promql_expr_test:
      - { expr: *firing, eval_time: 9m }
      - expr: *firing
        eval_time: 90m
        exp_samples:
          - { labels: '{alertname="AuthleteGrpcDown",severity="critical"}', value: 1 }
  - name: one of two deployments has left the targets
    interval: 1m
    input_series:
      - *alive
      - series: 'up{job="authlete-grpc",namespace="b",instance="2"}'
        values: 1x9 stale
    promql_expr_test:
      - { expr: *firing, eval_time: 9m }
      - expr: *firing
        eval_time: 15m
        exp_samples:
          - { labels: '{alertname="AuthleteGrpcDown",severity="critical"}', value: 1 }
  - name: one server is replaced, and another deployment restarts
    interval: 1m
    input_series:
      - *alive
      - series: 'up{job="authlete-grpc",namespace="a",instance="2"}'
        values: 1x9 stale
      - series: 'up{job="authlete-grpc",namespace="b",instance="3"}'
        values: 1x9 0 0 1x20
    promql_expr_test:
      - { expr: *firing, eval_time: 11m }
      - { expr: *firing, eval_time: 13m }
      - { expr: *firing, eval_time: 20m }
  - name: a third of the calls fail at Authlete
    interval: 1m
    input_series:
      - *alive
      - series: 'authlete_grpc_calls_total{method="Update",code="OK",reason=""}'
        values: 0+100x40
      - series: 'authlete_grpc_calls_total{method="Update",code="INTERNAL",reason="AUTHLETE_ERROR"}'
        values: 0x9 50+50x30
    promql_expr_test:
      - { expr: *firing, eval_time: 9m }
      - expr: *firing
        eval_time: 25m
        exp_samples:
          - { labels: '{alertname="AuthleteGrpcCallsFailing",severity="critical"}', value: 1 }
  - name: a third are rate limited, among a flood of one caller's mistakes
    interval: 1m
    input_series:
      - *alive
      - series: 'authlete_grpc_calls_total{method="Update",code="OK",reason=""}'
        values: 0+100x40
      - series: 'authlete_grpc_calls_total{method="Update",code="RESOURCE_EXHAUSTED",reason="RATE_LIMITED"}'
        values: 0x9 50+50x30
      - series: 'authlete_grpc_calls_total{method="Update",code="NOT_FOUND",reason="TOKEN_NOT_FOUND"}'
        values: 0+100000x40
    promql_expr_test:
      - { expr: *firing, eval_time: 9m }
      - expr: *firing
        eval_time: 25m
        exp_samples:
          - { labels: '{alertname="AuthleteGrpcCallsFailing",severity="critical"}', value: 1 }
  - name: nothing but one caller's mistakes
    interval: 1m
    input_series:
      - *alive
      - series: 'authlete_grpc_calls_total{method="Update",code="INVALID_ARGUMENT",reason="INVALID_REQUEST"}'
        values: 0+100x40
      - series: 'authlete_grpc_calls_total{method="Update",code="INVALID_ARGUMENT",reason="AUTHLETE_BAD_REQUEST"}'
        values: 0+100x40
      - series: 'authlete_grpc_calls_total{method="Update",code="INVALID_ARGUMENT",reason="IDEMPOTENCY_KEY_REUSED"}'
        values: 0+100x40
      - series: 'authlete_grpc_calls_total{method="Create",code="PERMISSION_DENIED",reason="AUTHLETE_FORBIDDEN"}'
        values: 0+100x40
      - series: 'authlete_grpc_calls_total{method="Update",code="OUT_OF_RANGE",reason="REQUEST_TOO_LARGE"}'
        values: 0+100x40
      - series: 'authlete_grpc_calls_total{method="Update",code="NOT_FOUND",reason="TOKEN_NOT_FOUND"}'
        values: 0+100x40
      - series: 'authlete_grpc_calls_total{method="Update",code="UNAUTHENTICATED",reason="CALLER_UNKNOWN"}'
        values: 0+100x40
      - series: 'authlete_grpc_calls_total{method="Update",code="PERMISSION_DENIED",reason="POLICY_DENIED"}'
        values: 0+100x40
      - series: 'authlete_grpc_calls_total{method="Update",code="RESOURCE_EXHAUSTED",reason="CALLER_LIMITED"}'
        values: 0+100x40
      - series: 'authlete_grpc_calls_total{method="Update",code="CANCELLED",reason=""}'
        values: 0+100x40
    promql_expr_test:
      - { expr: *firing, eval_time: 25m }
  - name: every caller is refused for a quarter of an hour
    interval: 1m
    input_series:
      - *alive
      - series: 'authlete_grpc_calls_total{method="Update",code="OK",reason=""}'
        values: 0x24 100+100x10
      - series: 'authlete_grpc_calls_total{method="Update",code="UNAUTHENTICATED",reason="CALLER_UNKNOWN"}'
        values: 0x9 100+100x14 1500x10
    promql_expr_test:
      - { expr: *firing, eval_time: 14m }
      - expr: *firing
        eval_time: 15m
        exp_samples:
          - { labels: '{alertname="AuthleteGrpcCallersRefused",severity="critical"}', value: 1 }
      - expr: *firing
        eval_time: 24m
        exp_samples:
          - { labels: '{alertname="AuthleteGrpcCallersRefused",severity="critical"}', value: 1 }
      - { expr: *firing, eval_time: 26m }
  - name: just over half of the calls are refused
    interval: 1m
    input_series:
      - *alive
      - series: 'authlete_grpc_calls_total{method="Update",code="OK",reason=""}'
        values: 0+49x30
      - series: 'authlete_grpc_calls_total{method="Update",code="UNAUTHENTICATED",reason="CALLER_UNKNOWN"}'
        values: 0x9 51+51x20
    promql_expr_test:
      - { expr: *firing, eval_time: 9m }
      - expr: *firing
        eval_time: 20m
        exp_samples:
          - { labels: '{alertname="AuthleteGrpcCallersRefused",severity="critical"}', value: 1 }
  - name: half of the calls are refused, which is every update
    interval: 1m
    input_series:
      - *alive
      - series: 'authlete_grpc_calls_total{method="Get",code="OK",reason=""}'
        values: 0+50x30
      - series: 'authlete_grpc_calls_total{method="Update",code="UNAUTHENTICATED",reason="CALLER_UNKNOWN"}'
        values: 0x9 50+50x20
    promql_expr_test:
      - { expr: *firing, eval_time: 20m }
  - name: no calls at all, after some that were refused
    interval: 1m
    input_series:
      - *alive
      - series: 'authlete_grpc_calls_total{method="Update",code="OK",reason=""}'
        values: 0x30
      - series: 'authlete_grpc_calls_total{method="Update",code="UNAUTHENTICATED",reason="CALLER_UNKNOWN"}'
        values: 500x30
    promql_expr_test:
      - { expr: *firing, eval_time: 20m }
  - name: blips of two minutes, on a service that is otherwise idle
    interval: 1m
    input_series:
      - *alive
      - series: 'authlete_grpc_calls_total{method="Update",code="OK",reason=""}'
        values: 0x40
      - series: 'authlete_grpc_calls_total{method="Update",code="UNAVAILABLE",reason="AUTHLETE_UNAVAILABLE"}'
        values: 0x9 500 1000x30
      - series: 'authlete_grpc_calls_total{method="Update",code="UNAVAILABLE",reason="STORE_UNAVAILABLE"}'
        values: 0x9 1 2x30
      - series: 'authlete_grpc_calls_total{method="Update",code="FAILED_PRECONDITION",reason="AUTHLETE_ACCESS_DENIED"}'
        values: 0x9 1 2x30
      - series: 'authlete_grpc_calls_total{method="Update",code="UNAUTHENTICATED",reason="CALLER_UNKNOWN"}'
        values: 0x9 5000 10000x30
      - series: 'authlete_grpc_store_down'
        values: 0x9 1 1 0x30
      - series: 'authlete_grpc_method_breaker_open{method="Revoke"}'
        values: 0x9 1 1 0x30
      - series: 'authlete_grpc_reload_failed{file="policy"}'
        values: 0x9 1 1 0x30
      - series: 'authlete_grpc_certificate_expiry_timestamp_seconds{file="tls"}'
        values: 9000000x9 1 1 9000000x30
    promql_expr_test:
      - { expr: *firing, eval_time: 11m }
      - { expr: *firing, eval_time: 13m }
      - { expr: *firing, eval_time: 15m }
      - { expr: *firing, eval_time: 20m }
  - name: a split store
    interval: 1m
    input_series:
      - *alive
      - series: 'authlete_grpc_store_info{id="x",namespace="a",instance="1",pod="1"}'
        values: 1x20
      - series: 'authlete_grpc_store_info{id="x",namespace="a",instance="2",pod="2"}'
        values: 1x9 stale
      - series: 'authlete_grpc_store_info{id="y",namespace="a",instance="2",pod="2"}'
        values: _x10 1x10
    promql_expr_test:
      - { expr: *firing, eval_time: 9m }
      - expr: *firing
        eval_time: 16m
        exp_samples:
          - { labels: '{alertname="AuthleteGrpcStoreSplit",severity="critical"}', value: 1 }
  - name: two deployments, one of which fails over
    interval: 1m
    input_series:
      - *alive
      - series: 'authlete_grpc_store_info{id="x",namespace="a",instance="1",pod="1"}'
        values: 1x20
      - series: 'authlete_grpc_store_info{id="y",namespace="b",instance="2",pod="2"}'
        values: 1x9 stale
      - series: 'authlete_grpc_store_info{id="z",namespace="b",instance="2",pod="2"}'
        values: _x10 1x10
      - series: 'authlete_grpc_store_info{id="y",namespace="b",instance="3",pod="3"}'
        values: 1x10 stale
      - series: 'authlete_grpc_store_info{id="z",namespace="b",instance="3",pod="3"}'
        values: _x11 1x10
    promql_expr_test:
      - { expr: *firing, eval_time: 10m }
      - { expr: *firing, eval_time: 16m }
  - name: a changed policy that reaches one server eleven minutes late
    interval: 1m
    input_series:
      - *alive
      - series: 'authlete_grpc_policy_info{sha256="aaaaaaaaaaaa",namespace="a",instance="1",pod="1"}'
        values: 1x9 stale
      - series: 'authlete_grpc_policy_info{sha256="bbbbbbbbbbbb",namespace="a",instance="1",pod="1"}'
        values: _x10 1x20
      - series: 'authlete_grpc_policy_info{sha256="aaaaaaaaaaaa",namespace="a",instance="2",pod="2"}'
        values: 1x20 stale
      - series: 'authlete_grpc_policy_info{sha256="bbbbbbbbbbbb",namespace="a",instance="2",pod="2"}'
        values: _x21 1x9
    promql_expr_test:
      - { expr: *firing, eval_time: 19m }
      - expr: *firing
        eval_time: 20m
        exp_samples:
          - { labels: '{alertname="AuthleteGrpcPolicySplit",severity="critical"}', value: 1 }
      - { expr: *firing, eval_time: 21m }
  - name: a changed policy that reaches one server nine minutes late
    interval: 1m
    input_series:
      - *alive
      - series: 'authlete_grpc_policy_info{sha256="aaaaaaaaaaaa",namespace="a",instance="1",pod="1"}'
        values: 1x9 stale
      - series: 'authlete_grpc_policy_info{sha256="bbbbbbbbbbbb",namespace="a",instance="1",pod="1"}'
        values: _x10 1x20
      - series: 'authlete_grpc_policy_info{sha256="aaaaaaaaaaaa",namespace="a",instance="2",pod="2"}'
        values: 1x18 stale
      - series: 'authlete_grpc_policy_info{sha256="bbbbbbbbbbbb",namespace="a",instance="2",pod="2"}'
        values: _x19 1x11
    promql_expr_test:
      - { expr: *firing, eval_time: 18m }
      - { expr: *firing, eval_time: 20m }
      - { expr: *firing, eval_time: 30m }
  - name: two deployments, each with its own policy
    interval: 1m
    input_series:
      - *alive
      - series: 'authlete_grpc_policy_info{sha256="aaaaaaaaaaaa",namespace="a",instance="1",pod="1"}'
        values: 1x30
      - series: 'authlete_grpc_policy_info{sha256="aaaaaaaaaaaa",namespace="a",instance="2",pod="2"}'
        values: 1x30
      - series: 'authlete_grpc_policy_info{sha256="bbbbbbbbbbbb",namespace="b",instance="3",pod="3"}'
        values: 1x30
    promql_expr_test:
      - { expr: *firing, eval_time: 30m }
