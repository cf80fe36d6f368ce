//! Shows a setting's path in messages, unless it may be a secret that was given in place of a path.

use std::path::Path;

/// The usual extensions of the files that settings name.
const EXTENSIONS: [&str; 13] =
    ["toml", "pem", "crt", "cer", "key", "txt", "json", "yaml", "yml", "conf", "der", "p12", "pfx"];

/// The name of a setting, followed by its `path` if that is safe to show.
pub fn labelled_path(setting: &str, path: &Path) -> String {
    match starts_at_something_real(path) || is_plainly_a_path(path) {
        true => format!("{setting} {path:?}"),
        false => format!("{setting} (its value is not shown, as it may be a secret)"),
    }
}

/// Whether the file exists, or a folder that the path names on the way to it.
fn starts_at_something_real(path: &Path) -> bool {
    path.ancestors().any(|part| part.parent().is_some() && part.exists())
}

/// A path that leads nowhere can only be told by its form. A URL has a colon. Base64 may start with a
/// slash, but it has capital letters.
fn is_plainly_a_path(path: &Path) -> bool {
    let text = path.to_string_lossy();
    let is_plain = |c: char| c.is_ascii_lowercase() || c.is_ascii_digit() || "/._-~".contains(c);
    let has_extension =
        path.extension().is_some_and(|own| EXTENSIONS.iter().any(|usual| own == *usual));
    match has_extension {
        true => !text.contains(|c: char| c == ':' || c.is_control()),
        false => text.is_empty() || (text.starts_with(['/', '~']) && text.chars().all(is_plain)),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_mistyped_path_is_shown_and_a_secret_is_not() {
        let folder = tempfile::tempdir().unwrap();
        let in_real_folder = format!("{}/Missing Folder/My Key", folder.path().display());
        for (value, is_shown) in [
            (in_real_folder.as_str(), true),
            ("./Policy", true),
            ("polcy.toml", true),
            ("no-such-folder/server.key", true),
            ("/no-such-mount/tls", true),
            ("~/policy", true),
            ("$HOME/My Policy.yaml", true),
            ("hunter2", false),
            ("correct.horse", false),
            ("9f86d081884c7d659a2feaa0c55ad015", false),
            ("/k3pQz9LmN2vB7cR5tY8wA1sD4fG6H", false),
            ("redis://:password@host/0.key", false),
            ("-----BEGIN PRIVATE KEY-----\nMIG/AgEA\n-----END PRIVATE KEY-----", false),
        ] {
            let label = labelled_path("--flag", Path::new(value));
            assert_eq!(label.contains(&format!("{value:?}")), is_shown, "{label}");
        }
    }
}
