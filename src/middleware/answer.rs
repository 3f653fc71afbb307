//! Making the response that a request asks for out of a whole one: 200, 206, 304 or 416.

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
    fields::set(
        &mut head.headers,
        AGE,
        (entry.lifetime.initial_age + entry.elapsed(now)).as_secs(),
    );
    from_whole(head, entry.content.body.clone(), method, request)
}

pub(super) fn from_whole<R>(
    mut head: Parts,
    mut body: Bytes,
    method: &Method,
    request: &HeaderMap,
) -> Response<CacheBody<R>> {
    if make_not_modified(&mut head, method, request) || method == Method::HEAD {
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
    let (mut head, body) = response.into_parts();
    let body = if make_not_modified(&mut head, method, request) {
        CacheBody::whole(Bytes::new())
    } else {
        body
    };
    Response::from_parts(head, body)
}

pub(super) fn empty<R>(status: StatusCode) -> Response<CacheBody<R>> {
    let mut response = Response::new(CacheBody::whole(Bytes::new()));
    *response.status_mut() = status;
    response
}

fn make_not_modified(head: &mut Parts, method: &Method, request: &HeaderMap) -> bool {
    let not_modified = method != Method::POST
        && head.status.is_success()
        && conditional::is_not_modified(request, &head.headers);
    if not_modified {
        head.status = StatusCode::NOT_MODIFIED;
        conditional::strip_representation(&mut head.headers);
    }
    not_modified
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
