"""The client examples, against the sandbox."""

import hashlib
import json

import pytest

from clients import COMMANDS, expected_output, run_example
from harness import authlete_env, forward
from relay import Relay


@pytest.fixture(params=COMMANDS)
def example(request):
    return lambda server, **env: run_example(request.param, server.address, **env)


@pytest.fixture
def policy(tmp_path):
    (tmp_path / "policy.toml").write_text(f"""
        [[caller]]
        name = "example"
        key_sha256 = ["{hashlib.sha256(b"the-key").hexdigest()}"]
        methods = ["Update", "Get"]
        changes = ["edit_scopes", "rotate"]
        scopes = ["read_profile"]
    """)
    return f"--policy={tmp_path / 'policy.toml'}"


def test_it_edits_and_ends_with_the_live_value_though_its_connection_is_cut_in_mid_rotation(
    example, policy, start, upstream
):
    sandbox, rotations = start("sandbox"), []

    def cut_the_caller_off(request):
        status, reply = forward(request, sandbox.address)
        if b"accessTokenValueUpdated" in request.body:
            rotations.append(json.loads(reply)["accessToken"])
            relay.cut()
        return status, reply

    server = start("serve", policy, env=authlete_env(upstream(cut_the_caller_off)))
    relay = Relay(server.address)
    # Before 1.41, grpc-go retries only with this variable.
    output = example(relay, CALLER_KEY="the-key", GRPC_GO_RETRY="on")
    assert output == expected_output("sandbox-token-id")
    server.stop()
    [live] = rotations
    # There are two replays: the retry after the cut connection, which gives the example its new
    # value, and the repeat that the example makes on purpose.
    replays = [line for line in server.log.read_text().splitlines() if "replayed=true" in line]
    fingerprint = hashlib.sha256(live.encode()).hexdigest()[:12]
    assert [f'new_token="{fingerprint}"' in line for line in replays] == [True, True]


def test_with_no_caller_key_it_sends_none(example, policy, start):
    server = start("serve", "--sandbox", policy)
    with pytest.raises(AssertionError, match="the call has no caller key"):
        example(server)
