//! What browsers and CDNs are told about a response. None of it is stored.

use http::header::COOKIE;
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode};

use super::credentials::Credentials;
use super::rules::Rules;
use crate::Reason;
use crate::http::directives::CDN_CACHE_CONTROL;
use crate::http::fragments::Fragment;
use crate::http::{fields, vary};
use crate::telemetry::Outcome;

static COOKIE_NAME: HeaderName = COOKIE;

pub(crate) fn add_headers(
    rules: &Rules,
    credentials: Option<&Credentials>,
    fragment: Fragment,
    (status, outcome): (StatusCode, Outcome),
    headers: &mut HeaderMap,
) {
    if outcome.is_overtaken() {
        // A CDN may have had the purge already, and would keep the old response for good.
        forbid_storing(rules, status, headers);
    } else if outcome.may_be_offered_downstream()
        && (outcome.has_judged_body() || !rules.has_body_veto())
    {
        offer(rules, status, headers);
    }
    if outcome != Outcome::Bypass(Reason::Method) {
        let cookie = (!rules.key_cookies.is_empty()).then_some(&COOKIE_NAME);
        let credentials = credentials.filter(|_| rules.is_per_user() || rules.share_anonymous);
        let credentials = credentials.map_or(&[][..], Credentials::headers);
        let mut keyed = rules.key_headers.iter().chain(cookie).chain(credentials).peekable();
        if keyed.peek().is_some() {
            vary::add(headers, keyed.map(HeaderName::as_str));
        }
        // A page says so before any fragment is asked for, or a CDN would answer those requests with it.
        let varied = rules.learned.note_fragment(fragment);
        if let Some(fragment) = varied.or(fields::is_html(headers).then_some(fragment)) {
            fragment.add_vary(headers);
        }
    }
    // A CDN must not keep a response that a purge of one of its tags would miss.
    let mut is_private = rules.is_per_user();
    for header in rules.cdn_headers() {
        if !header.reaches_a_cdn_whole(headers) {
            headers.remove(header.name());
            is_private = true;
        }
    }
    if is_private {
        fields::mark_private(headers);
    }
}

/// Keeps every cache downstream from storing the response.
pub(crate) fn forbid_storing(rules: &Rules, status: StatusCode, headers: &mut HeaderMap) {
    // A CDN that gets a 304 keeps the fields that it has, unless the 304 replaces them.
    let has_to_replace = |name: &HeaderName| {
        let is_offered = rules.downstream_fields.iter().any(|(offered, _)| offered == name);
        status == StatusCode::NOT_MODIFIED && (is_offered || headers.contains_key(name))
    };
    let for_cdns = [CDN_CACHE_CONTROL, fields::SURROGATE_CONTROL]
        .map(|name| has_to_replace(&name).then_some(name));
    fields::forbid_storing(headers);
    for name in for_cdns.into_iter().flatten() {
        fields::set(headers, name, HeaderValue::from_static("no-store"));
    }
}

/// Adds the policy's `cache_control` and its kin, which are meant for the page and not for an error in its place.
pub(crate) fn offer(rules: &Rules, status: StatusCode, headers: &mut HeaderMap) {
    if status.is_success() || status.is_redirection() {
        for (name, value) in &rules.downstream_fields {
            fields::set(headers, name.clone(), value);
        }
    }
}

/// Whether a cache downstream may be told to keep a response with these fields.
pub(crate) fn may_be_kept(rules: &Rules, headers: &HeaderMap) -> bool {
    !rules.downstream_fields.is_empty() || fields::states_lifetime(headers)
}
