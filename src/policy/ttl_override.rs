//! What `override_ttl` does to a route's entries. Their keys stay the same, so it applies to those that
//! exist, and those that are made under it note the TTL that they would have had.

use std::time::Duration;

use http::StatusCode;
use http::response::Parts;

use super::rules::{Mode, Rules};
use crate::CacheTtl;
use crate::store::entry::{Entry, Lifetime};
use crate::store::extra::Extra;

/// The lifetime for a new entry, in place of `own`. Only the policy's own TTL is ever made longer.
pub(crate) fn for_new_entry(
    rules: &Rules,
    ttl: Duration,
    response: &Parts,
    own: Lifetime,
    extra: &mut Extra,
) -> Lifetime {
    let has_the_policys_ttl = matches!(rules.mode, Mode::Ttl(_))
        && response.status == StatusCode::OK
        && response.extensions.get::<CacheTtl>().is_none();
    let lifetime = rules.ageing.lifetime(ttl, false);
    if has_the_policys_ttl && lifetime.fresh > own.fresh {
        extra.add_own_ttl(own.fresh);
        Lifetime { initial_age: own.initial_age, ..lifetime }
    } else {
        own.stale_after(ttl)
    }
}

/// The lifetime that an entry has under `ttl`, or after an override has been lifted.
pub(crate) fn of_entry(entry: &Entry, ttl: Option<Duration>) -> Lifetime {
    let longest = ttl.or_else(|| entry.content.extra.own_ttl());
    longest.map_or(entry.lifetime, |longest| entry.lifetime.stale_after(longest))
}
