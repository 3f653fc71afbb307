//! `Vary`: which request fields choose between a key's variants (RFC 9111 §4.1).

use std::sync::Arc;

use http::header::{CONTENT_ENCODING, VARY};
use http::{HeaderMap, HeaderName, HeaderValue};

use super::list::{members, split_once};
use crate::Reason;

const MAX_NAMES: usize = 32;
const ACCEPT_ENCODING: &str = "accept-encoding";

/// The sorted names that a response varies by, if any. An encoded body varies by the encodings
/// that the client accepts, whether it says so or not.
pub(crate) fn names(response: &HeaderMap) -> Result<Option<Arc<[String]>>, Reason> {
    let mut names = Vec::new();
    for member in members(response, VARY) {
        let name =
            HeaderName::from_bytes(member).ok().filter(|name| name != "*").ok_or(Reason::Vary)?;
        names.push(name.as_str().to_owned());
    }
    if response.contains_key(CONTENT_ENCODING) {
        names.push(ACCEPT_ENCODING.to_owned());
    }
    if response.contains_key("grpc-encoding") {
        names.push("grpc-accept-encoding".to_owned());
    }
    if names.is_empty() { Ok(None) } else { sorted(names).map(Some).ok_or(Reason::Vary) }
}

/// The names in either list, unless they are too many.
pub(crate) fn union(one: &[String], other: &[String]) -> Option<Arc<[String]>> {
    sorted([one, other].concat())
}

fn sorted(mut names: Vec<String>) -> Option<Arc<[String]>> {
    names.sort_unstable();
    names.dedup();
    (names.len() <= MAX_NAMES).then(|| names.into())
}

/// Makes a response's `Vary` name these fields as well, on one line.
pub(crate) fn add<'a>(response: &mut HeaderMap, names: impl IntoIterator<Item = &'a str>) {
    let mut listed: Vec<&[u8]> = members(response, VARY).collect();
    let own = listed.len();
    for name in names.into_iter().map(str::as_bytes) {
        if !listed.iter().any(|known| *known == b"*" || known.eq_ignore_ascii_case(name)) {
            listed.push(name);
        }
    }
    if listed.len() > own
        && let Ok(value) = HeaderValue::try_from(listed.join(&b", "[..]))
    {
        super::fields::set(response, VARY, value);
    }
}

/// A field's value in one spelling, or `None` if it is absent.
pub(crate) fn normalised(request: &HeaderMap, name: &str) -> Option<Vec<u8>> {
    request.get(name)?;
    let mut items: Vec<Vec<u8>> = match name {
        ACCEPT_ENCODING | "accept-language" => members(request, name).map(preference).collect(),
        "accept" | "accept-charset" | "prefer" => {
            members(request, name).map(<[u8]>::to_vec).collect()
        }
        // Of any other field it isn't known where a space may be dropped.
        _ => {
            request.get_all(name).iter().map(|line| line.as_bytes().trim_ascii().to_vec()).collect()
        }
    };
    // Languages keep their order: most handlers take the first of equal weight.
    if name == ACCEPT_ENCODING {
        // RFC 9110 §8.4.1.3 and §12.5.3
        for alias in items.iter_mut().filter(|item| split_once(item, b';').0 == b"x-gzip") {
            alias.drain(.."x-".len());
        }
        if items.is_empty() {
            items.push(b"identity".to_vec());
        }
        items.sort_by(|a, b| split_once(a, b';').0.cmp(split_once(b, b';').0));
        items.dedup();
    }
    Some(items.join(&b", "[..]))
}

/// `GZIP ; Q=0.50` as `gzip;q=0.5`, and without a weight of 1.
fn preference(member: &[u8]) -> Vec<u8> {
    let (choice, weight) = split_once(member, b';');
    let mut item = choice.trim_ascii().to_ascii_lowercase();
    let mut weight = weight.map_or(Vec::new(), |weight| weight.trim_ascii().to_ascii_lowercase());
    if weight.contains(&b'.') {
        while weight.pop_if(|digit| *digit == b'0').is_some() {}
        weight.pop_if(|point| *point == b'.');
    }
    if !weight.is_empty() && weight != b"q=1" {
        item.push(b';');
        item.append(&mut weight);
    }
    item
}
