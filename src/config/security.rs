//! The settings that guard the gRPC port: TLS, the policy and the methods.

use std::{net::SocketAddr, sync::Arc};

use strum::VariantArray;

use super::{flags, source::Source};
use crate::{
    access::{Access, Policy},
    crypto::sha256,
    method::Method,
    reload::Watched,
    server::Tls,
};

pub fn load(
    source: &mut Source,
    listen: Option<SocketAddr>,
) -> (Access, Option<Arc<Watched<Tls>>>) {
    let [certificate, key, client_ca, policy] =
        [flags::TLS_CERT, flags::TLS_KEY, flags::TLS_CLIENT_CA, flags::POLICY]
            .map(|flag| source.file(&flag));
    let has_tls = certificate.is_some();
    let verifies_certificates = client_ca.is_some();

    let waived = source.switch(&flags::ALLOW_UNAUTHENTICATED);
    if let Some(address) = listen.filter(|address| !address.ip().to_canonical().is_loopback())
        && policy.is_none()
        && !verifies_certificates
        && !waived
    {
        source.mistake(format!(
            "anyone who reaches {address} could change any token; give --policy or --tls-client-ca, or pass \
             --allow-unauthenticated if a mesh guards the port"
        ));
    }

    let tls = match (certificate, key) {
        (Some(certificate), Some(key)) => {
            let files = [certificate, key].into_iter().chain(client_ca).collect();
            let effect_of_failure = match verifies_certificates {
                true => "the old certificate stays in use, and removed CAs are still trusted",
                false => "the old certificate stays in use",
            };
            source.check(Watched::open(files, effect_of_failure, |texts| {
                let text = |index: usize| texts.get(index).map(|file| file.text.as_str());
                Tls::from_pem(text(0).unwrap_or_default(), text(1).unwrap_or_default(), text(2))
            }))
        }
        (None, None) if !verifies_certificates => None,
        (None, None) => {
            source.check(Err("--tls-client-ca needs TLS; give --tls-cert and --tls-key too"))
        }
        _ => source.check(Err("--tls-cert and --tls-key go together; give both")),
    };

    let methods = methods(source);
    let enabled = methods.clone();
    let policy = policy.and_then(|file| {
        source.check(Watched::open(
            vec![file],
            "removed keys and rights still work",
            move |texts| {
                let mut policy = Policy::parse(&texts.concat())?;
                policy.file_hash = texts
                    .iter()
                    .map(|file| format!("{:.12}", hex::encode(sha256(&file.bytes))))
                    .collect();
                tracing::info!(sha256 = policy.file_hash, "loaded the policy");
                policy.review(&enabled, has_tls, verifies_certificates);
                Ok(policy)
            },
        ))
    });
    (Access { methods, policy, verifies_certificates, limiter: Default::default() }, tls)
}

fn methods(source: &mut Source) -> Vec<Method> {
    let fix = "list some of Update, Get, List, Revoke, Delete and Create, with commas between them";
    let listed = source.parse(&flags::METHODS, fix, |text| {
        text.split(',').map(|name| name.trim().parse().ok()).collect()
    });
    listed.unwrap_or_else(|| match source.wants_sandbox() {
        true => Method::VARIANTS.into(),
        false => vec![Method::Update, Method::Get],
    })
}
