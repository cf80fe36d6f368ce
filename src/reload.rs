//! Values that are parsed from files, and reloaded when those files change.

use std::{
    path::PathBuf,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use arc_swap::ArcSwap;
use tokio::{
    sync::{Mutex, Notify},
    task::spawn_blocking,
    time::timeout,
};

use crate::{task, text};

const POLL_INTERVAL: Duration = Duration::from_millis(500);

/// How long new contents must stay unchanged before they are used. A half-written policy file can
/// be valid, and allow more than the complete one.
const SETTLE_TIME: Duration = Duration::from_millis(100);

static REFRESH: Notify = Notify::const_new();

/// Triggers an immediate read of every watched file.
pub fn refresh_all() {
    REFRESH.notify_waiters();
}

pub struct File {
    /// The file's name in messages.
    pub label: String,
    pub path: PathBuf,
}

impl File {
    /// Reads and parses the file. An error starts with the file's label.
    pub fn parse<T>(&self, parse: impl FnOnce(&str) -> Result<T, String>) -> Result<T, String> {
        let parsed = text::read_file(&self.path).and_then(|text| parse(&text));
        parsed.map_err(|cause| format!("{}: {cause}", self.label))
    }
}

type Contents = Result<Vec<String>, String>;
type Parser<T> = Box<dyn Fn(&[String]) -> Result<T, String> + Send + Sync>;

pub struct Watched<T> {
    current: ArcSwap<T>,
    source: Option<WatchedFiles<T>>,
}

struct WatchedFiles<T> {
    files: Vec<File>,
    parse: Parser<T>,
    /// The files' contents at the last reload. The mutex is held throughout a read of the files.
    last_seen: Arc<Mutex<Contents>>,
    reads_started: AtomicU64,
    has_failed: AtomicBool,
}

impl<T: Send + Sync + 'static> Watched<T> {
    pub fn fixed(value: T) -> Arc<Self> {
        Arc::new(Self { current: ArcSwap::from_pointee(value), source: None })
    }

    /// Parses the value from `files`, and again whenever they change. It compares contents rather
    /// than modification times, so it also detects a swapped symlink.
    pub fn open(
        files: Vec<File>,
        parse: impl Fn(&[String]) -> Result<T, String> + Send + Sync + 'static,
    ) -> Result<Arc<Self>, String> {
        let texts = read(&files)?;
        let value = parse(&texts).map_err(|cause| format!("{}: {cause}", labels(&files)))?;
        // Only regular files are watched, because a pipe can be read only once.
        if !files.iter().all(|file| file.path.is_file()) {
            return Ok(Self::fixed(value));
        }
        let source = WatchedFiles {
            files,
            parse: Box::new(parse),
            last_seen: Arc::new(Mutex::new(Ok(texts))),
            reads_started: AtomicU64::new(0),
            has_failed: AtomicBool::new(false),
        };
        let watched =
            Arc::new(Self { current: ArcSwap::from_pointee(value), source: Some(source) });
        let follower = Arc::clone(&watched);
        task::spawn("reloading files", async move {
            loop {
                let _ = timeout(POLL_INTERVAL, REFRESH.notified()).await;
                follower.refresh().await;
            }
        });
        Ok(watched)
    }

    pub fn get(&self) -> Arc<T> {
        self.current.load_full()
    }

    /// Whether the last reload failed, or `None` if the value has no files to watch.
    pub fn has_failed(&self) -> Option<bool> {
        self.source.as_ref().map(|source| source.has_failed.load(Relaxed))
    }

    /// Reads the files now, and keeps the current value if they are unreadable or invalid. Tasks
    /// that call this during a read wait for it to end, and then share one new read.
    pub async fn refresh(self: &Arc<Self>) {
        let Some(source) = &self.source else { return };
        let reads_before = source.reads_started.load(Relaxed);
        let mut last_seen = Arc::clone(&source.last_seen).lock_owned().await;
        if source.reads_started.load(Relaxed) == reads_before {
            source.reads_started.fetch_add(1, Relaxed);
            let watched = Arc::clone(self);
            let read = spawn_blocking(move || watched.reload(&mut last_seen)).await;
            // Any other error means that the runtime is stopping.
            if let Err(Ok(panic)) = read.map_err(|error| error.try_into_panic()) {
                std::panic::resume_unwind(panic);
            }
        }
    }

    fn reload(&self, last_seen: &mut Contents) {
        let Some(source) = &self.source else { return };
        let contents = read(&source.files);
        if contents == *last_seen {
            return;
        }
        std::thread::sleep(SETTLE_TIME);
        if contents != read(&source.files) {
            return;
        }
        let file = labels(&source.files);
        let parsed = contents.as_deref().map_err(String::clone).and_then(&source.parse);
        source.has_failed.store(parsed.is_err(), Relaxed);
        match parsed {
            Ok(value) => {
                self.current.store(Arc::new(value));
                tracing::info!(file, "reloaded");
            }
            Err(cause) => tracing::warn!(file, cause, "keeping the last good value"),
        }
        *last_seen = contents;
    }
}

fn read(files: &[File]) -> Contents {
    let texts: Vec<_> = files.iter().map(|file| file.parse(|text| Ok(text.to_owned()))).collect();
    let errors: Vec<_> = texts.iter().filter_map(|text| text.as_ref().err().cloned()).collect();
    if errors.is_empty() { texts.into_iter().collect() } else { Err(errors.join("\n")) }
}

fn labels(files: &[File]) -> String {
    files.iter().map(|file| file.label.as_str()).collect::<Vec<_>>().join(", ")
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
        let files = vec![File { label: "file".into(), path: path.into() }];
        Watched::open(files, |texts| Ok(texts.concat())).unwrap()
    }

    #[tokio::test(start_paused = true)]
    async fn those_who_refresh_together_share_a_read() {
        let _turn = TURN.lock().await;
        let file = tempfile::NamedTempFile::new().unwrap();
        let files = vec![File { label: "file".into(), path: file.path().into() }];
        let watched = Watched::open(files, |texts| Ok(texts.concat())).unwrap();
        std::fs::write(&file, "new").unwrap();
        let refresh = async |_| {
            watched.refresh().await;
            assert_eq!(*watched.get(), "new");
        };
        join_all((0..100).map(refresh)).await;
        assert_eq!(watched.source.as_ref().unwrap().reads_started.load(Relaxed), 2);
    }

    #[tokio::test(start_paused = true)]
    async fn each_change_applies_within_a_second() {
        let _turn = TURN.lock().await;
        let file = tempfile::NamedTempFile::new().unwrap();
        let watched = watch(file.path());
        for text in ["one", "two", "old"] {
            fs::write(&file, text).unwrap();
            // The rest of the second is for the contents to settle, which takes real time.
            tokio::time::sleep(Duration::from_millis(900)).await;
            assert_eq!(*watched.get(), text);
        }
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
        let mut last_seen: Contents = Ok(vec!["old".into()]);
        watched.reload(&mut last_seen);
        writer.join().unwrap();
        assert_eq!(*watched.get(), "old");
        watched.reload(&mut last_seen);
        assert_eq!(*watched.get(), "half and the rest");
    }
}
