//! What browsers and CDNs are told about a response. None of it is stored.

use http::header::{ACCEPT_ENCODING, AGE, COOKIE};
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode};

use super::credentials::Credentials;
use super::rules::Rules;
use crate::Reason;
use crate::http::fragments::Fragment;
use crate::http::{events, fields, lifetimes, list, vary};
use crate::telemetry::Outcome;

static COOKIE_NAME: HeaderName = COOKIE;

const VARY_IGNORED: &str = "a policy keys on a header or a cookie, and lets CDNs keep its responses. \
    Cloudflare ignores `Vary` by default, and would give one client's response to the others. Add that \
    header or cookie to the CDN's cache key, or send `cdn_cache_control(\"no-store\")`";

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
        && (outcome.has_judged_body() || !may_refuse_body(rules, headers))
    {
        offer(rules, status, headers);
        if let Outcome::Hit(..) = outcome {
            count_from_now(rules, status, headers);
        }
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
        if !header.reaches_a_cdn_whole(headers, rules.max_tag_header_size) {
            headers.remove(header.name());
            is_private = true;
        }
    }
    if is_private {
        lifetimes::mark_private(headers);
    } else if let Outcome::Miss(_) = outcome {
        warn_of_ignored_vary(rules, headers);
    }
}

/// Whether a response whose head has passed may still be refused for its body.
pub(crate) fn may_refuse_body(rules: &Rules, headers: &HeaderMap) -> bool {
    rules.has_body_veto() || (rules.event_streams && events::is_event_stream(headers))
}

/// Gives a CDN the policy's whole lifetime for a fresh entry, however old that is.
fn count_from_now(rules: &Rules, status: StatusCode, headers: &mut HeaderMap) {
    for (name, value) in offered(rules, status) {
        let age = headers.get(AGE).and_then(|age| list::number(age.as_bytes()));
        let age = age.filter(|age| *age > 0);
        if let Some(value) = age.and_then(|age| lifetimes::counted_from_now(name, value, age)) {
            fields::set(headers, name.clone(), value);
        }
    }
}

fn warn_of_ignored_vary(rules: &Rules, headers: &HeaderMap) {
    let is_keyed = rules.keys_cookies() || rules.key_headers.iter().any(|it| it != ACCEPT_ENCODING);
    if is_keyed
        && lifetimes::gives_cdn_lifetime(headers)
        && rules.learned.complaints.is_news(VARY_IGNORED)
    {
        tracing::warn!("{VARY_IGNORED}");
    }
}

/// Keeps every cache downstream from storing the response.
pub(crate) fn forbid_storing(rules: &Rules, status: StatusCode, headers: &mut HeaderMap) {
    // A CDN that gets a 304 keeps the fields that it has, unless the 304 replaces them.
    let names = rules.downstream_fields.iter().map(|(name, _)| name).chain(headers.keys());
    let names =
        names.filter(|name| status == StatusCode::NOT_MODIFIED && lifetimes::is_cdn_lifetime(name));
    let to_replace: Vec<HeaderName> = names.cloned().collect();
    lifetimes::forbid_storing(headers);
    for name in to_replace {
        let value = lifetimes::no_store(&name);
        fields::set(headers, name, value);
    }
}

/// Adds the policy's `cache_control` and its kin, which are meant for the page and not for an error in its place.
pub(crate) fn offer(rules: &Rules, status: StatusCode, headers: &mut HeaderMap) {
    for (name, value) in offered(rules, status) {
        fields::set(headers, name.clone(), value);
    }
}

fn offered(rules: &Rules, status: StatusCode) -> &[(HeaderName, HeaderValue)] {
    if status.is_success() || status.is_redirection() { &rules.downstream_fields } else { &[] }
}

/// Whether a cache downstream may be told to keep a response with these fields.
pub(crate) fn may_be_kept(rules: &Rules, headers: &HeaderMap) -> bool {
    !rules.downstream_fields.is_empty() || lifetimes::states_lifetime(headers)
}
