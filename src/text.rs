//! Helpers for external text: reading and replacing files, removing quotes and truncating.

use std::{
    borrow::Cow,
    fs::{self, File},
    io::{self, Read, Write},
    path::Path,
};

const MAX_FILE_BYTES: u64 = 4 * 1024 * 1024;

/// Reads a file as editors save it: UTF-8 with or without a byte-order mark,
/// or UTF-16 with one.
pub fn read_file(path: &Path) -> Result<String, String> {
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes))
        .map_err(|error| {
            format!("cannot read the file: {error}; check its path and permissions")
        })?;
    if bytes.len() as u64 > MAX_FILE_BYTES {
        return Err("the file is over 4 MiB; check that it is the right one".into());
    }
    let text = match bytes.as_slice() {
        [0xFF, 0xFE, rest @ ..] => utf16(rest, u16::from_le_bytes),
        [0xFE, 0xFF, rest @ ..] => utf16(rest, u16::from_be_bytes),
        [0xEF, 0xBB, 0xBF, rest @ ..] | rest => str::from_utf8(rest).ok().map(String::from),
    };
    let fix = match bytes.as_slice() {
        [0x30, 0x81..=0x83, ..] => "the file is DER or PKCS #12; convert it to PEM",
        _ => "the file is not UTF-8 text; save it as UTF-8",
    };
    text.filter(|text| !text.contains('\0')).ok_or_else(|| fix.into())
}

/// Replaces a file's text and keeps its encoding. The replacement is atomic, so that the file is
/// never seen half-written, even after a crash.
pub fn replace_file(path: &Path, text: &str) -> io::Result<()> {
    let path = fs::canonicalize(path).unwrap_or_else(|_| path.into());
    let marked = format!("\u{feff}{text}");
    let bytes: Vec<u8> = match fs::read(&path).unwrap_or_default().as_slice() {
        [0xFF, 0xFE, ..] => marked.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        [0xFE, 0xFF, ..] => marked.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        [0xEF, 0xBB, 0xBF, ..] => marked.into(),
        _ => text.into(),
    };
    let draft_path = path.with_added_extension(format!("{:08x}.new", fastrand::u32(..)));
    let mut draft = File::create_new(&draft_path)?;
    let mut finish = || {
        if let Ok(old) = fs::metadata(&path) {
            draft.set_permissions(old.permissions())?;
            #[cfg(unix)]
            {
                use std::os::unix::fs::{MetadataExt, fchown};
                fchown(&draft, Some(old.uid()), Some(old.gid()))?;
            }
        }
        draft.write_all(&bytes)?;
        draft.sync_all()?;
        fs::rename(&draft_path, &path)
    };
    finish().inspect_err(|_| drop(fs::remove_file(&draft_path)))
}

pub fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Option<String> {
    let (pairs, []) = bytes.as_chunks() else { return None };
    char::decode_utf16(pairs.iter().copied().map(unit)).collect::<Result<_, _>>().ok()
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
    use super::*;

    fn encodings(text: &str) -> [Vec<u8>; 4] {
        let marked = format!("\u{feff}{text}");
        let little = marked.encode_utf16().flat_map(u16::to_le_bytes).collect();
        let big = marked.encode_utf16().flat_map(u16::to_be_bytes).collect();
        [text.into(), marked.into(), little, big]
    }

    #[test]
    fn each_encoding_is_read_and_is_kept_by_a_replacement() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("file");
        for (old, new) in encodings("old é").into_iter().zip(encodings("new é")) {
            fs::write(&path, old).unwrap();
            assert_eq!(read_file(&path).unwrap(), "old é");
            replace_file(&path, "new é").unwrap();
            assert_eq!(fs::read(&path).unwrap(), new);
        }
        for unreadable in [&b"o\0l\0d\0"[..], &b"old \xe9"[..]] {
            fs::write(&path, unreadable).unwrap();
            assert!(read_file(&path).unwrap_err().contains("save it as UTF-8"));
        }
    }

    #[cfg(unix)]
    #[test]
    fn a_replaced_file_keeps_its_permissions() {
        use std::os::unix::fs::PermissionsExt;

        let file = tempfile::NamedTempFile::new().unwrap();
        fs::set_permissions(&file, fs::Permissions::from_mode(0o740)).unwrap();
        replace_file(file.path(), "new").unwrap();
        assert_eq!(fs::metadata(&file).unwrap().permissions().mode() & 0o777, 0o740);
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
