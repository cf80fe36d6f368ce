//! Probes each method that is on, with a request that can change nothing.

use std::time::Duration;

use crate::{
    authlete::{AuthleteError, Client, Kind},
    method::Method,
};

/// Returns a message for each failure.
pub async fn probe(client: &Client, methods: &[Method], timeout: Duration) -> Vec<String> {
    let probe = async |method| match client.probe(method, timeout).await {
        // Create's probe names no client, so a working Authlete refuses it.
        Err(error) if method == Method::Create && error.kind == Kind::BadRequest => Ok(()),
        result => result,
    };
    let describe = |method, error: &AuthleteError, advice: &str| {
        format!("{method}: {error}\n  at {}\n  {advice}", client.endpoint(method))
    };

    let methods = Method::endpoints_of(methods);
    // Only Update's answer proves the host and the credentials, so it goes first even if it is off.
    let reference = probe(Method::Update).await;
    if let Err(error) = &reference
        && methods.contains(&Method::Update)
    {
        return vec![describe(Method::Update, error, advice_on_settings(error))];
    }
    let mut failures = Vec::new();
    for &method in methods.iter().filter(|method| **method != Method::Update) {
        if let Err(error) = probe(method).await {
            let advice = match reference {
                Ok(()) => advice_on_method(method, error.kind),
                Err(_) => advice_on_settings(&error).into(),
            };
            failures.push(describe(method, &error, &advice));
        }
    }
    failures
}

/// The advice when Update works, and so the host and the credentials are right.
fn advice_on_method(method: Method, kind: Kind) -> String {
    let cause = match (method, kind) {
        (_, Kind::RateLimited | Kind::ServerOrNetwork | Kind::Deadline | Kind::Unreachable) => {
            "Try again later"
        }
        (Method::List, _) => {
            "Authlete's free plan does not offer List; check the plan, and the credential's rights"
        }
        _ => "Check that the credential has the right to it, and that no gateway blocks its path",
    };
    format!("Update works, but {method} does not. {cause}, or leave {method} out of --methods.")
}

fn advice_on_settings(error: &AuthleteError) -> &'static str {
    match error.kind {
        Kind::Unauthorized | Kind::AccessDenied | Kind::BadRequest if error.suspect.is_some() => {
            "Set this machine's clock, and then check again."
        }
        Kind::Unreachable | Kind::Deadline => {
            "Wrong host, or no route to it: check AUTHLETE_BASE_URL, the proxy variables and the firewall."
        }
        Kind::Tls => {
            "Check that the host speaks TLS and that its certificate names it. For a private CA, give --upstream-ca."
        }
        Kind::Unauthorized | Kind::AccessDenied if error.is_foreign_reply => {
            "Check AUTHLETE_BASE_URL, and that each firewall and proxy on the way lets this machine \
             through. If they do, check the credentials."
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
            "The answer should have been NOT_FOUND; fix what Authlete's message names."
        }
        _ => "Nothing is proved. Try again later, and if it stays, check AUTHLETE_BASE_URL.",
    }
}
