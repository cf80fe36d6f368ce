//! `check`: proves the settings. Without `--live`, it changes nothing.

pub mod live;
mod methods;

use std::{
    io::{self, Write},
    sync::Arc,
};

use super::{LOG_FLUSH, Outcome};
use crate::{
    authlete::Client,
    config::{Settings, Target},
    method::Method,
    store::{Redis, StoreError},
    telemetry::{Metrics, Sink},
};

pub async fn run(settings: Settings, log: &Sink, live: Option<live::LiveOptions>) -> Outcome {
    let who =
        if matches!(settings.target, Target::Sandbox(_)) { "the sandbox" } else { "Authlete" };
    let upstream = settings.target.open().await?;
    let metrics = Arc::new(Metrics::new(log));
    let store =
        settings.store.map(|store| Redis::open(store, &upstream.service, Arc::clone(&metrics)));
    let client = Client::new(upstream, settings.max_attempts, settings.upstream_rate, metrics);

    let enabled = &settings.access.methods;
    let url = client.endpoint(enabled.first().copied().unwrap_or(Method::Update));
    let mut failures = methods::probe(&client, enabled, settings.timeout).await;
    let mut summary = live::Summary::default();
    if let Some(options) = live.filter(|_| failures.is_empty()) {
        summary = live::run(&client, &options, settings.timeout).await?;
        failures.append(&mut summary.failures);
    }
    if let Some(store) = &store {
        failures.extend(check_store(store).await.err());
    }
    if !failures.is_empty() {
        return Err(failures.join("\nerror: ").into());
    }
    let store = if store.is_some() { " the store works," } else { "" };
    // The verdict comes last, after the warnings that it counts.
    log.flush_within(LOG_FLUSH);
    let verdict = match summary.warnings + log.warnings.get() {
        0 if summary.is_incomplete() => "OK, but the check is incomplete".into(),
        0 => "OK".into(),
        1 => "OK, but see the warning above".into(),
        count => format!("OK, but see the {count} warnings above"),
    };
    let not_tried = match summary.not_tried {
        0 => String::new(),
        1 => "; 1 assumption was not tried".into(),
        count => format!("; {count} assumptions were not tried"),
    };
    Ok(writeln!(
        io::stdout(),
        "{verdict}: the settings are valid,{store} and {who} accepts the credentials at {url}{not_tried}"
    )?)
}

async fn check_store(redis: &Redis) -> Result<(), String> {
    redis.check().await.map_err(|error| match &error {
        StoreError::Down(cause) => format!("{error} ({})\n  {}", cause.text, cause.advice),
        _ => error.to_string(),
    })
}
