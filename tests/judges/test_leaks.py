"""The runbook's sections that read the audit log, each followed after its incident."""

import hashlib
import json
from types import SimpleNamespace

import pytest

from harness import ALL_METHODS, authlete_env, forward, wait_until
from manual import PROCEDURES, follow, procedure

TOKEN = {"accessToken": "sandbox-token"}
NAME = "billing.corp.example"
HASHES = {name: hashlib.sha256(name.encode()).hexdigest() for name in ("billing", "on-call")}
POLICY = f"""
[[caller]]
name = "billing"
key_sha256 = ["{HASHES["billing"]}"]
certificate = ["{NAME}"]
methods = ["Update", "Get"]
changes = ["rotate"]

[[caller]]
name = "on-call"
key_sha256 = ["{HASHES["on-call"]}"]
methods = ["Get", "List", "Delete", "Create"]
"""


@pytest.fixture(params=["text", "json"])
def scene(request, start, upstream, issue, tmp_path):
    """A server with TLS and a policy, in front of an Authlete whose credential can be changed."""
    sandbox, authlete = start("sandbox"), SimpleNamespace(credential="old-secret")

    def answer(received):
        if received.headers["authorization"] != f"Bearer {authlete.credential}":
            return 401, b'{"resultCode": "A458101"}'
        received.headers.replace_header("authorization", "Bearer sandbox")
        status, body = forward(received, sandbox.address)
        return (504, b"") if received.headers["request-id"] == "lose-the-reply" else (status, body)

    (tmp_path / "policy.toml").write_text(POLICY)
    (tmp_path / "token.txt").write_text(authlete.credential)
    settings = authlete_env(upstream(answer)) | {"AUTHLETE_SERVICE_ACCESSTOKEN": ""}
    settings["AUTHLETE_SERVICE_ACCESSTOKEN_FILE"] = str(tmp_path / "token.txt")
    (certificate, key), leaked, ca = issue("localhost"), issue(NAME), tmp_path / "ca.pem"
    flags = [f"--tls-cert={certificate}", f"--tls-key={key}", f"--tls-client-ca={ca}", ALL_METHODS]
    flags += [f"--policy={tmp_path / 'policy.toml'}", f"--log-format={request.param}"]
    server = start("serve", *flags, env=settings)
    server.address = server.address.replace("127.0.0.1", "localhost")

    def call(who, method, message, request_id=None):
        """Calls with the caller key `who`, or with the leaked certificate."""
        login = [f"-cert={leaked[0]}", f"-key={leaked[1]}"]
        if who != "certificate":
            login = [f"-H=authorization: Bearer {who}"]
        request_id = request_id or f"{method}-by-{who[:2]}"
        before = server.log.read_text().count("duration_ms")
        done = server.try_call(
            method, message, [f"-cacert={ca}", f"-H=x-request-id: {request_id}", *login]
        )
        wait_until(lambda: server.log.read_text().count("duration_ms") > before)
        return done

    def follow_section(title, stop_at="\n## ", **variables):
        env = {"SERVER": server.address, "SERVER_CA": ca, "CALLER_KEY": "on-call"}
        env |= {"LOG": server.log, "POLICY": "policy.toml", "LEAKED_KEY": "billing"}
        env |= {"LEAKED_CERT": leaked[0], "LEAKED_CERT_KEY": leaked[1]}
        env |= {"NEW_CREDENTIAL": "new-secret"}
        text = procedure(title).partition(stop_at)[0]
        return follow(text, server, settings | env | variables, tmp_path)

    for who in ("billing", "certificate", "on-call"):
        assert call(who, "Get", TOKEN).returncode == 0
    return SimpleNamespace(call=call, follow=follow_section, authlete=authlete)


def test_this_file_follows_every_section_that_reads_the_audit_log():
    assert sum("$LOG" in text for text in PROCEDURES) == 5


def test_a_leaked_caller_key(scene):
    *_, new_key, lines = scene.follow("End a leaked caller key")
    assert "Get-by-bi" in lines and "-by-ce" not in lines and "-by-on" not in lines
    assert "CALLER_UNKNOWN" in scene.call("billing", "Get", TOKEN).stderr
    assert scene.call("certificate", "Get", TOKEN).returncode == 0
    wait_until(lambda: scene.call(new_key.strip(), "Get", TOKEN).returncode == 0)


def test_a_mistyped_caller_key_is_not_taken_for_ended(scene):
    printed = scene.follow("End a leaked caller key", stop_at="**2.", LEAKED_KEY="billin")
    assert printed[-1].startswith("NOTHING CHANGED")


def test_a_leaked_client_certificate(scene):
    _, names, *_, lines = scene.follow("End a leaked client certificate")
    assert NAME in names
    assert "Get-by-ce" in lines and "-by-bi" not in lines and "-by-on" not in lines
    assert "CALLER_UNKNOWN" in scene.call("certificate", "Get", TOKEN).stderr
    assert scene.call("billing", "Get", TOKEN).returncode == 0


def test_a_leaked_authlete_credential(scene):
    scene.authlete.credential = "new-secret"
    request_ids = scene.follow("End a leaked Authlete credential")[-1]
    assert request_ids.split() == ["Get-by-bi", "Get-by-ce", "Get-by-on"]
    assert scene.call("billing", "Get", TOKEN).returncode == 0


def test_a_leaked_token_that_was_rotated_twice_ends_with_its_refresh_token(scene):
    rotation = {"tokenId": "sandbox-token-id", "accessTokenValueUpdated": True}
    for _ in range(2):
        assert scene.call("billing", "Update", rotation).returncode == 0
    # These fill more than a page.
    other = {"grantType": "GRANT_TYPE_CLIENT_CREDENTIALS", "clientId": 2000}
    for _ in range(21):
        assert scene.call("on-call", "Create", other).returncode == 0

    _, lines, deleted = scene.follow("End a leaked token that was rotated")
    assert "Update-by-bi" in lines and json.loads(deleted) == {}
    by_refresh = {"refreshToken": "sandbox-refresh-token"}
    assert "TOKEN_NOT_FOUND" in scene.call("on-call", "Get", by_refresh).stderr
    assert json.loads(scene.call("on-call", "List", {}).stdout)["totalCount"] == 21


def test_a_lost_value_leads_to_its_token(scene):
    rotation = {"accessTokenValueUpdated": True}
    lost = scene.call("billing", "Update", TOKEN | rotation, "lose-the-reply")
    assert "OUTCOME_UNKNOWN" in lost.stderr

    _, lines, found = scene.follow("Find the token of a lost value")
    assert "lose-the-reply" in lines and "billing" in lines
    recovered = scene.call("billing", "Update", {"accessTokenHash": json.loads(found)} | rotation)
    assert json.loads(recovered.stdout)["tokenId"] == "sandbox-token-id"
