//! What a policy makes of a stored entry: whether it may answer a request now.

use std::time::Duration;

use http::HeaderMap;
use tokio::time::Instant;

use super::rules::{Mode, Rules};
use crate::store::entry::{Entry, Lifetime};
use crate::store::reuse::{Failure, Reuse};

/// `lifetime` is the entry's, unless its TTL is overridden.
pub(crate) fn reuse(
    rules: &Rules,
    entry: &Entry,
    lifetime: &Lifetime,
    request: &HeaderMap,
    now: Instant,
) -> Reuse {
    let elapsed = entry.elapsed(now);
    if is_declined(rules, lifetime, elapsed, request) {
        return Reuse::Declined;
    }
    let is_tolerated = || {
        let is_within = |limit: Duration| elapsed < lifetime.fresh.saturating_add(limit);
        rules.client_directives
            && rules.client_directives(request).max_stale.is_some_and(is_within)
            && rules.terms(&entry.content.headers).tolerates_stale()
    };
    if !lifetime.is_expiring(rules.ageing.refresh_ahead, elapsed) {
        Reuse::Fresh
    } else if elapsed < lifetime.fresh {
        Reuse::Expiring
    } else if elapsed < lifetime.while_revalidating {
        Reuse::WhileRevalidating
    } else if is_tolerated() {
        Reuse::Tolerated
    } else {
        Reuse::Expired
    }
}

/// Whether [`reuse`] would say [`Reuse::Fresh`] of an entry that is `elapsed` old.
#[inline]
pub(crate) fn is_fresh(
    rules: &Rules,
    lifetime: &Lifetime,
    elapsed: Duration,
    request: &HeaderMap,
) -> bool {
    !lifetime.is_expiring(rules.ageing.refresh_ahead, elapsed)
        && !is_declined(rules, lifetime, elapsed, request)
}

/// Whether the client asks for a newer response than this (RFC 9111 §5.2.1).
#[inline]
fn is_declined(rules: &Rules, lifetime: &Lifetime, elapsed: Duration, request: &HeaderMap) -> bool {
    if !rules.client_directives {
        return false;
    }
    let client = rules.client_directives(request);
    let (age, left) = (lifetime.initial_age + elapsed, lifetime.fresh.saturating_sub(elapsed));
    client.no_cache
        || client.max_age.is_some_and(|limit| age >= limit)
        || client.min_fresh.is_some_and(|least| left < least)
}

/// Whether an entry may be served in place of a failure (RFC 5861 §4). A cache that can't
/// reach its origin may also serve one that says nothing against it (RFC 9111 §4.2.4).
pub(crate) fn covers(
    rules: &Rules,
    failure: Failure,
    entry: &Entry,
    lifetime: &Lifetime,
    now: Instant,
) -> bool {
    let unreachable = || {
        let terms = rules.terms(&entry.content.headers);
        terms.tolerates_stale()
            && terms.directives.stale_if_error.is_none()
            && lifetime.fresh > Duration::ZERO
    };
    entry.elapsed(now) < lifetime.if_error.max(lifetime.fresh)
        || (failure == Failure::Service
            && rules.mode == Mode::FromHeaders
            && entry.is_kept(now)
            && unreachable())
}
