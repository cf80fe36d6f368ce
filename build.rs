//! Compiles the protos with protox, so that no `protoc` is needed.

use std::{env, error::Error, fs, path::PathBuf};

use prost::Message;

const PROTOS: [&str; 2] =
    ["authlete/token/v1/token_service.proto", "authlete/token/v1/error_reason.proto"];

/// Messages that hold a token or a property value. `src/lib.rs` gives them a
/// `Debug` that shows neither.
const SENSITIVE: [&str; 8] = [
    "Property",
    "Token",
    "TokenCreateRequest",
    "TokenCreateResponse",
    "TokenDeleteRequest",
    "TokenRevokeRequest",
    "TokenUpdateRequest",
    "TokenUpdateResponse",
];

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed=proto");
    let descriptors = protox::compile(PROTOS, ["proto"])?;
    let out_dir = PathBuf::from(env::var("OUT_DIR")?);
    fs::write(out_dir.join("descriptors.bin"), descriptors.encode_to_vec())?;

    // The server has no generated half: `src/service` must see a call before
    // its body is decoded, to refuse and audit it.
    tonic_prost_build::configure()
        .build_server(false)
        .skip_debug(SENSITIVE.map(|name| format!(".authlete.token.v1.{name}")))
        .compile_fds(descriptors)?;
    Ok(())
}
