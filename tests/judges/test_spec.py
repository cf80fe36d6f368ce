"""Checks requests and replies against Authlete's OpenAPI documents, if ../shared/spec exists."""

import json
import re
from urllib.parse import parse_qs, urlsplit

import jsonschema
import pytest

from harness import ALL_METHODS, ROOT, authlete_env, forward

SPECS = ROOT.parent / "shared" / "spec"
pytestmark = pytest.mark.skipif(not SPECS.is_dir(), reason="Authlete's documents are not here")

SHARED = {
    "accessTokenPersistent": False,
    "certificateThumbprint": "A" * 43,
    "dpopKeyThumbprint": "B" * 43,
    "forExternalAttachment": True,
    "authorizationDetails": {
        "elements": [
            {"type": "t", "identifier": "i", "otherFields": "{}"}
            | {name: ["x"] for name in ("locations", "actions", "dataTypes", "privileges")}
        ]
    },
}
PROPERTIES = [{"key": "k", "value": "v", "hidden": True}]
UPDATE = SHARED | {
    "accessToken": "first",
    "accessTokenHash": "unused",
    "accessTokenExpiresAt": 1900000000000,
    "scopes": {"values": ["email"]},
    "properties": {"values": PROPERTIES},
    "accessTokenExpiresAtUpdatedOnScopeUpdate": True,
    "accessTokenValueUpdated": False,
}
CREATE = SHARED | {
    "grantType": "GRANT_TYPE_PASSWORD",
    "clientId": 2000,
    "subject": "user-1",
    "scopes": ["openid"],
    "accessTokenDuration": 60,
    "refreshTokenDuration": 60,
    "properties": PROPERTIES,
    "accessToken": "first",
    "refreshToken": "second",
    "resources": ["urn:resource"],
    "jwtAtClaims": "{}",
    "acr": "strong",
    "authTime": 1,
    "clientIdAliasUsed": False,
    "clientEntityIdUsed": False,
}
UPDATE_V3 = {
    "tokenId": "unused",
    "refreshTokenExpiresAt": 1900000000000,
    "refreshTokenExpiresAtUpdatedOnScopeUpdate": True,
}
CREATE_V3 = {"clientIdentifier": "2000", "sessionId": "s", "metadataDocumentUsed": False}


class Spec:
    def __init__(self, version):
        self.version = version
        self.document = json.loads((SPECS / f"authlete-{version.lower()}.json").read_text())
        self.schemas = self.document["components"]["schemas"]
        # The documents allow unknown members. Forbid them, so that a misspelt name fails.
        for schema in self.schemas.values():
            schema.setdefault("additionalProperties", False)

    def operation(self, request):
        path = urlsplit(request.path).path
        [methods] = [
            methods
            for template, methods in self.document["paths"].items()
            if re.fullmatch(re.sub(r"{\w+}", "[^/]+", template), path)
        ]
        return methods[request.command.lower()]

    def validate(self, body, described):
        if "$ref" in described:
            described = self.document["components"]["responses"][described["$ref"].split("/")[-1]]
        schema = described["content"]["application/json"]["schema"]
        jsonschema.Draft4Validator(schema | {"components": self.document["components"]}).validate(
            json.loads(body)
        )


@pytest.fixture(params=["V2", "V3"])
def spec(request):
    return Spec(request.param)


def test_our_requests_and_the_sandboxs_replies_are_valid(spec, start, upstream):
    sandbox, exchanges = start("sandbox"), []

    def record(request):
        exchanges.append((request, *forward(request, sandbox.address)))
        return exchanges[-1][1:]

    server = start("serve", ALL_METHODS, env=authlete_env(upstream(record), spec.version))
    v3 = spec.version == "V3"
    create, update = CREATE | (CREATE_V3 if v3 else {}), UPDATE | (UPDATE_V3 if v3 else {})
    assert set(create) == set(spec.schemas["token_create_request"]["properties"])
    assert set(update) == set(spec.schemas["token_update_request"]["properties"])
    server.call("Create", create)
    server.call("Update", update)
    server.call("List", {"clientIdentifier": "2000", "subject": "user-1"})
    server.call("Delete", {"accessTokenIdentifier": "first"})
    server.call("Revoke", {"refreshTokenIdentifier": "sandbox-refresh-token"})
    server.call("Revoke", {"owner": {"clientIdentifier": "2000", "subject": "user-1"}})
    assert "TOKEN_NOT_FOUND" in server.try_call("Update", update).stderr

    assert len(exchanges) == 7
    for request, status, reply in exchanges:
        operation = spec.operation(request)
        parameters = {parameter["name"] for parameter in operation.get("parameters", [])}
        assert set(parse_qs(urlsplit(request.path).query)) <= parameters
        if request.body:
            spec.validate(request.body, operation["requestBody"])
        if reply:
            spec.validate(reply, operation["responses"][str(status)])
        assert str(status) in operation["responses"]


def test_the_published_replies_are_read_whole(spec, start, upstream):
    examples = []

    def published(request):
        reply = spec.operation(request)["responses"]["200"]["content"]["application/json"]
        examples.append(reply["example"])
        return 200, json.dumps(reply["example"]).encode()

    def assert_same(ours, theirs):
        # Protobuf JSON quotes 64-bit numbers and leaves zeros out.
        expected = {
            name: f"GRANT_TYPE_{value}" if name == "grantType" else str(value)
            for name, value in theirs.items()
            if name != "action" and value != 0
        }
        assert {name: str(value) for name, value in ours.items()} == expected

    server = start("serve", ALL_METHODS, env=authlete_env(upstream(published), spec.version))
    change = {"accessToken": "t", "scopes": {"values": ["history.read"]}}
    assert_same(server.call("Update", change), examples[-1])
    assert_same(server.call("Create", CREATE), examples[-1])
    tokens = server.call("List", {})["tokens"]
    for ours, theirs in zip(tokens, examples[-1]["accessTokens"], strict=True):
        assert_same(ours, theirs)
