//! When a fill's entry has to end, because of what it was built from.
//!
//! An ordinary TTL is not inherited. Two things are: the end of an entry that is *binding*, such as a
//! value that has declared its own TTL, and the staleness of an entry that was read after its TTL.

use std::time::Duration;

use tokio::time::Instant;

use crate::store::entry::{Entry, Lifetime};

/// How long something that is built from a stale entry is fresh. That is enough for a burst to share it,
/// and usually for the stale entry's refresh.
const STALE_GRACE: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Default)]
pub(super) struct Ends {
    fresh: Option<Instant>,
    /// The end of the stale windows.
    stale: Option<Instant>,
}

impl Ends {
    /// Those of an entry that is made now.
    #[cfg(feature = "values")]
    pub(super) fn of_new(lifetime: Lifetime) -> Self {
        let now = Instant::now();
        Self { fresh: Some(now + lifetime.fresh), stale: Some(now + lifetime.keep) }
    }

    /// Those that a reader of `entry` inherits.
    pub(super) fn of_read(entry: &Entry) -> Self {
        let (now, is_binding) = (Instant::now(), entry.content.extra.is_binding());
        let end_of = |span: Duration| now + span.saturating_sub(entry.elapsed(now));
        let fresh = match entry.is_fresh(now) {
            true => is_binding.then(|| end_of(entry.lifetime.fresh)),
            false => Some(now + STALE_GRACE),
        };
        Self { fresh, stale: is_binding.then(|| end_of(entry.lifetime.keep)) }
    }

    pub(super) fn earliest(self, other: Self) -> Self {
        let first = |one: Option<Instant>, other| one.into_iter().chain(other).min();
        Self { fresh: first(self.fresh, other.fresh), stale: first(self.stale, other.stale) }
    }

    /// `lifetime`, from now, within these ends. `None` if there are none.
    pub(super) fn limit(self, lifetime: Lifetime) -> Option<Lifetime> {
        let (fresh_end, now) = (self.fresh?, Instant::now());
        let left = |end: Instant| end.saturating_duration_since(now);
        let longest = self.stale.map_or(Duration::MAX, left);
        let lifetime = lifetime.stale_after(left(fresh_end));
        let [fresh, while_revalidating, if_error, keep] =
            [lifetime.fresh, lifetime.while_revalidating, lifetime.if_error, lifetime.keep]
                .map(|end| end.min(longest));
        let idle = if lifetime.idle < fresh { lifetime.idle } else { Duration::ZERO };
        Some(Lifetime { fresh, while_revalidating, if_error, keep, idle, ..lifetime })
    }
}
