"""The binary, installed outside the checkout."""

import subprocess
import tarfile

import pytest

from harness import BUILD, ROOT

# Unoptimised and with a build folder in common, both installs take one build's time.
BUILDS = BUILD.parent / "install"


def from_package(folder):
    package = ["cargo", "package", "--locked", "--allow-dirty", "--no-verify"]
    subprocess.run([*package, "--target-dir", folder], cwd=ROOT, check=True)
    [crate] = (folder / "package").glob("*.crate")
    with tarfile.open(crate) as archive:
        archive.extractall(folder)
    return ["--path", folder / crate.stem]


def from_git(_):
    return ["--git", ROOT.as_uri()]


@pytest.mark.parametrize("source", [from_package, from_git])
def test_the_installed_binary_serves_an_update(source, start, tmp_path):
    install = ["cargo", "install", "--locked", "--debug", "--root", tmp_path]
    subprocess.run([*install, "--target-dir", BUILDS, *source(tmp_path)], cwd=tmp_path, check=True)
    server = start("serve", "--sandbox", binary=tmp_path / "bin/authlete-grpc")
    request = {"accessToken": "sandbox-token", "scopes": {"values": ["email"]}}
    assert server.call("Update", request)["scopes"] == ["email"]
