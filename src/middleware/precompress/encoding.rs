//! The encodings: which one a request gets, what is worth encoding, and the encoders.

use std::io::{self, Write};

use http::HeaderMap;

use crate::http::{coding, fields};

/// A shorter body saves less than the fields that announce its encoding take.
const SHORTEST_BODY: usize = 256;

/// The start of each media type that is compressed already, or has an encoding of its own.
const COMPRESSED_TYPES: [&str; 19] = [
    "image/",
    "audio/",
    "video/",
    "font/woff",
    "application/font-woff",
    "application/grpc",
    "application/gzip",
    "application/java-archive",
    "application/pdf",
    "application/vnd.openxmlformats",
    "application/vnd.rar",
    "application/x-7z",
    "application/x-brotli",
    "application/x-bzip",
    "application/x-gzip",
    "application/x-xz",
    "application/x-zip",
    "application/zip",
    "application/zstd",
];
const PLAIN_IMAGES: [&str; 4] =
    ["image/svg", "image/bmp", "image/x-icon", "image/vnd.microsoft.icon"];

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Encoding {
    Brotli,
    Zstd,
    Gzip,
}

impl Encoding {
    /// Among equal weights the first wins, since it makes the smallest bodies.
    pub(super) const ALL: [Self; 3] = [Self::Brotli, Self::Zstd, Self::Gzip];

    /// `None` if the request would rather have the plain body.
    pub(super) fn preferred(request: &HeaderMap) -> Option<Self> {
        let [br, zstd, gzip] = Self::ALL.map(Self::name);
        let [weights @ .., plain] = coding::weights(request, [br, zstd, gzip, "identity"]);
        let best = weights.into_iter().max().filter(|best| *best > 0 && *best >= plain)?;
        Some(Self::ALL[weights.iter().position(|weight| *weight == best)?])
    }

    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Brotli => "br",
            Self::Zstd => "zstd",
            Self::Gzip => "gzip",
        }
    }

    /// The request that misses waits for this, so the levels stop where more time saves little.
    pub(super) fn encode(self, body: &[u8]) -> io::Result<Vec<u8>> {
        match self {
            Self::Brotli => {
                let settings = brotli::enc::BrotliEncoderParams {
                    quality: 6,
                    size_hint: body.len(),
                    ..Default::default()
                };
                let mut encoded = Vec::new();
                brotli::BrotliCompress(&mut &*body, &mut encoded, &settings).map(|_| encoded)
            }
            Self::Zstd => zstd::bulk::compress(body, 9),
            Self::Gzip => {
                let mut encoder =
                    flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::new(6));
                encoder.write_all(body)?;
                encoder.finish()
            }
        }
    }
}

/// Whether an entry should be sent encoded.
pub(super) fn is_worthwhile(fields: &HeaderMap, body: &[u8]) -> bool {
    let media_type = fields::media_type(fields);
    let is = |start: &&str| {
        media_type.get(..start.len()).is_some_and(|it| it.eq_ignore_ascii_case(start.as_bytes()))
    };
    let is_compressed = !is(&"text/")
        && (media_type.ends_with(b"+zip")
            || (COMPRESSED_TYPES.iter().any(is) && !PLAIN_IMAGES.iter().any(is)));
    // Each of these would be wrong for other bytes.
    let describes_bytes = |name: &http::HeaderName| {
        let name = name.as_str();
        matches!(name, "content-encoding" | "content-range" | "content-md5")
            || name.ends_with("digest")
    };
    body.len() >= SHORTEST_BODY && !is_compressed && !fields.keys().any(describes_bytes)
}
