"""Shows how to test against a fresh sandbox. `authlete-grpc` must be on the PATH.

Install pytest, and run `./generate && pytest test_with_sandbox.py`.
"""

import json
import os
import subprocess
from collections.abc import Iterator

import grpc
import pytest
from authlete_grpc.v1.token_service_pb2 import TokenUpdateRequest
from authlete_grpc.v1.token_service_pb2_grpc import TokenServiceStub

# With port 0 the system picks a free port, and the server logs it.
COMMAND = ["authlete-grpc", "serve", "--sandbox", "--listen=127.0.0.1:0", "--log-format=json"]


@pytest.fixture
def tokens() -> Iterator[TokenServiceStub]:
    """A client of a new server, which is killed after the test."""
    # The server gets no other variable, so your own settings cannot affect it.
    env = {"PATH": os.environ["PATH"]}
    with subprocess.Popen(COMMAND, env=env, stderr=subprocess.PIPE) as server:
        try:
            log = map(json.loads, server.stderr or [])
            address = next(line["address"] for line in log if line["message"] == "listening")
            with grpc.insecure_channel(address) as channel:
                yield TokenServiceStub(channel)
        finally:
            server.kill()


def test_an_edit_keeps_the_other_scopes(tokens: TokenServiceStub) -> None:
    request = TokenUpdateRequest(access_token="sandbox-token", add_scopes=["email"])
    assert tokens.Update(request, timeout=10).scopes == ["openid", "email"]


def test_a_lost_reply_leaves_a_rotation_unknown(tokens: TokenServiceStub) -> None:
    request = TokenUpdateRequest(access_token="sandbox-token", access_token_value_updated=True)
    with pytest.raises(grpc.RpcError) as failure:
        tokens.Update(request, timeout=10, metadata=(("x-request-id", "sandbox-lost-reply"),))
    assert failure.value.code() == grpc.StatusCode.UNKNOWN
