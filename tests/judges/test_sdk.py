"""Runs Authlete's Python SDK against the sandbox."""

import grpc
import pytest
from authlete.api import AuthleteApiException, AuthleteApiImpl
from authlete.conf import AuthleteConfiguration
from authlete.dto import TokenCreateRequest, TokenRevokeRequest, TokenUpdateRequest

from harness import ROOT, authlete_env


@pytest.fixture
def sandbox(start):
    return start("sandbox")


@pytest.fixture(params=["V2", "V3"])
def connect(request, sandbox, monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    common = {"apiVersion": request.param, "baseUrl": f"http://{sandbox.address}"}
    return lambda secret="sandbox": AuthleteApiImpl(
        AuthleteConfiguration(
            common
            | {"serviceApiKey": "1000", "serviceApiSecret": secret, "serviceAccessToken": secret}
        )
    )


def test_it_updates_and_rotates_a_token(connect):
    fields = {
        "accessToken": "sandbox-token",
        "scopes": ["read_profile", "unknown"],
        "properties": [{"key": "plan", "value": "gold"}],
        "authorizationDetails": {"elements": [{"type": "payment"}]},
        "accessTokenValueUpdated": True,
    }
    token = connect().tokenUpdate(TokenUpdateRequest(fields))
    assert (token.action.name, token.scopes) == ("OK", ["read_profile"])
    assert (token.properties[0].value, len(token.accessToken)) == ("gold", 43)
    assert connect().tokenUpdate(TokenUpdateRequest(fields)).action.name == "NOT_FOUND"


def test_it_creates_lists_deletes_and_revokes(connect):
    api = connect()
    creation = TokenCreateRequest({"grantType": "PASSWORD", "clientId": 2000, "subject": "user-1"})
    tokens = [api.tokenCreate(creation) for _ in range(23)]
    page = api.getTokenList(subject="user-1", start=0, end=20)
    assert (page.totalCount, len(page.accessTokens)) == (23, 20)

    api.tokenDelete(tokens[0].accessToken)
    api.tokenDelete(page.accessTokens[1].accessTokenHash)
    counts = [api.tokenRevoke(TokenRevokeRequest({"subject": "user-1"})).count for _ in range(3)]
    assert counts == [20, 1, 0]
    assert api.getTokenList(subject="user-1").accessTokens is None


def test_wrong_credentials_are_refused(connect):
    with pytest.raises(AuthleteApiException) as refusal:
        connect("wrong").getTokenList()
    assert refusal.value.response.status_code == 401


def test_one_program_uses_it_beside_the_generated_client(connect, sandbox, start, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples/python")
    from authlete_grpc.v1 import token_service_pb2, token_service_pb2_grpc

    creation = TokenCreateRequest({"grantType": "CLIENT_CREDENTIALS", "clientId": 2000})
    value = connect().tokenCreate(creation).accessToken
    with grpc.insecure_channel(
        start("serve", env=authlete_env(sandbox.address)).address
    ) as channel:
        edit = token_service_pb2.TokenUpdateRequest(access_token=value, add_scopes=["email"])
        token_service_pb2_grpc.TokenServiceStub(channel).Update(edit, timeout=30)
    assert connect().tokenUpdate(TokenUpdateRequest({"accessToken": value})).scopes == ["email"]
