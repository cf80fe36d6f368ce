//! Settings, parsed once into types. All mistakes are reported together.

pub mod flags;
mod log;
mod proxy;
mod security;
mod source;
#[cfg(test)]
mod tests;
mod traces;
mod unknown_variables;
mod upstream;

use std::{error::Error, net::Ipv4Addr, time::Duration};

pub use self::{
    log::logging,
    source::{ADDRESS_FIX, Mistakes, Source, parse_address},
};
use crate::{
    access::{Access, parse_rate},
    authlete::Upstream,
    sandbox,
    server::ServerOptions,
    store::{self, RedisSettings},
    telemetry::Exporter,
};

pub struct Settings {
    pub target: Target,
    pub access: Access,
    pub server: ServerOptions,
    /// How to reach Redis, or `None` to keep the store in this process's memory.
    pub store: Option<RedisSettings>,
    pub exporter: Option<Exporter>,
    pub timeout: Duration,
    pub shutdown_timeout: Duration,
    pub idempotency_window: Duration,
    pub max_attempts: u32,
    /// The most requests to send Authlete in a second.
    pub upstream_rate: Option<f64>,
    pub max_in_flight: u32,
    pub warm_up: bool,
}

pub enum Target {
    Authlete(Box<Upstream>),
    Sandbox(Box<sandbox::Data>),
}

impl Target {
    /// Returns the upstream to call. If the target is a sandbox, this starts it first.
    pub async fn open(self) -> Result<Upstream, Box<dyn Error>> {
        match self {
            Self::Authlete(upstream) => Ok(*upstream),
            Self::Sandbox(data) => {
                upstream::of_sandbox(sandbox::start((Ipv4Addr::LOCALHOST, 0).into(), *data).await?)
            }
        }
    }
}

pub fn sandbox_data(source: &mut Source) -> Option<sandbox::Data> {
    let data = match source.file(&flags::SANDBOX_DATA) {
        Some(file) => file.parse(sandbox::Data::parse),
        None => sandbox::Data::builtin(),
    };
    source.check(data)
}

/// Returns `None` if the variable is unset or wrong. tokio would read it too, but panics if it is wrong.
pub fn worker_threads(source: &mut Source) -> Option<usize> {
    const NAME: &str = "TOKIO_WORKER_THREADS";
    const MAX_THREADS: usize = 4096;
    let text = source.variable(NAME)?;
    let count = text.parse().ok().filter(|count| (1..=MAX_THREADS).contains(count));
    source.check(
        count.ok_or_else(|| {
            format!("{NAME} is not valid; use a whole number from 1 to {MAX_THREADS}")
        }),
    )
}

fn upstream_rate(source: &mut Source) -> Option<f64> {
    let fix = "use 1 to 1000000 requests a second or a minute, such as 50/s or 600/m";
    let quota = source.parse(&flags::UPSTREAM_RATE, fix, parse_rate)?;
    Some(1.0 / quota.replenish_interval().as_secs_f64())
}

fn store_settings(source: &mut Source) -> Option<RedisSettings> {
    const STORE_URL: &str = "AUTHLETE_GRPC_STORE_URL";
    const SENTINEL_PASSWORD: &str = "AUTHLETE_GRPC_SENTINEL_PASSWORD";
    let roots = source.extra_roots(&flags::STORE_CA, "store CA file").unwrap_or_default();
    if !roots.is_empty() && !source.has_secret(STORE_URL) {
        source.warn(format!("--store-ca is not used, because {STORE_URL} is not set"));
    }
    let address = source.secret(STORE_URL, move |url| store::Address::parse(url, &roots));
    let sentinel_password = source.secret(SENTINEL_PASSWORD, |password| match password {
        "" => Err("it is empty; put the password in it".into()),
        password => Ok(password.to_owned()),
    });
    if sentinel_password.is_some() && !address.as_ref().is_some_and(|url| url.get().has_sentinels())
    {
        source.warn(format!(
            "{SENTINEL_PASSWORD} is not used, because {STORE_URL} names no sentinels"
        ));
    }
    Some(RedisSettings { address: address?, sentinel_password })
}

impl Settings {
    pub fn load(mut source: Source) -> Result<Self, Mistakes> {
        let settings = Self::read(&mut source);
        worker_threads(&mut source);
        unknown_variables::warn(&mut source);
        for warning in source.take_warnings() {
            tracing::warn!("{warning}");
        }
        source.finish(settings)
    }

    /// Each `?` comes after the last read, so that all mistakes are reported together.
    fn read(source: &mut Source) -> Option<Self> {
        let target = if source.wants_sandbox() {
            if source.variable(upstream::BASE_URL).is_some() {
                source.warn(
                    "--sandbox is given, so AUTHLETE_BASE_URL and the credentials are not used",
                );
            }
            // If one of these is set by its variable instead, `unknown_variables` warns of it.
            for flag in
                [flags::UPSTREAM_CA, flags::UPSTREAM_PROTOCOL, flags::ALLOW_INSECURE_UPSTREAM]
            {
                if source.is_on_command_line(&flag) {
                    source.warn(format!("--sandbox is given, so --{} is not used", flag.name));
                }
            }
            sandbox_data(source).map(|data| Target::Sandbox(data.into()))
        } else {
            if source.file(&flags::SANDBOX_DATA).is_some() {
                source.mistake(
                    "--sandbox-data is for the sandbox alone; pass --sandbox too, or leave it out",
                );
            }
            upstream::load(source).map(|upstream| Target::Authlete(upstream.into()))
        };
        let listen = source.address(&flags::LISTEN);
        let (access, tls) = security::load(source, listen);
        Some(Self {
            access,
            max_attempts: source.count(&flags::MAX_ATTEMPTS),
            upstream_rate: upstream_rate(source),
            max_in_flight: source.count(&flags::MAX_IN_FLIGHT),
            timeout: source.duration(&flags::TIMEOUT),
            shutdown_timeout: source.duration(&flags::SHUTDOWN_TIMEOUT),
            idempotency_window: source.duration(&flags::IDEMPOTENCY_WINDOW),
            store: store_settings(source),
            warm_up: !source.switch(&flags::NO_WARM_UP),
            exporter: traces::exporter(source),
            server: ServerOptions {
                tls,
                health_listen: source.address(&flags::HEALTH_LISTEN),
                metrics_listen: source.address(&flags::METRICS_LISTEN),
                max_connections: source.count(&flags::MAX_CONNECTIONS) as usize,
                handshake_timeout: source.duration(&flags::HANDSHAKE_TIMEOUT),
                idle_timeout: source.duration(&flags::IDLE_TIMEOUT),
                max_connection_age: source.duration(&flags::MAX_CONNECTION_AGE),
                listen: listen?,
            },
            target: target?,
        })
    }
}
