//! Cookies in a request (RFC 6265 §4.2).

use http::header::COOKIE;
use http::{HeaderMap, HeaderValue};
use percent_encoding::percent_decode;

use super::list::split_once;

/// Every `name=value`, however they are spread over lines: HTTP/2 may send each on its own.
pub(crate) fn all(request: &HeaderMap) -> impl Iterator<Item = &[u8]> {
    let lines = request.get_all(COOKIE).into_iter();
    lines.flat_map(|line| line.as_bytes().split(|&byte| byte == b';')).map(<[u8]>::trim_ascii)
}

/// Every `name=value` that a handler could take for the cookie `name`.
pub(crate) fn named<'a>(request: &'a HeaderMap, name: &'a str) -> impl Iterator<Item = &'a [u8]> {
    all(request).filter(move |cookie| has_name(cookie, name))
}

/// Whether a handler could take `cookie` for one that `pattern` names. A pattern is a name, or the
/// start of one followed by `*`.
pub(crate) fn matches(cookie: &[u8], pattern: &str) -> bool {
    let Some(start) = pattern.strip_suffix('*') else { return has_name(cookie, pattern) };
    let sent = name_of(cookie);
    sent.starts_with(start.as_bytes()) || percent_decode(sent).take(start.len()).eq(start.bytes())
}

pub(crate) fn has_name(cookie: &[u8], name: &str) -> bool {
    let sent = name_of(cookie);
    sent == name.as_bytes() || percent_decode(sent).eq(name.bytes())
}

/// Takes the cookies that `stays` doesn't want off a request, and returns them as a `Cookie` line.
pub(crate) fn retain(
    request: &mut HeaderMap,
    stays: impl Fn(&[u8]) -> bool,
) -> Option<HeaderValue> {
    let sent = all(request).filter(|cookie| !cookie.is_empty());
    let (kept, taken): (Vec<&[u8]>, Vec<&[u8]>) = sent.partition(|cookie| stays(cookie));
    let (kept, taken) = (line(&kept), line(&taken)?);
    request.remove(COOKIE);
    if let Some(kept) = kept {
        super::fields::set(request, COOKIE, kept);
    }
    Some(taken)
}

/// Puts back what [`retain`] took. Many parsers read only one `Cookie` line, so it makes one.
pub(crate) fn restore(request: &mut HeaderMap, taken: &HeaderValue) {
    let cookies: Vec<&[u8]> = all(request).chain([taken.as_bytes()]).collect();
    if let Some(line) = line(&cookies) {
        super::fields::set(request, COOKIE, line);
    }
}

fn line(cookies: &[&[u8]]) -> Option<HeaderValue> {
    let mut line = HeaderValue::try_from(cookies.join(&b"; "[..])).ok()?;
    line.set_sensitive(true);
    (!cookies.is_empty()).then_some(line)
}

fn name_of(cookie: &[u8]) -> &[u8] {
    split_once(cookie, b'=').0.trim_ascii()
}
