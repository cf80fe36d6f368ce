//! Renders the metrics for each scrape, after updating those that depend on files or on the time.

use std::{fmt, sync::Arc};

use crate::{
    access::Access,
    authlete::{Client, Upstream},
    call,
    reload::Watched,
    server::Tls,
    store::RedisSettings,
    telemetry::{Metrics, MetricsFormat},
};

pub fn renderer(
    metrics: Arc<Metrics>,
    access: Arc<Access>,
    authlete: Arc<Client>,
    tls: Option<Arc<Watched<Tls>>>,
    store: Option<RedisSettings>,
) -> impl Fn(MetricsFormat) -> Result<String, fmt::Error> + use<> {
    for method in &access.methods {
        call::failures().for_each(|(code, reason)| metrics.expect_failure(*method, code, reason));
        call::warnings().for_each(|reason| drop(metrics.warnings(*method, reason)));
    }
    let sentinel_password = store.as_ref().and_then(|store| store.sentinel_password.clone());
    move |format| {
        for method in &access.methods {
            metrics.set_upstream_rate_limit(*method, authlete.pacer.rate(*method));
        }
        metrics.calls_queued.set(authlete.pacer.calls_queued().try_into().unwrap_or(i64::MAX));
        let Upstream { credential, dpop_key, .. } = &authlete.upstream;
        let files = [
            ("credential", credential.has_failed()),
            ("dpop_key", dpop_key.as_deref().and_then(Watched::has_failed)),
            ("policy", access.policy.as_deref().and_then(Watched::has_failed)),
            ("tls", tls.as_deref().and_then(Watched::has_failed)),
            ("store_url", store.as_ref().and_then(|store| store.address.has_failed())),
            ("sentinel_password", sentinel_password.as_deref().and_then(Watched::has_failed)),
        ];
        for (file, failed) in files {
            let Some(failed) = failed else { continue };
            metrics.reload_failed.get_or_create(&[("file", file)]).set(failed.into());
        }
        if let Some(tls) = &tls {
            metrics.certificate_expiry.get_or_create(&[("file", "tls")]).set(tls.get().expires_at);
        }
        if let Some(policy) = access.policy.as_deref().map(Watched::get) {
            metrics.set_policy(&policy.file_hash);
            for caller in policy.names() {
                for code in ["OK", "PERMISSION_DENIED", "RESOURCE_EXHAUSTED"] {
                    metrics.calls_of(caller, code);
                }
            }
        }
        metrics.render(format)
    }
}
