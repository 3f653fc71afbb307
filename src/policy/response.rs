//! What a policy makes of the head of a response: whether it may be stored, and for how long.

use std::time::Duration;

use http::header::{AUTHORIZATION, ETAG, LAST_MODIFIED, SET_COOKIE};
use http::response::Parts;
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode};

use super::credentials::Credentials;
use super::rules::{Audience, Mode, Rules};
use crate::http::directives::Directives;
use crate::http::freshness;
use crate::http::{csp, date, events, vary};
use crate::store::entry::{Lifetime, MAX_TTL, Vary};
use crate::store::format::MAX_HEADERS;
use crate::store::key::KeyHasher;
use crate::{CacheTtl, InvalidateTags, NoStore, Reason};

const MAX_HEADER_BYTES: usize = 256 << 10;

/// A response that may be stored, if its body turns out whole and small enough.
pub(crate) struct Storable {
    pub(crate) lifetime: Lifetime,
    pub(crate) vary: Option<Vary>,
}

/// The request that a response answers.
#[derive(Clone, Copy)]
pub(crate) struct AnsweredRequest<'a> {
    pub(crate) rules: &'a Rules,
    pub(crate) headers: &'a HeaderMap,
    pub(crate) credentials: &'a Credentials,
    /// How long the handler took.
    pub(crate) delay: Duration,
}

/// A strong entity tag that depends on the body alone, so every instance makes the same one.
pub(crate) fn make_etag(body: &[u8]) -> Option<HeaderValue> {
    let digest = KeyHasher::new("etag").part(body).finish();
    let half = u128::from_be_bytes(*digest.as_bytes().first_chunk()?);
    HeaderValue::try_from(format!("\"{half:032x}\"")).ok()
}

pub(super) fn fields_fit(fields: &HeaderMap) -> bool {
    let bytes: usize = fields.iter().map(|(name, value)| name.as_str().len() + value.len()).sum();
    // Room is left for the few fields that the cache adds.
    fields.len() <= MAX_HEADERS - 24 && bytes <= MAX_HEADER_BYTES
}

/// These are not whole responses.
pub(super) fn is_never_stored(status: StatusCode) -> bool {
    status.is_informational()
        || matches!(status, StatusCode::PARTIAL_CONTENT | StatusCode::NOT_MODIFIED)
}

