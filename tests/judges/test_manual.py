"""The commands and links in the manual."""

import hashlib
import json
import os
import re
import sys
import tomllib

import pytest

from harness import BUILD, GRPCURL, ROOT, output_of, wait_until

PAGES = [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]
PATH = {"PATH": os.pathsep.join([str(BUILD), os.path.dirname(sys.executable), os.environ["PATH"]])}
INTRODUCTION, *RUNBOOK = (ROOT / "docs/runbook.md").read_text().split("\n## ")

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


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


def run(script, server, cwd=ROOT):
    script = script.replace("127.0.0.1:50051", server.address).replace("grpcurl ", f"{GRPCURL} ")
    return output_of("bash", "-euo", "pipefail", "-c", script, env=PATH, cwd=cwd)


def without_times(token):
    return {name: name.endswith("ExpiresAt") or value for name, value in token.items()}


def follow(text, server):
    """Runs the commands in `text` in one shell, and returns what each block printed.

    A `json` block after a command is its output. A `text` block is the reason that it fails with.
    """
    pattern = r"```sh\n(.*?)```\n(?:\n```(json|text)\n(.*?)```)?"
    steps = [step for step in re.findall(pattern, text, re.DOTALL) if "cargo " not in step[0]]
    scripts = [
        f"{{ {script} }} 2>&1 && exit 1" if kind == "text" else script for script, kind, _ in steps
    ]
    outputs = run("\nprintf '\\0'\n".join([*scripts, ""]), server).split("\0")[:-1]
    for (script, kind, shown), printed in zip(steps, outputs, strict=True):
        assert printed or script.startswith("call()"), script
        if kind == "json":
            assert without_times(json.loads(printed)) == without_times(json.loads(shown))
        elif kind == "text":
            assert shown.strip() in printed
    return outputs


@pytest.mark.parametrize("page", ["README.md", "docs/api.md", "docs/edits.md"])
def test_the_recipes_work_in_order_and_print_what_is_shown(page, start):
    assert follow((ROOT / page).read_text(), start("serve", "--sandbox"))


@pytest.fixture
def going_live_policy(tmp_path):
    """Follows the checklist's third step. Returns the policy's flag, and the callers' keys."""
    [commands] = [script for script in blocks("docs/going-live.md", "sh") if "keygen" in script]
    keys = output_of("bash", "-ec", commands, env=PATH, cwd=tmp_path).split()
    path, [policy] = tmp_path / "policy.toml", blocks("docs/going-live.md", "toml")
    names = [caller["name"] for caller in tomllib.loads(path.read_text())["caller"]]
    for key in keys:
        policy = policy.replace("HASH", hashlib.sha256(key.encode()).hexdigest(), 1)
    path.write_text(policy)
    return f"--policy={path}", dict(zip(names, keys, strict=True))


@pytest.mark.parametrize("section", RUNBOOK, ids=lambda section: section.partition("\n")[0])
def test_the_on_call_caller_can_follow_the_runbook(section, going_live_policy, start):
    policy, keys = going_live_policy
    login = f"-plaintext -H 'authorization: Bearer {keys['on-call']}'"
    text = INTRODUCTION.replace("-plaintext", login) + section
    outputs = follow(text, start("serve", "--sandbox", policy))
    assert len(outputs) > 1


@pytest.mark.parametrize("skipped", ["jq '{tokenId}'", "--argjson before"], ids=["list", "id"])
def test_each_way_to_recover_rotates_the_lost_token_and_no_other(skipped, start, tmp_path):
    (tmp_path / "data.toml").write_text(RUNBOOK_DATA)
    server = start("serve", "--sandbox", f"--sandbox-data={tmp_path / 'data.toml'}")
    parts = RUNBOOK[-1].partition("If you are not sure")[0].split("\n\n")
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
    follow(INTRODUCTION + next(text for text in RUNBOOK if text.startswith("End a leak")), server)
    assert "TOKEN_NOT_FOUND" in server.try_call("Update", by_refresh).stderr
    assert server.call("List", {"subject": "alice"}) == {}
    assert server.call("Revoke", {"owner": {"subject": "alice"}}) == {}


