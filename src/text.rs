//! Helpers for external text: reading files, removing quotes and truncating.

use std::{
    borrow::{Borrow, Cow},
    fs::File,
    io::{self, Read},
    path::Path,
};

use encoding_rs::UTF_8;

const MAX_FILE_BYTES: u64 = 4 * 1024 * 1024;

/// A file's contents.
#[derive(Clone, PartialEq)]
pub struct FileText {
    pub bytes: Vec<u8>,
    pub text: String,
}

impl Borrow<str> for FileText {
    fn borrow(&self) -> &str {
        &self.text
    }
}

pub fn read_file(path: &Path) -> Result<FileText, String> {
    read(&mut File::open(path).map_err(explain)?)
}

/// Reads a file as editors save it: UTF-8 with or without a byte-order mark, or UTF-16 with one.
pub fn read(file: &mut File) -> Result<FileText, String> {
    let mut bytes = Vec::new();
    file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes).map_err(explain)?;
    if bytes.len() as u64 > MAX_FILE_BYTES {
        return Err("the file is over 4 MiB; check that it is the right one".into());
    }
    let (text, _, is_malformed) = UTF_8.decode(&bytes);
    if is_malformed || text.contains('\0') {
        return Err("the file is not UTF-8 text; save it as UTF-8, or if it is DER or PKCS #12, convert it to PEM".into());
    }
    Ok(FileText { text: text.into_owned(), bytes })
}

fn explain(error: io::Error) -> String {
    format!(
        "cannot read the file: {error}; {}",
        match error.kind() {
            io::ErrorKind::NotFound | io::ErrorKind::InvalidFilename => {
                "a path is expected here, and not the file's contents, so check the path"
            }
            _ => "check its path and permissions",
        }
    )
}

pub fn is_printable_ascii(bytes: &[u8]) -> bool {
    bytes.iter().all(|byte| matches!(byte, b' '..=b'~'))
}

pub const QUOTES: [char; 6] = ['"', '\'', '“', '”', '‘', '’'];

/// Returns the text inside a pair of surrounding quotes, or `None` if there is no such pair.
/// `docker --env-file` leaves such quotes on a value.
pub fn unquoted(text: &str) -> Option<&str> {
    let inside = |pair: &[char; 2]| text.strip_prefix(pair[0])?.strip_suffix(pair[1]);
    [['"', '"'], ['\'', '\''], ['“', '”'], ['‘', '’']].iter().find_map(inside).map(str::trim)
}

/// Truncates `text` to at most `max_bytes` on a character boundary, and appends
/// `...` if it was longer.
pub fn clip(text: &str, max_bytes: usize) -> Cow<'_, str> {
    match text.split_at_checked(text.floor_char_boundary(max_bytes)) {
        Some((head, tail)) if !tail.is_empty() => format!("{head}...").into(),
        _ => text.into(),
    }
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;

    #[test]
    fn another_encoding_is_refused() {
        let file = tempfile::NamedTempFile::new().unwrap();
        for unreadable in [&b"o\0l\0d\0"[..], &b"old \xe9"[..]] {
            fs::write(&file, unreadable).unwrap();
            assert!(read_file(file.path()).err().unwrap().contains("save it as UTF-8"));
        }
    }

    #[test]
    fn a_file_may_have_4_mib_and_no_more() {
        let file = tempfile::NamedTempFile::new().unwrap();
        for (size, is_read) in [(4_194_304, true), (4_194_305, false)] {
            fs::write(&file, vec![b'a'; size]).unwrap();
            assert_eq!(read_file(file.path()).is_ok(), is_read);
        }
    }

    #[test]
    fn only_a_matching_pair_of_quotes_is_dropped() {
        for text in ["\"a\"", "'a'", "“a”", "‘a’"] {
            assert_eq!(unquoted(text), Some("a"));
        }
        for text in ["a", "'a", "a'", "'a\""] {
            assert_eq!(unquoted(text), None);
        }
    }
}
