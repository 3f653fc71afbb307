//! Making the response that a request asks for out of a whole one: 200, 206, 304 or 416.

use std::time::Duration;

use bytes::Bytes;
use http::header::{AGE, CONTENT_LENGTH, CONTENT_RANGE, TRANSFER_ENCODING};
use http::response::Parts;
use http::{HeaderMap, HeaderValue, Method, Response, StatusCode};
use tokio::time::Instant;

use super::CacheBody;
use crate::http::range::{self, Wanted};
use crate::http::{conditional, fields};
use crate::store::entry::Entry;

pub(super) fn from_entry<R>(
    entry: &Entry,
    method: &Method,
    request: &HeaderMap,
    now: Instant,
) -> Response<CacheBody<R>> {
    let (mut head, ()) = Response::new(()).into_parts();
    (head.status, head.headers) = (entry.content.status, entry.content.headers.clone());
    let elapsed = entry.elapsed(now);
    fields::set(&mut head.headers, AGE, (entry.lifetime.initial_age + elapsed).as_secs());
    from_whole(head, entry.content.body.clone(), method, request, Some(elapsed))
}

/// `stored_for` is the time since it was stored, if it comes from an entry.
pub(super) fn from_whole<R>(
    mut head: Parts,
    mut body: Bytes,
    method: &Method,
    request: &HeaderMap,
    stored_for: Option<Duration>,
) -> Response<CacheBody<R>> {
    if is_known(&head, method, request, stored_for) {
        return not_modified(head);
    }
    if method == Method::HEAD {
        body.clear();
    } else if method == Method::GET && head.status == StatusCode::OK {
        cut_range(&mut head, &mut body, request);
    }
    Response::from_parts(head, CacheBody::whole(body))
}

/// A response that is still streaming, or a 304 in its place.
pub(super) fn unless_not_modified<R>(
    response: Response<CacheBody<R>>,
    method: &Method,
    request: &HeaderMap,
) -> Response<CacheBody<R>> {
    let (head, body) = response.into_parts();
    if is_known(&head, method, request, None) {
        not_modified(head)
    } else {
        Response::from_parts(head, body)
    }
}

pub(super) fn empty<R>(status: StatusCode) -> Response<CacheBody<R>> {
    let mut response = Response::new(CacheBody::whole(Bytes::new()));
    *response.status_mut() = status;
    response
}

/// Whether the client has this response already.
pub(super) fn is_known(
    head: &Parts,
    method: &Method,
    request: &HeaderMap,
    stored_for: Option<Duration>,
) -> bool {
    method != Method::POST
        && head.status.is_success()
        && conditional::is_not_modified(request, &head.headers, stored_for)
}

fn not_modified<R>(mut head: Parts) -> Response<CacheBody<R>> {
    head.status = StatusCode::NOT_MODIFIED;
    conditional::strip_representation(&mut head.headers);
    Response::from_parts(head, CacheBody::default())
}

fn cut_range(head: &mut Parts, body: &mut Bytes, request: &HeaderMap) {
    let length = body.len();
    let wanted = range::wanted(request, length);
    if wanted == Wanted::Whole || !conditional::range_applies(request, &head.headers) {
        return;
    }
    let content_range = if let Wanted::Part(part) = wanted {
        head.status = StatusCode::PARTIAL_CONTENT;
        *body = body.slice(part.clone());
        format!("bytes {}-{}/{length}", part.start, part.end - 1)
    } else {
        head.status = StatusCode::RANGE_NOT_SATISFIABLE;
        body.clear();
        conditional::strip_representation(&mut head.headers);
        format!("bytes */{length}")
    };
    head.headers.remove(TRANSFER_ENCODING);
    fields::set(&mut head.headers, CONTENT_LENGTH, body.len());
    if let Ok(content_range) = HeaderValue::try_from(content_range) {
        fields::set(&mut head.headers, CONTENT_RANGE, content_range);
    }
}
