//! `check`: proves the settings, and changes nothing.

use std::{
    io::{self, Write},
    sync::Arc,
};

use super::{LOG_FLUSH, Outcome};
use crate::{
    authlete::{Client, Kind},
    config::{Settings, Target},
    method::Method,
    store::{self, Redis},
    telemetry::{Metrics, Sink},
};

pub async fn run(settings: Settings, log: &Sink) -> Outcome {
    let who =
        if matches!(settings.target, Target::Sandbox(_)) { "the sandbox" } else { "Authlete" };
    let upstream = settings.target.open().await?;
    let url = upstream.endpoints.get(Method::Update).to_string();
    let metrics = Arc::new(Metrics::new(log));
    let store =
        settings.store.map(|address| Redis::open(address, &upstream.service, Arc::clone(&metrics)));
    let client = Client::new(upstream, 1, 1, metrics);

    let mut failures = Vec::new();
    if let Err(error) = client.probe(Method::Update, settings.timeout).await {
        failures.push(format!("{error}\n  at {url}\n  {}", mend(error.kind)));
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
    let verdict = match log.warnings.get() {
        0 => "OK".into(),
        1 => "OK, but see the warning above".into(),
        count => format!("OK, but see the {count} warnings above"),
    };
    Ok(writeln!(
        io::stdout(),
        "{verdict}: the settings are valid,{store} and {who} accepts the credentials at {url}"
    )?)
}

async fn check_store(redis: &Redis) -> Result<(), String> {
    if let Some(policy) = redis.evicting_policy().await {
        tracing::warn!(
            policy,
            "the store may evict an idempotency key, whose call could then run twice; set its maxmemory-policy to noeviction"
        );
    }
    redis.check().await.map_err(|error| match &error {
        store::Error::Down(cause) => format!("{error} ({})\n  {}", cause.text, cause.advice),
        _ => error.to_string(),
    })
}

fn mend(kind: Kind) -> &'static str {
    match kind {
        Kind::Unreachable | Kind::Deadline => {
            "Wrong host, or no route to it: check AUTHLETE_BASE_URL, the proxy variables and the firewall."
        }
        Kind::Tls => {
            "Check that the host speaks TLS and that its certificate names it. For a private CA, give --upstream-ca."
        }
        Kind::Unauthorized | Kind::AccessDenied => {
            "Wrong credentials: check AUTHLETE_SERVICE_APIKEY, and AUTHLETE_SERVICE_ACCESSTOKEN (v3) or \
             AUTHLETE_SERVICE_APISECRET (v2). They must belong to this host."
        }
        Kind::Misconfigured | Kind::BadResponse => {
            "Wrong host or path: check AUTHLETE_BASE_URL, AUTHLETE_API_VERSION and, for v3, the service id in \
             AUTHLETE_SERVICE_APIKEY."
        }
        Kind::BadRequest | Kind::Forbidden => {
            "The answer should have been NOT_FOUND; mend what Authlete's message names."
        }
        _ => "Nothing is proved. Try again later, and if it stays, check AUTHLETE_BASE_URL.",
    }
}
