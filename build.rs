//! Compiles the protos with protox, so that no `protoc` is needed.

use std::{env, error::Error, fs, path::PathBuf};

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
