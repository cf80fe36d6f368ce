//! Values that are parsed from files, and reloaded when those files change.

mod origin;
mod snapshot;

use std::{
    panic::resume_unwind,
    path::PathBuf,
    pin::pin,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use arc_swap::ArcSwap;
use tokio::{
    sync::{Mutex, Notify, OwnedMutexGuard},
    task::spawn_blocking,
    time::{Instant, timeout},
};

use self::snapshot::{FileGroup, Snapshot};
use crate::{
    task,
    text::{self, FileText},
};

const POLL_INTERVAL: Duration = Duration::from_millis(100);

/// How long new contents must stay unchanged before they are used. A half-written policy file can be
/// valid, and then locks out the callers in its other half, or allows more than the complete one.
/// Together with `POLL_INTERVAL`, this must leave room within the second that the manual promises.
const QUIET_TIME: Duration = Duration::from_millis(600);

/// A file that has gone on changing for this long is being rewritten in a loop, and may never be
/// quiet for `QUIET_TIME`.
const LONGEST_SAVE: Duration = Duration::from_secs(2);

/// Replaces `QUIET_TIME` after `LONGEST_SAVE`, and when a read is asked for, since whoever asks
/// expects a finished file.
const SHORT_QUIET_TIME: Duration = Duration::from_millis(100);

static REFRESH: Notify = Notify::const_new();

/// Triggers an immediate read of every watched file.
pub fn refresh_all() {
    REFRESH.notify_waiters();
}

pub struct LabelledFile {
    /// The file's name in messages.
    pub label: String,
    pub path: PathBuf,
}

impl LabelledFile {
    /// Reads and parses the file. An error starts with the file's label.
    pub fn parse<T>(&self, parse: impl FnOnce(&str) -> Result<T, String>) -> Result<T, String> {
        parse(&self.read()?.text).map_err(|cause| format!("{}: {cause}", self.label))
    }

    fn read(&self) -> Result<FileText, String> {
        text::read_file(&self.path).map_err(|cause| format!("{}: {cause}", self.label))
    }
}

type Parser<T> = Box<dyn Fn(&[FileText]) -> Result<T, String> + Send + Sync>;

pub struct Watched<T> {
    current: ArcSwap<T>,
    replaced: Notify,
    source: Option<WatchedFiles<T>>,
}

struct WatchedFiles<T> {
    files: FileGroup,
    parse: Parser<T>,
    effect_of_failure: &'static str,
    /// The mutex is held throughout a read of the files.
    seen: Arc<Mutex<Seen>>,
    refreshes_started: AtomicU64,
    has_failed: AtomicBool,
}

struct Seen {
    /// What the files held at the last reload, whether or not it was valid.
    reloaded: Snapshot,
    candidate: Option<Candidate>,
}

/// New contents that have not been quiet for long enough.
struct Candidate {
    snapshot: Snapshot,
    first_change: Instant,
    last_change: Instant,
}

impl<T: Send + Sync + 'static> Watched<T> {
    pub fn fixed(value: T) -> Arc<Self> {
        Self::new(value, None)
    }

    fn new(value: T, source: Option<WatchedFiles<T>>) -> Arc<Self> {
        Arc::new(Self { current: ArcSwap::from_pointee(value), replaced: Notify::new(), source })
    }

    /// Parses the value from `files`, and again whenever they change. It compares contents rather
    /// than modification times, so it also detects a swapped symlink. `effect_of_failure` tells the
    /// operator what it means that a change was not applied.
    pub fn open(
        files: Vec<LabelledFile>,
        effect_of_failure: &'static str,
        parse: impl Fn(&[FileText]) -> Result<T, String> + Send + Sync + 'static,
    ) -> Result<Arc<Self>, String> {
        let (files, texts) = FileGroup::open(files)?;
        let value = parse(&texts).map_err(|cause| format!("{}: {cause}", files.labels()))?;
        if !files.can_change() {
            return Ok(Self::fixed(value));
        }
        let reloaded = Snapshot { texts: Ok(texts), dead: Vec::new() };
        let source = WatchedFiles {
            files,
            parse: Box::new(parse),
            effect_of_failure,
            seen: Arc::new(Mutex::new(Seen { reloaded, candidate: None })),
            refreshes_started: AtomicU64::new(0),
            has_failed: AtomicBool::new(false),
        };
        let watched = Self::new(value, Some(source));
        task::spawn("reloading files", Arc::clone(&watched).follow());
        Ok(watched)
    }

    pub fn get(&self) -> Arc<T> {
        self.current.load_full()
    }

    /// Waits until the value is no longer `known`, and returns the new one.
    pub async fn newer_than(&self, known: &Arc<T>) -> Arc<T> {
        loop {
            let replaced = self.replaced.notified();
            let current = self.get();
            if !Arc::ptr_eq(&current, known) {
                return current;
            }
            replaced.await;
        }
    }

    /// Whether the last reload failed, or `None` if the value has no files to watch.
    pub fn has_failed(&self) -> Option<bool> {
        self.source.as_ref().map(|source| source.has_failed.load(Relaxed))
    }

    /// Reads the files now, and keeps the current value if they are unreadable or invalid. Tasks
    /// that call this during a read wait for it to end, and then share one new read.
    pub async fn refresh(self: &Arc<Self>) {
        let Some(source) = &self.source else { return };
        let refreshes_before = source.refreshes_started.load(Relaxed);
        let seen = Arc::clone(&source.seen).lock_owned().await;
        if source.refreshes_started.load(Relaxed) == refreshes_before {
            source.refreshes_started.fetch_add(1, Relaxed);
            self.read_with(Self::read_on_request, seen).await;
        }
    }

    async fn follow(self: Arc<Self>) {
        let Some(source) = &self.source else { return };
        // This outlives each turn of the loop, so that a request during a read is not missed.
        let mut requested = pin!(REFRESH.notified());
        loop {
            if timeout(POLL_INTERVAL, &mut requested).await.is_ok() {
                requested.set(REFRESH.notified());
                self.refresh().await;
            } else {
                self.read_with(Self::poll, Arc::clone(&source.seen).lock_owned().await).await;
            }
        }
    }

    /// Runs `read` on a thread that may block.
    async fn read_with(
        self: &Arc<Self>,
        read: fn(&Self, &mut Seen),
        mut seen: OwnedMutexGuard<Seen>,
    ) {
        let watched = Arc::clone(self);
        let ended = spawn_blocking(move || read(&watched, &mut seen)).await;
        // Any other error means that the runtime is stopping.
        if let Err(Ok(panic)) = ended.map_err(|error| error.try_into_panic()) {
            resume_unwind(panic);
        }
    }

    fn poll(&self, seen: &mut Seen) {
        let Some(source) = &self.source else { return };
        let snapshot = source.files.read();
        let earlier = seen.candidate.take();
        if snapshot == seen.reloaded {
            return;
        }
        let now = Instant::now();
        let first_change = earlier.as_ref().map_or(now, |earlier| earlier.first_change);
        let unchanged = earlier.filter(|earlier| earlier.snapshot == snapshot);
        let last_change = unchanged.map_or(now, |earlier| earlier.last_change);
        let needed =
            if last_change - first_change < LONGEST_SAVE { QUIET_TIME } else { SHORT_QUIET_TIME };
        if now - last_change < needed {
            seen.candidate = Some(Candidate { snapshot, first_change, last_change });
        } else {
            self.reload(source, snapshot, seen);
        }
    }

    fn read_on_request(&self, seen: &mut Seen) {
        let Some(source) = &self.source else { return };
        let snapshot = source.files.read();
        if snapshot == seen.reloaded {
            return;
        }
        std::thread::sleep(SHORT_QUIET_TIME);
        if snapshot == source.files.read() {
            self.reload(source, snapshot, seen);
        }
    }

    fn reload(&self, source: &WatchedFiles<T>, snapshot: Snapshot, seen: &mut Seen) {
        let file = source.files.labels();
        let parsed = snapshot.texts.as_deref().map_err(String::clone).and_then(&source.parse);
        let mut faults = snapshot.dead.clone();
        faults.extend(parsed.as_ref().err().cloned());
        source.has_failed.store(!faults.is_empty(), Relaxed);
        // A dead file does not hold back a change to another file of its group.
        if let Ok(value) = parsed {
            self.current.store(Arc::new(value));
            self.replaced.notify_waiters();
        }
        if faults.is_empty() {
            tracing::info!(file, "reloaded");
        } else {
            let cause = faults.join("\n");
            let effect = source.effect_of_failure;
            tracing::warn!(file, cause, effect, "keeping the last good value");
        }
        *seen = Seen { reloaded: snapshot, candidate: None };
    }
}

