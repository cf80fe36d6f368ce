//! Compiles the protos with protox, so that no `protoc` is needed, and records the commit.

use std::{
    env,
    error::Error,
    fs,
    path::{Path, PathBuf},
    process::Command,
};

use heck::{ToSnakeCase, ToUpperCamelCase};
use prost::Message;
use prost_types::DescriptorProto;

const PACKAGE: &str = "authlete.token.v1";
const PROTOS: [&str; 2] =
    ["authlete/token/v1/token_service.proto", "authlete/token/v1/error_reason.proto"];

/// The messages whose own fields hold no token and no property value. The `Debug` output of any
/// other message is only its name, so a new message cannot leak a secret by default.
const PRINTABLE: &[&str] = &[
    "AuthzDetails",
    "AuthzDetailsElement",
    "PropertyList",
    "ScopeList",
    "TokenDeleteResponse",
    "TokenListRequest",
    "TokenListResponse",
    "TokenOwner",
    "TokenRevokeResponse",
    "Warning",
];

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed=proto");
    println!("cargo::rustc-env=BUILD_COMMIT={}", commit().unwrap_or_default());
    let descriptors = protox::compile(PROTOS, ["proto"])?;
    let out_dir = PathBuf::from(env::var("OUT_DIR")?);
    fs::write(out_dir.join("descriptors.bin"), descriptors.encode_to_vec())?;

    let ours = descriptors.file.iter().filter(|file| file.package() == PACKAGE);
    let opaque: Vec<_> = ours
        .flat_map(|file| &file.message_type)
        .filter(|message| !PRINTABLE.contains(&message.name()))
        .collect();
    let types: Vec<_> = opaque.iter().copied().flat_map(rust_types).collect();
    fs::write(out_dir.join("opaque.rs"), format!("opaque_debug!({});", types.join(", ")))?;

    tonic_prost_build::configure()
        .build_server(false)
        .skip_debug(opaque.iter().map(|message| format!(".{PACKAGE}.{}", message.name())))
        .compile_fds(descriptors.clone())?;

    // The server code is generated separately, because only the binary includes it. It uses the
    // library's message types.
    let server_dir = out_dir.join("server");
    fs::create_dir_all(&server_dir)?;
    tonic_prost_build::configure()
        .build_client(false)
        .extern_path(format!(".{PACKAGE}"), "::authlete_grpc::v1")
        .codec_path("crate::call::Codec")
        .out_dir(server_dir)
        .compile_fds(descriptors)?;
    Ok(())
}

/// The first twelve digits of the commit that is being built, if that can be known. A repository in
/// a folder above is not used, because it would be that of another project.
fn commit() -> Option<String> {
    let is_hash =
        |text: &String| text.len() >= 40 && text.bytes().all(|byte| byte.is_ascii_hexdigit());
    let commit = from_package().or_else(|| from_git_files().filter(is_hash)).or_else(from_git);
    Some(commit.filter(is_hash)?.get(..12)?.into())
}

/// `cargo package` writes the commit to this file.
fn from_package() -> Option<String> {
    let info = read(".cargo_vcs_info.json")?;
    Some(info.split('"').skip_while(|part| *part != "sha1").nth(2)?.into())
}

/// This needs neither the git program nor the history, which an image's build does not have.
fn from_git_files() -> Option<String> {
    let head = read(".git/HEAD")?;
    let Some(branch) = head.strip_prefix("ref: ") else { return Some(head) };
    watch(".git/refs/heads");
    read(format!(".git/{branch}")).or_else(|| {
        let packed = read(".git/packed-refs")?;
        packed.lines().find_map(|line| Some(line.strip_suffix(branch)?.strip_suffix(' ')?.into()))
    })
}

/// A linked work tree, a submodule or a newer repository format keeps those files elsewhere.
fn from_git() -> Option<String> {
    let rev_parse = |arguments: &[&str]| {
        let output =
            Command::new("git").args(["--git-dir=.git", "rev-parse"]).args(arguments).output();
        Some(String::from_utf8(output.ok()?.stdout).ok()?.trim().to_owned())
    };
    for path in ["HEAD", "refs/heads", "reftable"] {
        watch(rev_parse(&["--git-path", path])?);
    }
    rev_parse(&["HEAD"])
}

fn read(path: impl AsRef<Path>) -> Option<String> {
    watch(&path);
    Some(fs::read_to_string(path).ok()?.trim().into())
}

/// Cargo would run this script in every build if it watched a path that does not exist.
fn watch(path: impl AsRef<Path>) {
    if path.as_ref().exists() {
        println!("cargo::rerun-if-changed={}", path.as_ref().display());
    }
}

/// The Rust types that prost generates for a message: a struct, and an enum for each oneof.
fn rust_types(message: &DescriptorProto) -> impl Iterator<Item = String> {
    let name = message.name();
    // Skip the synthetic oneof of each `optional` field, whose name starts with `_`.
    let oneofs = message.oneof_decl.iter().filter(|oneof| !oneof.name().starts_with('_'));
    oneofs
        .map(move |oneof| {
            format!("{}::{}", name.to_snake_case(), oneof.name().to_upper_camel_case())
        })
        .chain([name.to_upper_camel_case()])
}
