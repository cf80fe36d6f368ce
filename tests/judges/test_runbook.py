"""The checklist for going live, and then the runbook and the examples against its server."""

import hashlib
import json
import re
import tomllib
import urllib.request
from types import SimpleNamespace

import pytest
import yaml

from clients import COMMANDS, expected_output, run_example
from harness import ROOT, authlete_env, free_address, output_of, wait_until
from manual import ALERTS, INTRODUCTION, PATH, PROCEDURES, RUNBOOK, blocks, follow, procedure

# The runbook's own token, and two that its commands must tell from it.
RUNBOOK_DATA = """
scope = [{ name = "openid" }]
client = [{ id = 2000 }]

[[token]]
access_token = "other-user"
client_id = 2000
subject = "bob"

[[token]]
access_token = "other-session"
client_id = 2000
subject = "alice"
expires_in = 100

[[token]]
access_token = "sandbox-token"
refresh_token = "sandbox-refresh-token"
token_id = "sandbox-token-id"
client_id = 2000
subject = "alice"
scopes = ["openid"]
"""


@pytest.fixture
def live(start, spawn, redis, issue, tmp_path):
    """Follows the checklist, with the sandbox as Authlete. Returns the server and the callers."""
    sandbox, address, metrics = start("sandbox"), free_address(), free_address()
    for path, name in zip(issue("localhost"), ("server.crt", "server.key"), strict=True):
        path.rename(tmp_path / name)
    (tmp_path / "token.txt").write_text("sandbox\n")
    script = "".join(blocks("docs/going-live.md", "sh"))
    for placeholder, value in {
        "cargo install .*": f"cd {tmp_path}",
        "https://YOUR-AUTHLETE-HOST": f"http://{sandbox.address}",
        "YOUR-SERVICE-ID": "1000",
        "YOUR-CLIENT-ID": "2000",
        "rediss://.*": f"redis://{redis()}",
        r"\[::\]:50051": address,
        r"\[::\]:9090": metrics,
        "&& authlete-grpc serve": "&& exec authlete-grpc serve",
    }.items():
        script, count = re.subn(placeholder, value, script)
        assert count == 1, placeholder

    # The operator fills in the policy between the last `keygen` and the next step.
    end = script.index("\n", script.rindex("keygen")) + 1
    printed = output_of("bash", "-ec", script[:end], env=PATH).splitlines()
    path, [policy] = tmp_path / "policy.toml", blocks("docs/going-live.md", "toml")
    names = [caller["name"] for caller in tomllib.loads(path.read_text())["caller"]]
    keys = dict(zip(names, printed[-len(names) :], strict=True))
    for key in keys.values():
        policy = policy.replace("HASH", hashlib.sha256(key.encode()).hexdigest(), 1)
    path.write_text(policy)
    settings = "\n".join(re.findall("^(?:cd|export) .*", script[:end], re.M))
    server = spawn(["bash", "-ec", f"{settings}\n{script[end:]}"], address, PATH)
    wait_until(lambda: "the store is connected" in server.log.read_text())
    server.address = address.replace("127.0.0.1", "localhost")
    assert "OK: " in server.log.read_text() and "WARN" not in server.log.read_text()
    server.metrics, server.policy = metrics, str(path)
    return SimpleNamespace(server=server, sandbox=sandbox, keys=keys, ca=str(tmp_path / "ca.pem"))


def renew_token(sandbox):
    """Replaces alice's tokens with a new `sandbox-token`, and returns its id."""

    def post(operation, body):
        url = f"http://{sandbox.address}/api/1000/auth/token/{operation}"
        headers = {"authorization": "Bearer sandbox", "content-type": "application/json"}
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        return json.load(opener.open(urllib.request.Request(url, body.encode(), headers)))

    post("revoke", '{"subject": "alice"}')
    token = {"grantType": "PASSWORD", "clientId": 2000, "subject": "alice", "scopes": ["openid"]}
    return post("create", json.dumps(token | {"accessToken": "sandbox-token"}))["tokenId"]


def test_the_runbook_and_then_the_examples_work_on_the_checklists_server(live):
    env = {"SERVER": live.server.address, "SERVER_CA": live.ca}
    env |= {"CALLER_KEY": live.keys["on-call"], "ROTATING_KEY": live.keys["portal"]}
    env |= {"POLICY": live.server.policy, "METRICS": live.server.metrics}
    # The sections that read the audit log need a leak first, which test_leaks.py provides.
    for text in (text for text in PROCEDURES if "$LOG" not in text):
        renew_token(live.sandbox)
        assert len(follow(INTRODUCTION + text, live.server, env)) > 1
    for language in COMMANDS:
        expected = expected_output(renew_token(live.sandbox))
        login = {"SERVER_CA": live.ca, "CALLER_KEY": live.keys["portal"]}
        assert run_example(language, live.server.address, **login) == expected


def test_in_the_checklist_each_caller_can_look_and_only_portal_rotates(live):
    def call(name, method, **fields):
        flags = [f"-cacert={live.ca}", f"-H=authorization: Bearer {live.keys[name]}"]
        return live.server.try_call(method, {"accessToken": "sandbox-token", **fields}, flags)

    assert all("openid" in call(name, "Get").stdout for name in live.keys)
    assert call("billing", "Update", addScopes=["billing:write"]).returncode == 0
    assert "POLICY_DENIED" in call("billing", "Update", removeScopes=["openid"]).stderr
    for name in ("billing", "on-call"):
        assert "POLICY_DENIED" in call(name, "Update", accessTokenValueUpdated=True).stderr