#[cfg(test)]
pub mod tests {
    use std::{fs, io::Write, path::Path};

    use futures_util::future::join_all;

    use super::*;

    /// `refresh_all` reaches every watcher in the process, so the tests that would notice take turns.
    pub static TURN: Mutex<()> = Mutex::const_new(());

    /// Writes `old` to the file, and watches it.
    pub fn watch(path: &Path) -> Arc<Watched<String>> {
        fs::write(path, "old").unwrap();
        let files = vec![LabelledFile { label: "file".into(), path: path.into() }];
        Watched::open(files, "", |texts| Ok(texts.concat())).unwrap()
    }

    #[tokio::test(start_paused = true)]
    async fn those_who_refresh_together_share_a_read() {
        let _turn = TURN.lock().await;
        let file = tempfile::NamedTempFile::new().unwrap();
        let files = vec![LabelledFile { label: "file".into(), path: file.path().into() }];
        let watched = Watched::open(files, "", |texts| Ok(texts.concat())).unwrap();
        std::fs::write(&file, "new").unwrap();
        let refresh = async |_| {
            watched.refresh().await;
            assert_eq!(*watched.get(), "new");
        };
        join_all((0..100).map(refresh)).await;
        assert_eq!(watched.source.as_ref().unwrap().refreshes_started.load(Relaxed), 2);
    }