impl AnsweredRequest<'_> {
    /// Judges the head of a response. `length` is that of its body, if it is known.
    pub(crate) fn judge(&self, response: &Parts, length: Option<u64>) -> Result<Storable, Reason> {
        let rules = self.rules;
        let Parts { status, headers, extensions, .. } = response;
        if is_never_stored(*status) {
            return Err(Reason::Status);
        }
        if extensions.get::<NoStore>().is_some() {
            return Err(Reason::NoStore);
        }
        if extensions.get::<InvalidateTags>().is_some() {
            return Err(Reason::Wrote);
        }
        if headers.contains_key(SET_COOKIE) || headers.contains_key("set-cookie2") {
            return Err(Reason::SetCookie);
        }
        if !rules.event_streams && events::is_event_stream(headers) {
            return Err(Reason::EventStream);
        }
        let vary = vary::names(headers)?;
        let own_ttl = extensions.get::<CacheTtl>().map(|ttl| ttl.0);
        let lifetime = match rules.mode {
            Mode::Ttl(ttl) => fixed_lifetime(rules, response, ttl, own_ttl)?,
            Mode::FromHeaders => {
                self.stated_lifetime(response, own_ttl, vary.as_deref().unwrap_or(&[]))?
            }
            Mode::Never => return Err(Reason::Never),
        };
        if lifetime.keep.is_zero() {
            return Err(Reason::NoLifetime);
        }
        if !rules.replay_csp_nonces && csp::has_nonce(headers) {
            return Err(Reason::CspNonce);
        }
        if length == Some(0) && rules.extensions.may_be_its_content(response) {
            return Err(Reason::Extension);
        }
        if !fields_fit(headers) {
            return Err(Reason::TooLarge);
        }
        Ok(Storable { lifetime, vary })
    }

    /// RFC 9111 §3 and §4.2.
    fn stated_lifetime(
        &self,
        response: &Parts,
        own_ttl: Option<Duration>,
        vary: &[String],
    ) -> Result<Lifetime, Reason> {
        let (rules, Parts { status, headers, .. }) = (self.rules, response);
        let terms = rules.terms(headers);
        let mut directives = terms.directives;
        // §5.2.2.3
        if directives.must_understand {
            status.canonical_reason().ok_or(Reason::Status)?;
            directives.no_store = false;
        }
        check_sharing(rules, &directives)?;
        // Cookies and API keys are held to the rule for `Authorization`, unless it varies by them.
        let exposes = |name: &HeaderName| {
            name == AUTHORIZATION || !vary.iter().any(|varied| name == varied.as_str())
        };
        if matches!(rules.audience, Audience::Anonymous)
            && self.credentials.sent(self.headers).any(exposes)
            && !terms.allows_credentials()
        {
            return Err(Reason::Credentials);
        }

        let now = date::now();
        let stated =
            own_ttl.or_else(|| terms.explicit_lifetime(now)).or_else(|| rules.status_ttl(*status));
        let lifetime =
            stated.or_else(|| terms.heuristic_lifetime(*status, now)).ok_or(Reason::NoLifetime)?;
        let lifetime = if directives.no_cache { Duration::ZERO } else { lifetime };
        let initial_age = terms.initial_age(self.delay, now);
        let left = |stale: Duration| {
            lifetime.saturating_add(stale).saturating_sub(initial_age).min(MAX_TTL)
        };
        let stale_until = |own: Option<Duration>, policy: Duration| match own {
            Some(window) if !terms.forbids_stale() => left(window),
            None if terms.tolerates_stale() && !lifetime.is_zero() && !policy.is_zero() => {
                left(policy)
            }
            _ => Duration::ZERO,
        };
        let fresh = rules.ageing.jittered(left(Duration::ZERO));
        let while_revalidating =
            stale_until(directives.stale_while_revalidate, rules.ageing.stale_while_revalidate);
        let if_error = stale_until(directives.stale_if_error, rules.ageing.stale_if_error);
        let has_validator = headers.contains_key(ETAG) || headers.contains_key(LAST_MODIFIED);
        let useful_when_stale = has_validator || (!fresh.is_zero() && terms.tolerates_stale());
        let keep = if useful_when_stale { fresh + rules.keep_stale } else { fresh };
        Ok(Lifetime {
            fresh,
            while_revalidating,
            if_error,
            keep: keep.max(while_revalidating).max(if_error),
            initial_age,
            idle: Duration::ZERO,
        })
    }
}

fn fixed_lifetime(
    rules: &Rules,
    response: &Parts,
    ttl: Duration,
    own_ttl: Option<Duration>,
) -> Result<Lifetime, Reason> {
    let ttl =
        rules.status_ttl(response.status).or((response.status == StatusCode::OK).then_some(ttl));
    let ttl = own_ttl.unwrap_or(ttl.ok_or(Reason::Status)?);
    let directives = Directives::of(&response.headers);
    check_sharing(rules, &directives)?;
    if directives.no_cache {
        return Err(Reason::NoCache);
    }
    if ttl.is_zero() {
        return Err(Reason::NoLifetime);
    }
    let lifetime = rules.ageing.lifetime(ttl, response.status == StatusCode::OK);
    Ok(Lifetime { initial_age: freshness::age(&response.headers), ..lifetime })
}

fn check_sharing(rules: &Rules, directives: &Directives) -> Result<(), Reason> {
    if directives.no_store {
        Err(Reason::NoStore)
    } else if directives.private && !rules.is_per_user() {
        Err(Reason::Private)
    } else {
        Ok(())
    }
}
