//! Detects a dead file: one that can still be read, but is no longer the one that the operator edits.
//!
//! A bind mount, such as `docker run -v FILE:FILE` makes, holds on to a file and not to its name. Most
//! editors save by putting a new file in the old one's place, so the mount keeps showing the old one.

use std::{
    fs,
    path::Path,
    time::{Duration, Instant},
};

use parking_lot::Mutex;

/// The list of mounts can have hundreds of lines, so it is read less often than the files are.
const MOUNT_CHECK_INTERVAL: Duration = Duration::from_secs(5);

/// Where a file came from when the server started.
pub struct Origin {
    /// Some file systems report no links for any file, and a file in memory has none either.
    had_links: bool,
    mount: Option<Mount>,
    /// When the mount was last checked, and whether its source had left.
    last_mount_check: Mutex<Option<(Instant, bool)>>,
}

/// A mount that shows only part of a file system.
#[derive(Debug, PartialEq)]
struct Mount {
    id: String,
    /// The present path of the mounted file or folder, within its own file system.
    source: String,
}

impl Origin {
    pub fn of(path: &Path) -> Self {
        Self {
            had_links: link_count(path).is_some_and(|count| count > 0),
            mount: Mount::of(path),
            last_mount_check: Mutex::default(),
        }
    }

    pub fn is_dead(&self, path: &Path) -> bool {
        let is_unlinked = self.had_links && link_count(path) == Some(0);
        // An old file that is kept as a backup still has a link, so only its mount shows the change.
        is_unlinked || self.has_mount_left(path)
    }

    fn has_mount_left(&self, path: &Path) -> bool {
        let Some(old) = &self.mount else { return false };
        let mut last_check = self.last_mount_check.lock();
        last_check.take_if(|(time, _)| time.elapsed() >= MOUNT_CHECK_INTERVAL);
        let check = || (Instant::now(), Mount::of(path).is_some_and(|new| new.has_left(old)));
        let (_, has_left) = last_check.get_or_insert_with(check);
        *has_left
    }
}

impl Mount {
    /// The mount that holds `path`. Only Linux has this list.
    fn of(path: &Path) -> Option<Self> {
        let mounts = fs::read("/proc/self/mountinfo").ok()?;
        Self::find(
            &String::from_utf8_lossy(&mounts),
            &fs::canonicalize(path).ok()?.to_string_lossy(),
        )
    }

    fn find(mounts: &str, path: &str) -> Option<Self> {
        let escapes = [("\\", r"\134"), (" ", r"\040"), ("\t", r"\011"), ("\n", r"\012")];
        let path = escapes
            .iter()
            .fold(path.to_owned(), |path, (plain, escaped)| path.replace(plain, escaped));
        let holders = mounts.lines().filter_map(|line| {
            let fields: Vec<_> = line.splitn(6, ' ').collect();
            let [id, _parent, _device, source, target, _] = *fields else { return None };
            Path::new(&path).starts_with(target).then_some((id, source, target))
        });
        // Of several mounts at one place, the last hides the others.
        let (id, source, _) = holders.max_by_key(|(_, _, target)| target.len())?;
        (source != "/").then(|| Self { id: id.into(), source: source.into() })
    }

    /// Whether the source was deleted, or has lost the name that it had as `old`. Renaming a folder
    /// above it does no harm, because the operator's file moves along.
    fn has_left(&self, old: &Self) -> bool {
        let is_renamed = Path::new(&self.source).file_name() != Path::new(&old.source).file_name();
        self.source.ends_with("//deleted") || (self.id == old.id && is_renamed)
    }
}

#[cfg(unix)]
fn link_count(path: &Path) -> Option<u64> {
    fs::metadata(path).ok().as_ref().map(std::os::unix::fs::MetadataExt::nlink)
}

#[cfg(not(unix))]
fn link_count(_: &Path) -> Option<u64> {
    None
}

#[cfg(test)]
mod tests {
    use super::*;

    fn mount(id: &str, source: &str) -> Mount {
        Mount { id: id.into(), source: source.into() }
    }

    #[test]
    fn a_file_is_in_the_innermost_and_latest_mount_that_holds_it() {
        let mounts = "1 0 8:1 / / rw - ext4 /dev/a rw\n\
                      2 1 8:1 /srv/hidden /etc/my\\040app rw - ext4 /dev/a rw\n\
                      3 2 8:1 /srv/folder /etc/my\\040app rw - ext4 /dev/a rw\n\
                      4 3 8:1 /srv/file /etc/my\\040app/policy rw - ext4 /dev/a rw\n";
        for (path, expected) in [
            ("/etc/my app/policy", Some(mount("4", "/srv/file"))),
            ("/etc/my app/policy.toml", Some(mount("3", "/srv/folder"))),
            ("/etc/policy", None),
        ] {
            assert_eq!(Mount::find(mounts, path), expected, "{path}");
        }
    }

    #[test]
    fn a_mount_is_dead_once_its_source_is_deleted_or_renamed() {
        for (id, source, expected) in [
            ("1", "/srv/policy", false),
            ("1", "/moved/policy", false),
            ("2", "/srv/mounted-instead", false),
            ("1", "/srv/policy~", true),
            ("2", "/srv/policy//deleted", true),
        ] {
            assert_eq!(
                mount(id, source).has_left(&mount("1", "/srv/policy")),
                expected,
                "{source}"
            );
        }
    }
}