def test_the_manifests_serve_every_method_that_the_runbook_uses():
    used = set(re.findall(r"(?:call|as_rotator) ([A-Z]\w+) ", RUNBOOK))
    [served] = re.findall(r"METHODS\s+value: (.*)", (ROOT / "deploy/kubernetes.yaml").read_text())
    assert used == set(served.split(","))


def test_every_alert_has_its_row():
    [group] = yaml.safe_load((ROOT / "deploy/alerts.yaml").read_text())["groups"]
    rows = re.findall(r"^\| `(\w+)` \|", ALERTS, re.M)
    assert sorted(rows) == sorted(rule["alert"] for rule in group["rules"])


def test_a_policy_change_is_confirmed_only_once_it_reaches_the_server(start, tmp_path):
    edited, served, metrics = tmp_path / "edited.toml", tmp_path / "served.toml", free_address()
    served.write_text("caller = []\n")
    edited.write_text("# Changed.\ncaller = []\n")
    server = start("serve", "--sandbox", f"--policy={served}", f"--metrics-listen={metrics}")
    text, env = procedure("Confirm a policy change"), {"POLICY": str(edited), "METRICS": metrics}
    assert "policy_info" in follow(text, server, env | {"POLICY": str(served)})[-1]
    assert follow(text.replace("sleep 1", "break"), server, env)[-1] == "Not in force yet.\n"

    served.write_bytes(edited.read_bytes())
    digits = hashlib.sha256(edited.read_bytes()).hexdigest()[:12]
    assert f'policy_info{{sha256="{digits}"}} 1' in follow(text, server, env)[-1]
    wait_until(lambda: f'loaded the policy sha256="{digits}"' in server.log.read_text())


def test_a_scope_can_be_taken_away_while_redis_is_down(start):
    env = authlete_env(start("sandbox").address)
    server = start("serve", env=env | {"AUTHLETE_GRPC_STORE_URL": f"redis://{free_address()}"})
    token = {"accessToken": "sandbox-token"}
    server.call("Update", token | {"scopes": {"values": ["openid", "email"]}})
    edit = server.try_call("Update", token | {"removeScopes": ["openid"]})
    assert "STORE_UNAVAILABLE" in edit.stderr
    with pytest.raises(AssertionError, match="no such scope"):
        misspelt = procedure("Take a scope away while").replace("scope openid", "scope opneid")
        follow(misspelt.replace('"$request"', '"$request" || exit'), server)
    follow(procedure("Take a scope away while"), server)
    assert server.call("Get", token)["scopes"] == ["email"]


def test_an_unknown_outcome_gives_the_runbooks_first_step(start):
    server, flags = start("serve", "--sandbox"), ["-plaintext", "-H=x-request-id: sandbox-error"]
    for method, request, step in (
        ("Update", {"tokenId": "a", "accessTokenValueUpdated": True}, "try the old value with get"),
        ("Create", {"grantType": "GRANT_TYPE_CLIENT_CREDENTIALS", "clientId": 2000}, "list the"),
    ):
        for text in (server.try_call(method, request, flags).stderr, RUNBOOK.replace("`", "")):
            assert f"wait a minute, and then {step}" in text.lower()


@pytest.mark.parametrize("skipped", ["jq '{tokenId}'", "--argjson before"], ids=["list", "id"])
def test_each_way_to_recover_rotates_the_lost_token_and_no_other(skipped, start, tmp_path):
    (tmp_path / "data.toml").write_text(RUNBOOK_DATA)
    server = start("serve", "--sandbox", f"--sandbox-data={tmp_path / 'data.toml'}")
    parts = PROCEDURES[-1].partition("If you are not sure")[0].split("\n\n")
    kept = [part for part in parts if skipped not in part]
    assert len(kept) == len(parts) - 1
    value = json.loads(follow(INTRODUCTION + "\n\n".join(kept), server)[-1])["accessToken"]
    assert server.call("Update", {"accessToken": value})["tokenId"] == "sandbox-token-id"
    for other in ("other-user", "other-session"):
        assert server.call("Update", {"accessToken": other})["accessToken"] == other


def test_ending_a_leaked_token_ends_its_refresh_token_and_a_rotation_does_not(start):
    server, by_refresh = start("serve", "--sandbox"), {"refreshToken": "sandbox-refresh-token"}
    server.call("Update", {"accessToken": "sandbox-token", "accessTokenValueUpdated": True})
    assert server.call("Update", by_refresh)["tokenId"] == "sandbox-token-id"

    server = start("serve", "--sandbox")
    follow(procedure("End a leaked token\n"), server)
    assert "TOKEN_NOT_FOUND" in server.try_call("Update", by_refresh).stderr
    assert server.call("List", {"subject": "alice"}) == {}
    assert server.call("Revoke", {"owner": {"subject": "alice"}}) == {}


def test_a_refresh_tokens_scopes_are_found_from_the_access_token_alone(start, tmp_path):
    (tmp_path / "data.toml").write_text(RUNBOOK_DATA.replace('"bob"', '"bob"\nexpires_in = 200'))
    server = start("serve", "--sandbox", f"--sandbox-data={tmp_path / 'data.toml'}")
    found = json.loads(follow(procedure("Take a scope away\n"), server)[-1])
    assert (found["subject"], found["clientId"]) == ("alice", "2000")
    assert "refreshTokenScopes" in found
