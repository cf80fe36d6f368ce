"""Envoy as a gRPC-JSON reverse transcoder, with nothing else turned on."""

from pathlib import Path

TYPE_PREFIX = "type.googleapis.com/envoy.extensions."


def extension(type_name: str, **settings: object) -> dict[str, object]:
    return {"name": type_name, "typed_config": {"@type": TYPE_PREFIX + type_name, **settings}}


def loopback(port: int) -> dict[str, object]:
    return {"address": {"socket_address": {"address": "127.0.0.1", "port_value": port}}}


def transcoder(
    port: int,
    upstream_port: int,
    descriptors: Path,
    pems: tuple[Path, Path, Path] | None,
    http2: bool,
) -> dict[str, object]:
    """`pems` is the CA, the certificate and its key, for TLS on both sides."""
    route = {"match": {"prefix": "/"}, "route": {"cluster": "nginx"}}
    manager = extension(
        "filters.network.http_connection_manager.v3.HttpConnectionManager",
        stat_prefix="benchmark",
        route_config={"virtual_hosts": [{"name": "any", "domains": ["*"], "routes": [route]}]},
        http_filters=[
            extension(
                "filters.http.grpc_json_reverse_transcoder.v3.GrpcJsonReverseTranscoder",
                descriptor_path=str(descriptors),
                request_json_print_options={"use_canonical_field_names": True},
            ),
            extension("filters.http.router.v3.Router"),
        ],
    )
    chain: dict[str, object] = {"filters": [manager]}
    endpoints = [{"lb_endpoints": [{"endpoint": loopback(upstream_port)}]}]
    cluster: dict[str, object] = {
        "name": "nginx",
        "load_assignment": {"cluster_name": "nginx", "endpoints": endpoints},
    }
    if pems:
        ca, cert, key = ({"filename": str(path)} for path in pems)
        chain["transport_socket"] = extension(
            "transport_sockets.tls.v3.DownstreamTlsContext",
            common_tls_context={
                "alpn_protocols": ["h2"],
                "tls_certificates": [{"certificate_chain": cert, "private_key": key}],
            },
        )
        cluster["transport_socket"] = extension(
            "transport_sockets.tls.v3.UpstreamTlsContext",
            common_tls_context={
                "alpn_protocols": ["h2" if http2 else "http/1.1"],
                "tls_params": {"tls_maximum_protocol_version": "TLSv1_3"},
                "validation_context": {"trusted_ca": ca},
            },
        )
    if http2:
        options = "upstreams.http.v3.HttpProtocolOptions"
        cluster["typed_extension_protocol_options"] = {
            f"envoy.extensions.{options}": {
                "@type": TYPE_PREFIX + options,
                "explicit_http_config": {"http2_protocol_options": {}},
            }
        }
    listener = {**loopback(port), "filter_chains": [chain]}
    return {"static_resources": {"listeners": [listener], "clusters": [cluster]}}
