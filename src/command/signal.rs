//! Signals. None that a program or a person usually sends ends a call in flight.

use std::io;

/// Starts to catch SIGTERM, SIGINT and SIGQUIT now, and returns a future for the first.
#[cfg(unix)]
pub fn stop_requested() -> io::Result<impl Future<Output = ()>> {
    use tokio::signal::unix::{SignalKind, signal};

    let (mut terminate, mut interrupt) =
        (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let mut quit = signal(SignalKind::quit())?;
    Ok(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
            _ = quit.recv() => {}
        }
    })
}

/// Reads the files again on SIGHUP, and ignores the signals that tools send to
/// rotate logs or to wake a process.
#[cfg(unix)]
pub fn survive_the_rest() -> io::Result<()> {
    use tokio::signal::unix::{SignalKind, signal};

    for kind in [SignalKind::user_defined1(), SignalKind::user_defined2(), SignalKind::alarm()] {
        // tokio never takes a handler away again.
        drop(signal(kind)?);
    }
    let mut hang_ups = signal(SignalKind::hangup())?;
    tokio::spawn(async move {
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
