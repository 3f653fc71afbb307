//! Which header fields are stored, updated and rewritten.

use http::header::{self, CONNECTION, CONTENT_LENGTH, CONTENT_TYPE};
use http::{HeaderMap, HeaderName, HeaderValue};

use super::list::{members, number, split_once};

/// Fields of one connection (RFC 9111 §3.1) or of one request.
const NOT_REPLAYED: &[&str] = &[
    "age",
    "apim-request-id",
    "authentication-info",
    "b3",
    "baggage",
    "cf-ray",
    "connection",
    "correlation-id",
    "keep-alive",
    "proxy-authenticate",
    "proxy-authentication-info",
    "proxy-authorization",
    "proxy-connection",
    "request-id",
    "sentry-trace",
    "retry-after-ms",
    "server-timing",
    "te",
    "trace-id",
    "traceparent",
    "traceresponse",
    "tracestate",
    "trailer",
    "transfer-encoding",
    "uber-trace-id",
    "upgrade",
    "x-amz-request-id",
    "x-amzn-requestid",
    "x-amzn-trace-id",
    "x-cloud-trace-context",
    "x-correlation-id",
    "x-ms-request-id",
    "x-request-id",
    "x-response-time",
    "x-span-id",
    "x-trace-id",
];
const NOT_REPLAYED_PREFIXES: &[&str] =
    &["anthropic-fast-", "anthropic-priority-", "x-b3-", "x-datadog-"];
/// Each vendor puts its own name before these.
const NOT_REPLAYED_WORDS: &[&str] = &["rate-limit", "ratelimit"];

/// Whether a field is about one connection or one request, as an id or a trace's context is.
pub(crate) fn is_of_one_exchange(name: &HeaderName) -> bool {
    let name = name.as_str();
    NOT_REPLAYED.contains(&name)
        || NOT_REPLAYED_PREFIXES.iter().any(|prefix| name.starts_with(prefix))
        || NOT_REPLAYED_WORDS.iter().any(|word| name.contains(word))
}

/// The fields of a response that may be sent again to someone else.
pub(crate) fn replayable(headers: &HeaderMap, omitted: &[HeaderName]) -> HeaderMap {
    let mut kept = headers.clone();
    for name in headers.keys() {
        if is_of_one_exchange(name) || omitted.contains(name) {
            kept.remove(name);
        }
    }
    for name in members(headers, CONNECTION).filter_map(|name| HeaderName::from_bytes(name).ok()) {
        kept.remove(name);
    }
    kept
}

/// Stored fields, updated by those of a 304 (RFC 9111 §3.2). Those that describe the stored
/// bytes stay as they are.
pub(crate) fn updated(stored: &HeaderMap, not_modified: &HeaderMap) -> HeaderMap {
    let mut merged = not_modified.clone();
    for name in [CONTENT_LENGTH, header::CONTENT_ENCODING, header::CONTENT_RANGE, header::ETAG] {
        merged.remove(name);
    }
    for name in stored.keys().filter(|&name| name != header::DATE) {
        if !merged.contains_key(name) {
            stored
                .get_all(name)
                .iter()
                .for_each(|value| _ = merged.try_append(name, value.clone()));
        }
    }
    merged
}

/// Sets a field, unless the map is full, in which case `insert` would panic.
pub(crate) fn set(headers: &mut HeaderMap, name: HeaderName, value: impl Into<HeaderValue>) {
    let _ = headers.try_insert(name, value.into());
}

pub(crate) fn content_length(headers: &HeaderMap) -> Option<u64> {
    members(headers, CONTENT_LENGTH).next().and_then(number)
}

pub(crate) fn announces_body(request: &HeaderMap) -> bool {
    request.contains_key(header::TRANSFER_ENCODING)
        || content_length(request).is_some_and(|length| length > 0)
}

/// The content type without its parameters, in whatever case it was sent.
pub(crate) fn media_type(headers: &HeaderMap) -> &[u8] {
    headers.get(CONTENT_TYPE).map_or(&[], |value| split_once(value.as_bytes(), b';').0.trim_ascii())
}

#[inline]
pub(crate) fn is_html(response: &HeaderMap) -> bool {
    media_type(response).eq_ignore_ascii_case(b"text/html")
}
