"""The commands and links in the manual."""

import json
import re
import sys

import pytest

from harness import ROOT, output_of, wait_until
from manual import PATH, blocks, follow, run

PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *(ROOT / "docs").glob("*.md")]


@pytest.mark.parametrize("page", ["README.md", "docs/api.md", "docs/edits.md"])
def test_the_recipes_work_in_order_and_print_what_is_shown(page, start):
    assert follow((ROOT / page).read_text(), start("serve", "--sandbox"))


def test_a_client_can_be_generated_from_a_running_server_beside_authletes_sdk(start, tmp_path):
    server = start("serve", "--sandbox")
    run(blocks("docs/clients.md", "sh")[0], server, cwd=tmp_path)
    client = f"""if True:
        import grpc
        from authlete.api import AuthleteApiImpl
        from authlete_grpc.v1 import error_reason_pb2, token_service_pb2, token_service_pb2_grpc
        stub = token_service_pb2_grpc.TokenServiceStub(grpc.insecure_channel("{server.address}"))
        request = token_service_pb2.TokenUpdateRequest(access_token="sandbox-token")
        print(stub.Update(request).token_id, error_reason_pb2.ERROR_REASON_TOKEN_NOT_FOUND)
    """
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
