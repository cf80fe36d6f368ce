"""The binary and the library, used outside the checkout."""

import os
import shutil
import subprocess
import tarfile

import pytest
from docker.utils.build import tar

from harness import BUILD, ROOT, output_of

# The programs go to a folder of their own, so that they do not replace the binary under test.
BUILDS = BUILD.parent / "install"


@pytest.fixture(autouse=True)
def reuse_compiled_dependencies(monkeypatch):
    monkeypatch.setenv("CARGO_BUILD_BUILD_DIR", str(BUILD.parent))


def from_path(folder):
    # Extracted files look old, so Cargo would otherwise install the binary of an earlier build.
    (folder / "build.rs").touch()
    return ["--path", folder]


def from_package(folder):
    package = ["cargo", "package", "--locked", "--allow-dirty", "--no-verify"]
    subprocess.run([*package, "--target-dir", folder], cwd=ROOT, check=True)
    [crate] = (folder / "package").glob("*.crate")
    with tarfile.open(crate) as archive:
        archive.extractall(folder)
    return from_path(folder / crate.stem)


def from_git(_):
    return ["--git", ROOT.as_uri()]


def from_image_context(folder):
    """Extracts the build context that Docker's client would send, after .dockerignore."""
    patterns = (ROOT / ".dockerignore").read_text().splitlines()
    with tarfile.open(fileobj=tar(ROOT, exclude=patterns)) as archive:
        archive.extractall(folder / "context")
    assert not (folder / "context/tests").exists()
    return from_path(folder / "context")


@pytest.mark.parametrize("source", [from_package, from_git, from_image_context])
def test_the_installed_binary_serves_an_update(source, start, tmp_path):
    install = ["cargo", "install", "--locked", "--debug", "--root", tmp_path]
    subprocess.run([*install, "--target-dir", BUILDS, *source(tmp_path)], cwd=tmp_path, check=True)
    server = start("serve", "--sandbox", binary=tmp_path / "bin/authlete-grpc")
    request = {"accessToken": "sandbox-token", "scopes": {"values": ["email"]}}
    assert server.call("Update", request)["scopes"] == ["email"]


def test_the_client_alone_needs_no_c_compiler_and_none_of_the_server(start, tmp_path):
    (tmp_path / "src").mkdir()
    (tmp_path / "src/main.rs").write_text("""
        use authlete_grpc::v1::{TokenGetRequest, token_service_client::TokenServiceClient};
        #[tokio::main]
        async fn main() {
            let url = std::env::args().nth(1).unwrap();
            let mut client = TokenServiceClient::connect(url).await.unwrap();
            let access_token = Some("sandbox-token".into());
            let request = TokenGetRequest { access_token, ..Default::default() };
            println!("{}", client.get(request).await.unwrap().into_inner().token_id);
        }
    """)
    shutil.copy(ROOT / "Cargo.lock", tmp_path)
    (tmp_path / "Cargo.toml").write_text(f"""
        package = {{ name = "caller", edition = "2024" }}
        [dependencies]
        authlete-grpc = {{ path = "{ROOT}", default-features = false }}
        tokio = {{ version = "1", features = ["macros", "rt-multi-thread"] }}
    """)
    env = os.environ | {"CC": "false", "CXX": "false"}
    subprocess.run(["cargo", "build", "--target-dir", BUILDS], cwd=tmp_path, env=env, check=True)
    tree = subprocess.check_output(["cargo", "tree", "--prefix=none"], cwd=tmp_path, text=True)
    crates = {line.split()[0] for line in tree.splitlines()}
    assert "prost" in crates and not crates & {"axum", "cc", "clap", "redis", "reqwest", "rustls"}
    server = start("serve", "--sandbox")
    assert output_of(BUILDS / "debug/caller", f"http://{server.address}") == "sandbox-token-id\n"
