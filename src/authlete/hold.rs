//! Authlete's orders to wait.

use std::{
    sync::{Mutex, PoisonError},
    time::{Duration, SystemTime},
};

use http::HeaderMap;
use tokio::time::Instant;

/// Some proxies put an epoch time where seconds belong.
const MAX_WAIT: Duration = Duration::from_secs(300);

/// The wait that the headers of a 429 ask for.
pub fn requested_wait(headers: &HeaderMap) -> Option<Duration> {
    ["retry-after", "ratelimit-reset"].into_iter().find_map(|name| {
        let value = headers.get(name)?.to_str().ok()?.trim();
        let seconds = value.parse::<f64>().ok().or_else(|| {
            let date = httpdate::parse_http_date(value).ok()?;
            Some(date.duration_since(SystemTime::now()).unwrap_or_default().as_secs_f64())
        })?;
        (seconds >= 0.0).then(|| Duration::from_secs_f64(seconds.min(MAX_WAIT.as_secs_f64())))
    })
}

/// The time before which nothing is sent to one endpoint.
#[derive(Default)]
pub struct Hold(Mutex<Option<Instant>>);

impl Hold {
    pub fn extend(&self, wait: Duration) {
        let mut until = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        *until = (*until).max(Some(Instant::now() + wait));
    }

    pub fn remaining(&self) -> Option<Duration> {
        let until = (*self.0.lock().unwrap_or_else(PoisonError::into_inner))?;
        until.checked_duration_since(Instant::now())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_hold_only_grows_and_then_ends() {
        let hold = Hold::default();
        assert_eq!(hold.remaining(), None);
        hold.extend(Duration::from_secs(5));
        hold.extend(Duration::from_secs(1));
        tokio::time::advance(Duration::from_secs(2)).await;
        assert_eq!(hold.remaining(), Some(Duration::from_secs(3)));
        tokio::time::advance(Duration::from_secs(4)).await;
        assert_eq!(hold.remaining(), None);
    }
}
