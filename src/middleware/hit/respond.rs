//! Making the response that a request asks for out of a whole one: 200, 206, 304 or 416.

use std::sync::{Arc, LazyLock};
use std::time::Duration;

use bytes::Bytes;
use http::header::{AGE, CONTENT_LENGTH, CONTENT_RANGE, TRANSFER_ENCODING};
use http::response::Parts;
use http::{HeaderMap, HeaderValue, Method, Response, StatusCode};
use tokio::time::Instant;

use crate::http::fragments::Fragment;
use crate::http::range::{self, Wanted};
use crate::http::{conditional, fields, lifetimes};
use crate::middleware::CacheBody;
use crate::policy::request;
use crate::store::entry::Entry;

pub(in crate::middleware) fn from_entry<R>(
    mut entry: Arc<Entry>,
    method: &Method,
    request: &HeaderMap,
    now: Instant,
) -> Response<CacheBody<R>> {
    // One that was read for this request alone needs no copy.
    let mut headers = match Arc::get_mut(&mut entry) {
        Some(entry) => std::mem::take(&mut entry.content.headers),
        None => entry.content.headers.clone(),
    };
    set_age(&mut headers, entry.age(now));
    let request = request::special_fields(request, &[]);
    let whole = (entry.content.status, headers, entry.content.body.clone());
    from_parts(whole, method, request, || entry.elapsed(now))
        .map(|body| CacheBody::with_trailers(body, entry.content.extra.trailers()))
}

/// [`from_entry`] with an entry's parts, whose headers include `Age`.
/// `request` is `None` if it has no condition and no range.
#[inline]
pub(in crate::middleware) fn from_parts(
    (status, headers, body): (StatusCode, HeaderMap, Bytes),
    method: &Method,
    request: Option<&HeaderMap>,
    stored_for: impl FnOnce() -> Duration,
) -> Response<Bytes> {
    let mut response = Response::new(body);
    (*response.status_mut(), *response.headers_mut()) = (status, headers);
    if request.is_none() && method == Method::GET {
        return response;
    }
    let (head, body) = response.into_parts();
    from_whole(head, body, method, request.unwrap_or(&HeaderMap::new()), Some(stored_for()))
}

#[inline]
pub(in crate::middleware) fn set_age(headers: &mut HeaderMap, age: Duration) {
    fields::set(headers, AGE, age_value(age));
}

/// `stored_for` is the time since it was stored, if it comes from an entry.
pub(in crate::middleware) fn from_whole(
    mut head: Parts,
    mut body: Bytes,
    method: &Method,
    request: &HeaderMap,
    stored_for: Option<Duration>,
) -> Response<Bytes> {
    if client_has_it(&head, method, request, stored_for) {
        return not_modified(head);
    }
    if method == Method::HEAD {
        body.clear();
    } else if method == Method::GET && head.status == StatusCode::OK {
        cut_range(&mut head, &mut body, request);
    }
    Response::from_parts(head, body)
}

/// A response that is still streaming, or a 304 in its place.
pub(in crate::middleware) fn unless_not_modified<R>(
    response: Response<CacheBody<R>>,
    method: &Method,
    request: &HeaderMap,
) -> Response<CacheBody<R>> {
    let (head, body) = response.into_parts();
    if client_has_it(&head, method, request, None) {
        not_modified(head)
    } else {
        Response::from_parts(head, body)
    }
}

pub(in crate::middleware) fn empty<R>(status: StatusCode) -> Response<CacheBody<R>> {
    let mut response = Response::new(CacheBody::whole(Bytes::new()));
    *response.status_mut() = status;
    response
}

/// Whether the client has this response already.
pub(in crate::middleware) fn client_has_it(
    head: &Parts,
    method: &Method,
    request: &HeaderMap,
    stored_for: Option<Duration>,
) -> bool {
    method != Method::POST
        && head.status.is_success()
        && conditional::is_not_modified(request, &head.headers, stored_for)
}

fn not_modified<B: Default>(mut head: Parts) -> Response<B> {
    head.status = StatusCode::NOT_MODIFIED;
    // Its `Vary` replaces that of the client's copy, and the type that calls for this is about to go.
    if fields::is_html(&head.headers) {
        Fragment::default().add_vary(&mut head.headers);
    }
    conditional::strip_representation(&mut head.headers);
    Response::from_parts(head, B::default())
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
        // It is one client's mistake, which a cache downstream must not keep as the URL's answer.
        if lifetimes::states_lifetime(&head.headers) {
            lifetimes::forbid_storing(&mut head.headers);
        }
        format!("bytes */{length}")
    };
    head.headers.remove(TRANSFER_ENCODING);
    fields::set(&mut head.headers, CONTENT_LENGTH, body.len());
    if let Ok(content_range) = HeaderValue::try_from(content_range) {
        fields::set(&mut head.headers, CONTENT_RANGE, content_range);
    }
}

/// An age in seconds. Up to a few hours it is a slice of one table, which allocates nothing.
fn age_value(age: Duration) -> HeaderValue {
    static TABLE: LazyLock<String> =
        LazyLock::new(|| (0..10_000).map(|seconds| format!("{seconds:4}")).collect());
    match age.as_secs() {
        seconds @ ..10_000 => {
            HeaderValue::from_static(TABLE[4 * seconds as usize..][..4].trim_ascii_start())
        }
        seconds => seconds.into(),
    }
}
