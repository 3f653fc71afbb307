//! What a response's own headers say about storing it, and for how long (RFC 9111 §3, §4.2).

use std::time::{Duration, SystemTime};

use http::header::{AGE, DATE, EXPIRES, LAST_MODIFIED};
use http::{HeaderMap, StatusCode};

use super::date;
use super::directives::{Directives, seconds};
use super::list::members;

const LONGEST_HEURISTIC: Duration = Duration::from_secs(24 * 3600);

/// A response's caching headers, as a shared or a private cache reads them.
pub(crate) struct Terms<'a> {
    headers: &'a HeaderMap,
    pub(crate) directives: Directives,
    /// They came from `CDN-Cache-Control`, which also overrides `Expires` (RFC 9213 §2.1).
    targeted: bool,
}

impl<'a> Terms<'a> {
    pub(crate) fn of(headers: &'a HeaderMap, shared: bool) -> Self {
        let targeted = if shared { Directives::targeted(headers) } else { None };
        let mut directives = targeted.unwrap_or_else(|| Directives::of(headers));
        if !shared {
            (directives.s_maxage, directives.proxy_revalidate) = (None, false);
        }
        Self { headers, directives, targeted: targeted.is_some() }
    }

    /// The lifetime that the response states (§4.2.1). An `Expires` that isn't a date is past (§5.3).
    pub(crate) fn explicit_lifetime(&self, now: SystemTime) -> Option<Duration> {
        self.directives.s_maxage.or(self.directives.max_age).or_else(|| {
            let lifetime = || date::of(self.headers, EXPIRES)?.duration_since(self.date(now)).ok();
            (!self.targeted && self.headers.contains_key(EXPIRES))
                .then(|| lifetime().unwrap_or_default())
        })
    }

    /// A tenth of the time since it was last modified (§4.2.2). `None` if it may have no heuristic.
    pub(crate) fn heuristic_lifetime(
        &self,
        status: StatusCode,
        now: SystemTime,
    ) -> Option<Duration> {
        // RFC 9110 §15.1
        let by_default = matches!(
            status.as_u16(),
            200 | 203 | 204 | 300 | 301 | 308 | 404 | 405 | 410 | 414 | 501
        );
        let unchanged =
            || self.date(now).duration_since(date::of(self.headers, LAST_MODIFIED)?).ok();
        (by_default || self.directives.public)
            .then(|| (unchanged().unwrap_or_default() / 10).min(LONGEST_HEURISTIC))
    }

    /// Its age on arrival, after a request that took `delay` (§4.2.3).
    pub(crate) fn initial_age(&self, delay: Duration, now: SystemTime) -> Duration {
        let apparent = now.duration_since(self.date(now)).unwrap_or_default();
        apparent.max(age(self.headers) + delay)
    }

    /// Whether it may be shared although its request had credentials (§3.5).
    pub(crate) fn allows_credentials(&self) -> bool {
        self.directives.public
            || self.directives.must_revalidate
            || self.directives.s_maxage.is_some()
    }

    /// Whether it must never be served stale, whatever else it says (§4.2.4).
    pub(crate) fn forbids_stale(&self) -> bool {
        self.directives.no_cache
            || self.directives.must_revalidate
            || self.directives.proxy_revalidate
    }

    /// Whether it may be served stale without saying so itself. `s-maxage` rules that out (§5.2.2.10).
    pub(crate) fn tolerates_stale(&self) -> bool {
        !self.forbids_stale() && self.directives.s_maxage.is_none()
    }

    fn date(&self, now: SystemTime) -> SystemTime {
        date::of(self.headers, DATE).unwrap_or(now)
    }
}

/// The first member of `Age`, or zero if that is malformed (§5.1).
pub(crate) fn age(headers: &HeaderMap) -> Duration {
    members(headers, AGE).next().and_then(seconds).unwrap_or_default()
}
