//! Comma-separated field values (RFC 9110 §5.6.1).

use http::HeaderMap;
use http::header::AsHeaderName;

/// The non-empty members of a list field, over all its lines. A comma in quotes separates nothing.
pub(crate) fn members(headers: &HeaderMap, name: impl AsHeaderName) -> impl Iterator<Item = &[u8]> {
    headers.get_all(name).into_iter().flat_map(|line| split(line.as_bytes()))
}

pub(crate) fn split(mut rest: &[u8]) -> impl Iterator<Item = &[u8]> {
    // A quote that is never closed is an ordinary byte, so it can't hide a `no-store`.
    let mut quotes_close = true;
    let members = std::iter::from_fn(move || {
        if rest.is_empty() {
            return None;
        }
        let mut end = 0;
        while rest.get(end).is_some_and(|&byte| byte != b',') {
            if rest[end] == b'"' && quotes_close {
                match quoted_length(&rest[end..]) {
                    Some(length) => end += length - 1,
                    None => quotes_close = false,
                }
            }
            end += 1;
        }
        let member = &rest[..end];
        rest = rest.get(end + 1..).unwrap_or_default();
        Some(member.trim_ascii())
    });
    members.filter(|member| !member.is_empty())
}

/// The length of the quoted string that `text` starts with, both quotes included.
pub(crate) fn quoted_length(text: &[u8]) -> Option<usize> {
    let mut at = 1;
    loop {
        match text.get(at)? {
            b'"' => return Some(at + 1),
            b'\\' => at += 2,
            _ => at += 1,
        }
    }
}

/// The text before and after the first `separator`.
pub(crate) fn split_once(text: &[u8], separator: u8) -> (&[u8], Option<&[u8]>) {
    match text.iter().position(|&byte| byte == separator) {
        Some(at) => (&text[..at], Some(&text[at + 1..])),
        None => (text, None),
    }
}

/// One or more digits. A number too large to hold is the largest there is.
pub(crate) fn number(digits: &[u8]) -> Option<u64> {
    let add = |sum: u64, digit: &u8| sum.saturating_mul(10).saturating_add(u64::from(digit - b'0'));
    (!digits.is_empty() && digits.iter().all(u8::is_ascii_digit))
        .then(|| digits.iter().fold(0, add))
}
