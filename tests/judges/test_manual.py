"""The commands and links in the manual."""

import json
import re

import pytest

from harness import GRPCURL, ROOT, output_of, wait_until

PAGES = [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]


def run(script, server):
    script = script.replace("127.0.0.1:50051", server.address).replace("grpcurl ", f"{GRPCURL} ")
    return output_of("bash", "-euo", "pipefail", "-c", script)


def without_times(token):
    return {name: name.endswith("ExpiresAt") or value for name, value in token.items()}


@pytest.mark.parametrize("page", ["README.md", "docs/api.md"])
def test_the_recipes_work_in_order_and_print_what_is_shown(page, start):
    pattern = r"```sh\n(.*?)```\n(?:\n```json\n(.*?)```)?"
    blocks = re.findall(pattern, (ROOT / page).read_text(), re.DOTALL)
    recipes = [(script, shown) for script, shown in blocks if "grpcurl" in script]
    assert any(shown for _, shown in recipes)
    server = start("serve", "--sandbox")
    for script, shown in recipes:
        printed = run(script, server)
        assert printed, script
        assert not shown or without_times(json.loads(printed)) == without_times(json.loads(shown))


def test_the_readme_quotes_the_error_for_a_bare_list(start):
    [quoted] = re.findall("`(bad input.*?)`", (ROOT / "README.md").read_text())
    assert quoted in start("serve", "--sandbox").try_call("Update", {"scopes": ["a"]}).stderr


def test_the_line_that_the_sandbox_prints_works_when_pasted(start):
    server = start("serve", "--sandbox")
    wait_until(lambda: "/Update" in server.log.read_text())
    [line] = re.findall("grpcurl .*", server.log.read_text())
    assert json.loads(run(line, server))["scopes"] == ["read_profile"]


def test_the_policy_that_is_shown_lets_billing_edit_the_example_token(start, tmp_path):
    [policy] = re.findall(r"```toml\n(.*?)```", (ROOT / "docs/security.md").read_text(), re.DOTALL)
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
    assert reasons == set(
        re.findall(r"^\| `(?!WARNING_)(\w+)` \|", (ROOT / "docs/errors.md").read_text(), re.M)
    )


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_leads_somewhere(page):
    for path, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text().lower(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", text).replace(" ", "-") for text in headings]
