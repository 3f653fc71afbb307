//! Compression of entries in a shared store. Without the feature nothing is compressed, and a
//! compressed entry is a miss, which the fill then replaces with one that every build reads.

use http::header::{CONTENT_ENCODING, CONTENT_TYPE};

use super::entry::Content;

/// The largest entry that is compressed, and so the most that one may decompress to.
pub(super) const MAX_LENGTH: usize = 16 << 20;

/// Content types that are compressed already, by how they start.
const COMPRESSED_TYPES: &[&str] = &[
    "application/gzip",
    "application/zip",
    "application/zstd",
    "audio/",
    "font/woff",
    "image/avif",
    "image/gif",
    "image/jpeg",
    "image/png",
    "image/webp",
    "video/",
];

pub(crate) fn is_worthwhile(content: &Content, threshold: usize) -> bool {
    let content_type = content.headers.get(CONTENT_TYPE).map_or(&[][..], |value| value.as_bytes());
    let is_type = |start: &&str| {
        content_type
            .get(..start.len())
            .is_some_and(|own| own.eq_ignore_ascii_case(start.as_bytes()))
    };
    content.body.len() > threshold
        && !content.headers.contains_key(CONTENT_ENCODING)
        && !COMPRESSED_TYPES.iter().any(is_type)
}

#[cfg(feature = "compression")]
mod codec {
    use std::cell::RefCell;

    use zstd::bulk::Decompressor;

    const LEVEL: i32 = 1;

    thread_local! {
        /// Making one costs more than decompressing a small entry.
        static DECOMPRESSOR: RefCell<Decompressor<'static>> = RefCell::default();
    }

    /// `None` unless it saves an eighth.
    pub(in crate::store) fn compress(bytes: &[u8]) -> Option<Vec<u8>> {
        let compressed =
            (bytes.len() <= super::MAX_LENGTH).then(|| zstd::bulk::compress(bytes, LEVEL))?.ok()?;
        (compressed.len() <= bytes.len() - bytes.len() / 8).then_some(compressed)
    }

    /// `None` unless it gives exactly `length` bytes. No more than that is ever allocated.
    pub(in crate::store) fn decompress(compressed: &[u8], length: usize) -> Option<Vec<u8>> {
        let mut bytes = Vec::with_capacity(length);
        let written = DECOMPRESSOR.with_borrow_mut(|decompressor| {
            decompressor.decompress_to_buffer(compressed, &mut bytes)
        });
        (written.ok()? == length).then_some(bytes)
    }
}

#[cfg(not(feature = "compression"))]
mod codec {
    pub(in crate::store) fn compress(_: &[u8]) -> Option<Vec<u8>> {
        None
    }

    pub(in crate::store) fn decompress(_: &[u8], _: usize) -> Option<Vec<u8>> {
        None
    }
}

pub(super) use self::codec::{compress, decompress};
