"""Authlete behind Envoy, which by default closes a connection that resets too many streams."""

import json
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import grpc
import yaml

from grpcio_client import connect
from harness import authlete_env, free_address

EXTENSIONS = "type.googleapis.com/envoy.extensions"
REPLY = json.dumps({"action": "OK", "accessToken": "new"}).encode()


def socket_of(address):
    host, port = address.split(":")
    return {"socket_address": {"address": host, "port_value": int(port)}}


def gateway_config(address, backend, certificate, key):
    def typed(name, **fields):
        return {"name": name, "typed_config": {"@type": f"{EXTENSIONS}.{name}", **fields}}

    route = {"match": {"prefix": "/"}, "route": {"cluster": "authlete", "timeout": "60s"}}
    manager = typed(
        "filters.network.http_connection_manager.v3.HttpConnectionManager",
        stat_prefix="gateway",
        route_config={"virtual_hosts": [{"name": "all", "domains": ["*"], "routes": [route]}]},
        http_filters=[typed("filters.http.router.v3.Router")],
    )
    identity = {
        "certificate_chain": {"filename": str(certificate)},
        "private_key": {"filename": str(key)},
    }
    tls = typed(
        "transport_sockets.tls.v3.DownstreamTlsContext",
        common_tls_context={"alpn_protocols": ["h2"], "tls_certificates": [identity]},
    )
    chain = {"filters": [manager], "transport_socket": tls}
    endpoints = [{"lb_endpoints": [{"endpoint": {"address": socket_of(backend)}}]}]
    cluster = {"name": "authlete", "load_assignment": {"cluster_name": "a", "endpoints": endpoints}}
    listener = {"address": socket_of(address), "filter_chains": [chain]}
    return {"static_resources": {"listeners": [listener], "clusters": [cluster]}}


def test_a_rotation_outlasts_hundreds_of_missed_deadlines(start, spawn, upstream, issue, tmp_path):
    rotating, released, slow_requests = threading.Event(), threading.Event(), []

    def authlete(request):
        if b"accessTokenValueUpdated" in request.body:
            rotating.set()
            released.wait(50)
        elif b"slow" in request.body:
            slow_requests.append(request.body)
            time.sleep(0.3)
        return 200, REPLY

    address, config = free_address(), tmp_path / "gateway.yaml"
    config.write_text(yaml.dump(gateway_config(address, upstream(authlete), *issue("127.0.0.1"))))
    spawn(["envoy", "-c", config, "--disable-hot-restart", "-l", "error"], address)
    env = authlete_env(address) | {"AUTHLETE_BASE_URL": f"https://{address}"}
    call = connect(start("serve", f"--upstream-ca={tmp_path / 'ca.pem'}", env=env).address)

    def miss_deadline(_):
        try:
            call("Update", {"access_token": "slow"}, timeout=0.15)
        except grpc.RpcError as error:
            return error.code()

    # Concurrency is low enough that every call uses the same connection as the rotation.
    with ThreadPoolExecutor(1) as rotator, ThreadPoolExecutor(16) as pool:
        rotation = {"access_token": "t", "access_token_value_updated": True}
        rotated = rotator.submit(call, "Update", rotation, timeout=50)
        assert rotating.wait(30)
        codes = set(pool.map(miss_deadline, range(600)))
        released.set()
        assert rotated.result().access_token == "new"
    assert codes == {grpc.StatusCode.DEADLINE_EXCEEDED} and len(slow_requests) > 300