def test_in_the_checklist_support_only_reads_and_billing_edits_its_own(going_live_policy, start):
    policy, keys = going_live_policy
    server = start("serve", "--sandbox", f"--sandbox-data={ROOT / 'examples/sandbox.toml'}", policy)

    def update(name, **fields):
        flags = ["-plaintext", f"-H=authorization: Bearer {keys[name]}"]
        return server.try_call("Update", {"accessToken": "test-token", **fields}, flags)

    assert "billing:read" in update("support").stdout
    assert "POLICY_DENIED" in update("support", addScopes=["billing:write"]).stderr
    assert "billing:write" in update("billing", addScopes=["billing:write"]).stdout
    assert "POLICY_DENIED" in update("billing", removeScopes=["openid"]).stderr


def test_a_client_can_be_generated_from_a_running_server(start, tmp_path):
    server = start("serve", "--sandbox")
    run(blocks("docs/clients.md", "sh")[0], server, cwd=tmp_path)
    client = f"""if True:
        import grpc
        from authlete.token.v1 import error_reason_pb2, token_service_pb2, token_service_pb2_grpc
        stub = token_service_pb2_grpc.TokenServiceStub(grpc.insecure_channel("{server.address}"))
        request = token_service_pb2.TokenUpdateRequest(access_token="sandbox-token")
        print(stub.Update(request).token_id, error_reason_pb2.ERROR_REASON_TOKEN_NOT_FOUND)
    """
    # Authlete's SDK is installed here, and would otherwise hide the generated package.
    (tmp_path / "authlete/__init__.py").touch()
    assert output_of(sys.executable, "-c", client, cwd=tmp_path) == "sandbox-token-id 4\n"


def test_the_example_fixture_starts_a_sandbox_for_each_test():
    command = [sys.executable, "-m", "pytest", "test_with_sandbox.py"]
    assert "2 passed" in output_of(*command, env=PATH, cwd=ROOT / "examples/python")


def test_the_readme_quotes_the_error_for_a_bare_list(start):
    [quoted] = re.findall("`(bad input.*?)`", (ROOT / "README.md").read_text())
    assert quoted in start("serve", "--sandbox").try_call("Update", {"scopes": ["a"]}).stderr


def test_the_line_that_the_sandbox_prints_works_when_pasted(start):
    server = start("serve", "--sandbox")
    wait_until(lambda: "/Update" in server.log.read_text())
    [line] = re.findall("grpcurl .*", server.log.read_text())
    assert json.loads(run(line, server))["scopes"] == ["read_profile"]


def test_the_policy_that_is_shown_lets_billing_edit_the_example_token(start, tmp_path):
    [policy] = blocks("docs/security.md", "toml")
    (tmp_path / "policy.toml").write_text(policy)
    data = f"--sandbox-data={ROOT / 'examples/sandbox.toml'}"
    server = start("serve", "--sandbox", data, f"--policy={tmp_path / 'policy.toml'}")
    token, billing = {"accessToken": "test-token"}, ["-plaintext", "-H=authorization: Bearer test"]

    assert "CALLER_UNKNOWN" in server.try_call("Update", token).stderr
    edit = token | {"addScopes": ["billing:write"], "removeScopes": ["billing:read"]}
    assert server.call("Update", edit, billing)["scopes"] == ["openid", "billing:write"]
    theft = token | {"removeScopes": ["openid"]}
    assert "POLICY_DENIED" in server.try_call("Update", theft, billing).stderr


def test_every_error_reason_is_explained():
    proto = (ROOT / "proto/authlete/token/v1/error_reason.proto").read_text()
    reasons = set(re.findall(r"ERROR_REASON_(\w+) = [1-9]", proto))
    cells = re.findall(r"^\| (`.*?`) \|", (ROOT / "docs/errors.md").read_text(), re.M)
    assert reasons == set(re.findall(r"\w+", " ".join(cells)))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_leads_somewhere(page):
    for path, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text().lower(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", text).replace(" ", "-") for text in headings]
