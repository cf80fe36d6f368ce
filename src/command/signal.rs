//! Signal handling. The server catches the signals that people and tools commonly send, so that
//! they do not kill it while calls are in flight.

use std::io;

#[cfg(unix)]
use tokio::signal::unix::{SignalKind, signal};

/// Installs handlers for SIGTERM, SIGINT and SIGQUIT at once, and returns a future that completes
/// when the first of them arrives.
#[cfg(unix)]
pub fn stop_requested() -> io::Result<impl Future<Output = ()>> {
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut quit = signal(SignalKind::quit())?;
    Ok(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
            _ = quit.recv() => {}
        }
    })
}

/// Reloads the watched files on SIGHUP. Ignores SIGUSR1, SIGUSR2 and SIGALRM, which tools send to
/// rotate logs or to wake a process.
#[cfg(unix)]
pub fn survive_the_rest() -> io::Result<()> {
    for kind in [SignalKind::user_defined1(), SignalKind::user_defined2(), SignalKind::alarm()] {
        // tokio never uninstalls a handler, so the signal stays caught after this drop.
        drop(signal(kind)?);
    }
    let mut hang_ups = signal(SignalKind::hangup())?;
    crate::task::spawn("listening for SIGHUP", async move {
        while hang_ups.recv().await.is_some() {
            tracing::info!("SIGHUP: reading the files again");
            crate::reload::refresh_all();
        }
    });
    Ok(())
}

#[cfg(windows)]
pub fn survive_the_rest() -> io::Result<()> {
    Ok(())
}

#[cfg(windows)]
pub fn stop_requested() -> io::Result<impl Future<Output = ()>> {
    let mut interrupt = tokio::signal::windows::ctrl_c()?;
    Ok(async move {
        interrupt.recv().await;
    })
}

#[cfg(test)]
#[cfg(unix)]
mod tests {
    use std::time::Duration;

    use rustix::process::{Signal, getpid, kill_process};

    use super::*;
    use crate::reload::tests::{TURN, watch};

    #[tokio::test(start_paused = true)]
    async fn sighup_reloads_every_file_without_waiting_for_a_poll() {
        let _turn = TURN.lock().await;
        survive_the_rest().unwrap();
        let folder = tempfile::tempdir().unwrap();
        let paths = ["first", "second"].map(|name| folder.path().join(name));
        let watched: Vec<_> = paths.iter().map(|path| watch(path)).collect();
        tokio::time::sleep(Duration::from_millis(1)).await;

        // The paused clock stands still while a blocking task runs, so no poll comes due.
        let reloaded = tokio::task::spawn_blocking(move || {
            paths.iter().for_each(|path| std::fs::write(path, "new").unwrap());
            kill_process(getpid(), Signal::HUP).unwrap();
            (0..2000).any(|_| {
                std::thread::sleep(Duration::from_millis(10));
                watched.iter().all(|file| *file.get() == "new")
            })
        });
        assert!(reloaded.await.unwrap());
    }
}
