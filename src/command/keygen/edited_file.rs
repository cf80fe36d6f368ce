//! Changes a file in place. Putting a new file in its place would cut it off from the containers
//! that mount it, and would lose its owner and its ACL.

use std::{
    fs::{self, File},
    io::{self, ErrorKind, Read, Seek, SeekFrom, Write},
    path::{self, Path},
};

use crate::text;

/// An open file that no other run of `keygen` changes until this is dropped.
pub struct EditedFile<'a> {
    path: &'a Path,
    file: File,
    _lock: Option<File>,
    /// Whether the file did not exist before. If so, it is removed again unless something is written.
    is_new: bool,
}

impl<'a> EditedFile<'a> {
    pub fn open(path: &'a Path) -> Result<Self, String> {
        let lock = lock_folder_of(path).inspect_err(|error| {
            let _ = writeln!(io::stderr(), "warning: the file's folder cannot be locked ({error}), so run only one keygen at a time");
        });
        let is_new = !path.exists();
        let file = open_for_writing(path).map_err(|error| {
            format!("cannot open the file for writing: {error}; check its path and permissions")
        })?;
        Ok(Self { path, file, _lock: lock.ok(), is_new })
    }

    pub fn text(&mut self) -> Result<String, String> {
        Ok(text::read(&mut self.file)?.text)
    }

    /// Gives the file the text `new`, in UTF-8.
    pub fn rewrite(&mut self, new: &str) -> Result<(), String> {
        self.overwrite(new.as_bytes())
            .map_err(|error| format!("cannot write the file: {error}"))?;
        if !is_same_file(&self.file, self.path) {
            return Err("another program replaced the file meanwhile; try again".into());
        }
        Ok(())
    }

    fn overwrite(&mut self, new: &[u8]) -> io::Result<()> {
        let mut old = Vec::new();
        self.file.rewind()?;
        self.file.read_to_end(&mut old)?;

        // The file first grows by spaces, which change nothing in its meaning. A full disk shows
        // there, before any of its text is touched.
        let mut padded = old.clone();
        padded.resize(new.len().max(old.len()), b' ');
        if let Err(error) = self.change(&old, &padded) {
            self.file.set_len(old.len() as u64)?;
            return Err(error);
        }
        self.change(&padded, new).or_else(|error| self.change(new, &old).and(Err(error)))
    }

    /// Turns the contents `from` into `to`, and leaves alone the start that they share.
    fn change(&mut self, from: &[u8], to: &[u8]) -> io::Result<()> {
        let shared = from.iter().zip(to).take_while(|(old, new)| old == new).count();
        let rest = to.get(shared..).unwrap_or_default();
        self.file.seek(SeekFrom::Start(shared as u64))?;
        // `write_all` would try again at the limit on a file's size, and that kills the process.
        if self.file.write(rest)? < rest.len() {
            return Err(ErrorKind::StorageFull.into());
        }
        self.file.set_len(to.len() as u64)?;
        self.file.sync_all()
    }
}

impl Drop for EditedFile<'_> {
    fn drop(&mut self) {
        if self.is_new && self.file.metadata().is_ok_and(|metadata| metadata.len() == 0) {
            let _ = fs::canonicalize(self.path).and_then(fs::remove_file);
        }
    }
}

/// Makes other runs of `keygen` wait, or one would overwrite another's new hash. The lock is on the
/// folder, because the file may not exist yet, and a script around this command may have locked it.
fn lock_folder_of(path: &Path) -> io::Result<File> {
    let path = fs::canonicalize(path).or_else(|_| path::absolute(path))?;
    let folder = File::open(path.parent().unwrap_or(&path))?;
    folder.lock().map(|()| folder)
}

fn open_for_writing(path: &Path) -> io::Result<File> {
    let open = || {
        let mut options = File::options();
        // With `fs.protected_regular`, Linux refuses to "create" another user's file in a shared folder.
        options.read(true).write(true).create(!path.exists()).truncate(false).open(path)
    };
    match open() {
        Err(error) if error.kind() == ErrorKind::PermissionDenied => {
            while_writable(path, open).ok_or(error)
        }
        opened => opened,
    }
}

/// Lets the owner of a read-only file open it, by allowing writes for that moment.
#[cfg(unix)]
fn while_writable(path: &Path, open: impl Fn() -> io::Result<File>) -> Option<File> {
    use std::os::unix::fs::PermissionsExt;

    const OWNER_WRITES: u32 = 0o200;
    let mode = fs::metadata(path).ok()?.permissions().mode();
    let set_mode = |mode| fs::set_permissions(path, fs::Permissions::from_mode(mode)).ok();
    if mode & OWNER_WRITES != 0 {
        return None;
    }
    set_mode(mode | OWNER_WRITES)?;
    let opened = open();
    set_mode(mode)?;
    opened.ok()
}

#[cfg(not(unix))]
fn while_writable(_: &Path, _: impl Fn() -> io::Result<File>) -> Option<File> {
    None
}

#[cfg(unix)]
fn is_same_file(file: &File, path: &Path) -> bool {
    use std::os::unix::fs::MetadataExt;

    let identity = |metadata: fs::Metadata| (metadata.dev(), metadata.ino());
    file.metadata().map(identity).ok() == fs::metadata(path).map(identity).ok()
}

#[cfg(not(unix))]
fn is_same_file(_: &File, _: &Path) -> bool {
    true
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
    fn each_encoding_is_read_and_becomes_utf_8() {
        let file = tempfile::NamedTempFile::new().unwrap();
        for text in ["new é", "new and longer é", "é"] {
            for old in encodings("old é") {
                fs::write(&file, old).unwrap();
                let mut edited = EditedFile::open(file.path()).unwrap();
                assert_eq!(edited.text().unwrap(), "old é");
                edited.rewrite(text).unwrap();
                assert_eq!(fs::read(&file).unwrap(), text.as_bytes());
            }
        }
    }

    #[cfg(unix)]
    #[test]
    fn the_file_keeps_its_permissions() {
        use std::os::unix::fs::PermissionsExt;

        let file = tempfile::NamedTempFile::new().unwrap();
        fs::set_permissions(&file, fs::Permissions::from_mode(0o740)).unwrap();
        EditedFile::open(file.path()).unwrap().rewrite("new").unwrap();
        assert_eq!(fs::metadata(&file).unwrap().permissions().mode() & 0o777, 0o740);
    }

    #[cfg(unix)]
    #[test]
    fn a_write_to_a_file_that_was_replaced_meanwhile_fails() {
        let [file, other] = [(); 2].map(|()| tempfile::NamedTempFile::new().unwrap());
        let mut edited = EditedFile::open(file.path()).unwrap();
        other.persist(file.path()).unwrap();
        assert!(edited.rewrite("new").unwrap_err().contains("try again"));
    }
}
