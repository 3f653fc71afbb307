//! The fields that tell browsers and CDNs how long they may keep a response.

use http::header::{self, CACHE_CONTROL};
use http::{HeaderMap, HeaderName, HeaderValue};

use super::fields::set;
use super::list::{members, number, split, split_once};

pub(crate) const SURROGATE_CONTROL: HeaderName = HeaderName::from_static("surrogate-control");
/// Akamai and nginx read these in place of `Cache-Control`.
const EDGE_CONTROL: &str = "edge-control";
const ACCEL_EXPIRES: &str = "x-accel-expires";

/// Keeps shared caches downstream from storing the response.
pub(crate) fn mark_private(headers: &mut HeaderMap) {
    let mut value = b"private".to_vec();
    for directive in members(headers, CACHE_CONTROL) {
        let name = split_once(directive, b'=').0.trim_ascii();
        if !["private", "public", "s-maxage"]
            .iter()
            .any(|shared| name.eq_ignore_ascii_case(shared.as_bytes()))
        {
            value.extend_from_slice(b", ");
            value.extend_from_slice(directive);
        }
    }
    let value = HeaderValue::try_from(value).unwrap_or(HeaderValue::from_static("private"));
    set(headers, CACHE_CONTROL, value);
    remove_cdn_lifetimes(headers);
}

/// Whether some CDN obeys this field in place of `Cache-Control`: `CDN-Cache-Control`, or one for a
/// single CDN such as `Cloudflare-CDN-Cache-Control` (RFC 9213), or an older kind.
pub(crate) fn is_cdn_lifetime(name: &HeaderName) -> bool {
    name.as_str().ends_with("-cache-control")
        || name == SURROGATE_CONTROL
        || matches!(name.as_str(), EDGE_CONTROL | ACCEL_EXPIRES)
}

/// The value with which such a field says not to store the response.
pub(crate) fn no_store(name: &HeaderName) -> HeaderValue {
    HeaderValue::from_static(if name == ACCEL_EXPIRES { "0" } else { "no-store" })
}

fn remove_cdn_lifetimes(headers: &mut HeaderMap) {
    while let Some(name) = headers.keys().find(|name| is_cdn_lifetime(name)).cloned() {
        headers.remove(name);
    }
}

/// Keeps every cache downstream from storing the response, a browser's too.
pub(crate) fn forbid_storing(headers: &mut HeaderMap) {
    remove_cdn_lifetimes(headers);
    headers.remove(header::EXPIRES);
    set(headers, CACHE_CONTROL, HeaderValue::from_static("no-store"));
}

/// Whether the response tells caches downstream anything about keeping it.
pub(crate) fn states_lifetime(headers: &HeaderMap) -> bool {
    headers
        .keys()
        .any(|name| name == CACHE_CONTROL || name == header::EXPIRES || is_cdn_lifetime(name))
}

/// Whether it lets a CDN keep the response for some time.
pub(crate) fn gives_cdn_lifetime(headers: &HeaderMap) -> bool {
    let gives = |name: &HeaderName| {
        let directives = || members(headers, name).map(|member| split_once(member, b'='));
        let is_any = |found: &[u8], names: [&str; 2]| {
            names.iter().any(|it| found.eq_ignore_ascii_case(it.as_bytes()))
        };
        directives().any(|(it, seconds)| {
            is_any(it, ["max-age", "s-maxage"]) && seconds.and_then(number) > Some(0)
        }) && !directives().any(|(it, _)| is_any(it, ["private", "no-store"]))
    };
    let mut for_cdns = headers.keys().filter(|name| is_cdn_lifetime(name)).peekable();
    if for_cdns.peek().is_some() { for_cdns.any(gives) } else { gives(&CACHE_CONTROL) }
}

/// A CDN takes a response's `Age` off its lifetime (RFC 9111 §4.2.3). This adds `age` to the lifetimes
/// in one field that only CDNs obey, so that they count from now. `None` if it has no such lifetime.
pub(crate) fn counted_from_now(
    name: &HeaderName,
    value: &HeaderValue,
    age: u64,
) -> Option<HeaderValue> {
    let extended = |member: &[u8]| {
        let (directive, seconds) = split_once(member, b'=');
        let is_for_cdns = directive.eq_ignore_ascii_case(b"s-maxage")
            || (directive.eq_ignore_ascii_case(b"max-age") && name != CACHE_CONTROL);
        // `Surrogate-Control` may go on with a stale window or a target, as in `max-age=60+30;cdn`.
        let seconds = seconds.filter(|_| is_for_cdns)?;
        let (digits, rest) =
            seconds.split_at(seconds.iter().take_while(|it| it.is_ascii_digit()).count());
        let seconds = number(digits).filter(|seconds| *seconds > 0)?.saturating_add(age);
        Some([directive, b"=", seconds.to_string().as_bytes(), rest].concat())
    };
    split(value.as_bytes()).find_map(extended)?;
    let members =
        split(value.as_bytes()).map(|member| extended(member).unwrap_or_else(|| member.to_vec()));
    HeaderValue::try_from(members.collect::<Vec<_>>().join(&b", "[..])).ok()
}
