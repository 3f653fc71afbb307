//! Validators and conditional requests (RFC 9110 §8.8 and §13, RFC 9111 §4.3).

use std::time::{Duration, SystemTime};

use http::header::{
    self, DATE, ETAG, IF_MODIFIED_SINCE, IF_NONE_MATCH, IF_RANGE, LAST_MODIFIED, RANGE,
};
use http::{HeaderMap, HeaderName, HeaderValue};

use super::date;

/// The fields by which a client asks for less than the whole response.
pub(crate) const CLIENT_CONDITIONS: [HeaderName; 4] =
    [IF_NONE_MATCH, IF_MODIFIED_SINCE, RANGE, IF_RANGE];

pub(crate) fn ask_for_whole(request: &mut HeaderMap) {
    for name in CLIENT_CONDITIONS {
        request.remove(name);
    }
}

pub(crate) fn is_conditional(request: &HeaderMap) -> bool {
    request.contains_key(IF_NONE_MATCH) || request.contains_key(IF_MODIFIED_SINCE)
}

/// Whether the client already has this response. `If-None-Match` alone decides where it is sent.
/// A response with no dates counts as modified when it was stored (RFC 9111 §4.3.2).
pub(crate) fn is_not_modified(
    request: &HeaderMap,
    response: &HeaderMap,
    stored_for: Option<Duration>,
) -> bool {
    if request.contains_key(IF_NONE_MATCH) {
        let current = response.get(ETAG).map(|etag| opaque(etag.as_bytes()));
        let mut known = request
            .get_all(IF_NONE_MATCH)
            .into_iter()
            .flat_map(|line| entity_tags(line.as_bytes()));
        return known.any(|tag| tag == b"*" || Some(opaque(tag)) == current);
    }
    date::of(request, IF_MODIFIED_SINCE).is_some_and(|since| {
        let modified =
            match [LAST_MODIFIED, DATE].into_iter().find(|name| response.contains_key(name)) {
                Some(field) => date::of(response, field),
                None => stored_for.and_then(|elapsed| SystemTime::now().checked_sub(elapsed)),
            };
        modified.is_some_and(|modified| modified <= since)
    })
}

/// Whether a range applies: there is no `If-Range`, or it matches exactly (§13.1.5).
pub(crate) fn range_applies(request: &HeaderMap, response: &HeaderMap) -> bool {
    let Some(condition) = request.get(IF_RANGE) else { return true };
    let condition = condition.as_bytes().trim_ascii();
    if condition.starts_with(b"\"") {
        return response.get(ETAG).is_some_and(|etag| etag.as_bytes().trim_ascii() == condition);
    }
    date::parse(condition).is_some_and(|date| date::of(response, LAST_MODIFIED) == Some(date))
}

/// Drops the fields that describe a body, which a 304 doesn't have (§15.4.5).
pub(crate) fn strip_representation(response: &mut HeaderMap) {
    use header::{
        CONTENT_ENCODING, CONTENT_LANGUAGE, CONTENT_LENGTH, CONTENT_RANGE, CONTENT_TYPE,
        TRANSFER_ENCODING,
    };
    for name in [
        CONTENT_ENCODING,
        CONTENT_LANGUAGE,
        CONTENT_LENGTH,
        CONTENT_RANGE,
        CONTENT_TYPE,
        TRANSFER_ENCODING,
    ] {
        response.remove(name);
    }
}

/// The request fields that ask a handler whether a stored response is still good (RFC 9111
/// §4.3.1). An `ETag` that the cache made is left out, since the handler wouldn't know it.
pub(crate) fn validators(
    stored: &HeaderMap,
    made_etag: bool,
) -> impl Iterator<Item = (HeaderName, &HeaderValue)> {
    let etag = stored.get(ETAG).filter(|_| !made_etag);
    [(IF_NONE_MATCH, etag), (IF_MODIFIED_SINCE, stored.get(LAST_MODIFIED))]
        .into_iter()
        .filter_map(|(name, value)| Some((name, value?)))
}

/// Whether a 304 is about the stored response, and not one with another tag (RFC 9111 §4.3.4).
pub(crate) fn confirms(not_modified: &HeaderMap, stored: &HeaderMap) -> bool {
    let [named, own] =
        [not_modified, stored].map(|fields| fields.get(ETAG).map(|etag| opaque(etag.as_bytes())));
    named.is_none() || named == own
}

/// A tag may hold commas, and a backslash in it escapes nothing.
pub(crate) fn entity_tags(line: &[u8]) -> impl Iterator<Item = &[u8]> {
    let mut quoted = false;
    let separates = move |&byte: &u8| {
        quoted ^= byte == b'"';
        byte == b',' && !quoted
    };
    line.split(separates).map(<[u8]>::trim_ascii).filter(|tag| !tag.is_empty())
}

/// A tag without its weakness mark, for the weak comparison (§8.8.3.2).
pub(crate) fn opaque(tag: &[u8]) -> &[u8] {
    match tag.trim_ascii() {
        [b'W' | b'w', b'/', rest @ ..] => rest,
        tag => tag,
    }
}
