"""The binary and the library, used outside the checkout."""

import os
import shutil
import subprocess
import tarfile
import tomllib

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


def from_files_alone(folder):
    """Has no repository of its own, but lies inside that of another project."""
    arguments = from_image_context(folder)
    shutil.rmtree(folder / "context/.git")
    identity = ["-c", "user.name=test", "-c", "user.email=test@localhost"]
    output_of("git", "init", cwd=folder)
    output_of("git", *identity, "commit", "--allow-empty", "--message=Other", cwd=folder)
    return arguments


def from_linked_work_tree(folder):
    output_of("git", "clone", "--bare", ROOT, folder / "bare")
    output_of("git", "worktree", "add", "--detach", folder / "tree", cwd=folder / "bare")
    return from_path(folder / "tree")


def expected_version(knows_commit=True):
    version = tomllib.loads((ROOT / "Cargo.toml").read_text())["package"]["version"]
    commit = output_of("git", "rev-parse", "HEAD")[:12]
    return f"authlete-grpc {version}" + (f" ({commit})\n" if knows_commit else "\n")


def test_a_checkouts_build_names_its_commit():
    assert output_of(BUILD / "authlete-grpc", "--version") == expected_version()


@pytest.mark.parametrize(
    "source", [from_package, from_git, from_image_context, from_files_alone, from_linked_work_tree]
)
def test_the_installed_binary_names_its_commit_and_serves_an_update(source, start, tmp_path):
    install = ["cargo", "install", "--locked", "--debug", "--root", tmp_path]
    subprocess.run([*install, "--target-dir", BUILDS, *source(tmp_path)], cwd=tmp_path, check=True)
    binary = tmp_path / "bin/authlete-grpc"
    assert output_of(binary, "--version") == expected_version(source != from_files_alone)
    server = start("serve", "--sandbox", binary=binary)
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
