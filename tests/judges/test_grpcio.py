"""Calls the server through gRPC's C core, which is stricter than a Rust client in several ways."""

import time
from concurrent.futures import ThreadPoolExecutor

import grpc
import pytest

from grpcio_client import connect, reason
from harness import ALL_METHODS, ROOT, authlete_env, free_address, wait_until

ROTATION = {"access_token": "t", "access_token_value_updated": True}


def slowly(seconds):
    def answer(_):
        time.sleep(seconds)
        return 200, b'{"action": "OK", "accessToken": "new"}'

    return answer


def failure(call, *arguments, **options):
    with pytest.raises(grpc.RpcError) as raised:
        call(*arguments, **options)
    return raised.value.code().name, reason(raised.value)


def test_the_servers_verdict_arrives_before_the_clients_own_deadline(start, upstream):
    call = connect(start("serve", env=authlete_env(upstream(slowly(4)))).address)
    assert failure(call, "Update", ROTATION, timeout=2) == ("DEADLINE_EXCEEDED", "OUTCOME_UNKNOWN")


def test_a_large_error_and_a_large_request_keep_their_codes(start):
    call = connect(start("serve", "--sandbox").address)
    flood = {"scopes": {"values": ["読 書"] * 9000}}
    assert failure(call, "Update", flood) == ("INVALID_ARGUMENT", "INVALID_REQUEST")
    huge = {"access_token": "t" * 3_000_000}
    assert failure(call, "Update", huge) == ("OUT_OF_RANGE", "REQUEST_TOO_LARGE")


def test_a_client_with_gzip_updates_a_token(start):
    call = connect(start("serve", "--sandbox").address, compression=grpc.Compression.Gzip)
    # The value is long and repetitive, because grpcio compresses a message only if it shrinks.
    properties = {"values": [{"key": "k", "value": "v" * 5000}]}
    token = call("Update", {"access_token": "sandbox-token", "properties": properties})
    assert token.properties[0].value == "v" * 5000
    huge = {"access_token": "t" * 3_000_000}
    assert failure(call, "Update", huge) == ("OUT_OF_RANGE", "REQUEST_TOO_LARGE")


def test_no_call_fails_as_connections_age(start, upstream):
    env = authlete_env(upstream(slowly(0.2)))
    server = start("serve", "--max-connection-age=500ms", env=env)
    call = connect(server.address)
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda _: call("Update", ROTATION), range(60)))
    server.stop()
    lines = [line for line in server.log.read_text().splitlines() if "audit: call" in line]
    assert len(lines) == 60
    assert len({line.split("peer=")[1].split()[0] for line in lines}) > 2


def test_the_service_config_balances_and_retries_only_what_is_safe(start):
    config = (ROOT / "examples/service-config.json").read_text()
    env = authlete_env(free_address())
    # With one attempt the server sends no retry pushback, so only the service config decides which
    # calls the client retries.
    replicas = [start("serve", ALL_METHODS, "--max-attempts=1", env=env) for _ in range(2)]
    target = "ipv4:" + ",".join(replica.address for replica in replicas)
    call = connect(target, [("grpc.service_config", config), ("grpc.default_authority", "tokens")])

    invalid_calls = []

    def have_both_had_calls():
        invalid_calls.append(failure(call, "Update", {})[0])
        return min(replica.calls() for replica in replicas) > 3

    wait_until(have_both_had_calls)
    assert set(invalid_calls) == {"INVALID_ARGUMENT"}
    assert failure(call, "List", {})[0] == "UNAVAILABLE"
    assert failure(call, "Update", ROTATION)[0] == "UNAVAILABLE"
    assert failure(call, "Create", {"grant_type": 4, "client_id": 1})[0] == "UNAVAILABLE"
    expected = len(invalid_calls) + 5 + 1 + 1
    wait_until(lambda: sum(replica.calls() for replica in replicas) >= expected)
    assert [replica.stop() for replica in replicas] == [0, 0]
    assert sum(replica.calls() for replica in replicas) == expected


def test_a_rotation_rides_out_more_429s_than_it_has_attempts(start, upstream):
    attempts = []

    def limited_at_first(request):
        attempts.append(request)
        return (429, b"") if len(attempts) <= 5 else slowly(0)(request)

    call = connect(start("serve", env=authlete_env(upstream(limited_at_first))).address)
    assert call("Update", ROTATION).access_token == "new"
    assert len(attempts) == 6


def test_grpcs_own_retries_repeat_a_call_that_was_rate_limited(start, upstream):
    config = (ROOT / "examples/service-config-with-idempotency-keys.json").read_text()
    # With two slots, the queue holds one call and turns the next one away.
    flags = ["--upstream-rate=1/s", "--max-in-flight=2"]
    server = start("serve", *flags, env=authlete_env(upstream(slowly(0))))
    call = connect(server.address, [("grpc.service_config", config)])

    def rotate(number):
        return call("Update", ROTATION | {"idempotency_key": str(number) * 16}).access_token

    assert rotate(0) == "new"
    with ThreadPoolExecutor() as pool:
        assert list(pool.map(rotate, (1, 2))) == ["new", "new"]
    wait_until(lambda: "RATE_LIMITED" in server.log.read_text())