    #[tokio::test(start_paused = true)]
    async fn each_change_applies_within_a_second() {
        let _turn = TURN.lock().await;
        let file = tempfile::NamedTempFile::new().unwrap();
        let watched = watch(file.path());
        for text in ["one", "two", "old"] {
            fs::write(&file, text).unwrap();
            tokio::time::sleep(Duration::from_millis(900)).await;
            assert_eq!(*watched.get(), text);
        }
    }

    #[tokio::test(start_paused = true)]
    async fn a_save_that_pauses_for_half_a_second_is_used_only_when_it_is_whole() {
        let _turn = TURN.lock().await;
        let file = tempfile::NamedTempFile::new().unwrap();
        let watched = watch(file.path());
        for part in ["", "a third", "a third, two thirds"] {
            fs::write(&file, part).unwrap();
            tokio::time::sleep(Duration::from_millis(550)).await;
            assert_eq!((watched.get().as_str(), watched.has_failed()), ("old", Some(false)));
        }
        fs::write(&file, "whole").unwrap();
        let old = watched.get();
        let newer = timeout(Duration::from_secs(1), watched.newer_than(&old)).await;
        assert_eq!(*newer.unwrap(), "whole");
    }

    #[tokio::test(start_paused = true)]
    async fn a_panic_during_a_read_reaches_the_task_that_asked_for_the_read() {
        let _turn = TURN.lock().await;
        let file = tempfile::NamedTempFile::new().unwrap();
        let files = vec![LabelledFile { label: "file".into(), path: file.path().into() }];
        let parse = |texts: &[FileText]| {
            assert_eq!(texts.concat(), "", "this parser panics at any text");
            Ok(())
        };
        let watched = Watched::open(files, "", parse).unwrap();
        fs::write(&file, "new").unwrap();
        let failure = task::catch_failure("reloading", watched.refresh()).await.unwrap_err();
        assert_eq!(failure, "reloading failed: it panicked; please report it");
    }

    #[tokio::test(start_paused = true)]
    async fn a_file_that_is_rewritten_in_a_loop_still_reloads() {
        let _turn = TURN.lock().await;
        let file = tempfile::NamedTempFile::new().unwrap();
        let watched = watch(file.path());
        for round in 0..10 {
            fs::write(&file, round.to_string()).unwrap();
            tokio::time::sleep(Duration::from_millis(310)).await;
        }
        assert_ne!(*watched.get(), "old");
    }

    #[cfg(unix)]
    #[tokio::test]
    async fn a_pipe_is_read_once_and_the_file_beside_it_still_reloads() {
        use std::os::fd::AsRawFd;

        let file = tempfile::NamedTempFile::new().unwrap();
        let (pipe, mut writer) = std::io::pipe().unwrap();
        writer.write_all(b"piped and ").unwrap();
        drop(writer);
        let paths = [format!("/dev/fd/{}", pipe.as_raw_fd()).into(), file.path().into()];
        let files = paths.map(|path| LabelledFile { label: "file".into(), path });
        let watched = Watched::open(files.into(), "", |texts| Ok(texts.concat())).unwrap();
        fs::write(&file, "new").unwrap();
        watched.refresh().await;
        assert_eq!(*watched.get(), "piped and new");
    }

    #[tokio::test(start_paused = true)]
    async fn a_missing_file_keeps_its_last_contents_until_it_is_back() {
        let _turn = TURN.lock().await;
        let file = tempfile::NamedTempFile::new().unwrap();
        let watched = watch(file.path());
        fs::remove_file(&file).unwrap();
        watched.refresh().await;
        assert_eq!((watched.get().as_str(), watched.has_failed()), ("old", Some(true)));
        fs::write(&file, "new").unwrap();
        watched.refresh().await;
        assert_eq!((watched.get().as_str(), watched.has_failed()), ("new", Some(false)));
    }

    #[cfg(unix)]
    #[tokio::test]
    async fn a_half_written_file_is_not_used() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("file");
        let watched = watch(&path);
        // With a pipe in the file's place, the writer knows when the first read has begun.
        fs::remove_file(&path).unwrap();
        assert!(std::process::Command::new("mkfifo").arg(&path).status().unwrap().success());
        let writer = std::thread::spawn(move || {
            let mut pipe = fs::File::options().write(true).open(&path).unwrap();
            fs::remove_file(&path).unwrap();
            fs::write(&path, "half and the rest").unwrap();
            pipe.write_all(b"half").unwrap();
        });
        let mut seen = watched.source.as_ref().unwrap().seen.lock().await;
        watched.read_on_request(&mut seen);
        writer.join().unwrap();
        assert_eq!(*watched.get(), "old");
        watched.read_on_request(&mut seen);
        assert_eq!(*watched.get(), "half and the rest");
    }
}
