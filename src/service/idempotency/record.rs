//! What the store keeps under an idempotency key.
//!
//! HKDF-SHA-256 makes the record's name and its AES-256-GCM key from the
//! idempotency key and the caller, so the store alone cannot decrypt it. Version 1:
//!
//! ```text
//! 0x01 | nonce (12 bytes) | sealed( state (1) | request's SHA-256 (32) | response ) | tag (16)
//! ```
//!
//! The state is 0 for a call with no response, and 1 for one with. A later
//! version must keep the name, so that this release finds the record and does not repeat the call.

use aws_lc_rs::{
    aead::{AES_256_GCM, Aad, NONCE_LEN, Nonce, RandomizedNonceKey},
    hkdf::{HKDF_SHA256, Salt},
};

use crate::store::Key;

const VERSION: u8 = 1;
const SALT: &[u8] = b"authlete-grpc idempotency key";

#[derive(Debug, PartialEq)]
pub struct Record {
    pub request: [u8; 32],
    /// As protobuf.
    pub response: Option<Vec<u8>>,
}

pub struct RecordCipher {
    pub name: Key,
    cipher: RandomizedNonceKey,
}

impl RecordCipher {
    pub fn new(idempotency_key: &str, caller: &str) -> Option<Self> {
        let secret = Salt::new(HKDF_SHA256, SALT).extract(idempotency_key.as_bytes());
        let derive = |purpose: &[u8]| {
            let info = [purpose, caller.as_bytes()];
            let mut bytes = [0; 32];
            secret.expand(&info, HKDF_SHA256).ok()?.fill(&mut bytes).ok()?;
            Some(bytes)
        };
        let cipher = RandomizedNonceKey::new(&AES_256_GCM, &derive(b"seal:")?).ok()?;
        Some(Self { name: derive(b"name:")?, cipher })
    }

    pub fn seal(&self, Record { request, response }: &Record) -> Option<Vec<u8>> {
        let state = [u8::from(response.is_some())];
        let mut sealed = [&state[..], request, response.as_deref().unwrap_or_default()].concat();
        let nonce = self.cipher.seal_in_place_append_tag(Aad::from([VERSION]), &mut sealed).ok()?;
        Some([&[VERSION][..], nonce.as_ref(), &sealed].concat())
    }

    /// `None` if the record is damaged, or of a version that this release does not know.
    pub fn open(&self, record: &mut [u8]) -> Option<Record> {
        let ([VERSION, nonce @ ..], sealed) =
            record.split_first_chunk_mut::<{ 1 + NONCE_LEN }>()?
        else {
            return None;
        };
        let plain =
            self.cipher.open_in_place(Nonce::from(&*nonce), Aad::from([VERSION]), sealed).ok()?;
        match plain.split_first_chunk::<33>()? {
            ([0, request @ ..], []) => Some(Record { request: *request, response: None }),
            ([1, request @ ..], response) => {
                Some(Record { request: *request, response: Some(response.into()) })
            }
            _ => None,
        }
    }
}

#[cfg(test)]
mod tests {
    use authlete_grpc::v1::{TokenUpdateRequest, TokenUpdateResponse};
    use prost::Message;

    use super::*;
    use crate::service::idempotency::fingerprint;

    /// Records as they are stored. Never change this file: add one for a new version.
    const VERSION_1: &str = include_str!("../../../tests/fixtures/record-v1.json");

    fn fixture(name: &str) -> String {
        serde_json::from_str::<serde_json::Value>(VERSION_1).unwrap()[name].as_str().unwrap().into()
    }

    fn cipher() -> RecordCipher {
        RecordCipher::new(&fixture("idempotency_key"), &fixture("caller")).unwrap()
    }

    #[test]
    fn records_of_version_1_are_found_and_opened() {
        let request = fingerprint(&TokenUpdateRequest {
            access_token: Some("the-token".into()),
            access_token_value_updated: Some(true),
            idempotency_key: fixture("idempotency_key"),
            ..Default::default()
        });
        let response = TokenUpdateResponse { access_token: "rotated".into(), ..Default::default() };
        assert_eq!(hex::encode(cipher().name), fixture("name"));
        for (name, response) in [("claimed", None), ("answered", Some(response.encode_to_vec()))] {
            let record = cipher().open(&mut hex::decode(fixture(name)).unwrap());
            assert_eq!(record, Some(Record { request, response }));
        }
    }

    #[test]
    fn a_record_opens_only_whole_and_for_its_own_key_and_caller() {
        let record = Record { request: [7; 32], response: Some(b"secret".into()) };
        let sealed = cipher().seal(&record).unwrap();
        assert_eq!(cipher().open(&mut sealed.clone()), Some(record));
        for at in 0..sealed.len() {
            let mut damaged = sealed.clone();
            assert_eq!(cipher().open(&mut damaged.clone()[..at]), None);
            damaged[at] ^= 2;
            assert_eq!(cipher().open(&mut damaged), None);
        }
        for (key, caller) in
            [("another".into(), fixture("caller")), (fixture("idempotency_key"), "another".into())]
        {
            let other = RecordCipher::new(&key, &caller).unwrap();
            assert!(other.name != cipher().name && other.open(&mut sealed.clone()).is_none());
        }
    }
}
