"""The client examples, against a sandbox that demands a key."""

import hashlib
import sys

import pytest

from harness import BUILD, ROOT, output_of

EXAMPLES = {
    "python": [sys.executable, "update.py"],
    "typescript": ["npm", "start", "--silent", "--"],
    "": [BUILD / "examples/update"],
}


@pytest.mark.parametrize("folder", EXAMPLES, ids=lambda folder: folder or "rust")
def test_each_example_does_the_same(folder, start, tmp_path):
    policy = tmp_path / "policy.toml"
    policy.write_text(f"""
        [[caller]]
        name = "example"
        key_sha256 = ["{hashlib.sha256(b"the-key").hexdigest()}"]
        methods = ["Update"]
        changes = ["scopes", "rotate"]
        scopes = ["read_profile"]
    """)
    server = start("serve", "--sandbox", f"--policy={policy}")
    env, cwd = {"CALLER_KEY": "the-key"}, ROOT / "examples" / folder
    assert output_of(*EXAMPLES[folder], server.address, env=env, cwd=cwd).splitlines() == [
        "scopes: [read_profile]",
        "scopes: []",
        "new value: 43 characters",
        "old value: TOKEN_NOT_FOUND",
    ]
