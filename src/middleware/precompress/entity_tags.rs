//! Each encoding has an entity tag of its own (RFC 9110 §8.8.3.3): that of the plain body, with
//! `~gzip` or the like at its end. Policies and handlers know only the plain body's, so requests get
//! that one back.

use bytes::Bytes;
use http::header::{ETAG, IF_MATCH, IF_NONE_MATCH};
use http::{HeaderMap, HeaderName, HeaderValue};

use super::encoding::Encoding;
use crate::http::conditional::{entity_tags, opaque};
use crate::http::fields;

/// Gives a response the tag of its encoded body.
pub(super) fn mark(response: &mut HeaderMap, encoding: Encoding) {
    let Some(tag) = response.get_mut(ETAG) else { return };
    let plain = tag.as_bytes().trim_ascii();
    // Some handlers leave out the quotes.
    let (text, quote) = plain.split_at(plain.len() - usize::from(plain.ends_with(b"\"")));
    let marked = [text, b"~", encoding.name().as_bytes(), quote].concat();
    if let Ok(marked) = HeaderValue::from_maybe_shared(Bytes::from(marked)) {
        *tag = marked;
    }
}

/// Takes the marks off a request's conditions, and returns the tags of `If-None-Match` that had one.
///
/// That field keeps the marks of other encodings than the `wanted` one. A CDN lists all its copies
/// there, and must not be told to use one that its client can't read.
pub(super) fn restore_in_conditions(
    request: &mut HeaderMap,
    wanted: Option<Encoding>,
) -> Vec<Vec<u8>> {
    restore(request, IF_MATCH, &Encoding::ALL);
    restore(request, IF_NONE_MATCH, wanted.as_slice())
}

pub(super) fn is_among(response: &HeaderMap, tags: &[Vec<u8>]) -> bool {
    response
        .get(ETAG)
        .is_some_and(|own| tags.iter().any(|tag| opaque(tag) == opaque(own.as_bytes())))
}

/// Returns the tags that it has restored.
fn restore(request: &mut HeaderMap, field: HeaderName, encodings: &[Encoding]) -> Vec<Vec<u8>> {
    let (mut all, mut restored) = (Vec::new(), Vec::new());
    for tag in request.get_all(&field).iter().flat_map(|line| entity_tags(line.as_bytes())) {
        let plain = encodings.iter().find_map(|encoding| without_mark(tag, *encoding));
        restored.extend(plain.clone());
        all.push(plain.unwrap_or_else(|| tag.to_vec()));
    }
    if !restored.is_empty()
        && let Ok(line) = HeaderValue::try_from(all.join(&b", "[..]))
    {
        fields::set(request, field, line);
    }
    restored
}

fn without_mark(tag: &[u8], encoding: Encoding) -> Option<Vec<u8>> {
    let (text, quote) = tag.split_at(tag.len() - usize::from(tag.ends_with(b"\"")));
    Some([text.strip_suffix(encoding.name().as_bytes())?.strip_suffix(b"~")?, quote].concat())
}
