//! Warns about environment variables that look like settings but would be silently ignored.

use std::{env, path::PathBuf};

use super::source::Source;
use crate::text::clip;

/// Call this after every setting has been read, because an unread variable counts as unknown.
pub fn warn(source: &mut Source) {
    // The library that loads the system's CA certificates reads these variables, and silently skips
    // a path that does not exist.
    for name in ["SSL_CERT_FILE", "SSL_CERT_DIR"] {
        let paths: Vec<PathBuf> = source.raw(name).iter().flat_map(env::split_paths).collect();
        if paths.iter().any(|path| !path.as_os_str().is_empty() && !path.exists()) {
            source.warn(format!(
                "{name} names a path that does not exist; check it for quotes and spaces"
            ));
        }
    }
    let prefix = if source.wants_sandbox() { "AUTHLETE_GRPC_" } else { "AUTHLETE_" };
    for name in source.unread(prefix) {
        source.warn(match name.as_str() {
            "AUTHLETE_CLIENT_CERTIFICATE" => {
                format!("{name} is not supported, and no certificate is sent to Authlete; unset it")
            }
            _ => format!(
                "the variable {:?} has no effect; `serve --help` lists those that do",
                clip(&name, 60)
            ),
        });
    }
}
