//! The paths that a write makes outdated (RFC 9111 §4.4).

use http::header::{CONTENT_LOCATION, HOST, LOCATION};
use http::{HeaderMap, Uri};

/// The host that a request names.
pub(crate) fn host<'a>(uri: &'a Uri, request: &'a HeaderMap) -> &'a str {
    let header = || request.get(HOST)?.to_str().ok();
    uri.authority().map(|authority| authority.as_str()).or_else(header).unwrap_or("")
}

/// The paths on `host` that a response to a request for `base` points to.
pub(crate) fn locations(response: &HeaderMap, host: &str, base: &str) -> Vec<String> {
    let references = [LOCATION, CONTENT_LOCATION]
        .into_iter()
        .filter_map(|name| response.get(name)?.to_str().ok());
    references.filter_map(|reference| resolve(reference.trim(), host, base)).collect()
}

/// The path of a reference (RFC 3986 §5.2), unless it leads to another host.
fn resolve(reference: &str, host: &str, base: &str) -> Option<String> {
    let reference = without_query(reference);
    let path = match split_authority(reference) {
        Some((authority, path)) => same_host(authority, host).then(|| path.to_owned())?,
        None if reference.is_empty() => base.to_owned(),
        None if reference.starts_with('/') => reference.to_owned(),
        None => format!("{}/{reference}", base.rsplit_once('/')?.0),
    };
    let mut segments = Vec::new();
    for segment in path.split('/').skip(1) {
        match segment {
            "." => {}
            ".." => _ = segments.pop(),
            segment => segments.push(segment),
        }
    }
    if path.ends_with("/.") || path.ends_with("/..") {
        segments.push("");
    }
    Some(format!("/{}", segments.join("/")))
}

/// The path of a URL, or a path itself, without the query. `None` if it is neither.
pub(crate) fn path_of(target: &str) -> Option<&str> {
    let target = without_query(target);
    if target.starts_with('/') {
        Some(target)
    } else {
        split_authority(target).map(|(_, path)| path)
    }
}

/// The request's scheme isn't known here, so either default port is as good as none.
fn same_host(one: &str, other: &str) -> bool {
    let [one, other] = [one, other]
        .map(|host| host.strip_suffix(":80").or(host.strip_suffix(":443")).unwrap_or(host));
    one.eq_ignore_ascii_case(other)
}

fn without_query(reference: &str) -> &str {
    reference.split(['?', '#']).next().unwrap_or("")
}

fn split_authority(reference: &str) -> Option<(&str, &str)> {
    let (scheme, rest) = reference.split_once("//")?;
    let absolute = scheme.is_empty() || (scheme.ends_with(':') && !scheme.contains('/'));
    absolute.then(|| rest.find('/').map_or((rest, "/"), |at| rest.split_at(at)))
}
