//! Signs proofs for a service access token that is bound with DPoP (RFC 9449). The private key does
//! not implement `Debug`, so it cannot be logged by accident.

use aws_lc_rs::{
    rand::SystemRandom,
    rsa::{KeyPairComponents, PublicKeyComponents},
    signature::{ECDSA_P256_SHA256_FIXED_SIGNING, EcdsaKeyPair, RSA_PKCS1_SHA256, RsaKeyPair},
};
use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD as BASE64};
use http::HeaderValue;
use serde_json::{Value, json};

use crate::{
    clock::now_millis,
    crypto::{random_secret, sha256},
};

pub struct DpopKey {
    pair: Pair,
    /// The encoded JWT header of every proof. It contains only the public part of the key pair.
    header: String,
}

enum Pair {
    Rsa(RsaKeyPair),
    Ecdsa(EcdsaKeyPair),
}

impl DpopKey {
    /// Parses a private key in JWK form. Error messages never quote the JWK.
    pub fn parse(text: &str) -> Result<Self, String> {
        let jwk = serde_json::from_str(text).ok().filter(Value::is_object);
        let jwk = jwk.ok_or("it is not a JWK; give the private key as one JSON object")?;
        let word = |name| jwk.get(name).and_then(Value::as_str);
        let number = |name| {
            let decoded =
                word(name).and_then(|text| BASE64.decode(text.trim_end_matches('=')).ok());
            decoded.ok_or_else(|| {
                format!("the JWK has no `{name}` in base64url; give the whole private key")
            })
        };
        let rejected = |cause| format!("the JWK is not a usable private key ({cause})");
        let (pair, algorithm, public) = match (word("kty"), word("alg"), word("crv")) {
            (Some("RSA"), Some("RS256") | None, _) => {
                // Some Java libraries prefix a number with a zero sign byte, so strip it.
                let unsigned = |bytes: Vec<u8>| bytes.into_iter().skip_while(|byte| *byte == 0);
                let number = |name| number(name).map(unsigned).map(Vec::from_iter);
                let n = number("n")?;
                let e = number("e")?;
                let public = json!({"kty": "RSA", "n": BASE64.encode(&n), "e": BASE64.encode(&e)});
                let components = KeyPairComponents {
                    public_key: PublicKeyComponents { n, e },
                    d: number("d")?,
                    p: number("p")?,
                    q: number("q")?,
                    dP: number("dp")?,
                    dQ: number("dq")?,
                    qInv: number("qi")?,
                };
                let pair = RsaKeyPair::from_components(&components).map_err(rejected)?;
                (Pair::Rsa(pair), "RS256", public)
            }
            (Some("EC"), Some("ES256") | None, Some("P-256")) => {
                let x = number("x")?;
                let y = number("y")?;
                let public = json!({"kty": "EC", "crv": "P-256", "x": BASE64.encode(&x), "y": BASE64.encode(&y)});
                let point = [vec![4], x, y].concat();
                let d = number("d")?;
                let curve = &ECDSA_P256_SHA256_FIXED_SIGNING;
                let pair = EcdsaKeyPair::from_private_key_and_public_key(curve, &d, &point);
                (Pair::Ecdsa(pair.map_err(rejected)?), "ES256", public)
            }
            _ => Err("the JWK must be one RSA key for RS256, or one P-256 key for ES256")?,
        };
        let header = json!({"typ": "dpop+jwt", "alg": algorithm, "jwk": public});
        Ok(Self { pair, header: BASE64.encode(header.to_string()) })
    }

    /// Signs a proof for one attempt of `request`, bound to `access_token`.
    pub(super) fn prove(
        &self,
        request: &reqwest::Request,
        access_token: &str,
    ) -> Option<HeaderValue> {
        let mut url = request.url().clone();
        url.set_query(None);
        let claims = json!({
            "jti": random_secret().ok()?,
            "htm": request.method().as_str(),
            "htu": url.as_str(),
            "iat": now_millis() / 1000,
            "ath": BASE64.encode(sha256(access_token)),
        });
        let signed = format!("{}.{}", self.header, BASE64.encode(claims.to_string()));
        let random = SystemRandom::new();
        let message = signed.as_bytes();
        let signature = match &self.pair {
            Pair::Rsa(pair) => {
                let mut signature = vec![0; pair.public_modulus_len()];
                pair.sign(&RSA_PKCS1_SHA256, &random, message, &mut signature).ok()?;
                BASE64.encode(signature)
            }
            Pair::Ecdsa(pair) => BASE64.encode(pair.sign(&random, message).ok()?),
        };
        let mut proof = HeaderValue::try_from(format!("{signed}.{signature}")).ok()?;
        proof.set_sensitive(true);
        Some(proof)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_key_that_cannot_sign_is_refused_with_its_fault() {
        let cases = [
            ("-----BEGIN PRIVATE KEY----- MARKER", "not a JWK"),
            (r#"{"keys":[{"d":"MARKER"}]}"#, "one RSA key"),
            (r#"{"kty":"RSA","alg":"PS256","d":"MARKER"}"#, "RS256"),
            (r#"{"kty":"EC","crv":"P-384","d":"MARKER"}"#, "P-256"),
            (r#"{"kty":"RSA","n":"AQAB","e":"AQAB"}"#, "no `d`"),
            (r#"{"kty":"EC","crv":"P-256","x":"AQAB","y":"AQAB","d":"MARKERxx"}"#, "not a usable"),
        ];
        for (jwk, fault) in cases {
            let refusal = DpopKey::parse(jwk).err().unwrap();
            assert!(refusal.contains(fault) && !refusal.contains("MARKER"), "{refusal}");
        }
    }
}
