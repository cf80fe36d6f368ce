//! Decompresses a reply's body.
//!
//! Requests ask for no compression, but a gateway may compress all the same, and the reply may hold the
//! only copy of a token.

use std::{borrow::Cow, io::Read};

use flate2::read::{MultiGzDecoder, ZlibDecoder};
use ruzstd::decoding::StreamingDecoder;

pub const MAX_REPLY_BYTES: usize = 4 * 1024 * 1024;

/// Undoes the `Content-Encoding` of `body`, which is given in lower case. What cannot be decompressed
/// within the limit counts as the body that it was, which is no JSON.
pub fn decompress<'a>(body: &'a [u8], encoding: &str) -> Cow<'a, [u8]> {
    let decoder: Option<Box<dyn Read>> = match encoding {
        "gzip" | "x-gzip" => Some(Box::new(MultiGzDecoder::new(body))),
        "deflate" => Some(Box::new(ZlibDecoder::new(body))),
        "br" => Some(Box::new(brotli_decompressor::Decompressor::new(body, 4096))),
        "zstd" => StreamingDecoder::new(body).ok().map(|decoder| Box::new(decoder) as _),
        _ => None,
    };
    let Some(decoder) = decoder else { return body.into() };
    let mut content = Vec::new();
    // An error keeps the output, because a stream that lacks only its trailer has yielded all of it.
    let result = decoder.take(MAX_REPLY_BYTES as u64 + 1).read_to_end(&mut content);
    let has_failed = result.is_err() && content.is_empty();
    if has_failed || content.len() > MAX_REPLY_BYTES { body.into() } else { content.into() }
}

#[cfg(test)]
mod tests {
    use super::*;

    const JSON: &[u8] = br#"{"accessToken":"new"}"#;

    /// `JSON`, as Node.js's zlib and the zstd command compress it.
    const SAMPLES: [(&str, &str); 4] = [
        (
            "gzip",
            "1f8b0800000000000003ab564a4c4e4e2d2e0ec9cf4ecd53b252ca4b2d57aa0500d98d75f815000000",
        ),
        ("deflate", "789cab564a4c4e4e2d2e0ec9cf4ecd53b252ca4b2d57aa0500541a0778"),
        ("br", "0b0a807b22616363657373546f6b656e223a226e6577227d03"),
        ("zstd", "28b52ffd0458a900007b22616363657373546f6b656e223a226e6577227df694107e"),
    ];

    #[test]
    fn every_usual_compression_is_undone() {
        for (declared, sample) in SAMPLES {
            assert_eq!(decompress(&hex::decode(sample).unwrap(), declared), JSON, "{declared}");
        }
    }

    #[test]
    fn only_the_header_says_what_to_undo_and_the_trailer_may_be_missing() {
        let gzip = hex::decode(SAMPLES[0].1).unwrap();
        assert_eq!(decompress(&gzip, ""), gzip);
        assert_eq!(decompress(&gzip[..gzip.len() - 8], "gzip"), JSON);
        let nothing = hex::decode("1f8b080000000000000303000000000000000000").unwrap();
        assert!(decompress(&nothing, "gzip").is_empty());
    }

    #[test]
    fn no_damage_panics() {
        let mut random = fastrand::Rng::with_seed(1);
        for (declared, sample) in SAMPLES.iter().cycle().take(3000) {
            let mut body = hex::decode(sample).unwrap();
            let at = random.usize(..body.len());
            body[at] = random.u8(..);
            assert!(decompress(&body, declared).len() <= MAX_REPLY_BYTES);
        }
    }
}
