//! Decodes a reply body that a gateway has compressed or converted to UTF-16.
//!
//! Requests ask for an unencoded reply, but an encoded one is still decoded, because it may hold
//! the only copy of a token. The format is detected from the first bytes where possible, since
//! `Content-Encoding` can be wrong or missing.

use std::{borrow::Cow, io::Read};

use flate2::read::{DeflateDecoder, MultiGzDecoder, ZlibDecoder};

use crate::text::utf16;

pub const MAX_REPLY_BYTES: usize = 4 * 1024 * 1024;

/// The most layers of encoding to remove. Each gateway in a chain may add one.
const MAX_LAYERS: usize = 3;

/// Removes every layer of encoding that can be recognised from `body`. `declared` is the reply's
/// `Content-Encoding`.
pub fn decode<'a>(body: &'a [u8], declared: &str) -> Cow<'a, [u8]> {
    let mut declared = declared.rsplit(',').map(str::trim);
    let mut body = Cow::from(body);
    for _ in 0..MAX_LAYERS {
        let Some(inner) = peel(&body, declared.next().unwrap_or_default()) else { break };
        body = inner.into();
    }
    body
}

fn peel(body: &[u8], declared: &str) -> Option<Vec<u8>> {
    let decoder: Box<dyn Read> = match body {
        [0xFF, 0xFE, ..] | [b'{', 0, ..] => return utf16(body, u16::from_le_bytes).map(Into::into),
        [0xFE, 0xFF, ..] | [0, b'{', ..] => return utf16(body, u16::from_be_bytes).map(Into::into),
        [] | [b'{', ..] => return None,
        [0x1F, 0x8B, ..] => Box::new(MultiGzDecoder::new(body)),
        [0x28, 0xB5, 0x2F, 0xFD, ..] => {
            Box::new(ruzstd::decoding::StreamingDecoder::new(body).ok()?)
        }
        [method, flags, ..]
            if method & 0x0F == 8 && u16::from_be_bytes([*method, *flags]) % 31 == 0 =>
        {
            Box::new(ZlibDecoder::new(body))
        }
        _ if declared.eq_ignore_ascii_case("deflate") => Box::new(DeflateDecoder::new(body)),
        _ if declared.eq_ignore_ascii_case("br") => {
            Box::new(brotli_decompressor::Decompressor::new(body, 4096))
        }
        _ => return None,
    };
    let mut inner = Vec::new();
    // A read error does not discard the output, because a stream that lacks only its trailer has
    // already yielded all of its content.
    let ended = decoder.take(MAX_REPLY_BYTES as u64 + 1).read_to_end(&mut inner).is_ok();
    ((ended || !inner.is_empty()) && inner.len() <= MAX_REPLY_BYTES).then_some(inner)
}

#[cfg(test)]
mod tests {
    use super::*;

    const JSON: &[u8] = br#"{"accessToken":"new"}"#;

    /// `JSON`, as Node.js's zlib and the zstd command compress it.
    const SAMPLES: [(&str, &str); 6] = [
        (
            "gzip",
            "1f8b0800000000000003ab564a4c4e4e2d2e0ec9cf4ecd53b252ca4b2d57aa0500d98d75f815000000",
        ),
        ("deflate", "789cab564a4c4e4e2d2e0ec9cf4ecd53b252ca4b2d57aa0500541a0778"),
        ("deflate", "ab564a4c4e4e2d2e0ec9cf4ecd53b252ca4b2d57aa0500"),
        ("br", "0b0a807b22616363657373546f6b656e223a226e6577227d03"),
        (
            "gzip, br",
            "0b14801f8b0800000000000003ab564a4c4e4e2d2e0ec9cf4ecd53b252ca4b2d57aa0500d98d75f81500000003",
        ),
        ("zstd", "28b52ffd0458a900007b22616363657373546f6b656e223a226e6577227df694107e"),
    ];

    #[test]
    fn every_usual_compression_is_undone() {
        for (declared, sample) in SAMPLES {
            assert_eq!(decode(&hex::decode(sample).unwrap(), declared), JSON, "{declared}");
        }
    }

    #[test]
    fn the_bytes_count_for_more_than_the_header() {
        let gzip = hex::decode(SAMPLES[0].1).unwrap();
        assert_eq!(decode(&gzip, ""), JSON);
        assert_eq!(decode(&gzip[..gzip.len() - 8], "gzip"), JSON);
        assert_eq!(decode(JSON, "br"), JSON);
        let wide: Vec<u8> = JSON.iter().flat_map(|byte| [*byte, 0]).collect();
        assert_eq!(decode(&wide, ""), JSON);
    }

    #[test]
    fn no_damage_panics() {
        let mut random = fastrand::Rng::with_seed(1);
        for (declared, sample) in SAMPLES.iter().cycle().take(3000) {
            let mut body = hex::decode(sample).unwrap();
            let at = random.usize(..body.len());
            body[at] = random.u8(..);
            assert!(decode(&body, declared).len() <= MAX_REPLY_BYTES);
        }
    }
}
