"""The client examples, against the sandbox."""

import hashlib
import sys
import time

import pytest

from harness import BUILD, ROOT, authlete_env, forward, output_of

EXAMPLES = {
    "python": [sys.executable, "update.py"],
    "typescript": ["npm", "start", "--silent", "--"],
    "go": [ROOT / "target/examples/update-go"],
    "java": ["java", f"@{ROOT}/target/examples/java-options", "Update"],
    "": [BUILD / "examples/update"],
}
OUTPUT = [
    "scopes: openid read_profile",
    "scopes: openid",
    "warning: WARNING_REASON_NO_CHANGE",
    "scopes: openid",
    "new value: 43 characters",
    "repeated: the same value",
    "old value: TOKEN_NOT_FOUND",
]


@pytest.fixture(params=EXAMPLES, ids=lambda folder: folder or "rust")
def example(request):
    def run(server, **env):
        folder = ROOT / "examples" / request.param
        return output_of(*EXAMPLES[request.param], server.address, env=env, cwd=folder).splitlines()

    return run


@pytest.fixture
def policy(tmp_path):
    (tmp_path / "policy.toml").write_text(f"""
        [[caller]]
        name = "example"
        key_sha256 = ["{hashlib.sha256(b"the-key").hexdigest()}"]
        methods = ["Update"]
        changes = ["edit_scopes", "rotate"]
        scopes = ["read_profile"]
    """)
    return f"--policy={tmp_path / 'policy.toml'}"


def test_it_edits_and_gets_its_rotation_though_the_deadline_passes(
    example, policy, start, upstream
):
    sandbox, rotations = start("sandbox"), []

    def slow_to_rotate(request):
        if b"accessTokenValueUpdated" in request.body:
            rotations.append(request)
            time.sleep(3.5)
        return forward(request, sandbox.address)

    server = start("serve", policy, env=authlete_env(upstream(slow_to_rotate)))
    assert example(server, CALLER_KEY="the-key") == OUTPUT
    assert len(rotations) == 1


def test_with_no_key_it_sends_none(example, policy, start):
    server = start("serve", "--sandbox", policy)
    with pytest.raises(AssertionError, match="the call has no key"):
        example(server)
