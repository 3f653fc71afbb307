//! Cookies in a request (RFC 6265 §4.2).

use http::HeaderMap;
use http::header::COOKIE;
use percent_encoding::percent_decode;

use super::list::split_once;

/// Every `name=value`, however they are spread over lines: HTTP/2 may send each on its own.
pub(crate) fn all(request: &HeaderMap) -> impl Iterator<Item = &[u8]> {
    let lines = request.get_all(COOKIE).into_iter();
    lines.flat_map(|line| line.as_bytes().split(|&byte| byte == b';')).map(<[u8]>::trim_ascii)
}

/// Every `name=value` that a handler could take for the cookie `name`.
pub(crate) fn named<'a>(request: &'a HeaderMap, name: &'a str) -> impl Iterator<Item = &'a [u8]> {
    all(request).filter(move |cookie| {
        let sent = split_once(cookie, b'=').0.trim_ascii();
        sent == name.as_bytes() || percent_decode(sent).eq(name.bytes())
    })
}
