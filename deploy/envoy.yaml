# Envoy on port 50051, balancing over two replicas on the same machine.
static_resources:
  listeners:
    - address:
        socket_address: { address: 127.0.0.1, port_value: 50051 }
      filter_chains:
        - filters:
            - name: grpc
              typed_config:
                "@type": type.googleapis.com/envoy.extensions.filters.network.http_connection_manager.v3.HttpConnectionManager
                stat_prefix: authlete_grpc
                http_filters:
                  - name: router
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.router.v3.Router
                route_config:
                  virtual_hosts:
                    - name: authlete-grpc
                      domains: ["*"]
                      routes:
                        - match: { prefix: / }
                          route:
                            cluster: replicas
                            # Envoy sets no timeout, because the replica enforces the deadline and
                            # knows whether it has sent a write.
                            timeout: 0s
                            retry_policy:
                              # Never retry on `reset` or `5xx`: a rotation may have been applied.
                              # Never retry on `unavailable`: the replica has retried already.
                              retry_on: connect-failure,refused-stream,retriable-headers
                              retriable_headers:
                                # A replica sends 0 if it is stopping and changed nothing.
                                - name: grpc-retry-pushback-ms
                                  string_match: { exact: "0" }
                              num_retries: 2
                              retry_host_predicate:
                                - name: another_replica
                                  typed_config:
                                    "@type": type.googleapis.com/envoy.extensions.retry.host.previous_hosts.v3.PreviousHostsPredicate
  clusters:
    - name: replicas
      typed_extension_protocol_options:
        envoy.extensions.upstreams.http.v3.HttpProtocolOptions:
          "@type": type.googleapis.com/envoy.extensions.upstreams.http.v3.HttpProtocolOptions
          explicit_http_config: { http2_protocol_options: {} }
      circuit_breakers:
        # The default of 3 concurrent retries would fail calls when a busy replica stops.
        thresholds: [{ max_retries: 1024 }]
      health_checks:
        - grpc_health_check: { service_name: authlete.token.v1.TokenService }
          interval: 1s
          no_traffic_interval: 1s
          timeout: 1s
          healthy_threshold: 1
          unhealthy_threshold: 1
      load_assignment:
        cluster_name: replicas
        endpoints:
          - lb_endpoints:
              - endpoint: { address: { socket_address: { address: 127.0.0.1, port_value: 50061 } } }
              - endpoint: { address: { socket_address: { address: 127.0.0.1, port_value: 50062 } } }
